//! A program, with everything but the seed that decides its runs.

use super::booted::Booted;
use super::{Error, Outcome, Runner};
use crate::elf::Elf;
use crate::event::{MAX_HARTS, Model};
use crate::machine::{Cues, Hooks, InjectedFence, Machine, Settings};
use crate::{bare, linux};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const LINUX_HARTS: usize = 4;
const LINUX_MEMORY: u64 = 8 << 30;

/// What stands around the harts.
#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Bare(bare::Options),
    Linux(linux::Options),
}

/// A RISC-V program and the machine that it runs on.
///
/// Whether it is a Linux or a bare-metal program is read from the ELF. Options for the one kind
/// do nothing to the other. A Linux guest starts with an empty environment and no input, and
/// its changes to files stay in memory. Output is kept in the [`Outcome`].
#[derive(Clone)]
pub struct Guest {
    pub(crate) elf: Arc<Elf>,
    pub(crate) kind: Kind,
    pub(crate) settings: Settings,
    pub(crate) check: bool,
    pub(crate) cues: Cues,
    pub(crate) booted: Booted,
    pub(crate) fences: Vec<InjectedFence>,
}

impl Guest {
    /// Loads an RV64 ELF executable.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let elf = Elf::open(path.as_ref()).map_err(Error::new)?;
        match bare::is_movable_firmware(&elf) {
            true => Self::of_firmware(path.as_ref(), None),
            false => Self::new(elf),
        }
    }

    /// Loads raw or ELF firmware, which starts the kernel if there is one.
    pub(crate) fn of_firmware(path: &Path, kernel: Option<&Path>) -> Result<Self, Error> {
        let mut guest = Self::new(bare::open_firmware(path).map_err(Error::new)?)?;
        guest.kind = Kind::Bare(bare::Options {
            is_bios: true,
            kernel: kernel.map(Path::to_owned),
            ..bare::Options::default()
        });
        Ok(guest)
    }

    pub(crate) fn new(elf: Elf) -> Result<Self, Error> {
        let mut settings = Settings {
            model: if elf.is_tso() {
                Model::Tso
            } else {
                Model::Rvwmo
            },
            capture: true,
            ..Settings::default()
        };
        let kind = if elf.is_linux() {
            settings.harts = LINUX_HARTS;
            let directory = std::env::current_dir().map_err(|error| {
                Error::new(format!("cannot find the working directory: {error}"))
            })?;
            Kind::Linux(linux::Options {
                arguments: vec![elf.path().into()],
                environment: Vec::new(),
                directory,
                sysroot: None,
                memory: LINUX_MEMORY,
                overlay: true,
                input: linux::Input::fixed(Vec::new()),
                strace: false,
                trust: Vec::new(),
                keeps_files: false,
                stack_size: None,
                release: None,
                patched: Default::default(),
            })
        } else {
            Kind::Bare(bare::Options::default())
        };
        Ok(Self {
            elf: Arc::new(elf),
            kind,
            settings,
            check: false,
            cues: Cues::default(),
            booted: Booted::default(),
            fences: Vec::new(),
        })
    }

    /// How many harts there are, from 1 to 64. The default is 1 for bare metal and 4 for Linux.
    pub fn harts(mut self, harts: usize) -> Self {
        self.settings.harts = harts;
        self
    }

    /// The memory model. The default is RVWMO, or TSO for an ELF that is flagged Ztso.
    pub fn model(mut self, model: Model) -> Self {
        self.settings.model = model;
        self
    }

    /// Makes no allowance for known faults in toolchains and their runtimes.
    pub fn strict(mut self, strict: bool) -> Self {
        self.settings.strict = strict;
        self
    }

    /// Verifies each run against the model's axioms. A violation is an [`Error`].
    pub fn check(mut self, check: bool) -> Self {
        self.check = check;
        self
    }

    /// Ends a run after about this many instructions, counted over all harts.
    pub fn max_steps(mut self, steps: u64) -> Self {
        self.settings.max_steps = Some(steps);
        self
    }

    /// Ends a run about this many instructions after it is seeded, without failing it. A run is
    /// seeded when the guest starts its second thread or hart, or first uses randomness.
    pub fn cut(mut self, steps: u64) -> Self {
        self.settings.cut = Some(steps);
        self
    }

    /// Ends a run after this much host time.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = Some(timeout);
        self
    }

    /// The size of a bare-metal guest's RAM, or how much memory a Linux guest may use, in bytes.
    pub fn memory(mut self, bytes: u64) -> Self {
        match &mut self.kind {
            Kind::Bare(options) => options.ram_size = bytes,
            Kind::Linux(options) => options.memory = bytes,
        }
        self
    }

    /// Adds to a Linux guest's arguments.
    pub fn args(self, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.on_linux(|options| {
            options
                .arguments
                .extend(arguments.into_iter().map(Into::into))
        })
    }

    /// Adds a variable to a Linux guest's environment.
    pub fn env(self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        let mut entry = name.into();
        entry.extend(["=".into(), value.into()]);
        self.on_linux(|options| options.environment.push(entry))
    }

    /// What a Linux guest reads from its standard input.
    pub fn stdin(self, bytes: impl Into<Vec<u8>>) -> Self {
        self.on_linux(|options| options.input = linux::Input::fixed(bytes.into()))
    }

    /// Where a dynamically linked guest's loader and libraries are.
    pub fn sysroot(self, directory: impl Into<PathBuf>) -> Self {
        self.on_linux(|options| options.sysroot = Some(directory.into()))
    }

    /// Runs one seed. The same seed gives the same run, within one version of this crate.
    pub fn run(&self, seed: u64) -> Result<Outcome, Error> {
        let (mut runner, mut hooks) = (Runner::new(self)?, Hooks::default());
        runner.run_once(seed, &mut hooks)
    }

    pub(crate) fn on_linux(mut self, change: impl FnOnce(&mut linux::Options)) -> Self {
        if let Kind::Linux(options) = &mut self.kind {
            change(options);
        }
        self
    }

    /// The file that reports are about: the kernel, if the program is only its firmware.
    pub(crate) fn name(&self) -> &Path {
        match &self.kind {
            Kind::Bare(options) if options.is_bios => options.kernel.as_deref(),
            _ => None,
        }
        .unwrap_or(self.elf.path())
    }

    /// The same guest, which changes no file of the host's.
    pub(crate) fn with_overlay(mut self) -> Self {
        match &mut self.kind {
            Kind::Bare(options) => (options.drives.iter_mut()).for_each(bare::DriveSpec::overlay),
            Kind::Linux(options) => options.overlay = true,
        }
        self
    }

    /// A machine that is about to run the program's first instruction.
    pub(crate) fn boot(&self) -> Result<Machine, Error> {
        if !(1..=MAX_HARTS).contains(&self.settings.harts) {
            return Err(Error::new(format!("there must be 1 to {MAX_HARTS} harts")));
        }
        if self.check && self.settings.model == Model::Nmca {
            return Err(Error::new(
                "the nmca model has no axioms to check a run against",
            ));
        }
        let (elf, settings) = (self.elf.clone(), &self.settings);
        let (mut core, platform) = match &self.kind {
            Kind::Bare(options) => bare::boot(elf, options, settings).map_err(Error::new)?,
            Kind::Linux(options) => linux::boot(elf, options, settings).map_err(Error::new)?,
        };
        core.console_mut().listen_for(&self.cues);
        if matches!(self.kind, Kind::Bare(_)) && core.console().has_started() {
            core.request_seed();
        }
        Ok(Machine::new(core, platform))
    }
}
