//! Finds the pairs of racing accesses that nothing keeps in program order.

use super::graph::{Graph, NodeId};
use crate::sched::{Dice, mix};
use crate::site::Site;
use rustc_hash::FxHashMap;

/// Two sites of one thread, in program order.
pub type Pair = (Site, Site);

/// An access is paired with this many of its thread's latest sites.
const OPEN_SITES: usize = 32;

/// All harts together run at most this many instructions between the two.
const MAX_SPAN: u64 = 1 << 26;

/// A pair's executions are told apart by this many circumstances.
const CIRCUMSTANCES: usize = 48;

/// Some of the like executions of two accesses.
pub struct Sample {
    pub count: u32,
    /// The first, the last and a random one.
    pub kept: [(NodeId, NodeId); 3],
}

impl Sample {
    pub fn new(nodes: (NodeId, NodeId)) -> Self {
        Self {
            count: 0,
            kept: [nodes; 3],
        }
    }

    pub fn add(&mut self, nodes: (NodeId, NodeId), dice: &mut Dice) {
        self.count += 1;
        self.kept[1] = nodes;
        if dice.below(self.count as usize) == 0 {
            self.kept[2] = nodes;
        }
    }

    /// Mostly the random one.
    pub fn pick(&self, dice: &mut Dice) -> (NodeId, NodeId) {
        self.kept[dice.below(4).min(2)]
    }
}

/// Each pair's executions by circumstance, the rarest first.
pub fn find(graph: &Graph, dice: &mut Dice) -> Vec<(Pair, Vec<Sample>)> {
    let mut pairs: FxHashMap<Pair, Vec<(u64, Sample)>> = FxHashMap::default();
    let mut threads: FxHashMap<u32, Vec<(NodeId, u64)>> = FxHashMap::default();
    for second in graph.in_order() {
        let access = graph.at(second);
        let open = threads.entry(access.thread).or_default();
        let previous = open.last().map_or(0, |it| graph.at(it.0).site.bits());
        let own = mix(previous, circumstance(graph, second));
        open.retain(|&(first, _)| {
            !graph.is_fenced_off(first, second) && access.step - graph.at(first).step < MAX_SPAN
        });
        for &(first, theirs) in open.iter() {
            let earlier = graph.at(first);
            if earlier.is_runtime && access.is_runtime || !graph.may_reorder(first, second) {
                continue;
            }
            let samples = pairs.entry((earlier.site, access.site)).or_default();
            let key = mix(theirs, own);
            let at = samples.iter().position(|it| it.0 == key);
            let at = at.unwrap_or_else(|| make_room(samples, key, (first, second)));
            samples[at].1.add((first, second), dice);
        }
        open.retain(|it| graph.at(it.0).site != access.site);
        if open.len() == OPEN_SITES {
            open.remove(0);
        }
        open.push((second, own));
    }
    let rarest_first = |(pair, mut samples): (Pair, Vec<(u64, Sample)>)| {
        samples.sort_by_key(|(_, sample)| sample.count);
        (pair, samples.into_iter().map(|it| it.1).collect())
    };
    let mut pairs: Vec<_> = pairs.into_iter().map(rarest_first).collect();
    pairs.sort_unstable_by_key(|it| it.0);
    pairs
}

/// A new circumstance replaces some other once there are many, so late ones have a chance too.
fn make_room(samples: &mut Vec<(u64, Sample)>, key: u64, nodes: (NodeId, NodeId)) -> usize {
    if samples.len() == CIRCUMSTANCES {
        samples.swap_remove(key as usize % CIRCUMSTANCES);
    }
    samples.push((key, Sample::new(nodes)));
    samples.len() - 1
}

/// Which sites an access races with, and which of the stores change nothing.
fn circumstance(graph: &Graph, id: NodeId) -> u64 {
    let bit = |&other: &NodeId| {
        let other = graph.at(other);
        1 << (mix(other.site.bits(), other.is_silent.into()) % 63)
    };
    let own = u64::from(graph.at(id).is_silent) << 63;
    graph
        .races(id)
        .iter()
        .map(bit)
        .fold(own, |all, it| all | it)
}
