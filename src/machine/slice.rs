//! One hart's slice of a turn, and the steps in it that need the whole machine.

use super::fabric::Fabric;
use super::stride::{Halt, Stride};
use super::{Core, End, Hooks, Platform};
use crate::event::{Event, HartId};
use crate::fast::PageId;
use crate::hart::{Cause, Env, Exception, Hart, Intent, Plan, Step, step};
use crate::isa::{Class, Extension, Inst, Op};
use crate::rvwmo::{After, Place, Request};
use std::ops::ControlFlow::{self, Break, Continue};

pub(super) struct Slice<'a, 'h> {
    pub core: &'a mut Core,
    pub platform: &'a mut dyn Platform,
    pub hooks: &'a mut Hooks<'h>,
    pub hart: HartId,
    /// The slice ends at the first taken jump that uses this up.
    pub budget: i64,
}

impl<'h> Slice<'_, 'h> {
    #[inline]
    pub fn run(&mut self) -> Result<(), End> {
        let mut stride = self.stride();
        let (fabric, pc) = (&stride.seat.fabric, stride.seat.hart.pc);
        if fabric.storms.is_opening(fabric.stats.instructions) {
            stride.keep_window_open();
        } else if stride.seat.is_calm() {
            stride.seat.quieten();
        }
        let result = if pc % 2 != 0 {
            self.trap(Intent::Fetch.misaligned(pc))
        } else if self.core.fabric.observed || self.hooks.debugger.is_some() {
            self.run_watched()
        } else {
            self.run_strides()
        };
        self.core.seat(self.hart).commit();
        result
    }

    #[inline(always)]
    pub fn stride(&mut self) -> Stride<'_, 'h> {
        Stride {
            seat: self.core.seat(self.hart),
            platform: self.platform,
            guide: &mut self.hooks.guide,
            budget: &mut self.budget,
        }
    }

    #[inline(never)]
    fn run_strides(&mut self) -> Result<(), End> {
        loop {
            let flow = match self.stride().run() {
                Halt::SliceOver => Break(()),
                Halt::Overdue { slice_over } => {
                    self.core.perform_overdue();
                    if slice_over { Break(()) } else { Continue(()) }
                }
                Halt::Unfetched => self.run_one()?,
                Halt::Before(inst, page) => self.execute(&inst, page)?,
                Halt::System(inst) => return self.system(&inst),
            };
            if flow.is_break() {
                return Ok(());
            }
        }
    }

    /// Shows every instruction to the observers or the debugger.
    #[inline(never)]
    fn run_watched(&mut self) -> Result<(), End> {
        while !self.core.fabric.ends_slice() {
            let flow = self.run_one()?;
            (self.hooks).deliver(&mut self.core.fabric.events, &*self.platform)?;
            if flow.is_break() {
                break;
            }
        }
        Ok(())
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
        let mut stride = self.stride();
        if stride.waits_before(&inst) {
            return Ok(Break(()));
        }
        stride.prepare(&inst);
        self.execute(&inst, page)
    }

    fn execute(&mut self, inst: &Inst, page: PageId) -> Result<ControlFlow<()>, End> {
        let pc = self.core.harts[self.hart].pc;
        let outcome = step(self, inst);
        match outcome {
            Step::Next | Step::Jumped => self.inject_fences(pc, true),
            Step::Stalled(entries) => {
                self.stride().stall(entries);
                return Ok(Continue(()));
            }
            Step::Trap(exception) => return self.trap(exception).map(Break),
            Step::System => return self.system(inst).map(Break),
        }
        self.retire();
        self.stride().warm(inst, page, pc);
        Ok(if outcome == Step::Jumped && self.budget <= 0 {
            Break(())
        } else {
            Continue(())
        })
    }

    #[inline]
    fn retire(&mut self) {
        if self.stride().retire() {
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
        self.stride().prepare(&fence);
        while let Step::Stalled(entries) = step(self, &Inst { len: 0, ..fence }) {
            self.core.force(self.hart, entries);
        }
        let mut seat = self.core.seat(self.hart);
        if seat.is_calm() {
            seat.quieten();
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
        self.core.seat(self.hart).commit();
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
        core.seat(id).commit();
        core.settle(id);
        let (pc, source) = (
            core.harts[id].pc,
            core.harts[id].buffer.dependency(inst.rs1),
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
        Ok(())
    }

    #[cold]
    fn translate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception> {
        let mapping = (self.platform).translate(self.core, self.hart, address, size, intent)?;
        let (fabric, physical) = (&mut self.core.fabric, mapping.physical);
        let mut device = None;
        match fabric.ram.find(physical, usize::from(size)) {
            Some(offset) if mapping.cacheable => {
                let tlb = &mut fabric.lanes[self.hart].tlb;
                tlb.insert(address, offset, intent == Intent::Store);
            }
            Some(_) => {}
            None => {
                let found = (fabric.devices.as_ref()).and_then(|all| all.find(physical, size));
                device = Some(found.ok_or(intent.access_fault(address))?);
            }
        }
        Ok(Place { physical, device })
    }
}

/// As a stride's, but every address gets its translation.
impl Env for Slice<'_, '_> {
    type World = Fabric;

    #[inline]
    fn parts(&mut self) -> (&mut Hart, &mut Fabric) {
        (&mut self.core.harts[self.hart], &mut self.core.fabric)
    }

    #[inline]
    fn locate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception> {
        (self.stride().locate(address, size, intent))
            .or_else(|_| self.translate(address, size, intent))
    }

    #[inline(never)]
    fn plan(&mut self, request: &Request, data: u64) -> Plan {
        self.stride().plan(request, data)
    }

    fn sc_fails(&mut self) -> bool {
        self.stride().sc_fails()
    }

    #[inline]
    fn allows_halfword_pc(&self) -> bool {
        self.core.settings.isa.has(Extension::C)
    }
}
