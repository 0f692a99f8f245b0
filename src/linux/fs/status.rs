//! `stat` and its family.

use zerocopy::{Immutable, IntoBytes};

use super::lookup::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use super::overlay;
use super::tree::{EXECUTE, Kind, Status, Timestamp};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{FileId, Object};
use crate::linux::mm::PAGE;
use crate::linux::order::Channel;
use crate::linux::task::USER;

/// The device of the files that have no name.
const NAMELESS: u64 = 1;

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Stat {
    device: u64,
    inode: u64,
    mode: u32,
    links: u32,
    owner: [u32; 2],
    stands_for: u64,
    padding: u64,
    size: u64,
    /// A 32-bit field and its padding.
    block_size: u64,
    blocks: u64,
    accessed: Timestamp,
    modified: Timestamp,
    changed: Timestamp,
    unused: u64,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Statx {
    mask: u32,
    block_size: u32,
    attributes: u64,
    links: u32,
    owner: [u32; 2],
    /// A 16-bit field and its padding.
    mode: u32,
    inode: u64,
    size: u64,
    blocks: u64,
    attributes_mask: u64,
    accessed: Timestamp,
    born: Timestamp,
    changed: Timestamp,
    modified: Timestamp,
    stands_for: [u32; 2],
    device: [u32; 2],
    unused: [u64; 14],
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Statfs {
    magic: u64,
    block_size: u64,
    /// All, free and available blocks; all and free files.
    counts: [u64; 5],
    id: u64,
    longest_name: u64,
    fragment_size: u64,
    flags: u64,
    unused: [u64; 4],
}

fn mode(status: &Status) -> u32 {
    (status.kind as u32) << 12 | status.permissions
}

fn major_and_minor(device: u64) -> [u32; 2] {
    [
        (device >> 8 & 0xfff) as u32,
        (device & 0xff | device >> 12 & 0xffff_ff00) as u32,
    ]
}

impl Call<'_> {
    pub fn file_status(&mut self, id: FileId) -> Result<Status, Errno> {
        let file = self.kernel.files.get(id)?;
        let nameless =
            |kind, permissions, number| Ok(Status::new(kind, permissions, (NAMELESS, number)));
        match file.object {
            Object::Regular(ref inode) => self.kernel.fs.status(&inode.content),
            Object::Socket(_) => nameless(Kind::Socket, 0o777, id),
            Object::Pipe { pipe, .. } => match file.path.clone() {
                path if path.is_relative() => nameless(Kind::Fifo, 0o600, pipe),
                path => self.status(&path).or(nameless(Kind::Fifo, 0o600, pipe)),
            },
            Object::Terminal(..) => {
                self.status(&file.path.clone())
                    .or(nameless(Kind::Device, 0o620, id))
            }
            _ if file.path.is_absolute() => self.status(&file.path.clone()),
            _ => nameless(Kind::Fifo, 0o600, id),
        }
    }

    pub(super) fn status_at(
        &mut self,
        directory: i32,
        path: u64,
        flags: u32,
    ) -> Result<Status, Errno> {
        let mut path = self.read_path(path)?;
        if path.as_os_str().is_empty() && flags & AT_EMPTY_PATH != 0 {
            if directory != AT_FDCWD {
                return self.file_status(self.file_id(directory)?);
            }
            path = ".".into();
        }
        let follow = flags & AT_SYMLINK_NOFOLLOW == 0;
        let path = self.resolve(directory, &path, follow)?;
        match self.leads_to_nameless_file(&path) {
            Some(id) if follow => self.file_status(id),
            _ => self.status(&path),
        }
    }

    /// Linux takes no lock for this, but a file's size is published after its bytes. The standard
    /// streams, which stdio asks about, tell nothing of other threads.
    fn observe(&mut self, status: &Status) {
        if status.identity.0 != NAMELESS {
            self.acquire(Channel::Inode(status.identity));
        }
    }

    fn write_stat(&mut self, address: u64, status: &Status) -> Reply {
        self.observe(status);
        let stat = Stat {
            device: status.identity.0,
            inode: status.identity.1,
            mode: mode(status),
            links: status.links,
            owner: [USER; 2],
            stands_for: status.device,
            size: status.size,
            block_size: PAGE,
            blocks: status.size.div_ceil(512),
            accessed: status.accessed,
            modified: status.modified,
            changed: status.modified,
            ..Stat::default()
        };
        self.put(address, stat)?;
        Ok(0)
    }

    pub fn fstat(&mut self, fd: i32, address: u64) -> Reply {
        let status = self.file_status(self.file_id(fd)?)?;
        self.write_stat(address, &status)
    }

    pub fn newfstatat(&mut self, directory: i32, path: u64, address: u64, flags: u32) -> Reply {
        let status = self.status_at(directory, path, flags)?;
        self.write_stat(address, &status)
    }

    pub fn statx(
        &mut self,
        directory: i32,
        path: u64,
        flags: u32,
        _mask: u32,
        address: u64,
    ) -> Reply {
        const BASIC_STATS: u32 = 0x7ff;
        let status = self.status_at(directory, path, flags)?;
        self.observe(&status);
        let statx = Statx {
            mask: BASIC_STATS,
            block_size: PAGE as u32,
            links: status.links,
            owner: [USER; 2],
            mode: mode(&status),
            inode: status.identity.1,
            size: status.size,
            blocks: status.size.div_ceil(512),
            accessed: status.accessed,
            changed: status.modified,
            modified: status.modified,
            stands_for: major_and_minor(status.device),
            device: major_and_minor(status.identity.0),
            ..Statx::default()
        };
        self.put(address, statx)?;
        Ok(0)
    }

    pub fn statfs(&mut self, path: u64, address: u64) -> Reply {
        self.status_at(AT_FDCWD, path, 0)?;
        self.write_statfs(address)
    }

    pub fn fstatfs(&mut self, fd: i32, address: u64) -> Reply {
        self.file_id(fd)?;
        self.write_statfs(address)
    }

    /// Every file system looks like a nearly empty tmpfs, whatever the host has left.
    fn write_statfs(&mut self, address: u64) -> Reply {
        const TMPFS_MAGIC: u64 = 0x0102_1994;
        const FLAGS_ARE_VALID: u64 = 0x20;
        let all = overlay::MAX_BYTES / PAGE;
        let statfs = Statfs {
            magic: TMPFS_MAGIC,
            block_size: PAGE,
            counts: [all, all - 1, all - 1, all, all - 1],
            longest_name: 255,
            fragment_size: PAGE,
            flags: FLAGS_ARE_VALID,
            ..Statfs::default()
        };
        self.put(address, statfs)?;
        Ok(0)
    }

    pub fn faccessat(&mut self, directory: i32, path: u64, wanted: u32) -> Reply {
        self.faccessat2(directory, path, wanted, 0)
    }

    pub fn faccessat2(&mut self, directory: i32, path: u64, wanted: u32, flags: u32) -> Reply {
        const AT_EACCESS: u32 = 0x200;
        let known = AT_EACCESS | AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW;
        require(wanted <= 7 && flags & !known == 0, EINVAL)?;
        self.status_at(directory, path, flags)?.permit(wanted)?;
        if wanted & EXECUTE != 0 {
            // Whoever searches `PATH` should pass over the host's programs.
            let path = self.read_path(path)?;
            if let Ok((path, inode)) = self.open_to_execute(directory, &path, flags) {
                require(!self.is_foreign_program(&path, &inode), EACCES)?;
            }
        }
        Ok(0)
    }

    /// No file has extended attributes, or can be given any.
    pub fn getxattr(&mut self, path: u64) -> Reply {
        self.listxattr(path).and(Err(EOPNOTSUPP.into()))
    }

    pub fn fgetxattr(&mut self, fd: i32) -> Reply {
        self.flistxattr(fd).and(Err(EOPNOTSUPP.into()))
    }

    pub fn listxattr(&mut self, path: u64) -> Reply {
        self.status_at(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW)?;
        Ok(0)
    }

    pub fn flistxattr(&mut self, fd: i32) -> Reply {
        self.file_id(fd)?;
        Ok(0)
    }
}
