//! Litmus tests in herd's format, run on the same decoder, harts and ordering engine as a program.
//!
//! [`parse`] reads a test and [`compile`] assembles it. [`sample`] runs it at random and [`search`]
//! exhaustively, both through [`system`]. [`report`] prints the outcome and [`expect`] compares it
//! with a [`log`]. [`as_program`] runs it on the whole machine instead.

mod annotations;
pub mod as_program;
mod code;
mod compile;
mod condition;
mod expect;
mod files;
mod goal;
mod layout;
mod log;
mod observers;
mod outcome;
mod parse;
mod report;
mod sample;
mod search;
mod syntax;
mod system;

pub use annotations::{Annotations, depends_on_rcpc};
pub use expect::{Difference, Reference};
pub use files::{TestFile, find_tests, load};
pub use observers::graph;
pub use outcome::{Mode, Options};
pub use report::Report;

use compile::Program;
use outcome::{Outcome, RunError};

/// Runs a test in the mode that the options name.
pub fn run(program: &Program, options: &Options) -> Result<Outcome, RunError> {
    match options.mode {
        Mode::Sample { seed, runs } => sample::run(program, options, seed, runs),
        Mode::Exhaustive => search::run(program, options),
    }
}
