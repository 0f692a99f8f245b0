//! The host's own files, which a single run reads and writes.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions, Permissions};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, UTIME_OMIT};

use super::tree::{Access, Change, Content, Kind, Status, Timestamp, Tree};
use crate::linux::errno::Errno;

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
        let file = options.open(path)?;
        // The guest's umask counts, not ours. Some file systems have no permissions to set.
        let _ = change_file(&file, Change::Permissions(permissions));
        Ok(Content::Host(Arc::new(file)))
    }

    /// A FIFO or a socket is only a name on the host. We never open it there.
    fn make(&mut self, path: &Path, kind: Kind, permissions: u32) -> Result<(), Errno> {
        let mode = Mode::from_raw_mode(permissions);
        match kind {
            Kind::Directory => rustix::fs::mkdir(path, mode),
            Kind::Fifo => rustix::fs::mknodat(CWD, path, FileType::Fifo, mode, 0),
            _ => rustix::fs::mknodat(CWD, path, FileType::Socket, mode, 0),
        }
        .map_err(std::io::Error::from)?;
        // Our own umask may have taken more away. A directory keeps what it inherits.
        let made = self.status(path)?.permissions;
        if made & permissions != permissions {
            let _ = self.change(path, Change::Permissions(made | permissions));
        }
        Ok(())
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
        match change {
            Change::Permissions(mode) => fs::set_permissions(path, Permissions::from_mode(mode))?,
            Change::Times { accessed, modified } => {
                let times = timestamps(accessed, modified);
                rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)
                    .map_err(std::io::Error::from)?;
            }
        }
        Ok(())
    }
}

fn timestamps(accessed: Option<Timestamp>, modified: Option<Timestamp>) -> Timestamps {
    let convert = |time: Option<Timestamp>| Timespec {
        tv_sec: time.map_or(0, |time| time.seconds as _),
        tv_nsec: time.map_or(UTIME_OMIT, |time| time.fraction as _),
    };
    Timestamps {
        last_access: convert(accessed),
        last_modification: convert(modified),
    }
}

pub fn change_file(file: &File, change: Change) -> Result<(), Errno> {
    match change {
        Change::Permissions(mode) => file.set_permissions(Permissions::from_mode(mode))?,
        Change::Times { accessed, modified } => {
            rustix::fs::futimens(file, &timestamps(accessed, modified))
                .map_err(std::io::Error::from)?;
        }
    }
    Ok(())
}
