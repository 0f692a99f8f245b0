//! Builds event streams by hand, for the tests of observers.

use crate::event::{AccessId, AccessKind, DeviceId, Event, HartId, Observer, OrderTime};
use crate::isa::assembler::assemble;
use crate::isa::{Class, Inst, Isa, decode};

/// Addresses from here up belong to devices, one per page.
pub const DEVICES: u64 = 0x1000_0000;

#[derive(Default)]
pub struct Script {
    pub events: Vec<Event>,
}

impl Script {
    /// Executes an instruction that makes no access. Its pc is four times its event's number.
    pub fn execute(&mut self, hart: HartId, text: &str) -> Inst {
        let mut code = assemble(&[text], 0, Isa::LITMUS).unwrap().code;
        code.resize(4, 0);
        let inst = decode(u32::from_le_bytes(code.try_into().unwrap()), Isa::LITMUS).unwrap();
        let pc = 4 * self.events.len() as u64;
        self.events.push(Event::Execute { hart, pc, inst });
        inst
    }

    /// Executes a memory instruction and leaves its access outstanding.
    pub fn issue(&mut self, hart: HartId, text: &str, address: u64) -> AccessId {
        let inst = self.execute(hart, text);
        self.issue_bytes(hart, &inst, address, inst.op.size())
    }

    pub fn issue_bytes(&mut self, hart: HartId, inst: &Inst, address: u64, size: u8) -> AccessId {
        let id = AccessId {
            hart,
            index: self.events.len() as u64,
        };
        let kind = match inst.op.class() {
            Class::Load => AccessKind::Load,
            Class::Store => AccessKind::Store,
            Class::Lr => AccessKind::Lr,
            Class::Sc => AccessKind::Sc,
            _ => AccessKind::Amo,
        };
        let device = address
            .checked_sub(DEVICES)
            .map(|at| (at >> 12) as DeviceId);
        self.events.push(Event::Issue {
            id,
            kind,
            physical: address,
            address,
            size,
            device,
        });
        id
    }

    pub fn perform(
        &mut self,
        id: AccessId,
        time: OrderTime,
        read: Option<u64>,
        written: Option<u64>,
    ) {
        self.events.push(Event::Perform {
            id,
            time,
            read,
            written,
        });
    }

    pub fn load(
        &mut self,
        hart: HartId,
        text: &str,
        address: u64,
        time: OrderTime,
        value: u64,
    ) -> AccessId {
        let id = self.issue(hart, text, address);
        self.perform(id, time, Some(value), None);
        id
    }

    pub fn store(
        &mut self,
        hart: HartId,
        text: &str,
        address: u64,
        time: OrderTime,
        value: u64,
    ) -> AccessId {
        let id = self.issue(hart, text, address);
        self.perform(id, time, None, Some(value));
        id
    }

    pub fn play(&self, observer: &mut impl Observer) -> Result<(), String> {
        self.events
            .iter()
            .try_for_each(|event| observer.observe(event))?;
        observer.finish()
    }
}
