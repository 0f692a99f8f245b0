//! Syntactic dependencies, from the manual's listing of source and destination registers.
//!
//! Each register holds the latest, in global memory order, of the accesses that it depends on.

use super::access::Bound;
use crate::isa::{Class, Inst, Op, Reg};

const FFLAGS: i32 = 1;
const FRM: i32 = 2;
const FCSR: i32 = 3;

pub struct Dependencies {
    registers: [Bound; 64],
    /// Every CSR instruction takes the five flags together, so they are tracked as one.
    fflags: Bound,
    frm: Bound,
    /// What any branch or indirect jump so far depends on.
    pub control: Bound,
    /// What the address of the latest memory instruction depends on.
    pub address: Bound,
    /// What the data of the latest memory instruction depends on.
    pub data: Bound,
}

impl Default for Dependencies {
    fn default() -> Self {
        let none = Bound::default();
        Self {
            registers: [none; 64],
            fflags: none,
            frm: none,
            control: none,
            address: none,
            data: none,
        }
    }
}

impl Dependencies {
    pub fn execute(&mut self, inst: &Inst) {
        let (rs1, rs2) = (self.get(inst.rs1), self.get(inst.rs2));
        let mut result = Bound::default();
        match inst.op.class() {
            Class::Integer => result = rs1.or(rs2),
            Class::Float => result = self.float(inst, rs1.or(rs2).or(self.get(inst.rs3))),
            Class::Csr => result = self.csr(inst, rs1),
            Class::Branch | Class::Jalr => self.control.raise(rs1.or(rs2)),
            // `rd` depends on the access itself, so that of a failed SC depends on nothing.
            Class::Load | Class::Store | Class::Lr | Class::Sc | Class::Amo => {
                (self.address, self.data) = (rs1, rs2);
            }
            // Whoever serves the call writes the answer.
            Class::System if matches!(inst.op, Op::Ecall | Op::Ebreak) => self.set(Reg::A0, result),
            Class::Auipc | Class::Jal | Class::Fence | Class::System => {}
        }
        self.set(inst.rd, result);
    }

    /// Makes the destination register of a memory instruction depend on one of its accesses.
    pub fn add(&mut self, rd: Reg, access: Bound) {
        self.set(rd, self.get(rd).or(access));
    }

    /// The kernel has rewritten every register.
    pub fn forget_registers(&mut self) {
        *self = Self {
            control: self.control,
            ..Self::default()
        };
    }

    fn float(&mut self, inst: &Inst, mut sources: Bound) -> Bound {
        // These have a rounding mode field, but are always exact.
        let is_exact = matches!(inst.op, Op::FcvtDS | Op::FcvtDW | Op::FcvtDWu);
        if inst.op.rounds() && inst.rm == Inst::DYNAMIC_RM && !is_exact {
            sources.raise(self.frm);
        }
        if inst.op.accrues_flags() {
            self.fflags.raise(sources);
        }
        sources
    }

    /// The manual tracks dependencies through the floating-point CSRs only.
    fn csr(&mut self, inst: &Inst, rs1: Bound) -> Bound {
        let replaces = matches!(inst.op, Op::Csrrw | Op::Csrrwi);
        let mut old = Bound::default();
        for (number, csr) in [(FFLAGS, &mut self.fflags), (FRM, &mut self.frm)] {
            if inst.imm == number || inst.imm == FCSR {
                old.raise(*csr);
                *csr = if replaces { rs1 } else { csr.or(rs1) };
            }
        }
        old
    }

    fn get(&self, register: Reg) -> Bound {
        self.registers[register.index()]
    }

    fn set(&mut self, register: Reg, value: Bound) {
        if register != Reg::ZERO {
            self.registers[register.index()] = value;
        }
    }
}
