//! Whether files are ready, and `ppoll` and `pselect6`.

use zerocopy::{FromBytes, IntoBytes};

use super::{FileId, Object};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;
use crate::linux::task::{Tid, Wait};
use crate::machine::Core;

bitflags::bitflags! {
    /// `poll` and `epoll` use the same bits.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Events: u32 {
        /// `POLLIN` and `POLLRDNORM`.
        const IN = 0x41;
        /// `POLLOUT` and `POLLWRNORM`.
        const OUT = 0x104;
        const URGENT = 0x2;
        const ERROR = 0x8;
        const HANG_UP = 0x10;
        const INVALID = 0x20;
        /// Reported whether or not they were asked for.
        const ALWAYS = 0x38;
        /// The peer will send no more.
        const READ_HANG_UP = 0x2000;
        const ONE_SHOT = 1 << 30;
        const EDGE_TRIGGERED = 1 << 31;
    }
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct PollFd {
    fd: i32,
    events: u16,
    found: u16,
}

impl Kernel {
    /// What a file is ready for. Only a signalfd cares who asks.
    pub(super) fn readiness(&self, id: FileId, tid: Tid) -> Events {
        let when = |ready: bool, events| if ready { events } else { Events::empty() };
        let Some(file) = self.files.find(id) else {
            return Events::empty();
        };
        match &file.object {
            Object::Path => Events::INVALID,
            Object::Input => Events::IN,
            Object::Output(_) => Events::OUT,
            Object::Regular(_)
            | Object::Directory(_)
            | Object::Device(_)
            | Object::ThreadName(_) => Events::IN | Events::OUT,
            &Object::Pipe { pipe, .. } => self.files.pipe_readiness(id, pipe, file.flags),
            Object::Socket(socket) => self.socket_readiness(socket),
            &Object::Terminal(number, side) => self.files.terminal_readiness(number, side),
            Object::Process(pid) => when(
                self.processes.get(pid).is_none_or(|it| it.has_ended()),
                Events::IN,
            ),
            &Object::Event { count, .. } => {
                when(count > 0, Events::IN) | when(count < u64::MAX - 1, Events::OUT)
            }
            &Object::Timer(count) => when(count > 0, Events::IN),
            Object::Signals(set) => {
                let thread = self.threads.get(tid);
                when(
                    thread.signals.pending(&self.process(thread.pid).signals) & set != 0,
                    Events::IN,
                )
            }
            Object::Epoll(interests) => when(
                self.ready_interests(interests, tid).next().is_some(),
                Events::IN,
            ),
        }
    }

    /// Wakes the threads whose files have become ready.
    pub fn wake_file_waiters(&mut self, core: &mut Core) {
        let ready = self.threads.sleepers().filter(|&(tid, sleep)| {
            let is_ready = |file, events: Events| {
                self.readiness(file, tid)
                    .intersects(events | Events::ALWAYS)
            };
            match &sleep.wait {
                &Wait::Transfer(file, events) => is_ready(file, events),
                Wait::Files(files) => (files.iter())
                    .any(|&(file, events)| self.readiness(file, tid).intersects(events)),
                &Wait::Partner(file) => self.files.has_had_partner(file),
                &Wait::Room(file) => self.has_room(file),
                _ => false,
            }
        });
        for tid in ready.map(|(tid, _)| tid).collect::<Vec<_>>() {
            self.threads.wake(core, tid);
        }
    }
}

impl Call<'_> {
    /// Orders the caller after whoever made a file ready, and before whoever will.
    pub(super) fn lock_to_poll(&mut self, id: FileId) {
        self.lock_file(id);
        match self.kernel.files.find(id).map(|file| &file.object) {
            // The peer's reads make room.
            Some(Object::Socket(socket)) => {
                if let Some(peer) = socket.peer() {
                    self.acquire(Channel::File(peer));
                }
            }
            Some(Object::Epoll(interests)) => {
                let ready = self.kernel.ready_interests(interests, self.tid);
                for file in ready
                    .map(|(place, _)| interests[place].file)
                    .collect::<Vec<_>>()
                {
                    self.lock_to_poll(file);
                }
            }
            _ => {}
        }
    }

    /// Which of `wanted` hold for a file.
    fn poll_file(&mut self, id: FileId, wanted: Events) -> Events {
        self.lock_to_poll(id);
        self.kernel.readiness(id, self.tid) & wanted
    }

    /// Sleeps if nothing is ready and there is time left, and otherwise lets the call finish.
    pub(super) fn await_files(
        &mut self,
        ready: u64,
        files: Vec<(FileId, Events)>,
        deadline: Option<u64>,
        timeout: u64,
    ) -> Reply {
        if ready == 0 {
            self.spend_polling_time();
        }
        let sleeps = ready == 0 && !self.has_passed(deadline);
        if deadline.is_some() && (!sleeps || self.interruption().is_some()) {
            // Linux does not mind if the time left cannot be stored.
            let _ = self.put_if_wanted(timeout, self.time_left(deadline));
        }
        if sleeps {
            self.sleep(Wait::Files(files), deadline)
        } else {
            Ok(ready)
        }
    }

    pub fn ppoll(&mut self, address: u64, count: u32, timeout: u64, mask: u64) -> Reply {
        require(u64::from(count) <= self.descriptor_limit(), EINVAL)?;
        let deadline = self.deadline(timeout, None)?;
        self.mask_while_waiting(mask)?;
        let (mut files, mut ready) = (Vec::new(), 0);
        for index in 0..u64::from(count) {
            let entry = address.wrapping_add(8 * index);
            let PollFd { fd, events, .. } = self.get(entry)?;
            let wanted = Events::from_bits_retain(events.into());
            let events = match self.file_id(fd) {
                Ok(id) => {
                    files.push((id, wanted | Events::ALWAYS));
                    self.poll_file(id, wanted | Events::ALWAYS)
                }
                Err(_) if fd < 0 => Events::empty(),
                Err(_) => Events::INVALID,
            };
            ready += u64::from(!events.is_empty());
            self.put(
                entry + std::mem::offset_of!(PollFd, found) as u64,
                events.bits() as u16,
            )?;
        }
        self.await_files(ready, files, deadline, timeout)
    }

    pub fn pselect6(
        &mut self,
        count: i32,
        reads: u64,
        writes: u64,
        exceptions: u64,
        timeout: u64,
        mask: u64,
    ) -> Reply {
        require(count >= 0, EINVAL)?;
        let count = (count as usize).min(self.table().end().max(1).next_multiple_of(1024));
        let deadline = self.deadline(timeout, None)?;
        if mask != 0 {
            let mask = self.get(mask)?;
            self.mask_while_waiting(mask)?;
        }
        let sets = [
            (reads, Events::IN | Events::HANG_UP | Events::ERROR),
            (writes, Events::OUT | Events::ERROR),
            (exceptions, Events::URGENT),
        ];
        let (mut files, mut ready, mut results) = (Vec::new(), 0, Vec::new());
        for (address, wanted) in sets.into_iter().filter(|&(address, _)| address != 0) {
            let mut asked = vec![0; count.div_ceil(64) * 8];
            self.read_bytes(address, &mut asked)?;
            let mut found = vec![0; asked.len()];
            for fd in (0..count).filter(|fd| asked[fd / 8] >> (fd % 8) & 1 != 0) {
                let id = self.file_id(fd as i32)?;
                files.push((id, wanted));
                if !self.poll_file(id, wanted).is_empty() {
                    found[fd / 8] |= 1 << (fd % 8);
                    ready += 1;
                }
            }
            results.push((address, found));
        }
        self.await_files(ready, files, deadline, timeout)?;
        for (address, found) in results {
            self.write_bytes(address, &found)?;
        }
        Ok(ready)
    }
}
