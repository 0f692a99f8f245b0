//! A seed with limits on what it may reorder.

pub use crate::sched::replay::{Instance, Permits, Sites};
use crate::sched::{Policy, Replay};
use serde::{Deserialize, Serialize};

/// With a guest and its fences, this decides a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trial {
    pub seed: u64,
    pub permits: Permits,
    /// The sites that start a storm whatever the seed says.
    pub provoked: Sites,
}

impl Trial {
    /// The run that the seed gives by itself.
    pub fn plain(seed: u64) -> Self {
        Self::aimed(seed, Permits::ALL, &Sites::new())
    }

    pub fn aimed(seed: u64, permits: Permits, provoked: &Sites) -> Self {
        Self {
            seed,
            permits,
            provoked: provoked.clone(),
        }
    }

    pub fn with(&self, permits: Permits) -> Self {
        Self::aimed(self.seed, permits, &self.provoked)
    }

    /// Makes the seed's own policy keep to it.
    pub fn narrow(&self, policy: Box<dyn Policy>) -> Box<dyn Policy> {
        Box::new(Replay::new(policy, &self.permits, &self.provoked))
    }
}
