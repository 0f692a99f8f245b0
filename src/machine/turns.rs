//! Which harts can run, and where the present turn and slice stand.

use crate::event::HartId;

#[derive(Clone, Debug)]
pub(super) struct Turns {
    /// The harts that the platform has given something to run.
    running: u64,
    /// Those that seem to wait for another's store.
    waiting: u64,
    /// Whose turn it is, and the step at which that ends.
    pub hart: HartId,
    pub ends: u64,
    /// The policy must be asked at exactly this step.
    pub alarm: u64,
    /// During a slice: it ends at the first taken jump that uses this up.
    pub budget: i64,
    pub is_in_slice: bool,
    /// The turn ends before the next instruction.
    pub is_over: bool,
    /// The platform should be polled before the next instruction.
    pub needs_poll: bool,
}

impl Turns {
    pub fn new() -> Self {
        Self {
            running: 0,
            waiting: 0,
            hart: 0,
            ends: 0,
            alarm: u64::MAX,
            budget: 0,
            is_in_slice: false,
            is_over: true,
            needs_poll: false,
        }
    }

    #[inline(always)]
    pub fn running(&self) -> u64 {
        self.running
    }

    #[inline(always)]
    pub fn waiting(&self) -> u64 {
        self.waiting
    }

    pub fn set_running(&mut self, hart: HartId, running: bool) {
        self.running = self.running & !(1 << hart) | u64::from(running) << hart;
        self.waiting &= !(1 << hart);
    }

    /// The hart seems to be waiting for others, so its turn ends.
    #[inline]
    pub fn give_way(&mut self, hart: HartId) {
        self.waiting |= 1 << hart;
        self.is_over = true;
    }

    /// Something has happened that a waiting hart may care about.
    #[inline]
    pub fn wake_all(&mut self) {
        self.waiting = 0;
    }

    #[inline(always)]
    pub fn ends_slice(&self) -> bool {
        self.is_over | self.needs_poll
    }
}
