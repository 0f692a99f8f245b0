//! The environment of a tracked step: where an access goes, and what the scheduler wants of it.

use super::fabric::Fabric;
use super::platform::Trust;
use super::seat::Seat;
use super::stride::Stride;
use crate::event::{AccessKind, Model};
use crate::hart::{Env, Exception, Hart, Intent, Plan};
use crate::isa::Extension;
use crate::memory::{Contact, frame_of};
use crate::rvwmo::{Annotation, Place, Request};

const MAX_DETOURS: u32 = 512;

impl Env for Stride<'_, '_> {
    type World = Fabric;

    #[inline(always)]
    fn parts(&mut self) -> (&mut Hart, &mut Fabric) {
        (self.seat.hart, self.seat.fabric)
    }

    /// Knows only what the TLB holds. A fault ends the stride, and the slice tries again.
    #[inline(always)]
    fn locate(&mut self, address: u64, _: u8, intent: Intent) -> Result<Place, Exception> {
        let offset = (self.seat.lane().tlb).translate(address, intent == Intent::Store);
        Ok(Place {
            physical: (self.seat.fabric.ram).physical(offset.ok_or(intent.page_fault(address))?),
            device: None,
        })
    }

    #[inline(always)]
    fn plan(&mut self, request: &Request, data: u64) -> Plan {
        let pc = request.pc;
        let plain = !request.kind.is_atomic();
        let simple = (plain || request.kind == AccessKind::Amo) && request.place.device.is_none();
        let may_be_direct = request.place.device.is_none() && self.seat.is_calm();
        let warm = may_be_direct
            && (self.seat.fabric.storms.is_warm(pc, request.op.class())
                || self.trust(pc).covers(!plain));
        // The fast interpreter does just this much, so nothing above may leave a trace.
        if warm && let Some(value) = self.seat.access_directly(request, data) {
            return Plan::Done(value);
        }
        // This SC may fail and a later one succeed, so a loop around it is never stuck.
        self.seat.fabric.changes += u64::from(request.kind == AccessKind::Sc);
        let contact = self.seat.contact(request);
        let trust = self.trust(pc);
        let in_order = trust.stays_in_order();
        if !in_order {
            self.join_storm(pc, contact, trust.covers(!plain));
        }
        if may_be_direct
            && simple
            && !warm
            && self.seat.is_calm()
            && let Some(value) = self.seat.access_directly(request, data)
        {
            return Plan::Done(value);
        }
        let due = match self.seat.is_calm() {
            true => self.seat.plan_calm(plain && !in_order),
            false if in_order => 0,
            false => self.seat.plan_tracked(request, contact),
        };
        self.seat.note_progress(request, contact);
        let extra = self.extra_order(pc, request.kind, trust);
        let seat = &mut self.seat;
        if simple && seat.is_calm() && seat.hart.buffer.live() == 0 {
            let (window, before_all) = (&mut seat.hart.buffer, Annotation::BEFORE_ALL);
            let read =
                window.perform_in_order(request, extra.contains(before_all), data, seat.fabric);
            return Plan::Done(read);
        }
        seat.prepare_loads();
        Plan::Issue { due, extra }
    }

    #[inline]
    fn sc_fails(&mut self) -> bool {
        let fails = !self.seat.is_calm() && self.seat.fabric.storms.sc_fails();
        self.seat.fabric.changes += u64::from(fails);
        fails
    }

    #[inline(always)]
    fn allows_halfword_pc(&self) -> bool {
        self.seat.fabric.code.isa().has(Extension::C)
    }
}

impl Stride<'_, '_> {
    /// Opens the hart's window, or keeps it open, if this access starts a storm or meets one.
    #[inline(always)]
    fn join_storm(&mut self, pc: u64, contact: Contact, dull: bool) {
        let (progress, storms) = (self.seat.fabric.progress(), &mut self.seat.fabric.storms);
        let mut occasion = storms.provokes(pc, contact, progress, dull);
        if let Some(guide) = self.guide
            && guide.provokes(pc)
        {
            occasion = occasion.or(Some(storms.strategy().key ^ progress.steps));
        }
        if let Some(occasion) = occasion {
            storms.provoke(occasion);
        }
        if storms.rages(contact, progress.steps) || occasion.is_some() {
            self.keep_window_open();
        }
    }

    /// Order beyond the program's own: the allowance for faulty runtimes, and a guide's vetoes.
    #[inline(always)]
    fn extra_order(&mut self, pc: u64, kind: AccessKind, trust: Trust) -> Annotation {
        let mut extra = trust.extra(kind);
        // Direct accesses count as made when they ran, so nothing in order may be timed before now.
        if self.seat.fabric.config.model == Model::Sc || trust.stays_in_order() {
            self.seat.raise_floor();
        }
        if let Some(guide) = self.guide
            && !guide.may_be_overtaken(self.seat.hart.buffer.upcoming_id(), pc)
        {
            extra |= Annotation::BEFORE_ALL;
        }
        extra
    }
}

impl Seat<'_> {
    #[inline(always)]
    fn contact(&mut self, request: &Request) -> Contact {
        let (fabric, hart) = (&mut *self.fabric, self.hart.id);
        let Place { physical, device } = request.place;
        let contested = || {
            device.is_some()
                || (fabric.sharing).is_contested(frame_of(fabric.ram.offset(physical)), hart)
        };
        let word = request.address & !7;
        let contact = (fabric.words).note(word, hart, request.kind.writes(), contested);
        if matches!(contact, Contact::News | Contact::Possible) {
            fabric.turns.note_contact();
        }
        if contact == Contact::News && !fabric.storms.is_shared(request.pc) {
            fabric.coverage.shared_sites.insert(request.pc);
        }
        match contact {
            Contact::Private if device.is_some() => Contact::Possible,
            _ => contact,
        }
    }

    #[inline(always)]
    fn plan_calm(&mut self, plain: bool) -> u64 {
        if self.hart.buffer.live() != 0 {
            self.limit_detours();
        }
        if !plain || self.fabric.config.model == Model::Tso {
            self.commit();
        }
        let lane = self.lane();
        lane.overtaken = lane.store_count();
        0
    }

    /// A held store keeps its page from direct use. A hart that is busy there had better wait for
    /// the store, or let it go.
    #[cold]
    fn limit_detours(&mut self) {
        self.pace.detours += 1;
        if self.pace.detours > MAX_DETOURS && !self.waits_for(self.hart.buffer.live()) {
            self.drain();
            self.quieten();
            (self.pace.detours, self.pace.stalled) = (0, false);
        }
    }

    #[inline(always)]
    fn plan_tracked(&mut self, request: &Request, contact: Contact) -> u64 {
        let decision = (self.fabric.storms).decide(request.pc, request.kind.writes(), contact);
        if let Some(pause) = decision.leave {
            self.pause(self.fabric.stats.instructions + pause);
        }
        match self.fabric.config.model {
            Model::Sc => 0,
            _ => self.fabric.due_after(decision.hold, request.kind),
        }
    }
}
