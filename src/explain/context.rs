//! What a recording lacks about a few chosen accesses: who called, and whether a branch used them.

use super::lab::{Lab, Run, Stop};
use super::narrator::Code;
use super::record::Recording;
use crate::event::{AccessId, Event, HartId, MAX_HARTS, Observer};
use crate::isa::{Class, Inst, Reg};
use crate::machine::{Machine, Until};
use crate::rvwmo::slots;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::VecDeque;

const MAX_CALLERS: usize = 32;

/// For how many more instructions we wait for a branch on the last chosen access.
const AFTERMATH: u64 = 20_000;

#[derive(Clone, Debug, Default)]
pub struct Context {
    /// The call instructions that led here, the innermost first.
    pub callers: Vec<u64>,
    /// The index of the hart's last access before the first branch that depends on this one.
    pub branch_after: Option<u64>,
}

pub type Contexts = FxHashMap<AccessId, Context>;

/// Runs the recorded part of a run again. Branches are followed for the first 64 of `loads`.
pub fn contexts(
    lab: &mut Lab,
    code: &Code,
    (run, recording): (&Run, &Recording),
    wanted: FxHashSet<AccessId>,
    loads: Vec<AccessId>,
) -> Result<Contexts, Stop> {
    let mut follower = Follower {
        wanted,
        loads,
        found: Contexts::default(),
        running: std::array::from_fn(|hart| hart as u32),
        stacks: Vec::new(),
        threads: FxHashMap::default(),
        aftermath: AFTERMATH,
    };
    lab.join(&run.trial, recording.from, |runner, mut hooks| {
        let harts = 0..runner.machine.core.harts.len();
        let stack = |hart| callers(&runner.machine, code, hart);
        follower.stacks = harts.map(stack).collect();
        while follower.aftermath != 0 && runner.machine.steps() < run.instructions {
            let mut hooks = hooks.reborrow();
            hooks.observers.push(&mut follower);
            let next = Until::After(runner.machine.steps() + 1);
            if runner.advance(next, &mut hooks).is_some() {
                break;
            }
        }
    })?;
    Ok(follower.found)
}

/// A hart's pc, and the calls that it made before we began to follow them.
fn callers(machine: &Machine, code: &Code, hart: HartId) -> (u64, VecDeque<u64>) {
    let (core, state) = (&machine.core, &machine.core.harts[hart]);
    let read = |address| {
        let (physical, mut bytes) = (machine.platform.resolve(core, hart, address)?, [0; 8]);
        (core.peek(physical, &mut bytes)).then(|| u64::from_le_bytes(bytes))
    };
    let registers = std::array::from_fn(|index| state.get(Reg::x(index as _)));
    let returns = code.symbolizer.unwind(state.pc, registers, read);
    let call = |&to: &u64| {
        let long = code.symbolizer.instruction(to.wrapping_sub(4));
        let is_long = long.is_some_and(|it| it.len == 4 && it.rd == Reg::RA);
        to.wrapping_sub(if is_long { 4 } else { 2 })
    };
    let calls = returns.iter().skip(1).take(MAX_CALLERS).map(call);
    (state.pc, calls.collect())
}

struct Thread {
    callers: VecDeque<u64>,
    /// For each register, the set of the followed loads that it depends on.
    taint: [u64; 64],
    rd: Reg,
    last_index: u64,
}

struct Follower {
    wanted: FxHashSet<AccessId>,
    loads: Vec<AccessId>,
    found: Contexts,
    running: [u32; MAX_HARTS],
    /// Each hart's pc and callers at the start, until its first instruction.
    stacks: Vec<(u64, VecDeque<u64>)>,
    threads: FxHashMap<u32, Thread>,
    aftermath: u64,
}

impl Follower {
    fn thread(&mut self, hart: HartId) -> &mut Thread {
        (self.threads.entry(self.running[hart])).or_insert_with(|| Thread {
            callers: VecDeque::new(),
            taint: [0; 64],
            rd: Reg::ZERO,
            last_index: 0,
        })
    }

    fn execute(&mut self, hart: HartId, pc: u64, inst: &Inst) {
        let (start, callers) = std::mem::take(&mut self.stacks[hart]);
        let (thread, class) = (self.thread(hart), inst.op.class());
        if start == pc {
            thread.callers = callers;
        }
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

impl Observer for Follower {
    fn observe(&mut self, event: &Event) -> Result<(), String> {
        match *event {
            Event::Switch { hart, thread } => self.running[hart] = thread,
            Event::Issue { id, .. } => self.issue(id),
            Event::Execute { hart, pc, inst } => {
                self.execute(hart, pc, &inst);
                self.aftermath = self.aftermath.saturating_sub(self.wanted.is_empty().into());
            }
            _ => {}
        }
        Ok(())
    }
}
