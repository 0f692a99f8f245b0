//! The entry points of the cargo-fuzz targets in `tests/fuzz`. Each panics only on a bug of ours.
//!
//! Every guest here has its output captured and its changes to files kept in memory.

mod board;
mod boot;
mod calls;
pub(crate) mod choices;
mod formats;
#[cfg(test)]
mod paged;
pub(crate) mod runs;
#[cfg(test)]
pub(crate) mod sharing;
#[cfg(test)]
mod tests;
pub(crate) mod translator;

pub use board::board;
pub use boot::{boot_files, drive};
pub use calls::system_calls;
pub use formats::{assembler, decoder, elf, herd_log, litmus, replay, source, suppressions, text};
pub use translator::translator;
