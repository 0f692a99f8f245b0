//! The pool of physical frames, and the page table that points into it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::{PAGE, RAM_BASE};

/// A page of RAM, counted from 1 so that 0 marks an empty entry.
pub type Frame = u32;

const ENTRIES: u64 = 256;

pub fn physical(frame: Frame) -> u64 {
    RAM_BASE + u64::from(frame - 1) * PAGE
}

#[derive(Clone)]
pub struct Frames {
    capacity: Frame,
    issued: Frame,
    free: Vec<Frame>,
}

impl Frames {
    pub fn new(bytes: u64) -> Self {
        Self {
            capacity: (bytes / PAGE) as Frame,
            issued: 0,
            free: Vec::new(),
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

    pub fn release(&mut self, frame: Frame) {
        self.free.push(frame);
    }

    pub fn bytes_in_use(&self) -> u64 {
        (u64::from(self.issued) - self.free.len() as u64) * PAGE
    }
}

/// The frames of the private pages that have been touched. Clones share unchanged leaves.
#[derive(Clone, Default)]
pub struct PageTable(BTreeMap<u64, Arc<[Frame; ENTRIES as usize]>>);

impl PageTable {
    pub fn get(&self, address: u64) -> Option<Frame> {
        let page = address / PAGE;
        let frame = self.0.get(&(page / ENTRIES))?[(page % ENTRIES) as usize];
        (frame != 0).then_some(frame)
    }

    pub fn set(&mut self, address: u64, frame: Frame) {
        let page = address / PAGE;
        let leaf = self
            .0
            .entry(page / ENTRIES)
            .or_insert_with(|| Arc::new([0; ENTRIES as usize]));
        Arc::make_mut(leaf)[(page % ENTRIES) as usize] = frame;
    }

    /// Removes the entries for a range of whole pages, and returns their addresses and frames.
    pub fn take(&mut self, range: Range<u64>) -> Vec<(u64, Frame)> {
        let (first, end) = (range.start / PAGE, range.end / PAGE);
        let (mut taken, mut emptied) = (Vec::new(), Vec::new());
        for (&index, leaf) in self.0.range_mut(first / ENTRIES..end.div_ceil(ENTRIES)) {
            let before = taken.len();
            for page in first.max(index * ENTRIES)..end.min((index + 1) * ENTRIES) {
                let slot = (page % ENTRIES) as usize;
                if leaf[slot] != 0 {
                    taken.push((page * PAGE, std::mem::take(&mut Arc::make_mut(leaf)[slot])));
                }
            }
            if taken.len() > before && leaf.iter().all(|&frame| frame == 0) {
                emptied.push(index);
            }
        }
        for index in emptied {
            self.0.remove(&index);
        }
        taken
    }
}
