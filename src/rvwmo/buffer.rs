//! The entries of a buffer: the hart's unperformed accesses and computations.

use super::access::Access;
use super::order::{After, ReorderBuffer, Reservation};
use super::{Bytes, Computation, Request};
use crate::event::{AccessId, AccessKind};
use crate::isa::vector::Job;
use crate::isa::{Op, Reg};

/// How many accesses and computations a hart can have outstanding before its front end stalls.
pub const BUFFER_SLOTS: usize = 64;

/// Buffered accesses are filed by their doubleword under this many heads.
pub(super) const WORD_HEADS: usize = 16;

/// A place in a hart's buffer.
pub type Slot = usize;

/// A set of slots.
pub type Slots = u64;

/// The members of a set of slots, or of harts.
pub fn slots(mut set: Slots) -> impl Iterator<Item = Slot> {
    std::iter::from_fn(move || {
        let slot = (set != 0).then(|| set.trailing_zeros() as Slot)?;
        set &= set - 1;
        Some(slot)
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Work {
    /// The reservation is an SC's.
    Access(Access, Option<Reservation>),
    Compute(Computation),
    /// Joins the bytes of a misaligned load.
    GatherBytes(Op),
    /// Reads `fflags` while instructions that accrue into it are pending.
    GatherFlags,
    Vector(Job),
    /// Takes so many bytes from this offset into the vector registers, for a store.
    VectorBytes(u16, u8),
    /// Under `nmca`, a sibling's buffered store that this hart has read.
    Borrowed(Access, AccessId),
    /// All the work that has [overflowed](super::overflow).
    Queue,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub work: Work,
    pub after: After,
    pub rd: Reg,
    pub operands: [u64; 3],
    /// The entries that will supply each operand.
    pub producers: [Slots; 3],
    /// The entries that an `amocas` must follow only if it succeeds.
    pub if_it_swaps: Slots,
    /// The scheduler's note of when to perform it; 0 is as soon as the rules allow.
    pub due: u64,
}

impl Entry {
    pub const EMPTY: Self = Self {
        work: Work::GatherFlags,
        after: After { slots: 0, time: 0 },
        rd: Reg::ZERO,
        operands: [0; 3],
        producers: [0; 3],
        if_it_swaps: 0,
        due: 0,
    };

    pub fn access(&self) -> Option<&Access> {
        match &self.work {
            Work::Access(access, _) | Work::Borrowed(access, _) => Some(access),
            _ => None,
        }
    }

    pub fn access_mut(&mut self) -> Option<&mut Access> {
        match &mut self.work {
            Work::Access(access, _) | Work::Borrowed(access, _) => Some(access),
            _ => None,
        }
    }
}

impl ReorderBuffer {
    /// Everything unperformed.
    #[inline]
    pub fn live(&self) -> Slots {
        self.live
    }

    /// Whether the rules let this entry be performed now.
    pub fn is_ready(&self, slot: Slot) -> bool {
        self.blockers(slot) == 0
    }

    /// The entries that must be performed before this one.
    pub fn blockers(&self, slot: Slot) -> Slots {
        self.entries[slot].after.slots
    }

    pub fn due(&self, slot: Slot) -> u64 {
        self.entries[slot].due
    }

    /// The access that waits in this slot; `None` for a computation.
    pub fn request(&self, slot: Slot) -> Option<&Request> {
        self.entries[slot].access().map(|access| &access.request)
    }

    /// Of these accesses, the last in program order.
    pub fn youngest(&self, among: Slots) -> Option<Slot> {
        slots(among).max_by_key(|&slot| self.entries[slot].access().map(|access| access.index))
    }

    /// The slot of the access with this index, while it is unperformed.
    pub fn slot_of(&self, index: u64) -> Option<Slot> {
        let found = self.accesses().find(|(_, access)| access.index == index);
        (found.map(|(slot, _)| slot)).or_else(|| self.overflow.as_ref()?.slot_of(index))
    }

    /// These entries, and all that they wait for.
    pub fn with_blockers(&self, mut entries: Slots) -> Slots {
        let mut seen = 0;
        while let Some(slot) = slots(entries & !seen).next() {
            seen |= 1 << slot;
            entries |= self.blockers(slot);
        }
        entries
    }

    /// When all of these entries, and all that they wait for, will be due.
    pub fn all_due(&self, entries: Slots) -> u64 {
        let dues = slots(self.with_blockers(entries)).map(|slot| self.due(slot));
        dues.max().unwrap_or(0)
    }

    /// A computation whose operands have all arrived.
    pub fn ready_computation(&self) -> Option<Slot> {
        slots(self.computations).find(|&slot| self.is_ready(slot))
    }

    /// The unperformed accesses to any of these bytes.
    pub fn overlapping(&self, bytes: Bytes) -> Slots {
        let queue = (self.overflow.as_ref()).map_or(0, |it| it.overlapping(bytes));
        self.accesses_among(self.near(bytes))
            .filter(|(_, access)| access.bytes.shared(bytes) != 0)
            .fold(queue, |set, (slot, _)| set | 1 << slot)
    }

    /// The unperformed loads that a new load of `bytes` would wait for, although they read other
    /// bytes too. Issued after they are performed, it could be timed before them.
    pub fn wider_loads(&self, bytes: Bytes) -> Slots {
        let is_wider = |load: &Access| {
            let shared = load.bytes.shared(bytes) & load.exposed;
            shared != 0 && shared != load.bytes.mask
        };
        self.accesses()
            .filter(|(_, access)| !access.request.kind.writes() && is_wider(access))
            .fold(0, |set, (slot, _)| set | 1 << slot)
    }

    /// What the buffer's accesses ask for, in program order.
    pub fn requests(&self) -> Vec<Request> {
        let mut accesses: Vec<_> = self.accesses().map(|(_, access)| access).collect();
        accesses.sort_by_key(|access| access.index);
        accesses.iter().map(|access| access.request).collect()
    }

    #[inline(always)]
    pub(super) fn accesses(&self) -> impl Iterator<Item = (Slot, &Access)> {
        self.accesses_among(self.live & !self.computations)
    }

    #[inline(always)]
    pub(super) fn accesses_among(&self, set: Slots) -> impl Iterator<Item = (Slot, &Access)> {
        slots(set).filter_map(|slot| Some((slot, self.entries[slot].access()?)))
    }

    /// The unperformed accesses to the doubleword of these bytes, and perhaps a few others.
    #[inline(always)]
    pub(super) fn near(&self, bytes: Bytes) -> Slots {
        self.by_word[head(bytes)]
    }

    /// Buffers an entry. The front end has made sure of the room.
    #[inline(always)]
    pub(super) fn insert(&mut self, entry: Entry) -> Slot {
        let slot = self.live.trailing_ones() as Slot;
        self.live |= 1 << slot;
        match entry.access() {
            Some(Access { request, bytes, .. }) => {
                let is_plain = request.kind == AccessKind::Store && request.place.device.is_none();
                self.stores |= u64::from(is_plain) << slot;
                self.by_word[head(*bytes)] |= 1 << slot;
            }
            None => self.computations |= 1 << slot,
        }
        if slot == self.entries.len() {
            self.grow();
        }
        self.entries[slot] = entry;
        slot
    }

    #[cold]
    fn grow(&mut self) {
        self.entries.push(Entry::EMPTY);
    }

    /// Frees a slot. Its entry stays readable until the next is inserted.
    #[inline(always)]
    pub(super) fn remove(&mut self, slot: Slot) {
        let others = !(1 << slot);
        self.live &= others;
        self.computations &= others;
        self.borrowed &= others;
        self.stores &= others;
        self.before_fetch &= others;
        if let Some(access) = self.entries[slot].access() {
            self.by_word[head(access.bytes)] &= others;
        }
    }
}

#[inline(always)]
fn head(bytes: Bytes) -> usize {
    (bytes.word / 8) as usize % WORD_HEADS
}
