//! Numbers, labels and the values made of them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{Parsed, expected, is_name_character, mistake, quoted};

/// Reads a decimal, `0x` or `0b` number that fits 64 bits, signed or not.
pub(super) fn number(text: &str) -> Parsed<'_, i64> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text).trim_start();
    let (radix, digits) = match unsigned.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => (16, digits),
        Some(("0b" | "0B", digits)) => (2, digits),
        _ => (10, unsigned),
    };
    if digits.is_empty() || !digits.chars().all(|c| c.is_digit(radix)) {
        return expected("a number", text);
    }
    match (u64::from_str_radix(digits, radix), text.starts_with('-')) {
        (Ok(magnitude), false) => Ok(magnitude as i64),
        (Ok(magnitude), true) if magnitude <= 1 << 63 => Ok(magnitude.wrapping_neg() as i64),
        _ => mistake(text, format!("{} does not fit in 64 bits", quoted(text))),
    }
}

pub(super) fn number_in(text: &str, range: RangeInclusive<i64>) -> Parsed<'_, i64> {
    let value = number(text)?;
    if !range.contains(&value) {
        let what = format!("a number from {} to {}", range.start(), range.end());
        return expected(&what, text);
    }
    Ok(value)
}

/// Splits a value into an upper part and the sign-extended low 12 bits that complete it.
pub(super) fn split_low(value: i64) -> (i64, i32) {
    let low = value << 52 >> 52;
    (value.wrapping_sub(low), low as i32)
}

#[derive(Default)]
pub(super) struct Labels {
    named: BTreeMap<String, u64>,
    /// Numeric labels, by number and line.
    local: BTreeMap<(u64, usize), u64>,
}

impl Labels {
    pub fn define<'a>(&mut self, name: &'a str, line: usize, address: u64) -> Parsed<'a, ()> {
        if let Ok(number) = name.parse() {
            self.local.insert((number, line), address);
        } else if name == "." || name.starts_with(|c: char| c.is_ascii_digit()) {
            return expected("a label", name);
        } else if self.named.insert(name.to_owned(), address).is_some() {
            return mistake(name, format!("label {} is defined twice", quoted(name)));
        }
        Ok(())
    }

    pub fn into_named(self) -> BTreeMap<String, u64> {
        self.named
    }

    fn find(&self, name: &str, line: usize) -> Option<u64> {
        let local = |direction| name.strip_suffix(direction)?.parse::<u64>().ok();
        let address = match (local('b'), local('f')) {
            (Some(n), _) => self.local.range((n, 0)..=(n, line)).next_back()?.1,
            (_, Some(n)) => self.local.range((n, line + 1)..=(n, usize::MAX)).next()?.1,
            _ => self.named.get(name)?,
        };
        Some(*address)
    }
}

/// Where a statement stands.
pub(super) struct Scope<'l> {
    /// `None` in the first pass, where every label stands for the current address.
    pub labels: Option<&'l Labels>,
    pub line: usize,
    pub pc: u64,
}

impl Scope<'_> {
    /// Reads a number, or a label or `.` with an optional offset.
    pub fn address<'a>(&self, text: &'a str) -> Parsed<'a, u64> {
        if let Ok(value) = number(text) {
            return Ok(value as u64);
        }
        let (name, offset) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
        let name = name.trim_end();
        if name.is_empty() || !name.chars().all(is_name_character) {
            return expected("a label", text);
        }
        let offset = if offset.is_empty() {
            0
        } else {
            number(offset)?
        };
        let Some(labels) = self.labels.filter(|_| name != ".") else {
            return Ok(self
                .pc
                .wrapping_add_signed(if name == "." { offset } else { 0 }));
        };
        match labels.find(name, self.line) {
            Some(address) => Ok(address.wrapping_add_signed(offset)),
            None => mistake(name, format!("undefined label {}", quoted(name))),
        }
    }

    /// The distance to an address.
    pub fn distance<'a>(&self, text: &'a str) -> Parsed<'a, i64> {
        Ok(self.address(text)?.wrapping_sub(self.pc) as i64)
    }

    /// The distance to a jump's target, which must be even and fit `bits` bits.
    pub fn target<'a>(&self, text: &'a str, bits: u32) -> Parsed<'a, i32> {
        let (distance, reach) = (self.distance(text)?, 1 << (bits - 1));
        if !(-reach..reach).contains(&distance) {
            let message = format!(
                "{} is beyond this jump's reach of {reach} bytes",
                quoted(text)
            );
            return mistake(text, message);
        }
        if distance % 2 != 0 {
            return mistake(text, format!("{} is at an odd address", quoted(text)));
        }
        Ok(distance as i32)
    }

    /// A 12-bit immediate: a number, or `%lo(address)`.
    pub fn low_immediate<'a>(&self, text: &'a str) -> Parsed<'a, i32> {
        match argument_of("%lo(", text) {
            Some(address) => Ok(split_low(self.address(address)? as i64).1),
            None => Ok(number_in(text, -2048..=2047)? as i32),
        }
    }

    /// A 20-bit immediate, shifted into place: a number, or `%hi(address)`.
    pub fn upper_immediate<'a>(&self, text: &'a str) -> Parsed<'a, i32> {
        match argument_of("%hi(", text) {
            Some(address) => Ok(split_low(self.address(address)? as i64).0 as i32),
            None => Ok((number_in(text, -0x80000..=0xfffff)? << 12) as i32),
        }
    }
}

fn argument_of<'a>(opening: &str, text: &'a str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(opening.len())?;
    let argument = rest.strip_suffix(')')?.trim();
    start.eq_ignore_ascii_case(opening).then_some(argument)
}
