//! All that lies between the harts: RAM and its history, and the caches that must follow it.

use super::{Console, Coverage, Stats, Stream};
use crate::devices::Devices;
use crate::event::{AccessId, AccessKind, Event, HartId};
use crate::fast::{CodeCache, Lane};
use crate::memory::{Ram, Revoked, Sharing, Words, frame_of};
use crate::rvwmo::{Config, History, Request, Time, World, slots};
use crate::sched::{Dice, Progress, Storms, Turns};
use std::collections::VecDeque;

pub(super) enum Seeding {
    Unseeded,
    Requested,
    Seeded(Box<Dice>),
}

pub(super) struct Fabric {
    pub config: Config,
    pub ram: Ram,
    pub devices: Option<Devices>,
    pub console: Console,
    pub history: History,
    pub sharing: Sharing,
    pub words: Words,
    pub code: CodeCache,
    pub lanes: Vec<Lane>,
    pub storms: Storms,
    pub turns: Turns,
    pub stats: Stats,
    pub coverage: Coverage,
    /// Virtual nanoseconds that passed with no instruction running.
    pub skipped: u64,
    /// Counts whatever could end a spin, such as a store that changes a value.
    pub changes: u64,
    /// Whether the loads being performed may read the past.
    pub early: bool,
    /// The load that its hart is spinning on, which reads the newest value so that the spin ends.
    pub spinning_at: u64,
    /// Under `nmca`, a hart's sibling is its own number with these bits flipped.
    pub sibling_bits: usize,
    pub watched: Option<u64>,
    pub watched_store: Option<HartId>,
    pub seeding: Seeding,
    /// The running hart wants another to go next.
    pub switch: bool,
    /// No held access of any hart is due before this step.
    pub next_due: u64,
    /// The platform should be polled before the next instruction.
    pub attention: bool,
    pub observed: bool,
    /// The events that observers have yet to see.
    pub events: Vec<Event>,
    /// In an observed run, the running hart's uncommitted direct stores and their values.
    pub uncommitted: VecDeque<(AccessId, u64)>,
}

impl Fabric {
    pub fn nanos(&self) -> u64 {
        self.stats.instructions.saturating_add(self.skipped)
    }

    #[inline]
    pub fn progress(&self) -> Progress {
        Progress {
            steps: self.stats.instructions,
            tracked: self.stats.tracked_instructions,
        }
    }

    #[inline]
    pub fn is_seeded(&self) -> bool {
        matches!(self.seeding, Seeding::Seeded(_))
    }

    #[inline(always)]
    pub fn ends_slice(&self) -> bool {
        self.switch | self.attention
    }

    #[inline(always)]
    pub fn has_overdue(&self) -> bool {
        self.stats.instructions >= self.next_due
    }

    /// The step at which an access that is held for `hold` instructions falls due.
    #[inline(always)]
    pub fn due_after(&mut self, hold: u64, kind: AccessKind) -> u64 {
        if hold == 0 {
            return 0;
        }
        let stats = &mut self.stats;
        stats.late_stores += u64::from(kind.writes());
        stats.late_loads += u64::from(!kind.writes());
        self.next_due = self.next_due.min(stats.instructions + hold);
        stats.instructions + hold
    }

    /// Makes TLBs forget rights to the page that holds this offset into RAM.
    #[inline(always)]
    pub fn revoke(&mut self, offset: usize, revoked: Revoked) {
        for hart in slots(revoked.harts) {
            self.lanes[hart]
                .tlb
                .forbid(offset, revoked.address, revoked.loads_too);
        }
    }

    /// Writes the doubleword that holds `offset`.
    #[inline]
    pub fn set_word(&mut self, offset: usize, value: u64) {
        self.ram.set_word(offset, value);
        self.code.invalidate(offset);
    }
}

impl World for Fabric {
    #[inline]
    fn config(&self) -> &Config {
        &self.config
    }

    #[inline]
    fn history(&mut self) -> &mut History {
        &mut self.history
    }

    #[inline(always)]
    fn read(&self, word: u64) -> u64 {
        self.ram.word(self.ram.offset(word))
    }

    #[inline]
    fn write(&mut self, word: u64, value: u64) {
        if self.read(word) != value {
            self.changes += 1;
            self.turns.wake_all();
            self.set_word(self.ram.offset(word), value);
        }
    }

    #[inline(always)]
    fn claim(&mut self, hart: HartId, word: u64, write: bool) -> Time {
        let offset = self.ram.offset(word);
        let (known_since, revoked) =
            (self.sharing).claim(frame_of(offset), hart, write, &mut self.history);
        self.revoke(offset, revoked);
        if write && self.watched == Some(word) {
            (self.watched_store, self.attention) = (Some(hart), true);
        }
        known_since
    }

    fn device_load(&mut self, physical: u64, size: u8) -> u64 {
        self.attention = true;
        self.changes += 1;
        let nanos = self.nanos();
        (self.devices.as_mut()).map_or(0, |devices| devices.load(physical, size, nanos))
    }

    fn device_store(&mut self, physical: u64, size: u8, value: u64) {
        self.attention = true;
        self.changes += 1;
        self.turns.wake_all();
        let mut output = Vec::new();
        let nanos = self.nanos();
        if let Some(devices) = &mut self.devices {
            devices.store(physical, size, value, nanos, &mut output);
        }
        if !output.is_empty() {
            self.console.write(Stream::Out, &output);
        }
    }

    #[inline]
    fn allows_early_load(&self) -> bool {
        self.early
    }

    fn choose_version(&mut self, pc: u64, count: usize) -> usize {
        if pc == self.spinning_at {
            return 0;
        }
        let version = self.storms.version(pc, count);
        self.stats.early_loads += u64::from(version != 0);
        self.changes += u64::from(version != 0);
        version
    }

    fn sibling(&self, hart: HartId) -> Option<HartId> {
        Some(hart ^ self.sibling_bits)
    }

    fn left_buffer(&mut self, hart: HartId, store: &Request) {
        self.words.publish(store.address & !7, hart);
    }

    #[inline]
    fn reordered(&mut self, earlier: impl IntoIterator<Item = u64>, later: u64) {
        if self.storms.is_shared(later) {
            for earlier in earlier.into_iter().filter(|&pc| self.storms.is_shared(pc)) {
                self.coverage.reordered_pairs.insert((earlier, later));
            }
        }
    }

    #[inline(always)]
    fn emit(&mut self, event: impl FnOnce() -> Event) {
        if self.observed {
            self.events.push(event());
        }
    }
}
