//! The `nmca` model: sibling harts share a store buffer, so stores are not multi-copy atomic.
//!
//! This is weaker than any legal RISC-V machine. A buffered store that waits for nothing is on
//! offer to its hart's sibling. A load that takes the offer keeps the store as a borrowed entry of
//! its own buffer, and whichever hart performs its entry first makes the store visible to all.

use super::access::Access;
use super::buffer::{Entry, Work, slots};
use super::order::{After, ReorderBuffer};
use super::perform::publish;
use super::{Bytes, History, Request, Time, World, store_order};
use crate::event::{AccessId, AccessKind, Event, Model};
use crate::isa::{FenceSet, Reg};

/// A buffered store that a sibling can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Offer {
    pub id: AccessId,
    pub bytes: Bytes,
    pub data: u64,
}

impl ReorderBuffer {
    #[inline(always)]
    pub(super) fn offer_ready_stores<W: World>(&mut self, world: &mut W) {
        if world.config().model == Model::Nmca {
            self.make_offers(world.history());
        }
    }

    #[cold]
    fn make_offers(&mut self, history: &mut History) {
        for slot in slots(self.live) {
            let entry = &mut self.entries[slot];
            if let Work::Access(access, _) = &mut entry.work
                && access.request.kind == AccessKind::Store
                && access.request.place.device.is_none()
                && entry.after.slots == 0
                && !std::mem::replace(&mut access.offered, true)
            {
                history.offers.push(Offer {
                    id: AccessId {
                        hart: self.hart,
                        index: access.index,
                    },
                    bytes: access.bytes,
                    data: access.data(entry.operands[0]),
                });
            }
        }
    }

    /// Withdraws the store's offer, and tells whether the sibling got there first.
    #[inline(always)]
    pub(super) fn was_published_by_sibling<W: World>(&self, store: &Access, world: &mut W) -> bool {
        store.offered && take_offer(self.id(store.index), world).is_none()
    }

    /// The sibling's store that this load could read. To stay coherent, the hart must have no
    /// store of its own to those bytes in its buffer.
    #[cold]
    pub(super) fn sibling_offer<W: World>(&self, load: Bytes, world: &mut W) -> Option<Offer> {
        let sibling = world.sibling(self.hart)?;
        let mut offers = world.history().offers.iter().copied();
        let offer = offers.find(|o| o.id.hart == sibling && o.bytes.shared(load) != 0)?;
        let conflict = |a: &Access| a.request.kind.writes() && a.bytes.shared(offer.bytes) != 0;
        let room = self.crowded() == 0;
        (room && !self.accesses().any(|(_, access)| conflict(access))).then_some(offer)
    }

    /// Later loads read the borrowed store as if it were the hart's own, and later stores follow it.
    #[inline(always)]
    pub(super) fn keep_borrowed(&mut self, load: &Access, offer: Offer) {
        let store = Access {
            request: Request {
                kind: AccessKind::Store,
                part: None,
                ..load.request
            },
            bytes: offer.bytes,
            exposed: offer.bytes.mask,
            dependencies: 0,
            ..*load
        };
        let slot = self.insert(Entry {
            work: Work::Borrowed(store, offer.id),
            after: After::default(),
            rd: Reg::ZERO,
            operands: [offer.bytes.extract(offer.data), 0, 0],
            producers: [0; 3],
            if_it_swaps: 0,
            due: u64::MAX,
        });
        self.borrowed |= 1 << slot;
    }

    /// Makes a borrowed store visible to all, unless it already is.
    pub(super) fn return_borrowed<W: World>(
        &mut self,
        store: &Access,
        id: AccessId,
        world: &mut W,
    ) -> Time {
        if let Some(offer) = take_offer(id, world) {
            world.claim(id.hart, offer.bytes.word, true);
            let time = publish(world, offer.bytes, offer.data, (id.hart, id.index));
            world.emit(|| Event::Perform {
                id,
                time: store_order(time),
                read: None,
                written: Some(offer.bytes.extract(offer.data)),
            });
        }
        let now = world.history().now();
        self.mark(store.bytes, now);
        self.note_performed(FenceSet::R, now);
        // Loads that were issued meanwhile counted on reading it from the buffer.
        for slot in slots(self.live) {
            let entry = &mut self.entries[slot];
            if entry
                .access()
                .is_some_and(|a| a.bytes.shared(store.bytes) != 0)
            {
                entry.after.join(After::time(now));
            }
        }
        now
    }

    /// Hardware rule 3: a full fence completes only once all that its hart has read is visible.
    pub(super) fn await_borrowed_values(&mut self, successors: FenceSet) {
        let borrowed = After {
            slots: self.borrowed,
            time: 0,
        };
        self.gates.join(successors, borrowed);
        for slot in slots(self.live) {
            if let Some(access) = self.entries[slot].access_mut() {
                access.may_borrow = false;
            }
        }
    }
}

fn take_offer<W: World>(id: AccessId, world: &mut W) -> Option<Offer> {
    let offers = &mut world.history().offers;
    let position = offers.iter().position(|offer| offer.id == id)?;
    Some(offers.remove(position))
}
