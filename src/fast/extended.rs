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
use super::vector_cache::Key;
use super::vector_kernels::Kernel;
use crate::event::AccessKind;
use crate::hart::{self, BlockRights, FloatState, Hart};
use crate::isa::vector::{Piece, Transfer, VL, VLENB};
use crate::isa::{CACHE_BLOCK, Class, Inst, Op, Reg, meaning};
use crate::memory::{DirectStore, PAGE_SIZE};
use crate::rvwmo::Bytes;

/// Whether it only reads `vl`, `vtype` or `vlenb`.
pub(super) fn reads_length(inst: &Inst) -> bool {
    inst.op == Op::Csrrs && inst.rs1 == Reg::ZERO && (VL..=VLENB).contains(&(inst.imm as u16))
}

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
handler! {
    fn compute(cpu) {
        match ran_kernel(cpu) {
            Some(()) => cpu.next(cpu.latest).dispatch(),
            None => cpu.call(compute_slowly),
        }
    }
}
handler! { #[inline(never)] fn compute_slowly(cpu) { cpu.finish(computed(cpu)) } }
handler! {
    fn transfer<const STORES: bool>(cpu) {
        match copied::<STORES>(cpu) {
            Some(()) => cpu.next(cpu.latest).dispatch(),
            None => cpu.call(transfer_slowly::<STORES>),
        }
    }
}
handler! {
    #[inline(never)]
    fn transfer_slowly<const STORES: bool>(cpu) { cpu.finish(transferred::<STORES>(cpu)) }
}
handler! {
    /// For an instruction that [`reads_length`].
    fn read_csr(cpu) { cpu.finish(cpu.vector_hart().and_then(|hart| hart.vectors.csr(cpu.entry().imm as u16))) }
}
handler! { fn scalar(cpu) { cpu.finish(executed(cpu)) } }

#[inline(always)]
fn decoded(entry: &Entry) -> Inst {
    Inst {
        op: Op::ALL[entry.link as usize],
        rd: Reg::x(entry.rd),
        rs1: Reg::x(entry.rs1),
        imm: entry.imm,
        uimm: entry.rs3,
        ..const { Inst::new(Op::Addi) }
    }
}

impl Cpu {
    /// The instruction, and the values of its `rs1` and `rs2`.
    #[inline(always)]
    unsafe fn instruction(self) -> (Inst, u64, u64) {
        let entry = self.entry();
        (decoded(entry), self.get(entry.rs1), self.get(entry.rs2))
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

#[inline(always)]
unsafe fn ran_kernel(cpu: Cpu) -> Option<()> {
    let (entry, hart) = (cpu.entry(), cpu.vector_hart()?);
    let key = Key::new(entry, &hart.vectors, hart.frm)?;
    let kernel = (*cpu.cache).vectors.kernels.get(key)?;
    if kernel.is_float && hart.float_state != FloatState::Dirty {
        return None;
    }
    let fflags = kernel.run(&mut hart.vectors, cpu.get(entry.rs1), hart.fflags);
    if fflags != hart.fflags {
        cpu.accrue(fflags);
    }
    Some(())
}

/// Kept apart, so that its handler has no locals and can end in a jump.
#[inline(never)]
unsafe fn computed(cpu: Cpu) -> Option<u64> {
    let (entry, hart, cache) = (cpu.entry(), cpu.vector_hart()?, &mut (*cpu.cache).vectors);
    let key = Key::new(entry, &hart.vectors, hart.frm)?;
    let mut job = match cache.jobs.get(key) {
        Some(job) => *job,
        None => {
            let job = hart.vectors.job(&decoded(entry), hart.frm)?;
            if let Some(kernel) = Kernel::of(&job, &hart.vectors) {
                cache.kernels.insert(key, kernel);
                return ran_kernel(cpu).map(|()| 0);
            }
            cache.jobs.insert(key, job);
            job
        }
    };
    if hart.float_state != FloatState::Dirty && job.semantics().is_float {
        return None;
    }
    job.setup = hart.vectors.setup;
    let (value, fflags) = hart.vectors.execute(&job, cpu.get(entry.rs1), hart.fflags);
    if fflags != hart.fflags {
        cpu.accrue(fflags);
    }
    Some(value)
}

/// Makes a known access that is one stretch in one page.
#[inline(always)]
unsafe fn copied<const STORES: bool>(cpu: Cpu) -> Option<()> {
    let (entry, vectors, cache) = (cpu.entry(), &mut cpu.vector_hart()?.vectors, &*cpu.cache);
    let access = cache.vectors.accesses.get(Key::new(entry, vectors, 0)?)?;
    let (address, bytes) =
        (vectors.transfer_of(*access, cpu.get(entry.rs1), 0)).stretch(vectors)?;
    let (length, needs_records) = (bytes.end - bytes.start, STORES && cache.may_undo);
    if address % PAGE_SIZE + length as u64 > PAGE_SIZE
        || needs_records && !(address | length as u64).is_multiple_of(8)
    {
        return None;
    }
    let offset = cpu.locate(address, 1, STORES)?;
    let (register, memory) = (vectors.as_mut_ptr().add(bytes.start), cpu.ram.add(offset));
    if needs_records {
        let mut done = 0;
        while done < length {
            let value = register.add(done).cast::<u64>().read_unaligned();
            cpu.store_with_undo(offset + done, 8, value);
            done += 8;
        }
    } else if STORES {
        copy(register, memory, length);
        cpu.undo().skip(length.div_ceil(8));
    } else {
        copy(memory, register, length);
    }
    Some(())
}

/// The commonest lengths need no call.
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, length: usize) {
    match length {
        4 => to.copy_from_nonoverlapping(from, 4),
        8 => to.copy_from_nonoverlapping(from, 8),
        16 => to.copy_from_nonoverlapping(from, 16),
        32 => to.copy_from_nonoverlapping(from, 32),
        64 => to.copy_from_nonoverlapping(from, 64),
        _ => to.copy_from_nonoverlapping(from, length),
    }
}

#[inline(never)]
unsafe fn transferred<const STORES: bool>(cpu: Cpu) -> Option<u64> {
    let (entry, vectors) = (cpu.entry(), &cpu.vector_hart()?.vectors);
    let (key, accesses) = (
        Key::new(entry, vectors, 0)?,
        &mut (*cpu.cache).vectors.accesses,
    );
    let (rs1, rs2) = (cpu.get(entry.rs1), cpu.get(entry.rs2));
    let transfer = match accesses.get(key) {
        Some(access) => vectors.transfer_of(*access, rs1, rs2),
        None => {
            let transfer = vectors.transfer(&decoded(entry), rs1, rs2)?;
            accesses.insert(key, (transfer.operands, transfer.shape));
            transfer
        }
    };
    match transfer.stretch(vectors) {
        Some(_) => by_stretch::<STORES>(cpu, &transfer),
        None => by_element::<STORES>(cpu, &transfer, rs1),
    }
}

/// A stretch of any length and alignment, in one page or two.
#[inline(never)]
unsafe fn by_stretch<const STORES: bool>(cpu: Cpu, transfer: &Transfer) -> Option<u64> {
    let vectors = &mut (*cpu.hart).vectors;
    let (address, bytes) = transfer.stretch(vectors)?;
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
    Some(0)
}

/// How many fields of elements [`by_element`] takes.
const MOST_PIECES: usize = 256;

/// All addresses are found first, since a load may overwrite its own indices.
#[inline(never)]
unsafe fn by_element<const STORES: bool>(cpu: Cpu, transfer: &Transfer, base: u64) -> Option<u64> {
    let (vectors, size) = (&mut (*cpu.hart).vectors, transfer.operands.vd.size());
    let extent = transfer
        .extent()
        .filter(|it| base % PAGE_SIZE + it <= PAGE_SIZE);
    if let Some((length, start)) = extent.zip(cpu.locate(base, size, STORES)) {
        let memory = std::slice::from_raw_parts_mut(cpu.ram.add(start), length as usize);
        let record = |at: usize, old| {
            let (offset, pc) = (start + at, cpu.pc());
            cpu.undo().record(DirectStore {
                offset,
                old,
                pc,
                size,
            });
        };
        match size {
            1 => transfer.copy::<1, STORES>(vectors, memory, record),
            2 => transfer.copy::<2, STORES>(vectors, memory, record),
            4 => transfer.copy::<4, STORES>(vectors, memory, record),
            _ => transfer.copy::<8, STORES>(vectors, memory, record),
        }
        return Some(0);
    }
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
    match size {
        1 => each!(1),
        2 => each!(2),
        4 => each!(4),
        _ => each!(8),
    }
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
