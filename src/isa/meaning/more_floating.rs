//! Zfa and Zfhmin.

use super::floating::is_double;
use super::word;
use crate::float::{self, Float, Half, INEXACT, Rounding};
use crate::isa::Op::{self, *};

#[inline(never)]
pub(super) fn float(op: Op, rs1: u64, rs2: u64, rm: Rounding) -> (u64, u8) {
    fn convert<From: Float, To: Float>(register: u64, rm: Rounding) -> (u64, u8) {
        let (result, flags): (To, u8) = float::convert(From::unbox(register), rm);
        (result.boxed(), flags)
    }
    match op {
        FmvXH => (rs1 as i16 as u64, 0),
        FmvHX => (Half::BOX | rs1, 0),
        FcvtSH => convert::<Half, f32>(rs1, rm),
        FcvtDH => convert::<Half, f64>(rs1, rm),
        FcvtHS => convert::<f32, Half>(rs1, rm),
        FcvtHD => convert::<f64, Half>(rs1, rm),
        FcvtmodWD => modular_word(f64::unbox(rs1)),
        _ if is_double(op) => additional::<f64>(op, rs1, rs2, rm),
        _ => additional::<f32>(op, rs1, rs2, rm),
    }
}

fn additional<F: Float>(op: Op, rs1: u64, rs2: u64, rm: Rounding) -> (u64, u8) {
    let (a, b) = (F::unbox(rs1), F::unbox(rs2));
    let quiet_flags = float::equal(a, b).1;
    let (result, flags) = match op {
        FliS | FliD => (constant(rs1), 0),
        FminmS | FminmD | FmaxmS | FmaxmD if a.is_nan() || b.is_nan() => {
            (F::from_raw(F::CANONICAL_NAN), quiet_flags)
        }
        FminmS | FminmD => float::min(a, b),
        FmaxmS | FmaxmD => float::max(a, b),
        FroundnxS | FroundnxD => integral(a, rm),
        FroundS | FroundD => {
            let (result, flags) = integral(a, rm);
            (result, flags & !INEXACT)
        }
        FleqS | FleqD => return ((a <= b).into(), quiet_flags),
        FltqS | FltqD => return ((a < b).into(), quiet_flags),
        _ => unreachable!("not a floating-point operation"),
    };
    (result.boxed(), flags)
}

/// The constant of `fli` with this number, which is below 32.
pub fn constant<F: Float>(number: u64) -> F {
    let power = |exponent: i32| f64::from_bits(((1023 + exponent) as u64) << 52);
    let at = number as usize;
    F::narrow(match number {
        0 => -1.0,
        1 => return F::from_raw(F::MIN_NORMAL),
        2..8 => power([-16, -15, -8, -7, -4, -3][at - 2]),
        // From 0.25 to 3, with two bits of fraction.
        8..23 => (4 + at % 4) as f64 * power(at as i32 / 4 - 6),
        23..30 => power([2, 3, 4, 7, 8, 15, 16][at - 23]),
        30 => f64::INFINITY,
        _ => return F::from_raw(F::CANONICAL_NAN),
    })
}

/// Rounds to a whole number of the same format.
fn integral<F: Float>(a: F, rm: Rounding) -> (F, u8) {
    if a.is_nan() {
        return (F::from_raw(F::CANONICAL_NAN), float::equal(a, a).1);
    } else if a.parts().1 >= 0 {
        return (a, 0);
    }
    let (whole, flags) = float::to_integer(a, i64::MIN, i64::MAX as u64, rm);
    let magnitude = F::from_i64(whole as i64).magnitude();
    (F::with_sign(a.is_negative(), magnitude), flags)
}

/// The low word of the truncated value, with the flags of `fcvt.w.d`.
fn modular_word(a: f64) -> (u64, u8) {
    let (_, flags) = float::to_integer(a, i32::MIN.into(), i32::MAX as u64, Rounding::TowardZero);
    let magnitude = match a.parts() {
        (significand, exponent @ 0..32) => significand << exponent,
        (significand, exponent @ -63..0) => significand >> -exponent,
        _ => 0,
    };
    let value = if a.is_sign_negative() {
        magnitude.wrapping_neg()
    } else {
        magnitude
    };
    (word(value), flags)
}
