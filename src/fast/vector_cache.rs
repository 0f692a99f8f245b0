//! What the vector instructions that ran lately came to under their `vtype`, so that each is checked
//! only once.

use super::entry::Entry;
use super::vector_kernels::Kernel;
use crate::isa::Inst;
use crate::isa::vector::{Job, Operands, Shape, Vectors};
use crate::memory::PAGE_SIZE;

/// No two instructions of a page share one.
const SLOTS: usize = PAGE_SIZE as usize / 4;

#[derive(Default)]
pub(super) struct VectorCache {
    jobs: Table<(Job, Option<Kernel>)>,
    accesses: Table<(Operands, Shape)>,
}

/// Both give `None` for an instruction that is illegal, or starts in the middle.
impl VectorCache {
    /// The job's `setup` is that of its first run.
    #[inline(always)]
    pub fn job(
        &mut self,
        (entry, inst): (&Entry, impl FnOnce() -> Inst),
        vectors: &Vectors,
        frm: u8,
    ) -> Option<&(Job, Option<Kernel>)> {
        self.jobs.get(entry, key(entry, vectors, frm)?, move || {
            let job = vectors.job(&inst(), frm)?;
            Some((job, Kernel::of(&job, vectors)))
        })
    }

    #[inline(always)]
    pub fn access(
        &mut self,
        (entry, inst): (&Entry, impl FnOnce() -> Inst),
        vectors: &Vectors,
    ) -> Option<&(Operands, Shape)> {
        self.accesses.get(entry, key(entry, vectors, 0)?, move || {
            let inst = inst();
            Some((Operands::of(&inst, vectors.setup)?, inst.op.vector()?.shape))
        })
    }
}

#[inline(always)]
fn key(entry: &Entry, vectors: &Vectors, frm: u8) -> Option<u64> {
    // No supported type has all its bits set.
    let vtype = vectors.setup.vtype.map_or(u8::MAX, |it| it.bits());
    let key = u64::from(entry.imm as u32)
        | u64::from(entry.link as u16) << 32
        | u64::from(vtype) << 48
        | u64::from(frm) << 56;
    (vectors.setup.vstart == 0).then_some(key)
}

/// Direct-mapped, and empty until it is first used.
struct Table<T>(Vec<Option<(u64, T)>>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> Table<T> {
    #[inline(always)]
    fn get(&mut self, entry: &Entry, key: u64, make: impl FnOnce() -> Option<T>) -> Option<&T> {
        let slot = usize::from(entry.offset / 4);
        if !matches!(self.0.get(slot), Some(Some((known, _))) if *known == key) {
            self.fill(slot, key, make);
        }
        self.0[slot].as_ref().map(|(_, value)| value)
    }

    #[cold]
    #[inline(never)]
    fn fill(&mut self, slot: usize, key: u64, make: impl FnOnce() -> Option<T>) {
        self.0.resize(SLOTS, None);
        self.0[slot] = make().map(|value| (key, value));
    }
}
