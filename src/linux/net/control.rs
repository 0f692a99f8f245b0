//! Control messages: descriptors, credentials, and fields of the IP header.

use std::net::IpAddr;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::address::as_ipv6;
use super::options::{IP, IPV6, LOOPBACK_INDEX, SOCKET};
use super::{Envelope, Family, MessageFlags};
use crate::linux::call::Call;
use crate::linux::errno::*;
use crate::linux::io::{Buffers, FileId};
use crate::linux::task::USER;

const RIGHTS: u32 = 1;
const CREDENTIALS: u32 = 2;
const IP_TOS: u32 = 1;
const IP_TTL: u32 = 2;
const IP_PKTINFO: u32 = 8;
const IPV6_PKTINFO: u32 = 50;
const IPV6_HOPLIMIT: u32 = 52;
const IPV6_TCLASS: u32 = 67;
/// Linux's `SCM_MAX_FD`, and its default `optmem_max`.
const MAX_FILES: usize = 253;
const MAX_CONTROL: u64 = 20_480;
const HEADER: usize = size_of::<ControlHeader>();

/// A `msghdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MessageHeader {
    pub name: u64,
    pub name_size: u32,
    padding: u32,
    vector: u64,
    vector_length: u64,
    control: u64,
    control_size: u64,
    pub flags: u32,
    more_padding: u32,
}

/// A `cmsghdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ControlHeader {
    length: u64,
    level: u32,
    kind: u32,
}

/// The control messages for a receiver, cut as Linux cuts them.
struct Writer {
    bytes: Vec<u8>,
    room: usize,
    is_truncated: bool,
}

impl Writer {
    fn left(&self) -> usize {
        self.room - self.bytes.len()
    }

    fn add(&mut self, level: u32, kind: u32, data: &[u8]) {
        let length = (HEADER + data.len()).min(self.left());
        self.is_truncated |= length < HEADER + data.len();
        if length >= HEADER {
            let header = ControlHeader {
                length: length as u64,
                level,
                kind,
            };
            self.bytes
                .extend([header.as_bytes(), &data[..length - HEADER]].concat());
            self.bytes
                .resize(self.bytes.len().next_multiple_of(8).min(self.room), 0);
        }
    }
}

impl Call<'_> {
    pub(super) fn buffers_of(&mut self, header: &MessageHeader) -> Result<Buffers, Errno> {
        require(header.vector_length <= 1024, EMSGSIZE)?;
        self.vector(header.vector, header.vector_length)
    }

    pub(super) fn read_control(
        &mut self,
        id: FileId,
        header: &MessageHeader,
        envelope: &mut Envelope,
    ) -> Result<(), Errno> {
        require(header.control_size <= MAX_CONTROL, ENOBUFS)?;
        let all = self.read_vector(header.control, header.control_size as usize)?;
        let (mut rest, is_unix) = (&all[..], self.kernel.socket(id)?.family == Family::Unix);
        while let Ok((
            ControlHeader {
                length,
                level,
                kind,
            },
            _,
        )) = ControlHeader::read_from_prefix(rest)
        {
            let data = rest.get(HEADER..length as usize).ok_or(EINVAL)?;
            let byte = || {
                let value = i32::read_from_bytes(data)
                    .ok()
                    .filter(|it| (-1..256).contains(it));
                value
                    .map(|value| Some(value).filter(|&it| it >= 0))
                    .ok_or(EINVAL)
            };
            match (level, kind) {
                (SOCKET, RIGHTS | CREDENTIALS) if !is_unix => {}
                (SOCKET, RIGHTS) => {
                    for &fd in data.as_chunks::<4>().0 {
                        require(envelope.files.len() < MAX_FILES, EINVAL)?;
                        envelope
                            .files
                            .push(self.table().file(i32::from_le_bytes(fd))?);
                    }
                }
                (SOCKET, CREDENTIALS) => {
                    let claimed = <[u32; 3]>::read_from_bytes(data).map_err(|_| EINVAL)?;
                    require(claimed == [self.pid, USER, USER], EPERM)?;
                }
                (SOCKET, _) => return Err(EINVAL),
                _ if is_unix => {}
                (IP, IP_TOS) if data.len() == 1 => envelope.class = Some(data[0].into()),
                (IP, IP_TOS) | (IPV6, IPV6_TCLASS) => envelope.class = byte()?,
                (IP, IP_TTL) | (IPV6, IPV6_HOPLIMIT) => envelope.hops = byte()?,
                _ => {}
            }
            rest = rest
                .get((length as usize).next_multiple_of(8)..)
                .unwrap_or_default();
        }
        Ok(())
    }

    pub(super) fn write_control(
        &mut self,
        id: FileId,
        header: &mut MessageHeader,
        envelope: &Envelope,
    ) -> Result<(), Errno> {
        let mut writer = Writer {
            bytes: Vec::new(),
            room: if header.control == 0 {
                0
            } else {
                header.control_size as usize
            },
            is_truncated: false,
        };
        let socket = self.kernel.socket(id)?;
        if socket.passes_credentials() && envelope.pid != 0 {
            writer.add(SOCKET, CREDENTIALS, [envelope.pid, USER, USER].as_bytes());
        }
        if let (Some(to), Some(hops), Some(class)) = (envelope.to, envelope.hops, envelope.class) {
            let index = LOOPBACK_INDEX.to_le_bytes();
            let mut fields = vec![(
                49,
                IPV6,
                IPV6_PKTINFO,
                [&as_ipv6(to).octets()[..], &index].concat(),
            )];
            // The option that asks for each, and the message.
            fields.extend(match to {
                IpAddr::V4(ip) => vec![
                    (
                        8,
                        IP,
                        IP_PKTINFO,
                        [index, ip.octets(), ip.octets()].concat(),
                    ),
                    (12, IP, IP_TTL, hops.as_bytes().into()),
                    (13, IP, IP_TOS, vec![class as u8]),
                ],
                IpAddr::V6(_) => vec![
                    (51, IPV6, IPV6_HOPLIMIT, hops.as_bytes().into()),
                    (66, IPV6, IPV6_TCLASS, class.as_bytes().into()),
                ],
            });
            for (option, level, kind, data) in fields {
                if socket.option(level, option) != 0 {
                    writer.add(level, kind, &data);
                }
            }
        }
        let close_on_exec = header.flags & MessageFlags::CLOSE_ON_EXEC.bits() != 0;
        let fitting = envelope
            .files
            .iter()
            .take(writer.left().saturating_sub(HEADER) / 4);
        let installed = fitting.map_while(|&file| self.install(file, 0, close_on_exec).ok());
        let descriptors: Vec<u32> = installed.map(|fd| fd as u32).collect();
        if !descriptors.is_empty() {
            writer.add(SOCKET, RIGHTS, descriptors.as_bytes());
        }
        if writer.is_truncated || descriptors.len() < envelope.files.len() {
            header.flags |= MessageFlags::CONTROL_TRUNCATED.bits();
        }
        header.control_size = writer.bytes.len() as u64;
        self.write_bytes(header.control, &writer.bytes)
    }
}
