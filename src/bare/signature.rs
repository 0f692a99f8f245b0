//! The memory signature that architecture tests compare, in Spike's format.

use std::num::NonZeroU8;
use std::ops::Range;
use std::sync::Arc;

use super::{BootError, load};
use crate::elf::{Elf, Image};
use crate::machine::Core;

/// The bytes from `begin_signature` to `end_signature`.
pub struct Signature(Range<u64>);

impl Signature {
    /// Finds the signature of a program that is loaded in `core`.
    pub fn find(elf: &Arc<Elf>, core: &Core) -> Result<Self, BootError> {
        let image = &Image {
            elf: elf.clone(),
            bias: 0,
        };
        let refuse = |problem| BootError::file(image.elf.path(), format!("--signature {problem}"));
        let [Some(begin), Some(end)] =
            ["begin_signature", "end_signature"].map(|name| image.elf.symbol(name))
        else {
            return Err(refuse(
                "needs the symbols begin_signature and end_signature",
            ));
        };
        let start = load::physical(image, begin.address);
        let length = end.address.checked_sub(begin.address);
        let range = length.filter(|&length| super::is_ram(core, start, length));
        let range = range.map(|length| Self(start..start + length));
        range.ok_or_else(|| refuse("needs begin_signature below end_signature, both in RAM"))
    }

    /// One line of hexadecimal for each `granularity` bytes, read as a little-endian number.
    pub fn render(&self, core: &Core, granularity: NonZeroU8) -> String {
        let width = usize::from(granularity.get());
        let mut text = String::new();
        for start in self.0.clone().step_by(width) {
            let mut line = vec![0; width];
            core.peek(start, &mut line[..width.min((self.0.end - start) as usize)]);
            text.extend(line.iter().rev().map(|byte| format!("{byte:02x}")));
            text.push('\n');
        }
        text
    }
}
