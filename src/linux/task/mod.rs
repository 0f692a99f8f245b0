//! Threads: their state, their harts and their futexes.

mod calls;
mod futex;
mod scheduler;

pub use futex::FutexKey;
pub use scheduler::Threads;

use super::io::{Events, FileId};
use super::mm::SpaceId;
use super::process::Pid;
use super::signal::{SignalSet, ThreadSignals};
use crate::event::HartId;
use crate::hart::{BlockRights, FloatState, Hart};
use crate::isa::Reg;
use crate::isa::vector::Vectors;

pub type Tid = u32;

/// The guest's user and group.
pub const USER: u32 = 1000;

/// A thread's registers while it is off its hart.
#[derive(Clone)]
pub struct Registers {
    /// `x0` to `x31`, then `f0` to `f31`.
    pub values: [u64; 64],
    pub pc: u64,
    pub fcsr: u8,
    pub vectors: Vectors,
    pub tag_bits: u8,
}

impl Registers {
    /// The hart must be settled.
    pub fn of(hart: &Hart) -> Self {
        Self {
            values: hart.registers,
            pc: hart.pc,
            fcsr: hart.frm << 5 | hart.fflags,
            vectors: hart.vectors.clone(),
            tag_bits: hart.tag_bits,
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
        hart.set_vectors(&self.vectors);
        hart.vector_state = FloatState::Dirty;
        hart.block_rights = BlockRights::CLEAN | BlockRights::ZERO;
        hart.tag_bits = self.tag_bits;
    }
}

/// What a sleeping thread waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wait {
    Futex {
        key: FutexKey,
        address: u64,
        bitset: u32,
        /// The priority-inheriting futex that it expects to be moved to.
        then_lock: Option<Box<FutexKey>>,
    },
    /// To own a priority-inheriting futex.
    FutexLock {
        key: FutexKey,
        address: u64,
    },
    /// To read or write one file, or for a connection.
    Transfer(FileId, Events),
    /// For this Unix socket to have room for a datagram or a connection.
    Room(FileId),
    /// For the other end of the FIFO that it is opening.
    Partner(FileId),
    /// For a lock on this file, and the process that holds it if it is a record lock.
    FileLock(FileId, Option<Pid>),
    /// In `poll`, `select` or `epoll_wait`.
    Files(Vec<(FileId, Events)>),
    /// For a child to end, stop or continue.
    Child,
    /// For this child of `vfork` to give the address space back.
    Vfork(Pid),
    /// For a System V object to change. For semaphores: which one, and whether to become zero.
    Ipc(i32, Option<(u16, bool)>),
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
    /// Bytes that a long transfer has already moved.
    pub progress: usize,
    /// The descriptor that the call is about. Its file stays open even if the descriptor is closed.
    pub file: Option<(i32, FileId)>,
}

impl Sleep {
    pub fn new(wait: Wait, deadline: Option<u64>) -> Self {
        Self {
            wait,
            deadline,
            woken: false,
            progress: 0,
            file: None,
        }
    }

    /// The same, for a call about this descriptor.
    pub fn on(self, fd: i32, file: FileId) -> Self {
        Self {
            file: Some((fd, file)),
            ..self
        }
    }

    pub fn is_interruptible(&self) -> bool {
        !matches!(self.wait, Wait::Vfork(_))
    }

    /// Whether `SA_RESTART` applies, as signal(7) lists it.
    pub fn is_restartable(&self) -> bool {
        match self.wait {
            Wait::Futex { .. } | Wait::Transfer(..) | Wait::Room(_) => self.deadline.is_none(),
            Wait::FutexLock { .. } | Wait::Partner(_) | Wait::FileLock(..) => true,
            Wait::Child | Wait::Vfork(_) => true,
            Wait::Files(_) | Wait::Ipc(..) | Wait::Signals(_) | Wait::Time => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Running,
    /// Waiting for a hart.
    Ready,
    Blocked,
    /// Until its process gets `SIGCONT`.
    Stopped,
}

#[derive(Clone)]
pub struct Thread {
    pub pid: Pid,
    pub space: SpaceId,
    pub registers: Registers,
    pub state: State,
    /// Set from when a system call blocks until it is tried again.
    pub sleep: Option<Sleep>,
    pub signals: ThreadSignals,
    /// The hart that it runs on, or last did.
    pub hart: Option<HartId>,
    affinity: u64,
    pub policy: u32,
    pub nice: i32,
    /// Its CPU time before it got its present hart.
    executed: u64,
    /// How often it has blocked.
    pub sleeps: u64,
    name: [u8; 16],
    pub clear_child_tid: u64,
    robust_list: u64,
}

impl Thread {
    pub fn new(pid: Pid, space: SpaceId, registers: Registers, harts: usize) -> Self {
        Self {
            pid,
            space,
            registers,
            state: State::Ready,
            sleep: None,
            signals: ThreadSignals::default(),
            hart: None,
            affinity: all_harts(harts),
            policy: 0,
            nice: 0,
            executed: 0,
            sleeps: 0,
            name: [0; 16],
            clear_child_tid: 0,
            robust_list: 0,
        }
    }

    /// A new thread, with what it inherits from this one.
    pub fn child(&self, pid: Pid, space: SpaceId, registers: Registers) -> Self {
        let mut child = Self {
            affinity: self.affinity,
            policy: self.policy,
            nice: self.nice,
            name: self.name,
            ..Self::new(pid, space, registers, 1)
        };
        child.signals = self.signals.inherited(space != self.space);
        child
    }

    /// Forgets what pointed into the old program.
    pub fn reset_for_exec(&mut self) {
        (self.clear_child_tid, self.robust_list) = (0, 0);
        self.signals.forget_alternate_stack();
    }

    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.name)
            .trim_end_matches('\0')
            .into()
    }

    pub fn set_name(&mut self, name: &[u8]) {
        let length = name.len().min(self.name.len() - 1);
        self.name.fill(0);
        self.name[..length].copy_from_slice(&name[..length]);
    }
}

fn all_harts(harts: usize) -> u64 {
    u64::MAX >> (64 - harts)
}
