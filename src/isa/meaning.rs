//! What each instruction computes: the one definition that every interpreter shares.
//!
//! Every function here is an inlined `match` on the operation, so a constant one folds away.
//! Operands and results are raw register contents. Passing an operation of another
//! [`Class`](super::Class) is a bug in the caller.

use super::Op::{self, *};
pub use crate::float::Rounding;
use crate::float::{self, Float, host};

/// Sign-extends the low 32 bits.
#[inline(always)]
fn word(value: u64) -> u64 {
    value as i32 as u64
}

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

/// What a load, LR or AMO puts in `rd`, given the bytes that it read, zero-extended.
#[inline(always)]
pub fn loaded(op: Op, raw: u64) -> u64 {
    match op {
        Lbu | Lhu | Lwu => raw,
        Flw => f32::BOX | raw,
        _ => sign_extended(op, raw),
    }
}

/// Sign-extends as many bytes as `op` accesses.
#[inline(always)]
fn sign_extended(op: Op, value: u64) -> u64 {
    match op.size() {
        1 => value as i8 as u64,
        2 => value as i16 as u64,
        4 => word(value),
        _ => value,
    }
}

/// The bytes that an AMO stores, zero-extended. The upper bits of its inputs are ignored.
#[inline(always)]
pub fn amo(op: Op, old: u64, operand: u64) -> u64 {
    // Sign extension preserves the unsigned order as well as the signed one.
    let (a, b) = (sign_extended(op, old), sign_extended(op, operand));
    let result = match op {
        AmoswapB | AmoswapH | AmoswapW | AmoswapD => b,
        AmoaddB | AmoaddH | AmoaddW | AmoaddD => a.wrapping_add(b),
        AmoxorB | AmoxorH | AmoxorW | AmoxorD => a ^ b,
        AmoandB | AmoandH | AmoandW | AmoandD => a & b,
        AmoorB | AmoorH | AmoorW | AmoorD => a | b,
        AmominB | AmominH | AmominW | AmominD => (a as i64).min(b as i64) as u64,
        AmomaxB | AmomaxH | AmomaxW | AmomaxD => (a as i64).max(b as i64) as u64,
        AmominuB | AmominuH | AmominuW | AmominuD => a.min(b),
        AmomaxuB | AmomaxuH | AmomaxuW | AmomaxuD => a.max(b),
        _ => unreachable!("not an AMO"),
    };
    result & u64::MAX >> (64 - 8 * op.size())
}

/// Whether the `fmt` field selects double precision. In a conversion between the two widths, that
/// is the width of the result.
#[inline(always)]
fn is_double(op: Op) -> bool {
    op.pattern() >> 25 & 1 == 1
}

/// The result of an operation of class `Float`, and the flags that it raises.
#[inline(always)]
pub fn float(op: Op, rs1: u64, rs2: u64, rs3: u64, rm: Rounding) -> (u64, u8) {
    if is_double(op) {
        float_in::<f64>(op, rs1, rs2, rs3, rm)
    } else {
        float_in::<f32>(op, rs1, rs2, rs3, rm)
    }
}

#[inline(always)]
fn float_in<F: Float>(op: Op, rs1: u64, rs2: u64, rs3: u64, rm: Rounding) -> (u64, u8) {
    let (a, b, c) = operands::<F>(op, rs1, rs2, rs3);
    let truth = |(holds, flags): (bool, u8)| (u64::from(holds), flags);
    let as_word = |(integer, flags): (u64, u8)| (word(integer), flags);
    let signed = |negative: bool| (F::with_sign(negative, a.magnitude()), 0);
    let (result, flags) = match op {
        FaddS | FaddD | FsubS | FsubD => float::add(a, b, rm),
        FmulS | FmulD => float::mul(a, b, rm),
        FdivS | FdivD => float::div(a, b, rm),
        FsqrtS | FsqrtD => float::sqrt(a, rm),
        FmaddS | FmaddD | FmsubS | FmsubD | FnmsubS | FnmsubD | FnmaddS | FnmaddD => {
            float::mul_add(a, b, c, rm)
        }
        FsgnjS | FsgnjD => signed(b.is_negative()),
        FsgnjnS | FsgnjnD => signed(!b.is_negative()),
        FsgnjxS | FsgnjxD => signed(a.is_negative() != b.is_negative()),
        FminS | FminD => float::min(a, b),
        FmaxS | FmaxD => float::max(a, b),
        FcvtSD => float::convert(f64::unbox(rs1), rm),
        FcvtDS => float::convert(f32::unbox(rs1), rm),
        FcvtSW | FcvtDW => float::from_signed((rs1 as i32).into(), rm),
        FcvtSWu | FcvtDWu => float::from_signed((rs1 as u32).into(), rm),
        FcvtSL | FcvtDL => float::from_signed(rs1 as i64, rm),
        FcvtSLu | FcvtDLu => float::from_unsigned(rs1, rm),
        FmvWX | FmvDX => return (F::BOX | rs1, 0),

        FmvXW => return (word(rs1), 0),
        FmvXD => return (rs1, 0),
        FeqS | FeqD => return truth(float::equal(a, b)),
        FltS | FltD => return truth(float::less(a, b)),
        FleS | FleD => return truth(float::less_or_equal(a, b)),
        FclassS | FclassD => return (float::classify(a), 0),
        FcvtWS | FcvtWD => return float::to_integer(a, i32::MIN.into(), i32::MAX as u64, rm),
        FcvtWuS | FcvtWuD => return as_word(float::to_integer(a, 0, u32::MAX.into(), rm)),
        FcvtLS | FcvtLD => return float::to_integer(a, i64::MIN, i64::MAX as u64, rm),
        FcvtLuS | FcvtLuD => return float::to_integer(a, 0, u64::MAX, rm),
        _ => unreachable!("not a floating-point operation"),
    };
    (result.boxed(), flags)
}

/// Unboxes the operands, and negates those that make `op` a plain add or multiply-add.
#[inline(always)]
fn operands<F: Float>(op: Op, rs1: u64, rs2: u64, rs3: u64) -> (F, F, F) {
    let (a, b, c) = (F::unbox(rs1), F::unbox(rs2), F::unbox(rs3));
    match op {
        FsubS | FsubD => (a, -b, c),
        FmsubS | FmsubD => (a, b, -c),
        FnmsubS | FnmsubD => (-a, b, c),
        FnmaddS | FnmaddD => (-a, b, -c),
        _ => (a, b, c),
    }
}

/// A short cut for a caller that rounds to nearest even and has the inexact flag set already: the
/// result of [`float`], if that provably raises no other flag.
///
/// It covers add, subtract, multiply, divide, square root and the fused forms, and gives `None`
/// for every other operation.
#[inline(always)]
pub fn float_if_inexact(op: Op, rs1: u64, rs2: u64, rs3: u64) -> Option<u64> {
    if is_double(op) {
        float_if_inexact_in::<f64>(op, rs1, rs2, rs3)
    } else {
        float_if_inexact_in::<f32>(op, rs1, rs2, rs3)
    }
}

#[inline(always)]
fn float_if_inexact_in<F: Float>(op: Op, rs1: u64, rs2: u64, rs3: u64) -> Option<u64> {
    let (a, b, c) = operands::<F>(op, rs1, rs2, rs3);
    let result = match op {
        FaddS | FaddD | FsubS | FsubD => host::add(a, b),
        FmulS | FmulD => host::mul(a, b),
        FdivS | FdivD => host::div(a, b),
        FsqrtS | FsqrtD => host::sqrt(a),
        FmaddS | FmaddD | FmsubS | FmsubD | FnmsubS | FnmsubD | FnmaddS | FnmaddD => {
            host::mul_add(a, b, c)
        }
        _ => None,
    };
    result.map(F::boxed)
}

#[cfg(test)]
mod tests {
    use super::super::Class;
    use super::*;

    fn of_class(class: Class) -> impl Iterator<Item = Op> {
        Op::ALL
            .iter()
            .copied()
            .filter(move |op| op.class() == class)
    }

    #[test]
    fn division_by_zero_and_overflow_do_not_trap() {
        let results =
            |ops: [Op; 4], a: i64, b: i64| ops.map(|op| integer(op, a as u64, b as u64, 0) as i64);
        let (wide, narrow) = ([Div, Divu, Rem, Remu], [Divw, Divuw, Remw, Remuw]);
        assert_eq!(results(wide, 7, 0), [-1, -1, 7, 7]);
        assert_eq!(results(narrow, 0xffff_fff9, 1 << 32), [-1, -1, -7, -7]);
        assert_eq!(results(wide, i64::MIN, -1), [i64::MIN, 0, 0, i64::MIN]);
        let min = i32::MIN.into();
        assert_eq!(results(narrow, min, -1), [min, 0, 0, min]);
    }

    #[test]
    fn ctzw_ignores_the_upper_word() {
        assert_eq!(integer(Ctzw, 1 << 40, 0, 0), 32);
    }

    #[test]
    fn conditional_zero_tests_rs2() {
        assert_eq!([0, 2].map(|rs2| integer(CzeroEqz, 5, rs2, 0)), [0, 5]);
        assert_eq!([0, 2].map(|rs2| integer(CzeroNez, 5, rs2, 0)), [5, 0]);
    }

    #[test]
    fn narrow_amos_work_at_their_own_width() {
        assert_eq!(amo(AmoaddB, 0xff, 0x102), 1);
        assert_eq!(amo(AmominB, 0x80, 0x7f), 0x80);
        assert_eq!(amo(AmominuB, 0x80, 0xff7f), 0x7f);
        assert_eq!(amo(AmomaxH, 0x8000, 0x1_0001), 1);
        assert_eq!(amo(AmomaxuH, 0x8000, 0x1_0001), 0x8000);
        assert_eq!(loaded(AmoswapH, 0x8000), -0x8000i64 as u64);
    }

    /// Registers that hold awkward doubles, awkward singles and one improperly boxed single.
    fn float_triples() -> Vec<[u64; 3]> {
        let doubles = [0.0, -0.1, 3.0, 1e300, 1e-300, f64::INFINITY].map(Float::boxed);
        let singles = [0.0, -0.1, 3.0, 1e30, 1e-30, f32::INFINITY].map(Float::boxed);
        let others = [
            f64::INFINITY.raw() + 1,
            f32::INFINITY.boxed() + 1,
            1f32.raw(),
        ];
        let values = [&doubles[..], &singles, &others].concat();
        let n = values.len();
        (0..n * n * n)
            .map(|i| [i % n, i / n % n, i / n / n].map(|index| values[index]))
            .collect()
    }

    #[test]
    fn the_short_cut_agrees_and_hides_no_flag() {
        let mut covered = std::collections::BTreeSet::new();
        for [a, b, c] in float_triples() {
            for op in of_class(Class::Float) {
                let (result, flags) = float(op, a, b, c, Rounding::NearestEven);
                if let Some(quick) = float_if_inexact(op, a, b, c) {
                    assert_eq!((quick, 0), (result, flags & !float::INEXACT), "{op:?}");
                    covered.insert(op);
                }
            }
        }
        assert_eq!(covered.len(), 18);
    }

    #[test]
    fn the_table_knows_which_operations_raise_flags() {
        let triples = float_triples();
        for op in of_class(Class::Float) {
            let raises = |&[a, b, c]: &[u64; 3]| float(op, a, b, c, Rounding::Up).1 != 0;
            assert_eq!(triples.iter().any(raises), op.accrues_flags(), "{op:?}");
        }
    }
}
