//! Whose turn it is. Every running hart gets one in the end.

use super::dice::ALWAYS;
use super::{Dice, Progress, Storms, Strategy};
use crate::event::{HartId, MAX_HARTS};
use crate::rvwmo::slots;

/// A long run has had its share of close interleavings, so its turns grow, up to this length.
const LONG_RUN_QUANTUM: u64 = 1 << 14;

/// Turns grow further while harts have nothing to say to each other, and each keeps its cache.
const SILENT_QUANTUM: u64 = 1 << 22;

/// Harts count as talking until they have been silent for this many instructions.
const TALKING: u64 = 1 << 16;

/// A pause gives others time to arrive. After this many fresh contacts among them, they have.
const PAUSE_CONTACTS: u32 = 2048;

pub struct Turns {
    dice: Dice,
    quantum: u32,
    started: u64,
    /// The harts that seem to wait for another's store.
    waiting: u64,
    /// The harts that stay away on purpose, each until its `resumes`.
    paused: u64,
    resumes: [u64; MAX_HARTS],
    /// How many fresh contacts there have been while any hart was paused.
    contacts: u32,
}

impl Turns {
    const STREAM: u64 = 1;

    pub fn new(seed: u64, strategy: &Strategy, steps: u64) -> Self {
        Self {
            dice: Dice::new(seed, Self::STREAM),
            quantum: strategy.quantum,
            started: steps,
            waiting: 0,
            paused: 0,
            resumes: [0; MAX_HARTS],
            contacts: 0,
        }
    }

    pub fn wait(&mut self, hart: HartId) {
        self.waiting |= 1 << hart;
    }

    /// Something has happened that a waiting hart may care about.
    #[inline]
    pub fn wake_all(&mut self) {
        self.waiting = 0;
    }

    pub fn wake(&mut self, hart: HartId) {
        self.waiting &= !(1 << hart);
    }

    /// Notes an access that carries news between harts, or may.
    #[inline]
    pub fn note_contact(&mut self) {
        self.contacts = if self.paused == 0 {
            0
        } else {
            self.contacts + 1
        };
        if self.contacts == PAUSE_CONTACTS {
            self.paused = 0;
        }
    }

    pub fn has_paused(&self) -> bool {
        self.paused != 0
    }

    pub fn pause(&mut self, hart: HartId, until: u64) {
        let was_paused = self.paused & 1 << hart != 0;
        self.paused |= 1 << hart;
        self.resumes[hart] = until.max(if was_paused { self.resumes[hart] } else { 0 });
    }

    /// Picks among the `running` harts that do not wait, one other than `previous` if there is
    /// one. A paused hart goes only when nobody else can.
    pub fn pick(&mut self, running: u64, previous: HartId, steps: u64) -> Option<HartId> {
        for hart in slots(self.paused) {
            if self.resumes[hart] <= steps {
                self.paused &= !(1 << hart);
            }
        }
        let able = running & !self.waiting;
        let eager = able & !self.paused;
        let choices = [
            eager & !(1 << previous),
            eager,
            able & !(1 << previous),
            able,
        ];
        let hart = self.pick_from(choices.into_iter().find(|&harts| harts != 0)?)?;
        self.paused &= !(1 << hart);
        Some(hart)
    }

    /// Picks a member of a set.
    pub fn pick_from(&mut self, set: u64) -> Option<usize> {
        let skipped = match set.count_ones() {
            0 | 1 => 0,
            count => self.dice.below(count as usize),
        };
        slots(set).nth(skipped)
    }

    /// Whether to release a hart's youngest entry, which reorders the most, rather than any.
    pub fn releases_youngest(&mut self) -> bool {
        self.dice.chance(ALWAYS * 3 / 4)
    }

    /// How many instructions a turn lasts, if nothing ends it sooner. A turn in a storm is
    /// brief, or a hart that shares would be starved by harts that do not.
    pub fn quantum(&mut self, steps: u64, storms: &Storms) -> u64 {
        if self.quantum == 0 {
            return u64::MAX;
        }
        if storms.is_raging() {
            return self.dice.magnitude(6, 10);
        }
        let least = ((steps - self.started) / 32).min(LONG_RUN_QUANTUM);
        let silent = (storms.silence(steps) / 64).min(SILENT_QUANTUM);
        self.dice.magnitude(self.quantum - 3, self.quantum) + least.max(silent)
    }

    /// A hot site on a page of its hart's own can start no storm, so some slices start one on a
    /// whim: often while harts talk, and now and then while they do not.
    pub fn whim(&mut self, progress: Progress, storms: &Storms) -> Option<u64> {
        let talking = storms.silence(progress.steps) < TALKING;
        let wanted = !storms.is_raging() && storms.can_afford(progress);
        let chance = if talking { ALWAYS / 2 } else { ALWAYS / 256 };
        let long_run = progress.steps - self.started > TALKING;
        (wanted && long_run && self.dice.chance(chance)).then(|| self.dice.bits())
    }
}
