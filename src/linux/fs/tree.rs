//! What the host's file system and the overlay have in common.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::elf::Elf;
use crate::linux::errno::{EACCES, Errno, require};
use crate::linux::time::{EPOCH_SECONDS, SECOND, Timespec};

/// The bits of a mode that are not the file's type.
pub const PERMISSIONS: u32 = 0o7777;
pub const READ: u32 = 4;
pub const WRITE: u32 = 2;
pub const EXECUTE: u32 = 1;

/// A file's type, numbered as in `st_mode >> 12` and `d_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Fifo = 1,
    Device = 2,
    Directory = 4,
    Regular = 8,
    Symlink = 10,
    Socket = 12,
}

impl From<std::fs::FileType> for Kind {
    fn from(kind: std::fs::FileType) -> Self {
        match () {
            () if kind.is_dir() => Self::Directory,
            () if kind.is_file() => Self::Regular,
            () if kind.is_symlink() => Self::Symlink,
            () if kind.is_fifo() => Self::Fifo,
            () if kind.is_socket() => Self::Socket,
            () => Self::Device,
        }
    }
}

/// Device and inode number.
pub type Identity = (u64, u64);

/// Since 1970. The seconds are signed.
pub type Timestamp = Timespec;

/// What `stat` tells about a file.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub identity: Identity,
    pub kind: Kind,
    pub permissions: u32,
    pub links: u32,
    pub size: u64,
    /// The device that it stands for, if it is one.
    pub device: u64,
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
        let created = (EPOCH_SECONDS * SECOND).into();
        Self {
            identity,
            kind,
            permissions: permissions & PERMISSIONS,
            links: 1,
            size: 0,
            device: 0,
            accessed: created,
            modified: created,
        }
    }
}

impl From<Metadata> for Status {
    fn from(host: Metadata) -> Self {
        let time = |seconds: i64, nanos: i64| Timestamp {
            seconds: seconds as u64,
            fraction: nanos as u64,
        };
        Self {
            identity: (host.dev(), host.ino()),
            kind: host.file_type().into(),
            permissions: host.mode() & PERMISSIONS,
            links: host.nlink() as u32,
            size: host.size(),
            device: 0,
            accessed: time(host.atime(), host.atime_nsec()),
            modified: time(host.mtime(), host.mtime_nsec()),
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
    /// Shared memory of this size, whose bytes are only ever in the page cache.
    Zeros(u64),
}

/// An open regular file.
#[derive(Clone)]
pub struct Inode {
    pub content: Content,
    pub identity: Identity,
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
    /// Makes a directory, a FIFO or the name of a socket.
    fn make(&mut self, path: &Path, kind: Kind, permissions: u32) -> Result<(), Errno>;
    fn make_symlink(&mut self, path: &Path, target: &Path) -> Result<(), Errno>;
    fn link(&mut self, from: &Path, to: &Path) -> Result<(), Errno>;
    fn remove(&mut self, path: &Path, directory: bool) -> Result<(), Errno>;
    fn rename(&mut self, from: &Path, to: &Path) -> Result<(), Errno>;
    fn change(&mut self, path: &Path, change: Change) -> Result<(), Errno>;
}
