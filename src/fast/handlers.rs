//! The handlers. Each runs one or two entries with [`meaning`], then jumps to the next handler.
//!
//! Every `unsafe fn` here asks the same of its caller: `at` points into the entries of one of
//! `pages`, the handler is the one that `select` chose for that entry, and the other pointers are
//! the exclusive borrows that [`run`] was given.

use super::cache::Page;
use super::entry::{Entry, LINK_UNIT};
use super::{DirectStore, Lane};
use crate::event::AccessKind;
use crate::float::INEXACT;
use crate::hart::{FloatState, Hart};
use crate::isa::{Class, FenceSet, Inst, Op, Rounding, meaning};
use crate::memory::{PAGE_SIZE, page_of};
use crate::rvwmo::{Bytes, ppo};

pub(super) type Handler = unsafe fn(*const Entry, *mut Hart, *mut Lane, u64, i64, *mut u8) -> Exit;

/// Where an instruction finds its operands. A value that has just been stored is slow to load
/// again, so the latest results are handed on in host registers.
pub(super) mod route {
    /// Both are in the hart's registers.
    pub const NONE: u8 = 0;
    /// `rs1` is the latest result.
    pub const RS1: u8 = 1;
    /// `rs2` is.
    pub const RS2: u8 = 2;
    /// `rs1` is, and `rs2` is the result before that. Only the second of a pair has both.
    pub const BOTH: u8 = 3;
}

/// The entry that was not run, with a [`Reason`] in its low bits, and the budget at its block's start.
pub(super) struct Exit(*const Entry, i64);

#[derive(Clone, Copy)]
enum Reason {
    Slow = 0,
    Unlinked = 1,
    /// Unoptimised builds make no tail calls, so they come back here after every handler.
    Bounce = 2,
}

/// Where and why the interpreter stopped.
pub(super) struct Stop {
    pub offset: u16,
    pub budget: i64,
    /// Only for want of a link.
    pub unlinked: bool,
}

/// Runs from the first of `start`, which are the last entries of one of `pages`.
#[inline]
pub(super) fn run(
    start: &[Entry],
    pages: &[Page],
    hart: &mut Hart,
    lane: &mut Lane,
    ram: &mut [u8],
    budget: i64,
) -> Stop {
    lane.quick_float = has_quick_float(hart);
    lane.pages = pages.as_ptr().expose_provenance();
    let mut exit = Exit(start.as_ptr(), budget + i64::from(start[0].position));
    loop {
        // SAFETY: `exit.0` is an entry of `pages`: the first one is, and handlers only follow
        // links, fall through, or look in `index`, which `Page`'s invariants keep in bounds.
        // Lanes only hold the ids of pages, and pages are never removed.
        let (entry, reason) = unsafe {
            let Entry {
                handler, latest, ..
            } = *exit.0;
            let latest = hart.registers[usize::from(latest) % 64];
            exit = handler(exit.0, hart, lane, latest, exit.1, ram.as_mut_ptr());
            let reason = exit.0.addr() & 3;
            exit.0 = exit.0.map_addr(|address| address & !3);
            (&*exit.0, reason)
        };
        if reason != Reason::Bounce as usize {
            return Stop {
                offset: entry.offset,
                budget: exit.1 - i64::from(entry.position),
                unlinked: reason == Reason::Unlinked as usize,
            };
        }
    }
}

/// Whether [`meaning::float_if_inexact`] applies to instructions that round as `frm` says.
#[inline(always)]
fn has_quick_float(hart: &Hart) -> bool {
    let nearest = hart.frm == Rounding::NearestEven as u8;
    (hart.fflags & INEXACT != 0) & nearest & (hart.float_state == FloatState::Dirty)
}

/// A handler's arguments, which stay in host registers.
#[derive(Clone, Copy)]
struct Cpu {
    at: *const Entry,
    hart: *mut Hart,
    lane: *mut Lane,
    /// The value of the entry's `latest` register.
    latest: u64,
    budget: i64,
    ram: *mut u8,
}

/// Defines a handler whose body sees its arguments as a [`Cpu`].
macro_rules! handler {
    ($(#[$doc:meta])* fn $name:ident $(<$(const $parameter:ident: $kind:ty),*>)? ($cpu:ident) $body:block) => {
        $(#[$doc])*
        pub(super) unsafe fn $name $(<$(const $parameter: $kind),*>)? (
            at: *const Entry, hart: *mut Hart, lane: *mut Lane, latest: u64, budget: i64, ram: *mut u8,
        ) -> Exit {
            let $cpu = Cpu { at, hart, lane, latest, budget, ram };
            // SAFETY: the caller keeps the contract at the top of this file.
            #[allow(unused_unsafe)]
            unsafe { $body }
        }
    };
}

handler! { fn stop(cpu) { cpu.exit(Reason::Slow) } }
handler! { fn unlinked(cpu) { cpu.exit(Reason::Unlinked) } }
handler! { fn skip(cpu) { cpu.next(cpu.latest).dispatch() } }

handler! {
    /// Joins a block that was decoded earlier.
    fn goto(cpu) { cpu.follow_link(cpu.budget - i64::from(cpu.entry().position)) }
}

handler! {
    fn single<const OP: u8, const ROUTE: u8>(cpu) {
        match cpu.execute::<OP>(cpu.operands::<ROUTE>(0)) {
            Flow::Next(latest) => cpu.next(latest).dispatch(),
            flow => cpu.leave::<OP>(flow),
        }
    }
}

handler! {
    /// Two instructions for one dispatch.
    fn pair<const FIRST: u8, const FIRST_ROUTE: u8, const SECOND: u8, const SECOND_ROUTE: u8>(cpu) {
        let second = match cpu.execute::<FIRST>(cpu.operands::<FIRST_ROUTE>(0)) {
            Flow::Next(latest) => cpu.next(latest),
            flow => return cpu.leave::<FIRST>(flow),
        };
        match second.execute::<SECOND>(second.operands::<SECOND_ROUTE>(cpu.latest)) {
            Flow::Next(latest) => second.next(latest).dispatch(),
            flow => second.leave::<SECOND>(flow),
        }
    }
}

handler! {
    /// A branch or jump that may leave the page. `LINKS` says that `rd` is not `x0`.
    fn far<const OP: u8, const LINKS: bool>(cpu) {
        let (op, entry) = (const { Op::ALL[OP as usize] }, cpu.entry());
        let (rs1, rs2) = (cpu.get(entry.rs1), cpu.get(entry.rs2));
        let target = match op.class() {
            Class::Branch if !meaning::taken(op, rs1, rs2) => return cpu.next(cpu.latest).dispatch(),
            Class::Jalr => rs1.wrapping_add_signed(i64::from(entry.imm)) & !1,
            _ => cpu.pc().wrapping_add_signed(i64::from(entry.imm)),
        };
        let budget = cpu.budget - i64::from(entry.position) - 1;
        let page = (*cpu.lane).code_page(target).filter(|_| budget > 0);
        let pages = std::ptr::with_exposed_provenance::<Page>((*cpu.lane).pages);
        let Some(at) = page.and_then(|page| (*pages.add(page as usize)).find(target)) else {
            return cpu.exit(Reason::Slow);
        };
        if LINKS {
            cpu.write_return_address();
        }
        (*cpu.lane).base = page_of(target);
        let (latest, budget) = (cpu.get((*at).latest), budget + i64::from((*at).position));
        Cpu { at, latest, budget, ..cpu }.dispatch()
    }
}

handler! {
    /// A `jal` within the page. `LINKS` says that `rd` is not `x0`.
    fn near<const LINKS: bool>(cpu) {
        let budget = cpu.budget - i64::from(cpu.entry().position) - 1;
        if budget <= 0 {
            return cpu.exit(Reason::Slow);
        }
        if LINKS {
            cpu.write_return_address();
        }
        cpu.follow_link(budget)
    }
}

handler! {
    /// Floating point in full. Kept apart so that the short cut needs no stack frame.
    #[inline(never)]
    fn float<const OP: u8>(cpu) {
        let entry = cpu.entry();
        let Some(rm) = cpu.rounding::<OP>() else { return cpu.exit(Reason::Slow) };
        let [rs1, rs2, rs3] = [entry.rs1, entry.rs2, entry.rs3].map(|index| cpu.get(index));
        let (result, flags) = meaning::float(const { Op::ALL[OP as usize] }, rs1, rs2, rs3, rm);
        cpu.set(result);
        (*cpu.hart).fflags |= flags;
        (*cpu.lane).quick_float = has_quick_float(&*cpu.hart);
        cpu.next(result).dispatch()
    }
}

handler! {
    /// A load or store as one access for each byte, if they are all in one page.
    #[cold]
    #[inline(never)]
    fn misaligned<const OP: u8>(cpu) {
        let (op, entry) = (const { Op::ALL[OP as usize] }, cpu.entry());
        let (size, is_store) = (op.size(), op.class() == Class::Store);
        let address = cpu.get(entry.rs1).wrapping_add_signed(i64::from(entry.imm));
        let fits = address % PAGE_SIZE + u64::from(size) <= PAGE_SIZE && cpu.may_access::<OP>();
        let Some(offset) = cpu.locate(address, 1, is_store).filter(|_| fits) else {
            return cpu.exit(Reason::Slow);
        };
        if is_store {
            for part in 0..usize::from(size) {
                cpu.store_with_undo(offset + part, 1, cpu.get(entry.rs2) >> (8 * part));
            }
            return cpu.next(cpu.latest).dispatch();
        }
        let result = meaning::loaded(op, cpu.load(offset, size));
        cpu.set(result);
        cpu.next(result).dispatch()
    }
}

/// What follows an instruction.
enum Flow {
    /// The next entry; this is the latest result.
    Next(u64),
    Taken,
    /// It has not been executed.
    Declined,
}

#[allow(
    unsafe_op_in_unsafe_fn,
    reason = "every line relies on the one contract above"
)]
impl Cpu {
    #[inline(always)]
    unsafe fn execute<const OP: u8>(self, [rs1, rs2]: [u64; 2]) -> Flow {
        let (op, entry) = (const { Op::ALL[OP as usize] }, self.entry());
        if !self.may_access::<OP>() {
            return Flow::Declined;
        }
        let address = rs1.wrapping_add_signed(i64::from(entry.imm));
        let size = const { Op::ALL[OP as usize].size() };
        let result = match const { Op::ALL[OP as usize].class() } {
            Class::Integer => meaning::integer(op, rs1, rs2, entry.imm),
            Class::Auipc => self.pc().wrapping_add_signed(i64::from(entry.imm)),
            Class::Load => {
                let Some(offset) = self.locate(address, size, false) else {
                    return Flow::Declined;
                };
                meaning::loaded(op, self.load(offset, size))
            }
            Class::Store => {
                let Some(offset) = self.locate(address, size, true) else {
                    return Flow::Declined;
                };
                self.store_with_undo(offset, size, rs2);
                return Flow::Next(self.latest);
            }
            Class::Amo | Class::Lr | Class::Sc | Class::Fence
                if (*self.hart).window.live() != 0 =>
            {
                return Flow::Declined;
            }
            Class::Amo | Class::Lr | Class::Sc => match self.atomic::<OP>(address, rs2) {
                None => return Flow::Declined,
                Some(_) if entry.rd == 0 => return Flow::Next(self.latest),
                Some(result) => result,
            },
            Class::Fence => {
                let fence = Inst {
                    imm: entry.imm,
                    ..Inst::new(Op::Fence)
                };
                let window = &mut (*self.hart).window;
                if fence.predecessors().contains(FenceSet::W) {
                    (*self.lane).commit(window);
                }
                ppo::ppo_04_fence(window, fence.predecessors(), fence.successors());
                return Flow::Next(self.latest);
            }
            Class::Branch if meaning::taken(op, rs1, rs2) => return Flow::Taken,
            Class::Branch => return Flow::Next(self.latest),
            Class::Float => {
                let quick = (*self.lane).quick_float;
                let quick =
                    quick.then(|| meaning::float_if_inexact(op, rs1, rs2, self.get(entry.rs3)));
                let Some(result) = quick.flatten() else {
                    return Flow::Declined;
                };
                result
            }
            _ => return Flow::Declined,
        };
        self.set(result);
        Flow::Next(result)
    }

    /// Runs an AMO, LR or SC on a hart with an empty buffer, and returns what it gives `rd`.
    #[inline(always)]
    unsafe fn atomic<const OP: u8>(self, address: u64, rs2: u64) -> Option<u64> {
        let op = const { Op::ALL[OP as usize] };
        let (kind, size) = (AccessKind::of_atomic(op), op.size());
        let offset = self.locate(address, size, kind.writes())?;
        let (lane, window) = (&mut *self.lane, &mut (*self.hart).window);
        let bytes = Bytes::new(lane.ram_base + offset as u64, size);
        let old = self.load(offset, size);
        match kind {
            AccessKind::Amo => self.store(offset, size, meaning::amo(op, old, rs2)),
            AccessKind::Sc if !window.is_still_reserved(bytes, lane.now) => return None,
            AccessKind::Sc => self.store(offset, size, rs2),
            _ => {}
        }
        lane.record_atomic(window, kind, bytes, self.load(offset, size) != old);
        Some(if kind.reads() {
            meaning::loaded(op, old)
        } else {
            0
        })
    }

    /// False for a floating-point load or store that has `mstatus.FS` to check or change.
    #[inline(always)]
    unsafe fn may_access<const OP: u8>(self) -> bool {
        let op = const { Op::ALL[OP as usize] };
        !op.uses_float() || op.size() == 0 || (*self.hart).float_state == FloatState::Dirty
    }

    /// `earlier` is the result before the latest.
    #[inline(always)]
    unsafe fn operands<const ROUTE: u8>(self, earlier: u64) -> [u64; 2] {
        let entry = self.entry();
        match ROUTE {
            route::RS1 => [self.latest, self.get(entry.rs2)],
            route::RS2 => [self.get(entry.rs1), self.latest],
            route::BOTH => [self.latest, earlier],
            _ => [self.get(entry.rs1), self.get(entry.rs2)],
        }
    }

    /// Goes on from an instruction that did not fall through.
    #[inline(always)]
    unsafe fn leave<const OP: u8>(self, flow: Flow) -> Exit {
        let budget = self.budget - i64::from(self.entry().position) - 1;
        match flow {
            Flow::Taken if budget > 0 => self.follow_link(budget),
            _ if const { matches!(Op::ALL[OP as usize].class(), Class::Float) } => {
                self.call(float::<OP>)
            }
            _ if const { matches!(Op::ALL[OP as usize].class(), Class::Load | Class::Store) } => {
                self.call(misaligned::<OP>)
            }
            _ => self.exit(Reason::Slow),
        }
    }

    /// The offset into RAM of an access that may go straight there. A misaligned one may not.
    #[inline(always)]
    unsafe fn locate(self, address: u64, size: u8, store: bool) -> Option<usize> {
        (*self.lane).tlb.direct(address, size, store)
    }

    #[inline(always)]
    unsafe fn load(self, offset: usize, size: u8) -> u64 {
        let mut bytes = [0; 8];
        (self.ram.add(offset)).copy_to_nonoverlapping(bytes.as_mut_ptr(), usize::from(size));
        u64::from_le_bytes(bytes)
    }

    #[inline(always)]
    unsafe fn store(self, offset: usize, size: u8, value: u64) {
        let bytes = value.to_le_bytes();
        (self.ram.add(offset)).copy_from_nonoverlapping(bytes.as_ptr(), usize::from(size));
    }

    #[inline(always)]
    unsafe fn store_with_undo(self, offset: usize, size: u8, value: u64) {
        let (old, pc) = (self.load(offset & !7, 8), self.pc());
        self.store(offset, size, value);
        (*self.lane).record(DirectStore {
            offset,
            old,
            pc,
            size,
        });
    }

    #[inline(always)]
    unsafe fn rounding<const OP: u8>(self) -> Option<Rounding> {
        let usable = (*self.hart).float_state == FloatState::Dirty;
        let op = const { Op::ALL[OP as usize] };
        crate::hart::rounding(op, self.entry().link as u8, (*self.hart).frm).filter(|_| usable)
    }

    /// A jump's `rs3` field is free, and holds its length.
    #[inline(always)]
    unsafe fn write_return_address(self) {
        self.set(self.pc().wrapping_add(u64::from(self.entry().rs3)));
    }

    #[inline(always)]
    unsafe fn entry<'a>(self) -> &'a Entry {
        &*self.at
    }

    #[inline(always)]
    unsafe fn pc(self) -> u64 {
        (*self.lane)
            .base
            .wrapping_add(u64::from(self.entry().offset))
    }

    #[inline(always)]
    unsafe fn register(self, index: u8) -> *mut u64 {
        (&raw mut (*self.hart).registers)
            .cast::<u64>()
            .add(usize::from(index))
    }

    #[inline(always)]
    unsafe fn get(self, index: u8) -> u64 {
        self.register(index).read()
    }

    #[inline(always)]
    unsafe fn set(self, value: u64) {
        self.register(self.entry().rd).write(value);
    }

    #[inline(always)]
    unsafe fn next(self, latest: u64) -> Self {
        Self {
            at: self.at.add(1),
            latest,
            ..self
        }
    }

    #[inline(always)]
    unsafe fn follow_link(self, budget: i64) -> Exit {
        let at = self
            .at
            .byte_offset(isize::from(self.entry().link) * LINK_UNIT);
        Self {
            at,
            latest: self.get(self.entry().linked_latest),
            budget: budget + i64::from(self.entry().imm),
            ..self
        }
        .dispatch()
    }

    #[inline(always)]
    unsafe fn dispatch(self) -> Exit {
        if cfg!(debug_assertions) {
            return self.exit(Reason::Bounce);
        }
        self.call(self.entry().handler)
    }

    #[inline(always)]
    unsafe fn call(self, handler: Handler) -> Exit {
        handler(
            self.at,
            self.hart,
            self.lane,
            self.latest,
            self.budget,
            self.ram,
        )
    }

    #[inline(always)]
    fn exit(self, reason: Reason) -> Exit {
        Exit(
            self.at.map_addr(|address| address | reason as usize),
            self.budget,
        )
    }
}
