//! What a run has shown so far of its sites and of who shares which word. This only aims a policy:
//! a wrong answer can make a bug rarer, never an execution illegal.

use crate::event::HartId;
use crate::memory::PAGE_SIZE;
use crate::site::Site;
use rustc_hash::FxHashMap;

/// Words compete for room by their place in a page, so that the order in which a kernel hands out
/// frames does not change a run.
const SETS: usize = PAGE_SIZE as usize / 8;
const WAYS: usize = 4;

/// Enough sites for a short run, so that its table never grows.
const USUAL_SITES: usize = 200;

/// The flags in the low bits of an entry's address.
const USED: u64 = 1;
const WRITTEN: u64 = 2;
const SHARED: u64 = 4;

/// What an access means to other harts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contact {
    /// No other hart is known to use the word.
    Private,
    /// The word's past is unknown, and other harts use its page.
    Possible,
    /// Other harts use the word, but none has since this hart last did.
    Repeat,
    /// It loads what another hart stored, or overwrites what another has seen.
    Transfer,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SiteCounts {
    /// How often it has run, not counting direct accesses once it is warm.
    pub runs: u32,
    /// How many of those were a [`Contact::Transfer`].
    pub transfers: u32,
}

#[derive(Clone, Copy, Default)]
struct Word {
    /// Physical, with the flags.
    address: u64,
    /// The harts that have accessed it since the latest store, that store's hart included.
    seen: u64,
}

#[derive(Clone)]
pub struct Profile {
    sites: FxHashMap<Site, SiteCounts>,
    /// How many sites of the program's own code have run.
    own_sites: u64,
    /// The doublewords that were last used, the latest of each set first.
    words: Box<[[Word; WAYS]; SETS]>,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            sites: FxHashMap::with_capacity_and_hasher(USUAL_SITES, Default::default()),
            own_sites: 0,
            words: Box::new([[Word::default(); WAYS]; SETS]),
        }
    }
}

impl Profile {
    #[inline(always)]
    pub fn counts(&self, site: Site) -> SiteCounts {
        self.sites.get(&site).copied().unwrap_or_default()
    }

    pub fn own_sites(&self) -> u64 {
        self.own_sites
    }

    /// The sites that have run, in no order.
    pub fn sites(&self) -> impl Iterator<Item = Site> {
        self.sites.keys().copied()
    }

    /// The host memory that a copy takes.
    pub fn bytes(&self) -> u64 {
        (size_of_val(&*self.words) + 32 * self.sites.len()) as u64
    }

    /// Counts one run of the site.
    #[inline(always)]
    pub fn count(&mut self, site: Site, contact: Contact, is_runtime: bool) -> SiteCounts {
        let counts = self.sites.entry(site).or_default();
        self.own_sites += u64::from(counts.runs == 0 && !is_runtime);
        counts.runs = counts.runs.saturating_add(1);
        let is_transfer = contact == Contact::Transfer;
        counts.transfers = counts.transfers.saturating_add(u32::from(is_transfer));
        *counts
    }

    /// Notes an access as it is issued. `contested` tells whether other harts use its page.
    #[inline(always)]
    pub fn contact(
        &mut self,
        physical: u64,
        hart: HartId,
        store: bool,
        contested: impl FnOnce() -> bool,
    ) -> Contact {
        let (me, written) = (1 << hart, if store { WRITTEN } else { 0 });
        let Some(word) = self.find(physical) else {
            let set = &mut self.words[(physical / 8) as usize % SETS];
            set.copy_within(..WAYS - 1, 1);
            set[0] = Word {
                address: physical & !7 | USED | written,
                seen: me,
            };
            return match contested() {
                true => Contact::Possible,
                false => Contact::Private,
            };
        };
        let is_unseen = word.address & WRITTEN != 0 && word.seen & me == 0;
        let is_transfer = word.seen & !me != 0 && (store || is_unseen);
        word.address |= written | if is_transfer { SHARED } else { 0 };
        word.seen = if store { me } else { word.seen | me };
        match (is_transfer, word.address & SHARED != 0) {
            (true, _) => Contact::Transfer,
            (false, true) => Contact::Repeat,
            (false, false) => Contact::Private,
        }
    }

    /// Notes that a store has been performed. Harts that polled while it was buffered missed it.
    #[inline]
    pub fn publish(&mut self, physical: u64, hart: HartId) {
        if let Some(word) = self.find(physical) {
            word.seen = 1 << hart;
        }
    }

    #[inline(always)]
    fn find(&mut self, physical: u64) -> Option<&mut Word> {
        let set = &mut self.words[(physical / 8) as usize % SETS];
        let is_it = |word: &Word| word.address & !(WRITTEN | SHARED) == physical & !7 | USED;
        if !is_it(&set[0]) {
            let way = set.iter().position(is_it)?;
            set.swap(0, way);
        }
        Some(&mut set[0])
    }
}

#[cfg(test)]
mod tests {
    use super::Contact::*;
    use super::*;

    #[test]
    fn only_the_first_look_at_another_harts_store_is_a_transfer() {
        let mut profile = Profile::default();
        let accesses = [(0, true), (0, false), (1, false), (1, false), (0, true)];
        let contacts = accesses.map(|(hart, store)| profile.contact(0x5008, hart, store, || false));
        assert_eq!(contacts, [Private, Private, Transfer, Repeat, Transfer]);
        assert_eq!(profile.contact(0x6008, 1, false, || true), Possible);
        assert_eq!(profile.contact(0x500c, 1, false, || true), Transfer);
    }

    #[test]
    fn sites_are_counted_apart_however_far_they_lie() {
        let mut profile = Profile::default();
        for n in 0..1000 {
            assert_eq!(
                profile.count(Site::at(n << 15), Private, n % 2 == 0).runs,
                1
            );
        }
        assert_eq!(profile.own_sites(), 500);
    }
}
