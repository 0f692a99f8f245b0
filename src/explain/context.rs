//! What a recording lacks about a few chosen accesses: who called, and whether a branch used them.

use super::lab::Lab;
use super::trial::Trial;
use crate::event::{AccessId, Event, HartId, MAX_HARTS, Observer};
use crate::isa::{Class, Inst, Reg};
use crate::run::Error;
use crate::rvwmo::slots;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const MAX_CALLERS: usize = 32;

/// For how many more instructions we wait for a branch on the last chosen access.
const AFTERMATH: u64 = 100_000;

#[derive(Clone, Debug, Default)]
pub struct Context {
    /// The call instructions that led here, the innermost first.
    pub callers: Vec<u64>,
    /// The index of the hart's last access before the first branch that depends on this one.
    pub branch_after: Option<u64>,
}

pub type Contexts = FxHashMap<AccessId, Context>;

/// Runs the trial again. Branches are followed for the first 64 of `loads`.
pub fn contexts(
    lab: &mut Lab,
    trial: &Trial,
    wanted: FxHashSet<AccessId>,
    loads: Vec<AccessId>,
) -> Result<Contexts, Error> {
    let stop = AtomicBool::new(false);
    let mut follower = Follower {
        wanted,
        loads,
        found: Contexts::default(),
        running: std::array::from_fn(|hart| hart as u32),
        threads: FxHashMap::default(),
        aftermath: AFTERMATH,
        stop: &stop,
    };
    lab.observe(trial, &mut follower, &stop, |_, _| {})?;
    Ok(follower.found)
}

struct Thread {
    callers: VecDeque<u64>,
    /// For each register, the set of the followed loads that it depends on.
    taint: [u64; 64],
    rd: Reg,
    last_index: u64,
}

struct Follower<'a> {
    wanted: FxHashSet<AccessId>,
    loads: Vec<AccessId>,
    found: Contexts,
    running: [u32; MAX_HARTS],
    threads: FxHashMap<u32, Thread>,
    aftermath: u64,
    stop: &'a AtomicBool,
}

impl Follower<'_> {
    fn thread(&mut self, hart: HartId) -> &mut Thread {
        (self.threads.entry(self.running[hart])).or_insert_with(|| Thread {
            callers: VecDeque::new(),
            taint: [0; 64],
            rd: Reg::ZERO,
            last_index: 0,
        })
    }

    fn execute(&mut self, hart: HartId, pc: u64, inst: &Inst) {
        let (thread, class) = (self.thread(hart), inst.op.class());
        let sources = [inst.rs1, inst.rs2, inst.rs3].map(|reg| thread.taint[reg.index()]);
        let taint = sources[0] | sources[1] | sources[2];
        thread.rd = inst.rd;
        thread.taint[inst.rd.index()] = match class {
            Class::Integer | Class::Float if inst.rd != Reg::ZERO => taint,
            _ => 0,
        };
        match class {
            Class::Jal | Class::Jalr if inst.rd == Reg::RA => {
                thread.callers.push_front(pc);
                thread.callers.truncate(MAX_CALLERS);
            }
            Class::Jalr if inst.rs1 == Reg::RA => drop(thread.callers.pop_front()),
            Class::Branch | Class::Jalr => {
                let last_index = thread.last_index;
                for load in slots(taint) {
                    let context = self.found.entry(self.loads[load]).or_default();
                    context.branch_after.get_or_insert(last_index);
                }
            }
            _ => {}
        }
    }

    fn issue(&mut self, id: AccessId) {
        self.thread(id.hart).last_index = id.index;
        if !self.wanted.remove(&id) {
            return;
        }
        let bit = self.loads.iter().take(64).position(|&load| load == id);
        let thread = self.thread(id.hart);
        if let Some(bit) = bit.filter(|_| thread.rd != Reg::ZERO) {
            thread.taint[thread.rd.index()] |= 1 << bit;
        }
        let callers = thread.callers.iter().copied().collect();
        self.found.entry(id).or_default().callers = callers;
    }
}

impl Observer for Follower<'_> {
    fn observe(&mut self, event: &Event) -> Result<(), String> {
        match *event {
            Event::Switch { hart, thread } => self.running[hart] = thread,
            Event::Issue { id, .. } => self.issue(id),
            Event::Execute { hart, pc, inst } => {
                self.execute(hart, pc, &inst);
                self.aftermath = self.aftermath.saturating_sub(self.wanted.is_empty().into());
                self.stop.store(self.aftermath == 0, Relaxed);
            }
            _ => {}
        }
        Ok(())
    }
}
