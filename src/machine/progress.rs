//! Noticing harts that spin, so that others get the time, and runs in which all do for ever.

use super::Core;
use super::platform::Stretch;
use super::seat::Seat;
use crate::event::HartId;
use crate::memory::Contact;
use crate::rvwmo::{Request, slots};

/// Slices start short, so that a spin is noticed early, and grow while the hart gets on.
const SHORTEST_SLICE: u64 = 64;
const LONGEST_SLICE: u64 = 8192;

/// How many of the longest slices lie between probes.
const PROBE_SLICES: u32 = 6;

/// How often an access may find nothing new before its hart counts as waiting. A hart that stores
/// to its own pages meanwhile may well be working.
const IDLE_REPEATS: u32 = 2;
const BUSY_REPEATS: u32 = 64;

/// The most other accesses in a loop that still counts as a spin.
const SPIN_ACCESSES: u32 = 8;

/// For how many slices a sample of the registers is kept, for loops with several jumps.
const SAMPLE_SLICES: u32 = 6;

/// The scheduler's notes on one hart.
#[derive(Clone, Default)]
pub(super) struct Pace {
    /// For how many more instructions it is tracked. 0 means calm.
    pub window: u32,
    /// It has already let others run for the stall that it is in.
    pub stalled: bool,
    /// It has stored since its sample was taken.
    pub stored: bool,
    /// The `retired` count and `pc` at which a debugger last saw it.
    pub announced: Option<(u64, u64)>,
    pub spin: Spin,
    /// How many accesses have gone through the engine while it was calm and held stores.
    pub detours: u32,
    /// The code around its latest access.
    pub code: Stretch,
    slice: u64,
    long_slices: u32,
    sample: Sample,
    /// The value of `Fabric::changes` at which it was last seen to go round in a circle.
    stuck_at: Option<u64>,
}

/// An access that may be repeating.
#[derive(Clone, Copy, Default)]
pub(super) struct Spin {
    pc: u64,
    physical: u64,
    changes: u64,
    /// Whether other harts are known to use the word or its page.
    shared: bool,
    boredom: u32,
    others: u32,
    /// It has repeated, and the hart has not moved on since.
    spun: bool,
}

impl Spin {
    /// The instruction that the hart is spinning on, or no instruction's address.
    #[inline]
    pub fn site(&self) -> u64 {
        if self.spun { self.pc } else { u64::MAX }
    }
}

#[derive(Clone)]
struct Sample {
    pc: u64,
    retired: u64,
    registers: [u64; 64],
    changes: u64,
    slices_left: u32,
}

impl Default for Sample {
    fn default() -> Self {
        Self {
            pc: u64::MAX,
            retired: 0,
            registers: [0; 64],
            changes: 0,
            slices_left: 0,
        }
    }
}

impl Pace {
    pub fn slice(&self) -> u64 {
        self.slice.max(SHORTEST_SLICE)
    }
}

impl Seat<'_> {
    /// Watches the accesses that go through the engine for one that keeps finding nothing new.
    #[inline(always)]
    pub fn note_progress(&mut self, request: &Request, contact: Contact) {
        let (pace, changes) = (&mut *self.pace, self.fabric.changes);
        pace.stored |= !request.kind.reads();
        let spin = &mut pace.spin;
        let again = (spin.pc, spin.physical) == (request.pc, request.place.physical);
        // A word that nobody else has touched yet may be a flag too, but a shared one is likelier.
        let ignored = contact == Contact::Private && !again && spin.shared;
        if !request.kind.reads() || ignored {
            return;
        }
        if !again {
            spin.others += 1;
            let shared = contact != Contact::Private;
            if spin.others > SPIN_ACCESSES || spin.changes != changes || shared && !spin.shared {
                *spin = Spin {
                    pc: request.pc,
                    physical: request.place.physical,
                    changes,
                    shared,
                    ..Spin::default()
                };
            }
            return;
        }
        // A device load counts as a change itself.
        let unchanged = changes - spin.changes <= u64::from(request.place.device.is_some());
        let idle = unchanged && self.fabric.lanes[self.hart.id].store_count() == 0;
        spin.boredom = match contact {
            _ if idle => spin.boredom + BUSY_REPEATS / IDLE_REPEATS,
            Contact::Repeat | Contact::Possible => spin.boredom + 1,
            Contact::Private | Contact::News => 0,
        };
        spin.spun |= unchanged || spin.others == 0;
        (spin.others, spin.changes) = (0, changes);
        if spin.boredom >= BUSY_REPEATS {
            spin.boredom = 0;
            pace.slice = 0;
            self.give_way();
        }
    }
}

impl Core {
    /// Whether to track the hart for a moment, to see if it spins on a page of its own. That
    /// matters while it may be waiting for a hart or an access that we are holding back.
    pub(super) fn takes_probe(&mut self, hart: HartId) -> bool {
        let pace = &mut self.paces[hart];
        pace.long_slices += u32::from(pace.window == 0 && pace.slice == LONGEST_SLICE);
        if pace.long_slices < PROBE_SLICES {
            return false;
        }
        pace.long_slices = 0;
        self.fabric.turns.has_paused() || self.harts.iter().any(|hart| hart.buffer.live() != 0)
    }

    /// Looks at a hart whose slice has ended, for a loop that changes nothing at all.
    pub(super) fn sample(&mut self, id: HartId) {
        let (hart, pace, changes) = (&self.harts[id], &mut self.paces[id], self.fabric.changes);
        // A slice may end before its first instruction, which is no circle.
        if pace.window != 0 || hart.retired == pace.sample.retired {
            return;
        }
        let sample = &mut pace.sample;
        let stored = std::mem::take(&mut pace.stored);
        let circled = !stored && sample.pc == hart.pc && sample.registers == hart.registers;
        if circled && sample.changes == changes {
            pace.stuck_at = Some(changes);
        }
        if circled || stored || sample.slices_left == 0 {
            *sample = Sample {
                pc: hart.pc,
                retired: hart.retired,
                registers: hart.registers,
                changes,
                slices_left: SAMPLE_SLICES,
            };
        }
        sample.slices_left -= 1;
        pace.slice = if circled {
            0
        } else {
            (pace.slice() * 2).min(LONGEST_SLICE)
        };
        if circled {
            self.yield_hart(id);
        }
    }

    /// Whether every running hart has gone round in a circle since anything last changed.
    pub(super) fn is_stuck(&self) -> bool {
        slots(self.running).all(|hart| self.paces[hart].stuck_at == Some(self.fabric.changes))
    }
}
