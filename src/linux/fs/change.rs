//! System calls that change a file's size and attributes.

use std::path::PathBuf;

use super::lookup::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use super::tree::{Change, Content, Inode, Kind, PERMISSIONS, Timestamp, WRITE};
use super::{MAX_OFFSET, Seals, host, synthetic};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{Object, OpenFlags};
use crate::linux::mm::{AreaFlags, Protection};
use crate::linux::order::Channel;
use crate::linux::process::Resource;
use crate::linux::signal::SIGXFSZ;
use crate::linux::task::USER;
use crate::linux::time::SECOND;

impl Call<'_> {
    /// Resolves a file whose contents or attributes are about to change.
    pub(super) fn resolve_to_change(
        &mut self,
        directory: i32,
        path: u64,
        follow: bool,
    ) -> Result<PathBuf, Errno> {
        let mut path = self.resolve_argument(directory, path, follow)?;
        if let Some(id) = self.leads_to_nameless_file(&path).filter(|_| follow) {
            path = self.kernel.files.get(id)?.path.to_path_buf();
        }
        require(path.is_absolute(), EACCES)?;
        let identity = self.status(&path)?.identity;
        require(!synthetic::covers(&path), EACCES)?;
        self.lock(Channel::Inode(identity));
        Ok(path)
    }

    pub(super) fn resize(&mut self, inode: &Inode, size: u64) -> Result<(), Errno> {
        require(size <= MAX_OFFSET, EINVAL)?;
        self.lock(Channel::Inode(inode.identity));
        let (old, seals) = (
            self.kernel.fs.status(&inode.content)?.size,
            self.kernel.fs.seals(&inode.content),
        );
        require(size >= old || !seals.contains(Seals::SHRINK), EPERM)?;
        require(size <= old || !seals.contains(Seals::GROW), EPERM)?;
        if size > old.max(self.process().limit(Resource::FileSize)) {
            self.raise(SIGXFSZ);
            return Err(EFBIG);
        }
        self.kernel.fs.truncate(&inode.content, size)?;
        self.file_resized(inode.identity, size.min(old));
        Ok(())
    }

    fn writable_inode(&self, fd: i32, otherwise: Errno) -> Result<Inode, Errno> {
        let file = self.file(fd)?;
        require(file.flags.writable(), otherwise)?;
        match &file.object {
            Object::Regular(inode) => Ok(inode.clone()),
            _ => Err(EINVAL),
        }
    }

    pub fn truncate(&mut self, path: u64, size: u64) -> Reply {
        let path = self.resolve_to_change(AT_FDCWD, path, true)?;
        let status = self.status(&path)?;
        require(status.kind != Kind::Directory, EISDIR)?;
        require(status.kind == Kind::Regular, EINVAL)?;
        status.permit(WRITE)?;
        let inode = self.open_regular(&path, &status, OpenFlags::WRITE_ONLY)?;
        self.resize(&inode, size)?;
        Ok(0)
    }

    pub fn ftruncate(&mut self, fd: i32, size: u64) -> Reply {
        self.resize(&self.writable_inode(fd, EINVAL)?, size)?;
        Ok(0)
    }

    pub fn fallocate(&mut self, fd: i32, mode: u32, offset: u64, length: u64) -> Reply {
        const KEEP_SIZE: u32 = 1;
        const PUNCH_HOLE: u32 = 2 | KEEP_SIZE;
        let inode = self.writable_inode(fd, EBADF)?;
        require(
            (1..=MAX_OFFSET).contains(&length) && offset <= MAX_OFFSET,
            EINVAL,
        )?;
        let end = offset + length;
        require(end <= MAX_OFFSET, EFBIG)?;
        self.lock(Channel::Inode(inode.identity));
        match mode {
            0 if end > self.kernel.fs.status(&inode.content)?.size => self.resize(&inode, end)?,
            0 | KEEP_SIZE => {}
            PUNCH_HOLE => {
                self.check_seals_for_write(&inode, 0)?;
                self.punch_hole(&inode, offset..end)?;
            }
            _ => return Err(EOPNOTSUPP.into()),
        }
        Ok(0)
    }

    /// Checks a write that ends at `end`.
    pub fn check_seals_for_write(&self, inode: &Inode, end: u64) -> Result<(), Errno> {
        let seals = self.kernel.fs.seals(&inode.content);
        let is_too_long =
            seals.contains(Seals::GROW) && end > self.kernel.fs.status(&inode.content)?.size;
        require(!seals.intersects(Seals::ANY_WRITE) && !is_too_long, EPERM)
    }

    /// A memfd's node and seals.
    fn sealable(&mut self, fd: i32) -> Result<(usize, Seals), Errno> {
        self.lock_file(self.file_id(fd)?);
        match self.file(fd)?.object {
            Object::Regular(Inode {
                content: Content::Overlay(node, _),
                ..
            }) => Ok((node, self.kernel.fs.overlay.seals(node).ok_or(EINVAL)?)),
            _ => Err(EINVAL),
        }
    }

    pub fn get_seals(&mut self, fd: i32) -> Reply {
        Ok(self.sealable(fd)?.1.bits().into())
    }

    pub fn add_seals(&mut self, fd: i32, bits: u32) -> Reply {
        let ((node, old), new) = (self.sealable(fd)?, Seals::from_bits(bits).ok_or(EINVAL)?);
        let identity = self.writable_inode(fd, EPERM)?.identity;
        require(!old.contains(Seals::SEAL), EPERM)?;
        let is_written = self.kernel.memory.all_areas().any(|area| {
            area.is(AreaFlags::SHARED)
                && area.protection.contains(Protection::WRITE)
                && area.cached_part().is_some_and(|part| part.0 == identity)
        });
        require(!(new.contains(Seals::WRITE) && is_written), EBUSY)?;
        self.kernel.fs.overlay.set_seals(node, old | new);
        Ok(0)
    }

    fn change_descriptor(&mut self, fd: i32, change: Change) -> Reply {
        let id = self.file_id(fd)?;
        self.lock_file(id);
        let (file, fs) = (self.kernel.files.get(id)?, &mut self.kernel.fs);
        require(!file.flags.contains(OpenFlags::PATH), EBADF)?;
        match &file.object {
            Object::Regular(inode) => match &inode.content {
                Content::Host(file) => host::change_file(file, change)?,
                Content::Overlay(node, _) => fs.overlay.change_node(*node, change),
                _ => return Err(EPERM.into()),
            },
            // Nobody can see the attributes of what has no name.
            _ if file.path.is_relative() => {}
            _ if synthetic::covers(&file.path) => return Err(EPERM.into()),
            _ => fs.tree().change(&file.path, change)?,
        }
        Ok(0)
    }

    fn change_path(&mut self, directory: i32, path: u64, flags: u32, change: Change) -> Reply {
        require(flags & !(AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH) == 0, EINVAL)?;
        let path = self.resolve_to_change(directory, path, flags & AT_SYMLINK_NOFOLLOW == 0)?;
        let is_link = self.status(&path)?.kind == Kind::Symlink;
        require(
            !(is_link && matches!(change, Change::Permissions(_))),
            EOPNOTSUPP,
        )?;
        self.kernel.fs.tree().change(&path, change)?;
        Ok(0)
    }

    pub fn fchmod(&mut self, fd: i32, mode: u32) -> Reply {
        self.change_descriptor(fd, Change::Permissions(mode & PERMISSIONS))
    }

    pub fn fchmodat(&mut self, directory: i32, path: u64, mode: u32) -> Reply {
        self.fchmodat2(directory, path, mode, 0)
    }

    pub fn fchmodat2(&mut self, directory: i32, path: u64, mode: u32, flags: u32) -> Reply {
        self.change_path(
            directory,
            path,
            flags,
            Change::Permissions(mode & PERMISSIONS),
        )
    }

    /// The guest's user owns every file and may give none away.
    pub fn fchown(&mut self, fd: i32, user: u32, group: u32) -> Reply {
        self.file_id(fd)?;
        self.setresuid(user, group, USER)
    }

    pub fn fchownat(
        &mut self,
        directory: i32,
        path: u64,
        user: u32,
        group: u32,
        flags: u32,
    ) -> Reply {
        self.status_at(directory, path, flags)?;
        self.setresuid(user, group, USER)
    }

    pub fn utimensat(&mut self, directory: i32, path: u64, times: u64, flags: u32) -> Reply {
        const NOW: u64 = (1 << 30) - 1;
        const OMIT: u64 = NOW - 1;
        let now = Timestamp::from(self.real_time());
        let [accessed, modified] =
            self.get_if_given(times)?
                .unwrap_or([now; 2])
                .map(|time| match time.fraction {
                    NOW => Ok(Some(now)),
                    OMIT => Ok(None),
                    0..SECOND => Ok(Some(time)),
                    _ => Err(EINVAL),
                });
        let change = Change::Times {
            accessed: accessed?,
            modified: modified?,
        };
        match path {
            0 => self.change_descriptor(directory, change),
            _ => self.change_path(directory, path, flags, change),
        }
    }
}
