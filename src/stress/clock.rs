//! A faster clock for tests that work until a time has passed.
//!
//! At a nanosecond for each instruction, such a test takes billions of them. A campaign therefore
//! tries whether its guest ends much sooner when time hurries, and if so runs it that way. That may
//! fire a timeout which no real machine would reach, so a failure counts only at the normal rate.

use super::verdict::round_down;
use super::{Campaign, Report};
use crate::machine::{ClockRate, End, Hooks, Until};
use crate::run::{Error, Failure, Guest, Judgement, Runner};
use crate::search::Script;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

/// A run that ends within this many instructions keeps the normal clock. So does one that has
/// neither read the clock nor set a timer within the second number.
const SHORT_RUN: u64 = 1 << 21;
const MAX_STEPS_UNTIMED: u64 = 1 << 23;

/// In the trial run, time skips ahead this often, and the rate doubles that often.
const STEPS_PER_SKIP: u64 = 1 << 12;
const STEPS_PER_DOUBLING: u64 = 1 << 16;
const MAX_RATE: u64 = 1 << 16;
const MAX_HURRIED_STEPS: u64 = 1 << 22;

/// A run must be this many times as long at the normal rate.
const LEAST_GAIN: u64 = 4;

/// The rate is chosen to give a run about this many instructions.
const WANTED_STEPS: u64 = 5_000_000;

/// A failure that took more instructions is not repeated on its own, as no time limit applies there.
const MAX_REPEATED_STEPS: u64 = 1 << 26;

/// A failure that was seen only with a faster clock.
#[derive(Clone, Debug)]
pub(crate) struct Unconfirmed {
    pub failure: Failure,
    pub rate: ClockRate,
}

/// The rate for a guest whose length is set by its clock.
pub(crate) fn choose(runner: &mut Runner, hooks: &mut Hooks) -> Option<ClockRate> {
    let script = Script::plain(0);
    runner.enter_unchecked(&script, hooks).ok()?;
    let (seeded_at, seeded_nanos) = (runner.machine.steps(), runner.machine.core.nanos());
    let waited = hurry(runner, hooks)?.saturating_sub(seeded_nanos);
    let length = runner.machine.steps() - seeded_at;
    runner.enter_unchecked(&script, hooks).ok()?;
    let ends_anyway = runner.advance(Until::After(seeded_at + LEAST_GAIN * length), hooks);
    let rate = round_down((waited / WANTED_STEPS).clamp(LEAST_GAIN, MAX_RATE));
    ClockRate::try_from(rate as f64)
        .ok()
        .filter(|_| ends_anyway.is_none())
}

/// Runs with an ever faster clock. If the run then ends, gives the latest time that it waited for.
fn hurry(runner: &mut Runner, hooks: &mut Hooks) -> Option<u64> {
    let mut go_on = |runner: &mut Runner, steps| {
        runner.advance(Until::After(runner.machine.steps() + steps), hooks)
    };
    let census = |runner: &Runner| runner.machine.platform.census().unwrap_or_default();
    let timer = |runner: &Runner| census(runner).next_timer;
    go_on(runner, SHORT_RUN).is_none().then_some(())?;
    let before = census(runner).clock_reads;
    while timer(runner).is_none() && census(runner).clock_reads == before {
        let may_go_on = runner.machine.seeded_steps() < MAX_STEPS_UNTIMED;
        (may_go_on && go_on(runner, STEPS_PER_DOUBLING).is_none()).then_some(())?;
    }
    let (first, mut reached) = (runner.machine.steps(), None);
    while runner.machine.steps() - first < MAX_HURRIED_STEPS {
        let doublings = (runner.machine.steps() - first) / STEPS_PER_DOUBLING;
        let rate = 1 << doublings.min(MAX_RATE.ilog2().into());
        let then = runner
            .machine
            .core
            .nanos()
            .saturating_add(rate * STEPS_PER_SKIP);
        reached = reached.max(timer(runner).filter(|&due| due <= then));
        runner.machine.core.skip_to(then);
        match go_on(runner, STEPS_PER_SKIP) {
            None => {}
            Some(End::Exit(_) | End::Signal { .. }) => return reached.or(Some(then)),
            Some(_) => return None,
        }
    }
    None
}

impl Campaign {
    /// Searches with a faster clock, and at the normal rate if that gives a failure.
    pub(super) fn run_hurried(
        &self,
        guest: &Guest,
        rate: ClockRate,
        (started, interrupt): (Instant, &AtomicBool),
        progress: &mut dyn FnMut(u64),
    ) -> Result<Report, Error> {
        let with_rate = |rate| {
            let mut guest = guest.clone();
            guest.settings.clock_rate = Some(rate);
            guest
        };
        let hurried = self.clone().keep_going(false);
        let mut report = hurried.search(&with_rate(rate), (started, interrupt), progress)?;
        let Some(failure) = report.failures.pop() else {
            report.clock_rate = Some(rate);
            return Ok(report);
        };
        let normal = with_rate(ClockRate::NORMAL);
        if !self.keep_going
            && let Some(confirmed) = self.repeat(&normal, &failure, interrupt)?
        {
            report.failures.push(confirmed);
            report.elapsed = started.elapsed();
            return Ok(report);
        }
        let mut report = self.search(&normal, (started, interrupt), progress)?;
        // Only a whole run gets to the checks that follow the wait.
        if report.failures.is_empty() && report.passed() <= report.cut {
            report.unconfirmed = Some(Unconfirmed { failure, rate });
        }
        Ok(report)
    }

    /// Runs a failure's seed again, for somewhat longer than it took.
    fn repeat(
        &self,
        guest: &Guest,
        failure: &Failure,
        stop: &AtomicBool,
    ) -> Result<Option<Failure>, Error> {
        let hooks = &mut Hooks {
            stop: Some(stop),
            ..Hooks::default()
        };
        let steps = (failure.outcome.as_ref()).map_or(0, |it| it.stats.instructions);
        let mut runner = Runner::new(guest)?;
        // A directed seed stands for another trial at another rate.
        if crate::search::seed::is_directed(failure.seed) || steps > MAX_REPEATED_STEPS {
            return Ok(None);
        }
        let script = Script::plain(failure.seed);
        let end = (runner.enter(&script, None, hooks).err())
            .or_else(|| runner.advance(Until::After(LEAST_GAIN * steps), hooks));
        let Some(end) = end else { return Ok(None) };
        Ok(
            match runner.judge(failure.seed, &end, self.expected_output.as_deref())? {
                Judgement::Failed(mut failure) => {
                    failure.outcome = Some(runner.outcome(failure.seed, end)?);
                    Some(*failure)
                }
                _ => None,
            },
        )
    }
}
