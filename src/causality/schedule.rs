//! Puts steps in an order in which each store comes before the loads that read it.
//!
//! The order of issue will not do, because a late load reads a store that was issued after it.

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::FxHashMap;

use crate::rvwmo::Annotation;
use crate::trace::{Node, Step};

pub struct Item {
    pub node: Node,
    pub step: Step,
    /// It is in a known runtime.
    pub is_trusted: bool,
    /// What an allowance adds to it.
    pub extra: Annotation,
}

/// Holds back a thread while its next step needs one that has not been taken.
#[derive(Default)]
pub struct Schedule {
    end: Node,
    /// By thread. None is empty.
    waiting: BTreeMap<u32, VecDeque<Item>>,
    /// The threads of the waiting stores.
    stores: FxHashMap<Node, u32>,
    /// The waiting kernel releases, with their objects.
    releases: Vec<(Node, u64)>,
}

impl Schedule {
    /// Adds the next step in the order of issue. `take` gets each step that is then ready, and
    /// the thread of a store that it read but had to be taken ahead of.
    pub fn push(&mut self, item: Item, mut take: impl FnMut(&Item, Option<u32>)) {
        self.end = item.node + 1;
        let thread = match &item.step {
            Step::Access(access) => access.thread,
            Step::Fence(fence) => fence.thread,
            Step::KernelSync { thread, .. } => *thread,
            _ => return take(&item, None),
        };
        if self.waiting.contains_key(&thread) || !self.is_ready(&item) {
            match &item.step {
                Step::Access(access) if access.kind.writes() => {
                    self.stores.insert(item.node, thread);
                }
                &Step::KernelSync {
                    object,
                    release: true,
                    ..
                } => self.releases.push((item.node, object)),
                _ => {}
            }
            self.waiting.entry(thread).or_default().push_back(item);
        } else {
            take(&item, None);
        }
        self.run(take);
    }

    /// Takes every step that still waits.
    pub fn finish(&mut self, take: impl FnMut(&Item, Option<u32>)) {
        self.end = Node::MAX;
        self.run(take);
    }

    fn run(&mut self, mut take: impl FnMut(&Item, Option<u32>)) {
        while let Some(thread) = self.next_thread() {
            let Some(item) = self.pop(thread) else { break };
            let ahead_of = sources(&item).find_map(|store| self.stores.get(&store).copied());
            take(&item, ahead_of);
        }
    }

    /// Load buffering makes a cycle of waiting threads. Its earliest load goes first: no fence
    /// can lie between the store that it read and the later load that holds that store back.
    fn next_thread(&self) -> Option<u32> {
        let heads = || {
            self.waiting
                .iter()
                .filter_map(|(&thread, items)| Some((thread, items.front()?)))
        };
        let ready = heads().find(|(_, item)| self.is_ready(item));
        let more_to_come = || heads().any(|(_, item)| sources(item).any(|store| store >= self.end));
        let earliest = || {
            heads().min_by_key(|(_, item)| match &item.step {
                Step::Access(access) => access.place().0,
                _ => u64::MAX,
            })
        };
        let next = ready.or_else(|| if more_to_come() { None } else { earliest() });
        next.map(|(thread, _)| thread)
    }

    fn is_ready(&self, item: &Item) -> bool {
        if let Step::KernelSync {
            object,
            release: false,
            ..
        } = item.step
        {
            return !self
                .releases
                .iter()
                .any(|&(node, it)| it == object && node < item.node);
        }
        sources(item).all(|store| store < self.end && !self.stores.contains_key(&store))
    }

    fn pop(&mut self, thread: u32) -> Option<Item> {
        let items = self.waiting.get_mut(&thread)?;
        let item = items.pop_front()?;
        if items.is_empty() {
            self.waiting.remove(&thread);
        }
        self.stores.remove(&item.node);
        self.releases.retain(|&(node, _)| node != item.node);
        Some(item)
    }
}

fn sources(item: &Item) -> impl Iterator<Item = Node> {
    let origins = match &item.step {
        Step::Access(access) => access.origins(),
        _ => &[],
    };
    origins.iter().filter_map(|origin| origin.store)
}
