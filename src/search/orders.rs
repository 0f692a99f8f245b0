//! Orders of a few racing accesses that are worth forcing.

use super::graph::{Graph, NodeId};
use crate::sched::Dice;

/// Accesses in the global memory order that is wanted.
pub type Order = Vec<NodeId>;

/// A cycle passes through at most this many threads.
const MAX_THREADS: usize = 4;

/// A cycle leaves a thread at one of this many accesses after the one where it came in.
const EXITS: usize = 3;

/// How many accesses one search for cycles visits.
const VISITS: u32 = 160;

/// Orders that put `second` first and `first` last, with a chain of races and program order
/// between. These are Shasha and Snir's critical cycles: no interleaving gives such an order.
pub fn cycles(graph: &Graph, first: NodeId, second: NodeId) -> Vec<Order> {
    let (mut found, mut visits) = (Vec::new(), 0);
    let mut paths = std::collections::VecDeque::from([(vec![second], 1)]);
    while let Some((path, threads)) = paths.pop_front().filter(|_| visits < VISITS) {
        for &entry in graph.races(path[path.len() - 1]) {
            let access = graph.at(entry);
            if path.iter().any(|&it| graph.at(it).thread == access.thread) {
                continue;
            }
            visits += 1;
            let through = |exit: NodeId| {
                let mut longer = [&path[..], &[entry, exit]].concat();
                longer.dedup();
                longer
            };
            for &exit in graph.races(first) {
                if graph.at(exit).thread == access.thread && graph.at(exit).step >= access.step {
                    found.push([through(exit), vec![first]].concat());
                }
            }
            if threads + 1 < MAX_THREADS {
                let exits = graph.around(entry).1.iter().take(EXITS).chain([&entry]);
                paths.extend(exits.map(|&exit| (through(exit), threads + 1)));
            }
        }
    }
    found
}

/// With no cycle in sight, another thread sees the two out of order, and may then do something new.
/// Or the chain passes through the kernel, which leaves no race.
pub fn open_chain(graph: &Graph, first: NodeId, second: NodeId, dice: &mut Dice) -> Order {
    let mut pick = |id| (!graph.races(id).is_empty()).then(|| dice.pick(graph.races(id)));
    let (seeing, missing) = (pick(second), pick(first));
    let is_later = |&it: &NodeId| seeing.is_none_or(|c| graph.at(c).step < graph.at(it).step);
    let chain = [Some(second), seeing, missing.filter(is_later), Some(first)];
    chain.into_iter().flatten().collect()
}

/// One order that keeps both of these. `None` if they contradict each other.
pub fn merge(graph: &Graph, orders: [&Order; 2], dice: &mut Dice) -> Option<Order> {
    let mut nodes = [&orders[0][..], orders[1]].concat();
    nodes.sort_unstable();
    nodes.dedup();
    let is_before = |a: NodeId, b: NodeId| {
        let mut neighbours = orders.iter().flat_map(|order| order.windows(2));
        neighbours.any(|it| it == [a, b]) || is_kept_before(graph, a, b)
    };
    shuffle(nodes, is_before, dice)
}

/// Any order that fences allow of up to `count` accesses near this one.
pub fn permutation(graph: &Graph, from: NodeId, count: usize, dice: &mut Dice) -> Option<Order> {
    let (mut nodes, mut next) = (vec![from], 0);
    while let Some(&id) = nodes.get(next).filter(|_| nodes.len() < count) {
        let (before, after) = graph.around(id);
        let neighbours = before.last().into_iter().chain(after.first());
        for &other in neighbours.chain(graph.races(id)) {
            let is_alike = |&it: &NodeId| {
                let (a, b) = (graph.at(it), graph.at(other));
                (a.thread, a.site, a.physical) == (b.thread, b.site, b.physical)
            };
            if !graph.at(other).is_runtime && !nodes.iter().any(is_alike) && nodes.len() < count {
                nodes.push(other);
            }
        }
        next += 1;
    }
    shuffle(nodes, |a, b| is_kept_before(graph, a, b), dice).filter(|order| order.len() > 2)
}

fn is_kept_before(graph: &Graph, a: NodeId, b: NodeId) -> bool {
    let (first, second) = (graph.at(a), graph.at(b));
    first.thread == second.thread && first.step < second.step && !graph.may_reorder(a, b)
}

/// A random topological order.
fn shuffle(
    mut nodes: Vec<NodeId>,
    is_before: impl Fn(NodeId, NodeId) -> bool,
    dice: &mut Dice,
) -> Option<Order> {
    dice.shuffle(&mut nodes);
    let mut order = Vec::new();
    while !nodes.is_empty() {
        // The first in line goes as soon as it may, so that a long chain can pass a short one.
        let (mut at, mut hops) = (0, 0);
        while let Some(earlier) = nodes.iter().position(|&it| is_before(it, nodes[at])) {
            (at, hops) = (earlier, hops + 1);
            if hops > nodes.len() {
                return None;
            }
        }
        order.push(nodes.remove(at));
        if dice.below(2) == 0 {
            dice.shuffle(&mut nodes);
        }
    }
    Some(order)
}
