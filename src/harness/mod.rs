//! Test binaries: which tests they hold, and a search of each on its own under one time budget.

mod first_run;
mod goroutines;
mod kinds;
mod plan;
mod search;
mod test;

pub use kinds::Harness;
pub use plan::{Plan, Progress};
pub use test::{Test, Verdict};
