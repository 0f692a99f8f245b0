//! Takes reorderings out of a failing run for as long as it still fails in the same way.
//!
//! Undoing even a harmless reordering can change the rest of the schedule, and so lose the failure.
//! When that blocks progress, other seeds are tried, with only the suspect instructions reordered.

use super::cycle::{Pair, visible_pairs};
use super::lab::{Lab, Run};
use super::record::record;
use super::trial::{Instance, Permits, Sites, Trial};
use crate::machine::End;
use crate::run::Error;

/// The effort of one shrinking, in instructions, and the least number of runs that it may take.
const BUDGET: u64 = 1_500_000_000;
const LEAST_RUNS: u64 = 60;

/// A run with this few permits needs no other seed.
const FEW: u64 = 3;

/// How many runs a first look at a set of permits gets, and how many the last one.
const QUICK_RUNS: u64 = 48;
const THOROUGH_RUNS: u64 = 600;

/// How many suspect pairs other seeds try, and how many seeds each gets.
const MAX_SUSPECTS: usize = 6;
const SEEDS_PER_AIM: u64 = 120;

const CONFIRMATION_FACTOR: u64 = 6;

/// The instructions that take part in a reordering.
#[derive(Clone, Debug, Default)]
pub struct Aim {
    pub overtaken: Sites,
    pub provoked: Sites,
}

impl Aim {
    pub fn at(pair: &Pair) -> Self {
        Self {
            overtaken: pair.overtaken().map(|access| access.pc).collect(),
            provoked: [pair.earlier.pc, pair.later.pc].into(),
        }
    }

    pub fn join(&mut self, other: &Self) {
        self.overtaken.extend(&other.overtaken);
        self.provoked.extend(&other.provoked);
    }

    /// A run that reorders nothing else.
    pub fn trial(&self, seed: u64) -> Trial {
        let permits = Permits::at(Some(self.overtaken.clone()));
        Trial::aimed(seed, permits, &self.provoked)
    }
}

pub struct Shrunk {
    pub run: Run,
    /// Whether withdrawing any one of its permits was seen to lose the failure.
    pub is_minimal: bool,
}

/// Step limits that keep hanging runs cheap.
#[derive(Clone, Copy)]
pub struct Limits {
    /// A run that lasts this long hangs.
    pub hang: u64,
    /// While shrinking, a run that lasts this long is given up.
    pub trial: u64,
}

/// Leaves the lab with the step limit under which the shrunk run fails.
pub fn shrink(lab: &mut Lab, run: Run, limits: Limits) -> Result<Shrunk, Error> {
    if run.end != End::StepLimit {
        let ample = limits.trial.max(run.instructions.saturating_mul(2));
        lab.conditions.max_steps = ample.min(limits.hang);
        return shrink_at_limit(lab, run);
    }
    // Under a short limit a slow run passes for a hang, so the result must outlast a longer one.
    let mut limit = limits.trial;
    loop {
        lab.conditions.max_steps = limit;
        let short = lab.run(run.trial.clone())?;
        let shrunk = shrink_at_limit(lab, short)?;
        let longer = limit.saturating_mul(CONFIRMATION_FACTOR).min(limits.hang);
        lab.conditions.max_steps = longer;
        if longer <= limit || lab.run(shrunk.run.trial.clone())?.end == End::StepLimit {
            lab.conditions.max_steps = limit;
            return Ok(shrunk);
        }
        limit = longer;
    }
}

fn shrink_at_limit(lab: &mut Lab, run: Run) -> Result<Shrunk, Error> {
    let effort = BUDGET.max(run.cost.saturating_mul(LEAST_RUNS));
    let mut shrinker = Shrinker {
        cause: run.failure.clone().map(|it| it.cause).unwrap_or_default(),
        budget: lab.spent.saturating_add(effort),
        lab,
    };
    let mut best = shrinker.tighten(run)?;
    if best.run.granted > 1 {
        let mut aims = shrinker.suspects(&best.run)?;
        if best.run.granted > FEW {
            let granted = best.run.granted;
            best = shrinker.keep_suspects(best, &aims)?;
            if best.run.granted < granted {
                aims = shrinker.suspects(&best.run)?;
            }
        }
        let aims: Vec<Aim> = aims.into_iter().map(|(aim, _)| aim).collect();
        // Of several suspects, all but one may do no more than nudge the schedule.
        if aims.len() > 1 || best.run.granted > FEW {
            let mut all = Aim::default();
            aims.iter().for_each(|aim| all.join(aim));
            match shrinker.try_other_seeds(&aims)? {
                Some(other) if aims.len() > 1 || other.run.granted < best.run.granted => {
                    best = other
                }
                None if aims.len() > 1 && best.run.granted > FEW => {
                    let other = shrinker.try_other_seeds(&[all])?;
                    best = other
                        .filter(|it| it.run.granted < best.run.granted)
                        .unwrap_or(best);
                }
                _ => {}
            }
        }
    }
    if !best.is_minimal {
        shrinker.budget = shrinker.lab.spent.saturating_add(effort / 3);
        best = shrinker.withdraw(best.run, THOROUGH_RUNS)?;
    }
    log::debug!(
        "seed {} fails with {} permits",
        best.run.trial.seed,
        best.run.granted
    );
    Ok(best)
}

/// A reordering that another thread saw, with the permits that it took.
type Suspect = (Aim, Vec<Instance>);

struct Shrinker<'a, 'g> {
    lab: &'a mut Lab<'g>,
    cause: String,
    budget: u64,
}

impl Shrinker<'_, '_> {
    fn first_failure(
        &mut self,
        count: u64,
        trial: impl Fn(u64) -> Trial + Sync,
    ) -> Result<(u64, Option<Run>), Error> {
        let fails = |run: &Run| run.fails_as(&self.cause);
        let search = self.lab.search((count, self.budget), trial, fails)?;
        Ok((search.misses, search.hit))
    }

    /// The first of these sets of permits with which the run still fails, or else the run itself.
    fn first_of(&mut self, run: Run, sets: &[Vec<Instance>]) -> Result<Run, Error> {
        let trial = |turn| (run.trial).with(Permits::Instances(sets[turn as usize].clone()));
        let (_, smaller) = self.first_failure(sets.len() as u64, trial)?;
        Ok(smaller.unwrap_or(run))
    }

    /// What can be done quickly within one seed.
    fn tighten(&mut self, run: Run) -> Result<Shrunk, Error> {
        let run = self.cut_end(run)?;
        let lengths = (0..8).map(|power| 1 << (2 * power));
        let lengths = lengths.take_while(|&length| length < run.grants.len());
        let tail = |length| run.grants[run.grants.len() - length..].to_vec();
        let tails: Vec<_> = lengths.map(tail).collect();
        let run = self.first_of(run, &tails)?;
        self.withdraw(run, QUICK_RUNS)
    }

    /// Bisects for the point after which nothing needs to be reordered. The run up to there stays
    /// as it was.
    fn cut_end(&mut self, mut run: Run) -> Result<Run, Error> {
        let Permits::Span { sites, span } = run.trial.permits.clone() else {
            return Ok(run);
        };
        let trial = run.trial.clone();
        let up_to = |end| {
            let (sites, span) = (sites.clone(), span.start..end);
            trial.with(Permits::Span { sites, span })
        };
        let (mut low, mut high) = (span.start, span.end.min(run.positions));
        while low < high && self.lab.spent < self.budget {
            let middle = low + (high - low) / 2;
            match self.lab.run(up_to(middle))? {
                shorter if shorter.fails_as(&self.cause) => (run, high) = (shorter, middle),
                _ => low = middle + 1,
            }
        }
        match run.trial.permits == Permits::ALL {
            true => self.lab.run(up_to(high)),
            false => Ok(run),
        }
    }

    /// Withdraws ever smaller groups of permits, down to single ones.
    fn withdraw(&mut self, mut run: Run, mut runs_left: u64) -> Result<Shrunk, Error> {
        let (mut size, mut start) = (run.grants.len().div_ceil(2).max(1), 0);
        while run.granted == run.grants.len() as u64 {
            let groups = run.grants.len().saturating_sub(start).div_ceil(size) as u64;
            let without = |turn| {
                let (mut kept, from) = (run.grants.clone(), start + turn as usize * size);
                kept.drain(from..kept.len().min(from + size));
                run.trial.with(Permits::Instances(kept))
            };
            let (misses, smaller) = self.first_failure(groups.min(runs_left), without)?;
            runs_left -= misses + u64::from(smaller.is_some());
            match smaller {
                Some(smaller) => (run, start) = (smaller, start + misses as usize * size),
                None if misses < groups => break,
                None if size == 1 && start == 0 => {
                    return Ok(Shrunk {
                        run,
                        is_minimal: true,
                    });
                }
                None => (size, start) = (size.min(run.grants.len()).div_ceil(2).max(1), 0),
            }
        }
        Ok(Shrunk {
            run,
            is_minimal: false,
        })
    }

    fn suspects(&mut self, run: &Run) -> Result<Vec<Suspect>, Error> {
        let recording = record(self.lab, run)?;
        let suspect = |pair: &Pair| {
            let permits = pair
                .overtaken()
                .filter_map(|it| recording.permitted.get(&it.id));
            (Aim::at(pair), permits.copied().collect())
        };
        Ok(visible_pairs(&recording)
            .iter()
            .take(MAX_SUSPECTS)
            .map(suspect)
            .collect())
    }

    /// Tries the run with only one suspect's permits, and with those of all.
    fn keep_suspects(&mut self, best: Shrunk, suspects: &[Suspect]) -> Result<Shrunk, Error> {
        let mut sets: Vec<_> = suspects.iter().map(|it| it.1.clone()).collect();
        sets.push(sets.concat());
        let granted = best.run.granted;
        let run = self.first_of(best.run, &sets)?;
        match run.granted < granted {
            true => self.withdraw(run, QUICK_RUNS),
            false => Ok(Shrunk { run, ..best }),
        }
    }

    /// Takes turns among the aims.
    fn try_other_seeds(&mut self, aims: &[Aim]) -> Result<Option<Shrunk>, Error> {
        let count = aims.len() as u64;
        let trial = |turn| aims[(turn % count) as usize].trial(turn / count);
        let (turn, Some(run)) = self.first_failure(count * SEEDS_PER_AIM, trial)? else {
            return Ok(None);
        };
        let aim = &aims[(turn % count) as usize];
        let run = self.cut_end(run)?;
        let reach = run.granted.max(1);
        let mut best = self.tighten(run)?;
        // With few permits from the start, few harmless ones can get into the schedule.
        for width in [2, 8, 32].map(|it| it * aim.overtaken.len() as u64) {
            if best.run.granted <= FEW.max(width / 2) {
                break;
            }
            let narrow = |seed| {
                let start = seed * width % reach;
                let (sites, span) = (Some(aim.overtaken.clone()), start..start + width);
                Trial::aimed(seed, Permits::Span { sites, span }, &aim.provoked)
            };
            if let (_, Some(run)) = self.first_failure(SEEDS_PER_AIM, narrow)? {
                let other = self.withdraw(run, QUICK_RUNS)?;
                if other.run.granted < best.run.granted {
                    best = other;
                }
            }
        }
        Ok(Some(best))
    }
}
