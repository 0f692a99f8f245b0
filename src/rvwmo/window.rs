//! A hart's unperformed work, and what its later accesses must come after.

use super::access::Access;
use super::issue::Computation;
use super::{Bytes, Request, Time};
use crate::event::{AccessId, AccessKind, HartId};
use crate::isa::{FenceSet, Op, Reg};
use arrayvec::ArrayVec;

/// How many accesses and computations a hart can have outstanding before its front end stalls.
pub const BUFFER_SLOTS: usize = 64;

/// How many per-byte bounds a hart remembers. Forgetting one raises its floor instead.
const MARKS: usize = 16;

/// Buffered accesses are filed by their doubleword under this many heads.
const WORD_HEADS: usize = 16;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Work {
    /// The reservation is an SC's.
    Access(Access, Option<Reservation>),
    Compute(Computation),
    /// Joins the bytes of a misaligned load.
    GatherBytes(Op),
    /// Reads `fflags` while instructions that accrue into it are pending.
    GatherFlags,
    /// Under `nmca`, a sibling's buffered store that this hart has read.
    Borrowed(Access, AccessId),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub work: Work,
    pub after: After,
    pub rd: Reg,
    pub operands: [u64; 3],
    /// The entries that will supply each operand.
    pub producers: [Slots; 3],
    /// The scheduler's note of when to perform it; 0 is as soon as the rules allow.
    pub due: u64,
}

impl Entry {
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

/// The ordering state of one hart.
#[derive(Clone, Debug)]
pub struct Window {
    pub(super) hart: HartId,
    pub(super) entries: Vec<Entry>,
    pub(super) live: Slots,
    /// The live entries that are no accesses.
    pub(super) computations: Slots,
    pub(super) borrowed: Slots,
    /// The live plain stores to RAM.
    stores: Slots,
    /// The live accesses, by a few bits of their address.
    by_word: [Slots; WORD_HEADS],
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
    /// The time and pc of the access that stands last in the global memory order.
    pub(super) frontier: (Time, u64),
    pub(super) marks: ArrayVec<Mark, MARKS>,
    pub(super) reservation: Option<Reservation>,
}

impl Window {
    pub fn new(hart: HartId) -> Self {
        Self {
            hart,
            entries: Vec::new(),
            live: 0,
            computations: 0,
            borrowed: 0,
            stores: 0,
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
            frontier: (0, 0),
            marks: ArrayVec::new(),
            reservation: None,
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
            ..*other
        };
    }

    /// Whether a lack of room may now hide an outcome.
    pub fn is_full(&self) -> bool {
        self.crowded() != 0 || self.marks.is_full()
    }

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

    /// When all of these entries, and all that they wait for, will be due.
    pub fn all_due(&self, mut entries: Slots) -> u64 {
        let (mut seen, mut due) = (0, 0);
        while let Some(slot) = slots(entries & !seen).next() {
            seen |= 1 << slot;
            entries |= self.blockers(slot);
            due = due.max(self.due(slot));
        }
        due
    }

    /// A computation whose operands have all arrived.
    pub fn ready_computation(&self) -> Option<Slot> {
        slots(self.computations).find(|&slot| self.is_ready(slot))
    }

    /// The unperformed accesses to any of these bytes.
    pub fn overlapping(&self, bytes: Bytes) -> Slots {
        self.accesses_among(self.near(bytes))
            .filter(|(_, access)| access.bytes.shared(bytes) != 0)
            .fold(0, |set, (slot, _)| set | 1 << slot)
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

    /// The entries that have a register, or `fflags`, still to write.
    pub fn producers(&self) -> Slots {
        if self.live == 0 {
            return 0;
        }
        let registers = self.registers.iter();
        registers.fold(self.fflags.slots, |set, register| set | register.slots)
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

    /// Notes accesses that the machine performed without the window.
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
    pub fn unquiet(&self) -> Slots {
        self.live & !self.stores | self.borrowed | self.gates.of(FenceSet::RW).slots
    }

    /// Lifts the floor over every dependency, so that none needs tracking any more.
    #[inline]
    pub fn forget_dependencies(&mut self) {
        self.raise_floor(self.newest_result);
        self.marks.clear();
    }

    pub(super) fn id(&self, index: u64) -> AccessId {
        AccessId {
            hart: self.hart,
            index,
        }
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
        self.entries.push(Entry {
            work: Work::GatherFlags,
            after: After::default(),
            rd: Reg::ZERO,
            operands: [0; 3],
            producers: [0; 3],
            due: 0,
        });
    }

    /// Frees a slot. Its entry stays readable until the next is inserted.
    #[inline(always)]
    pub(super) fn remove(&mut self, slot: Slot) {
        let others = !(1 << slot);
        self.live &= others;
        self.computations &= others;
        self.borrowed &= others;
        self.stores &= others;
        if let Some(access) = self.entries[slot].access() {
            self.by_word[head(access.bytes)] &= others;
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
            self.raise_floor(oldest.time);
        }
        self.marks.push(Mark { bytes, time });
    }
}

#[inline(always)]
fn head(bytes: Bytes) -> usize {
    (bytes.word / 8) as usize % WORD_HEADS
}
