//! System calls that ask about an open file or adjust it.

use super::{FileId, Object, OpenFlags};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::fs::MAX_OFFSET;
use crate::linux::order::Channel;

impl Call<'_> {
    /// Takes and drops the lock that guards a file's contents. The standard streams have none:
    /// they may lead to `/dev/null`, and the guest cannot see what comes out.
    pub fn lock_file(&mut self, id: FileId) {
        let Some(file) = self.kernel.files.find(id) else {
            return;
        };
        let channel = match &file.object {
            Object::Input | Object::Output(_) | Object::Device(_) | Object::Path => return,
            Object::Regular(inode) => Channel::Inode(inode.identity),
            Object::Directory(_) => Channel::Names,
            Object::Pipe { pipe, .. } => Channel::File(*pipe),
            Object::Terminal(number, _) => Channel::File(self.kernel.files.terminal_id(*number)),
            Object::Signals(_) | Object::ThreadName(_) => Channel::Signals(self.pid),
            Object::Process(pid) => Channel::Process(*pid),
            Object::Socket(_) | Object::Event { .. } | Object::Timer(_) | Object::Epoll(_) => {
                Channel::File(id)
            }
        };
        self.lock(channel);
    }

    pub fn eventfd2(&mut self, count: u32, flags: u32) -> Reply {
        const SEMAPHORE: u32 = 1;
        let object = Object::Event {
            count: count.into(),
            semaphore: flags & SEMAPHORE != 0,
        };
        Ok(self.open_nameless(
            object,
            OpenFlags::of_new_file(flags & !SEMAPHORE)?,
            "eventfd",
        )?)
    }

    pub fn fcntl(&mut self, fd: i32, command: u32, argument: u64) -> Reply {
        const DUPFD: u32 = 0;
        const GETFD: u32 = 1;
        const SETFD: u32 = 2;
        const GETFL: u32 = 3;
        const SETFL: u32 = 4;
        const SETOWN: u32 = 8;
        const GETOWN: u32 = 9;
        const GETOWN_EX: u32 = 16;
        const DUPFD_CLOEXEC: u32 = 1030;
        const SETPIPE_SZ: u32 = 1031;
        const GETPIPE_SZ: u32 = 1032;
        const ADD_SEALS: u32 = 1033;
        const GET_SEALS: u32 = 1034;
        /// `O_APPEND`, `O_NONBLOCK`, and what is only remembered: `O_ASYNC`, `O_DIRECT` and `O_NOATIME`.
        const CHANGEABLE: OpenFlags = OpenFlags::from_bits_retain(0o106_6000);
        let id = self.file_id(fd)?;
        match command {
            DUPFD | DUPFD_CLOEXEC if u64::from(argument as u32) >= self.descriptor_limit() => {
                Err(EINVAL.into())
            }
            DUPFD | DUPFD_CLOEXEC => {
                Ok(self.install(id, (argument as u32).into(), command != DUPFD)?)
            }
            GETFD => Ok(self.closes_on_exec(fd).into()),
            SETFD => self.set_close_on_exec(fd, argument & 1 != 0),
            GETFL => Ok(self.file(fd)?.flags.bits().into()),
            _ if self.file(fd)?.flags.contains(OpenFlags::PATH) => Err(EBADF.into()),
            SETFL => {
                self.lock(Channel::File(id));
                let flags = &mut self.file_mut(fd)?.flags;
                *flags = (*flags - CHANGEABLE)
                    | OpenFlags::from_bits_retain(argument as u32) & CHANGEABLE;
                Ok(0)
            }
            5..=7 | 36..=38 => self.lock_records(fd, command, argument),
            SETOWN => {
                self.file_mut(fd)?.owner = argument as i32;
                Ok(0)
            }
            GETOWN => Ok(self.file(fd)?.owner as u64),
            GETOWN_EX => {
                // F_OWNER_PID, F_OWNER_PGRP
                let owner = self.file(fd)?.owner;
                self.put(
                    argument,
                    [if owner < 0 { 2 } else { 1 }, owner.unsigned_abs()],
                )?;
                Ok(0)
            }
            SETPIPE_SZ => self.resize_pipe(id, (argument as u32).into()),
            GETPIPE_SZ => Ok(self.kernel.files.pipe_of(id).ok_or(EBADF)?.capacity as u64),
            ADD_SEALS => self.add_seals(fd, argument as u32),
            GET_SEALS => self.get_seals(fd),
            _ => Err(EINVAL.into()),
        }
    }

    pub fn ioctl(&mut self, fd: i32, request: u32, argument: u64) -> Reply {
        const FIONREAD: u32 = 0x541b;
        const FIONBIO: u32 = 0x5421;
        const FIONCLEX: u32 = 0x5450;
        const FIOCLEX: u32 = 0x5451;
        let (id, file) = (self.file_id(fd)?, self.file(fd)?);
        require(!file.flags.contains(OpenFlags::PATH), EBADF)?;
        match (request, &file.object) {
            (FIONBIO, _) => {
                let on = self.get::<u32>(argument)? != 0;
                self.lock(Channel::File(id));
                self.file_mut(fd)?.flags.set(OpenFlags::NON_BLOCKING, on);
            }
            (FIONCLEX | FIOCLEX, _) => return self.set_close_on_exec(fd, request == FIOCLEX),
            (FIONREAD, object) => {
                let files = &self.kernel.files;
                let count = match object {
                    Object::Regular(inode) => {
                        let size = self.kernel.fs.status(&inode.content)?.size;
                        size.saturating_sub(file.offset) as usize
                    }
                    Object::Socket(socket) => socket.unread()?,
                    &Object::Terminal(number, side) => files.unread_on_terminal(number, side),
                    _ => files.pipe_of(id).ok_or(ENOTTY)?.bytes.len(),
                };
                self.lock_file(id);
                self.put(argument, count as u32)?;
            }
            (_, &Object::Terminal(number, side)) => {
                self.lock_file(id);
                return self.control_terminal(number, side, request, argument);
            }
            (_, Object::Socket(_)) => self.control_socket(id, request, argument)?,
            _ => return Err(ENOTTY.into()),
        }
        Ok(0)
    }

    pub fn lseek(&mut self, fd: i32, offset: u64, whence: u32) -> Reply {
        let file = self.file(fd)?;
        let size = match &file.object {
            Object::Regular(inode) => self.kernel.fs.status(&inode.content)?.size,
            Object::Directory(_) => 0,
            Object::Path => return Err(EBADF.into()),
            Object::Device(_) | Object::ThreadName(_) => return Ok(0),
            _ => return Err(ESPIPE.into()),
        };
        let position = file.offset;
        self.lock_file(self.file_id(fd)?);
        // SEEK_SET, SEEK_CUR, SEEK_END, and SEEK_DATA and SEEK_HOLE for a file without holes.
        let target = match whence {
            0 => offset,
            1 => position.wrapping_add(offset),
            2 => size.wrapping_add(offset),
            3 | 4 if offset >= size => return Err(ENXIO.into()),
            3 => offset,
            4 => size,
            _ => return Err(EINVAL.into()),
        };
        require(target <= MAX_OFFSET, EINVAL)?;
        self.file_mut(fd)?.offset = target;
        Ok(target)
    }

    /// Writes shared mappings back, and leaves it to the host when they reach a disk.
    pub fn fsync(&mut self, fd: i32) -> Reply {
        let identity = match &self.file(fd)?.object {
            Object::Regular(inode) => inode.identity,
            Object::Directory(_) => return Ok(0),
            _ => return Err(EINVAL.into()),
        };
        self.lock(Channel::Inode(identity));
        self.kernel.write_back(self.core, Some(identity))?;
        Ok(0)
    }

    pub fn fadvise64(&mut self, fd: i32, _offset: u64, length: u64, advice: u32) -> Reply {
        require(
            !matches!(self.file(fd)?.object, Object::Pipe { .. }),
            ESPIPE,
        )?;
        require(length <= MAX_OFFSET && advice <= 5, EINVAL)?;
        Ok(0)
    }
}
