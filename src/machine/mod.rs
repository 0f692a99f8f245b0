//! A whole machine: harts, RAM, the ordering engine and the scheduler, around a [`Platform`].
//!
//! The loop in `run` gives a hart a *turn*, which it takes in *slices* with a look at the
//! platform between them. A slice spends most of its time in *strides*, which need only the
//! hart's own *seat*.
//!
//! A machine starts *unseeded*: one hart runs, nothing is reordered, and nothing depends on the
//! seed. The platform asks for the seed when it first needs it. A campaign takes its snapshot
//! there, and starts every run from it.

mod console;
mod core;
mod direct;
mod fabric;
mod fetch;
mod hooks;
mod host;
mod plan;
mod platform;
mod preview;
mod progress;
mod run;
mod seat;
mod settings;
mod slice;
mod stats;
mod stride;

pub use self::core::Core;
pub use console::{Console, Stream};
pub use hooks::{Analyst, Debugger, Guide, Hooks};
pub use platform::{End, Mapping, Platform, PrivilegedRegister, Stretch};
pub use preview::Preview;
pub use run::Machine;
pub use settings::{InjectedFence, Settings};
pub use stats::{Coverage, Stats};
