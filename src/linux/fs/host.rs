//! The host's own files, which a single run reads and writes.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, FileTimes, OpenOptions, Permissions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::tree::{Access, Change, Content, Kind, Status, Timestamp, Tree};
use crate::linux::errno::{EINVAL, Errno};

#[derive(Clone)]
pub struct Host;

impl Tree for Host {
    fn status(&mut self, path: &Path) -> Result<Status, Errno> {
        Ok(fs::symlink_metadata(path)?.into())
    }

    fn read_link(&mut self, path: &Path) -> Result<PathBuf, Errno> {
        Ok(fs::read_link(path)?)
    }

    fn list(&mut self, path: &Path) -> Result<Vec<(OsString, Kind)>, Errno> {
        let describe = |entry: std::io::Result<fs::DirEntry>| {
            let entry = entry?;
            Ok((entry.file_name(), entry.file_type()?.into()))
        };
        fs::read_dir(path)?.map(describe).collect()
    }

    fn open(&mut self, path: &Path, access: Access) -> Result<Content, Errno> {
        let mut options = OpenOptions::new();
        options
            .read(access.read || !access.write)
            .write(access.write);
        Ok(Content::Host(Arc::new(options.open(path)?)))
    }

    fn create(&mut self, path: &Path, permissions: u32) -> Result<Content, Errno> {
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(true)
            .create_new(true)
            .mode(permissions);
        Ok(Content::Host(Arc::new(options.open(path)?)))
    }

    fn make_directory(&mut self, path: &Path, permissions: u32) -> Result<(), Errno> {
        Ok(DirBuilder::new().mode(permissions).create(path)?)
    }

    fn make_symlink(&mut self, path: &Path, target: &Path) -> Result<(), Errno> {
        Ok(std::os::unix::fs::symlink(target, path)?)
    }

    fn link(&mut self, from: &Path, to: &Path) -> Result<(), Errno> {
        Ok(fs::hard_link(from, to)?)
    }

    fn remove(&mut self, path: &Path, directory: bool) -> Result<(), Errno> {
        Ok(if directory {
            fs::remove_dir(path)
        } else {
            fs::remove_file(path)
        }?)
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<(), Errno> {
        Ok(fs::rename(from, to)?)
    }

    fn change(&mut self, path: &Path, change: Change) -> Result<(), Errno> {
        match (change, self.status(path)?.kind) {
            (_, Kind::Symlink) => Ok(()),
            (Change::Permissions(mode), _) => {
                Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
            }
            (_, Kind::Regular | Kind::Directory) => change_file(&File::open(path)?, change),
            // Opening a FIFO or a device could block.
            _ => Ok(()),
        }
    }
}

pub fn change_file(file: &File, change: Change) -> Result<(), Errno> {
    let time = |[seconds, nanos]: Timestamp| {
        let whole = Duration::from_secs((seconds as i64).unsigned_abs());
        let whole = match seconds as i64 {
            0.. => SystemTime::UNIX_EPOCH.checked_add(whole),
            _ => SystemTime::UNIX_EPOCH.checked_sub(whole),
        };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(nanos)))
            .ok_or(EINVAL)
    };
    match change {
        Change::Permissions(mode) => file.set_permissions(Permissions::from_mode(mode))?,
        Change::Times { accessed, modified } => {
            let mut times = FileTimes::new();
            if let Some(accessed) = accessed {
                times = times.set_accessed(time(accessed)?);
            }
            if let Some(modified) = modified {
                times = times.set_modified(time(modified)?);
            }
            file.set_times(times)?;
        }
    }
    Ok(())
}
