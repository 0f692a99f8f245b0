//! Programs and libraries that the guest sees with other code than the host's file has.

use crate::elf::Elf;
use crate::linux::errno::Errno;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

/// By device and inode, so that any name of the file gives the same bytes.
#[derive(Clone, Debug, Default)]
pub struct Patched(Vec<((u64, u64), Arc<Elf>)>);

impl Patched {
    /// From now on `elf` stands for the file at its path, which must be of the same size.
    pub fn insert(&mut self, elf: Arc<Elf>) -> io::Result<()> {
        let file = elf.path().metadata()?;
        self.0.insert(0, ((file.dev(), file.ino()), elf));
        Ok(())
    }

    /// Reads any of the host's files.
    pub(super) fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize, Errno> {
        match self.bytes(file) {
            Some(bytes) => Ok(bytes
                .get(offset as usize..)
                .unwrap_or_default()
                .read(buffer)?),
            None => super::read_host(file, offset, buffer),
        }
    }

    fn bytes(&self, file: &File) -> Option<&[u8]> {
        self.0.first()?;
        let file = file.metadata().ok()?;
        let mut all = self.0.iter();
        let (_, elf) = all.find(|(identity, _)| *identity == (file.dev(), file.ino()))?;
        Some(elf.bytes())
    }
}
