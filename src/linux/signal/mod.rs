//! Signals: their numbers, and what each process and thread keeps about them.

mod calls;
mod deliver;
mod frame;
mod send;

use std::collections::VecDeque;
use std::sync::Arc;

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub use frame::{TRAMPOLINE, TRAMPOLINE_CODE, largest_frame};
pub use send::Target;

use super::errno::{EINVAL, Errno};
use super::process::Pid;
use super::task::{Tid, USER};
use crate::hart::Exception;

/// Bit `n - 1` stands for signal `n`.
pub type SignalSet = u64;

pub const SIGHUP: u8 = 1;
pub const SIGINT: u8 = 2;
pub const SIGQUIT: u8 = 3;
pub const SIGILL: u8 = 4;
pub const SIGTRAP: u8 = 5;
const SIGABRT: u8 = 6;
pub const SIGBUS: u8 = 7;
const SIGFPE: u8 = 8;
pub const SIGKILL: u8 = 9;
pub const SIGSEGV: u8 = 11;
pub const SIGPIPE: u8 = 13;
pub const SIGALRM: u8 = 14;
pub const SIGCHLD: u8 = 17;
pub const SIGCONT: u8 = 18;
const SIGSTOP: u8 = 19;
pub const SIGTSTP: u8 = 20;
pub const SIGTTIN: u8 = 21;
pub const SIGTTOU: u8 = 22;
const SIGURG: u8 = 23;
pub const SIGXFSZ: u8 = 25;
pub const SIGVTALRM: u8 = 26;
pub const SIGPROF: u8 = 27;
pub const SIGWINCH: u8 = 28;
/// From here on, signals queue.
const SIGRTMIN: u8 = 32;
const UNBLOCKABLE: SignalSet = bit(SIGKILL) | bit(SIGSTOP);
const STOPPING: SignalSet = bit(SIGSTOP) | bit(SIGTSTP) | bit(SIGTTIN) | bit(SIGTTOU);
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
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SigInfo {
    signal: u32,
    errno: i32,
    code: i32,
    padding: u32,
    fields: [u64; 2],
    rest: [u64; 12],
}

/// A signal on its way.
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

    /// `sender` is the thread, for reports.
    pub fn from_process(signal: u8, code: i32, pid: Pid, sender: Option<Tid>) -> Self {
        Self {
            signal,
            code,
            fields: [u64::from(pid) | u64::from(USER) << 32, 0],
            sender,
        }
    }
}

impl From<Info> for SigInfo {
    fn from(info: Info) -> Self {
        Self {
            signal: info.signal.into(),
            code: info.code,
            fields: info.fields,
            ..Self::default()
        }
    }
}

/// The signal that ended the process, and the exception behind it.
#[derive(Clone, Copy)]
pub struct Fatal {
    pub info: Info,
    pub exception: Option<Exception>,
}

impl Fatal {
    fn by(info: Info) -> Self {
        Self {
            info,
            exception: None,
        }
    }

    /// Whether it was the program's own doing, and not another's wish to end it.
    pub fn is_crash(&self) -> bool {
        self.exception.is_some()
            || matches!(
                self.info.signal,
                SIGILL | SIGTRAP | SIGABRT | SIGBUS | SIGFPE | SIGSEGV
            )
    }
}

const SA_NOCLDSTOP: u64 = 1;
const SA_NOCLDWAIT: u64 = 2;
const SA_ONSTACK: u64 = 0x0800_0000;
const SA_RESTART: u64 = 0x1000_0000;
const SA_NODEFER: u64 = 0x4000_0000;
const SA_RESETHAND: u64 = 0x8000_0000;

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Action {
    handler: u64,
    flags: u64,
    mask: SignalSet,
}

impl Action {
    fn has(&self, flag: u64) -> bool {
        self.flags & flag != 0
    }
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

    fn discard(&mut self, signals: SignalSet) {
        self.set &= !signals;
        self.queue.retain(|info| bit(info.signal) & signals == 0);
    }
}

#[derive(Clone)]
pub struct ProcessSignals {
    actions: Arc<[Action; 64]>,
    pending: Pending,
}

impl Default for ProcessSignals {
    fn default() -> Self {
        Self {
            actions: Arc::new([Action::default(); 64]),
            pending: Pending::default(),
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

    pub fn ignores(&self, signal: u8) -> bool {
        let harmless = matches!(signal, SIGCHLD | SIGCONT | SIGURG | SIGWINCH);
        matches!(
            (self.action(signal).handler, harmless),
            (IGNORE, _) | (DEFAULT, true)
        )
    }

    /// What a child starts with.
    pub fn inherited(&self, keeps_handlers: bool) -> Self {
        let mut child = Self {
            actions: self.actions.clone(),
            pending: Pending::default(),
        };
        if !keeps_handlers {
            child.forget_handlers();
        }
        child
    }

    /// Ignored signals stay ignored in a new program.
    pub fn forget_handlers(&mut self) {
        self.actions = Arc::new(self.actions.map(|action| Action {
            handler: if action.handler == IGNORE {
                IGNORE
            } else {
                DEFAULT
            },
            ..Action::default()
        }));
    }

    pub fn hears_of_stops(&self) -> bool {
        !self.action(SIGCHLD).has(SA_NOCLDSTOP)
    }

    pub fn waits_for_children(&self) -> bool {
        let action = self.action(SIGCHLD);
        action.handler != IGNORE && !action.has(SA_NOCLDWAIT)
    }

    /// The pending, the ignored and the caught signals.
    pub fn sets(&self) -> [SignalSet; 3] {
        let with = |is_wanted: fn(u64) -> bool| {
            let signals = (1..=64).filter(|&signal| is_wanted(self.action(signal).handler));
            signals.map(bit).sum()
        };
        [
            self.pending.set,
            with(|it| it == IGNORE),
            with(|it| it > IGNORE),
        ]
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

    pub fn blocks(&self, signal: u8) -> bool {
        self.mask & bit(signal) != 0
    }

    /// What a new thread starts with. Only one with memory of its own can use the same stack.
    pub fn inherited(&self, has_own_memory: bool) -> Self {
        Self {
            mask: self.mask,
            alternate_stack: if has_own_memory {
                self.alternate_stack
            } else {
                Default::default()
            },
            ..Self::default()
        }
    }

    pub fn forget_alternate_stack(&mut self) {
        self.alternate_stack = Default::default();
    }
}
