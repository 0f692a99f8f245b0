//! A hart's cache of data translations and direct rights. It is invisible: a miss takes longer,
//! and does just what a hit would have done.

use super::{PAGE_SIZE, page_of};
use std::ops::Range;

/// Enough for 128 MiB. The host allocates only the parts that are used.
const ENTRIES: usize = 1 << 15;

/// No page's address, even with an access's alignment bits.
const INVALID: u64 = PAGE_SIZE - 1;

/// An entry is a plain array, since only that can be allocated as untouched zeros. It starts with
/// the page's virtual address if the fast interpreter may load from it, and again if it may store.
type Entry = [u64; 4];

/// Turns a virtual address in the page into an offset into RAM.
const ADDEND: usize = 2;
/// The page's virtual address, with the flags below.
const PAGE: usize = 3;

/// The page is translated for loads, and for stores. They may still need the engine.
const TRANSLATED: [u64; 2] = [1, 2];
/// The entry is in [`Tlb::listed`].
const LISTED: u64 = 4;

const EMPTY: Entry = [INVALID, INVALID, 0, 0];

pub struct Tlb {
    entries: Box<[Entry; ENTRIES]>,
    /// The entries in use.
    listed: Vec<u16>,
}

impl Tlb {
    pub fn new() -> Self {
        let mut entries = vec![[0; 4]; ENTRIES];
        // Zeros name page 0, which no other entry is ever asked about.
        entries[index(0)] = EMPTY;
        Self {
            entries: entries.try_into().expect("it has that length"),
            listed: Vec::new(),
        }
    }

    /// The offset of an access that may go straight to RAM. It is aligned, and its page lies wholly
    /// within RAM.
    #[inline(always)]
    pub fn direct(&self, address: u64, size: u8, store: bool) -> Option<usize> {
        let entry = &self.entries[index(address)];
        let tag = address & (!(PAGE_SIZE - 1) | u64::from(size).wrapping_sub(1));
        (entry[usize::from(store)] == tag).then(|| address.wrapping_add(entry[ADDEND]) as usize)
    }

    /// The offset into RAM of `address`, if its translation is cached.
    #[inline]
    pub fn translate(&self, address: u64, store: bool) -> Option<usize> {
        let (entry, flag) = (
            &self.entries[index(address)],
            TRANSLATED[usize::from(store)],
        );
        let hit = entry[PAGE] & (!(PAGE_SIZE - 1) | flag) == page_of(address) | flag;
        hit.then(|| address.wrapping_add(entry[ADDEND]) as usize)
    }

    /// Caches that `address` is at `offset` into RAM, and its page likewise.
    pub fn insert(&mut self, address: u64, offset: usize, store: bool) {
        let (page, addend) = (page_of(address), (offset as u64).wrapping_sub(address));
        let entry = &mut self.entries[index(address)];
        let is_listed = entry[PAGE] & LISTED != 0;
        if !is_listed {
            self.listed.push(index(address) as u16);
        }
        if !is_listed || (page_of(entry[PAGE]), entry[ADDEND]) != (page, addend) {
            *entry = [INVALID, INVALID, addend, page | LISTED];
        }
        entry[PAGE] |= TRANSLATED[usize::from(store)];
    }

    /// Lets the fast interpreter make loads, and perhaps stores, whose translation is cached.
    #[inline]
    pub fn allow(&mut self, address: u64, offset: usize, stores_too: bool) {
        for store in [false, true] {
            if (stores_too || !store) && self.translate(address, store) == Some(offset) {
                self.entries[index(address)][usize::from(store)] = page_of(address);
            }
        }
    }

    /// Ends direct stores to the page at this offset into RAM, and perhaps loads. Knowing the one
    /// `address` through which they were allowed saves a search.
    pub fn forbid(&mut self, offset: usize, address: Option<u64>, loads_too: bool) {
        let mut forbid = |index: usize| {
            let entry = &mut self.entries[index];
            if page_of(entry[PAGE]).wrapping_add(entry[ADDEND]) == page_of(offset as u64) {
                entry[usize::from(!loads_too)..ADDEND].fill(INVALID);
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

    /// Ends all direct stores.
    pub fn forbid_stores(&mut self) {
        for &index in &self.listed {
            self.entries[usize::from(index)][1] = INVALID;
        }
    }

    /// The offset of each page that may be loaded from directly, and whether it may be stored to.
    pub fn rights(&self) -> impl Iterator<Item = (usize, bool)> {
        let entries = self.listed.iter().map(|&at| &self.entries[usize::from(at)]);
        (entries.filter(|entry| entry[..ADDEND] != [INVALID; 2])).map(|entry| {
            let offset = page_of(entry[PAGE]).wrapping_add(entry[ADDEND]);
            (offset as usize, entry[1] != INVALID)
        })
    }

    /// Forgets these whole pages.
    pub fn flush_pages(&mut self, pages: &Range<u64>) {
        let mut flush = |index: usize| {
            let entry = &mut self.entries[index];
            if entry[PAGE] & LISTED != 0 && pages.contains(&page_of(entry[PAGE])) {
                clear(entry);
            }
        };
        let addresses = pages.clone().step_by(PAGE_SIZE as usize);
        match addresses.size_hint().0 < self.listed.len() {
            true => addresses.map(index).for_each(flush),
            false => (self.listed.iter()).for_each(|&index| flush(usize::from(index))),
        }
    }

    pub fn flush_page(&mut self, address: u64) {
        clear(&mut self.entries[index(address)]);
    }

    pub fn flush(&mut self) {
        for index in self.listed.drain(..) {
            self.entries[usize::from(index)] = EMPTY;
        }
    }
}

fn clear(entry: &mut Entry) {
    *entry = [INVALID, INVALID, 0, entry[PAGE] & LISTED];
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
        for start in [0x6000, 0x9000] {
            let mut tlb = allowing_stores();
            tlb.flush_pages(&(start..0xa000));
            assert_eq!(stores_directly(&tlb), [true, false, true]);
            assert_eq!(tlb.translate(0x9010, true), None);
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
