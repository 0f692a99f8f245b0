//! Sending on a socket.

use std::sync::Arc;

use super::control::MessageHeader;
use super::{
    Address, Envelope, Family, Kind, MAX_BUFFERED, MESSAGE_COST, Message, MessageFlags, State,
};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{Buffers, Events, FileId};
use crate::linux::order::Channel;
use crate::linux::signal::SIGPIPE;
use crate::linux::task::Wait;

/// A stream's bytes are kept in pieces of about this size.
const PIECE: usize = 64 << 10;
/// The most that a UDP datagram holds over IPv4, and over IPv6.
const MAX_DATAGRAM: [usize; 2] = [65_507, 65_527];

impl Call<'_> {
    pub(super) fn deliver(
        &mut self,
        to: FileId,
        bytes: &[u8],
        envelope: Envelope,
    ) -> Result<(), Errno> {
        require(self.kernel.network.buffered < MAX_BUFFERED, ENOBUFS)?;
        self.lock(Channel::File(to));
        envelope
            .files
            .iter()
            .for_each(|&file| self.kernel.files.hold(file));
        let socket = self.kernel.socket_mut(to)?;
        let continues = |last: &&mut Message| {
            let is_plain = last.envelope.files.is_empty() && envelope.files.is_empty();
            is_plain && last.envelope.pid == envelope.pid && last.bytes.len() < PIECE
        };
        let mut cost = bytes.len();
        match (socket.kind, socket.queue.back_mut().filter(continues)) {
            (Kind::Stream, Some(last)) => Arc::make_mut(&mut last.bytes).extend(bytes),
            _ => {
                cost += MESSAGE_COST;
                let bytes = Arc::new(bytes.into());
                socket.queue.push_back(Message {
                    bytes,
                    taken: 0,
                    envelope,
                });
            }
        }
        socket.queued += cost;
        self.kernel.network.buffered += cost;
        self.socket_changed(to, Events::IN);
        Ok(())
    }

    /// The peer of a connection and how much it takes, or `None` if it has gone without a word.
    fn room_at_peer(
        &mut self,
        id: FileId,
        flags: MessageFlags,
    ) -> Result<Option<(FileId, usize)>, Errno> {
        let socket = self.kernel.socket_mut(id)?;
        let pending = if socket.is_tcp() {
            socket.error.take()
        } else {
            None
        };
        let error = match socket.state {
            _ if pending.is_some() => pending,
            State::Connecting => Some(EAGAIN),
            State::Connected => socket.shut_write.then_some(EPIPE),
            _ if socket.is_tcp() => Some(EPIPE),
            _ => Some(ENOTCONN),
        };
        if error == Some(EPIPE) && !flags.contains(MessageFlags::NO_SIGNAL) {
            self.raise(SIGPIPE);
        }
        error.map_or(Ok(()), Err)?;
        let socket = self.kernel.socket(id)?;
        let Some((other, peer)) = self.kernel.peer_of(socket) else {
            return Ok(None);
        };
        let room = socket.capacity(peer).saturating_sub(peer.queued);
        self.lock(Channel::File(other));
        require(room > 0, EAGAIN)?;
        Ok(Some((other, room)))
    }

    /// Sends what fits of a stream, or a whole packet.
    fn send_to_peer(
        &mut self,
        id: FileId,
        bytes: &[u8],
        envelope: Envelope,
        flags: MessageFlags,
    ) -> Result<usize, Errno> {
        let is_stream = self.kernel.socket(id)?.kind == Kind::Stream;
        let (peer, room) = match self.room_at_peer(id, flags) {
            Ok(_) | Err(EAGAIN) if is_stream && bytes.is_empty() => return Ok(0),
            Ok(Some(room)) => room,
            // Only the answer to these bytes tells TCP that the peer has closed.
            Ok(None) => {
                self.kernel.socket_mut(id)?.reset(EPIPE);
                self.socket_changed(id, Events::IN | Events::OUT);
                return Ok(bytes.len());
            }
            Err(errno) => return Err(errno),
        };
        let count = if is_stream {
            bytes.len().min(room)
        } else {
            bytes.len()
        };
        let (mut bytes, receiver) = (&bytes[..count], self.kernel.socket_mut(peer)?);
        if flags.contains(MessageFlags::OUT_OF_BAND) && !receiver.keeps_urgent_inline() {
            receiver.urgent = bytes.split_off_last().copied();
            self.socket_changed(peer, Events::IN);
        }
        if !is_stream || !bytes.is_empty() {
            self.deliver(peer, bytes, envelope)?;
        }
        Ok(count)
    }

    /// Returns the socket that must make room first, if one must.
    fn send_datagram(
        &mut self,
        id: FileId,
        bytes: &[u8],
        to: Option<Address>,
        mut envelope: Envelope,
    ) -> Result<Option<FileId>, Errno> {
        let socket = self.kernel.socket_mut(id)?;
        socket.error.take().map_or(Ok(()), Err)?;
        require(!socket.shut_write, EPIPE)?;
        let receiver = match (to, socket.remote.clone()) {
            (Some(Address::Netlink(1..)), _) => return Err(EPERM),
            _ if socket.family == Family::Netlink => {
                return self.ask_for_routes(id, bytes).map(|()| None);
            }
            (Some(Address::Unix(name)), _) => self.find_unix(&name, Kind::Datagram)?,
            (Some(Address::Ip(to)), _) | (None, Some(Address::Ip(to))) => {
                let to = socket.route(to)?;
                require(to.port() != 0, EINVAL)?;
                require(
                    bytes.len() <= MAX_DATAGRAM[usize::from(to.is_ipv6())],
                    EMSGSIZE,
                )?;
                let is_connected = socket.remote == Some(Address::Ip(to));
                socket.stamp(&mut envelope, to.ip());
                let from = self.kernel.source(id, to)?;
                envelope.from = Some(Address::Ip(from));
                self.acquire(Channel::Names);
                match self.kernel.receiver(id, from, to) {
                    Some(receiver) if self.kernel.has_room(receiver) => {
                        self.deliver(receiver, bytes, envelope)?
                    }
                    None if is_connected => {
                        self.kernel.socket_mut(id)?.error = Some(ECONNREFUSED);
                        self.socket_changed(id, Events::IN | Events::OUT);
                    }
                    // UDP drops what nobody takes.
                    _ => {}
                }
                return Ok(None);
            }
            (None, _) if socket.family == Family::Unix => socket.peer.ok_or(ENOTCONN)?,
            _ => return Err(EDESTADDRREQ),
        };
        self.lock(Channel::File(receiver));
        let found = self.kernel.socket(receiver).map_err(|_| ECONNREFUSED)?;
        require(found.peer.is_none_or(|it| it == id), EPERM)?;
        require(!found.shut_read, EPIPE)?;
        if !self.kernel.has_room(receiver) {
            return Ok(Some(receiver));
        }
        self.deliver(receiver, bytes, envelope).map(|()| None)
    }

    fn envelope(&self, id: FileId) -> Result<Envelope, Errno> {
        let socket = self.kernel.socket(id)?;
        Ok(Envelope {
            from: socket
                .local
                .clone()
                .filter(|_| socket.family == Family::Unix),
            pid: self.pid,
            ..Envelope::default()
        })
    }

    /// For `sendfile` and `splice`. It does not wait.
    pub fn give_to_socket(&mut self, id: FileId, bytes: &[u8]) -> Result<usize, Errno> {
        let envelope = self.envelope(id)?;
        if self.kernel.socket(id)?.kind != Kind::Datagram {
            return self.send_to_peer(id, bytes, envelope, MessageFlags::empty());
        }
        require(
            self.send_datagram(id, bytes, None, envelope)?.is_none(),
            EAGAIN,
        )?;
        Ok(bytes.len())
    }

    fn transmit(
        &mut self,
        fd: i32,
        buffers: &Buffers,
        to: Option<Address>,
        mut envelope: Envelope,
        flags: MessageFlags,
    ) -> Reply {
        let id = self.file_id(fd)?;
        let (socket, length) = (self.kernel.socket(id)?, buffers.length());
        let kind = socket.kind;
        require(
            !flags.contains(MessageFlags::OUT_OF_BAND) || kind == Kind::Stream,
            EOPNOTSUPP,
        )?;
        if kind != Kind::Stream {
            let most = if socket.family == Family::Unix {
                socket.send_buffer()
            } else {
                PIECE
            };
            require(length <= most, EMSGSIZE)?;
            let bytes = self.gather(buffers, 0, length)?;
            require(bytes.len() == length, EFAULT)?;
            let wait = match kind {
                Kind::Datagram => self
                    .send_datagram(id, &bytes, to, envelope)?
                    .map(Wait::Room),
                _ => match self.send_to_peer(id, &bytes, envelope, flags) {
                    Err(EAGAIN) => Some(Wait::Transfer(id, Events::OUT)),
                    sent => sent.map(|_| None)?,
                },
            };
            return wait.map_or(Ok(length as u64), |wait| {
                Err(self.wait_on_socket(fd, wait, true, flags))
            });
        }
        let mut done = self.progress().min(length);
        loop {
            if done > 0 {
                envelope.files.clear();
            }
            let count = (length - done).min(PIECE);
            // Only the last byte is urgent.
            let mut own_flags = flags;
            own_flags.set(
                MessageFlags::OUT_OF_BAND,
                flags.contains(MessageFlags::OUT_OF_BAND) && done + count == length,
            );
            let bytes = self.gather(buffers, done, count);
            match bytes.and_then(|bytes| self.send_to_peer(id, &bytes, envelope.clone(), own_flags))
            {
                Ok(count) => done += count,
                Err(EAGAIN) => {
                    let stop =
                        self.wait_on_socket(fd, Wait::Transfer(id, Events::OUT), true, flags);
                    return self.pause_transfer(stop, done);
                }
                Err(errno) => return self.pause_transfer(errno.into(), done),
            }
            if done == length {
                return Ok(done as u64);
            }
        }
    }

    pub fn write_socket(&mut self, fd: i32, buffers: &Buffers) -> Reply {
        let id = self.lock_socket(fd)?;
        self.transmit(fd, buffers, None, self.envelope(id)?, MessageFlags::empty())
    }

    /// A connection ignores the address.
    fn destination(
        &mut self,
        id: FileId,
        address: u64,
        size: u32,
    ) -> Result<Option<Address>, Errno> {
        match address != 0 && size != 0 && self.kernel.socket(id)?.kind == Kind::Datagram {
            true => self.read_address(id, address, size),
            false => Ok(None),
        }
    }

    pub fn sendto(
        &mut self,
        fd: i32,
        address: u64,
        length: u64,
        flags: u32,
        to: u64,
        size: u32,
    ) -> Reply {
        let id = self.lock_socket(fd)?;
        let (to, flags) = (
            self.destination(id, to, size)?,
            MessageFlags::from_bits_retain(flags),
        );
        self.transmit(
            fd,
            &Buffers::one(address, length),
            to,
            self.envelope(id)?,
            flags,
        )
    }

    pub fn sendmsg(&mut self, fd: i32, address: u64, flags: u32) -> Reply {
        let id = self.lock_socket(fd)?;
        let header: MessageHeader = self.get(address)?;
        let buffers = self.buffers_of(&header)?;
        let to = self.destination(id, header.name, header.name_size)?;
        let mut envelope = self.envelope(id)?;
        if self.progress() == 0 {
            self.read_control(id, &header, &mut envelope)?;
        }
        self.transmit(
            fd,
            &buffers,
            to,
            envelope,
            MessageFlags::from_bits_retain(flags),
        )
    }

    /// Only the first message may wait.
    pub fn sendmmsg(&mut self, fd: i32, address: u64, count: u32, flags: u32) -> Reply {
        self.each_message(address, count, flags, |call, address, flags| {
            call.sendmsg(fd, address, flags)
        })
    }

    pub(super) fn each_message(
        &mut self,
        address: u64,
        count: u32,
        mut flags: u32,
        transfer: impl Fn(&mut Self, u64, u32) -> Reply,
    ) -> Reply {
        // An `mmsghdr` is a header, and then the length that was moved.
        const HEADER: u64 = size_of::<MessageHeader>() as u64;
        const MAX_MESSAGES: u32 = 1024;
        let count = u64::from(count.min(MAX_MESSAGES));
        for index in 0..count {
            let entry = address.wrapping_add(index * (HEADER + 8));
            match transfer(self, entry, flags) {
                Ok(length) => self.put(entry + HEADER, length as u32)?,
                Err(stop) if index == 0 => return Err(stop),
                Err(_) => return Ok(index),
            }
            flags |= MessageFlags::DONT_WAIT.bits();
            if let Some(sleep) = &mut self.resumed {
                sleep.progress = 0;
            }
        }
        Ok(count)
    }
}
