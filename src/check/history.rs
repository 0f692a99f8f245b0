//! The stores to each doubleword that a load could still read, newest first.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::span::Span;
use crate::event::{AccessId, HartId, OrderTime};

/// No load is timed before another hart's buffered store that is older than this. It is twice
/// what the event stream promises.
const HORIZON: OrderTime = 4 * 4096;
/// The same while history is extended.
const EXTENDED_HORIZON: OrderTime = 4 << 20;
/// A load that passes this many stores to neighbouring bytes moves its source to the front.
const LONG_WALK: usize = 16;
const WORDS_PER_CHUNK: usize = 32;
const WORDS_PER_PAGE: u64 = 512;

/// Whether a store of this time is to memory that only its hart is using. No load that is
/// performed later may be timed before it.
pub fn is_private(time: OrderTime) -> bool {
    time % 2 == 1
}

/// A place in the global memory order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub time: OrderTime,
    pub id: AccessId,
}

/// A store that has been performed.
#[derive(Clone, Copy, Debug)]
pub struct Store {
    pub place: Place,
    pub span: Span,
    /// Where it lies in the doubleword.
    pub value: u64,
    /// The kernel, the host or a page walker made it, so it is in no hart's program order.
    pub by_host: bool,
    /// Whatever the observer gave with the access.
    pub tag: u64,
}

impl Store {
    pub fn is_foreign_to(&self, hart: HartId) -> bool {
        self.by_host || self.place.id.hart != hart
    }
}

/// Where some bytes of a load come from under the load value axiom.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    /// No store has been seen. This is the doubleword as it was first read.
    Initial(u64),
    Store(Store),
    /// The load is timed before a store that no load may precede any more.
    Forgotten,
}

/// A store that arrived too late for the place that it claims.
#[derive(Clone, Copy, Debug)]
pub enum Misplaced {
    /// Another access has been performed at this later time.
    InThePast(OrderTime),
    BeforeStore(Store),
    /// This hart has already read these bytes, at the store's own time and so after it.
    BeforeLoadOf(HartId),
}

/// The number of a [`Version`], from 1.
type Link = u32;
const NONE: Link = 0;

/// A [`Store`], packed: there is at least one for each doubleword that the guest writes.
#[derive(Clone, Copy, Default)]
struct Version {
    time: OrderTime,
    index: u64,
    value: u64,
    tag: u64,
    older: Link,
    hart: u8,
    written: u8,
    /// The written bytes that a load may still read.
    live: u8,
    by_host: bool,
}

impl Version {
    fn unpack(&self, word: u64) -> Store {
        Store {
            place: Place {
                time: self.time,
                id: AccessId {
                    hart: self.hart.into(),
                    index: self.index,
                },
            },
            span: Span {
                word,
                bytes: self.written,
            },
            value: self.value,
            by_host: self.by_host,
            tag: self.tag,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Word {
    newest: Link,
    initial: u64,
    /// The bytes of `initial` that have been read.
    learned: u8,
    written: u8,
    /// The bytes whose older contents have been dropped.
    sealed: u8,
    /// The time of the latest load, and for each byte the highest hart that read it then.
    read_at: OrderTime,
    readers: [u8; 8],
}

#[derive(Default)]
struct Words(FxHashMap<u64, Box<[Word; WORDS_PER_CHUNK]>>);

impl Words {
    fn get(&mut self, word: u64) -> &mut Word {
        let chunk = self.0.entry(word / WORDS_PER_CHUNK as u64).or_default();
        &mut chunk[word as usize % WORDS_PER_CHUNK]
    }
}

#[derive(Default)]
struct Versions {
    all: Vec<Version>,
    free: Vec<Link>,
}

impl Versions {
    fn get(&mut self, link: Link) -> Option<&mut Version> {
        self.all.get_mut(link.wrapping_sub(1) as usize)
    }

    fn from(&self, link: Link) -> impl Iterator<Item = &Version> {
        let get = |link: Link| self.all.get(link.wrapping_sub(1) as usize);
        std::iter::successors(get(link), move |version| get(version.older))
    }

    fn add(&mut self, version: Version) -> Link {
        if let Some(link) = self.free.pop() {
            self.all[link as usize - 1] = version;
            return link;
        }
        self.all.push(version);
        self.all.len() as Link
    }

    /// Takes `bytes` from a chain of versions and gives what is left of it.
    fn remove(&mut self, mut first: Link, mut bytes: u8) -> Link {
        let (mut newer, mut link) = (NONE, first);
        while let Some(version) = self.get(link).filter(|_| bytes != 0) {
            let (live, older) = (version.live, version.older);
            version.live &= !bytes;
            let is_dead = version.live == 0;
            if is_private(version.time) {
                // It took its own bytes from the rest of the chain when it was added.
                bytes &= !live;
            }
            if is_dead {
                self.free.push(link);
                *self.get(newer).map_or(&mut first, |newer| &mut newer.older) = older;
            } else {
                newer = link;
            }
            link = older;
        }
        first
    }

    /// Moves the newest version of `bytes` to the front, unless a newer one overlaps it. Only the
    /// order of overlapping versions matters, and a busy counter would otherwise bury its neighbour.
    fn promote(&mut self, first: Link, bytes: u8) -> Link {
        let (mut newer, mut link, mut passed) = (NONE, first, 0);
        while let Some(&mut Version { live, older, .. }) = self.get(link) {
            if live & bytes == 0 {
                (newer, link, passed) = (link, older, passed | live);
            } else if let Some(newer) = self.get(newer).filter(|_| live & passed == 0) {
                newer.older = older;
                self.all[link as usize - 1].older = first;
                return link;
            } else {
                break;
            }
        }
        first
    }
}

/// Memory as a list of stores.
#[derive(Default)]
pub(super) struct History {
    words: Words,
    versions: Versions,
    /// The stores whose predecessors are still kept, oldest first, with their doublewords.
    unsealed: VecDeque<(OrderTime, Link, u64)>,
    now: OrderTime,
    pub is_extended: bool,
}

impl History {
    /// The latest time of any access so far.
    pub fn now(&self) -> OrderTime {
        self.now
    }

    pub fn write(&mut self, store: &Store) -> Option<Misplaced> {
        let Place { time, id } = store.place;
        let word = self.words.get(store.span.word);
        let misplaced = if time < self.now {
            Some(Misplaced::InThePast(self.now))
        } else {
            lands_among_equal_times(store, word, &self.versions)
        };
        self.now = self.now.max(time);
        word.written |= store.span.bytes;
        let is_private = is_private(time);
        if is_private {
            word.newest = self.versions.remove(word.newest, store.span.bytes);
            word.sealed |= store.span.bytes;
        }
        word.newest = self.versions.add(Version {
            time,
            index: id.index,
            value: store.value,
            tag: store.tag,
            older: word.newest,
            hart: id.hart as u8,
            written: store.span.bytes,
            live: store.span.bytes,
            by_host: store.by_host,
        });
        if !is_private {
            self.unsealed
                .push_back((time, word.newest, store.span.word));
            self.forget_beyond_horizon();
        }
        misplaced
    }

    /// The load value axiom: each byte comes from the latest store among those before the load
    /// in global memory order or in program order. All of the latter have been written.
    ///
    /// `found` also gets the oldest store of another hart that the load did not see.
    pub fn read(
        &mut self,
        load: Place,
        span: Span,
        value: u64,
        mut found: impl FnMut(Span, Source, Option<Store>),
    ) {
        self.now = self.now.max(load.time);
        let word = self.words.get(span.word);
        word.note_reader(load, span);
        let (mut wanted, mut unseen, mut passed) = (span.bytes, None, 0);
        for version in self.versions.from(word.newest) {
            let bytes = version.live & wanted;
            if wanted & word.written == 0 {
                break;
            } else if bytes == 0 {
                passed += 1;
                continue;
            }
            let store = version.unpack(span.word);
            let is_foreign = store.is_foreign_to(load.id.hart);
            if store.place < load || (!is_foreign && store.place.id < load.id) {
                found(span.with(bytes), Source::Store(store), unseen);
                wanted &= !bytes;
            } else if is_foreign {
                unseen = Some(store);
            }
        }
        // Stores that may yet be joined by others of the same time must stay in front.
        let is_open = |newest: &mut Version| newest.time == self.now && is_private(newest.time);
        if passed > LONG_WALK && !self.versions.get(word.newest).is_some_and(is_open) {
            word.newest = self.versions.promote(word.newest, span.bytes);
        }
        if wanted == 0 {
            return;
        }
        if wanted & word.sealed != 0 {
            return found(span.with(wanted), Source::Forgotten, unseen);
        }
        word.initial |= value & span.with(wanted & !word.learned).bits();
        word.learned |= wanted;
        found(span.with(wanted), Source::Initial(word.initial), unseen);
    }

    pub fn forget_page(&mut self, physical: u64) {
        let chunks = WORDS_PER_PAGE / WORDS_PER_CHUNK as u64;
        let first = physical / 8 / WORDS_PER_PAGE * chunks;
        for chunk in (first..first + chunks).filter_map(|chunk| self.words.0.remove(&chunk)) {
            for word in chunk.iter() {
                self.versions.remove(word.newest, u8::MAX);
            }
        }
    }

    fn forget_beyond_horizon(&mut self) {
        let horizon = if self.is_extended {
            EXTENDED_HORIZON
        } else {
            HORIZON
        };
        while let Some(&(time, link, word)) = self.unsealed.front()
            && self.now - time > horizon
        {
            self.unsealed.pop_front();
            // It may have been dropped since, and its number given to a later store.
            let version = self.versions.get(link).map(|version| *version);
            if let Some(version) = version.filter(|v| v.time == time && v.live != 0) {
                self.words.get(word).sealed |= version.live;
                self.versions.all[link as usize - 1].older =
                    self.versions.remove(version.older, version.live);
            }
        }
    }
}

impl Word {
    fn note_reader(&mut self, load: Place, span: Span) {
        // No store of an equal time can come before a load of hart 0.
        if load.id.hart == 0 || load.time < self.read_at {
            return;
        }
        if load.time > self.read_at {
            (self.read_at, self.readers) = (load.time, [0; 8]);
        }
        for offset in span.offsets() {
            self.readers[offset] = self.readers[offset].max(load.id.hart as u8);
        }
    }
}

/// Among equal times the lower hart comes first, whichever access arrived first.
fn lands_among_equal_times(store: &Store, word: &Word, versions: &Versions) -> Option<Misplaced> {
    let Place { time, id } = store.place;
    if word.read_at == time {
        let mut readers = store.span.offsets().map(|at| word.readers[at].into());
        if let Some(hart) = readers.find(|&hart| hart > id.hart) {
            return Some(Misplaced::BeforeLoadOf(hart));
        }
    }
    let equal = versions
        .from(word.newest)
        .take_while(|version| version.time == time);
    let mut equal = equal.map(|version| version.unpack(store.span.word));
    let later = equal.find(|other| other.span.overlaps(store.span) && other.place > store.place);
    later.map(Misplaced::BeforeStore)
}
