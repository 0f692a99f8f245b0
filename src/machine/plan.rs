//! The environment of a tracked step: where an access goes, and what the scheduler wants of it.

use super::fabric::Fabric;
use super::slice::Slice;
use crate::event::{AccessKind, Model};
use crate::hart::{Env, Exception, Hart, Intent, Plan};
use crate::isa::Extension;
use crate::memory::{Contact, frame_of};
use crate::rvwmo::{Annotation, Place, Request};

const MAX_DETOURS: u32 = 512;

impl Env for Slice<'_, '_> {
    type World = Fabric;

    #[inline]
    fn parts(&mut self) -> (&mut Hart, &mut Fabric) {
        (&mut self.core.harts[self.hart], &mut self.core.fabric)
    }

    #[inline]
    fn locate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception> {
        let fabric = &self.core.fabric;
        match (fabric.lanes[self.hart].tlb).translate(address, intent == Intent::Store) {
            Some(offset) => Ok(Place {
                physical: fabric.ram.physical(offset),
                device: None,
            }),
            None => self.translate(address, size, intent),
        }
    }

    #[inline]
    fn plan(&mut self, request: &Request, data: u64) -> Plan {
        let (hart, pc) = (self.hart, request.pc);
        let plain = matches!(request.kind, AccessKind::Load | AccessKind::Store);
        let simple = (plain || request.kind == AccessKind::Amo) && request.place.device.is_none();
        let may_be_direct = simple && self.is_calm();
        let warm = may_be_direct && (self.core.fabric.storms.is_warm(pc) || self.is_dull(pc));
        // The fast interpreter does just this much, so nothing above may leave a trace.
        if may_be_direct
            && warm
            && let Some(value) = self.core.access_directly(hart, request, data)
        {
            return Plan::Done(value);
        }
        let contact = self.contact(request);
        let in_order = !self.core.settings.strict && self.platform.lacks_fences(pc);
        if !in_order {
            self.join_storm(pc, contact);
        }
        if may_be_direct
            && !warm
            && self.is_calm()
            && let Some(value) = self.core.access_directly(hart, request, data)
        {
            return Plan::Done(value);
        }
        let due = match self.is_calm() {
            true => self.plan_calm(plain && !in_order),
            false if in_order => 0,
            false => self.plan_tracked(request, contact),
        };
        self.core.note_progress(hart, request, contact);
        let mut extra = self.extra_order(pc, plain);
        if in_order {
            self.core.raise_floor(hart);
            extra |= Annotation::AFTER_ALL;
        }
        let window = &mut self.core.harts[hart].window;
        if simple && self.core.paces[hart].window == 0 && window.live() == 0 {
            let before_all = extra.contains(Annotation::BEFORE_ALL);
            return Plan::Done(window.perform_in_order(
                request,
                before_all,
                data,
                &mut self.core.fabric,
            ));
        }
        self.core.prepare_loads(hart);
        Plan::Issue { due, extra }
    }

    fn sc_fails(&mut self) -> bool {
        // An SC may fail now and succeed later, so a loop around one is never stuck.
        self.core.fabric.changes += 1;
        !self.is_calm() && self.core.fabric.storms.sc_fails()
    }

    #[inline]
    fn allows_halfword_pc(&self) -> bool {
        self.core.settings.isa.has(Extension::C)
    }
}

impl Slice<'_, '_> {
    /// Whether the site lies in a runtime library, whose private accesses are never of interest.
    #[inline]
    pub(super) fn is_dull(&self, pc: u64) -> bool {
        !self.core.settings.strict && self.platform.is_trusted(pc)
    }

    #[cold]
    fn translate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception> {
        let mapping = (self.platform).translate(self.core, self.hart, address, size, intent)?;
        let (fabric, physical) = (&mut self.core.fabric, mapping.physical);
        let mut device = None;
        match fabric.ram.find(physical, usize::from(size)) {
            Some(offset) if mapping.cacheable => {
                let tlb = &mut fabric.lanes[self.hart].tlb;
                tlb.insert(address, offset, intent == Intent::Store);
            }
            Some(_) => {}
            None => {
                let found = (fabric.devices.as_ref()).and_then(|all| all.find(physical, size));
                device = Some(found.ok_or(intent.access_fault(address))?);
            }
        }
        Ok(Place { physical, device })
    }

    #[inline]
    fn contact(&mut self, request: &Request) -> Contact {
        let (fabric, Place { physical, device }) = (&mut self.core.fabric, request.place);
        let contested = device.is_some()
            || (fabric.sharing).is_contested(frame_of(fabric.ram.offset(physical)), self.hart);
        let contact = (fabric.words).note(
            request.address & !7,
            self.hart,
            request.kind.writes(),
            contested,
        );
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

    /// Opens the hart's window, or keeps it open, if this access starts a storm or meets one.
    #[inline]
    fn join_storm(&mut self, pc: u64, contact: Contact) {
        let (fabric, strict) = (&mut self.core.fabric, self.core.settings.strict);
        let (progress, storms) = (fabric.progress(), &mut fabric.storms);
        let steps = progress.steps;
        let mut occasion = storms.provokes(pc, contact, progress, || {
            !strict && self.platform.is_trusted(pc)
        });
        if let Some(guide) = &mut self.hooks.guide
            && guide.provokes(pc)
        {
            occasion = occasion.or(Some(storms.strategy().key ^ steps));
        }
        if let Some(occasion) = occasion {
            storms.provoke(occasion);
        }
        if storms.rages(contact, steps) || occasion.is_some() {
            self.keep_window_open();
        }
    }

    #[inline]
    fn plan_calm(&mut self, plain: bool) -> u64 {
        if self.core.harts[self.hart].window.live() != 0 {
            self.limit_detours();
        }
        let (core, hart) = (&mut *self.core, self.hart);
        if !plain || core.settings.model == Model::Tso {
            core.commit(hart);
        }
        let lane = &mut core.fabric.lanes[hart];
        lane.overtaken = lane.store_count();
        0
    }

    /// A held store keeps its page from direct use. A hart that is busy there had better wait for
    /// the store, or let it go.
    #[cold]
    fn limit_detours(&mut self) {
        let (hart, held) = (self.hart, self.core.harts[self.hart].window.live());
        self.core.paces[hart].detours += 1;
        if self.core.paces[hart].detours > MAX_DETOURS && !self.waits_for(held) {
            self.core.drain(hart);
            self.core.quieten(hart);
            let pace = &mut self.core.paces[hart];
            (pace.detours, pace.stalled) = (0, false);
        }
    }

    #[inline]
    fn plan_tracked(&mut self, request: &Request, contact: Contact) -> u64 {
        let core = &mut *self.core;
        let decision = (core.fabric.storms).decide(request.pc, request.kind.writes(), contact);
        if let Some(pause) = decision.leave {
            let resumes = core.fabric.stats.instructions + pause;
            core.fabric.turns.pause(self.hart, resumes);
            core.switch = true;
        }
        match core.settings.model {
            Model::Sc => 0,
            _ => core.due_after(decision.hold, request.kind),
        }
    }

    /// Order beyond the program's own: the allowance for faulty runtimes, and a guide's vetoes.
    #[inline]
    fn extra_order(&mut self, pc: u64, plain: bool) -> Annotation {
        let mut extra = Annotation::empty();
        if self.core.settings.model == Model::Sc {
            // Direct accesses count as made when they ran, so nothing may be timed before now.
            self.core.raise_floor(self.hart);
        }
        if !plain && !self.core.settings.strict && self.platform.is_trusted(pc) {
            extra |= Annotation::SEQ_CST;
        }
        let id = self.core.harts[self.hart].window.upcoming_id();
        if let Some(guide) = &mut self.hooks.guide
            && !guide.may_be_overtaken(id, pc)
        {
            extra |= Annotation::BEFORE_ALL;
        }
        extra
    }
}
