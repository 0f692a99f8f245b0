//! `fflags`, `frm` and `fcsr`, which carry dependencies as registers do.

use super::Hart;
use super::step::{Attempt, Env, commit, wait_for};
use crate::isa::{CsrAccess, Inst};
use crate::rvwmo::{After, Operand};

const FFLAGS: i32 = 1;
const FRM: i32 = 2;
const FCSR: i32 = 3;
const FRM_SHIFT: u32 = 5;
const FFLAGS_MASK: u8 = 0x1f;

pub fn names_float_csr(inst: &Inst) -> bool {
    matches!(inst.imm, FFLAGS | FRM | FCSR)
}

impl Hart {
    /// The value of the CSR with this number, which is one of the three.
    #[inline(always)]
    pub fn float_csr(&self, number: i32) -> u64 {
        u64::from(match number {
            FFLAGS => self.fflags,
            FRM => self.frm,
            _ => self.frm << FRM_SHIFT | self.fflags,
        })
    }

    #[inline(always)]
    pub fn set_float_csr(&mut self, number: i32, value: u64) {
        if number != FRM {
            self.fflags = value as u8 & FFLAGS_MASK;
        }
        if number != FFLAGS {
            self.frm = (value >> if number == FCSR { FRM_SHIFT } else { 0 }) as u8 & 7;
        }
    }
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
    let mut old = Operand {
        value: hart.float_csr(inst.imm),
        ..Operand::default()
    };
    if has_flags {
        old.after.join(hart.buffer.fflags);
    }
    if has_frm {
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
    hart.set_float_csr(inst.imm, new);
    if has_flags {
        hart.buffer.fflags = After::time(time);
    }
    if has_frm {
        hart.buffer.frm = time;
    }
    Ok(())
}
