//! Opening files.

use std::path::{Path, PathBuf};

use super::Seals;
use super::lookup::{AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW};
use super::synthetic::{self, Synthetic};
use super::tree::{Access, Content, EXECUTE, Inode, Kind, READ, Status, WRITE};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{FileId, Object, OpenFlags, Side};
use crate::linux::task::{Sleep, Wait};

impl Call<'_> {
    pub fn openat(&mut self, directory: i32, path: u64, flags: u32, mode: u32) -> Reply {
        let mut flags = OpenFlags::from_bits_retain(flags);
        if let Some(Sleep {
            wait: Wait::Partner(file),
            ..
        }) = self.resumed
        {
            return self.finish_opening_fifo(file, flags);
        }
        if flags.contains(OpenFlags::PATH) {
            flags &= OpenFlags::PATH
                | OpenFlags::DIRECTORY
                | OpenFlags::NO_FOLLOW
                | OpenFlags::CLOSE_ON_EXEC;
        }
        let exclusive = flags.contains(OpenFlags::CREATE | OpenFlags::EXCLUSIVE);
        let follow = !exclusive && !flags.contains(OpenFlags::NO_FOLLOW);
        let named = self.read_path(path)?;
        self.require_descriptors(1)?;
        let path = self.resolve(directory, &named, follow)?;
        if follow && let Some(file) = self.leads_to_nameless_file(&path) {
            return self.reopen(file, flags);
        }
        match self.status(&path) {
            Ok(_) if exclusive => Err(EEXIST.into()),
            Ok(status) => self.open_existing(&path, &status, flags, mode),
            Err(ENOENT) if flags.contains(OpenFlags::CREATE) => {
                require(
                    !named.as_os_str().as_encoded_bytes().ends_with(b"/"),
                    EISDIR,
                )?;
                self.prepare_entry(&path)?;
                let permissions = self.masked(mode);
                let content = self.kernel.fs.tree().create(&path, permissions)?;
                Ok(self.open(Object::Regular(self.inode(content)?), flags, path.into())?)
            }
            Err(errno) => Err(errno.into()),
        }
    }

    fn inode(&self, content: Content) -> Result<Inode, Errno> {
        let identity = self.kernel.fs.status(&content)?.identity;
        Ok(Inode { content, identity })
    }

    /// Opens `/proc/PID/fd/N`.
    fn reopen(&mut self, id: FileId, flags: OpenFlags) -> Reply {
        let file = self.kernel.files.get(id)?;
        let path = file.path.clone();
        match file.object.clone() {
            Object::Regular(inode) => {
                // The host may not let us do more with the file that we have open.
                if let Ok(status) = self.status(&path)
                    && path.is_absolute()
                    && status.identity == inode.identity
                {
                    return self.open_existing(&path, &status, flags, 0);
                } else if flags.writable() && flags.contains(OpenFlags::TRUNCATE) {
                    self.resize(&inode, 0)?;
                }
                Ok(self.open(Object::Regular(inode), flags, path)?)
            }
            Object::Pipe { pipe, .. } => Ok(self.open_pipe(pipe, flags, path)?),
            Object::Path | Object::Device(_) | Object::Terminal(_, Side::Slave) => {
                let status = self.status(&path)?;
                self.open_existing(&path, &status, flags, 0)
            }
            Object::Input | Object::Output(_) => {
                Ok(self.install(id, 0, flags.contains(OpenFlags::CLOSE_ON_EXEC))?)
            }
            _ => Err(ENXIO.into()),
        }
    }

    fn open_existing(
        &mut self,
        path: &Path,
        status: &Status,
        flags: OpenFlags,
        mode: u32,
    ) -> Reply {
        let is_directory = status.kind == Kind::Directory;
        require(
            is_directory || !flags.contains(OpenFlags::DIRECTORY),
            ENOTDIR,
        )?;
        if is_directory && !flags.contains(OpenFlags::TEMPORARY) {
            require(
                !flags.writable() && !flags.contains(OpenFlags::CREATE),
                EISDIR,
            )?;
        }
        status.permit(
            if flags.readable() { READ } else { 0 } | if flags.writable() { WRITE } else { 0 },
        )?;
        let object = match status.kind {
            Kind::Directory if flags.contains(OpenFlags::TEMPORARY) => {
                require(flags.writable(), EINVAL)?;
                let permissions = self.masked(mode);
                let content = self.kernel.fs.overlay.anonymous(permissions, None)?;
                Object::Regular(self.inode(content)?)
            }
            Kind::Directory => Object::Directory(None),
            _ if flags.contains(OpenFlags::PATH) => Object::Path,
            Kind::Symlink => return Err(ELOOP.into()),
            _ if synthetic::covers(path) => match self.synthetic(path)? {
                Synthetic::Device(device) => Object::Device(device),
                Synthetic::NewTerminal => return Ok(self.open_master(flags)?),
                Synthetic::Terminal(number) => {
                    return Ok(self.open_slave(number.ok_or(ENXIO)?, flags)?);
                }
                Synthetic::ThreadName(tid) => Object::ThreadName(tid),
                Synthetic::File(bytes) => Object::Regular(Inode {
                    content: Content::Fixed(bytes.into()),
                    identity: (
                        status.identity.0,
                        status.identity.1 ^ self.kernel.files.next_id() << 32,
                    ),
                }),
                _ => return Err(EACCES.into()),
            },
            Kind::Fifo => return self.open_fifo(status.identity, flags, path.into()),
            // The host's devices could block us, and no seed would replay them.
            Kind::Device | Kind::Socket => return Err(ENXIO.into()),
            Kind::Regular => {
                let inode = self.open_regular(path, status, flags)?;
                if flags.writable() && flags.contains(OpenFlags::TRUNCATE) {
                    self.resize(&inode, 0)?;
                }
                Object::Regular(inode)
            }
        };
        Ok(self.open(object, flags, path.into())?)
    }

    pub(super) fn open_regular(
        &mut self,
        path: &Path,
        status: &Status,
        flags: OpenFlags,
    ) -> Result<Inode, Errno> {
        let access = Access {
            read: flags.readable(),
            write: flags.writable(),
        };
        Ok(Inode {
            content: self.kernel.fs.tree().open(path, access)?,
            identity: status.identity,
        })
    }

    /// A file for `execveat`, and its whole path.
    pub fn open_to_execute(
        &mut self,
        directory: i32,
        named: &Path,
        flags: u32,
    ) -> Result<(PathBuf, Inode), Errno> {
        let mut path = match named.as_os_str().is_empty() && flags & AT_EMPTY_PATH != 0 {
            true => self
                .file(directory)
                .map(|_| format!("/proc/{}/fd/{directory}", self.pid))?
                .into(),
            false => self.resolve(directory, named, flags & AT_SYMLINK_NOFOLLOW == 0)?,
        };
        if let Some(id) = self.leads_to_nameless_file(&path) {
            let file = self.kernel.files.get(id)?;
            path = file.path.to_path_buf();
            if let Object::Regular(inode) = &file.object {
                self.kernel.fs.status(&inode.content)?.permit(EXECUTE)?;
                return Ok((path, inode.clone()));
            }
            require(path.is_absolute(), EACCES)?;
        }
        let status = self.status(&path)?;
        require(status.kind != Kind::Symlink, ELOOP)?;
        require(
            status.kind == Kind::Regular && !synthetic::covers(&path),
            EACCES,
        )?;
        status.permit(EXECUTE)?;
        let inode = self.open_regular(&path, &status, OpenFlags::empty())?;
        Ok((path, inode))
    }

    pub fn memfd_create(&mut self, name: u64, flags: u32) -> Reply {
        const CLOSE_ON_EXEC: u32 = 1;
        const ALLOW_SEALING: u32 = 2;
        const NO_EXECUTE_SEAL: u32 = 8;
        const EXECUTE: u32 = 0x10;
        const MAX_NAME: usize = 250;
        require(
            flags & !(CLOSE_ON_EXEC | ALLOW_SEALING | NO_EXECUTE_SEAL | EXECUTE) == 0,
            EINVAL,
        )?;
        let name = self.read_string(name, MAX_NAME)?.ok_or(EINVAL)?;
        let path = format!("/memfd:{} (deleted)", name.display());
        let (permissions, seals) = match flags {
            _ if flags & NO_EXECUTE_SEAL != 0 => (0o666, Seals::EXECUTE),
            _ if flags & ALLOW_SEALING != 0 => (0o777, Seals::empty()),
            _ => (0o777, Seals::SEAL),
        };
        let mut open_flags = OpenFlags::READ_WRITE;
        open_flags.set(OpenFlags::CLOSE_ON_EXEC, flags & CLOSE_ON_EXEC != 0);
        let content = self.kernel.fs.overlay.anonymous(permissions, Some(seals))?;
        Ok(self.open(
            Object::Regular(self.inode(content)?),
            open_flags,
            Path::new(&path).into(),
        )?)
    }

    /// Frees the nameless files that are neither open nor mapped.
    pub fn collect_files(&mut self) {
        let kernel = &mut *self.kernel;
        kernel.fs.overlay.collect(|orphan| {
            let mapped = kernel
                .memory
                .all_areas()
                .filter_map(|area| area.backing.as_ref());
            let mut contents = kernel
                .files
                .contents()
                .chain(mapped.map(|it| &it.file.content));
            contents.any(|content| matches!(content, Content::Overlay(node, _) if *node == orphan))
        });
    }
}
