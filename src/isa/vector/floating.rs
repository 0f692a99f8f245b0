//! The floating-point functions. Lanes hold bit patterns, with no NaN-boxing.

use super::Function::*;
use super::lanes::{Batch, members};
use super::{Job, Operands, Semantics, Shape, estimate};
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
    let semantics = job.semantics();
    if semantics.function as u8 >= ToSigned as u8 {
        return convert(job, batch, fflags);
    }
    if matches!(semantics.shape, Shape::Widening | Shape::Wide) {
        for lane in members(batch.active) {
            batch.b[lane] = widen(batch.b[lane], fflags);
            if semantics.shape == Shape::Widening {
                batch.a[lane] = widen(batch.a[lane], fflags);
            }
        }
    }
    match job.operands.vs2.width.max(job.operands.vd.width) {
        5 => compute::<f32>(job, batch, fflags),
        _ => compute::<f64>(job, batch, fflags),
    }
}

#[inline(always)]
fn widen(single: u64, fflags: &mut u8) -> u64 {
    let (double, flags): (f64, u8) = float::convert(f32::from_raw(single), Rounding::NearestEven);
    *fflags |= flags;
    double.raw()
}

#[inline(never)]
fn compute<F: Float>(job: &Job, batch: &mut Batch, fflags: &mut u8) {
    let (function, rm) = (job.semantics().function, job.rm);
    // The host's result is then enough wherever it has one.
    let is_quick = rm == Rounding::NearestEven && *fflags & INEXACT != 0;
    let raw = |(result, flags): (F, u8)| (result.raw(), flags);
    let truth = |(holds, flags): (bool, u8)| (u64::from(holds), flags);
    let signed = |a: F, negative| (F::with_sign(negative, a.magnitude()).raw(), 0);
    macro_rules! rounded {
        ($operation:ident($($operand:expr),*)) => {
            match is_quick.then(|| host::$operation($($operand),*)).flatten() {
                Some(result) => (result.raw(), 0),
                None => raw(float::$operation($($operand),*, rm)),
            }
        };
    }
    macro_rules! each {
        (|$a:pat_param, $b:pat_param, $d:pat_param| $result:expr) => {
            for lane in members(batch.active) {
                let ($a, $b) = (F::from_raw(batch.a[lane]), F::from_raw(batch.b[lane]));
                let $d = F::from_raw(batch.d[lane]);
                let (result, flags) = $result;
                batch.d[lane] = result;
                *fflags |= flags;
            }
        };
    }
    let negated = |value: F, negate: bool| F::from_raw(value.raw() ^ (u64::from(negate) * F::SIGN));
    match function {
        Add | Sub | ReverseSub => each!(|a, b, _| {
            rounded!(add(
                negated(a, function == ReverseSub),
                negated(b, function == Sub)
            ))
        }),
        Mul => each!(|a, b, _| rounded!(mul(a, b))),
        Div | ReverseDiv => each!(|a, b, _| {
            let (a, b) = if function == Div { (a, b) } else { (b, a) };
            rounded!(div(a, b))
        }),
        Sqrt => each!(|a, _, _| rounded!(sqrt(a))),
        Min => each!(|a, b, _| raw(float::min(a, b))),
        Max => each!(|a, b, _| raw(float::max(a, b))),
        CopySign => each!(|a, b, _| signed(a, b.is_negative())),
        NegateSign => each!(|a, b, _| signed(a, !b.is_negative())),
        XorSign => each!(|a, b, _| signed(a, a.is_negative() != b.is_negative())),
        Equal | Unequal => each!(|a, b, _| {
            let (holds, flags) = float::equal(a, b);
            truth((holds == (function == Equal), flags))
        }),
        Less => each!(|a, b, _| truth(float::less(a, b))),
        AtMost => each!(|a, b, _| truth(float::less_or_equal(a, b))),
        Greater => each!(|a, b, _| truth(float::less(b, a))),
        AtLeast => each!(|a, b, _| truth(float::less_or_equal(b, a))),
        Classify => each!(|a, _, _| (float::classify(a), 0)),
        EstimateReciprocal => each!(|a, _, _| raw(estimate::reciprocal(a, rm))),
        EstimateReciprocalRoot => each!(|a, _, _| raw(estimate::reciprocal_root(a))),
        _ => {
            let scales_vd = matches!(function, Madd | Nmadd | Msub | Nmsub);
            let negates_product = matches!(function, Nmacc | Nmsac | Nmadd | Nmsub);
            let subtracts = matches!(function, Nmacc | Msac | Nmadd | Msub);
            each!(|a, b, d| {
                let (factor, addend) = if scales_vd { (d, a) } else { (a, d) };
                rounded!(mul_add(
                    negated(b, negates_product),
                    factor,
                    negated(addend, subtracts)
                ))
            })
        }
    }
}

#[inline(never)]
fn convert(job: &Job, batch: &mut Batch, fflags: &mut u8) {
    fn raw<F: Float>((result, flags): (F, u8)) -> (u64, u8) {
        (result.raw(), flags)
    }
    fn between<From: Float, To: Float>(lane: u64, rm: Rounding) -> (u64, u8) {
        raw::<To>(float::convert(From::from_raw(lane), rm))
    }
    let semantics = job.semantics();
    let (function, from, to) = (
        semantics.function,
        job.operands.vs2.width,
        job.operands.vd.width,
    );
    let rm = match function {
        TruncateSigned | TruncateUnsigned | ConvertToOdd => Rounding::TowardZero,
        _ => job.rm,
    };
    let unsigned_max = u64::MAX >> (64 - (1 << to));
    let (min, max) = match function {
        ToSigned | TruncateSigned => (!(unsigned_max >> 1) as i64, unsigned_max >> 1),
        _ => (0, unsigned_max),
    };
    for lane in members(batch.active) {
        let a = batch.a[lane];
        let (result, flags) = match (function, from, to, semantics.signs.are_signed()[0]) {
            (FromInteger, _, 5, true) => raw::<f32>(float::from_signed(a as i64, rm)),
            (FromInteger, _, 5, false) => raw::<f32>(float::from_unsigned(a, rm)),
            (FromInteger, _, _, true) => raw::<f64>(float::from_signed(a as i64, rm)),
            (FromInteger, _, _, false) => raw::<f64>(float::from_unsigned(a, rm)),
            (Convert, 4, ..) => between::<Half, f32>(a, rm),
            (Convert, _, 4, _) => between::<f32, Half>(a, rm),
            (Convert, 5, ..) => between::<f32, f64>(a, rm),
            (Convert | ConvertToOdd, ..) => between::<f64, f32>(a, rm),
            (_, 5, ..) => float::to_integer(f32::from_raw(a), min, max, rm),
            _ => float::to_integer(f64::from_raw(a), min, max, rm),
        };
        batch.d[lane] = result | u64::from(function == ConvertToOdd && flags & INEXACT != 0);
        *fflags |= flags;
    }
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
