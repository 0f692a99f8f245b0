//! What runs did, and what they covered.

use rustc_hash::FxHashSet;

/// Counts for one run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Instructions of all harts.
    pub instructions: u64,
    /// Those that ran in a window, where they could be reordered.
    pub tracked_instructions: u64,
    /// How many such windows there were.
    pub windows: u64,
    /// How often another hart took over.
    pub switches: u64,
    /// Stores, AMOs and SCs that were held back.
    pub late_stores: u64,
    /// Loads that were held back.
    pub late_loads: u64,
    /// Loads that read a value which had been overwritten.
    pub early_loads: u64,
}

impl Stats {
    pub(crate) fn add(&mut self, other: &Self) {
        self.instructions += other.instructions;
        self.tracked_instructions += other.tracked_instructions;
        self.windows += other.windows;
        self.switches += other.switches;
        self.late_stores += other.late_stores;
        self.late_loads += other.late_loads;
        self.early_loads += other.early_loads;
    }
}

/// What any number of runs have reached. No run ever reads it.
#[derive(Clone, Debug, Default)]
pub struct Coverage {
    /// The instructions that carried a value from one hart to another, or overwrote one.
    pub shared_sites: FxHashSet<u64>,
    /// Pairs of such instructions, earlier then later, that took effect in the opposite order.
    pub reordered_pairs: FxHashSet<(u64, u64)>,
}

impl Coverage {
    pub fn merge(&mut self, other: &Self) {
        self.shared_sites.extend(&other.shared_sites);
        self.reordered_pairs.extend(&other.reordered_pairs);
    }
}
