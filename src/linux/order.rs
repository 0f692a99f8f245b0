//! Where the kernel orders memory. Too little gives false alarms, and too much hides bugs.
//!
//! | what | ordering |
//! | --- | --- |
//! | leaving or getting a hart, `sched_yield`, `clone`, thread exit, any futex call | full fence |
//! | `membarrier`, `munmap`, `mprotect`, `mremap`, `MADV_DONTNEED`, process exit | full fence on every hart |
//! | writing to a pipe, eventfd or file; sending a signal; `epoll_ctl` | release |
//! | reading one; finding one ready; taking a signal | acquire |
//! | everything else, standard output and error included | none |
//!
//! A futex call is a fence even when nobody waits or the value differs. Linux promises that, as
//! otherwise a waker's store could still be buffered when a waiter checks it and goes to sleep.

use super::call::Call;
use super::io::FileId;
use super::task::Tid;
use crate::event::Event;
use crate::machine::Core;

/// Something through which the kernel orders a sender before a receiver.
#[derive(Clone, Copy)]
pub enum Channel {
    /// The futex word at this address, which is also the object's number.
    Futex(u64),
    /// The start of a thread, and the signals that it takes.
    Thread(Tid),
    /// A pipe, eventfd, timerfd or epoll instance.
    File(FileId),
    /// All regular files and directories.
    Files,
    /// Addresses that one thread unmaps and another maps again.
    AddressSpace,
    /// Signals sent to the whole process.
    Signals,
    Membarrier,
}

impl Channel {
    /// Tells observers that `thread` released to this channel, or acquired from it.
    pub fn emit(self, core: &mut Core, thread: Tid, release: bool) {
        let (tag, number): (u64, u64) = match self {
            Self::Futex(address) => (0, address),
            Self::Thread(tid) => (1, tid.into()),
            Self::File(id) => (2, id),
            Self::Files => (3, 0),
            Self::AddressSpace => (4, 0),
            Self::Signals => (5, 0),
            Self::Membarrier => (6, 0),
        };
        core.emit(Event::KernelSync {
            thread,
            object: tag << 56 | number,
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
        self.note_acquire(channel);
    }

    /// What taking and dropping one of the kernel's locks does.
    pub fn lock(&mut self, channel: Channel) {
        self.core.drain(self.hart);
        self.acquire(channel);
        channel.emit(self.core, self.tid, true);
    }

    /// For a receiver whose hart was already fenced when the sender released.
    pub fn note_acquire(&mut self, channel: Channel) {
        channel.emit(self.core, self.tid, false);
    }

    pub fn barrier_on_all_threads(&mut self) {
        self.core.fence_all();
        for release in [true, false] {
            for (tid, _) in self.kernel.threads.iter() {
                Channel::Membarrier.emit(self.core, tid, release);
            }
        }
    }
}
