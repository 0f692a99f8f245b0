//! Runs trials on all host cores, and counts what they cost.
//!
//! Effort is counted in instructions, not in host time, and a search answers as if it had tried
//! its trials one by one. So a diagnosis does not depend on the host or on `--jobs`.

use super::Extent;
use super::trial::{Grant, Trial};
use crate::machine::{End, Hooks, InjectedFence, Machine, Platform, StaleFetch, Until};
use crate::run::{Error, Guest, Judgement, Runner};
use crate::sched::Replay;
use crate::stress::{Campaign, Report};
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// What a run costs before its first instruction, and what an access through the engine costs,
/// both in instructions of the fast interpreter.
const RUN_COST: u64 = 50_000;
const ENGINE_COST: u64 = 40;

/// How many runs of a search are kept in memory at once.
const MAX_BATCH: u64 = 256;

/// Why the work ended early.
pub enum Stop {
    Interrupted,
    Error(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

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
    /// The step at which it ended, counted from the guest's first instruction.
    pub instructions: u64,
    pub cost: u64,
    /// How many accesses the trial's sites made, and how many of those it let be overtaken.
    pub positions: u64,
    pub granted: u64,
    /// The latest of those, unless the trial permits everything.
    pub grants: Vec<Grant>,
    pub stale_fetches: Vec<StaleFetch>,
}

impl Run {
    pub fn fails(&self) -> bool {
        self.failure.is_some()
    }

    pub fn fails_as(&self, cause: &str) -> bool {
        self.failure.as_ref().is_some_and(|it| it.cause == cause)
    }

    pub fn cause(&self) -> &str {
        self.failure.as_ref().map_or("", |it| &it.cause)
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
    /// How many of those did not fail, and how many of these were cut short.
    pub passes: u64,
    pub cut: u64,
    /// The instructions that those ran.
    pub instructions: u64,
    pub hit: Option<Run>,
}

/// What all runs of a lab have in common.
pub struct Conditions<'g> {
    pub guest: &'g Guest,
    pub expected_output: Option<&'g [u8]>,
    /// With the guest's own.
    pub fences: Vec<InjectedFence>,
    pub stop: &'g AtomicBool,
}

pub struct Lab<'g> {
    pub conditions: Conditions<'g>,
    runner: Runner<'g>,
    /// The machines of the other host threads, each made when first needed.
    helpers: Vec<Option<Runner<'g>>>,
    /// The step at which runs are seeded.
    pub start: u64,
    /// The cost of all runs so far.
    pub spent: u64,
    /// The instructions of the longest run that passed to its end.
    pub longest_pass: u64,
}

impl<'g> Lab<'g> {
    pub fn new(
        guest: &'g Guest,
        expected_output: Option<&'g [u8]>,
        jobs: usize,
        stop: &'g AtomicBool,
    ) -> Result<Self, Error> {
        let conditions = Conditions {
            guest,
            expected_output,
            fences: guest.fences.clone(),
            stop,
        };
        let mut runner = Runner::new(guest)?;
        runner.prepare(&mut conditions.hooks())?;
        Ok(Self {
            start: runner.machine.steps(),
            runner,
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

    /// The step at which a trial's own work begins.
    pub fn origin(&self, trial: &Trial) -> u64 {
        (trial.checkpoint.as_ref()).map_or(self.start, |it| it.step())
    }

    pub fn run(&mut self, trial: Trial) -> Result<Run, Stop> {
        self.run_pausing(trial, |_| u64::MAX)
    }

    /// `pause` gets the machine at first, and then soon after each step that it names.
    pub fn run_pausing(
        &mut self,
        trial: Trial,
        pause: impl FnMut(&mut Machine) -> u64,
    ) -> Result<Run, Stop> {
        let run = self.conditions.run(&mut self.runner, trial, pause)?;
        self.count(&run);
        Ok(run)
    }

    /// Runs a trial until its buffers are empty from step `from` on. `watch` then takes it further,
    /// with observers of its own.
    pub fn join<T>(
        &mut self,
        trial: &Trial,
        from: u64,
        watch: impl FnOnce(&mut Runner, Hooks) -> T,
    ) -> Result<Option<T>, Stop> {
        let (runner, mut hooks) = (&mut self.runner, self.conditions.hooks());
        let script = trial.script(runner, &hooks);
        let end = (script
            .and_then(|it| trial.begin(&it, runner, &mut hooks))
            .err())
        .or_else(|| runner.advance(Until::Drained(from), &mut hooks));
        let watched = end.is_none().then(|| watch(runner, hooks));
        self.spent = self.spent.saturating_add(runner.work().cost());
        match self.conditions.stop.load(SeqCst) {
            true => Err(Stop::Interrupted),
            false => Ok(watched),
        }
    }

    /// The first of `count` trials whose run is `wanted`. It gives up once they have cost `budget`.
    pub fn search(
        &mut self,
        (count, budget): (u64, u64),
        trial: impl Fn(u64) -> Trial + Sync,
        wanted: impl Fn(&Run) -> bool + Sync,
    ) -> Result<Search, Stop> {
        let mut search = Search::default();
        let (limit, mut turn) = (self.spent.saturating_add(budget), 0);
        while turn < count && self.spent < limit {
            let turns = turn..count.min(turn + MAX_BATCH);
            turn = turns.end;
            for run in self.run_batch(turns, limit - self.spent, &trial, &wanted)? {
                if self.spent >= limit {
                    break;
                }
                let run = run?;
                self.count(&run);
                if wanted(&run) {
                    search.hit = Some(run);
                    return Ok(search);
                }
                search.misses += 1;
                if !run.fails() && run.end != End::Timeout {
                    search.passes += 1;
                    search.cut += u64::from(run.end == End::Cut);
                    search.instructions += run.instructions.saturating_sub(self.origin(&run.trial));
                }
            }
        }
        Ok(search)
    }

    /// A campaign with the present fences, and the run that ended it by failing.
    pub fn campaign(
        &mut self,
        extent: Extent,
        cut: Option<u64>,
    ) -> Result<(Report, Option<Run>), Stop> {
        let conditions = &self.conditions;
        let mut guest = conditions.guest.clone();
        guest.fences.clone_from(&conditions.fences);
        guest.settings.cut = cut.into_iter().chain(guest.settings.cut).min();
        let mut campaign = Campaign::new().jobs(self.helpers.len() + 1);
        campaign = extent.runs.into_iter().fold(campaign, Campaign::runs);
        campaign = extent.time.into_iter().fold(campaign, Campaign::time);
        if let Some(output) = conditions.expected_output {
            campaign = campaign.expect_output(output);
        }
        let report = campaign.run_watched(&guest, conditions.stop, |_| {})?;
        let Some(failure) = report.failures.first().filter(|_| !report.interrupted) else {
            return Ok((report, None));
        };
        // What a directed seed stands for depends on the fences and the cut.
        let mut trial = Trial::plain(failure.seed);
        let script = trial.script(&mut Runner::new(&guest)?, &conditions.hooks());
        trial.script = Some(script.map_err(|_| Stop::Interrupted)?);
        let run = self.run(trial)?;
        match run.fails() {
            true => Ok((report, Some(run))),
            false => Err(Error::new(format!("seed {} failed only once", failure.seed)).into()),
        }
    }

    /// The runs in order, at least as far as the first that is wanted or that uses up the budget.
    fn run_batch(
        &mut self,
        turns: std::ops::Range<u64>,
        budget: u64,
        trial: &(impl Fn(u64) -> Trial + Sync),
        wanted: &(impl Fn(&Run) -> bool + Sync),
    ) -> Result<Vec<Result<Run, Stop>>, Error> {
        let [next, end, spent] = [turns.start, turns.end, 0].map(AtomicU64::new);
        let conditions = &self.conditions;
        let work = |runner: &mut Runner| {
            let turn = || {
                let turn = (spent.load(SeqCst) < budget).then(|| next.fetch_add(1, SeqCst));
                turn.filter(|&it| it < end.load(SeqCst))
            };
            let take = |turn| {
                let mut run = conditions.run(runner, trial(turn), |_| u64::MAX);
                match &mut run {
                    Ok(run) if !wanted(run) => {
                        run.grants = Vec::new();
                        spent.fetch_add(run.cost, SeqCst)
                    }
                    _ => end.fetch_min(turn, SeqCst),
                };
                (turn, run)
            };
            std::iter::from_fn(turn).map(take).collect::<Vec<_>>()
        };
        let start = &self.runner.prepare(&mut Hooks::default())?;
        let mut runs = std::thread::scope(|scope| {
            // A helper that cannot start leaves its share to the others.
            let help = |helper: &mut Option<Runner<'g>>| {
                let new = || Runner::from_start(conditions.guest, start).ok();
                *helper = helper.take().or_else(new);
                helper.as_mut().map(work).unwrap_or_default()
            };
            let helpers = self.helpers.iter_mut().take(turns.count() - 1);
            let threads: Vec<_> = helpers
                .flat_map(|it| std::thread::Builder::new().spawn_scoped(scope, move || help(it)))
                .collect();
            let mut runs = work(&mut self.runner);
            for thread in threads {
                runs.extend((thread.join()).unwrap_or_else(|it| std::panic::resume_unwind(it)));
            }
            runs
        });
        runs.sort_by_key(|&(turn, _)| turn);
        Ok(runs.into_iter().map(|(_, run)| run).collect())
    }

    fn count(&mut self, run: &Run) {
        self.spent = self.spent.saturating_add(run.cost);
        if !run.fails() && run.end == End::Exit(0) {
            self.longest_pass = self.longest_pass.max(run.instructions);
        }
    }
}

impl Conditions<'_> {
    fn hooks(&self) -> Hooks<'_> {
        Hooks {
            fences: &self.fences,
            stop: Some(self.stop),
            ..Hooks::default()
        }
    }

    fn run(
        &self,
        runner: &mut Runner,
        mut trial: Trial,
        mut pause: impl FnMut(&mut Machine) -> u64,
    ) -> Result<Run, Stop> {
        let (hooks, horizon) = (&mut self.hooks(), trial.horizon);
        let begun = trial.script(runner, hooks).and_then(|script| {
            trial.begin(&script, runner, hooks)?;
            trial.script = Some(script);
            Ok(())
        });
        let mut end = begun.err();
        let end = loop {
            match end {
                Some(End::Interrupted) => return Err(Stop::Interrupted),
                Some(end) => break end,
                None if runner.machine.steps() >= horizon.step() => {
                    break runner.machine.core.console().judge(horizon.end());
                }
                None => {}
            }
            let until = pause(&mut runner.machine).min(horizon.step());
            end = runner.advance(Until::After(until), hooks);
        };
        let steps = runner.machine.steps();
        let replay = runner.machine.policy().downcast::<Replay>();
        Ok(Run {
            failure: self.judge(runner, trial.seed, &end)?,
            trial,
            end,
            instructions: (runner.machine.core.console().failed_at(steps)).unwrap_or(steps),
            cost: RUN_COST
                + runner.work().cost()
                + ENGINE_COST * replay.map_or(0, |it| it.questions),
            positions: replay.map_or(0, |it| it.position),
            granted: replay.map_or(0, |it| it.granted),
            stale_fetches: runner.machine.core.stale_fetches().into(),
            grants: replay.iter().flat_map(|it| &it.grants).copied().collect(),
        })
    }

    fn judge(&self, runner: &Runner, seed: u64, end: &End) -> Result<Option<Failure>, Error> {
        let Judgement::Failed(failure) = runner.judge(seed, end, self.expected_output)? else {
            return Ok(None);
        };
        Ok(Some(Failure {
            reason: match end {
                End::StepLimit => {
                    let steps = indicatif::HumanCount(runner.machine.steps());
                    format!("hang: still running after {steps} instructions")
                }
                _ => failure.reason,
            },
            cause: failure.cause,
        }))
    }
}
