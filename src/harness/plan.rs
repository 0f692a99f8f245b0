//! How the tests share one budget of time.
//!
//! Each test first gets one run, which is all for one that shares no memory. The others then get
//! equal short searches, in cut runs if whole ones are slow. The rest of the time goes to whole
//! runs, and most of it to the tests that still have untried candidates.

use super::{Test, Verdict};
use crate::event::Model;
use crate::machine::ClockRate;
use crate::run::assertion::Assertion;
use crate::run::{Ending, Error, Failure, Guest};
use crate::search::seed::is_directed;
use crate::stress::{Campaign, Report, round_down};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

/// No search is begun with less, and no first run gets less than the second while time remains.
const LEAST_TIME: Duration = Duration::from_millis(20);
const LEAST_FIRST_TIME: Duration = Duration::from_millis(150);

/// A short search is cut if fewer whole runs would fit, and then aims at this many.
const WANTED_RUNS: u32 = 32;
const LEAST_CUT: u64 = 2_000_000;

/// How much more time a test gets while it has untried candidates or has yet to finish a run.
const PROMISING: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Round {
    First,
    Short,
    Long,
}

pub struct Plan {
    /// What every search has in common.
    pub campaign: Campaign,
    pub first_seed: u64,
    /// For each test.
    pub runs: Option<u64>,
    pub time: Duration,
    pub jobs: usize,
}

pub enum Progress<'a> {
    Searching(&'a Test),
    Failed(&'a Test),
}

impl Plan {
    /// Searches until the time that began at `started` is over, or `interrupt` is set.
    pub fn run(
        &self,
        tests: &mut [Test],
        (started, interrupt): (Instant, &AtomicBool),
        progress: &(dyn Fn(Progress) + Sync),
    ) {
        let session = Session {
            plan: self,
            started,
            interrupt,
            progress,
        };
        tests
            .iter_mut()
            .for_each(|test| test.next_seed = self.first_seed);
        session.round(tests, Round::First, 0.25);
        session.round(tests, Round::Short, 0.4);
        // A failure leaves its test's time to the others.
        while session.round(tests, Round::Long, 1.0) && session.left() > self.time / 20 {}
    }
}

struct Session<'a> {
    plan: &'a Plan,
    started: Instant,
    interrupt: &'a AtomicBool,
    progress: &'a (dyn Fn(Progress) + Sync),
}

/// The tests of a round that no thread has taken yet.
struct Queue<'t> {
    tests: std::vec::IntoIter<(&'t mut Test, u32)>,
    weight: u32,
    /// When each thread's present search must end, as the time since the start.
    busy_until: Vec<Duration>,
}

impl Session<'_> {
    fn left(&self) -> Duration {
        match self.interrupt.load(Relaxed) {
            true => Duration::ZERO,
            false => self.plan.time.saturating_sub(self.started.elapsed()),
        }
    }

    /// Spends this fraction of the time that is left. Tells whether any test had a search.
    fn round(&self, tests: &mut [Test], round: Round, fraction: f64) -> bool {
        let weighed = tests
            .iter_mut()
            .map(|test| (self.weight(test, round), test));
        let mut open: Vec<_> = weighed
            .filter(|it| it.0 != 0)
            .map(|(weight, test)| (test, weight))
            .collect();
        // Those that may end early go first, and pass their time on.
        open.sort_by_key(|(test, _)| test.whole_runs + test.cut_runs != 0);
        let threads = self.plan.jobs.min(open.len());
        let end = self.started.elapsed() + self.left().mul_f64(fraction);
        let has_searched = AtomicBool::new(false);
        let queue = Mutex::new(Queue {
            weight: open.iter().map(|it| it.1).sum(),
            tests: open.into_iter(),
            busy_until: vec![Duration::ZERO; threads],
        });
        let take = |thread: usize| {
            let queue = &mut *queue.lock().unwrap_or_else(PoisonError::into_inner);
            let ((test, weight), now) = (queue.tests.next()?, self.started.elapsed());
            queue.busy_until[thread] = now;
            let free = queue
                .busy_until
                .iter()
                .map(|&busy| end.saturating_sub(busy.max(now)));
            let share = free.sum::<Duration>() * weight / queue.weight;
            let least = if round == Round::First {
                LEAST_FIRST_TIME
            } else {
                LEAST_TIME
            };
            let time = share
                .min(end.saturating_sub(now))
                .max(least)
                .min(self.left());
            (queue.weight, queue.busy_until[thread]) = (queue.weight - weight, now + time);
            Some((test, time))
        };
        let work = |thread: usize| {
            let jobs = (self.plan.jobs + thread) / threads;
            while let Some((test, time)) = take(thread).filter(|it| it.1 >= LEAST_TIME) {
                has_searched.store(true, Relaxed);
                if let Err(error) = self.take_turn(test, round, time, jobs) {
                    test.error = Some(error.to_string());
                } else if test.verdict() == Verdict::Failed {
                    (self.progress)(Progress::Failed(test));
                }
            }
        };
        thread::scope(|scope| {
            // If the host refuses a thread, the others take its tests.
            for thread in 1..threads {
                let _ = thread::Builder::new().spawn_scoped(scope, move || work(thread));
            }
            (0..threads.min(1)).for_each(work);
        });
        has_searched.into_inner()
    }

    fn weight(&self, test: &Test, round: Round) -> u32 {
        let is_open = matches!(test.verdict(), Verdict::Passed | Verdict::Inconclusive);
        match round {
            _ if !is_open || self.runs_left(test) == Some(0) => 0,
            // A run that was never seeded cannot be cut, and would only start again.
            Round::Short if test.whole_runs == 0 && test.pace.0 == 0 => 0,
            Round::Long if test.whole_runs == 0 || test.pairs.untried() != 0 => PROMISING,
            _ => 1,
        }
    }

    fn runs_left(&self, test: &Test) -> Option<u64> {
        self.plan.runs.map(|most| most.saturating_sub(test.runs))
    }

    fn take_turn(
        &self,
        test: &mut Test,
        round: Round,
        time: Duration,
        jobs: usize,
    ) -> Result<(), Error> {
        let deadline = Instant::now() + time;
        let is_slow = test.whole_runs == 0 || test.pace.1 * WANTED_RUNS > time * jobs as u32;
        if round == Round::Short && is_slow && test.guest.settings.cut.is_none() {
            let per_second = test.pace.0 as f64 / test.pace.1.as_secs_f64();
            let cut = per_second * time.as_secs_f64() / f64::from(WANTED_RUNS);
            let cut = round_down((cut as u64).max(LEAST_CUT));
            if test.whole_runs == 0 || cut < test.pace.0 / 2 {
                return self.search_cut(test, cut, deadline, jobs);
            }
        }
        // Until a run has ended, the test may turn out to need no other.
        let is_unknown = test.whole_runs + test.cut_runs == 0 && test.doubt.is_none();
        if is_unknown {
            let report = self.search(test, None, Some(1), deadline, 1)?;
            let reach = report.furthest.map_or(0, |it| it.seeded_instructions);
            test.pace = (reach.max(report.stats.instructions), report.elapsed);
            self.judge(test, None, report, deadline)?;
        }
        if round != Round::First && self.weight(test, Round::Long) != 0 && Instant::now() < deadline
        {
            let report = self.search(test, None, self.runs_left(test), deadline, jobs)?;
            self.judge(test, None, report, deadline)?;
        }
        Ok(())
    }

    /// Makes the cut later until it comes after the test's threads have met.
    fn search_cut(
        &self,
        test: &mut Test,
        mut cut: u64,
        deadline: Instant,
        jobs: usize,
    ) -> Result<(), Error> {
        let mut has_met = false;
        while !has_met {
            let report = self.search(test, Some(cut), Some(1), deadline, 1)?;
            let was_cut = report.cut != 0;
            let first = report.first.as_ref();
            has_met = report.shares_memory && first.is_some_and(|it| !test.was_alone(it));
            if has_met || !was_cut {
                self.judge(test, Some(cut), report, deadline)?;
            }
            if !was_cut {
                return Ok(());
            }
            cut = if has_met { cut } else { cut.saturating_mul(4) };
        }
        // Half of a limited number of runs is kept for whole ones.
        let runs = self.runs_left(test).map(|it| it / 2);
        let report = self.search(test, Some(cut), runs, deadline, jobs)?;
        self.judge(test, Some(cut), report, deadline)
    }

    fn search(
        &self,
        test: &mut Test,
        cut: Option<u64>,
        runs: Option<u64>,
        deadline: Instant,
        jobs: usize,
    ) -> Result<Report, Error> {
        let mut guest = test.guest.clone();
        let settings = &mut guest.settings;
        settings.cut = settings.cut.or(cut);
        settings.clock_rate = settings.clock_rate.or(test.clock_rate);
        let campaign = (self.plan.campaign.clone().first_seed(test.next_seed))
            .doubt_cuts(!test.expects_assertions);
        let report = self.run(test, campaign.jobs(jobs), &guest, runs, deadline)?;
        test.elapsed += report.elapsed;
        test.furthest = test
            .furthest
            .max(report.furthest.map_or(0, |it| it.instructions));
        Ok(report)
    }

    fn run(
        &self,
        test: &Test,
        campaign: Campaign,
        guest: &Guest,
        runs: Option<u64>,
        deadline: Instant,
    ) -> Result<Report, Error> {
        let campaign = campaign.time(deadline.saturating_duration_since(Instant::now()));
        let campaign = runs.into_iter().fold(campaign, Campaign::runs);
        campaign.run_watched(guest, self.interrupt, |_| {
            (self.progress)(Progress::Searching(test))
        })
    }

    /// Adds a search's results to the test's.
    fn judge(
        &self,
        test: &mut Test,
        cut: Option<u64>,
        mut report: Report,
        deadline: Instant,
    ) -> Result<(), Error> {
        let whole_runs = report.passed().saturating_sub(report.cut);
        test.runs += report.runs;
        test.next_seed = test.next_seed.wrapping_add(report.runs);
        test.whole_runs += whole_runs;
        test.cut_runs += report.cut;
        test.cut = test.cut.or(cut.filter(|_| report.cut != 0));
        test.clock_rate = report.clock_rate;
        test.pairs.merge(&report.pairs);
        if report.unconfirmed.is_some() {
            test.doubt = Some(report.why_inconclusive());
            // Runs that passed with the faster clock do not answer for the one that failed.
            test.whole_runs = 0;
            test.guest.settings.clock_rate = Some(ClockRate::NORMAL);
        }
        if let Some(first) = report.first.as_ref().filter(|it| it.passed()) {
            test.is_single_threaded =
                test.runs == 1 && test.was_alone(first) && report.failures.is_empty();
            test.expects_assertions |=
                Assertion::of_harness(&first.stdout, &first.stderr).is_some();
        }
        if !report.allowances.is_empty() {
            test.allowances = std::mem::take(&mut report.allowances);
        }
        let Some(failure) = report.failures.pop() else {
            return Ok(());
        };
        let was_cut = (failure.outcome.as_ref()).is_some_and(|it| it.ending == Ending::Cut)
            && !failure.is_race;
        if was_cut && !test.harness.assertions_are_final() && test.whole_runs == 0 {
            // The test may expect that panic. A whole run of the same seed tells.
            test.doubt = Some(format!(
                "seed {} was {}; raise --time",
                failure.seed, failure.reason
            ));
            test.next_seed = Some(failure.seed)
                .filter(|&it| !is_directed(it))
                .unwrap_or(test.next_seed);
            return Ok(());
        }
        test.unsupported = self.what_we_lack(test, &failure, deadline)?;
        // A cut changes the survey that a directed seed stands on, but no other run.
        let settings = &mut test.guest.settings;
        settings.cut = settings.cut.or(cut.filter(|_| is_directed(failure.seed)));
        settings.max_steps = settings.max_steps.or(report.hang_limit);
        settings.clock_rate.take_if(|it| *it > ClockRate::NORMAL);
        test.failure = Some(failure);
        Ok(())
    }

    /// A test is unsupported if it has asked for something that we lack, and never passes.
    fn what_we_lack(
        &self,
        test: &Test,
        failure: &Failure,
        deadline: Instant,
    ) -> Result<Option<String>, Error> {
        let Some(outcome) = failure
            .outcome
            .as_ref()
            .filter(|_| test.whole_runs == 0 && !failure.is_race)
        else {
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
        if what.is_none() {
            return Ok(None);
        }
        let in_order = test.guest.clone().model(Model::Sc);
        let deadline = deadline.max(Instant::now() + LEAST_FIRST_TIME + 2 * test.pace.1);
        let campaign = Campaign::new()
            .first_seed(test.next_seed)
            .jobs(1)
            .keep_going(true);
        let report = self.run(test, campaign, &in_order, Some(4), deadline)?;
        let never_passes = report.passed() == 0 && !report.failures.is_empty();
        Ok(what
            .filter(|_| never_passes)
            .map(|what| format!("{what}; then {}", failure.reason)))
    }
}
