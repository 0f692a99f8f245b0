//! Recognises a hart that traps for ever.

use super::privileged::Mode;
use crate::event::HartId;
use crate::hart::Exception;
use crate::machine::Core;

/// How often one instruction may fault in a row when no other hart could be coming to its aid.
const LIMIT_ALONE: u64 = 100_000;
/// The same while other harts run.
const LIMIT: u64 = 2_000_000;

/// An exception, and where it arose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub pc: u64,
    pub mode: Mode,
    pub exception: Exception,
}

/// Counts the faults of one instruction that its handler has neither mended nor skipped.
#[derive(Clone, Default)]
pub struct Repeats {
    last: Option<Fault>,
    /// A handler has returned to the instruction since.
    retried: bool,
    count: u64,
    /// The fault whose handler was running when the repeats began.
    origin: Option<Fault>,
}

impl Repeats {
    /// Notes a fault, and says why the run must stop if it is one too many.
    pub fn note(&mut self, core: &mut Core, hart: HartId, fault: Fault) -> Option<String> {
        let last = self.last.replace(fault);
        let retried = std::mem::take(&mut self.retried);
        // A retry that faults on a new address has made progress, as in demand paging.
        if !last.is_some_and(|last| last == fault || !retried && last.pc == fault.pc) {
            (self.count, self.origin) = (0, last.filter(|_| !retried));
            return None;
        }
        self.count += 1;
        core.yield_hart(hart);
        let is_alone = || (0..core.harts.len()).all(|h| h == hart || !core.is_running(h));
        (self.count >= LIMIT || self.count >= LIMIT_ALONE && is_alone())
            .then(|| format!("it has trapped {} times without progress", self.count))
    }

    /// Notes an `mret` or `sret`.
    pub fn returned_to(&mut self, pc: u64) {
        match self.last {
            Some(last) if last.pc == pc => self.retried = true,
            _ => *self = Self::default(),
        }
    }

    pub fn origin(&self) -> Option<Fault> {
        self.origin.filter(|_| self.count > 0)
    }
}
