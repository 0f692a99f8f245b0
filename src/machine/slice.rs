//! Running one hart for a while: fast where it can, and a tracked step at a time where it cannot.

use super::{Core, End, Guide, Hooks, Platform};
use crate::event::{Event, HartId};
use crate::fast::PageId;
use crate::hart::{Cause, Exception, Intent, Step, step};
use crate::isa::{Class, FenceSet, Inst, Op};
use crate::rvwmo::{After, Slots};
use std::ops::ControlFlow::{self, Break, Continue};

pub(super) struct Slice<'a, 'h> {
    pub core: &'a mut Core,
    pub platform: &'a mut dyn Platform,
    pub hooks: &'a mut Hooks<'h>,
    pub hart: HartId,
    /// The slice ends at the first taken jump that uses this up.
    pub budget: i64,
}

impl Slice<'_, '_> {
    pub fn run(&mut self) -> Result<(), End> {
        let (hart, steps) = (self.hart, self.core.fabric.stats.instructions);
        if self.core.fabric.storms.is_opening(steps) {
            self.keep_window_open();
        } else if self.is_calm() {
            self.core.quieten(hart);
        }
        let pc = self.core.harts[hart].pc;
        let result = match pc % 2 {
            0 => self.run_instructions(),
            _ => self.trap(Intent::Fetch.misaligned(pc)),
        };
        self.core.commit(hart);
        result
    }

    #[inline]
    pub fn is_calm(&self) -> bool {
        self.core.paces[self.hart].window == 0
    }

    #[inline]
    pub fn keep_window_open(&mut self) {
        if self.is_calm() {
            let guide = self
                .hooks
                .guide
                .as_mut()
                .map(|guide| &mut **guide as &mut dyn Guide);
            self.core.open_window(self.hart, guide);
        }
        self.core.paces[self.hart].window = self.core.fabric.storms.window();
    }

    fn run_instructions(&mut self) -> Result<(), End> {
        let watched = self.core.fabric.observed || self.hooks.debugger.is_some();
        while !(self.core.switch || self.core.fabric.attention) {
            if !watched && self.is_calm() {
                self.run_fast();
            }
            let flow = self.run_one()?;
            if watched {
                self.hooks
                    .deliver(&mut self.core.fabric.events, &*self.platform)?;
            }
            if flow.is_break() {
                break;
            }
        }
        Ok(())
    }

    #[inline]
    fn run_fast(&mut self) {
        let (hart, fabric) = (&mut self.core.harts[self.hart], &mut self.core.fabric);
        let lane = &mut fabric.lanes[self.hart];
        if let Some(page) = lane.code_page(hart.pc) {
            lane.now = fabric.history.now();
            let retired = (fabric.code).run(page, hart, lane, &mut fabric.ram, self.budget);
            fabric.stats.instructions += retired;
            self.budget -= retired as i64;
            self.core.note_direct_changes(self.hart);
        }
    }

    /// Attempts one instruction, and tells whether the slice goes on.
    #[inline]
    fn run_one(&mut self) -> Result<ControlFlow<()>, End> {
        let pc = self.core.harts[self.hart].pc;
        let mut inst = Inst::new(Op::Addi);
        let fetched = self.fetch(pc, &mut inst);
        if self.hooks.debugger.is_some() {
            self.announce(fetched.is_ok().then_some(&inst))?;
            // The debugger's user may have sent the hart elsewhere.
            if self.core.harts[self.hart].pc != pc {
                return Ok(Continue(()));
            }
        }
        let page = match fetched {
            Ok(page) => page,
            Err(exception) => return self.trap(exception).map(Break),
        };
        self.inject_fences(pc, false);
        if self.core.harts[self.hart].window.live() != 0 && self.guards_held_stores(&inst) {
            return Ok(Break(()));
        }
        let outcome = self.step(&inst);
        match outcome {
            Step::Next | Step::Jumped => self.inject_fences(pc, true),
            Step::Stalled(entries) => {
                self.stall(entries);
                return Ok(Continue(()));
            }
            Step::Trap(exception) => return self.trap(exception).map(Break),
            Step::System => return self.system(&inst).map(Break),
        }
        self.retire();
        if self.is_calm() && self.core.fabric.code.is_cold(page, pc) {
            self.warm(page, pc);
        }
        Ok(if outcome == Step::Jumped && self.budget <= 0 {
            Break(())
        } else {
            Continue(())
        })
    }

    #[inline(always)]
    fn step(&mut self, inst: &Inst) -> Step {
        if inst.op == Op::Pause {
            self.core.yield_hart(self.hart);
        } else if inst.op.class() == Class::Fence && inst.predecessors().contains(FenceSet::W) {
            self.core.commit(self.hart);
        }
        step(self, inst)
    }

    /// Lets the fast interpreter run an access, once the scheduler has lost interest in it.
    #[inline(never)]
    fn warm(&mut self, page: PageId, pc: u64) {
        let for_good = self.core.is_seeded() && self.is_dull(pc);
        if for_good || self.core.fabric.storms.is_warm(pc) {
            self.core.fabric.code.warm(page, pc, for_good);
        }
    }

    /// Counts an instruction, which may be the last of a window.
    #[inline]
    fn retire(&mut self) {
        let (core, hart) = (&mut *self.core, self.hart);
        core.fabric.stats.instructions += 1;
        self.budget -= 1;
        let pace = &mut core.paces[hart];
        if pace.window == 0 {
            return core.quieten(hart);
        }
        core.fabric.stats.tracked_instructions += 1;
        if pace.window > 1 {
            (pace.window, pace.stalled) = (pace.window - 1, false);
            core.perform_overdue();
        } else if !self.waits_for(self.core.harts[hart].window.unquiet()) {
            self.core.close_window(hart);
        }
    }

    /// Keeps an instruction that may drain the buffer from cutting every hold short. Tells whether
    /// the hart waits before it.
    #[inline]
    fn guards_held_stores(&mut self, inst: &Inst) -> bool {
        match inst.op.class() {
            Class::System => return self.waits_for(self.core.harts[self.hart].window.live()),
            Class::Fence | Class::Amo | Class::Sc if self.is_calm() => self.keep_window_open(),
            _ => {}
        }
        false
    }

    /// The front end needs one of these entries.
    #[inline(never)]
    fn stall(&mut self, entries: Slots) {
        let first = entries & entries.wrapping_neg();
        if !self.waits_for(first) {
            self.core.force(self.hart, first);
        }
    }

    /// Perhaps lets others run until these entries are due. A hart does that once for each need.
    pub fn waits_for(&mut self, entries: Slots) -> bool {
        let (core, hart) = (&mut *self.core, self.hart);
        let waits =
            entries != 0 && !core.paces[hart].stalled && core.fabric.storms.waits_at_stall();
        if entries != 0 {
            core.paces[hart].stalled = true;
        }
        if waits {
            core.fabric
                .turns
                .pause(hart, core.harts[hart].window.all_due(entries));
            core.switch = true;
        }
        waits
    }

    #[inline(always)]
    fn inject_fences(&mut self, pc: u64, after: bool) {
        for fence in self.hooks.fences {
            if fence.pc == pc && fence.after == after && self.core.is_seeded() {
                self.inject(Inst::fence(fence.predecessors, fence.successors));
            }
        }
    }

    #[cold]
    fn inject(&mut self, fence: Inst) {
        while let Step::Stalled(entries) = self.step(&Inst { len: 0, ..fence }) {
            self.core.force(self.hart, entries);
        }
        if self.is_calm() {
            self.core.quieten(self.hart);
        }
    }

    /// Shows a debugger each instruction once, as soon as its address or target is known.
    #[cold]
    fn announce(&mut self, inst: Option<&Inst>) -> Result<(), End> {
        let hart = &self.core.harts[self.hart];
        let waits = |inst: &Inst| match inst.op.class() {
            Class::Branch | Class::Jalr => hart.is_pending(inst.rs1) || hart.is_pending(inst.rs2),
            _ => inst.op.size() != 0 && hart.is_pending(inst.rs1),
        };
        if inst.is_some_and(waits) {
            return Ok(());
        }
        let place = Some((hart.retired, hart.pc));
        let seen = std::mem::replace(&mut self.core.paces[self.hart].announced, place) == place;
        match &mut self.hooks.debugger {
            Some(debugger) if !seen => {
                debugger.before_instruction(self.core, self.platform, self.hart, inst)
            }
            _ => Ok(()),
        }
    }

    #[cold]
    fn trap(&mut self, mut exception: Exception) -> Result<(), End> {
        if exception.cause == Cause::IllegalInstruction && exception.value == 0 {
            let pc = self.core.harts[self.hart].pc;
            exception.value = self.instruction_bits(pc).map_or(0, u64::from);
        }
        self.core.commit(self.hart);
        self.core.fabric.changes += 1;
        // A trap takes a step, so that limits end a guest that does nothing else.
        self.core.fabric.stats.instructions += 1;
        self.core.paces[self.hart].announced = None;
        self.platform.trap(self.core, self.hart, exception)
    }

    #[inline(never)]
    fn system(&mut self, inst: &Inst) -> Result<(), End> {
        let (core, id) = (&mut *self.core, self.hart);
        core.paces[id].stalled = false;
        core.commit(id);
        core.settle(id);
        let (pc, source) = (
            core.harts[id].pc,
            core.harts[id].window.dependency(inst.rs1),
        );
        let (reported, was_seeded) = (core.fabric.events.len(), core.is_seeded());
        core.emit(Event::Execute {
            hart: id,
            pc,
            inst: *inst,
        });
        match inst.op {
            Op::FenceI | Op::WrsNto | Op::WrsSto => {
                // A WRS may end at any time, so it only gives way.
                if inst.op == Op::FenceI {
                    core.drain(id)
                } else {
                    core.yield_hart(id)
                }
                core.harts[id].pc = pc.wrapping_add(u64::from(inst.len));
            }
            _ => {
                core.fabric.changes += 1;
                if let Some(exception) = self.platform.system(core, id, inst)? {
                    if core.fabric.observed {
                        core.fabric.events.remove(reported);
                    }
                    return self.trap(exception);
                }
            }
        }
        if inst.op.class() == Class::Csr {
            let window = &mut core.harts[id].window;
            window.set_dependency(inst.rd, After::time(window.csrs));
            window.csrs = window.csrs.max(source.time);
        }
        // A call that asked for the seed runs again.
        if was_seeded || core.harts[id].pc != pc || !core.wants_seed() {
            core.harts[id].retired += 1;
            self.inject_fences(pc, true);
            self.retire();
        }
        Ok(())
    }
}
