//! Running one hart for as long as it needs neither the other harts nor the platform's help.
//!
//! Nearly all tracked steps are taken here, where the hart's state is at hand. [`super::slice`]
//! takes the others, with the same parts.

use super::cpu::Cpu;
use super::platform::{CodeRegion, Platform, Trust};
use crate::fast::{CodeCache, PageId};
use crate::hart::{Step, step};
use crate::isa::{Class, Extension, FenceSet, Inst, Op};
use crate::memory::page_of;
use crate::rvwmo::Slots;
use crate::sched::Tracking;
use crate::site::Site;
use std::ops::ControlFlow::{self, Break, Continue};

/// A hart that holds stores is tracked for this long from a fence or an atomic instruction on.
const PAST_FENCE: Tracking = Tracking { steps: 32, undo: 0 };

pub(super) struct Stepper<'a> {
    pub cpu: Cpu<'a>,
    /// Only asked what code is where.
    pub platform: &'a dyn Platform,
}

/// Why a stepper has stopped.
pub(super) enum Halt {
    SliceOver,
    /// It has reached the step that it was given.
    Paused,
    /// A held access of some hart has fallen due.
    Overdue {
        slice_over: bool,
    },
    /// The next instruction is not at hand, has an injected fence, or may be stored to.
    Unfetched,
    /// The hart is about to execute this, which needs a translation, or traps.
    Before(Inst, PageId),
    /// This is the platform's to execute.
    System(Inst),
}

impl Stepper<'_> {
    /// Runs no further than step `pause`.
    #[inline(always)]
    pub fn run(mut self, pause: u64) -> Halt {
        let id = self.cpu.hart.id;
        while !self.cpu.bus.state.turns.ends_slice() {
            let left = pause.saturating_sub(self.cpu.bus.state.clock.steps());
            if left == 0 {
                return Halt::Paused;
            }
            let pc = self.cpu.hart.pc;
            let Some(mut page) = self.cpu.bus.memory.code_page(id, pc) else {
                return Halt::Unfetched;
            };
            if !self.cpu.is_tracked() {
                self.run_fast(page, left - 1);
            } else if self.cpu.hart.buffer.before_fetch() != 0 {
                return Halt::Unfetched;
            } else if self.run_locally(page, left).is_break() {
                break;
            }
            if page_of(self.cpu.hart.pc) != page_of(pc) {
                match self.cpu.bus.memory.code_page(id, self.cpu.hart.pc) {
                    Some(other) => page = other,
                    None => return Halt::Unfetched,
                }
            }
            let pc = self.cpu.hart.pc;
            let Some(&inst) = self.cpu.bus.memory.code().page(page).instruction(pc) else {
                return Halt::Unfetched;
            };
            if self.waits_before(&inst) {
                break;
            }
            self.prepare(&inst);
            let jumped = match step(&mut self, &inst) {
                Step::Next => false,
                Step::Jumped => true,
                Step::Stalled(entries) => {
                    self.stall(entries);
                    continue;
                }
                Step::Trap(_) => return Halt::Before(inst, page),
                Step::System => return Halt::System(inst),
            };
            let overdue = self.retire();
            self.warm(&inst, page, pc);
            let slice_over = jumped && self.cpu.bus.state.turns.budget <= 0;
            if overdue {
                return Halt::Overdue { slice_over };
            } else if slice_over {
                break;
            }
        }
        Halt::SliceOver
    }

    /// Runs at most `most` instructions.
    #[inline(always)]
    fn run_fast(&mut self, page: PageId, most: u64) {
        let undo = self.cpu.undo();
        let Cpu { hart, bus, .. } = &mut self.cpu;
        let allowed = most.min(i64::MAX as u64) as i64 - CodeCache::OVERRUN;
        if allowed > 0 {
            let retired =
                (bus.memory).run_fast(hart, page, bus.state.turns.budget.min(allowed), undo);
            bus.state.clock.stats.instructions += retired;
            bus.state.turns.budget -= retired as i64;
        }
    }

    /// Takes fewer than `left` tracked steps, within one page, that need only the hart and whose
    /// retirement only counts. Tells whether the slice goes on.
    #[inline(always)]
    fn run_locally(&mut self, page: PageId, left: u64) -> ControlFlow<()> {
        let Cpu { hart, status, bus } = &mut self.cpu;
        let (clock, turns) = (&mut bus.state.clock, &mut bus.state.turns);
        let until_due = clock.next_due.saturating_sub(clock.steps());
        let limit = until_due
            .min(left)
            .min(status.tracked_for.into())
            .saturating_sub(1);
        let (code, base) = (bus.memory.code().page(page), page_of(hart.pc));
        let halfword_pc = bus.memory.code().isa().has(Extension::C);
        let (mut retired, mut flow) = (0, Continue(()));
        while retired < limit
            && page_of(hart.pc) == base
            && let Some(inst) = code.instruction(hart.pc)
            && inst.op.class().is_local()
            && inst.op != Op::Pause
        {
            let step = hart.step_locally(inst, &bus.config, halfword_pc);
            if !matches!(step, Step::Next | Step::Jumped) {
                break;
            }
            retired += 1;
            if step == Step::Jumped && turns.budget <= retired as i64 {
                flow = Break(());
                break;
            }
        }
        clock.stats.instructions += retired;
        clock.stats.tracked_instructions += retired;
        turns.budget -= retired as i64;
        status.tracked_for -= retired as u32;
        status.has_waited &= retired == 0;
        flow
    }

    /// Keeps an instruction that may drain the buffer from cutting every hold short. Tells whether
    /// the hart waits before it.
    #[inline(always)]
    pub fn waits_before(&mut self, inst: &Inst) -> bool {
        let held = self.cpu.hart.buffer.live();
        match inst.op.class() {
            _ if held == 0 => {}
            Class::System if inst.op != Op::FenceI => return self.cpu.waits_for(held, false),
            _ if self.cpu.is_tracked() => {}
            Class::Fence | Class::Amo | Class::Sc | Class::System | Class::CacheBlock => {
                self.track(PAST_FENCE)
            }
            _ if inst.op.is_zalasr_release() => self.track(PAST_FENCE),
            _ => {}
        }
        false
    }

    /// Does what a fence means to the scheduler and to direct stores.
    #[inline(always)]
    pub fn prepare(&mut self, inst: &Inst) {
        if inst.op == Op::Pause {
            self.cpu.give_way();
        } else if inst.op.class() == Class::Fence && inst.predecessors().contains(FenceSet::W)
            || inst.op.class() == Class::CacheBlock
        {
            self.cpu.commit();
        }
    }

    /// The front end needs one of these entries.
    #[inline(always)]
    pub fn stall(&mut self, entries: Slots) {
        let first = entries & entries.wrapping_neg();
        if !self.cpu.waits_for(first, true) {
            self.cpu.force(first);
        }
    }

    /// Counts an instruction, which may be the last that is tracked. Tells whether held accesses
    /// have fallen due.
    #[inline(always)]
    pub fn retire(&mut self) -> bool {
        let cpu = &mut self.cpu;
        cpu.bus.state.clock.stats.instructions += 1;
        cpu.bus.state.turns.budget -= 1;
        if !cpu.is_tracked() {
            cpu.make_quiescent();
            return false;
        }
        cpu.bus.state.clock.stats.tracked_instructions += 1;
        if cpu.status.tracked_for > 1 {
            cpu.status.tracked_for -= 1;
            cpu.status.has_waited = false;
            return cpu.bus.state.clock.has_overdue();
        }
        if !cpu.waits_for(cpu.hart.buffer.needing_tracking(), true) {
            cpu.end_tracking();
        }
        false
    }

    /// Lets the fast interpreter run an access, once the policy has lost interest in it.
    #[inline(always)]
    pub fn warm(&mut self, inst: &Inst, page: PageId, pc: u64) {
        let class = inst.op.class();
        if !self.cpu.is_tracked()
            && self.cpu.bus.memory.code().is_cold(page, pc)
            && self.interest(pc, class).is_warm
        {
            let for_good = self.is_runtime(pc, class.is_atomic());
            self.cpu.bus.memory.code_mut().warm(page, pc, for_good);
        }
    }

    #[inline(always)]
    pub fn site_at(&mut self, pc: u64) -> Site {
        self.code_at(pc).origin.plus(pc)
    }

    /// How far the run trusts the code at `pc`.
    #[inline(always)]
    pub fn trust_at(&mut self, pc: u64) -> Trust {
        match self.cpu.bus.config.strict {
            true => Trust::default(),
            false => self.code_at(pc).trust,
        }
    }

    #[inline(always)]
    pub fn code_at(&mut self, pc: u64) -> &CodeRegion {
        if !self.cpu.status.code[0].addresses.contains(&pc) {
            self.find_code(pc);
        }
        &self.cpu.status.code[0]
    }

    #[cold]
    fn find_code(&mut self, pc: u64) {
        let (known, hart) = (&mut self.cpu.status.code, self.cpu.hart.id);
        known.swap(0, 1);
        if known[0].addresses.contains(&pc) {
            return;
        }
        // Nothing is reordered before the seed, so a program with one thread is never looked into.
        known[0] = match self.cpu.bus.state.is_seeded() {
            true => self.platform.code_region(hart, pc),
            false => CodeRegion::untrusted(0..u64::MAX),
        };
    }
}
