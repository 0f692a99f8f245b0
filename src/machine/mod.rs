//! A whole machine: harts, memory and the ordering engine, around a [`Platform`].
//!
//! This is mechanism alone. Every choice is a [`Policy`](crate::sched::Policy)'s. The loop in `run`
//! gives a hart a *turn*, which it takes in *slices* with a look at the platform between them.
//!
//! All that a run depends on is *state*, which a [`Snapshot`] copies at any instruction. The rest
//! is *caches*, which can be dropped at any time, and *output*, which no run reads.
//!
//! A machine starts *unseeded*: harts take equal turns, nothing is reordered, and nothing depends on the
//! seed. The platform asks for the seed when it first needs it.

mod access;
mod bus;
mod clock_rate;
mod console;
mod core;
mod cpu;
mod cues;
mod fetch;
mod hooks;
mod host;
mod icache;
mod memory;
mod output;
mod platform;
mod preview;
mod probes;
mod run;
mod settings;
mod slice;
mod snapshot;
mod spin;
mod stats;
mod stepper;
#[cfg(test)]
mod tests;
mod tracking;
mod turns;

pub use self::core::Core;
pub use clock_rate::ClockRate;
pub use console::{Console, Stream};
pub use cues::{Cues, MAX_CUE_LENGTH, Printed};
pub use hooks::{Analyst, Debugger, Hooks};
pub use icache::StaleFetch;
pub use output::{AccessLog, Coverage, Logged, LoggedAccess};
pub use platform::{Census, CodeRegion, End, GuestProcess, Mapping, Platform, PrivilegedRegister};
pub use preview::Preview;
pub use probes::Probes;
pub use run::{Machine, Until};
pub use settings::{InjectedFence, Settings};
pub use snapshot::Snapshot;
pub use stats::Stats;
