//! The accesses of a run that race, and the races between them.

use super::clock::{Bound, is_acquire, is_within};
use crate::event::AccessKind;
use crate::machine::LoggedAccess;
use crate::memory::page_of;
use crate::rvwmo::Annotation;
use crate::sched::Target;
use arrayvec::ArrayVec;
use rustc_hash::FxHashMap;

/// An index into [`Graph::nodes`].
pub type NodeId = u32;

pub struct Node {
    pub access: LoggedAccess,
    /// Its thread's accesses that fences keep before it.
    pub after: Bound,
    /// Other threads' accesses to its bytes that nothing orders with it. Of each pair, one stores.
    pub races: ArrayVec<NodeId, 11>,
}

#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    /// The step at which each page was last handed out.
    pub new_pages: FxHashMap<u64, u64>,
    /// All nodes as they were issued, and each thread's, once [`Self::sort`] has run.
    order: Vec<NodeId>,
    threads: FxHashMap<u32, Vec<NodeId>>,
}

impl Graph {
    pub fn sort(&mut self) {
        let steps = self.nodes.iter().map(|node| node.access.step);
        let mut order: Vec<(u64, NodeId)> = steps.zip(0..).collect();
        order.sort_unstable();
        for (_, id) in order {
            let thread = self.at(id).thread;
            self.threads.entry(thread).or_default().push(id);
            self.order.push(id);
        }
    }

    pub fn in_order(&self) -> impl Iterator<Item = NodeId> {
        self.order.iter().copied()
    }

    pub fn at(&self, id: NodeId) -> &LoggedAccess {
        &self.nodes[id as usize].access
    }

    pub fn races(&self, id: NodeId) -> &[NodeId] {
        &self.nodes[id as usize].races
    }

    /// The nodes of its thread before it, and those after it.
    pub fn around(&self, id: NodeId) -> (&[NodeId], &[NodeId]) {
        let (access, all) = (self.at(id), &self.threads[&self.at(id).thread]);
        let at = all.partition_point(|&it| (self.at(it).step, it) < (access.step, id));
        (&all[..at], &all[at + 1..])
    }

    /// Whether a fence keeps the first access of a thread, and all before it, before the second.
    pub fn is_fenced_off(&self, first: NodeId, second: NodeId) -> bool {
        let bound = self.nodes[second as usize].after;
        self.at(first).step < bound[0].min(bound[1])
    }

    /// Whether the second access of a thread may take effect before the first, dependencies aside.
    pub fn may_reorder(&self, first: NodeId, second: NodeId) -> bool {
        let (a, b) = (self.at(first), self.at(second));
        let is_ordered = is_within(self.nodes[second as usize].after, a.kind, a.step)
            || is_acquire(a.annotation)
            || (a.annotation & b.annotation).contains(Annotation::RCSC);
        !is_ordered && !overlap(a, b)
    }

    /// The access as a directive that starts at this step knows it.
    pub fn target(&self, id: NodeId, start: u64) -> Target {
        let access = self.at(id);
        let handed_out = self.new_pages.get(&page_of(access.physical));
        Target {
            thread: access.thread,
            position: access.step,
            site: access.site,
            physical: access.physical,
            may_move: handed_out.is_some_and(|&step| step >= start),
            is_load: access.kind == AccessKind::Load,
        }
    }
}

pub fn overlap(a: &LoggedAccess, b: &LoggedAccess) -> bool {
    a.physical < b.physical + u64::from(b.size) && b.physical < a.physical + u64::from(a.size)
}
