//! Reads a fuzzer's bytes as a series of choices.

/// Once the bytes run out, every choice is the first.
pub struct Choices<'a>(pub &'a [u8]);

impl Choices<'_> {
    pub fn is_spent(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// A little-endian number of this many bytes.
    pub fn number(&mut self, bytes: u32) -> u64 {
        (0..bytes).fold(0, |number, at| number | u64::from(self.byte()) << (8 * at))
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        let bytes = if items.len() > 256 { 2 } else { 1 };
        items[self.number(bytes) as usize % items.len()]
    }

    /// A power of two, its negative, or a neighbour of either: where overflows lie.
    pub fn edge(&mut self) -> u64 {
        let power = 1u64 << (self.byte() % 64);
        let power = self.pick(&[power, power.wrapping_neg()]);
        power.wrapping_add_signed(self.pick(&[0, -1, 1, -8, -4096]))
    }
}

/// The `imm` of a vector instruction. Mostly it has one field, and registers that start a group of four.
pub fn vector_fields(bits: u32) -> i32 {
    let bits = bits.wrapping_mul(0x9e37_79b9).rotate_left(11);
    (bits
        & if bits.is_multiple_of(4) {
            u32::MAX
        } else {
            0x03ce_0e00
        }) as i32
}
