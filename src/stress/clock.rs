//! A faster clock for tests that work until a time has passed.
//!
//! At a nanosecond for each instruction, such a test takes billions of them. So whenever a first run
//! has grown long and heeds the time, a copy of it tries whether it ends much sooner when time
//! hurries. That may fire a timeout which no real machine would reach, so a failure with the faster
//! clock counts only once it has come at the normal rate.

use super::verdict::round_down;
use super::{Campaign, Report};
use crate::machine::{ClockRate, End, Hooks, Machine, Until};
use crate::run::{Error, Failure, Guest, Judgement, Runner};
use crate::search::Script;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

/// A run that ends within this many instructions keeps the normal clock.
const SHORT_RUN: u64 = 1 << 21;

/// In the copy, time skips ahead this often, and the rate doubles that often.
const STEPS_PER_SKIP: u64 = 1 << 12;
const STEPS_PER_DOUBLING: u64 = 1 << 16;
const MAX_RATE: u64 = 1 << 16;

/// The copy must end within this many instructions, or a quarter of those before it.
const HURRIED_STEPS: u64 = 1 << 22;

/// A run must be this many times as long at the normal rate.
const LEAST_GAIN: u64 = 4;

/// The rate is chosen to give the waits about this many instructions, or as many as came before.
const WANTED_STEPS: u64 = 5_000_000;

/// A failure that took more instructions is not repeated on its own, as no time limit applies there.
const MAX_REPEATED_STEPS: u64 = 1 << 26;

/// A failure that was seen only with a faster clock.
#[derive(Clone, Debug)]
pub(crate) struct Unconfirmed {
    pub failure: Failure,
    pub rate: ClockRate,
}

/// Looks at a run now and then, to tell whether its length is set by its clock.
#[derive(Default)]
pub(crate) struct ClockWatch {
    clock_reads: u64,
    /// The age in instructions at which a copy was last hurried.
    tried_at: u64,
    /// A rate, which is chosen if the run itself is still going at that age.
    proposal: Option<(ClockRate, u64)>,
}

impl ClockWatch {
    /// How many instructions a run may take between two looks.
    pub const INTERVAL: u64 = 1 << 17;

    /// `None` if the guest's rate is not ours to choose.
    pub fn of(guest: &Guest) -> Option<Self> {
        (guest.elf.is_linux() && guest.settings.clock_rate.is_none()).then(Self::default)
    }

    /// The rate that the guest should have instead. The machine is left as it was.
    pub fn look(&mut self, machine: &mut Machine, hooks: &Hooks) -> Option<ClockRate> {
        let age = machine.seeded_steps();
        if let Some((rate, due)) = self.proposal {
            return (age >= due).then_some(rate);
        }
        let census = machine.platform.census()?;
        let reads = std::mem::replace(&mut self.clock_reads, census.clock_reads);
        let heeds_time = census.next_timer.is_some() || reads != census.clock_reads;
        if heeds_time && age >= SHORT_RUN.max(2 * self.tried_at) {
            self.tried_at = age;
            self.proposal = propose(machine, hooks);
        }
        None
    }
}

fn propose(machine: &mut Machine, hooks: &Hooks) -> Option<(ClockRate, u64)> {
    let hooks = &mut Hooks {
        stop: hooks.stop,
        ..Hooks::default()
    };
    let (age, settings) = (machine.seeded_steps(), machine.core.settings().clone());
    let mut copy = Machine::from_snapshot(&settings, &machine.snapshot()).ok()?;
    let reached = hurry(&mut copy, HURRIED_STEPS.max(age / 4), hooks)?;
    let waited = reached.saturating_sub(machine.core.nanos());
    let length = copy.seeded_steps();
    let rate = round_down((waited / WANTED_STEPS.max(age)).clamp(LEAST_GAIN, MAX_RATE));
    let due = age + LEAST_GAIN * (length - age) + (LEAST_GAIN - 1) * SHORT_RUN;
    let is_worth_it = age + waited >= LEAST_GAIN * length;
    is_worth_it.then_some((ClockRate::try_from(rate as f64).ok()?, due))
}

/// Runs with an ever faster clock. If the run then ends, gives the latest time that it waited for.
fn hurry(machine: &mut Machine, steps: u64, hooks: &mut Hooks) -> Option<u64> {
    let (first, mut reached) = (machine.steps(), None);
    while machine.steps() - first < steps {
        let doublings = (machine.steps() - first) / STEPS_PER_DOUBLING;
        let rate = 1 << doublings.min(MAX_RATE.ilog2().into());
        let then = machine.core.nanos().saturating_add(rate * STEPS_PER_SKIP);
        let timer = machine.platform.census()?.next_timer;
        reached = reached.max(timer.filter(|&due| due <= then));
        machine.core.skip_to(then);
        match machine.advance(Until::After(machine.steps() + STEPS_PER_SKIP), hooks) {
            Ok(()) => {}
            Err(End::Exit(_) | End::Signal { .. }) => return reached.or(Some(then)),
            Err(_) => return None,
        }
    }
    None
}

impl Guest {
    pub(super) fn at_rate(&self, rate: ClockRate) -> Self {
        let mut guest = self.clone();
        guest.settings.clock_rate = Some(rate);
        guest
    }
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
        let hurried = self.clone().keep_going(false);
        let mut report = hurried.search(&guest.at_rate(rate), (started, interrupt), progress)?;
        let Some(failure) = report.failures.pop() else {
            report.clock_rate = Some(rate);
            return Ok(report);
        };
        let normal = guest.at_rate(ClockRate::NORMAL);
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
