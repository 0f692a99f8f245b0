//! Adds a fence for each failure in turn, until the set of fences holds or cannot be helped.
//!
//! A fence stays only if a run fails without it while all the others are in place.

use super::aim::Aim;
use super::examine::{Findings, examine};
use super::fix::Fix;
use super::lab::{Lab, Run, Search, Stop};
use super::narrator::Code;
use super::report::{Reordering, Verification};
use super::shrink::shrink;
use super::trial::{Horizon, Permits, Sites, Trial};
use super::{Extent, Stage};
use crate::machine::End;
use std::time::Duration;

const MAX_ROUNDS: usize = 16;

/// No further fence is looked for after this much effort.
const TOTAL_BUDGET: u64 = 12_000_000_000;

/// Runs aimed at the known reorderings: how many, and at what cost.
const AIMED: (u64, u64) = (200, 400_000_000);

/// Those that look for a failure without one of the fences.
const WITHOUT_ONE: (u64, u64) = (400, 400_000_000);

/// Plain seeds, for a first look for further bugs, which also shows what a run costs.
const QUICK: (u64, u64) = (64, 200_000_000);

/// The test proper: a campaign of about this size.
const THOROUGH: (u64, u64) = (1000, 2_000_000_000);

/// If so few runs fit that, most of each is spent on getting to the failure, and these skip it.
const FEW_RUNS: u64 = 32;
const ONWARD: (u64, u64) = (300, 1_200_000_000);

/// A campaign of fewer runs would take long, and add little to the aimed ones.
const LEAST_CAMPAIGN: u64 = 8;

/// What its surveys cost is not known beforehand, so host time limits it too.
const MAX_TIME: Duration = Duration::from_secs(8);

/// Those runs are cut after this many times the instructions of the latest failure, but at least
/// and at most so many beyond it.
const CUT_FACTOR: u64 = 2;
const OVERRUN: (u64, u64) = (2_000_000, 20_000_000);

/// Where runs are known to hang, one does so at this many times the usual length, or this.
const HANG_FACTOR: u64 = 50;
const LEAST_HANG: u64 = 100_000_000;

/// A fix, with the failures that called for it.
struct Entry {
    fix: Fix,
    reorderings: Vec<Reordering>,
    aims: Vec<Aim>,
}

pub struct Mender<'a, 'g> {
    lab: &'a mut Lab<'g>,
    code: &'a Code,
    /// The run that the user saw fail.
    own: &'a Run,
    extent: Extent,
    progress: &'a dyn Fn(Stage),
    entries: Vec<Entry>,
    /// Of all reorderings so far, even those whose fences were dropped.
    aims: Vec<Aim>,
    /// The step of the latest failure, and whether any was a hang.
    furthest: u64,
    has_hung: bool,
    verification: Verification,
    /// A run that failed in spite of the fixes, and needs no reordering for that.
    race: Option<Run>,
}

pub struct Mending {
    pub fixes: Vec<Fix>,
    /// Those that called for the fixes.
    pub reorderings: Vec<Reordering>,
    pub verification: Verification,
    pub race: Option<Run>,
}

impl<'a, 'g> Mender<'a, 'g> {
    pub fn new(
        lab: &'a mut Lab<'g>,
        code: &'a Code,
        own: &'a Run,
        extent: Extent,
        progress: &'a dyn Fn(Stage),
    ) -> Self {
        Self {
            lab,
            code,
            own,
            extent,
            progress,
            entries: Vec::new(),
            aims: Vec::new(),
            furthest: own.instructions,
            has_hung: own.end == End::StepLimit,
            verification: Verification::default(),
            race: None,
        }
    }

    /// If it is interrupted, the result is what is known by then.
    pub fn mend(mut self, findings: Findings) -> Result<Mending, Stop> {
        match self.go_round(findings) {
            Err(Stop::Interrupted) => self.verification.is_interrupted = true,
            other => other?,
        }
        let shown = |entry: &Entry| {
            let first = entry.reorderings[0].fixes_before;
            let own = entry.reorderings.iter();
            Vec::from_iter(own.filter(|it| it.fixes_before == first).cloned())
        };
        let mut fixes: Vec<_> = self.entries.iter().map(|it| it.fix.clone()).collect();
        Fix::reconcile(&mut fixes);
        Ok(Mending {
            reorderings: self.entries.iter().flat_map(shown).collect(),
            fixes,
            verification: self.verification,
            race: self.race,
        })
    }

    fn go_round(&mut self, findings: Findings) -> Result<(), Stop> {
        let limit = self.lab.spent.saturating_add(TOTAL_BUDGET);
        if !self.add(findings) {
            return Ok(());
        }
        for round in 1..=MAX_ROUNDS {
            let Some(run) = self.test()? else {
                break;
            };
            log::debug!("{}; {} spent", still_fails(&run), self.lab.spent);
            self.verification.trouble = Some(still_fails(&run));
            if round == MAX_ROUNDS || self.lab.spent > limit {
                break;
            }
            (self.progress)(Stage::Shrinking);
            self.furthest = self.furthest.max(run.instructions);
            self.has_hung |= run.end == End::StepLimit;
            let from = run.trial.checkpoint_step();
            let shrunk = shrink(self.lab, run, None)?;
            let mut findings = examine(self.lab, self.code, &shrunk)?;
            findings.reorderings.truncate(1);
            match findings.reorderings.first_mut() {
                Some(reordering) => reordering.fixes_before = round,
                // The harm may have been done before the checkpoint, where there were no fences.
                None if from.is_some() => {
                    self.aims.retain(|aim| aim.trial.checkpoint_step() != from);
                    continue;
                }
                None if findings.is_sequential => {
                    let more = "; that needs no reordering, so there is an ordinary race too";
                    self.verification
                        .trouble
                        .iter_mut()
                        .for_each(|it| *it += more);
                    self.race = Some(shrunk.run);
                }
                None => {}
            }
            if !self.add(findings) {
                break;
            }
        }
        Ok(())
    }

    /// Takes the best candidate that is new, and tells whether there was one.
    fn add(&mut self, findings: Findings) -> bool {
        let entries = &mut self.entries;
        let is_new = |fix: &Fix| !entries.iter().any(|entry| entry.fix.covers(fix));
        let Some(fix) = findings.candidates.into_iter().find(is_new) else {
            return false;
        };
        log::debug!("adding {}", fix.title());
        let at = entries.iter().position(|it| it.fix.is_at(&fix));
        // Their failures came without the new fence.
        entries.iter_mut().for_each(|it| it.fix.needed_for = None);
        let at = at.unwrap_or_else(|| {
            entries.push(Entry {
                fix: fix.clone(),
                reorderings: Vec::new(),
                aims: Vec::new(),
            });
            entries.len() - 1
        });
        let entry = &mut entries[at];
        entry.fix.widen(&fix);
        entry.fix.needed_for = findings.reorderings.first().map(|it| it.reason.clone());
        entry.reorderings.extend(findings.reorderings);
        entry.aims.extend(findings.aims.iter().cloned());
        self.aims.extend(findings.aims);
        true
    }

    /// A run that fails in spite of the fixes.
    fn test(&mut self) -> Result<Option<Run>, Stop> {
        let fixes: Vec<_> = self.entries.iter().map(|it| it.fix.clone()).collect();
        (self.progress)(Stage::Verifying(&fixes));
        self.verification = Verification::default();
        self.install(None);
        if let Some(run) = self.aimed_search()? {
            return Ok(Some(run));
        }
        let spent = self.lab.spent;
        let quick = self.plain_search()?;
        if quick.hit.is_some() {
            return Ok(quick.hit);
        }
        let affordable = THOROUGH.1 / ((self.lab.spent - spent) / quick.misses.max(1)).max(1);
        if affordable < FEW_RUNS
            && let Some(run) = self.onward_search()?
        {
            return Ok(Some(run));
        }
        let has_pruned = self.prune()?;
        if has_pruned && let Some(run) = self.aimed_search()? {
            return Ok(Some(run));
        }
        match self.extent {
            Extent { runs: Some(_), .. } => self.campaign(self.extent, None),
            Extent { time: Some(_), .. } => self.campaign(self.extent, self.cut()),
            _ if affordable < LEAST_CAMPAIGN && !has_pruned => Ok(None),
            _ => {
                let (runs, time) = (Some(affordable.clamp(1, THOROUGH.0)), Some(MAX_TIME));
                self.campaign(Extent { runs, time }, self.cut())
            }
        }
    }

    fn install(&mut self, except: Option<usize>) {
        let conditions = &mut self.lab.conditions;
        conditions.fences.clone_from(&conditions.guest.fences);
        let entries = (self.entries.iter().enumerate()).filter(|it| Some(it.0) != except);
        (conditions.fences).extend(entries.flat_map(|(_, entry)| entry.fix.injected()));
    }

    /// Only a run that lasts far longer than any that passed counts as hanging here.
    fn hang(&self) -> Horizon {
        match self.lab.longest_pass.saturating_sub(self.lab.start) {
            0 => Horizon::None,
            usual => {
                let length = usual.saturating_mul(HANG_FACTOR).max(LEAST_HANG);
                Horizon::Hang(self.lab.start.saturating_add(length))
            }
        }
    }

    /// Takes turns among the aims, the latest first.
    fn search_aims(&mut self, aims: &[Aim], extent: (u64, u64)) -> Result<Search, Stop> {
        let (count, hang) = (aims.len() as u64, self.hang());
        let trial = |turn: u64| {
            let trial = aims[(count - 1 - turn % count) as usize].among_others(turn / count);
            match trial.horizon {
                Horizon::Hang(_) => trial.until(hang),
                _ => trial,
            }
        };
        let runs = if aims.is_empty() { 0 } else { extent.0 };
        self.lab.search((runs, extent.1), trial, Run::fails)
    }

    fn aimed_search(&mut self) -> Result<Option<Run>, Stop> {
        let search = self.search_aims(&self.aims.clone(), AIMED)?;
        self.verification.aimed_runs = search.passes;
        Ok(search.hit)
    }

    /// Random runs that go on from the checkpoints.
    fn onward_search(&mut self) -> Result<Option<Run>, Stop> {
        let late = (self.aims.iter().map(|aim| &aim.trial)).filter(|it| it.checkpoint.is_some());
        let late: Vec<_> = late
            .filter(|it| matches!(it.horizon, Horizon::Cut(_)))
            .collect();
        let trial = |turn: u64| {
            let from = late[turn as usize % late.len()];
            let horizon = Horizon::Cut(from.horizon.step() + OVERRUN.0 / 2);
            let free = from.with(Permits::ALL).provoking(&Sites::new());
            free.afresh(turn).until(horizon)
        };
        let runs = if late.is_empty() { 0 } else { ONWARD.0 };
        let search = self.lab.search((runs, ONWARD.1), trial, Run::fails)?;
        self.verification.aimed_runs += search.passes;
        Ok(search.hit)
    }

    /// For how many seeded instructions a run is tested. A hang takes a whole one to show.
    fn cut(&self) -> Option<u64> {
        let length = self.furthest - self.lab.start;
        let overrun = (length * (CUT_FACTOR - 1)).clamp(OVERRUN.0, OVERRUN.1);
        (!self.has_hung).then_some(length + overrun)
    }

    /// The user's seed, and then those that `stress` starts with.
    fn plain_search(&mut self) -> Result<Search, Stop> {
        let cut = self.cut().map(|it| Horizon::Cut(self.lab.start + it));
        let (own, horizon) = (&self.own.trial, cut.unwrap_or_else(|| self.hang()));
        let trial = |turn: u64| {
            let mut trial = Trial::plain(own_seed_first(own.seed, turn));
            trial.script = own.script.clone().filter(|_| turn == 0);
            trial.until(horizon)
        };
        let search = self.lab.search(QUICK, trial, Run::fails)?;
        (self.verification).count(search.passes, search.cut, search.instructions);
        Ok(search)
    }

    /// What `stress` would do with the fences, directed trials included.
    fn campaign(&mut self, extent: Extent, cut: Option<u64>) -> Result<Option<Run>, Stop> {
        let (report, hit) = self.lab.campaign(extent, cut)?;
        let passes = report.runs - (report.failures.len() + report.timeouts.len()) as u64;
        (self.verification).count(
            passes,
            report.cut + report.partial,
            report.stats.instructions,
        );
        match report.interrupted {
            true => Err(Stop::Interrupted),
            false => Ok(hit),
        }
    }

    /// Drops each fix without which no run fails, and tells whether there was one.
    fn prune(&mut self) -> Result<bool, Stop> {
        let count = self.entries.len();
        for index in (0..count).rev() {
            if self.entries[index].fix.needed_for.is_some() {
                continue;
            }
            self.install(Some(index));
            let aims = self.entries[index].aims.clone();
            match self.search_aims(&aims, WITHOUT_ONE)?.hit {
                Some(run) => self.entries[index].fix.needed_for = Some(run.reason()),
                None => {
                    log::debug!("dropping {}", self.entries[index].fix.title());
                    self.entries.remove(index);
                    self.verification = Verification::default();
                }
            }
        }
        self.install(None);
        Ok(self.entries.len() < count)
    }
}

/// `own`, and then every other seed from 0.
pub fn own_seed_first(own: u64, turn: u64) -> u64 {
    match turn {
        0 => own,
        _ => turn - u64::from(turn <= own),
    }
}

fn still_fails(run: &Run) -> String {
    let Trial { seed, .. } = run.trial;
    match run.trial.is_seed_alone() {
        true => format!("seed {seed} still fails: {}", run.reason()),
        false => format!("a run aimed at these lines still fails: {}", run.reason()),
    }
}
