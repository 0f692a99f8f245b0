//! The instructions that need nothing but the hart: arithmetic, jumps and fences.

use super::step::{Attempt, Step, wait_for};
use super::{Exception, FloatState, Hart, Intent};
use crate::isa::{Class, Inst, Op, Reg, Rounding, meaning};
use crate::rvwmo::{After, Computation, Config, Operand, ppo};

impl Hart {
    /// Tries to execute a [local](Class::is_local) instruction, and tells no observer.
    #[inline(always)]
    pub fn step_locally(&mut self, inst: &Inst, config: &Config, halfword_pc: bool) -> Step {
        (self.execute(inst, config, halfword_pc)).unwrap_or_else(|step| step)
    }

    #[inline(always)]
    fn execute(&mut self, inst: &Inst, config: &Config, halfword_pc: bool) -> Attempt<Step> {
        wait_for(self.buffer.crowded())?;
        let (op, imm) = (inst.op, inst.imm);
        let relative = self.pc.wrapping_add_signed(i64::from(imm));
        match op.class() {
            Class::Integer => {
                let (rs1, rs2) = (self.operand(inst.rs1), self.operand(inst.rs2));
                let sources = [rs1, rs2, Operand::default()];
                self.compute(Computation::Integer { op, imm }, inst.rd, sources);
            }
            Class::Float => self.compute_float(inst)?,
            Class::Auipc => self.set(inst.rd, relative),
            Class::Branch => {
                let (rs1, rs2) = (self.operand(inst.rs1), self.operand(inst.rs2));
                let waits = ppo::ppo_11_control_dependency;
                wait_for(waits(&rs1) | waits(&rs2))?;
                if meaning::taken(op, rs1.value, rs2.value) {
                    return self.jump(inst, relative, halfword_pc);
                }
            }
            Class::Jal => return self.jump(inst, relative, halfword_pc),
            Class::Jalr => {
                let rs1 = self.operand(inst.rs1);
                wait_for(ppo::ppo_11_control_dependency(&rs1))?;
                let target = rs1.value.wrapping_add_signed(i64::from(imm)) & !1;
                return self.jump(inst, target, halfword_pc);
            }
            Class::Fence => self.buffer.fence(inst, config),
            _ => return Err(Step::System),
        }
        Ok(self.advance(inst))
    }

    /// Retires an instruction that falls through.
    #[inline(always)]
    pub fn advance(&mut self, inst: &Inst) -> Step {
        self.pc = self.pc.wrapping_add(u64::from(inst.len));
        self.retired += u64::from(inst.len != 0);
        Step::Next
    }

    #[inline(always)]
    fn jump(&mut self, inst: &Inst, target: u64, halfword_pc: bool) -> Attempt<Step> {
        if target & 2 != 0 && !halfword_pc {
            return Err(Step::Trap(Intent::Fetch.misaligned(target)));
        }
        if inst.rd != Reg::ZERO {
            self.set(inst.rd, self.pc.wrapping_add(u64::from(inst.len)));
        }
        self.pc = target;
        self.retired += 1;
        Ok(Step::Jumped)
    }

    #[inline(always)]
    fn compute(&mut self, work: Computation, rd: Reg, sources: [Operand; 3]) {
        let (value, fflags) = self.buffer.compute(work, rd, sources);
        self.write(rd, value);
        self.fflags |= fflags;
    }

    #[inline(never)]
    fn compute_float(&mut self, inst: &Inst) -> Attempt {
        self.use_float(true)?;
        let mut sources = [inst.rs1, inst.rs2, inst.rs3].map(|reg| self.operand(reg));
        sources[0].value |= u64::from(inst.uimm);
        let op = inst.op;
        if op.rounds() && inst.rm == Inst::DYNAMIC_RM {
            sources[2].after.join(After::time(self.buffer.frm));
        }
        let rm = rounding(op, inst.rm, self.frm).ok_or(Step::Trap(Exception::illegal()))?;
        self.compute(Computation::Float { op, rm }, inst.rd, sources);
        Ok(())
    }

    #[inline]
    pub(super) fn use_float(&mut self, changes_state: bool) -> Attempt {
        if self.float_state == FloatState::Off {
            return Err(Step::Trap(Exception::illegal()));
        }
        if changes_state {
            self.float_state = FloatState::Dirty;
        }
        Ok(())
    }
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
