//! `fflags`, `frm` and `fcsr`, which carry dependencies as registers do.

use super::step::{Attempt, Env, commit, wait_for};
use crate::isa::{CsrAccess, Inst};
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
    let hart = env.hart();
    let rs1 = hart.operand(inst.rs1);
    let access = CsrAccess::new(inst, rs1.value);
    let (writes, replaces) = (access.update.is_some(), access.replaces);
    hart.use_float(writes)?;
    wait_for(rs1.after.slots | hart.buffer.unqueueable())?;
    if writes && !replaces && has_flags {
        wait_for(hart.buffer.fflags.slots)?;
    }
    commit(env, inst);

    let hart = env.hart();
    let frm_shift = if has_flags { FRM_SHIFT } else { 0 };
    let mut old = Operand::default();
    if has_flags {
        old.value |= u64::from(hart.fflags);
        old.after.join(hart.buffer.fflags);
    }
    if has_frm {
        old.value |= u64::from(hart.frm) << frm_shift;
        old.after.join(After::time(hart.buffer.frm));
    }
    hart.write(inst.rd, old.value);
    hart.buffer.gather_flags(inst.rd, old);
    let Some(new) = access.written(old.value) else {
        return Ok(());
    };
    let time = match replaces {
        true => rs1.after.time,
        false => rs1.after.time.max(old.after.time),
    };
    if has_flags {
        hart.fflags = new as u8 & FFLAGS_MASK;
        hart.buffer.fflags = After::time(time);
    }
    if has_frm {
        hart.frm = (new >> frm_shift) as u8 & 7;
        hart.buffer.frm = time;
    }
    Ok(())
}
