//! What each instruction computes: the one definition that every interpreter shares.
//!
//! Every function here is an inlined `match` on the operation, so a constant one folds away.
//! Operands and results are raw register contents. Passing an operation of another
//! [`Class`](super::Class) is a bug in the caller.

mod floating;
mod integers;
mod memory;
mod more_floating;
#[cfg(test)]
mod tests;

pub use floating::{float, float_if_inexact};
pub use integers::{integer, taken};
pub use memory::{amo, loaded, swaps};
pub use more_floating::constant;

/// Sign-extends the low 32 bits.
#[inline(always)]
fn word(value: u64) -> u64 {
    value as i32 as u64
}
