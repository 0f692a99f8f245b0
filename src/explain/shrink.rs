//! Takes reorderings out of a failing run for as long as it still fails in the same way.
//!
//! Trials start at a checkpoint from which a run in order passes, and end soon after the point of
//! failure. Undoing even a harmless reordering can change the rest of the schedule, and so lose the
//! failure. So each suspect is also forced by itself, with nothing else reordered.

use super::aim::Aim;
use super::checkpoints::Checkpoints;
use super::cycle::visible_pairs;
use super::lab::{Lab, Run, Stop};
use super::record::{Recording, record};
use super::trial::{Horizon, Permits, Trial};
use crate::machine::End;

/// How many steps before the last reordering are examined: further only if they show nothing.
const REACHES: [u64; 3] = [1 << 17, 1 << 21, 1 << 25];

/// A trial goes on past the point of failure for as long as it took to get there, and this.
const LEAST_OVERRUN: u64 = 1 << 17;

/// The effort of each step of shrinking, and the least number of runs that it may take.
const BUDGET: u64 = 250_000_000;
const LEAST_RUNS: u64 = 16;

/// How many suspects are tried by themselves, and how many runs each gets.
const MAX_SUSPECTS: usize = 6;
const RUNS_PER_SUSPECT: u64 = 60;
const ISOLATION_BUDGET: u64 = 600_000_000;

/// How many schedules look for a failure that no reordering was seen to cause.
const IN_ORDER_RUNS: u64 = 1000;

/// While shrinking, a run hangs when it is this many times longer than usual, plus this.
const HANG_FACTOR: u64 = 8;
const HANG_SLACK: u64 = 2_000_000;
const CONFIRMATION_FACTOR: u64 = 6;

pub struct Shrunk {
    pub run: Run,
    pub recording: Recording,
    /// Whether the failure was lost without any one of the reorderings that other threads saw.
    pub is_minimal: bool,
}

/// `checkpoints` are the run's, if they have been taken.
pub fn shrink(lab: &mut Lab, run: Run, checkpoints: Option<Checkpoints>) -> Result<Shrunk, Stop> {
    if run.end != End::StepLimit {
        let (run, checkpoints) = match checkpoints {
            Some(checkpoints) => (run, checkpoints),
            None => Checkpoints::take(lab, run.trial)?,
        };
        return shrink_from(lab, &run, &checkpoints);
    }
    drop(checkpoints);
    // Under a short limit a slow run passes for a hang, so the result must outlast a longer one.
    let (start, hang) = (lab.start, run.instructions);
    let mut length = match usual_length(lab, hang)? {
        Some(usual) => usual.saturating_mul(HANG_FACTOR) + HANG_SLACK,
        None => hang,
    };
    let after = |length: u64| Horizon::Hang(start.saturating_add(length).min(hang));
    loop {
        let (short, checkpoints) = Checkpoints::take(lab, run.trial.clone().until(after(length)))?;
        let shrunk = shrink_from(lab, &short, &checkpoints)?;
        length = length.saturating_mul(CONFIRMATION_FACTOR);
        let longer = shrunk.run.trial.clone().until(after(length));
        if short.instructions >= hang || lab.run(longer)?.end == End::StepLimit {
            return Ok(shrunk);
        }
    }
}

/// How many seeded instructions a run takes to pass, if one does so before step `limit`.
pub fn usual_length(lab: &mut Lab, limit: u64) -> Result<Option<u64>, Stop> {
    if lab.longest_pass == 0 {
        let in_order = |seed| (Trial::plain(seed).with(Permits::NONE)).until(Horizon::Cut(limit));
        lab.search((2, u64::MAX), in_order, |run| run.end == End::Exit(0))?;
    }
    Ok((lab.longest_pass != 0).then(|| lab.longest_pass - lab.start))
}

/// Where a trial from `origin` may end, if it is to fail as this run did.
pub fn horizon(run: &Run, origin: u64) -> Horizon {
    let end = run.instructions;
    match run.end {
        End::StepLimit => Horizon::Hang(end),
        _ => Horizon::Cut(end + end.saturating_sub(origin) + LEAST_OVERRUN),
    }
}

fn shrink_from(lab: &mut Lab, run: &Run, checkpoints: &Checkpoints) -> Result<Shrunk, Stop> {
    let mut shrinker = Shrinker {
        lab,
        cause: run.cause(),
        reach: 0,
    };
    let (mut latest, mut best) = (run.instructions, None);
    for reach in REACHES {
        shrinker.reach = reach;
        // Only one recording is kept at a time.
        drop(best.take());
        let anchored = shrinker.anchor(run, checkpoints, latest.saturating_sub(reach))?;
        let (shrunk, aims) = shrinker.cut_and_record(anchored)?;
        if !aims.is_empty() {
            return shrinker.isolate(shrunk, aims);
        }
        let is_from_start = shrunk.run.trial.since == 0 && shrunk.run.granted == 0;
        latest = shrunk.run.grants.last().map_or(latest, |it| it.step);
        if best.insert(shrunk).recording.is_whole || is_from_start {
            break;
        }
    }
    let best = best.expect("there is a first reach");
    if best.recording.is_whole || best.run.granted == 0 {
        return Ok(best);
    }
    // Its reorderings seem only to have moved the schedule, but not all of them were seen.
    let in_order = |seed| best.run.trial.with(Permits::NONE).afresh(seed);
    let extent = (IN_ORDER_RUNS, 2 * budget(&best.run));
    match (shrinker
        .lab
        .search(extent, in_order, |it| it.fails_as(run.cause()))?)
    .hit
    {
        Some(run) => Ok(shrinker.cut_and_record(run)?.0),
        None => Ok(best),
    }
}

struct Shrinker<'a, 'g> {
    lab: &'a mut Lab<'g>,
    cause: &'a str,
    reach: u64,
}

impl Shrinker<'_, '_> {
    fn fails(&mut self, trial: Trial) -> Result<Option<Run>, Stop> {
        Ok(Some(self.lab.run(trial)?).filter(|run| run.fails_as(self.cause)))
    }

    /// The same run from its latest checkpoint before `step` at which no harm has been done.
    fn anchor(&mut self, run: &Run, checkpoints: &Checkpoints, mut step: u64) -> Result<Run, Stop> {
        let trial = loop {
            let own = run.trial.checkpoint.as_ref();
            let checkpoint = checkpoints.before(step).or(own);
            let mut trial = run.trial.after(checkpoint);
            if !run.trial.is_plain() {
                trial.since = run.trial.since;
            }
            trial.horizon = horizon(run, self.lab.origin(&trial));
            match checkpoint {
                Some(it)
                    if Some(it.step()) != run.trial.checkpoint_step()
                        && self.fails(trial.with(Permits::NONE))?.is_some() =>
                {
                    step = it.step() - 1;
                }
                _ => break trial,
            }
        };
        Ok(self.fails(trial)?.unwrap_or_else(|| run.clone()))
    }

    /// Bisects for the point after which nothing needs to be reordered. The run up to there stays
    /// as it was.
    fn cut_end(&mut self, mut run: Run) -> Result<Run, Stop> {
        let Permits::Span { sites, span } = run.trial.permits.clone() else {
            return Ok(run);
        };
        let trial = run.trial.clone();
        let up_to = |end| {
            let (sites, span) = (sites.clone(), span.start..end);
            trial.with(Permits::Span { sites, span })
        };
        let limit = self.lab.spent.saturating_add(budget(&run));
        let (mut low, mut high) = (span.start, span.end.min(run.positions));
        while low < high && self.lab.spent < limit {
            let middle = low + (high - low) / 2;
            match self.fails(up_to(middle))? {
                Some(shorter) => (run, high) = (shorter, middle),
                None => low = middle + 1,
            }
        }
        match run.trial.permits == Permits::ALL {
            true => self.lab.run(up_to(high)),
            false => Ok(run),
        }
    }

    /// With an aim for each reordering that another thread saw.
    fn cut_and_record(&mut self, run: Run) -> Result<(Shrunk, Vec<Aim>), Stop> {
        let run = self.cut_end(run)?;
        let recording = record(self.lab, &run, self.reach)?;
        let images = self.lab.platform().images();
        let aim = |pair| Aim::at(&pair, &run.trial, &recording, &images);
        let aims: Vec<Aim> = visible_pairs(&recording).into_iter().map(aim).collect();
        log::debug!(
            "in {:?}, {} permits leave {} suspects; {} spent",
            run.trial,
            run.granted,
            aims.len(),
            self.lab.spent
        );
        let is_minimal = aims.len() <= 1;
        let shrunk = Shrunk {
            run,
            recording,
            is_minimal,
        };
        Ok((shrunk, aims))
    }

    /// Looks for a run that fails with one of the suspects, or else with all but one.
    fn isolate(&mut self, mut best: Shrunk, mut aims: Vec<Aim>) -> Result<Shrunk, Stop> {
        let limit = self
            .lab
            .spent
            .saturating_add(budget(&best.run).max(ISOLATION_BUDGET));
        let mut first = 0;
        while aims.len() > 1 {
            let (count, cause) = (aims.len().min(MAX_SUSPECTS) as u64, self.cause);
            let without = |dropped: u64| {
                let kept = (0..).zip(&aims).filter(|it| it.0 != dropped);
                let permits = kept.flat_map(|it| it.1.instances.iter().copied());
                (best.run.trial).with(Permits::Instances(permits.collect()))
            };
            let trial = |turn| match (first + turn) / count {
                RUNS_PER_SUSPECT => without(count - 1 - (first + turn) % count),
                round => aims[((first + turn) % count) as usize].alone(round),
            };
            let turns = count * (RUNS_PER_SUSPECT + 1) - first;
            let extent = (turns, limit.saturating_sub(self.lab.spent));
            let search = self.lab.search(extent, trial, |it| it.fails_as(cause))?;
            let Some(run) = search.hit else {
                best.is_minimal = search.misses == turns && aims.len() <= MAX_SUSPECTS;
                break;
            };
            first += search.misses + 1;
            let (other, fewer) = self.cut_and_record(run)?;
            if (1..aims.len()).contains(&fewer.len()) {
                (best, aims, first) = (other, fewer, 0);
            }
        }
        Ok(best)
    }
}

fn budget(run: &Run) -> u64 {
    BUDGET.max(run.cost.saturating_mul(LEAST_RUNS))
}
