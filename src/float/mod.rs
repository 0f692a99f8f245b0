//! IEEE 754 binary32 and binary64 arithmetic as RISC-V defines it: tininess is detected after
//! rounding, and every NaN result is the canonical one.
//!
//! Each operation takes its rounding mode and returns its flags. It first asks [`host`] whether
//! the host's own arithmetic provably gives the answer, and otherwise falls back on [`soft`].

mod format;
mod fused;
mod half;
pub mod host;
mod soft;
#[cfg(test)]
mod tests;

pub use format::Float;
pub use half::Half;

/// The bits of `fflags`.
pub const INEXACT: u8 = 1;
pub const UNDERFLOW: u8 = 2;
pub const OVERFLOW: u8 = 4;
pub const DIVIDE_BY_ZERO: u8 = 8;
pub const INVALID: u8 = 16;

/// A rounding mode, numbered as in `frm`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Rounding {
    NearestEven,
    TowardZero,
    Down,
    Up,
    NearestMaxMagnitude,
}

impl Rounding {
    /// `None` for the reserved modes and the dynamic one.
    #[inline(always)]
    pub const fn from_bits(bits: u8) -> Option<Self> {
        match bits {
            0 => Some(Self::NearestEven),
            1 => Some(Self::TowardZero),
            2 => Some(Self::Down),
            3 => Some(Self::Up),
            4 => Some(Self::NearestMaxMagnitude),
            _ => None,
        }
    }
}

#[inline(always)]
fn flag_if(condition: bool, flag: u8) -> u8 {
    if condition { flag } else { 0 }
}

/// The host's result with its flags, if there is one and `rm` is the host's mode.
#[inline(always)]
fn nearest<F: Float>(
    rm: Rounding,
    result: Option<F>,
    is_exact: impl FnOnce(F) -> bool,
) -> Option<(F, u8)> {
    let result = result.filter(|_| rm == Rounding::NearestEven)?;
    Some((result, flag_if(!is_exact(result), INEXACT)))
}

#[inline(always)]
pub fn add<F: Float>(a: F, b: F, rm: Rounding) -> (F, u8) {
    nearest(rm, host::add(a, b), |sum| host::is_sum(a, b, sum))
        .unwrap_or_else(|| soft::add(a, b, rm))
}

#[inline(always)]
pub fn mul<F: Float>(a: F, b: F, rm: Rounding) -> (F, u8) {
    nearest(rm, host::mul(a, b), |p| host::is_product(a, b, p))
        .unwrap_or_else(|| soft::mul(a, b, rm))
}

#[inline(always)]
pub fn div<F: Float>(a: F, b: F, rm: Rounding) -> (F, u8) {
    nearest(rm, host::div(a, b), |q| host::is_product(q, b, a))
        .unwrap_or_else(|| soft::div(a, b, rm))
}

#[inline(always)]
pub fn sqrt<F: Float>(a: F, rm: Rounding) -> (F, u8) {
    nearest(rm, host::sqrt(a), |root| host::is_product(root, root, a))
        .unwrap_or_else(|| soft::sqrt(a, rm))
}

/// `a * b + c`, rounded once.
#[inline(always)]
pub fn mul_add<F: Float>(a: F, b: F, c: F, rm: Rounding) -> (F, u8) {
    fused::detect();
    nearest(rm, host::mul_add(a, b, c), |r| host::is_mul_add(a, b, c, r))
        .unwrap_or_else(|| soft::mul_add(a, b, c, rm))
}

/// Converts between the two widths.
#[inline(always)]
pub fn convert<From: Float, To: Float>(a: From, rm: Rounding) -> (To, u8) {
    let result = To::narrow(a.widen());
    if result.widen() == a.widen() {
        (result, 0)
    } else if rm == Rounding::NearestEven && host::is_in_range(result) {
        (result, INEXACT)
    } else {
        soft::convert(a, rm)
    }
}

#[inline(always)]
pub fn from_signed<F: Float>(value: i64, rm: Rounding) -> (F, u8) {
    from_integer(F::from_i64(value), value < 0, value.unsigned_abs(), rm)
}

#[inline(always)]
pub fn from_unsigned<F: Float>(value: u64, rm: Rounding) -> (F, u8) {
    from_integer(F::from_u64(value), false, value, rm)
}

#[inline(always)]
fn from_integer<F: Float>(nearest: F, negative: bool, magnitude: u64, rm: Rounding) -> (F, u8) {
    let fits = |bits: u64| bits >> F::FRACTION_BITS <= 1;
    if fits(magnitude) || fits(magnitude >> magnitude.trailing_zeros()) {
        (nearest, 0)
    } else if rm == Rounding::NearestEven {
        (nearest, INEXACT)
    } else {
        soft::from_integer(negative, magnitude, rm)
    }
}

/// Rounds to an integer in `min..=max`, saturating, and returns its low 64 bits. A NaN gives `max`.
#[inline(always)]
pub fn to_integer<F: Float>(a: F, min: i64, max: u64, rm: Rounding) -> (u64, u8) {
    // C's casts truncate, so that is the mode worth a fast path.
    let wide = a.widen();
    if rm == Rounding::TowardZero && wide >= min as f64 && wide < max.min(1 << 62) as f64 {
        let integer = wide as i64;
        return (integer as u64, flag_if(integer as f64 != wide, INEXACT));
    }
    soft::to_integer(a, min, max, rm)
}

#[inline(always)]
pub fn equal<F: Float>(a: F, b: F) -> (bool, u8) {
    if a.partial_cmp(&b).is_none() {
        return (false, soft::nan_flags(&[a, b]));
    }
    (a == b, 0)
}

#[inline(always)]
pub fn less<F: Float>(a: F, b: F) -> (bool, u8) {
    (a < b, flag_if(a.partial_cmp(&b).is_none(), INVALID))
}

#[inline(always)]
pub fn less_or_equal<F: Float>(a: F, b: F) -> (bool, u8) {
    (a <= b, flag_if(a.partial_cmp(&b).is_none(), INVALID))
}

/// IEEE 754-2019 `minimumNumber`: -0 is below +0, and a number beats a NaN.
#[inline(always)]
pub fn min<F: Float>(a: F, b: F) -> (F, u8) {
    select(a, b, a < b || a == b && a.is_negative())
}

/// IEEE 754-2019 `maximumNumber`.
#[inline(always)]
pub fn max<F: Float>(a: F, b: F) -> (F, u8) {
    select(a, b, a > b || a == b && b.is_negative())
}

#[inline(always)]
fn select<F: Float>(a: F, b: F, first: bool) -> (F, u8) {
    if a.partial_cmp(&b).is_none() {
        return soft::number_of(a, b);
    }
    (if first { a } else { b }, 0)
}

/// The one-hot mask of FCLASS.
pub fn classify<F: Float>(a: F) -> u64 {
    let rank = match a.magnitude() {
        _ if a.is_signaling() => return 1 << 8,
        _ if a.is_nan() => return 1 << 9,
        0 => 0,
        bits if bits < F::MIN_NORMAL => 1,
        bits if bits < F::INFINITY => 2,
        _ => 3,
    };
    1 << if a.is_negative() { 3 - rank } else { 4 + rank }
}
