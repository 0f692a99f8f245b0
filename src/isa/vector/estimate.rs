//! `vfrec7` and `vfrsqrt7`.
//!
//! Each entry of the manual's tables is the function's value in the middle of its interval,
//! rounded to nearest, so they are computed here.

use crate::float::{DIVIDE_BY_ZERO, Float, INEXACT, INVALID, OVERFLOW, Rounding};

fn bias<F: Float>() -> i32 {
    (F::INFINITY >> (F::FRACTION_BITS + 1)) as i32
}

/// The biased exponent of a finite, non-zero number once it is normalised, and the seven bits
/// after its leading one.
fn normalised<F: Float>(a: F) -> (i32, u64) {
    let (significand, exponent) = a.parts();
    let leading = significand.ilog2();
    (
        exponent + leading as i32 + bias::<F>(),
        significand << 7 >> leading & 127,
    )
}

fn nan<F: Float>(is_invalid: bool) -> (F, u8) {
    (
        F::from_raw(F::CANONICAL_NAN),
        u8::from(is_invalid) * INVALID,
    )
}

pub(super) fn reciprocal<F: Float>(a: F, rm: Rounding) -> (F, u8) {
    let signed = |magnitude, flags| (F::with_sign(a.is_negative(), magnitude), flags);
    if a.is_nan() {
        return nan(a.is_signaling());
    } else if a.is_infinite() {
        return signed(0, 0);
    } else if a.is_zero() {
        return signed(F::INFINITY, DIVIDE_BY_ZERO);
    }
    let (exponent, index) = normalised(a);
    let significand = ((1 << 17) / (257 + 2 * index)).div_ceil(2) << (F::FRACTION_BITS - 7);
    match 2 * bias::<F>() - 1 - exponent {
        exponent @ ..=0 => signed(significand >> (1 - exponent), 0),
        exponent if exponent <= 2 * bias::<F>() => {
            signed(((exponent as u64 - 1) << F::FRACTION_BITS) + significand, 0)
        }
        _ => {
            let inward = if a.is_negative() {
                Rounding::Up
            } else {
                Rounding::Down
            };
            let stays_finite = rm == Rounding::TowardZero || rm == inward;
            signed(F::INFINITY - u64::from(stays_finite), OVERFLOW | INEXACT)
        }
    }
}

pub(super) fn reciprocal_root<F: Float>(a: F) -> (F, u8) {
    if a.is_nan() {
        return nan(a.is_signaling());
    } else if a.is_zero() {
        return (F::with_sign(a.is_negative(), F::INFINITY), DIVIDE_BY_ZERO);
    } else if a.is_negative() {
        return nan(true);
    } else if a.is_infinite() {
        return (F::from_raw(0), 0);
    }
    let (exponent, index) = normalised(a);
    let square = (1 << (24 + (exponent & 1))) / (129 + (index & !1));
    let significand = square.isqrt().div_ceil(2) << (F::FRACTION_BITS - 7);
    let exponent = ((3 * bias::<F>() - 1 - exponent) / 2) as u64;
    (
        F::from_raw(((exponent - 1) << F::FRACTION_BITS) + significand),
        0,
    )
}
