//! The short way through the engine, for a quiescent hart with an empty buffer.
//!
//! Such an access is performed at once and reads the newest value. Its time goes into the floor,
//! as do all of a quiescent hart's dependencies, so no rule has anything left to check.

use super::order::Reservation;
use super::perform::publish;
use super::{Bytes, ReorderBuffer, Request, Time, World, order_after, store_order};
use crate::event::AccessKind;
use crate::isa::FenceSet;

impl ReorderBuffer {
    /// Performs a load, store or AMO of RAM, and returns the bytes that it read.
    #[inline(always)]
    pub fn perform_in_order<W: World>(
        &mut self,
        request: &Request,
        before_all: bool,
        register: u64,
        world: &mut W,
    ) -> u64 {
        debug_assert!(self.live == 0);
        let (id, bytes, kind) = (self.next_id(), request.bytes(), request.kind);
        world.emit(|| request.issued(id));
        let known_since = world.claim(self.hart, bytes.word, kind.writes());
        let effect = request.apply(world.read(bytes.word), register);
        if kind.writes() {
            world.before_store(id.hart, request, effect.word);
        }
        let time = match kind.writes() {
            true => publish(world, bytes, effect.word, (id.hart, id.index)),
            false => self.earliest_time(request, world).max(known_since),
        };
        if kind.writes() {
            self.note_performed(FenceSet::W, time);
        }
        if kind.reads() || before_all {
            self.raise_floor(time);
        }
        if time >= self.frontier.0 {
            self.frontier = (time, request.site);
        }
        world.emit(|| match kind.writes() {
            true => effect.performed(id, store_order(time)),
            false => effect.performed(id, order_after(time)),
        });
        effect.read.unwrap_or(0)
    }

    /// Whether an SC of these bytes can succeed with no look at history: its LR read the newest
    /// value, and time has stood still since. Any other hart's store would have moved it.
    #[inline(always)]
    pub fn is_still_reserved(&self, bytes: Bytes, now: Time) -> bool {
        (self.reservation).is_some_and(|lr| lr.bytes == bytes && lr.intact_until == Some(now))
    }

    /// Notes an AMO, LR or SC that the machine performed by itself, after all of the hart's direct
    /// stores.
    #[inline(always)]
    pub fn note_direct_atomic(&mut self, kind: AccessKind, bytes: Bytes, now: Time) {
        self.note_performed(FenceSet::W, now);
        self.raise_floor(now);
        match kind {
            AccessKind::Lr => {
                self.reservation = Some(Reservation {
                    bytes,
                    // An unobserved LR takes no place of its own, and shares the next access's.
                    index: self.next_index,
                    intact_until: Some(now),
                });
            }
            AccessKind::Sc => self.clear_reservation(),
            _ => {}
        }
    }

    /// A time from which on a load reads the newest value.
    #[inline(always)]
    fn earliest_time<W: World>(&self, load: &Request, world: &mut W) -> Time {
        let (bytes, history) = (load.bytes(), world.history());
        let floor = self.floor().max(history.horizon());
        match history.since(bytes.word, floor).next() {
            Some((time, store))
                if store.writer != self.hart || bytes.mask & !store.bytes.mask != 0 =>
            {
                time
            }
            _ => floor,
        }
    }
}
