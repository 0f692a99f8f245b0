//! A digest of the engine's state that leaves out what can no longer matter.
//!
//! Times and positions in program order grow for ever, so they are hashed as ranks. With that, a
//! loop that waits comes back to a state that a search has seen.

use std::hash::{Hash, Hasher};

use super::Time;
use super::access::Access;
use super::buffer::{Work, slots};
use super::history::{History, Version};
use super::order::{After, ReorderBuffer, Reservation};
use crate::event::AccessId;

/// A 128-bit hash: among a billion states, two collide with a chance below 10^-20.
#[derive(Default)]
pub struct Fingerprint {
    state: u128,
    /// No load will be timed before this.
    base: Time,
    /// For each time from `base` on, how many stores up to it matter.
    ranks: Vec<u32>,
}

impl Fingerprint {
    /// Starts anew with the stores after `base`, the earliest time that any load can still take.
    pub fn start(&mut self, history: &History, base: Time) {
        self.state = 0x243f_6a88_85a3_08d3_1319_8a2e_0370_7344;
        self.base = base.max(history.horizon());
        self.ranks.clear();
        self.ranks
            .resize((history.now() - self.base) as usize + 1, 0);
        // A spinning AMO rewrites a value without end. Of such a run of stores, a load can tell
        // only where each writer's last one stands, and whether another follows it.
        let mut later_writers = 0;
        let writer = |version: &Version| 1u64.checked_shl(version.writer as u32).unwrap_or(0);
        for time in (self.base + 1..=history.now()).rev() {
            let version = history.at(time);
            let mut matters = true;
            if time > self.base + 1 && time < history.now() && is_repetition(history, time) {
                let is_repeated = |version| later_writers & writer(version) != 0;
                matters = !is_repeated(version) || !is_repeated(history.at(time - 1));
                later_writers |= writer(version);
            } else {
                later_writers = 0;
            }
            if matters {
                (
                    version.bytes,
                    version.old,
                    version.writer,
                    version.continues,
                )
                    .hash(self);
                self.ranks[(time - self.base) as usize] = 1;
            }
        }
        let mut rank = 0;
        for count in &mut self.ranks {
            rank += *count;
            *count = rank;
        }
        (rank, history.offers.len()).hash(self);
        for offer in &history.offers {
            (offer.id.hart, offer.bytes, offer.data).hash(self);
        }
    }

    /// Adds a hart's ordering state, with the dependencies of a set of `registers`. None of the
    /// hart's loads will be timed before `horizon`.
    pub fn add_buffer(
        &mut self,
        buffer: &ReorderBuffer,
        registers: u64,
        horizon: Time,
        history: &History,
    ) {
        let horizon = horizon.max(self.base);
        let summaries = buffer.earlier.0.iter().chain(&buffer.gates.0);
        let registers = slots(registers).map(|index| &buffer.registers[index]);
        for &after in summaries
            .chain(registers)
            .chain([&buffer.rcsc, &buffer.fflags])
        {
            self.add_after(after, horizon);
        }
        self.add_after(After::time(buffer.frm), horizon);
        if let Some(order) = &buffer.vectors {
            for &after in order.written.iter().chain([&order.fixed_point]) {
                self.add_after(after, horizon);
            }
            self.add_after(After::time(order.length), horizon);
            order.readers.hash(self);
            slots(order.loads).for_each(|slot| (slot, order.sinks[slot]).hash(self));
        }
        // Their order depends on the path that was taken, so they are summed.
        let before_marks = self.state;
        let mut sum = before_marks;
        for mark in buffer.marks.iter().filter(|mark| mark.time > horizon) {
            self.state = before_marks;
            mark.bytes.hash(self);
            self.add_after(After::time(mark.time), horizon);
            sum = sum.wrapping_add(self.state);
        }
        self.state = sum;
        self.add_reservation(buffer, buffer.reservation, history);
        buffer.live.hash(self);
        for entry in slots(buffer.live).map(|slot| &buffer.entries[slot]) {
            (entry.rd, entry.operands, entry.producers, entry.if_it_swaps).hash(self);
            self.add_after(entry.after, horizon);
            match entry.work {
                Work::Access(access, reservation) => {
                    self.add_access(buffer, &access, horizon);
                    self.add_reservation(buffer, reservation, history);
                    offer_position(buffer.id(access.index), history).hash(self);
                }
                Work::Borrowed(access, id) => {
                    self.add_access(buffer, &access, horizon);
                    offer_position(id, history).hash(self);
                }
                computation => computation.hash(self),
            }
        }
    }

    pub fn value(&self) -> u128 {
        self.state
    }

    fn add_after(&mut self, after: After, horizon: Time) {
        let rank = self.ranks[(after.time.max(horizon) - self.base) as usize];
        (after.slots, rank).hash(self);
    }

    fn add_access(&mut self, buffer: &ReorderBuffer, access: &Access, horizon: Time) {
        let request = &access.request;
        (request.pc, request.kind, request.part, access.bytes).hash(self);
        (access.exposed, access.may_borrow, access.offered).hash(self);
        self.add_position(buffer, access.index);
        self.add_after(After::time(access.dependencies), horizon);
    }

    /// A position in program order, as the buffered accesses that precede it and that stand at it.
    fn add_position(&mut self, buffer: &ReorderBuffer, index: u64) {
        let (mut before, mut at) = (0u64, 0u64);
        for (slot, access) in buffer.accesses() {
            before |= u64::from(access.index < index) << slot;
            at |= u64::from(access.index == index) << slot;
        }
        (before, at).hash(self);
    }

    fn add_reservation(
        &mut self,
        buffer: &ReorderBuffer,
        lr: Option<Reservation>,
        history: &History,
    ) {
        lr.map(|lr| lr.bytes).hash(self);
        if let Some(lr) = lr {
            self.add_position(buffer, lr.index);
            let lost = lr
                .intact_until
                .map(|since| buffer.lost_bytes(&lr, since, history));
            lost.hash(self);
        }
    }
}

/// Whether the store at `time` left its bytes as the store before it wrote them.
fn is_repetition(history: &History, time: Time) -> bool {
    let [before, this, after] = [time - 1, time, time + 1].map(|time| history.at(time));
    before.bytes == this.bytes && after.bytes.word == this.bytes.word && after.old == this.old
}

fn offer_position(id: AccessId, history: &History) -> Option<usize> {
    history.offers.iter().position(|offer| offer.id == id)
}

impl Hasher for Fingerprint {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        for chunk in bytes.chunks(8) {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            // Each step is a bijection of the state, so inputs that differ once never collide.
            let mixed = self.state ^ u128::from(u64::from_le_bytes(word));
            let product = mixed.wrapping_mul(0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645);
            self.state = product ^ product >> 67;
        }
    }

    fn finish(&self) -> u64 {
        self.state as u64
    }
}
