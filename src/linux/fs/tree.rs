//! What the host's file system and the overlay have in common.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::elf::Elf;
use crate::linux::errno::{EACCES, Errno, require};

/// The bits of a mode that are not the file's type.
pub const PERMISSIONS: u32 = 0o7777;
pub const READ: u32 = 4;
pub const WRITE: u32 = 2;

/// A file's type, numbered as in `st_mode >> 12` and `d_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Fifo = 1,
    Device = 2,
    Directory = 4,
    Regular = 8,
    Symlink = 10,
}

impl From<std::fs::FileType> for Kind {
    fn from(kind: std::fs::FileType) -> Self {
        match () {
            () if kind.is_dir() => Self::Directory,
            () if kind.is_file() => Self::Regular,
            () if kind.is_symlink() => Self::Symlink,
            () => Self::Device,
        }
    }
}

/// Device and inode number.
pub type Identity = (u64, u64);

/// Seconds and nanoseconds since 1970.
pub type Timestamp = [u64; 2];

/// What `stat` tells about a file.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub identity: Identity,
    pub kind: Kind,
    pub permissions: u32,
    pub links: u32,
    pub size: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
}

impl Status {
    /// Checks for some of the `rwx` bits. The guest's user owns every file.
    pub fn permit(&self, wanted: u32) -> Result<(), Errno> {
        require(self.permissions >> 6 & wanted == wanted, EACCES)
    }

    /// An empty file that no disk holds.
    pub fn new(kind: Kind, permissions: u32, identity: Identity) -> Self {
        let created = [crate::linux::time::EPOCH_SECONDS, 0];
        Self {
            identity,
            kind,
            permissions: permissions & PERMISSIONS,
            links: 1,
            size: 0,
            accessed: created,
            modified: created,
        }
    }
}

impl From<Metadata> for Status {
    fn from(host: Metadata) -> Self {
        Self {
            identity: (host.dev(), host.ino()),
            kind: host.file_type().into(),
            permissions: host.mode() & PERMISSIONS,
            links: host.nlink() as u32,
            size: host.size(),
            accessed: [host.atime() as u64, host.atime_nsec() as u64],
            modified: [host.mtime() as u64, host.mtime_nsec() as u64],
        }
    }
}

/// A change to a file's attributes.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    Permissions(u32),
    Times {
        accessed: Option<Timestamp>,
        modified: Option<Timestamp>,
    },
}

/// The bytes of an open regular file, whatever becomes of its name.
#[derive(Clone)]
pub enum Content {
    Host(Arc<File>),
    /// A node of the overlay, and the host's file that shows through until the first write.
    Overlay(usize, Option<Arc<File>>),
    Fixed(Arc<[u8]>),
    Program(Arc<Elf>),
}

/// How a regular file is opened.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub read: bool,
    pub write: bool,
}

/// A tree of files. Paths are absolute, and only their last part may be a symbolic link, which is
/// never followed.
pub trait Tree {
    fn status(&mut self, path: &Path) -> Result<Status, Errno>;
    fn read_link(&mut self, path: &Path) -> Result<PathBuf, Errno>;
    fn list(&mut self, path: &Path) -> Result<Vec<(OsString, Kind)>, Errno>;
    fn open(&mut self, path: &Path, access: Access) -> Result<Content, Errno>;
    fn create(&mut self, path: &Path, permissions: u32) -> Result<Content, Errno>;
    fn make_directory(&mut self, path: &Path, permissions: u32) -> Result<(), Errno>;
    fn make_symlink(&mut self, path: &Path, target: &Path) -> Result<(), Errno>;
    fn link(&mut self, from: &Path, to: &Path) -> Result<(), Errno>;
    fn remove(&mut self, path: &Path, directory: bool) -> Result<(), Errno>;
    fn rename(&mut self, from: &Path, to: &Path) -> Result<(), Errno>;
    fn change(&mut self, path: &Path, change: Change) -> Result<(), Errno>;
}
