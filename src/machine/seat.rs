//! One hart's share of the machine, and the ways to perform what it has buffered.

use super::fabric::Fabric;
use super::progress::Pace;
use crate::event::Model;
use crate::fast::Lane;
use crate::hart::Hart;
use crate::rvwmo::{Slots, slots};

/// A hart with all that it can reach short of the other harts and the platform.
pub(super) struct Seat<'a> {
    pub hart: &'a mut Hart,
    pub pace: &'a mut Pace,
    pub fabric: &'a mut Fabric,
}

impl Seat<'_> {
    #[inline(always)]
    pub fn lane(&mut self) -> &mut Lane {
        &mut self.fabric.lanes[self.hart.id]
    }

    #[inline(always)]
    pub fn is_calm(&self) -> bool {
        self.pace.window == 0
    }

    /// A hint that the hart is waiting for others.
    #[inline]
    pub fn give_way(&mut self) {
        self.fabric.turns.wait(self.hart.id);
        self.fabric.switch = true;
    }

    /// Lets the others run until this step.
    #[inline]
    pub fn pause(&mut self, until: u64) {
        self.fabric.turns.pause(self.hart.id, until);
        self.fabric.switch = true;
    }

    /// Perhaps lets others run until these entries are due. A hart does that once for each need.
    pub fn waits_for(&mut self, entries: Slots) -> bool {
        let is_new_need = entries != 0 && !std::mem::replace(&mut self.pace.stalled, true);
        let waits = is_new_need && self.fabric.storms.waits_at_stall();
        if waits {
            self.pause(self.hart.buffer.all_due(entries));
        }
        waits
    }

    /// Times the hart's later loads no earlier than now.
    #[inline]
    pub fn raise_floor(&mut self) {
        self.hart.buffer.raise_floor(self.fabric.history.now());
    }

    /// Performs the whole buffer.
    #[inline]
    pub fn drain(&mut self) {
        self.commit();
        while self.hart.buffer.live() != 0 {
            self.force(Slots::MAX);
        }
    }

    /// Performs these entries of the buffer, and whatever that sets free.
    pub fn force(&mut self, wanted: Slots) {
        if wanted & self.hart.buffer.live() != 0 {
            self.prepare_loads();
            self.hart.force(wanted, self.fabric);
            self.perform_due();
        }
    }

    /// Performs every entry of the buffer that is ready and no longer held.
    #[inline]
    pub fn perform_due(&mut self) {
        self.prepare_loads();
        let now = self.fabric.stats.instructions;
        loop {
            let buffer = &self.hart.buffer;
            let due = |&slot: &usize| buffer.is_ready(slot) && buffer.due(slot) <= now;
            let Some(slot) = slots(buffer.live()).find(due) else {
                break;
            };
            self.hart.perform(slot, self.fabric);
        }
    }

    /// Tells the engine how early the hart's loads may be.
    #[inline(always)]
    pub fn prepare_loads(&mut self) {
        self.fabric.early = !self.is_calm() && self.fabric.config.model != Model::Sc;
        self.fabric.spinning_at = self.pace.spin.site();
    }
}
