//! What the fast interpreter keeps for one hart.

use super::PageId;
use crate::event::AccessKind;
use crate::isa::FenceSet;
use crate::memory::{PAGE_SIZE, Tlb, page_of};
use crate::rvwmo::{Bytes, ReorderBuffer, Time};

/// How many of a hart's latest direct stores can be undone and put back into its buffer.
pub const RECALL_STORES: usize = 16;

const FETCH_ENTRIES: usize = 256;

/// The undo record of a store that went straight to RAM.
#[derive(Clone, Copy, Debug, Default)]
pub struct DirectStore {
    /// Its offset into RAM.
    pub offset: usize,
    /// The aligned doubleword around it, as it was before.
    pub old: u64,
    pub pc: u64,
    pub size: u8,
}

#[derive(Clone, Copy)]
pub(super) struct FetchEntry {
    /// The page's virtual address.
    pub tag: u64,
    pub page: PageId,
}

const EMPTY: FetchEntry = FetchEntry { tag: 1, page: 0 };

pub struct Lane {
    pub tlb: Tlb,
    pub(super) fetch: [FetchEntry; FETCH_ENTRIES],
    /// The virtual address of the page being run.
    pub(super) base: u64,
    /// The physical address of RAM.
    pub(super) ram_base: u64,
    /// The exposed address of the decoded pages, which far jumps look in.
    pub(super) pages: usize,
    /// Whether floating point may take its short cut.
    pub(super) quick_float: bool,
    pub(super) undo: [DirectStore; RECALL_STORES],
    /// How many direct stores have been made since the last commit.
    stores: usize,
    /// How many of those precede an access that the engine has performed.
    pub overtaken: usize,
    /// How often direct accesses have changed memory since the machine last asked.
    pub changes: u64,
    /// The global time, which stands still while the fast interpreter runs.
    pub now: Time,
}

impl Lane {
    pub fn new(ram_base: u64) -> Self {
        Self {
            tlb: Tlb::new(),
            fetch: [EMPTY; FETCH_ENTRIES],
            base: 0,
            ram_base,
            pages: 0,
            quick_float: false,
            undo: [DirectStore::default(); RECALL_STORES],
            stores: 0,
            overtaken: 0,
            changes: 0,
            now: 0,
        }
    }

    /// The decoded page that holds `pc`, if its translation is cached.
    #[inline(always)]
    pub fn code_page(&self, pc: u64) -> Option<PageId> {
        let entry = self.fetch[fetch_index(pc)];
        (entry.tag == page_of(pc)).then_some(entry.page)
    }

    pub fn set_code_page(&mut self, pc: u64, page: PageId) {
        self.fetch[fetch_index(pc)] = FetchEntry {
            tag: page_of(pc),
            page,
        };
    }

    pub fn flush_code_pages(&mut self) {
        self.fetch = [EMPTY; FETCH_ENTRIES];
    }

    pub fn flush_page(&mut self, address: u64) {
        self.tlb.flush_page(address);
        self.fetch[fetch_index(address)] = EMPTY;
    }

    pub fn flush(&mut self) {
        self.tlb.flush();
        self.flush_code_pages();
    }

    pub fn reset(&mut self) {
        self.flush();
        (self.stores, self.overtaken, self.changes) = (0, 0, 0);
    }

    #[inline(always)]
    pub fn record(&mut self, store: DirectStore) {
        self.undo[self.stores % RECALL_STORES] = store;
        self.stores = self.stores.wrapping_add(1);
    }

    #[inline]
    pub fn store_count(&self) -> usize {
        self.stores
    }

    /// The direct stores that can still be undone, newest first.
    pub fn stores(&self) -> impl Iterator<Item = DirectStore> {
        let newest_first = (0..self.stores).rev().take(RECALL_STORES);
        newest_first.map(|number| self.undo[number % RECALL_STORES])
    }

    /// Gives up the chance to undo them: they count as performed now.
    #[inline]
    pub fn commit(&mut self, buffer: &mut ReorderBuffer) {
        if self.stores != 0 {
            (self.stores, self.overtaken) = (0, 0);
            self.changes += 1;
            buffer.note_performed(FenceSet::W, self.now);
        }
    }

    /// Notes an AMO, LR or SC that went straight to RAM. It follows all that came before, and
    /// cannot be undone.
    #[inline]
    pub fn record_atomic(
        &mut self,
        buffer: &mut ReorderBuffer,
        kind: AccessKind,
        bytes: Bytes,
        changed: bool,
    ) {
        self.commit(buffer);
        self.changes += u64::from(changed);
        buffer.note_direct_atomic(kind, bytes, self.now);
    }
}

#[inline(always)]
fn fetch_index(pc: u64) -> usize {
    (pc / PAGE_SIZE) as usize % FETCH_ENTRIES
}
