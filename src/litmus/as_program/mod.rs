//! `--as-program`: runs a test as a bare-metal guest under an ordinary campaign, to measure how many
//! of its allowed states the machine's own search reaches, and to see that it reaches no other.

mod elf;
mod guest;
mod plain;
mod warm_up;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};

use super::compile::Program;
use super::files::{TestFile, load_changed};
use super::outcome::{Mode, Options, Outcome};
use super::{Reference, search};
use crate::elf::Elf;
use crate::run::{Ending, Guest};
use crate::stress::Campaign;

type Error = Box<dyn std::error::Error>;

/// What a thread's code has done before the test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Sites {
    /// It has never run
    Cold,
    /// It has run many times on private memory
    Warm,
}

/// How to run each test, besides its [`Options`].
pub struct Plan<'a> {
    pub sites: Sites,
    pub first_seed: u64,
    pub runs: u64,
    /// End a test's campaign once it has reached every allowed state.
    pub stop_early: bool,
    pub wants_elf: bool,
    pub reference: Option<&'a Reference>,
}

/// What one test's campaign reached.
#[derive(Debug, serde::Serialize)]
pub struct Score {
    pub name: String,
    pub runs: u64,
    /// The runs that did not end, such as those in a spin loop.
    pub unfinished: u64,
    pub allowed: usize,
    pub reached: usize,
    pub missed: Vec<String>,
    pub forbidden: Vec<Forbidden>,
    /// A bound cut the search, so that a state which it lacks need not be forbidden.
    pub is_search_cut: bool,
    /// The guest, which exits with 1 in a state that was missed or is forbidden.
    #[serde(skip)]
    pub elf: Option<Vec<u8>>,
}

#[derive(Debug, serde::Serialize)]
pub struct Forbidden {
    pub state: String,
    pub seed: Option<u64>,
}

pub fn run(file: &TestFile, options: &Options, plan: &Plan) -> Result<Score, Error> {
    let mut has_fences_added = false;
    let program = load_changed(&file.path, options.annotations, |test| {
        has_fences_added =
            options.annotations == super::Annotations::Rcpc && plain::make_encodable(test)
    })?;
    let program = Arc::new(program);
    let named = |error: Error| format!("{}: {error}", file.path.display());
    Ok(score(file, &program, options, plan, has_fences_added).map_err(named)?)
}

fn score(
    file: &TestFile,
    program: &Arc<Program>,
    options: &Options,
    plan: &Plan,
    has_fences_added: bool,
) -> Result<Score, Error> {
    let exhaustive = Options {
        mode: Mode::Exhaustive,
        check: false,
        ..options.clone()
    };
    let allowed = search::run(program, &exhaustive)?;
    let build = |failing: &[&[u64]]| guest::build(program, &options.config, plan.sites, failing);
    let (seen, runs, unfinished) = campaign(program, build(&[])?, options, plan, &allowed)?;

    let line = |state: &[u64]| program.goal.line(state, &program.layout);
    let missed = allowed
        .states
        .keys()
        .filter(|it| !seen.states.contains_key(*it));
    let beyond = seen
        .states
        .keys()
        .filter(|it| !allowed.states.contains_key(*it));
    let is_search_cut = !allowed.bounds.is_empty();
    let beyond = beyond.filter(|_| !is_search_cut);
    let mut notable: Vec<&[u64]> = missed
        .clone()
        .chain(beyond.clone())
        .map(|it| &**it)
        .collect();
    notable.sort_unstable();
    let mut missed: BTreeSet<String> = missed.map(|it| line(it)).collect();
    let mut forbidden: BTreeSet<String> = beyond.map(|it| line(it)).collect();
    if let Some(reference) = plan.reference {
        let difference = reference.compare(file, program, &seen, &exhaustive)?;
        if let Some(problem) = difference.problem {
            return Err(problem.into());
        }
        forbidden.extend(difference.unexpected);
        // The log is of the test as written, which allows more than it does with fences.
        missed.extend(difference.missing.into_iter().filter(|_| !has_fences_added));
    }
    let reached = seen.states.len() - forbidden.len();
    let with_seed = |state: String| Forbidden {
        seed: (seen.states.iter().find(|(it, _)| line(it) == state)).map(|(_, &seed)| seed),
        state,
    };
    Ok(Score {
        name: program.name.clone(),
        runs,
        unfinished,
        allowed: reached + missed.len(),
        reached,
        missed: missed.into_iter().collect(),
        forbidden: forbidden.into_iter().map(with_seed).collect(),
        is_search_cut,
        elf: plan.wants_elf.then(|| build(&notable)).transpose()?,
    })
}

/// Gives the first seed of each state that was reached, how many runs there were, and how many of
/// them did not end.
fn campaign(
    program: &Arc<Program>,
    elf: Vec<u8>,
    options: &Options,
    plan: &Plan,
    allowed: &Outcome,
) -> Result<(Outcome, u64, u64), Error> {
    let mut guest = Guest::new(Elf::parse(program.name.as_ref(), elf)?)?
        .harts(program.threads.len())
        .memory(guest::ram_size(program))
        .model(options.config.model)
        .strict(true)
        .check(options.check)
        .max_steps(options.max_steps);
    guest.settings.nmca_no_rule3 = options.config.nmca_no_rule3;
    guest.settings.nmca_amo_bypass = options.config.nmca_amo_bypass;

    let left: BTreeSet<Box<[u64]>> = allowed.states.keys().cloned().collect();
    let tally = Arc::new(Mutex::new((Outcome::default(), left)));
    let (shared, program, stop_early) = (tally.clone(), program.clone(), plan.stop_early);
    let listen = move |seed, output: &[u8]| {
        let (seen, left) = &mut *shared.lock().unwrap_or_else(PoisonError::into_inner);
        let words = output.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let probes: Vec<u64> = words.collect();
        if let Some(state) = program.goal.filtered(&probes)
            && !seen.states.contains_key(state)
        {
            seen.states.insert(state.into(), seed);
            left.remove(state);
        }
        !(stop_early && left.is_empty())
    };
    let mut campaign = Campaign::new().first_seed(plan.first_seed).runs(plan.runs);
    if let Some(time) = options.timeout {
        campaign = campaign.time(time);
    }
    let report = campaign
        .jobs(1)
        .keep_going(true)
        .listen(listen)
        .run(&guest)?;
    for failure in &report.failures {
        let ending = failure.outcome.as_ref().map(|it| &it.ending);
        if !matches!(ending, None | Some(Ending::Deadlock | Ending::Hang)) {
            return Err(format!("seed {}: {}", failure.seed, failure.reason).into());
        }
    }
    let seen = std::mem::take(&mut tally.lock().unwrap_or_else(PoisonError::into_inner).0);
    Ok((seen, report.runs, report.failures.len() as u64))
}
