//! Files and directories: the host's, the overlay's, and those that the kernel makes up.

mod blocks;
mod change;
mod changes;
mod host;
mod lookup;
mod names;
mod open;
mod overlay;
mod patched;
mod proc;
mod status;
mod synthetic;
mod tree;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

pub use changes::ChangedFile;
use host::Host;
pub use lookup::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use overlay::Overlay;
pub use overlay::Seals;
pub use patched::Patched;
pub use synthetic::Device;
use tree::Tree;
pub use tree::{Content, Identity, Inode, Kind, Status};

use super::errno::*;

/// Every file's offsets stay below this, as `off_t` is signed.
pub const MAX_OFFSET: u64 = i64::MAX as u64;

/// The guest's view of the files.
#[derive(Clone)]
pub struct FileSystem {
    host: Host,
    /// Holds nameless files in any case, and all changes if `private`.
    overlay: Overlay,
    private: bool,
    sysroot: Option<Arc<Path>>,
    pub patched: Arc<Patched>,
}

impl FileSystem {
    pub fn new(sysroot: Option<&Path>, private: bool) -> Self {
        Self {
            host: Host,
            overlay: Overlay::new(),
            private,
            sysroot: sysroot.map(Arc::from),
            patched: Arc::default(),
        }
    }

    /// Tells the overlay what time to give the files that change.
    pub fn set_time(&mut self, nanos: u64) {
        self.overlay.now = nanos;
    }

    pub fn seals(&self, content: &Content) -> Seals {
        match content {
            Content::Overlay(node, _) => self.overlay.seals(*node).unwrap_or_default(),
            _ => Seals::empty(),
        }
    }

    /// A whole file of at most `limit` bytes.
    pub fn read_all(&self, content: &Content, limit: u64) -> Result<Vec<u8>, Errno> {
        let size = self.status(content)?.size;
        require(size <= limit, ENOMEM)?;
        let mut bytes = vec![0; size as usize];
        self.read_at(content, 0, &mut bytes)?;
        Ok(bytes)
    }

    fn tree(&mut self) -> &mut dyn Tree {
        if self.private {
            &mut self.overlay
        } else {
            &mut self.host
        }
    }

    pub fn changed_files(&self) -> Vec<ChangedFile> {
        self.overlay.changed_files()
    }

    /// Fills `buffer` unless the file ends first, and returns how much it read.
    pub fn read_at(
        &self,
        content: &Content,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Errno> {
        let bytes: &[u8] = match content {
            Content::Host(file) => return self.patched.read(file, offset, buffer),
            Content::Overlay(node, lower) => match (self.overlay.bytes(*node), lower) {
                (None, Some(file)) => return self.patched.read(file, offset, buffer),
                (blocks, _) => return Ok(blocks.map_or(0, |it| it.read(offset, buffer))),
            },
            Content::Fixed(bytes) => bytes,
            Content::Program(elf) => elf.bytes(),
            Content::Zeros(size) => {
                buffer.fill(0);
                return Ok(size.saturating_sub(offset).min(buffer.len() as u64) as usize);
            }
        };
        let rest = bytes.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    pub fn write_at(&mut self, content: &Content, offset: u64, bytes: &[u8]) -> Result<(), Errno> {
        let end = offset.saturating_add(bytes.len() as u64);
        require(end <= MAX_OFFSET, EFBIG)?;
        match content {
            Content::Host(file) => Ok(file.write_all_at(bytes, offset)?),
            Content::Overlay(node, lower) => {
                let size = self.overlay.node_status(*node).size.max(end);
                let file = self.overlay.resize(*node, lower.as_deref(), size)?;
                file.write(offset, bytes);
                Ok(())
            }
            Content::Fixed(_) | Content::Program(_) | Content::Zeros(_) => Err(EROFS),
        }
    }

    pub fn truncate(&mut self, content: &Content, size: u64) -> Result<(), Errno> {
        require(size <= MAX_OFFSET, EINVAL)?;
        match content {
            Content::Host(file) => Ok(file.set_len(size)?),
            Content::Overlay(node, lower) => {
                self.overlay.resize(*node, lower.as_deref(), size).map(drop)
            }
            Content::Fixed(_) | Content::Program(_) | Content::Zeros(_) => Err(EROFS),
        }
    }

    pub fn status(&self, content: &Content) -> Result<Status, Errno> {
        let fixed = |size: usize| Status {
            size: size as u64,
            ..Status::new(Kind::Regular, 0o444, (0, 1))
        };
        Ok(match content {
            Content::Host(file) => file.metadata()?.into(),
            Content::Overlay(node, _) => self.overlay.node_status(*node),
            Content::Fixed(bytes) => fixed(bytes.len()),
            Content::Program(elf) => fixed(elf.bytes().len()),
            &Content::Zeros(size) => fixed(size as usize),
        })
    }
}

fn read_host(file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize, Errno> {
    let mut done = 0;
    while done < buffer.len() {
        match file.read_at(&mut buffer[done..], offset.saturating_add(done as u64))? {
            0 => break,
            count => done += count,
        }
    }
    Ok(done)
}
