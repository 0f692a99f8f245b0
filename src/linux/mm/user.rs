//! The kernel's accesses to the calling thread's memory. They see that thread's buffered stores.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Fault, PAGE};
use crate::hart::Intent;
use crate::linux::call::Call;
use crate::linux::errno::{EFAULT, ENAMETOOLONG, ENOMEM, Errno};

const PATH_MAX: usize = 4096;

const _: () = assert!(
    cfg!(target_endian = "little"),
    "the ABI's structures are copied in the host's byte order"
);

impl Call<'_> {
    pub fn physical(&mut self, address: u64, intent: Intent) -> Result<u64, Errno> {
        let address = self.core.harts[self.hart].untagged(address);
        let stores = intent == Intent::Store;
        if let Some(physical) = self.core.cached_translation(self.hart, address, stores) {
            return Ok(physical);
        }
        let (space, kernel) = (self.space_id(), &mut *self.kernel);
        let translated = (kernel.memory).translate(self.core, &kernel.fs, space, address, intent);
        let translated = match translated {
            Err(Fault::CopyOnWrite) => self.copy_on_write(address),
            other => other,
        };
        translated.map_err(|fault| match fault {
            Fault::OutOfMemory => ENOMEM,
            _ => EFAULT,
        })
    }

    /// Calls `access` with the physical address of each part of a buffer that lies in one page.
    fn each_page(
        &mut self,
        address: u64,
        length: usize,
        intent: Intent,
        mut access: impl FnMut(&mut Self, u64, Range<usize>),
    ) -> Result<(), Errno> {
        let mut done = 0;
        while done < length {
            let physical = self.physical(address.wrapping_add(done as u64), intent)?;
            let end = length.min(done + (PAGE - physical % PAGE) as usize);
            access(self, physical, done..end);
            done = end;
        }
        Ok(())
    }

    /// How many of these bytes come before the first that cannot be accessed.
    pub fn accessible(&mut self, address: u64, length: usize, intent: Intent) -> usize {
        let mut count = 0;
        let _ = self.each_page(address, length, intent, |_, _, part| count = part.end);
        count
    }

    pub fn read_bytes(&mut self, address: u64, buffer: &mut [u8]) -> Result<(), Errno> {
        self.each_page(
            address,
            buffer.len(),
            Intent::Load,
            |call, physical, part| {
                call.core.host_read(call.hart, physical, &mut buffer[part]);
            },
        )
    }

    pub fn write_bytes(&mut self, address: u64, bytes: &[u8]) -> Result<(), Errno> {
        self.each_page(
            address,
            bytes.len(),
            Intent::Store,
            |call, physical, part| {
                call.core.host_write(call.hart, physical, &bytes[part]);
            },
        )
    }

    pub fn read_vector(&mut self, address: u64, length: usize) -> Result<Vec<u8>, Errno> {
        let mut bytes = vec![0; length];
        self.read_bytes(address, &mut bytes)?;
        Ok(bytes)
    }

    /// Reads a number or a structure of the ABI.
    pub fn get<T: FromBytes + IntoBytes>(&mut self, address: u64) -> Result<T, Errno> {
        let mut value = T::new_zeroed();
        self.read_bytes(address, value.as_mut_bytes())?;
        Ok(value)
    }

    /// Reads an argument that the caller may leave out with a null pointer.
    pub fn get_if_given<T: FromBytes + IntoBytes>(
        &mut self,
        address: u64,
    ) -> Result<Option<T>, Errno> {
        (address != 0).then(|| self.get(address)).transpose()
    }

    pub fn put<T: IntoBytes + Immutable>(&mut self, address: u64, value: T) -> Result<(), Errno> {
        self.write_bytes(address, value.as_bytes())
    }

    /// Writes a result that the caller may decline with a null pointer.
    pub fn put_if_wanted<T: IntoBytes + Immutable>(
        &mut self,
        address: u64,
        value: T,
    ) -> Result<(), Errno> {
        match address {
            0 => Ok(()),
            _ => self.put(address, value),
        }
    }

    /// Reads a string that ends in NUL, or `None` if it has `limit` bytes or more.
    pub fn read_string(&mut self, address: u64, limit: usize) -> Result<Option<OsString>, Errno> {
        const STEP: u64 = 64;
        let mut bytes = Vec::new();
        while bytes.len() < limit {
            let (start, next) = (bytes.len(), address.wrapping_add(bytes.len() as u64));
            bytes.resize(start + (STEP - next % STEP) as usize, 0);
            self.read_bytes(next, &mut bytes[start..])?;
            if let Some(length) = bytes[start..].iter().position(|&byte| byte == 0) {
                bytes.truncate(start + length);
                return Ok((bytes.len() < limit).then(|| OsString::from_vec(bytes)));
            }
        }
        Ok(None)
    }

    pub fn read_path(&mut self, address: u64) -> Result<PathBuf, Errno> {
        let path = self.read_string(address, PATH_MAX)?;
        Ok(path.ok_or(ENAMETOOLONG)?.into())
    }
}
