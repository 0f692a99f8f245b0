//! The C11 order that a reordered pair lacks, and which of its accesses synchronises.
//!
//! Release and acquire make `rf` into happens-before, and C11 forbids a cycle of that with at most
//! one other edge. A cycle with two edges of `fr` or `co` needs seq_cst.

use super::cycle::{Bond, Link, Pair};
use super::narrator::Narrator;
use crate::event::AccessKind;
use crate::isa::{FenceSet, Reg};
use crate::trace::{Access, Execution, Node};

/// How far back a load is looked for that another repeats: in all threads' accesses, and in its own.
const MAX_REREAD_DISTANCE: usize = 1 << 15;
const MAX_OWN_DISTANCE: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Relaxed,
    Acquire,
    Release,
    AcqRel,
    SeqCst,
}

impl Order {
    /// The weakest that is as strong as both.
    pub fn with(self, other: Self) -> Self {
        match (self, other) {
            (Self::Relaxed, order) | (order, Self::Relaxed) => order,
            (Self::SeqCst, _) | (_, Self::SeqCst) => Self::SeqCst,
            _ if self == other => self,
            _ => Self::AcqRel,
        }
    }

    pub fn includes(self, other: Self) -> bool {
        self.with(other) == self
    }

    /// As in `memory_order_acq_rel`.
    pub fn word(self) -> &'static str {
        ["relaxed", "acquire", "release", "acq_rel", "seq_cst"][self as usize]
    }

    pub fn rust(self) -> &'static str {
        ["Relaxed", "Acquire", "Release", "AcqRel", "SeqCst"][self as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Need {
    pub order: Order,
    /// The fence belongs after the earlier access, and not before the later one.
    pub is_earlier_the_flag: bool,
}

impl Need {
    pub fn of(pair: &Pair, narrator: &Narrator) -> Self {
        let (earlier, later) = (pair.earlier, pair.later);
        let edges = edges(&pair.path);
        let is_device = earlier.device.or(later.device).is_some() || edges.is_empty();
        let (acquires, releases) = match (is_device, pair.sets()) {
            (true, (FenceSet::R | FenceSet::I, _)) => (true, later.kind.writes()),
            (true, _) => (false, later.kind.writes()),
            (false, _) if needs_seq_cst(&pair.path) => (false, false),
            (false, _) => (edges[edges.len() - 1], edges[0]),
        };
        // Where either place would do, it is the one that is written as synchronisation, and then
        // the one in the function that the other's calls.
        let rank = |access, other| {
            (
                narrator.is_marked(access),
                narrator.is_within(access, other),
            )
        };
        let preference = rank(earlier, later).cmp(&rank(later, earlier));
        let (order, is_earlier_the_flag) = match (acquires, releases) {
            (true, false) => {
                let validates =
                    !narrator.branches_between(pair) && rereads(pair.execution, later, earlier);
                (Order::Acquire, !validates)
            }
            (false, true) => {
                let observer = pair.path.first().zip(pair.path.last());
                let opens =
                    observer.is_some_and(|(out, back)| rereads(pair.execution, back.from, out.to));
                (Order::Release, opens)
            }
            (true, true) => {
                let takes_lock = earlier.kind.is_atomic() && is_store(later);
                match preference.is_gt() || (preference.is_eq() && takes_lock) {
                    true => (Order::Acquire, true),
                    false => (Order::Release, false),
                }
            }
            (false, false) => {
                let is_apart =
                    narrator.branches_between(pair) || !narrator.share_function(earlier, later);
                let after = preference.is_gt() || (preference.is_eq() && is_apart);
                (Order::SeqCst, after)
            }
        };
        Self {
            order,
            is_earlier_the_flag,
        }
    }
}

/// Whether the rest of a cycle is such that no release or acquire could forbid it.
pub fn needs_seq_cst(path: &[Link]) -> bool {
    edges(path).iter().filter(|&&is_rf| !is_rf).count() > 1
}

/// For each edge between threads, whether it can synchronise. Links that meet at one access, or
/// that only follow one location's order, are one edge.
fn edges(path: &[Link]) -> Vec<bool> {
    let is_rf = |link: &Link| match link.bond {
        Bond::Kernel => true,
        Bond::Rf => !link.to.is_blind_swap(),
        // An SC follows the store that its LR read.
        Bond::Co => link.to.kind == AccessKind::Sc,
        Bond::Fr | Bond::Device => false,
    };
    let are_one = |first: &Link, second: &Link| {
        first.to.node == second.from.node
            || (first.to.physical == second.from.physical && !is_rf(first) && !is_rf(second))
    };
    let mut edges: Vec<_> = (path.chunk_by(are_one).map(|it| it.iter().all(is_rf))).collect();
    // An update whose result goes unused is a store to its author.
    if let Some((edge, link)) = edges.last_mut().zip(path.last()) {
        *edge &= link.to.inst.rd != Reg::ZERO;
    }
    edges
}

fn is_store(access: &Access) -> bool {
    access.kind == AccessKind::Store || access.is_blind_swap()
}

/// Whether `load` checks that nothing has changed while its thread read `data`, as a sequence
/// lock's reader does: another instruction read the same value there before.
pub fn rereads(execution: &Execution, load: &Access, data: &Access) -> bool {
    first_read(execution, load, data).is_some()
}

/// That earlier read.
pub fn first_read(execution: &Execution, load: &Access, data: &Access) -> Option<Node> {
    let is_load = |access: &Access| access.kind == AccessKind::Load;
    if !is_load(load) || !is_load(data) || data.thread != load.thread {
        return None;
    }
    let earlier = (data.node.saturating_sub(MAX_REREAD_DISTANCE)..load.node).rev();
    let mut own = (earlier.filter_map(|node| execution.access(node)))
        .filter(|it| it.thread == load.thread)
        .take(MAX_OWN_DISTANCE);
    let previous = own.find(|it| {
        it.physical == load.physical || (it.physical == data.physical && it.kind.writes())
    });
    let is_same = |it: &&Access| is_load(it) && it.pc != load.pc && it.read() == load.read();
    Some(previous.filter(is_same)?.node).filter(|&node| node < data.node)
}
