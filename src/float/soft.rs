//! Arithmetic on integers alone, for every operand and every rounding mode.
//!
//! Each operation deals with NaNs and infinities, works out an [`Unrounded`] value, and rounds once.

use super::{DIVIDE_BY_ZERO, Float, INEXACT, INVALID, OVERFLOW, Rounding, UNDERFLOW, flag_if};

/// `significand * 2^exponent`, with the significand below 2^127. When a value has too many bits
/// for that, bit 0 is sticky: it stands for all the rest, and lies far below the rounding point.
#[derive(Clone, Copy)]
struct Unrounded {
    negative: bool,
    significand: u128,
    exponent: i32,
}

impl Unrounded {
    fn of<F: Float>(finite: F) -> Self {
        let (significand, exponent) = finite.parts();
        Self {
            negative: finite.is_negative(),
            significand: significand.into(),
            exponent,
        }
    }

    /// The same non-zero value, with its leading one moved up to `bit`.
    fn normalised(self, bit: u32) -> Self {
        let shift = bit - self.significand.ilog2();
        Self {
            significand: self.significand << shift,
            exponent: self.exponent - shift as i32,
            ..self
        }
    }

    fn times(self, other: Self) -> Self {
        Self {
            negative: self.negative != other.negative,
            significand: self.significand * other.significand,
            exponent: self.exponent + other.exponent,
        }
    }

    /// Adds two exact values. The mode decides only the sign of a zero.
    fn plus(self, other: Self, rm: Rounding) -> Self {
        let mut sum = match (self.significand, other.significand) {
            (_, 0) => self,
            (0, _) => other,
            _ => self.normalised(125).plus_normalised(other.normalised(125)),
        };
        if sum.significand == 0 && self.negative != other.negative {
            sum.negative = rm == Rounding::Down;
        }
        sum
    }

    fn plus_normalised(self, other: Self) -> Self {
        let (large, small) =
            if (self.exponent, self.significand) >= (other.exponent, other.significand) {
                (self, other)
            } else {
                (other, self)
            };
        let shift = (large.exponent - small.exponent).min(127) as u32;
        let sticky = small.significand.trailing_zeros() < shift;
        let aligned = small.significand >> shift | u128::from(sticky);
        let significand = if large.negative == small.negative {
            large.significand + aligned
        } else {
            large.significand - aligned
        };
        Self {
            significand,
            ..large
        }
    }

    /// The magnitude in whole units of `2^quantum`, which must fit, and whether it was inexact.
    fn in_units(self, quantum: i32, rm: Rounding) -> (u128, bool) {
        let (significand, shift) = match quantum - self.exponent {
            shift @ ..=0 => return (self.significand << -shift, false),
            shift @ 1..=127 => (self.significand, shift),
            _ => (u128::from(self.significand != 0), 127),
        };
        let (units, half) = (significand >> shift, 1 << (shift - 1));
        let rest = significand - (units << shift);
        let up = match rm {
            Rounding::NearestEven => rest > half || rest == half && units & 1 == 1,
            Rounding::NearestMaxMagnitude => rest >= half,
            _ => rest != 0 && self.rounds_away(rm),
        };
        (units + u128::from(up), rest != 0)
    }

    /// Whether `rm` can take this value away from zero.
    fn rounds_away(self, rm: Rounding) -> bool {
        match rm {
            Rounding::NearestEven | Rounding::NearestMaxMagnitude => true,
            Rounding::TowardZero => false,
            Rounding::Down => self.negative,
            Rounding::Up => !self.negative,
        }
    }

    fn round<F: Float>(self, rm: Rounding) -> (F, u8) {
        let Some(leading) = self.significand.checked_ilog2() else {
            return (F::with_sign(self.negative, 0), 0);
        };
        let unbounded = self.exponent + leading as i32 - F::FRACTION_BITS as i32;
        let quantum = unbounded.max(F::MIN_QUANTUM);
        let (units, inexact) = self.in_units(quantum, rm);
        // The leading one, and any carry out of the significand, add to the exponent field.
        let bits = (((quantum - F::MIN_QUANTUM) as u128) << F::FRACTION_BITS) + units;
        if bits >= F::INFINITY.into() {
            let magnitude = F::INFINITY - u64::from(!self.rounds_away(rm));
            return (F::with_sign(self.negative, magnitude), OVERFLOW | INEXACT);
        }
        // Tininess is judged after rounding to full precision with an unbounded exponent.
        let tiny = unbounded < F::MIN_QUANTUM && {
            let carry = self.in_units(unbounded, rm).0 >> (F::FRACTION_BITS + 1);
            unbounded + (carry as i32) < F::MIN_QUANTUM
        };
        let flags = flag_if(inexact, INEXACT | flag_if(tiny, UNDERFLOW));
        (F::with_sign(self.negative, bits as u64), flags)
    }
}

fn nan<F: Float>(flags: u8) -> (F, u8) {
    (F::from_raw(F::CANONICAL_NAN), flags)
}

fn infinity<F: Float>(negative: bool) -> F {
    F::with_sign(negative, F::INFINITY)
}

/// Invalid, if an operand is a signalling NaN.
#[cold]
pub fn nan_flags<F: Float>(operands: &[F]) -> u8 {
    flag_if(operands.iter().any(|x| x.is_signaling()), INVALID)
}

/// The minimum or maximum of two operands, at least one of which is a NaN.
#[cold]
pub fn number_of<F: Float>(a: F, b: F) -> (F, u8) {
    let flags = nan_flags(&[a, b]);
    let number = [a, b].into_iter().find(|x| !x.is_nan());
    number.map_or(nan(flags), |number| (number, flags))
}

#[cold]
#[inline(never)]
pub fn add<F: Float>(a: F, b: F, rm: Rounding) -> (F, u8) {
    if a.is_nan() || b.is_nan() {
        nan(nan_flags(&[a, b]))
    } else if a.is_infinite() && b.is_infinite() && a.is_negative() != b.is_negative() {
        nan(INVALID)
    } else if a.is_infinite() {
        (a, 0)
    } else if b.is_infinite() {
        (b, 0)
    } else {
        Unrounded::of(a).plus(Unrounded::of(b), rm).round(rm)
    }
}

#[cold]
#[inline(never)]
pub fn mul<F: Float>(a: F, b: F, rm: Rounding) -> (F, u8) {
    if a.is_nan() || b.is_nan() {
        nan(nan_flags(&[a, b]))
    } else if a.is_finite() && b.is_finite() {
        Unrounded::of(a).times(Unrounded::of(b)).round(rm)
    } else if a.is_zero() || b.is_zero() {
        nan(INVALID)
    } else {
        (infinity(a.is_negative() != b.is_negative()), 0)
    }
}

#[cold]
#[inline(never)]
pub fn mul_add<F: Float>(a: F, b: F, c: F, rm: Rounding) -> (F, u8) {
    if !a.is_finite() || !b.is_finite() {
        // The product needs no rounding. Infinity times zero is invalid even beside a quiet NaN.
        let (product, product_flags) = mul(a, b, rm);
        let (sum, sum_flags) = add(product, c, rm);
        (sum, product_flags | sum_flags)
    } else if c.is_nan() {
        nan(nan_flags(&[c]))
    } else if c.is_infinite() {
        (c, 0)
    } else {
        let product = Unrounded::of(a).times(Unrounded::of(b));
        product.plus(Unrounded::of(c), rm).round(rm)
    }
}

#[cold]
#[inline(never)]
pub fn div<F: Float>(a: F, b: F, rm: Rounding) -> (F, u8) {
    let negative = a.is_negative() != b.is_negative();
    if a.is_nan() || b.is_nan() {
        nan(nan_flags(&[a, b]))
    } else if a.is_infinite() && b.is_infinite() || a.is_zero() && b.is_zero() {
        nan(INVALID)
    } else if a.is_infinite() || b.is_zero() {
        (infinity(negative), flag_if(a.is_finite(), DIVIDE_BY_ZERO))
    } else if a.is_zero() || b.is_infinite() {
        (F::with_sign(negative, 0), 0)
    } else {
        let (a, b) = (Unrounded::of(a).normalised(126), Unrounded::of(b));
        let quotient = a.significand / b.significand;
        Unrounded {
            negative,
            significand: quotient | u128::from(quotient * b.significand != a.significand),
            exponent: a.exponent - b.exponent,
        }
        .round(rm)
    }
}

#[cold]
#[inline(never)]
pub fn sqrt<F: Float>(a: F, rm: Rounding) -> (F, u8) {
    if a.is_nan() {
        nan(nan_flags(&[a]))
    } else if a.is_zero() || a.raw() == F::INFINITY {
        (a, 0)
    } else if a.is_negative() {
        nan(INVALID)
    } else {
        let a = Unrounded::of(a).normalised(125);
        let square = a.significand << (a.exponent & 1);
        let root = square.isqrt();
        Unrounded {
            negative: false,
            significand: root | u128::from(root * root != square),
            exponent: a.exponent >> 1,
        }
        .round(rm)
    }
}

#[cold]
#[inline(never)]
pub fn convert<From: Float, To: Float>(a: From, rm: Rounding) -> (To, u8) {
    if a.is_nan() {
        nan(nan_flags(&[a]))
    } else if a.is_infinite() {
        (infinity(a.is_negative()), 0)
    } else {
        Unrounded::of(a).round(rm)
    }
}

#[cold]
#[inline(never)]
pub fn from_integer<F: Float>(negative: bool, magnitude: u64, rm: Rounding) -> (F, u8) {
    Unrounded {
        negative,
        significand: magnitude.into(),
        exponent: 0,
    }
    .round(rm)
}

/// Not cold, since `floor`, `ceil` and `lrint` come here.
#[inline(never)]
pub fn to_integer<F: Float>(a: F, min: i64, max: u64, rm: Rounding) -> (u64, u8) {
    if a.is_nan() {
        return (max, INVALID);
    }
    let mut value = Unrounded::of(a);
    // A larger exponent, infinity's too, is just as far out of range.
    value.exponent = value.exponent.min(64);
    let (magnitude, inexact) = value.in_units(0, rm);
    let integer = magnitude as i128 * if value.negative { -1 } else { 1 };
    match integer.clamp(min.into(), max.into()) {
        clamped if clamped != integer => (clamped as u64, INVALID),
        _ => (integer as u64, flag_if(inexact, INEXACT)),
    }
}
