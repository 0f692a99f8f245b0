//! System calls that open, list and change files.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::host;
use super::lookup::{AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use super::synthetic::{self, Synthetic};
use super::tree::{Access, Change, Content, Kind, PERMISSIONS, READ, Status, WRITE};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{Object, OpenFile, OpenFlags};
use crate::linux::order::Channel;
use crate::linux::task::USER;
use crate::linux::time::SECOND;

const AT_REMOVEDIR: u32 = 0x200;
const AT_SYMLINK_FOLLOW: u32 = 0x400;

impl Call<'_> {
    /// Resolves a file whose contents or attributes are about to change.
    fn resolve_to_change(
        &mut self,
        directory: i32,
        path: u64,
        follow: bool,
    ) -> Result<PathBuf, Errno> {
        let mut path = self.resolve_argument(directory, path, follow)?;
        if let Some(fd) = self.leads_to_nameless_file(&path).filter(|_| follow) {
            path = self.kernel.files.get(fd)?.path.to_path_buf();
        }
        require(path.is_absolute() && !synthetic::covers(&path), EACCES)?;
        self.release(Channel::Files);
        Ok(path)
    }

    /// Resolves a directory entry that is about to be made, replaced or removed. Its last part is
    /// never followed, even before a slash. `dots` is the error if that part is `.` or `..`.
    fn resolve_entry(&mut self, directory: i32, path: u64, dots: Errno) -> Result<PathBuf, Errno> {
        let named = self.read_path(path)?;
        let bytes = named.as_os_str().as_bytes();
        let last = bytes
            .rsplit(|&byte| byte == b'/')
            .find(|part| !part.is_empty());
        require(
            bytes.is_empty() || !matches!(last, None | Some(b"." | b"..")),
            dots,
        )?;
        let path = self.resolve(directory, named.components().as_path(), false)?;
        let existing = self.status(&path).ok();
        require(dots != EEXIST || existing.is_none(), EEXIST)?;
        require(
            !bytes.ends_with(b"/") || existing.is_none_or(|status| status.kind == Kind::Directory),
            ENOTDIR,
        )?;
        self.prepare_entry(&path)?;
        Ok(path)
    }

    fn prepare_entry(&mut self, path: &Path) -> Result<(), Errno> {
        require(!synthetic::covers(path), EACCES)?;
        self.status(path.parent().ok_or(EBUSY)?)?.permit(WRITE)?;
        self.release(Channel::Files);
        Ok(())
    }

    pub fn openat(&mut self, directory: i32, path: u64, flags: u32, mode: u32) -> Reply {
        let flags = OpenFlags::from_bits_retain(flags);
        let exclusive = flags.contains(OpenFlags::CREATE | OpenFlags::EXCLUSIVE);
        let follow = !exclusive && !flags.contains(OpenFlags::NO_FOLLOW);
        let path = self.resolve_argument(directory, path, follow)?;
        let close_on_exec = flags.contains(OpenFlags::CLOSE_ON_EXEC);
        if follow && let Some(fd) = self.leads_to_nameless_file(&path) {
            let files = &mut self.kernel.files;
            return Ok(match files.get(fd)?.clone() {
                OpenFile {
                    object: object @ Object::Regular(_),
                    path,
                    ..
                } => files.open(object, flags, path),
                _ => files.duplicate(fd, 0, close_on_exec),
            }?);
        }
        let object = match self.status(&path) {
            Ok(_) if exclusive => return Err(EEXIST.into()),
            Ok(status) => self.open_existing(&path, &status, flags)?,
            Err(ENOENT) if flags.contains(OpenFlags::CREATE) => {
                self.prepare_entry(&path)?;
                let permissions = mode & PERMISSIONS & !self.kernel.fs.umask;
                Object::Regular(self.kernel.fs.tree().create(&path, permissions)?)
            }
            Err(errno) => return Err(errno.into()),
        };
        Ok(self.kernel.files.open(object, flags, path.into())?)
    }

    fn open_existing(
        &mut self,
        path: &Path,
        status: &Status,
        flags: OpenFlags,
    ) -> Result<Object, Errno> {
        let kind = status.kind;
        let access = Access {
            read: flags.readable(),
            write: flags.writable(),
        };
        if !flags.contains(OpenFlags::PATH) {
            status.permit(
                if access.read { READ } else { 0 } | if access.write { WRITE } else { 0 },
            )?;
        }
        if kind == Kind::Directory {
            if flags.contains(OpenFlags::TEMPORARY) {
                return self.kernel.fs.overlay.anonymous().map(Object::Regular);
            }
            require(!access.write && !flags.contains(OpenFlags::CREATE), EISDIR)?;
            return Ok(Object::Directory(None));
        }
        require(!flags.contains(OpenFlags::DIRECTORY), ENOTDIR)?;
        require(kind != Kind::Symlink, ELOOP)?;
        if synthetic::covers(path) {
            return match self.synthetic(path)? {
                Synthetic::Device(device) => Ok(Object::Device(device)),
                Synthetic::File(bytes) if !access.write => {
                    Ok(Object::Regular(Content::Fixed(bytes.into())))
                }
                _ => Err(EACCES),
            };
        }
        // The host's FIFOs, sockets and devices could block us, and no seed would replay them.
        require(kind == Kind::Regular, ENXIO)?;
        self.acquire(Channel::Files);
        let content = self.kernel.fs.tree().open(path, access)?;
        if access.write && flags.contains(OpenFlags::TRUNCATE) {
            self.resize(&content, 0)?;
        }
        Ok(Object::Regular(content))
    }

    pub fn memfd_create(&mut self, name: u64, flags: u32) -> Reply {
        let path = format!("/memfd:{}", self.read_path(name)?.display());
        let mut open_flags = OpenFlags::READ_WRITE;
        open_flags.set(OpenFlags::CLOSE_ON_EXEC, flags & 1 != 0);
        let object = Object::Regular(self.kernel.fs.overlay.anonymous()?);
        Ok(self
            .kernel
            .files
            .open(object, open_flags, Path::new(&path).into())?)
    }

    /// Frees the nameless files that are neither open nor mapped.
    pub fn collect_files(&mut self) {
        let kernel = &mut *self.kernel;
        kernel.fs.overlay.collect(|orphan| {
            let mut contents = kernel.files.contents().chain(kernel.space.contents());
            contents.any(|content| matches!(content, Content::Overlay(node, _) if *node == orphan))
        });
    }

    pub fn readlinkat(&mut self, directory: i32, path: u64, address: u64, size: i32) -> Reply {
        require(size > 0, EINVAL)?;
        let path = self.resolve_argument(directory, path, false)?;
        let target = self.read_link(&path)?;
        let bytes = target.as_os_str().as_bytes();
        let bytes = &bytes[..bytes.len().min(size as usize)];
        self.write_bytes(address, bytes)?;
        Ok(bytes.len() as u64)
    }

    pub fn getdents64(&mut self, fd: i32, address: u64, size: u32) -> Reply {
        let file = self.kernel.files.get(fd)?.clone();
        let entries = match file.object {
            Object::Directory(Some(entries)) if file.offset > 0 => entries,
            Object::Directory(_) => self.list(&file.path)?.into(),
            _ => return Err(ENOTDIR.into()),
        };
        self.acquire(Channel::Files);
        let mut bytes = Vec::new();
        let mut offset = file.offset;
        while let Some((name, kind)) = entries.get(offset as usize) {
            let length = (20 + name.len()).next_multiple_of(8);
            let end = bytes.len() + length;
            if end > size as usize {
                require(!bytes.is_empty(), EINVAL)?;
                break;
            }
            offset += 1;
            let path = file.path.join(name);
            let known = if name == ".." {
                Err(ENOENT)
            } else {
                self.status(&path)
            };
            let inode = known.map_or_else(|_| synthetic::inode(&path), |status| status.identity.1);
            bytes.extend(inode.to_le_bytes());
            bytes.extend(offset.to_le_bytes());
            bytes.extend((length as u16).to_le_bytes());
            bytes.push(*kind as u8);
            bytes.extend(name.as_bytes());
            bytes.resize(end, 0);
        }
        self.write_bytes(address, &bytes)?;
        let file = self.kernel.files.get_mut(fd)?;
        file.offset = offset;
        file.object = Object::Directory(Some(entries));
        Ok(bytes.len() as u64)
    }

    pub fn getcwd(&mut self, address: u64, size: u64) -> Reply {
        let bytes = [self.kernel.fs.directory.as_os_str().as_bytes(), b"\0"].concat();
        require(bytes.len() as u64 <= size, ERANGE)?;
        self.write_bytes(address, &bytes)?;
        Ok(bytes.len() as u64)
    }

    pub fn chdir(&mut self, path: u64) -> Reply {
        let path = self.resolve_argument(AT_FDCWD, path, true)?;
        require(self.status(&path)?.kind == Kind::Directory, ENOTDIR)?;
        self.kernel.fs.directory = path.into();
        Ok(0)
    }

    pub fn fchdir(&mut self, fd: i32) -> Reply {
        self.kernel.fs.directory = self.directory_path(fd)?.into();
        Ok(0)
    }

    pub fn umask(&mut self, mask: u32) -> Reply {
        Ok(std::mem::replace(&mut self.kernel.fs.umask, mask & 0o777).into())
    }

    pub fn mkdirat(&mut self, directory: i32, path: u64, mode: u32) -> Reply {
        let path = self.resolve_entry(directory, path, EEXIST)?;
        let permissions = mode & PERMISSIONS & !self.kernel.fs.umask;
        self.kernel.fs.tree().make_directory(&path, permissions)?;
        Ok(0)
    }

    pub fn unlinkat(&mut self, directory: i32, path: u64, flags: u32) -> Reply {
        require(flags & !AT_REMOVEDIR == 0, EINVAL)?;
        let path = self.resolve_entry(directory, path, if flags == 0 { EISDIR } else { EINVAL })?;
        self.kernel.fs.tree().remove(&path, flags != 0)?;
        self.collect_files();
        Ok(0)
    }

    pub fn symlinkat(&mut self, target: u64, directory: i32, path: u64) -> Reply {
        let target = self.read_path(target)?;
        require(!target.as_os_str().is_empty(), ENOENT)?;
        let path = self.resolve_entry(directory, path, EEXIST)?;
        self.kernel.fs.tree().make_symlink(&path, &target)?;
        Ok(0)
    }

    pub fn linkat(
        &mut self,
        from_directory: i32,
        from: u64,
        to_directory: i32,
        to: u64,
        flags: u32,
    ) -> Reply {
        let from = self.resolve_to_change(from_directory, from, flags & AT_SYMLINK_FOLLOW != 0)?;
        let to = self.resolve_entry(to_directory, to, EEXIST)?;
        self.kernel.fs.tree().link(&from, &to)?;
        Ok(0)
    }

    pub fn renameat2(
        &mut self,
        from_directory: i32,
        from: u64,
        to_directory: i32,
        to: u64,
        flags: u32,
    ) -> Reply {
        const NO_REPLACE: u32 = 1;
        require(flags & !NO_REPLACE == 0, EINVAL)?;
        let from = self.resolve_entry(from_directory, from, EBUSY)?;
        let to = self.resolve_entry(to_directory, to, EBUSY)?;
        require(flags == 0 || self.status(&to).is_err(), EEXIST)?;
        self.kernel.fs.tree().rename(&from, &to)?;
        for path in self
            .kernel
            .files
            .paths_mut()
            .chain([&mut self.kernel.fs.directory])
        {
            if let Ok(rest) = path.strip_prefix(&from) {
                *path = to.iter().chain(rest).collect::<PathBuf>().into();
            }
        }
        self.collect_files();
        Ok(0)
    }

    fn resize(&mut self, content: &Content, size: u64) -> Result<(), Errno> {
        self.release(Channel::Files);
        let old = self.kernel.fs.status(content)?.size;
        self.kernel.fs.truncate(content, size)?;
        self.file_resized(content, size.min(old))
    }

    fn writable_content(&self, fd: i32) -> Result<Content, Errno> {
        match self.kernel.files.get(fd)? {
            OpenFile {
                object: Object::Regular(content),
                flags,
                ..
            } if flags.writable() => Ok(content.clone()),
            _ => Err(EINVAL),
        }
    }

    pub fn truncate(&mut self, path: u64, size: u64) -> Reply {
        let path = self.resolve_to_change(AT_FDCWD, path, true)?;
        let status = self.status(&path)?;
        if let Object::Regular(content) =
            self.open_existing(&path, &status, OpenFlags::WRITE_ONLY)?
        {
            self.resize(&content, size)?;
        }
        Ok(0)
    }

    pub fn ftruncate(&mut self, fd: i32, size: u64) -> Reply {
        self.resize(&self.writable_content(fd)?, size)?;
        Ok(0)
    }

    pub fn fallocate(&mut self, fd: i32, mode: u32, offset: u64, length: u64) -> Reply {
        const KEEP_SIZE: u32 = 1;
        require(mode & !KEEP_SIZE == 0, EOPNOTSUPP)?;
        require(length > 0, EINVAL)?;
        let content = self.writable_content(fd)?;
        let end = offset.saturating_add(length);
        if mode == 0 && end > self.kernel.fs.status(&content)?.size {
            self.resize(&content, end)?;
        }
        Ok(0)
    }

    fn change_descriptor(&mut self, fd: i32, change: Change) -> Reply {
        let (file, fs) = (self.kernel.files.get(fd)?, &mut self.kernel.fs);
        match &file.object {
            Object::Regular(Content::Host(file)) => host::change_file(file, change)?,
            Object::Regular(Content::Overlay(node, _)) => fs.overlay.change_node(*node, change),
            Object::Directory(_) if !synthetic::covers(&file.path) => {
                fs.tree().change(&file.path, change)?
            }
            _ => return Err(EPERM.into()),
        }
        Ok(0)
    }

    fn change_path(&mut self, directory: i32, path: u64, flags: u32, change: Change) -> Reply {
        let path = self.resolve_to_change(directory, path, flags & AT_SYMLINK_NOFOLLOW == 0)?;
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
        self.kernel.files.id(fd)?;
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
        let words = if times == 0 {
            [0, NOW, 0, NOW]
        } else {
            self.read_words(times)?
        };
        let now = self.real_time();
        let time = |seconds, nanos| match nanos {
            NOW => Ok(Some([now / SECOND, now % SECOND])),
            OMIT => Ok(None),
            0..SECOND => Ok(Some([seconds, nanos])),
            _ => Err(EINVAL),
        };
        let change = Change::Times {
            accessed: time(words[0], words[1])?,
            modified: time(words[2], words[3])?,
        };
        match path {
            0 => self.change_descriptor(directory, change),
            _ => self.change_path(directory, path, flags, change),
        }
    }
}
