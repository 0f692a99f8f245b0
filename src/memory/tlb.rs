//! A hart's cache of data translations and direct rights. It is invisible: a miss takes longer,
//! and does just what a hit would have done.

use super::{PAGE_SIZE, page_of};
use std::ops::Range;

const DIRECT_ENTRIES: usize = 1024;

/// No page's address, even with an access's alignment bits.
const INVALID: u64 = PAGE_SIZE - 1;

/// A page that the fast interpreter may load from, or store to.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct DirectEntry {
    /// The page's virtual address, for loads and for stores.
    pub tags: [u64; 2],
    /// Turns a virtual address in the page into an offset into RAM.
    pub addend: u64,
    listed: bool,
}

const EMPTY: DirectEntry = DirectEntry {
    tags: [INVALID; 2],
    addend: 0,
    listed: false,
};

pub struct Tlb {
    direct: [DirectEntry; DIRECT_ENTRIES],
    /// As `tags`, for pages that are translated but may need the engine.
    translated: [[u64; 2]; DIRECT_ENTRIES],
    /// The entries in use.
    listed: Vec<u16>,
}

impl Tlb {
    pub fn new() -> Self {
        Self {
            direct: [EMPTY; DIRECT_ENTRIES],
            translated: [[INVALID; 2]; DIRECT_ENTRIES],
            listed: Vec::new(),
        }
    }

    /// The entry that could hold `address`. A valid tag's page lies wholly within RAM.
    #[inline(always)]
    pub fn direct(&self, address: u64) -> &DirectEntry {
        &self.direct[index(address)]
    }

    /// The offset into RAM of `address`, if its translation is cached.
    #[inline]
    pub fn translate(&self, address: u64, store: bool) -> Option<usize> {
        let hit = self.translated[index(address)][usize::from(store)] == page_of(address);
        hit.then(|| address.wrapping_add(self.direct(address).addend) as usize)
    }

    /// Caches that `address` is at `offset` into RAM, and its page likewise.
    pub fn insert(&mut self, address: u64, offset: usize, store: bool) {
        let (index, page) = (index(address), page_of(address));
        let addend = (offset as u64).wrapping_sub(address);
        if !self.translated[index].contains(&page) || self.direct[index].addend != addend {
            self.clear(index);
        }
        let entry = &mut self.direct[index];
        if !std::mem::replace(&mut entry.listed, true) {
            self.listed.push(index as u16);
        }
        entry.addend = addend;
        self.translated[index][usize::from(store)] = page;
    }

    /// Lets the fast interpreter make such accesses, if their translation is cached.
    #[inline]
    pub fn allow(&mut self, address: u64, offset: usize, store: bool) {
        if self.translate(address, store) == Some(offset) {
            self.direct[index(address)].tags[usize::from(store)] = page_of(address);
        }
    }

    /// Ends direct stores to the page at this offset into RAM, and perhaps loads. Knowing the one
    /// `address` through which they were allowed saves a search.
    pub fn forbid(&mut self, offset: usize, address: Option<u64>, loads_too: bool) {
        let mut forbid = |index: usize| {
            let entry = &mut self.direct[index];
            for tag in &mut entry.tags[usize::from(!loads_too)..] {
                if tag.wrapping_add(entry.addend) == page_of(offset as u64) {
                    *tag = INVALID;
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
            if self.translated[index]
                .iter()
                .any(|page| pages.contains(page))
            {
                self.clear(index);
            }
        }
    }

    pub fn flush(&mut self) {
        for index in self.listed.drain(..).map(usize::from) {
            self.direct[index] = EMPTY;
            self.translated[index] = [INVALID; 2];
        }
    }

    fn clear(&mut self, index: usize) {
        self.direct[index].tags = [INVALID; 2];
        self.translated[index] = [INVALID; 2];
    }
}

#[inline(always)]
fn index(address: u64) -> usize {
    (address / PAGE_SIZE) as usize % DIRECT_ENTRIES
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
        MAPPINGS.map(|(address, _)| tlb.direct(address).tags[1] == address)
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
