//! Decides where the machine stops. Breakpoints are never written into the guest's memory.

use gdbstub::common::{Signal, Tid};
use gdbstub::target::ext::breakpoints::WatchKind;

use super::StopReason;
use crate::event::HartId;
use crate::hart::Hart;
use crate::isa::{Class, Inst};
use crate::machine::Core;

/// GDB numbers threads from 1.
pub fn thread(hart: HartId) -> Tid {
    Tid::MIN.saturating_add(hart)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Break(u64),
    Watch {
        start: u64,
        length: u64,
        kind: WatchKind,
    },
}

/// How GDB resumed the harts. Sets of harts are masks.
#[derive(Clone, Copy, Default)]
pub struct Resumption {
    pub stepping: u64,
    pub continuing: u64,
    /// GDB believes that the other harts stand still. They run on, since holding them would change
    /// the run, but GDB must not hear of them.
    pub locked: bool,
}

impl Resumption {
    fn names(self, hart: HartId) -> bool {
        (self.stepping | self.continuing) >> hart & 1 != 0
    }
}

/// Where a hart is. It changes with every instruction and every trap.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Position {
    retired: u64,
    pc: u64,
}

impl Position {
    fn of(hart: &Hart) -> Self {
        Self {
            retired: hart.retired,
            pc: hart.pc,
        }
    }
}

#[derive(Default)]
pub struct Stops {
    points: Vec<Point>,
    /// The addresses of the breakpoints among them, as of the latest resumption.
    breakpoints: Vec<u64>,
    resumption: Resumption,
    /// Where each hart was when GDB resumed.
    resumed_at: Vec<Position>,
}

impl Stops {
    pub fn add(&mut self, point: Point) {
        self.points.push(point);
    }

    pub fn remove(&mut self, point: Point) -> bool {
        let index = self.points.iter().position(|&other| other == point);
        index.map(|index| self.points.remove(index)).is_some()
    }

    pub fn resume(&mut self, core: &Core, resumption: Resumption) {
        self.resumption = resumption;
        let address = |point: &Point| match *point {
            Point::Break(address) => Some(address),
            Point::Watch { .. } => None,
        };
        self.breakpoints = self.points.iter().filter_map(address).collect();
        self.resumed_at = core.harts.iter().map(Position::of).collect();
    }

    /// The breakpoints, if the machine can stop nowhere else.
    pub fn only_breakpoints(&self) -> Option<&[u64]> {
        let is_stepping = self.resumption.stepping != 0 || self.resumption.locked;
        (!is_stepping && self.breakpoints.len() == self.points.len()).then_some(&self.breakpoints)
    }

    /// Why the machine should stop before `hart` runs `inst`.
    pub fn reason(&self, core: &Core, hart: HartId, inst: Option<&Inst>) -> Option<StopReason> {
        // A step ends as soon as it is done, not when the hart next runs, so that no other hart
        // passes a breakpoint which GDB has lifted for the step.
        let stepped = (0..self.resumed_at.len())
            .filter(|&h| self.resumption.names(h))
            .find_map(|h| self.stepped(core, h));
        stepped.or_else(|| self.reached(&core.harts[hart], inst))
    }

    /// A stop of the whole machine, laid on a hart that GDB expects to hear of.
    pub fn signal(&self, hart: HartId, signal: Signal) -> StopReason {
        let mut harts = [hart].into_iter().chain(0..self.resumed_at.len());
        let tid = thread(harts.find(|&h| self.is_resumed(h)).unwrap_or(hart));
        StopReason::SignalWithThread { tid, signal }
    }

    fn stepped(&self, core: &Core, hart: HartId) -> Option<StopReason> {
        let position = Position::of(&core.harts[hart]);
        if position == self.resumed_at[hart] {
            None
        } else if self.resumption.stepping >> hart & 1 != 0 {
            Some(self.signal(hart, Signal::SIGTRAP))
        } else {
            // For Linux guests GDB steps by setting a breakpoint on the next instruction.
            let arrived =
                self.resumption.locked && self.points.contains(&Point::Break(position.pc));
            arrived.then(|| StopReason::SwBreak(thread(hart)))
        }
    }

    /// GDB lifts the point at which a hart stands before it resumes that hart.
    fn reached(&self, hart: &Hart, inst: Option<&Inst>) -> Option<StopReason> {
        let tid = thread(hart.id);
        let hit = |&point: &Point| match point {
            Point::Break(address) => (address == hart.pc).then_some(StopReason::SwBreak(tid)),
            Point::Watch {
                start,
                length,
                kind,
            } => {
                let inst = inst.filter(|inst| is_watched(inst.op.class(), kind))?;
                accessed(hart, inst)
                    .into_iter()
                    .find_map(|(address, size)| {
                        let addr = address.max(start);
                        let overlaps = addr - start < length && addr - address < size.into();
                        overlaps.then_some(StopReason::Watch { tid, kind, addr })
                    })
            }
        };
        let reason = self.points.iter().find_map(hit);
        reason.filter(|_| self.is_resumed(hart.id))
    }

    fn is_resumed(&self, hart: HartId) -> bool {
        !self.resumption.locked || self.resumption.names(hart)
    }
}

fn is_watched(class: Class, kind: WatchKind) -> bool {
    class.loads() && kind != WatchKind::Write || class.stores() && kind != WatchKind::Read
}

/// The address and size of each access that the instruction is about to make.
fn accessed(hart: &Hart, inst: &Inst) -> Vec<(u64, u8)> {
    let (rs1, size) = (hart.get(inst.rs1), inst.op.size());
    match inst.op.class() {
        Class::ZeroBlock => vec![(rs1 - rs1 % u64::from(size), size)],
        Class::VectorLoad | Class::VectorStore => {
            let (mut vectors, mut all) = (hart.vectors.clone(), Vec::new());
            vectors.start_using();
            if let Some(transfer) = vectors.transfer(inst, rs1, hart.get(inst.rs2)) {
                transfer.try_for_each(&vectors, |piece| {
                    all.push((piece.address, piece.size));
                    Some(())
                });
            }
            all
        }
        _ => vec![(rs1.wrapping_add_signed(inst.offset().into()), size)],
    }
}
