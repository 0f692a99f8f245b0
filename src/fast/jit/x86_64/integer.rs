//! Integer arithmetic. `jit/tests.rs` checks each template against [`crate::isa::meaning`].

use super::Emitter;
use super::registers::{Place, RAX, RCX, RDX};
use crate::fast::jit::plan::Instruction;
use crate::fast::jit::runtime::Cause;
use crate::isa::Op::*;
use crate::isa::{Inst, Reg};
use dynasmrt::{DynasmApi, DynasmLabelApi};

/// Emits an instruction with the shortest form of its last operand, an immediate.
macro_rules! emit_immediate {
    ($emitter:expr; {$($code:tt)*} $immediate:expr) => {
        match i8::try_from($immediate) {
            Ok(short) => emit!($emitter; $($code)* BYTE short),
            Err(_) => emit!($emitter; $($code)* $immediate),
        }
    };
}

impl Emitter<'_> {
    /// Tells whether it was emitted.
    pub(super) fn integer(&mut self, this: &Instruction) -> bool {
        let (inst, to) = (&this.inst, self.destination(this.inst.rd));
        if inst.rd == Reg::ZERO {
            return true;
        }
        let result = match inst.op {
            Lui | Addi if inst.rs1 == Reg::ZERO => {
                emit_with!(self; {mov} Rq QWORD inst.rd, {, inst.imm});
                return true;
            }
            Auipc => {
                // The immediate is a multiple of a page, so this cannot overflow.
                self.address_in_page(to, inst.imm + i32::from(this.offset));
                Some(to)
            }
            Add | Addi if inst.rs2 == Reg::ZERO && inst.imm == 0 => Some(self.read(inst.rs1, to)),
            Add if inst.rs1 == Reg::ZERO => Some(self.read(inst.rs2, to)),
            _ => (self.with_immediate(inst, to))
                .or_else(|| self.in_place(inst))
                .or_else(|| self.with_registers(inst, to))
                .or_else(|| self.widely(inst)),
        };
        let Some(result) = result else {
            return false;
        };
        let is_word = matches!(
            inst.op,
            Addiw
                | Slliw
                | Sraiw
                | Roriw
                | Addw
                | Subw
                | Mulw
                | Sllw
                | Srlw
                | Sraw
                | Rolw
                | Rorw
                | Divw
                | Divuw
                | Remw
                | Remuw
        ) || inst.op == Srliw && inst.imm == 0;
        if is_word && self.outlooks[self.rest.len() - 1].is_wide(inst.rd) {
            emit!(self; movsxd Rq(to), Rd(result));
            self.write(inst.rd, to);
        } else {
            self.write(inst.rd, result);
        }
        true
    }

    /// These and the following give the host register with the result, if they know the operation.
    /// A word has yet to be sign-extended.
    fn with_immediate(&mut self, inst: &Inst, to: u8) -> Option<u8> {
        let (imm, shift) = (inst.imm, inst.imm as i8);
        match inst.op {
            Addiw if imm == 0 => return Some(self.read(inst.rs1, to)),
            Addi | Addiw => match self.read(inst.rs1, to) {
                a if a == to => emit_immediate!(self; {add Rq(to),} imm),
                a => emit_at!(self; {lea Rq(to),} [Rq(a)] imm, {}),
            },
            Andi if imm == 0xff => emit_with!(self; {movzx Rd(to),} Rb BYTE inst.rs1, {}),
            Xori | Ori | Andi | Slli | Slliw | Srli | Srai | Bclri | Bseti | Binvi => {
                self.copy(to, inst.rs1);
                match inst.op {
                    Xori => emit_immediate!(self; {xor Rq(to),} imm),
                    Ori => emit_immediate!(self; {or Rq(to),} imm),
                    Andi => emit_immediate!(self; {and Rq(to),} imm),
                    Srli => emit!(self; shr Rq(to), shift),
                    Srai => emit!(self; sar Rq(to), shift),
                    Bclri => emit!(self; btr Rq(to), BYTE shift),
                    Bseti => emit!(self; bts Rq(to), BYTE shift),
                    Binvi => emit!(self; btc Rq(to), BYTE shift),
                    _ => emit!(self; shl Rq(to), shift),
                }
            }
            Srliw | Sraiw | SlliUw => {
                emit_with!(self; {mov Rd(to),} Rd DWORD inst.rs1, {});
                match inst.op {
                    Srliw => emit!(self; shr Rd(to), shift),
                    Sraiw => emit!(self; sar Rd(to), shift),
                    _ => emit!(self; shl Rq(to), shift),
                }
            }
            Rori => emit_with!(self; {rorx Rq(to),} Rq QWORD inst.rs1, {, shift}),
            Roriw => emit_with!(self; {rorx Rd(to),} Rd DWORD inst.rs1, {, shift}),
            Bexti => {
                emit_with!(self; {rorx Rq(to),} Rq QWORD inst.rs1, {, shift});
                emit!(self; and Rd(to), 1);
            }
            Slti | Sltiu => {
                emit!(self; xor eax, eax);
                emit_with!(self; {cmp} Rq QWORD inst.rs1, {, imm});
                return Some(self.is_less(inst.op == Slti));
            }
            SextB => emit_with!(self; {movsx Rq(to),} Rb BYTE inst.rs1, {}),
            SextH => emit_with!(self; {movsx Rq(to),} Rw WORD inst.rs1, {}),
            ZextH => emit_with!(self; {movzx Rd(to),} Rw WORD inst.rs1, {}),
            Clz => emit_with!(self; {lzcnt Rq(to),} Rq QWORD inst.rs1, {}),
            Ctz => emit_with!(self; {tzcnt Rq(to),} Rq QWORD inst.rs1, {}),
            Cpop => emit_with!(self; {popcnt Rq(to),} Rq QWORD inst.rs1, {}),
            Clzw => emit_with!(self; {lzcnt Rd(to),} Rd DWORD inst.rs1, {}),
            Ctzw => emit_with!(self; {tzcnt Rd(to),} Rd DWORD inst.rs1, {}),
            Cpopw => emit_with!(self; {popcnt Rd(to),} Rd DWORD inst.rs1, {}),
            Rev8 => {
                self.copy(to, inst.rs1);
                emit!(self; bswap Rq(to));
            }
            OrcB => {
                let a = self.read(inst.rs1, to);
                emit!(self
                    ; vmovq xmm0, Rq(a)
                    ; vpxor xmm1, xmm1, xmm1
                    ; vpcmpeqb xmm0, xmm0, xmm1
                    ; vmovq Rq(to), xmm0
                    ; not Rq(to)
                );
            }
            _ => return None,
        }
        Some(to)
    }

    /// Turns a comparison into 0 or 1 in `rax`, which was 0.
    fn is_less(&mut self, is_signed: bool) -> u8 {
        match is_signed {
            true => emit!(self; setl al),
            false => emit!(self; setb al),
        }
        RAX
    }

    /// The operations whose host instruction overwrites its first operand.
    fn in_place(&mut self, inst: &Inst) -> Option<u8> {
        let is_known = matches!(
            inst.op,
            Add | Addw | Sub | Subw | Xor | Or | And | Mul | Mulw | Xnor | Min | Minu | Max | Maxu
        );
        is_known.then_some(())?;
        let (mut a, mut b, mut to) = (inst.rs1, inst.rs2, self.destination(inst.rd));
        if b == inst.rd && a != b {
            match inst.op {
                Sub | Subw => to = RAX,
                _ => (a, b) = (b, a),
            }
        }
        if let (Add | Addw, Place::Host(a), Place::Host(b)) =
            (inst.op, self.place(a), self.place(b))
            && a != to
        {
            emit!(self; lea Rq(to), [Rq(a) + Rq(b)]);
            return Some(to);
        }
        self.copy(to, a);
        match inst.op {
            Add | Addw => emit_with!(self; {add Rq(to),} Rq QWORD b, {}),
            Sub | Subw => emit_with!(self; {sub Rq(to),} Rq QWORD b, {}),
            Xor | Xnor => emit_with!(self; {xor Rq(to),} Rq QWORD b, {}),
            Or => emit_with!(self; {or Rq(to),} Rq QWORD b, {}),
            And => emit_with!(self; {and Rq(to),} Rq QWORD b, {}),
            Mul | Mulw => emit_with!(self; {imul Rq(to),} Rq QWORD b, {}),
            _ => emit_with!(self; {cmp Rq(to),} Rq QWORD b, {}),
        }
        match inst.op {
            Xnor => emit!(self; not Rq(to)),
            Min => emit_with!(self; {cmovg Rq(to),} Rq QWORD b, {}),
            Minu => emit_with!(self; {cmova Rq(to),} Rq QWORD b, {}),
            Max => emit_with!(self; {cmovl Rq(to),} Rq QWORD b, {}),
            Maxu => emit_with!(self; {cmovb Rq(to),} Rq QWORD b, {}),
            _ => {}
        }
        Some(to)
    }

    fn with_registers(&mut self, inst: &Inst, to: u8) -> Option<u8> {
        let a = inst.rs1;
        match inst.op {
            Sll | Srl | Sra | Sllw | Srlw | Sraw | Andn | Orn | Bext => {
                let b = self.read(inst.rs2, RCX);
                match inst.op {
                    Sll => emit_with!(self; {shlx Rq(to),} Rq QWORD a, {, Rq(b)}),
                    Srl | Bext => emit_with!(self; {shrx Rq(to),} Rq QWORD a, {, Rq(b)}),
                    Sra => emit_with!(self; {sarx Rq(to),} Rq QWORD a, {, Rq(b)}),
                    Sllw => emit_with!(self; {shlx Rd(to),} Rd DWORD a, {, Rd(b)}),
                    Srlw => emit_with!(self; {shrx Rd(to),} Rd DWORD a, {, Rd(b)}),
                    Sraw => emit_with!(self; {sarx Rd(to),} Rd DWORD a, {, Rd(b)}),
                    Andn => emit_with!(self; {andn Rq(to), Rq(b),} Rq QWORD a, {}),
                    _ => {
                        emit!(self; mov rax, Rq(b); not rax);
                        emit_with!(self; {or rax,} Rq QWORD a, {});
                        return Some(RAX);
                    }
                }
                if inst.op == Bext {
                    emit!(self; and Rd(to), 1);
                }
            }
            Rol | Ror | Rolw | Rorw | Bclr | Bset | Binv => {
                self.copy(RCX, inst.rs2);
                self.copy(to, a);
                match inst.op {
                    Rol => emit!(self; rol Rq(to), cl),
                    Ror => emit!(self; ror Rq(to), cl),
                    Rolw => emit!(self; rol Rd(to), cl),
                    Rorw => emit!(self; ror Rd(to), cl),
                    Bclr => emit!(self; btr Rq(to), rcx),
                    Bset => emit!(self; bts Rq(to), rcx),
                    _ => emit!(self; btc Rq(to), rcx),
                }
            }
            Sh1add | Sh2add | Sh3add | AddUw | Sh1addUw | Sh2addUw | Sh3addUw => {
                let a = match inst.op {
                    Sh1add | Sh2add | Sh3add => self.read(a, RAX),
                    _ => {
                        emit_with!(self; {mov eax,} Rd DWORD a, {});
                        RAX
                    }
                };
                let b = self.read(inst.rs2, RCX);
                match inst.op {
                    AddUw => emit!(self; lea Rq(to), [Rq(b) + Rq(a)]),
                    Sh1add | Sh1addUw => emit!(self; lea Rq(to), [Rq(b) + Rq(a) * 2]),
                    Sh2add | Sh2addUw => emit!(self; lea Rq(to), [Rq(b) + Rq(a) * 4]),
                    _ => emit!(self; lea Rq(to), [Rq(b) + Rq(a) * 8]),
                }
            }
            Slt | Sltu => {
                let a = self.read(a, RCX);
                emit!(self; xor eax, eax);
                emit_with!(self; {cmp Rq(a),} Rq QWORD inst.rs2, {});
                return Some(self.is_less(inst.op == Slt));
            }
            CzeroEqz | CzeroNez => {
                emit!(self; xor eax, eax);
                emit_with!(self; {cmp} Rq QWORD inst.rs2, {, 0});
                match inst.op {
                    CzeroEqz => emit_with!(self; {cmovne rax,} Rq QWORD a, {}),
                    _ => emit_with!(self; {cmove rax,} Rq QWORD a, {}),
                }
                return Some(RAX);
            }
            _ => return None,
        }
        Some(to)
    }

    /// The operations that need `rdx` too.
    fn widely(&mut self, inst: &Inst) -> Option<u8> {
        let is_known = matches!(
            inst.op,
            Mulh | Mulhu | Div | Divu | Rem | Remu | Divw | Divuw | Remw | Remuw
        );
        is_known.then_some(())?;
        self.group = Default::default();
        let b = self.read(inst.rs2, RCX);
        self.copy(RAX, inst.rs1);
        if let Mulh | Mulhu = inst.op {
            match inst.op {
                Mulh => emit!(self; imul Rq(b)),
                _ => emit!(self; mul Rq(b)),
            }
            return Some(RDX);
        }
        // The host traps on a divisor of 0, and may on one of -1.
        let exit = self.exit(Cause::Other);
        match inst.op {
            Div | Rem => emit!(self; lea rdx, [Rq(b) + 1]; cmp rdx, 1; jbe =>exit; cqo; idiv Rq(b)),
            Divw | Remw => {
                emit!(self; lea edx, [Rq(b) + 1]; cmp edx, 1; jbe =>exit; cdq; idiv Rd(b))
            }
            Divu | Remu => emit!(self; test Rq(b), Rq(b); jz =>exit; xor edx, edx; div Rq(b)),
            _ => emit!(self; test Rd(b), Rd(b); jz =>exit; xor edx, edx; div Rd(b)),
        }
        Some(if matches!(inst.op, Div | Divu | Divw | Divuw) {
            RAX
        } else {
            RDX
        })
    }
}
