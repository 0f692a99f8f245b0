//! What a campaign found.

use super::Campaign;
use super::verdict::Reach;
use super::worker::Tally;
use crate::allowance::InForce;
use crate::machine::{Coverage, Stats};
use crate::run::{Failure, Outcome};
use rustc_hash::FxHashMap;
use std::time::Duration;

/// The result of a [`Campaign`].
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
    /// Sorted.
    pub(crate) allowances: Vec<InForce>,
    pub(crate) interrupted: bool,
    /// The step limit that the campaign chose, if a run came to need one.
    pub(crate) hang_limit: Option<u64>,
    /// The furthest that a run had come when its time ran out.
    pub(crate) furthest: Option<Reach>,
    /// The first run that did not run out of time.
    pub(crate) first: Option<Outcome>,
}

impl Report {
    pub(super) fn new(
        campaign: &Campaign,
        tallies: Vec<Tally>,
        elapsed: Duration,
        interrupted: bool,
    ) -> Self {
        let (mut all, mut coverage) = (Tally::default(), Coverage::default());
        for tally in tallies {
            all.runs += tally.runs;
            all.failures.extend(tally.failures);
            all.timeouts.extend(tally.timeouts);
            all.cut += tally.cut;
            all.hang_limit = all.hang_limit.max(tally.hang_limit);
            all.furthest = all.furthest.max(tally.furthest);
            all.first = (all.first.into_iter().chain(tally.first)).min_by_key(|&(turn, _)| turn);
            all.stats = all.stats.plus(tally.stats);
            all.allowances.extend(tally.allowances);
            coverage.merge(&tally.coverage);
        }
        all.failures.sort_unstable_by_key(|&(turn, _)| turn);
        all.timeouts.sort_unstable();
        all.allowances.sort_unstable();
        all.allowances.dedup();
        if let Some(&(turn, _)) = all.failures.first().filter(|_| !campaign.keep_going) {
            all.runs = all.runs.min(turn + 1);
            all.failures.truncate(1);
            all.timeouts.retain(|&timeout| timeout < turn);
            all.cut = (all.cut).min((all.runs - 1).saturating_sub(all.timeouts.len() as u64));
        }
        Self {
            runs: all.runs,
            failures: all
                .failures
                .into_iter()
                .map(|(_, failure)| failure)
                .collect(),
            timeouts: all
                .timeouts
                .into_iter()
                .map(|turn| campaign.seed(turn))
                .collect(),
            shared_sites: coverage.shared_sites.len(),
            reordered_pairs: coverage.reordered_pairs.len(),
            shares_memory: coverage.program_shares,
            stats: all.stats,
            elapsed,
            allowances: all.allowances,
            interrupted,
            hang_limit: all.hang_limit,
            cut: all.cut,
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
