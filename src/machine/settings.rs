//! What a machine is, whatever the seed.

use super::{ClockRate, Probes};
use crate::event::Model;
use crate::fast::{CodeCache, Jit};
use crate::isa::{FenceSet, Isa};
use crate::rvwmo::Config;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Settings {
    /// From 1 to [`crate::event::MAX_HARTS`].
    pub harts: usize,
    pub model: Model,
    pub isa: Isa,
    /// Which code is translated to the host's. No run depends on it.
    pub jit: Jit,
    /// No allowance for known toolchain faults.
    pub strict: bool,
    pub nmca_no_rule3: bool,
    pub nmca_amo_bypass: bool,
    /// No seed fetches an instruction that has been overwritten.
    pub coherent_fetch: bool,
    /// The stores at these addresses act as if a flush of all instruction caches followed them.
    pub flushed_stores: Vec<u64>,
    /// A run ends after this many instructions, counted over all harts.
    pub max_steps: Option<u64>,
    /// A run is over this many instructions after it was seeded.
    pub cut: Option<u64>,
    /// A run ends after this much host time.
    pub timeout: Option<Duration>,
    /// Without it a single run has the normal rate, and a campaign chooses one.
    pub clock_rate: Option<ClockRate>,
    /// Keep the guest's output instead of passing it on.
    pub capture: bool,
    /// What the probes in the guest's code stand for.
    pub probes: Option<Arc<Probes>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            harts: 1,
            model: Model::default(),
            isa: Isa::ALL,
            jit: Jit::default(),
            strict: false,
            nmca_no_rule3: false,
            nmca_amo_bypass: false,
            coherent_fetch: false,
            flushed_stores: Vec::new(),
            max_steps: None,
            cut: None,
            timeout: None,
            clock_rate: None,
            capture: false,
            probes: None,
        }
    }
}

impl Settings {
    pub fn allows_stale_fetch(&self) -> bool {
        !self.coherent_fetch && self.model != Model::Sc
    }

    pub(super) fn code_cache(&self) -> CodeCache {
        CodeCache::new(self.isa, self.jit)
    }

    pub(super) fn config(&self) -> Config {
        Config {
            model: self.model,
            strict: self.strict,
            nmca_no_rule3: self.nmca_no_rule3,
            nmca_amo_bypass: self.nmca_amo_bypass,
        }
    }
}

/// A fence that runs as if the program had it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InjectedFence {
    pub pc: u64,
    /// After the instruction at `pc`, or else before it.
    pub after: bool,
    pub predecessors: FenceSet,
    pub successors: FenceSet,
}
