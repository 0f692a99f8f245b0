//! What one thread has acquired, and what its stores release.

use std::collections::VecDeque;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::clock::{Clock, Epoch, Order, Slot};
use crate::event::AccessKind;
use crate::isa::FenceSet;
use crate::trace::{Access, Fence, Node};

/// What happens before whoever acquires from a store: the union over the heads of the release
/// sequences that it is in.
pub type Release = Option<Rc<Clock>>;

/// An address dependency reaches back over this many loads that read from a release.
const MAX_CARRIERS: usize = 256;

pub fn union(a: Release, b: Release) -> Release {
    match (a, b) {
        (Some(mut a), Some(b)) if !Rc::ptr_eq(&a, &b) => {
            Rc::make_mut(&mut a).join(&b);
            Some(a)
        }
        (a, b) => a.or(b),
    }
}

#[derive(Default)]
pub struct Thread {
    pub id: u32,
    pub slot: Slot,
    /// What happens before its later loads, and before its later stores.
    before_loads: Clock,
    before_stores: Clock,
    /// The releases that its loads have read from, which a fence would acquire.
    observed: Clock,
    last_observed: Release,
    /// What its fences have released to whoever reads a later store.
    pub fenced: Release,
    /// By address: its `.rl` stores since the last release fence.
    heads: FxHashMap<u64, (Epoch, Rc<Clock>)>,
    /// Recent accesses, with what they pass to accesses that depend on them.
    carriers: VecDeque<(Node, Rc<Clock>)>,
    /// What its latest LR read from, and whether that has `.rl`.
    pub reserved: (Release, bool),
    /// Its latest fences that order loads before loads, and loads before stores.
    acquire_fences: [Node; 2],
}

impl Thread {
    pub fn new(id: u32, slot: Slot) -> Self {
        Self {
            id,
            slot,
            ..Self::default()
        }
    }

    /// Whether another thread's access happens before this one's next access of `kind`.
    pub fn order(&self, earlier: Epoch, kind: AccessKind) -> Order {
        let loads = kind.reads().then(|| self.before_loads.order(earlier));
        let stores = kind.writes().then(|| self.before_stores.order(earlier));
        loads.max(stores).unwrap_or(Order::Unordered)
    }

    /// Whether a fence since a load makes it an acquire for the next access of `kind`.
    pub fn has_fenced_since(&self, load: Node, kind: AccessKind) -> bool {
        let [loads, stores] = self.acquire_fences.map(|fence| fence > load);
        (kind.reads() && loads) || (kind.writes() && stores)
    }

    pub fn fence(&mut self, node: Node, fence: &Fence) {
        const R: FenceSet = FenceSet::R;
        const W: FenceSet = FenceSet::W;
        if fence.orders(R, R) {
            self.before_loads.join(&self.observed);
            self.acquire_fences[0] = node;
        }
        if fence.orders(R, W) {
            self.before_stores.join(&self.observed);
            self.before_stores.join(&self.before_loads);
            self.acquire_fences[1] = node;
        }
        if fence.orders(W, R) {
            self.before_loads.join(&self.before_stores);
        }
        if fence.orders(R, W) || fence.orders(W, W) {
            let released = Rc::make_mut(self.fenced.get_or_insert_default());
            released.join(&self.before_stores);
            if fence.orders(R, W) {
                released.add_loads(self.slot, node);
            }
            if fence.orders(W, W) {
                released.add_stores(self.slot, node);
                self.heads.clear();
            }
        }
    }

    pub fn observe(&mut self, release: &Rc<Clock>) {
        if !self
            .last_observed
            .as_ref()
            .is_some_and(|last| Rc::ptr_eq(last, release))
        {
            self.observed.join(release);
            self.last_observed = Some(release.clone());
        }
    }

    pub fn acquire(&mut self, release: &Clock) {
        self.before_loads.join(release);
        self.before_stores.join(release);
    }

    /// Everything up to and including a step of this thread.
    pub fn release(&self, node: Node) -> Clock {
        let mut clock = self.observed.clone();
        clock.join(&self.before_loads);
        clock.join(&self.before_stores);
        clock.add_loads(self.slot, node + 1);
        clock.add_stores(self.slot, node + 1);
        clock
    }

    /// Starts a release sequence.
    pub fn head(&mut self, store: &Access) -> Rc<Clock> {
        let clock = Rc::new(self.release(store.node));
        let epoch = Epoch {
            slot: self.slot,
            node: store.node,
            kind: store.kind,
        };
        self.heads.insert(store.physical, (epoch, clock.clone()));
        clock
    }

    /// What a plain store releases. It continues this thread's own release sequence, in C++11
    /// only, if the store that it overwrites is still part of that.
    pub fn plain_release(&self, store: &Access, overwritten: impl FnOnce() -> Release) -> Release {
        let mut release = self.fenced.clone();
        if let Some((head, clock)) = self.heads.get(&store.physical)
            && overwritten().is_some_and(|it| it.order(*head) != Order::Unordered)
        {
            Rc::make_mut(release.get_or_insert_default()).join_before_cxx20(clock);
        }
        release
    }

    pub fn carry(&mut self, node: Node, release: Release) {
        if let Some(release) = release {
            if self.carriers.len() == MAX_CARRIERS {
                self.carriers.pop_front();
            }
            self.carriers.push_back((node, release));
        }
    }

    /// What an earlier access passes to those that depend on it.
    pub fn carried_by(&self, node: Node) -> Release {
        let at = self.carriers.binary_search_by_key(&node, |&(node, _)| node);
        Some(self.carriers[at.ok()?].1.clone())
    }
}
