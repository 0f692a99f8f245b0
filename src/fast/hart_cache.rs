//! One hart's cached translations, and what the fast interpreter's handlers reach through them.

use crate::hart::Hart;
use crate::memory::{Ram, Tlb, UndoLog};
use crate::rvwmo::Time;
use std::io;

/// Whether a hart's direct stores may be taken back. If not, they need only be counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undo {
    Never = 0,
    Possible = 1,
}

/// All that untracked code can touch.
pub struct Reach<'a> {
    pub hart: &'a mut Hart,
    pub cache: &'a mut HartCache,
    pub ram: &'a mut Ram,
    pub log: &'a mut UndoLog,
    pub undo: Undo,
}

pub struct HartCache {
    pub tlb: Tlb,
    /// The virtual address of the page being run.
    pub(super) base: u64,
    /// The physical address of RAM.
    pub(super) ram_base: u64,
    /// The exposed address of the decoded pages, which far jumps look in.
    pub(super) pages: usize,
    /// Whether floating point may take its short cut.
    pub(super) quick_float: bool,
    /// The exposed address of the undo log.
    pub(super) undo: usize,
    /// The global time, which stands still while the fast interpreter runs.
    pub now: Time,
}

impl HartCache {
    /// It must only ever be used with this RAM.
    pub fn new(ram: &mut Ram) -> io::Result<Self> {
        Ok(Self {
            tlb: Tlb::new(ram.bytes_mut().as_mut_ptr().expose_provenance())?,
            base: 0,
            ram_base: ram.physical(0),
            pages: 0,
            quick_float: false,
            undo: 0,
            now: 0,
        })
    }
}
