//! Register numbers and names.

use std::fmt;

/// An integer or floating-point register: `x0`..`x31` are 0..31, and `f0`..`f31` are 32..63.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Reg(u8);

#[rustfmt::skip]
const ABI_NAMES: [&str; 64] = [
    "zero", "ra", "sp", "gp", "tp", "t0", "t1", "t2", "s0", "s1", "a0", "a1", "a2", "a3", "a4", "a5",
    "a6", "a7", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11", "t3", "t4", "t5", "t6",
    "ft0", "ft1", "ft2", "ft3", "ft4", "ft5", "ft6", "ft7", "fs0", "fs1", "fa0", "fa1", "fa2", "fa3", "fa4", "fa5",
    "fa6", "fa7", "fs2", "fs3", "fs4", "fs5", "fs6", "fs7", "fs8", "fs9", "fs10", "fs11", "ft8", "ft9", "ft10", "ft11",
];

impl Reg {
    pub const ZERO: Self = Self::x(0);
    pub const RA: Self = Self::x(1);
    pub const SP: Self = Self::x(2);
    pub const A0: Self = Self::x(10);
    pub const A1: Self = Self::x(11);

    /// The integer register named by the low five bits of `number`.
    pub const fn x(number: u8) -> Self {
        Self(number & 31)
    }

    /// The floating-point register named by the low five bits of `number`.
    pub const fn f(number: u8) -> Self {
        Self(32 | number & 31)
    }

    /// Always below 64, visibly so to the optimiser.
    #[inline(always)]
    pub const fn index(self) -> usize {
        (self.0 & 63) as usize
    }

    /// The number within its own register file.
    pub const fn number(self) -> u8 {
        self.0 & 31
    }

    /// The upper half of the pair that starts at this even register. Both halves of `x0` are `x0`.
    pub const fn partner(self) -> Self {
        Self(self.0 | (self.0 != 0) as u8)
    }

    pub const fn is_float(self) -> bool {
        self.0 >= 32
    }

    /// Reads an ABI name, `xN` or `fN`, in any letter case.
    pub fn parse(text: &str) -> Option<Self> {
        let name = text.to_ascii_lowercase();
        let name = if name == "fp" { "s0" } else { &name };
        if let Some(index) = ABI_NAMES.iter().position(|abi| *abi == name) {
            return Some(Self(index as u8));
        }
        let (file, digits) = name.split_at_checked(1)?;
        let number: u8 = digits.parse().ok()?;
        match file {
            _ if number > 31 || digits.starts_with('+') => None,
            "x" => Some(Self::x(number)),
            "f" => Some(Self::f(number)),
            _ => None,
        }
    }
}

impl fmt::Display for Reg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(ABI_NAMES[self.index()])
    }
}

impl fmt::Debug for Reg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
