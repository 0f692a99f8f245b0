//! Executing one instruction.

use super::{Exception, FloatState, Hart, Intent, float_csr, memory};
use crate::event::Event;
use crate::isa::{Class, Inst, Op, Reg, Rounding, meaning};
use crate::rvwmo::{After, Annotation, Computation, Operand, Place, Request, Slots, World, ppo};

/// What the scheduler wants of an access.
#[derive(Clone, Copy, Debug)]
pub enum Plan {
    /// The environment has performed it by itself. A load read these zero-extended bytes.
    Done(u64),
    /// Give it to the window. With `due` 0 it is performed at once if the rules allow.
    Issue { due: u64, extra: Annotation },
}

/// What stands around the hart that [`step`] runs.
pub trait Env {
    type World: World;

    /// Whether the code is a litmus test: no address traps, so a failing SC need not wait for its
    /// own, and no store changes an instruction, so FENCE.I has nothing to do.
    const LITMUS: bool = false;

    fn parts(&mut self) -> (&mut Hart, &mut Self::World);

    fn hart(&mut self) -> &mut Hart {
        self.parts().0
    }

    /// Translates an access that lies within one page.
    fn locate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception>;

    /// Plans an access that cannot trap any more. `data` starts with a store's bytes, unless pending.
    fn plan(&mut self, request: &Request, data: u64) -> Plan;

    /// Whether an SC that has a reservation fails all the same.
    fn sc_fails(&mut self) -> bool;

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

pub(super) fn wait_for(entries: Slots) -> Attempt {
    match entries {
        0 => Ok(()),
        _ => Err(Step::Stalled(entries)),
    }
}

/// Tells observers that the instruction is past every trap and stall.
#[inline]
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
    match execute(env, inst) {
        Ok(target) => {
            let hart = env.hart();
            hart.pc = target.unwrap_or(hart.pc.wrapping_add(u64::from(inst.len)));
            hart.retired += u64::from(inst.len != 0);
            target.map_or(Step::Next, |_| Step::Jumped)
        }
        Err(step) => step,
    }
}

/// Returns the target if the instruction jumps.
#[inline(always)]
fn execute<E: Env>(env: &mut E, inst: &Inst) -> Attempt<Option<u64>> {
    let hart = env.hart();
    wait_for(hart.window.crowded())?;
    if inst.op.uses_float() {
        use_float(hart, inst.op.class() != Class::Store)?;
    }
    let (op, imm) = (inst.op, inst.imm);
    let (rs1, rs2) = (hart.operand(inst.rs1), hart.operand(inst.rs2));
    let relative = hart.pc.wrapping_add_signed(i64::from(imm));
    match op.class() {
        Class::Integer => {
            let sources = [rs1, rs2, Operand::default()];
            compute(env, inst, Computation::Integer { op, imm }, sources);
        }
        Class::Float => {
            let mut rs3 = hart.operand(inst.rs3);
            let dynamic = op.rounds() && inst.rm == Inst::DYNAMIC_RM;
            if dynamic {
                rs3.after.join(After::time(hart.window.frm));
            }
            let rm = rounding(op, inst.rm, hart.frm).ok_or(Step::Trap(Exception::illegal()))?;
            compute(env, inst, Computation::Float { op, rm }, [rs1, rs2, rs3]);
        }
        Class::Auipc => {
            hart.set(inst.rd, relative);
            commit(env, inst);
        }
        Class::Load | Class::Store | Class::Lr | Class::Sc | Class::Amo => {
            memory::access(env, inst)?;
        }
        Class::Branch => {
            wait_for(ppo::ppo_11_control_dependency(&rs1) | ppo::ppo_11_control_dependency(&rs2))?;
            if meaning::taken(op, rs1.value, rs2.value) {
                return jump(env, inst, relative);
            }
            commit(env, inst);
        }
        Class::Jal => return jump(env, inst, relative),
        Class::Jalr => {
            wait_for(ppo::ppo_11_control_dependency(&rs1))?;
            return jump(
                env,
                inst,
                rs1.value.wrapping_add_signed(i64::from(imm)) & !1,
            );
        }
        Class::Fence => {
            commit(env, inst);
            let (hart, world) = env.parts();
            hart.window.fence(inst, world.config());
        }
        Class::Csr if float_csr::names_float_csr(inst) => float_csr::access(env, inst, rs1)?,
        Class::System if op == Op::FenceI && E::LITMUS => commit(env, inst),
        Class::Csr | Class::System => return Err(Step::System),
    }
    Ok(None)
}

/// The rounding mode that the instruction uses; `None` if `frm` is reserved.
#[inline]
pub fn rounding(op: Op, rm: u8, frm: u8) -> Option<Rounding> {
    Rounding::from_bits(match rm {
        _ if !op.rounds() => 0,
        Inst::DYNAMIC_RM => frm,
        fixed => fixed,
    })
}

pub(super) fn use_float(hart: &mut Hart, changes_state: bool) -> Attempt {
    if hart.float_state == FloatState::Off {
        return Err(Step::Trap(Exception::illegal()));
    }
    if changes_state {
        hart.float_state = FloatState::Dirty;
    }
    Ok(())
}

#[inline(always)]
fn compute<E: Env>(env: &mut E, inst: &Inst, work: Computation, sources: [Operand; 3]) {
    commit(env, inst);
    let hart = env.hart();
    let (value, fflags) = hart.window.compute(work, inst.rd, sources);
    hart.write(inst.rd, value);
    hart.fflags |= fflags;
}

#[inline(always)]
fn jump<E: Env>(env: &mut E, inst: &Inst, target: u64) -> Attempt<Option<u64>> {
    if target & 2 != 0 && !env.allows_halfword_pc() {
        return Err(Step::Trap(Intent::Fetch.misaligned(target)));
    }
    commit(env, inst);
    if inst.rd != Reg::ZERO {
        let hart = env.hart();
        hart.set(inst.rd, hart.pc.wrapping_add(u64::from(inst.len)));
    }
    Ok(Some(target))
}
