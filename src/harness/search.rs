//! What one test does with each share of time that it gets.

use super::first_run::FirstRun;
use super::{Test, Verdict};
use crate::allowance;
use crate::event::Model;
use crate::machine::{ClockRate, End};
use crate::run::assertion::Assertion;
use crate::run::{Ending, Error, Failure, Guest, Judgement};
use crate::search::seed::is_directed;
use crate::stress::{Campaign, Report, round_down};
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

/// A short search is cut if fewer whole runs would fit, and then aims at this many.
const WANTED_RUNS: u64 = 32;
const LEAST_RUNS: u64 = 8;

/// A cut run goes on for at least this many instructions after the test has started a thread.
const LEAST_CUT: u64 = 500_000;

/// A panic is not one that the test expects if a run this many times as long has had none.
const PROOF_FACTOR: u64 = 4;

/// How many runs must fail with nothing reordered before we take the blame.
const RUNS_IN_ORDER: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Round {
    /// Only the first run.
    First,
    /// Many runs, cut if need be.
    Short,
    /// Whole runs.
    Long,
}

/// One share of time.
pub struct Turn<'a> {
    pub round: Round,
    pub deadline: Instant,
    /// The time that all tests have left.
    pub left: Duration,
    /// It has the turn's jobs.
    pub campaign: Campaign,
    pub interrupt: &'a AtomicBool,
    pub progress: &'a dyn Fn(&Test),
}

impl Turn<'_> {
    fn time(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    fn run(&self, test: &Test, campaign: Campaign, guest: &Guest) -> Result<Report, Error> {
        campaign.run_watched(guest, self.interrupt, |_| (self.progress)(test))
    }
}

pub struct Search<'a> {
    pub test: &'a mut Test,
    /// The test's guest, as it was at first.
    guest: &'a Guest,
    max_runs: Option<u64>,
    next_seed: u64,
    /// While it is paused.
    first: Option<FirstRun<'a>>,
    has_first_ended: bool,
    /// Of the first run so far: how many seeded instructions came before the test's own threads,
    /// how many after, and the time that those took.
    pace: Option<(u64, u64, Duration)>,
    /// `None` until we know whether the test is timed.
    clock_rate: Option<ClockRate>,
    /// Whether a run that passed has printed an assertion, as a caught panic does.
    expects_assertions: bool,
    /// Whether the first run had printed one when it was last paused.
    has_seen_assertion: bool,
    /// A run that went on after a panic which the test may expect, and the cut of its search.
    suspect: Option<(Failure, Option<u64>)>,
}

impl<'a> Search<'a> {
    pub fn new(
        test: &'a mut Test,
        guest: &'a Guest,
        first_seed: u64,
        max_runs: Option<u64>,
    ) -> Self {
        Self {
            test,
            guest,
            max_runs,
            next_seed: first_seed,
            first: None,
            has_first_ended: false,
            pace: None,
            clock_rate: guest.settings.clock_rate,
            expects_assertions: false,
            has_seen_assertion: false,
            suspect: None,
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(self.test.verdict(), Verdict::Passed | Verdict::Inconclusive)
            && self.runs_left() != Some(0)
    }

    pub fn is_paused(&self) -> bool {
        self.first.is_some()
    }

    /// Frees the memory of a paused run, which then has to begin again.
    pub fn forget_first_run(&mut self) {
        self.first = None;
    }

    fn runs_left(&self) -> Option<u64> {
        self.max_runs
            .map(|most| most.saturating_sub(self.test.runs))
    }

    pub fn take(&mut self, turn: &Turn) {
        let began = Instant::now();
        if let Err(error) = self.try_take(turn) {
            self.test.error = Some(error.to_string());
        }
        self.test.elapsed += began.elapsed();
        if !self.is_open() {
            self.first = None;
        }
    }

    fn try_take(&mut self, turn: &Turn) -> Result<(), Error> {
        if !self.has_first_ended {
            // A test that has shown its threads keeps some of its time for other seeds.
            let share = match turn.round {
                Round::Short if self.pace.is_some() => 0.0,
                Round::Long if self.pace.is_some() => 0.6,
                _ => 1.0,
            };
            self.continue_first_run(turn, Instant::now() + turn.time().mul_f64(share))?;
        }
        let is_due = turn.round != Round::First && self.is_open() && !turn.time().is_zero();
        if !is_due || (self.pace.is_none() && !self.has_first_ended) {
            return Ok(());
        }
        let cut = self.cut_for(turn);
        // Half of a limited number of runs is kept for whole ones.
        let runs = self
            .runs_left()
            .map(|it| if cut.is_some() { it / 2 } else { it });
        let mut guest = self.guest.clone();
        (guest.settings.cut, guest.settings.clock_rate) =
            (guest.settings.cut.or(cut), self.clock_rate);
        let campaign = (turn
            .campaign
            .clone()
            .first_seed(self.next_seed)
            .time(turn.time()))
        .doubt_cuts(!self.expects_assertions);
        let report = turn.run(
            self.test,
            runs.into_iter().fold(campaign, Campaign::runs),
            &guest,
        )?;
        self.add(turn, guest.settings.cut, report)
    }

    fn continue_first_run(&mut self, turn: &Turn, deadline: Instant) -> Result<(), Error> {
        const BETWEEN_REPORTS: Duration = Duration::from_millis(100);
        if self.first.is_none() {
            self.first = Some(FirstRun::new(
                self.guest,
                self.test.harness,
                self.next_seed,
            )?);
            self.next_seed = self.next_seed.wrapping_add(1);
        }
        let Some(mut first) = self.first.take() else {
            return Ok(());
        };
        let mut end = None;
        while end.is_none() && Instant::now() < deadline {
            (turn.progress)(self.test);
            let pause = deadline.min(Instant::now() + BETWEEN_REPORTS);
            end = first.advance(pause, turn.interrupt)?;
            if first.faster_clock.is_some() {
                (self.clock_rate, self.has_first_ended) = (first.faster_clock, true);
                return Ok(());
            }
        }
        let machine = &first.runner.machine;
        let seeded = machine.seeded_steps();
        self.test.furthest = self.test.furthest.max(machine.steps());
        self.pace = (first.company_at).map(|at| (at, seeded - at, first.elapsed));
        if allowance::apply_to(&self.guest.settings) && self.test.allowances.is_empty() {
            self.test.allowances = machine.platform.allowances();
        }
        let has_assertion = first.has_assertion();
        let is_proof =
            |it: &Failure| end == Some(End::Exit(0)) || machine.steps() / PROOF_FACTOR >= steps(it);
        if let Some((failure, cut)) = self.suspect.take_if(|it| !has_assertion && is_proof(&it.0)) {
            return self.fail(turn, failure, cut, None);
        }
        // The first sight of an assertion may come just before the run's own end.
        if end.is_none() && has_assertion && std::mem::replace(&mut self.has_seen_assertion, true) {
            let outcome = first.runner.outcome(first.seed, End::Cut)?;
            (Failure::before_cut(outcome)).map_or(Ok(()), |it| self.doubt(turn, it, None))?;
        }
        match end {
            _ if self.test.failure.is_some() => {}
            None | Some(End::Interrupted) => self.first = Some(first),
            Some(end) => self.judge_first_run(turn, &first, end)?,
        }
        Ok(())
    }

    fn judge_first_run(&mut self, turn: &Turn, first: &FirstRun, end: End) -> Result<(), Error> {
        let (runner, seed) = (&first.runner, first.seed);
        let is_hurried = self.guest.settings.clock_rate > Some(ClockRate::NORMAL);
        self.has_first_ended = true;
        // A run this short needs no faster clock.
        self.clock_rate.get_or_insert(ClockRate::NORMAL);
        match runner.judge(seed, &end, None)? {
            Judgement::Passed => {
                (self.test.runs, self.test.whole_runs) =
                    (self.test.runs + 1, self.test.whole_runs + 1);
                self.test.is_single_threaded = first.company_at.is_none();
                self.expects_assertions = first.has_assertion();
                self.suspect = None;
            }
            // Only a campaign confirms a failure at the normal rate, or doubts a cut.
            Judgement::Failed(_) if is_hurried => self.next_seed = seed,
            Judgement::Cut => self.next_seed = seed,
            Judgement::Failed(mut failure) => {
                self.test.runs += 1;
                let hang_limit = (end == End::StepLimit).then(|| runner.machine.steps());
                failure.outcome = Some(runner.outcome(seed, end)?);
                self.fail(turn, *failure, None, hang_limit)?;
            }
            Judgement::Timeout | Judgement::Interrupted => {}
        }
        Ok(())
    }

    /// Where to end this turn's runs, if whole ones are too slow for it.
    fn cut_for(&self, turn: &Turn) -> Option<u64> {
        let (before, after, elapsed) = self.pace?;
        let is_hurried = self.clock_rate > Some(ClockRate::NORMAL);
        // Until it has a verdict, a test that has never finished needs runs that end.
        let is_short = turn.round == Round::Short || self.test.verdict() == Verdict::Inconclusive;
        let per_second = after as f64 / elapsed.as_secs_f64().max(1e-3);
        let steps = (per_second * turn.time().as_secs_f64()) as u64;
        // Every run pays for what comes before the threads, but a few must still end.
        let worthwhile = (2 * before).min(steps / LEAST_RUNS);
        let cut = round_down((steps / WANTED_RUNS).max(LEAST_CUT).max(worthwhile));
        let is_slow = !self.has_first_ended || cut < after / 2;
        (is_short && is_slow && !is_hurried && self.suspect.is_none())
            .then(|| cut.saturating_add(before))
    }

    /// Adds a campaign's results to the test's.
    fn add(&mut self, turn: &Turn, cut: Option<u64>, mut report: Report) -> Result<(), Error> {
        let test = &mut *self.test;
        test.runs += report.runs;
        self.next_seed = self.next_seed.wrapping_add(report.runs);
        test.whole_runs += report.passed().saturating_sub(report.cut);
        // A cut that came before any sharing tested nothing.
        if report.cut != 0 && report.shares_memory {
            (test.cut_runs, test.cut) = (test.cut_runs + report.cut, cut);
        }
        test.furthest = test
            .furthest
            .max(report.furthest.map_or(0, |it| it.instructions));
        test.clock_rate = report.clock_rate;
        test.pairs.merge(&report.pairs);
        if !report.allowances.is_empty() {
            test.allowances = std::mem::take(&mut report.allowances);
        }
        if report.unconfirmed.is_some() {
            // Runs that passed with the faster clock do not answer for the one that failed.
            (test.doubt, test.whole_runs) = (Some(report.why_inconclusive()), 0);
            self.has_first_ended = self.guest.settings.clock_rate.is_some();
        }
        self.clock_rate = report
            .clock_rate
            .or(self.clock_rate.map(|it| it.min(ClockRate::NORMAL)));
        let first = report.first.as_ref().filter(|it| it.passed());
        if let Some(first) = first.filter(|_| self.suspect.is_some()) {
            self.expects_assertions = Assertion::of_harness(&first.stdout, &first.stderr).is_some();
            if let Some((failure, cut)) = self.suspect.take().filter(|_| !self.expects_assertions) {
                return self.fail(turn, failure, cut, None);
            }
        }
        match report.failures.pop() {
            Some(failure) if was_cut(&failure) => self.doubt(turn, failure, cut),
            Some(failure) => self.fail(turn, failure, cut, report.hang_limit),
            None => Ok(()),
        }
    }

    /// A run has gone on after a failed assertion. Until one has passed, that may be a caught panic.
    fn doubt(&mut self, turn: &Turn, failure: Failure, cut: Option<u64>) -> Result<(), Error> {
        if self.expects_assertions {
            return Ok(());
        } else if self.test.harness.assertions_are_final() || self.test.whole_runs != 0 {
            return self.fail(turn, failure, cut, None);
        }
        self.test.doubt = Some(format!(
            "seed {} was {}; raise --time",
            failure.seed, failure.reason
        ));
        self.suspect = Some((failure, cut));
        Ok(())
    }

    fn fail(
        &mut self,
        turn: &Turn,
        failure: Failure,
        cut: Option<u64>,
        hang_limit: Option<u64>,
    ) -> Result<(), Error> {
        self.test.unsupported = self.what_we_lack(turn, &failure)?;
        // A cut changes the survey that a directed seed stands on, but no other run.
        let settings = &mut self.test.guest.settings;
        settings.cut = settings.cut.or(cut.filter(|_| is_directed(failure.seed)));
        // A run that went on after its assertion may never end.
        let stopped =
            (was_cut(&failure) && !is_directed(failure.seed)).then(|| steps(&failure) - 1);
        settings.max_steps = stopped.or(settings.max_steps).or(hang_limit);
        settings.clock_rate.take_if(|it| *it > ClockRate::NORMAL);
        self.test.failure = Some(failure);
        Ok(())
    }

    /// A test is unsupported if it has asked for something that we lack, and never passes.
    fn what_we_lack(&self, turn: &Turn, failure: &Failure) -> Result<Option<String>, Error> {
        let has_passed = self.test.whole_runs != 0 || failure.is_race;
        let Some(outcome) = failure.outcome.as_ref().filter(|_| !has_passed) else {
            return Ok(None);
        };
        let call = outcome
            .census
            .as_ref()
            .and_then(|it| it.missing_call.as_ref());
        let lacks = |line: &&str| line.ends_with("which this machine lacks");
        let extension = outcome
            .whereabouts
            .lines()
            .find(lacks)
            .and_then(|it| it.split_once(": "));
        let what = (extension.map(|(_, why)| why.to_owned()))
            .or(call.map(|name| format!("system call {name} is not implemented")));
        let Some(what) = what else { return Ok(None) };
        let campaign = Campaign::new()
            .first_seed(self.next_seed)
            .runs(RUNS_IN_ORDER);
        let campaign = campaign.jobs(1).keep_going(true).time(turn.left / 2);
        let report = turn.run(self.test, campaign, &self.guest.clone().model(Model::Sc))?;
        let never_passes = report.passed() == 0 && !report.failures.is_empty();
        Ok(never_passes.then(|| format!("{what}; then {}", failure.reason)))
    }
}

fn was_cut(failure: &Failure) -> bool {
    !failure.is_race && (failure.outcome.as_ref()).is_some_and(|it| it.ending == Ending::Cut)
}

fn steps(failure: &Failure) -> u64 {
    (failure.outcome.as_ref()).map_or(1, |it| it.stats.instructions)
}
