//! One hart's cached translations, and what the fast interpreter's handlers reach through them.

use super::PageId;
use crate::memory::{PAGE_SIZE, Tlb, page_of};
use crate::rvwmo::Time;

const FETCH_ENTRIES: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct FetchEntry {
    /// The page's virtual address.
    pub tag: u64,
    pub page: PageId,
}

const EMPTY: FetchEntry = FetchEntry { tag: 1, page: 0 };

pub struct HartCache {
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
    /// The exposed address of the undo log.
    pub(super) undo: usize,
    /// The global time, which stands still while the fast interpreter runs.
    pub(super) now: Time,
}

impl HartCache {
    pub fn new(ram_base: u64) -> Self {
        Self {
            tlb: Tlb::new(),
            fetch: [EMPTY; FETCH_ENTRIES],
            base: 0,
            ram_base,
            pages: 0,
            quick_float: false,
            undo: 0,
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
}

#[inline(always)]
fn fetch_index(pc: u64) -> usize {
    (pc / PAGE_SIZE) as usize % FETCH_ENTRIES
}
