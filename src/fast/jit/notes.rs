//! What the fences and atomics of translated code have done to the hart's ordering state.
//!
//! Time stands still while it runs, so the effect of any number of them can be summed up in a few
//! scratch words, and applied when it stops or calls the interpreter.

use super::runtime::Frame;
use crate::event::AccessKind;
use crate::isa::FenceSet;
use crate::rvwmo::{Bytes, ppo};

/// Given to the code: not 0 if the hart's buffer holds anything, so that it must stop at them.
pub const BUFFERED: i32 = 56;
/// A [`Noted`].
pub const NOTED: i32 = 64;
/// The sum of the fences' counts.
pub const FENCES: i32 = 72;
/// The counter's lower word at the last commit, and at the last fence from stores to loads.
pub const COMMITTED: i32 = 80;
pub const BEFORE_LOADS: i32 = 88;
/// The bits that any atomic has changed.
pub const CHANGED_BITS: i32 = 96;
/// 0 if there has been no LR, [`CLEARED`] after its SC, and else the host's address of the
/// reserved word, plus [`DOUBLEWORD`] if it is one.
pub const RESERVATION: i32 = 104;

pub const CLEARED: i32 = 1;
pub const DOUBLEWORD: i32 = 2;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Noted: u8 {
        /// The [`FenceSet`] of all that fences have put before later loads.
        const BEFORE_LOADS = 15;
        const FENCE = 16;
        const COMMIT = 32;
        const ATOMIC = 64;
    }
}

impl Frame<'_, '_> {
    #[inline(always)]
    pub(super) fn apply_notes(&mut self) {
        if *self.scratch(NOTED) != 0 {
            self.apply();
        }
    }

    #[inline(never)]
    fn apply(&mut self) {
        let [noted, fences, changed_bits, reservation] =
            [NOTED, FENCES, CHANGED_BITS, RESERVATION].map(|at| std::mem::take(self.scratch(at)));
        let noted = Noted::from_bits_retain(noted as u8);
        let before_loads = FenceSet::from_bits_truncate(noted.bits());
        if before_loads.contains(FenceSet::W) {
            self.commit(BEFORE_LOADS);
        }
        let buffer = &mut self.reach.hart.buffer;
        let counts = buffer.fences.plus(fences);
        ppo::ppo_04_fence(buffer, before_loads, FenceSet::R);
        buffer.fences = counts;
        if noted.contains(Noted::COMMIT) {
            self.commit(COMMITTED);
        }
        if noted.contains(Noted::ATOMIC) {
            let access = match reservation {
                0 => (AccessKind::Amo, Bytes::default()),
                _ if reservation == CLEARED as u64 => (AccessKind::Sc, Bytes::default()),
                _ => {
                    let physical = self.reach.ram.physical(self.offset_of(reservation & !3));
                    let size = if reservation & DOUBLEWORD as u64 != 0 {
                        8
                    } else {
                        4
                    };
                    (AccessKind::Lr, Bytes::new(physical, size))
                }
            };
            let (buffer, now) = (&mut self.reach.hart.buffer, self.reach.cache.now);
            (self.reach.log).record_atomic(buffer, access, changed_bits != 0, now);
        }
    }

    /// Commits the stores that had been made when the counter was noted in this word.
    #[inline(always)]
    fn commit(&mut self, word: i32) {
        let counter = *self.scratch(word);
        self.skip_stores(counter);
        (self.reach.log).commit(&mut self.reach.hart.buffer, self.reach.cache.now);
    }
}
