//! System calls that make, copy, adjust and close descriptors.

use std::collections::VecDeque;

use super::{Descriptor, Events, Object, OpenFile, OpenFlags};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::fs::{Identity, MAX_OFFSET};
use crate::linux::io::FileId;
use crate::linux::kernel::Kernel;
use crate::linux::mm::PAGE;
use crate::linux::order::Channel;
use crate::linux::task::Wait;

const PIPE_CAPACITY: usize = 64 << 10;
const MAX_PIPE_CAPACITY: u64 = 1 << 20;
/// With more open files no pipe may grow, which bounds what pipes cost the host.
const MAX_FILES_WITH_LARGE_PIPES: usize = 512;

impl Kernel {
    fn lock_identity(&self, file: &OpenFile) -> Option<Identity> {
        match &file.object {
            Object::Regular(content) => self.fs.status(content).ok().map(|status| status.identity),
            _ => None,
        }
    }

    /// Whether another open file's `flock` stands in the way of this one's.
    pub(super) fn lock_is_taken(&self, id: FileId, exclusive: bool) -> bool {
        let wanted = self
            .files
            .files
            .get(&id)
            .and_then(|file| self.lock_identity(file));
        let others = self.files.files.iter().filter(|&(&other, _)| other != id);
        let mut holders =
            others.filter(|(_, file)| file.lock.is_some_and(|held| held || exclusive));
        wanted.is_some() && holders.any(|(_, file)| self.lock_identity(file) == wanted)
    }
}

impl Call<'_> {
    pub fn pipe2(&mut self, address: u64, flags: u32) -> Reply {
        let flags = OpenFlags::of_new_file(flags)? - OpenFlags::READ_WRITE;
        self.write_words(address, &[0])?;
        let files = &mut self.kernel.files;
        files.free_descriptor(files.free_descriptor(0)? + 1)?;
        let (reader, writer) = (files.next_id, files.next_id + 1);
        let object = Object::PipeReader {
            bytes: VecDeque::new(),
            capacity: PIPE_CAPACITY,
            writer,
        };
        let read_end = files.open_nameless(object, flags, "pipe")?;
        let write_end = files.open_nameless(
            Object::PipeWriter { reader },
            flags | OpenFlags::WRITE_ONLY,
            "pipe",
        )?;
        self.write_words(address, &[read_end | write_end << 32])?;
        Ok(0)
    }

    pub fn eventfd2(&mut self, count: u32, flags: u32) -> Reply {
        const SEMAPHORE: u32 = 1;
        let object = Object::Event {
            count: count.into(),
            semaphore: flags & SEMAPHORE != 0,
        };
        Ok(self.kernel.files.open_nameless(
            object,
            OpenFlags::of_new_file(flags & !SEMAPHORE)?,
            "eventfd",
        )?)
    }

    pub fn close(&mut self, fd: i32) -> Reply {
        self.lock_file(self.kernel.files.id(fd)?);
        let files = &mut self.kernel.files;
        let id = files.id(fd)?;
        let file = files.get_mut(fd)?;
        file.descriptors -= 1;
        let last = file.descriptors == 0;
        files.table[fd as usize] = None;
        if !last {
            return Ok(0);
        }
        match files.files.remove(&id).map(|file| (file.object, file.lock)) {
            Some((
                Object::PipeReader { writer: other, .. } | Object::PipeWriter { reader: other },
                _,
            )) => {
                files.stir(other, Events::IN | Events::OUT);
                self.release(Channel::File(other));
            }
            Some((Object::Timer(_), _)) => self.kernel.timers.forget_file(id),
            Some((Object::Regular(_), lock)) => {
                if lock.is_some() {
                    self.release(Channel::Files);
                }
                self.collect_files();
            }
            _ => {}
        }
        self.kernel.wake_file_waiters(self.core);
        Ok(0)
    }

    pub fn close_range(&mut self, first: u32, last: u32, flags: u32) -> Reply {
        const ONLY_ON_EXEC: u32 = 4;
        require(first <= last, EINVAL)?;
        let open = self
            .kernel
            .files
            .descriptors()
            .filter(|&fd| (first..=last).contains(&(fd as u32)));
        for fd in open.collect::<Vec<_>>() {
            if flags & ONLY_ON_EXEC != 0 {
                self.set_close_on_exec(fd, true)
            } else {
                self.close(fd)
            }?;
        }
        Ok(0)
    }

    pub fn dup(&mut self, fd: i32) -> Reply {
        Ok(self.kernel.files.duplicate(fd, 0, false)?)
    }

    pub fn dup3(&mut self, fd: i32, new: i32, flags: u32) -> Reply {
        require(
            fd != new && flags & !OpenFlags::CLOSE_ON_EXEC.bits() == 0,
            EINVAL,
        )?;
        require((new as u64) < self.kernel.files.limit, EBADF)?;
        let file = self.kernel.files.id(fd)?;
        if self.kernel.files.id(new).is_ok() {
            self.close(new)?;
        }
        Ok(self.kernel.files.assign(
            new as u64,
            Descriptor {
                file,
                close_on_exec: flags != 0,
            },
        ))
    }

    fn set_close_on_exec(&mut self, fd: i32, close_on_exec: bool) -> Reply {
        let file = self.kernel.files.id(fd)?;
        self.kernel.files.table[fd as usize] = Some(Descriptor {
            file,
            close_on_exec,
        });
        Ok(0)
    }

    /// The bytes and capacity of the pipe that either end belongs to.
    fn pipe(&mut self, fd: i32) -> Result<(&mut VecDeque<u8>, &mut usize), Errno> {
        let files = &mut self.kernel.files;
        let reader = match files.get(fd)?.object {
            Object::PipeWriter { reader } => reader,
            _ => files.id(fd)?,
        };
        files.pipe(reader).ok_or(EBADF)
    }

    pub fn fcntl(&mut self, fd: i32, command: u32, argument: u64) -> Reply {
        const F_UNLCK: [u8; 2] = [2, 0];
        let files = &mut self.kernel.files;
        let descriptor = files.descriptor(fd)?;
        match command {
            // F_DUPFD, F_DUPFD_CLOEXEC
            0 | 1030 if argument >= files.limit => Err(EINVAL.into()),
            0 | 1030 => Ok(files.duplicate(fd, argument, command != 0)?),
            // F_GETFD, F_SETFD, F_GETFL, F_SETFL
            1 => Ok(descriptor.close_on_exec.into()),
            2 => self.set_close_on_exec(fd, argument & 1 != 0),
            3 => Ok(files.get(fd)?.flags.bits().into()),
            4 => {
                let changeable = OpenFlags::APPEND | OpenFlags::NON_BLOCKING;
                let flags = &mut files.get_mut(fd)?.flags;
                *flags = (*flags - changeable)
                    | OpenFlags::from_bits_retain(argument as u32) & changeable;
                Ok(0)
            }
            // F_GETLK, F_SETLK, F_SETLKW: a process's record locks never conflict with its own.
            5 => Ok(self.write_bytes(argument, &F_UNLCK).map(|()| 0)?),
            6 | 7 => Ok(self.read_u32(argument).map(|_| 0)?),
            // F_SETPIPE_SZ, F_GETPIPE_SZ
            1031 => {
                let crowded = files.files.len() > MAX_FILES_WITH_LARGE_PIPES;
                require(
                    argument
                        <= if crowded {
                            PIPE_CAPACITY as u64
                        } else {
                            MAX_PIPE_CAPACITY
                        },
                    EPERM,
                )?;
                let size = argument.max(PAGE).next_power_of_two();
                let (bytes, capacity) = self.pipe(fd)?;
                require(bytes.len() <= size as usize, EBUSY)?;
                *capacity = size as usize;
                self.kernel.wake_file_waiters(self.core);
                Ok(size)
            }
            1032 => Ok(*self.pipe(fd)?.1 as u64),
            _ => Err(EINVAL.into()),
        }
    }

    pub fn ioctl(&mut self, fd: i32, request: u32, argument: u64) -> Reply {
        const FIONREAD: u32 = 0x541b;
        const FIONBIO: u32 = 0x5421;
        const FIONCLEX: u32 = 0x5450;
        const FIOCLEX: u32 = 0x5451;
        let file = self.kernel.files.get(fd)?;
        match request {
            FIONREAD => {
                let count = match &file.object {
                    Object::Regular(content) => self
                        .kernel
                        .fs
                        .status(content)?
                        .size
                        .saturating_sub(file.offset),
                    _ => self.pipe(fd).map_err(|_| ENOTTY)?.0.len() as u64,
                };
                self.write_u32(argument, count as u32)?;
            }
            FIONBIO => {
                let on = self.read_u32(argument)? != 0;
                self.kernel
                    .files
                    .get_mut(fd)?
                    .flags
                    .set(OpenFlags::NON_BLOCKING, on);
            }
            FIONCLEX | FIOCLEX => return self.set_close_on_exec(fd, request == FIOCLEX),
            _ => return Err(ENOTTY.into()),
        }
        Ok(0)
    }

    /// These locks hold among the guest's own open files. The host does not see them.
    pub fn flock(&mut self, fd: i32, operation: u32) -> Reply {
        const NON_BLOCKING: u32 = 4;
        let wanted = match operation & !NON_BLOCKING {
            1 => Some(false),
            2 => Some(true),
            8 => None,
            _ => return Err(EINVAL.into()),
        };
        let file = self.kernel.files.id(fd)?;
        let blocker = wanted.filter(|&exclusive| self.kernel.lock_is_taken(file, exclusive));
        let held = std::mem::replace(
            &mut self.kernel.files.get_mut(fd)?.lock,
            wanted.filter(|_| blocker.is_none()),
        );
        if held.is_some() {
            self.release(Channel::Files);
            self.kernel.wake_file_waiters(self.core);
        }
        if let Some(exclusive) = blocker {
            require(operation & NON_BLOCKING == 0, EAGAIN)?;
            return self.sleep(Wait::FileLock { file, exclusive }, None);
        }
        self.acquire(Channel::Files);
        Ok(0)
    }

    pub fn lseek(&mut self, fd: i32, offset: u64, whence: u32) -> Reply {
        let file = self.kernel.files.get(fd)?;
        let size = match &file.object {
            Object::Regular(content) => self.kernel.fs.status(content)?.size,
            Object::Directory(_) => 0,
            Object::Device(_) => return Ok(0),
            _ => return Err(ESPIPE.into()),
        };
        // SEEK_SET, SEEK_CUR, SEEK_END, and SEEK_DATA and SEEK_HOLE for a file without holes.
        let target = match whence {
            0 => offset,
            1 => file.offset.wrapping_add(offset),
            2 => size.wrapping_add(offset),
            3 | 4 if offset >= size => return Err(ENXIO.into()),
            3 => offset,
            4 => size,
            _ => return Err(EINVAL.into()),
        };
        require(target <= MAX_OFFSET, EINVAL)?;
        self.kernel.files.get_mut(fd)?.offset = target;
        Ok(target)
    }

    /// Writes shared mappings back, and leaves it to the host when they reach a disk.
    pub fn fsync(&mut self, fd: i32) -> Reply {
        require(
            matches!(
                self.kernel.files.get(fd)?.object,
                Object::Regular(_) | Object::Directory(_)
            ),
            EINVAL,
        )?;
        self.release(Channel::Files);
        self.kernel.write_back(self.core, None)?;
        Ok(0)
    }
}
