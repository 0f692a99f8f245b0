//! The frame that riscv64 Linux pushes for a signal handler, and the return through it.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Action, Fatal, Info, SA_ONSTACK, SIGSEGV, SigInfo, SignalSet};
use crate::event::Event;
use crate::isa::vector::{VCSR, VL, VLENB, VSTART, VTYPE, Vectors};
use crate::isa::{Isa, Reg};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::mm::USER_TOP;
use crate::linux::task::Registers;

/// Where handlers return to.
pub const TRAMPOLINE: u64 = USER_TOP - (128 << 20);
/// `li a7, 139; ecall`. Unwinders know a signal frame by exactly these words.
pub const TRAMPOLINE_CODE: [u32; 2] = [0x08b0_0893, 0x0000_0073];

const FRAME_SIZE: u64 = size_of::<Frame>() as u64;

/// The frame of a thread that has used its vector registers goes on with these CSRs, the address of
/// the registers, the registers, and an empty header.
const VECTOR_CSRS: [u16; 5] = [VSTART, VL, VTYPE, VCSR, VLENB];
const VECTOR_STATE: u64 = 8 * (VECTOR_CSRS.len() as u64 + 1);
const VECTOR_MAGIC: u32 = 0x5346_5457;

/// What the vector registers add to a frame.
fn vector_size(vectors: &Vectors) -> u64 {
    VECTOR_STATE + 32 * vectors.vlenb() as u64 + 8
}

pub fn largest_frame(isa: Isa) -> u64 {
    match Vectors::new(isa) {
        vectors if vectors.vlenb() == 0 => FRAME_SIZE,
        vectors => (FRAME_SIZE + vector_size(&vectors)).next_multiple_of(16),
    }
}

/// A `stack_t`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stack {
    base: u64,
    flags: u32,
    padding: u32,
    size: u64,
}

/// A `siginfo_t`, then a `ucontext_t`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Frame {
    info: SigInfo,
    flags_and_link: [u64; 2],
    stack: Stack,
    mask: SignalSet,
    room_for_more_signals: [u64; 16],
    /// `pc` stands where `x0` would, and the float registers follow `x31`.
    registers: [u64; 64],
    fcsr: u64,
    room_for_wider_floats: [u64; 32],
    /// The magic number and the size of what follows the frame, or zeros.
    header: [u32; 2],
}

const SS_ONSTACK: u32 = 1;
const SS_DISABLE: u32 = 2;
const SS_AUTODISARM: u32 = 1 << 31;
const MINSIGSTKSZ: u64 = 2048;

#[derive(Clone, Copy, Default)]
pub(super) struct AlternateStack {
    base: u64,
    size: u64,
    disarms: bool,
}

impl AlternateStack {
    fn holds(&self, sp: u64) -> bool {
        !self.disarms && sp > self.base && sp - self.base <= self.size
    }

    fn seen_from(&self, sp: u64) -> Stack {
        let state = match () {
            () if self.size == 0 => SS_DISABLE,
            () if self.holds(sp) => SS_ONSTACK,
            () => 0,
        };
        Stack {
            base: self.base,
            flags: state | if self.disarms { SS_AUTODISARM } else { 0 },
            padding: 0,
            size: self.size,
        }
    }

    fn set(
        &mut self,
        Stack {
            base, flags, size, ..
        }: Stack,
        sp: u64,
    ) -> Result<(), Errno> {
        require(!self.holds(sp), EPERM)?;
        *self = match flags & !SS_AUTODISARM {
            SS_DISABLE => Self::default(),
            0 | SS_ONSTACK if size < MINSIGSTKSZ => return Err(ENOMEM),
            0 | SS_ONSTACK => Self {
                base,
                size,
                disarms: flags & SS_AUTODISARM != 0,
            },
            _ => return Err(EINVAL),
        };
        Ok(())
    }
}

impl Call<'_> {
    fn stack_pointer(&self) -> u64 {
        self.core.harts[self.hart].get(Reg::SP)
    }

    /// Registers that pass through a frame forget the loads that they depend on, so no later load
    /// may be early.
    fn replace_registers(&mut self, registers: &Registers) {
        self.core.raise_floor(self.hart);
        self.core.clear_reservation(self.hart);
        registers.load_into(&mut self.core.harts[self.hart]);
        self.core.emit(Event::Switch {
            hart: self.hart,
            thread: self.tid,
        });
    }

    pub(super) fn enter_handler(&mut self, info: &Info, action: Action) -> Result<(), Errno> {
        self.core.settle(self.hart);
        let mut registers = Registers::of(&self.core.harts[self.hart]);
        let (sp, signals) = (self.stack_pointer(), &self.thread().signals);
        let stack = signals.alternate_stack;
        let switches = action.has(SA_ONSTACK) && stack.size != 0 && !stack.holds(sp);
        let top = if switches {
            stack.base.wrapping_add(stack.size)
        } else {
            sp
        };
        let vectors = Some(&registers.vectors).filter(|it| it.are_used());
        let frame = top.wrapping_sub(FRAME_SIZE + vectors.map_or(0, vector_size)) & !15;
        require(!stack.holds(sp) || stack.holds(frame), EFAULT)?;

        let mut saved = Frame {
            info: (*info).into(),
            flags_and_link: [0; 2],
            stack: stack.seen_from(sp),
            mask: signals.saved_mask.unwrap_or(signals.mask),
            room_for_more_signals: [0; 16],
            registers: registers.values,
            fcsr: registers.fcsr.into(),
            room_for_wider_floats: [0; 32],
            header: vectors.map_or([0; 2], |it| [VECTOR_MAGIC, vector_size(it) as u32]),
        };
        saved.registers[0] = registers.pc;
        self.put(frame, saved)?;
        if let Some(vectors) = vectors {
            let (state, data) = (frame + FRAME_SIZE, frame + FRAME_SIZE + VECTOR_STATE);
            let csrs = VECTOR_CSRS.map(|number| vectors.csr(number).unwrap_or(0));
            self.write_bytes(
                state,
                &[csrs.as_bytes(), data.as_bytes(), vectors.bytes(), &[0; 8]].concat(),
            )?;
        }
        // The handler starts no instruction in the middle.
        registers.vectors.setup.vstart = 0;

        let signals = &mut self.thread_mut().signals;
        signals.saved_mask = None;
        if stack.disarms {
            signals.alternate_stack = AlternateStack::default();
        }
        registers.pc = action.handler & !1;
        registers.values[Reg::RA.index()] = TRAMPOLINE;
        registers.values[Reg::SP.index()] = frame;
        let arguments = [
            info.signal.into(),
            frame,
            frame + size_of::<SigInfo>() as u64,
        ];
        registers.values[Reg::A0.index()..][..3].copy_from_slice(&arguments);
        self.replace_registers(&registers);
        Ok(())
    }

    /// The frame at the stack pointer, and the vector registers to go on with.
    fn read_frame(&mut self) -> Result<(Frame, Vectors), Errno> {
        let frame: Frame = self.get(self.stack_pointer())?;
        let mut vectors = self.core.harts[self.hart].vectors.clone();
        if frame.header[0] == VECTOR_MAGIC {
            require(
                vectors.vlenb() != 0 && u64::from(frame.header[1]) == vector_size(&vectors),
                EINVAL,
            )?;
            let [vstart, vl, vtype, vcsr, _, data]: [u64; 6] =
                self.get(self.stack_pointer() + FRAME_SIZE)?;
            self.read_bytes(data, vectors.bytes_mut())?;
            for (number, value) in [(VTYPE, vtype), (VL, vl), (VSTART, vstart), (VCSR, vcsr)] {
                vectors.set_csr(number, value);
            }
        }
        Ok((frame, vectors))
    }

    pub fn rt_sigreturn(&mut self) -> Reply {
        let Ok((frame, vectors)) = self.read_frame() else {
            self.force(Fatal::by(Info::from_kernel(SIGSEGV)))?;
            return Err(Stop::NoReturn);
        };
        let mut registers = Registers {
            values: frame.registers,
            pc: frame.registers[0] & !1,
            fcsr: frame.fcsr as u8,
            vectors,
            tag_bits: self.core.harts[self.hart].tag_bits,
        };
        registers.values[0] = 0;
        self.replace_registers(&registers);
        self.set_mask(frame.mask);
        let sp = self.stack_pointer();
        // This fails, harmlessly, on a return to a handler that runs on that stack.
        let _ = self
            .thread_mut()
            .signals
            .alternate_stack
            .set(frame.stack, sp);
        self.deliver_signals()?;
        Err(Stop::NoReturn)
    }

    pub fn sigaltstack(&mut self, new: u64, old: u64) -> Reply {
        let sp = self.stack_pointer();
        let before = self.thread().signals.alternate_stack.seen_from(sp);
        if let Some(stack) = self.get_if_given(new)? {
            self.thread_mut().signals.alternate_stack.set(stack, sp)?;
        }
        self.put_if_wanted(old, before)?;
        Ok(0)
    }
}
