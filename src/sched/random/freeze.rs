//! Stops a hart for long, between a store that it still holds and the end of its next load.
//!
//! An ordinary pause ends once the others have met a few thousand times. Some bugs need far more of
//! them: thieves must empty a whole deque to reach the item that its owner is taking.

use crate::event::{AccessId, AccessKind};
use crate::sched::dice::mix;
use crate::sched::{Access, Contact, Delay, View};

/// A younger run has too little left to gain.
const LEAST_AGE: u64 = 1 << 20;

/// A freeze lasts until the others have nothing to do, or for this many instructions.
const LENGTH: u64 = 1 << 23;
const MAX_FREEZES: u32 = 4;

/// The load comes within this many accesses of the store.
const MAX_DISTANCE: u64 = 8;

#[derive(Clone)]
pub(super) struct Freezes {
    key: u64,
    first_step: u64,
    left: u32,
    /// The store, its doubleword, and when it is due.
    store: Option<(AccessId, u64, u64)>,
    is_on: bool,
}

impl Freezes {
    pub fn new(key: u64, is_wanted: bool, started: u64) -> Self {
        Self {
            key,
            first_step: started + LEAST_AGE,
            left: MAX_FREEZES * u32::from(is_wanted),
            store: None,
            is_on: false,
        }
    }

    /// What becomes of a tracked access, if it is part of a freeze.
    #[inline]
    pub fn plan(&mut self, access: &Access) -> Option<Delay> {
        let (steps, transfers) = (access.progress.steps, access.counts.transfers);
        if self.left == 0 || self.is_on || steps < self.first_step || access.is_runtime {
            return None;
        }
        // Each site gets a chance at its first transfers, and then ever more seldom.
        if (access.kind, access.contact) == (AccessKind::Store, Contact::Transfer)
            && transfers.is_power_of_two()
            && mix(self.key ^ access.site.bits(), transfers.into()) & 3 != 0
        {
            self.store = Some((access.id, access.physical / 8, steps + LENGTH));
            return Some(Delay {
                hold: LENGTH,
                ..Delay::default()
            });
        }
        let (store, word, _) = self.store?;
        self.is_on = access.kind == AccessKind::Load
            && access.contact != Contact::Private
            && access.physical / 8 != word
            && access.id.hart == store.hart
            && access.id.index.wrapping_sub(store.index) <= MAX_DISTANCE;
        self.is_on.then(|| Delay {
            ends_turn: true,
            ..Delay::default()
        })
    }

    /// Those of the `able` harts that are not frozen.
    pub fn filter(&mut self, able: u64, view: &View) -> u64 {
        let Some((store, _, due)) = self.store.filter(|_| self.is_on) else {
            return able;
        };
        let others = able & !(1 << store.hart);
        let is_held = view.harts[store.hart].buffer.slot_of(store.index).is_some();
        if is_held && others != 0 && view.progress.steps < due {
            return others;
        }
        // A fence between the two has cost nothing.
        self.left -= u32::from(is_held || view.progress.steps >= due);
        (self.store, self.is_on) = (None, false);
        able
    }
}
