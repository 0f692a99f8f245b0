//! The integer and fixed-point functions.
//!
//! Sources arrive extended to 64 bits as their signs say, and only the low bits of a result count.

use super::Function::*;
use super::lanes::{Batch, LANES, members};
use super::{Job, extend};
use crate::isa::{Op, meaning};

/// Replaces `d` by the results, and tells whether one saturated.
#[inline(always)]
pub(super) fn apply(job: &Job, batch: &mut Batch) -> bool {
    let semantics = job.semantics();
    let [is_signed, second_is_signed] = semantics.is_signed;
    let width = job.operands.vd.width.max(job.operands.vs2.width);
    let bits = 1u32 << width;
    let (shift, unused) = (|b: u64| b as u32 & (bits - 1), 64 - bits);
    // With this, an unsigned comparison serves for both kinds.
    let key = |value: u64| value ^ u64::from(is_signed) << 63;
    let scalar = |signed, unsigned, a, b| match is_signed {
        true => meaning::integer(signed, a, b, 0),
        false => meaning::integer(unsigned, a, b, 0),
    };
    macro_rules! each {
        (|$a:pat_param, $b:pat_param| $result:expr) => {
            each!(|$a, $b, _, _| $result)
        };
        (|$a:pat_param, $b:pat_param, $d:pat_param, $carry:pat_param| $result:expr) => {
            for lane in 0..LANES {
                let ($a, $b, $d) = (batch.a[lane], batch.b[lane], batch.d[lane]);
                let $carry = u64::from(batch.carries >> lane & 1);
                batch.d[lane] = u64::from($result);
            }
        };
    }
    #[allow(clippy::useless_conversion, reason = "some results are truth values")]
    match semantics.function {
        First => each!(|a, _| a),
        Second => each!(|_, b| b),
        Merge => each!(|a, b, _, carry| if carry != 0 { b } else { a }),
        Index => batch.d = std::array::from_fn(|lane| (batch.index + lane) as u64),
        Add => each!(|a, b| a.wrapping_add(b)),
        Sub => each!(|a, b| a.wrapping_sub(b)),
        ReverseSub => each!(|a, b| b.wrapping_sub(a)),
        Mul => each!(|a, b| a.wrapping_mul(b)),
        MulHigh if bits < 64 => each!(|a, b| a.wrapping_mul(b) >> bits),
        MulHigh => each!(
            |a, b| (whole(a, is_signed).wrapping_mul(whole(b, second_is_signed)) >> 64) as u64
        ),
        Div => each!(|a, b| scalar(Op::Div, Op::Divu, a, b)),
        Rem => each!(|a, b| scalar(Op::Rem, Op::Remu, a, b)),
        Min => each!(|a, b| if key(a) < key(b) { a } else { b }),
        Max => each!(|a, b| if key(a) < key(b) { b } else { a }),
        AddCarry => each!(|a, b, _, carry| a.wrapping_add(b).wrapping_add(carry)),
        SubBorrow => each!(|a, b, _, borrow| a.wrapping_sub(b).wrapping_sub(borrow)),
        Carry => {
            each!(|a, b, _, carry| (u128::from(a) + u128::from(b) + u128::from(carry)) >> bits != 0)
        }
        Borrow => each!(|a, b, _, borrow| a < b || a == b && borrow != 0),
        Macc => each!(|a, b, d, _| d.wrapping_add(a.wrapping_mul(b))),
        Nmsac => each!(|a, b, d, _| d.wrapping_sub(a.wrapping_mul(b))),
        Madd => each!(|a, b, d, _| a.wrapping_add(d.wrapping_mul(b))),
        Nmsub => each!(|a, b, d, _| a.wrapping_sub(d.wrapping_mul(b))),
        And => each!(|a, b| a & b),
        AndNot => each!(|a, b| a & !b),
        Or => each!(|a, b| a | b),
        Xor => each!(|a, b| a ^ b),
        ShiftLeft => each!(|a, b| a << shift(b)),
        ShiftRight if is_signed => each!(|a, b| (a as i64 >> shift(b)) as u64),
        ShiftRight => each!(|a, b| a >> shift(b)),
        RotateLeft => each!(|a, b| a << shift(b) | a >> shift(b.wrapping_neg())),
        RotateRight => each!(|a, b| a >> shift(b) | a << shift(b.wrapping_neg())),
        ReverseBits => each!(|a, _| a.reverse_bits() >> unused),
        ReverseBitsOfBytes => each!(|a, _| a.reverse_bits().swap_bytes()),
        ReverseBytes => each!(|a, _| a.swap_bytes() >> unused),
        LeadingZeros => each!(|a, _| a.leading_zeros() - unused),
        TrailingZeros => each!(|a, _| a.trailing_zeros().min(bits)),
        Ones => each!(|a, _| a.count_ones()),
        Equal => each!(|a, b| a == b),
        Unequal => each!(|a, b| a != b),
        Less => each!(|a, b| key(a) < key(b)),
        AtMost => each!(|a, b| key(a) <= key(b)),
        Greater => each!(|a, b| key(a) > key(b)),
        _ => return fixed_point(job, batch),
    }
    false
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
    let (is_signed, bits) = (semantics.is_signed[0], 1u32 << operands.vs2.width);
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
    let is_less = whole(element, semantics.is_signed[0]) < whole(so_far, semantics.is_signed[0]);
    match semantics.function {
        Add => so_far.wrapping_add(element),
        And => so_far & element,
        Or => so_far | element,
        Xor => so_far ^ element,
        function if is_less == (function == Min) => element,
        _ => so_far,
    }
}
