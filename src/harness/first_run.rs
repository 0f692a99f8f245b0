//! A test's first run. It can be paused, so that no time is lost on a test of unknown length.

use super::Harness;
use super::goroutines::Goroutines;
use crate::machine::{ClockRate, End, Hooks, Stream, Until};
use crate::run::assertion::Assertion;
use crate::run::{DEFAULT_MAX_STEPS, Error, Guest, Runner};
use crate::stress::ClockWatch;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

pub struct FirstRun<'g> {
    guest: &'g Guest,
    harness: Harness,
    goroutines: Option<Goroutines>,
    pub runner: Runner<'g>,
    pub seed: u64,
    is_seeded: bool,
    clock: Option<ClockWatch>,
    /// Set if the test needs a faster clock, which ends this run.
    pub faster_clock: Option<ClockRate>,
    /// How many instructions after that the test first had threads of its own.
    pub company_at: Option<u64>,
    /// The host time since then.
    pub elapsed: Duration,
}

impl<'g> FirstRun<'g> {
    pub fn new(guest: &'g Guest, harness: Harness, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            guest,
            harness,
            goroutines: (harness == Harness::Go)
                .then(|| Goroutines::of(&guest.elf))
                .flatten(),
            runner: Runner::new(guest)?,
            seed,
            is_seeded: false,
            clock: ClockWatch::of(guest),
            faster_clock: None,
            company_at: None,
            elapsed: Duration::ZERO,
        })
    }

    /// Goes on until the deadline or the run's end.
    pub fn advance(&mut self, deadline: Instant, stop: &AtomicBool) -> Result<Option<End>, Error> {
        let hooks = &mut Hooks {
            stop: Some(stop),
            ..Hooks::default()
        };
        while Instant::now() < deadline && self.faster_clock.is_none() {
            let (began, pause) = (
                Instant::now(),
                self.runner.machine.steps() + ClockWatch::INTERVAL,
            );
            let mut end = self.runner.advance(Until::After(pause), hooks);
            let steps = self.runner.machine.steps();
            // An unseeded machine pauses early only to ask for its seed.
            if end.is_none() && !self.is_seeded && !(pause..DEFAULT_MAX_STEPS).contains(&steps) {
                self.runner.prepare(hooks)?;
                self.is_seeded = true;
                let script = self.runner.script(self.seed, hooks);
                end = script
                    .and_then(|it| self.runner.enter(&it, None, hooks))
                    .err();
            }
            if self.company_at.is_some() {
                self.elapsed += began.elapsed();
            } else if self.has_company() {
                self.company_at = Some(self.runner.machine.seeded_steps());
            }
            if end.is_some() {
                return Ok(end);
            }
            let machine = &mut self.runner.machine;
            self.faster_clock = self.clock.as_mut().and_then(|it| it.look(machine, hooks));
        }
        Ok(None)
    }

    fn has_company(&mut self) -> bool {
        let machine = &self.runner.machine;
        let Some(census) = machine.platform.census() else {
            return self.guest.settings.harts > 1;
        };
        census.processes_share_memory
            || match &mut self.goroutines {
                Some(goroutines) => goroutines.may_have_started(machine),
                None => census.threads > self.harness.own_threads(),
            }
    }

    /// Whether its harness has printed a failed assertion so far.
    pub fn has_assertion(&self) -> bool {
        let console = self.runner.machine.core.console();
        Assertion::of_harness(console.kept(Stream::Out), console.kept(Stream::Err)).is_some()
    }
}
