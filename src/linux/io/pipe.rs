//! Pipes, with and without a name.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;

use super::{Events, FileId, Object, OpenFiles, OpenFlags};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::fs::Identity;
use crate::linux::mm::PAGE;
use crate::linux::order::Channel;
use crate::linux::signal::SIGPIPE;
use crate::linux::task::{Sleep, Wait};

/// Writes up to this size are never split.
pub const PIPE_BUF: usize = 4096;
const CAPACITY: usize = 64 << 10;
const MAX_CAPACITY: u64 = 1 << 20;
/// With more pipes none may grow, which bounds what they cost the host.
const MAX_LARGE_PIPES: usize = 256;
const READING: usize = 0;
const WRITING: usize = 1;

#[derive(Clone)]
pub struct Pipe {
    pub bytes: VecDeque<u8>,
    pub capacity: usize,
    /// The files that read it, and those that write it.
    ends: [Vec<FileId>; 2],
    /// How often it has been opened for each.
    opened: [u64; 2],
    /// The file that names it.
    name: Option<Identity>,
}

impl Pipe {
    pub fn room(&self) -> usize {
        self.capacity - self.bytes.len()
    }
}

impl OpenFiles {
    fn new_pipe(&mut self, name: Option<Identity>) -> FileId {
        let pipe = Pipe {
            bytes: VecDeque::new(),
            capacity: CAPACITY,
            ends: Default::default(),
            opened: [0; 2],
            name,
        };
        let id = self.new_id();
        self.pipes.insert(id, pipe);
        id
    }

    /// The host may use the number of a file that has been removed again.
    pub fn forget_fifo(&mut self, name: Identity) {
        for pipe in self.pipes.values_mut() {
            pipe.name.take_if(|known| *known == name);
        }
    }

    /// The pipe that a file is an end of.
    pub fn pipe_of(&self, file: FileId) -> Option<&Pipe> {
        match self.find(file)?.object {
            Object::Pipe { pipe, .. } => self.pipes.get(&pipe),
            _ => None,
        }
    }

    fn pipe_mut(&mut self, id: FileId) -> &mut Pipe {
        self.pipes.get_mut(&id).expect("a pipe outlives its ends")
    }

    fn add_pipe_end(&mut self, id: FileId, flags: OpenFlags, path: Arc<Path>) -> FileId {
        let file = self.next_id();
        let pipe = self.pipe_mut(id);
        for (side, is_open) in [(READING, flags.readable()), (WRITING, flags.writable())] {
            if is_open {
                pipe.ends[side].push(file);
                pipe.opened[side] += 1;
            }
        }
        let other = if flags.readable() { WRITING } else { READING };
        let partners = pipe.ends[other].is_empty().then_some(pipe.opened[other]);
        self.add(Object::Pipe { pipe: id, partners }, flags, path)
    }

    pub(super) fn close_pipe_end(&mut self, id: FileId, file: FileId) {
        let ends = &mut self.pipe_mut(id).ends;
        ends.iter_mut()
            .for_each(|side| side.retain(|&end| end != file));
        match ends.each_ref().map(Vec::is_empty) {
            [true, true] => drop(self.pipes.remove(&id)),
            [true, false] => self.add_pipe_edges(id, WRITING, Events::IN | Events::OUT),
            [false, true] => self.add_pipe_edges(id, READING, Events::IN | Events::OUT),
            [false, false] => {}
        }
    }

    fn add_pipe_edges(&mut self, id: FileId, side: usize, events: Events) {
        for index in 0..self.pipes[&id].ends[side].len() {
            self.add_edge(self.pipes[&id].ends[side][index], events);
        }
    }

    /// Whether the other end has been open at any time since this one was opened.
    pub(super) fn has_had_partner(&self, file: FileId) -> bool {
        let Some(open) = self.find(file) else {
            return true;
        };
        let other = if open.flags.readable() {
            WRITING
        } else {
            READING
        };
        match open.object {
            Object::Pipe { pipe, partners } => partners != Some(self.pipes[&pipe].opened[other]),
            _ => true,
        }
    }

    pub(super) fn pipe_readiness(&self, file: FileId, id: FileId, flags: OpenFlags) -> Events {
        let (pipe, mut events) = (&self.pipes[&id], Events::empty());
        if flags.readable() {
            events.set(Events::IN, !pipe.bytes.is_empty());
            events.set(
                Events::HANG_UP,
                pipe.ends[WRITING].is_empty() && self.has_had_partner(file),
            );
        }
        if flags.writable() {
            events.set(Events::OUT, pipe.room() >= PIPE_BUF);
            events.set(Events::ERROR, pipe.ends[READING].is_empty());
        }
        events
    }
}

impl Call<'_> {
    pub fn pipe2(&mut self, address: u64, flags: u32) -> Reply {
        let flags = OpenFlags::of_new_file(flags)? - OpenFlags::READ_WRITE;
        self.put(address, [-1_i32; 2])?;
        self.require_descriptors(2)?;
        let pipe = self.kernel.files.new_pipe(None);
        let path: Arc<Path> = Path::new(&format!("pipe:[{pipe}]")).into();
        let reader = self.open_pipe(pipe, flags, path.clone())?;
        let writer = self.open_pipe(pipe, flags | OpenFlags::WRITE_ONLY, path)?;
        self.put(address, [reader as u32, writer as u32])?;
        Ok(0)
    }

    /// Opens one more end of a pipe.
    pub fn open_pipe(
        &mut self,
        pipe: FileId,
        flags: OpenFlags,
        path: Arc<Path>,
    ) -> Result<u64, Errno> {
        self.require_descriptors(1)?;
        let file = self.kernel.files.add_pipe_end(pipe, flags, path);
        self.install(file, 0, flags.contains(OpenFlags::CLOSE_ON_EXEC))
    }

    /// A FIFO joins the guest's own processes. Even if the host's file names it, the host's
    /// processes are not at the other end.
    pub fn open_fifo(&mut self, name: Identity, flags: OpenFlags, path: Arc<Path>) -> Reply {
        self.require_descriptors(1)?;
        let files = &mut self.kernel.files;
        let known = files.pipes.iter().find(|(_, pipe)| pipe.name == Some(name));
        let has_reader = known.is_some_and(|(_, pipe)| !pipe.ends[READING].is_empty());
        let may_wait = !flags.contains(OpenFlags::NON_BLOCKING);
        require(may_wait || has_reader || flags.readable(), ENXIO)?;
        let pipe = match known {
            Some((&pipe, _)) => pipe,
            None => files.new_pipe(Some(name)),
        };
        let file = files.add_pipe_end(pipe, flags, path);
        self.kernel.wake_file_waiters(self.core);
        self.finish_opening_fifo(file, flags)
    }

    pub fn finish_opening_fifo(&mut self, file: FileId, flags: OpenFlags) -> Reply {
        /// Stands for the descriptor that the file does not have yet.
        const NO_DESCRIPTOR: i32 = i32::MIN;
        self.lock_file(file);
        if flags.contains(OpenFlags::NON_BLOCKING) || self.kernel.files.has_had_partner(file) {
            return Ok(self.install(file, 0, flags.contains(OpenFlags::CLOSE_ON_EXEC))?);
        }
        Err(Stop::Sleep(
            Sleep::new(Wait::Partner(file), None).on(NO_DESCRIPTOR, file),
        ))
    }

    /// Up to `count` bytes, which stay in the pipe. None at its end.
    pub(super) fn peek_pipe(&mut self, id: FileId, count: usize) -> Result<Vec<u8>, Errno> {
        let pipe = &self.kernel.files.pipes[&id];
        require(
            count == 0 || !pipe.bytes.is_empty() || pipe.ends[WRITING].is_empty(),
            EAGAIN,
        )?;
        let (front, back) = pipe.bytes.as_slices();
        let front = &front[..count.min(front.len())];
        Ok([front, &back[..(count - front.len()).min(back.len())]].concat())
    }

    pub(super) fn consume_pipe(&mut self, id: FileId, count: usize) {
        self.kernel.files.pipe_mut(id).bytes.drain(..count);
        self.kernel.files.add_pipe_edges(id, WRITING, Events::OUT);
        self.kernel.wake_file_waiters(self.core);
    }

    /// How many bytes fit, if any do.
    pub(super) fn room_in_pipe(&mut self, id: FileId) -> Result<usize, Errno> {
        let pipe = &self.kernel.files.pipes[&id];
        if pipe.ends[READING].is_empty() {
            self.raise(SIGPIPE);
            return Err(EPIPE);
        }
        Some(pipe.room()).filter(|&room| room > 0).ok_or(EAGAIN)
    }

    /// `whole` says that it must take all of the bytes or none.
    pub(super) fn write_pipe(
        &mut self,
        id: FileId,
        bytes: &[u8],
        whole: bool,
    ) -> Result<usize, Errno> {
        let count = bytes.len().min(self.room_in_pipe(id)?);
        require(!whole || count == bytes.len(), EAGAIN)?;
        self.kernel.files.pipe_mut(id).bytes.extend(&bytes[..count]);
        self.kernel.files.add_pipe_edges(id, READING, Events::IN);
        self.kernel.wake_file_waiters(self.core);
        Ok(count)
    }

    pub(super) fn resize_pipe(&mut self, file: FileId, wanted: u64) -> Reply {
        let Object::Pipe { pipe: id, .. } = self.kernel.files.get(file)?.object else {
            return Err(EBADF.into());
        };
        self.lock(Channel::File(id));
        let is_crowded = self.kernel.files.pipes.len() > MAX_LARGE_PIPES;
        require(
            wanted
                <= if is_crowded {
                    CAPACITY as u64
                } else {
                    MAX_CAPACITY
                },
            EPERM,
        )?;
        let (size, pipe) = (
            wanted.max(PAGE).next_power_of_two(),
            self.kernel.files.pipe_mut(id),
        );
        require(pipe.bytes.len() <= size as usize, EBUSY)?;
        pipe.capacity = size as usize;
        self.kernel.wake_file_waiters(self.core);
        Ok(size)
    }
}
