//! Looks at one part of one run, and predicts trials from it.
//!
//! A first pass at full speed finds the shared pages, and where new code runs. A second pass logs
//! the accesses to those pages, around the new code and in a random sample. What comes of it
//! depends only on the guest and the [`Subject`], so a trial's seed replays alone.

use super::waypoints::{Waypoint, Waypoints};
use super::{Guest, Runner};
use crate::machine::{AccessLog, End, Hooks, Until};
use crate::sched::Dice;
use crate::search::{Pair, Prediction, Recorder, Script, Subject, Trial};
use rustc_hash::FxHashSet;
use std::ops::Range;
use std::sync::Arc;

/// A run is looked at in chunks of this many instructions.
const CHUNK: u64 = 1 << 18;

/// Stages start short, so that the first trials come soon, and overlap, so that no race is lost.
const FIRST_STAGE: u64 = 1 << 24;
const LONG_STAGE: u64 = 1 << 28;
const OVERLAP: u64 = 16 * CHUNK;

/// How far a trial's survey goes beyond the start of its directive.
const FOLLOW_UP: u64 = 1 << 22;

/// How many chunks with new code are logged, how many other chunks, and how long a gap is bridged.
const NEW_CHUNKS: usize = 8;
const SAMPLE: usize = 64;

/// How many accesses the sample may log: few in a later stage, which mostly repeats itself.
const ENTRIES: usize = 1 << 21;
const FEW_ENTRIES: usize = 1 << 18;

/// Once entries run short, a page with this many accesses and no race is no longer logged.
const BUSY_PAGE: u64 = 1 << 14;

/// A recorder starts afresh at this size.
const RECORDER_BYTES: usize = 64 << 20;

/// What a logged access costs, in the units of [`crate::Stats::cost`].
const ENTRY_COST: u64 = 60;

const RESTARTS: usize = 8;
const WAYPOINTS: u64 = 64;

pub struct Survey {
    pub subject: Subject,
    /// The surveyed run.
    pub script: Script,
    pub candidates: FxHashSet<Pair>,
    /// From rank 1 on.
    pub trials: Vec<Trial>,
    pub waypoints: Waypoints,
    /// The steps that it has looked at.
    pub steps: Range<u64>,
    /// The run ended there.
    pub is_last: bool,
}

/// The steps after the seed at which a stage ends.
fn horizon(stage: u8) -> u64 {
    let next = |end: u64, _| end + (3 * end).min(LONG_STAGE.max(end / 8));
    (0..stage).fold(FIRST_STAGE, next)
}

/// The steps that a survey looks at, in a guest that is seeded at step `seeded`.
pub fn range(subject: Subject, script: &Script, seeded: u64) -> Range<u64> {
    let start = match subject.stage {
        0 => seeded,
        stage => seeded + horizon(stage - 1) - OVERLAP,
    };
    match script.directives.last() {
        Some(it) => it.start.saturating_sub(CHUNK).max(start)..it.start + FOLLOW_UP,
        None => start..seeded + horizon(subject.stage),
    }
}

impl Survey {
    /// The run of the trial of this rank. One that does not exist is the surveyed run.
    pub fn script_of(&self, rank: u16) -> Script {
        let trial = (rank.checked_sub(1)).and_then(|at| self.trials.get(usize::from(at)));
        match trial {
            Some(trial) => self.script.then(trial.directive.clone()),
            None => self.script.clone(),
        }
    }
}

/// The script of a directed seed, with the surveys that it takes made on a prepared runner.
pub(super) fn script(
    runner: &mut Runner,
    (subject, rank): (Subject, u16),
    hooks: &mut Hooks,
) -> Result<Script, End> {
    let (mut script, mut from) = (subject.base(), None);
    if subject.parent != 0 {
        let of_parent = Subject {
            parent: 0,
            ..subject
        };
        let survey = runner.survey(of_parent, script, None, hooks)?;
        script = survey.script_of(subject.parent);
        let begin = range(subject, &script, runner.seeded_at()).start;
        from = Some(survey.waypoints.before(begin).clone());
    }
    match rank {
        0 => Ok(script),
        _ => Ok((runner.survey(subject, script, from.as_ref(), hooks)?).script_of(rank)),
    }
}

impl Guest {
    /// The same guest as a campaign runs it, with no trace left on the host.
    pub(super) fn for_survey(&self) -> Self {
        let mut guest = self.clone().check(false).with_overlay();
        (guest.settings.capture, guest.settings.timeout) = (true, None);
        guest
    }
}

/// What the second pass does with a chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Want {
    Skip,
    /// Logs only cold sites, which costs nothing.
    Bridge,
    /// Logs shared pages too, while there are entries left.
    Sample,
    Log,
}

impl Runner<'_> {
    /// `from` is any waypoint of the script before [`range`]. `Err` if the host ends the survey.
    pub fn survey(
        &mut self,
        subject: Subject,
        script: Script,
        from: Option<&Waypoint>,
        hooks: &mut Hooks,
    ) -> Result<Survey, End> {
        let steps = range(subject, &script, self.seeded_at());
        let first = match from {
            Some(from) => from.clone(),
            None => self.first_waypoint(&script, hooks)?,
        };
        let spacing = ((steps.end - steps.start) / WAYPOINTS).max(2 * CHUNK);
        let mut survey = Survey {
            subject,
            script,
            candidates: FxHashSet::default(),
            trials: Vec::new(),
            waypoints: Waypoints::new(self.start_snapshot(), first, spacing),
            steps,
            is_last: false,
        };
        let novelty = self.first_pass(&mut survey, hooks)?;
        let (dice, mut prediction) = (
            &mut Dice::new(subject.key(), 0),
            Prediction::new(subject.key(), survey.steps.end - self.seeded_at()),
        );
        let mut novel: Vec<usize> = (0..novelty.len()).filter(|&it| novelty[it].1).collect();
        dice.shuffle(&mut novel);
        let step_of = |chunk: usize| survey.steps.start + chunk as u64 * CHUNK;
        let later = novel.iter().filter(|&&it| it != 0).take(RESTARTS);
        later.for_each(|&it| prediction.add_restart(step_of(it), novelty[it].0));
        let pages: FxHashSet<u64> = self.machine.shared_pages().collect();
        if !pages.is_empty() && !novelty.is_empty() {
            let wants = choose_chunks(novelty.len(), &novel, survey.is_last, dice);
            let mut pass = SecondPass {
                is_loose: subject.is_loose(),
                entries: [ENTRIES, FEW_ENTRIES][usize::from(subject.stage != 0)],
                recorder: None,
                prediction: &mut prediction,
                pages,
            };
            let passed = pass.run(self, &survey, &wants, hooks);
            self.machine.set_log(None);
            passed?;
        }
        (survey.candidates, survey.trials) = prediction.finish();
        Ok(survey)
    }

    fn first_waypoint(&mut self, script: &Script, hooks: &mut Hooks) -> Result<Waypoint, End> {
        self.enter(script, None, hooks)?;
        Ok(Waypoint {
            snapshot: Arc::new(self.machine.snapshot()),
            directives: script.directives.len(),
        })
    }

    /// For each chunk, how many sites had run before it, and whether it adds any.
    fn first_pass(
        &mut self,
        survey: &mut Survey,
        hooks: &mut Hooks,
    ) -> Result<Vec<(u64, bool)>, End> {
        let Range { start, end } = survey.steps;
        self.enter(&survey.script, Some(survey.waypoints.before(0)), hooks)?;
        survey.is_last = self.go_to(start, hooks)?;
        let mut novelty = Vec::new();
        while !survey.is_last && self.machine.steps() < end {
            let bytes = (survey.waypoints).offer(&mut self.machine, survey.script.directives.len());
            self.charge(bytes / 8);
            let sites = self.machine.own_sites();
            survey.is_last = self.go_to(start + (novelty.len() as u64 + 1) * CHUNK, hooks)?;
            novelty.push((sites, self.machine.own_sites() != sites));
        }
        survey.steps.end = self.machine.steps().max(start);
        Ok(novelty)
    }

    /// Tells whether the run has ended on the way.
    fn go_to(&mut self, step: u64, hooks: &mut Hooks) -> Result<bool, End> {
        match self.advance(Until::Step(step), hooks) {
            Some(end @ (End::Interrupted | End::Timeout)) => Err(end),
            end => Ok(end.is_some()),
        }
    }
}

/// `novel` is in random order.
fn choose_chunks(count: usize, novel: &[usize], is_last: bool, dice: &mut Dice) -> Vec<Want> {
    let mut wants = vec![Want::Skip; count];
    let sample = dice.below(2) * dice.below(count);
    (wants.iter_mut().skip(sample).take(SAMPLE)).for_each(|it| *it = Want::Sample);
    let last = is_last.then_some(count - 1);
    for chunk in novel.iter().copied().take(NEW_CHUNKS).chain(last) {
        wants[chunk.saturating_sub(1)..count.min(chunk + 2)].fill(Want::Log);
    }
    let wanted: Vec<usize> = (0..count).filter(|&it| wants[it] != Want::Skip).collect();
    for gap in wanted.windows(2).filter(|it| it[1] - it[0] <= SAMPLE) {
        wants[gap[0] + 1..gap[1]].fill(Want::Bridge);
    }
    wants
}

struct SecondPass<'a> {
    is_loose: bool,
    pages: FxHashSet<u64>,
    /// How many the sample has left.
    entries: usize,
    recorder: Option<Recorder>,
    prediction: &'a mut Prediction,
}

impl SecondPass<'_> {
    fn run(
        &mut self,
        runner: &mut Runner,
        survey: &Survey,
        wants: &[Want],
        hooks: &mut Hooks,
    ) -> Result<(), End> {
        let (mut next, mut log) = (None, AccessLog::default());
        for (chunk, &want) in wants.iter().enumerate() {
            let is_logged =
                |it: &Want| *it == Want::Log || *it == Want::Sample && self.entries != 0;
            if want == Want::Skip || !wants[chunk..].iter().take(SAMPLE).any(is_logged) {
                continue;
            }
            let start = survey.steps.start + chunk as u64 * CHUNK;
            if next.replace(chunk + 1) != Some(chunk) {
                self.predict();
                runner.enter(
                    &survey.script,
                    Some(survey.waypoints.before(start + 1)),
                    hooks,
                )?;
                runner.go_to(start, hooks)?;
            }
            log.pages = self.pages_for(want);
            runner.machine.set_log(Some(log));
            runner.go_to(start + CHUNK, hooks)?;
            log = runner.machine.set_log(None).unwrap_or_default();
            let (count, is_loose) = (log.entries.len(), self.is_loose);
            let recorder = self.recorder.get_or_insert_with(|| Recorder::new(is_loose));
            log.entries.drain(..).for_each(|it| recorder.record(&it));
            if recorder.bytes() > RECORDER_BYTES {
                self.predict();
            }
            if want == Want::Sample {
                self.entries = self.entries.saturating_sub(count);
            }
            runner.charge(count as u64 * ENTRY_COST);
        }
        self.predict();
        Ok(())
    }

    fn pages_for(&self, want: Want) -> FxHashSet<u64> {
        let mut pages = match want {
            Want::Sample if self.entries != 0 => self.pages.clone(),
            Want::Log => return self.pages.clone(),
            _ => return FxHashSet::default(),
        };
        let is_short = self.entries < ENTRIES * 3 / 4;
        let uses = (self.recorder.iter().filter(|_| is_short)).flat_map(Recorder::pages);
        for (page, _) in uses.filter(|(_, it)| it.accesses > BUSY_PAGE && !it.has_race) {
            pages.remove(&page);
        }
        pages
    }

    fn predict(&mut self) {
        if let Some(recorder) = self.recorder.take() {
            self.prediction.add(&recorder.finish(), self.is_loose);
        }
    }
}
