//! What a runner is asked to do, and what it has found.

use std::collections::BTreeSet;
use std::fmt;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::Annotations;
use super::system::{Fault, System};
use crate::event::Event;
use crate::rvwmo::Config;

/// Roughly the most bytes in one test's final states: some hundred thousand of them.
const MAX_OUTCOME_BYTES: usize = 32 << 20;

/// How to run each test.
#[derive(Clone, Debug)]
pub struct Options {
    pub annotations: Annotations,
    pub config: Config,
    pub mode: Mode,
    /// Verify every execution against the axioms.
    pub check: bool,
    /// Keep an execution that meets the condition.
    pub witness: bool,
    /// For a sample: the instructions after which a run is given up.
    pub max_steps: u64,
    /// For a search: how often one thread may jump backwards.
    pub unroll: u32,
    /// For a search: how many states it may visit.
    pub max_states: u64,
    /// For a search: whether to skip orders of steps that cannot give new states.
    pub reduce: bool,
    pub timeout: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Sample { seed: u64, runs: u64 },
    Exhaustive,
}

/// A limit that was reached, so that states may be missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Bound {
    MaxSteps,
    Unroll,
    MaxStates,
    Timeout,
    Memory,
    Buffer,
    CsrWrite,
    VectorStall,
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::MaxSteps => "runs that did not end within --max-steps were left out",
            Self::Unroll => "a loop still reached new states when --unroll cut the search",
            Self::MaxStates => "--max-states cut the search",
            Self::Timeout => "--timeout cut the test short",
            Self::Memory => "the states outgrew their memory limit",
            Self::Buffer => "a hart's buffer or the history of stores was full",
            Self::CsrWrite => "a write to a floating-point CSR held back later stores",
            Self::VectorStall => "a vector instruction that had to wait held back later stores",
        })
    }
}

/// Why a test has no outcome.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error("--check failed, which is a bug in the emulator: {0}")]
    Check(String),
}

/// The result of one test.
#[derive(Debug, Default)]
pub struct Outcome {
    /// How many runs ended in each state. A search counts each state once.
    pub states: FxHashMap<Box<[u64]>, u64>,
    pub bounds: BTreeSet<Bound>,
    /// The first execution that met the condition, if [`Options::witness`] asked for it.
    pub witness: Option<Vec<Event>>,
}

/// Gathers an [`Outcome`] from executions.
pub struct Collector<'a> {
    pub options: &'a Options,
    pub outcome: Outcome,
    deadline: Option<Instant>,
    state: Vec<u64>,
}

impl<'a> Collector<'a> {
    pub fn new(options: &'a Options) -> Self {
        Self {
            options,
            outcome: Outcome::default(),
            deadline: options
                .timeout
                .and_then(|it| Instant::now().checked_add(it)),
            state: Vec::new(),
        }
    }

    pub fn reach(&mut self, bound: Bound) {
        self.outcome.bounds.insert(bound);
    }

    /// The bound that ends the test now, if there is one.
    pub fn exhausted(&self) -> Option<Bound> {
        const OVERHEAD: usize = 48;
        let bytes = self.outcome.states.len() * (size_of_val(&self.state[..]) + OVERHEAD);
        if bytes > MAX_OUTCOME_BYTES {
            return Some(Bound::Memory);
        }
        let is_late = self.deadline.is_some_and(|it| Instant::now() > it);
        is_late.then_some(Bound::Timeout)
    }

    /// Verifies an execution, finished or not, if the options ask for that.
    pub fn check(&self, system: &System) -> Result<(), RunError> {
        match &system.memory.events {
            Some(events) if self.options.check => {
                super::observers::check(self.options.config.model, events).map_err(RunError::Check)
            }
            _ => Ok(()),
        }
    }

    /// Counts a finished execution.
    pub fn record(&mut self, system: &System) -> Result<(), RunError> {
        self.check(system)?;
        system.observe(&mut self.state);
        let goal = &system.program.goal;
        let Some(state) = goal.filtered(&self.state) else {
            return Ok(());
        };
        if let Some(count) = self.outcome.states.get_mut(state) {
            *count += u64::from(self.options.mode != Mode::Exhaustive);
            return Ok(());
        }
        self.outcome.states.insert(state.into(), 1);
        if self.options.witness && self.outcome.witness.is_none() && goal.is_witness(state) {
            self.outcome.witness.clone_from(&system.memory.events);
        }
        Ok(())
    }
}
