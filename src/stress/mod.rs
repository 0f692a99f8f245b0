//! Campaigns: many seeds of one guest, on all host cores, each run from a snapshot.

mod campaign;
mod clock;
mod dispatcher;
pub(crate) mod junit;
mod ledger;
mod planner;
mod report;
mod untried;
mod verdict;
mod worker;

pub use crate::run::Failure;
pub use campaign::Campaign;
pub(crate) use campaign::host_cores;
pub(crate) use clock::{ClockWatch, Unconfirmed};
pub(crate) use report::Pairs;
pub use report::Report;
pub use verdict::Verdict;
pub(crate) use verdict::{allowance_lines, allowances_json, round_down};
