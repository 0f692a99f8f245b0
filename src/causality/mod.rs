//! Happens-before in the sense of C11, worked out from machine code with vector clocks.
//!
//! Releases and acquires are recognised as compilers emit them: `.rl` and `.aq`, a fence and then
//! a store, a load and then a fence. The rules are those of C++11 1.10 and 29.8, with two
//! departures that hand-written barriers need. A fence orders only the kinds of access that it
//! names, and an address dependency acquires for the access that depends. Control dependencies,
//! devices and interrupts order nothing here, and neither does a fence that the kernel happens
//! to make.

mod analysis;
mod clock;
mod diagnosis;
mod images;
mod marks;
mod races;
mod report;
mod schedule;
mod shadow;
mod suppressions;
#[cfg(test)]
mod tests;
mod thread;

pub use diagnosis::{Causality, Missing};
pub use races::RaceDetector;
pub use report::RaceReport;
pub use suppressions::Suppressions;
