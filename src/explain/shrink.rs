//! Takes reorderings out of a failing run for as long as it still fails in the same way.
//!
//! Undoing even a harmless reordering can change the rest of the schedule, and so lose the failure.
//! When that blocks progress, other seeds are tried, with only the suspect instructions reordered.

use super::cycle::visible_pairs;
use super::lab::{Lab, Run};
use super::record::record;
use super::trial::{Instance, Permits, Sites, Trial};
use crate::run::Error;

/// The effort of one shrinking, in instructions, and the least number of runs that it may take.
const BUDGET: u64 = 1_500_000_000;
const LEAST_RUNS: u64 = 100;

/// A run with this few permits needs no other seed.
const FEW: u64 = 3;

/// How many runs a first look at a set of permits gets, and how many the last one.
const QUICK_RUNS: u64 = 48;
const THOROUGH_RUNS: u64 = 600;

/// How many suspect pairs other seeds try, and how many seeds each gets.
const MAX_SUSPECTS: usize = 6;
const SEEDS_PER_AIM: u64 = 150;

/// The instructions that take part in a reordering.
#[derive(Clone, Debug, Default)]
pub struct Aim {
    pub overtaken: Sites,
    pub provoked: Sites,
}

impl Aim {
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

pub fn shrink(lab: &mut Lab, run: Run) -> Result<Shrunk, Error> {
    let effort = BUDGET.max(run.cost.saturating_mul(LEAST_RUNS));
    let mut shrinker = Shrinker {
        cause: run.failure.clone().map(|it| it.cause).unwrap_or_default(),
        budget: lab.spent.saturating_add(effort),
        lab,
    };
    let mut best = shrinker.tighten(run)?;
    if best.run.granted > FEW {
        let aims;
        (best, aims) = shrinker.keep_suspects(best)?;
        if best.run.granted > FEW
            && let Some(other) = shrinker.try_other_seeds(&aims)?
            && other.run.granted < best.run.granted
        {
            best = other;
        }
    }
    if !best.is_minimal {
        shrinker.budget = shrinker.lab.spent.saturating_add(effort / 3);
        best = shrinker.withdraw(best.run, THOROUGH_RUNS)?;
    }
    Ok(best)
}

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

    /// Tries the run with only the reorderings that another thread saw, and tells their sites.
    fn keep_suspects(&mut self, best: Shrunk) -> Result<(Shrunk, Vec<Aim>), Error> {
        let recording = record(self.lab, &best.run)?;
        let (mut sets, mut aims) = (Vec::<Vec<Instance>>::new(), Vec::new());
        for pair in visible_pairs(&recording).iter().take(MAX_SUSPECTS) {
            let overtaken = pair.overtaken();
            let overtaken = overtaken.filter_map(|access| recording.permitted.get(&access.id));
            sets.push(overtaken.copied().collect());
            aims.push(pair.aim());
        }
        sets.push(sets.concat());
        let granted = best.run.granted;
        let run = self.first_of(best.run, &sets)?;
        match run.granted < granted {
            true => Ok((self.withdraw(run, QUICK_RUNS)?, aims)),
            false => Ok((Shrunk { run, ..best }, aims)),
        }
    }

    /// Aims at each suspect alone, and then at all together.
    fn try_other_seeds(&mut self, aims: &[Aim]) -> Result<Option<Shrunk>, Error> {
        let mut aims = aims.to_vec();
        if aims.len() > 1 {
            let mut all = Aim::default();
            aims.iter().for_each(|aim| all.join(aim));
            aims.push(all);
        }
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

impl super::cycle::Pair<'_> {
    pub fn aim(&self) -> Aim {
        Aim {
            overtaken: self.overtaken().map(|access| access.pc).collect(),
            provoked: [self.earlier.pc, self.later.pc].into(),
        }
    }
}
