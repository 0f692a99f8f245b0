//! A hart's ordering state: what its later accesses must come after.

use super::buffer::{Entry, Slot, Slots, WORD_HEADS, slots};
use super::overflow::{Overflow, QUEUE};
use super::vector::VectorOrder;
use super::{Bytes, Time};
use crate::event::{AccessId, HartId};
use crate::isa::FenceSet;
use crate::site::Site;
use arrayvec::ArrayVec;

/// How many per-byte bounds a hart remembers. Forgetting one raises its floor instead.
const MARKS: usize = 16;

/// A lower bound in the global memory order: after these unperformed entries, and after this time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct After {
    pub slots: Slots,
    pub time: Time,
}

impl After {
    pub fn time(time: Time) -> Self {
        Self { slots: 0, time }
    }

    pub(super) fn slot(slot: Slot) -> Self {
        Self {
            slots: 1 << slot,
            time: 0,
        }
    }

    #[inline]
    pub fn join(&mut self, other: Self) {
        self.slots |= other.slots;
        self.time = self.time.max(other.time);
    }

    /// Replaces `slot` by the time at which it was performed.
    #[inline(always)]
    pub(super) fn resolve(&mut self, slot: Slot, time: Time) {
        if self.slots & 1 << slot != 0 {
            self.slots &= !(1 << slot);
            self.time = self.time.max(time);
        }
    }
}

/// One [`After`] for each of the FENCE bits.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ByClass(pub [After; 4]);

impl ByClass {
    #[inline(always)]
    pub fn of(&self, classes: FenceSet) -> After {
        let mut all = After::default();
        for (class, &after) in self.0.iter().enumerate() {
            if classes.bits() & 1 << class != 0 {
                all.join(after);
            }
        }
        all
    }

    #[inline(always)]
    pub fn join(&mut self, classes: FenceSet, after: After) {
        for (class, member) in self.0.iter_mut().enumerate() {
            if classes.bits() & 1 << class != 0 {
                member.join(after);
            }
        }
    }

    #[inline(always)]
    pub fn resolve(&mut self, slot: Slot, time: Time) {
        for member in &mut self.0 {
            member.resolve(slot, time);
        }
    }
}

/// How many fences a hart has passed of each kind, modulo 2^16. Two counts tell cheaply whether
/// a fence lies between two accesses. No rule depends on this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FenceCounts(u64);

impl FenceCounts {
    #[inline(always)]
    pub fn count(&mut self, predecessors: FenceSet, successors: FenceSet) {
        let has = |set: FenceSet, class| u64::from(set.contains(class));
        let later = has(successors, FenceSet::R) | has(successors, FenceSet::W) << 16;
        let earlier = has(predecessors, FenceSet::R) | has(predecessors, FenceSet::W) << 32;
        self.0 = self.0.wrapping_add(earlier * later);
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    /// With the fences whose [`Self::bits`] add up to `bits`.
    pub fn plus(self, bits: u64) -> Self {
        Self(self.0.wrapping_add(bits))
    }

    /// Whether a fence since `earlier` keeps a load or store before a later load or store.
    pub fn orders_since(self, earlier: Self, first_is_store: bool, second_is_store: bool) -> bool {
        let shift = 32 * u32::from(first_is_store) + 16 * u32::from(second_is_store);
        (self.0.wrapping_sub(earlier.0) >> shift) as u16 != 0
    }
}

/// Later loads of these bytes are timed no earlier than this, by rules 2, 3 and 12.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    pub bytes: Bytes,
    pub time: Time,
}

/// What an LR left for its SC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Reservation {
    pub bytes: Bytes,
    /// The LR's position in program order.
    pub index: u64,
    /// No other hart stored to the bytes between the version it read and this time. `None` until
    /// the LR is performed, and for ever if it read a stale version.
    pub intact_until: Option<Time>,
}

/// The ordering state of one hart.
#[derive(Clone, Debug)]
pub struct ReorderBuffer {
    pub(super) hart: HartId,
    pub(super) entries: Vec<Entry>,
    pub(super) live: Slots,
    /// The live entries that are no accesses.
    pub(super) computations: Slots,
    pub(super) borrowed: Slots,
    /// The live plain stores to RAM.
    pub(super) stores: Slots,
    /// The live stores that came before a `fence.i`, so that fetches must see them.
    pub(super) before_fetch: Slots,
    /// The live accesses, by a few bits of their address.
    pub(super) by_word: [Slots; WORD_HEADS],
    pub(super) next_index: u64,
    /// All earlier accesses of each class.
    pub(super) earlier: ByClass,
    /// What fences and acquires demand of later accesses of each class.
    pub(super) gates: ByClass,
    /// All earlier accesses with RCsc annotations.
    pub(super) rcsc: After,
    /// What each register's value depends on.
    pub(super) registers: [After; 64],
    /// What `fflags`, `frm` and, together, all other CSRs depend on.
    pub fflags: After,
    pub frm: Time,
    pub csrs: Time,
    /// No register, CSR or mark holds a later time.
    pub(super) newest_result: Time,
    /// The time and site of the access that stands last in the global memory order.
    pub(super) frontier: (Time, Site),
    pub(super) marks: ArrayVec<Mark, MARKS>,
    pub(super) reservation: Option<Reservation>,
    pub(super) overflow: Option<Box<Overflow>>,
    /// Made by the first vector instruction.
    pub(super) vectors: Option<Box<VectorOrder>>,
    /// The live entries that will read or write vector registers.
    pub(super) vector_users: Slots,
    pub fences: FenceCounts,
}

impl ReorderBuffer {
    pub fn new(hart: HartId) -> Self {
        Self {
            hart,
            entries: Vec::new(),
            live: 0,
            computations: 0,
            borrowed: 0,
            stores: 0,
            before_fetch: 0,
            by_word: [0; WORD_HEADS],
            next_index: 0,
            earlier: ByClass::default(),
            gates: ByClass::default(),
            rcsc: After::default(),
            registers: [After::default(); 64],
            fflags: After::default(),
            frm: 0,
            csrs: 0,
            newest_result: 0,
            frontier: (0, Site::default()),
            marks: ArrayVec::new(),
            reservation: None,
            overflow: None,
            vectors: None,
            vector_users: 0,
            fences: FenceCounts::default(),
        }
    }

    /// Becomes a copy of `other`, reusing this one's memory.
    #[inline]
    pub fn restore(&mut self, other: &Self) {
        let mut entries = std::mem::take(&mut self.entries);
        entries.clone_from(&other.entries);
        *self = Self {
            entries,
            marks: other.marks.clone(),
            overflow: other.overflow.clone(),
            vectors: other.vectors.clone(),
            ..*other
        };
    }

    /// Whether a lack of room may now hide an outcome.
    pub fn is_full(&self) -> bool {
        self.crowded() != 0 || self.marks.is_full()
    }

    /// The entries that have a register, or `fflags`, still to write.
    pub fn producers(&self) -> Slots {
        if self.live == 0 {
            return 0;
        }
        let registers = self.registers.iter();
        registers.fold(self.fflags.slots | self.vector_users, |set, register| {
            set | register.slots
        })
    }

    /// What fences demand of a later access of this class.
    pub fn gate(&self, class: FenceSet) -> After {
        self.gates.of(class)
    }

    /// No later load is timed before this.
    #[inline]
    pub fn floor(&self) -> Time {
        self.gates.of(FenceSet::R).time
    }

    /// Always sound, and hides the early loads that it rules out.
    #[inline]
    pub fn raise_floor(&mut self, time: Time) {
        self.gates.join(FenceSet::R, After::time(time));
    }

    /// Notes accesses that the machine performed without the buffer.
    #[inline]
    pub fn note_performed(&mut self, classes: FenceSet, time: Time) {
        self.earlier.join(classes, After::time(time));
    }

    /// Notes an interrupt or a CSR access that counts as I/O. What a CSR yields may depend on it.
    pub fn signal(&mut self, class: FenceSet, now: Time) {
        self.note_performed(class, now);
        if class == FenceSet::I {
            self.csrs = now;
            self.newest_result = now;
        }
    }

    /// The id that the next access will get.
    pub fn upcoming_id(&self) -> AccessId {
        self.id(self.next_index)
    }

    /// Takes the next place in program order.
    pub fn next_id(&mut self) -> AccessId {
        self.next_index += 1;
        self.id(self.next_index - 1)
    }

    pub fn clear_reservation(&mut self) {
        self.reservation = None;
    }

    /// The entries that keep this hart from running untracked. Only plain stores that nothing has
    /// to wait for may stay behind.
    #[inline]
    pub fn needing_tracking(&self) -> Slots {
        let waited_for = self.borrowed | self.before_fetch | self.gates.of(FenceSet::RW).slots;
        self.live & !self.stores | waited_for | self.rcsc.slots
    }

    /// Does what `fence.i` does: it orders no data access.
    pub fn fence_fetches(&mut self) {
        let may_store = |&slot: &Slot| match self.request(slot) {
            Some(request) => request.kind.writes(),
            None => slot == QUEUE,
        };
        let stores = slots(self.live).filter(may_store);
        self.before_fetch = stores.fold(0, |set, slot| set | 1 << slot);
    }

    /// The stores that must be performed before the hart fetches from their page.
    #[inline(always)]
    pub fn before_fetch(&self) -> Slots {
        self.before_fetch
    }

    /// Lifts the floor over every dependency, so that none needs tracking any more.
    #[inline]
    pub fn forget_dependencies(&mut self) {
        // An untracked load-acquire is a plain load, so rule 7 must hold already.
        self.raise_floor(self.newest_result.max(self.rcsc.time));
        self.marks.clear();
        self.overflow = None;
    }

    pub(super) fn id(&self, index: u64) -> AccessId {
        AccessId {
            hart: self.hart,
            index,
        }
    }

    #[inline(always)]
    pub(super) fn mark(&mut self, bytes: Bytes, time: Time) {
        if bytes.mask != 0 && time > self.floor() {
            self.add_mark(bytes, time);
        }
    }

    fn add_mark(&mut self, bytes: Bytes, time: Time) {
        self.newest_result = self.newest_result.max(time);
        if let Some(mark) = self.marks.iter_mut().find(|mark| mark.bytes == bytes) {
            mark.time = mark.time.max(time);
            return;
        }
        if self.marks.is_full() {
            let oldest = self.marks.remove(0);
            match &mut self.overflow {
                Some(overflow) => overflow.keep_mark(oldest),
                None => self.raise_floor(oldest.time),
            }
        }
        self.marks.push(Mark { bytes, time });
    }
}
