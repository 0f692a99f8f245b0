//! The kernel's accesses to the calling thread's memory. They see that thread's buffered stores.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::{Fault, PAGE};
use crate::hart::Intent;
use crate::linux::call::Call;
use crate::linux::errno::{EFAULT, ENAMETOOLONG, ENOMEM, Errno};

const PATH_MAX: usize = 4096;

impl Call<'_> {
    pub fn physical(&mut self, address: u64, intent: Intent) -> Result<u64, Errno> {
        let translated = self
            .kernel
            .space
            .translate(self.core, &self.kernel.fs, address, intent);
        translated.map_err(|fault| {
            if fault == Fault::OutOfMemory {
                ENOMEM
            } else {
                EFAULT
            }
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

    pub fn read_u32(&mut self, address: u64) -> Result<u32, Errno> {
        let mut bytes = [0; 4];
        self.read_bytes(address, &mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }

    pub fn write_u32(&mut self, address: u64, value: u32) -> Result<(), Errno> {
        self.write_bytes(address, &value.to_le_bytes())
    }

    /// Reads a structure of 64-bit fields.
    pub fn read_words<const N: usize>(&mut self, address: u64) -> Result<[u64; N], Errno> {
        let mut bytes = [[0; 8]; N];
        self.read_bytes(address, bytes.as_flattened_mut())?;
        Ok(bytes.map(u64::from_le_bytes))
    }

    pub fn write_words(&mut self, address: u64, words: &[u64]) -> Result<(), Errno> {
        let bytes: Vec<[u8; 8]> = words.iter().map(|word| word.to_le_bytes()).collect();
        self.write_bytes(address, bytes.as_flattened())
    }

    /// Writes a result that the caller may decline with a null pointer.
    pub fn write_words_if_wanted(&mut self, address: u64, words: &[u64]) -> Result<(), Errno> {
        if address == 0 {
            Ok(())
        } else {
            self.write_words(address, words)
        }
    }

    /// Reads a string that ends in NUL.
    pub fn read_path(&mut self, address: u64) -> Result<PathBuf, Errno> {
        const STEP: u64 = 64;
        let mut bytes = Vec::new();
        while bytes.len() < PATH_MAX {
            let (start, next) = (bytes.len(), address.wrapping_add(bytes.len() as u64));
            bytes.resize(start + (STEP - next % STEP) as usize, 0);
            self.read_bytes(next, &mut bytes[start..])?;
            if let Some(length) = bytes[start..].iter().position(|&byte| byte == 0) {
                bytes.truncate(start + length);
                return Ok(OsString::from_vec(bytes).into());
            }
        }
        Err(ENAMETOOLONG)
    }
}
