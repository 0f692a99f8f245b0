//! How fast the guest's clock goes.

use std::fmt;
use std::str::FromStr;

const UNIT: u64 = 1000;

/// Nanoseconds for each instruction, in thousandths.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(try_from = "f64", into = "f64")]
pub struct ClockRate(u64);

impl ClockRate {
    pub const NORMAL: Self = Self(UNIT);

    #[inline]
    pub fn nanos(self, steps: u64) -> u64 {
        ((steps / UNIT).saturating_mul(self.0)).saturating_add(steps % UNIT * self.0 / UNIT)
    }
}

impl Default for ClockRate {
    fn default() -> Self {
        Self::NORMAL
    }
}

impl TryFrom<f64> for ClockRate {
    type Error = &'static str;

    fn try_from(rate: f64) -> Result<Self, Self::Error> {
        match (0.001..=1e6).contains(&rate) {
            true => Ok(Self((rate * UNIT as f64).round() as u64)),
            false => Err("a clock's rate must be from 0.001 to 1000000"),
        }
    }
}

impl From<ClockRate> for f64 {
    fn from(rate: ClockRate) -> Self {
        rate.0 as f64 / UNIT as f64
    }
}

impl FromStr for ClockRate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::try_from(text.replace('_', "").parse().unwrap_or(f64::NAN))
    }
}

impl fmt::Display for ClockRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f64::from(*self).fmt(f)
    }
}
