//! What a campaign found.

use super::ledger::Totals;
use super::untried::Untried;
use super::verdict::Reach;
use super::worker::Tally;
use crate::allowance::InForce;
use crate::machine::{ClockRate, Stats};
use crate::run::{Failure, Outcome};
use crate::search::Pair;
use rustc_hash::{FxHashMap, FxHashSet};
use std::time::Duration;

/// The result of a [`Campaign`](super::Campaign).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// How many seeds ran. If the campaign stopped at a failure, those up to and including it.
    pub runs: u64,
    /// In the order of their seeds. Without `keep_going`, only the first.
    pub failures: Vec<Failure>,
    /// The seeds that ran out of host time. They neither passed nor failed.
    pub timeouts: Vec<u64>,
    /// How many runs ended at [`Guest::cut`](crate::Guest::cut), before the program's own end.
    pub cut: u64,
    /// How many trials of a long run were stopped soon after their reordering. They did not fail
    /// until then, and do not count as passed.
    pub partial: u64,
    /// How many pairs of the program's own accesses race with other threads, with nothing to keep
    /// them in order.
    pub candidates: usize,
    /// How many of those were made to take effect out of order, with another thread looking.
    pub forced: usize,
    /// How many instructions were seen to carry a value from one hart to another, or overwrite one.
    pub shared_sites: usize,
    /// How many pairs of those took effect out of program order.
    pub reordered_pairs: usize,
    /// Whether any shared site is the program's own, outside its runtime libraries.
    pub shares_memory: bool,
    /// The sums over all runs, without the start that they share.
    pub stats: Stats,
    /// How long it took on the host.
    pub elapsed: Duration,
    pub(crate) untried: Untried,
    /// Sorted.
    pub(crate) allowances: Vec<InForce>,
    pub(crate) interrupted: bool,
    /// The faster clock with which its runs passed.
    pub(crate) clock_rate: Option<ClockRate>,
    pub(crate) unconfirmed: Option<super::Unconfirmed>,
    pub(crate) pairs: Pairs,
    /// The step limit that the campaign chose, if a run came to need one.
    pub(crate) hang_limit: Option<u64>,
    /// The furthest that a run had come when its time ran out.
    pub(crate) furthest: Option<Reach>,
    /// The first run that did not run out of time.
    pub(crate) first: Option<Outcome>,
}

/// What became of the candidates of any number of campaigns on one guest.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pairs {
    candidates: FxHashSet<Pair>,
    forced: FxHashSet<Pair>,
    refused: FxHashSet<Pair>,
}

impl Pairs {
    pub fn merge(&mut self, other: &Self) {
        self.candidates.extend(&other.candidates);
        self.forced.extend(&other.forced);
        self.refused.extend(&other.refused);
    }

    pub fn forced(&self) -> usize {
        self.forced.len()
    }

    pub fn untried(&self) -> usize {
        let is_settled = |it: &&Pair| self.forced.contains(it) || self.refused.contains(it);
        self.candidates.iter().filter(|it| !is_settled(it)).count()
    }
}

impl Report {
    pub(super) fn new(
        totals: Totals,
        tallies: Vec<Tally>,
        elapsed: Duration,
        interrupted: bool,
    ) -> Self {
        let mut all = Tally::default();
        for tally in tallies {
            all.hang_limit = all.hang_limit.max(tally.hang_limit);
            all.furthest = all.furthest.max(tally.furthest);
            all.first = (all.first.into_iter().chain(tally.first)).min_by_key(|&(turn, _)| turn);
            all.allowances.extend(tally.allowances);
            all.coverage.merge(&tally.coverage);
            all.images.extend(tally.images);
        }
        all.allowances.sort_unstable();
        all.allowances.dedup();
        let is_settled = |it: &&Pair| totals.forced.contains(it) || totals.refused.contains(it);
        let untried = totals.candidates.iter().filter(|it| !is_settled(it));
        let untried = Untried::new(untried.copied().collect(), all.images);
        Self {
            runs: totals.runs,
            failures: totals.failures,
            timeouts: totals.timeouts,
            cut: totals.cut,
            partial: totals.partial,
            candidates: totals.forced.len() + untried.pairs(),
            forced: totals.forced.len(),
            untried,
            shared_sites: all.coverage.shared_sites.len(),
            reordered_pairs: all.coverage.reordered_pairs.len(),
            shares_memory: all.coverage.program_shares,
            stats: totals.stats,
            elapsed,
            allowances: all.allowances,
            interrupted,
            clock_rate: totals.faster_clock,
            unconfirmed: None,
            pairs: Pairs {
                candidates: totals.candidates,
                forced: totals.forced,
                refused: totals.refused,
            },
            hang_limit: all.hang_limit,
            furthest: all.furthest,
            first: all.first.map(|(_, outcome)| outcome),
        }
    }

    /// The failures grouped by cause, in the order in which the causes first showed.
    pub(crate) fn groups(&self) -> Vec<Vec<&Failure>> {
        let (mut groups, mut places) = (Vec::<Vec<&Failure>>::new(), FxHashMap::default());
        for failure in &self.failures {
            let place = *places.entry(&failure.cause).or_insert(groups.len());
            groups.resize_with(groups.len().max(place + 1), Vec::new);
            groups[place].push(failure);
        }
        groups
    }
}
