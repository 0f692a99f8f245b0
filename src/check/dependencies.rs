//! Syntactic dependencies, from the manual's listing of source and destination registers.
//!
//! Each register holds the latest, in global memory order, of the accesses that it depends on.

use super::access::Bound;
use crate::isa::vector::{Operands, Setup, Shape, VL, VTYPE};
use crate::isa::{Class, Inst, Op, Reg};

const FFLAGS: i32 = 1;
const FRM: i32 = 2;
const FCSR: i32 = 3;

pub struct Dependencies {
    registers: [Bound; 64],
    /// Every CSR instruction takes the five flags together, so they are tracked as one.
    fflags: Bound,
    frm: Bound,
    vectors: [Bound; 32],
    /// `vl` and `vtype`.
    length: Bound,
    /// The CSRs and `vlenb` that the latest vector instruction ran with.
    steering: (Setup, u8),
    /// The scalar and the vector registers that the latest instruction's accesses write.
    loaded: ([Reg; 2], u32),
    /// What `vl` and the mask of the latest instruction depend on, if it is a vector one.
    pub guard: Bound,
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
            vectors: [none; 32],
            length: none,
            steering: Default::default(),
            loaded: Default::default(),
            guard: none,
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
        (self.loaded, self.guard) = (([inst.rd, Reg::ZERO], 0), Bound::default());
        match inst.op.class() {
            Class::Amo if inst.op.compares() => {
                (self.address, self.data) = (rs1, rs2.or(self.get(inst.rd)));
                if inst.op == Op::AmocasQ {
                    let [rd, rs2] = [inst.rd, inst.rs2].map(Reg::partner);
                    self.data.raise(self.get(rd).or(self.get(rs2)));
                    self.loaded.0[1] = rd;
                    self.set(rd, result);
                }
            }
            Class::Configure => {
                let keeps_length = inst.op != Op::Vsetivli && [inst.rd, inst.rs1] == [Reg::ZERO; 2];
                result = if keeps_length {
                    rs2.or(self.length)
                } else {
                    rs1.or(rs2)
                };
                self.length = result;
            }
            Class::Vector | Class::VectorLoad | Class::VectorStore => {
                result = self.vector(inst, rs1.or(rs2))
            }
            Class::Integer => result = rs1.or(rs2),
            Class::Float => result = self.float(inst, rs1.or(rs2).or(self.get(inst.rs3))),
            Class::Csr => result = self.csr(inst, rs1),
            Class::Branch | Class::Jalr => self.control.raise(rs1.or(rs2)),
            // `rd` depends on the access itself, so that of a failed SC depends on nothing.
            Class::Load | Class::Store | Class::Lr | Class::Sc | Class::Amo | Class::ZeroBlock => {
                (self.address, self.data) = (rs1, rs2);
            }
            // Whoever serves the call writes the answer.
            Class::System if matches!(inst.op, Op::Ecall | Op::Ebreak) => self.set(Reg::A0, result),
            Class::Auipc | Class::Jal | Class::Fence | Class::System | Class::CacheBlock => {}
        }
        self.set(inst.rd, result);
    }

    /// Takes what steers the next instruction, a vector one.
    pub fn steer(&mut self, setup: Setup, vlenb: u8) {
        self.steering = (setup, vlenb);
    }

    /// Makes the destination registers of the latest instruction depend on one of its accesses.
    pub fn add(&mut self, access: Bound) {
        for rd in self.loaded.0 {
            self.set(rd, self.get(rd).or(access));
        }
        members(self.loaded.1).for_each(|number| self.vectors[number].raise(access));
    }

    /// Vector instructions are ordered as wholes, so dependencies go by the register.
    fn vector(&mut self, inst: &Inst, scalars: Bound) -> Bound {
        let (setup, vlenb) = self.steering;
        let Some((operands, semantics)) = Operands::of(inst, setup).zip(inst.op.vector()) else {
            return Bound::default();
        };
        let of =
            |set| members(set).fold(Bound::default(), |all, number| all.or(self.vectors[number]));
        let (vd, sources) = (
            operands.vd.registers(),
            operands.sources(semantics, setup, vlenb.into()),
        );
        let mut result = of(sources).or(scalars);
        if inst.op.class() != Class::Vector {
            let uses_length = semantics.shape != Shape::Registers;
            self.guard = of(operands.is_masked.into()).or(if uses_length {
                self.length
            } else {
                Bound::default()
            });
            self.address = scalars.or(of(operands.vs2.registers()));
            if inst.op.class() == Class::VectorStore {
                self.data = of(vd);
                return Bound::default();
            }
            (result, self.data, self.loaded.1) = (of(sources & vd), Bound::default(), vd);
        } else if semantics.accrues_flags() {
            self.fflags.raise(result);
        }
        members(vd).for_each(|number| self.vectors[number] = result);
        result
    }

    /// The kernel has rewritten every register.
    pub fn forget_registers(&mut self) {
        *self = Self {
            control: self.control,
            ..Self::default()
        };
    }

    fn float(&mut self, inst: &Inst, mut sources: Bound) -> Bound {
        if inst.op.rounds() && inst.rm == Inst::DYNAMIC_RM && !inst.op.is_exact() {
            sources.raise(self.frm);
        }
        if inst.op.accrues_flags() {
            self.fflags.raise(sources);
        }
        sources
    }

    /// The manual tracks dependencies through the floating-point CSRs and `vl` only.
    fn csr(&mut self, inst: &Inst, rs1: Bound) -> Bound {
        let replaces = matches!(inst.op, Op::Csrrw | Op::Csrrwi);
        let mut old = Bound::default();
        if matches!(inst.imm as u16, VL | VTYPE) {
            return self.length;
        }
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

/// The numbers in a set of vector registers.
fn members(set: u32) -> impl Iterator<Item = usize> {
    (0..u32::BITS - set.leading_zeros())
        .filter(move |number| set >> number & 1 != 0)
        .map(|it| it as usize)
}
