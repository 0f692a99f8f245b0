//! Which surveys a campaign makes, and which of their trials it runs.
//!
//! Each choice follows from the surveys before it, and from no trial's result. So the order is the
//! same with any number of jobs, and in every shard.

use crate::run::Waypoint;
use crate::run::survey::{self, Survey};
use crate::sched::mix;
use crate::search::seed::{self, RUNS, STAGES};
use crate::search::{Kind, Pair, Script, Subject};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::ops::Range;

/// The kinds of trial take turns like this.
const PATTERN: [Kind; 11] = {
    use Kind::*;
    [
        Restart,
        Cycle,
        Cycle,
        Reversal,
        Freeze,
        Cycle,
        Permutation,
        Cycle,
        Merge,
        Cycle,
        Permutation,
    ]
};

/// How many trials a survey gives at least, if it has them, and how many if they are new. It gives
/// fewer if its run goes on, so that later phases are reached soon.
const BATCH: Range<usize> = 32..96;
const SMALL_BATCH: Range<usize> = 4..64;

/// A trial is new if its aim has been tried at most this often, each time in another way.
const NEW: u32 = 1;

/// How many of a survey's trials are surveyed in turn.
const FOLLOW_UPS: usize = 3;

/// A trial this far from the end of its run stops `TAIL` instructions after its directive.
const FAR: u64 = 1 << 24;
pub const TAIL: u64 = 1 << 20;

/// One run is followed to its end, for this many instructions ahead of all other surveys' share.
const DEEP_LEAD: u64 = 1 << 31;

/// What is known of signatures is forgotten at this many, so that memory stays bounded.
const MAX_SIGNATURES: usize = 1 << 20;

pub enum Task {
    Plain(u64),
    Trial(Box<TrialTask>),
    Survey(Box<SurveyTask>),
}

pub struct TrialTask {
    pub seed: u64,
    pub script: Script,
    pub from: Waypoint,
    pub candidate: Option<Pair>,
    pub runs_to_end: bool,
}

pub struct SurveyTask {
    pub subject: Subject,
    pub script: Script,
    pub from: Option<Waypoint>,
}

pub struct Planner {
    /// The step at which the guest is seeded.
    seeded: u64,
    next_run: u64,
    surveys: u64,
    /// How often each aim and signature has been tried, and each signature surveyed in turn.
    tried: FxHashMap<u64, u32>,
    followed: FxHashMap<u64, u32>,
    follow_ups: VecDeque<SurveyTask>,
    /// The next stage of a long run.
    deep: Option<SurveyTask>,
    /// About how many instructions have gone to later stages, and to all else.
    spent: (u64, u64),
    /// The step at which a surveyed run last ended.
    end: Option<u64>,
    /// The instructions that trials which stop early have earned for one that does not.
    credit: u64,
}

impl Planner {
    pub fn new(first_seed: u64, seeded: u64) -> Self {
        Self {
            seeded,
            next_run: mix(RUNS, first_seed) % RUNS / 4 * 4,
            surveys: 0,
            tried: FxHashMap::default(),
            followed: FxHashMap::default(),
            follow_ups: VecDeque::new(),
            deep: None,
            spent: (0, 0),
            end: None,
            credit: 0,
        }
    }

    pub fn next_survey(&mut self) -> SurveyTask {
        let is_deep_due = self.spent.0 <= self.spent.1 + DEEP_LEAD;
        let next = (self.follow_ups.pop_front()).or_else(|| self.deep.take_if(|_| is_deep_due));
        next.unwrap_or_else(|| {
            let subject = Subject {
                run: (self.next_run % RUNS) as u32,
                stage: 0,
                parent: 0,
            };
            self.next_run += 1;
            SurveyTask {
                subject,
                script: subject.base(),
                from: None,
            }
        })
    }

    /// What to run in place of a survey's trials, if its time ran out.
    pub fn without_survey(subject: Subject) -> Vec<Task> {
        Self::plain_runs(subject, BATCH.start).collect()
    }

    fn plain_runs(subject: Subject, count: usize) -> impl Iterator<Item = Task> {
        (0..count as u16).map(move |rank| Task::Plain(seed::plain(subject.seed(rank))))
    }

    /// The runs that follow from a survey.
    pub fn runs(&mut self, survey: &Survey) -> Vec<Task> {
        let subject = survey.subject;
        self.surveys += 1;
        let (is_base, is_whole) = (subject.parent == 0, subject.parent == 0 && survey.is_last);
        if is_whole {
            self.end = Some(survey.steps.end);
        }
        let size = match survey.is_last {
            true => BATCH,
            false => SMALL_BATCH,
        };
        let ranks = self.choose(survey, size.start * usize::from(is_base), size.end);
        let mut tasks: Vec<Task> = ranks.iter().map(|&it| self.trial(survey, it)).collect();
        if is_whole {
            tasks.push(self.trial(survey, 0));
        }
        if is_whole && subject.stage == 0 {
            tasks.extend(Self::plain_runs(
                subject,
                BATCH.start.saturating_sub(tasks.len()),
            ));
        }
        if is_base {
            self.plan_follow_ups(survey, ranks.clone());
            self.plan_next_stage(survey);
        }
        let steps = 2 * (survey.steps.end - survey.steps.start) + TAIL * ranks.len() as u64;
        match is_base && subject.stage != 0 {
            true => self.spent.0 += steps,
            false => self.spent.1 += steps,
        }
        tasks
    }

    /// Ranks, those least like earlier trials first.
    fn choose(&mut self, survey: &Survey, least: usize, most: usize) -> Vec<u16> {
        if self.tried.len() > MAX_SIGNATURES {
            (self.tried, self.followed) = Default::default();
        }
        let mut repeats = FxHashMap::<u64, u32>::default();
        let mut kinds: [Vec<((u32, u32), u16)>; Kind::COUNT] = Default::default();
        for (trial, rank) in survey.trials.iter().zip(1..) {
            let [aim, exact] = [trial.aim, trial.signature].map(|key| {
                let tried = self.tried.get(&key).copied().unwrap_or(0);
                let times = repeats.entry(key).or_insert(tried);
                std::mem::replace(times, *times + 1)
            });
            kinds[trial.kind as usize].push(((aim + 2 * exact, aim), rank));
        }
        (kinds.iter_mut()).for_each(|it| it.sort_unstable_by(|a, b| b.cmp(a)));
        let is_new = |it: &((u32, u32), u16)| it.0.0 <= NEW;
        let mut ranks = Vec::new();
        for kind in PATTERN.into_iter().cycle().take(PATTERN.len() * most) {
            // Shuffles and merges are nearly always new, so they alone do not prolong a batch.
            let aimed = [Kind::Cycle, Kind::Reversal, Kind::Restart, Kind::Freeze];
            let has_new = (aimed.iter()).any(|&it| kinds[it as usize].last().is_some_and(is_new));
            if ranks.len() == most || ranks.len() >= least && !has_new {
                break;
            }
            let is_wanted = |it: &mut ((u32, u32), u16)| match kind {
                // A freeze is slow, so it is repeated ever more seldom.
                Kind::Freeze => it.0.1 <= NEW + self.surveys.ilog2(),
                _ => is_new(it) || ranks.len() < least,
            };
            if let Some((_, rank)) = kinds[kind as usize].pop_if(is_wanted) {
                let trial = &survey.trials[usize::from(rank) - 1];
                *self.tried.entry(trial.aim).or_default() += 1;
                *self.tried.entry(trial.signature).or_default() += 1;
                ranks.push(rank);
            }
        }
        ranks
    }

    fn trial(&mut self, survey: &Survey, rank: u16) -> Task {
        let trial = rank
            .checked_sub(1)
            .map(|at| &survey.trials[usize::from(at)]);
        let start = trial.map_or(survey.steps.end, |it| it.directive.start);
        let end = (survey.is_last.then_some(survey.steps.end)).or(self.end);
        let left = end.map_or(u64::MAX, |end| end.saturating_sub(start));
        if left > FAR {
            self.credit += TAIL;
        }
        let is_paid = left > FAR && left <= self.credit;
        if is_paid {
            self.credit = 0;
        }
        Task::Trial(Box::new(TrialTask {
            seed: survey.subject.seed(rank),
            script: survey.script_of(rank),
            from: survey.waypoints.before(start).clone(),
            candidate: trial.and_then(|it| it.candidate),
            runs_to_end: left <= FAR || is_paid,
        }))
    }

    /// A race that goes the other way, or a value that is stale, may lead to code that no random
    /// run reaches.
    fn plan_follow_ups(&mut self, survey: &Survey, mut ranks: Vec<u16>) {
        let trial = |rank: u16| &survey.trials[usize::from(rank) - 1];
        let times = |followed: &FxHashMap<u64, u32>, rank: u16| {
            followed.get(&trial(rank).signature).copied().unwrap_or(0)
        };
        ranks.retain(|&it| matches!(trial(it).kind, Kind::Reversal | Kind::Cycle));
        ranks.sort_by_key(|&it| (times(&self.followed, it), trial(it).kind != Kind::Reversal));
        let count = match (survey.is_last, survey.subject.stage) {
            (true, 0) => FOLLOW_UPS,
            (false, 1..) => 0,
            _ => 1,
        };
        for parent in ranks.into_iter().take(count) {
            *self.followed.entry(trial(parent).signature).or_default() += 1;
            let subject = Subject {
                parent,
                ..survey.subject
            };
            let task = self.survey_after(survey, subject, survey.script_of(parent));
            self.follow_ups.push_back(task);
        }
    }

    fn plan_next_stage(&mut self, survey: &Survey) {
        let subject = Subject {
            stage: survey.subject.stage + 1,
            ..survey.subject
        };
        if !survey.is_last && subject.stage < STAGES && self.deep.is_none() {
            self.deep = Some(self.survey_after(survey, subject, survey.script.clone()));
        }
    }

    fn survey_after(&self, earlier: &Survey, subject: Subject, script: Script) -> SurveyTask {
        let start = survey::range(subject, &script, self.seeded).start;
        SurveyTask {
            from: Some(earlier.waypoints.before(start).clone()),
            subject,
            script,
        }
    }
}
