//! Vector clocks that tell a thread's loads from its stores.

use crate::event::AccessKind;
use crate::trace::Node;

/// The number of a thread, in order of appearance.
pub type Slot = usize;

/// Whether one access happens before another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    Unordered,
    /// Only if a later store by the releasing thread continues its release sequence. C++11 to
    /// C++17 say that it does; C++20 says not.
    BeforeCxx20,
    Ordered,
}

/// An access, as a clock knows it.
#[derive(Clone, Copy, Debug)]
pub struct Epoch {
    pub slot: Slot,
    pub node: Node,
    pub kind: AccessKind,
}

const LOADS: usize = 0;
const STORES: usize = 1;
const CXX11: usize = 2;

/// A set of accesses: for each thread, its loads below one node and its stores below another.
/// The second pair of limits counts what only C++11 orders.
#[derive(Clone, Debug, Default)]
pub struct Clock(Vec<[Node; 4]>);

impl Clock {
    pub fn order(&self, Epoch { slot, node, kind }: Epoch) -> Order {
        let limits = self.0.get(slot).copied().unwrap_or_default();
        let holds = |at: usize| {
            (kind.reads() && node < limits[at + LOADS])
                || (kind.writes() && node < limits[at + STORES])
        };
        match (holds(0), holds(CXX11)) {
            (true, _) => Order::Ordered,
            (_, true) => Order::BeforeCxx20,
            _ => Order::Unordered,
        }
    }

    pub fn join(&mut self, other: &Self) {
        self.join_from(0, other);
    }

    pub fn join_before_cxx20(&mut self, other: &Self) {
        self.join_from(CXX11, other);
    }

    pub fn add_loads(&mut self, slot: Slot, below: Node) {
        self.add(slot, LOADS, below);
    }

    pub fn add_stores(&mut self, slot: Slot, below: Node) {
        self.add(slot, STORES, below);
    }

    fn add(&mut self, slot: Slot, kind: usize, below: Node) {
        self.grow(slot + 1);
        self.0[slot][kind] = below;
        self.0[slot][CXX11 + kind] = below;
    }

    fn join_from(&mut self, first: usize, other: &Self) {
        self.grow(other.0.len());
        for (ours, theirs) in self.0.iter_mut().zip(&other.0) {
            for at in first..4 {
                ours[at] = ours[at].max(theirs[at]);
            }
        }
    }

    fn grow(&mut self, threads: usize) {
        self.0.resize(self.0.len().max(threads), [0; 4]);
    }
}
