//! Loads and stores, each behind an inline look at the TLB.
//!
//! Accesses from one register that lie close together form a *group*, with one look for all.

use super::Emitter;
use super::registers::{Place, RAX, RCX, RDX, home};
use crate::fast::Undo;
use crate::fast::jit::plan::Instruction;
use crate::fast::jit::runtime::{Cause, RECORD_BYTES, scratch};
use crate::isa::{Class, Inst, Op, Reg};
use crate::memory::{Column, PAGE_SIZE, TlbTables};
use dynasmrt::{DynasmApi, DynasmLabelApi};
use std::mem::offset_of;

const LOADS: i32 = offset_of!(TlbTables, direct) as i32;
const STORES: i32 = LOADS + size_of::<Column>() as i32;
const ADDENDS: i32 = offset_of!(TlbTables, addends) as i32;

/// The wider a group, the likelier it is to lie on two pages.
const WIDEST_GROUP: i32 = 256;

/// How many instructions a group may reach over.
const LONGEST_GROUP: usize = 48;

/// The accesses to come whose base is in `rdx`: a bit for each, by how many instructions follow it.
#[derive(Clone, Copy, Default)]
pub struct Group {
    /// The value of `rest.len()` at the first.
    start: usize,
    members: u64,
}

/// What one look at the TLB must establish.
#[derive(Clone, Copy)]
struct Span {
    /// The first byte and the one past the last, from the base register.
    first: i32,
    end: i32,
    /// Stores with an undo record must be aligned.
    alignment: i32,
    loads: bool,
    stores: bool,
}

impl Group {
    fn has(&self, rest: usize) -> bool {
        self.members != 0 && self.start - rest < 64 && self.members >> (self.start - rest) & 1 != 0
    }

    fn has_any_after(&self, rest: usize) -> bool {
        self.members != 0 && self.start - rest < 64 && self.members >> (self.start - rest) != 0
    }
}

impl Span {
    fn join(self, other: Self) -> Self {
        Self {
            first: self.first.min(other.first),
            end: self.end.max(other.end),
            alignment: self.alignment.max(other.alignment),
            loads: self.loads | other.loads,
            stores: self.stores | other.stores,
        }
    }
}

fn is_plain_load(op: Op) -> bool {
    use Op::*;
    matches!(op, Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu | Flw | Fld)
}

impl Emitter<'_> {
    pub(super) fn is_inline_store(&self, it: &Instruction) -> bool {
        use Op::*;
        matches!(it.inst.op, Sb | Sh | Sw | Sd | Fsw | Fsd)
            && !(it.is_misaligned && self.undo == Undo::Possible)
    }

    /// `None` unless it is an access that is made inline.
    fn span(&self, it: &Instruction) -> Option<Span> {
        let (loads, stores) = (is_plain_load(it.inst.op), self.is_inline_store(it));
        let size = i32::from(it.inst.op.size());
        (loads || stores).then_some(Span {
            first: it.inst.imm,
            end: it.inst.imm + size,
            alignment: if stores && self.undo == Undo::Possible {
                size
            } else {
                1
            },
            loads,
            stores,
        })
    }

    /// Tells whether it was emitted.
    pub(super) fn access(&mut self, this: &Instruction, block: usize) -> bool {
        let (inst, rest) = (&this.inst, self.rest.len());
        let Some(span) = self.span(this) else {
            return false;
        };
        if inst.op.uses_float() {
            self.check_float_state();
        }
        if !self.group.has_any_after(rest) && !self.plan.blocks[block].spans_pages {
            self.start_group(span);
        }
        let mut base = RDX;
        if !self.group.has(rest) {
            let cause = if span.alignment > 1 {
                Cause::Store
            } else {
                Cause::Other
            };
            self.look_up(span, span.end - span.alignment, cause);
            if let (true, false, Place::Host(rs1)) =
                (span.loads, inst.rd.is_float(), self.place(inst.rs1))
            {
                self.load_indexed(inst, rs1);
                return true;
            }
            self.add_addend(RAX, inst.rs1);
            base = RAX;
        }
        match span.loads {
            true => self.load(inst, base),
            false => self.store(this, base),
        }
        true
    }

    /// Puts in `rax` the host's address for an atomic, or leaves.
    pub(super) fn locate_aligned(&mut self, inst: &Inst) {
        let (size, loads) = (i32::from(inst.op.size()), inst.op.class() == Class::Lr);
        let span = Span {
            first: 0,
            end: size,
            alignment: size,
            loads,
            stores: !loads,
        };
        self.look_up(span, 0, Cause::Other);
        self.add_addend(RAX, inst.rs1);
    }

    /// Starts one at the present access, if later ones can join it.
    fn start_group(&mut self, mut span: Span) {
        let base = self.rest[0].inst.rs1;
        let is_regular = |span: &Span| span.first % span.alignment == 0;
        let (mut members, may_start) = (0u64, is_regular(&span));
        for (number, it) in self.rest.iter().enumerate().take(LONGEST_GROUP) {
            if let Some(own) = self
                .span(it)
                .filter(|own| it.inst.rs1 == base && is_regular(own))
                && let joined = span.join(own)
                && joined.end - joined.first <= WIDEST_GROUP
            {
                (span, members) = (joined, members | 1 << number);
            }
            if it.inst.rd == base && base != Reg::ZERO || self.needs_rdx(it) {
                break;
            }
        }
        if may_start && members.count_ones() > 1 {
            // If this slot is aligned then so is the base, and it is on the last byte's page.
            self.look_up(span, (span.end - 1) & -span.alignment, Cause::Group);
            self.add_addend(RDX, base);
            self.group = Group {
                start: self.rest.len(),
                members,
            };
        }
    }

    /// Whether a group had better end here. One that goes on too far is only checked again.
    fn needs_rdx(&self, it: &Instruction) -> bool {
        let class = it.inst.op.class();
        class.is_atomic() || !it.inst.op.is_common()
    }

    /// Leaves unless the span is on one page that allows it. Then `rcx` is that page's entry.
    ///
    /// The entry is that of the first byte, and its tag is compared with the page of `last`.
    fn look_up(&mut self, span: Span, last: i32, cause: Cause) {
        let (base, exit) = (self.read(self.rest[0].inst.rs1, RAX), self.exit(cause));
        match span.first {
            0 => emit!(self; mov ecx, Rd(base)),
            first => emit_at!(self; {lea ecx,} [Rq(base)] first, {}),
        }
        emit_at!(self; {lea rax,} [Rq(base)] last, {});
        emit!(self; shr ecx, 12; and rax, -(PAGE_SIZE as i32) | (span.alignment - 1));
        for (is_needed, column) in [(span.loads, LOADS), (span.stores, STORES)] {
            if is_needed {
                emit!(self; cmp rax, [rbx + rcx * 8 + column]; jne =>exit);
            }
        }
    }

    /// Computes the host's address of the base register.
    fn add_addend(&mut self, to: u8, base: Reg) {
        self.copy(to, base);
        emit!(self; add Rq(to), [rbx + rcx * 8 + ADDENDS]);
    }

    fn load(&mut self, inst: &Inst, base: u8) {
        if inst.rd.is_float() {
            return self.load_float(inst, base);
        }
        let to = self.destination(inst.rd);
        match inst.op {
            Op::Lb => emit_at!(self; {movsx Rq(to), BYTE} [Rq(base)] inst.imm, {}),
            Op::Lh => emit_at!(self; {movsx Rq(to), WORD} [Rq(base)] inst.imm, {}),
            Op::Lw => emit_at!(self; {movsxd Rq(to), DWORD} [Rq(base)] inst.imm, {}),
            op => self.load_unsigned(to, op.size(), base, inst.imm),
        }
        self.write(inst.rd, to);
    }

    /// The same from a base in a host register, which need not be copied.
    fn load_indexed(&mut self, inst: &Inst, base: u8) {
        let to = self.destination(inst.rd);
        emit!(self; mov rax, [rbx + rcx * 8 + ADDENDS]);
        match inst.op {
            Op::Lb => emit_at!(self; {movsx Rq(to), BYTE} [rax + Rq(base)] inst.imm, {}),
            Op::Lh => emit_at!(self; {movsx Rq(to), WORD} [rax + Rq(base)] inst.imm, {}),
            Op::Lw => emit_at!(self; {movsxd Rq(to), DWORD} [rax + Rq(base)] inst.imm, {}),
            Op::Lbu => emit_at!(self; {movzx Rd(to), BYTE} [rax + Rq(base)] inst.imm, {}),
            Op::Lhu => emit_at!(self; {movzx Rd(to), WORD} [rax + Rq(base)] inst.imm, {}),
            Op::Lwu => emit_at!(self; {mov Rd(to),} [rax + Rq(base)] inst.imm, {}),
            _ => emit_at!(self; {mov Rq(to),} [rax + Rq(base)] inst.imm, {}),
        }
        self.write(inst.rd, to);
    }

    fn load_unsigned(&mut self, to: u8, size: u8, base: u8, offset: i32) {
        match size {
            1 => emit_at!(self; {movzx Rd(to), BYTE} [Rq(base)] offset, {}),
            2 => emit_at!(self; {movzx Rd(to), WORD} [Rq(base)] offset, {}),
            4 => emit_at!(self; {mov Rd(to),} [Rq(base)] offset, {}),
            _ => emit_at!(self; {mov Rq(to),} [Rq(base)] offset, {}),
        }
    }

    fn store(&mut self, this: &Instruction, base: u8) {
        let (inst, size) = (&this.inst, this.inst.op.size());
        let (base, offset) = match self.undo {
            Undo::Never => (base, inst.imm),
            Undo::Possible => {
                self.record(this, base);
                (RAX, 0)
            }
        };
        let value = match inst.rs2.is_float() {
            true => {
                emit!(self; mov rcx, [rbp + home(inst.rs2)]);
                RCX
            }
            false => self.read(inst.rs2, RCX),
        };
        match size {
            1 => emit_at!(self; {mov} [Rq(base)] offset, {, Rb(value)}),
            2 => emit_at!(self; {mov} [Rq(base)] offset, {, Rw(value)}),
            4 => emit_at!(self; {mov} [Rq(base)] offset, {, Rd(value)}),
            _ => emit_at!(self; {mov} [Rq(base)] offset, {, Rq(value)}),
        }
    }

    /// Writes a store's undo record, and leaves its address in `rax`.
    fn record(&mut self, this: &Instruction, base: u8) {
        let size = this.inst.op.size();
        let site = 8 * i32::from(this.offset) + size.ilog2() as i32;
        // Its own place in the ring: the counter has all of the block's stores already.
        let back = (self.stores * RECORD_BYTES).wrapping_neg() as i8;
        emit_at!(self; {lea rax,} [Rq(base)] this.inst.imm, {});
        emit!(self
            ; lea ecx, [BYTE r15 + back]
            ; movzx ecx, cl
            ; mov [rbx + rcx + scratch::ADDRESSES], rax
        );
        self.load_unsigned(RAX, size, RAX, 0);
        emit!(self
            ; mov [rbx + rcx + scratch::OLD_VALUES], rax
            ; mov rax, [BYTE rbx + scratch::BASE as i8]
            ; lea rax, [NOSPLIT rax * 8 + site]
            ; mov [rbx + rcx + scratch::SITES], rax
            ; mov rax, [rbx + rcx + scratch::ADDRESSES]
        );
    }
}
