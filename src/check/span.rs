//! Sets of bytes within a doubleword.

/// Some bytes of one aligned doubleword.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    /// The physical address divided by 8.
    pub word: u64,
    /// One bit per byte.
    pub bytes: u8,
}

impl Span {
    /// The bytes of a naturally aligned access.
    pub fn new(physical: u64, size: u8) -> Self {
        Self {
            word: physical / 8,
            bytes: (((1_u32 << size.min(8)) - 1) << (physical % 8)) as u8,
        }
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.word == other.word && self.bytes & other.bytes != 0
    }

    pub fn with(self, bytes: u8) -> Self {
        Self { bytes, ..self }
    }

    /// The offsets of its bytes in the doubleword.
    pub fn offsets(self) -> impl Iterator<Item = usize> {
        (0..8).filter(move |offset| self.bytes >> offset & 1 != 0)
    }

    /// The address of its first byte.
    pub fn physical(self) -> u64 {
        self.word * 8 + u64::from(self.bytes.trailing_zeros() % 8)
    }

    /// Moves an access's value to where it lies in the doubleword.
    pub fn place(self, value: u64) -> u64 {
        value << (self.physical() % 8 * 8)
    }

    /// Its bytes of a doubleword, moved down.
    pub fn extract(self, doubleword: u64) -> u64 {
        (doubleword & self.bits()) >> (self.physical() % 8 * 8)
    }

    /// A mask of its bytes in the doubleword.
    pub fn bits(self) -> u64 {
        const BITS: [u64; 256] = {
            let mut bits = [0; 256];
            let mut bytes = 1;
            while bytes < 256 {
                bits[bytes] = bits[bytes >> 1] << 8 | ((bytes as u64 & 1) * 0xff);
                bytes += 1;
            }
            bits
        };
        BITS[usize::from(self.bytes)]
    }
}
