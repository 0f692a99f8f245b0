//! What the arithmetic needs to know about binary32 and binary64.

use std::ops::{Add, Div, Mul, Neg, Sub};

/// A binary interchange format. Bit patterns are zero-extended to 64 bits.
pub trait Float:
    Copy
    + PartialOrd
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
{
    const BITS: u32;
    const FRACTION_BITS: u32;

    const SIGN: u64 = 1 << (Self::BITS - 1);
    const MIN_NORMAL: u64 = 1 << Self::FRACTION_BITS;
    const INFINITY: u64 = Self::SIGN - Self::MIN_NORMAL;
    const CANONICAL_NAN: u64 = Self::INFINITY | Self::MIN_NORMAL >> 1;
    /// The exponent of the smallest subnormal number.
    const MIN_QUANTUM: i32 =
        1 - (Self::INFINITY >> (Self::FRACTION_BITS + 1)) as i32 - Self::FRACTION_BITS as i32;
    /// The bits of a 64-bit register that are all ones around a value of this format.
    const BOX: u64 = !(u64::MAX >> (64 - Self::BITS));

    /// Takes the low bits of `bits`.
    fn from_raw(bits: u64) -> Self;
    fn raw(self) -> u64;

    // The host's operations. They round to nearest, ties to even.
    fn from_i64(value: i64) -> Self;
    fn from_u64(value: u64) -> Self;
    fn narrow(value: f64) -> Self;
    fn widen(self) -> f64;
    fn host_sqrt(self) -> Self;
    fn host_mul_add(self, b: Self, c: Self) -> Option<Self>;

    /// Reads a register. A value that is not properly NaN-boxed reads as the canonical NaN.
    #[inline(always)]
    fn unbox(register: u64) -> Self {
        Self::from_raw(if register >= Self::BOX {
            register
        } else {
            Self::CANONICAL_NAN
        })
    }

    #[inline(always)]
    fn boxed(self) -> u64 {
        Self::BOX | self.raw()
    }

    #[inline(always)]
    fn with_sign(negative: bool, magnitude: u64) -> Self {
        Self::from_raw(u64::from(negative) << (Self::BITS - 1) | magnitude)
    }

    /// The bits without the sign.
    #[inline(always)]
    fn magnitude(self) -> u64 {
        self.raw() & (Self::SIGN - 1)
    }

    #[inline(always)]
    fn is_negative(self) -> bool {
        self.raw() & Self::SIGN != 0
    }

    #[inline(always)]
    fn is_zero(self) -> bool {
        self.magnitude() == 0
    }

    #[inline(always)]
    fn is_finite(self) -> bool {
        self.magnitude() < Self::INFINITY
    }

    #[inline(always)]
    fn is_infinite(self) -> bool {
        self.magnitude() == Self::INFINITY
    }

    #[inline(always)]
    fn is_nan(self) -> bool {
        self.magnitude() > Self::INFINITY
    }

    #[inline(always)]
    fn is_signaling(self) -> bool {
        self.is_nan() && self.magnitude() < Self::CANONICAL_NAN
    }

    /// A finite number's magnitude as `(significand, exponent)`, worth `significand * 2^exponent`.
    #[inline(always)]
    fn parts(self) -> (u64, i32) {
        let scale = (self.magnitude() >> Self::FRACTION_BITS).saturating_sub(1);
        let significand = self.magnitude() - (scale << Self::FRACTION_BITS);
        (significand, Self::MIN_QUANTUM + scale as i32)
    }
}

macro_rules! implement {
    ($float:ty, $bits:ty, $fused:ident) => {
        impl Float for $float {
            const BITS: u32 = <$bits>::BITS;
            const FRACTION_BITS: u32 = <$float>::MANTISSA_DIGITS - 1;

            #[inline(always)]
            fn from_raw(bits: u64) -> Self {
                Self::from_bits(bits as $bits)
            }

            #[inline(always)]
            fn raw(self) -> u64 {
                self.to_bits().into()
            }

            #[inline(always)]
            fn from_i64(value: i64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn from_u64(value: u64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn narrow(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn widen(self) -> f64 {
                self.into()
            }

            #[inline(always)]
            fn host_sqrt(self) -> Self {
                self.sqrt()
            }

            #[inline(always)]
            fn host_mul_add(self, b: Self, c: Self) -> Option<Self> {
                super::fused::$fused(self, b, c)
            }
        }
    };
}

implement!(f32, u32, single);
implement!(f64, u64, double);
