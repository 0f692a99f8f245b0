//! The front end's side of the buffer: new work arrives in program order and learns what it follows.

use super::access::Access;
use super::buffer::{BUFFER_SLOTS, Entry, Work, slots};
use super::order::{After, ReorderBuffer, Reservation};
use super::{Annotation, Bytes, Config, Request, Slots, World, ppo};
use crate::event::{AccessKind, Model};
use crate::isa::{FenceSet, Inst, Op, Reg, Rounding};

/// With this many entries, the nine of a misaligned load would not fit.
const CROWDED: usize = BUFFER_SLOTS - 8;

/// A register's value, or the promise of one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Operand {
    /// Meaningless while `after.slots` is not empty.
    pub value: u64,
    pub after: After,
}

/// A register-to-register instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Computation {
    Integer { op: Op, imm: i32 },
    Float { op: Op, rm: Rounding },
}

impl Computation {
    fn accrues_flags(self) -> bool {
        matches!(self, Self::Float { op, .. } if op.accrues_flags())
    }
}

impl ReorderBuffer {
    /// What the register's value depends on.
    #[inline(always)]
    pub fn dependency(&self, reg: Reg) -> After {
        self.registers[reg.index() & 63]
    }

    #[inline(always)]
    pub fn set_dependency(&mut self, reg: Reg, after: After) {
        if reg != Reg::ZERO {
            self.registers[reg.index() & 63] = after;
        }
    }

    /// The entries to wait for if the next instruction might not fit.
    #[inline(always)]
    pub fn crowded(&self) -> Slots {
        // Slots are taken from the lowest up, so the first test nearly always settles it.
        match self.live >> (CROWDED - 1) != 0 && self.is_out_of_room() {
            true => self.live,
            false => 0,
        }
    }

    #[cold]
    fn is_out_of_room(&self) -> bool {
        self.room() == 0 || self.overflow.as_ref().is_some_and(|it| it.is_full())
    }

    /// How many more entries would leave the buffer crowded.
    #[inline(always)]
    pub fn room(&self) -> usize {
        CROWDED.saturating_sub(self.live.count_ones() as usize)
    }

    /// Whether an SC of these bytes has an LR to pair with. `None` stands for any bytes.
    pub fn has_reservation(&self, bytes: Option<Bytes>) -> bool {
        self.reservation
            .is_some_and(|reservation| bytes.is_none_or(|bytes| bytes == reservation.bytes))
    }

    /// Computes `rd` now, or later if an operand is pending. Returns the value and its flags.
    #[inline(always)]
    pub fn compute(&mut self, work: Computation, rd: Reg, sources: [Operand; 3]) -> (u64, u8) {
        let mut after = sources[0].after;
        after.join(sources[1].after);
        after.join(sources[2].after);
        let operands = sources.map(|source| source.value);
        let mut result = (0, 0);
        if after.slots == 0 || ppo::guesses_addresses() {
            result = work.evaluate(operands);
        }
        if after.slots != 0 {
            let deferred = self.defer(work, rd, after, &sources);
            after = deferred.after;
            result.0 |= deferred.value;
        }
        self.set_dependency(rd, after);
        if work.accrues_flags() {
            self.fflags.join(after);
        }
        result
    }

    #[inline(never)]
    fn defer(
        &mut self,
        work: Computation,
        rd: Reg,
        after: After,
        sources: &[Operand; 3],
    ) -> Operand {
        if self.must_queue(after.slots) {
            return self.enqueue(Work::Compute(work), rd, after.slots, *sources);
        }
        let slot = self.insert(Entry {
            work: Work::Compute(work),
            after,
            rd,
            operands: sources.map(|source| source.value),
            producers: sources.map(|source| source.after.slots),
            ..Entry::EMPTY
        });
        Operand {
            value: 0,
            after: After::slot(slot),
        }
    }

    /// Makes `rd` the bytes of a misaligned load, which `parts` holds or will hold.
    pub fn gather_bytes(&mut self, op: Op, rd: Reg, parts: Operand) {
        self.gather(Work::GatherBytes(op), rd, parts);
    }

    /// Makes `rd` the value of a CSR that holds `fflags`, with the flags still to come.
    pub fn gather_flags(&mut self, rd: Reg, csr: Operand) {
        self.gather(Work::GatherFlags, rd, csr);
    }

    fn gather(&mut self, work: Work, rd: Reg, so_far: Operand) {
        let mut after = so_far.after;
        if after.slots != 0 {
            after = After::slot(self.insert(Entry {
                work,
                after,
                rd,
                operands: [so_far.value, 0, 0],
                producers: [after.slots, 0, 0],
                ..Entry::EMPTY
            }));
        }
        self.set_dependency(rd, after);
    }

    #[inline(always)]
    pub fn fence(&mut self, inst: &Inst, config: &Config) {
        if inst.op == Op::FenceTso {
            ppo::ppo_04_fence(self, FenceSet::R, FenceSet::R | FenceSet::W);
            ppo::ppo_04_fence(self, FenceSet::W, FenceSet::W);
            return;
        }
        let (predecessors, successors) = (inst.predecessors(), inst.successors());
        ppo::ppo_04_fence(self, predecessors, successors);
        let full = (predecessors & successors).contains(FenceSet::R | FenceSet::W);
        if config.model == Model::Nmca && full && !config.nmca_no_rule3 {
            self.await_borrowed_values(successors);
        }
    }

    /// Orders everything so far, all of it performed, before everything to come.
    pub fn full_fence(&mut self, now: super::Time) {
        self.fences.count(FenceSet::RW, FenceSet::RW);
        self.gates.join(FenceSet::all(), After::time(now));
    }

    /// Takes a new access, and performs it at once if `due` is 0 and the rules allow.
    /// Returns what it gives `rd`.
    #[inline(always)]
    pub fn issue<W: World>(
        &mut self,
        request: &Request,
        annotation: Annotation,
        (rd, address, data): (Reg, Operand, Operand),
        due: u64,
        world: &mut W,
    ) -> Operand {
        let id = self.next_id();
        world.emit(|| request.issued(id));
        let config = *world.config();
        let mut after = ppo::ppo_10_data_dependency(&data);
        after.join(ppo::ppo_09_address_dependency(&address));
        let access = Access {
            dependencies: after.time,
            may_borrow: config.model == Model::Nmca
                && (config.nmca_no_rule3 || !annotation.contains(Annotation::SEQ_CST)),
            ..Access::new(request, id.index)
        };
        let reservation = self.pair(&access);
        after.join(self.demanded_by_fences(request, annotation));
        after.join(self.demanded_by_overlap(&access, reservation, &config));
        if matches!(request.kind, AccessKind::Store | AccessKind::Amo) {
            self.cover(access.bytes);
        }

        let result = if due == 0 && after.slots == 0 {
            let outcome = self.perform_access(&access, reservation, after.time, data.value, world);
            if let Some(offer) = outcome.borrowed {
                self.keep_borrowed(&access, offer);
            }
            Operand {
                value: outcome.value,
                after: After::time(outcome.time),
            }
        } else if self.must_queue(after.slots) {
            let sources = [data, Operand::default(), Operand::default()];
            self.enqueue(Work::Access(access, None), rd, after.slots, sources)
        } else {
            let slot = self.insert(Entry {
                work: Work::Access(access, reservation),
                after,
                rd,
                operands: [data.value, 0, 0],
                producers: [data.after.slots, 0, 0],
                due,
                if_it_swaps: 0,
            });
            self.offer_ready_stores(world);
            Operand {
                value: 0,
                after: After::slot(slot),
            }
        };
        self.precede_later_accesses(request, annotation, result.after);
        result
    }

    /// Starts a reservation for an LR, and hands it over to an SC.
    #[inline(always)]
    fn pair(&mut self, access: &Access) -> Option<Reservation> {
        match access.request.kind {
            AccessKind::Lr => {
                self.reservation = Some(Reservation {
                    bytes: access.bytes,
                    index: access.index,
                    intact_until: None,
                });
                None
            }
            AccessKind::Sc => self.reservation.take(),
            _ => None,
        }
    }

    /// Rules 4 to 7.
    #[inline(always)]
    pub(super) fn demanded_by_fences(&self, request: &Request, annotation: Annotation) -> After {
        let mut after = self.gates.of(request.classes());
        if !annotation.is_empty() {
            after.join(ppo::ppo_06_release(self, request, annotation));
            after.join(ppo::ppo_07_rcsc(self, annotation));
            if annotation.contains(Annotation::AFTER_ALL) {
                after.join(self.earlier.of(FenceSet::all()));
            }
        }
        after
    }

    /// Rules 1, 2, 3, 8 and 12.
    #[inline(always)]
    pub(super) fn demanded_by_overlap(
        &self,
        b: &Access,
        lr: Option<Reservation>,
        config: &Config,
    ) -> After {
        let mut after = After::default();
        let rivals = match b.request.place.device {
            None => self.near(b.bytes),
            Some(_) => self.live,
        };
        for (slot, a) in self.accesses_among(rivals) {
            if ppo::ppo_01_overlapping_store(a, b)
                || ppo::ppo_02_same_address_loads(a, b)
                || ppo::ppo_03_no_atomic_bypass(a, b, config)
                || ppo::ppo_08_paired(a, b, lr.map(|lr| lr.index))
                || ppo::same_device(a, b)
            {
                after.join(After::slot(slot));
            } else if a.request.kind.writes() && b.request.kind.reads() && ppo::exposes(a, b) {
                after.join(ppo::ppo_12_dependent_forwarding(
                    a,
                    self.entries[slot].producers[0],
                ));
            }
        }
        for mark in &self.marks {
            if mark.bytes.shared(b.bytes) != 0 {
                after.join(After::time(mark.time));
            }
        }
        if let Some(overflow) = &self.overflow {
            after.join(overflow.demanded(b.bytes));
        }
        after
    }

    /// A store now lies between the earlier accesses to these bytes and the later ones.
    /// An SC does not count, since it may yet fail.
    #[inline(always)]
    pub(super) fn cover(&mut self, bytes: Bytes) {
        for slot in slots(self.near(bytes)) {
            if let Some(access) = self.entries[slot].access_mut() {
                access.exposed &= !access.bytes.shared(bytes);
            }
        }
        if let Some(overflow) = &mut self.overflow {
            overflow.cover(bytes);
        }
        if !self.marks.is_empty() {
            self.marks.retain(|mark| {
                mark.bytes.mask &= !mark.bytes.shared(bytes);
                mark.bytes.mask != 0
            });
        }
    }

    #[inline(always)]
    pub(super) fn precede_later_accesses(
        &mut self,
        request: &Request,
        annotation: Annotation,
        at: After,
    ) {
        self.earlier.join(request.classes(), at);
        if !annotation.is_empty() {
            ppo::ppo_05_acquire(self, request, annotation, at);
            if annotation.contains(Annotation::RCSC) {
                self.rcsc.join(at);
            }
            if annotation.contains(Annotation::BEFORE_ALL) {
                self.gates.join(FenceSet::all(), at);
            }
        }
    }

    /// Puts back a plain store that the machine had written straight to memory and has undone.
    /// Nothing that must follow it has been performed, and all that it must follow has been.
    pub fn recall<W: World>(
        &mut self,
        request: &Request,
        (index, value): (u64, u64),
        annotation: Annotation,
        due: u64,
        world: &mut W,
    ) {
        let access = Access::new(request, index);
        let mut after = self.demanded_by_fences(request, annotation);
        after.join(self.demanded_by_overlap(&access, None, world.config()));
        self.cover(access.bytes);
        let slot = self.insert(Entry {
            work: Work::Access(access, None),
            after,
            rd: Reg::ZERO,
            operands: [value, 0, 0],
            due,
            ..Entry::EMPTY
        });
        self.precede_later_accesses(request, annotation, After::slot(slot));
        self.offer_ready_stores(world);
    }
}
