//! What a run did.

/// Counts for one run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Instructions of all harts.
    pub instructions: u64,
    /// Those that ran while their hart was tracked, and so could be reordered.
    pub tracked_instructions: u64,
    /// How often the tracking of a hart began.
    pub windows: u64,
    /// How often another hart took over.
    pub switches: u64,
    /// Stores, AMOs and SCs that were held back.
    pub late_stores: u64,
    /// Loads that were held back.
    pub late_loads: u64,
    /// Loads that read a value which had been overwritten.
    pub early_loads: u64,
    /// Accesses that went through the ordering engine.
    #[serde(skip)]
    pub(crate) engine_accesses: u64,
}

/// What these cost, in instructions of the fast interpreter.
const TRACKED_COST: u64 = 25;
const ENGINE_COST: u64 = 60;
const SWITCH_COST: u64 = 500;

impl Stats {
    pub(crate) fn plus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    /// What a run has done since it had the `earlier` counts.
    pub(crate) fn since(self, earlier: Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    /// A measure of the host's work that is the same on every host.
    pub(crate) fn cost(self) -> u64 {
        let slow = TRACKED_COST * self.tracked_instructions + ENGINE_COST * self.engine_accesses;
        self.instructions + slow + SWITCH_COST * self.switches
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            instructions: operation(self.instructions, other.instructions),
            tracked_instructions: operation(self.tracked_instructions, other.tracked_instructions),
            windows: operation(self.windows, other.windows),
            switches: operation(self.switches, other.switches),
            late_stores: operation(self.late_stores, other.late_stores),
            late_loads: operation(self.late_loads, other.late_loads),
            early_loads: operation(self.early_loads, other.early_loads),
            engine_accesses: operation(self.engine_accesses, other.engine_accesses),
        }
    }
}
