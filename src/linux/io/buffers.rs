//! The guest's buffers for one transfer.

use zerocopy::{FromBytes, IntoBytes};

use crate::hart::Intent;
use crate::linux::call::Call;
use crate::linux::errno::*;
use crate::linux::fs::MAX_OFFSET;

/// Linux moves at most this much in one call.
pub const MAX_TRANSFER: usize = 0x7fff_f000;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct IoVec {
    base: u64,
    length: u64,
}

/// Addresses and lengths.
pub struct Buffers(Vec<(u64, usize)>);

impl Buffers {
    pub fn one(address: u64, length: u64) -> Self {
        Self(vec![(address, (length as usize).min(MAX_TRANSFER))])
    }

    pub fn length(&self) -> usize {
        let total: usize = self.0.iter().map(|&(_, length)| length).sum();
        total.min(MAX_TRANSFER)
    }

    /// The pieces that hold `count` bytes after the first `skip`.
    fn pieces(&self, mut skip: usize, mut count: usize) -> impl Iterator<Item = (u64, usize)> {
        self.0.iter().map(move |&(address, length)| {
            let skipped = skip.min(length);
            let taken = count.min(length - skipped);
            (skip, count) = (skip - skipped, count - taken);
            (address.wrapping_add(skipped as u64), taken)
        })
    }
}

impl Call<'_> {
    pub fn vector(&mut self, address: u64, count: u64) -> Result<Buffers, Errno> {
        const IOV_MAX: u64 = 1024;
        require(count <= IOV_MAX, EINVAL)?;
        let piece = |index: u64| {
            let IoVec { base, length } = self.get(address.wrapping_add(16 * index))?;
            require(length <= MAX_OFFSET, EINVAL)?;
            Ok((base, (length as usize).min(MAX_TRANSFER)))
        };
        (0..count).map(piece).collect::<Result<_, _>>().map(Buffers)
    }

    /// How many of these bytes can be accessed, if any can.
    pub fn usable(
        &mut self,
        buffers: &Buffers,
        skip: usize,
        count: usize,
        intent: Intent,
    ) -> Result<usize, Errno> {
        let mut total = 0;
        for (address, length) in buffers.pieces(skip, count) {
            let accessible = self.accessible(address, length, intent);
            total += accessible;
            if accessible < length {
                break;
            }
        }
        require(total > 0 || count == 0, EFAULT)?;
        Ok(total)
    }

    pub fn gather(
        &mut self,
        buffers: &Buffers,
        skip: usize,
        count: usize,
    ) -> Result<Vec<u8>, Errno> {
        let mut bytes = Vec::new();
        for (address, length) in
            buffers.pieces(skip, self.usable(buffers, skip, count, Intent::Load)?)
        {
            let start = bytes.len();
            bytes.resize(start + length, 0);
            self.read_bytes(address, &mut bytes[start..])?;
        }
        Ok(bytes)
    }

    pub fn scatter(
        &mut self,
        buffers: &Buffers,
        skip: usize,
        mut bytes: &[u8],
    ) -> Result<(), Errno> {
        for (address, length) in buffers.pieces(skip, bytes.len()) {
            self.write_bytes(address, &bytes[..length])?;
            bytes = &bytes[length..];
        }
        Ok(())
    }
}
