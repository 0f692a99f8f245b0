//! System calls that list, make, move and remove names.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::lookup::AT_FDCWD;
use super::synthetic;
use super::tree::{EXECUTE, Identity, Kind, PERMISSIONS, WRITE};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::Object;
use crate::linux::order::Channel;

const AT_REMOVEDIR: u32 = 0x200;
const AT_SYMLINK_FOLLOW: u32 = 0x400;

impl Call<'_> {
    /// Resolves a directory entry that is about to be made, replaced or removed. Its last part is
    /// never followed, even before a slash. `dots` is the error if that part is `.` or `..`.
    fn resolve_entry(&mut self, directory: i32, path: u64, dots: Errno) -> Result<PathBuf, Errno> {
        let named = self.read_path(path)?;
        self.resolve_named_entry(directory, &named, dots)
    }

    fn resolve_named_entry(
        &mut self,
        directory: i32,
        named: &Path,
        dots: Errno,
    ) -> Result<PathBuf, Errno> {
        self.lock(Channel::Names);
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

    pub(super) fn prepare_entry(&mut self, path: &Path) -> Result<(), Errno> {
        require(!synthetic::covers(path), EACCES)?;
        self.status(path.parent().ok_or(EBUSY)?)?.permit(WRITE)?;
        self.lock(Channel::Names);
        Ok(())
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
        let file = self.file(fd)?.clone();
        let entries = match file.object {
            Object::Directory(Some(entries)) if file.offset > 0 => entries,
            Object::Directory(_) => self.list(&file.path)?.into(),
            _ => return Err(ENOTDIR.into()),
        };
        self.lock(Channel::Names);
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
        let file = self.file_mut(fd)?;
        file.offset = offset;
        file.object = Object::Directory(Some(entries));
        Ok(bytes.len() as u64)
    }

    pub fn getcwd(&mut self, address: u64, size: u64) -> Reply {
        self.status(&self.process().directory.clone())?;
        let bytes = [self.process().directory.as_os_str().as_bytes(), b"\0"].concat();
        require(bytes.len() as u64 <= size, ERANGE)?;
        self.write_bytes(address, &bytes)?;
        Ok(bytes.len() as u64)
    }

    pub fn chdir(&mut self, path: u64) -> Reply {
        let path = self.resolve_argument(AT_FDCWD, path, true)?;
        let status = self.status(&path)?;
        require(status.kind == Kind::Directory, ENOTDIR)?;
        status.permit(EXECUTE)?;
        self.process_mut().directory = path.into();
        Ok(0)
    }

    pub fn fchdir(&mut self, fd: i32) -> Reply {
        self.process_mut().directory = self.directory_path(fd)?.into();
        Ok(0)
    }

    pub fn umask(&mut self, mask: u32) -> Reply {
        Ok(std::mem::replace(&mut self.process_mut().umask, mask & 0o777).into())
    }

    pub fn mkdirat(&mut self, directory: i32, path: u64, mode: u32) -> Reply {
        let path = self.resolve_entry(directory, path, EEXIST)?;
        let permissions = self.masked(mode & 0o1777);
        self.kernel
            .fs
            .tree()
            .make(&path, Kind::Directory, permissions)?;
        Ok(0)
    }

    /// The permissions of a new file.
    pub(super) fn masked(&self, mode: u32) -> u32 {
        mode & PERMISSIONS & !self.process().umask
    }

    /// Devices need a privilege that the guest lacks.
    pub fn mknodat(&mut self, directory: i32, path: u64, mode: u32) -> Reply {
        let kind = match mode >> 12 & 0xf {
            0 | 8 => Kind::Regular,
            1 => Kind::Fifo,
            12 => Kind::Socket,
            2 | 4 | 6 => return Err(EPERM.into()),
            _ => return Err(EINVAL.into()),
        };
        let (path, permissions) = (
            self.resolve_entry(directory, path, EEXIST)?,
            self.masked(mode),
        );
        match kind {
            Kind::Regular => drop(self.kernel.fs.tree().create(&path, permissions)?),
            _ => self.kernel.fs.tree().make(&path, kind, permissions)?,
        }
        let identity = self.status(&path)?.identity;
        self.kernel.files.forget_fifo(identity);
        Ok(0)
    }

    pub fn make_socket_file(&mut self, path: &Path) -> Result<Identity, Errno> {
        let (path, permissions) = (
            self.resolve_named_entry(AT_FDCWD, path, EEXIST)?,
            self.masked(0o777),
        );
        self.kernel
            .fs
            .tree()
            .make(&path, Kind::Socket, permissions)?;
        Ok(self.status(&path)?.identity)
    }

    pub fn find_socket_file(&mut self, path: &Path) -> Result<Identity, Errno> {
        let path = self.resolve(AT_FDCWD, path, true)?;
        let status = self.status(&path)?;
        status.permit(WRITE)?;
        require(status.kind == Kind::Socket, ECONNREFUSED)?;
        Ok(status.identity)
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
        let directories = self
            .kernel
            .processes
            .values_mut()
            .map(|it| &mut it.directory);
        for path in self.kernel.files.paths_mut().chain(directories) {
            if let Ok(rest) = path.strip_prefix(&from) {
                *path = to.iter().chain(rest).collect::<PathBuf>().into();
            }
        }
        self.collect_files();
        Ok(0)
    }
}
