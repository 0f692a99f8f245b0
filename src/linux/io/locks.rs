//! `flock` and record locks. They hold among the guest's own processes: the host does not see them.

use std::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{FileId, Object};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::fs::{Identity, MAX_OFFSET};
use crate::linux::order::Channel;
use crate::linux::process::Pid;
use crate::linux::task::{Sleep, Wait};

const MAX_LOCKS: usize = 16_384;
const END: u64 = MAX_OFFSET + 1;
const READ_LOCK: u16 = 0;
const WRITE_LOCK: u16 = 1;
const NO_LOCK: u16 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Process(Pid),
    /// `F_OFD_SETLK`.
    File(FileId),
    /// These never conflict with record locks.
    Flock(FileId),
}

#[derive(Clone)]
pub struct Lock {
    file: Identity,
    owner: Owner,
    bytes: Range<u64>,
    exclusive: bool,
}

impl Lock {
    fn blocks(&self, other: &Self) -> bool {
        let is_flock = |lock: &Self| matches!(lock.owner, Owner::Flock(_));
        self.file == other.file
            && self.owner != other.owner
            && is_flock(self) == is_flock(other)
            && (self.exclusive || other.exclusive)
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
    }

    fn process(&self) -> Option<Pid> {
        match self.owner {
            Owner::Process(pid) => Some(pid),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Flock {
    kind: u16,
    whence: u16,
    padding: u32,
    start: i64,
    length: i64,
    pid: i32,
    more_padding: u32,
}

impl Call<'_> {
    fn remove_locks(&mut self, is_meant: impl Fn(&Lock) -> bool) {
        let Some(lock) = self.kernel.files.locks.iter().find(|lock| is_meant(lock)) else {
            return;
        };
        self.lock(Channel::Inode(lock.file));
        self.kernel.files.locks.retain(|lock| !is_meant(lock));
        self.wake_lock_waiters();
    }

    fn wake_lock_waiters(&mut self) {
        (self.kernel.threads).wake_where(self.core, |_, wait| matches!(wait, Wait::FileLock(..)));
    }

    /// Closing any descriptor for a file drops the process's record locks on it.
    pub(super) fn unlock_records(&mut self, id: FileId) {
        if !self.kernel.files.locks.is_empty()
            && let Ok(status) = self.file_status(id)
        {
            let owner = Owner::Process(self.pid);
            self.remove_locks(|lock| (lock.file, lock.owner) == (status.identity, owner));
        }
    }

    pub(super) fn unlock_all_of_file(&mut self, id: FileId) {
        self.remove_locks(|lock| [Owner::File(id), Owner::Flock(id)].contains(&lock.owner));
    }

    /// Takes these bytes from the owner's other locks, and joins `new` to its like if it is `kept`.
    fn replace_locks(&mut self, mut new: Lock, kept: bool) {
        let mut locks = Vec::new();
        for old in std::mem::take(&mut self.kernel.files.locks) {
            let touches = old.bytes.start <= new.bytes.end && new.bytes.start <= old.bytes.end;
            if (old.file, old.owner) != (new.file, new.owner) || !touches {
                locks.push(old);
            } else if kept && old.exclusive == new.exclusive {
                new.bytes = old.bytes.start.min(new.bytes.start)..old.bytes.end.max(new.bytes.end);
            } else {
                let parts = [
                    old.bytes.start..new.bytes.start,
                    new.bytes.end..old.bytes.end,
                ];
                let parts = parts.into_iter().filter(|bytes| !bytes.is_empty());
                locks.extend(parts.map(|bytes| Lock {
                    bytes,
                    ..old.clone()
                }));
            }
        }
        locks.extend(kept.then_some(new));
        self.kernel.files.locks = locks;
        self.wake_lock_waiters();
    }

    /// Whether `holder` waits, perhaps through others, for a record lock of the caller's.
    fn would_deadlock(&self, holder: Pid) -> bool {
        const MAX_CHAIN: usize = 10;
        let awaited_by = |&pid: &Pid| {
            self.kernel
                .threads
                .sleepers()
                .find_map(|(tid, sleep)| match sleep.wait {
                    Wait::FileLock(_, holder) if self.kernel.threads.get(tid).pid == pid => holder,
                    _ => None,
                })
        };
        let mut chain = std::iter::successors(Some(holder), awaited_by).take(MAX_CHAIN);
        chain.any(|pid| pid == self.pid)
    }

    fn take_lock(&mut self, fd: i32, wanted: Lock, waits: bool) -> Reply {
        let locks = &self.kernel.files.locks;
        let Some(blocker) = locks.iter().find(|lock| lock.blocks(&wanted)) else {
            require(locks.len() < MAX_LOCKS, ENOLCK)?;
            self.replace_locks(wanted, true);
            return Ok(0);
        };
        require(waits, EAGAIN)?;
        let (holder, id) = (wanted.process().and(blocker.process()), self.file_id(fd)?);
        require(
            !holder.is_some_and(|holder| self.would_deadlock(holder)),
            EDEADLK,
        )?;
        Err(Stop::Sleep(
            Sleep::new(Wait::FileLock(id, holder), None).on(fd, id),
        ))
    }

    pub fn flock(&mut self, fd: i32, operation: u32) -> Reply {
        const SHARED: u32 = 1;
        const EXCLUSIVE: u32 = 2;
        const NON_BLOCKING: u32 = 4;
        const UNLOCK: u32 = 8;
        let how = operation & !NON_BLOCKING;
        require(matches!(how, SHARED | EXCLUSIVE | UNLOCK), EINVAL)?;
        let id = self.file_id(fd)?;
        let wanted = Lock {
            file: self.file_status(id)?.identity,
            owner: Owner::Flock(id),
            bytes: 0..END,
            exclusive: how == EXCLUSIVE,
        };
        self.lock(Channel::Inode(wanted.file));
        // Changing a lock's kind gives up the old one first.
        self.remove_locks(|lock| {
            lock.owner == wanted.owner && (how == UNLOCK || lock.exclusive != wanted.exclusive)
        });
        match how {
            UNLOCK => Ok(0),
            _ => self.take_lock(fd, wanted, operation & NON_BLOCKING == 0),
        }
    }

    /// `F_GETLK`, `F_SETLK` and `F_SETLKW`, and the same three with `OFD`.
    pub(super) fn lock_records(&mut self, fd: i32, command: u32, address: u64) -> Reply {
        const GET: u32 = 0;
        const SET_AND_WAIT: u32 = 2;
        let (id, mut request) = (self.file_id(fd)?, self.get::<Flock>(address)?);
        let (owner, command) = match command.checked_sub(36) {
            Some(_) if request.pid != 0 => return Err(EINVAL.into()),
            Some(command) => (Owner::File(id), command),
            None => (Owner::Process(self.pid), command - 5),
        };
        let (status, file) = (self.file_status(id)?, self.file(fd)?);
        let origin = [0, file.offset, status.size]
            .get(usize::from(request.whence))
            .copied();
        let start = (origin.ok_or(EINVAL)?)
            .checked_add_signed(request.start)
            .ok_or(EINVAL)?;
        let other = start.checked_add_signed(request.length).ok_or(EINVAL)?;
        require(start.max(other) <= END && request.kind <= NO_LOCK, EINVAL)?;
        let wanted = Lock {
            file: status.identity,
            owner,
            bytes: start.min(other)..if start == other {
                END
            } else {
                start.max(other)
            },
            exclusive: request.kind == WRITE_LOCK,
        };
        let is_allowed = match request.kind {
            READ_LOCK => file.flags.readable(),
            WRITE_LOCK => file.flags.writable(),
            _ => true,
        };
        require(
            !matches!(file.object, Object::Path) && (is_allowed || command == GET),
            EBADF,
        )?;
        self.lock(Channel::Inode(wanted.file));
        match (command, request.kind) {
            (GET, NO_LOCK) => return Err(EINVAL.into()),
            (GET, _) => {
                request.kind = NO_LOCK;
                if let Some(lock) = self.kernel.files.locks.iter().find(|it| it.blocks(&wanted)) {
                    let Range { start, end } = lock.bytes;
                    (request.kind, request.whence) = (lock.exclusive.into(), 0);
                    request.start = start as i64;
                    request.length = if end == END { 0 } else { (end - start) as i64 };
                    request.pid = lock.process().map_or(-1, |pid| pid as i32);
                }
                self.put(address, request)?;
            }
            (_, NO_LOCK) => self.replace_locks(wanted, false),
            _ => return self.take_lock(fd, wanted, command == SET_AND_WAIT),
        }
        Ok(0)
    }
}
