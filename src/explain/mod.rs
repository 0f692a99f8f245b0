//! From a failing seed to the reorderings that it needs, and to fences that are tested.
//!
//! A run is narrowed by vetoes: an access that may not be overtaken holds back all later ones of
//! its hart. [`shrink`] finds few accesses that must stay free, [`cycle`] finds what overtook them,
//! [`place`] chooses where a fence goes, and [`mend`] tests it and goes on to the next failure.

mod context;
mod cycle;
mod dot;
mod fix;
mod html;
mod lab;
mod mend;
mod narrator;
mod place;
mod race;
mod record;
mod report;
mod rules;
mod saved;
mod shrink;
mod text;
mod trial;

pub use report::Explanation;
pub use saved::Saved;
pub use trial::Trial;

use crate::event::Model;
use crate::machine::End;
use crate::run::DEFAULT_MAX_STEPS;
use crate::run::{Error, Guest};
use lab::{Lab, Run};
use mend::{Mender, examine, own_seed_first};
use narrator::Code;
use shrink::{Aim, Limits, shrink};
use trial::Permits;

/// A run hangs if it lasts this long, and also [`HANG_FACTOR`] times as long as one that passes.
const LEAST_HANG: u64 = 100_000_000;
const HANG_FACTOR: u64 = 50;

/// While shrinking, a run is given up when it is this many times longer than usual, plus this.
const TRIAL_FACTOR: u64 = 8;
const TRIAL_SLACK: u64 = 2_000_000;

/// How many seeds, at what cost, look for the same failure with no reordering.
const SC_RUNS: u64 = 200;
const SC_BUDGET: u64 = 400_000_000;

/// What is being done, for a progress display.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    Reproducing,
    Shrinking,
    Verifying,
}

pub struct Explainer<'a> {
    /// Its output must be captured, and its changes to files kept in memory.
    pub guest: &'a Guest,
    pub expected_output: Option<&'a [u8]>,
    pub jobs: usize,
    /// How many seeds test the fixes. By default 1,000, or fewer for a long guest.
    pub runs: Option<u64>,
    pub progress: &'a dyn Fn(Stage),
}

pub enum Answer {
    Passes,
    TimesOut,
    Fails(Box<(Explanation, Saved)>),
}

impl Explainer<'_> {
    pub fn explain(&self, trial: Trial) -> Result<Answer, Error> {
        (self.progress)(Stage::Reproducing);
        let mut guest = self.guest.clone();
        guest.settings.max_steps.get_or_insert(DEFAULT_MAX_STEPS);
        let mut lab = Lab::new(&guest, self.expected_output, self.jobs)?;
        let run = reproduce(&mut lab, &trial)?;
        let Some(failure) = run.failure.clone() else {
            return Ok(match run.end {
                End::Timeout => Answer::TimesOut,
                _ => Answer::Passes,
            });
        };
        let case = Case {
            code: Code::new(lab.platform()),
            explanation: Explanation {
                program: guest.elf.path().display().to_string(),
                seed: trial.seed,
                reason: failure.reason,
                ..Explanation::default()
            },
            cause: failure.cause,
        };

        let in_order = guest.clone().model(Model::Sc);
        let mut sc = Lab::new(&in_order, self.expected_output, self.jobs)?;
        sc.conditions.max_steps = lab.conditions.max_steps;
        let sc_trial = |turn| Trial::plain(own_seed_first(trial.seed, turn));
        let search = sc.search((SC_RUNS, SC_BUDGET), sc_trial, |it| {
            it.fails_as(&case.cause)
        })?;
        let found = match search.hit {
            Some(run) => case.race(&mut sc, &run)?,
            None => {
                let usual = sc.longest_pass.max(lab.longest_pass);
                drop(sc);
                self.weak_memory(&mut lab, case, run, usual)?
            }
        };
        Ok(Answer::Fails(Box::new(found)))
    }

    /// `usual` is the length of a run that passes.
    fn weak_memory(
        &self,
        lab: &mut Lab,
        mut case: Case,
        run: Run,
        usual: u64,
    ) -> Result<(Explanation, Saved), Error> {
        let most = (lab.conditions.guest.settings.max_steps).unwrap_or(u64::MAX);
        let hang = (lab
            .conditions
            .max_steps
            .max(usual.saturating_mul(HANG_FACTOR)))
        .min(most);
        let trial = match usual {
            0 => hang,
            _ => hang.min(
                usual
                    .saturating_mul(TRIAL_FACTOR)
                    .saturating_add(TRIAL_SLACK),
            ),
        };
        let limits = Limits { hang, trial };
        (self.progress)(Stage::Shrinking);
        let shrunk = shrink(lab, run, limits)?;
        let findings = examine(lab, &case.code, &shrunk.run)?;
        if findings.is_sequential {
            return case.race(lab, &shrunk.run);
        }
        let saved = Saved::new(lab, &shrunk.run, findings.aim.clone())?;
        let mut reorderings = findings.reorderings.clone();
        let mut mender = Mender {
            lab,
            code: &case.code,
            limits,
            seed: case.explanation.seed,
            runs: self.runs,
            progress: self.progress,
        };
        let mending = mender.mend(findings)?;
        if let Some(run) = mending.race.filter(|run| run.fails_as(&case.cause)) {
            return case.race(lab, &run);
        }
        reorderings.extend(mending.further);
        case.show(&shrunk.run);
        let explanation = Explanation {
            needs_weak_memory: true,
            is_minimal: shrunk.is_minimal,
            reorderings,
            fixes: mending.fixes,
            verification: mending.verification,
            ..case.explanation
        };
        Ok((explanation, saved))
    }
}

/// The failure that is being explained.
struct Case {
    code: Code,
    cause: String,
    explanation: Explanation,
}

impl Case {
    fn show(&mut self, run: &Run) {
        self.explanation.shown_seed = run.trial.seed;
        self.explanation.shown_reason = run.reason();
        self.explanation.is_shown_aimed = !run.trial.provoked.is_empty();
    }

    /// Explains a run that fails with no reordering that a thread could see.
    fn race(mut self, lab: &mut Lab, run: &Run) -> Result<(Explanation, Saved), Error> {
        self.show(run);
        let saved = Saved::new(lab, run, Aim::default())?;
        let explanation = Explanation {
            is_shown_under_sc: lab.conditions.guest.settings.model == Model::Sc,
            is_minimal: true,
            switches: race::switches(lab, &self.code, run)?,
            ..self.explanation
        };
        Ok((explanation, saved))
    }
}

/// Runs the trial, and leaves the lab with a step limit at which a run counts as hanging. That is
/// below the guest's own limit if runs that pass are much shorter.
fn reproduce(lab: &mut Lab, trial: &Trial) -> Result<Run, Error> {
    let most = lab.conditions.max_steps;
    let mut limit = most.min(LEAST_HANG);
    loop {
        lab.conditions.max_steps = limit;
        let run = lab.run(trial.clone())?;
        if run.end != End::StepLimit || limit == most {
            return Ok(run);
        }
        if lab.longest_pass == 0 {
            let in_order = |seed| Trial::plain(seed).with(Permits::NONE);
            lab.search((2, u64::MAX), in_order, |run| run.failure.is_none())?;
        }
        limit = most.min(match lab.longest_pass.saturating_mul(HANG_FACTOR) {
            0 => limit.saturating_mul(10),
            enough if enough <= limit => return Ok(run),
            enough => enough,
        });
    }
}
