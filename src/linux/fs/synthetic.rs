//! `/proc`, `/sys`, `/dev`, and the files of `/etc` that name users and hosts. The host's never show
//! through, so they are the same everywhere.

use std::hash::BuildHasher;
use std::path::{Path, PathBuf};

use super::tree::{Kind, Status};
use crate::linux::call::Call;
use crate::linux::errno::{ENOENT, Errno};
use crate::linux::io::{FileId, TERMINAL_MAJOR};
use crate::linux::system::HOST_NAME;
use crate::linux::task::{Tid, USER};

/// By its minor number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    Null = 3,
    Zero = 5,
    Full = 7,
    Random = 9,
}

pub enum Synthetic {
    Directory(Vec<String>),
    File(Vec<u8>),
    Symlink(PathBuf),
    Device(Device),
    /// `/dev/ptmx`.
    NewTerminal,
    /// `/dev/pts/N`, or `/dev/tty` in a session that may have none.
    Terminal(Option<u32>),
    /// A thread's `comm`, which can be written.
    ThreadName(Tid),
    /// `/proc/PID/fd/N`, which leads to the open file even if that has no name.
    Descriptor(FileId),
}

impl Synthetic {
    pub fn status(&self, path: &Path) -> Status {
        let (kind, permissions) = match self {
            Self::Directory(_) => (Kind::Directory, 0o555),
            Self::File(_) => (Kind::Regular, 0o444),
            Self::Symlink(_) | Self::Descriptor(_) => (Kind::Symlink, 0o777),
            Self::ThreadName(_) => (Kind::Regular, 0o644),
            Self::Device(_) | Self::NewTerminal | Self::Terminal(_) => (Kind::Device, 0o666),
        };
        let (major, minor) = match *self {
            Self::Device(device) => (1, device as u32),
            Self::NewTerminal => (5, 2),
            Self::Terminal(Some(number)) if path.starts_with("/dev/pts") => {
                (TERMINAL_MAJOR, number)
            }
            Self::Terminal(_) => (5, 0),
            _ => (0, 0),
        };
        Status {
            device: major << 8 | u64::from(minor),
            ..Status::new(kind, permissions, (0, inode(path)))
        }
    }
}

/// A number for a path that is never zero and the same in every run.
pub fn inode(path: &Path) -> u64 {
    rustc_hash::FxBuildHasher.hash_one(path.as_os_str().as_encoded_bytes()) >> 33 | 1
}

/// Whether we make this path up. `/dev/shm` is an ordinary directory.
pub fn covers(path: &Path) -> bool {
    let is_in = |top| path.starts_with(top);
    ["/proc", "/sys", "/dev"].into_iter().any(is_in) && !is_in("/dev/shm")
        || names_file(path).is_some()
}

/// The host's copies of these files in `/etc` would not know the guest's user or machine. A
/// sysroot's come first.
pub fn names_file(path: &Path) -> Option<String> {
    Some(match path.to_str()?.strip_prefix("/etc/")? {
        "group" => format!("root:x:0:\nguest:x:{USER}:\n"),
        "hosts" => format!("127.0.0.1 localhost {HOST_NAME}\n::1 localhost\n"),
        "nsswitch.conf" => "passwd: files\ngroup: files\nhosts: files dns\n".into(),
        "passwd" => format!("root:x:0:0::/root:/bin/sh\nguest:x:{USER}:{USER}::/tmp:/bin/sh\n"),
        "resolv.conf" => "nameserver 127.0.0.1\n".into(),
        _ => return None,
    })
}

pub fn directory(names: &str) -> Synthetic {
    Synthetic::Directory(names.split(' ').map(String::from).collect())
}

pub fn text(text: impl Into<String>) -> Synthetic {
    Synthetic::File(text.into().into_bytes())
}

/// The directory of a tree whose files are all listed in `files`, or one of them.
pub fn find_among(files: &[(&str, String)], parts: &[&str]) -> Result<Synthetic, Errno> {
    let mut names = Vec::new();
    for (path, contents) in files {
        match path.split('/').collect::<Vec<_>>().strip_prefix(parts) {
            Some([]) => return Ok(text(format!("{contents}\n"))),
            Some([name, ..]) if names.last().is_none_or(|last| last != name) => {
                names.push(name.to_string())
            }
            _ => {}
        }
    }
    (!names.is_empty())
        .then_some(Synthetic::Directory(names))
        .ok_or(ENOENT)
}

impl Call<'_> {
    pub(super) fn synthetic(&self, path: &Path) -> Result<Synthetic, Errno> {
        let parts: Option<Vec<&str>> = path.iter().skip(1).map(|part| part.to_str()).collect();
        let files = &self.kernel.files;
        Ok(match parts.ok_or(ENOENT)?.as_slice() {
            ["dev"] => {
                directory("fd full null ptmx pts random shm stderr stdin stdout tty urandom zero")
            }
            ["dev", "null"] => Synthetic::Device(Device::Null),
            ["dev", "zero"] => Synthetic::Device(Device::Zero),
            ["dev", "full"] => Synthetic::Device(Device::Full),
            ["dev", "random" | "urandom"] => Synthetic::Device(Device::Random),
            ["dev", "fd"] => Synthetic::Symlink("/proc/self/fd".into()),
            ["dev", "stdin"] => Synthetic::Symlink("fd/0".into()),
            ["dev", "stdout"] => Synthetic::Symlink("fd/1".into()),
            ["dev", "stderr"] => Synthetic::Symlink("fd/2".into()),
            ["dev", "ptmx"] => Synthetic::NewTerminal,
            ["dev", "tty"] => {
                Synthetic::Terminal(files.terminal_of(self.process().session).map(|it| it.0))
            }
            ["dev", "pts"] => {
                Synthetic::Directory(files.terminal_numbers().map(|it| it.to_string()).collect())
            }
            ["dev", "pts", name] => {
                let number = files
                    .terminal_numbers()
                    .find(|number| number.to_string() == *name);
                Synthetic::Terminal(Some(number.ok_or(ENOENT)?))
            }
            ["sys"] => directory("devices"),
            ["sys", "devices"] => directory("system"),
            ["sys", "devices", "system"] => directory("cpu"),
            ["sys", "devices", "system", "cpu", rest @ ..] => {
                cpu_file(self.core.harts.len(), rest)?
            }
            ["proc", rest @ ..] => self.proc_file(rest)?,
            _ => text(names_file(path).ok_or(ENOENT)?),
        })
    }
}

/// Each hart is a core of its own, in one package.
fn cpu_file(harts: usize, parts: &[&str]) -> Result<Synthetic, Errno> {
    let all = if harts == 1 {
        "0".into()
    } else {
        format!("0-{}", harts - 1)
    };
    let mut cpus = (0..harts).map(|hart| format!("cpu{hart}"));
    let others = ["kernel_max", "online", "possible", "present"];
    Ok(match parts {
        [] => Synthetic::Directory(cpus.chain(others.map(String::from)).collect()),
        ["kernel_max"] => text(format!("{}\n", crate::event::MAX_HARTS - 1)),
        ["online" | "possible" | "present"] => text(all + "\n"),
        [name, rest @ ..] => {
            let hart = cpus.position(|cpu| cpu == *name).ok_or(ENOENT)?;
            let files = [
                ("online", "1".into()),
                ("topology/core_cpus_list", hart.to_string()),
                ("topology/core_id", hart.to_string()),
                ("topology/core_siblings_list", all.clone()),
                ("topology/package_cpus_list", all),
                ("topology/physical_package_id", "0".into()),
                ("topology/thread_siblings_list", hart.to_string()),
            ];
            find_among(&files, rest)?
        }
    })
}
