//! The way of one access: straight to RAM if it may, and else to the engine as the policy plans.

use super::bus::Bus;
use super::cpu::Cpu;
use super::output::{Logged, LoggedAccess};
use super::stepper::Stepper;
use crate::event::{AccessKind, Model};
use crate::hart::{Env, Exception, Hart, Intent, Plan};
use crate::isa::{Class, Extension, Inst, Op};
use crate::memory::{Handover, page_of};
use crate::rvwmo::{Annotation, Place, Request};
use crate::sched::{Access, Choice, Contact, Delay, Interest, SiteCounts};
use crate::site::Site;

/// How many accesses an untracked hart sends through the engine for the sake of its held stores.
const MAX_DETOURS: u32 = 512;

/// A vector access of more elements than this moves them by the doubleword, to fit the buffer.
const MOST_ELEMENTS: usize = 16;

impl Env for Stepper<'_> {
    type World = Bus;

    #[inline(always)]
    fn parts(&mut self) -> (&mut Hart, &mut Bus) {
        (self.cpu.hart, self.cpu.bus)
    }

    /// Knows only what the TLB holds. After a fault the slice tries again.
    #[inline(always)]
    fn locate(&mut self, address: u64, _: u8, intent: Intent) -> Result<Place, Exception> {
        let (memory, is_store) = (&self.cpu.bus.memory, intent == Intent::Store);
        let physical = memory.translate(self.cpu.hart.id, address, is_store);
        Ok(Place {
            physical: physical.ok_or(intent.page_fault(address))?,
            device: None,
        })
    }

    fn knows_all_translations(&self) -> bool {
        false
    }

    /// The fast interpreter always merges them.
    fn merges_elements(&mut self, inst: &Inst, count: usize) -> bool {
        let pc = self.cpu.hart.pc;
        count > MOST_ELEMENTS
            || !self.cpu.is_tracked() && self.interest(pc, inst.op.class()).is_warm
    }

    fn make_room(&mut self) {
        let cpu = &mut self.cpu;
        while cpu.hart.buffer.lacks_room_for_piece() {
            cpu.force(1 << cpu.hart.buffer.live().trailing_zeros());
        }
        if !cpu.is_tracked() && cpu.hart.buffer.live() != 0 {
            cpu.make_quiescent();
        }
    }

    #[inline(always)]
    fn site(&mut self) -> Site {
        self.site_at(self.cpu.hart.pc)
    }

    #[inline(always)]
    fn plan(&mut self, request: &Request, inst: &Inst, data: u64) -> Plan {
        let is_ram = request.place.device.is_none();
        let is_logged =
            self.cpu.bus.output.log.is_some() && is_ram && self.log(*request, inst, data);
        // Only the engine keeps the two halves of a quadword together.
        let is_one_word = is_ram && request.op != Op::AmocasQ;
        let interest = (is_one_word && !self.cpu.is_tracked())
            .then(|| self.interest(request.pc, request.op.class()));
        let direct =
            |cpu: &mut Cpu, handover| cpu.access_directly(request, data, handover, !is_logged);
        // The fast interpreter does just this much, so nothing above may leave a trace in the run.
        if let Some(Interest {
            is_warm: true,
            handover,
        }) = interest
            && let Some(value) = direct(&mut self.cpu, handover)
        {
            return Plan::Done(value);
        }

        let trust = self.trust_at(request.pc);
        let mut access = self.profile(request);
        if !trust.stays_in_order()
            && let Some(tracking) = self.cpu.bus.state.search.policy.notice(&access)
        {
            self.track(tracking);
            (access.is_tracked, access.id) = (true, self.cpu.hart.buffer.upcoming_id());
        }
        let cpu = &mut self.cpu;
        if request.kind == AccessKind::Sc {
            // It may fail and a later one succeed, so a loop around it is never stuck.
            cpu.bus.disturb();
        }
        let is_simple = is_one_word
            && !matches!(request.kind, AccessKind::Lr | AccessKind::Sc)
            && !request.op.is_zalasr_release();
        if let Some(Interest {
            is_warm: false,
            handover,
        }) = interest
            && is_simple
            && !access.is_tracked
            && let Some(value) = direct(cpu, handover)
        {
            return Plan::Done(value);
        }

        let mut delay = cpu.bus.state.search.policy.plan(&access);
        if !access.is_tracked {
            cpu.leave_direct_path(request.is_ordered() || trust.stays_in_order());
        }
        if !access.is_tracked || trust.stays_in_order() {
            delay.hold = 0;
        }
        // Direct accesses count as made when they ran, so nothing in order may be timed before now.
        if cpu.bus.config.model == Model::Sc || trust.stays_in_order() {
            cpu.raise_floor();
        }
        cpu.watch_for_spin(request, access.contact);
        cpu.enter_engine(request, data, delay, trust.extra(request.kind), is_simple)
    }

    #[inline]
    fn sc_fails(&mut self) -> bool {
        let fails = self.cpu.is_tracked() && self.cpu.bus.choose(Choice::ScFails) != 0;
        if fails {
            self.cpu.bus.disturb();
        }
        fails
    }

    #[inline(always)]
    fn allows_halfword_pc(&self) -> bool {
        self.cpu.bus.memory.code().isa().has(Extension::C)
    }
}

impl Stepper<'_> {
    /// Whether the instruction is a runtime's, whose private accesses interest no policy. A strict
    /// run looks for the runtime's bugs too.
    #[inline(always)]
    pub fn is_runtime(&mut self, pc: u64, is_atomic: bool) -> bool {
        self.trust_at(pc).covers(is_atomic)
    }

    #[inline(always)]
    pub fn interest(&mut self, pc: u64, class: Class) -> Interest {
        let (site, is_runtime) = (self.site_at(pc), self.is_runtime(pc, class.is_atomic()));
        let (state, search) = (&self.cpu.bus.state, &self.cpu.bus.state.search);
        let counts = search.profile.counts(site);
        let mut interest = search.policy.interest(class, counts, state.progress());
        let is_in_focus = (search.focus.as_ref()).is_some_and(|sites| sites.contains(&site));
        interest.is_warm = (interest.is_warm || is_runtime) && !is_in_focus;
        interest
    }

    /// An access as the policy sees it.
    #[inline(always)]
    pub fn describe(&mut self, request: &Request, contact: Contact) -> Access {
        let is_runtime = self.is_runtime(request.pc, request.kind.is_atomic());
        let Cpu { hart, status, bus } = &self.cpu;
        Access {
            id: hart.buffer.upcoming_id(),
            thread: bus.state.threads.on_hart[hart.id],
            site: request.site,
            pc: request.pc,
            kind: request.kind,
            physical: request.place.physical,
            contact,
            counts: SiteCounts::default(),
            is_runtime,
            is_tracked: status.tracked_for != 0,
            is_undone: false,
            progress: bus.state.progress(),
        }
    }

    /// The same, once the run's profile has taken note of it.
    #[inline(always)]
    fn profile(&mut self, request: &Request) -> Access {
        let (bus, hart) = (&mut *self.cpu.bus, self.cpu.hart.id);
        let Place { physical, device } = request.place;
        let contested = || device.is_some() || bus.memory.is_contested(physical, hart);
        let profile = &mut bus.state.search.profile;
        let contact = match profile.contact(physical, hart, request.kind.writes(), contested) {
            Contact::Private if device.is_some() => Contact::Possible,
            contact => contact,
        };
        let mut access = self.describe(request, contact);
        let profile = &mut self.cpu.bus.state.search.profile;
        access.counts = profile.count(request.site, contact, access.is_runtime);
        if contact == Contact::Transfer && access.counts.transfers == 1 {
            self.cover(request.pc, request.kind.is_atomic());
        }
        access
    }

    #[cold]
    fn cover(&mut self, pc: u64, is_atomic: bool) {
        let (site, trust) = (self.site_at(pc), self.code_at(pc).trust);
        let coverage = &mut self.cpu.bus.output.coverage;
        if coverage.shared_sites.insert(site) {
            log::trace!("shared site at {pc:#x}, {trust:?}");
        }
        coverage.program_shares |= !trust.covers(is_atomic);
    }

    /// Logs the access if it is wanted, and tells whether all those of its page are.
    #[cold]
    fn log(&mut self, request: Request, inst: &Inst, data: u64) -> bool {
        let (pc, kind, physical) = (request.pc, request.kind, request.place.physical);
        let (is_warm, trust) = (
            self.interest(pc, request.op.class()).is_warm,
            self.trust_at(pc),
        );
        let Cpu { hart, bus, .. } = &mut self.cpu;
        let Some(log) = &mut bus.output.log else {
            return false;
        };
        let is_watched = log.pages.contains(&page_of(physical));
        if is_watched || !is_warm {
            let old = bus.memory.read(physical & !7) >> (physical % 8 * 8);
            let changed = (old ^ data) << (64 - 8 * request.size.min(8));
            let annotation = Annotation::of(inst, kind, &bus.config) | trust.extra(kind);
            log.entries.push(Logged::Access(LoggedAccess {
                step: bus.state.clock.steps(),
                nanos: bus.state.clock.nanos(),
                thread: bus.state.threads.on_hart[hart.id],
                hart: hart.id as u8,
                site: request.site,
                is_runtime: trust.covers(kind.is_atomic()),
                kind,
                physical,
                size: request.size,
                is_silent: kind == AccessKind::Store && changed == 0,
                annotation: match request.fails_on(old) {
                    true => annotation.on_failure(),
                    false => annotation,
                },
                fences: hart.buffer.fences,
            }));
        }
        is_watched
    }
}

impl Cpu<'_> {
    /// Returns the bytes read, and 0 for a store or an SC.
    #[inline(always)]
    fn access_directly(
        &mut self,
        request: &Request,
        data: u64,
        handover: Handover,
        caches: bool,
    ) -> Option<u64> {
        let Bus {
            memory,
            output,
            config,
            ..
        } = &mut *self.bus;
        let effect = memory.access_directly(self.hart, (request, data), handover, caches)?;
        if output.events.are_wanted {
            memory.report_direct(
                self.hart,
                (request, effect),
                config.model,
                &mut output.events,
            );
        }
        Some(effect.read.unwrap_or(0))
    }

    /// Readies an untracked hart for an access through the engine, which may have to follow its
    /// direct stores.
    #[inline(always)]
    fn leave_direct_path(&mut self, follows_stores: bool) {
        if self.hart.buffer.live() != 0 && self.bus.state.search.focus.is_none() {
            self.limit_detours();
        }
        if follows_stores || self.bus.config.model == Model::Tso {
            self.commit();
        }
        self.bus.memory.overtake_direct_stores();
    }

    /// A held store keeps its page from direct use. A hart that is busy there had better wait for
    /// the store, or let it go.
    #[cold]
    fn limit_detours(&mut self) {
        self.status.detours += 1;
        if self.status.detours > MAX_DETOURS && !self.waits_for(self.hart.buffer.live(), false) {
            self.drain();
            self.make_quiescent();
            (self.status.detours, self.status.has_waited) = (0, false);
        }
    }

    #[inline(always)]
    fn enter_engine(
        &mut self,
        request: &Request,
        data: u64,
        delay: Delay,
        mut extra: Annotation,
        is_simple: bool,
    ) -> Plan {
        self.bus.state.turns.is_over |= delay.ends_turn;
        self.bus.state.clock.stats.engine_accesses += 1;
        if is_simple && !self.is_tracked() && self.hart.buffer.live() == 0 {
            let buffer = &mut self.hart.buffer;
            return Plan::Done(buffer.perform_in_order(request, delay.keeps_order, data, self.bus));
        }
        if delay.keeps_order {
            extra |= Annotation::BEFORE_ALL;
        }
        self.prepare_loads();
        let due = self.hold(delay.hold, request.kind);
        Plan::Issue { due, extra }
    }
}
