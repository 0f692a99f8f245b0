//! The library's way in: load a program, choose its options, and run a seed.

mod error;
pub(crate) mod fence;
mod guest;
mod outcome;
mod runner;

pub use error::Error;
pub use guest::Guest;
pub(crate) use guest::Kind;
pub use outcome::{Ending, Outcome};
pub use runner::Runner;
