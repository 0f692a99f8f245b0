//! One hart's slice of a turn, and the steps in it that need the whole machine.

use super::bus::Bus;
use super::stepper::{Halt, Stepper};
use super::{Core, End, Hooks, Platform};
use crate::event::{Event, HartId};
use crate::fast::PageId;
use crate::hart::{Cause, Env, Exception, Hart, Intent, Plan, Step, step};
use crate::isa::{Class, Extension, Inst, Op};
use crate::rvwmo::{After, Place, Request};
use crate::site::Site;
use std::ops::ControlFlow::{self, Break, Continue};

pub(super) struct Slice<'a, 'h> {
    pub core: &'a mut Core,
    pub platform: &'a mut dyn Platform,
    pub hooks: &'a mut Hooks<'h>,
    pub hart: HartId,
}

impl Slice<'_, '_> {
    /// Runs no further than step `pause`, and tells whether the slice is over.
    #[inline]
    pub fn run(&mut self, pause: u64) -> Result<bool, End> {
        let pc = self.core.harts[self.hart].pc;
        if !pc.is_multiple_of(2) {
            self.trap(Intent::Fetch.misaligned(pc)).map(|()| true)
        } else if self.core.bus.output.events.are_wanted || self.is_debugged_stepwise() {
            self.run_watched(pause)
        } else {
            self.run_unwatched(pause)
        }
    }

    /// Whether a debugger must see every instruction. If not, the fast interpreter leaves its
    /// breakpoints to [`Self::run_one`].
    #[inline]
    fn is_debugged_stepwise(&mut self) -> bool {
        let Some(debugger) = &mut self.hooks.debugger else {
            return false;
        };
        let Some(breakpoints) = debugger.breakpoints(self.hart) else {
            return true;
        };
        let fences = self.hooks.fences.iter().map(|fence| fence.pc);
        (self.core.bus.memory.code_mut()).mark(fences.chain(breakpoints.iter().copied()));
        false
    }

    #[inline(always)]
    pub fn stepper(&mut self) -> Stepper<'_> {
        self.core.stepper(self.hart, self.platform)
    }

    #[inline(never)]
    fn run_unwatched(&mut self, pause: u64) -> Result<bool, End> {
        loop {
            let flow = match self.stepper().run(pause) {
                Halt::SliceOver => Break(()),
                Halt::Paused => return Ok(false),
                Halt::Overdue { slice_over } => {
                    self.core.perform_overdue();
                    if slice_over { Break(()) } else { Continue(()) }
                }
                // The debugger's user may have asked for other stops.
                Halt::Unfetched if self.hooks.debugger.is_some() => {
                    return Ok(self.run_one()?.is_break());
                }
                Halt::Unfetched => self.run_one()?,
                Halt::Before(inst, page) => self.execute(&inst, page)?,
                Halt::System(inst) => self.system(&inst)?,
            };
            if flow.is_break() {
                return Ok(true);
            }
        }
    }

    /// Shows every instruction to the observers or the debugger.
    #[inline(never)]
    fn run_watched(&mut self, pause: u64) -> Result<bool, End> {
        while !self.core.bus.state.turns.ends_slice() {
            if self.core.bus.state.clock.steps() >= pause {
                return Ok(false);
            }
            let flow = self.run_one()?;
            (self.hooks).deliver(&mut self.core.bus.output.events.pending, &*self.platform)?;
            if flow.is_break() {
                break;
            }
        }
        Ok(true)
    }

    /// Attempts one instruction, and tells whether the slice goes on.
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
        let mut stepper = self.stepper();
        if stepper.waits_before(&inst) {
            return Ok(Break(()));
        }
        stepper.prepare(&inst);
        self.execute(&inst, page)
    }

    fn execute(&mut self, inst: &Inst, page: PageId) -> Result<ControlFlow<()>, End> {
        let pc = self.core.harts[self.hart].pc;
        let outcome = step(self, inst);
        match outcome {
            Step::Next | Step::Jumped => self.inject_fences(pc, true),
            Step::Stalled(entries) => {
                self.stepper().stall(entries);
                return Ok(Continue(()));
            }
            Step::Trap(exception) => return self.trap(exception).map(Break),
            Step::System => return self.system(inst),
        }
        self.retire();
        self.stepper().warm(inst, page, pc);
        Ok(
            if outcome == Step::Jumped && self.core.bus.state.turns.budget <= 0 {
                Break(())
            } else {
                Continue(())
            },
        )
    }

    #[inline]
    fn retire(&mut self) {
        if self.stepper().retire() {
            self.core.perform_overdue();
        }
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
        self.stepper().prepare(&fence);
        while let Step::Stalled(entries) = step(self, &Inst { len: 0, ..fence }) {
            self.core.force(self.hart, entries);
        }
        let mut cpu = self.core.cpu(self.hart);
        if !cpu.is_tracked() {
            cpu.make_quiescent();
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
        let seen = std::mem::replace(&mut self.core.statuses[self.hart].announced, place) == place;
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
        self.enter_platform();
        // A trap takes a step, so that limits end a guest that does nothing else.
        self.core.bus.state.clock.stats.instructions += 1;
        self.core.statuses[self.hart].announced = None;
        self.platform.trap(self.core, self.hart, exception)
    }

    /// The platform may read any state, change any, and order any access after the hart's.
    fn enter_platform(&mut self) {
        self.core.commit();
        self.core.bus.disturb();
    }

    /// The slice goes on after a CSR instruction, unless the platform has asked to be polled.
    #[inline(never)]
    fn system(&mut self, inst: &Inst) -> Result<ControlFlow<()>, End> {
        let is_own = matches!(inst.op, Op::FenceI | Op::WrsNto | Op::WrsSto);
        if !is_own {
            self.enter_platform();
        }
        let (core, id) = (&mut *self.core, self.hart);
        core.statuses[id].has_waited = false;
        core.settle(id);
        let (pc, source) = (
            core.harts[id].pc,
            core.harts[id].buffer.dependency(inst.rs1),
        );
        let (reported, was_seeded) = (core.bus.output.events.pending.len(), core.is_seeded());
        core.emit(Event::Execute {
            hart: id,
            pc,
            inst: *inst,
        });
        if is_own {
            // A WRS may end at any time, so it only gives way.
            match inst.op {
                Op::FenceI => core.fence_fetches(id),
                _ => core.yield_hart(id),
            }
            core.harts[id].pc = pc.wrapping_add(u64::from(inst.len));
        } else if let Some(exception) = self.platform.system(core, id, inst)? {
            if core.bus.output.events.are_wanted {
                core.bus.output.events.pending.remove(reported);
            }
            return self.trap(exception).map(Break);
        }
        if inst.op.class() == Class::Csr {
            let buffer = &mut core.harts[id].buffer;
            buffer.set_dependency(inst.rd, After::time(buffer.csrs));
            buffer.csrs = buffer.csrs.max(source.time);
        }
        // A call that asked for the seed runs again.
        if was_seeded || core.harts[id].pc != pc || !core.wants_seed() {
            core.harts[id].retired += 1;
            self.inject_fences(pc, true);
            self.retire();
        }
        let goes_on = inst.op.class() == Class::Csr && !self.core.wants_seed();
        Ok(if goes_on { Continue(()) } else { Break(()) })
    }

    #[cold]
    fn translate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception> {
        let mapping = (self.platform).translate(self.core, self.hart, address, size, intent)?;
        let (bus, physical) = (&mut self.core.bus, mapping.physical);
        let mut device = None;
        match bus.memory.ram().find(physical, usize::from(size)) {
            Some(offset) if mapping.cacheable => {
                (bus.memory).cache_translation(self.hart, address, offset, intent == Intent::Store);
            }
            Some(_) => {}
            None => {
                let found =
                    (bus.state.io.devices.as_ref()).and_then(|all| all.find(physical, size));
                device = Some(found.ok_or(intent.access_fault(address))?);
            }
        }
        Ok(Place { physical, device })
    }
}

/// As a stepper's, but every address gets its translation.
impl Env for Slice<'_, '_> {
    type World = Bus;

    #[inline]
    fn parts(&mut self) -> (&mut Hart, &mut Bus) {
        (&mut self.core.harts[self.hart], &mut self.core.bus)
    }

    #[inline]
    fn locate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception> {
        (self.stepper().locate(address, size, intent))
            .or_else(|_| self.translate(address, size, intent))
    }

    #[inline(never)]
    fn plan(&mut self, request: &Request, inst: &Inst, data: u64) -> Plan {
        self.stepper().plan(request, inst, data)
    }

    fn site(&mut self) -> Site {
        self.stepper().site()
    }

    fn merges_elements(&mut self, inst: &Inst, count: usize) -> bool {
        self.stepper().merges_elements(inst, count)
    }

    fn make_room(&mut self) {
        self.stepper().make_room();
    }

    fn sc_fails(&mut self) -> bool {
        self.stepper().sc_fails()
    }

    #[inline]
    fn allows_halfword_pc(&self) -> bool {
        self.core.settings.isa.has(Extension::C)
    }
}
