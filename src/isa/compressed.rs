//! C, Zcb and Zcmop: each 16-bit form expands to one base instruction.
//!
//! Hints expand like their neighbours, to an instruction that changes nothing.

use super::operand::{field, signed};
use super::{Extension, Inst, Isa, Op, Reg};

/// The instruction that a 16-bit encoding stands for, or `None` if it is reserved.
pub(super) fn expand(bits: u32, isa: Isa) -> Option<Inst> {
    match bits & 3 {
        _ if bits & 0xf8ff == 0x6081 => may_be_operation().filter(|_| isa.has(Extension::Zcmop)),
        _ if bits & 0xe003 == 0x8000 => narrow_access(bits).filter(|_| isa.has(Extension::Zcb)),
        _ if bits & 0xfc43 == 0x9c41 => more_arithmetic(bits).filter(|_| isa.has(Extension::Zcb)),
        0 => quadrant_0(bits),
        1 => quadrant_1(bits),
        _ => quadrant_2(bits),
    }
}

const ZERO: Reg = Reg::ZERO;
const SP: Reg = Reg::SP;

fn base(op: Op, rd: Reg, rs1: Reg, rs2: Reg, imm: i32) -> Option<Inst> {
    Some(Inst {
        rd,
        rs1,
        rs2,
        imm,
        len: 2,
        ..Inst::new(op)
    })
}

/// The number in a three-bit register field, which names one of registers 8 to 15.
fn short_register(bits: u32, low: u32) -> u8 {
    8 + field(bits, low + 2, low, 0) as u8
}

/// Gathers an immediate from pieces `(high, low, to)`.
fn gather<const N: usize>(bits: u32, pieces: [(u32, u32, u32); N]) -> u32 {
    let pieces = pieces.iter();
    pieces.fold(0, |imm, &(high, low, to)| imm | field(bits, high, low, to))
}

fn six_bit_immediate(bits: u32) -> u32 {
    gather(bits, [(12, 12, 5), (6, 2, 0)])
}

fn quadrant_0(bits: u32) -> Option<Inst> {
    let rs1 = Reg::x(short_register(bits, 7));
    let data = short_register(bits, 2);
    let word = gather(bits, [(12, 10, 3), (6, 6, 2), (5, 5, 6)]) as i32;
    let double = gather(bits, [(12, 10, 3), (6, 5, 6)]) as i32;
    match bits >> 13 {
        0 => match gather(bits, [(12, 11, 4), (10, 7, 6), (6, 6, 2), (5, 5, 3)]) {
            0 => None,
            imm => base(Op::Addi, Reg::x(data), SP, ZERO, imm as i32),
        },
        1 => base(Op::Fld, Reg::f(data), rs1, ZERO, double),
        2 => base(Op::Lw, Reg::x(data), rs1, ZERO, word),
        3 => base(Op::Ld, Reg::x(data), rs1, ZERO, double),
        5 => base(Op::Fsd, ZERO, rs1, Reg::f(data), double),
        6 => base(Op::Sw, ZERO, rs1, Reg::x(data), word),
        7 => base(Op::Sd, ZERO, rs1, Reg::x(data), double),
        _ => None,
    }
}

fn quadrant_1(bits: u32) -> Option<Inst> {
    let rd = Reg::x((bits >> 7) as u8);
    let imm = signed(six_bit_immediate(bits), 6);
    match bits >> 13 {
        0 => base(Op::Addi, rd, rd, ZERO, imm),
        1 if rd == ZERO => None,
        1 => base(Op::Addiw, rd, rd, ZERO, imm),
        2 => base(Op::Addi, rd, ZERO, ZERO, imm),
        3 if imm == 0 => None,
        3 if rd == SP => {
            let pieces = [(12, 12, 9), (6, 6, 4), (5, 5, 6), (4, 3, 7), (2, 2, 5)];
            base(Op::Addi, SP, SP, ZERO, signed(gather(bits, pieces), 10))
        }
        3 => base(Op::Lui, rd, ZERO, ZERO, imm << 12),
        4 => arithmetic(bits),
        5 => {
            let high = gather(bits, [(12, 12, 11), (11, 11, 4), (10, 9, 8), (8, 8, 10)]);
            let low = gather(bits, [(7, 7, 6), (6, 6, 7), (5, 3, 1), (2, 2, 5)]);
            base(Op::Jal, ZERO, ZERO, ZERO, signed(high | low, 12))
        }
        funct3 => {
            let op = if funct3 == 6 { Op::Beq } else { Op::Bne };
            let pieces = [(12, 12, 8), (11, 10, 3), (6, 5, 6), (4, 3, 1), (2, 2, 5)];
            let rs1 = Reg::x(short_register(bits, 7));
            base(op, ZERO, rs1, ZERO, signed(gather(bits, pieces), 9))
        }
    }
}

fn arithmetic(bits: u32) -> Option<Inst> {
    let rd = Reg::x(short_register(bits, 7));
    let imm = six_bit_immediate(bits);
    match field(bits, 11, 10, 0) {
        0 => base(Op::Srli, rd, rd, ZERO, imm as i32),
        1 => base(Op::Srai, rd, rd, ZERO, imm as i32),
        2 => base(Op::Andi, rd, rd, ZERO, signed(imm, 6)),
        _ => {
            let ops = [Op::Sub, Op::Xor, Op::Or, Op::And, Op::Subw, Op::Addw];
            let &op = ops.get(gather(bits, [(12, 12, 2), (6, 5, 0)]) as usize)?;
            base(op, rd, rd, Reg::x(short_register(bits, 2)), 0)
        }
    }
}

/// `c.mop.n` writes no register.
fn may_be_operation() -> Option<Inst> {
    base(Op::Addi, ZERO, ZERO, ZERO, 0)
}

fn narrow_access(bits: u32) -> Option<Inst> {
    let [rs1, data] = [7, 2].map(|low| Reg::x(short_register(bits, low)));
    let byte = gather(bits, [(6, 6, 0), (5, 5, 1)]) as i32;
    match (field(bits, 12, 10, 0), byte & 1) {
        (0, _) => base(Op::Lbu, data, rs1, ZERO, byte),
        (1, 0) => base(Op::Lhu, data, rs1, ZERO, byte),
        (1, _) => base(Op::Lh, data, rs1, ZERO, byte & 2),
        (2, _) => base(Op::Sb, ZERO, rs1, data, byte),
        (3, 0) => base(Op::Sh, ZERO, rs1, data, byte),
        _ => None,
    }
}

fn more_arithmetic(bits: u32) -> Option<Inst> {
    let [rd, rs2] = [7, 2].map(|low| Reg::x(short_register(bits, low)));
    let unary = |op, imm| base(op, rd, rd, ZERO, imm);
    match field(bits, 5, 2, 0) {
        0..8 => base(Op::Mul, rd, rd, rs2, 0),
        8 => unary(Op::Andi, 0xff),
        9 => unary(Op::SextB, 0),
        10 => unary(Op::ZextH, 0),
        11 => unary(Op::SextH, 0),
        12 => unary(Op::AddUw, 0),
        13 => unary(Op::Xori, -1),
        _ => None,
    }
}

fn quadrant_2(bits: u32) -> Option<Inst> {
    let (high, low) = ((bits >> 7) as u8, (bits >> 2) as u8);
    let (rd, rs2) = (Reg::x(high), Reg::x(low));
    let load_word = gather(bits, [(12, 12, 5), (6, 4, 2), (3, 2, 6)]) as i32;
    let load_double = gather(bits, [(12, 12, 5), (6, 5, 3), (4, 2, 6)]) as i32;
    let store_word = gather(bits, [(12, 9, 2), (8, 7, 6)]) as i32;
    let store_double = gather(bits, [(12, 10, 3), (9, 7, 6)]) as i32;
    match bits >> 13 {
        0 => base(Op::Slli, rd, rd, ZERO, six_bit_immediate(bits) as i32),
        1 => base(Op::Fld, Reg::f(high), SP, ZERO, load_double),
        2 | 3 if rd == ZERO => None,
        2 => base(Op::Lw, rd, SP, ZERO, load_word),
        3 => base(Op::Ld, rd, SP, ZERO, load_double),
        4 => match (field(bits, 12, 12, 0), rd, rs2) {
            (0, ZERO, ZERO) => None,
            (0, _, ZERO) => base(Op::Jalr, ZERO, rd, ZERO, 0),
            (0, _, _) => base(Op::Add, rd, ZERO, rs2, 0),
            (_, ZERO, ZERO) => base(Op::Ebreak, ZERO, ZERO, ZERO, 0),
            (_, _, ZERO) => base(Op::Jalr, Reg::RA, rd, ZERO, 0),
            _ => base(Op::Add, rd, rd, rs2, 0),
        },
        5 => base(Op::Fsd, ZERO, SP, Reg::f(low), store_double),
        6 => base(Op::Sw, ZERO, SP, rs2, store_word),
        _ => base(Op::Sd, ZERO, SP, rs2, store_double),
    }
}
