//! A recorded run and its relations, under herd's names.

use std::collections::VecDeque;
use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::{Access, Fence, Node, Step};
use crate::check::Span;
use crate::event::{AccessId, OrderTime};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Relation {
    /// Program order.
    Po,
    /// From a store to a load that reads it.
    Rf,
    /// From a store to the one that overwrites it.
    Co,
    /// From a load to the store that overwrites what it read.
    Fr,
}

/// A pair of accesses that are neighbours in a relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge {
    pub relation: Relation,
    pub from: Node,
    pub to: Node,
}

/// The steps of a run. A very long run keeps only its last ones, so a node may be unknown.
#[derive(Default)]
pub struct Execution {
    start: Node,
    steps: VecDeque<Step>,
    /// The performed stores to each doubleword, in global memory order.
    coherence: OnceLock<FxHashMap<u64, Vec<Node>>>,
}

impl Execution {
    /// In the order of issue.
    pub fn steps(&self) -> impl DoubleEndedIterator<Item = (Node, &Step)> {
        (self.start..self.end()).zip(&self.steps)
    }

    /// In the order of issue.
    pub fn accesses(&self) -> impl DoubleEndedIterator<Item = &Access> {
        self.steps.iter().filter_map(as_access)
    }

    pub fn access(&self, node: Node) -> Option<&Access> {
        as_access(self.steps.get(node.checked_sub(self.start)?)?)
    }

    /// What follows an access in its thread's program order.
    pub fn later_accesses(&self, access: &Access) -> impl Iterator<Item = &Access> {
        let later = self.after(access).filter_map(as_access);
        later.filter(|later| later.thread == access.thread && !later.is_by_host())
    }

    /// The fences that a thread executed between two of its accesses.
    pub fn fences_between(&self, earlier: &Access, later: &Access) -> impl Iterator<Item = &Fence> {
        let between = self
            .after(earlier)
            .take(later.node.saturating_sub(earlier.node));
        between.filter_map(|step| match step {
            Step::Fence(fence) if fence.thread == earlier.thread => Some(fence),
            _ => None,
        })
    }

    /// The stores that a load read: `rf`, backwards.
    pub fn sources(&self, load: &Access) -> impl Iterator<Item = &Access> {
        load.sources().filter_map(|node| self.access(node))
    }

    /// The loads that read a store: `rf`.
    pub fn readers(&self, store: &Access) -> impl Iterator<Item = &Access> {
        self.accesses()
            .filter(|load| load.sources().any(|node| node == store.node))
    }

    /// The first store over each byte of a store: `co`.
    pub fn overwriters(&self, store: &Access) -> Vec<&Access> {
        self.first_stores(store.span(), store.place())
    }

    /// The first store over each byte that a load read: `fr`. For an AMO that is itself, which
    /// is left out.
    pub fn missed_stores(&self, load: &Access) -> Vec<&Access> {
        let mut missed = Vec::new();
        for origin in load.origins() {
            let source = origin.store.and_then(|node| self.access(node));
            let after = source.unwrap_or(load).place();
            if source.is_some() || !load.kind.writes() {
                missed.extend(self.first_stores(load.span().with(origin.bytes), after));
            }
        }
        missed.retain(|store| store.node != load.node);
        missed
    }

    /// Every edge of the four relations, sorted.
    pub fn edges(&self) -> Vec<Edge> {
        let mut edges = Vec::new();
        let mut add = |relation, from, to| edges.push(Edge { relation, from, to });
        let mut previous = FxHashMap::default();
        for access in self.accesses() {
            let node = access.node;
            if !access.is_by_host()
                && let Some(earlier) = previous.insert(access.thread, node)
            {
                add(Relation::Po, earlier, node);
            }
            self.sources(access)
                .for_each(|store| add(Relation::Rf, store.node, node));
            self.missed_stores(access)
                .iter()
                .for_each(|store| add(Relation::Fr, node, store.node));
            if access.kind.writes() {
                self.overwriters(access)
                    .iter()
                    .for_each(|store| add(Relation::Co, node, store.node));
            }
        }
        edges.sort_unstable();
        edges.dedup();
        edges
    }

    fn after(&self, access: &Access) -> impl Iterator<Item = &Step> {
        let next = (access.node + 1).clamp(self.start, self.end());
        self.steps.range(next - self.start..)
    }

    fn first_stores(&self, mut span: Span, after: (OrderTime, AccessId)) -> Vec<&Access> {
        let coherence = self.coherence.get_or_init(|| self.sort_stores());
        let stores = coherence.get(&span.word).map_or(&[][..], Vec::as_slice);
        let is_earlier = |&node: &Node| self.access(node).is_some_and(|s| s.place() <= after);
        let later = stores[stores.partition_point(is_earlier)..].iter();
        let mut first = Vec::new();
        for store in later.filter_map(|&node| self.access(node)) {
            if store.span().overlaps(span) {
                span.bytes &= !store.span().bytes;
                first.push(store);
            }
            if span.bytes == 0 {
                break;
            }
        }
        first
    }

    fn sort_stores(&self) -> FxHashMap<u64, Vec<Node>> {
        let stored = |access: &&Access| access.written().is_some() && access.device.is_none();
        let mut stores: Vec<_> = self.accesses().filter(stored).collect();
        stores.sort_by_key(|store| store.place());
        let mut coherence = FxHashMap::<_, Vec<_>>::default();
        for store in stores {
            coherence
                .entry(store.span().word)
                .or_default()
                .push(store.node);
        }
        coherence
    }

    pub(super) fn start(&self) -> Node {
        self.start
    }

    pub(super) fn end(&self) -> Node {
        self.start + self.steps.len()
    }

    pub(super) fn push(&mut self, step: Step) {
        self.steps.push_back(step);
    }

    pub(super) fn pop(&mut self) -> Option<(Node, Step)> {
        let step = self.steps.pop_front()?;
        self.start += 1;
        Some((self.start - 1, step))
    }

    pub(super) fn step_mut(&mut self, node: Node) -> Option<&mut Step> {
        self.steps.get_mut(node.checked_sub(self.start)?)
    }

    pub(super) fn access_mut(&mut self, node: Node) -> Option<&mut Access> {
        match self.step_mut(node)? {
            Step::Access(access) => Some(access),
            _ => None,
        }
    }
}

fn as_access(step: &Step) -> Option<&Access> {
    match step {
        Step::Access(access) => Some(access),
        _ => None,
    }
}
