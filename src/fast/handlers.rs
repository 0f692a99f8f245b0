//! The handlers. Each runs one or two entries, then jumps to the next handler.
//!
//! They ask of their callers what [`super::cpu`] does.

use super::cpu::{Cpu, Exit, Flow, Handler, Reason};
use super::entry::Entry;
use super::page::Page;
use super::{HartCache, Reach};
use crate::float::INEXACT;
use crate::hart::{FloatState, Hart};
use crate::isa::{Class, CsrAccess, Inst, Op, Reg, Rounding, meaning};
use crate::memory::{PAGE_SIZE, page_of};

/// Where and why the interpreter stopped.
pub(super) struct Stop {
    pub offset: u16,
    pub budget: i64,
    pub reason: Reason,
}

/// Runs from the first of `start`, with the handler that `select` chose for it. They are the last
/// entries of one of `pages`, or have no jump and end in a stop.
#[inline(always)]
pub(super) fn run(
    (start, mut handler): (&[Entry], Handler),
    pages: &[Page],
    reach: &mut Reach,
    budget: i64,
) -> Stop {
    let Reach { hart, cache, .. } = reach;
    cache.quick_float = has_quick_float(hart);
    cache.may_undo = reach.undo == super::Undo::Possible;
    cache.undo = std::ptr::from_mut(reach.log).expose_provenance();
    cache.pages = pages.as_ptr().expose_provenance();
    let mut exit = Exit(start.as_ptr(), budget + i64::from(start[0].position));
    loop {
        // SAFETY: `exit.0` is an entry of `pages`: the first one is, and handlers only follow
        // links, fall through, or look in `index`, which `Page`'s invariants keep in bounds.
        // Harts only hold the ids of pages, and pages are never removed.
        let (entry, reason) = unsafe {
            let latest = hart.registers[usize::from((*exit.0).latest) % 64];
            let ram = reach.ram.bytes_mut().as_mut_ptr();
            exit = handler(exit.0, *hart, *cache, latest, exit.1, ram);
            let reason = Reason::ALL[exit.0.addr() & 3];
            exit.0 = exit.0.map_addr(|address| address & !3);
            (&*exit.0, reason)
        };
        if reason != Reason::Bounce {
            return Stop {
                offset: entry.offset,
                budget: exit.1 - i64::from(entry.position),
                reason,
            };
        }
        handler = entry.handler;
    }
}

/// Whether [`meaning::float_if_inexact`] applies to instructions that round as `frm` says.
#[inline(always)]
pub(super) fn has_quick_float(hart: &Hart) -> bool {
    let nearest = hart.frm == Rounding::NearestEven as u8;
    (hart.fflags & INEXACT != 0) & nearest & (hart.float_state == FloatState::Dirty)
}

/// Defines a handler whose body sees its arguments as a [`Cpu`].
macro_rules! handler {
    ($(#[$doc:meta])* fn $name:ident $(<$(const $parameter:ident: $kind:ty),*>)? ($cpu:ident) $body:block) => {
        $(#[$doc])*
        pub(super) unsafe fn $name $(<$(const $parameter: $kind),*>)? (
            at: *const Entry, hart: *mut Hart, cache: *mut HartCache, latest: u64, budget: i64, ram: *mut u8,
        ) -> Exit {
            let $cpu = Cpu { at, hart, cache, latest, budget, ram };
            // SAFETY: the caller keeps the contract at the top of `cpu.rs`.
            #[allow(unused_unsafe)]
            unsafe { $body }
        }
    };
}

pub(super) use handler;

handler! { fn stop(cpu) { cpu.exit(Reason::Slow) } }
handler! { fn unlinked(cpu) { cpu.exit(Reason::Unlinked) } }
handler! { fn translated(cpu) { cpu.exit(Reason::Translated) } }
handler! { fn skip(cpu) { cpu.next(cpu.latest).dispatch() } }

handler! {
    /// Joins a block that was decoded earlier.
    fn goto(cpu) { cpu.follow_link(cpu.budget - i64::from(cpu.entry().position)) }
}

handler! {
    fn single<const OP: u8, const ROUTE: u8>(cpu) {
        match cpu.execute::<OP>(cpu.operands::<ROUTE>(0)) {
            Flow::Next(latest) => cpu.next(latest).dispatch(),
            flow => leave::<OP>(cpu, flow),
        }
    }
}

handler! {
    /// Two instructions for one dispatch.
    fn pair<const FIRST: u8, const FIRST_ROUTE: u8, const SECOND: u8, const SECOND_ROUTE: u8>(cpu) {
        let second = match cpu.execute::<FIRST>(cpu.operands::<FIRST_ROUTE>(0)) {
            Flow::Next(latest) => cpu.next(latest),
            flow => return leave::<FIRST>(cpu, flow),
        };
        match second.execute::<SECOND>(second.operands::<SECOND_ROUTE>(cpu.latest)) {
            Flow::Next(latest) => second.next(latest).dispatch(),
            flow => leave::<SECOND>(second, flow),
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
        let page = (*cpu.cache).tlb.code_page(target).filter(|_| budget > 0);
        let pages = std::ptr::with_exposed_provenance::<Page>((*cpu.cache).pages);
        let Some(at) = page.and_then(|page| (*pages.add(page as usize)).find(target)) else {
            return cpu.exit(Reason::Slow);
        };
        if LINKS {
            cpu.write_return_address();
        }
        (*cpu.cache).base = page_of(target);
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
        (*cpu.cache).quick_float = has_quick_float(&*cpu.hart);
        cpu.next(result).dispatch()
    }
}

handler! {
    /// An access to `fflags`, `frm` or `fcsr`. The immediate forms run as those with a register.
    fn float_csr<const OP: u8>(cpu) {
        let (entry, source, hart) = (cpu.entry(), cpu.get(cpu.entry().rs1), &mut *cpu.hart);
        if hart.float_state != FloatState::Dirty {
            return cpu.exit(Reason::Slow);
        }
        let inst = Inst {
            rs1: Reg::x(entry.rs1),
            uimm: entry.rs3,
            ..Inst::new(const { Op::ALL[OP as usize] })
        };
        let old = hart.float_csr(entry.imm);
        if let Some(new) = CsrAccess::new(&inst, source).written(old) {
            hart.set_float_csr(entry.imm, new);
            (*cpu.cache).quick_float = has_quick_float(hart);
        }
        if entry.rd == 0 {
            return cpu.next(cpu.latest).dispatch();
        }
        cpu.set(old);
        cpu.next(old).dispatch()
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

/// Goes on from an instruction that did not fall through.
#[inline(always)]
unsafe fn leave<const OP: u8>(cpu: Cpu, flow: Flow) -> Exit {
    // SAFETY: the caller keeps the contract at the top of `cpu.rs`.
    unsafe {
        let budget = cpu.budget - i64::from(cpu.entry().position) - 1;
        match flow {
            Flow::Taken if budget > 0 => cpu.follow_link(budget),
            _ if const { matches!(Op::ALL[OP as usize].class(), Class::Float) } => {
                cpu.call(float::<OP>)
            }
            _ if const { matches!(Op::ALL[OP as usize].class(), Class::Load | Class::Store) } => {
                cpu.call(misaligned::<OP>)
            }
            _ => cpu.exit(Reason::Slow),
        }
    }
}
