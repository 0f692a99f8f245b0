//! The fast interpreter and the [translator](jit): predecoded blocks, run with no tracking at all.
//!
//! It does only what cannot matter to other harts: arithmetic, jumps, fences, and accesses to
//! pages that [`crate::memory::Ownership`] has granted. At anything else it stops before the
//! instruction, and the machine takes that one step. It may stop anywhere, and a run is the same
//! wherever it does, so observers get the very same run by never entering it.
//!
//! Handlers chain by tail calls through raw pointers. That `unsafe` relies on the invariants stated
//! on [`page::Page`] and [`crate::memory::Tlb::direct`], none of which depends on the guest.
#![allow(unsafe_code)]

mod cache;
mod cpu;
mod entry;
mod extended;
mod handlers;
mod hart_cache;
mod jit;
mod page;
mod select;
mod vector_cache;
mod vector_kernels;

pub use cache::{CodeCache, PageId};
pub use hart_cache::{Context, HartCache, Reach, Undo};
pub use jit::Jit;
