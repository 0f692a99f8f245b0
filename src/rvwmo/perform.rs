//! Performing an entry: it takes its place in the global memory order.

use super::access::{Access, merge};
use super::buffer::{Work, slots};
use super::history::{HOST, History};
use super::nmca::Offer;
use super::order::{ReorderBuffer, Reservation};
use super::{
    Bytes, Computation, MAX_VERSIONS, Slot, Slots, Time, World, order_after, ppo, store_order,
};
use crate::event::{AccessKind, Event, HartId};
use crate::isa::vector::Vectors;
use crate::isa::{Reg, meaning};
use arrayvec::ArrayVec;

/// What performing an entry leaves for the hart's registers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Completion {
    /// `x0` if a later instruction has overwritten the register.
    pub rd: Reg,
    pub value: u64,
    pub fflags: u8,
    /// An entry that must be performed at once: the other half of an `amocas.q`.
    pub next: Option<Slot>,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub value: u64,
    pub time: Time,
    pub fflags: u8,
    pub borrowed: Option<Offer>,
}

impl Outcome {
    pub fn new(value: u64, time: Time) -> Self {
        Self {
            value,
            time,
            ..Self::default()
        }
    }
}

impl Computation {
    #[inline(always)]
    pub(super) fn evaluate(self, [rs1, rs2, rs3]: [u64; 3]) -> (u64, u8) {
        match self {
            Self::Integer { op, imm } => (meaning::integer(op, rs1, rs2, imm), 0),
            Self::Float { op, rm } => float(op, [rs1, rs2, rs3], rm),
        }
    }
}

/// Keeps the large floating-point `match` out of the integer path.
#[inline(never)]
fn float(op: crate::isa::Op, [rs1, rs2, rs3]: [u64; 3], rm: crate::isa::Rounding) -> (u64, u8) {
    meaning::float(op, rs1, rs2, rs3, rm)
}

/// Writes `data`, already at its place in the doubleword, for all harts to see.
#[inline(always)]
pub(super) fn publish<W: World>(
    world: &mut W,
    bytes: Bytes,
    data: u64,
    (writer, index): (HartId, u64),
) -> Time {
    let old = world.read(bytes.word);
    let time = world.history().record(bytes, old, writer, index);
    world.write(bytes.word, merge(old, data, bytes.mask));
    time
}

impl ReorderBuffer {
    /// Performs an entry that [`Self::is_ready`]. An `amocas` may instead learn that it has more to
    /// wait for.
    pub fn perform<W: World>(
        &mut self,
        slot: Slot,
        vectors: &mut Vectors,
        world: &mut W,
    ) -> Completion {
        debug_assert!(self.live & 1 << slot != 0 && self.is_ready(slot));
        if matches!(self.entries[slot].work, Work::Queue) {
            return self.perform_queued(world);
        }
        let mut next = None;
        if matches!(&self.entries[slot].work, Work::Access(access, _) if access.request.op.compares())
        {
            next = self.upper_half(slot);
            if !self.compare(slot, next, world) {
                return Completion::default();
            }
        }
        self.remove(slot);
        let entry = &self.entries[slot];
        let (rd, earliest, operands) = (entry.rd, entry.after.time, entry.operands);
        let outcome = match entry.work {
            Work::Access(access, lr) => {
                self.perform_access(&access, lr, earliest, operands[0], world)
            }
            Work::Compute(computation) => {
                let (value, fflags) = computation.evaluate(operands);
                Outcome {
                    fflags,
                    ..Outcome::new(value, earliest)
                }
            }
            Work::GatherBytes(op) => Outcome::new(meaning::loaded(op, operands[0]), earliest),
            Work::Vector(job) => {
                let (value, fflags) = vectors.execute(&job, operands[0], 0);
                Outcome {
                    fflags,
                    ..Outcome::new(value, earliest)
                }
            }
            Work::VectorBytes(offset, size) => {
                Outcome::new(vectors.read(offset.into(), size), earliest)
            }
            Work::GatherFlags | Work::Queue => Outcome::new(operands[0], earliest),
            Work::Borrowed(access, id) => Outcome::new(0, self.return_borrowed(&access, id, world)),
        };
        let writes_rd = self.dependency(rd).slots == 1 << slot;
        let accrues = self.fflags.slots & 1 << slot != 0;
        if writes_rd {
            self.registers[rd.index()].resolve(slot, outcome.time);
        }
        if self.vector_users & 1 << slot != 0 {
            self.leave_vectors(slot, &outcome, vectors);
        }
        self.release(slot, &outcome);
        if let Work::Access(access, _) = &self.entries[slot].work {
            if access.request.kind.writes() {
                world.left_buffer(self.hart, &access.request);
            } else if let Some(offer) = outcome.borrowed {
                let load = *access;
                self.keep_borrowed(&load, offer);
            }
        }
        self.offer_ready_stores(world);
        Completion {
            rd: if writes_rd { rd } else { Reg::ZERO },
            value: outcome.value,
            fflags: if accrues { outcome.fflags } else { 0 },
            next,
        }
    }

    /// Tells everything that waited for `slot` its time and its result.
    #[inline(always)]
    pub(super) fn release(&mut self, slot: Slot, outcome: &Outcome) {
        self.earlier.resolve(slot, outcome.time);
        self.gates.resolve(slot, outcome.time);
        self.rcsc.resolve(slot, outcome.time);
        self.fflags.resolve(slot, outcome.time);
        if let Some(overflow) = &mut self.overflow {
            overflow.supply(slot, outcome.value);
        }
        for waiter in slots(self.live) {
            let entry = &mut self.entries[waiter];
            entry.if_it_swaps &= !(1 << slot);
            if entry.after.slots & 1 << slot == 0 {
                continue;
            }
            // Vector work also waits for the earlier users of its destination.
            let is_source =
                !matches!(entry.work, Work::Vector(_)) || entry.producers[1] & 1 << slot != 0;
            entry
                .after
                .resolve(slot, if is_source { outcome.time } else { 0 });
            for operand in 0..3 {
                if entry.producers[operand] & 1 << slot == 0 {
                    continue;
                }
                entry.producers[operand] &= !(1 << slot);
                match &mut entry.work {
                    Work::GatherBytes(_) => entry.operands[operand] |= outcome.value,
                    Work::GatherFlags => entry.operands[operand] |= u64::from(outcome.fflags),
                    Work::Access(access, _) => {
                        entry.operands[operand] = outcome.value;
                        access.dependencies = access.dependencies.max(outcome.time);
                    }
                    _ => entry.operands[operand] = outcome.value,
                }
            }
        }
    }

    /// A load is timed no earlier than `earliest`, and a store takes its data from `register`.
    #[inline(always)]
    pub(super) fn perform_access<W: World>(
        &mut self,
        access: &Access,
        reservation: Option<Reservation>,
        earliest: Time,
        register: u64,
        world: &mut W,
    ) -> Outcome {
        let request = &access.request;
        let mut outcome = match request.kind {
            _ if request.place.device.is_some() => self.perform_io(access, register, world),
            AccessKind::Load | AccessKind::Lr => self.perform_load(access, earliest, world),
            _ => match self.perform_store(access, reservation, register, world) {
                Some(outcome) => outcome,
                None => {
                    world.emit(|| Event::Cancel {
                        id: self.id(access.index),
                    });
                    return Outcome::new(1, 0);
                }
            },
        };
        if request.kind.reads() {
            outcome.value = match request.part {
                Some(part) => outcome.value << (8 * part),
                None => meaning::loaded(request.op, outcome.value),
            };
        }
        if request.kind != AccessKind::Store {
            self.newest_result = self.newest_result.max(outcome.time);
        }
        if outcome.time >= self.frontier.0 {
            self.frontier = (outcome.time, request.site);
        }
        if self.live != 0 {
            let index = access.index;
            let overtaken = self.accesses().filter(move |(_, a)| a.index < index);
            world.reordered(overtaken.map(|(_, a)| a.request.site), request.site);
        }
        outcome
    }

    /// Performs a store, AMO or SC. `None` if the SC fails.
    #[inline(always)]
    fn perform_store<W: World>(
        &mut self,
        access: &Access,
        reservation: Option<Reservation>,
        register: u64,
        world: &mut W,
    ) -> Option<Outcome> {
        let (bytes, kind) = (access.bytes, access.request.kind);
        let id = self.id(access.index);
        if kind == AccessKind::Store && self.was_published_by_sibling(access, world) {
            return Some(Outcome::new(0, world.history().now()));
        }
        let known_since = world.claim(self.hart, bytes.word, true);
        if kind == AccessKind::Sc && !self.is_atomic(reservation, known_since, world.history()) {
            return None;
        }
        let effect = access.request.apply(world.read(bytes.word), register);
        world.before_store(id.hart, &access.request, effect.word);
        let time = publish(world, bytes, effect.word, (id.hart, id.index));
        if kind == AccessKind::Amo && access.request.is_upper_half() {
            world.history().join_latest();
        }
        world.emit(|| effect.performed(id, store_order(time)));
        let readable_from = match access.forwards(world.config()) {
            true => ppo::ppo_12_dependent_forwarding(access, 0).time,
            false => time,
        };
        let exposed = Bytes {
            mask: access.exposed,
            ..bytes
        };
        self.mark(exposed, readable_from);
        Some(Outcome::new(effect.read.unwrap_or(0), time))
    }

    /// The atomicity axiom: no other hart has stored to the bytes since the store the LR read.
    fn is_atomic(&self, lr: Option<Reservation>, known_since: Time, history: &History) -> bool {
        if !ppo::atomicity_enforced() {
            return true;
        }
        let Some((lr, since)) = lr.and_then(|lr| Some((lr, lr.intact_until?))) else {
            return false;
        };
        since >= known_since.max(history.horizon()) && self.lost_bytes(&lr, since, history) == 0
    }

    /// The reserved bytes that another hart has stored to after `since`.
    pub(super) fn lost_bytes(&self, lr: &Reservation, since: Time, history: &History) -> u8 {
        let (mut open, mut lost) = (lr.bytes.mask, 0);
        for (_, version) in history.since(lr.bytes.word, since) {
            if version.writer != self.hart {
                lost |= version.bytes.mask & open;
            } else if version.index < lr.index {
                // The LR read this store from the buffer; what came before it does not matter.
                open &= !version.bytes.mask;
            }
        }
        lost
    }

    /// The load value axiom. The load picks one time, never one per byte, so it cannot tear.
    #[inline(always)]
    fn perform_load<W: World>(
        &mut self,
        access: &Access,
        earliest: Time,
        world: &mut W,
    ) -> Outcome {
        let bytes = access.bytes;
        let known_since = world.claim(self.hart, bytes.word, access.request.kind == AccessKind::Lr);
        let (buffered, forwarded) = self.buffered_bytes(bytes, access.index);
        let mut word = merge(world.read(bytes.word), buffered, forwarded);
        let may_be_early = world.allows_early_load();
        let aim = may_be_early.then(|| world.choose_time(self.id(access.index)));
        let (wanted, latest) = match aim {
            Some(None) => (MAX_VERSIONS, Time::MAX),
            Some(Some(time)) => (1, time),
            None => (1, Time::MAX),
        };
        let mut is_stale = false;
        let history = world.history();
        let now = history.now();
        let bound = history.between_stores(earliest.max(known_since).max(history.horizon()));

        let mut versions = ArrayVec::<(Time, u64), MAX_VERSIONS>::new();
        let mut open = bytes.mask & !forwarded;
        for (time, version) in history.since(bytes.word, bound) {
            let overwritten = version.bytes.mask & open;
            if version.writer == self.hart {
                // Its own earlier store wins at any earlier time too.
                open &= !overwritten;
            } else if overwritten != 0 {
                match time <= latest {
                    true => versions.push((time, word)),
                    false => is_stale = true,
                }
                word = merge(word, version.old, overwritten);
            }
            if open == 0 || versions.len() == wanted {
                break;
            }
        }
        if versions.len() < wanted {
            versions.push((bound, word));
        }

        let offer = match access.may_borrow && wanted > 1 && forwarded == 0 {
            true => self.sibling_offer(bytes, world),
            false => None,
        };
        let count = versions.len() + usize::from(offer.is_some());
        let choice = if count > 1 {
            world.choose_version(access.request.site, count)
        } else {
            0
        };
        let borrowed = offer.filter(|_| choice == versions.len());
        let (time, word) = match borrowed {
            Some(offer) => (
                versions[0].0,
                merge(versions[0].1, offer.data, offer.bytes.mask),
            ),
            None => versions[choice],
        };

        self.mark_stores_read(access, forwarded, time, world.history());
        if is_stale || choice > 0 {
            world.read_stale();
            if time < self.frontier.0 {
                world.reordered([self.frontier.1], access.request.site);
            }
        } else if access.request.kind == AccessKind::Lr {
            self.confirm_reservation(access.index, now);
        }
        let value = bytes.extract(word);
        world.emit(|| Event::Perform {
            id: self.id(access.index),
            time: order_after(time),
            read: Some(value),
            written: None,
        });
        Outcome {
            borrowed,
            ..Outcome::new(value, time)
        }
    }

    /// What this hart's unperformed stores before `index` put in `bytes`, and which they cover.
    #[inline(always)]
    pub(super) fn buffered_bytes(&self, bytes: Bytes, index: u64) -> (u64, u8) {
        match self.near(bytes) {
            0 => (0, 0),
            stores => self.merge_stores(stores, bytes, index),
        }
    }

    fn merge_stores(&self, stores: Slots, bytes: Bytes, index: u64) -> (u64, u8) {
        let (mut data, mut covered, mut latest) = (0, 0, [0; 8]);
        for (slot, store) in self.accesses_among(stores) {
            let shared = store.bytes.shared(bytes);
            if shared == 0 || store.index >= index || !store.request.kind.writes() {
                continue;
            }
            for byte in slots(u64::from(shared)) {
                if store.index >= latest[byte] {
                    latest[byte] = store.index;
                    data = merge(data, store.data(self.entries[slot].operands[0]), 1 << byte);
                }
            }
            covered |= shared;
        }
        (data, covered)
    }

    /// Keeps later loads from reading anything older than this load did.
    #[inline(always)]
    fn mark_stores_read(&mut self, load: &Access, forwarded: u8, at: Time, history: &History) {
        let mut open = load.exposed & !forwarded;
        for (time, version) in history.since(load.bytes.word, self.floor()) {
            let mask = version.bytes.mask & open;
            if version.writer == self.hart {
                open &= !mask;
            } else if time <= at {
                let bytes = Bytes { mask, ..load.bytes };
                self.mark(bytes, ppo::ppo_02_same_or_later_store(time));
                open &= !mask;
            }
            if open == 0 {
                break;
            }
        }
    }

    /// The LR at `index` has read the newest version.
    fn confirm_reservation(&mut self, index: u64, now: Time) {
        let confirm = |reservation: &mut Option<Reservation>| {
            if let Some(lr) = reservation.as_mut().filter(|lr| lr.index == index) {
                lr.intact_until = Some(now);
            }
        };
        confirm(&mut self.reservation);
        for slot in slots(self.live) {
            if let Work::Access(_, reservation) = &mut self.entries[slot].work {
                confirm(reservation);
            }
        }
    }

    /// A device access is never forwarded, merged, repeated or early.
    #[inline(always)]
    fn perform_io<W: World>(&mut self, access: &Access, register: u64, world: &mut W) -> Outcome {
        let request = &access.request;
        let (physical, size) = (request.place.physical, request.size);
        let read = (request.kind.reads()).then(|| world.device_load(physical, size));
        let effect = request.apply(access.bytes.deposit(read.unwrap_or(0)), register);
        let (time, order) = match effect.written {
            Some(value) => {
                world.device_store(physical, size, value);
                let time = world.history().tick();
                (time, store_order(time))
            }
            None => (world.history().now(), order_after(world.history().now())),
        };
        world.emit(|| effect.performed(self.id(access.index), order));
        Outcome::new(effect.read.unwrap_or(0), time)
    }

    /// Stores for the kernel or the host. The hart has no access to these bytes outstanding.
    pub fn host_store<W: World>(&mut self, physical: u64, size: u8, value: u64, world: &mut W) {
        let bytes = Bytes::new(physical, size);
        world.claim(self.hart, bytes.word, true);
        let time = publish(world, bytes, bytes.deposit(value), (HOST, 0));
        self.mark(bytes, time);
        world.emit(|| Event::HostStore {
            is_dma: false,
            hart: self.hart,
            time: store_order(time),
            physical,
            size,
            value,
        });
    }

    /// Stores for a device. This hart has no part in it, and may still read what was there before.
    pub fn device_store<W: World>(&self, physical: u64, size: u8, value: u64, world: &mut W) {
        let bytes = Bytes::new(physical, size);
        world.claim(self.hart, bytes.word, true);
        let time = publish(world, bytes, bytes.deposit(value), (HOST, 0));
        world.emit(|| Event::HostStore {
            is_dma: true,
            hart: self.hart,
            time: store_order(time),
            physical,
            size,
            value,
        });
    }

    /// Loads for the kernel or the host: the doubleword as this hart would see it now. The hart
    /// cannot read anything older there afterwards.
    pub fn host_load<W: World>(&mut self, bytes: Bytes, world: &mut W) -> u64 {
        let newest = world.history().since(bytes.word, self.floor()).next();
        if let Some((time, _)) = newest {
            self.mark(bytes, time);
        }
        let (buffered, covered) = self.buffered_bytes(bytes, u64::MAX);
        merge(world.read(bytes.word), buffered, covered)
    }

    /// The entries to perform before [`Self::host_load`] can answer.
    pub fn unforwardable(&self, bytes: Bytes) -> Slots {
        slots(self.overlapping(bytes)).fold(0, |set, slot| {
            let entry = &self.entries[slot];
            match entry.access().map(|access| access.request.kind) {
                Some(AccessKind::Amo | AccessKind::Sc) | None => set | 1 << slot,
                _ => set | entry.producers[0],
            }
        })
    }
}
