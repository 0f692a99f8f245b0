//! A raw disk image, written either in place or to an overlay in memory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub const SECTOR_SIZE: u64 = 512;

/// The overlay copies blocks of this size.
const BLOCK_SIZE: usize = 32 << 10;

/// Where a guest's writes go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Writes {
    ToFile,
    ToOverlay,
    Refused,
}

/// A copy shares the overlay's blocks until it writes them.
#[derive(Clone)]
pub struct Disk {
    file: Arc<(File, PathBuf)>,
    size: u64,
    writes: Writes,
    overlay: Arc<BTreeMap<u64, Arc<Vec<u8>>>>,
}

impl Disk {
    pub fn open(path: &Path, writes: Writes) -> io::Result<Self> {
        // Asked before opening, because opening a FIFO waits for a writer.
        let metadata = fs::metadata(path)?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let is_written = writes == Writes::ToFile;
        let file = File::options().read(true).write(is_written).open(path)?;
        if is_written && metadata.len() > 0 {
            let lock = rustix::fs::FlockOperation::NonBlockingLockExclusive;
            if rustix::fs::flock(&file, lock) == Err(rustix::io::Errno::WOULDBLOCK) {
                return Err(io::Error::other("another run or drive is writing to it"));
            }
        }
        let disk = Self {
            file: Arc::new((file, path.into())),
            size: metadata.len().next_multiple_of(SECTOR_SIZE),
            writes,
            overlay: Arc::default(),
        };
        let mut magic = [0; 4];
        disk.read(0, &mut magic)?;
        match (disk.size, &magic) {
            (0, _) => Err(io::Error::other("the file is empty")),
            (_, b"QFI\xfb") => Err(io::Error::other(
                "it is a qcow2 image; make a raw one with qemu-img convert",
            )),
            _ => Ok(disk),
        }
    }

    pub fn path(&self) -> &Path {
        &self.file.1
    }

    /// In bytes. A last sector that the file does not fill is padded with zeros.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn is_read_only(&self) -> bool {
        self.writes == Writes::Refused
    }

    pub fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            let (block, within) = split(offset);
            let (now, later) = buffer.split_at_mut(buffer.len().min(BLOCK_SIZE - within));
            let count = match self.overlay.get(&block) {
                Some(copy) => io::Read::read(&mut &copy[within..], now)?,
                None => self.read_file(offset, now)?,
            };
            now[count..].fill(0);
            (offset, buffer) = (offset + now.len() as u64, later);
        }
        Ok(())
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        if self.writes == Writes::ToFile {
            return self.file.0.write_all_at(bytes, offset);
        }
        while !bytes.is_empty() {
            let (block, within) = split(offset);
            let (now, later) = bytes.split_at(bytes.len().min(BLOCK_SIZE - within));
            let mut copy = vec![0; BLOCK_SIZE];
            self.read(offset - within as u64, &mut copy)?;
            copy[within..][..now.len()].copy_from_slice(now);
            Arc::make_mut(&mut self.overlay).insert(block, Arc::new(copy));
            (offset, bytes) = (offset + now.len() as u64, later);
        }
        Ok(())
    }

    /// Returns how many bytes the file had.
    fn read_file(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut done = 0;
        while let count @ 1.. = (self.file.0).read_at(&mut buffer[done..], offset + done as u64)? {
            done += count;
        }
        Ok(done)
    }
}

fn split(offset: u64) -> (u64, usize) {
    let size = BLOCK_SIZE as u64;
    (offset / size, (offset % size) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overlay_changes_neither_the_file_nor_an_earlier_copy() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, vec![1; BLOCK_SIZE + 3]).unwrap();
        let mut disk = Disk::open(file.path(), Writes::ToOverlay).unwrap();
        let (earlier, edge) = (disk.clone(), BLOCK_SIZE as u64);
        disk.write(edge - 1, &[7, 8]).unwrap();
        let around_edge = |disk: &Disk| {
            let mut bytes = [9; 6];
            disk.read(edge - 2, &mut bytes).map(|()| bytes).unwrap()
        };
        assert_eq!(around_edge(&disk), [1, 7, 8, 1, 1, 0]);
        assert_eq!(around_edge(&earlier), [1, 1, 1, 1, 1, 0]);
        assert_eq!(disk.size(), edge + SECTOR_SIZE);
    }
}
