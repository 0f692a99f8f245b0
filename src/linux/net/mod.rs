//! Unix sockets, and TCP and UDP on the guest's own loopback. No socket of the host's is ever
//! opened: what one socket sends goes straight into the queue of another.

mod address;
mod connect;
mod control;
mod netlink;
mod options;
mod receive;
mod send;

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use super::call::{Call, Reply, Stop};
use super::errno::*;
use super::fs::Identity;
use super::io::{Events, FileId, Object, OpenFlags};
use super::kernel::Kernel;
use super::order::Channel;
use super::process::Pid;
use super::task::{Sleep, Wait};
use address::Address;
use options::{Options, TCP, UDP, UDP_LITE};

/// How many bytes may wait in all sockets together.
const MAX_BUFFERED: usize = 256 << 20;
/// What a message counts against a buffer beside its bytes.
const MESSAGE_COST: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    Unix = 1,
    Inet = 2,
    Inet6 = 10,
    Netlink = 16,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Stream = 1,
    Datagram = 2,
    /// `SOCK_SEQPACKET`.
    Packets = 5,
}

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct MessageFlags: u32 {
        const OUT_OF_BAND = 1;
        const PEEK = 2;
        const CONTROL_TRUNCATED = 8;
        const TRUNCATED = 0x20;
        const DONT_WAIT = 0x40;
        const WAIT_ALL = 0x100;
        const ERROR_QUEUE = 0x2000;
        const NO_SIGNAL = 0x4000;
        const CLOSE_ON_EXEC = 0x4000_0000;
    }
}

#[derive(Clone)]
enum State {
    Unconnected,
    /// The sockets that `accept` will return. Those beyond the backlog have not answered yet.
    Listening {
        backlog: usize,
        queue: VecDeque<FileId>,
    },
    /// TCP, beyond the listener's backlog.
    Connecting,
    Connected,
}

/// All that travels with some bytes.
#[derive(Clone, Default)]
struct Envelope {
    from: Option<Address>,
    /// The sender's process.
    pid: Pid,
    files: Vec<FileId>,
    /// Fields of a datagram's IP header: destination, time to live and type of service.
    to: Option<IpAddr>,
    hops: Option<i32>,
    class: Option<i32>,
}

#[derive(Clone)]
struct Message {
    bytes: Arc<Vec<u8>>,
    /// How many of them a stream's reader has had.
    taken: usize,
    envelope: Envelope,
}

#[derive(Clone)]
pub struct Socket {
    family: Family,
    kind: Kind,
    /// UDP-Lite has ports of its own. Its partial checksums change nothing here.
    is_lite: bool,
    state: State,
    local: Option<Address>,
    remote: Option<Address>,
    /// The file that names a Unix socket.
    node: Option<Identity>,
    /// The socket at the other end. It may have been closed.
    peer: Option<FileId>,
    /// The process that made it or listened on it, and the peer's.
    pid: Pid,
    peer_pid: Option<Pid>,
    queue: VecDeque<Message>,
    /// What the queue counts against the buffer.
    queued: usize,
    /// TCP's one byte of urgent data.
    urgent: Option<u8>,
    shut_read: bool,
    shut_write: bool,
    /// What the next call fails with.
    error: Option<Errno>,
    /// The next `connect` tells how an earlier one went.
    is_unconfirmed: bool,
    /// It waits in a listener's queue.
    is_unaccepted: bool,
    options: Options,
}

#[derive(Clone, Default)]
pub struct Network {
    /// The sockets that can be found by name.
    bound: BTreeSet<FileId>,
    /// Counts the names and ports that the kernel has chosen.
    chosen: u32,
    buffered: usize,
}

impl Socket {
    fn new(family: Family, kind: Kind, pid: Pid) -> Self {
        Self {
            family,
            kind,
            is_lite: false,
            state: State::Unconnected,
            local: None,
            remote: None,
            node: None,
            peer: None,
            pid,
            peer_pid: None,
            queue: VecDeque::new(),
            queued: 0,
            urgent: None,
            shut_read: false,
            shut_write: false,
            error: None,
            is_unconfirmed: false,
            is_unaccepted: false,
            options: Options::default(),
        }
    }

    pub fn peer(&self) -> Option<FileId> {
        self.peer
    }

    fn is_tcp(&self) -> bool {
        self.family != Family::Unix && self.kind == Kind::Stream
    }

    fn is_listening(&self) -> bool {
        matches!(self.state, State::Listening { .. })
    }

    /// What `FIONREAD` tells.
    pub fn unread(&self) -> Result<usize, Errno> {
        require(!self.is_listening(), EINVAL)?;
        let counted = if self.kind == Kind::Datagram {
            1
        } else {
            usize::MAX
        };
        let messages = self.queue.iter().take(counted);
        Ok(messages
            .map(|message| message.bytes.len() - message.taken)
            .sum())
    }

    /// How much may wait in `receiver` before this socket must wait.
    fn capacity(&self, receiver: &Self) -> usize {
        self.send_buffer()
            + if self.is_tcp() {
                receiver.receive_buffer()
            } else {
                0
            }
    }

    fn can_write_to(&self, receiver: &Self) -> bool {
        receiver.queued <= self.capacity(receiver) / 3 * 2
    }

    /// As TCP does when the peer has gone.
    fn reset(&mut self, error: Errno) {
        (self.shut_read, self.shut_write, self.error) = (true, true, Some(error));
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.family, self.kind) {
            (Family::Unix, _) => "a Unix socket",
            (Family::Netlink, _) => "a routing socket",
            (_, Kind::Stream) => "a TCP socket",
            _ => "a UDP socket",
        })?;
        match (&self.remote, &self.local) {
            (Some(remote), _) => write!(f, " connected to {remote}"),
            (None, Some(local)) => write!(f, " at {local}"),
            (None, None) => Ok(()),
        }
    }
}

impl Kernel {
    fn socket(&self, id: FileId) -> Result<&Socket, Errno> {
        match &self.files.get(id)?.object {
            Object::Socket(socket) => Ok(socket),
            _ => Err(ENOTSOCK),
        }
    }

    fn socket_mut(&mut self, id: FileId) -> Result<&mut Socket, Errno> {
        match &mut self.files.get_mut(id)?.object {
            Object::Socket(socket) => Ok(socket),
            _ => Err(ENOTSOCK),
        }
    }

    fn peer_of(&self, socket: &Socket) -> Option<(FileId, &Socket)> {
        Some((socket.peer?, self.socket(socket.peer?).ok()?))
    }

    /// Whether a Unix socket would take one more connection or datagram, or at least refuse it.
    pub fn has_room(&self, id: FileId) -> bool {
        match self.socket(id) {
            Ok(Socket {
                state: State::Listening { backlog, queue },
                ..
            }) => queue.len() <= *backlog,
            Ok(socket) => socket.queued < socket.receive_buffer() || socket.shut_read,
            Err(_) => true,
        }
    }

    pub fn socket_readiness(&self, socket: &Socket) -> Events {
        let mut events = Events::empty();
        match &socket.state {
            State::Listening { queue, .. } if !queue.is_empty() => return Events::IN,
            State::Listening { .. } if !socket.shut_read => return events,
            State::Connecting => return events,
            State::Unconnected if socket.kind != Kind::Datagram => events = Events::HANG_UP,
            _ => {}
        }
        let is_writable = self
            .peer_of(socket)
            .is_none_or(|(id, peer)| match socket.kind {
                Kind::Datagram => self.has_room(id),
                _ => socket.shut_write || socket.can_write_to(peer),
            });
        events.set(Events::OUT, is_writable);
        events.set(Events::IN, !socket.queue.is_empty() || socket.shut_read);
        events.set(Events::URGENT, socket.urgent.is_some());
        events.set(Events::READ_HANG_UP, socket.shut_read);
        events.set(Events::ERROR, socket.error.is_some());
        if socket.shut_read && socket.shut_write {
            events |= Events::HANG_UP;
        }
        events
    }

    fn add_socket(&mut self, socket: Socket, flags: OpenFlags) -> FileId {
        let path = format!("socket:[{}]", self.files.next_id());
        (self.files).add(
            Object::Socket(Box::new(socket)),
            flags,
            Path::new(&path).into(),
        )
    }
}

/// Checks the arguments of `socket` and `socketpair`.
fn describe(family: u32, kind: u32, protocol: u32) -> Result<(Family, Kind, OpenFlags), Errno> {
    const RAW: u32 = 3;
    let flags = OpenFlags::of_new_file(kind & !0xf)?;
    let families = [Family::Unix, Family::Inet, Family::Inet6, Family::Netlink];
    let family = families
        .into_iter()
        .find(|&it| it as u32 == family)
        .ok_or(EAFNOSUPPORT)?;
    let kind = match (family, kind & 0xf, protocol) {
        (_, 11.., _) => return Err(EINVAL),
        (Family::Netlink, 2 | RAW, 0) => Kind::Datagram,
        (Family::Netlink, ..) => return Err(EPROTONOSUPPORT),
        (Family::Unix, _, 2..) => return Err(EPROTONOSUPPORT),
        (Family::Unix, 1, _) | (_, 1, 0 | TCP) => Kind::Stream,
        (Family::Unix, 2 | RAW, _) | (_, 2, 0 | UDP | UDP_LITE) => Kind::Datagram,
        (Family::Unix, 5, _) => Kind::Packets,
        (_, RAW, _) => return Err(EPERM),
        (Family::Unix, ..) | (_, _, 0) => return Err(ESOCKTNOSUPPORT),
        _ => return Err(EPROTONOSUPPORT),
    };
    Ok((family, kind, flags))
}

impl Call<'_> {
    /// The socket behind a descriptor, whose lock every call on it takes.
    fn lock_socket(&mut self, fd: i32) -> Result<FileId, Errno> {
        let id = self.file_id(fd)?;
        self.kernel.socket(id)?;
        self.lock(Channel::File(id));
        Ok(id)
    }

    fn socket_changed(&mut self, id: FileId, events: Events) {
        self.kernel.files.add_edge(id, events);
        self.kernel.wake_file_waiters(self.core);
    }

    /// Sleeps, unless the socket does not block or its timeout has passed.
    fn wait_on_socket(&self, fd: i32, wait: Wait, sends: bool, flags: MessageFlags) -> Stop {
        let Ok((id, file)) = self
            .file_id(fd)
            .and_then(|id| Ok((id, self.kernel.files.get(id)?)))
        else {
            return EBADF.into();
        };
        let timeout = self
            .kernel
            .socket(id)
            .map_or(0, |it| it.options.timeouts[usize::from(sends)]);
        let deadline = self.deadline_after(timeout).filter(|_| timeout != 0);
        let waits = !file.flags.contains(OpenFlags::NON_BLOCKING)
            && !flags.contains(MessageFlags::DONT_WAIT);
        match waits && !self.has_passed(deadline) {
            true => Stop::Sleep(Sleep::new(wait, deadline).on(fd, id)),
            false => EAGAIN.into(),
        }
    }

    pub fn socket(&mut self, family: u32, kind: u32, protocol: u32) -> Reply {
        let (family, kind, flags) = describe(family, kind, protocol)?;
        self.require_descriptors(1)?;
        let socket = Socket {
            is_lite: protocol == UDP_LITE,
            ..Socket::new(family, kind, self.pid)
        };
        let id = self.kernel.add_socket(socket, flags);
        Ok(self.install(id, 0, flags.contains(OpenFlags::CLOSE_ON_EXEC))?)
    }

    pub fn socketpair(&mut self, family: u32, kind: u32, protocol: u32, address: u64) -> Reply {
        let (family, kind, flags) = describe(family, kind, protocol)?;
        require(family == Family::Unix, EOPNOTSUPP)?;
        self.put(address, [-1_i32; 2])?;
        self.require_descriptors(2)?;
        let first = self.kernel.files.next_id();
        let mut descriptors = [0; 2];
        for (fd, peer) in descriptors.iter_mut().zip([first + 1, first]) {
            let socket = Socket {
                state: State::Connected,
                peer: Some(peer),
                peer_pid: Some(self.pid),
                ..Socket::new(family, kind, self.pid)
            };
            let id = self.kernel.add_socket(socket, flags);
            *fd = self.install(id, 0, flags.contains(OpenFlags::CLOSE_ON_EXEC))? as u32;
        }
        self.put(address, descriptors)?;
        Ok(0)
    }

    /// Tells the peer, and returns the files that were waiting in the socket.
    pub fn close_socket(&mut self, id: FileId, socket: Socket) -> Vec<FileId> {
        self.kernel.network.bound.remove(&id);
        self.kernel.network.buffered -= socket.queued;
        if let Some((other, _)) = self
            .kernel
            .peer_of(&socket)
            .filter(|_| socket.kind != Kind::Datagram)
        {
            self.lock(Channel::File(other));
            let is_abrupt = !socket.queue.is_empty()
                || socket.is_unaccepted
                || socket.is_tcp() && socket.options.linger == [1, 0];
            if let Ok(peer) = self.kernel.socket_mut(other) {
                peer.shut_read = true;
                peer.shut_write |= socket.family == Family::Unix;
                if matches!(peer.state, State::Connecting) {
                    (peer.state, peer.error) = (State::Unconnected, Some(ECONNREFUSED));
                } else if is_abrupt {
                    peer.reset(ECONNRESET);
                }
            }
            self.kernel.files.add_edge(other, Events::IN | Events::OUT);
        }
        let passed = socket
            .queue
            .into_iter()
            .flat_map(|message| message.envelope.files);
        match socket.state {
            State::Listening { queue, .. } => queue.into(),
            _ => passed.collect(),
        }
    }
}
