//! Lets time pass quickly for a lone hart that does nothing but read it.
//!
//! A boot loader's countdown would otherwise take a billion instructions for each second. To the
//! guest it is only as if the hart were slow.

use crate::event::HartId;
use crate::machine::Core;

/// Reads of the time that are at most this many instructions apart make a delay loop.
const LONGEST_LOOP: u64 = 256;

/// After this many, each adds a share of the time that the loop has taken, and so overshoots by
/// no more than that.
const LEAST_READS: u32 = 256;
const SHARE: u64 = 128;
const LONGEST_SKIP: u64 = 1_000_000;

#[derive(Clone, Default)]
pub struct Delay {
    /// The hart's count of instructions at its latest read.
    retired: u64,
    reads: u32,
    since: u64,
}

impl Delay {
    /// Notes a read of the time, and skips some if that is safe, but not beyond `next_event`.
    pub fn note(&mut self, core: &mut Core, hart: HartId, next_event: u64) {
        let (retired, now) = (core.harts[hart].retired, core.nanos());
        if retired - std::mem::replace(&mut self.retired, retired) > LONGEST_LOOP {
            (self.reads, self.since) = (0, now);
        }
        self.reads = self.reads.saturating_add(1);
        let is_quiet = |other: HartId| {
            (other == hart || !core.is_running(other)) && core.harts[other].buffer.live() == 0
        };
        if self.reads > LEAST_READS && (0..core.harts.len()).all(is_quiet) {
            let skip = ((now - self.since) / SHARE).min(LONGEST_SKIP);
            core.skip_to(now.saturating_add(skip).min(next_event));
        }
    }
}
