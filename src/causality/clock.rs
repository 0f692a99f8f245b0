//! Vector clocks that tell a thread's loads from its stores.

use std::rc::Rc;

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

/// How many threads a leaf of a clock holds, and how many subtrees a branch.
const LEAF: usize = 8;
const BRANCH: usize = 32;

/// A thread's loads below one node and its stores below another. The second pair of limits counts
/// what only C++11 orders.
type Limits = [Node; 4];

/// A set of accesses, as limits for each thread.
///
/// Every release keeps a clock, and most differ from another in a few threads only. So a clock is
/// a tree that shares its unchanged parts, or memory would grow with the square of the threads.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    root: Subtree,
    /// How many levels of branches there are.
    height: u32,
}

/// `None` holds no access.
type Subtree = Option<Rc<Tree>>;

#[derive(Clone, Debug)]
enum Tree {
    Leaf([Limits; LEAF]),
    Branch([Subtree; BRANCH]),
}

impl Tree {
    fn empty(height: u32) -> Self {
        match height {
            0 => Self::Leaf(Default::default()),
            _ => Self::Branch(Default::default()),
        }
    }

    /// Whether the two hold the same limits or share all their subtrees.
    fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Leaf(a), Self::Leaf(b)) => a == b,
            (Self::Branch(a), Self::Branch(b)) => a.iter().zip(b).all(|(a, b)| is_shared(a, b)),
            _ => false,
        }
    }
}

fn is_shared(a: &Subtree, b: &Subtree) -> bool {
    a.as_ref().map(Rc::as_ptr) == b.as_ref().map(Rc::as_ptr)
}

/// How many threads a tree of this height holds.
fn capacity(height: u32) -> usize {
    LEAF * BRANCH.pow(height)
}

impl Clock {
    pub fn order(&self, Epoch { slot, node, kind }: Epoch) -> Order {
        let limits = self.limits(slot).unwrap_or_default();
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

    fn limits(&self, slot: Slot) -> Option<Limits> {
        let mut tree = self
            .root
            .as_ref()
            .filter(|_| slot < capacity(self.height))?;
        let mut height = self.height;
        loop {
            match &**tree {
                Tree::Leaf(limits) => return Some(limits[slot % LEAF]),
                Tree::Branch(subtrees) => {
                    height -= 1;
                    tree = subtrees[slot / capacity(height) % BRANCH].as_ref()?;
                }
            }
        }
    }

    fn add(&mut self, slot: Slot, kind: usize, below: Node) {
        while slot >= capacity(self.height) {
            self.grow();
        }
        let (mut subtree, mut height) = (&mut self.root, self.height);
        loop {
            match Rc::make_mut(subtree.get_or_insert_with(|| Tree::empty(height).into())) {
                Tree::Leaf(limits) => {
                    let limits = &mut limits[slot % LEAF];
                    (limits[kind], limits[CXX11 + kind]) = (below, below);
                    return;
                }
                Tree::Branch(subtrees) => {
                    height -= 1;
                    subtree = &mut subtrees[slot / capacity(height) % BRANCH];
                }
            }
        }
    }

    fn join_from(&mut self, first: usize, other: &Self) {
        let mut other = other.clone();
        while self.height < other.height {
            self.grow();
        }
        while other.height < self.height {
            other.grow();
        }
        join(&mut self.root, &other.root, first, self.height);
    }

    fn grow(&mut self) {
        self.height += 1;
        self.root = self.root.take().map(|root| {
            let mut subtrees: [Subtree; BRANCH] = Default::default();
            subtrees[0] = Some(root);
            Tree::Branch(subtrees).into()
        });
    }
}

/// Raises our limits from the `first` on to theirs. Allocates only where the result is new.
fn join(ours: &mut Subtree, theirs: &Subtree, first: usize, height: u32) {
    let Some(other) = theirs.as_deref().filter(|_| !is_shared(ours, theirs)) else {
        return;
    };
    let mut joined = match ours.as_deref() {
        None if first == 0 => return ours.clone_from(theirs),
        own => own.cloned().unwrap_or_else(|| Tree::empty(height)),
    };
    match (&mut joined, other) {
        (Tree::Leaf(ours), Tree::Leaf(theirs)) => {
            for (ours, theirs) in ours.iter_mut().zip(theirs) {
                (first..4).for_each(|at| ours[at] = ours[at].max(theirs[at]));
            }
        }
        (Tree::Branch(ours), Tree::Branch(theirs)) => {
            for (ours, theirs) in ours.iter_mut().zip(theirs) {
                join(ours, theirs, first, height - 1);
            }
        }
        _ => unreachable!("the two trees have one height"),
    }
    if joined.is_like(other) {
        ours.clone_from(theirs);
    } else if !ours.as_ref().is_some_and(|own| joined.is_like(own)) {
        *ours = Some(joined.into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng};

    #[test]
    fn a_clock_is_the_vector_that_it_stands_for() {
        const THREADS: usize = 700;
        let mut dice = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let mut clocks = vec![(Clock::default(), vec![Limits::default(); THREADS]); 6];
        for node in 1..3000 {
            let (other, their_limits) = clocks[dice.random_range(0..6)].clone();
            let (clock, limits) = &mut clocks[dice.random_range(0..6)];
            let (slot, first) = (dice.random_range(0..THREADS.min(node)), CXX11 * (node % 2));
            if dice.random_bool(0.5) {
                clock.add(slot, node % 2, node);
                (limits[slot][node % 2], limits[slot][CXX11 + node % 2]) = (node, node);
            } else {
                clock.join_from(first, &other);
                for (ours, theirs) in limits.iter_mut().zip(their_limits) {
                    (first..4).for_each(|at| ours[at] = ours[at].max(theirs[at]));
                }
            }
            assert!(
                (0..THREADS).all(|slot| clock.limits(slot).unwrap_or_default() == limits[slot])
            );
        }
    }
}
