//! Fences and atomics on a hart with an empty buffer. They only leave [`notes`] of the order
//! that they impose.

use super::Emitter;
use super::registers::{Place, RAX, RCX, RDX};
use crate::fast::jit::notes::{self, Noted};
use crate::fast::jit::runtime::{Cause, RECORD_BYTES};
use crate::isa::Op::*;
use crate::isa::{FenceSet, Inst};
use crate::rvwmo::FenceCounts;
use dynasmrt::{DynasmApi, DynasmLabelApi};

impl Emitter<'_> {
    /// Tells whether it was emitted.
    pub(super) fn fence(&mut self, inst: &Inst) -> bool {
        if inst.op != Fence {
            return false;
        }
        let (before, after, mut counts) = (
            inst.predecessors(),
            inst.successors(),
            FenceCounts::default(),
        );
        counts.count(before, after);
        self.check_buffer();
        emit!(self; mov rax, QWORD counts.bits() as i64; add [rbx + notes::FENCES], rax);
        let mut noted = Noted::FENCE;
        if before.contains(FenceSet::W) {
            self.note_commit();
            noted |= Noted::COMMIT;
        }
        if after.contains(FenceSet::R) {
            noted |= Noted::from_bits_retain(before.bits());
            if before.contains(FenceSet::W) {
                emit!(self; mov [rbx + notes::BEFORE_LOADS], rax);
            }
        }
        self.note(noted);
        true
    }

    /// Tells whether it was emitted.
    pub(super) fn atomic(&mut self, inst: &Inst) -> bool {
        let is_double = match inst.op {
            LrW | ScW | AmoswapW | AmoaddW | AmoxorW | AmoandW | AmoorW | AmominW | AmomaxW
            | AmominuW | AmomaxuW => false,
            LrD | ScD | AmoswapD | AmoaddD | AmoxorD | AmoandD | AmoorD | AmominD | AmomaxD
            | AmominuD | AmomaxuD => true,
            _ => return false,
        };
        self.check_buffer();
        self.group = Default::default();
        self.locate_aligned(inst);
        let reserved = if is_double { notes::DOUBLEWORD } else { 0 };
        match is_double {
            true => emit!(self; mov rcx, [rax]),
            false => emit!(self; movsxd rcx, DWORD [rax]),
        }
        match inst.op {
            LrW | LrD => emit!(self; add rax, reserved; mov [rbx + notes::RESERVATION], rax),
            ScW | ScD => {
                let exit = self.exit(Cause::Other);
                emit!(self
                    ; lea rdx, [rax + reserved]
                    ; cmp rdx, [rbx + notes::RESERVATION]
                    ; jne =>exit
                    ; mov QWORD [rbx + notes::RESERVATION], notes::CLEARED
                );
                self.update(inst, is_double);
                emit!(self; xor ecx, ecx);
            }
            _ => self.update(inst, is_double),
        }
        self.write(inst.rd, RCX);
        self.note_commit();
        self.note(Noted::COMMIT | Noted::ATOMIC);
        true
    }

    /// Stores at `rax` what the operation makes of the old value, in `rcx`.
    fn update(&mut self, inst: &Inst, is_double: bool) {
        // Sign extension keeps the unsigned order as well as the signed one.
        match is_double {
            true => self.copy(RDX, inst.rs2),
            false => emit_with!(self; {movsxd rdx,} Rd DWORD inst.rs2, {}),
        }
        match inst.op {
            AmoaddW | AmoaddD => emit!(self; add rdx, rcx),
            AmoxorW | AmoxorD => emit!(self; xor rdx, rcx),
            AmoandW | AmoandD => emit!(self; and rdx, rcx),
            AmoorW | AmoorD => emit!(self; or rdx, rcx),
            AmominW | AmominD => emit!(self; cmp rcx, rdx; cmovl rdx, rcx),
            AmomaxW | AmomaxD => emit!(self; cmp rcx, rdx; cmovg rdx, rcx),
            AmominuW | AmominuD => emit!(self; cmp rcx, rdx; cmovb rdx, rcx),
            AmomaxuW | AmomaxuD => emit!(self; cmp rcx, rdx; cmova rdx, rcx),
            _ => {}
        }
        match is_double {
            true => emit!(self; mov [Rq(RAX)], rdx; xor rdx, rcx),
            false => emit!(self; mov [Rq(RAX)], edx; xor edx, ecx),
        }
        emit!(self; or [rbx + notes::CHANGED_BITS], rdx);
    }

    fn check_buffer(&mut self) {
        let exit = self.exit(Cause::Other);
        emit!(self; cmp QWORD [rbx + notes::BUFFERED], 0; jne =>exit);
    }

    /// Notes how many stores have been made, and leaves that in `rax`.
    fn note_commit(&mut self) {
        let unmade = (self.stores * RECORD_BYTES) as i32;
        emit!(self; lea eax, [r15 - unmade]; mov [rbx + notes::COMMITTED], rax);
    }

    fn note(&mut self, noted: Noted) {
        emit!(self; or QWORD [rbx + notes::NOTED], i32::from(noted.bits()));
    }
}
