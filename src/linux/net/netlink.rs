//! Routing sockets, as far as programs list interfaces and addresses with them. There is one
//! interface, the loopback, and the guest may not change it.

use std::net::{Ipv4Addr, Ipv6Addr};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::options::LOOPBACK_INDEX;
use super::{Address, Envelope, Family};
use crate::linux::call::Call;
use crate::linux::errno::*;
use crate::linux::io::FileId;

const ERROR: u16 = 2;
const DONE: u16 = 3;
const NEW_LINK: u16 = 16;
const GET_LINK: u16 = 18;
const NEW_ADDRESS: u16 = 20;
const GET_ADDRESS: u16 = 22;
const MULTIPART: u16 = 2;
const DUMP: u16 = 0x300;

/// An `nlmsghdr`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    length: u32,
    kind: u16,
    flags: u16,
    sequence: u32,
    port: u32,
}

/// An `ifinfomsg`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Link {
    family: u16,
    hardware: u16,
    index: u32,
    flags: u32,
    changed: u32,
}

/// An `ifaddrmsg`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct LinkAddress {
    family: u8,
    prefix: u8,
    flags: u8,
    scope: u8,
    index: u32,
}

fn with_attributes(fixed: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = fixed.to_vec();
    for &(kind, value) in attributes {
        bytes.extend([[4 + value.len() as u16, kind].as_bytes(), value].concat());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

fn link() -> Vec<u8> {
    let link = Link {
        family: 0,
        hardware: 772, // ARPHRD_LOOPBACK
        index: LOOPBACK_INDEX,
        flags: 0x1_0049, // IFF_UP, IFF_LOOPBACK, IFF_RUNNING, IFF_LOWER_UP
        changed: 0,
    };
    // IFLA_IFNAME, IFLA_MTU, IFLA_ADDRESS
    let attributes = [(3, &b"lo\0"[..]), (4, 65_536_u32.as_bytes()), (1, &[0; 6])];
    with_attributes(link.as_bytes(), &attributes)
}

fn address(family: Family, prefix: u8, ip: &[u8]) -> Vec<u8> {
    let fixed = LinkAddress {
        family: family as u8,
        prefix,
        flags: 0x80, // IFA_F_PERMANENT
        scope: 254,  // RT_SCOPE_HOST
        index: LOOPBACK_INDEX,
    };
    // IFA_ADDRESS, IFA_LOCAL, IFA_LABEL
    let attributes = [(1, ip), (2, ip), (3, b"lo\0")];
    let count = if family == Family::Inet { 3 } else { 1 };
    with_attributes(fixed.as_bytes(), &attributes[..count])
}

/// The kinds and bodies of the messages that answer a request.
fn answer(request: Header, body: &[u8]) -> Vec<(u16, Vec<u8>)> {
    // Each object has four kinds of request: new, delete, get and set.
    let is_get = request.kind >= NEW_LINK && request.kind % 4 == GET_LINK % 4;
    if !is_get || request.flags & DUMP == 0 {
        let errno = if is_get { EOPNOTSUPP } else { EPERM };
        let body = [(-errno.number()).as_bytes(), request.as_bytes()].concat();
        return vec![(ERROR, body)];
    }
    let mut messages = match request.kind {
        GET_LINK => vec![(NEW_LINK, link())],
        GET_ADDRESS => vec![
            (
                NEW_ADDRESS,
                address(Family::Inet, 8, &Ipv4Addr::LOCALHOST.octets()),
            ),
            (
                NEW_ADDRESS,
                address(Family::Inet6, 128, &Ipv6Addr::LOCALHOST.octets()),
            ),
        ],
        _ => Vec::new(),
    };
    if let (GET_ADDRESS, Some(&family @ 1..)) = (request.kind, body.first()) {
        messages.retain(|(_, address)| address[0] == family);
    }
    messages.push((DONE, vec![0; 4]));
    messages
}

impl Call<'_> {
    /// The socket's port, which it gets now if it has none.
    pub(super) fn netlink_port(&mut self, id: FileId) -> Result<u32, Errno> {
        let local = &mut self.kernel.socket_mut(id)?.local;
        match local.get_or_insert(Address::Netlink(id as u32)) {
            Address::Netlink(port) => Ok(*port),
            _ => Err(EINVAL),
        }
    }

    /// Queues the answer to the first request in `bytes`.
    pub(super) fn ask_for_routes(&mut self, id: FileId, bytes: &[u8]) -> Result<(), Errno> {
        let (request, body) = Header::read_from_prefix(bytes).map_err(|_| EINVAL)?;
        require(self.kernel.has_room(id), ENOBUFS)?;
        let (port, mut reply) = (self.netlink_port(id)?, Vec::new());
        for (kind, body) in answer(request, body) {
            let header = Header {
                length: (size_of::<Header>() + body.len()) as u32,
                kind,
                flags: if kind == ERROR { 0 } else { MULTIPART },
                sequence: request.sequence,
                port,
            };
            reply.extend([header.as_bytes(), &body].concat());
        }
        let envelope = Envelope {
            from: Some(Address::Netlink(0)),
            ..Envelope::default()
        };
        self.deliver(id, &reply, envelope)
    }
}
