//! What the vector instructions that ran lately came to under their `vtype`, so that each is checked
//! only once.

use super::entry::Entry;
use super::vector_kernels::Kernel;
use crate::isa::vector::{Job, Operands, Shape, Vectors};
use crate::memory::PAGE_SIZE;

/// No two instructions of a page share one.
const SLOTS: usize = PAGE_SIZE as usize / 4;

#[derive(Default)]
pub(super) struct VectorCache {
    pub kernels: Table<Kernel>,
    /// Those that have no kernel. Each `setup` is that of its first run.
    pub jobs: Table<Job>,
    pub accesses: Table<(Operands, Shape)>,
}

/// An instruction, with all that it is checked against.
#[derive(Clone, Copy)]
pub(super) struct Key {
    slot: usize,
    bits: u64,
}

impl Key {
    /// `None` if it starts in the middle.
    #[inline(always)]
    pub fn new(entry: &Entry, vectors: &Vectors, frm: u8) -> Option<Self> {
        // No supported type has all its bits set.
        let vtype = vectors.setup.vtype.map_or(u8::MAX, |it| it.bits());
        let bits = u64::from(entry.imm as u32)
            | u64::from(entry.link as u16) << 32
            | u64::from(vtype) << 48
            | u64::from(frm) << 56;
        let slot = usize::from(entry.offset / 4);
        (vectors.setup.vstart == 0).then_some(Self { slot, bits })
    }
}

/// Direct-mapped, and empty until it is first used.
pub(super) struct Table<T>(Vec<(u64, T)>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> Table<T> {
    #[inline(always)]
    pub fn get(&self, key: Key) -> Option<&T> {
        match self.0.get(key.slot) {
            Some((bits, value)) if *bits == key.bits => Some(value),
            _ => None,
        }
    }

    pub fn insert(&mut self, key: Key, value: T) {
        // The entry is true in any slot.
        self.0.resize(SLOTS, (key.bits, value));
        self.0[key.slot] = (key.bits, value);
    }
}
