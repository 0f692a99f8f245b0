//! Branches, jumps, calls and returns.

use super::registers::{Place, RAX, RCX, RDX};
use super::{Emitter, Stub};
use crate::fast::jit::arena::{FIRST_TABLE, TABLE_BYTES};
use crate::fast::jit::plan::Instruction;
use crate::fast::jit::runtime::Cause;
use crate::fast::jit::runtime::scratch::{BASE, RAM};
use crate::isa::{Inst, Op, Reg};
use crate::memory::{CODE_ENTRIES, CodeEntry, PAGE_SIZE, TlbTables};
use dynasmrt::{DynamicLabel, DynasmApi, DynasmLabelApi};
use std::mem::offset_of;

const PAGE: i32 = PAGE_SIZE as i32;

const TAGS: i32 = (offset_of!(TlbTables, code) + offset_of!(CodeEntry, tag)) as i32;
const PAGES: i32 = (offset_of!(TlbTables, code) + offset_of!(CodeEntry, page)) as i32;
const FRAMES: i32 = (offset_of!(TlbTables, code) + offset_of!(CodeEntry, frame)) as i32;

/// Whether the calling convention keeps return addresses in it.
fn is_link(register: Reg) -> bool {
    register == Reg::RA || register == Reg::x(5)
}

impl Emitter<'_> {
    /// Ends a block.
    pub(super) fn control(&mut self, this: &Instruction, block: usize) {
        let (inst, next) = (&this.inst, this.next());
        let Some(target) = this.target() else {
            return self.jump_indirectly(inst, next, block);
        };
        if inst.op != Op::Jal {
            self.branch(inst, target);
            return self.fall_through(next, block);
        }
        self.link(inst.rd, next);
        if !is_link(inst.rd) {
            return self.fall_through(target, block);
        }
        self.change_assignment(0);
        if (0..PAGE).contains(&target) {
            let label = self.label_of(target);
            emit!(self; call =>label);
        } else {
            self.find_far(target);
            emit!(self; call rcx);
        }
        self.come_back(next, block);
    }

    fn branch(&mut self, inst: &Inst, target: i32) {
        match self.place(inst.rs1) {
            Place::Host(a) if inst.rs2 == Reg::ZERO => emit!(self; test Rq(a), Rq(a)),
            Place::Hart(at) if inst.rs2 == Reg::ZERO => emit!(self; cmp QWORD [BYTE rbp + at], 0),
            _ => {
                let a = self.read(inst.rs1, RAX);
                emit_with!(self; {cmp Rq(a),} Rq QWORD inst.rs2, {});
            }
        }
        let label = self.label_of(target);
        match inst.op {
            Op::Beq => emit!(self; je =>label),
            Op::Bne => emit!(self; jne =>label),
            Op::Blt => emit!(self; jl =>label),
            Op::Bge => emit!(self; jge =>label),
            Op::Bltu => emit!(self; jb =>label),
            _ => emit!(self; jae =>label),
        }
    }

    fn jump_indirectly(&mut self, inst: &Inst, next: i32, block: usize) {
        self.copy(RAX, inst.rs1);
        if inst.imm != 0 {
            emit!(self; add rax, inst.imm);
        }
        self.link(inst.rd, next);
        self.change_assignment(0);
        if inst.rd == Reg::ZERO && is_link(inst.rs1) {
            let elsewhere = self.asm.new_dynamic_label();
            emit!(self; and rax, -2; cmp rax, [rsp + 8]; jne =>elsewhere; ret; =>elsewhere);
        }
        emit!(self; mov rdx, rax; and rdx, -PAGE; and eax, PAGE - 2);
        self.find();
        if is_link(inst.rd) {
            emit!(self; call rcx);
            self.come_back(next, block);
        } else {
            emit!(self; jmp rcx);
        }
    }

    /// Writes the return address, and pushes it if this is a call. Leaves `rax` alone.
    fn link(&mut self, rd: Reg, next: i32) {
        if rd != Reg::ZERO {
            self.address_in_page(RCX, next);
            self.write(rd, RCX);
        }
        if is_link(rd) {
            emit!(self; push rcx);
        }
    }

    /// Follows a call. The return has left its target in `rax`.
    fn come_back(&mut self, next: i32, block: usize) {
        emit!(self; pop rax; sub rax, next; mov [BYTE rbx + BASE as i8], rax);
        self.fall_through(next, block);
    }

    /// Computes the virtual address of an offset from the start of the page.
    pub(super) fn address_in_page(&mut self, to: u8, offset: i32) {
        emit!(self; mov Rq(to), [BYTE rbx + BASE as i8]; add Rq(to), offset);
    }

    /// Goes to an offset from the end of `block`.
    pub(super) fn fall_through(&mut self, offset: i32, block: usize) {
        match self.plan.block_at(offset) == Some(block + 1) {
            true => self.change_assignment(self.assignment_of[block + 1]),
            false => self.jump(offset),
        }
    }

    /// A label that leads to an offset from the start of the page.
    fn label_of(&mut self, offset: i32) -> DynamicLabel {
        match self.plan.block_at(offset) {
            Some(block) if self.assignment_of[block] == self.assignment => self.labels[block],
            _ => self.stub(Stub::Jump(offset)),
        }
    }

    pub(super) fn jump(&mut self, offset: i32) {
        if let Some(block) = self.plan.block_at(offset) {
            self.change_assignment(self.assignment_of[block]);
            let label = self.labels[block];
            emit!(self; jmp =>label);
        } else if (0..PAGE).contains(&offset) {
            self.leave(offset as u32);
        } else {
            self.change_assignment(0);
            self.find_far(offset);
            emit!(self; jmp rcx);
        }
    }

    /// Leaves unless the hart may fetch from the next page, and that starts with this halfword.
    pub(super) fn check_next_page(&mut self, halfword: u16) {
        let exit = self.exit(Cause::Other);
        self.address_in_page(RAX, PAGE);
        self.find_page(RAX, exit);
        emit!(self
            ; mov eax, [rbx + rcx + FRAMES]
            ; shl rax, 12
            ; add rax, [rbx + RAM]
            ; movzx eax, WORD [rax]
            ; cmp eax, i32::from(halfword)
            ; jne =>exit
        );
    }

    /// Puts in `rcx` where the TLB has the page of code at this register's address, or leaves.
    fn find_page(&mut self, page: u8, exit: DynamicLabel) {
        const { assert!(size_of::<CodeEntry>() == 16) };
        emit!(self
            ; rorx ecx, Rd(page), 8
            ; and ecx, 16 * (CODE_ENTRIES as i32 - 1)
            ; cmp Rq(page), [rbx + rcx + TAGS]
            ; jne =>exit
        );
    }

    fn find_far(&mut self, offset: i32) {
        self.address_in_page(RDX, offset & -PAGE);
        emit!(self; mov eax, offset & (PAGE - 1));
        self.find();
    }

    /// Moves to the page in `rdx`, and puts in `rcx` the code for the offset in `eax`. Where there
    /// is none, that offset is the exit word.
    fn find(&mut self) {
        const LEA_BYTES: usize = 7;
        let exit = &mut self.assignments[0].exit;
        let exit = *exit.get_or_insert_with(|| self.asm.new_dynamic_label());
        emit!(self; mov [BYTE rbx + BASE as i8], rdx);
        self.find_page(RDX, exit);
        emit!(self; mov ecx, [rbx + rcx + PAGES]);
        let (arena, table) = (
            self.distance(0, LEA_BYTES),
            FIRST_TABLE + self.undo as usize * TABLE_BYTES,
        );
        emit!(self
            ; lea rdx, [rip + arena]
            ; add rcx, rdx
            ; mov ecx, [rcx + rax * 2 + table as i32]
            ; add rcx, rdx
        );
    }
}
