//! The handlers of the operations that are not [common](Op::is_common): one for each class, which
//! looks the operation up as it runs.
//!
//! They ask of their callers what [`super::cpu`] does. Each does all of its instruction or nothing.
#![allow(
    unsafe_op_in_unsafe_fn,
    reason = "every line relies on that one contract"
)]

use super::HartCache;
use super::cpu::{Cpu, Exit, Handler, Reason};
use super::entry::Entry;
use super::handlers::{handler, has_quick_float};
use crate::event::AccessKind;
use crate::hart::{self, BlockRights, FloatState, Hart};
use crate::isa::vector::{Piece, Transfer};
use crate::isa::{CACHE_BLOCK, Class, Inst, Op, Reg, meaning};
use crate::memory::PAGE_SIZE;
use crate::rvwmo::Bytes;

pub(super) fn handler(op: Op) -> Handler {
    match op.class() {
        Class::Configure => configure,
        Class::Vector => compute,
        Class::VectorLoad => transfer::<false>,
        Class::VectorStore => transfer::<true>,
        _ => scalar,
    }
}

handler! { fn configure(cpu) { cpu.finish(configured(cpu)) } }
handler! { fn compute(cpu) { cpu.finish(computed(cpu)) } }
handler! { fn transfer<const STORES: bool>(cpu) { cpu.finish(transferred::<STORES>(cpu)) } }
handler! { fn scalar(cpu) { cpu.finish(executed(cpu)) } }

impl Cpu {
    /// The instruction, and the values of its `rs1` and `rs2`.
    #[inline(always)]
    unsafe fn instruction(self) -> (Inst, u64, u64) {
        let entry = self.entry();
        let inst = Inst {
            op: Op::ALL[entry.link as usize],
            rd: Reg::x(entry.rd),
            rs1: Reg::x(entry.rs1),
            imm: entry.imm,
            uimm: entry.rs3,
            ..Inst::new(Op::Addi)
        };
        (inst, self.get(entry.rs1), self.get(entry.rs2))
    }

    /// Goes on with this value for `rd`, or stops if there is none.
    #[inline(always)]
    unsafe fn finish(self, result: Option<u64>) -> Exit {
        match result {
            None => self.exit(Reason::Slow),
            Some(_) if self.entry().rd == 0 => self.next(self.latest).dispatch(),
            Some(value) => {
                self.set(value);
                self.next(value).dispatch()
            }
        }
    }

    /// The hart, if a vector instruction has nothing to change in `mstatus`.
    #[inline(always)]
    unsafe fn vector_hart<'a>(self) -> Option<&'a mut Hart> {
        let hart = &mut *self.hart;
        (hart.vector_state == FloatState::Dirty && hart.vectors.are_used()).then_some(hart)
    }

    #[inline(always)]
    unsafe fn accrue(self, fflags: u8) {
        (*self.hart).fflags |= fflags;
        (*self.cache).quick_float = has_quick_float(&*self.hart);
    }
}

#[inline(always)]
unsafe fn configured(cpu: Cpu) -> Option<u64> {
    let (inst, rs1, rs2) = cpu.instruction();
    Some(cpu.vector_hart()?.vectors.configure(&inst, rs1, rs2))
}

/// Kept apart, so that its handler has no locals and can end in a jump.
#[inline(never)]
unsafe fn computed(cpu: Cpu) -> Option<u64> {
    let ((inst, rs1, _), hart) = (cpu.instruction(), cpu.vector_hart()?);
    let job = hart.vectors.job(&inst, hart.frm)?;
    if job.semantics().is_float && hart.float_state != FloatState::Dirty {
        return None;
    }
    let (value, fflags) = hart.vectors.execute(&job, rs1, hart.fflags);
    hart.vectors.setup.vstart = 0;
    if fflags != hart.fflags {
        cpu.accrue(fflags);
    }
    Some(value)
}

#[inline(never)]
unsafe fn transferred<const STORES: bool>(cpu: Cpu) -> Option<u64> {
    let ((inst, rs1, rs2), hart) = (cpu.instruction(), cpu.vector_hart()?);
    let vectors = &mut hart.vectors;
    let transfer = vectors.transfer(&inst, rs1, rs2)?;
    let Some((address, bytes)) = transfer.stretch(vectors) else {
        return by_element::<STORES>(cpu, &transfer);
    };
    // A register group is smaller than a page.
    let in_first_page = bytes.len().min((PAGE_SIZE - address % PAGE_SIZE) as usize);
    let next_page = address.wrapping_add(in_first_page as u64);
    let first = cpu.locate(address, 1, STORES)?;
    let second = match in_first_page < bytes.len() {
        true => Some(cpu.locate(next_page, 1, STORES)?),
        false => None,
    };
    if STORES {
        for piece in transfer.merged((address, bytes.clone())) {
            let offset = match (piece.offset - bytes.start, second) {
                (done, Some(second)) if done >= in_first_page => second + done - in_first_page,
                (done, _) => first + done,
            };
            store(
                cpu,
                offset,
                piece.size,
                vectors.read(piece.offset, piece.size),
            );
        }
    } else {
        let (head, tail) = vectors.bytes_mut()[bytes].split_at_mut(in_first_page);
        head.as_mut_ptr()
            .copy_from_nonoverlapping(cpu.ram.add(first), head.len());
        if let Some(second) = second {
            tail.as_mut_ptr()
                .copy_from_nonoverlapping(cpu.ram.add(second), tail.len());
        }
    }
    vectors.setup.vstart = 0;
    Some(0)
}

/// How many fields of elements [`by_element`] takes.
const MOST_PIECES: usize = 256;

/// All addresses are found first, since a load may overwrite its own indices.
#[inline(never)]
unsafe fn by_element<const STORES: bool>(cpu: Cpu, transfer: &Transfer) -> Option<u64> {
    let vectors = &mut (*cpu.hart).vectors;
    let mut pieces = arrayvec::ArrayVec::<_, MOST_PIECES>::new();
    transfer.try_for_each(
        vectors,
        |Piece {
             address,
             offset,
             size,
             ..
         }| {
            pieces
                .try_push((cpu.locate(address, size, STORES)?, offset))
                .ok()
        },
    )?;
    macro_rules! each {
        ($size:literal) => {
            for &(in_ram, offset) in &pieces {
                match STORES {
                    true => cpu.store_with_undo(in_ram, $size, vectors.read(offset, $size)),
                    false => vectors.write(offset, $size, cpu.load(in_ram, $size)),
                }
            }
        };
    }
    match transfer.operands.vd.size() {
        1 => each!(1),
        2 => each!(2),
        4 => each!(4),
        _ => each!(8),
    }
    vectors.setup.vstart = 0;
    Some(0)
}

/// Fixed sizes need no call.
#[inline(always)]
unsafe fn store(cpu: Cpu, offset: usize, size: u8, value: u64) {
    match size {
        8 => cpu.store_with_undo(offset, 8, value),
        4 => cpu.store_with_undo(offset, 4, value),
        2 => cpu.store_with_undo(offset, 2, value),
        _ => cpu.store_with_undo(offset, 1, value),
    }
}

#[inline(never)]
unsafe fn executed(cpu: Cpu) -> Option<u64> {
    let ((inst, rs1, rs2), hart) = (cpu.instruction(), &mut *cpu.hart);
    let (op, class, size) = (inst.op, inst.op.class(), inst.op.size());
    if op.uses_float() && hart.float_state != FloatState::Dirty {
        return None;
    }
    let address = rs1.wrapping_add_signed(inst.offset().into());
    match class {
        Class::Integer => Some(meaning::integer(op, rs1, rs2, inst.imm)),
        Class::Float => {
            let rm = hart::rounding(op, inst.uimm, hart.frm)?;
            let rs1 = if op.rounds() {
                rs1
            } else {
                rs1 | u64::from(inst.uimm)
            };
            let (value, fflags) = meaning::float(op, rs1, rs2, 0, rm);
            cpu.accrue(fflags);
            Some(value)
        }
        Class::ZeroBlock if hart.block_rights.contains(BlockRights::ZERO) => {
            let start = cpu.locate(address & !u64::from(CACHE_BLOCK - 1), 8, true)?;
            for offset in (start..start + usize::from(CACHE_BLOCK)).step_by(8) {
                cpu.store_with_undo(offset, 8, 0);
            }
            Some(0)
        }
        _ if class == Class::Amo || op.is_zalasr_release() => {
            let offset = cpu
                .locate(address, size, class.stores())
                .filter(|_| hart.buffer.live() == 0)?;
            let old = cpu.load(offset, size);
            let kind = match class {
                Class::Load => AccessKind::Load,
                Class::Store => AccessKind::Store,
                _ => AccessKind::Amo,
            };
            if class == Class::Store
                || class == Class::Amo && meaning::swaps(op, old, hart.get(inst.rd))
            {
                cpu.store(offset, size, rs2);
            }
            let (cache, changed) = (&*cpu.cache, cpu.load(offset, size) != old);
            let bytes = Bytes::new(cache.ram_base + offset as u64, size);
            (cpu.undo()).record_atomic(&mut hart.buffer, (kind, bytes), changed, cache.now);
            Some(meaning::loaded(op, old))
        }
        // The floor of a quiescent hart gives a load-acquire all its order.
        Class::Load => Some(meaning::loaded(
            op,
            cpu.load(cpu.locate(address, size, false)?, size),
        )),
        Class::Store => {
            store(cpu, cpu.locate(address, size, true)?, size, rs2);
            Some(0)
        }
        _ => None,
    }
}
