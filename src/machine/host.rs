//! Guest memory as the kernel, the host and debuggers reach it.

use super::Core;
use crate::event::{Event, HartId};
use crate::isa::FenceSet;
use crate::memory::{PAGE_SIZE, page_of};
use crate::rvwmo::{Bytes, store_order};
use std::ops::Range;

/// Fewer bytes than this always go through the engine.
const BULK_BYTES: usize = 128;

/// Splits bytes into naturally aligned accesses: each one's address, and its place in the buffer.
fn aligned_pieces(physical: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let address = physical + done as u64;
        let fits = (length - done).checked_ilog2()?;
        let size = 1 << address.trailing_zeros().min(fits).min(3);
        done += size;
        Some((address, done - size..done))
    })
}

fn little_endian(bytes: &[u8]) -> u64 {
    let mut value = [0; 8];
    value[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(value)
}

impl Core {
    /// Reads RAM as it is now. False outside RAM.
    pub fn peek(&self, physical: u64, buffer: &mut [u8]) -> bool {
        let ram = self.bus.memory.ram();
        let Some(offset) = ram.find(physical, buffer.len()) else {
            return false;
        };
        buffer.copy_from_slice(&ram.bytes()[offset..][..buffer.len()]);
        true
    }

    /// Reads RAM as `hart` would see it now, its buffered stores included. False outside RAM.
    pub fn host_read(&mut self, hart: HartId, physical: u64, buffer: &mut [u8]) -> bool {
        let inside = self.peek(physical, buffer);
        if !inside || !self.is_seeded() {
            return inside;
        }
        if self.is_bulk(hart, physical, buffer.len()) {
            self.raise_floor_past(hart, physical);
            self.note_host_access(hart, FenceSet::R);
            return true;
        }
        self.obey_fences(hart, FenceSet::R);
        for (address, piece) in aligned_pieces(physical, buffer.len()) {
            let bytes = Bytes::new(address, piece.len() as u8);
            self.force(hart, self.harts[hart].buffer.unforwardable(bytes));
            let word = self.harts[hart].buffer.host_load(bytes, &mut self.bus);
            let value = bytes.extract(word).to_le_bytes();
            buffer[piece.clone()].copy_from_slice(&value[..piece.len()]);
        }
        self.note_host_access(hart, FenceSet::R);
        true
    }

    /// Stores on behalf of `hart`, after its own accesses to those bytes. The stores leave history
    /// and break reservations. False outside RAM.
    pub fn host_write(&mut self, hart: HartId, physical: u64, data: &[u8]) -> bool {
        if self.bus.memory.ram().find(physical, data.len()).is_none() {
            return false;
        }
        self.commit();
        if self.is_bulk(hart, physical, data.len()) {
            self.write_in_bulk(hart, physical, data);
            return true;
        }
        self.obey_fences(hart, FenceSet::W);
        for (address, piece) in aligned_pieces(physical, data.len()) {
            let size = piece.len() as u8;
            self.force(
                hart,
                self.harts[hart]
                    .buffer
                    .overlapping(Bytes::new(address, size)),
            );
            // The platform knows of its own stores.
            let watched = self.bus.state.io.watched.take();
            let buffer = &mut self.harts[hart].buffer;
            buffer.host_store(address, size, little_endian(&data[piece]), &mut self.bus);
            self.bus.state.io.watched = watched;
        }
        self.note_host_access(hart, FenceSet::W);
        true
    }

    /// Stores for a device, in order. No hart is ordered by that. False outside RAM.
    pub fn device_write(&mut self, physical: u64, data: &[u8]) -> bool {
        if self.bus.memory.ram().find(physical, data.len()).is_none() {
            return false;
        }
        self.commit();
        for (address, piece) in aligned_pieces(physical, data.len()) {
            // A direct load would see the new value, and still count as made at its hart's floor.
            if piece.start == 0 || address.is_multiple_of(PAGE_SIZE) {
                self.bus.memory.share_with_device(address);
            }
            let (mut value, size) = ([0; 8], piece.len() as u8);
            value[..piece.len()].copy_from_slice(&data[piece]);
            let value = u64::from_le_bytes(value);
            (self.harts[0].buffer).device_store(address, size, value, &mut self.bus);
        }
        true
    }

    /// Whether these bytes are worth copying at once, and no other hart could tell.
    fn is_bulk(&self, hart: HartId, physical: u64, length: usize) -> bool {
        let state = &self.bus.state;
        let is_one_hart = state.turns.running() & !(1 << hart) == 0;
        length >= BULK_BYTES
            && page_of(physical) == page_of(physical + length as u64 - 1)
            && (!state.is_seeded() || state.threads.alone >> hart & 1 != 0 && is_one_hart)
            && !self.is_buffering()
    }

    fn write_in_bulk(&mut self, hart: HartId, physical: u64, data: &[u8]) {
        // A time for each byte is enough for its pieces.
        (self.bus.memory).overwrite(hart, physical, data, data.len() as u64);
        self.bus.state.turns.wake_all();
        if self.bus.output.events.are_wanted {
            let first = self.bus.memory.now() - data.len() as u64 + 1;
            for (time, (physical, piece)) in (first..).zip(aligned_pieces(physical, data.len())) {
                self.emit(Event::HostStore {
                    is_dma: false,
                    hart,
                    time: store_order(time),
                    physical,
                    size: piece.len() as u8,
                    value: little_endian(&data[piece]),
                });
            }
        }
        self.cpu(hart).raise_floor();
        self.note_host_access(hart, FenceSet::W);
    }

    /// The kernel runs on the caller's hart, so the caller's earlier fences order its accesses.
    fn obey_fences(&mut self, hart: HartId, class: FenceSet) {
        self.force(hart, self.harts[hart].buffer.gate(class).slots);
    }

    /// So do its later fences.
    fn note_host_access(&mut self, hart: HartId, class: FenceSet) {
        let now = self.bus.memory.now();
        self.harts[hart].buffer.signal(class, now);
    }

    /// Gives the page at `physical` new contents, padded with zeros, and no history. If it has
    /// been in use, [`Self::fence_all`] must have come since. Outside RAM it does nothing.
    pub fn new_page(&mut self, physical: u64, contents: &[u8]) {
        let (memory, physical) = (&mut self.bus.memory, page_of(physical));
        let Some(offset) = memory.ram().find(physical, PAGE_SIZE as usize) else {
            return;
        };
        memory.renew(offset, &contents[..contents.len().min(PAGE_SIZE as usize)]);
        self.emit(Event::NewPage { physical });
    }

    /// Has the platform polled after each store to the doubleword at `physical`.
    pub fn watch(&mut self, physical: u64) {
        if let Some(offset) = self.bus.memory.ram().find(physical, 1) {
            self.bus.state.io.watched = Some(physical & !7);
            self.bus.memory.watch(offset);
        }
    }

    /// The hart that has stored to the watched doubleword since the last call.
    pub fn take_watched_store(&mut self) -> Option<HartId> {
        self.bus.state.io.watched_store.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_are_aligned_and_cover_the_bytes() {
        let pieces: Vec<_> = aligned_pieces(0x1003, 16).collect();
        let expected = [
            (0x1003, 0..1),
            (0x1004, 1..5),
            (0x1008, 5..13),
            (0x1010, 13..15),
            (0x1012, 15..16),
        ];
        assert_eq!(pieces, expected);
    }
}
