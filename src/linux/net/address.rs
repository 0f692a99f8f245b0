//! Socket addresses: reading and writing them, and finding the socket that has one.

use std::ffi::OsStr;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Family, Kind, Socket};
use crate::linux::call::{Call, Reply, notice};
use crate::linux::errno::*;
use crate::linux::io::FileId;
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;

/// The size of a `sockaddr_storage`, and of a `sockaddr_un`.
const MAX_SIZE: u32 = 128;
const UNIX_SIZE: usize = 110;
/// Linux's default `ip_local_port_range`.
const EPHEMERAL_PORTS: std::ops::Range<u32> = 32_768..61_000;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SockaddrIn {
    family: u16,
    port: U16,
    address: [u8; 4],
    zeros: [u8; 8],
}

/// Without the scope, which may be left out.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SockaddrIn6 {
    family: u16,
    port: U16,
    flow: u32,
    address: [u8; 16],
}

#[derive(Clone, PartialEq, Eq)]
pub enum Address {
    /// A path, or an abstract name with its leading NUL. Empty for none.
    Unix(Vec<u8>),
    /// An IPv4 address that is mapped into IPv6 is kept as IPv4.
    Ip(SocketAddr),
    /// A port. The kernel's is 0.
    Netlink(u32),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(name) => write!(f, "\"{}\"", name.escape_ascii()),
            Self::Ip(address) => address.fmt(f),
            Self::Netlink(port) => write!(f, "port {port}"),
        }
    }
}

impl Family {
    fn any_address(self) -> IpAddr {
        match self {
            Self::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => Ipv4Addr::UNSPECIFIED.into(),
        }
    }

    /// `None` is `AF_UNSPEC`.
    fn decode(self, bytes: &[u8]) -> Result<Option<Address>, Errno> {
        let (family, rest) = u16::read_from_prefix(bytes).map_err(|_| EINVAL)?;
        let (ip, port) = match self {
            _ if family == 0 => return Ok(None),
            Self::Unix => {
                require(family == self as u16 && bytes.len() <= UNIX_SIZE, EINVAL)?;
                let name = match rest {
                    [0, ..] => rest,
                    _ => rest.split(|&byte| byte == 0).next().unwrap_or_default(),
                };
                return Ok(Some(Address::Unix(name.into())));
            }
            Self::Netlink => {
                let ([_, port, _groups], _) =
                    <[u32; 3]>::read_from_prefix(bytes).map_err(|_| EINVAL)?;
                require(family == self as u16, EINVAL)?;
                return Ok(Some(Address::Netlink(port)));
            }
            Self::Inet => {
                let (it, _) = SockaddrIn::read_from_prefix(bytes).map_err(|_| EINVAL)?;
                (IpAddr::from(it.address), it.port)
            }
            Self::Inet6 => {
                let (it, _) = SockaddrIn6::read_from_prefix(bytes).map_err(|_| EINVAL)?;
                (IpAddr::from(it.address).to_canonical(), it.port)
            }
        };
        require(family == self as u16, EAFNOSUPPORT)?;
        Ok(Some(Address::Ip(SocketAddr::new(ip, port.get()))))
    }

    pub(super) fn encode(self, address: Option<&Address>) -> Vec<u8> {
        let family = self as u16;
        let address = match (address, self) {
            (Some(Address::Unix(name)), _) => {
                let terminator = name.first().filter(|&&first| first != 0).map(|_| 0);
                return [family.as_bytes(), name, terminator.as_slice()].concat();
            }
            (None, Self::Unix) => return family.as_bytes().into(),
            (Some(&Address::Netlink(port)), _) => {
                return [family.into(), port, 0].as_bytes().into();
            }
            (None, Self::Netlink) => return self.encode(Some(&Address::Netlink(0))),
            (Some(&Address::Ip(address)), _) => address,
            (None, _) => SocketAddr::new(self.any_address(), 0),
        };
        let port = address.port().into();
        match (address.ip(), self) {
            (IpAddr::V4(ip), Self::Inet) => {
                let (address, zeros) = (ip.octets(), [0; 8]);
                SockaddrIn {
                    family,
                    port,
                    address,
                    zeros,
                }
                .as_bytes()
                .into()
            }
            (ip, _) => {
                let (address, flow, scope) = (as_ipv6(ip).octets(), 0, 0_u32);
                [
                    SockaddrIn6 {
                        family,
                        port,
                        flow,
                        address,
                    }
                    .as_bytes(),
                    scope.as_bytes(),
                ]
                .concat()
            }
        }
    }
}

pub fn as_ipv6(ip: IpAddr) -> Ipv6Addr {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}

/// The address that packets to `ip` come from, unless their socket has its own.
pub fn loopback_like(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
    }
}

impl Socket {
    pub(super) fn local_ip(&self) -> Option<SocketAddr> {
        match self.local {
            Some(Address::Ip(address)) => Some(address),
            _ => None,
        }
    }

    fn has_protocol_of(&self, other: &Self) -> bool {
        (self.kind, self.is_lite) == (other.kind, other.is_lite)
    }

    /// Whether it would get packets for `ip` if it were bound to `local`.
    fn covers(&self, local: IpAddr, ip: IpAddr) -> bool {
        let same_version = local.is_ipv4() == ip.is_ipv4();
        local == ip
            || local.is_unspecified() && (same_version || local.is_ipv6() && !self.is_v6_only())
    }

    /// Whether it may not have `wanted` while `other` has its address.
    fn conflicts(&self, wanted: SocketAddr, other: &Self) -> bool {
        let Some(taken) = other.local_ip().filter(|it| it.port() == wanted.port()) else {
            return false;
        };
        let may_share = self.reuses_port() && other.reuses_port()
            || self.reuses_address() && other.reuses_address() && !other.is_listening();
        self.has_protocol_of(other)
            && !may_share
            && (self.covers(wanted.ip(), taken.ip()) || other.covers(taken.ip(), wanted.ip()))
    }

    /// Where a packet for `address` really goes.
    pub(super) fn route(&self, address: SocketAddr) -> Result<SocketAddr, Errno> {
        let ip = address.ip();
        if !ip.is_loopback() && !ip.is_unspecified() {
            notice(format!(
                "the guest tried to reach {ip}, but its only network is its own loopback"
            ));
            return Err(ENETUNREACH);
        }
        let own = self
            .local_ip()
            .map(|it| it.ip())
            .filter(|it| !it.is_unspecified());
        let is_same_version = own.is_none_or(|own| own.is_ipv4() == ip.is_ipv4());
        require(
            is_same_version && !(ip.is_ipv4() && self.is_v6_only()),
            ENETUNREACH,
        )?;
        let ip = if ip.is_unspecified() {
            loopback_like(ip)
        } else {
            ip
        };
        Ok(SocketAddr::new(ip, address.port()))
    }
}

impl Kernel {
    fn bound_sockets(&self) -> impl Iterator<Item = (FileId, &Socket)> {
        (self.network.bound.iter()).filter_map(|&id| Some((id, self.socket(id).ok()?)))
    }

    pub(super) fn is_taken(&self, id: FileId, socket: &Socket, address: &Address) -> bool {
        let mut others = self.bound_sockets().filter(|&(other, _)| other != id);
        others.any(|(_, other)| match address {
            &Address::Ip(wanted) => socket.conflicts(wanted, other),
            name => other.kind == socket.kind && other.local.as_ref() == Some(name),
        })
    }

    /// The listener or the UDP socket that gets a packet. The closest match wins, and equals
    /// share the senders between them.
    pub(super) fn receiver(
        &self,
        sender: FileId,
        from: SocketAddr,
        to: SocketAddr,
    ) -> Option<FileId> {
        let sender = self.socket(sender).ok()?;
        let matches = self.bound_sockets().filter_map(|(id, socket)| {
            let local = socket.local_ip().filter(|it| it.port() == to.port())?.ip();
            let is_open = match sender.kind {
                Kind::Datagram => socket
                    .remote
                    .as_ref()
                    .is_none_or(|it| *it == Address::Ip(from)),
                _ => socket.is_listening(),
            };
            let closeness = (
                socket.remote.is_some(),
                !local.is_unspecified(),
                local.is_ipv4(),
            );
            (socket.has_protocol_of(sender) && is_open && socket.covers(local, to.ip()))
                .then_some((closeness, id))
        });
        let mut matches: Vec<_> = matches.collect();
        let (closest, _) = *matches.iter().max()?;
        matches.retain(|&(closeness, _)| closeness == closest);
        Some(matches[usize::from(from.port()) % matches.len()].1)
    }

    /// A free port at `ip`, or a free abstract name.
    fn choose_address(&mut self, id: FileId, ip: Option<IpAddr>) -> Result<Address, Errno> {
        for _ in EPHEMERAL_PORTS {
            let number = self.network.chosen;
            self.network.chosen = number.wrapping_add(1);
            let port = (EPHEMERAL_PORTS.start + number % EPHEMERAL_PORTS.len() as u32) as u16;
            let address = match ip {
                Some(ip) => Address::Ip(SocketAddr::new(ip, port)),
                None => Address::Unix(format!("\0{:05x}", number & 0xf_ffff).into()),
            };
            let has = |(other, it): (FileId, &Socket)| {
                other != id
                    && (it.local_ip().is_some_and(|it| it.port() == port)
                        || it.local.as_ref() == Some(&address))
            };
            if !self.bound_sockets().any(has) {
                return Ok(address);
            }
        }
        Err(EADDRINUSE)
    }

    fn name_socket(&mut self, id: FileId, address: Address) -> Result<(), Errno> {
        self.socket_mut(id)?.local = Some(address);
        self.network.bound.insert(id);
        Ok(())
    }

    /// Gives an IP socket a port if it has none, and returns its address.
    pub(super) fn autobind(&mut self, id: FileId) -> Result<SocketAddr, Errno> {
        let socket = self.socket(id)?;
        if socket.local.is_none() {
            let address = self.choose_address(id, Some(socket.family.any_address()))?;
            self.name_socket(id, address)?;
        }
        self.socket(id)?.local_ip().ok_or(EINVAL)
    }

    /// The address that a socket's packets to `to` come from.
    pub(super) fn source(&mut self, id: FileId, to: SocketAddr) -> Result<SocketAddr, Errno> {
        let mut from = self.autobind(id)?;
        if from.ip().is_unspecified() {
            from.set_ip(loopback_like(to.ip()));
        }
        Ok(from)
    }
}

impl Call<'_> {
    pub(super) fn read_address(
        &mut self,
        id: FileId,
        address: u64,
        size: u32,
    ) -> Result<Option<Address>, Errno> {
        require(size <= MAX_SIZE, EINVAL)?;
        let bytes = self.read_vector(address, size as usize)?;
        self.kernel.socket(id)?.family.decode(&bytes)
    }

    /// Writes as much as the size at `size_address` allows, and then the whole size there.
    pub(super) fn write_sized(
        &mut self,
        bytes: &[u8],
        address: u64,
        size_address: u64,
    ) -> Result<(), Errno> {
        let room = usize::try_from(self.get::<i32>(size_address)?).map_err(|_| EINVAL)?;
        self.write_bytes(address, &bytes[..room.min(bytes.len())])?;
        self.put(size_address, bytes.len() as u32)
    }

    /// The Unix socket of this name. One that the host's process has bound is not found.
    pub(super) fn find_unix(&mut self, name: &[u8], kind: Kind) -> Result<FileId, Errno> {
        require(!name.is_empty(), EINVAL)?;
        self.acquire(Channel::Names);
        let node =
            (name[0] != 0).then(|| self.find_socket_file(Path::new(OsStr::from_bytes(name))));
        let (node, address) = (node.transpose()?, Some(Address::Unix(name.into())));
        let found = self.kernel.bound_sockets().find(|(_, socket)| match node {
            Some(_) => socket.node == node,
            None => socket.kind == kind && socket.local == address,
        });
        let (id, socket) = found.ok_or(ECONNREFUSED)?;
        require(socket.kind == kind, EPROTOTYPE)?;
        Ok(id)
    }

    pub fn bind(&mut self, fd: i32, address: u64, size: u32) -> Reply {
        let id = self.lock_socket(fd)?;
        let mut address = self.read_address(id, address, size)?.ok_or(EAFNOSUPPORT)?;
        require(self.kernel.socket(id)?.local.is_none(), EINVAL)?;
        self.lock(Channel::Names);
        match &address {
            Address::Netlink(0) => address = Address::Netlink(self.netlink_port(id)?),
            Address::Unix(name) if name.is_empty() => {
                address = self.kernel.choose_address(id, None)?
            }
            Address::Unix(name) if name[0] != 0 => {
                let made = self.make_socket_file(Path::new(OsStr::from_bytes(name)));
                let node =
                    Some(made.map_err(|errno| if errno == EEXIST { EADDRINUSE } else { errno })?);
                // The host may use the number of a file that has been removed again.
                for other in self.kernel.network.bound.clone() {
                    self.kernel
                        .socket_mut(other)?
                        .node
                        .take_if(|it| Some(*it) == node);
                }
                self.kernel.socket_mut(id)?.node = node;
            }
            Address::Ip(it) if !it.ip().is_loopback() && !it.ip().is_unspecified() => {
                return Err(EADDRNOTAVAIL.into());
            }
            Address::Ip(it) if it.port() == 0 => {
                address = self.kernel.choose_address(id, Some(it.ip()))?
            }
            Address::Ip(it) if it.port() < 1024 => return Err(EACCES.into()),
            _ => require(
                !self.kernel.is_taken(id, self.kernel.socket(id)?, &address),
                EADDRINUSE,
            )?,
        }
        self.kernel.name_socket(id, address)?;
        Ok(0)
    }

    pub fn getsockname(&mut self, fd: i32, address: u64, size: u64) -> Reply {
        let id = self.lock_socket(fd)?;
        let socket = self.kernel.socket(id)?;
        self.write_sized(&socket.family.encode(socket.local.as_ref()), address, size)?;
        Ok(0)
    }

    pub fn getpeername(&mut self, fd: i32, address: u64, size: u64) -> Reply {
        let id = self.lock_socket(fd)?;
        let socket = self.kernel.socket(id)?;
        require(matches!(socket.state, super::State::Connected), ENOTCONN)?;
        self.write_sized(&socket.family.encode(socket.remote.as_ref()), address, size)?;
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_come_back_as_they_were_written() {
        let ip = |text: &str| Address::Ip(text.parse().unwrap());
        let cases = [
            (Family::Inet, ip("127.0.0.2:80"), 16),
            (Family::Inet6, ip("[::1]:443"), 28),
            (Family::Inet6, ip("127.0.0.1:1"), 28),
            (Family::Netlink, Address::Netlink(7), 12),
            (Family::Unix, Address::Unix(b"/path".into()), 8),
            (Family::Unix, Address::Unix(b"\0a\0b".into()), 6),
        ];
        for (family, address, size) in cases {
            let bytes = family.encode(Some(&address));
            assert_eq!(bytes.len(), size, "{address}");
            assert!(family.decode(&bytes) == Ok(Some(address)));
        }
    }
}
