//! `/proc`, `/sys` and `/dev`. The host's never show through, so they are the same everywhere.

use std::ffi::OsString;
use std::fmt::Write;
use std::hash::BuildHasher;
use std::path::{Path, PathBuf};

use super::tree::{Kind, Status};
use crate::linux::call::Call;
use crate::linux::errno::{ENOENT, Errno};
use crate::linux::mm::PAGE;
use crate::linux::task::PID;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    Null,
    Zero,
    Full,
    Random,
}

pub enum Synthetic {
    Directory(Vec<String>),
    File(Vec<u8>),
    Symlink(PathBuf),
    Device(Device),
    /// `/proc/self/fd/N`, which leads to the open file even if that has no name.
    Descriptor(i32),
}

impl Synthetic {
    pub fn status(&self, path: &Path) -> Status {
        let (kind, permissions) = match self {
            Self::Directory(_) => (Kind::Directory, 0o555),
            Self::File(_) => (Kind::Regular, 0o444),
            Self::Symlink(_) | Self::Descriptor(_) => (Kind::Symlink, 0o777),
            Self::Device(_) => (Kind::Device, 0o666),
        };
        Status::new(kind, permissions, (0, inode(path)))
    }
}

/// A number for a path that is never zero and the same in every run.
pub fn inode(path: &Path) -> u64 {
    rustc_hash::FxBuildHasher.hash_one(path.as_os_str().as_encoded_bytes()) >> 33 | 1
}

/// Whether we make this path up. `/dev/shm` is an ordinary directory.
pub fn covers(path: &Path) -> bool {
    ["/proc", "/sys", "/dev"]
        .iter()
        .any(|top| path.starts_with(top))
        && !path.starts_with("/dev/shm")
}

fn directory(names: &str) -> Synthetic {
    Synthetic::Directory(names.split(' ').map(String::from).collect())
}

fn text(text: impl Into<String>) -> Synthetic {
    Synthetic::File(text.into().into_bytes())
}

fn nul_separated(strings: &[OsString]) -> Synthetic {
    let terminated = strings
        .iter()
        .flat_map(|string| [string.as_encoded_bytes(), b"\0"]);
    Synthetic::File(terminated.flatten().copied().collect())
}

impl Call<'_> {
    pub(super) fn synthetic(&self, path: &Path) -> Result<Synthetic, Errno> {
        let parts: Option<Vec<&str>> = path.iter().skip(1).map(|part| part.to_str()).collect();
        let harts = self.core.harts.len();
        let pid = PID.to_string();
        Ok(match parts.ok_or(ENOENT)?.as_slice() {
            ["dev"] => directory("fd full null random shm stderr stdin stdout urandom zero"),
            ["dev", "null"] => Synthetic::Device(Device::Null),
            ["dev", "zero"] => Synthetic::Device(Device::Zero),
            ["dev", "full"] => Synthetic::Device(Device::Full),
            ["dev", "random" | "urandom"] => Synthetic::Device(Device::Random),
            ["dev", "fd"] => Synthetic::Symlink("/proc/self/fd".into()),
            ["dev", "stdin"] => Synthetic::Symlink("fd/0".into()),
            ["dev", "stdout"] => Synthetic::Symlink("fd/1".into()),
            ["dev", "stderr"] => Synthetic::Symlink("fd/2".into()),
            ["sys"] => directory("devices"),
            ["sys", "devices"] => directory("system"),
            ["sys", "devices", "system"] => directory("cpu"),
            ["sys", "devices", "system", "cpu", rest @ ..] => cpu_file(harts, rest)?,
            ["proc"] => directory(&format!("{pid} cpuinfo meminfo self")),
            ["proc", "cpuinfo"] => text(self.cpu_information()),
            ["proc", "meminfo"] => text(self.memory_information()),
            ["proc", "self"] => Synthetic::Symlink(pid.into()),
            ["proc", process, rest @ ..] if *process == pid => self.process_file(rest)?,
            _ => return Err(ENOENT),
        })
    }

    fn process_file(&self, parts: &[&str]) -> Result<Synthetic, Errno> {
        let kernel = &*self.kernel;
        let thread = |tid: &str| {
            tid.parse()
                .ok()
                .and_then(|tid| kernel.threads.find(tid))
                .ok_or(ENOENT)
        };
        Ok(match parts {
            [] => directory("cmdline comm cwd environ exe fd maps statm status task"),
            ["cmdline"] => nul_separated(&kernel.process.options.arguments),
            ["environ"] => nul_separated(&kernel.process.options.environment),
            ["comm"] => text(kernel.threads.find(PID).unwrap_or(self.thread()).name() + "\n"),
            ["cwd"] => Synthetic::Symlink(kernel.fs.directory.to_path_buf()),
            ["exe"] => Synthetic::Symlink(kernel.process.executable.clone()),
            ["maps"] => text(kernel.space.describe()),
            ["statm"] => {
                let (size, resident) =
                    (kernel.space.mapped() / PAGE, kernel.space.resident() / PAGE);
                text(format!("{size} {resident} 0 0 0 0 0\n"))
            }
            ["status"] => text(format!(
                "Name:\t{}\nState:\tR (running)\nTgid:\t{PID}\nPid:\t{PID}\nVmSize:\t{} kB\nVmRSS:\t{} kB\nThreads:\t{}\n",
                self.thread().name(),
                kernel.space.mapped() >> 10,
                kernel.space.resident() >> 10,
                kernel.threads.count(),
            )),
            ["fd"] => Synthetic::Directory(
                kernel
                    .files
                    .descriptors()
                    .map(|fd| fd.to_string())
                    .collect(),
            ),
            ["fd", fd] => {
                let open = fd.parse().ok().filter(|&fd| kernel.files.id(fd).is_ok());
                Synthetic::Descriptor(open.ok_or(ENOENT)?)
            }
            ["task"] => Synthetic::Directory(
                kernel
                    .threads
                    .iter()
                    .map(|(tid, _)| tid.to_string())
                    .collect(),
            ),
            ["task", tid] => thread(tid).map(|_| directory("comm"))?,
            ["task", tid, "comm"] => text(thread(tid)?.name() + "\n"),
            _ => return Err(ENOENT),
        })
    }

    fn cpu_information(&self) -> String {
        let isa = self.core.settings().isa;
        (0..self.core.harts.len()).fold(String::new(), |mut text, hart| {
            let _ = writeln!(
                text,
                "processor\t: {hart}\nhart\t\t: {hart}\nisa\t\t: {isa}\nmmu\t\t: sv48\n"
            );
            text
        })
    }

    fn memory_information(&self) -> String {
        let total = self.kernel.process.options.memory >> 10;
        let free = total.saturating_sub(self.kernel.space.resident() >> 10);
        format!(
            "MemTotal:       {total} kB\nMemFree:        {free} kB\nMemAvailable:   {free} kB\n"
        )
    }
}

fn cpu_file(harts: usize, parts: &[&str]) -> Result<Synthetic, Errno> {
    let mut cpus = (0..harts).map(|hart| format!("cpu{hart}"));
    Ok(match parts {
        [] => Synthetic::Directory(
            cpus.chain(["online", "possible", "present"].map(String::from))
                .collect(),
        ),
        ["online" | "possible" | "present"] if harts == 1 => text("0\n"),
        ["online" | "possible" | "present"] => text(format!("0-{}\n", harts - 1)),
        [name] if cpus.any(|cpu| cpu == *name) => Synthetic::Directory(Vec::new()),
        _ => return Err(ENOENT),
    })
}
