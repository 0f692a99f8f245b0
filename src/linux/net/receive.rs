//! Receiving from a socket.

use super::control::MessageHeader;
use super::{Envelope, Kind, MESSAGE_COST, MessageFlags, Socket, State};
use crate::hart::Intent;
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::io::{Buffers, Events, FileId};
use crate::linux::task::Wait;

#[derive(Default)]
struct Received {
    /// What the call returns.
    length: usize,
    is_truncated: bool,
    /// The receiver has one use of each of its files.
    envelope: Envelope,
}

impl Socket {
    /// Up to `count` bytes of the stream. They end with the first message that brought files.
    fn peek_stream(&self, count: usize) -> (Vec<u8>, Envelope) {
        let (mut bytes, mut envelope) = (Vec::new(), None::<&Envelope>);
        for message in &self.queue {
            let ends = |last: &Envelope| {
                !last.files.is_empty()
                    || self.passes_credentials() && last.pid != message.envelope.pid
            };
            if bytes.len() == count || envelope.is_some_and(ends) {
                break;
            }
            let rest = &message.bytes[message.taken..];
            bytes.extend(&rest[..rest.len().min(count - bytes.len())]);
            envelope = Some(&message.envelope);
        }
        (bytes, envelope.cloned().unwrap_or_default())
    }

    /// Removes `count` bytes of a stream, or else one message.
    fn consume(&mut self, mut count: usize) {
        let is_stream = self.kind == Kind::Stream;
        while let Some(message) = self.queue.front_mut().filter(|_| count > 0 || !is_stream) {
            let rest = message.bytes.len() - message.taken;
            let taken = if is_stream { count.min(rest) } else { rest };
            message.envelope.files.clear();
            message.taken += taken;
            self.queued -= taken;
            if taken == rest {
                self.queue.pop_front();
                self.queued -= MESSAGE_COST;
            }
            if !is_stream {
                break;
            }
            count -= taken;
        }
    }
}

impl Call<'_> {
    /// What waits in a socket, and how long a datagram was before it was cut to `count` bytes.
    fn dequeue(
        &mut self,
        id: FileId,
        count: usize,
        flags: MessageFlags,
    ) -> Result<(Vec<u8>, Received), Errno> {
        let (socket, peeks) = (
            self.kernel.socket_mut(id)?,
            flags.contains(MessageFlags::PEEK),
        );
        require(!flags.contains(MessageFlags::ERROR_QUEUE), EAGAIN)?;
        if flags.contains(MessageFlags::OUT_OF_BAND) {
            let byte = socket.urgent.ok_or(EINVAL)?;
            socket.urgent.take_if(|_| !peeks);
            return Ok((vec![byte; count.min(1)], Received::default()));
        }
        let Some(first) = socket.queue.front() else {
            socket.error.take().map_or(Ok(()), Err)?;
            let has_no_peer = matches!(socket.state, State::Unconnected | State::Listening { .. });
            require(socket.kind == Kind::Datagram || !has_no_peer, ENOTCONN)?;
            require(
                socket.shut_read || count == 0 && socket.kind == Kind::Stream,
                EAGAIN,
            )?;
            return Ok(Default::default());
        };
        let (mut length, (bytes, envelope)) = match socket.kind {
            Kind::Stream => (0, socket.peek_stream(count)),
            _ => {
                let bytes = first.bytes[..count.min(first.bytes.len())].into();
                (first.bytes.len(), (bytes, first.envelope.clone()))
            }
        };
        length = length.max(bytes.len());
        if peeks {
            envelope
                .files
                .iter()
                .for_each(|&file| self.kernel.files.hold(file));
        } else {
            self.make_room(id, bytes.len())?;
        }
        let is_truncated = length > bytes.len();
        Ok((
            bytes,
            Received {
                length,
                is_truncated,
                envelope,
            },
        ))
    }

    fn make_room(&mut self, id: FileId, count: usize) -> Result<(), Errno> {
        let socket = self.kernel.socket(id)?;
        let is_waiting =
            |sender: &Socket| !self.kernel.socket_readiness(sender).contains(Events::OUT);
        let senders: Vec<FileId> = match socket.kind {
            Kind::Datagram if self.kernel.has_room(id) => Vec::new(),
            Kind::Datagram => self.kernel.files.sockets_with_peer(id),
            _ => Vec::from_iter(
                self.kernel
                    .peer_of(socket)
                    .filter(|it| is_waiting(it.1))
                    .map(|it| it.0),
            ),
        };
        let socket = self.kernel.socket_mut(id)?;
        let before = socket.queued;
        socket.consume(count);
        let freed = before - socket.queued;
        self.kernel.network.buffered -= freed;
        for sender in senders {
            self.kernel.files.add_edge(sender, Events::OUT);
        }
        self.kernel.wake_file_waiters(self.core);
        Ok(())
    }

    /// For `splice`. It does not wait.
    pub fn take_from_socket(&mut self, id: FileId, count: usize) -> Result<Vec<u8>, Errno> {
        let (bytes, received) = self.dequeue(id, count, MessageFlags::empty())?;
        self.drop_files(received.envelope.files);
        Ok(bytes)
    }

    fn receive(
        &mut self,
        fd: i32,
        buffers: &Buffers,
        flags: MessageFlags,
    ) -> Result<Received, Stop> {
        let id = self.lock_socket(fd)?;
        let is_stream = self.kernel.socket(id)?.kind == Kind::Stream;
        let wants_all = is_stream
            && flags.contains(MessageFlags::WAIT_ALL)
            && !flags.intersects(MessageFlags::PEEK | MessageFlags::OUT_OF_BAND);
        let mut done = self.progress().min(buffers.length());
        loop {
            let socket = self.kernel.socket(id)?;
            // The next call reports the error.
            if done > 0 && socket.queue.is_empty() && socket.error.is_some() {
                return Ok(Received {
                    length: done,
                    ..Received::default()
                });
            }
            let wanted = (buffers.length() - done).min(socket.queued.max(1));
            let count = self.usable(buffers, done, wanted, Intent::Store);
            let (bytes, mut received) =
                match count.and_then(|count| self.dequeue(id, count, flags)) {
                    Ok(found) => found,
                    Err(errno) => {
                        let stop = match errno {
                            EAGAIN if !flags.contains(MessageFlags::ERROR_QUEUE) => self
                                .wait_on_socket(fd, Wait::Transfer(id, Events::IN), false, flags),
                            _ => errno.into(),
                        };
                        let length = self.pause_transfer(stop, done)? as usize;
                        return Ok(Received {
                            length,
                            ..Received::default()
                        });
                    }
                };
            self.scatter(buffers, done, &bytes)?;
            done += bytes.len();
            if is_stream || !flags.contains(MessageFlags::TRUNCATED) {
                received.length = done;
            }
            if !wants_all
                || bytes.is_empty()
                || done == buffers.length()
                || !received.envelope.files.is_empty()
            {
                return Ok(received);
            }
        }
    }

    pub fn read_socket(&mut self, fd: i32, buffers: &Buffers) -> Reply {
        if buffers.length() == 0 {
            return Ok(0);
        }
        let received = self.receive(fd, buffers, MessageFlags::empty())?;
        self.drop_files(received.envelope.files);
        Ok(received.length as u64)
    }

    /// Empty if the sender has no name, or the protocol does not tell.
    fn sender(&self, fd: i32, envelope: &Envelope) -> Result<Vec<u8>, Errno> {
        let family = self.kernel.socket(self.file_id(fd)?)?.family;
        Ok((envelope.from.as_ref()).map_or(Vec::new(), |from| family.encode(Some(from))))
    }

    pub fn recvfrom(
        &mut self,
        fd: i32,
        address: u64,
        length: u64,
        flags: u32,
        from: u64,
        size: u64,
    ) -> Reply {
        let flags = MessageFlags::from_bits_retain(flags);
        let received = self.receive(fd, &Buffers::one(address, length), flags)?;
        let sender = self.sender(fd, &received.envelope);
        self.drop_files(received.envelope.files);
        if from != 0 {
            self.write_sized(&sender?, from, size)?;
        }
        Ok(received.length as u64)
    }

    pub fn recvmsg(&mut self, fd: i32, address: u64, flags: u32) -> Reply {
        let (id, flags) = (self.file_id(fd)?, MessageFlags::from_bits_retain(flags));
        let mut header: MessageHeader = self.get(address)?;
        let buffers = self.buffers_of(&header)?;
        let received = self.receive(fd, &buffers, flags)?;
        let mut outcome = flags & (MessageFlags::CLOSE_ON_EXEC | MessageFlags::OUT_OF_BAND);
        outcome.set(MessageFlags::TRUNCATED, received.is_truncated);
        header.flags = outcome.bits();
        let sender = self.sender(fd, &received.envelope);
        let written = self.write_control(id, &mut header, &received.envelope);
        self.drop_files(received.envelope.files);
        written?;
        if header.name != 0 {
            let sender = sender?;
            self.write_bytes(
                header.name,
                &sender[..sender.len().min(header.name_size as usize)],
            )?;
            header.name_size = sender.len() as u32;
        }
        self.put(address, header)?;
        Ok(received.length as u64)
    }

    /// It waits for the first message only, as with `MSG_WAITFORONE`.
    pub fn recvmmsg(&mut self, fd: i32, address: u64, count: u32, flags: u32) -> Reply {
        self.each_message(address, count, flags, |call, address, flags| {
            call.recvmsg(fd, address, flags)
        })
    }
}
