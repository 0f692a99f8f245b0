//! What a directed trial sets out to do.

use super::Effort;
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
    /// The address within its page. Another schedule may be given other pages.
    pub offset: u16,
    pub is_load: bool,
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
