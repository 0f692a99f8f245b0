//! The TLB that a guest can see: one that forgets `sfence.vma` gets stale entries.
//!
//! The machine's own translation cache must stay invisible, so a hit here changes nothing, and what
//! leaves this TLB must leave that cache too. Each change says how much that is.

use super::paging::{Leaf, MAX_LEVELS};
use crate::memory::PAGE_SIZE;
use rustc_hash::FxHashMap;

/// When it is full, it is emptied.
const ENTRIES: usize = 1 << 15;

/// Emptying a table takes time in step with its room, so no more than this is kept.
const KEPT_ROOM: usize = 512;

/// The translations that a change has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stale {
    None,
    /// That of the page at the address in question.
    Page,
    /// Any of U-mode's pages.
    UserPages,
    All,
}

/// The local entries and the global ones. Each covers its whole page or superpage.
#[derive(Clone, Default)]
pub struct Tlb([FxHashMap<u64, Leaf>; 2]);

impl Tlb {
    /// The smallest entry that holds the address.
    pub fn get(&self, address: u64) -> Option<Leaf> {
        let find = |key: u64| self.0.iter().find_map(|table| table.get(&key));
        keys(address).find_map(find).copied()
    }

    /// Replaces whatever holds the address.
    #[must_use]
    pub fn insert(&mut self, address: u64, leaf: Leaf) -> Stale {
        let stale = match self.0[0].len() + self.0[1].len() < ENTRIES {
            true => self.flush_address(address, true),
            false => self.flush(true),
        };
        self.0[usize::from(leaf.is_global())].insert(key(address, leaf.offset_mask), leaf);
        stale
    }

    #[must_use]
    pub fn flush(&mut self, global_too: bool) -> Stale {
        let stale = match global_too || !self.0[0].values().all(Leaf::is_users) {
            true => Stale::All,
            false => Stale::UserPages,
        };
        for table in &mut self.0[..=usize::from(global_too)] {
            table.clear();
            table.shrink_to(KEPT_ROOM);
        }
        stale
    }

    /// Forgets the page, or the whole superpage, that holds `address`.
    #[must_use]
    pub fn flush_address(&mut self, address: u64, global_too: bool) -> Stale {
        let mut stale = Stale::None;
        for table in &mut self.0[..=usize::from(global_too)] {
            for leaf in keys(address).filter_map(|key| table.remove(&key)) {
                let is_superpage = leaf.offset_mask >= PAGE_SIZE;
                stale = stale.max(if is_superpage {
                    Stale::All
                } else {
                    Stale::Page
                });
            }
        }
        stale
    }
}

/// The number of the page or superpage, under its size.
fn key(address: u64, offset_mask: u64) -> u64 {
    let bits = offset_mask.count_ones();
    address >> bits | u64::from(bits) << 56
}

fn keys(address: u64) -> impl Iterator<Item = u64> {
    (0..MAX_LEVELS).map(move |level| key(address, (PAGE_SIZE << (9 * level)) - 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    const USER: u64 = 0x1f;
    const GLOBAL: u64 = 0x2f;
    const LOCAL: u64 = 0x0f;

    fn leaf(pte: u64, size: u64) -> Leaf {
        Leaf {
            pte,
            offset_mask: size - 1,
        }
    }

    #[test]
    fn a_change_of_address_space_keeps_global_entries() {
        let mut tlb = Tlb::default();
        assert_eq!(tlb.insert(0x20_0008, leaf(GLOBAL, 2 << 20)), Stale::None);
        for (pte, stale) in [(USER, Stale::UserPages), (LOCAL, Stale::All)] {
            assert_eq!(tlb.insert(0x5000, leaf(pte, PAGE_SIZE)), Stale::None);
            assert_eq!(tlb.flush(false), stale);
            assert!(tlb.get(0x5000).is_none() && tlb.get(0x3f_f000).is_some());
        }
        assert_eq!(tlb.flush_address(0x30_0000, false), Stale::None);
        assert_eq!(tlb.flush_address(0x30_0000, true), Stale::All);
        assert!(tlb.get(0x20_0008).is_none());
    }

    #[test]
    fn a_new_entry_ends_only_those_that_held_its_address() {
        let mut tlb = Tlb::default();
        assert_eq!(tlb.insert(0x5000, leaf(USER, PAGE_SIZE)), Stale::None);
        assert_eq!(tlb.insert(0x6000, leaf(LOCAL, 2 << 20)), Stale::None);
        assert_eq!(tlb.get(0x5008).map(|leaf| leaf.pte), Some(USER));
        assert_eq!(tlb.insert(0x7000, leaf(GLOBAL, PAGE_SIZE)), Stale::All);
        assert_eq!(tlb.insert(0x5000, leaf(LOCAL, PAGE_SIZE)), Stale::Page);
    }
}
