//! The library's way in: load a program, choose its options, and run a seed.

pub(crate) mod assertion;
mod booted;
mod error;
mod failure;
pub(crate) mod fence;
mod guest;
mod hang;
mod outcome;
mod runner;
pub(crate) mod survey;
#[cfg(test)]
mod tests;
mod waypoints;

pub use error::Error;
pub use failure::{Failure, Judgement};
pub use guest::Guest;
pub(crate) use guest::Kind;
pub use hang::DEFAULT_MAX_STEPS;
pub use outcome::{Ending, Outcome};
pub use runner::Runner;
pub use waypoints::Waypoint;
