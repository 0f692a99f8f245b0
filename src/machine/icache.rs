//! The old instructions that each hart may still fetch.
//!
//! Zifencei lets a fetch miss any store until its hart executes `fence.i`. Here it can miss those to
//! pages that the hart has run code from. It gets the doubleword as it was before the first such
//! store, so Ziccif's aligned words stay whole. This is state, unlike the decoded pages.
//!
//! # Allowed behaviours that it cannot produce
//!
//! - Stale code in a page that the hart has never run, or after a store by the kernel or a device.
//! - More than [`MAX_WORDS`] old doublewords in a hart, or [`MAX_USES`] fetches of one.

use crate::event::HartId;
use crate::memory::{Frame, PAGE_SIZE, frame_of};
use crate::rvwmo::slots;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

const MAX_WORDS: usize = 4096;

/// Then the line counts as evicted, so that a loop which waits for a patch ends.
const MAX_USES: u32 = 64;

/// A hart is slow in a page that has old words. After this many fetches there that met none, what
/// is stored is taken for data, and fetches are coherent until the next flush.
const MAX_IDLE_FETCHES: u32 = 1 << 16;

/// How many stores a run remembers the latest stale fetch of.
const MAX_REPORTED: usize = 8;

/// The store that made a doubleword old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CodeStore {
    pub hart: HartId,
    pub pc: u64,
}

/// An instruction that ran although it had been overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StaleFetch {
    pub hart: HartId,
    pub pc: u64,
    pub old: u32,
    pub new: u32,
    pub store: CodeStore,
}

#[derive(Clone, Copy)]
struct OldWord {
    value: u64,
    store: CodeStore,
    uses: u32,
}

#[derive(Clone, Default)]
pub(super) struct InstructionCaches {
    /// Whether this run has stale fetches at all.
    pub are_enabled: bool,
    idle_fetches: u32,
    /// The harts that have fetched from each frame.
    users: FxHashMap<Frame, u64>,
    /// For each hart, by offset into RAM.
    old: Vec<BTreeMap<usize, OldWord>>,
    /// The harts that are flushed when they next change threads.
    pub deferred: u64,
    /// The latest comes last.
    pub stale_fetches: Vec<StaleFetch>,
}

impl InstructionCaches {
    pub fn new(harts: usize) -> Self {
        Self {
            old: vec![BTreeMap::new(); harts],
            ..Self::default()
        }
    }

    #[inline(always)]
    pub fn are_recording(&self) -> bool {
        self.are_enabled && self.idle_fetches < MAX_IDLE_FETCHES
    }

    /// The harts for which a store to this frame leaves an old word.
    #[inline(always)]
    pub fn users(&self, frame: Frame) -> u64 {
        match self.are_recording() {
            true => self.users.get(&frame).copied().unwrap_or(0),
            false => 0,
        }
    }

    pub fn note_fetch(&mut self, hart: HartId, frame: Frame) {
        *self.users.entry(frame).or_default() |= 1 << hart;
    }

    /// Notes that a doubleword is about to lose this value. Returns the harts for which it is the
    /// first old word of its page.
    #[cold]
    pub fn overwrite(&mut self, offset: usize, value: u64, store: CodeStore) -> u64 {
        let mut first = 0;
        for hart in slots(self.users(frame_of(offset))) {
            if self.old[hart].len() < MAX_WORDS {
                first |= u64::from(!self.has_old_words(hart, frame_of(offset))) << hart;
                let uses = 0;
                (self.old[hart].entry(offset & !7)).or_insert(OldWord { value, store, uses });
            }
        }
        first
    }

    pub fn has_old_words(&self, hart: HartId, frame: Frame) -> bool {
        let start = frame * PAGE_SIZE as usize;
        (self.old[hart]
            .range(start..start + PAGE_SIZE as usize)
            .next())
        .is_some()
    }

    /// The old value of the doubleword around this offset, and the store that replaced it.
    pub fn old_word(&self, hart: HartId, offset: usize) -> Option<(u64, CodeStore)> {
        self.old[hart]
            .get(&(offset & !7))
            .map(|it| (it.value, it.store))
    }

    /// Counts a fetch from an old word, and has it replaced unless the hart `keeps` it.
    pub fn use_word(&mut self, hart: HartId, offset: usize, keeps: bool) {
        if let Some(word) = self.old[hart].get_mut(&(offset & !7)) {
            (word.uses, self.idle_fetches) = (word.uses + 1, 0);
            if !keeps || word.uses > MAX_USES {
                self.old[hart].remove(&(offset & !7));
            }
        }
    }

    /// Counts a fetch from a page that has old words.
    pub fn count_fetch(&mut self) {
        self.idle_fetches += 1;
        if !self.are_recording() {
            self.old.iter_mut().for_each(BTreeMap::clear);
        }
    }

    pub fn report(&mut self, fetch: StaleFetch) {
        self.stale_fetches
            .retain(|it| it.store.pc != fetch.store.pc);
        if self.stale_fetches.len() == MAX_REPORTED {
            self.stale_fetches.remove(0);
        }
        self.stale_fetches.push(fetch);
    }

    pub fn flush(&mut self, hart: HartId) {
        self.old[hart].clear();
        self.deferred &= !(1 << hart);
        self.idle_fetches = 0;
    }

    /// Forgets a frame that is given new contents.
    pub fn renew(&mut self, frame: Frame) {
        for hart in slots(self.users.remove(&frame).unwrap_or(0)) {
            self.old[hart].retain(|&offset, _| frame_of(offset) != frame);
        }
    }
}
