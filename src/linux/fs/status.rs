//! `stat` and its family.

use super::lookup::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use super::overlay;
use super::tree::{Kind, Status};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::Object;
use crate::linux::mm::PAGE;
use crate::linux::order::Channel;
use crate::linux::task::USER;

/// Two 32-bit fields that share a word.
fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

fn mode(status: &Status) -> u32 {
    (status.kind as u32) << 12 | status.permissions
}

impl Call<'_> {
    fn descriptor_status(&mut self, fd: i32) -> Result<Status, Errno> {
        let file = self.kernel.files.get(fd)?;
        match &file.object {
            Object::Regular(content) => self.kernel.fs.status(content),
            Object::Directory(_) | Object::Device(_) => self.status(&file.path.clone()),
            _ => Ok(Status::new(
                Kind::Fifo,
                0o600,
                (1, self.kernel.files.id(fd)?),
            )),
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
                return self.descriptor_status(directory);
            }
            path = ".".into();
        }
        let follow = flags & AT_SYMLINK_NOFOLLOW == 0;
        let path = self.resolve(directory, &path, follow)?;
        self.acquire(Channel::Files);
        match self.leads_to_nameless_file(&path) {
            Some(fd) if follow => self.descriptor_status(fd),
            _ => self.status(&path),
        }
    }

    fn write_stat(&mut self, address: u64, status: &Status) -> Reply {
        let (device, inode) = status.identity;
        let owner = [pair(mode(status), status.links), pair(USER, USER)];
        let size = [status.size, PAGE, status.size.div_ceil(512)];
        let times = [status.accessed, status.modified, status.modified].concat();
        let words = [&[device, inode][..], &owner, &[0, 0], &size, &times, &[0]];
        self.write_words(address, &words.concat())?;
        Ok(0)
    }

    pub fn fstat(&mut self, fd: i32, address: u64) -> Reply {
        let status = self.descriptor_status(fd)?;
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
        let (device, inode) = status.identity;
        let mut words = [0; 32];
        words[0] = pair(BASIC_STATS, PAGE as u32);
        words[2..4].copy_from_slice(&[pair(status.links, USER), pair(USER, mode(&status))]);
        words[4..7].copy_from_slice(&[inode, status.size, status.size.div_ceil(512)]);
        words[8..16]
            .copy_from_slice(&[status.accessed, [0; 2], status.modified, status.modified].concat());
        words[17] = pair(
            (device >> 8 & 0xfff) as u32,
            (device & 0xff | device >> 12 & 0xffff_ff00) as u32,
        );
        self.write_words(address, &words)?;
        Ok(0)
    }

    pub fn statfs(&mut self, path: u64, address: u64) -> Reply {
        self.status_at(AT_FDCWD, path, 0)?;
        self.write_statfs(address)
    }

    pub fn fstatfs(&mut self, fd: i32, address: u64) -> Reply {
        self.kernel.files.id(fd)?;
        self.write_statfs(address)
    }

    /// Every file system looks like an empty tmpfs, whatever the host has left.
    fn write_statfs(&mut self, address: u64) -> Reply {
        const TMPFS_MAGIC: u64 = 0x0102_1994;
        let blocks = overlay::MAX_BYTES / PAGE;
        let words = [
            TMPFS_MAGIC,
            PAGE,
            blocks,
            blocks,
            blocks,
            blocks,
            blocks,
            0,
            255,
            PAGE,
            0,
            0,
            0,
            0,
            0,
        ];
        self.write_words(address, &words)?;
        Ok(0)
    }

    pub fn faccessat(&mut self, directory: i32, path: u64, wanted: u32) -> Reply {
        self.faccessat2(directory, path, wanted, 0)
    }

    pub fn faccessat2(&mut self, directory: i32, path: u64, wanted: u32, flags: u32) -> Reply {
        require(wanted <= 7, EINVAL)?;
        self.status_at(directory, path, flags)?.permit(wanted)?;
        Ok(0)
    }
}
