//! Running one hart for as long as it needs neither the other harts nor the platform's help.
//!
//! Nearly all tracked steps are taken here, where the hart's state is at hand. [`super::slice`]
//! takes the others, with the same parts.

use super::Guide;
use super::platform::{Platform, Stretch, Trust};
use super::seat::Seat;
use crate::fast::PageId;
use crate::hart::{Step, step};
use crate::isa::{Class, Extension, FenceSet, Inst, Op};
use crate::memory::page_of;
use crate::rvwmo::Slots;
use std::ops::ControlFlow::{self, Break, Continue};

pub(super) struct Stride<'a, 'h> {
    pub seat: Seat<'a>,
    pub platform: &'a dyn Platform,
    pub guide: &'a mut Option<&'h mut dyn Guide>,
    /// The slice ends at the first taken jump that uses this up.
    pub budget: &'a mut i64,
}

/// Why a stride has ended.
pub(super) enum Halt {
    SliceOver,
    /// A held access of some hart has fallen due.
    Overdue {
        slice_over: bool,
    },
    /// The next instruction is not at hand, or has an injected fence.
    Unfetched,
    /// The hart is about to execute this, which needs a translation, or traps.
    Before(Inst, PageId),
    /// This is the platform's to execute.
    System(Inst),
}

impl Stride<'_, '_> {
    #[inline(always)]
    pub fn run(mut self) -> Halt {
        while !self.seat.fabric.ends_slice() {
            let (pc, is_calm) = (self.seat.hart.pc, self.seat.is_calm());
            let Some(mut page) = self.seat.lane().code_page(pc) else {
                return Halt::Unfetched;
            };
            if is_calm {
                self.run_fast(page);
            } else if self.run_locally(page).is_break() {
                break;
            }
            if page_of(self.seat.hart.pc) != page_of(pc) {
                match self.seat.fabric.lanes[self.seat.hart.id].code_page(self.seat.hart.pc) {
                    Some(other) => page = other,
                    None => return Halt::Unfetched,
                }
            }
            let pc = self.seat.hart.pc;
            let Some(&inst) = self.seat.fabric.code.page(page).instruction(pc) else {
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
            let slice_over = jumped && *self.budget <= 0;
            if overdue {
                return Halt::Overdue { slice_over };
            } else if slice_over {
                break;
            }
        }
        Halt::SliceOver
    }

    #[inline(always)]
    fn run_fast(&mut self, page: PageId) {
        let (hart, fabric) = (&mut *self.seat.hart, &mut *self.seat.fabric);
        let lane = &mut fabric.lanes[hart.id];
        lane.now = fabric.history.now();
        let retired = (fabric.code).run(page, hart, lane, &mut fabric.ram, *self.budget);
        fabric.stats.instructions += retired;
        *self.budget -= retired as i64;
        self.seat.note_direct_changes();
    }

    /// Takes the tracked steps, within one page, that need only the hart and whose retirement
    /// only counts. Tells whether the slice goes on.
    #[inline(always)]
    fn run_locally(&mut self, page: PageId) -> ControlFlow<()> {
        let Seat { hart, pace, fabric } = &mut self.seat;
        let until_due = fabric.next_due.saturating_sub(fabric.stats.instructions);
        let limit = until_due.min(u64::from(pace.window)).saturating_sub(1);
        let (code, base) = (fabric.code.page(page), page_of(hart.pc));
        let halfword_pc = fabric.code.isa().has(Extension::C);
        let (mut retired, mut flow) = (0, Continue(()));
        while retired < limit
            && page_of(hart.pc) == base
            && let Some(inst) = code.instruction(hart.pc)
            && inst.op.class().is_local()
            && inst.op != Op::Pause
        {
            let step = hart.step_locally(inst, &fabric.config, halfword_pc);
            if !matches!(step, Step::Next | Step::Jumped) {
                break;
            }
            retired += 1;
            if step == Step::Jumped && *self.budget <= retired as i64 {
                flow = Break(());
                break;
            }
        }
        fabric.stats.instructions += retired;
        fabric.stats.tracked_instructions += retired;
        *self.budget -= retired as i64;
        pace.window -= retired as u32;
        pace.stalled &= retired == 0;
        flow
    }

    #[inline(always)]
    pub fn keep_window_open(&mut self) {
        if self.seat.is_calm() {
            self.seat.open_window(self.guide);
        }
        self.seat.pace.window = self.seat.fabric.storms.window();
    }

    /// Keeps an instruction that may drain the buffer from cutting every hold short. Tells whether
    /// the hart waits before it.
    #[inline(always)]
    pub fn waits_before(&mut self, inst: &Inst) -> bool {
        let held = self.seat.hart.buffer.live();
        match inst.op.class() {
            _ if held == 0 => {}
            Class::System => return self.seat.waits_for(held),
            Class::Fence | Class::Amo | Class::Sc if self.seat.is_calm() => self.keep_window_open(),
            _ => {}
        }
        false
    }

    /// Does what a fence means to the scheduler and to direct stores.
    #[inline(always)]
    pub fn prepare(&mut self, inst: &Inst) {
        if inst.op == Op::Pause {
            self.seat.give_way();
        } else if inst.op.class() == Class::Fence && inst.predecessors().contains(FenceSet::W) {
            self.seat.commit();
        }
    }

    /// The front end needs one of these entries.
    #[inline(always)]
    pub fn stall(&mut self, entries: Slots) {
        let first = entries & entries.wrapping_neg();
        if !self.seat.waits_for(first) {
            self.seat.force(first);
        }
    }

    /// Counts an instruction, which may be the last of a window. Tells whether held accesses have
    /// fallen due.
    #[inline(always)]
    pub fn retire(&mut self) -> bool {
        let seat = &mut self.seat;
        seat.fabric.stats.instructions += 1;
        *self.budget -= 1;
        if seat.is_calm() {
            seat.quieten();
            return false;
        }
        seat.fabric.stats.tracked_instructions += 1;
        if seat.pace.window > 1 {
            (seat.pace.window, seat.pace.stalled) = (seat.pace.window - 1, false);
            return seat.fabric.has_overdue();
        }
        if !seat.waits_for(seat.hart.buffer.unquiet()) {
            seat.close_window();
        }
        false
    }

    /// Lets the fast interpreter run an access, once the scheduler has lost interest in it.
    #[inline(always)]
    pub fn warm(&mut self, inst: &Inst, page: PageId, pc: u64) {
        if self.seat.is_calm() && self.seat.fabric.code.is_cold(page, pc) {
            // A runtime's private accesses are never of interest.
            let class = inst.op.class();
            let for_good = self.seat.fabric.is_seeded() && self.trust(pc).covers(class.is_atomic());
            if for_good || self.seat.fabric.storms.is_warm(pc, class) {
                self.seat.fabric.code.warm(page, pc, for_good);
            }
        }
    }

    /// How far the run trusts the code at `pc`.
    #[inline(always)]
    pub fn trust(&mut self, pc: u64) -> Trust {
        // Nothing is reordered before the seed, so a program with one thread is never looked into.
        let known = &mut self.seat.pace.code;
        if !known.addresses.contains(&pc) {
            *known = match self.seat.fabric.config.strict || !self.seat.fabric.is_seeded() {
                true => Stretch::untrusted(0..u64::MAX),
                false => self.platform.stretch(self.seat.hart.id, pc),
            };
        }
        known.trust
    }
}
