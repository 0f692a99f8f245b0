//! The floating-point functions. Lanes hold bit patterns, with no NaN-boxing.

use super::Function::{self, *};
use super::lanes::{Batch, members};
use super::{Job, Operands, Semantics, estimate};
use crate::float::{self, Float, Half, INEXACT, Rounding, host};

/// Whether the hart has the formats of all the operands that are floating point.
#[inline(always)]
pub(super) fn has_formats(semantics: &Semantics, operands: &Operands, has_halves: bool) -> bool {
    let (from, to) = (operands.vs2.width, operands.vd.width);
    match semantics.function {
        Convert => from.min(to) >= 5 - i8::from(has_halves),
        FromInteger => to >= 5,
        ToSigned | ToUnsigned | TruncateSigned | TruncateUnsigned => from >= 5,
        ConvertToOdd => to >= 5,
        _ => from.min(operands.vs1.width) >= 5,
    }
}

/// Replaces the active lanes of `d` by the results.
#[inline(always)]
pub(super) fn apply(job: &Job, batch: &mut Batch, fflags: &mut u8) {
    let (semantics, Operands { vd, vs2, vs1, .. }) = (job.semantics(), job.operands);
    let form = (semantics.function, semantics.signs.are_signed()[0]);
    for lane in members(batch.active) {
        let sources = (batch.a[lane], batch.b[lane], batch.d[lane]);
        let sizes = [vd.size(), vs2.size(), vs1.size()];
        batch.d[lane] = result(form, sizes, sources, job.rm, fflags);
    }
}

/// One element, given the sizes of `vd`, `vs2` and the other source. A mask's is 0.
#[inline(always)]
pub fn result(
    (function, is_signed): (Function, bool),
    [to, from, second]: [u8; 3],
    (mut a, mut b, d): (u64, u64, u64),
    rm: Rounding,
    fflags: &mut u8,
) -> u64 {
    let (result, flags) = if function as u8 >= ToSigned as u8 {
        convert((function, is_signed), (from, to), a, rm)
    } else if to.max(from) == 4 {
        compute::<f32>(function, (a, b, d), rm, *fflags)
    } else {
        if from == 4 {
            a = widen(a, fflags);
        }
        if second == 4 {
            b = widen(b, fflags);
        }
        compute::<f64>(function, (a, b, d), rm, *fflags)
    };
    *fflags |= flags;
    result
}

#[inline(always)]
fn widen(single: u64, fflags: &mut u8) -> u64 {
    let (double, flags): (f64, u8) = float::convert(f32::from_raw(single), Rounding::NearestEven);
    *fflags |= flags;
    double.raw()
}

#[inline(always)]
fn compute<F: Float>(
    function: Function,
    (a, b, d): (u64, u64, u64),
    rm: Rounding,
    fflags: u8,
) -> (u64, u8) {
    let (a, b, d) = (F::from_raw(a), F::from_raw(b), F::from_raw(d));
    // The host's result is then enough wherever it has one.
    let is_quick = rm == Rounding::NearestEven && fflags & INEXACT != 0;
    macro_rules! rounded {
        ($operation:ident($($operand:expr),*)) => {
            match host::$operation($($operand),*) {
                Some(result) if is_quick => (result.raw(), 0),
                _ => raw(float::$operation($($operand),*, rm)),
            }
        };
    }
    match function {
        Add | Sub | ReverseSub => rounded!(add(
            negated(a, matches!(function, ReverseSub)),
            negated(b, matches!(function, Sub))
        )),
        Mul => rounded!(mul(a, b)),
        Div => rounded!(div(a, b)),
        ReverseDiv => rounded!(div(b, a)),
        Sqrt => rounded!(sqrt(a)),
        Min => raw(float::min(a, b)),
        Max => raw(float::max(a, b)),
        CopySign => signed(a, b.is_negative()),
        NegateSign => signed(a, !b.is_negative()),
        XorSign => signed(a, a.is_negative() != b.is_negative()),
        Equal | Unequal => {
            let (holds, flags) = float::equal(a, b);
            truth((holds == matches!(function, Equal), flags))
        }
        Less => truth(float::less(a, b)),
        AtMost => truth(float::less_or_equal(a, b)),
        Greater => truth(float::less(b, a)),
        AtLeast => truth(float::less_or_equal(b, a)),
        Classify => (float::classify(a), 0),
        EstimateReciprocal => raw(estimate::reciprocal(a, rm)),
        EstimateReciprocalRoot => raw(estimate::reciprocal_root(a)),
        _ => {
            let scales_vd = matches!(function, Madd | Nmadd | Msub | Nmsub);
            let negates_product = matches!(function, Nmacc | Nmsac | Nmadd | Nmsub);
            let subtracts = matches!(function, Nmacc | Msac | Nmadd | Msub);
            let (factor, addend) = if scales_vd { (d, a) } else { (a, d) };
            rounded!(mul_add(
                negated(b, negates_product),
                factor,
                negated(addend, subtracts)
            ))
        }
    }
}

#[inline(always)]
fn raw<F: Float>((result, flags): (F, u8)) -> (u64, u8) {
    (result.raw(), flags)
}

#[inline(always)]
fn truth((holds, flags): (bool, u8)) -> (u64, u8) {
    (holds.into(), flags)
}

#[inline(always)]
fn signed<F: Float>(value: F, is_negative: bool) -> (u64, u8) {
    (F::with_sign(is_negative, value.magnitude()).raw(), 0)
}

#[inline(always)]
fn negated<F: Float>(value: F, negates: bool) -> F {
    F::from_raw(value.raw() ^ (u64::from(negates) * F::SIGN))
}

#[inline(always)]
fn convert(
    (function, is_signed): (Function, bool),
    (from, to): (u8, u8),
    a: u64,
    rm: Rounding,
) -> (u64, u8) {
    #[inline(always)]
    fn between<From: Float, To: Float>(lane: u64, rm: Rounding) -> (u64, u8) {
        raw::<To>(float::convert(From::from_raw(lane), rm))
    }
    let rm = match function {
        TruncateSigned | TruncateUnsigned | ConvertToOdd => Rounding::TowardZero,
        _ => rm,
    };
    let unsigned_max = u64::MAX >> (64 - 8 * to);
    let (min, max) = match function {
        ToSigned | TruncateSigned => (!(unsigned_max >> 1) as i64, unsigned_max >> 1),
        _ => (0, unsigned_max),
    };
    let (result, flags) = match (function, from, to, is_signed) {
        (FromInteger, _, 4, true) => raw::<f32>(float::from_signed(a as i64, rm)),
        (FromInteger, _, 4, false) => raw::<f32>(float::from_unsigned(a, rm)),
        (FromInteger, _, _, true) => raw::<f64>(float::from_signed(a as i64, rm)),
        (FromInteger, _, _, false) => raw::<f64>(float::from_unsigned(a, rm)),
        (Convert, 2, ..) => between::<Half, f32>(a, rm),
        (Convert, _, 2, _) => between::<f32, Half>(a, rm),
        (Convert, 4, ..) => between::<f32, f64>(a, rm),
        (Convert | ConvertToOdd, ..) => between::<f64, f32>(a, rm),
        (_, 4, ..) => float::to_integer(f32::from_raw(a), min, max, rm),
        _ => float::to_integer(f64::from_raw(a), min, max, rm),
    };
    let is_jammed = matches!(function, ConvertToOdd) && flags & INEXACT != 0;
    (result | u64::from(is_jammed), flags)
}

/// One step of a reduction. Even an unordered sum goes in order.
#[inline(always)]
pub(super) fn fold(job: &Job, so_far: u64, element: u64, fflags: &mut u8) -> u64 {
    fn step<F: Float>(job: &Job, a: u64, b: u64) -> (u64, u8) {
        let (a, b) = (F::from_raw(a), F::from_raw(b));
        let (result, flags) = match job.semantics().function {
            Min => float::min(a, b),
            Max => float::max(a, b),
            _ => float::add(a, b, job.rm),
        };
        (result.raw(), flags)
    }
    let (result, flags) = match (job.operands.vs2.width, job.operands.vd.width) {
        (5, 5) => step::<f32>(job, so_far, element),
        (5, _) => step::<f64>(job, so_far, widen(element, fflags)),
        _ => step::<f64>(job, so_far, element),
    };
    *fflags |= flags;
    result
}
