//! Puts the results of a campaign in one order, whatever the host's timing was.
//!
//! Plain and directed runs form two streams. A task ends at the sum of the costs of its stream so
//! far, as it would on one core that gave each stream half its time. Results count in that order.

use super::Failure;
use crate::machine::{ClockRate, Stats};
use crate::search::Pair;
use rustc_hash::FxHashSet;
use std::collections::VecDeque;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stream {
    Plain,
    Directed,
}

/// Most bugs show in the first few plain runs, which therefore wait for no survey.
pub(super) const HEAD_START: u64 = 1 << 23;

/// A long plain run mostly repeats itself, while surveys hurry on to its later phases. So beyond
/// this cost it gets a smaller share of the time.
const LONG_RUN: u64 = 1 << 28;
const LONG_RUN_WEIGHT: u64 = 6;

/// A plain run this many times as costly as all before it may hang, and gets its full share again.
const UNUSUAL: u64 = 4;

pub(super) enum Ending {
    Passed,
    /// It passed, and the listener has heard enough.
    Enough,
    Cut,
    /// A trial was stopped soon after its directive.
    Partial,
    Timeout,
    Failed(Box<Failure>),
}

pub(super) enum Done {
    Survey(FxHashSet<Pair>),
    /// The first run was given up, because the guest needs this faster clock.
    Timed(ClockRate),
    Run {
        seed: u64,
        ending: Ending,
        stats: Stats,
        /// A candidate, and whether it was forced or else found to be ordered.
        settled: Option<(Pair, bool)>,
    },
}

/// The results that count.
#[derive(Default)]
pub(super) struct Totals {
    pub runs: u64,
    pub failures: Vec<Failure>,
    pub timeouts: Vec<u64>,
    pub cut: u64,
    pub partial: u64,
    pub stats: Stats,
    pub candidates: FxHashSet<Pair>,
    pub forced: FxHashSet<Pair>,
    pub refused: FxHashSet<Pair>,
    pub faster_clock: Option<ClockRate>,
}

#[derive(Default)]
struct Line {
    /// How many of its tasks have been counted, and when the last of them ended.
    counted: u64,
    time: u64,
    /// The cost so far and the result of each task after those.
    open: VecDeque<(u64, Option<Done>)>,
    /// How many tasks it has, once that is known.
    length: Option<u64>,
    is_plain: bool,
    /// The highest cost of a counted task.
    longest: u64,
}

impl Line {
    /// The time that a task of this cost takes.
    fn weigh(&self, cost: u64) -> u64 {
        let usual = Some(self.longest * UNUSUAL).filter(|_| self.counted != 0);
        let slowed = cost.min(usual.unwrap_or(cost)).saturating_sub(LONG_RUN);
        cost + u64::from(self.is_plain) * (LONG_RUN_WEIGHT - 1) * slowed
    }

    fn task(&mut self, number: u64) -> Option<&mut (u64, Option<Done>)> {
        let at = number.checked_sub(self.counted)? as usize;
        if self.open.len() <= at {
            self.open.resize_with(at + 1, Default::default);
        }
        self.open.get_mut(at)
    }

    /// The earliest that its next task can end.
    fn next_end(&self) -> Option<u64> {
        let is_over = self.length.is_some_and(|length| self.counted >= length);
        (!is_over).then(|| self.time + self.open.front().map_or(0, |it| self.weigh(it.0)))
    }
}

pub(super) struct Ledger {
    lines: [Line; 2],
    keeps_going: bool,
    /// No further result counts.
    is_closed: bool,
    totals: Totals,
}

impl Ledger {
    pub fn new(keeps_going: bool) -> Self {
        let mut lines: [Line; 2] = Default::default();
        lines[Stream::Directed as usize].time = HEAD_START;
        lines[Stream::Plain as usize].is_plain = true;
        Self {
            lines,
            keeps_going,
            is_closed: false,
            totals: Totals::default(),
        }
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Whether no later task of its stream is wanted.
    pub fn is_final(&self, done: &Done) -> bool {
        match done {
            Done::Run { ending, .. } => match ending {
                Ending::Failed(_) => !self.keeps_going,
                other => matches!(other, Ending::Enough),
            },
            Done::Survey(_) => false,
            Done::Timed(_) => true,
        }
    }

    pub fn set_length(&mut self, stream: Stream, tasks: u64) {
        self.lines[stream as usize].length = Some(tasks);
        self.settle();
    }

    /// Returns what the cost counts as.
    pub fn charge(&mut self, stream: Stream, task: u64, cost: u64) -> u64 {
        let (line, mut before) = (&mut self.lines[stream as usize], 0);
        if let Some(task) = line.task(task) {
            (before, task.0) = (task.0, task.0 + cost);
        }
        let time = line.weigh(before + cost) - line.weigh(before);
        self.settle();
        time
    }

    pub fn finish(&mut self, stream: Stream, task: u64, done: Done) {
        if let Some(task) = self.lines[stream as usize].task(task) {
            task.1 = Some(done);
        }
        self.settle();
    }

    /// If time has run out, results that were still waiting for their turn count too.
    pub fn close(&mut self) -> Totals {
        while let Some(line) = self.earliest().filter(|_| !self.is_closed) {
            match self.lines[line].open.is_empty() {
                true => self.lines[line].length = Some(0),
                false => self.count_next(line),
            }
        }
        std::mem::take(&mut self.totals)
    }

    fn earliest(&self) -> Option<usize> {
        let ends = (0..2).filter_map(|line| Some((self.lines[line].next_end()?, line)));
        ends.min().map(|it| it.1)
    }

    fn settle(&mut self) {
        while let Some(line) = self.earliest().filter(|_| !self.is_closed)
            && matches!(self.lines[line].open.front(), Some((_, Some(_))))
        {
            self.count_next(line);
        }
    }

    fn count_next(&mut self, line: usize) {
        let line = &mut self.lines[line];
        let (cost, done) = line.open.pop_front().unwrap_or_default();
        line.time += line.weigh(cost);
        (line.counted, line.longest) = (line.counted + 1, line.longest.max(cost));
        if let Some(done) = done {
            self.is_closed = self.is_final(&done);
            self.totals.add(done);
        }
    }
}

impl Totals {
    fn add(&mut self, done: Done) {
        match done {
            Done::Survey(candidates) => self.candidates.extend(candidates),
            Done::Timed(rate) => self.faster_clock = Some(rate),
            Done::Run {
                seed,
                ending,
                stats,
                settled,
            } => {
                (self.runs, self.stats) = (self.runs + 1, self.stats.plus(stats));
                match settled {
                    Some((pair, true)) => drop(self.forced.insert(pair)),
                    Some((pair, false)) => drop(self.refused.insert(pair)),
                    None => {}
                }
                match ending {
                    Ending::Passed | Ending::Enough => {}
                    Ending::Cut => self.cut += 1,
                    Ending::Partial => self.partial += 1,
                    Ending::Timeout => self.timeouts.push(seed),
                    Ending::Failed(failure) => self.failures.push(*failure),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sched::Dice;

    fn run(seed: u64, ending: Ending) -> Done {
        Done::Run {
            seed,
            ending,
            stats: Stats::default(),
            settled: None,
        }
    }

    #[test]
    fn results_count_in_the_order_of_their_costs_however_they_arrive() {
        let mut tasks = [
            (Stream::Plain, 0, HEAD_START + 5),
            (Stream::Plain, 1, 10),
            (Stream::Plain, 2, 100),
            (Stream::Directed, 0, 1),
            (Stream::Directed, 1, 20),
            (Stream::Directed, 2, 1),
        ];
        for seed in 0..50 {
            Dice::new(seed, 0).shuffle(&mut tasks);
            let mut ledger = Ledger::new(false);
            for (stream, task, cost) in tasks {
                let seed = 10 * stream as u64 + task;
                let ending = match seed {
                    12 => Ending::Enough,
                    _ => Ending::Timeout,
                };
                ledger.charge(stream, task, cost);
                ledger.finish(stream, task, run(seed, ending));
            }
            assert!(ledger.is_closed());
            assert_eq!(ledger.close().timeouts, [10, 0, 1, 11]);
        }
    }

    #[test]
    fn a_long_plain_run_gives_way_unless_it_is_unusual() {
        let mut ledger = Ledger::new(false);
        ledger.charge(Stream::Plain, 0, LONG_RUN);
        assert_eq!(ledger.charge(Stream::Plain, 0, 1), LONG_RUN_WEIGHT);

        let mut ledger = Ledger::new(false);
        ledger.finish(Stream::Plain, 0, run(0, Ending::Passed));
        ledger.charge(Stream::Plain, 1, LONG_RUN);
        assert_eq!(ledger.charge(Stream::Plain, 1, 1), 1);
    }

    #[test]
    fn a_result_waits_for_the_other_stream_only_until_that_has_cost_more() {
        let mut ledger = Ledger::new(false);
        ledger.finish(Stream::Directed, 0, run(7, Ending::Enough));
        ledger.charge(Stream::Plain, 0, HEAD_START);
        assert!(!ledger.is_closed());
        ledger.charge(Stream::Plain, 0, 1);
        assert!(ledger.is_closed());
    }
}
