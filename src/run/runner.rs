//! One machine that runs seed after seed of a guest, and judges each. Every command uses this.

use super::failure::{Failure, Judgement, first_difference};
use super::hang::{DEFAULT_MAX_STEPS, HangLimit};
use super::{Error, Guest, Outcome, Waypoint, survey};
use crate::check::Checker;
use crate::machine::{End, Hooks, Machine, Snapshot, Stats, Stream, Until};
use crate::sched::{Policy, Progress};
use crate::search::{Script, Subject};
use std::sync::Arc;

/// How many instructions run between two reports to a meter.
const METERED_STEPS: u64 = 1 << 19;

/// The part of a guest's runs that all seeds share. Any number of runners can go on from it.
pub struct Start {
    pub snapshot: Arc<Snapshot>,
    /// How the guest ended, if it did so before it needed a seed.
    pub end: Option<End>,
    hang_limit: HangLimit,
}

pub struct Runner<'g> {
    guest: &'g Guest,
    pub machine: Machine,
    /// Hears the [`Stats::cost`] of the work every so often, and may block.
    pub meter: Option<&'g (dyn Fn(u64) + Sync)>,
    /// Without it the machine is at the guest's first instruction, and can run only once.
    start: Option<Arc<Start>>,
    checker: Option<Checker>,
    /// The counts at the snapshot that the present run went on from.
    resumed: Stats,
}

impl<'g> Runner<'g> {
    pub fn new(guest: &'g Guest) -> Result<Self, Error> {
        let Some(snapshot) = guest.booted.get(guest) else {
            return Ok(Self::around(guest, guest.boot()?, None));
        };
        let start = Start {
            hang_limit: HangLimit::new(snapshot.stats().instructions),
            snapshot,
            end: None,
        };
        Self::from_start(guest, &Arc::new(start))
    }

    /// A runner for another job.
    pub fn from_start(guest: &'g Guest, start: &Arc<Start>) -> Result<Self, Error> {
        let machine = Machine::from_snapshot(&guest.settings, &start.snapshot);
        let machine = machine.map_err(|error| Error::new(format!("cannot map RAM: {error}")))?;
        Ok(Self::around(guest, machine, Some(start.clone())))
    }

    fn around(guest: &'g Guest, machine: Machine, start: Option<Arc<Start>>) -> Self {
        Self {
            guest,
            resumed: machine.stats(),
            machine,
            meter: None,
            start,
            checker: None,
        }
    }

    /// Runs the part that all seeds share, so that many can be run. Later hooks see nothing of it.
    /// From then on a guest with no step limit has one at which it counts as hanging.
    pub fn prepare(&mut self, hooks: &mut Hooks) -> Result<Arc<Start>, Error> {
        if let Some(start) = &self.start {
            return Ok(start.clone());
        }
        let limit = self.guest.settings.max_steps.unwrap_or(DEFAULT_MAX_STEPS);
        self.machine.core.limit_steps(limit);
        let end = self.run_unseeded(hooks).err();
        let snapshot = (self.machine.first_snapshot())
            .map_err(|error| Error::new(format!("cannot keep a snapshot of RAM: {error}")))?;
        self.resumed = snapshot.stats();
        let start = Start {
            hang_limit: HangLimit::new(self.machine.steps()),
            snapshot: Arc::new(snapshot),
            end,
        };
        if start.end.is_none() {
            self.guest.booted.keep(self.guest, &start.snapshot);
        }
        Ok(self.start.insert(Arc::new(start)).clone())
    }

    /// Observers and the checker would make a kernel's boot take minutes, so they join after it.
    fn run_unseeded(&mut self, hooks: &mut Hooks) -> Result<(), End> {
        let run = |machine: &mut Machine, hooks: &mut Hooks| {
            (machine.run_unseeded(hooks)).map_err(|end| machine.finish(end, hooks))
        };
        self.start_checker();
        if self.guest.cues.start_at.is_none() {
            return self.with_own_hooks(hooks, run);
        }
        let mut hooks = hooks.reborrow();
        (hooks.observers, hooks.analyst) = (Vec::new(), None);
        run(&mut self.machine, &mut hooks)
    }

    /// Runs a seed to its end.
    pub fn run(&mut self, seed: u64, hooks: &mut Hooks) -> End {
        self.run_wrapped(seed, |policy| policy, hooks)
    }

    /// The same under a policy that wraps the seed's own.
    pub fn run_wrapped(
        &mut self,
        seed: u64,
        wrap: impl FnOnce(Box<dyn Policy>) -> Box<dyn Policy>,
        hooks: &mut Hooks,
    ) -> End {
        let begun = self
            .script(seed, hooks)
            .and_then(|script| self.begin(script.seed, |start| wrap(script.policy(start)), hooks));
        match begun {
            Ok(()) => self.finish(hooks),
            Err(end) => end,
        }
    }

    /// The choices that a seed stands for. For a directed seed that takes a survey or two, of the
    /// guest with its own fences alone.
    pub fn script(&mut self, seed: u64, hooks: &Hooks) -> Result<Script, End> {
        let Some(name) = Subject::of(seed) else {
            return Ok(Script::plain(seed));
        };
        let hooks = &mut Hooks {
            stop: hooks.stop,
            ..Hooks::default()
        };
        let (guest, failed) = (self.guest.for_survey(), |it: Error| {
            End::Error(it.to_string())
        });
        let mut survey = |runner: &mut Runner| match runner.prepare(hooks).map_err(failed)?.end {
            Some(End::Interrupted) => Err(End::Interrupted),
            Some(_) => Ok(name.0.base()),
            None => survey::script(runner, name, hooks),
        };
        let is_alike = !self.guest.check && self.guest.settings.timeout.is_none();
        match self.start.clone() {
            Some(_) if is_alike => survey(self),
            Some(start) => survey(&mut Runner::from_start(&guest, &start).map_err(failed)?),
            None => survey(&mut Runner::new(&guest).map_err(failed)?),
        }
    }

    /// Begins a script, or goes on with it from a waypoint before its further directives.
    pub fn enter(
        &mut self,
        script: &Script,
        from: Option<&Waypoint>,
        hooks: &mut Hooks,
    ) -> Result<(), End> {
        let Some(from) = from else {
            return self.begin(script.seed, |start| script.policy(start), hooks);
        };
        self.resume(&from.snapshot);
        if from.directives < script.directives.len() {
            (self.machine).change_policy(|policy| script.wrap(policy, from.directives));
        }
        Ok(())
    }

    /// Brings the machine to where it is seeded. `Err` if the guest ends before that.
    pub fn begin(
        &mut self,
        seed: u64,
        policy: impl FnOnce(Progress) -> Box<dyn Policy>,
        hooks: &mut Hooks,
    ) -> Result<(), End> {
        if let Some(start) = self.start.clone() {
            self.resume(&start.snapshot);
            start.end.clone().map_or(Ok(()), Err)?;
            self.start_checker();
        } else {
            self.run_unseeded(hooks)?;
        }
        self.machine.seed(seed, policy);
        Ok(())
    }

    /// Brings the machine to a snapshot of any run of this guest. The rest is not checked.
    pub fn resume(&mut self, snapshot: &Snapshot) {
        self.machine.restore(snapshot);
        (self.checker, self.resumed) = (None, snapshot.stats());
        if let Some(limit) = self.hang_limit() {
            let steps = limit.beyond(self.machine.steps());
            self.machine.core.limit_steps(steps);
        }
    }

    /// Goes on with the run. `None` if it has only paused.
    pub fn advance(&mut self, until: Until, hooks: &mut Hooks) -> Option<End> {
        while self.meter.is_some() {
            let (before, pause) = (self.machine.stats(), self.machine.steps() + METERED_STEPS);
            let next = match until {
                Until::Step(step) | Until::After(step) | Until::Drained(step) if step <= pause => {
                    until
                }
                _ => Until::Step(pause),
            };
            let end = self.advance_unmetered(next, hooks);
            self.charge(self.machine.stats().since(before).cost());
            if end.is_some() || next == until {
                return end;
            }
        }
        self.advance_unmetered(until, hooks)
    }

    pub(super) fn charge(&self, cost: u64) {
        self.meter.inspect(|meter| meter(cost));
    }

    fn advance_unmetered(&mut self, until: Until, hooks: &mut Hooks) -> Option<End> {
        let (guest, start) = (self.guest, self.start.clone());
        let limit = (start.as_ref()).filter(|_| guest.settings.max_steps.is_none());
        self.with_own_hooks(hooks, |machine, hooks| {
            loop {
                let raised = match (machine.advance(until, hooks).err()?, limit) {
                    (End::StepLimit, Some(start)) => start.hang_limit.raise(guest, machine, hooks),
                    (end, _) => Err(end),
                };
                match raised {
                    Ok(steps) => machine.core.limit_steps(steps),
                    Err(end) => return Some(machine.finish(end, hooks)),
                }
            }
        })
    }

    /// Goes on with the run until it ends.
    pub fn finish(&mut self, hooks: &mut Hooks) -> End {
        (self.advance(Until::End, hooks)).expect("a seeded machine pauses only where it is told to")
    }

    /// What the run has done since it was begun or resumed.
    pub fn work(&self) -> Stats {
        self.machine.stats().since(self.resumed)
    }

    /// Runs a seed from the first instruction, with no snapshot, and describes its end.
    pub fn run_once(&mut self, seed: u64, hooks: &mut Hooks) -> Result<Outcome, Error> {
        let end = self.run(seed, hooks);
        self.outcome(seed, end)
    }

    /// What the run that has just ended says about the guest. A failure has no whereabouts yet.
    pub fn judge(&self, seed: u64, end: &End, expected: Option<&[u8]>) -> Result<Judgement, Error> {
        let console = self.machine.core.console();
        let (kept, dropped) = (console.kept(Stream::Out), console.dropped(Stream::Out));
        let expected = expected.filter(|_| *end == End::Exit(0));
        let mismatch = expected.and_then(|expected| first_difference(expected, kept, dropped));
        Ok(match end {
            End::Exit(0) if mismatch.is_none() => Judgement::Passed,
            End::Cut => Judgement::Cut,
            End::Timeout => Judgement::Timeout,
            End::Interrupted => Judgement::Interrupted,
            _ => {
                let outcome = self.brief_outcome(seed, end.clone())?;
                Judgement::Failed(Box::new(Failure::new(outcome, mismatch)))
            }
        })
    }

    /// Describes the run that has just ended.
    pub fn outcome(&self, seed: u64, end: End) -> Result<Outcome, Error> {
        let mut outcome = self.brief_outcome(seed, end.clone())?;
        let may_follow_a_crash = self.guest.elf.is_linux() && matches!(end, End::Exit(1..));
        if may_follow_a_crash || !matches!(end, End::Exit(_) | End::Cut) {
            outcome.whereabouts = (self.machine.platform).whereabouts(&self.machine.core, &end);
        }
        Ok(outcome)
    }

    /// The same without its whereabouts, which take long to find.
    pub fn brief_outcome(&self, seed: u64, end: End) -> Result<Outcome, Error> {
        Outcome::new(&self.machine, seed, end).map_err(|message| {
            let path = self.guest.name().display();
            Error::new(format!("{path}: seed {seed}: {message}"))
        })
    }

    /// The step at which a prepared guest is seeded.
    pub fn seeded_at(&self) -> u64 {
        self.start_snapshot().stats().instructions
    }

    pub(super) fn start_snapshot(&self) -> Arc<Snapshot> {
        let start = self.start.as_ref().expect("the runner has been prepared");
        start.snapshot.clone()
    }

    fn hang_limit(&self) -> Option<&HangLimit> {
        let start = self.start.as_deref();
        Some(
            &start
                .filter(|_| self.guest.settings.max_steps.is_none())?
                .hang_limit,
        )
    }

    fn start_checker(&mut self) {
        self.checker = (self.guest.check).then(|| Checker::new(self.guest.settings.model));
    }

    /// Adds the guest's own checker and fences to the hooks. A caller's fences replace the guest's.
    fn with_own_hooks<T>(
        &mut self,
        hooks: &mut Hooks,
        run: impl FnOnce(&mut Machine, &mut Hooks) -> T,
    ) -> T {
        let mut hooks = hooks.reborrow();
        if let Some(checker) = &mut self.checker {
            hooks.observers.push(checker);
        }
        if hooks.fences.is_empty() {
            hooks.fences = &self.guest.fences;
        }
        run(&mut self.machine, &mut hooks)
    }
}
