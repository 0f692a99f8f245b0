//! Floating point on the host's unit, rounding to nearest even.
//!
//! The host gives the same results and flags as RISC-V, but for NaNs and conversions that are out
//! of range. Those go to the interpreter, and the flags that the host has raised meanwhile are
//! among the right ones. Registers live in the hart; the host's only remember a block's results.

use super::registers::{MIDDLE, Place, RAX, home};
use super::{Emitter, Stub};
use crate::fast::jit::runtime::{Cause, scratch};
use crate::hart::{FloatState, Hart};
use crate::isa::Op::*;
use crate::isa::{Inst, Reg, Rounding};
use dynasmrt::{DynamicLabel, DynasmApi, DynasmLabelApi};
use std::mem::offset_of;

const STATE: i32 = (offset_of!(Hart, float_state) - offset_of!(Hart, registers)) as i32 - MIDDLE;
const FRM: i32 = (offset_of!(Hart, frm) - offset_of!(Hart, registers)) as i32 - MIDDLE;

/// `MXCSR` as the host's ABI has it, with no flag raised.
const CLEAN_CONTROL: i32 = 0x1f80;
const CONTROL: i32 = scratch::HOST + 8;

/// `xmm0` to `xmm2` hold operands, and the others results.
const FIRST_RESULT: usize = 3;
const RESULTS: usize = 16 - FIRST_RESULT;

/// What the block has found out so far.
#[derive(Clone, Copy, Default)]
pub struct Floats {
    is_dirty: bool,
    gathers_flags: bool,
    /// The register whose value each host register has, and whether as a double.
    results: [Option<(Reg, bool)>; RESULTS],
}

impl Floats {
    /// For after a call.
    pub fn forget(&mut self, flags_too: bool) {
        self.results = [None; RESULTS];
        self.gathers_flags &= !flags_too;
    }
}

/// The flags that the host has raised, as `fflags` has them.
#[inline]
pub fn take_float_flags() -> u8 {
    let mut control = 0u32;
    // SAFETY: this only writes the variable.
    unsafe { std::arch::asm!("stmxcsr [{}]", in(reg) &raw mut control, options(nostack)) };
    // Inexact, underflow, overflow, division by zero, invalid.
    let bits = [5, 4, 3, 2, 0].into_iter().enumerate();
    bits.fold(0, |flags, (ours, host)| {
        flags | ((control >> host & 1) as u8) << ours
    })
}

/// Emits the instruction for doubles or that for singles.
macro_rules! emit_either {
    ($emitter:expr, $is_double:expr; $double:ident | $single:ident $($operands:tt)*) => {
        match $is_double {
            true => emit!($emitter; $double $($operands)*),
            false => emit!($emitter; $single $($operands)*),
        }
    };
}

impl Emitter<'_> {
    /// Leaves unless `mstatus.FS` needs no change.
    pub(super) fn check_float_state(&mut self) {
        if !std::mem::replace(&mut self.floats.is_dirty, true) {
            let exit = self.exit(Cause::Other);
            emit!(self; cmp BYTE [rbp + STATE], FloatState::Dirty as i8; jne =>exit);
        }
    }

    /// Has the host's flags gather the guest's, from here until the code is left.
    fn gather_flags(&mut self) {
        self.floats.is_dirty = true;
        if !std::mem::replace(&mut self.floats.gathers_flags, true) {
            let (back, exit) = (self.asm.new_dynamic_label(), self.exit(Cause::Other));
            let stub = self.stub(Stub::Float { back, exit });
            emit!(self; cmp BYTE [rbx + scratch::GATHERS_FLAGS], 0; je =>stub; =>back);
        }
    }

    pub(super) fn prepare_float(&mut self, back: DynamicLabel, exit: DynamicLabel) {
        emit!(self
            ; cmp BYTE [rbp + STATE], FloatState::Dirty as i8
            ; jne =>exit
            ; cmp BYTE [rbp + FRM], Rounding::NearestEven as i8
            ; jne =>exit
            ; mov DWORD [rbx + CONTROL], CLEAN_CONTROL
            ; vldmxcsr [rbx + CONTROL]
            ; mov QWORD [rbx + scratch::GATHERS_FLAGS], 1
            ; jmp =>back
        );
    }

    pub(super) fn load_float(&mut self, inst: &Inst, base: u8) {
        match inst.op {
            Fld => emit_at!(self; {vmovsd xmm0,} [Rq(base)] inst.imm, {}),
            _ => emit_at!(self; {vmovss xmm0,} [Rq(base)] inst.imm, {}),
        }
        self.write_float(inst.rd, inst.op == Fld);
    }

    /// A host register with the value: one that has it, or else `spare`. Leaves if a single is not
    /// boxed.
    fn read_float(&mut self, register: Reg, is_double: bool, spare: u8) -> u8 {
        let at = register.index() % RESULTS;
        if self.floats.results[at] == Some((register, is_double)) {
            return (FIRST_RESULT + at) as u8;
        }
        if !is_double {
            let exit = self.exit(Cause::Other);
            emit!(self; cmp DWORD [rbp + home(register) + 4], -1; jne =>exit);
        }
        emit_either!(self, is_double; vmovsd | vmovss Rx(spare), [rbp + home(register)]);
        spare
    }

    /// Takes the value from `xmm0`.
    fn write_float(&mut self, rd: Reg, is_double: bool) {
        let at = rd.index() % RESULTS;
        self.floats.results[at] = Some((rd, is_double));
        emit!(self; vmovaps Rx((FIRST_RESULT + at) as u8), xmm0);
        emit_either!(self, is_double; vmovsd | vmovss [rbp + home(rd)], xmm0);
        if !is_double {
            emit!(self; mov DWORD [rbp + home(rd) + 4], -1);
        }
    }

    /// Tells whether it was emitted.
    pub(super) fn float(&mut self, inst: &Inst) -> bool {
        let is_nearest = inst.rm == Rounding::NearestEven as u8 || inst.rm == Inst::DYNAMIC_RM;
        let truncates = inst.rm == Rounding::TowardZero as u8;
        let is_double = inst.op.extension() == crate::isa::Extension::D;
        match inst.op {
            FmvXD | FmvXW | FmvDX | FmvWX => self.move_float(inst, is_double),
            FsgnjD | FsgnjnD | FsgnjxD | FsgnjS | FsgnjnS | FsgnjxS => {
                self.inject_sign(inst, is_double)
            }
            FeqD | FltD | FleD | FeqS | FltS | FleS => self.compare_floats(inst, is_double),
            FcvtWD | FcvtLD | FcvtWS | FcvtLS if is_nearest || truncates => {
                self.float_to_integer(inst, is_double, truncates)
            }
            FcvtDW | FcvtDWu | FcvtDL | FcvtSW | FcvtSWu | FcvtSL if is_nearest => {
                self.integer_to_float(inst, is_double)
            }
            FaddD | FsubD | FmulD | FdivD | FsqrtD | FmaddD | FmsubD | FnmsubD | FnmaddD
            | FaddS | FsubS | FmulS | FdivS | FsqrtS | FmaddS | FmsubS | FnmsubS | FnmaddS
            | FcvtSD | FcvtDS
                if is_nearest =>
            {
                self.compute_float(inst, is_double)
            }
            _ => return false,
        }
        true
    }

    fn compute_float(&mut self, inst: &Inst, is_double: bool) {
        self.gather_flags();
        let a = self.read_float(inst.rs1, is_double && inst.op != FcvtDS, 1);
        let b = match inst.rs2.is_float() {
            true => self.read_float(inst.rs2, is_double, 2),
            false => a,
        };
        if inst.rs3.is_float()
            && let c @ 1.. = self.read_float(inst.rs3, is_double, 0)
        {
            emit!(self; vmovaps xmm0, Rx(c));
        }
        macro_rules! compute {
            ($double:ident | $single:ident) => {
                emit_either!(self, is_double; $double | $single xmm0, Rx(a), Rx(b))
            };
        }
        match inst.op {
            FaddD | FaddS => compute!(vaddsd | vaddss),
            FsubD | FsubS => compute!(vsubsd | vsubss),
            FmulD | FmulS => compute!(vmulsd | vmulss),
            FdivD | FdivS => compute!(vdivsd | vdivss),
            FsqrtD | FsqrtS => compute!(vsqrtsd | vsqrtss),
            FmaddD | FmaddS => compute!(vfmadd231sd | vfmadd231ss),
            FmsubD | FmsubS => compute!(vfmsub231sd | vfmsub231ss),
            FnmsubD | FnmsubS => compute!(vfnmadd231sd | vfnmadd231ss),
            FnmaddD | FnmaddS => compute!(vfnmsub231sd | vfnmsub231ss),
            FcvtSD => emit!(self; vcvtsd2ss xmm0, Rx(a), Rx(a)),
            _ => emit!(self; vcvtss2sd xmm0, Rx(a), Rx(a)),
        }
        let (is_double, exit) = (is_double && inst.op != FcvtSD, self.exit(Cause::Other));
        emit_either!(self, is_double; vucomisd | vucomiss xmm0, xmm0);
        emit!(self; jp =>exit);
        self.write_float(inst.rd, is_double);
    }

    fn move_float(&mut self, inst: &Inst, is_double: bool) {
        self.check_float_state();
        if inst.rd.is_float() {
            let a = self.read(inst.rs1, RAX);
            emit!(self; vmovq xmm0, Rq(a));
            return self.write_float(inst.rd, is_double);
        }
        let to = self.destination(inst.rd);
        match is_double {
            true => emit!(self; mov Rq(to), [rbp + home(inst.rs1)]),
            false => emit!(self; movsxd Rq(to), DWORD [rbp + home(inst.rs1)]),
        }
        self.write(inst.rd, to);
    }

    fn inject_sign(&mut self, inst: &Inst, is_double: bool) {
        self.check_float_state();
        let a = self.read_float(inst.rs1, is_double, 1);
        if inst.rs1 == inst.rs2 && matches!(inst.op, FsgnjD | FsgnjS) {
            emit!(self; vmovaps xmm0, Rx(a));
            return self.write_float(inst.rd, is_double);
        }
        let b = self.read_float(inst.rs2, is_double, 2);
        // The sign bit of `xmm0` says whether to change the sign.
        match inst.op {
            FsgnjD | FsgnjS => emit!(self; vpxor xmm0, Rx(a), Rx(b)),
            FsgnjnD | FsgnjnS => {
                emit!(self; vpcmpeqd xmm0, xmm0, xmm0; vpxor xmm0, xmm0, Rx(a); vpxor xmm0, xmm0, Rx(b))
            }
            _ => emit!(self; vmovaps xmm0, Rx(b)),
        }
        match is_double {
            true => emit!(self; vpsrlq xmm0, xmm0, 63; vpsllq xmm0, xmm0, 63),
            false => emit!(self; vpsrld xmm0, xmm0, 31; vpslld xmm0, xmm0, 31),
        }
        emit!(self; vpxor xmm0, xmm0, Rx(a));
        self.write_float(inst.rd, is_double);
    }

    fn compare_floats(&mut self, inst: &Inst, is_double: bool) {
        // The host's predicates. Only the first is quiet, as in RISC-V.
        let predicate: i8 = match inst.op {
            FeqD | FeqS => 0,
            FltD | FltS => 1,
            _ => 2,
        };
        self.gather_flags();
        let (a, b) = (
            self.read_float(inst.rs1, is_double, 1),
            self.read_float(inst.rs2, is_double, 2),
        );
        let to = self.destination(inst.rd);
        emit_either!(self, is_double; vcmpsd | vcmpss xmm0, Rx(a), Rx(b), predicate);
        emit!(self; vmovd Rd(to), xmm0; and Rd(to), 1);
        self.write(inst.rd, to);
    }

    fn float_to_integer(&mut self, inst: &Inst, is_double: bool, truncates: bool) {
        self.gather_flags();
        let (a, exit) = (
            self.read_float(inst.rs1, is_double, 1),
            self.exit(Cause::Other),
        );
        let is_long = matches!(inst.op, FcvtLD | FcvtLS);
        match (is_long, truncates) {
            (true, true) => emit_either!(self, is_double; vcvttsd2si | vcvttss2si rax, Rx(a)),
            (true, false) => emit_either!(self, is_double; vcvtsd2si | vcvtss2si rax, Rx(a)),
            (false, true) => emit_either!(self, is_double; vcvttsd2si | vcvttss2si eax, Rx(a)),
            (false, false) => emit_either!(self, is_double; vcvtsd2si | vcvtss2si eax, Rx(a)),
        }
        // The host answers whatever is out of range with the least integer.
        match is_long {
            true => emit!(self; cmp rax, 1; jo =>exit),
            false => emit!(self; cmp eax, 1; jo =>exit; cdqe),
        }
        self.write(inst.rd, RAX);
    }

    fn integer_to_float(&mut self, inst: &Inst, is_double: bool) {
        match inst.op {
            FcvtDW | FcvtDWu if inst.rm != Inst::DYNAMIC_RM => self.check_float_state(),
            _ => self.gather_flags(),
        }
        match inst.op {
            FcvtDW | FcvtSW => emit_with!(self; {movsxd rax,} Rd DWORD inst.rs1, {}),
            FcvtDWu | FcvtSWu => emit_with!(self; {mov eax,} Rd DWORD inst.rs1, {}),
            _ => self.copy(RAX, inst.rs1),
        }
        emit!(self; vpxor xmm0, xmm0, xmm0);
        emit_either!(self, is_double; vcvtsi2sd | vcvtsi2ss xmm0, xmm0, rax);
        self.write_float(inst.rd, is_double);
    }
}
