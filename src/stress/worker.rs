//! One host thread of a campaign.

use super::dispatcher::{Dispatcher, WorkerId};
use super::ledger::{Done, Ending};
use super::planner::{SurveyTask, TAIL, Task, TrialTask};
use super::verdict::Reach;
use super::{Campaign, ClockWatch, Failure};
use crate::allowance::{self, InForce};
use crate::causality::RaceDetector;
use crate::elf::Image;
use crate::machine::{ClockRate, Coverage, End, Hooks, Stream, Until};
use crate::run::assertion::Assertion;
use crate::run::{Error, Guest, Judgement, Outcome, Runner};
use crate::sched::{Directed, Fate};
use crate::search::Pair;
use rustc_hash::FxHashMap;

/// A worker keeps the output of the first run of this many causes, so memory stays bounded.
const MAX_KEPT_OUTCOMES: usize = 8;

/// What starting a task costs, in the units of [`crate::Stats::cost`].
const TASK_COST: u64 = 1 << 15;

/// How many instructions run between two looks for a failed assertion.
const ASSERTION_INTERVAL: u64 = 1 << 22;

/// What one worker saw, apart from the results of its runs.
#[derive(Default)]
pub(super) struct Tally {
    /// The furthest that a run had come when its time ran out.
    pub furthest: Option<Reach>,
    /// Its first run that came to an end, and how early that is in the campaign.
    pub first: Option<(u64, Outcome)>,
    pub hang_limit: Option<u64>,
    pub coverage: Coverage,
    pub allowances: Vec<InForce>,
    pub images: Vec<Image>,
}

pub(super) struct Worker<'a> {
    campaign: &'a Campaign,
    guest: &'a Guest,
    dispatcher: &'a Dispatcher<'a>,
    id: WorkerId,
    tally: Tally,
    /// With the place of the earliest seed of each.
    causes: FxHashMap<String, u64>,
}

/// Lets the other workers end, however this one does.
struct Leaving<'a> {
    dispatcher: &'a Dispatcher<'a>,
    id: WorkerId,
    has_core: bool,
}

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        if self.has_core {
            self.dispatcher.stop();
            self.dispatcher.take(self.id, true);
        }
    }
}

impl<'a> Worker<'a> {
    pub fn new(
        campaign: &'a Campaign,
        guest: &'a Guest,
        dispatcher: &'a Dispatcher,
        id: WorkerId,
    ) -> Self {
        Self {
            campaign,
            guest,
            dispatcher,
            id,
            tally: Tally::default(),
            causes: FxHashMap::default(),
        }
    }

    /// `runner` is called once there is a task.
    pub fn work(
        mut self,
        runner: impl FnOnce() -> Result<Runner<'a>, Error>,
    ) -> Result<Tally, Error> {
        let (dispatcher, id) = (self.dispatcher, self.id);
        let mut task = dispatcher.take(id, false);
        let mut leaving = Leaving {
            dispatcher,
            id,
            has_core: task.is_some(),
        };
        if task.is_none() {
            return Ok(self.tally);
        }
        let meter = move |cost| dispatcher.charge(id, cost);
        let mut runner: Runner = runner()?;
        runner.meter = Some(&meter);
        let hooks = &mut Hooks {
            stop: Some(dispatcher.stop_flag(id)),
            ..Hooks::default()
        };
        while let Some(next) = task {
            meter(TASK_COST);
            let done = match next {
                Task::Plain(seed) if self.campaign.races.is_some() => {
                    self.watch(&mut runner, seed, hooks)?
                }
                Task::Plain(seed) => match self.run_plain(&mut runner, seed, hooks) {
                    Ok(end) => self.judge(&runner, seed, Some(end), None)?,
                    Err(rate) => Some(Done::Timed(rate)),
                },
                Task::Trial(trial) => self.try_out(&mut runner, *trial, hooks)?,
                Task::Survey(survey) => self.survey(&mut runner, *survey, hooks),
            };
            done.into_iter()
                .for_each(|done| dispatcher.finish(id, done));
            task = dispatcher.take(id, true);
        }
        leaving.has_core = false;
        self.tally.coverage = runner.machine.coverage().clone();
        self.tally.note_code(self.guest, &runner);
        Ok(self.tally)
    }

    /// `Err` is the faster clock that the first run has been seen to need.
    fn run_plain(
        &self,
        runner: &mut Runner,
        seed: u64,
        hooks: &mut Hooks,
    ) -> Result<End, ClockRate> {
        let mut clock = ClockWatch::of(self.guest).filter(|_| seed == self.campaign.seed(0));
        if clock.is_none() && !self.campaign.doubts_cuts {
            return Ok(runner.run(seed, hooks));
        }
        let entered = (runner.script(seed, hooks)).and_then(|it| runner.enter(&it, None, hooks));
        if let Err(end) = entered {
            return Ok(end);
        }
        let (mut looked_at, mut has_failed) = (runner.machine.steps(), false);
        loop {
            let pause = Until::After(runner.machine.steps() + ClockWatch::INTERVAL);
            if let Some(end) = runner.advance(pause, hooks) {
                return Ok(end);
            }
            let machine = &mut runner.machine;
            if let Some(rate) = clock.as_mut().and_then(|it| it.look(machine, hooks)) {
                return Err(rate);
            }
            // Other threads may spin for ever after a failed assertion.
            if self.campaign.doubts_cuts && machine.steps() >= looked_at + ASSERTION_INTERVAL {
                if has_failed {
                    return Ok(End::Cut);
                }
                let console = machine.core.console();
                let (out, err) = (console.kept(Stream::Out), console.kept(Stream::Err));
                (looked_at, has_failed) =
                    (machine.steps(), Assertion::of_harness(out, err).is_some());
            }
        }
    }

    /// A plain run that also fails if it has a data race.
    fn watch(
        &mut self,
        runner: &mut Runner,
        seed: u64,
        hooks: &mut Hooks,
    ) -> Result<Option<Done>, Error> {
        let mut detector = RaceDetector::new(self.guest.elf.is_tso());
        let mut watched = hooks.reborrow();
        watched.analyst = Some(&mut detector);
        let end = match self.run_plain(runner, seed, &mut watched) {
            Ok(end) => end,
            Err(rate) => return Ok(Some(Done::Timed(rate))),
        };
        let mut done = self.judge(runner, seed, Some(end.clone()), None)?;
        if let Some(Done::Run {
            ending: ending @ (Ending::Passed | Ending::Cut),
            ..
        }) = &mut done
            && let Some(suppressions) = &self.campaign.races
        {
            let races = detector.report(&*runner.machine.platform, suppressions);
            if let Some(mut failure) = Failure::of_races(runner.brief_outcome(seed, end)?, &races) {
                failure
                    .outcome
                    .take_if(|_| !self.keeps(&failure.cause, self.campaign.place(seed)));
                *ending = Ending::Failed(Box::new(failure));
            }
        }
        Ok(done)
    }

    /// Whether to keep the outcome of a failure at this place in the campaign.
    fn keeps(&mut self, cause: &str, place: u64) -> bool {
        let has_room = self.causes.len() < MAX_KEPT_OUTCOMES;
        let is_kept = (self.causes.get(cause)).map_or(has_room, |&it| place < it);
        if is_kept {
            self.causes.insert(cause.into(), place);
        }
        is_kept
    }

    fn survey(&mut self, runner: &mut Runner, task: SurveyTask, hooks: &mut Hooks) -> Option<Done> {
        let survey = runner.survey(task.subject, task.script, task.from.as_ref(), hooks);
        if matches!(survey, Err(End::Interrupted)) {
            self.tally.note_reach(runner);
            return None;
        }
        if let Ok(it) = &survey {
            let (pairs, trials) = (it.candidates.len(), it.trials.len());
            let (seed, steps) = (it.subject.seed(0), &it.steps);
            log::debug!("survey of seed {seed}, steps {steps:?}: {pairs} pairs, {trials} trials");
        }
        self.dispatcher.plan(task.subject, survey.as_ref().ok());
        Some(Done::Survey(
            survey.map(|it| it.candidates).unwrap_or_default(),
        ))
    }

    fn try_out(
        &mut self,
        runner: &mut Runner,
        trial: TrialTask,
        hooks: &mut Hooks,
    ) -> Result<Option<Done>, Error> {
        // The checker has to see a run from its seed on.
        log::trace!("seed {}: {:x?}", trial.seed, trial.script.directives.last());
        let from = Some(trial.from).filter(|_| !self.guest.check);
        let mut end = runner.enter(&trial.script, from.as_ref(), hooks).err();
        drop(from);
        while end.is_none() {
            let (steps, directed) = (runner.machine.steps(), directed(runner));
            let stop = match directed.and_then(Directed::ended_at) {
                _ if trial.runs_to_end => u64::MAX,
                _ if runner.machine.core.console().failed_at(steps).is_some() => u64::MAX,
                Some(ended) => ended + TAIL,
                None => steps + TAIL,
            };
            if steps >= stop {
                break;
            }
            end = runner.advance(Until::Step(stop), hooks);
        }
        let fates = directed(runner).map_or(&[][..], Directed::fates);
        let (steps, cost) = (runner.work().instructions, runner.work().cost());
        log::debug!(
            "seed {}: {fates:?}, then {end:?}; {steps} steps, cost {cost}",
            trial.seed
        );
        let settled = trial.candidate.and_then(|pair| match fates {
            [Fate::Placed, Fate::Placed, .., Fate::Placed] => Some((pair, true)),
            [Fate::Refused, ..] => Some((pair, false)),
            _ => None,
        });
        let mut done = self.judge(runner, trial.seed, end, settled)?;
        if let Some(Done::Run {
            ending: Ending::Failed(failure),
            ..
        }) = &mut done
        {
            failure.script = Some(trial.script);
        }
        Ok(done)
    }

    /// `end` is `None` for a trial that was stopped early.
    fn judge(
        &mut self,
        runner: &Runner,
        seed: u64,
        end: Option<End>,
        settled: Option<(Pair, bool)>,
    ) -> Result<Option<Done>, Error> {
        let ending = match end {
            None => Ending::Partial,
            Some(End::Interrupted) => {
                self.tally.note_reach(runner);
                return Ok(None);
            }
            Some(End::Timeout) => {
                self.tally.note_reach(runner);
                Ending::Timeout
            }
            Some(end) => self.judge_end(runner, seed, end)?,
        };
        Ok(Some(Done::Run {
            seed,
            ending,
            stats: runner.work(),
            settled,
        }))
    }

    fn judge_end(&mut self, runner: &Runner, seed: u64, end: End) -> Result<Ending, Error> {
        let place = self.campaign.place(seed);
        if self.tally.first.is_none() {
            self.tally.first = Some((place, runner.brief_outcome(seed, end.clone())?));
        }
        let mut judgement = runner.judge(seed, &end, self.campaign.expected_output.as_deref())?;
        if end == End::Cut && self.campaign.doubts_cuts {
            let failure = Failure::before_cut(runner.brief_outcome(seed, End::Cut)?);
            judgement = failure.map_or(judgement, |it| Judgement::Failed(Box::new(it)));
        }
        let Judgement::Failed(mut failure) = judgement else {
            let output = runner.machine.core.console().kept(Stream::Out);
            return Ok(match &self.campaign.listener {
                _ if end == End::Cut => Ending::Cut,
                Some(listener) if !listener.0(seed, output) => Ending::Enough,
                _ => Ending::Passed,
            });
        };
        if end == End::StepLimit {
            self.tally.hang_limit = self.tally.hang_limit.max(Some(runner.machine.steps()));
        }
        let is_kept = self.keeps(&failure.cause, place);
        *failure = Failure {
            outcome: is_kept.then(|| runner.outcome(seed, end)).transpose()?,
            ..*failure
        };
        Ok(Ending::Failed(failure))
    }
}

impl Tally {
    pub fn note_code(&mut self, guest: &Guest, runner: &Runner) {
        self.images = runner.machine.platform.images();
        if allowance::apply_to(&guest.settings) {
            self.allowances = runner.machine.platform.allowances();
        }
    }

    pub fn note_reach(&mut self, runner: &Runner) {
        let reach = Reach {
            instructions: runner.machine.stats().instructions,
            seeded_instructions: runner.machine.seeded_steps(),
        };
        self.furthest = self.furthest.max(Some(reach));
    }
}

fn directed<'r>(runner: &'r Runner) -> Option<&'r Directed> {
    runner.machine.policy().downcast()
}
