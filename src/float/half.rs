//! IEEE 754 binary16, which RVA23 only stores and converts.

use super::{Float, Rounding, soft};
use std::cmp::Ordering;
use std::ops::{Add, Div, Mul, Neg, Sub};

#[derive(Clone, Copy, Debug)]
pub struct Half(u16);

impl Float for Half {
    const BITS: u32 = 16;
    const FRACTION_BITS: u32 = 10;

    fn from_raw(bits: u64) -> Self {
        Self(bits as u16)
    }

    fn raw(self) -> u64 {
        self.0.into()
    }

    fn from_i64(value: i64) -> Self {
        Self::narrow(value as f64)
    }

    fn from_u64(value: u64) -> Self {
        Self::narrow(value as f64)
    }

    fn narrow(value: f64) -> Self {
        soft::convert(value, Rounding::NearestEven).0
    }

    fn widen(self) -> f64 {
        soft::convert(self, Rounding::NearestEven).0
    }

    fn host_sqrt(self) -> Self {
        Self::narrow(self.widen().sqrt())
    }

    fn host_mul_add(self, _: Self, _: Self) -> Option<Self> {
        None
    }
}

/// binary64 has over twice the precision, so rounding to it first does no harm.
macro_rules! operators {
    ($($operator:ident $method:ident)*) => {$(
        impl $operator for Half {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                Self::narrow(self.widen().$method(other.widen()))
            }
        }
    )*};
}

operators!(Add add Sub sub Mul mul Div div);

impl Neg for Half {
    type Output = Self;

    fn neg(self) -> Self {
        Self::from_raw(self.raw() ^ Self::SIGN)
    }
}

impl PartialEq for Half {
    fn eq(&self, other: &Self) -> bool {
        self.widen() == other.widen()
    }
}

impl PartialOrd for Half {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.widen().partial_cmp(&other.widen())
    }
}
