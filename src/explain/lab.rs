//! Runs trials on all host cores, and counts what they cost.
//!
//! Effort is counted in instructions, never in host time, and a search answers as if it had tried
//! its trials one by one. So an explanation does not depend on the host or on `--jobs`.

use super::trial::{Instance, Trial};
use crate::event::Observer;
use crate::machine::{End, Hooks, InjectedFence, Platform, Until};
use crate::run::{Error, Guest, Judgement, Runner};
use crate::sched::Replay;
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// What a run costs before its first instruction, and what one that goes through the engine costs,
/// both in instructions of the fast interpreter.
const RUN_COST: u64 = 50_000;
const ENGINE_COST: u64 = 25;

/// A search looks at its budget after batches of trials that double up to this size.
const MAX_BATCH: u64 = 128;

/// How a run failed. Two failures are the same if their causes are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Failure {
    pub reason: String,
    pub cause: String,
}

/// A trial that has been run.
#[derive(Clone, Debug)]
pub struct Run {
    pub trial: Trial,
    pub end: End,
    pub failure: Option<Failure>,
    pub instructions: u64,
    pub cost: u64,
    /// How many accesses the trial's sites made, and how many of those it let be overtaken.
    pub positions: u64,
    pub granted: u64,
    /// The latest of those, unless the trial permits everything.
    pub grants: Vec<Instance>,
}

impl Run {
    pub fn fails_as(&self, cause: &str) -> bool {
        self.failure.as_ref().is_some_and(|it| it.cause == cause)
    }

    pub fn reason(&self) -> String {
        (self.failure.as_ref()).map_or_else(String::new, |it| it.reason.clone())
    }
}

/// What a search found.
#[derive(Default)]
pub struct Search {
    /// How many trials came before the hit, or how many there were.
    pub misses: u64,
    /// How many of those passed.
    pub passes: u64,
    pub hit: Option<Run>,
}

/// What all runs of a lab have in common.
pub struct Conditions<'g> {
    pub guest: &'g Guest,
    pub expected_output: Option<&'g [u8]>,
    /// With the guest's own.
    pub fences: Vec<InjectedFence>,
    pub max_steps: u64,
}

pub struct Lab<'g> {
    pub conditions: Conditions<'g>,
    runner: Runner<'g>,
    /// The machines of the other host threads, each booted when first needed.
    helpers: Vec<Option<Runner<'g>>>,
    /// The cost of all runs so far.
    pub spent: u64,
    /// The instructions of the longest run that passed.
    pub longest_pass: u64,
}

impl<'g> Lab<'g> {
    pub fn new(
        guest: &'g Guest,
        expected_output: Option<&'g [u8]>,
        jobs: usize,
    ) -> Result<Self, Error> {
        let conditions = Conditions {
            guest,
            expected_output,
            fences: guest.fences.clone(),
            max_steps: guest.settings.max_steps.unwrap_or(u64::MAX),
        };
        Ok(Self {
            runner: conditions.boot()?,
            conditions,
            helpers: (1..jobs).map(|_| None).collect(),
            spent: 0,
            longest_pass: 0,
        })
    }

    /// As the latest run that was not part of a search left it.
    pub fn platform(&self) -> &dyn Platform {
        &*self.runner.machine.platform
    }

    pub fn run(&mut self, trial: Trial) -> Result<Run, Error> {
        let run = self.conditions.run(&mut self.runner, trial)?;
        self.count(&run);
        Ok(run)
    }

    /// Runs a trial under an observer, until it ends or `stop` is set. `look` sees its policy now
    /// and then, and at the end.
    pub fn observe(
        &mut self,
        trial: &Trial,
        observer: &mut dyn Observer,
        stop: &AtomicBool,
        mut look: impl FnMut(&Replay, bool),
    ) -> Result<(), Error> {
        let hooks = &mut Hooks {
            observers: vec![observer],
            fences: &self.conditions.fences,
            stop: Some(stop),
            ..Hooks::default()
        };
        let runner = &mut self.runner;
        runner.machine.core.limit_steps(self.conditions.max_steps);
        let mut end = (runner.script(trial.seed, hooks))
            .and_then(|it| runner.begin(it.seed, |start| trial.narrow(it.policy(start)), hooks))
            .err();
        loop {
            if let Some(replay) = runner.machine.policy().downcast() {
                look(replay, end.is_some());
            }
            if let Some(end) = end {
                return runner.brief_outcome(trial.seed, end).map(drop);
            }
            end = runner.advance(Until::After(runner.machine.steps() + 1), hooks);
        }
    }

    /// The first of `count` trials whose run is `wanted`. It gives up once `spent` reaches `budget`.
    pub fn search(
        &mut self,
        (count, budget): (u64, u64),
        trial: impl Fn(u64) -> Trial + Sync,
        wanted: impl Fn(&Run) -> bool + Sync,
    ) -> Result<Search, Error> {
        let mut search = Search::default();
        while search.misses < count && self.spent < budget {
            let batch = (search.misses.clamp(2, MAX_BATCH)).min(count - search.misses);
            for run in self.run_batch(search.misses, batch, &trial, &wanted) {
                let run = run?;
                self.count(&run);
                if wanted(&run) {
                    search.hit = Some(run);
                    return Ok(search);
                }
                search.misses += 1;
                search.passes += u64::from(run.failure.is_none() && run.end != End::Timeout);
            }
        }
        Ok(search)
    }

    /// The runs in order, at least as far as the first that is wanted.
    fn run_batch(
        &mut self,
        first: u64,
        count: u64,
        trial: &(impl Fn(u64) -> Trial + Sync),
        wanted: &(impl Fn(&Run) -> bool + Sync),
    ) -> Vec<Result<Run, Error>> {
        let (next, end) = (AtomicU64::new(first), AtomicU64::new(first + count));
        let conditions = &self.conditions;
        let work = |runner: &mut Runner| {
            let turn = || Some(next.fetch_add(1, SeqCst)).filter(|&it| it < end.load(SeqCst));
            let take = |turn| {
                let mut run = conditions.run(runner, trial(turn));
                match &mut run {
                    Ok(run) if !wanted(run) => run.grants = Vec::new(),
                    _ => drop(end.fetch_min(turn, SeqCst)),
                }
                (turn, run)
            };
            std::iter::from_fn(turn).map(take).collect::<Vec<_>>()
        };
        let mut runs = std::thread::scope(|scope| {
            // A helper that cannot start leaves its share to the others.
            let start = |helper: &mut Option<Runner<'g>>| {
                *helper = helper.take().or_else(|| conditions.boot().ok());
                helper.as_mut().map(work).unwrap_or_default()
            };
            let helpers = self.helpers.iter_mut().take(count as usize - 1);
            let threads: Vec<_> = helpers
                .flat_map(|it| std::thread::Builder::new().spawn_scoped(scope, move || start(it)))
                .collect();
            let mut runs = work(&mut self.runner);
            for thread in threads {
                runs.extend((thread.join()).unwrap_or_else(|it| std::panic::resume_unwind(it)));
            }
            runs
        });
        runs.sort_by_key(|&(turn, _)| turn);
        runs.into_iter().map(|(_, run)| run).collect()
    }

    fn count(&mut self, run: &Run) {
        self.spent = self.spent.saturating_add(run.cost);
        if run.failure.is_none() {
            self.longest_pass = self.longest_pass.max(run.instructions);
        }
    }
}

impl<'g> Conditions<'g> {
    fn boot(&self) -> Result<Runner<'g>, Error> {
        let mut runner = Runner::new(self.guest)?;
        runner.prepare(&mut Hooks::default())?;
        Ok(runner)
    }

    fn run(&self, runner: &mut Runner, trial: Trial) -> Result<Run, Error> {
        let mut hooks = Hooks {
            fences: &self.fences,
            ..Hooks::default()
        };
        runner.machine.core.limit_steps(self.max_steps);
        let end = runner.run_wrapped(trial.seed, |policy| trial.narrow(policy), &mut hooks);
        let replay = runner.machine.policy().downcast::<Replay>();
        let seeded = runner.work();
        let slow = seeded.tracked_instructions + replay.map_or(0, |it| it.questions);
        let grants = replay.iter().flat_map(|it| &it.grants);
        Ok(Run {
            failure: self.judge(runner, trial.seed, &end)?,
            trial,
            end,
            instructions: runner.machine.stats().instructions,
            cost: RUN_COST + seeded.instructions + ENGINE_COST * slow,
            positions: replay.map_or(0, |it| it.position),
            granted: replay.map_or(0, |it| it.granted),
            grants: grants.map(|&(instance, _)| instance).collect(),
        })
    }

    fn judge(&self, runner: &Runner, seed: u64, end: &End) -> Result<Option<Failure>, Error> {
        let Judgement::Failed(failure) = runner.judge(seed, end, self.expected_output)? else {
            return Ok(None);
        };
        Ok(Some(Failure {
            reason: match end {
                End::StepLimit => {
                    let steps = indicatif::HumanCount(self.max_steps);
                    format!("hang: still running after {steps} instructions")
                }
                _ => failure.reason,
            },
            cause: failure.cause,
        }))
    }
}
