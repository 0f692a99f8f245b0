//! The ways into and out of tracking.
//!
//! An untracked hart is *quiescent*: no register is pending, no dependency is above its floor, and
//! its buffer holds at most plain stores that nothing waits for. A direct load then counts as made
//! at the floor. A direct store counts as buffered until it is committed, and until then it can be
//! undone and put in the real buffer. That is how the initialisation of a private object can still
//! be overtaken by the store that publishes it.

use super::cpu::Cpu;
use super::stepper::Stepper;
use crate::event::{AccessKind, Model};
use crate::fast::Undo;
use crate::isa::{Op, Reg};
use crate::memory::{DirectStore, PAGE_SIZE, UNDO_STORES};
use crate::rvwmo::{Annotation, Place, Request, slots};
use crate::sched::{Access, Choice, Contact, Tracking};
use arrayvec::ArrayVec;

/// Stores this close above the stack pointer count as stores to the stack.
const STACK_REACH: u64 = 2 * PAGE_SIZE;

/// A direct store that goes back into the buffer.
struct Recall {
    store: DirectStore,
    request: Request,
    annotation: Annotation,
    hold: u64,
}

impl Stepper<'_> {
    #[inline(always)]
    pub fn track(&mut self, tracking: Tracking) {
        let was_tracked = self.cpu.is_tracked();
        self.cpu.status.tracked_for = tracking.steps.max(1);
        if !was_tracked {
            self.start_tracking(tracking.undo);
        }
    }

    fn start_tracking(&mut self, undo: usize) {
        self.cpu.bus.state.clock.stats.windows += 1;
        let recalls = self.choose_recalls(undo);
        let cpu = &mut self.cpu;
        let undone: ArrayVec<_, UNDO_STORES> = (recalls.iter())
            .map(|recall| cpu.bus.memory.undo(recall.store))
            .collect();
        cpu.commit();
        if cpu.bus.state.search.focus.is_some() {
            cpu.bus.memory.settle_direct_stores();
            if cpu.bus.config.model != Model::Nmca {
                cpu.hart.buffer.allow_overflow();
            }
        }
        for (recall, undone) in recalls.iter().zip(undone).rev() {
            let due = cpu.hold(recall.hold, AccessKind::Store);
            let buffer = &mut cpu.hart.buffer;
            let index = undone.id.unwrap_or_else(|| buffer.next_id()).index;
            let store = (index, undone.value);
            buffer.recall(&recall.request, store, recall.annotation, due, cpu.bus);
        }
        cpu.perform_due();
    }

    /// Up to `wanted` of the latest direct stores, newest first.
    fn choose_recalls(&mut self, wanted: usize) -> ArrayVec<Recall, UNDO_STORES> {
        let room = self.cpu.hart.buffer.room().saturating_sub(1);
        let (wanted, model) = match self.cpu.bus.config.model {
            _ if self.cpu.undo() == Undo::Never => (0, Annotation::empty()),
            Model::Tso => (wanted, Annotation::RELEASE),
            _ => (wanted, Annotation::empty()),
        };
        let stores = self.cpu.bus.memory.undo_log().stores();
        let stores: ArrayVec<_, UNDO_STORES> = stores.take(wanted.min(room)).collect();
        let recall = |(age, (store, is_overtaken)): (usize, (DirectStore, bool))| {
            let request = self.request_of(store);
            let (access, bus) = (
                self.describe(&request, Contact::Private),
                &mut *self.cpu.bus,
            );
            let delay = bus.state.search.policy.plan(&Access {
                id: bus.memory.direct_store_id(age).unwrap_or(access.id),
                is_undone: true,
                ..access
            });
            let mut annotation = model;
            annotation.set(Annotation::BEFORE_ALL, delay.keeps_order);
            (!(delay.keeps_order && is_overtaken)).then_some(Recall {
                store,
                request,
                annotation,
                hold: delay.hold,
            })
        };
        stores.into_iter().enumerate().map_while(recall).collect()
    }

    /// The virtual address is no longer known, and nothing needs it.
    fn request_of(&mut self, store: DirectStore) -> Request {
        Request {
            kind: AccessKind::Store,
            op: Op::Sd,
            pc: store.pc,
            site: self.site_at(store.pc),
            address: 0,
            place: Place {
                physical: self.cpu.bus.memory.ram().physical(store.offset),
                device: None,
            },
            size: store.size,
            part: None,
            expected: 0,
        }
    }
}

impl Cpu<'_> {
    /// Whether the hart's direct stores may be taken back. That only changes after a commit.
    #[inline(always)]
    pub fn undo(&self) -> Undo {
        let state = &self.bus.state;
        let is_alone = state.threads.alone >> self.hart.id & 1 != 0;
        match is_alone || !state.is_seeded() || self.bus.config.model == Model::Sc {
            true => Undo::Never,
            false => Undo::Possible,
        }
    }

    /// When an access that the policy would hold for so long falls due. Under `sc` all later ones
    /// wait for it, which is only of use to a focus.
    #[inline(always)]
    pub fn hold(&mut self, hold: u64, kind: AccessKind) -> u64 {
        let state = &mut self.bus.state;
        if hold != 0 && self.bus.config.model != Model::Sc {
            state.clock.count_hold(kind);
        } else if state.search.focus.is_none() {
            return 0;
        }
        state.clock.due_after(hold)
    }

    /// Held stores may stay, and keep their pages from direct use meanwhile.
    pub fn end_tracking(&mut self) {
        let (buffer, stack) = (&self.hart.buffer, self.hart.get(Reg::SP));
        let on_stack = |request: &Request| request.address.wrapping_sub(stack) < STACK_REACH;
        let stores =
            slots(buffer.live()).filter(|&slot| buffer.request(slot).is_some_and(on_stack));
        let stores = stores.fold(0, |set, slot| set | 1 << slot);
        if stores != 0 && self.bus.choose(Choice::HoldsStack) == 0 {
            self.force(stores);
        }
        self.make_quiescent();
        (self.status.tracked_for, self.status.has_waited) = (0, false);
        let buffer = &self.hart.buffer;
        for request in slots(buffer.live()).filter_map(|slot| buffer.request(slot)) {
            self.bus.memory.pin(request.place.physical);
        }
    }

    #[inline(always)]
    pub fn make_quiescent(&mut self) {
        if self.hart.buffer.live() != 0 {
            self.perform_tracked_entries();
        }
        self.hart.buffer.forget_dependencies();
    }

    /// The entries that cannot stay once tracking ends.
    pub fn tracked_entries(&self) -> u64 {
        let buffer = &self.hart.buffer;
        match self.bus.config.model {
            Model::Rvwmo | Model::Nmca => buffer.needing_tracking() | buffer.crowded(),
            Model::Tso | Model::Sc => buffer.live(),
        }
    }

    fn perform_tracked_entries(&mut self) {
        while let entries @ 1.. = self.tracked_entries() {
            self.force(entries);
        }
    }
}
