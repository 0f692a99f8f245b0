//! I, M, Zb*, Zicond and Zimop.

use super::word;
use crate::isa::Op::{self, *};

/// Zero-extends the low 32 bits.
#[inline(always)]
fn unsigned_word(value: u64) -> u64 {
    value as u32 as u64
}

/// Signed division. Overflow wraps, and dividing by zero gives all ones.
#[inline(always)]
fn quotient(a: u64, b: u64) -> u64 {
    match b {
        0 => u64::MAX,
        _ => (a as i64).wrapping_div(b as i64) as u64,
    }
}

#[inline(always)]
fn remainder(a: u64, b: u64) -> u64 {
    match b {
        0 => a,
        _ => (a as i64).wrapping_rem(b as i64) as u64,
    }
}

/// The result of an operation of class `Integer`.
#[inline(always)]
pub fn integer(op: Op, rs1: u64, rs2: u64, imm: i32) -> u64 {
    let a = rs1;
    let b = match op {
        Lui | Addi | Slti | Sltiu | Xori | Ori | Andi | Slli | Srli | Srai | Addiw | Slliw
        | Srliw | Sraiw | SlliUw | Rori | Roriw | Bclri | Bexti | Binvi | Bseti => imm as u64,
        _ => rs2,
    };
    let (shift, word_shift) = (b as u32 & 63, b as u32 & 31);
    match op {
        Lui => b,
        Add | Addi => a.wrapping_add(b),
        Sub => a.wrapping_sub(b),
        Slt | Slti => ((a as i64) < b as i64).into(),
        Sltu | Sltiu => (a < b).into(),
        Xor | Xori => a ^ b,
        Or | Ori => a | b,
        And | Andi => a & b,
        Sll | Slli => a << shift,
        Srl | Srli => a >> shift,
        Sra | Srai => (a as i64 >> shift) as u64,
        Addw | Addiw => word(a.wrapping_add(b)),
        Subw => word(a.wrapping_sub(b)),
        Sllw | Slliw => word(a << word_shift),
        Srlw | Srliw => word(unsigned_word(a) >> word_shift),
        Sraw | Sraiw => (a as i32 >> word_shift) as u64,

        Mul => a.wrapping_mul(b),
        Mulh => ((i128::from(a as i64) * i128::from(b as i64)) >> 64) as u64,
        Mulhsu => ((i128::from(a as i64) * i128::from(b)) >> 64) as u64,
        Mulhu => ((u128::from(a) * u128::from(b)) >> 64) as u64,
        Div => quotient(a, b),
        Divu => a.checked_div(b).unwrap_or(u64::MAX),
        Rem => remainder(a, b),
        Remu => a.checked_rem(b).unwrap_or(a),
        Mulw => word(a.wrapping_mul(b)),
        Divw | Divuw if b as u32 == 0 => u64::MAX,
        Remw | Remuw if b as u32 == 0 => word(a),
        Divw => (a as i32).wrapping_div(b as i32) as u64,
        Divuw => word((a as u32 / b as u32).into()),
        Remw => (a as i32).wrapping_rem(b as i32) as u64,
        Remuw => word((a as u32 % b as u32).into()),

        Sh1add => (a << 1).wrapping_add(b),
        Sh2add => (a << 2).wrapping_add(b),
        Sh3add => (a << 3).wrapping_add(b),
        AddUw => unsigned_word(a).wrapping_add(b),
        Sh1addUw => (unsigned_word(a) << 1).wrapping_add(b),
        Sh2addUw => (unsigned_word(a) << 2).wrapping_add(b),
        Sh3addUw => (unsigned_word(a) << 3).wrapping_add(b),
        SlliUw => unsigned_word(a) << shift,

        Andn => a & !b,
        Orn => a | !b,
        Xnor => !(a ^ b),
        Min => (a as i64).min(b as i64) as u64,
        Minu => a.min(b),
        Max => (a as i64).max(b as i64) as u64,
        Maxu => a.max(b),
        Rol => a.rotate_left(shift),
        Ror | Rori => a.rotate_right(shift),
        Rolw => word((a as u32).rotate_left(word_shift).into()),
        Rorw | Roriw => word((a as u32).rotate_right(word_shift).into()),
        Clz => a.leading_zeros().into(),
        Ctz => a.trailing_zeros().into(),
        Cpop => a.count_ones().into(),
        Clzw => (a as u32).leading_zeros().into(),
        Ctzw => (a as u32).trailing_zeros().into(),
        Cpopw => (a as u32).count_ones().into(),
        SextB => a as i8 as u64,
        SextH => a as i16 as u64,
        ZextH => (a as u16).into(),
        OrcB => {
            const LOW_SEVEN: u64 = 0x7f7f_7f7f_7f7f_7f7f;
            let non_zero = (((a & LOW_SEVEN) + LOW_SEVEN) | a) & !LOW_SEVEN;
            (non_zero >> 7) * 0xff
        }
        Rev8 => a.swap_bytes(),

        Bclr | Bclri => a & !(1 << shift),
        Bext | Bexti => a >> shift & 1,
        Binv | Binvi => a ^ 1 << shift,
        Bset | Bseti => a | 1 << shift,

        CzeroEqz if b == 0 => 0,
        CzeroNez if b != 0 => 0,
        CzeroEqz | CzeroNez => a,

        MopR | MopRr => 0,
        _ => unreachable!("not an integer operation"),
    }
}

/// Whether a branch is taken.
#[inline(always)]
pub fn taken(op: Op, rs1: u64, rs2: u64) -> bool {
    match op {
        Beq => rs1 == rs2,
        Bne => rs1 != rs2,
        Blt => (rs1 as i64) < rs2 as i64,
        Bge => rs1 as i64 >= rs2 as i64,
        Bltu => rs1 < rs2,
        Bgeu => rs1 >= rs2,
        _ => unreachable!("not a branch"),
    }
}
