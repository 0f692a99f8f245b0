//! Threads, and the process that they make up.

mod calls;
mod futex;
mod process;
mod scheduler;

pub use scheduler::Threads;

use super::io::{Events, FileId};
use super::signal::{SignalSet, ThreadSignals};
use crate::event::HartId;
use crate::hart::{FloatState, Hart};
use crate::isa::Reg;

pub type Tid = u32;

/// The process's id, which is also its first thread's.
pub const PID: Tid = 1000;
pub const PARENT_PID: Tid = 999;
/// The guest's user and group.
pub const USER: u32 = 1000;

/// A thread's registers while it is off its hart.
#[derive(Clone)]
pub struct Registers {
    /// `x0` to `x31`, then `f0` to `f31`.
    pub values: [u64; 64],
    pub pc: u64,
    pub fcsr: u8,
}

impl Registers {
    /// The hart must be settled.
    pub fn of(hart: &Hart) -> Self {
        Self {
            values: hart.registers,
            pc: hart.pc,
            fcsr: hart.frm << 5 | hart.fflags,
        }
    }

    pub fn load_into(&self, hart: &mut Hart) {
        for index in 0..32 {
            hart.set(Reg::x(index), self.values[usize::from(index)]);
            hart.set(Reg::f(index), self.values[usize::from(index) + 32]);
        }
        hart.pc = self.pc;
        (hart.frm, hart.fflags) = (self.fcsr >> 5, self.fcsr & 0x1f);
        hart.float_state = FloatState::Dirty;
    }
}

/// What a sleeping thread waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wait {
    Futex {
        address: u64,
        bitset: u32,
    },
    /// To own a priority-inheriting futex.
    FutexLock {
        address: u64,
    },
    /// To read or write one descriptor.
    Transfer {
        fd: i32,
        file: FileId,
        events: Events,
    },
    /// In `flock`.
    FileLock {
        file: FileId,
        exclusive: bool,
    },
    /// In `poll`, `select` or `epoll_wait`.
    Files(Vec<(FileId, Events)>),
    /// For one of these blocked signals, or any handler.
    Signals(SignalSet),
    Time,
}

#[derive(Clone, Debug)]
pub struct Sleep {
    pub wait: Wait,
    pub deadline: Option<u64>,
    /// Whether a futex wake ended the sleep.
    pub woken: bool,
    /// Bytes that a long write to a pipe has already moved.
    pub progress: usize,
}

impl Sleep {
    /// Whether `SA_RESTART` applies, as signal(7) lists it.
    pub fn is_restartable(&self) -> bool {
        match self.wait {
            Wait::Futex { .. } => self.deadline.is_none(),
            Wait::FutexLock { .. } | Wait::Transfer { .. } | Wait::FileLock { .. } => true,
            Wait::Files(_) | Wait::Signals(_) | Wait::Time => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Running,
    /// Waiting for a hart.
    Ready,
    Blocked,
}

#[derive(Clone)]
pub struct Thread {
    pub registers: Registers,
    pub state: State,
    /// Set from when a system call blocks until it is tried again.
    pub sleep: Option<Sleep>,
    pub signals: ThreadSignals,
    /// The hart that it runs on, or last did.
    pub hart: Option<HartId>,
    affinity: u64,
    /// Instructions executed before it got its present hart.
    executed: u64,
    name: [u8; 16],
    pub clear_child_tid: u64,
    robust_list: u64,
}

impl Thread {
    fn new(registers: Registers, affinity: u64) -> Self {
        Self {
            registers,
            state: State::Ready,
            sleep: None,
            signals: ThreadSignals::default(),
            hart: None,
            affinity,
            executed: 0,
            name: [0; 16],
            clear_child_tid: 0,
            robust_list: 0,
        }
    }

    pub fn first(registers: Registers, name: &[u8], harts: usize) -> Self {
        let mut thread = Self::new(registers, all_harts(harts));
        thread.set_name(name);
        thread
    }

    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.name)
            .trim_end_matches('\0')
            .into()
    }

    fn set_name(&mut self, name: &[u8]) {
        let length = name.len().min(self.name.len() - 1);
        self.name.fill(0);
        self.name[..length].copy_from_slice(&name[..length]);
    }
}

fn all_harts(harts: usize) -> u64 {
    u64::MAX >> (64 - harts)
}
