//! Whose turn it is. Every running hart gets one in the end.

use super::{Bursts, Strategy};
use crate::event::{HartId, MAX_HARTS};
use crate::rvwmo::slots;
use crate::sched::Progress;
use crate::sched::dice::{ALWAYS, Dice};

/// A long run has had its share of close interleavings, so its turns grow, up to this length.
const LONG_RUN_QUANTUM: u64 = 1 << 14;

/// A turn of a run that reorders nothing.
const IN_ORDER_QUANTUM: u64 = 1 << 18;

/// Turns grow further while harts do not communicate, and each keeps its cache.
const PRIVATE_QUANTUM: u64 = 1 << 22;

/// Harts count as communicating for this many instructions after a transfer.
const RECENT: u64 = 1 << 16;

/// A pause gives others time to arrive. After this many fresh contacts among them, they have.
const PAUSE_CONTACTS: u32 = 2048;

#[derive(Clone)]
pub(super) struct Turns {
    dice: Dice,
    quantum: u32,
    started: u64,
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
            paused: 0,
            resumes: [0; MAX_HARTS],
            contacts: 0,
        }
    }

    /// Notes an access that transfers a value between harts, or may.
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

    /// Picks among the harts that are `able` to go on, one other than `previous` if there is
    /// one. A paused hart goes only when nobody else can.
    pub fn pick(&mut self, able: u64, previous: HartId, steps: u64) -> Option<HartId> {
        for hart in slots(self.paused) {
            if self.resumes[hart] <= steps {
                self.paused &= !(1 << hart);
            }
        }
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

    /// How many instructions a turn lasts, if nothing ends it sooner. A turn in a burst is
    /// brief, or a hart that shares would be starved by harts that do not.
    pub fn quantum(&mut self, steps: u64, bursts: &Bursts) -> u64 {
        if self.quantum == 0 {
            return IN_ORDER_QUANTUM;
        }
        if bursts.is_on() {
            return self.dice.magnitude(6, 10);
        }
        let least = ((steps - self.started) / 32).min(LONG_RUN_QUANTUM);
        let private = (bursts.since_transfer(steps) / 64).min(PRIVATE_QUANTUM);
        self.dice.magnitude(self.quantum - 3, self.quantum) + least.max(private)
    }

    /// A hot site on a page of its hart's own can start no burst, so some slices start one at
    /// random: often while harts communicate, and now and then while they do not.
    pub fn occasion(&mut self, progress: Progress, bursts: &Bursts) -> Option<u64> {
        let communicating = bursts.since_transfer(progress.steps) < RECENT;
        let wanted = !bursts.is_on() && bursts.can_afford(progress);
        let chance = if communicating {
            ALWAYS / 2
        } else {
            ALWAYS / 256
        };
        let long_run = progress.steps - self.started > RECENT;
        (wanted && long_run && self.dice.chance(chance)).then(|| self.dice.bits())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sched::Effort;

    fn turns() -> Turns {
        Turns::new(1, &Strategy::draw(1, Effort::Full), 0)
    }

    #[test]
    fn every_able_hart_gets_turns_and_none_gets_two_in_a_row() {
        let (mut turns, mut hart, mut seen) = (turns(), 0, 0);
        for step in 0..100 {
            let next = turns.pick(0b10_1101, hart, step).unwrap();
            assert_ne!(next, hart);
            (hart, seen) = (next, seen | 1 << next);
        }
        assert_eq!(seen, 0b10_1101);
        assert_eq!(turns.pick(0, 0, 100), None);
    }

    #[test]
    fn a_paused_hart_runs_when_its_time_comes_or_nobody_else_can() {
        let mut turns = turns();
        turns.pause(1, 50);
        assert_eq!(turns.pick(0b11, 0, 49), Some(0));
        assert_eq!(turns.pick(0b11, 0, 50), Some(1));
        turns.pause(1, 500);
        assert_eq!(turns.pick(0b10, 0, 51), Some(1));
    }
}
