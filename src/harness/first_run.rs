//! A test's first run. It can be paused, so that no time is lost on a test of unknown length.

use crate::machine::{Census, ClockRate, End, Hooks, Stream, Until};
use crate::run::assertion::Assertion;
use crate::run::{DEFAULT_MAX_STEPS, Error, Guest, Runner, Start};
use crate::stress::choose_clock_rate;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

/// How many instructions run between two looks at the host's clock.
const CHUNK: u64 = 1 << 17;

pub struct FirstRun<'g> {
    guest: &'g Guest,
    pub runner: Runner<'g>,
    pub seed: u64,
    /// Once it has been seeded.
    start: Option<Arc<Start>>,
    /// How many instructions after that the test first had threads of its own.
    pub company_at: Option<u64>,
    /// The host time since then.
    pub elapsed: Duration,
}

impl<'g> FirstRun<'g> {
    pub fn new(guest: &'g Guest, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            guest,
            runner: Runner::new(guest)?,
            seed,
            start: None,
            company_at: None,
            elapsed: Duration::ZERO,
        })
    }

    /// Goes on until the deadline or the run's end. `own_threads` are the harness's.
    pub fn advance(
        &mut self,
        deadline: Instant,
        own_threads: u64,
        stop: &AtomicBool,
    ) -> Result<Option<End>, Error> {
        let hooks = &mut Hooks {
            stop: Some(stop),
            ..Hooks::default()
        };
        while Instant::now() < deadline {
            let (began, pause) = (Instant::now(), self.runner.machine.steps() + CHUNK);
            let mut end = self.runner.advance(Until::After(pause), hooks);
            let steps = self.runner.machine.steps();
            // An unseeded machine pauses early only to ask for its seed.
            if end.is_none() && self.start.is_none() && !(pause..DEFAULT_MAX_STEPS).contains(&steps)
            {
                self.start = Some(self.runner.prepare(hooks)?);
                let script = self.runner.script(self.seed, hooks);
                end = script
                    .and_then(|it| self.runner.enter(&it, None, hooks))
                    .err();
            }
            let is_shared = |it: Census| it.threads > own_threads || it.processes_share_memory;
            let census = self.runner.machine.platform.census();
            if self.company_at.is_none() && census.map_or(self.guest.settings.harts > 1, is_shared)
            {
                self.company_at = Some(self.runner.machine.seeded_steps());
            } else if self.company_at.is_some() {
                self.elapsed += began.elapsed();
            }
            if end.is_some() {
                return Ok(end);
            }
        }
        Ok(None)
    }

    /// Whether its harness has printed a failed assertion so far.
    pub fn has_assertion(&self) -> bool {
        let console = self.runner.machine.core.console();
        Assertion::of_harness(console.kept(Stream::Out), console.kept(Stream::Err)).is_some()
    }

    /// A faster clock, if that makes the test much shorter. Takes at most about `time`.
    pub fn faster_clock(&self, time: Duration, stop: &AtomicBool) -> Option<ClockRate> {
        let hooks = &mut Hooks {
            stop: Some(stop),
            ..Hooks::default()
        };
        let start = self.start.as_ref().filter(|_| self.guest.elf.is_linux())?;
        let guest = self.guest.clone().timeout(time);
        choose_clock_rate(&mut Runner::from_start(&guest, start).ok()?, hooks)
    }
}
