//! `fflags`, `frm` and `fcsr`, which carry dependencies as registers do.

use super::step::{Attempt, Env, commit, wait_for};
use crate::isa::{Inst, Op, Reg};
use crate::rvwmo::{After, Operand};

const FFLAGS: i32 = 1;
const FRM: i32 = 2;
const FCSR: i32 = 3;
const FRM_SHIFT: u32 = 5;
const FFLAGS_MASK: u8 = 0x1f;

pub(super) fn names_float_csr(inst: &Inst) -> bool {
    matches!(inst.imm, FFLAGS | FRM | FCSR)
}

#[cold]
pub(super) fn access<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    let (has_flags, has_frm) = (inst.imm != FRM, inst.imm != FFLAGS);
    let replaces = matches!(inst.op, Op::Csrrw | Op::Csrrwi);
    let writes = replaces || inst.rs1 != Reg::ZERO || inst.uimm != 0;
    let hart = env.hart();
    hart.use_float(writes)?;
    let rs1 = hart.operand(inst.rs1);
    wait_for(rs1.after.slots)?;
    if writes && !replaces && has_flags {
        wait_for(hart.window.fflags.slots)?;
    }
    commit(env, inst);

    let hart = env.hart();
    let frm_shift = if has_flags { FRM_SHIFT } else { 0 };
    let mut old = Operand::default();
    if has_flags {
        old.value |= u64::from(hart.fflags);
        old.after.join(hart.window.fflags);
    }
    if has_frm {
        old.value |= u64::from(hart.frm) << frm_shift;
        old.after.join(After::time(hart.window.frm));
    }
    hart.write(inst.rd, old.value);
    hart.window.gather_flags(inst.rd, old);
    if !writes {
        return Ok(());
    }

    // The immediate forms have x0 for rs1, and the register forms 0 for the immediate.
    let source = rs1.value | u64::from(inst.uimm);
    let new = match inst.op {
        Op::Csrrs | Op::Csrrsi => old.value | source,
        Op::Csrrc | Op::Csrrci => old.value & !source,
        _ => source,
    };
    let time = match replaces {
        true => rs1.after.time,
        false => rs1.after.time.max(old.after.time),
    };
    if has_flags {
        hart.fflags = new as u8 & FFLAGS_MASK;
        hart.window.fflags = After::time(time);
    }
    if has_frm {
        hart.frm = (new >> frm_shift) as u8 & 7;
        hart.window.frm = time;
    }
    Ok(())
}
