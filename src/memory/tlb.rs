//! A hart's cache of translations and direct rights. It is invisible: a miss takes longer, and does
//! just what a hit would have done.
#![allow(unsafe_code)]

use super::{Frame, PAGE_SIZE, page_of};
use memmap2::{MmapMut, MmapOptions};
use std::io;
use std::ops::Range;

/// Enough for 4 GiB, so that an address's low word is its index. The host allocates only the parts
/// that are used.
const ENTRIES: usize = 1 << 20;

/// Enough for 16 MiB of code.
pub const CODE_ENTRIES: usize = 1 << 12;

/// Decoded pages are numbered in steps of this much, which translated code uses as an offset.
pub const CODE_PAGE_STRIDE: u32 = 1 << 14;

/// No page's address, even with an access's alignment bits.
const INVALID: u64 = PAGE_SIZE - 1;

/// The page is translated for loads, and for stores. They may still need the engine.
const TRANSLATED: [u64; 2] = [1, 2];
/// The entry is in [`Tlb::listed`].
const LISTED: u64 = 4;

/// What translated code reaches through one host register. Any bytes are a valid value.
///
/// Invariant: a page in `direct`, plus its addend, is the host's address of a whole page of RAM.
#[repr(C)]
pub struct TlbTables {
    /// Left to translated code.
    pub scratch: [u64; 128],
    pub code: [CodeEntry; CODE_ENTRIES],
    /// The page's virtual address if it may be loaded from directly; then the same for stores.
    pub direct: [Column; 2],
    /// Turns a virtual address in the page into the host's.
    pub addends: Column,
    /// The page's virtual address, with the flags above.
    pages: Column,
}

/// Padded, so that the parts of one entry do not compete for one set of the host's cache.
pub type Column = [u64; ENTRIES + 72];

#[repr(C)]
pub struct CodeEntry {
    /// The page's virtual address.
    pub tag: u64,
    /// Its decoded page, times [`CODE_PAGE_STRIDE`].
    pub page: u32,
    /// Its frame, so that translated code can see what the page starts with.
    pub frame: u32,
}

pub struct Tlb {
    tables: MmapMut,
    /// The host's address of RAM.
    origin: u64,
    /// The entries in use.
    listed: Vec<u32>,
    listed_code: Vec<u16>,
    is_code_listed: Box<[u64; CODE_ENTRIES / 64]>,
}

impl Tlb {
    /// For RAM at this address of the host's.
    pub fn new(origin: usize) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        let tables = (options.len(size_of::<TlbTables>()).no_reserve_swap()).map_anon()?;
        // A host without huge pages refuses, which is as good.
        #[cfg(target_os = "linux")]
        tables.advise(memmap2::Advice::NoHugePage).ok();
        let mut tlb = Self {
            tables,
            origin: origin as u64,
            listed: Vec::new(),
            listed_code: Vec::new(),
            is_code_listed: Box::new([0; CODE_ENTRIES / 64]),
        };
        // Zeros name page 0. Only the first entry is asked about that, and the last one by an
        // access that wraps round.
        tlb.clear(0);
        tlb.clear(ENTRIES - 1);
        tlb.tables_mut().code[0].tag = INVALID;
        Ok(tlb)
    }

    /// An empty one for the same RAM.
    pub fn sibling(&self) -> io::Result<Self> {
        Self::new(self.origin as usize)
    }

    #[inline(always)]
    fn tables(&self) -> &TlbTables {
        // SAFETY: the mapping has that size and a page's alignment, and any bytes will do.
        unsafe { &*self.tables.as_ptr().cast() }
    }

    #[inline(always)]
    pub fn tables_mut(&mut self) -> &mut TlbTables {
        // SAFETY: as above.
        unsafe { &mut *self.tables.as_mut_ptr().cast() }
    }

    /// The offset of an access that may go straight to RAM. It is aligned, and its page lies wholly
    /// within RAM.
    #[inline(always)]
    pub fn direct(&self, address: u64, size: u8, store: bool) -> Option<usize> {
        let tag = address & (!(PAGE_SIZE - 1) | u64::from(size).wrapping_sub(1));
        let allowed = self.tables().direct[usize::from(store)][index(address)];
        (allowed == tag).then(|| self.offset(address))
    }

    /// Where `address` is in RAM, if its entry is for its page.
    #[inline(always)]
    fn offset(&self, address: u64) -> usize {
        let host = address.wrapping_add(self.tables().addends[index(address)]);
        host.wrapping_sub(self.origin) as usize
    }

    /// The offset into RAM of `address`, if its translation is cached.
    #[inline]
    pub fn translate(&self, address: u64, store: bool) -> Option<usize> {
        let flag = TRANSLATED[usize::from(store)];
        let page = self.tables().pages[index(address)];
        (page & (!(PAGE_SIZE - 1) | flag) == page_of(address) | flag).then(|| self.offset(address))
    }

    /// Caches that `address` is at `offset` into RAM, and its page likewise.
    pub fn insert(&mut self, address: u64, offset: usize, store: bool) {
        let (at, page) = (index(address), page_of(address));
        let addend = (self.origin + offset as u64).wrapping_sub(address);
        let is_listed = self.tables().pages[at] & LISTED != 0;
        if !is_listed {
            self.listed.push(at as u32);
        }
        let tables = self.tables_mut();
        if !is_listed || (page_of(tables.pages[at]), tables.addends[at]) != (page, addend) {
            (tables.direct[0][at], tables.direct[1][at]) = (INVALID, INVALID);
            (tables.addends[at], tables.pages[at]) = (addend, page | LISTED);
        }
        tables.pages[at] |= TRANSLATED[usize::from(store)];
    }

    /// Lets the fast interpreter make loads, and perhaps stores, whose translation is cached.
    #[inline]
    pub fn allow(&mut self, address: u64, offset: usize, stores_too: bool) {
        for store in [false, true] {
            if (stores_too || !store) && self.translate(address, store) == Some(offset) {
                self.tables_mut().direct[usize::from(store)][index(address)] = page_of(address);
            }
        }
    }

    /// Ends direct stores to the page at this offset into RAM, and perhaps loads. Knowing the one
    /// `address` through which they were allowed saves a search.
    #[inline]
    pub fn forbid(&mut self, offset: usize, address: Option<u64>, loads_too: bool) {
        let host = self.origin + page_of(offset as u64);
        let forbid = |tables: &mut TlbTables, at: usize| {
            if page_of(tables.pages[at]).wrapping_add(tables.addends[at]) == host {
                tables.direct[1][at] = INVALID;
                if loads_too {
                    tables.direct[0][at] = INVALID;
                }
            }
        };
        match address {
            Some(address) => forbid(self.tables_mut(), index(address)),
            None => self.for_each_listed(|tlb, at| forbid(tlb.tables_mut(), at)),
        }
    }

    /// Ends all direct stores.
    pub fn forbid_stores(&mut self) {
        self.for_each_listed(|tlb, at| tlb.tables_mut().direct[1][at] = INVALID);
    }

    /// The offset of each page that may be loaded from directly, and whether it may be stored to.
    pub fn rights(&self) -> impl Iterator<Item = (usize, bool)> {
        self.listed.iter().filter_map(|&at| {
            let [loads, stores] = [0, 1].map(|kind| self.tables().direct[kind][at as usize]);
            let page = [loads, stores].into_iter().find(|&page| page != INVALID)?;
            Some((self.offset(page), stores != INVALID))
        })
    }

    /// The decoded page that holds `pc`, if its translation is cached.
    #[inline(always)]
    pub fn code_page(&self, pc: u64) -> Option<u32> {
        let entry = &self.tables().code[code_index(pc)];
        (entry.tag == page_of(pc)).then_some(entry.page / CODE_PAGE_STRIDE)
    }

    /// The frame must be in RAM.
    pub fn set_code_page(&mut self, pc: u64, page: u32, frame: Frame) {
        let Ok(frame) = frame.try_into() else {
            return;
        };
        let (at, tag, page) = (code_index(pc), page_of(pc), page * CODE_PAGE_STRIDE);
        self.tables_mut().code[at] = CodeEntry { tag, page, frame };
        if self.is_code_listed[at / 64] & 1 << (at % 64) == 0 {
            self.is_code_listed[at / 64] |= 1 << (at % 64);
            self.listed_code.push(at as u16);
        }
    }

    pub fn flush_code_pages(&mut self) {
        while let Some(at) = self.listed_code.pop() {
            self.tables_mut().code[usize::from(at)].tag = INVALID;
            self.is_code_listed[usize::from(at) / 64] = 0;
        }
    }

    /// Forgets these whole pages of data.
    pub fn flush_pages(&mut self, pages: &Range<u64>) {
        let flush = |tlb: &mut Self, at: usize| {
            let page = tlb.tables().pages[at];
            if page & LISTED != 0 && pages.contains(&page_of(page)) {
                tlb.clear(at);
            }
        };
        let addresses = pages.clone().step_by(PAGE_SIZE as usize);
        match addresses.size_hint().0 < self.listed.len() {
            true => addresses.for_each(|address| flush(self, index(address))),
            false => self.for_each_listed(flush),
        }
    }

    pub fn flush_page(&mut self, address: u64) {
        if self.tables().pages[index(address)] != 0 {
            self.clear(index(address));
        }
        if self.code_page(address).is_some() {
            self.tables_mut().code[code_index(address)].tag = INVALID;
        }
    }

    pub fn flush(&mut self) {
        while let Some(at) = self.listed.pop() {
            self.tables_mut().pages[at as usize] = 0;
            self.clear(at as usize);
        }
        self.flush_code_pages();
    }

    #[inline(always)]
    fn clear(&mut self, at: usize) {
        let tables = self.tables_mut();
        (tables.direct[0][at], tables.direct[1][at]) = (INVALID, INVALID);
        tables.pages[at] &= LISTED;
    }

    #[inline(always)]
    fn for_each_listed(&mut self, mut visit: impl FnMut(&mut Self, usize)) {
        for number in 0..self.listed.len() {
            visit(self, self.listed[number] as usize % ENTRIES);
        }
    }
}

#[inline(always)]
fn index(address: u64) -> usize {
    (address / PAGE_SIZE) as usize % ENTRIES
}

#[inline(always)]
fn code_index(pc: u64) -> usize {
    (pc / PAGE_SIZE) as usize % CODE_ENTRIES
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two mappings of the page at offset 0x3000, and one of another.
    const MAPPINGS: [(u64, usize); 3] = [(0x5000, 0x3000), (0x9000, 0x3000), (0xa000, 0x4000)];

    fn allowing_stores() -> Tlb {
        let mut tlb = Tlb::new(0x7000_0000).unwrap();
        for (address, offset) in MAPPINGS {
            tlb.insert(address, offset, true);
            tlb.allow(address, offset, true);
        }
        tlb
    }

    fn stores_directly(tlb: &Tlb) -> [bool; 3] {
        MAPPINGS.map(|(address, _)| tlb.direct(address, 1, true).is_some())
    }

    #[test]
    fn a_right_ends_at_one_address_or_at_all() {
        let mut tlb = allowing_stores();
        tlb.forbid(0x4008, Some(0xa000), false);
        assert_eq!(stores_directly(&tlb), [true, true, false]);
        tlb.forbid(0x3008, None, false);
        assert_eq!(stores_directly(&tlb), [false; 3]);
        assert_eq!(tlb.translate(0x9010, true), Some(0x3010));
    }

    #[test]
    fn flushing_some_pages_keeps_the_others() {
        for start in [0x6000, 0x9000] {
            let mut tlb = allowing_stores();
            tlb.flush_pages(&(start..0xa000));
            assert_eq!(stores_directly(&tlb), [true, false, true]);
            assert_eq!(tlb.translate(0x9010, true), None);
        }
    }

    #[test]
    fn code_pages_are_flushed_one_by_one_or_together() {
        let mut tlb = allowing_stores();
        let pages = |tlb: &Tlb| [0, 0x5002, 0x6ffe].map(|pc| tlb.code_page(pc));
        assert_eq!(pages(&tlb), [None; 3]);
        for _ in 0..2 {
            tlb.set_code_page(0x5000, 0, 3);
            tlb.set_code_page(0x6000, 7, 4);
            assert_eq!(pages(&tlb), [None, Some(0), Some(7)]);
            tlb.flush_page(0x5000);
            assert_eq!(pages(&tlb), [None, None, Some(7)]);
            tlb.flush_code_pages();
            assert_eq!(pages(&tlb), [None; 3]);
        }
    }

    #[test]
    fn an_unused_entry_holds_no_page_not_even_the_first() {
        let mut tlb = allowing_stores();
        for _ in 0..2 {
            for address in [0, 8, 0x1000, ENTRIES as u64 * PAGE_SIZE] {
                assert_eq!(tlb.direct(address, 8, false), None);
                assert_eq!(tlb.translate(address, true), None);
            }
            tlb.insert(0, 0x1000, false);
            tlb.allow(0, 0x1000, true);
            assert_eq!(tlb.direct(8, 8, false), Some(0x1008));
            assert_eq!(tlb.direct(8, 8, true), None);
            tlb.flush();
        }
    }
}
