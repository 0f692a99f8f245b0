//! The ordering engine: every execution that RVWMO allows, and no other, without speculation.
//!
//! The model is the RVWMO chapter of the RISC-V unprivileged manual. A hart's front end runs in
//! program order and hands its accesses to its [`ReorderBuffer`]. Three mechanisms reorder them:
//!
//! - **Late stores.** A store, AMO or SC waits in the buffer until the scheduler performs it.
//! - **Early loads.** A load may take a time in the past and read [`History`] as it stood then.
//! - **Late loads.** A load waits in the buffer too, with the arithmetic that needs its value.
//!
//! [`ppo`] holds the thirteen rules that limit all three.
//!
//! # Allowed behaviours that it cannot produce
//!
//! - A hart has at most [`buffer::BUFFER_SLOTS`] unperformed accesses and computations.
//! - A load reads no further back than [`HISTORY_STORES`] stores, or [`MAX_VERSIONS`] versions.
//!   A policy can lift these limits to [`overflow::QUEUE_LENGTH`] and
//!   [`history::EXTENDED_HISTORY_STORES`] for a while.
//! - Two loads that share a byte stay in order, which rules out the "mixed-size RSW" outcomes, as
//!   the manual recommends.
//! - A CSR write of a pending value stalls the front end, and all CSRs but `fflags` and `frm`
//!   share one dependency.
//! - A failed `amocas.rl` stays before later RCsc accesses, as one that succeeds does.
//! - [`vector`] lists the limits of vector accesses.

mod access;
mod buffer;
mod cas;
mod fingerprint;
mod history;
mod issue;
mod nmca;
mod order;
mod overflow;
mod perform;
pub mod ppo;
mod quiescent;
#[cfg(test)]
mod tests;
mod vector;

pub use access::{Annotation, Bytes, Effect, Place, Request, written};
pub use buffer::{Slot, Slots, slots};
pub use cas::Comparison;
pub use fingerprint::Fingerprint;
pub use history::{HISTORY_STORES, History};
pub use issue::{Computation, Operand};
pub use order::{After, FenceCounts, ReorderBuffer};

use crate::event::{AccessId, Event, HartId, Model, OrderTime};
use crate::site::Site;

/// The most versions of one location that a load chooses among.
pub const MAX_VERSIONS: usize = 32;

/// How many stores have been performed. A load timed `t` sees the first `t` of them.
pub type Time = u64;

/// The place in the global memory order of the store that was performed at `time`.
pub fn store_order(time: Time) -> OrderTime {
    2 * time
}

/// The place in the global memory order just after the store that was performed at `time`.
pub fn order_after(time: Time) -> OrderTime {
    2 * time + 1
}

/// Which machine the engine plays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Config {
    pub model: Model,
    /// A lone `lr.rl` or `sc.aq` promises nothing, as in the manual.
    pub strict: bool,
    /// Under `nmca`, a full fence does not wait for the values its hart has read to be visible.
    pub nmca_no_rule3: bool,
    /// Under `nmca`, a load may take its value from its hart's buffered `amoswap`.
    pub nmca_amo_bypass: bool,
}

/// Everything outside a hart that its accesses meet: memory, devices, choices and observers.
pub trait World {
    fn config(&self) -> &Config;

    fn history(&mut self) -> &mut History;

    /// The latest value of the aligned doubleword at `word`.
    fn read(&self, word: u64) -> u64;

    fn write(&mut self, word: u64, value: u64);

    /// Announces that a hart's store is about to leave this doubleword in memory.
    fn before_store(&mut self, _hart: HartId, _store: &Request, _word: u64) {}

    /// Announces an access. Returns the time before which the word's history is unknown.
    fn claim(&mut self, _hart: HartId, _word: u64, _write: bool) -> Time {
        0
    }

    /// Loads from a device register. Only a world that locates devices needs this.
    fn device_load(&mut self, _physical: u64, _size: u8) -> u64 {
        0
    }

    fn device_store(&mut self, _physical: u64, _size: u8, _value: u64) {}

    /// Whether the load being performed may read anything but the newest version.
    fn allows_early_load(&self) -> bool {
        true
    }

    /// Picks one of `count` versions, at least two, for the load at `site`. 0 is the newest.
    fn choose_version(&mut self, site: Site, count: usize) -> usize;

    /// Instead of that, a time at which the load should read memory, as nearly as the rules allow.
    fn choose_time(&mut self, _load: AccessId) -> Option<Time> {
        None
    }

    /// Notes that a load has read a value which had been overwritten.
    fn read_stale(&mut self) {}

    /// Under `nmca`, the hart whose buffered stores `hart` may read.
    fn sibling(&self, _hart: HartId) -> Option<HartId> {
        None
    }

    /// Notes that a store, AMO or SC that had to wait has been performed.
    fn left_buffer(&mut self, _hart: HartId, _store: &Request) {}

    /// Notes that the access at `later` took effect before those at `earlier`.
    fn reordered(&mut self, _earlier: impl IntoIterator<Item = Site>, _later: Site) {}

    /// Passes an event to the observers, if there are any.
    fn emit(&mut self, event: impl FnOnce() -> Event);
}
