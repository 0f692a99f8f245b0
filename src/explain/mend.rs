//! Adds a fence for each failure in turn, until the set of fences holds or cannot be helped.

use super::Stage;
use super::context::contexts;
use super::cycle::{Pair, is_sequential, visible_pairs};
use super::fix::Fix;
use super::lab::{Lab, Run, Search};
use super::narrator::{Code, Narrator};
use super::record::record;
use super::report::{Reordering, Verification};
use super::rules::why_unordered;
use super::shrink::{Aim, Limits, shrink};
use super::trial::{Permits, Trial};
use crate::causality::Causality;
use crate::isa::FenceSet;
use crate::run::Error;
use crate::trace::Access;
use rustc_hash::FxHashSet;

const MAX_ROUNDS: usize = 10;

/// How many reorderings of one run are reported.
const MAX_PAIRS: usize = 3;

const AIMED_RUNS: u64 = 200;
const AIMED_BUDGET: u64 = 600_000_000;

const DEFAULT_RUNS: u64 = 1000;
const VERIFICATION_BUDGET: u64 = 60_000_000_000;

/// The reorderings of one failing run, and the fences that would undo the first of them.
#[derive(Default)]
pub struct Findings {
    pub reorderings: Vec<Reordering>,
    pub candidates: Vec<Fix>,
    pub aim: Aim,
    /// Whether the run reads just what one with no reordering could.
    pub is_sequential: bool,
}

pub fn examine(lab: &mut Lab, code: &Code, run: &Run) -> Result<Findings, Error> {
    let recording = record(lab, run)?;
    let mut findings = Findings::default();
    let (mut pairs, mut lines) = (visible_pairs(&recording), FxHashSet::default());
    pairs.retain(|it| lines.insert(code.place(it.earlier.pc)));
    pairs.truncate(MAX_PAIRS);
    if pairs.is_empty() {
        findings.is_sequential =
            (recording.is_whole || run.granted == 0) && is_sequential(&recording.execution);
        return Ok(findings);
    }
    let wanted = pairs
        .iter()
        .flat_map(|it| seen_by(it).chain(it.between.iter().copied()));
    let ends: Vec<_> = pairs
        .iter()
        .flat_map(|it| [it.earlier.id, it.later.id])
        .collect();
    let wanted = wanted.filter(|it| !it.is_by_host()).map(|it| it.id);
    let contexts = contexts(lab, &run.trial, wanted.chain(ends.clone()).collect(), ends)?;
    let narrator = Narrator { code, contexts };
    // Undoing any one loses the failure. A fence from stores to loads costs the most, and a load
    // that a branch tests is the likeliest flag.
    pairs.sort_by_key(|it| {
        (
            it.sets() == (FenceSet::W, FenceSet::R),
            !narrator.branches_between(it),
        )
    });
    let is_trusted = |pc| !lab.conditions.guest.settings.strict && code.platform.is_trusted(pc);
    let causality = Causality::new(&recording.execution, &code.symbolizer, &is_trusted);
    for pair in &pairs {
        let diagnosis = causality.diagnose(pair.earlier, pair.later);
        if findings.candidates.is_empty() {
            findings.candidates = Fix::candidates(pair, &narrator, diagnosis.missing);
        }
        let in_memory = pair.earlier.device.or(pair.later.device).is_none();
        findings.aim.join(&Aim::at(pair));
        findings.reorderings.push(Reordering {
            hart: pair.earlier.id.hart,
            earlier: narrator.sighting(pair.earlier),
            later: narrator.sighting(pair.later),
            seen_by: seen_by(pair).map(|it| narrator.sighting(it)).collect(),
            why: why_unordered(pair, &narrator),
            missing: diagnosis.missing,
            missing_edge: in_memory.then_some(diagnosis.sentence),
            fixes_before: 0,
            reason: run.reason(),
            scene: narrator.pair_scene(pair),
        });
    }
    Ok(findings)
}

/// The other threads' accesses on a pair's cycle.
fn seen_by<'a>(pair: &Pair<'a>) -> impl Iterator<Item = &'a Access> + use<'a> {
    let ends = pair.path.iter().flat_map(|link| [link.from, link.to]);
    let mut others: Vec<_> = ends.filter(|it| it.thread != pair.earlier.thread).collect();
    others.dedup_by_key(|access| access.node);
    others.into_iter()
}

/// A fix, with the reorderings of later runs that called for it.
struct Entry {
    fix: Fix,
    reorderings: Vec<Reordering>,
    /// A run was seen to fail without it, with the other fixes in place.
    is_needed: bool,
}

pub struct Mender<'a, 'g> {
    pub lab: &'a mut Lab<'g>,
    pub code: &'a Code,
    pub limits: Limits,
    /// The seed that the user saw fail.
    pub seed: u64,
    pub runs: Option<u64>,
    pub progress: &'a dyn Fn(Stage),
}

pub struct Mending {
    pub fixes: Vec<Fix>,
    /// Those that showed only once a fix was in place.
    pub further: Vec<Reordering>,
    pub verification: Verification,
    /// A run that failed in spite of the fixes, and needs no reordering for that.
    pub race: Option<Run>,
}

impl Mender<'_, '_> {
    pub fn mend(&mut self, mut findings: Findings) -> Result<Mending, Error> {
        let (mut entries, mut aim) = (Vec::<Entry>::new(), Aim::default());
        let (mut verification, mut race) = (Verification::default(), None);
        let mut dropped: Vec<Fix> = Vec::new();
        findings.reorderings.clear();
        for round in 1..=MAX_ROUNDS {
            aim.join(&findings.aim);
            if !add(&mut entries, findings, &dropped) {
                break;
            }
            (self.progress)(Stage::Verifying);
            self.install(entries.iter());
            let mut search = self.aimed_search(&aim)?;
            if search.hit.is_none() {
                dropped.extend(self.prune(&mut entries)?);
                verification.aimed_runs = search.passes;
                search = self.plain_search()?;
            }
            verification.runs = search.passes;
            verification.trouble = search.hit.as_ref().map(still_fails);
            let Some(run) = search.hit.filter(|_| round < MAX_ROUNDS) else {
                break;
            };
            (self.progress)(Stage::Shrinking);
            let shrunk = shrink(self.lab, run, self.limits)?.run;
            findings = examine(self.lab, self.code, &shrunk)?;
            if findings.reorderings.is_empty() {
                let is_race = findings.is_sequential;
                if let Some(trouble) = verification.trouble.as_mut().filter(|_| is_race) {
                    *trouble += "; that needs no reordering, so there is an ordinary race too";
                    race = Some(shrunk);
                }
                break;
            }
            findings.reorderings.truncate(1);
            findings.reorderings[0].fixes_before = round;
        }
        Ok(Mending {
            further: entries
                .iter()
                .flat_map(|it| it.reorderings.first().cloned())
                .collect(),
            fixes: entries.into_iter().map(|entry| entry.fix).collect(),
            verification,
            race,
        })
    }

    fn install<'e>(&mut self, entries: impl Iterator<Item = &'e Entry>) {
        let conditions = &mut self.lab.conditions;
        conditions.fences.clone_from(&conditions.guest.fences);
        (conditions.fences).extend(entries.flat_map(|entry| entry.fix.injected()));
        conditions.max_steps = self.limits.hang;
    }

    /// Seeds that may reorder anything, with storms at the suspect instructions.
    fn aimed_search(&mut self, aim: &Aim) -> Result<Search, Error> {
        let trial = |seed| Trial::aimed(seed, Permits::ALL, &aim.provoked);
        let budget = self.lab.spent.saturating_add(AIMED_BUDGET);
        self.lab.search((AIMED_RUNS, budget), trial, fails)
    }

    /// The user's seed, and then those that `stress` starts with.
    fn plain_search(&mut self) -> Result<Search, Error> {
        let extent = match self.runs {
            Some(runs) => (runs, u64::MAX),
            None => (
                DEFAULT_RUNS,
                self.lab.spent.saturating_add(VERIFICATION_BUDGET),
            ),
        };
        let own = self.seed;
        self.lab.search(
            extent,
            |turn| Trial::plain(own_seed_first(own, turn)),
            fails,
        )
    }

    /// Drops each fix whose reordering does no harm with the others in place. The last one
    /// answers a run that failed with all the others.
    fn prune(&mut self, entries: &mut Vec<Entry>) -> Result<Vec<Fix>, Error> {
        let mut dropped = Vec::new();
        for index in (0..entries.len() - 1).rev() {
            if entries[index].is_needed {
                continue;
            }
            self.install(entries[..index].iter().chain(&entries[index + 1..]));
            self.lab.conditions.max_steps = self.limits.trial;
            let aim = &entries[index].fix.aim;
            let trial = |turn| match turn % 2 {
                0 => aim.trial(turn),
                _ => Trial::aimed(turn, Permits::ALL, &aim.provoked),
            };
            let budget = self.lab.spent.saturating_add(2 * AIMED_BUDGET);
            let search = self.lab.search((2 * AIMED_RUNS, budget), trial, fails)?;
            if search.hit.is_none() && search.passes >= AIMED_RUNS / 2 {
                dropped.push(entries.remove(index).fix);
            }
        }
        self.install(entries.iter());
        Ok(dropped)
    }
}

/// Puts the best candidate that is new among the entries, and tells whether there was one.
fn add(entries: &mut Vec<Entry>, findings: Findings, dropped: &[Fix]) -> bool {
    let is_new = |fix: &Fix| !entries.iter().any(|entry| entry.fix.covers(fix));
    let Some(fix) = findings.candidates.into_iter().find(is_new) else {
        return false;
    };
    let same_place = entries
        .iter()
        .position(|it| it.fix.place.points == fix.place.points);
    let entry = match same_place {
        Some(index) => {
            let mut entry = entries.remove(index);
            entry.fix.widen(&fix);
            entry.reorderings.extend(findings.reorderings);
            entry
        }
        None => Entry {
            is_needed: dropped.iter().any(|it| it.place.points == fix.place.points),
            reorderings: findings.reorderings,
            fix,
        },
    };
    entries.push(entry);
    true
}

/// `own`, and then every other seed from 0.
pub fn own_seed_first(own: u64, turn: u64) -> u64 {
    match turn {
        0 => own,
        _ => turn - u64::from(turn <= own),
    }
}

fn fails(run: &Run) -> bool {
    run.failure.is_some()
}

fn still_fails(run: &Run) -> String {
    match run.trial.provoked.is_empty() {
        true => format!("seed {} still fails: {}", run.trial.seed, run.reason()),
        false => format!("a run aimed at these lines still fails: {}", run.reason()),
    }
}
