//! Where the kernel orders memory. Too little gives false alarms, and too much hides bugs.
//!
//! A call that takes one of Linux's locks calls [`Call::lock`] at that point, before it knows
//! whether it will fail. `docs/linux.md` has the table.

use std::hash::BuildHasher;

use super::call::Call;
use super::fs::Identity;
use super::io::{FileId, TableId};
use super::mm::SpaceId;
use super::process::Pid;
use super::task::{FutexKey, Tid};
use crate::event::Event;
use crate::machine::Core;

/// Something through which the kernel orders one thread before another. The engine needs only the
/// order on each hart, but `--races` must know which lock it was.
#[derive(Clone, Copy)]
pub enum Channel {
    Futex(FutexKey),
    /// The start of a thread.
    Thread(Tid),
    /// A pipe, socket, terminal, eventfd, timerfd or epoll instance.
    File(FileId),
    /// A file's contents, attributes and locks.
    Inode(Identity),
    /// All directories, and the names of sockets and of System V objects.
    Names,
    Descriptors(TableId),
    AddressSpace(SpaceId),
    /// A process's signal handlers, pending signals, timers and limits.
    Signals(Pid),
    /// The end or the stop of a process, and its `execve`.
    Process(Pid),
    /// The list of processes.
    Processes,
    Membarrier(SpaceId),
    /// A System V object.
    Ipc(i32),
}

impl Channel {
    /// Tells observers that `thread` released to this channel, or acquired from it.
    pub fn emit(self, core: &mut Core, thread: Tid, release: bool) {
        const NUMBER_BITS: u32 = 56;
        let hash = |identity: Identity, offset: u64| {
            rustc_hash::FxBuildHasher.hash_one((identity, offset))
        };
        let (tag, number): (u64, u64) = match self {
            Self::Futex(FutexKey::Private(space, address)) => {
                (0, address ^ space.reverse_bits() >> 8)
            }
            Self::Thread(tid) => (1, tid.into()),
            Self::File(id) => (2, id),
            Self::Names => (3, 0),
            Self::AddressSpace(space) => (4, space),
            Self::Signals(pid) => (5, pid.into()),
            Self::Membarrier(space) => (6, space),
            Self::Futex(FutexKey::Shared(identity, offset)) => (7, hash(identity, offset)),
            Self::Inode(identity) => (8, hash(identity, 0)),
            Self::Descriptors(table) => (9, table),
            Self::Process(pid) => (10, pid.into()),
            Self::Processes => (11, 0),
            Self::Ipc(id) => (12, id as u64),
        };
        core.emit(Event::KernelSync {
            thread,
            object: tag << NUMBER_BITS | number & ((1 << NUMBER_BITS) - 1),
            release,
        });
    }
}

impl Call<'_> {
    /// Performs the thread's earlier accesses. Its later loads may still be early.
    pub fn release(&mut self, channel: Channel) {
        self.core.drain(self.hart);
        channel.emit(self.core, self.tid, true);
    }

    /// Keeps the thread's later accesses after now. Its earlier stores may stay buffered.
    pub fn acquire(&mut self, channel: Channel) {
        self.core.raise_floor(self.hart);
        channel.emit(self.core, self.tid, false);
    }

    /// What taking and dropping one of the kernel's locks does.
    pub fn lock(&mut self, channel: Channel) {
        self.core.drain(self.hart);
        self.acquire(channel);
        channel.emit(self.core, self.tid, true);
    }
}
