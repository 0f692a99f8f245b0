//! The stores to each doubleword that a load could still read, newest first.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::event::{AccessId, HartId, OrderTime};

/// No load is timed before another hart's buffered store that is older than this. It is twice
/// what the event stream promises.
const HORIZON: OrderTime = 4 * 4096;
const WORDS_PER_CHUNK: usize = 32;
const WORDS_PER_PAGE: u64 = 512;

/// A place in the global memory order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub time: OrderTime,
    pub id: AccessId,
}

/// Some bytes of one aligned doubleword.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    /// The physical address divided by 8.
    pub word: u64,
    /// One bit per byte.
    pub bytes: u8,
}

impl Span {
    /// The bytes of a naturally aligned access.
    pub fn new(physical: u64, size: u8) -> Self {
        Self {
            word: physical / 8,
            bytes: (((1_u32 << size.min(8)) - 1) << (physical % 8)) as u8,
        }
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.word == other.word && self.bytes & other.bytes != 0
    }

    pub fn with(self, bytes: u8) -> Self {
        Self { bytes, ..self }
    }

    /// The offsets of its bytes in the doubleword.
    pub fn offsets(self) -> impl Iterator<Item = usize> {
        (0..8).filter(move |offset| self.bytes >> offset & 1 != 0)
    }

    /// The address of its first byte.
    pub fn physical(self) -> u64 {
        self.word * 8 + u64::from(self.bytes.trailing_zeros() % 8)
    }

    /// Moves an access's value to where it lies in the doubleword.
    pub fn place(self, value: u64) -> u64 {
        value << (self.physical() % 8 * 8)
    }

    /// Its bytes of a doubleword, moved down.
    pub fn extract(self, doubleword: u64) -> u64 {
        (doubleword & self.bits()) >> (self.physical() % 8 * 8)
    }

    fn bits(self) -> u64 {
        const BITS: [u64; 256] = {
            let mut bits = [0; 256];
            let mut bytes = 1;
            while bytes < 256 {
                bits[bytes] = bits[bytes >> 1] << 8 | ((bytes as u64 & 1) * 0xff);
                bytes += 1;
            }
            bits
        };
        BITS[usize::from(self.bytes)]
    }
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
    BeforeTime(OrderTime),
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
    fn remove(&mut self, mut link: Link, bytes: u8) -> Link {
        let (mut first, mut last) = (NONE, NONE);
        while let Some(version) = self.get(link) {
            version.live &= !bytes;
            let older = std::mem::take(&mut version.older);
            if version.live == 0 {
                self.free.push(link);
            } else {
                match self.get(last) {
                    Some(newer) => newer.older = link,
                    None => first = link,
                }
                last = link;
            }
            link = older;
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
}

impl History {
    /// The latest time of any access so far.
    pub fn now(&self) -> OrderTime {
        self.now
    }

    /// Adds a store. `overtakes` says that an earlier access of its hart to these bytes is yet
    /// to be performed.
    pub fn write(&mut self, store: &Store, overtakes: bool) -> Option<Misplaced> {
        let Place { time, id } = store.place;
        let word = self.words.get(store.span.word);
        let misplaced = if time < self.now {
            Some(Misplaced::BeforeTime(self.now))
        } else {
            lands_among_equal_times(store, word, &self.versions)
        };
        self.now = self.now.max(time);
        let is_private = time % 2 == 1 && !overtakes;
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
        let mut wanted = span.bytes;
        let mut unseen = None;
        for version in self.versions.from(word.newest) {
            let bytes = version.live & wanted;
            if bytes == 0 {
                continue;
            }
            let store = version.unpack(span.word);
            let is_foreign = store.is_foreign_to(load.id.hart);
            if store.place < load || (!is_foreign && store.place.id < load.id) {
                found(span.with(bytes), Source::Store(store), unseen);
                wanted &= !bytes;
                if wanted == 0 {
                    return;
                }
            } else if is_foreign {
                unseen = Some(store);
            }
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
        while let Some(&(time, link, word)) = self.unsealed.front()
            && self.now - time > HORIZON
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
