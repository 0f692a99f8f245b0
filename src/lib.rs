//! A multi-hart RISC-V RV64GC emulator whose memory reorders accesses as RVWMO permits.
//!
//! A [`Guest`] is a program with its options. It runs one seed, or a [`Campaign`] runs many, as
//! `rvwmo-emu stress` does.
//!
//! ```
//! use rvwmo_emu::{Campaign, Guest, Model};
//!
//! # let folder = tempfile::tempdir()?;
//! # let program = folder.path().join("seqlock");
//! # let built = std::process::Command::new("riscv64-linux-gnu-gcc")
//! #     .args(["-O2", "-static", "programs/gallery/seqlock_reader_no_rmb.c", "-o"])
//! #     .arg(&program)
//! #     .status()?;
//! # assert!(built.success());
//! // `program` is a seqlock whose reader lacks a fence.
//! let guest = Guest::open(&program)?.harts(2);
//! let report = Campaign::new().runs(1000).run(&guest)?;
//! let failure = &report.failures[0];
//!
//! // The seed alone brings the failure back.
//! let outcome = guest.run(failure.seed)?;
//! assert!(String::from_utf8_lossy(&outcome.stderr).contains("torn snapshot"));
//!
//! // It takes weak memory.
//! let in_order = Campaign::new().runs(100).run(&guest.model(Model::Sc))?;
//! assert!(in_order.failures.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![warn(missing_docs)]

mod allowance;
mod audit;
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
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod gdb;
mod harness;
mod hart;
mod isa;
mod linux;
mod litmus;
mod machine;
mod memory;
mod run;
mod rvwmo;
mod sched;
mod search;
mod site;
mod source;
mod stress;
mod text;
mod trace;

pub use event::Model;
pub use machine::Stats;
pub use run::{Ending, Error, Guest, Outcome};
pub use stress::{Campaign, Failure, Report, Verdict};
