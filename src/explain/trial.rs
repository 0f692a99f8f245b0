//! A run with limits on what it may reorder, which may start and end near a failure.

use crate::machine::{End, Hooks};
use crate::run::{Runner, Waypoint};
pub use crate::sched::replay::{Grant, Instance, Permits, Sites};
use crate::sched::{Directive, Effort, Policy, Replay};
use crate::search::Script;
use serde::{Deserialize, Serialize};

/// With a guest and its fences, this decides a run.
#[derive(Clone, Serialize, Deserialize)]
pub struct Trial {
    pub seed: u64,
    /// The run's choices. With none, they are those that the seed stands for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub script: Option<Script>,
    /// The step from which the permits and the provoked sites apply.
    #[serde(default)]
    pub since: u64,
    pub permits: Permits,
    /// The sites that start a burst whatever the seed says.
    pub provoked: Sites,
    /// From before `since`. It saves running the steps up to there. Injected fences apply only after it.
    #[serde(skip)]
    pub(super) checkpoint: Option<Waypoint>,
    #[serde(skip)]
    pub(super) horizon: Horizon,
}

impl std::fmt::Debug for Trial {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "seed {} from step {}", self.seed, self.since)
    }
}

/// The step at which a run is ended, and what it means to get there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Horizon {
    #[default]
    None,
    Cut(u64),
    Hang(u64),
}

impl Horizon {
    pub fn step(self) -> u64 {
        match self {
            Self::None => u64::MAX,
            Self::Cut(step) | Self::Hang(step) => step,
        }
    }

    /// A cut is put off until this step.
    pub fn at_least(self, step: u64) -> Self {
        match self {
            Self::Cut(own) => Self::Cut(own.max(step)),
            other => other,
        }
    }

    pub fn end(self) -> End {
        match self {
            Self::Hang(_) => End::StepLimit,
            Self::None | Self::Cut(_) => End::Cut,
        }
    }
}

impl Trial {
    /// The run that the seed gives by itself.
    pub fn plain(seed: u64) -> Self {
        Self {
            seed,
            script: None,
            since: 0,
            permits: Permits::ALL,
            provoked: Sites::new(),
            checkpoint: None,
            horizon: Horizon::None,
        }
    }

    /// Runs it from the guest's start to its end.
    pub fn run(&self, runner: &mut Runner, hooks: &mut Hooks) -> End {
        let script = self.script(runner, hooks);
        match script.and_then(|script| self.begin(&script, runner, hooks)) {
            Ok(()) => runner.finish(hooks),
            Err(end) => end,
        }
    }

    pub(super) fn script(&self, runner: &mut Runner, hooks: &Hooks) -> Result<Script, End> {
        (self.script.clone()).map_or_else(|| runner.script(self.seed, hooks), Ok)
    }

    /// Brings the machine to its checkpoint, or to where it is seeded.
    pub(super) fn begin(
        &self,
        script: &Script,
        runner: &mut Runner,
        hooks: &mut Hooks,
    ) -> Result<(), End> {
        let narrow = |policy| -> Box<dyn Policy> {
            let (permits, provoked) = (&self.permits, &self.provoked);
            Box::new(Replay::new(policy, self.since, permits, provoked))
        };
        let Some(checkpoint) = &self.checkpoint else {
            return runner.begin(script.seed, |start| narrow(script.policy(start)), hooks);
        };
        runner.resume(&checkpoint.snapshot);
        runner.machine.change_policy(|policy| {
            let own = policy.downcast::<Replay>().map(|it| it.inner.clone());
            narrow(script.wrap(own.unwrap_or(policy), checkpoint.directives))
        });
        Ok(())
    }

    pub(super) fn checkpoint_step(&self) -> Option<u64> {
        self.checkpoint.as_ref().map(Waypoint::step)
    }

    /// Whether nothing limits or steers its script.
    pub(super) fn is_plain(&self) -> bool {
        self.permits == Permits::ALL && self.provoked.is_empty()
    }

    /// Whether `--seed` gives this run.
    pub(super) fn is_seed_alone(&self) -> bool {
        self.is_plain() && (self.script.as_ref()).is_none_or(|it| it.directives.is_empty())
    }

    pub(super) fn with(&self, permits: Permits) -> Self {
        Self {
            permits,
            ..self.clone()
        }
    }

    pub(super) fn provoking(self, sites: &Sites) -> Self {
        let provoked = sites.clone();
        Self { provoked, ..self }
    }

    pub(super) fn until(self, horizon: Horizon) -> Self {
        Self { horizon, ..self }
    }

    /// The same run, narrowed only after the checkpoint.
    pub(super) fn after(&self, checkpoint: Option<&Waypoint>) -> Self {
        Self {
            since: checkpoint.map_or(0, |it| it.step() + 1),
            checkpoint: checkpoint.cloned(),
            ..self.clone()
        }
    }

    /// The same run until the directive starts, which must be after its checkpoint.
    pub(super) fn then(&self, directive: Directive) -> Self {
        let script = (self.script.clone()).unwrap_or_else(|| Script::plain(self.seed));
        Self {
            script: Some(script.then(directive)),
            ..self.clone()
        }
    }

    /// A run with other random choices from its checkpoint on, or else another seed.
    pub(super) fn afresh(&self, seed: u64) -> Self {
        match &self.checkpoint {
            Some(checkpoint) => self.afresh_at(checkpoint.step() + 1, seed),
            None => Self {
                seed,
                script: None,
                ..self.clone()
            },
        }
    }

    pub(super) fn afresh_at(&self, start: u64, seed: u64) -> Self {
        self.then(Directive {
            start,
            targets: Vec::new(),
            patience: 0,
            skip: 0,
            freeze: 0,
            seed,
            effort: Effort::Full,
        })
    }
}
