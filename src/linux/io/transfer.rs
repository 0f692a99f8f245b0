//! Reading and writing.

use super::pipe::PIPE_BUF;
use super::{Buffers, Events, FileId, Object, OpenFlags};
use crate::hart::Intent;
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::fs::{Device, MAX_OFFSET};
use crate::linux::process::Resource;
use crate::linux::signal::SIGXFSZ;
use crate::linux::task::{Sleep, Wait};

/// How much of a transfer we hold at a time. No pipe holds more.
pub(super) const CHUNK: usize = 1 << 20;

/// `RWF_APPEND`. The lower flags ask for speed or safety, which change nothing here.
const APPEND: u32 = 0x10;

/// Where in a file a transfer goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// At the open file's own offset, which moves.
    Next,
    At(u64),
    End,
}

impl Place {
    pub(super) fn after(self, bytes: usize) -> Self {
        match self {
            Self::At(position) => Self::At(position + bytes as u64),
            other => other,
        }
    }
}

impl Call<'_> {
    /// Checks the descriptor's mode, and that it can seek if the call gives a position.
    pub(super) fn check_transfer(
        &self,
        fd: i32,
        writes: bool,
        place: Place,
    ) -> Result<FileId, Errno> {
        require(
            !matches!(place, Place::At(position) if position > MAX_OFFSET),
            EINVAL,
        )?;
        let id = self.file_id(fd)?;
        let file = self.kernel.files.get(id)?;
        let seeks = matches!(
            file.object,
            Object::Regular(_) | Object::Device(_) | Object::Directory(_)
        );
        require(seeks || !matches!(place, Place::At(_)), ESPIPE)?;
        require(
            if writes {
                file.flags.writable()
            } else {
                file.flags.readable()
            },
            EBADF,
        )?;
        Ok(id)
    }

    /// Turns `EAGAIN` into a sleep, unless the file is non-blocking.
    pub(super) fn or_wait(&self, stop: Stop, fd: i32, id: FileId, events: Events) -> Stop {
        let waits = |file: &super::OpenFile| !file.flags.contains(OpenFlags::NON_BLOCKING);
        match stop {
            Stop::Fail(EAGAIN) if self.kernel.files.find(id).is_some_and(waits) => {
                Stop::Sleep(Sleep::new(Wait::Transfer(id, events), None).on(fd, id))
            }
            other => other,
        }
    }

    fn counter_changed(&mut self, id: FileId, events: Events) {
        self.kernel.files.add_edge(id, events);
        self.kernel.wake_file_waiters(self.core);
    }

    /// Takes up to `count` bytes from a file, without waiting.
    pub(super) fn take(&mut self, id: FileId, count: usize, place: Place) -> Result<Vec<u8>, Stop> {
        self.lock_file(id);
        let file = self.kernel.files.get_mut(id)?;
        let offset = if let Place::At(position) = place {
            position
        } else {
            file.offset
        };
        let bytes = match &mut file.object {
            Object::Input => {
                let read = self.kernel.options.input.read(offset as usize, count);
                read.map_err(Errno::from)?
            }
            Object::Regular(inode) => {
                let inode = inode.clone();
                let left = self
                    .kernel
                    .fs
                    .status(&inode.content)?
                    .size
                    .saturating_sub(offset);
                let mut bytes = vec![0; count.min(left as usize)];
                let length = self.read_file(&inode, offset, &mut bytes)?;
                bytes.truncate(length);
                bytes
            }
            Object::Directory(_) => return Err(EISDIR.into()),
            Object::Device(Device::Null) => Vec::new(),
            Object::Device(Device::Zero | Device::Full) => vec![0; count],
            Object::Device(Device::Random) => {
                self.require_seed()?;
                self.random_bytes(count)
            }
            &mut Object::ThreadName(tid) => {
                let name = self.kernel.threads.find(tid).ok_or(ESRCH)?.name() + "\n";
                name.bytes().skip(offset as usize).take(count).collect()
            }
            &mut Object::Pipe { pipe, .. } => {
                let bytes = self.peek_pipe(pipe, count)?;
                self.consume_pipe(pipe, bytes.len());
                bytes
            }
            Object::Socket(_) => self.take_from_socket(id, count)?,
            &mut Object::Terminal(number, side) => self.read_terminal(number, side, count)?,
            Object::Event { .. } | Object::Timer(_) if count < 8 => return Err(EINVAL.into()),
            Object::Event { count: 0, .. } | Object::Timer(0) => return Err(EAGAIN.into()),
            Object::Event {
                count,
                semaphore: true,
            } => {
                *count -= 1;
                self.counter_changed(id, Events::OUT);
                1_u64.to_le_bytes().into()
            }
            Object::Event { count, .. } | Object::Timer(count) => {
                let value = std::mem::take(count);
                self.counter_changed(id, Events::OUT);
                value.to_le_bytes().into()
            }
            &mut Object::Signals(set) => self.take_signal_records(set, count)?,
            Object::Output(_) | Object::Epoll(_) | Object::Process(_) | Object::Path => {
                return Err(EINVAL.into());
            }
        };
        if place == Place::Next {
            self.kernel.files.get_mut(id)?.offset = offset + bytes.len() as u64;
        }
        Ok(bytes)
    }

    fn read_into(&mut self, fd: i32, buffers: Buffers, place: Place) -> Reply {
        let id = self.check_transfer(fd, false, place)?;
        if let Object::Socket(_) = self.kernel.files.get(id)?.object {
            return self.read_socket(fd, &buffers);
        }
        let mut done = 0;
        loop {
            let wanted = (buffers.length() - done).min(CHUNK);
            let usable = self
                .usable(&buffers, done, wanted, Intent::Store)
                .map_err(Stop::from);
            let bytes = match usable.and_then(|count| self.take(id, count, place.after(done))) {
                Err(stop) if done == 0 => return Err(self.or_wait(stop, fd, id, Events::IN)),
                taken => taken.unwrap_or_default(),
            };
            self.scatter(&buffers, done, &bytes)?;
            done += bytes.len();
            if bytes.len() < CHUNK {
                return Ok(done as u64);
            }
        }
    }

    /// Gives a file as many bytes as it has room for. `whole` says that a pipe must take all or none.
    pub(super) fn give(
        &mut self,
        id: FileId,
        bytes: &[u8],
        place: Place,
        whole: bool,
    ) -> Result<usize, Stop> {
        self.lock_file(id);
        let size_limit = self.process().limit(Resource::FileSize);
        let file = self.kernel.files.get_mut(id)?;
        match &mut file.object {
            Object::Output(stream) => self.core.console_mut().write(*stream, bytes),
            Object::Device(Device::Full) => return Err(ENOSPC.into()),
            Object::Device(_) => {}
            Object::Event { count, .. } => {
                let added = u64::from_le_bytes(*bytes.first_chunk().ok_or(EINVAL)?);
                require(added != u64::MAX, EINVAL)?;
                *count = (count.checked_add(added).filter(|&sum| sum < u64::MAX)).ok_or(EAGAIN)?;
                self.counter_changed(id, Events::IN);
                return Ok(8);
            }
            _ if bytes.is_empty() => {}
            Object::Regular(inode) => {
                let inode = inode.clone();
                let offset = match place {
                    Place::Next if !file.flags.contains(OpenFlags::APPEND) => file.offset,
                    Place::At(position) if !file.flags.contains(OpenFlags::APPEND) => position,
                    _ => self.kernel.fs.status(&inode.content)?.size,
                };
                if offset >= size_limit {
                    self.raise(SIGXFSZ);
                    return Err(EFBIG.into());
                }
                let count = (bytes.len() as u64).min(size_limit - offset);
                self.check_seals_for_write(&inode, offset + count)?;
                self.write_file(&inode, offset, &bytes[..count as usize])?;
                if !matches!(place, Place::At(_)) {
                    self.kernel.files.get_mut(id)?.offset = offset + count;
                }
                return Ok(count as usize);
            }
            &mut Object::ThreadName(tid) => {
                self.target(tid)?;
                self.kernel.threads.get_mut(tid).set_name(bytes);
            }
            &mut Object::Pipe { pipe, .. } => return Ok(self.write_pipe(pipe, bytes, whole)?),
            Object::Socket(_) => return Ok(self.give_to_socket(id, bytes)?),
            &mut Object::Terminal(number, side) => return self.write_terminal(number, side, bytes),
            _ => return Err(EINVAL.into()),
        }
        Ok(bytes.len())
    }

    /// What a transfer that has moved `done` bytes returns when it cannot go on.
    pub fn pause_transfer(&mut self, stop: Stop, done: usize) -> Reply {
        match stop {
            Stop::Sleep(sleep) if done == 0 || self.interruption().is_none() => {
                Err(Stop::Sleep(Sleep {
                    progress: done,
                    ..sleep
                }))
            }
            Stop::Sleep(_) | Stop::Fail(_) | Stop::NoReturn if done > 0 => Ok(done as u64),
            stop => Err(stop),
        }
    }

    /// What the call had moved before it slept.
    pub fn progress(&self) -> usize {
        self.resumed.as_ref().map_or(0, |sleep| sleep.progress)
    }

    fn write_from(&mut self, fd: i32, buffers: Buffers, place: Place) -> Reply {
        let id = self.check_transfer(fd, true, place)?;
        let length = match self.kernel.files.get(id)?.object {
            Object::Socket(_) => return self.write_socket(fd, &buffers),
            Object::Event { .. } => buffers.length().min(8),
            _ => buffers.length(),
        };
        let mut done = self.progress().min(length);
        loop {
            // A pipe may take far less than a chunk.
            let room = self
                .kernel
                .files
                .pipe_of(id)
                .map_or(CHUNK, |pipe| pipe.room().max(PIPE_BUF));
            let bytes = self
                .gather(&buffers, done, (length - done).min(room))
                .map_err(Stop::from);
            match bytes
                .and_then(|bytes| self.give(id, &bytes, place.after(done), length <= PIPE_BUF))
            {
                Ok(count) => done += count,
                Err(stop) => {
                    return self.pause_transfer(self.or_wait(stop, fd, id, Events::OUT), done);
                }
            }
            if done == length {
                return Ok(done as u64);
            }
        }
    }

    pub fn read(&mut self, fd: i32, address: u64, length: u64) -> Reply {
        self.read_into(fd, Buffers::one(address, length), Place::Next)
    }

    pub fn write(&mut self, fd: i32, address: u64, length: u64) -> Reply {
        self.write_from(fd, Buffers::one(address, length), Place::Next)
    }

    pub fn pread64(&mut self, fd: i32, address: u64, length: u64, position: u64) -> Reply {
        self.read_into(fd, Buffers::one(address, length), Place::At(position))
    }

    pub fn pwrite64(&mut self, fd: i32, address: u64, length: u64, position: u64) -> Reply {
        self.write_from(fd, Buffers::one(address, length), Place::At(position))
    }

    pub fn readv(&mut self, fd: i32, vector: u64, count: u32) -> Reply {
        self.preadv2(fd, vector, count, u64::MAX, 0, 0)
    }

    pub fn writev(&mut self, fd: i32, vector: u64, count: u32) -> Reply {
        self.pwritev2(fd, vector, count, u64::MAX, 0, 0)
    }

    pub fn preadv(&mut self, fd: i32, vector: u64, count: u32, position: u64) -> Reply {
        require(position <= MAX_OFFSET, EINVAL)?;
        self.preadv2(fd, vector, count, position, 0, 0)
    }

    pub fn pwritev(&mut self, fd: i32, vector: u64, count: u32, position: u64) -> Reply {
        require(position <= MAX_OFFSET, EINVAL)?;
        self.pwritev2(fd, vector, count, position, 0, 0)
    }

    pub fn preadv2(
        &mut self,
        fd: i32,
        vector: u64,
        count: u32,
        position: u64,
        _high: u64,
        flags: u32,
    ) -> Reply {
        let (buffers, place) = self.vectored(fd, vector, count, position, flags)?;
        self.read_into(fd, buffers, place)
    }

    pub fn pwritev2(
        &mut self,
        fd: i32,
        vector: u64,
        count: u32,
        position: u64,
        _high: u64,
        flags: u32,
    ) -> Reply {
        let (buffers, place) = self.vectored(fd, vector, count, position, flags)?;
        self.write_from(
            fd,
            buffers,
            if flags & APPEND != 0 {
                Place::End
            } else {
                place
            },
        )
    }

    /// A position of -1 stands for the file's own offset.
    fn vectored(
        &mut self,
        fd: i32,
        vector: u64,
        count: u32,
        position: u64,
        flags: u32,
    ) -> Result<(Buffers, Place), Errno> {
        const NO_WAIT: u32 = 8;
        let is_regular = matches!(self.file(fd)?.object, Object::Regular(_));
        require(
            flags < 2 * APPEND && (is_regular || flags & NO_WAIT == 0),
            EOPNOTSUPP,
        )?;
        let place = if position == u64::MAX {
            Place::Next
        } else {
            Place::At(position)
        };
        Ok((self.vector(vector, count.into())?, place))
    }
}
