//! The frame that riscv64 Linux pushes for a signal handler, and the return through it.

use super::{Action, ActionFlags, Fatal, Info, SIGSEGV};
use crate::event::Event;
use crate::isa::Reg;
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::mm::USER_TOP;
use crate::linux::task::Registers;

/// Where handlers return to.
pub const TRAMPOLINE: u64 = USER_TOP - (128 << 20);
/// `li a7, 139; ecall`. Unwinders know a signal frame by exactly these words.
pub const TRAMPOLINE_CODE: [u32; 2] = [0x08b0_0893, 0x0000_0073];

// Places in the frame, in words: a `siginfo_t`, then a `ucontext_t`.
const CONTEXT: usize = 16;
const STACK: usize = CONTEXT + 2;
const MASK: usize = CONTEXT + 5;
/// `pc` stands where `x0` would, and the float registers and `fcsr` follow `x31`.
const REGISTERS: usize = CONTEXT + 22;
const FCSR: usize = REGISTERS + 64;
const WORDS: usize = CONTEXT + 120;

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

    /// The `stack_t` that a thread at `sp` sees.
    fn words(&self, sp: u64) -> [u64; 3] {
        let state = match () {
            () if self.size == 0 => SS_DISABLE,
            () if self.holds(sp) => SS_ONSTACK,
            () => 0,
        };
        [
            self.base,
            (state | if self.disarms { SS_AUTODISARM } else { 0 }).into(),
            self.size,
        ]
    }

    fn set(&mut self, [base, flags, size]: [u64; 3], sp: u64) -> Result<(), Errno> {
        require(!self.holds(sp), EPERM)?;
        *self = match flags as u32 & !SS_AUTODISARM {
            SS_DISABLE => Self::default(),
            0 | SS_ONSTACK if size < MINSIGSTKSZ => return Err(ENOMEM),
            0 | SS_ONSTACK => Self {
                base,
                size,
                disarms: flags as u32 & SS_AUTODISARM != 0,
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
    /// may be early. Buffered stores stay buffered: taking a signal is no fence.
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
        const SIZE: u64 = 8 * WORDS as u64;
        self.core.settle(self.hart);
        let mut registers = Registers::of(&self.core.harts[self.hart]);
        let (sp, signals) = (self.stack_pointer(), &self.thread().signals);
        let stack = signals.alternate_stack;
        let switches =
            action.flags.contains(ActionFlags::ON_STACK) && stack.size != 0 && !stack.holds(sp);
        let top = if switches {
            stack.base.wrapping_add(stack.size)
        } else {
            sp
        };
        let frame = top.wrapping_sub(SIZE) & !15;
        require(!stack.holds(sp) || stack.holds(frame), EFAULT)?;

        let mut words = [0; WORDS];
        words[..CONTEXT].copy_from_slice(&info.words());
        words[STACK..MASK].copy_from_slice(&stack.words(sp));
        words[MASK] = signals.saved_mask.unwrap_or(signals.mask);
        words[REGISTERS..FCSR].copy_from_slice(&registers.values);
        (words[REGISTERS], words[FCSR]) = (registers.pc, registers.fcsr.into());
        self.write_words(frame, &words)?;

        let signals = &mut self.thread_mut().signals;
        signals.saved_mask = None;
        if stack.disarms {
            signals.alternate_stack = AlternateStack::default();
        }
        registers.pc = action.handler & !1;
        registers.values[Reg::RA.index()] = TRAMPOLINE;
        registers.values[Reg::SP.index()] = frame;
        let arguments = [info.signal.into(), frame, frame + 8 * CONTEXT as u64];
        registers.values[Reg::A0.index()..][..3].copy_from_slice(&arguments);
        self.replace_registers(&registers);
        Ok(())
    }

    pub fn rt_sigreturn(&mut self) -> Reply {
        let Ok(words) = self.read_words::<WORDS>(self.stack_pointer()) else {
            self.force(Fatal {
                info: Info::from_kernel(SIGSEGV),
                exception: None,
            })?;
            return Err(Stop::NoReturn);
        };
        let mut registers = Registers {
            values: [0; 64],
            pc: words[REGISTERS] & !1,
            fcsr: words[FCSR] as u8,
        };
        registers.values[1..].copy_from_slice(&words[REGISTERS + 1..FCSR]);
        self.replace_registers(&registers);
        self.set_mask(words[MASK]);
        let sp = self.stack_pointer();
        // This fails, harmlessly, on a return to a handler that runs on that stack.
        let _ = self
            .thread_mut()
            .signals
            .alternate_stack
            .set([words[STACK], words[STACK + 1], words[STACK + 2]], sp);
        self.deliver_signals()?;
        Err(Stop::NoReturn)
    }

    pub fn sigaltstack(&mut self, new: u64, old: u64) -> Reply {
        let sp = self.stack_pointer();
        let before = self.thread().signals.alternate_stack.words(sp);
        if new != 0 {
            let words = self.read_words(new)?;
            self.thread_mut().signals.alternate_stack.set(words, sp)?;
        }
        self.write_words_if_wanted(old, &before)?;
        Ok(0)
    }
}
