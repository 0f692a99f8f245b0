//! Instructions as text, in the style of objdump.

use super::operand::{Operand, Packed, signed};
use super::syntax::{Form, PREFERRED, ROUNDING_NAMES, constant_name, type_name};
use super::{Inst, Op, Reg, csr, encode};

/// Writes `inst`, which stands at `pc`, as in `amoswap.w.aq a0,a1,(a2)`. A compressed instruction
/// reads like its expansion, and jump targets are absolute.
pub fn disassemble(inst: &Inst, pc: u64) -> String {
    let inst = match (inst.op, inst.rs1, inst.len) {
        // `c.mv` expands to an `add`, but was written `mv`.
        (Op::Add, Reg::ZERO, 2) => Inst {
            rd: inst.rd,
            rs1: inst.rs2,
            ..Inst::new(Op::Addi)
        },
        _ => Inst { len: 4, ..*inst },
    };
    let preferred = PREFERRED.iter().find(|form| fits(form, &inst));
    let form = preferred.copied().unwrap_or(Form::canonical(inst.op));
    let ordering = match (inst.aq, inst.rl) {
        _ if inst.op.is_zalasr() => "",
        (false, false) => "",
        (true, false) => ".aq",
        (false, true) => ".rl",
        (true, true) => ".aqrl",
    };
    let (mut text, operands) = form.spell(&inst);
    text += ordering;
    for (index, &operand) in operands.iter().enumerate() {
        let is_implied = match operand {
            Operand::Rm => inst.rm == form.implied.rm,
            Operand::Packed(mask @ Packed::Mask) => mask.value(inst.imm) == 0,
            _ => false,
        };
        if !is_implied {
            text.push(if index == 0 { ' ' } else { ',' });
            text += &operand_text(operand, &inst, pc);
        }
    }
    text
}

/// Whether the operands that `form` writes are enough to rebuild `inst`.
fn fits(form: &Form, inst: &Inst) -> bool {
    form.implied.op == inst.op && {
        let (bits, mut rebuilt) = (encode(inst), form.implied);
        for operand in form.operands {
            operand.extract(bits, &mut rebuilt);
        }
        rebuilt == *inst
    }
}

fn operand_text(operand: Operand, inst: &Inst, pc: u64) -> String {
    use Operand::*;

    let imm = inst.imm;
    match operand {
        Xd | Fd => inst.rd.to_string(),
        Xs1 | Fs1 | Fs1Twice => inst.rs1.to_string(),
        Xs2 | Fs2 => inst.rs2.to_string(),
        Fs3 => inst.rs3.to_string(),
        Imm12 => imm.to_string(),
        Imm20 => format!("{:#x}", imm as u32 >> 12),
        Shamt5 | Shamt6 => format!("{imm:#x}"),
        BranchTarget | JumpTarget => format!("{:#x}", pc.wrapping_add(imm as u64)),
        LoadAddress | StoreAddress => format!("{imm}({})", inst.rs1),
        AtomicAddress | Base => format!("({})", inst.rs1),
        Csr => csr::name(imm as u16).unwrap_or_else(|| format!("{imm:#x}")),
        CsrImm => inst.uimm.to_string(),
        Rm => match ROUNDING_NAMES.iter().find(|&&(_, rm)| rm == inst.rm) {
            Some((name, _)) => name.to_string(),
            None => inst.rm.to_string(),
        },
        Pred => inst.predecessors().to_string(),
        Succ => inst.successors().to_string(),
        Constant => constant_name(inst.uimm),
        Rtz => "rtz".into(),
        V0 => "v0".into(),
        Packed(packed) => packed_text(packed, packed.value(imm)),
    }
}

fn packed_text(operand: Packed, value: u32) -> String {
    use Packed::*;

    match operand {
        Unread1 | Unread2 => Reg::x(value as u8).to_string(),
        MopR | MopRr | Uimm5 | Uimm6 | Fields => value.to_string(),
        Vd | Vs1 | Vs2 => format!("v{value}"),
        Simm5 => signed(value, 5).to_string(),
        Mask => "v0.t".into(),
        Type10 | Type11 => type_name(value),
    }
}
