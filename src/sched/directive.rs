//! What a directed trial sets out to do.

use super::Effort;
use crate::memory::PAGE_SIZE;
use crate::site::Site;
use serde::{Deserialize, Serialize};

/// From one step of a run on, makes a few accesses take effect in a given order. The run then goes
/// on at random. With no targets, it only starts the random search afresh there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directive {
    /// Until this step the run is another policy's.
    pub start: u64,
    /// In the global memory order that is wanted.
    pub targets: Vec<Target>,
    /// For how many instructions each target is waited for.
    pub patience: u64,
    /// How many nanoseconds may be skipped in all, so that sleeping threads arrive.
    pub skip: u64,
    /// For how many instructions the other harts run before the last target, if they have work.
    #[serde(default)]
    pub freeze: u64,
    /// Decides the details, and the rest of the run.
    pub seed: u64,
    pub effort: Effort,
}

/// A thread's next access of this kind, after its targets that are earlier in program order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub thread: u32,
    /// Grows in program order.
    pub position: u64,
    pub site: Site,
    pub physical: u64,
    /// Its page is handed out after the start, and another schedule may be given another one.
    pub may_move: bool,
    pub is_load: bool,
}

impl Target {
    pub(super) fn is_at(&self, physical: u64) -> bool {
        match self.may_move {
            true => physical % PAGE_SIZE == self.physical % PAGE_SIZE,
            false => physical == self.physical,
        }
    }
}

/// What became of a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It took effect at its place in the order.
    Placed,
    /// The rules keep it after a target that should have followed it.
    Refused,
    /// Its thread never made it, or not in time.
    Missed,
}
