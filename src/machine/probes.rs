//! Tells whether some instructions ever run, at no cost to the others.
//!
//! Each is replaced in the program by an encoding that is reserved for custom extensions. When the
//! machine cannot decode that, it notes the visit and runs the original.

use crate::isa::Inst;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The custom-0 opcode, with `funct3` 7.
const PATTERN: u32 = 0x700b;
const MASK: u32 = 0x707f;
/// A probe's number lies above `funct3`.
const SHIFT: u32 = 15;

#[derive(Debug)]
pub struct Probes(Vec<(Inst, AtomicBool)>);

impl Probes {
    pub const MAX: usize = 1 << (32 - SHIFT);

    /// For at most [`Self::MAX`] instructions of 32 bits.
    pub fn new(originals: impl Iterator<Item = Inst>) -> Self {
        Self(originals.map(|it| (it, AtomicBool::new(false))).collect())
    }

    /// What to put in place of the instruction with this number.
    pub fn encoding(number: usize) -> u32 {
        (number as u32) << SHIFT | PATTERN
    }

    pub fn has_run(&self, number: usize) -> bool {
        self.0[number].1.load(Relaxed)
    }

    /// The instruction that these bits stand for, if they are a probe.
    pub(super) fn visit(&self, bits: u32) -> Option<Inst> {
        let probe = self.0.get((bits >> SHIFT) as usize);
        let (inst, has_run) = probe.filter(|_| bits & MASK == PATTERN)?;
        if !has_run.load(Relaxed) {
            has_run.store(true, Relaxed);
        }
        Some(*inst)
    }
}
