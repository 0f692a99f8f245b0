//! A Linux kernel for riscv64 programs, as a [`Platform`].
//!
//! System calls run at once on the caller's hart. One that must wait leaves `pc` at its `ecall`
//! and is run again when its thread next gets a hart. [`order`] says where the kernel orders memory.

mod call;
mod errno;
mod fs;
mod io;
mod ipc;
mod kernel;
mod mm;
mod net;
mod options;
mod order;
mod process;
mod report;
mod riscv;
mod signal;
mod system;
mod table;
mod task;
mod time;
mod trust;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use fs::ChangedFile;
pub use options::{Input, Options};
pub use signal::name as signal_name;

use crate::elf::{Elf, ElfError};
use crate::machine::{Core, Platform, Settings};
use kernel::Kernel;
use mm::Memory;
use process::Program;

/// Where Debian's and Ubuntu's cross compilers keep their libraries.
const DEFAULT_SYSROOT: &str = "/usr/riscv64-linux-gnu";
/// The largest `--memory`.
const MAX_MEMORY: u64 = 1 << 40;

/// Why a Linux program could not be started.
#[derive(Debug, thiserror::Error)]
pub enum BootError {
    #[error(
        "{program}: its dynamic loader {interpreter} was not found; give the sysroot with -L, or link with -static"
    )]
    NoInterpreter {
        program: PathBuf,
        interpreter: String,
    },
    #[error(transparent)]
    Interpreter(#[from] ElfError),
    #[error("{0}: cannot use it as the sysroot: {1}")]
    Sysroot(PathBuf, std::io::Error),
    #[error("{0}: the segment at {1:#x} cannot be mapped: {2}")]
    Segment(PathBuf, u64, &'static str),
    #[error("{0}: its data does not fit in memory; raise --memory")]
    TooLarge(PathBuf),
    #[error("the arguments and the environment take more than {} MiB", process::MAX_STRINGS >> 20)]
    ArgumentsTooLong,
    #[error("--memory is limited to {} GiB", MAX_MEMORY >> 30)]
    MemoryLimit,
    #[error("cannot reserve the guest's memory: {0}; lower --memory")]
    Memory(std::io::Error),
}

/// Loads a program and leaves its first thread at the entry point on hart 0.
pub fn boot(
    elf: Arc<Elf>,
    options: &Options,
    settings: &Settings,
) -> Result<(Core, Box<dyn Platform>), BootError> {
    if options.memory > MAX_MEMORY {
        return Err(BootError::MemoryLimit);
    }
    let sysroot = find_sysroot(&elf, options)?;
    let interpreter = open_interpreter(&elf, sysroot.as_deref())?;
    let ram_size = Memory::ram_size(options.memory);
    let mut core = Core::new(settings, mm::RAM_BASE, ram_size).map_err(BootError::Memory)?;
    let executable = elf
        .path()
        .canonicalize()
        .unwrap_or_else(|_| options.directory.join(elf.path()));
    let mut fs = fs::FileSystem::new(sysroot.as_deref(), options.overlay);
    fs.patched = options.patched.clone().into();
    let mut kernel = Kernel::new(&core, options, fs);
    let program = Program {
        executable,
        name: elf.path().into(),
        arguments: options.arguments.clone(),
        environment: options.environment.clone(),
        auxiliary: Vec::new(),
    };
    kernel.start_first_process(&mut core, program, elf, interpreter)?;
    Ok((core, Box::new(kernel)))
}

fn inside(sysroot: &Path, path: &str) -> PathBuf {
    sysroot.join(path.trim_start_matches('/'))
}

fn find_sysroot(elf: &Elf, options: &Options) -> Result<Option<PathBuf>, BootError> {
    let default = Path::new(DEFAULT_SYSROOT);
    let only_there = |loader: &str| !Path::new(loader).exists() && inside(default, loader).exists();
    let chosen = options
        .sysroot
        .as_deref()
        .or_else(|| elf.interpreter().is_some_and(only_there).then_some(default));
    let absolute = |path: &Path| {
        path.canonicalize()
            .map_err(|error| BootError::Sysroot(path.into(), error))
    };
    chosen.map(absolute).transpose()
}

fn open_interpreter(elf: &Elf, sysroot: Option<&Path>) -> Result<Option<Arc<Elf>>, BootError> {
    let Some(interpreter) = elf.interpreter() else {
        return Ok(None);
    };
    let mut places = sysroot
        .map(|sysroot| inside(sysroot, interpreter))
        .into_iter()
        .chain([interpreter.into()]);
    let path = places
        .find(|path| path.is_file())
        .ok_or_else(|| BootError::NoInterpreter {
            program: elf.path().into(),
            interpreter: interpreter.escape_debug().to_string(),
        })?;
    Ok(Some(Arc::new(Elf::open(&path)?)))
}
