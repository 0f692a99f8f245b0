//! The integer and fixed-point functions.
//!
//! Sources arrive extended to 64 bits as their signs say, and only the low bits of a result count.

use super::Function::{self, *};
use super::lanes::{Batch, members};
use super::{Job, extend};
use crate::isa::{Op, meaning};

/// Replaces `d` by the results, and tells whether one saturated.
#[inline(always)]
pub(super) fn apply(job: &Job, batch: &mut Batch) -> bool {
    let semantics = job.semantics();
    if semantics.function.is_fixed_point() {
        return fixed_point(job, batch);
    }
    let bits = 1 << job.operands.vd.width.max(job.operands.vs2.width);
    for lane in members(batch.active) {
        let sources = (batch.a[lane], batch.b[lane], batch.d[lane]);
        let carry = u64::from(batch.carries >> lane & 1);
        batch.d[lane] = match semantics.function {
            Index => (batch.index + lane) as u64,
            function => result(function, bits, semantics.signs.are_signed(), sources, carry),
        };
    }
    false
}

/// One element. `bits` is the width of the wider of `vd` and `vs2`.
#[inline(always)]
pub fn result(
    function: Function,
    bits: u32,
    [is_signed, second_is_signed]: [bool; 2],
    (a, b, d): (u64, u64, u64),
    carry: u64,
) -> u64 {
    let (shift, back) = (
        b as u32 & (bits - 1),
        (b as u32).wrapping_neg() & (bits - 1),
    );
    let unused = 64 - bits;
    let is_less = if is_signed {
        (a as i64) < b as i64
    } else {
        a < b
    };
    match function {
        First => a,
        Second => b,
        Merge if carry != 0 => b,
        Merge => a,
        Add => a.wrapping_add(b),
        Sub => a.wrapping_sub(b),
        ReverseSub => b.wrapping_sub(a),
        Mul => a.wrapping_mul(b),
        MulHigh if bits < 64 => a.wrapping_mul(b) >> bits,
        MulHigh => (whole(a, is_signed).wrapping_mul(whole(b, second_is_signed)) >> 64) as u64,
        Div if is_signed => meaning::integer(Op::Div, a, b, 0),
        Div => meaning::integer(Op::Divu, a, b, 0),
        Rem if is_signed => meaning::integer(Op::Rem, a, b, 0),
        Rem => meaning::integer(Op::Remu, a, b, 0),
        Min | Max if is_less == matches!(function, Min) => a,
        Min | Max => b,
        AddCarry => a.wrapping_add(b).wrapping_add(carry),
        SubBorrow => a.wrapping_sub(b).wrapping_sub(carry),
        Carry => ((u128::from(a) + u128::from(b) + u128::from(carry)) >> bits) as u64,
        Borrow => (a < b || a == b && carry != 0).into(),
        Macc => d.wrapping_add(a.wrapping_mul(b)),
        Nmsac => d.wrapping_sub(a.wrapping_mul(b)),
        Madd => a.wrapping_add(d.wrapping_mul(b)),
        Nmsub => a.wrapping_sub(d.wrapping_mul(b)),
        And => a & b,
        AndNot => a & !b,
        Or => a | b,
        Xor => a ^ b,
        ShiftLeft => a << shift,
        ShiftRight if is_signed => (a as i64 >> shift) as u64,
        ShiftRight => a >> shift,
        RotateLeft => a << shift | a >> back,
        RotateRight => a >> shift | a << back,
        ReverseBits => a.reverse_bits() >> unused,
        ReverseBitsOfBytes => a.reverse_bits().swap_bytes(),
        ReverseBytes => a.swap_bytes() >> unused,
        LeadingZeros => (a.leading_zeros() - unused).into(),
        TrailingZeros => a.trailing_zeros().min(bits).into(),
        Ones => a.count_ones().into(),
        Equal => (a == b).into(),
        Unequal => (a != b).into(),
        Less => is_less.into(),
        AtMost => (is_less || a == b).into(),
        Greater => (!is_less && a != b).into(),
        _ => unreachable!("not an integer function"),
    }
}

#[inline(always)]
fn whole(lane: u64, is_signed: bool) -> i128 {
    if is_signed {
        (lane as i64).into()
    } else {
        lane.into()
    }
}

#[inline(never)]
fn fixed_point(job: &Job, batch: &mut Batch) -> bool {
    let (semantics, operands) = (job.semantics(), &job.operands);
    let (is_signed, bits) = (semantics.signs.are_signed()[0], 1u32 << operands.vs2.width);
    let scale = |value, shift| shift_rounding(value, shift, job.setup.vxrm);
    let mut has_saturated = false;
    for lane in members(batch.active) {
        let (a, b) = (
            whole(batch.a[lane], is_signed),
            whole(batch.b[lane], is_signed),
        );
        let (exact, wraps) = match semantics.function {
            SaturatingAdd => (a + b, false),
            SaturatingSub => (a - b, false),
            AveragingAdd => (scale(a + b, 1), true),
            AveragingSub => (scale(a - b, 1), true),
            FractionalMul => (scale(a * b, bits - 1), false),
            ScalingShift => (scale(a, b as u32 & (bits - 1)), false),
            other => unreachable!("{other:?} is no integer function"),
        };
        let fits = wraps
            || whole(
                extend(exact as u64, operands.vd.width, is_signed),
                is_signed,
            ) == exact;
        let greatest = extend(u64::MAX, operands.vd.width, false) >> u32::from(is_signed);
        batch.d[lane] = match (fits, exact < 0) {
            (true, _) => exact as u64,
            (false, false) => greatest,
            (false, true) => !greatest,
        };
        has_saturated |= !fits;
    }
    has_saturated
}

/// Shifts right, and rounds as `vxrm` says.
fn shift_rounding(value: i128, shift: u32, vxrm: u8) -> i128 {
    let (floor, lost) = (value >> shift, value & ((1 << shift) - 1));
    let (half, is_odd) = (1 << shift >> 1, floor & 1 != 0);
    let goes_up = match vxrm {
        0 => lost >= half,
        1 => lost > half || lost == half && is_odd,
        2 => false,
        _ => !is_odd,
    };
    floor + i128::from(lost != 0 && goes_up)
}

/// One step of a reduction.
#[inline(always)]
pub(super) fn fold(job: &Job, so_far: u64, element: u64) -> u64 {
    let semantics = job.semantics();
    result(
        semantics.function,
        64,
        semantics.signs.are_signed(),
        (so_far, element, 0),
        0,
    )
}
