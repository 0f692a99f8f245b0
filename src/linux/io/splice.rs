//! Moving bytes from one file to another without passing them through the caller.

use super::buffers::MAX_TRANSFER;
use super::transfer::{CHUNK, Place};
use super::{Events, FileId, Object, OpenFlags};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;

/// `SPLICE_F_NONBLOCK`.
const NON_BLOCKING: u32 = 2;

/// One side of a move.
#[derive(Clone, Copy)]
struct Side {
    fd: i32,
    id: FileId,
    place: Place,
    /// Where the caller keeps the position, or 0.
    pointer: u64,
}

impl Call<'_> {
    fn side(&mut self, fd: i32, pointer: u64, writes: bool) -> Result<Side, Errno> {
        let place = self.get_if_given(pointer)?.map_or(Place::Next, Place::At);
        let id = self.check_transfer(fd, writes, place)?;
        Ok(Side {
            fd,
            id,
            place,
            pointer,
        })
    }

    fn object(&self, side: Side) -> Result<&Object, Errno> {
        Ok(&self.kernel.files.get(side.id)?.object)
    }

    fn pipe_at(&self, side: Side) -> Option<FileId> {
        match self.object(side) {
            Ok(&Object::Pipe { pipe, .. }) => Some(pipe),
            _ => None,
        }
    }

    fn appends(&self, side: Side) -> bool {
        (self.kernel.files.find(side.id)).is_some_and(|file| file.flags.contains(OpenFlags::APPEND))
    }

    fn advance(&mut self, side: Side, bytes: usize) -> Result<(), Errno> {
        match side.place.after(bytes) {
            Place::At(position) => self.put(side.pointer, position),
            _ => Ok(()),
        }
    }

    /// Moves from a regular file, which can be read again if `to` takes less.
    fn move_from_file(&mut self, from: Side, to: Side, count: u64) -> Reply {
        let start = match from.place {
            Place::At(position) => position,
            _ => self.kernel.files.get(from.id)?.offset,
        };
        let (mut moved, count) = (0, (count as usize).min(MAX_TRANSFER));
        while moved < count {
            let bytes = self.take(
                from.id,
                (count - moved).min(CHUNK),
                Place::At(start).after(moved),
            )?;
            match self.give(to.id, &bytes, to.place.after(moved), false) {
                Ok(0) => break,
                Ok(length) => moved += length,
                Err(_) if moved > 0 => break,
                Err(stop) => return Err(self.or_wait(stop, to.fd, to.id, Events::OUT)),
            }
        }
        if from.place == Place::Next {
            self.kernel.files.get_mut(from.id)?.offset = start + moved as u64;
        }
        self.advance(from, moved)?;
        self.advance(to, moved)?;
        Ok(moved as u64)
    }

    pub fn sendfile(&mut self, to: i32, from: i32, position: u64, count: u64) -> Reply {
        let (from, to) = (self.side(from, position, false)?, self.side(to, 0, true)?);
        require(
            matches!(self.object(from)?, Object::Regular(_)) && !self.appends(to),
            EINVAL,
        )?;
        self.move_from_file(from, to, count)
    }

    pub fn copy_file_range(
        &mut self,
        from: i32,
        from_at: u64,
        to: i32,
        to_at: u64,
        count: u64,
        flags: u32,
    ) -> Reply {
        for fd in [from, to] {
            require(
                !matches!(self.file(fd)?.object, Object::Directory(_)),
                EISDIR,
            )?;
            require(
                matches!(self.file(fd)?.object, Object::Regular(_)) && flags == 0,
                EINVAL,
            )?;
        }
        let (from, to) = (
            self.side(from, from_at, false)?,
            self.side(to, to_at, true)?,
        );
        require(!self.appends(to), EBADF)?;
        let (source, target) = (self.file_status(from.id)?, self.file_status(to.id)?);
        let [start, target_start] = [from, to].map(|side| match side.place {
            Place::At(position) => position,
            _ => self
                .kernel
                .files
                .find(side.id)
                .map_or(0, |file| file.offset),
        });
        let count = count.min(source.size.saturating_sub(start));
        require(
            source.identity != target.identity || start.abs_diff(target_start) >= count,
            EINVAL,
        )?;
        self.move_from_file(from, to, count)
    }

    fn wait_to_splice(&self, stop: Stop, side: Side, events: Events, flags: u32) -> Stop {
        match flags & NON_BLOCKING != 0 && self.pipe_at(side).is_some() {
            true => stop,
            false => self.or_wait(stop, side.fd, side.id, events),
        }
    }

    /// Copies from a pipe, and leaves the bytes in it.
    fn copy_from_pipe(
        &mut self,
        from: Side,
        to: Side,
        count: u64,
        flags: u32,
    ) -> Result<usize, Stop> {
        let pipe = self.pipe_at(from).ok_or(EINVAL)?;
        require(self.pipe_at(to) != Some(pipe) && !self.appends(to), EINVAL)?;
        self.lock_file(from.id);
        let bytes = self.peek_pipe(pipe, count as usize);
        let bytes =
            bytes.map_err(|errno| self.wait_to_splice(errno.into(), from, Events::IN, flags))?;
        let given = self.give(to.id, &bytes, to.place, false);
        given.map_err(|stop| self.wait_to_splice(stop, to, Events::OUT, flags))
    }

    pub fn splice(
        &mut self,
        from: i32,
        from_at: u64,
        to: i32,
        to_at: u64,
        count: u64,
        flags: u32,
    ) -> Reply {
        if count == 0 {
            return Ok(0);
        }
        require(flags < 16, EINVAL)?;
        let (from, to) = (
            self.side(from, from_at, false)?,
            self.side(to, to_at, true)?,
        );
        if let Some(pipe) = self.pipe_at(from) {
            let moved = self.copy_from_pipe(from, to, count, flags)?;
            self.consume_pipe(pipe, moved);
            self.advance(to, moved)?;
            return Ok(moved as u64);
        }
        let pipe = self.pipe_at(to).ok_or(EINVAL)?;
        self.lock_file(to.id);
        let room = self.room_in_pipe(pipe);
        let room =
            room.map_err(|errno| self.wait_to_splice(errno.into(), to, Events::OUT, flags))?;
        let bytes = self.take(from.id, room.min(count as usize), from.place);
        let bytes = bytes.map_err(|stop| self.wait_to_splice(stop, from, Events::IN, flags))?;
        self.give(to.id, &bytes, Place::Next, false)?;
        self.advance(from, bytes.len())?;
        Ok(bytes.len() as u64)
    }

    pub fn tee(&mut self, from: i32, to: i32, count: u64, flags: u32) -> Reply {
        let (from, to) = (self.side(from, 0, false)?, self.side(to, 0, true)?);
        require(self.pipe_at(to).is_some() && flags < 16, EINVAL)?;
        Ok(self.copy_from_pipe(from, to, count, flags)? as u64)
    }
}
