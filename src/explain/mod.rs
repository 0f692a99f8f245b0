//! From a failing seed to the reorderings that it needs, and to changes that are tested.
//!
//! A run is narrowed by permits: an access that has none holds back all later ones of its hart.
//! [`shrink`] finds few accesses that must stay free, [`cycle`] finds what overtook them,
//! [`place`] chooses where a fence goes, and [`mend`] tests it and goes on to the next failure.

mod aim;
mod change;
mod checkpoints;
mod context;
mod cycle;
mod dialect;
mod dot;
mod examine;
mod fix;
mod go;
mod html;
mod lab;
mod mend;
mod narrator;
mod order;
mod patch;
mod place;
#[cfg(any(fuzzing, test))]
pub mod probe;
mod race;
mod record;
mod report;
mod rules;
mod saved;
mod shrink;
mod spot;
mod stale;
#[cfg(test)]
mod tests;
mod text;
mod trial;

pub use report::Explanation;
pub use saved::Saved;
pub use trial::Trial;

use crate::event::Model;
use crate::machine::End;
use crate::run::{Error, Guest};
use checkpoints::Checkpoints;
use examine::examine;
use fix::Fix;
use lab::{Lab, Run, Stop};
use mend::{Mender, own_seed_first};
use narrator::Code;
use shrink::{horizon, shrink};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// How many seeds, at what cost, look for the same failure with no reordering.
const SC_SEARCH: (u64, u64) = (200, 200_000_000);

/// What is being done, for a progress display.
#[derive(Clone, Copy, Debug)]
pub enum Stage<'a> {
    Reproducing,
    Shrinking,
    /// The reorderings are known. Testing may still add to them, or overturn them.
    Diagnosed(&'a Explanation),
    Verifying(&'a [Fix]),
}

/// The campaign that tests the fixes. By default it has up to 1,000 runs, within a budget.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// This many whole runs.
    pub runs: Option<u64>,
    pub time: Option<Duration>,
}

pub struct Explainer<'a> {
    /// Its output must be captured, and its changes to files kept in memory.
    pub guest: &'a Guest,
    pub expected_output: Option<&'a [u8]>,
    pub jobs: usize,
    pub extent: Extent,
    pub progress: &'a dyn Fn(Stage),
    /// Once set, the answer is what is known so far.
    pub stop: &'a AtomicBool,
}

pub enum Answer {
    Passes,
    TimesOut,
    /// Before there was a diagnosis. If the failure had been reproduced, this is its reason.
    Interrupted(Option<String>),
    Fails(Box<(Explanation, Saved)>),
}

impl Explainer<'_> {
    pub fn explain(&self, trial: Trial) -> Result<Answer, Error> {
        let mut reason = None;
        match self.answer(trial, &mut reason) {
            Ok(answer) => Ok(answer),
            Err(Stop::Interrupted) => Ok(Answer::Interrupted(reason)),
            Err(Stop::Error(error)) => Err(error),
        }
    }

    fn answer(&self, trial: Trial, reason: &mut Option<String>) -> Result<Answer, Stop> {
        (self.progress)(Stage::Reproducing);
        let mut lab = Lab::new(self.guest, self.expected_output, self.jobs, self.stop)?;
        let (run, checkpoints) = Checkpoints::take(&mut lab, trial)?;
        if !run.fails() {
            return Ok(match run.end {
                End::Timeout => Answer::TimesOut,
                _ => Answer::Passes,
            });
        }
        *reason = Some(run.reason());
        let case = Case {
            code: Code::new(lab.platform()),
            explanation: Explanation {
                program: self.guest.name().display().to_string(),
                seed: run.trial.seed,
                reason: run.reason(),
                ..Explanation::default()
            },
            own: run,
        };
        (self.progress)(Stage::Shrinking);
        if let Some(found) = self.stale_code(&case, &lab)? {
            return Ok(Answer::Fails(Box::new(found)));
        }
        let found = match self.race_from_start(&case, &mut lab)? {
            Some(found) => found,
            None => self.weak_memory(&mut lab, &case, checkpoints)?,
        };
        Ok(Answer::Fails(Box::new(found)))
    }

    /// Looks for a seed that fails alike under `--model sc`, unless that would take long.
    fn race_from_start(&self, case: &Case, lab: &mut Lab) -> Result<Option<Found>, Stop> {
        let own = &case.own;
        if own.end != End::StepLimit && own.instructions - lab.start > SC_SEARCH.1 / 2 {
            return Ok(None);
        }
        let in_order = self.guest.clone().model(Model::Sc);
        let mut sc = Lab::new(&in_order, self.expected_output, self.jobs, self.stop)?;
        let horizon = horizon(own, sc.start).at_least(sc.start + SC_SEARCH.1 / 64);
        let trial = |turn| Trial::plain(own_seed_first(own.trial.seed, turn)).until(horizon);
        let search = sc.search(SC_SEARCH, trial, |it| it.fails_as(own.cause()))?;
        lab.longest_pass = sc.longest_pass;
        search.hit.map(|run| case.race(&mut sc, &run)).transpose()
    }

    fn weak_memory(
        &self,
        lab: &mut Lab,
        case: &Case,
        checkpoints: Checkpoints,
    ) -> Result<Found, Stop> {
        let shrunk = shrink(lab, case.own.clone(), Some(checkpoints))?;
        let findings = examine(lab, &case.code, &shrunk)?;
        let (run, is_minimal) = (shrunk.run, shrunk.is_minimal);
        drop(shrunk.recording);
        if findings.is_sequential {
            return case.race(lab, &run);
        }
        let saved = Saved::new(lab, &run, &findings.aims)?;
        let diagnosis = Explanation {
            needs_weak_memory: true,
            is_minimal,
            reorderings: findings.reorderings.clone(),
            ..case.showing(&run)
        };
        (self.progress)(Stage::Diagnosed(&diagnosis));
        log::debug!("diagnosed with {} spent", lab.spent);
        let mender = Mender::new(lab, &case.code, &case.own, self.extent, self.progress);
        let mending = mender.mend(findings)?;
        log::debug!("tested with {} spent", lab.spent);
        if let Some(run) = mending.race.filter(|run| run.fails_as(case.own.cause())) {
            return case.race(lab, &run);
        }
        // A later fence may have made the first needless, but a reordering that sufficed by itself
        // is still the cause.
        let mut reorderings = mending.reorderings;
        if is_minimal || mending.fixes.is_empty() {
            reorderings.retain(|it| it.fixes_before != 0);
            reorderings.splice(..0, diagnosis.reorderings.iter().cloned());
        }
        let explanation = Explanation {
            reorderings,
            fixes: mending.fixes,
            verification: mending.verification,
            ..diagnosis
        };
        Ok((explanation, saved))
    }
}

type Found = (Explanation, Saved);

/// The failure that is being explained.
struct Case {
    code: Code,
    own: Run,
    explanation: Explanation,
}

impl Case {
    fn showing(&self, run: &Run) -> Explanation {
        let (shown, own) = (&run.trial, &self.own.trial);
        let is_own = (&shown.script, &shown.provoked) == (&own.script, &own.provoked);
        Explanation {
            shown_seed: shown.seed,
            shown_reason: run.reason(),
            is_shown_aimed: !is_own && !shown.is_seed_alone(),
            ..self.explanation.clone()
        }
    }

    /// Explains a run that fails with no reordering that a thread could see.
    fn race(&self, lab: &mut Lab, run: &Run) -> Result<Found, Stop> {
        let saved = Saved::new(lab, run, &[])?;
        let explanation = Explanation {
            is_shown_under_sc: lab.conditions.guest.settings.model == Model::Sc,
            is_minimal: true,
            switches: race::switches(lab, &self.code, run)?,
            ..self.showing(run)
        };
        Ok((explanation, saved))
    }
}
