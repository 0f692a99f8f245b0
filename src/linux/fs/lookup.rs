//! From the path that a guest names to the file that it means.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::synthetic::{self, Synthetic};
use super::tree::{EXECUTE, Kind, Status};
use crate::linux::call::Call;
use crate::linux::errno::*;
use crate::linux::io::{FileId, Object};
use crate::linux::order::Channel;

pub const AT_FDCWD: i32 = -100;
pub const AT_SYMLINK_NOFOLLOW: u32 = 0x100;
pub const AT_EMPTY_PATH: u32 = 0x1000;
const MAX_SYMLINKS: usize = 40;
const NAME_MAX: usize = 255;
/// A sysroot's copies of these are empty, and files that are made in them go to the host's.
const HOST_DIRECTORIES: [&str; 7] = ["/", "/home", "/root", "/run", "/tmp", "/var", "/var/tmp"];

fn parts_in_reverse(path: &Path) -> impl Iterator<Item = OsString> {
    let parts = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/');
    parts
        .filter(|part| !part.is_empty())
        .map(|part| OsStr::from_bytes(part).into())
}

impl Call<'_> {
    /// The absolute path, free of symbolic links but perhaps for its last part, which need not exist.
    pub(super) fn resolve(
        &mut self,
        directory: i32,
        path: &Path,
        follow: bool,
    ) -> Result<PathBuf, Errno> {
        require(!path.as_os_str().is_empty(), ENOENT)?;
        // Looking a name up takes no lock in Linux, but finds only what was published.
        self.acquire(Channel::Names);
        if path.is_relative() {
            let start = self.directory_path(directory)?;
            (self.status(&start)).map_or(Ok(()), |it| it.permit(EXECUTE))?;
            return self.walk(start, path, follow);
        }
        if let Some(sysroot) = self.kernel.fs.sysroot.clone()
            && !HOST_DIRECTORIES.iter().any(|it| path == Path::new(it))
            && (!synthetic::covers(path) || synthetic::names_file(path).is_some())
        {
            match self.walk(sysroot.to_path_buf(), path, follow) {
                Ok(found) if self.status(&found).is_ok() => return Ok(found),
                // The host's cache lists the host's libraries, and differs from host to host.
                _ => require(path != "/etc/ld.so.cache", ENOENT)?,
            }
        }
        self.walk("/".into(), path, follow)
    }

    /// [`Self::resolve`] for a path in the guest's memory.
    pub(super) fn resolve_argument(
        &mut self,
        directory: i32,
        path: u64,
        follow: bool,
    ) -> Result<PathBuf, Errno> {
        let path = self.read_path(path)?;
        self.resolve(directory, &path, follow)
    }

    pub(super) fn directory_path(&self, directory: i32) -> Result<PathBuf, Errno> {
        if directory == AT_FDCWD {
            return Ok(self.process().directory.to_path_buf());
        }
        let file = self.file(directory)?;
        require(matches!(file.object, Object::Directory(_)), ENOTDIR)?;
        Ok(file.path.to_path_buf())
    }

    fn walk(&mut self, mut here: PathBuf, path: &Path, follow: bool) -> Result<PathBuf, Errno> {
        let ends_in_slash = |path: &Path| path.as_os_str().as_bytes().ends_with(b"/");
        let mut wants_directory = ends_in_slash(path);
        let mut parts: Vec<OsString> = parts_in_reverse(path).collect();
        let mut links = 0;
        while let Some(part) = parts.pop() {
            if part == ".." {
                here.pop();
            }
            if part == "." || part == ".." {
                continue;
            }
            require(part.len() <= NAME_MAX, ENAMETOOLONG)?;
            here.push(part);
            let last = parts.is_empty();
            let may_be_file = last && !wants_directory;
            let status = self.status(&here);
            if let Ok(
                status @ Status {
                    kind: Kind::Directory,
                    ..
                },
            ) = status
                && !last
            {
                status.permit(EXECUTE)?;
            }
            match status.map(|status| status.kind) {
                Ok(Kind::Symlink)
                    if may_be_file && (!follow || self.leads_to_nameless_file(&here).is_some()) => {
                }
                Ok(Kind::Symlink) => {
                    links += 1;
                    require(links <= MAX_SYMLINKS, ELOOP)?;
                    let target = self.read_link(&here)?;
                    wants_directory |= last && ends_in_slash(&target);
                    here.pop();
                    if target.is_absolute() {
                        here = self.root_for_link(&here, &target);
                    }
                    parts.extend(parts_in_reverse(&target));
                }
                Ok(kind) => require(kind == Kind::Directory || may_be_file, ENOTDIR)?,
                Err(ENOENT) if last => {}
                Err(errno) => return Err(errno),
            }
        }
        Ok(here)
    }

    /// An absolute link in the sysroot leads into the sysroot, if its target is there.
    fn root_for_link(&mut self, directory: &Path, target: &Path) -> PathBuf {
        let sysroot = self
            .kernel
            .fs
            .sysroot
            .clone()
            .filter(|it| directory.starts_with(it));
        let holds = |sysroot: &std::sync::Arc<Path>| {
            let inside: PathBuf = sysroot.iter().chain(target.iter().skip(1)).collect();
            !synthetic::covers(target) && self.status(&inside).is_ok()
        };
        sysroot
            .filter(holds)
            .map_or("/".into(), |sysroot| sysroot.to_path_buf())
    }

    /// The open file if this is `/proc/PID/fd/N` and no directory.
    pub(super) fn leads_to_nameless_file(&self, path: &Path) -> Option<FileId> {
        let is_directory = |id| {
            matches!(
                self.kernel.files.get(id).map(|it| &it.object),
                Ok(Object::Directory(_))
            )
        };
        match synthetic::covers(path).then(|| self.synthetic(path))? {
            Ok(Synthetic::Descriptor(id)) if !is_directory(id) => Some(id),
            _ => None,
        }
    }

    pub(super) fn status(&mut self, path: &Path) -> Result<Status, Errno> {
        if synthetic::covers(path) {
            return Ok(self.synthetic(path)?.status(path));
        }
        self.kernel.fs.tree().status(path)
    }

    pub(super) fn read_link(&mut self, path: &Path) -> Result<PathBuf, Errno> {
        if !synthetic::covers(path) {
            return self.kernel.fs.tree().read_link(path);
        }
        match self.synthetic(path)? {
            Synthetic::Symlink(target) => Ok(target),
            Synthetic::Descriptor(id) => Ok(self.kernel.files.get(id)?.path.to_path_buf()),
            _ => Err(EINVAL),
        }
    }

    /// A directory's entries, sorted because the host's order is arbitrary.
    pub(super) fn list(&mut self, path: &Path) -> Result<Vec<(OsString, Kind)>, Errno> {
        let mut entries = Vec::new();
        if !synthetic::covers(path) {
            entries = self.kernel.fs.tree().list(path)?;
        } else if let Synthetic::Directory(names) = self.synthetic(path)? {
            for name in names {
                let status = self.status(&path.join(&name));
                entries.extend(status.map(|status| (name.into(), status.kind)));
            }
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries.splice(..0, [".", ".."].map(|name| (name.into(), Kind::Directory)));
        Ok(entries)
    }
}
