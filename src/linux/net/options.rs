//! Socket options. Those that tune a real network are remembered, and change nothing.

use std::collections::BTreeMap;
use std::net::IpAddr;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Envelope, Family, Kind, Socket, State};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::FileId;
use crate::linux::task::USER;
use crate::linux::time::Timeval;

pub const IP: u32 = 0;
pub const SOCKET: u32 = 1;
pub const TCP: u32 = 6;
pub const UDP: u32 = 17;
pub const UDP_LITE: u32 = 136;
pub const IPV6: u32 = 41;
pub const LOOPBACK_INDEX: u32 = 1;

const SO_REUSEADDR: u32 = 2;
const SO_TYPE: u32 = 3;
const SO_ERROR: u32 = 4;
const SO_SNDBUF: u32 = 7;
const SO_RCVBUF: u32 = 8;
const SO_OOBINLINE: u32 = 10;
const SO_LINGER: u32 = 13;
const SO_REUSEPORT: u32 = 15;
const SO_PASSCRED: u32 = 16;
const SO_PEERCRED: u32 = 17;
const SO_RCVTIMEO: u32 = 20;
const SO_SNDTIMEO: u32 = 21;
const SO_BINDTODEVICE: u32 = 25;
const SO_ACCEPTCONN: u32 = 30;
const SO_PROTOCOL: u32 = 38;
const SO_DOMAIN: u32 = 39;
const IP_TOS: u32 = 1;
const IP_TTL: u32 = 2;
const TCP_INFO: u32 = 11;
const TCP_CONGESTION: u32 = 13;
const IPV6_UNICAST_HOPS: u32 = 16;
const IPV6_V6ONLY: u32 = 26;
const IPV6_TCLASS: u32 = 67;

/// Linux's default `rmem_max`, which is also its default for a socket's buffers.
const BUFFER: i32 = 212_992;
const SMALLEST_BUFFER: i32 = 4608;
/// What TCP's send buffer grows to on loopback.
const TCP_SEND_BUFFER: i32 = 2 << 20;

/// The options that are on or off, by level.
const SWITCHES: [(u32, &[u32]); 4] = [
    // Also DONTROUTE, BROADCAST, KEEPALIVE and NO_CHECK.
    (
        SOCKET,
        &[
            SO_REUSEADDR,
            SO_OOBINLINE,
            SO_REUSEPORT,
            SO_PASSCRED,
            5,
            6,
            9,
            11,
        ],
    ),
    // NODELAY, CORK, QUICKACK
    (TCP, &[1, 3, 12]),
    // PKTINFO, RECVERR, RECVTTL, RECVTOS, FREEBIND, BIND_ADDRESS_NO_PORT
    (IP, &[8, 11, 12, 13, 15, 24]),
    // Also RECVERR, RECVPKTINFO, RECVHOPLIMIT, DONTFRAG and RECVTCLASS.
    (IPV6, &[IPV6_V6ONLY, 25, 49, 51, 62, 66]),
];

/// The options that hold a number, and its first value.
const NUMBERS: [(u32, u32, i32); 27] = [
    (SOCKET, SO_SNDBUF, BUFFER),
    (SOCKET, SO_RCVBUF, BUFFER),
    (SOCKET, 12, 0),   // PRIORITY
    (SOCKET, 18, 1),   // RCVLOWAT
    (TCP, 2, 32_768),  // MAXSEG
    (TCP, 4, 7200),    // KEEPIDLE
    (TCP, 5, 75),      // KEEPINTVL
    (TCP, 6, 9),       // KEEPCNT
    (TCP, 7, 6),       // SYNCNT
    (TCP, 8, 60),      // LINGER2
    (TCP, 9, 0),       // DEFER_ACCEPT
    (TCP, 10, 0),      // WINDOW_CLAMP
    (TCP, 18, 0),      // USER_TIMEOUT
    (TCP, 23, 0),      // FASTOPEN
    (TCP, 25, 0),      // NOTSENT_LOWAT
    (UDP_LITE, 10, 0), // SEND_CSCOV
    (UDP_LITE, 11, 0), // RECV_CSCOV
    (IP, IP_TOS, 0),
    (IP, IP_TTL, 64),
    (IP, 10, 1), // MTU_DISCOVER
    (IP, 33, 1), // MULTICAST_TTL
    (IP, 34, 1), // MULTICAST_LOOP
    (IPV6, IPV6_UNICAST_HOPS, 64),
    (IPV6, 18, 1), // MULTICAST_HOPS
    (IPV6, 19, 1), // MULTICAST_LOOP
    (IPV6, 23, 1), // MTU_DISCOVER
    (IPV6, IPV6_TCLASS, 0),
];

#[derive(Clone, Default)]
pub struct Options {
    /// The switches and numbers that have been set, by level and name.
    set: BTreeMap<(u32, u32), i32>,
    /// Whether it lingers, and for how many seconds.
    pub linger: [i32; 2],
    /// In nanoseconds, for receiving and for sending. 0 is for ever.
    pub timeouts: [u64; 2],
    is_on_device: bool,
}

/// The start of an `ifreq`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct InterfaceRequest {
    name: [u8; 16],
    value: u32,
}

fn is_switch(level: u32, name: u32) -> bool {
    SWITCHES
        .iter()
        .any(|(at, names)| *at == level && names.contains(&name))
}

/// `None` unless it is a switch or a number.
fn first_value(level: u32, name: u32) -> Option<i32> {
    let number = NUMBERS.iter().find(|it| (it.0, it.1) == (level, name));
    number
        .map(|it| it.2)
        .or(is_switch(level, name).then_some(0))
}

impl Socket {
    pub(super) fn option(&self, level: u32, name: u32) -> i32 {
        match self.options.set.get(&(level, name)) {
            Some(&value) => value,
            None if (level, name) == (SOCKET, SO_SNDBUF) && self.is_tcp() => TCP_SEND_BUFFER,
            None => first_value(level, name).unwrap_or(0),
        }
    }

    pub(super) fn send_buffer(&self) -> usize {
        self.option(SOCKET, SO_SNDBUF) as usize
    }

    pub(super) fn receive_buffer(&self) -> usize {
        self.option(SOCKET, SO_RCVBUF) as usize
    }

    pub(super) fn reuses_address(&self) -> bool {
        self.option(SOCKET, SO_REUSEADDR) != 0
    }

    pub(super) fn reuses_port(&self) -> bool {
        self.option(SOCKET, SO_REUSEPORT) != 0
    }

    pub(super) fn keeps_urgent_inline(&self) -> bool {
        self.option(SOCKET, SO_OOBINLINE) != 0
    }

    pub(super) fn passes_credentials(&self) -> bool {
        self.family == Family::Unix && self.option(SOCKET, SO_PASSCRED) != 0
    }

    pub(super) fn is_v6_only(&self) -> bool {
        self.option(IPV6, IPV6_V6ONLY) != 0
    }

    /// Fills in the fields of a datagram's IP header that its sender has not chosen.
    pub(super) fn stamp(&self, envelope: &mut Envelope, to: IpAddr) {
        let (level, hops, class) = match to {
            IpAddr::V4(_) => (IP, IP_TTL, IP_TOS),
            IpAddr::V6(_) => (IPV6, IPV6_UNICAST_HOPS, IPV6_TCLASS),
        };
        envelope.to = Some(to);
        envelope.hops.get_or_insert(self.option(level, hops));
        envelope.class.get_or_insert(self.option(level, class));
    }

    fn check_level(&self, level: u32) -> Result<(), Errno> {
        require(level == SOCKET || self.family != Family::Unix, EOPNOTSUPP)?;
        let applies = match level {
            TCP => self.is_tcp(),
            UDP_LITE => self.is_lite,
            IPV6 => self.family == Family::Inet6,
            _ => true,
        };
        require(applies, ENOPROTOOPT)
    }

    fn get_option(&mut self, level: u32, name: u32) -> Result<Vec<u8>, Errno> {
        let number = match (level, name) {
            (SOCKET, SO_TYPE) => self.kind as i32,
            (SOCKET, SO_DOMAIN) => self.family as i32,
            (SOCKET, SO_PROTOCOL) if matches!(self.family, Family::Unix | Family::Netlink) => 0,
            (SOCKET, SO_PROTOCOL) if self.is_lite => UDP_LITE as i32,
            (SOCKET, SO_PROTOCOL) => (if self.kind == Kind::Stream { TCP } else { UDP }) as i32,
            (SOCKET, SO_ERROR) => self.error.take().map_or(0, Errno::number),
            (SOCKET, SO_ACCEPTCONN) => self.is_listening().into(),
            (SOCKET, SO_LINGER) => return Ok(self.options.linger.as_bytes().into()),
            (SOCKET, SO_RCVTIMEO | SO_SNDTIMEO) => {
                let timeout = self.options.timeouts[usize::from(name == SO_SNDTIMEO)];
                return Ok(Timeval::from(timeout).as_bytes().into());
            }
            (SOCKET, SO_PEERCRED) => {
                let pid = self.peer_pid.filter(|_| self.family == Family::Unix);
                let credentials = pid.map_or([0, u32::MAX, u32::MAX], |pid| [pid, USER, USER]);
                return Ok(credentials.as_bytes().into());
            }
            (SOCKET, SO_BINDTODEVICE) if self.options.is_on_device => return Ok(b"lo\0".into()),
            (SOCKET, SO_BINDTODEVICE) => return Ok(Vec::new()),
            (TCP, TCP_CONGESTION) => return Ok(b"cubic\0".into()),
            (TCP, TCP_INFO) => {
                // Its state, and no counts: established, connecting, closed, half closed, listening.
                let mut info = vec![0; 232];
                info[0] = match self.state {
                    State::Connected if !self.shut_read => 1,
                    State::Connecting => 2,
                    State::Unconnected => 7,
                    State::Connected => 8,
                    State::Listening { .. } => 10,
                };
                return Ok(info);
            }
            _ => first_value(level, name)
                .map(|_| self.option(level, name))
                .ok_or(ENOPROTOOPT)?,
        };
        Ok(number.as_bytes().into())
    }

    fn set_option(&mut self, level: u32, name: u32, bytes: &[u8]) -> Result<(), Errno> {
        fn read<T: FromBytes>(bytes: &[u8]) -> Result<T, Errno> {
            T::read_from_prefix(bytes)
                .map(|it| it.0)
                .map_err(|_| EINVAL)
        }
        match (level, name) {
            (SOCKET, SO_LINGER) => {
                let [on, seconds]: [i32; 2] = read(bytes)?;
                self.options.linger = [(on != 0).into(), seconds];
            }
            (SOCKET, SO_RCVTIMEO | SO_SNDTIMEO) => {
                self.options.timeouts[usize::from(name == SO_SNDTIMEO)] =
                    read::<Timeval>(bytes)?.nanos()?;
            }
            (SOCKET, SO_BINDTODEVICE) => {
                let device = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
                require(device.is_empty() || device == b"lo", ENODEV)?;
                self.options.is_on_device = !device.is_empty();
            }
            (TCP, TCP_CONGESTION) => require(bytes.starts_with(b"cubic"), ENOENT)?,
            // Joining a multicast group, for which there is no interface.
            (IP, 35) | (IPV6, 20) => return Err(ENODEV),
            (IPV6, IPV6_V6ONLY) if self.local.is_some() => return Err(EINVAL),
            _ => {
                let first = first_value(level, name).ok_or(ENOPROTOOPT)?;
                let value = match (level, bytes) {
                    (IP, &[byte]) => byte.into(),
                    _ => read::<i32>(bytes)?,
                };
                let value = match (level, name) {
                    _ if is_switch(level, name) => (value != 0).into(),
                    (SOCKET, SO_SNDBUF | SO_RCVBUF) => {
                        (2 * (value as u32).min(BUFFER as u32) as i32).max(SMALLEST_BUFFER)
                    }
                    _ if value == -1 => first,
                    _ => value,
                };
                self.options.set.insert((level, name), value);
            }
        }
        Ok(())
    }
}

impl Call<'_> {
    pub fn getsockopt(&mut self, fd: i32, level: u32, name: u32, address: u64, size: u64) -> Reply {
        let id = self.lock_socket(fd)?;
        let room = usize::try_from(self.get::<i32>(size)?).map_err(|_| EINVAL)?;
        let socket = self.kernel.socket_mut(id)?;
        socket.check_level(level)?;
        let mut bytes = socket.get_option(level, name)?;
        bytes.truncate(room);
        self.write_sized(&bytes, address, size)?;
        Ok(0)
    }

    pub fn setsockopt(&mut self, fd: i32, level: u32, name: u32, address: u64, size: i32) -> Reply {
        const LONGEST: usize = 32;
        let id = self.lock_socket(fd)?;
        let bytes = self.read_vector(
            address,
            usize::try_from(size).map_err(|_| EINVAL)?.min(LONGEST),
        )?;
        let socket = self.kernel.socket_mut(id)?;
        socket.check_level(level)?;
        socket.set_option(level, name, &bytes)?;
        self.kernel.wake_file_waiters(self.core);
        Ok(0)
    }

    /// The `ioctl` requests of sockets.
    pub fn control_socket(&mut self, id: FileId, request: u32, address: u64) -> Result<(), Errno> {
        const SIOCOUTQ: u32 = 0x5411;
        const SIOCGIFNAME: u32 = 0x8910;
        const SIOCGIFINDEX: u32 = 0x8933;
        const LOOPBACK: InterfaceRequest = InterfaceRequest {
            name: *b"lo\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
            value: LOOPBACK_INDEX,
        };
        self.lock_file(id);
        let is_loopback = match request {
            SIOCOUTQ => return self.put(address, 0_u32),
            SIOCGIFNAME => self.get::<InterfaceRequest>(address)?.value == LOOPBACK_INDEX,
            SIOCGIFINDEX => self
                .get::<InterfaceRequest>(address)?
                .name
                .starts_with(b"lo\0"),
            _ => return Err(ENOTTY),
        };
        require(is_loopback, ENODEV)?;
        self.put(address, LOOPBACK)
    }
}
