//! Turns the races of a run into trials.

use super::candidates::{self, Pair, Sample};
use super::graph::{Graph, NodeId};
use super::orders::{self, Order};
use super::seed::RANKS;
use crate::event::AccessKind;
use crate::sched::{Dice, Directive, Effort, mix};
use crate::site::Site;
use rustc_hash::{FxHashMap, FxHashSet};

/// At most this many trials of each kind come from one graph, and this many from one pair.
const CYCLES: usize = 640;
const REVERSALS: usize = 160;
const MERGES: usize = 64;
const PERMUTATIONS: usize = 64;
const FREEZES: usize = 32;
const PER_PAIR: usize = 8;

/// A target is waited for twice as long as it took in the survey, and this much more.
const SPARE_STEPS: u64 = 30_000;
const SPARE_NANOS: u64 = 100_000;

/// A trial whose targets lie further apart is slow, so nearer ones go first.
const NEAR: u64 = 1 << 18;

/// A real machine seldom stops a thread for longer, so no sane timeout is shorter.
const MAX_SKIP: u64 = 50_000_000;

/// A freeze lasts at most this many times the run so far, as the other threads may spin unnoticed.
const FREEZE_FACTOR: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Reorders one pair.
    Cycle,
    /// Lets the loser of a race win it.
    Reversal,
    /// Reorders two pairs at once.
    Merge,
    /// Shuffles a few neighbouring accesses.
    Permutation,
    /// Starts a random search where the run reaches new code.
    Restart,
    /// Lets a load pass a store, and stops its thread there while the others work on the old value.
    Freeze,
}

impl Kind {
    pub const COUNT: usize = Self::Freeze as usize + 1;
}

#[derive(Clone, Debug)]
pub struct Trial {
    pub kind: Kind,
    /// Equal for trials that do much the same, in any survey.
    pub signature: u64,
    /// Equal for trials that put the same two sites first and last.
    pub aim: u64,
    /// The candidate that its last and first targets are.
    pub candidate: Option<Pair>,
    pub directive: Directive,
    /// How many better trials its pair has.
    round: usize,
}

/// What one survey has found so far.
pub struct Prediction {
    dice: Dice,
    trials: Vec<Trial>,
    /// Those of the program's own code.
    candidates: FxHashSet<Pair>,
    /// How many instructions a freeze lasts.
    freeze: u64,
}

impl Prediction {
    /// For a survey that ends `age` instructions after the seed.
    pub fn new(key: u64, age: u64) -> Self {
        Self {
            freeze: (FREEZE_FACTOR * age + SPARE_STEPS).min(MAX_SKIP),
            dice: Dice::new(key, 1),
            trials: Vec::new(),
            candidates: FxHashSet::default(),
        }
    }

    /// The candidates, and the trials from rank 1 on.
    pub fn finish(mut self) -> (FxHashSet<Pair>, Vec<Trial>) {
        self.dice.shuffle(&mut self.trials);
        self.trials.sort_by_key(|trial| trial.round);
        self.trials.truncate(usize::from(RANKS) - 1);
        (self.candidates, self.trials)
    }

    /// `phase` tells this part of the run from others.
    pub fn add_restart(&mut self, start: u64, phase: u64) {
        self.trials.push(Trial {
            kind: Kind::Restart,
            signature: mix(Kind::Restart as u64, phase),
            aim: !mix(Kind::Restart as u64, phase),
            candidate: None,
            directive: Directive {
                start,
                targets: Vec::new(),
                patience: 0,
                skip: 0,
                freeze: 0,
                seed: self.dice.bits(),
                effort: Effort::Full,
            },
            round: 0,
        });
    }

    /// The pairs of a loose graph are no candidates: most are ordered through other threads.
    pub fn add(&mut self, graph: &Graph, is_loose: bool) {
        if graph.nodes.is_empty() {
            return;
        }
        let pairs = candidates::find(graph, &mut self.dice);
        self.add_freezes(graph, &pairs);
        let cycles = self.add_cycles(graph, pairs, is_loose);
        self.add_merges(graph, cycles);
        self.add_reversals(graph);
        for round in 0..PERMUTATIONS {
            let from = self.dice.below(graph.nodes.len()) as NodeId;
            let count = self.dice.pick(&[4, 6, 8, 12, 16]);
            let order = (!graph.at(from).is_runtime)
                .then(|| orders::permutation(graph, from, count, &mut self.dice));
            if let Some(order) = order.flatten().filter(|it| !is_far(graph, it)) {
                self.push(graph, Kind::Permutation, &order, round / 16);
            }
        }
    }

    /// A cycle shows the others an old value once. Some bugs need them to act on it thousands of
    /// times, as when thieves must empty a deque to reach the item that its owner is taking.
    fn add_freezes(&mut self, graph: &Graph, pairs: &[(Pair, Vec<Sample>)]) {
        let mut found = Vec::new();
        for (pair, samples) in pairs {
            for _ in 0..2 {
                let (store, load) = samples[self.dice.below(samples.len())].pick(&mut self.dice);
                let (first, second) = (graph.at(store), graph.at(load));
                if (first.kind, second.kind) == (AccessKind::Store, AccessKind::Load)
                    && !(first.is_silent || first.is_runtime || second.is_runtime)
                {
                    found.push((second.step - first.step, *pair, [load, store]));
                }
            }
        }
        // A fence is likeliest to be missing between neighbours.
        found.sort_unstable();
        let freeze = self.freeze;
        for (round, (_, pair, order)) in found.into_iter().take(FREEZES).enumerate() {
            let (own, trial) = (
                self.dice.bits(),
                self.push(graph, Kind::Freeze, &order, round),
            );
            // Freezes are slow, so all those of one store count as much the same.
            (trial.aim, trial.signature) = (mix(Kind::Freeze as u64, pair.0.bits()), own);
            trial.directive.freeze = freeze;
        }
    }

    fn add_cycles(
        &mut self,
        graph: &Graph,
        mut pairs: Vec<(Pair, Vec<Sample>)>,
        is_loose: bool,
    ) -> Vec<Order> {
        let is_counted = |samples: &[Sample]| {
            let (first, second) = samples[0].kept[0];
            !is_loose && !graph.at(first).is_runtime && !graph.at(second).is_runtime
        };
        let counted = pairs.iter().filter(|(_, samples)| is_counted(samples));
        self.candidates.extend(counted.map(|it| it.0));
        self.dice.shuffle(&mut pairs);
        pairs.truncate(CYCLES);
        let each = (CYCLES / pairs.len().max(1)).clamp(1, PER_PAIR);
        let mut all = Vec::new();
        for (pair, samples) in &pairs {
            let best = self.orders_of(graph, samples).into_iter().take(each);
            for (round, (is_cycle, order)) in best.enumerate() {
                let trial = self.push(graph, Kind::Cycle, &order, round + usize::from(!is_cycle));
                trial.candidate = is_counted(samples).then_some(*pair);
                all.extend(is_cycle.then_some(order));
            }
        }
        all
    }

    /// The best first, each with whether it is a cycle.
    fn orders_of(&mut self, graph: &Graph, samples: &[Sample]) -> Vec<(bool, Order)> {
        let (dice, mut found) = (&mut self.dice, Vec::new());
        for turn in 0..PER_PAIR.min(3 * samples.len()) {
            let rare = Some(turn).filter(|&it| it < samples.len().min(PER_PAIR / 2));
            let sample = &samples[rare.unwrap_or_else(|| dice.below(samples.len()))];
            let (latest, second) = sample.pick(dice);
            let first = any_execution(graph, latest, second, dice);
            let mut cycles = orders::cycles(graph, first, second);
            dice.shuffle(&mut cycles);
            cycles
                .sort_by_key(|order| (has_silent(graph, order), is_far(graph, order), order.len()));
            if cycles.len() > 2 {
                let any = 1 + dice.below(cycles.len() - 1);
                cycles.swap(1, any);
            }
            if cycles.is_empty() {
                found.push((false, orders::open_chain(graph, first, second, dice)));
            }
            found.extend(cycles.into_iter().take(2).map(|order| (true, order)));
        }
        let mut seen = FxHashSet::default();
        found.retain(|(_, order)| seen.insert(order.clone()));
        let mut repeats = FxHashMap::<u64, u32>::default();
        let rank = |(is_cycle, order): (bool, Order)| {
            let repeats = repeats.entry(signature(graph, Kind::Cycle, &order));
            let repeats = *repeats.and_modify(|it| *it += 1).or_default();
            let flaws = (has_silent(graph, &order), is_far(graph, &order));
            ((repeats, !is_cycle, flaws), order)
        };
        let mut ranked: Vec<_> = found.into_iter().map(rank).collect();
        ranked.sort_by_key(|it| it.0);
        (ranked.into_iter().map(|(rank, order)| (!rank.1, order))).collect()
    }

    fn add_merges(&mut self, graph: &Graph, mut cycles: Vec<Order>) {
        cycles.sort_by_key(|order| graph.at(order[0]).step);
        let ends = |order: &Order| [order[0], order[order.len() - 1]].map(|it| graph.at(it).site);
        for round in 0..MERGES.min(2 * cycles.len()) {
            let at = self.dice.below(cycles.len());
            let near = (at + self.dice.magnitude(0, 4) as usize) % cycles.len();
            let two = [&cycles[at], &cycles[near]];
            let merged =
                (ends(two[0]) != ends(two[1])).then(|| orders::merge(graph, two, &mut self.dice));
            if let Some(order) = merged.flatten().filter(|it| !is_far(graph, it)) {
                self.push(graph, Kind::Merge, &order, round / 16);
            }
        }
    }

    fn add_reversals(&mut self, graph: &Graph) {
        let mut races = FxHashMap::<(Site, Site), Sample>::default();
        for winner in graph.in_order() {
            let won = graph.at(winner);
            let losers = graph.races(winner).iter().filter(|_| !won.is_runtime);
            for &loser in losers.filter(|&&it| graph.at(it).step > won.step) {
                let sample = races.entry((won.site, graph.at(loser).site));
                let nodes = (winner, loser);
                (sample.or_insert_with(|| Sample::new(nodes))).add(nodes, &mut self.dice);
            }
        }
        let mut races: Vec<_> = races.into_iter().collect();
        races.sort_unstable_by_key(|it| it.0);
        self.dice.shuffle(&mut races);
        for (_, sample) in races.iter().take(REVERSALS) {
            let (winner, loser) = sample.pick(&mut self.dice);
            self.push(graph, Kind::Reversal, &[loser, winner], 0);
        }
    }

    fn push(&mut self, graph: &Graph, kind: Kind, order: &[NodeId], round: usize) -> &mut Trial {
        let by_step = || {
            order
                .iter()
                .map(|&it| (graph.at(it).step, graph.at(it).nanos))
        };
        let (start, end) = (by_step().min(), by_step().max());
        let (start, end) = (start.unwrap_or_default(), end.unwrap_or_default());
        let directive = Directive {
            start: start.0,
            targets: order.iter().map(|&it| graph.target(it, start.0)).collect(),
            patience: 2 * (end.0 - start.0) + SPARE_STEPS,
            skip: ((end.1 - start.1)
                .saturating_mul(2)
                .saturating_add(SPARE_NANOS))
            .min(MAX_SKIP),
            freeze: 0,
            seed: self.dice.bits(),
            effort: Effort::Light,
        };
        let at = self.trials.len();
        self.trials.push(Trial {
            kind,
            signature: signature(graph, kind, order),
            aim: !signature(graph, kind, &[order[0], order[order.len() - 1]]),
            candidate: None,
            directive,
            round: round + 2 * usize::from(is_far(graph, order)),
        });
        &mut self.trials[at]
    }
}

/// The latest execution of a site before `second`, or now and then an earlier one.
fn any_execution(graph: &Graph, latest: NodeId, second: NodeId, dice: &mut Dice) -> NodeId {
    const LOOK_BACK: usize = 4096;
    if dice.below(2) == 0 {
        return latest;
    }
    let earlier = graph.around(latest).0.iter().rev().take(LOOK_BACK).copied();
    let (site, physical) = (graph.at(latest).site, graph.at(latest).physical);
    let is_other = |it| graph.at(it).site == site && graph.at(it).physical != physical;
    let open = earlier.take_while(|&it| !graph.is_fenced_off(it, second));
    let others = open.filter(|&it| is_other(it) && graph.may_reorder(it, second));
    dice.pick(&others.chain([latest]).collect::<Vec<_>>())
}

fn is_far(graph: &Graph, order: &[NodeId]) -> bool {
    let steps = || order.iter().map(|&it| graph.at(it).step);
    steps().max() > steps().min().map(|it| it + NEAR)
}

/// Nobody can tell when a store of the same value takes effect.
fn has_silent(graph: &Graph, order: &[NodeId]) -> bool {
    order.iter().any(|&it| graph.at(it).is_silent)
}

fn signature(graph: &Graph, kind: Kind, order: &[NodeId]) -> u64 {
    order.iter().fold(kind as u64, |hash, &id| {
        let access = graph.at(id);
        mix(mix(hash, access.site.bits()), access.is_silent.into())
    })
}
