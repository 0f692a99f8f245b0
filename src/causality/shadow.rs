//! For each byte, the accesses that a new one could race with.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::clock::{Epoch, Slot};
use super::thread::Release;
use crate::check::Span;
use crate::event::{AccessKind, OrderTime};
use crate::trace::{Access, Node};

/// A load may still read a store after this many others have been overwritten.
const MAX_OVERWRITTEN: usize = 1 << 14;

#[derive(Clone)]
pub struct Record {
    pub node: Node,
    pub pc: u64,
    pub release: Release,
    time: OrderTime,
    slot: u32,
    kind: AccessKind,
    bytes: u8,
    /// It is the user's. Other stores are kept only for what they release.
    pub is_checked: bool,
    pub is_blind_swap: bool,
}

impl Record {
    pub fn new(access: &Access, slot: Slot, is_checked: bool, release: Release) -> Self {
        Self {
            node: access.node,
            pc: access.pc,
            release,
            time: access.place().0,
            slot: slot as u32,
            kind: access.kind,
            bytes: access.span().bytes,
            is_checked,
            is_blind_swap: access.is_blind_swap(),
        }
    }

    pub fn epoch(&self) -> Epoch {
        Epoch {
            slot: self.slot as Slot,
            node: self.node,
            kind: self.kind,
        }
    }
}

#[derive(Default)]
struct Word {
    records: Vec<Record>,
    /// The bytes that an AMO, LR or SC has touched.
    atomic: u8,
}

#[derive(Default)]
pub struct Shadow {
    words: FxHashMap<u64, Word>,
    overwritten: FxHashMap<Node, Record>,
    /// By the parity of the overwriter's time, so that a burst of private stores does not push
    /// out the shared ones.
    overwritten_order: [VecDeque<Node>; 2],
}

impl Shadow {
    /// The latest stores to these bytes, and each thread's loads since.
    pub fn records(&self, span: Span) -> impl Iterator<Item = &Record> {
        let records = self
            .words
            .get(&span.word)
            .map_or(&[][..], |word| &word.records);
        records
            .iter()
            .filter(move |record| record.bytes & span.bytes != 0)
    }

    pub fn store(&self, span: Span, node: Node) -> Option<&Record> {
        let current = self
            .records(span.with(u8::MAX))
            .find(|record| record.node == node);
        current.or_else(|| self.overwritten.get(&node))
    }

    pub fn is_atomic(&self, span: Span) -> bool {
        self.words
            .get(&span.word)
            .is_some_and(|word| word.atomic & span.bytes != 0)
    }

    /// Adds an access. A load takes the place of the loads that `subsumes` accepts.
    pub fn add(&mut self, span: Span, new: Record, subsumes: impl Fn(Epoch) -> bool) {
        let word = self.words.entry(span.word).or_default();
        if new.kind.is_atomic() {
            word.atomic |= span.bytes;
        }
        let order = &mut self.overwritten_order[(new.time % 2) as usize];
        word.records.retain_mut(|old| {
            let is_replaced = match (new.kind.writes(), old.kind.writes()) {
                _ if old.bytes & span.bytes == 0 => false,
                (true, true) => old.time <= new.time,
                (true, false) => true,
                (false, true) => false,
                (false, false) => subsumes(old.epoch()),
            };
            if is_replaced {
                old.bytes &= !span.bytes;
            }
            if old.bytes == 0 && old.kind.writes() {
                self.overwritten.insert(old.node, old.clone());
                order.push_back(old.node);
            }
            old.bytes != 0
        });
        while order.len() > MAX_OVERWRITTEN {
            order
                .pop_front()
                .and_then(|node| self.overwritten.remove(&node));
        }
        // Most doublewords have one or two records, and there are very many doublewords.
        word.records.reserve_exact(1);
        word.records.push(new);
    }

    pub fn forget_page(&mut self, physical: u64) {
        let first = physical / 4096 * 512;
        for word in first..first + 512 {
            self.words.remove(&word);
        }
    }
}
