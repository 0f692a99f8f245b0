//! What a handler has at hand, and how it runs one entry with [`meaning`].
//!
//! Every `unsafe fn` here asks the same of its caller: `at` points into the entries of one of the
//! cache's `pages`, the operation and route are those that `select` chose for that entry, and the
//! other pointers are the exclusive borrows that [`super::handlers::run`] was given.

use super::HartCache;
use super::entry::{Entry, LINK_UNIT};
use crate::event::AccessKind;
use crate::hart::{FloatState, Hart};
use crate::isa::{Class, FenceSet, Inst, Op, Rounding, meaning};
use crate::memory::{DirectStore, UndoLog};
use crate::rvwmo::{Bytes, ppo, written};

pub(super) type Handler =
    unsafe fn(*const Entry, *mut Hart, *mut HartCache, u64, i64, *mut u8) -> Exit;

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
pub(super) struct Exit(pub *const Entry, pub i64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Slow = 0,
    Unlinked = 1,
    /// Unoptimised builds make no tail calls, so they come back here after every handler.
    Bounce = 2,
    /// Translated code may start here.
    Translated = 3,
}

impl Reason {
    pub const ALL: [Self; 4] = [Self::Slow, Self::Unlinked, Self::Bounce, Self::Translated];
}

/// A handler's arguments, which stay in host registers.
#[derive(Clone, Copy)]
pub(super) struct Cpu {
    pub at: *const Entry,
    pub hart: *mut Hart,
    pub cache: *mut HartCache,
    /// The value of the entry's `latest` register.
    pub latest: u64,
    pub budget: i64,
    pub ram: *mut u8,
}

/// What follows an instruction.
pub(super) enum Flow {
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
    pub unsafe fn execute<const OP: u8>(self, [rs1, rs2]: [u64; 2]) -> Flow {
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
                if (*self.hart).buffer.live() != 0 =>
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
                let buffer = &mut (*self.hart).buffer;
                if fence.predecessors().contains(FenceSet::W) {
                    self.undo().commit(buffer, (*self.cache).now);
                }
                ppo::ppo_04_fence(buffer, fence.predecessors(), fence.successors());
                return Flow::Next(self.latest);
            }
            Class::Branch if meaning::taken(op, rs1, rs2) => return Flow::Taken,
            Class::Branch => return Flow::Next(self.latest),
            Class::Float => {
                let quick = (*self.cache).quick_float;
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
        let (cache, buffer) = (&*self.cache, &mut (*self.hart).buffer);
        let bytes = Bytes::new(cache.ram_base + offset as u64, size);
        let old = self.load(offset, size);
        if kind == AccessKind::Sc && !buffer.is_still_reserved(bytes, cache.now) {
            return None;
        }
        if let Some(value) = written(kind, op, old, rs2) {
            self.store(offset, size, value);
        }
        let changed = self.load(offset, size) != old;
        (self.undo()).record_atomic(buffer, (kind, bytes), changed, cache.now);
        Some(if kind.reads() {
            meaning::loaded(op, old)
        } else {
            0
        })
    }

    /// False for a floating-point load or store that has `mstatus.FS` to check or change.
    #[inline(always)]
    pub unsafe fn may_access<const OP: u8>(self) -> bool {
        let op = const { Op::ALL[OP as usize] };
        !op.uses_float() || op.size() == 0 || (*self.hart).float_state == FloatState::Dirty
    }

    /// `earlier` is the result before the latest.
    #[inline(always)]
    pub unsafe fn operands<const ROUTE: u8>(self, earlier: u64) -> [u64; 2] {
        let entry = self.entry();
        match ROUTE {
            route::RS1 => [self.latest, self.get(entry.rs2)],
            route::RS2 => [self.get(entry.rs1), self.latest],
            route::BOTH => [self.latest, earlier],
            _ => [self.get(entry.rs1), self.get(entry.rs2)],
        }
    }

    /// The offset into RAM of an access that may go straight there. A misaligned one may not.
    #[inline(always)]
    pub unsafe fn locate(self, address: u64, size: u8, store: bool) -> Option<usize> {
        (*self.cache).tlb.direct(address, size, store)
    }

    #[inline(always)]
    pub unsafe fn load(self, offset: usize, size: u8) -> u64 {
        let mut bytes = [0; 8];
        (self.ram.add(offset)).copy_to_nonoverlapping(bytes.as_mut_ptr(), usize::from(size));
        u64::from_le_bytes(bytes)
    }

    #[inline(always)]
    pub unsafe fn store(self, offset: usize, size: u8, value: u64) {
        let bytes = value.to_le_bytes();
        (self.ram.add(offset)).copy_from_nonoverlapping(bytes.as_ptr(), usize::from(size));
    }

    #[inline(always)]
    pub unsafe fn undo<'a>(self) -> &'a mut UndoLog {
        &mut *std::ptr::with_exposed_provenance_mut((*self.cache).undo)
    }

    #[inline(always)]
    pub unsafe fn store_with_undo(self, offset: usize, size: u8, value: u64) {
        let (old, pc) = (self.load(offset, size), self.pc());
        self.store(offset, size, value);
        self.undo().record(DirectStore {
            offset,
            old,
            pc,
            size,
        });
    }

    #[inline(always)]
    pub unsafe fn rounding<const OP: u8>(self) -> Option<Rounding> {
        let usable = (*self.hart).float_state == FloatState::Dirty;
        let op = const { Op::ALL[OP as usize] };
        crate::hart::rounding(op, self.entry().link as u8, (*self.hart).frm).filter(|_| usable)
    }

    #[inline(always)]
    pub unsafe fn write_return_address(self) {
        self.set(self.pc().wrapping_add(u64::from(self.entry().rs3)));
    }

    #[inline(always)]
    pub unsafe fn entry<'a>(self) -> &'a Entry {
        &*self.at
    }

    #[inline(always)]
    pub unsafe fn pc(self) -> u64 {
        (*self.cache)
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
    pub unsafe fn get(self, index: u8) -> u64 {
        self.register(index).read()
    }

    #[inline(always)]
    pub unsafe fn set(self, value: u64) {
        self.register(self.entry().rd).write(value);
    }

    #[inline(always)]
    pub unsafe fn next(self, latest: u64) -> Self {
        Self {
            at: self.at.add(1),
            latest,
            ..self
        }
    }

    #[inline(always)]
    pub unsafe fn follow_link(self, budget: i64) -> Exit {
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
    pub unsafe fn dispatch(self) -> Exit {
        if cfg!(debug_assertions) {
            return self.exit(Reason::Bounce);
        }
        self.call(self.entry().handler)
    }

    #[inline(always)]
    pub unsafe fn call(self, handler: Handler) -> Exit {
        handler(
            self.at,
            self.hart,
            self.cache,
            self.latest,
            self.budget,
            self.ram,
        )
    }

    #[inline(always)]
    pub fn exit(self, reason: Reason) -> Exit {
        Exit(
            self.at.map_addr(|address| address | reason as usize),
            self.budget,
        )
    }
}
