//! Making and ending connections.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::{Address, Family, Kind, MessageFlags, Socket, State};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::io::{Events, FileId, OpenFlags};
use crate::linux::order::Channel;
use crate::linux::task::Wait;

/// Linux's default `somaxconn`.
const MAX_BACKLOG: u32 = 4096;

impl Call<'_> {
    pub fn listen(&mut self, fd: i32, backlog: u32) -> Reply {
        let id = self.lock_socket(fd)?;
        let socket = self.kernel.socket(id)?;
        require(socket.kind != Kind::Datagram, EOPNOTSUPP)?;
        require(
            matches!(socket.state, State::Unconnected | State::Listening { .. }),
            EINVAL,
        )?;
        if socket.is_tcp() {
            self.lock(Channel::Names);
            let address = Address::Ip(self.kernel.autobind(id)?);
            require(
                !self.kernel.is_taken(id, self.kernel.socket(id)?, &address),
                EADDRINUSE,
            )?;
        }
        let socket = self.kernel.socket_mut(id)?;
        require(socket.local.is_some(), EINVAL)?;
        let queue = match &mut socket.state {
            State::Listening { queue, .. } => std::mem::take(queue),
            _ => VecDeque::new(),
        };
        let backlog = backlog.min(MAX_BACKLOG) as usize;
        (socket.state, socket.pid) = (State::Listening { backlog, queue }, self.pid);
        socket.shut_read &= !socket.is_tcp();
        self.admit_connections(id)?;
        Ok(0)
    }

    /// Answers the connections that the backlog has room for.
    fn admit_connections(&mut self, listener: FileId) -> Result<(), Errno> {
        let State::Listening { backlog, queue } = &self.kernel.socket(listener)?.state else {
            return Ok(());
        };
        let clients = queue.iter().take(backlog + 1).filter_map(|&server| {
            let (id, client) = self.kernel.peer_of(self.kernel.socket(server).ok()?)?;
            matches!(client.state, State::Connecting).then_some(id)
        });
        for client in clients.collect::<Vec<_>>() {
            self.lock(Channel::File(client));
            self.kernel.socket_mut(client)?.state = State::Connected;
            self.kernel.files.add_edge(client, Events::OUT);
        }
        self.kernel.wake_file_waiters(self.core);
        Ok(())
    }

    pub fn accept(&mut self, fd: i32, address: u64, size: u64) -> Reply {
        self.accept4(fd, address, size, 0)
    }

    pub fn accept4(&mut self, fd: i32, address: u64, size: u64, flags: u32) -> Reply {
        let flags = OpenFlags::of_new_file(flags)?;
        let id = self.lock_socket(fd)?;
        self.free_descriptor(0)?;
        let listener = self.kernel.socket_mut(id)?;
        require(listener.kind != Kind::Datagram, EOPNOTSUPP)?;
        let State::Listening { queue, .. } = &mut listener.state else {
            return Err(EINVAL.into());
        };
        let Some(server) = queue.pop_front() else {
            require(!listener.shut_read, EINVAL)?;
            return Err(self.wait_on_socket(
                fd,
                Wait::Transfer(id, Events::IN),
                false,
                MessageFlags::empty(),
            ));
        };
        self.admit_connections(id)?;
        self.kernel.files.get_mut(server)?.flags = flags - OpenFlags::CLOSE_ON_EXEC;
        let socket = self.kernel.socket_mut(server)?;
        socket.is_unaccepted = false;
        let remote = socket.family.encode(socket.remote.as_ref());
        let written = match address {
            0 => Ok(()),
            _ => self.write_sized(&remote, address, size),
        };
        let fd = written
            .and_then(|()| self.install(server, 0, flags.contains(OpenFlags::CLOSE_ON_EXEC)));
        // The queue's use of it.
        self.drop_files(vec![server]);
        Ok(fd?)
    }

    /// Puts a new socket, connected to `id`, into the listener's queue.
    fn join(
        &mut self,
        id: FileId,
        listener: FileId,
        address: Option<Address>,
        state: State,
    ) -> Result<(), Errno> {
        self.kernel.files.require_room(1)?;
        self.lock(Channel::File(listener));
        let template = self.kernel.socket(listener)?;
        let (listener_pid, is_unaccepted) = (template.pid, true);
        let server = Socket {
            state: State::Connected,
            local: address.clone(),
            remote: self.kernel.socket(id)?.local.clone(),
            peer: Some(id),
            peer_pid: Some(self.pid),
            is_unaccepted,
            options: template.options.clone(),
            ..Socket::new(template.family, template.kind, listener_pid)
        };
        let server = self.kernel.add_socket(server, OpenFlags::READ_WRITE);
        self.kernel.files.hold(server);
        if let State::Listening { queue, .. } = &mut self.kernel.socket_mut(listener)?.state {
            queue.push_back(server);
        }
        let client = self.kernel.socket_mut(id)?;
        (client.state, client.remote) = (state, address);
        (client.peer, client.peer_pid) = (Some(server), Some(listener_pid));
        (client.shut_read, client.shut_write) = (false, false);
        self.kernel.files.add_edge(id, Events::OUT);
        self.socket_changed(listener, Events::IN);
        Ok(())
    }

    pub fn connect(&mut self, fd: i32, address: u64, size: u32) -> Reply {
        let id = self.lock_socket(fd)?;
        let address = self.read_address(id, address, size)?;
        match (self.kernel.socket(id)?.kind, address) {
            (Kind::Datagram, address) => self.connect_datagrams(id, address)?,
            (_, Some(Address::Ip(address))) => self.connect_tcp(fd, id, address)?,
            (kind, Some(Address::Unix(name))) => {
                let found = self.find_unix(&name, kind)?;
                let (socket, listener) = (self.kernel.socket(id)?, self.kernel.socket(found)?);
                require(listener.is_listening() && !listener.shut_read, ECONNREFUSED)?;
                require(!matches!(socket.state, State::Connected), EISCONN)?;
                require(!socket.is_listening(), EINVAL)?;
                if !self.kernel.has_room(found) {
                    return Err(self.wait_on_socket(
                        fd,
                        Wait::Room(found),
                        true,
                        MessageFlags::empty(),
                    ));
                }
                self.join(id, found, listener.local.clone(), State::Connected)?;
            }
            (_, None | Some(Address::Netlink(_))) => return Err(EAFNOSUPPORT.into()),
        }
        Ok(0)
    }

    fn connect_datagrams(&mut self, id: FileId, address: Option<Address>) -> Result<(), Errno> {
        let (peer, remote) = match &address {
            None => (None, None),
            Some(Address::Netlink(_)) => (None, address.clone()),
            Some(Address::Unix(name)) => {
                let peer = self.find_unix(name, Kind::Datagram)?;
                let found = self.kernel.socket(peer)?;
                require(found.peer.is_none_or(|it| it == id), EPERM)?;
                (Some(peer), found.local.clone())
            }
            &Some(Address::Ip(to)) => {
                let to = self.kernel.socket(id)?.route(to)?;
                self.kernel.socket_mut(id)?.local = Some(Address::Ip(self.kernel.source(id, to)?));
                (None, Some(Address::Ip(to)))
            }
        };
        let socket = self.kernel.socket_mut(id)?;
        (socket.peer, socket.remote) = (peer, remote);
        socket.state = address.map_or(State::Unconnected, |_| State::Connected);
        Ok(())
    }

    /// The handshake takes no time, but a socket that does not block still says `EINPROGRESS`.
    fn connect_tcp(&mut self, fd: i32, id: FileId, to: SocketAddr) -> Result<(), Stop> {
        let socket = self.kernel.socket(id)?;
        let is_first_try = !socket.is_unconfirmed;
        if is_first_try {
            require(matches!(socket.state, State::Unconnected), EISCONN)?;
            let to = socket.route(to)?;
            let from = self.kernel.source(id, to)?;
            self.lock(Channel::Names);
            let socket = self.kernel.socket_mut(id)?;
            (socket.local, socket.error) = (Some(Address::Ip(from)), None);
            match self.kernel.receiver(id, from, to) {
                Some(listener) => {
                    let state = if self.kernel.has_room(listener) {
                        State::Connected
                    } else {
                        State::Connecting
                    };
                    self.join(id, listener, Some(Address::Ip(to)), state)?;
                }
                None => {
                    self.kernel.socket_mut(id)?.error = Some(ECONNREFUSED);
                    self.socket_changed(id, Events::IN | Events::OUT);
                }
            }
        }
        let blocks = !self.file(fd)?.flags.contains(OpenFlags::NON_BLOCKING);
        let socket = self.kernel.socket_mut(id)?;
        socket.is_unconfirmed =
            matches!(socket.state, State::Connecting) || is_first_try && !blocks;
        match socket.state {
            _ if socket.is_unconfirmed => {}
            State::Unconnected => return Err(socket.error.take().unwrap_or(ECONNREFUSED).into()),
            _ => return Ok(()),
        }
        match self.wait_on_socket(
            fd,
            Wait::Transfer(id, Events::OUT),
            true,
            MessageFlags::empty(),
        ) {
            Stop::Fail(_) if is_first_try || blocks => Err(EINPROGRESS.into()),
            Stop::Fail(_) => Err(EALREADY.into()),
            sleep => Err(sleep),
        }
    }

    pub fn shutdown(&mut self, fd: i32, how: u32) -> Reply {
        let id = self.lock_socket(fd)?;
        // SHUT_RD, SHUT_WR, SHUT_RDWR
        require(how <= 2, EINVAL)?;
        let (reading, writing) = (how != 1, how != 0);
        let socket = self.kernel.socket_mut(id)?;
        let (is_unix, is_tcp) = (socket.family == Family::Unix, socket.is_tcp());
        let is_unconnected = matches!(socket.state, State::Unconnected);
        match &mut socket.state {
            State::Unconnected if is_tcp => return Err(ENOTCONN.into()),
            State::Listening { .. } if is_tcp && !reading => return Ok(0),
            State::Listening { queue, .. } if is_tcp => {
                let waiting = std::mem::take(queue).into();
                socket.state = State::Unconnected;
                self.drop_files(waiting);
            }
            _ => {
                socket.shut_read |= reading;
                socket.shut_write |= writing;
            }
        }
        let socket = self.kernel.socket(id)?;
        if let Some((other, _)) = self
            .kernel
            .peer_of(socket)
            .filter(|_| socket.kind != Kind::Datagram)
        {
            self.lock(Channel::File(other));
            let peer = self.kernel.socket_mut(other)?;
            peer.shut_read |= writing;
            peer.shut_write |= reading && is_unix;
            self.kernel.files.add_edge(other, Events::IN | Events::OUT);
        }
        self.socket_changed(id, Events::IN | Events::OUT);
        // UDP says so, but wakes its readers all the same.
        require(is_unix || !is_unconnected, ENOTCONN)?;
        Ok(0)
    }
}
