//! A hart's cache of data translations and direct rights. It is invisible: a miss takes longer,
//! and does just what a hit would have done.

use super::{PAGE_SIZE, page_of};
use std::ops::Range;

const ENTRIES: usize = 1024;

/// No page's address, even with an access's alignment bits.
const INVALID: u64 = PAGE_SIZE - 1;

/// For each entry, a page's virtual address: first for loads, then for stores.
type Tags = [[u64; ENTRIES]; 2];

/// One array for each field, so that an entry's number indexes them with no arithmetic.
pub struct Tlb {
    /// The pages that the fast interpreter may use.
    direct: Tags,
    /// Turns a virtual address in the page into an offset into RAM.
    addends: [u64; ENTRIES],
    /// The pages that are translated but may need the engine.
    translated: Tags,
    is_listed: [bool; ENTRIES],
    /// The entries in use.
    listed: Vec<u16>,
}

impl Tlb {
    pub fn new() -> Self {
        Self {
            direct: [[INVALID; ENTRIES]; 2],
            addends: [0; ENTRIES],
            translated: [[INVALID; ENTRIES]; 2],
            is_listed: [false; ENTRIES],
            listed: Vec::new(),
        }
    }

    /// The offset of an access that may go straight to RAM. It is aligned, and its page lies wholly
    /// within RAM.
    #[inline(always)]
    pub fn direct(&self, address: u64, size: u8, store: bool) -> Option<usize> {
        let tag = address & (!(PAGE_SIZE - 1) | u64::from(size).wrapping_sub(1));
        (self.direct[usize::from(store)][index(address)] == tag).then(|| self.offset(address))
    }

    /// The offset into RAM of `address`, if its translation is cached.
    #[inline]
    pub fn translate(&self, address: u64, store: bool) -> Option<usize> {
        let hit = self.translated[usize::from(store)][index(address)] == page_of(address);
        hit.then(|| self.offset(address))
    }

    /// Caches that `address` is at `offset` into RAM, and its page likewise.
    pub fn insert(&mut self, address: u64, offset: usize, store: bool) {
        let (index, page) = (index(address), page_of(address));
        if !self.pages(index).contains(&page) || self.offset(address) != offset {
            self.clear(index);
        }
        if !std::mem::replace(&mut self.is_listed[index], true) {
            self.listed.push(index as u16);
        }
        self.addends[index] = (offset as u64).wrapping_sub(address);
        self.translated[usize::from(store)][index] = page;
    }

    /// Lets the fast interpreter make such accesses, if their translation is cached.
    #[inline]
    pub fn allow(&mut self, address: u64, offset: usize, store: bool) {
        if self.translate(address, store) == Some(offset) {
            self.direct[usize::from(store)][index(address)] = page_of(address);
        }
    }

    /// Ends direct stores to the page at this offset into RAM, and perhaps loads. Knowing the one
    /// `address` through which they were allowed saves a search.
    pub fn forbid(&mut self, offset: usize, address: Option<u64>, loads_too: bool) {
        let mut forbid = |index: usize| {
            for tags in &mut self.direct[usize::from(!loads_too)..] {
                if tags[index].wrapping_add(self.addends[index]) == page_of(offset as u64) {
                    tags[index] = INVALID;
                }
            }
        };
        match address {
            Some(address) => forbid(index(address)),
            None => self
                .listed
                .iter()
                .for_each(|&index| forbid(usize::from(index))),
        }
    }

    pub fn flush_page(&mut self, address: u64) {
        self.clear(index(address));
    }

    pub fn flush_pages(&mut self, pages: &Range<u64>) {
        for position in 0..self.listed.len() {
            let index = usize::from(self.listed[position]);
            if self.pages(index).iter().any(|page| pages.contains(page)) {
                self.clear(index);
            }
        }
    }

    pub fn flush(&mut self) {
        while let Some(index) = self.listed.pop().map(usize::from) {
            self.clear(index);
            self.is_listed[index] = false;
        }
    }

    #[inline(always)]
    fn offset(&self, address: u64) -> usize {
        address.wrapping_add(self.addends[index(address)]) as usize
    }

    /// The entry's translated page, for loads and for stores.
    fn pages(&self, index: usize) -> [u64; 2] {
        self.translated.each_ref().map(|tags| tags[index])
    }

    fn clear(&mut self, index: usize) {
        for tags in self.direct.iter_mut().chain(&mut self.translated) {
            tags[index] = INVALID;
        }
    }
}

#[inline(always)]
fn index(address: u64) -> usize {
    (address / PAGE_SIZE) as usize % ENTRIES
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two mappings of the page at offset 0x3000, and one of another.
    const MAPPINGS: [(u64, usize); 3] = [(0x5000, 0x3000), (0x9000, 0x3000), (0xa000, 0x4000)];

    fn allowing_stores() -> Tlb {
        let mut tlb = Tlb::new();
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
        let mut tlb = allowing_stores();
        tlb.flush_pages(&(0x6000..0xa000));
        assert_eq!(stores_directly(&tlb), [true, false, true]);
        assert_eq!(tlb.translate(0x9010, true), None);
    }
}
