//! A multi-hart RISC-V RV64GC emulator whose memory reorders accesses as RVWMO permits.

mod bare;
mod causality;
mod check;
#[doc(hidden)]
pub mod cli;
mod devices;
mod elf;
mod event;
mod explain;
mod fast;
mod float;
mod gdb;
mod hart;
mod isa;
mod linux;
mod litmus;
mod machine;
mod memory;
mod run;
mod rvwmo;
mod sched;
mod source;
mod stress;
mod text;
mod trace;

pub use event::Model;
pub use machine::Stats;
pub use run::{Ending, Error, Guest, Outcome};
pub use stress::{Campaign, Failure, Report};
