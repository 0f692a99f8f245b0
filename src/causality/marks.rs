//! Guesses which loads and stores their author meant as atomic. In machine code a relaxed atomic
//! and an ordinary access are the same instruction.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::analysis::{Analysis, Side};
use super::clock::Slot;
use crate::check::Span;
use crate::event::AccessKind;
use crate::isa::FenceSet;
use crate::source::{Location, Symbolizer};
use crate::trace::{Access, Fence};

/// An access is near a fence if fewer than this many others lie between them.
const NEAR: usize = 8;

/// How the names of atomic builtins and macros start, in lower case and without underscores.
const ATOMIC_NAMES: [&str; 8] = [
    "atomic_",
    "c11_atomic_",
    "sync_",
    "read_once",
    "write_once",
    "access_once",
    "smp_",
    "rcu_",
];

const LIBRARY_SCOPES: [&str; 3] = ["std::", "__gnu_cxx::", "__cxxabiv1::"];

/// What an access is known to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Plain,
    /// Volatile, and nowhere near a fence.
    Volatile,
    /// Volatile, in code that has its own fences.
    FencedVolatile,
    Atomic,
    /// In a C++ library that was linked in ready-built. It has benign races of its own.
    Library,
}

#[derive(Clone, Copy, Default)]
struct Neighbours {
    is_near_fence: bool,
    /// A fence that directly follows this load or directly precedes this store.
    fence: Option<u64>,
}

#[derive(Default)]
struct Recent {
    /// The accesses since the thread's latest fence.
    accesses: VecDeque<(u64, AccessKind)>,
    fence: Option<Fence>,
}

/// Which of the user's instructions have run beside the user's fences.
#[derive(Default)]
pub struct Surroundings {
    sites: FxHashMap<u64, Neighbours>,
    recent: FxHashMap<Slot, Recent>,
}

impl Surroundings {
    pub fn fence(&mut self, slot: Slot, fence: &Fence) {
        let recent = self.recent.entry(slot).or_default();
        recent.fence = Some(*fence);
        for (distance, (pc, kind)) in recent.accesses.drain(..).rev().enumerate() {
            let site = self.sites.entry(pc).or_default();
            site.is_near_fence = true;
            if distance == 0 && kind.reads() && fence.orders(FenceSet::R, FenceSet::RW) {
                site.fence = Some(fence.pc);
            }
        }
    }

    pub fn access(&mut self, slot: Slot, access: &Access) {
        let recent = self.recent.entry(slot).or_default();
        if recent.accesses.len() == NEAR {
            recent.accesses.pop_front();
            recent.fence = None;
        }
        if let Some(fence) = &recent.fence {
            let site = self.sites.entry(access.pc).or_default();
            site.is_near_fence = true;
            if recent.accesses.is_empty()
                && access.kind.writes()
                && fence.orders(FenceSet::RW, FenceSet::W)
            {
                site.fence = Some(fence.pc);
            }
        }
        recent.accesses.push_back((access.pc, access.kind));
    }
}

impl Analysis {
    /// Weighs the evidence about an access to `address`, the strongest first.
    pub fn mark(&self, symbolizer: &Symbolizer, side: Side, address: u64, span: Span) -> Mark {
        let neighbours = self
            .surroundings
            .sites
            .get(&side.pc)
            .copied()
            .unwrap_or_default();
        let variables = [symbolizer.variable(address), symbolizer.pointee(side.pc)];
        let variables = || variables.iter().flatten();
        let place = |pc| symbolizer.frames(pc).into_iter().next()?.location;
        let own_place = place(side.pc);
        // The compiler made both from one expression.
        let shares_fence = own_place.is_some() && neighbours.fence.and_then(place) == own_place;
        let site = symbolizer.site(side.pc);
        let function = site.function.as_deref().unwrap_or_default();
        if own_place.is_none()
            && LIBRARY_SCOPES
                .iter()
                .any(|scope| function.starts_with(scope))
        {
            Mark::Library
        } else if side.kind.is_atomic()
            || self.shadow.is_atomic(span)
            || variables().any(|variable| variable.atomic)
            || site.atomic_operation.is_some()
            || shares_fence
            || own_place.as_ref().is_some_and(names_an_atomic)
        {
            Mark::Atomic
        } else if variables().any(|variable| variable.volatile) {
            if neighbours.is_near_fence {
                Mark::FencedVolatile
            } else {
                Mark::Volatile
            }
        } else if neighbours.fence.is_some() && !variables().any(|variable| variable.is_typed) {
            Mark::Atomic
        } else {
            Mark::Plain
        }
    }
}

/// Whether two accesses so marked are meant to run at the same time.
pub fn may_conflict(first: Mark, second: Mark) -> bool {
    match (first, second) {
        (Mark::Library, _) | (_, Mark::Library) => true,
        (Mark::Plain, _) | (_, Mark::Plain) | (Mark::Volatile, Mark::Volatile) => false,
        _ => true,
    }
}

/// Whether the source text at a place starts with the name of an atomic operation.
fn names_an_atomic(place: &Location) -> bool {
    let name = place.identifier().unwrap_or_default().to_ascii_lowercase();
    ATOMIC_NAMES
        .iter()
        .any(|prefix| name.trim_start_matches('_').starts_with(prefix))
}
