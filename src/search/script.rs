//! All the choices of a run, in a form that needs no survey to repeat it.

use crate::sched::{Directed, Directive, Effort, Policy, Progress, Random};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// A random run, which directives take over one after another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Script {
    /// Decides the guest's own randomness too.
    pub seed: u64,
    pub effort: Effort,
    /// In the order of their starts. Each ends the one before.
    pub directives: Vec<Directive>,
}

impl Script {
    /// The run of a seed that is not a directed one.
    pub fn plain(seed: u64) -> Self {
        Self {
            seed,
            effort: Effort::Full,
            directives: Vec::new(),
        }
    }

    /// The same run until the directive starts.
    pub fn then(&self, directive: Directive) -> Self {
        let mut script = self.clone();
        script.directives.push(directive);
        script
    }

    /// For a machine that is seeded at this progress.
    pub fn policy(&self, start: Progress) -> Box<dyn Policy> {
        self.wrap(Box::new(Random::new(self.seed, self.effort, start)), 0)
    }

    /// Adds the other directives to a policy that has this many.
    pub fn wrap(&self, policy: Box<dyn Policy>, directives: usize) -> Box<dyn Policy> {
        (self.directives[directives..].iter()).fold(policy, |before, directive| {
            Box::new(Directed::new(before, Arc::new(directive.clone())))
        })
    }
}
