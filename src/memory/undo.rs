//! The running hart's latest direct stores, which count as buffered until they are committed.

use crate::event::{AccessKind, HartId};
use crate::isa::FenceSet;
use crate::rvwmo::{Bytes, ReorderBuffer, Time};

/// How many of a hart's latest direct stores can be undone and put back into its buffer.
pub const UNDO_STORES: usize = 16;

/// The undo record of a store that went straight to RAM.
#[derive(Clone, Copy, Debug, Default)]
pub struct DirectStore {
    /// Its offset into RAM.
    pub offset: usize,
    /// The bytes that it overwrote, in the low end.
    pub old: u64,
    pub pc: u64,
    pub size: u8,
}

#[derive(Clone, Default)]
pub struct UndoLog {
    records: [DirectStore; UNDO_STORES],
    /// How many direct stores have been made since the last commit.
    count: usize,
    /// How many of those precede an access that the engine has performed.
    overtaken: usize,
    /// Grows when direct accesses have changed memory. By how much is of no meaning.
    changes: u64,
    /// Whose stores they are.
    pub hart: HartId,
}

impl UndoLog {
    #[inline(always)]
    pub fn record(&mut self, store: DirectStore) {
        self.records[self.count % UNDO_STORES] = store;
        self.count = self.count.wrapping_add(1);
    }

    /// Counts stores that nobody will ask to undo, or that newer records will follow.
    #[inline(always)]
    pub fn skip(&mut self, stores: usize) {
        self.count = self.count.wrapping_add(stores);
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    #[inline(always)]
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// Notes that a later access of the hart is being performed before all of these.
    #[inline(always)]
    pub fn overtake(&mut self) {
        self.overtaken = self.count;
    }

    /// The stores that can still be undone, newest first, each with whether it has been overtaken.
    pub fn stores(&self) -> impl Iterator<Item = (DirectStore, bool)> {
        let newest_first = (0..self.count).rev().take(UNDO_STORES);
        newest_first.map(|number| (self.records[number % UNDO_STORES], number < self.overtaken))
    }

    /// Gives up the chance to undo them: they count as performed at `now`.
    #[inline]
    pub fn commit(&mut self, buffer: &mut ReorderBuffer, now: Time) {
        if self.count != 0 {
            (self.count, self.overtaken) = (0, 0);
            self.changes += 1;
            buffer.note_performed(FenceSet::W, now);
        }
    }

    /// Notes an AMO, LR or SC that went straight to RAM. It follows all that came before, and
    /// cannot be undone.
    #[inline]
    pub fn record_atomic(
        &mut self,
        buffer: &mut ReorderBuffer,
        (kind, bytes): (AccessKind, Bytes),
        changed: bool,
        now: Time,
    ) {
        self.commit(buffer, now);
        self.changes += u64::from(changed);
        buffer.note_direct_atomic(kind, bytes, now);
    }
}
