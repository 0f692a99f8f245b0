//! Direct accesses, which bypass the engine, and the ways in and out of that state.
//!
//! A calm hart is *quiet*: no register is pending, no dependency is above its floor, and its
//! buffer holds at most plain stores that nothing waits for. A direct load then counts as made at
//! the floor. A direct store counts as buffered until it is *committed*, and until then a window
//! can *recall* it: undo it and put it in the real buffer. That is how the initialisation of a
//! private object can still be overtaken by the store that publishes it.

use super::Guide;
use super::seat::Seat;
use crate::event::{AccessId, AccessKind, Event, Model};
use crate::fast::{DirectStore, RECALL_STORES};
use crate::isa::{Op, Reg};
use crate::memory::{PAGE_SIZE, frame_of, page_of};
use crate::rvwmo::{Annotation, Bytes, Place, Request, World, order_after, slots};
use arrayvec::ArrayVec;

/// Stores this close above the stack pointer count as stores to the stack.
const STACK_REACH: u64 = 2 * PAGE_SIZE;

impl Seat<'_> {
    /// Makes an access directly, as the fast interpreter would, if the page allows it. Returns
    /// the bytes read, and 0 for a store or an SC.
    #[inline(always)]
    pub fn access_directly(&mut self, request: &Request, data: u64) -> Option<u64> {
        let (hart, window) = (self.hart.id, &mut self.hart.buffer);
        let fabric = &mut *self.fabric;
        let (physical, store) = (request.place.physical, request.kind.writes());
        let mut buffered = slots(window.live()).filter_map(|slot| window.request(slot));
        let (kind, bytes) = (request.kind, request.bytes());
        let is_atomic = kind.is_atomic();
        if buffered.any(move |held| is_atomic || page_of(held.place.physical) == page_of(physical))
            || kind == AccessKind::Sc && !window.is_still_reserved(bytes, fabric.history.now())
        {
            return None;
        }
        let offset = fabric.ram.offset(physical);
        let (frame, access) = (frame_of(offset), (request.address, store));
        let patience = fabric.storms.patience(request.pc, fabric.progress());
        let grant = (fabric.sharing).request(frame, hart, access, patience, &mut fabric.history)?;
        fabric.revoke(offset, grant.revoked);
        window.raise_floor(grant.floor);
        // A store to code must get past the decoded instructions.
        let stores = grant.stores && fabric.code.page_at(frame).is_none();
        if stores {
            fabric.ram.touch(frame);
        }
        fabric.lanes[hart]
            .tlb
            .allow(request.address, offset, stores);

        let old = fabric.ram.word(offset);
        let read = bytes.extract(old);
        let written = request.written(read, data);
        if let Some(value) = written {
            fabric.set_word(offset, bytes.replace(old, value));
        }
        let (lane, pc, size) = (&mut fabric.lanes[hart], request.pc, request.size);
        if is_atomic {
            lane.now = fabric.history.now();
            let changed = written.is_some_and(|value| value != read);
            lane.record_atomic(window, kind, bytes, changed);
            self.note_direct_changes();
        } else if store {
            lane.record(DirectStore {
                offset,
                old,
                pc,
                size,
            });
        }
        let read = kind.reads().then_some(read);
        if self.fabric.observed {
            self.report_direct(request, read, written);
        }
        Some(read.unwrap_or(0))
    }

    #[inline(always)]
    fn report_direct(&mut self, request: &Request, read: Option<u64>, written: Option<u64>) {
        let in_order = self.fabric.config.model == Model::Sc;
        if request.kind.is_atomic() {
            self.report_commits(0);
        }
        let (fabric, window) = (&mut *self.fabric, &mut self.hart.buffer);
        let id = window.next_id();
        fabric.emit(|| request.issued(id));
        if let (AccessKind::Store, Some(value)) = (request.kind, written) {
            fabric.uncommitted.push_back((id, value));
            return self.report_commits(if in_order { 0 } else { RECALL_STORES });
        }
        let time = order_after(if in_order {
            fabric.history.now()
        } else {
            window.floor()
        });
        fabric.emit(|| Event::Perform {
            id,
            time,
            read,
            written,
        });
    }

    /// Reports all uncommitted stores but the newest `keep` as performed.
    fn report_commits(&mut self, keep: usize) {
        let time = order_after(self.fabric.history.now());
        let excess = self.fabric.uncommitted.len().saturating_sub(keep);
        for (id, value) in self.fabric.uncommitted.drain(..excess) {
            let (read, written) = (None, Some(value));
            self.fabric.events.push(Event::Perform {
                id,
                time,
                read,
                written,
            });
        }
    }

    /// Makes the hart's direct stores final. That must precede anything that has to follow them,
    /// and any other hart's access.
    #[inline(always)]
    pub fn commit(&mut self) {
        let lane = &mut self.fabric.lanes[self.hart.id];
        if lane.store_count() == 0 {
            return;
        }
        lane.now = self.fabric.history.now();
        lane.commit(&mut self.hart.buffer);
        self.note_direct_changes();
        if self.fabric.observed {
            self.report_commits(0);
        }
    }

    #[inline(always)]
    pub fn note_direct_changes(&mut self) {
        let changes = std::mem::take(&mut self.lane().changes);
        self.fabric.changes += changes;
        self.pace.stored |= changes != 0;
    }

    /// Starts tracking a calm hart, and takes back some of its latest direct stores.
    pub fn open_window(&mut self, guide: &mut Option<&mut dyn Guide>) {
        self.pace.window = self.fabric.storms.window();
        self.fabric.stats.windows += 1;
        let recalled = self.choose_recalled(guide);
        let (fabric, mut undone) = (&mut *self.fabric, ArrayVec::<_, RECALL_STORES>::new());
        for &(store, annotation) in &recalled {
            let physical = fabric.ram.physical(store.offset);
            let value = Bytes::new(physical, store.size).extract(fabric.ram.word(store.offset));
            fabric.set_word(store.offset, store.old);
            let id = fabric.uncommitted.pop_back().map(|(id, _)| id);
            undone.push((recalled_request(store, physical), id, value, annotation));
        }
        self.commit();
        for (request, id, value, annotation) in undone.into_iter().rev() {
            let hold = self.fabric.storms.hold(request.pc, true);
            let due = self.fabric.due_after(hold, request.kind);
            let window = &mut self.hart.buffer;
            let AccessId { index, .. } = id.unwrap_or_else(|| window.next_id());
            window.recall(&request, (index, value), annotation, due, self.fabric);
        }
        self.perform_due();
    }

    /// The direct stores to recall, newest first, each with the order that it must keep.
    fn choose_recalled(
        &mut self,
        guide: &mut Option<&mut dyn Guide>,
    ) -> ArrayVec<(DirectStore, Annotation), RECALL_STORES> {
        let (fabric, window) = (&mut *self.fabric, &self.hart.buffer);
        let wanted = fabric.storms.recall().min(window.room().saturating_sub(1));
        let (wanted, model) = match fabric.config.model {
            Model::Sc => (0, Annotation::empty()),
            Model::Tso => (wanted, Annotation::RELEASE),
            Model::Rvwmo | Model::Nmca => (wanted, Annotation::empty()),
        };
        let lane = &fabric.lanes[self.hart.id];
        let not_overtaken = lane.store_count() - lane.overtaken;
        let mut ids = fabric.uncommitted.iter().rev().map(|&(id, _)| id);
        let stores = lane.stores().take(wanted).enumerate();
        stores
            .map_while(|(age, store)| {
                let id = ids.next().unwrap_or(window.upcoming_id());
                match (guide.as_deref_mut())
                    .is_none_or(|guide| guide.may_be_overtaken(id, store.pc))
                {
                    true => Some((store, model)),
                    false => {
                        (age < not_overtaken).then_some((store, model | Annotation::BEFORE_ALL))
                    }
                }
            })
            .collect()
    }

    /// Ends a window. Held stores may stay, and keep their pages from direct use meanwhile.
    pub fn close_window(&mut self) {
        let (window, stack) = (&self.hart.buffer, self.hart.get(Reg::SP));
        let on_stack = |request: &Request| request.address.wrapping_sub(stack) < STACK_REACH;
        if !self.fabric.storms.strategy().holds_stack {
            let stores =
                slots(window.live()).filter(|&slot| window.request(slot).is_some_and(on_stack));
            self.force(stores.fold(0, |set, slot| set | 1 << slot));
        }
        self.quieten();
        (self.pace.window, self.pace.stalled) = (0, false);
        let (fabric, window) = (&mut *self.fabric, &self.hart.buffer);
        for request in slots(window.live()).filter_map(|slot| window.request(slot)) {
            let offset = fabric.ram.offset(request.place.physical);
            let revoked = fabric.sharing.pin(frame_of(offset), &mut fabric.history);
            fabric.revoke(offset, revoked);
        }
    }

    /// Makes the hart quiet.
    #[inline(always)]
    pub fn quieten(&mut self) {
        if self.hart.buffer.live() != 0 {
            self.perform_unquiet();
        }
        self.hart.buffer.forget_dependencies();
    }

    fn perform_unquiet(&mut self) {
        loop {
            let window = &self.hart.buffer;
            let unquiet = match self.fabric.config.model {
                Model::Rvwmo | Model::Nmca => window.unquiet() | window.crowded(),
                Model::Tso | Model::Sc => window.live(),
            };
            if unquiet == 0 {
                break;
            }
            self.force(unquiet);
        }
    }
}

/// The virtual address is no longer known, and nothing needs it.
fn recalled_request(store: DirectStore, physical: u64) -> Request {
    Request {
        kind: AccessKind::Store,
        op: Op::Sd,
        pc: store.pc,
        address: 0,
        place: Place {
            physical,
            device: None,
        },
        size: store.size,
        part: None,
    }
}
