//! One state of the search, and the transitions out of it.

use std::hash::Hash;

use super::idle::Iterations;
use super::script::Script;
use crate::event::HartId;
use crate::hart::Hart;
use crate::isa::{Class, FenceSet, Inst, Op};
use crate::litmus::code::Decoded;
use crate::litmus::outcome::Bound;
use crate::litmus::system::{Fault, System};
use crate::rvwmo::{Bytes, Fingerprint, Slot, Slots, Time, slots};

/// How a transition ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// At the next choice between transitions.
    Settled,
    /// With a backward jump.
    Looped,
    /// Whatever can follow is reached by another path too.
    Redundant,
    /// At a bound.
    Cut(Bound),
}

/// What the search keeps for each thread.
#[derive(Clone, Copy, Default)]
struct Progress {
    /// Ready loads that wait for a store still to come.
    asleep: Slots,
    /// Loads whose bytes have just been stored to. They have passed over all older versions.
    woken: Slots,
    iterations: Iterations,
}

#[derive(Clone)]
pub struct Node<'a> {
    pub system: System<'a>,
    threads: Vec<Progress>,
    /// A limit of the engine that the latest transition ran into.
    pub limit: Option<Bound>,
}

impl<'a> Node<'a> {
    pub fn new(system: System<'a>) -> Self {
        let threads = vec![Progress::default(); system.harts.len()];
        Self {
            system,
            threads,
            limit: None,
        }
    }

    pub fn restore(&mut self, other: &Self) {
        self.system.restore(&other.system);
        self.threads.copy_from_slice(&other.threads);
        self.limit = None;
    }

    /// The plain transition: any front end takes a step, or any ready entry is performed.
    pub fn take_any_step(&mut self, script: &mut Script, unroll: u32) -> Result<Arrival, Fault> {
        let harts = 0..self.threads.len();
        // No other hart can tell when an instruction that is neither access nor fence ran.
        let mut movable = harts.clone().filter(|&hart| self.system.can_step(hart));
        if let Some(hart) = movable
            .clone()
            .find(|&hart| self.is_at_local_instruction(hart))
        {
            return self.step(hart, script, unroll);
        }
        let (steps, entries) = (movable.clone().count(), self.ready(|_| 0).count());
        if steps + entries == 0 {
            return Ok(Arrival::Settled);
        }
        let choice = script.choose(steps + entries);
        if let Some(hart) = movable.nth(choice) {
            return self.step(hart, script, unroll);
        }
        let entry = self.ready(|_| 0).nth(choice - steps);
        let (hart, slot) = entry.expect("the choice is below the count");
        self.system.perform(hart, slot, script);
        Ok(Arrival::Settled)
    }

    /// The reduced transition: one store is performed, and then all else goes as far as it can.
    pub fn take_store(&mut self, script: &mut Script, unroll: u32) -> Result<Arrival, Fault> {
        let is_settled = !(0..self.threads.len()).any(|hart| self.system.can_step(hart));
        if is_settled && !self.system.is_finished() && !self.perform_store(script) {
            return Ok(Arrival::Redundant);
        }
        for hart in 0..self.threads.len() {
            self.decide_loads(hart, script);
        }
        for hart in 0..self.threads.len() {
            while self.system.can_step(hart) {
                let wider = self.wider_loads(hart);
                if wider != 0 && script.choose(2) == 1 {
                    self.system.stalls[hart] = wider;
                    break;
                }
                let arrival = self.step(hart, script, unroll)?;
                if arrival != Arrival::Settled {
                    return Ok(arrival);
                }
                self.decide_loads(hart, script);
            }
        }
        let waits_in_vain = |(hart, thread): (HartId, &Progress)| {
            slots(thread.asleep).any(|slot| !self.expects_store(hart, slot))
        };
        Ok(match self.threads.iter().enumerate().any(waits_in_vain) {
            true => Arrival::Redundant,
            false => Arrival::Settled,
        })
    }

    /// Performs a ready store, AMO or SC. Returns false if there is none, or if the SC fails:
    /// one that fails as it is issued leaves the same values, and orders less.
    fn perform_store(&mut self, script: &mut Script) -> bool {
        let stores = || self.ready(|hart| self.threads[hart].asleep);
        let count = stores().count();
        let Some((hart, slot)) = stores().nth(script.choose(count.max(1))) else {
            return false;
        };
        let (bytes, before) = (self.bytes(hart, slot), self.system.memory.history.now());
        let request = self.system.harts[hart].buffer.request(slot);
        let upper_half = Bytes {
            word: bytes.word + 8 * u64::from(request.is_some_and(|it| it.op == Op::AmocasQ)),
            ..bytes
        };
        self.system.perform(hart, slot, script);
        for (other, thread) in self.system.harts.iter().zip(&mut self.threads) {
            if thread.asleep != 0 && other.id != hart {
                thread.woken = thread.asleep
                    & (other.buffer.overlapping(bytes) | other.buffer.overlapping(upper_half));
                thread.asleep &= !thread.woken;
            }
        }
        self.system.memory.history.now() > before
    }

    /// Each ready load of the hart reads a version now, or sleeps until the next one.
    fn decide_loads(&mut self, hart: HartId, script: &mut Script) {
        loop {
            let buffer = &self.system.harts[hart].buffer;
            let is_ready_load = |&slot: &Slot| {
                buffer.is_ready(slot) && buffer.request(slot).is_some_and(|it| !it.kind.writes())
            };
            let Some(slot) = slots(buffer.live() & !self.threads[hart].asleep).find(is_ready_load)
            else {
                self.threads[hart].woken = 0;
                return;
            };
            if self.expects_store(hart, slot) && script.choose(2) == 1 {
                self.threads[hart].asleep |= 1 << slot;
            } else {
                script.newest_only = self.threads[hart].woken & 1 << slot != 0;
                self.system.perform(hart, slot, script);
            }
        }
    }

    /// The loads that the hart's next instruction, if it is a load, can pass by being issued late.
    fn wider_loads(&self, hart: HartId) -> Slots {
        let own = &self.system.harts[hart];
        let is_load = |inst: &Inst| matches!(inst.op.class(), Class::Load | Class::Lr);
        let inst = self.next(hart).map(|it| it.inst).filter(is_load);
        let Some(inst) = inst.filter(|it| !own.is_pending(it.rs1)) else {
            return 0;
        };
        let address = own.get(inst.rs1).wrapping_add_signed(inst.imm.into());
        let wider = |address, size| own.buffer.wider_loads(Bytes::new(address, size));
        match u64::from(inst.op.size()) {
            size if address % size == 0 => wider(address, inst.op.size()),
            size => (0..size).fold(0, |set, byte| set | wider(address.wrapping_add(byte), 1)),
        }
    }

    /// Whether another hart may yet store to the bytes of this load.
    fn expects_store(&self, hart: HartId, slot: Slot) -> bool {
        let bytes = self.bytes(hart, slot);
        self.system
            .harts
            .iter()
            .filter(|other| other.id != hart)
            .any(|other| {
                let writes = |slot| {
                    other
                        .buffer
                        .request(slot)
                        .is_some_and(|it| it.kind.writes())
                };
                self.next(other.id).is_some_and(|it| it.may_store)
                    || slots(other.buffer.overlapping(bytes)).any(writes)
            })
    }

    fn step(&mut self, hart: HartId, script: &mut Script, unroll: u32) -> Result<Arrival, Fault> {
        let decoded = self.next(hart);
        let before = &self.system.harts[hart].buffer;
        let (live, room, issued) = (before.live(), before.room(), before.upcoming_id().index);
        let has_looped = self.system.step(hart, script)?;
        let decoded = decoded.expect("a step without an instruction is a fault");
        let Hart { buffer, pc, .. } = &self.system.harts[hart];
        // A long access makes room for itself, and each piece may take two entries.
        let pieces = (buffer.upcoming_id().index - issued) as usize;
        if buffer.is_full() || pieces > 8 && pieces > room / 2 {
            self.limit = Some(Bound::Buffer);
        }
        if self.system.stalls[hart] != 0 {
            if decoded.inst.op.class() == Class::Csr && decoded.may_store {
                self.limit = Some(Bound::CsrWrite);
            }
            // An address has to be waited for anyway.
            let (own, inst) = (&self.system.harts[hart], &decoded.inst);
            let has_address =
                inst.op.size() == 0 || !own.is_pending(inst.rs1) && !own.is_pending(inst.rs2);
            if inst.op.class().is_vector() && has_address && self.stores_later(hart) {
                self.limit = Some(Bound::VectorStall);
            }
            return Ok(Arrival::Settled);
        }
        if decoded.may_store && buffer.waits_for_vector_register() {
            self.limit = Some(Bound::VectorStall);
        }
        let stores = decoded.inst.op.class().stores();
        let iterations = &mut self.threads[hart].iterations;
        iterations.retire(&decoded.inst, stores && buffer.live() != live);
        Ok(if !has_looped {
            Arrival::Settled
        } else if iterations.jump_back(*pc) {
            Arrival::Redundant
        } else if iterations.count > unroll {
            Arrival::Cut(Bound::Unroll)
        } else {
            Arrival::Looped
        })
    }

    /// Whether the hart may store after its next instruction.
    fn stores_later(&self, hart: HartId) -> bool {
        let after = self.system.program.threads[hart].at(self.system.harts[hart].pc + 4);
        after.is_some_and(|it| it.may_store)
    }

    /// A digest of all that can matter from here on. `is_reduced` tells how the node was reached.
    pub fn fingerprint(&self, is_reduced: bool, digest: &mut Fingerprint) -> u128 {
        let System {
            harts,
            memory,
            program,
            ..
        } = &self.system;
        let horizon = |hart: &Hart| self.horizon(hart, is_reduced);
        digest.start(
            &memory.history,
            harts.iter().map(horizon).min().unwrap_or(0),
        );
        (&memory.words, &memory.siblings).hash(digest);
        for (hart, thread) in harts.iter().zip(&self.threads) {
            (hart.pc, hart.fflags, hart.frm, thread.asleep).hash(digest);
            (self.system.stalls[hart.id] == 0).hash(digest);
            let registers = program.threads[hart.id].written;
            slots(registers).for_each(|index| hart.registers[index].hash(digest));
            if hart.vectors.are_used() {
                hart.vectors.hash(digest);
            }
            digest.add_buffer(&hart.buffer, registers, horizon(hart), &memory.history);
        }
        digest.value()
    }

    /// No load of the hart will be timed before this.
    fn horizon(&self, hart: &Hart, is_reduced: bool) -> Time {
        let may_issue_load = self.next(hart.id).is_some_and(|it| it.may_load);
        // In the reduced search, whatever is still buffered will be timed after a future store.
        let reads_the_past = match is_reduced {
            true => may_issue_load && hart.buffer.gate(FenceSet::R).slots == 0,
            false if hart.buffer.live() != 0 => return 0,
            false => may_issue_load,
        };
        match reads_the_past {
            true => hart.buffer.floor(),
            false => self.system.memory.history.now(),
        }
    }

    /// The entries that can be performed, other than each hart's `excluded` ones.
    fn ready(&self, excluded: impl Fn(HartId) -> Slots) -> impl Iterator<Item = (HartId, Slot)> {
        self.system.harts.iter().flat_map(move |hart| {
            let live = slots(hart.buffer.live() & !excluded(hart.id));
            live.filter(|&slot| hart.buffer.is_ready(slot))
                .map(|slot| (hart.id, slot))
        })
    }

    fn next(&self, hart: HartId) -> Option<&'a Decoded> {
        self.system.program.threads[hart].at(self.system.harts[hart].pc)
    }

    fn is_at_local_instruction(&self, hart: HartId) -> bool {
        let is_shared = |inst: Inst| {
            inst.op.size() != 0 || matches!(inst.op.class(), Class::Fence | Class::CacheBlock)
        };
        !self.next(hart).is_some_and(|it| is_shared(it.inst))
    }

    fn bytes(&self, hart: HartId, slot: Slot) -> Bytes {
        let request = self.system.harts[hart].buffer.request(slot);
        request
            .expect("a ready computation is performed at once")
            .bytes()
    }
}
