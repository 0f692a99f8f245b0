//! The pool of physical frames, and the tables that point into it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::{PAGE, RAM_BASE};

/// A page of RAM, counted from 1 so that 0 marks an empty entry.
pub type Frame = u32;

const ENTRIES: u64 = 256;
const COUNTS: usize = 1024;

pub fn physical(frame: Frame) -> u64 {
    RAM_BASE + u64::from(frame - 1) * PAGE
}

#[derive(Clone)]
pub struct Frames {
    capacity: Frame,
    issued: Frame,
    free: Vec<Frame>,
    /// Frames that nobody maps, but whose old contents a hart's early load could still find.
    retired: Vec<Frame>,
    /// How many page tables hold each frame beside the first.
    sharers: Vec<Arc<[u16; COUNTS]>>,
}

impl Frames {
    pub fn new(bytes: u64) -> Self {
        Self {
            capacity: (bytes / PAGE) as Frame,
            issued: 0,
            free: Vec::new(),
            retired: Vec::new(),
            sharers: Vec::new(),
        }
    }

    pub fn allocate(&mut self) -> Option<Frame> {
        self.free.pop().or_else(|| {
            (self.issued < self.capacity).then(|| {
                self.issued += 1;
                self.issued
            })
        })
    }

    pub fn share(&mut self, frame: Frame) {
        let (block, index) = (frame as usize / COUNTS, frame as usize % COUNTS);
        if self.sharers.len() <= block {
            self.sharers.resize(block + 1, Arc::new([0; COUNTS]));
        }
        Arc::make_mut(&mut self.sharers[block])[index] += 1;
    }

    pub fn release(&mut self, frame: Frame) {
        let index = frame as usize % COUNTS;
        match self.sharers.get_mut(frame as usize / COUNTS) {
            Some(counts) if counts[index] > 0 => Arc::make_mut(counts)[index] -= 1,
            _ => self.retired.push(frame),
        }
    }

    pub fn retired_bytes(&self) -> u64 {
        self.retired.len() as u64 * PAGE
    }

    /// Lets the released frames be used again. Every hart must have been fenced since.
    pub fn recycle(&mut self) {
        self.free.append(&mut self.retired);
    }

    pub fn bytes_in_use(&self) -> u64 {
        (u64::from(self.issued) - (self.free.len() + self.retired.len()) as u64) * PAGE
    }
}

/// A frame and one flag: copy-on-write in an address space, dirty in the page cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Entry(u32);

impl Entry {
    const EMPTY: Self = Self(0);
    const MARK: u32 = 1 << 31;

    pub fn new(frame: Frame) -> Self {
        Self(frame)
    }

    pub fn frame(self) -> Frame {
        self.0 & !Self::MARK
    }

    pub fn is_marked(self) -> bool {
        self.0 & Self::MARK != 0
    }

    pub fn marked(self) -> Self {
        Self(self.0 | Self::MARK)
    }
}

/// The frames of the pages that have been touched, by address or by offset into a file. Clones
/// share unchanged leaves.
#[derive(Clone, Default)]
pub struct PageTable(BTreeMap<u64, Arc<[Entry; ENTRIES as usize]>>);

/// The leaves that cover a range of whole pages.
fn leaves(range: &Range<u64>) -> Range<u64> {
    range.start / PAGE / ENTRIES..(range.end / PAGE).div_ceil(ENTRIES)
}

/// The numbers of the range's pages that lie in one leaf.
fn pages_in(leaf: u64, range: &Range<u64>) -> Range<u64> {
    (range.start / PAGE).max(leaf * ENTRIES)..(range.end / PAGE).min((leaf + 1) * ENTRIES)
}

impl PageTable {
    pub fn get(&self, address: u64) -> Option<Entry> {
        let page = address / PAGE;
        let entry = self.0.get(&(page / ENTRIES))?[(page % ENTRIES) as usize];
        (entry != Entry::EMPTY).then_some(entry)
    }

    pub fn set(&mut self, address: u64, entry: Entry) {
        let page = address / PAGE;
        let leaf = self
            .0
            .entry(page / ENTRIES)
            .or_insert_with(|| Arc::new([Entry::EMPTY; ENTRIES as usize]));
        Arc::make_mut(leaf)[(page % ENTRIES) as usize] = entry;
    }

    /// The addresses and entries in a range of whole pages.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Entry)> {
        self.0
            .range(leaves(&range))
            .flat_map(move |(&index, leaf)| {
                pages_in(index, &range)
                    .map(|page| (page * PAGE, leaf[(page % ENTRIES) as usize]))
                    .filter(|&(_, entry)| entry != Entry::EMPTY)
            })
    }

    pub fn mark_all(&mut self) {
        let is_unmarked = |entry: &Entry| *entry != Entry::EMPTY && !entry.is_marked();
        for leaf in self.0.values_mut() {
            if leaf.iter().any(is_unmarked) {
                for entry in Arc::make_mut(leaf).iter_mut().filter(|it| is_unmarked(it)) {
                    *entry = entry.marked();
                }
            }
        }
    }

    /// Removes the entries for a range of whole pages, and returns them with their addresses.
    pub fn take(&mut self, range: Range<u64>) -> Vec<(u64, Entry)> {
        let (mut taken, mut emptied) = (Vec::new(), Vec::new());
        for (&index, leaf) in self.0.range_mut(leaves(&range)) {
            let before = taken.len();
            for page in pages_in(index, &range) {
                let slot = (page % ENTRIES) as usize;
                if leaf[slot] != Entry::EMPTY {
                    taken.push((page * PAGE, leaf[slot]));
                    Arc::make_mut(leaf)[slot] = Entry::EMPTY;
                }
            }
            if taken.len() > before && leaf.iter().all(|&entry| entry == Entry::EMPTY) {
                emptied.push(index);
            }
        }
        for index in emptied {
            self.0.remove(&index);
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_comes_back_after_its_last_user_and_a_fence() {
        let mut frames = Frames::new(PAGE);
        let frame = frames.allocate().unwrap();
        frames.share(frame);
        frames.release(frame);
        frames.recycle();
        assert_eq!(frames.allocate(), None);
        frames.release(frame);
        assert_eq!((frames.allocate(), frames.bytes_in_use()), (None, 0));
        frames.recycle();
        assert_eq!(frames.allocate(), Some(frame));
    }
}
