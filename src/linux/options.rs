//! What the user chooses about a Linux guest.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// How much of the host's standard input is kept for the runs of a campaign.
const MAX_RECORDED_INPUT: usize = 256 << 20;

/// Everything but the seed and the machine's settings that decides a Linux run.
#[derive(Clone, Debug)]
pub struct Options {
    /// `argv`, with the program's name first.
    pub arguments: Vec<OsString>,
    /// `NAME=value` entries.
    pub environment: Vec<OsString>,
    /// The working directory, as an absolute path.
    pub directory: PathBuf,
    /// Where absolute paths are looked up first.
    pub sysroot: Option<PathBuf>,
    /// How many bytes the guest may commit.
    pub memory: u64,
    /// Keeps the guest's changes to files in memory, private to the run.
    pub overlay: bool,
    pub input: Input,
    /// Shows each system call on the guest's standard error.
    pub strace: bool,
    /// Patterns for libraries and functions whose atomics are trusted like the C library's.
    pub trust: Vec<String>,
    /// Lets an outcome have what the run wrote to its overlay.
    pub keeps_files: bool,
    /// The first process's limit, in bytes.
    pub stack_size: Option<u64>,
    /// The kernel's, as `uname -r` gives it.
    pub release: Option<String>,
    pub patched: super::fs::Patched,
}

impl Options {
    pub(super) fn release(&self) -> &str {
        self.release.as_deref().unwrap_or(super::system::RELEASE)
    }
}

/// The guest's standard input. Clones share what has been read from the host.
#[derive(Clone, Debug)]
pub struct Input(Option<Arc<Mutex<Recording>>>);

#[derive(Debug)]
struct Recording {
    bytes: Vec<u8>,
    complete: bool,
}

impl Input {
    /// Our own standard input, for a single run.
    pub fn host() -> Self {
        Self(None)
    }

    /// Our own standard input, read only when a guest asks, and kept so that all runs see the same.
    pub fn recorded() -> Self {
        Self::recording(Vec::new(), false)
    }

    /// Keeps from now on what is read from the host.
    pub fn record(&mut self) {
        if self.0.is_none() {
            *self = Self::recorded();
        }
    }

    /// These bytes and no more.
    pub fn fixed(bytes: Vec<u8>) -> Self {
        Self::recording(bytes, true)
    }

    fn recording(bytes: Vec<u8>, complete: bool) -> Self {
        Self(Some(Arc::new(Mutex::new(Recording { bytes, complete }))))
    }

    fn lock(&self) -> Option<MutexGuard<'_, Recording>> {
        let recording = self.0.as_ref()?;
        Some(recording.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// All that any run has been given so far, which is what a replay needs.
    pub fn kept(&self) -> Vec<u8> {
        self.lock().map_or_else(Vec::new, |kept| kept.bytes.clone())
    }

    /// Whether a run has read to the end of input that all runs share.
    pub fn is_spent(&self) -> bool {
        self.lock().is_some_and(|kept| kept.complete)
    }

    /// Up to `count` bytes for a run that has already had `offset`. Only a terminal gives fewer
    /// before the end, because the pieces in which a pipe delivers depend on the host's timing.
    pub(super) fn read(&self, offset: usize, count: usize) -> io::Result<Vec<u8>> {
        let Some(mut kept) = self.lock() else {
            let mut bytes = Vec::new();
            if io::stdin().is_terminal() {
                bytes.resize(count, 0);
                let length = io::stdin().read(&mut bytes)?;
                bytes.truncate(length);
            } else {
                io::stdin().take(count as u64).read_to_end(&mut bytes)?;
            }
            return Ok(bytes);
        };
        let end = offset + count;
        if !kept.complete && end > kept.bytes.len() {
            if end > MAX_RECORDED_INPUT {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            let missing = (end - kept.bytes.len()) as u64;
            io::stdin().take(missing).read_to_end(&mut kept.bytes)?;
            kept.complete = kept.bytes.len() < end;
        }
        let length = kept.bytes.len();
        Ok(kept.bytes[offset.min(length)..end.min(length)].to_vec())
    }
}
