//! Arithmetic on the host's floating-point unit, rounding to nearest even.
//!
//! An operation gives a result only when it provably raises no flag but inexact. We never read the
//! host's flags, which is slow and not portable: separate tests tell whether a result is exact.

use super::Float;

/// Whether a rounded result rules out overflow, underflow and NaNs. The smallest normal number
/// does not, because a tiny result can round up to it.
#[inline(always)]
pub(super) fn is_in_range<F: Float>(result: F) -> bool {
    result.magnitude().wrapping_sub(F::MIN_NORMAL + 1) < F::INFINITY - F::MIN_NORMAL - 1
}

/// A tiny sum is always exact, so it cannot underflow.
#[inline(always)]
pub fn add<F: Float>(a: F, b: F) -> Option<F> {
    let sum = a + b;
    sum.is_finite().then_some(sum)
}

#[inline(always)]
pub fn mul<F: Float>(a: F, b: F) -> Option<F> {
    let product = a * b;
    (is_in_range(product) || product.is_zero() && (a.is_zero() || b.is_zero())).then_some(product)
}

#[inline(always)]
pub fn div<F: Float>(a: F, b: F) -> Option<F> {
    let quotient = a / b;
    (is_in_range(quotient) || quotient.is_zero() && a.is_zero()).then_some(quotient)
}

/// A root is never tiny.
#[inline(always)]
pub fn sqrt<F: Float>(a: F) -> Option<F> {
    (a.raw() < F::INFINITY).then(|| a.host_sqrt())
}

#[inline(always)]
pub fn mul_add<F: Float>(a: F, b: F, c: F) -> Option<F> {
    let result = a.host_mul_add(b, c)?;
    (is_in_range(result) || result.is_zero() && (a.is_zero() || b.is_zero())).then_some(result)
}

/// Whether the rounded `sum` is exactly `a + b`. Taking the larger operand back off is error-free
/// (Dekker), so it leaves the other operand only if nothing was lost.
#[inline(always)]
pub(super) fn is_sum<F: Float>(a: F, b: F, sum: F) -> bool {
    (sum - a == b) & (sum - b == a)
}

/// A finite, non-zero magnitude as `(odd, exponent)`, worth `odd * 2^exponent`.
#[inline(always)]
fn odd_parts<F: Float>(value: F) -> (u64, i32) {
    let (significand, exponent) = value.parts();
    let zeros = significand.trailing_zeros();
    (significand >> zeros, exponent + zeros as i32)
}

/// Whether `product` is exactly `a * b`, given that it is so to within one rounding. They cannot
/// then differ by a power of two, so comparing odd parts is enough.
#[inline(always)]
pub(super) fn is_product<F: Float>(a: F, b: F, product: F) -> bool {
    let odd = |value: F| u128::from(odd_parts(value).0);
    product.is_zero() || odd(a) * odd(b) == odd(product)
}

/// Whether `result`, which [`mul_add`] gave, is exactly `a * b + c`. Rounding always clears the
/// lowest set bit of an inexact value, so it is enough to see whether that bit survived.
#[inline(always)]
pub(super) fn is_mul_add<F: Float>(a: F, b: F, c: F, result: F) -> bool {
    if a.is_zero() || b.is_zero() {
        return true;
    }
    let ((a_odd, a_exponent), (b_odd, b_exponent)) = (odd_parts(a), odd_parts(b));
    let mut lowest = a_exponent + b_exponent;
    if !c.is_zero() {
        let (c_odd, c_exponent) = odd_parts(c);
        if c_exponent == lowest {
            let product = u128::from(a_odd) * u128::from(b_odd);
            let sum = if a.is_negative() ^ b.is_negative() == c.is_negative() {
                product + u128::from(c_odd)
            } else {
                product.abs_diff(c_odd.into())
            };
            lowest += sum.trailing_zeros() as i32;
        } else {
            lowest = lowest.min(c_exponent);
        }
    }
    odd_parts(result).1 == lowest
}
