//! Campaigns: many seeds of one guest, on all host cores, each run from a snapshot.

mod campaign;
mod hang;
mod junit;
mod report;
mod verdict;
mod worker;

pub use campaign::Campaign;
pub(crate) use campaign::host_cores;
pub(crate) use hang::DEFAULT_MAX_STEPS;
pub use junit::{junit, unfinished_junit};
pub use report::{Failure, Report};
pub use verdict::Verdict;
pub(crate) use worker::first_difference;
