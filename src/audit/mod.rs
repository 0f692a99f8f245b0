//! Which of its fences and annotations a program is seen to need.
//!
//! An ordering is taken away by changing our copy of the file that holds it. The machine then runs
//! a program that truly lacks it, and every other command works on that program unchanged.

mod code;
mod html;
mod lines;
mod plan;
mod report;
mod weaken;

pub use plan::{Audit, Progress};
pub use report::{Finding, Line, Report, Verdict};
pub use weaken::WeakenSpec;
