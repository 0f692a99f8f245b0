//! Stops a hart for long, after a load that has overtaken a store which it still holds.
//!
//! An ordinary pause ends once the others have met a few thousand times. Some bugs need far more of
//! them: thieves must empty a whole deque to reach the item that its owner is taking.

use crate::event::{AccessId, AccessKind, HartId};
use crate::sched::dice::mix;
use crate::sched::{Access, Action, Contact, Delay, View};

/// A younger run has too little left to gain.
const LEAST_AGE: u64 = 1 << 20;

/// A freeze lasts until the others have nothing to do. They may spin unnoticed, so all freezes
/// together get this many times the rest of the run, and none is longer than a sane timeout.
const SHARE: u64 = 4;
const MAX_LENGTH: u64 = 48_000_000;

/// It goes on only while the others read the old value this often, as it can matter only then.
const MAX_UNREAD: u64 = 1 << 16;

/// The load comes within this many instructions of the store.
const MAX_DISTANCE: u64 = 64;

#[derive(Clone, Copy)]
struct Store {
    id: AccessId,
    word: u64,
    /// Whether its hart has had the short turn in which the load must come.
    has_gone_on: bool,
    /// The step at which its hart was frozen.
    frozen: Option<u64>,
    /// The latest step at which any hart accessed its doubleword.
    read: u64,
}

#[derive(Clone)]
pub(super) struct Freezes {
    /// `None` in a run that has no freezes.
    key: Option<u64>,
    started: u64,
    spent: u64,
    store: Option<Store>,
}

impl Freezes {
    pub fn new(key: Option<u64>, started: u64) -> Self {
        Self {
            key,
            started,
            spent: 0,
            store: None,
        }
    }

    /// How long a freeze that begins at this step may last.
    fn length(&self, steps: u64) -> u64 {
        let earned = (steps - self.started - self.spent) * SHARE;
        earned.saturating_sub(self.spent).min(MAX_LENGTH)
    }

    /// Whether accesses must go through the engine, as direct ones would not show that the old
    /// value is still being read.
    #[inline]
    pub fn must_look(&self, steps: u64) -> bool {
        (self.store.as_ref()).is_some_and(|it| steps >= it.read + MAX_UNREAD / 2)
    }

    /// Whether the hart has the store of a freeze, which a context switch would perform.
    pub fn holds(&self, hart: HartId) -> bool {
        self.store.is_some_and(|it| it.id.hart == hart)
    }

    #[inline]
    pub fn notice(&mut self, access: &Access) {
        if let Some(store) = self
            .store
            .as_mut()
            .filter(|it| it.word == access.physical / 8)
        {
            store.read = access.progress.steps;
        }
    }

    /// What becomes of a tracked access, if it is part of a freeze.
    #[inline]
    pub fn plan(&mut self, access: &Access) -> Option<Delay> {
        let (key, steps) = (self.key?, access.progress.steps);
        if steps - self.started < LEAST_AGE || access.is_runtime {
            return None;
        }
        let delay = |hold| Delay {
            hold,
            ends_turn: true,
            keeps_order: false,
        };
        if let Some(store) = &mut self.store {
            let overtakes = access.kind == AccessKind::Load
                && access.contact != Contact::Private
                && access.physical / 8 != store.word
                && access.id.hart == store.id.hart;
            store.frozen = store.frozen.or(overtakes.then_some(steps));
            return overtakes.then(|| delay(0));
        }
        // Each site gets a chance at its first transfers, and then ever more seldom.
        let transfers = access.counts.transfers;
        let is_chosen = (access.kind, access.contact) == (AccessKind::Store, Contact::Transfer)
            && transfers.is_power_of_two()
            && mix(key ^ access.site.bits(), transfers.into()) & 3 != 0
            && self.length(steps) >= LEAST_AGE;
        is_chosen.then(|| {
            self.store = Some(Store {
                id: access.id,
                word: access.physical / 8,
                has_gone_on: false,
                frozen: None,
                read: steps,
            });
            delay(2 * MAX_LENGTH)
        })
    }

    /// Those of the `able` harts that may have the next turn, or else what to do first.
    pub fn steer(&mut self, able: u64, view: &View) -> Result<u64, Action> {
        let Some(mut store) = self.store.take() else {
            return Ok(able);
        };
        let (hart, steps) = (store.id.hart, view.progress.steps);
        let own = 1 << hart;
        let slot = view.harts[hart].buffer.slot_of(store.id.index);
        let is_wanted =
            |since| steps - since < self.length(since) && steps - store.read < MAX_UNREAD;
        match (slot, store.frozen) {
            (Some(_), Some(since)) if able & !own != 0 && is_wanted(since) => {
                self.store = Some(store);
                return Ok(able & !own);
            }
            (Some(_), None) if able & own != 0 && !store.has_gone_on => {
                store.has_gone_on = true;
                self.store = Some(store);
                let steps = MAX_DISTANCE;
                return Err(Action::Run { hart, steps });
            }
            _ => self.spent += store.frozen.map_or(0, |since| steps - since),
        }
        slot.map_or(Ok(able), |slot| {
            let entries = 1 << slot;
            Err(Action::Perform { hart, entries })
        })
    }
}
