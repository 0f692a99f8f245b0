//! Executing one instruction.

use super::{Exception, Hart, Intent, block, cas, float_csr, memory, vector};
use crate::event::Event;
use crate::isa::{Class, Inst};
use crate::rvwmo::{Annotation, Place, Request, Slots, World};
use crate::site::Site;

/// What the scheduler wants of an access.
#[derive(Clone, Copy, Debug)]
pub enum Plan {
    /// The environment has performed it by itself. A load read these zero-extended bytes. An
    /// `amocas.q` is never done so.
    Done(u64),
    /// Give it to the buffer. With `due` 0 it is performed at once if the rules allow.
    Issue { due: u64, extra: Annotation },
}

/// What stands around the hart that [`step`] runs.
pub trait Env {
    type World: World;

    fn parts(&mut self) -> (&mut Hart, &mut Self::World);

    fn hart(&mut self) -> &mut Hart {
        self.parts().0
    }

    /// Translates an access that lies within one page.
    fn locate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception>;

    /// Plans an access that cannot trap any more. `data` is its data register, unless pending.
    fn plan(&mut self, request: &Request, inst: &Inst, data: u64) -> Plan;

    /// The instruction at the hart's `pc`.
    fn site(&mut self) -> Site {
        Site::at(self.hart().pc)
    }

    /// Whether [`Self::locate`] fails only where the guest must trap, and not for want of a cached
    /// translation. Only then may an instruction do a part of its work.
    fn knows_all_translations(&self) -> bool {
        true
    }

    /// Whether a vector access may move its `count` neighbouring elements by the doubleword.
    fn merges_elements(&mut self, _inst: &Inst, _count: usize) -> bool {
        false
    }

    /// Called before each piece of a long access, which cannot stall once it has begun.
    fn make_room(&mut self) {
        let (hart, world) = self.parts();
        while hart.buffer.lacks_room_for_piece() {
            hart.force(1 << hart.buffer.live().trailing_zeros(), world);
        }
    }

    /// Whether an SC that has a reservation fails all the same.
    fn sc_fails(&mut self) -> bool {
        false
    }

    /// Whether an SC fails without waiting for its address. That is only right if none can trap.
    fn sc_fails_at_once(&mut self) -> bool {
        false
    }

    /// Whether instructions may start at any even address, as with the C extension.
    fn allows_halfword_pc(&self) -> bool {
        true
    }
}

/// How an attempt at an instruction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It retired, and the next one follows it.
    Next,
    /// It retired as a jump or a taken branch.
    Jumped,
    /// Nothing happened. Perform one or more of these entries, then try again.
    Stalled(Slots),
    Trap(Exception),
    /// Nothing happened: the instruction is the platform's to execute.
    System,
}

/// Why an instruction did not retire.
pub(super) type Attempt<T = ()> = Result<T, Step>;

#[inline(always)]
pub(super) fn wait_for(entries: Slots) -> Attempt {
    match entries {
        0 => Ok(()),
        _ => Err(Step::Stalled(entries)),
    }
}

/// Tells observers that the instruction is past every trap and stall.
#[inline(always)]
pub(super) fn commit<E: Env>(env: &mut E, inst: &Inst) {
    let (hart, world) = env.parts();
    world.emit(|| Event::Execute {
        hart: hart.id,
        pc: hart.pc,
        inst: *inst,
    });
}

/// Tries to execute `inst`, the instruction at the hart's `pc`.
#[inline(always)]
pub fn step<E: Env>(env: &mut E, inst: &Inst) -> Step {
    if !inst.op.class().is_local() {
        return match reach_out(env, inst) {
            Ok(()) => env.hart().advance(inst),
            Err(step) => step,
        };
    }
    let halfword_pc = env.allows_halfword_pc();
    let (hart, world) = env.parts();
    let pc = hart.pc;
    let step = hart.step_locally(inst, world.config(), halfword_pc);
    if matches!(step, Step::Next | Step::Jumped) {
        world.emit(|| Event::Execute {
            hart: hart.id,
            pc,
            inst: *inst,
        });
    }
    step
}

/// Executes an instruction that needs more than the hart.
#[inline(always)]
fn reach_out<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    wait_for(env.hart().buffer.crowded())?;
    match inst.op.class() {
        Class::Load => memory::load(env, inst),
        Class::Store => memory::store(env, inst),
        Class::Amo if inst.op.compares() => cas::execute(env, inst),
        Class::Lr | Class::Sc | Class::Amo => memory::atomic(env, inst),
        Class::Csr if float_csr::names_float_csr(inst) => float_csr::access(env, inst),
        Class::Csr if env.hart().vectors.csr(inst.imm as u16).is_some() => {
            vector::access_csr(env, inst)
        }
        Class::Configure => vector::configure(env, inst),
        Class::Vector => vector::compute(env, inst),
        Class::VectorLoad | Class::VectorStore => vector::transfer(env, inst),
        Class::CacheBlock | Class::ZeroBlock => block::execute(env, inst),
        _ => Err(Step::System),
    }
}
