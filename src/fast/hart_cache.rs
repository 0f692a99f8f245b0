//! One hart's cached translations, and what the fast interpreter's handlers reach through them.

use super::vector_cache::VectorCache;
use crate::hart::Hart;
use crate::memory::{Ram, Tlb, UndoLog};
use crate::rvwmo::Time;
use std::io;

/// Whether a hart's direct stores may be taken back. If not, they need only be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undo {
    Never = 0,
    Possible = 1,
}

/// All that untracked code can touch.
pub struct Reach<'a> {
    pub hart: &'a mut Hart,
    pub cache: &'a mut HartCache,
    pub ram: &'a mut Ram,
    pub log: &'a mut UndoLog,
    pub undo: Undo,
}

/// A platform's name for all of a hart's state that decides how addresses translate.
pub type Context = u32;

pub struct HartCache {
    pub tlb: Tlb,
    /// The TLBs of the privilege contexts that the hart is not in. One without a context is empty.
    parked: Vec<(Option<Context>, Tlb)>,
    /// The virtual address of the page being run.
    pub(super) base: u64,
    /// The physical address of RAM.
    pub(super) ram_base: u64,
    /// The exposed address of the decoded pages, which far jumps look in.
    pub(super) pages: usize,
    /// Whether floating point may take its short cut.
    pub(super) quick_float: bool,
    /// The exposed address of the undo log.
    pub(super) undo: usize,
    /// The global time, which stands still while the fast interpreter runs.
    pub now: Time,
    /// Whether direct stores need their undo records.
    pub(super) may_undo: bool,
    pub(super) vectors: VectorCache,
}

impl HartCache {
    /// It must only ever be used with this RAM.
    pub fn new(ram: &mut Ram) -> io::Result<Self> {
        Ok(Self {
            tlb: Tlb::new(ram.bytes_mut().as_mut_ptr().expose_provenance())?,
            parked: Vec::new(),
            base: 0,
            ram_base: ram.physical(0),
            pages: 0,
            quick_float: false,
            undo: 0,
            now: 0,
            may_undo: true,
            vectors: VectorCache::default(),
        })
    }

    /// Its TLBs for all contexts.
    #[inline(always)]
    pub fn for_each_tlb(&mut self, mut visit: impl FnMut(&mut Tlb)) {
        visit(&mut self.tlb);
        self.parked.iter_mut().for_each(|(_, tlb)| visit(tlb));
    }

    pub fn tlbs(&self) -> impl Iterator<Item = &Tlb> {
        [&self.tlb]
            .into_iter()
            .chain(self.parked.iter().map(|(_, tlb)| tlb))
    }

    /// Afterwards the hart may be in any context.
    pub fn flush(&mut self) {
        self.for_each_tlb(Tlb::flush);
        self.parked.iter_mut().for_each(|parked| parked.0 = None);
    }

    /// The hart is in the context `present`.
    pub fn flush_all_but(&mut self, kept: Context, present: Context) {
        if present != kept {
            self.tlb.flush();
        }
        let others = self.parked.iter_mut().filter(|(it, _)| *it != Some(kept));
        others.for_each(|(_, tlb)| tlb.flush());
    }

    /// Parks the TLB of the context that the hart leaves, and takes up another.
    pub fn switch(&mut self, from: Context, to: Context) {
        let find = |wanted: Option<Context>| self.parked.iter().position(|it| it.0 == wanted);
        if let Some(at) = find(Some(to)).or_else(|| find(None)) {
            self.parked[at].0 = Some(from);
            std::mem::swap(&mut self.tlb, &mut self.parked[at].1);
        } else if let Ok(new) = self.tlb.sibling() {
            (self.parked).push((Some(from), std::mem::replace(&mut self.tlb, new)));
        } else {
            self.tlb.flush();
        }
    }
}
