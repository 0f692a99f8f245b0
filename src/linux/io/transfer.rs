//! Reading and writing.

use super::{Events, FileId, Object, OpenFlags};
use crate::hart::Intent;
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::fs::{Device, MAX_OFFSET};
use crate::linux::order::Channel;
use crate::linux::signal::{Info, SIGPIPE, SignalSet};
use crate::linux::task::{Sleep, Wait};

/// Linux moves at most this much in one call.
const MAX_TRANSFER: usize = 0x7fff_f000;
/// How much of a transfer we hold at a time. No pipe holds more.
const CHUNK: usize = 1 << 20;
/// Writes to a pipe up to this size are never split.
pub const PIPE_BUF: usize = 4096;

/// The guest's buffers, as addresses and lengths.
struct Buffers(Vec<(u64, usize)>);

impl Buffers {
    fn one(address: u64, length: u64) -> Self {
        Self(vec![(address, (length as usize).min(MAX_TRANSFER))])
    }

    fn length(&self) -> usize {
        self.0
            .iter()
            .map(|&(_, length)| length)
            .sum::<usize>()
            .min(MAX_TRANSFER)
    }

    /// The pieces that hold `count` bytes after the first `skip`.
    fn pieces(&self, mut skip: usize, mut count: usize) -> impl Iterator<Item = (u64, usize)> {
        self.0.iter().map(move |&(address, length)| {
            let skipped = skip.min(length);
            let taken = count.min(length - skipped);
            (skip, count) = (skip - skipped, count - taken);
            (address.wrapping_add(skipped as u64), taken)
        })
    }
}

impl Call<'_> {
    fn vector(&mut self, address: u64, count: u32) -> Result<Buffers, Errno> {
        const IOV_MAX: u32 = 1024;
        require(count <= IOV_MAX, EINVAL)?;
        let piece = |index: u64| {
            let [base, length] = self.read_words(address.wrapping_add(16 * index))?;
            require(length <= MAX_OFFSET, EINVAL)?;
            Ok((base, (length as usize).min(MAX_TRANSFER)))
        };
        (0..count.into())
            .map(piece)
            .collect::<Result<_, _>>()
            .map(Buffers)
    }

    /// How many of these bytes can be accessed, if any can.
    fn usable(
        &mut self,
        buffers: &Buffers,
        skip: usize,
        count: usize,
        intent: Intent,
    ) -> Result<usize, Errno> {
        let mut total = 0;
        for (address, length) in buffers.pieces(skip, count) {
            let accessible = self.accessible(address, length, intent);
            total += accessible;
            if accessible < length {
                break;
            }
        }
        if total > 0 || count == 0 {
            Ok(total)
        } else {
            Err(EFAULT)
        }
    }

    fn gather(&mut self, buffers: &Buffers, skip: usize, count: usize) -> Result<Vec<u8>, Errno> {
        let mut bytes = Vec::new();
        for (address, length) in
            buffers.pieces(skip, self.usable(buffers, skip, count, Intent::Load)?)
        {
            let start = bytes.len();
            bytes.resize(start + length, 0);
            self.read_bytes(address, &mut bytes[start..])?;
        }
        Ok(bytes)
    }

    fn scatter(&mut self, buffers: &Buffers, skip: usize, mut bytes: &[u8]) -> Result<(), Errno> {
        for (address, length) in buffers.pieces(skip, bytes.len()) {
            self.write_bytes(address, &bytes[..length])?;
            bytes = &bytes[length..];
        }
        Ok(())
    }

    /// Checks the descriptor's mode, and that it can seek if the call gives a position.
    fn check_transfer(&self, fd: i32, writes: bool, position: Option<u64>) -> Result<(), Errno> {
        let file = self.kernel.files.get(fd)?;
        require(
            if writes {
                file.flags.writable()
            } else {
                file.flags.readable()
            },
            EBADF,
        )?;
        require(
            position.is_none_or(|position| position <= MAX_OFFSET),
            EINVAL,
        )?;
        require(
            position.is_none()
                || matches!(
                    file.object,
                    Object::Regular(_) | Object::Device(_) | Object::Directory(_)
                ),
            ESPIPE,
        )
    }

    fn would_block(&self, fd: i32, events: Events) -> Stop {
        match (self.kernel.files.get(fd), self.kernel.files.id(fd)) {
            (Ok(open), Ok(file)) if !open.flags.contains(OpenFlags::NON_BLOCKING) => {
                Stop::Sleep(Sleep {
                    wait: Wait::Transfer { fd, file, events },
                    deadline: None,
                    woken: false,
                    progress: 0,
                })
            }
            _ => EAGAIN.into(),
        }
    }

    pub(super) fn lock_file(&mut self, id: FileId) {
        match self.kernel.files.files.get(&id).map(|file| &file.object) {
            None | Some(Object::Input | Object::Output(_) | Object::Device(_)) => {}
            Some(&Object::PipeWriter { reader }) => self.lock(Channel::File(reader)),
            Some(Object::Regular(_) | Object::Directory(_)) => self.lock(Channel::Files),
            Some(Object::Signals(_)) => self.lock(Channel::Signals),
            Some(_) => self.lock(Channel::File(id)),
        }
    }

    fn stir(&mut self, id: FileId, events: Events) {
        self.kernel.files.stir(id, events);
        self.kernel.wake_file_waiters(self.core);
    }

    /// Takes up to `count` bytes from a file.
    fn take(&mut self, fd: i32, count: usize, position: Option<u64>) -> Result<Vec<u8>, Stop> {
        let id = self.kernel.files.id(fd)?;
        self.lock_file(id);
        let blocked = self.would_block(fd, Events::IN);
        let hung_up = self
            .kernel
            .readiness(id, self.tid)
            .contains(Events::HANG_UP);
        let file = self.kernel.files.get_mut(fd)?;
        let offset = position.unwrap_or(file.offset);
        let bytes = match &mut file.object {
            Object::Input => self
                .kernel
                .process
                .options
                .input
                .read(offset as usize, count)
                .map_err(Errno::from)?,
            Object::Regular(content) => {
                let content = content.clone();
                let left = self.kernel.fs.status(&content)?.size.saturating_sub(offset);
                let mut bytes = vec![0; count.min(left as usize)];
                let length = self.read_file(&content, offset, &mut bytes)?;
                bytes.truncate(length);
                self.acquire(Channel::Files);
                bytes
            }
            Object::Directory(_) => return Err(EISDIR.into()),
            Object::Device(Device::Null) => Vec::new(),
            Object::Device(Device::Zero | Device::Full) => vec![0; count],
            Object::Device(Device::Random) => {
                self.require_seed()?;
                self.random_bytes(count)
            }
            Object::PipeReader { bytes, .. } if bytes.is_empty() && count > 0 && !hung_up => {
                return Err(blocked);
            }
            Object::PipeReader { bytes, writer, .. } => {
                let (bytes, writer) = (bytes.drain(..count.min(bytes.len())).collect(), *writer);
                self.acquire(Channel::File(id));
                self.stir(writer, Events::OUT);
                bytes
            }
            Object::Event { .. } | Object::Timer(_) if count < 8 => return Err(EINVAL.into()),
            Object::Event { count: 0, .. } | Object::Timer(0) => return Err(blocked),
            Object::Event {
                count,
                semaphore: true,
            } => {
                *count -= 1;
                self.counter_was_read(id, 1)
            }
            Object::Event { count, .. } | Object::Timer(count) => {
                let value = std::mem::take(count);
                self.counter_was_read(id, value)
            }
            &mut Object::Signals(set) => self.take_signal_records(set, count)?.ok_or(blocked)?,
            Object::Output(_) | Object::PipeWriter { .. } | Object::Epoll(_) => {
                return Err(EINVAL.into());
            }
        };
        if position.is_none() {
            self.kernel.files.get_mut(fd)?.offset = offset + bytes.len() as u64;
        }
        Ok(bytes)
    }

    fn counter_was_read(&mut self, id: FileId, value: u64) -> Vec<u8> {
        self.acquire(Channel::File(id));
        self.stir(id, Events::OUT);
        value.to_le_bytes().into()
    }

    /// As many `signalfd_siginfo` as fit, if any signal is pending.
    fn take_signal_records(
        &mut self,
        set: SignalSet,
        count: usize,
    ) -> Result<Option<Vec<u8>>, Errno> {
        const RECORD: usize = 128;
        require(count >= RECORD, EINVAL)?;
        let mut bytes = Vec::new();
        while bytes.len() + RECORD <= count
            && let Some(Info {
                signal,
                code,
                fields: [sender, value],
                ..
            }) = self.take_signal(set)
        {
            let mut words = [0; RECORD / 8];
            words[..3].copy_from_slice(&[
                signal.into(),
                u64::from(code as u32) | sender << 32,
                sender >> 32,
            ]);
            words[5..7].copy_from_slice(&[value << 32, value]);
            bytes.extend(words.iter().flat_map(|word| word.to_le_bytes()));
        }
        Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
    }

    fn read_into(&mut self, fd: i32, buffers: Buffers, position: Option<u64>) -> Reply {
        self.check_transfer(fd, false, position)?;
        let mut done = 0;
        loop {
            let wanted = (buffers.length() - done).min(CHUNK);
            let at = position.map(|position| position + done as u64);
            let usable = self.usable(&buffers, done, wanted, Intent::Store);
            let bytes = match usable
                .map_err(Stop::from)
                .and_then(|count| self.take(fd, count, at))
            {
                Err(stop) if done == 0 => return Err(stop),
                taken => taken.unwrap_or_default(),
            };
            self.scatter(&buffers, done, &bytes)?;
            done += bytes.len();
            if bytes.len() < CHUNK {
                return Ok(done as u64);
            }
        }
    }

    /// Gives a file as many bytes as it has room for. `whole` says that it must take all or none.
    fn put(
        &mut self,
        fd: i32,
        bytes: &[u8],
        position: Option<u64>,
        whole: bool,
    ) -> Result<usize, Stop> {
        let id = self.kernel.files.id(fd)?;
        self.lock_file(id);
        let blocked = self.would_block(fd, Events::OUT);
        let file = self.kernel.files.get_mut(fd)?;
        match &mut file.object {
            Object::Output(stream) => self.core.console_mut().write(*stream, bytes),
            Object::Device(Device::Full) => return Err(ENOSPC.into()),
            Object::Device(_) => {}
            _ if bytes.is_empty() => {}
            Object::Regular(content) => {
                let content = content.clone();
                let offset = match file.flags.contains(OpenFlags::APPEND) {
                    true => self.kernel.fs.status(&content)?.size,
                    false => position.unwrap_or(file.offset),
                };
                self.release(Channel::Files);
                self.write_file(&content, offset, bytes)?;
                if position.is_none() {
                    self.kernel.files.get_mut(fd)?.offset = offset + bytes.len() as u64;
                }
            }
            &mut Object::PipeWriter { reader } => {
                let Some((held, capacity)) = self.kernel.files.pipe(reader) else {
                    self.kernel.send(
                        self.core,
                        Info::from_thread(SIGPIPE, 0, self.tid),
                        Some(self.tid),
                    )?;
                    return Err(EPIPE.into());
                };
                let count = bytes.len().min(*capacity - held.len());
                if count == 0 || whole && count < bytes.len() {
                    return Err(blocked);
                }
                held.extend(&bytes[..count]);
                self.release(Channel::File(reader));
                self.stir(reader, Events::IN);
                return Ok(count);
            }
            Object::Event { count, .. } => {
                let added = u64::from_le_bytes(*bytes.first_chunk().ok_or(EINVAL)?);
                require(added != u64::MAX, EINVAL)?;
                *count = count
                    .checked_add(added)
                    .filter(|&sum| sum < u64::MAX)
                    .ok_or(blocked)?;
                self.release(Channel::File(id));
                self.stir(id, Events::IN);
                return Ok(8);
            }
            _ => return Err(EINVAL.into()),
        }
        Ok(bytes.len())
    }

    fn write_from(&mut self, fd: i32, buffers: Buffers, position: Option<u64>) -> Reply {
        self.check_transfer(fd, true, position)?;
        let is_counter = matches!(self.kernel.files.get(fd)?.object, Object::Event { .. });
        let length = buffers
            .length()
            .min(if is_counter { 8 } else { usize::MAX });
        let mut done = self
            .resumed
            .as_ref()
            .map_or(0, |sleep| sleep.progress)
            .min(length);
        loop {
            let at = position.map(|position| position + done as u64);
            let bytes = self.gather(&buffers, done, (length - done).min(CHUNK));
            match bytes
                .map_err(Stop::from)
                .and_then(|bytes| self.put(fd, &bytes, at, length <= PIPE_BUF))
            {
                Ok(count) => done += count,
                Err(Stop::Sleep(sleep)) if done == 0 || self.interruption().is_none() => {
                    return Err(Stop::Sleep(Sleep {
                        progress: done,
                        ..sleep
                    }));
                }
                Err(Stop::Sleep(_) | Stop::Fail(_)) if done > 0 => return Ok(done as u64),
                Err(stop) => return Err(stop),
            }
            if done == length {
                return Ok(done as u64);
            }
        }
    }

    pub fn read(&mut self, fd: i32, address: u64, length: u64) -> Reply {
        self.read_into(fd, Buffers::one(address, length), None)
    }

    pub fn write(&mut self, fd: i32, address: u64, length: u64) -> Reply {
        self.write_from(fd, Buffers::one(address, length), None)
    }

    pub fn pread64(&mut self, fd: i32, address: u64, length: u64, position: u64) -> Reply {
        self.read_into(fd, Buffers::one(address, length), Some(position))
    }

    pub fn pwrite64(&mut self, fd: i32, address: u64, length: u64, position: u64) -> Reply {
        self.write_from(fd, Buffers::one(address, length), Some(position))
    }

    pub fn readv(&mut self, fd: i32, vector: u64, count: u32) -> Reply {
        let buffers = self.vector(vector, count)?;
        self.read_into(fd, buffers, None)
    }

    pub fn writev(&mut self, fd: i32, vector: u64, count: u32) -> Reply {
        let buffers = self.vector(vector, count)?;
        self.write_from(fd, buffers, None)
    }

    pub fn preadv(&mut self, fd: i32, vector: u64, count: u32, position: u64) -> Reply {
        let buffers = self.vector(vector, count)?;
        self.read_into(fd, buffers, Some(position))
    }

    pub fn pwritev(&mut self, fd: i32, vector: u64, count: u32, position: u64) -> Reply {
        let buffers = self.vector(vector, count)?;
        self.write_from(fd, buffers, Some(position))
    }

    pub fn sendfile(&mut self, to: i32, from: i32, position_address: u64, count: u64) -> Reply {
        let source = self.kernel.files.get(from)?;
        require(matches!(source.object, Object::Regular(_)), EINVAL)?;
        let position = if position_address == 0 {
            source.offset
        } else {
            self.read_words::<1>(position_address)?[0]
        };
        self.check_transfer(from, false, Some(position))?;
        self.check_transfer(to, true, None)?;
        let (mut sent, count) = (0, count.min(MAX_TRANSFER as u64));
        while sent < count {
            let bytes = self.take(
                from,
                ((count - sent) as usize).min(CHUNK),
                Some(position + sent),
            )?;
            match self.put(to, &bytes, None, false) {
                Ok(0) => break,
                Ok(length) => sent += length as u64,
                Err(Stop::Sleep(_) | Stop::Fail(_)) if sent > 0 => break,
                Err(stop) => return Err(stop),
            }
        }
        if position_address == 0 {
            self.kernel.files.get_mut(from)?.offset = position + sent;
        }
        self.write_words_if_wanted(position_address, &[position + sent])?;
        Ok(sent)
    }
}
