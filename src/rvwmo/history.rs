//! The recent past of memory. RAM holds the latest values; this holds what they replaced.

use super::nmca::Offer;
use super::{Bytes, Time};
use crate::event::HartId;
use std::collections::VecDeque;

/// How many stores a load can reach back across. Older versions are hidden from every hart.
pub const HISTORY_STORES: u64 = 2048;

/// The same while history is [extended](History::extend).
pub const EXTENDED_HISTORY_STORES: u64 = 1 << 20;

/// The writer of a store that no hart made.
pub(super) const HOST: HartId = usize::MAX;

/// One performed store.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Version {
    pub bytes: Bytes,
    /// The doubleword as it was before.
    pub old: u64,
    pub writer: HartId,
    /// The store's position in its writer's program order.
    pub index: u64,
    /// It and the store before it are one, the two halves of an `amocas.q`.
    pub continues: bool,
    /// The time of the previous store in the same bucket.
    previous: Time,
}

/// The latest stores, chained by address.
#[derive(Clone, Debug)]
pub struct History {
    now: Time,
    /// The last is the store of time `now`.
    versions: VecDeque<Version>,
    capacity: usize,
    /// The time of the latest store to any word of each bucket.
    buckets: Vec<Time>,
    pub(super) offers: Vec<Offer>,
}

impl History {
    /// `buckets` trades the cost of a copy against the length of a search.
    pub fn new(buckets: usize) -> Self {
        Self {
            now: 0,
            versions: VecDeque::new(),
            capacity: HISTORY_STORES as usize,
            buckets: vec![0; buckets.next_power_of_two()],
            offers: Vec::new(),
        }
    }

    /// Becomes a copy of `other`, reusing this one's memory.
    pub fn restore(&mut self, other: &Self) {
        self.now = other.now;
        self.versions.clone_from(&other.versions);
        self.capacity = other.capacity;
        self.buckets.clone_from(&other.buckets);
        self.offers.clone_from(&other.offers);
    }

    /// The host memory that a copy takes.
    pub fn bytes(&self) -> u64 {
        (self.versions.len() * size_of::<Version>() + size_of_val(&*self.buckets)) as u64
    }

    /// Forgets all stores, so that no load is timed before now.
    pub fn forget(&mut self) {
        self.versions.clear();
    }

    /// Keeps [`EXTENDED_HISTORY_STORES`] from now on, or again only [`HISTORY_STORES`].
    pub fn extend(&mut self, extended: bool) {
        self.capacity = match extended {
            true => EXTENDED_HISTORY_STORES,
            false => HISTORY_STORES,
        } as usize;
        (self.versions).drain(..self.versions.len().saturating_sub(self.capacity));
    }

    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// No load is timed before this. One horizon serves all addresses: with one per address, a
    /// flag's time could be forgotten while the old data that it guards survived.
    #[inline]
    pub fn horizon(&self) -> Time {
        self.now - self.versions.len() as Time
    }

    /// Takes the next time for something that leaves no version.
    pub fn tick(&mut self) -> Time {
        self.push(Version::default())
    }

    /// Takes so many times, and forgets all stores.
    pub fn skip(&mut self, times: u64) {
        self.forget();
        self.now += times;
    }

    /// Takes the next time for a store.
    #[inline]
    pub(super) fn record(&mut self, bytes: Bytes, old: u64, writer: HartId, index: u64) -> Time {
        let bucket = self.bucket(bytes.word);
        let previous = std::mem::replace(&mut self.buckets[bucket], self.now + 1);
        self.push(Version {
            bytes,
            old,
            writer,
            index,
            continues: false,
            previous,
        })
    }

    /// Makes the two latest stores one.
    pub(super) fn join_latest(&mut self) {
        if let Some(version) = self.versions.back_mut() {
            version.continues = true;
        }
    }

    /// The first time from this one on that splits no store. It must not be before the horizon.
    #[inline]
    pub(super) fn between_stores(&self, time: Time) -> Time {
        time + Time::from(time < self.now && self.at(time + 1).continues)
    }

    /// The stores to `word` that came after `since` and the horizon, newest first.
    #[inline]
    pub(super) fn since(&self, word: u64, since: Time) -> impl Iterator<Item = (Time, &Version)> {
        let since = since.max(self.horizon());
        let mut next = self.buckets[self.bucket(word)];
        std::iter::from_fn(move || {
            while next > since {
                let (time, version) = (next, self.at(next));
                next = version.previous;
                if version.bytes.word == word {
                    return Some((time, version));
                }
            }
            None
        })
    }

    /// The store of this time, which is after the horizon.
    #[inline]
    pub(super) fn at(&self, time: Time) -> &Version {
        &self.versions[(time - 1 - self.horizon()) as usize]
    }

    fn push(&mut self, version: Version) -> Time {
        if self.versions.len() == self.capacity {
            self.versions.pop_front();
        }
        self.versions.push_back(version);
        self.now += 1;
        self.now
    }

    fn bucket(&self, word: u64) -> usize {
        (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize & (self.buckets.len() - 1)
    }
}
