//! One hart on the bus, and the ways to perform what it has buffered.

use super::CodeRegion;
use super::bus::{Bus, Loads};
use super::spin::SpinDetector;
use crate::event::Model;
use crate::hart::Hart;
use crate::rvwmo::{Slots, slots};
use crate::sched::Choice;

/// What the machine knows of a hart beyond the hart's own state.
#[derive(Clone, Default)]
pub(super) struct Status {
    /// For how many more instructions it is tracked.
    pub tracked_for: u32,
    /// It has already let others run for the stall that it is in.
    pub has_waited: bool,
    /// How many accesses have gone through the engine while it was untracked and held stores.
    pub detours: u32,
    pub spin: SpinDetector,
    /// The `retired` count and `pc` at which a debugger last saw it.
    pub announced: Option<(u64, u64)>,
    /// A cache: the code around its latest access, and around the one before it came there.
    pub code: [CodeRegion; 2],
}

/// A hart with all that it can reach, short of the other harts and the platform.
pub(super) struct Cpu<'a> {
    pub hart: &'a mut Hart,
    pub status: &'a mut Status,
    pub bus: &'a mut Bus,
}

impl Cpu<'_> {
    #[inline(always)]
    pub fn is_tracked(&self) -> bool {
        self.status.tracked_for != 0
    }

    /// A hint that the hart is waiting for others.
    #[inline]
    pub fn give_way(&mut self) {
        self.bus.state.turns.give_way(self.hart.id);
    }

    /// Perhaps lets others run until these entries are due. A hart does that once for each need.
    pub fn waits_for(&mut self, entries: Slots, needed: bool) -> bool {
        if entries == 0 || std::mem::replace(&mut self.status.has_waited, true) {
            return false;
        }
        let (hart, due) = (self.hart.id, self.hart.buffer.all_due(entries));
        let waits = self.bus.choose(Choice::Stall { hart, due, needed }) != 0;
        self.bus.state.turns.is_over |= waits;
        waits
    }

    /// Times the hart's later loads no earlier than now.
    #[inline]
    pub fn raise_floor(&mut self) {
        self.hart.buffer.raise_floor(self.bus.memory.now());
    }

    /// Makes the hart's direct stores final.
    #[inline(always)]
    pub fn commit(&mut self) {
        (self.bus.memory).commit(self.hart, &mut self.bus.output.events);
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
            self.hart.force(wanted, self.bus);
            self.perform_due();
        }
    }

    /// Performs every entry of the buffer that is ready and no longer held.
    #[inline]
    pub fn perform_due(&mut self) {
        self.prepare_loads();
        let now = self.bus.state.clock.steps();
        loop {
            let buffer = &self.hart.buffer;
            let due = |&slot: &usize| buffer.is_ready(slot) && buffer.due(slot) <= now;
            let Some(slot) = slots(buffer.live()).find(due) else {
                break;
            };
            self.hart.perform(slot, self.bus);
        }
    }

    /// Tells the engine how early the hart's loads may be.
    #[inline(always)]
    pub fn prepare_loads(&mut self) {
        self.bus.loads = Loads {
            may_be_early: self.is_tracked() && self.bus.config.model != Model::Sc,
            spinning: self.status.spin.site(),
        };
    }
}
