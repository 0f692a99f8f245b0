//! F and D.

use super::word;
use crate::float::{self, Float, Rounding, host};
use crate::isa::Op::{self, *};

/// Whether the `fmt` field selects double precision. In a conversion between the two widths, that
/// is the width of the result.
#[inline(always)]
pub(super) fn is_double(op: Op) -> bool {
    op.pattern() >> 25 & 1 == 1
}

/// The result of an operation of class `Float`, and the flags that it raises. The `rs1` of `fli`
/// is its immediate.
#[inline(always)]
pub fn float(op: Op, rs1: u64, rs2: u64, rs3: u64, rm: Rounding) -> (u64, u8) {
    if !op.is_common() {
        super::more_floating::float(op, rs1, rs2, rm)
    } else if is_double(op) {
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
