//! Signals: who takes them, and what then happens.

mod calls;
mod frame;

use std::collections::VecDeque;
use std::sync::Arc;

pub use frame::{TRAMPOLINE, TRAMPOLINE_CODE};

use super::call::{Call, notice};
use super::errno::{EINVAL, Errno};
use super::kernel::Kernel;
use super::order::Channel;
use super::task::{PID, State, Thread, Tid, USER, Wait};
use crate::hart::Exception;
use crate::machine::{Core, End};

/// Bit `n - 1` stands for signal `n`.
pub type SignalSet = u64;

pub const SIGILL: u8 = 4;
pub const SIGTRAP: u8 = 5;
pub const SIGBUS: u8 = 7;
pub const SIGKILL: u8 = 9;
pub const SIGSEGV: u8 = 11;
pub const SIGPIPE: u8 = 13;
pub const SIGALRM: u8 = 14;
const SIGSTOP: u8 = 19;
pub const SIGVTALRM: u8 = 26;
pub const SIGPROF: u8 = 27;
/// From here on, signals queue.
const SIGRTMIN: u8 = 32;
const UNBLOCKABLE: SignalSet = bit(SIGKILL) | bit(SIGSTOP);
/// How many signals one queue holds.
const MAX_QUEUED: usize = 16_384;

const DEFAULT: u64 = 0;
const IGNORE: u64 = 1;

const fn bit(signal: u8) -> SignalSet {
    1 << (signal - 1)
}

pub fn number(signal: u32) -> Result<u8, Errno> {
    if (1..=64).contains(&signal) {
        Ok(signal as u8)
    } else {
        Err(EINVAL)
    }
}

pub fn name(signal: u8) -> String {
    const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT \
        CHLD CONT STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    let known = NAMES.split(' ').nth(usize::from(signal).wrapping_sub(1));
    known.map_or_else(|| format!("signal {signal}"), |name| format!("SIG{name}"))
}

/// A `siginfo_t`.
#[derive(Clone, Copy, Debug)]
pub struct Info {
    pub signal: u8,
    pub code: i32,
    /// The start of the union: a faulting address, or pid and uid, or timer and overruns; then a value.
    pub fields: [u64; 2],
    pub sender: Option<Tid>,
}

impl Info {
    pub fn from_kernel(signal: u8) -> Self {
        const SI_KERNEL: i32 = 0x80;
        Self {
            signal,
            code: SI_KERNEL,
            fields: [0; 2],
            sender: None,
        }
    }

    pub fn from_thread(signal: u8, code: i32, sender: Tid) -> Self {
        Self {
            signal,
            code,
            fields: [u64::from(PID) | u64::from(USER) << 32, 0],
            sender: Some(sender),
        }
    }

    fn words(&self) -> [u64; 16] {
        let mut words = [0; 16];
        words[..4].copy_from_slice(&[
            self.signal.into(),
            u64::from(self.code as u32),
            self.fields[0],
            self.fields[1],
        ]);
        words
    }
}

/// The signal that ended the process, and the exception behind it.
#[derive(Clone, Copy)]
pub struct Fatal {
    pub info: Info,
    pub exception: Option<Exception>,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Default)]
    struct ActionFlags: u64 {
        const ON_STACK = 0x0800_0000;
        const RESTART = 0x1000_0000;
        const NO_DEFER = 0x4000_0000;
        const RESET_HANDLER = 0x8000_0000;
    }
}

#[derive(Clone, Copy, Default)]
struct Action {
    handler: u64,
    flags: ActionFlags,
    mask: SignalSet,
}

#[derive(Clone, Default)]
struct Pending {
    set: SignalSet,
    queue: VecDeque<Info>,
}

impl Pending {
    fn add(&mut self, info: Info) {
        if self.set & bit(info.signal) == 0
            || info.signal >= SIGRTMIN && self.queue.len() < MAX_QUEUED
        {
            self.set |= bit(info.signal);
            self.queue.push_back(info);
        }
    }

    fn lowest(&self, among: SignalSet) -> Option<u8> {
        (self.set & among != 0).then(|| (self.set & among).trailing_zeros() as u8 + 1)
    }

    fn take(&mut self, among: SignalSet) -> Option<Info> {
        let signal = self.lowest(among)?;
        let info = self
            .queue
            .remove(self.queue.iter().position(|info| info.signal == signal)?);
        if self.queue.iter().all(|info| info.signal != signal) {
            self.set &= !bit(signal);
        }
        info
    }

    fn discard(&mut self, signal: u8) {
        self.set &= !bit(signal);
        self.queue.retain(|info| info.signal != signal);
    }
}

#[derive(Clone)]
pub struct ProcessSignals {
    actions: Arc<[Action; 64]>,
    pending: Pending,
    /// Counts the signals sent, for edge-triggered waits on a signalfd.
    pub sent: u64,
}

impl Default for ProcessSignals {
    fn default() -> Self {
        Self {
            actions: Arc::new([Action::default(); 64]),
            pending: Pending::default(),
            sent: 0,
        }
    }
}

impl ProcessSignals {
    fn action(&self, signal: u8) -> Action {
        self.actions[usize::from(signal) - 1]
    }

    fn set_action(&mut self, signal: u8, action: Action) {
        Arc::make_mut(&mut self.actions)[usize::from(signal) - 1] = action;
    }

    /// Nobody could continue a stopped guest, so the stop signals do nothing.
    fn ignores(&self, signal: u8) -> bool {
        // SIGCHLD, SIGCONT, the four stop signals, SIGURG and SIGWINCH.
        let harmless = matches!(signal, 17..=23 | 28);
        matches!(
            (self.action(signal).handler, harmless),
            (IGNORE, _) | (DEFAULT, true)
        )
    }
}

#[derive(Clone, Default)]
pub struct ThreadSignals {
    pub mask: SignalSet,
    /// The mask to go back to after a call that waits with another one.
    saved_mask: Option<SignalSet>,
    pending: Pending,
    alternate_stack: frame::AlternateStack,
}

impl ThreadSignals {
    pub fn pending(&self, process: &ProcessSignals) -> SignalSet {
        self.pending.set | process.pending.set
    }

    pub fn has_deliverable(&self, process: &ProcessSignals) -> bool {
        self.pending(process) & !self.mask != 0
    }
}

/// The signals that would make a thread stir.
fn accepted(thread: &Thread) -> SignalSet {
    match thread.sleep.as_ref().map(|sleep| &sleep.wait) {
        Some(Wait::Signals(awaited)) => !thread.signals.mask | awaited,
        _ => !thread.signals.mask,
    }
}

impl Kernel {
    /// The thread that a signal would go to now: the target, or the first that does not block it.
    fn taker(&self, signal: u8, target: Option<Tid>) -> Option<(Tid, &Thread)> {
        let accepts = |(_, thread): &(Tid, &Thread)| accepted(thread) & bit(signal) != 0;
        match target {
            Some(tid) => self
                .threads
                .find(tid)
                .map(|thread| (tid, thread))
                .filter(accepts),
            None => self.threads.iter().find(accepts),
        }
    }

    /// A blocked signal stays pending even while it is ignored, as its action may yet change.
    fn discards(&self, signal: u8, target: Option<Tid>) -> bool {
        let unblocked = |(_, thread): (Tid, &Thread)| thread.signals.mask & bit(signal) == 0;
        target.is_some_and(|tid| self.threads.find(tid).is_none())
            || self.signals.ignores(signal) && self.taker(signal, target).is_some_and(unblocked)
    }

    /// Whether a timer's signal would add anything to what is already pending.
    pub fn would_notice(&self, info: &Info, target: Option<Tid>) -> bool {
        if self.discards(info.signal, target) {
            return false;
        }
        let pending = target.map_or(&self.signals.pending, |tid| {
            &self.threads.get(tid).signals.pending
        });
        let same_timer = |other: &Info| {
            (other.signal, other.code, other.fields[0] as u32)
                == (info.signal, info.code, info.fields[0] as u32)
        };
        pending.set & bit(info.signal) == 0
            || info.signal >= SIGRTMIN
                && pending.queue.len() < MAX_QUEUED
                && !pending.queue.iter().any(same_timer)
    }

    /// Sends a signal to one thread, or to the process.
    pub fn send(&mut self, core: &mut Core, info: Info, target: Option<Tid>) -> Result<(), End> {
        if info.signal == SIGSTOP {
            notice("the guest stopped itself with SIGSTOP, and goes on at once".into());
        }
        if self.discards(info.signal, target) {
            return Ok(());
        }
        let taker = self
            .taker(info.signal, target)
            .map(|(tid, thread)| (tid, thread.signals.mask));
        if let Some((tid, mask)) = taker
            && mask & bit(info.signal) == 0
            && self.signals.action(info.signal).handler == DEFAULT
        {
            return Err(self.die(
                core,
                tid,
                Fatal {
                    info,
                    exception: None,
                },
            ));
        }
        self.signals.sent += 1;
        match target {
            Some(tid) => self.threads.get_mut(tid).signals.pending.add(info),
            None => self.signals.pending.add(info),
        }
        if let Some((tid, _)) = taker {
            self.threads.wake(core, tid);
        }
        self.wake_file_waiters(core);
        Ok(())
    }

    /// Finds new takers for the process's signals after a thread has ended or changed its mask.
    pub fn wake_signal_takers(&mut self, core: &mut Core) {
        let mut left = self.signals.pending.set;
        while left != 0 {
            if let Some((tid, thread)) = self.taker(left.trailing_zeros() as u8 + 1, None)
                && thread.state == State::Blocked
            {
                self.threads.wake(core, tid);
            }
            left &= left - 1;
        }
    }

    fn die(&mut self, core: &mut Core, thread: Tid, fatal: Fatal) -> End {
        self.fatal = Some(fatal);
        self.finish(
            core,
            End::Signal {
                number: fatal.info.signal,
                thread,
            },
        )
    }
}

impl Call<'_> {
    /// Those of the process's signals that no earlier thread accepts. Linux too prefers the first.
    fn left_to_this_thread(&self, among: SignalSet) -> SignalSet {
        let earlier = self
            .kernel
            .threads
            .iter()
            .take_while(|&(tid, _)| tid != self.tid);
        earlier.fold(among, |left, (_, thread)| left & !accepted(thread))
    }

    pub fn take_signal(&mut self, among: SignalSet) -> Option<Info> {
        if let Some(info) = self.thread_mut().signals.pending.take(among) {
            self.acquire(Channel::Thread(self.tid));
            return Some(info);
        }
        let info = self.kernel.signals.pending.take(among)?;
        self.acquire(Channel::Signals);
        Some(info)
    }

    /// The signal to act on next. Ignored ones are dropped on the way.
    fn next_signal(&mut self) -> Option<u8> {
        loop {
            let signals = &self.thread().signals;
            if !signals.has_deliverable(&self.kernel.signals) {
                return None;
            }
            let shared = || {
                self.kernel
                    .signals
                    .pending
                    .lowest(self.left_to_this_thread(!signals.mask))
            };
            let signal = signals.pending.lowest(!signals.mask).or_else(shared)?;
            if !self.kernel.signals.ignores(signal) {
                return Some(signal);
            }
            self.take_signal(bit(signal));
        }
    }

    /// If a signal would interrupt a sleep: whether its handler has `SA_RESTART`.
    pub fn interruption(&mut self) -> Option<bool> {
        let signal = self.next_signal()?;
        Some(
            self.kernel
                .signals
                .action(signal)
                .flags
                .contains(ActionFlags::RESTART),
        )
    }

    /// Acts on the thread's pending signals, on its way back to user mode.
    pub fn deliver_signals(&mut self) -> Result<(), End> {
        while let Some(info) = self
            .next_signal()
            .and_then(|signal| self.take_signal(bit(signal)))
        {
            self.act(Fatal {
                info,
                exception: None,
            })?;
        }
        Ok(())
    }

    /// Acts on a fault, which can be neither blocked nor ignored.
    pub fn raise_fault(&mut self, info: Info, exception: Exception) -> Result<(), End> {
        self.force(Fatal {
            info,
            exception: Some(exception),
        })
    }

    fn force(&mut self, cause: Fatal) -> Result<(), End> {
        let signal = cause.info.signal;
        if self.thread().signals.mask & bit(signal) != 0 || self.kernel.signals.ignores(signal) {
            return Err(self.kernel.die(self.core, self.tid, cause));
        }
        self.act(cause)
    }

    fn act(&mut self, cause: Fatal) -> Result<(), End> {
        let signal = cause.info.signal;
        let action = self.kernel.signals.action(signal);
        if action.handler == DEFAULT {
            return Err(self.kernel.die(self.core, self.tid, cause));
        }
        if self.enter_handler(&cause.info, action).is_err() {
            return match signal {
                SIGSEGV => Err(self.kernel.die(self.core, self.tid, cause)),
                _ => self.force(Fatal {
                    info: Info::from_kernel(SIGSEGV),
                    exception: None,
                }),
            };
        }
        if action.flags.contains(ActionFlags::RESET_HANDLER) {
            self.kernel.signals.set_action(
                signal,
                Action {
                    handler: DEFAULT,
                    ..action
                },
            );
        }
        let deferred = if action.flags.contains(ActionFlags::NO_DEFER) {
            0
        } else {
            bit(signal)
        };
        self.set_mask(self.thread().signals.mask | action.mask | deferred);
        Ok(())
    }

    fn set_mask(&mut self, mask: SignalSet) {
        self.thread_mut().signals.mask = mask & !UNBLOCKABLE;
        self.kernel.wake_signal_takers(self.core);
    }

    pub fn restore_mask(&mut self) {
        if let Some(mask) = self.thread_mut().signals.saved_mask.take() {
            self.set_mask(mask);
        }
    }

    /// Waits with the mask at `address`, unless that is null, until the call ends.
    pub fn mask_while_waiting(&mut self, address: u64) -> Result<(), Errno> {
        if address != 0 && self.resumed.is_none() {
            let [mask] = self.read_words(address)?;
            self.thread_mut().signals.saved_mask = Some(self.thread().signals.mask);
            self.set_mask(mask);
        }
        Ok(())
    }
}
