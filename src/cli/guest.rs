//! The options that describe a guest, shared by every command that runs one.

use super::board::BoardArgs;
use super::cache;
use super::values::{self, ModelArgs};
use crate::audit::WeakenSpec;
use crate::bare::DriveSpec;
use crate::event::MAX_HARTS;
use crate::fast::Jit;
use crate::isa::Isa;
use crate::linux::{self, Input};
use crate::machine::ClockRate;
use crate::run::fence::FenceSpec;
use crate::run::{Error, Guest, Kind};
use crate::text;
use clap::builder::{OsStringValueParser, TypedValueParser};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const MAX_INPUT_FILE: u64 = 256 << 20;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Machine")]
pub struct GuestArgs {
    /// How many harts [default: 1 for bare metal, 4 for Linux]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=MAX_HARTS as i64))]
    pub harts: Option<u8>,
    #[command(flatten)]
    pub model: ModelArgs,
    /// Make no allowance for known faults in toolchains and their runtimes
    #[arg(long)]
    pub strict: bool,
    /// Run as if this fence came before FILE:LINE, an ADDRESS or a SYMBOL+OFFSET, such as ring.c:41=w,w
    #[arg(long, value_name = "[after:]PLACE=SETS")]
    pub fence: Vec<FenceSpec>,
    /// Run without the fences, .aq and .rl at FILE:LINE, an ADDRESS or a SYMBOL+OFFSET; =aq, =rl or =r,rw takes only those
    #[arg(long, value_name = "PLACE[=PART]")]
    pub weaken: Vec<WeakenSpec>,
    /// Narrow the instruction set, such as rv64imac, rv64gc_zba or rva22u64
    #[arg(long, value_name = "STRING")]
    pub isa: Option<Isa>,
    /// The bits in a vector register: 128, 256, 512 or 1024 [default: 128]
    #[arg(long, value_name = "BITS", value_parser = values::vector_length)]
    pub vlen: Option<u32>,
    /// Always fetch the latest instructions, even with no fence.i or riscv_flush_icache
    #[arg(long)]
    pub coherent_fetch: bool,
    /// Interpret all code instead of translating what is hot; the run is the same
    #[arg(long)]
    pub no_jit: bool,
    /// Translate all code before it first runs, to test the translator
    #[arg(long, hide = true, conflicts_with = "no_jit")]
    pub eager_jit: bool,
    /// The size of RAM, or what a Linux guest may use [default: 256M for bare metal, 8G for Linux]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub memory: Option<u64>,
    /// End a run after this many instructions [default: none for one run; for many, 50 times an ordinary run's, from 500 million to ten billion]
    #[arg(long, value_name = "N", value_parser = values::positive)]
    pub max_steps: Option<u64>,
    /// End a run this many instructions after it is seeded; that is no failure
    #[arg(long, value_name = "N", value_parser = values::positive)]
    pub cut: Option<u64>,
    /// Make the guest's clock go this many times as fast [default: 1, a nanosecond for each instruction; for many runs of a timed test, more]
    #[arg(long, value_name = "X")]
    pub clock_rate: Option<ClockRate>,
    /// End a run after this much host time
    #[arg(long, value_name = "SECONDS", value_parser = values::duration)]
    pub timeout: Option<Duration>,
    /// Take the guest's standard input, or what the UART receives, from this file
    #[arg(long, value_name = "FILE")]
    pub stdin: Option<PathBuf>,
    /// Change to this directory before anything else
    #[arg(short = 'C', long, value_name = "DIR")]
    pub directory: Option<PathBuf>,

    #[command(flatten)]
    pub board: BoardArgs,

    /// The sysroot of a dynamically linked guest
    #[arg(
        short = 'L',
        long,
        value_name = "DIR",
        env = "QEMU_LD_PREFIX",
        value_parser = OsStringValueParser::new().map(PathBuf::from),
        help_heading = "Linux"
    )]
    pub sysroot: Option<PathBuf>,
    /// Set a variable in the guest's environment
    #[arg(short = 'E', long, value_name = "NAME=VALUE", help_heading = "Linux")]
    pub env: Vec<OsString>,
    /// Remove a variable from the guest's environment
    #[arg(short = 'U', long, value_name = "NAME", help_heading = "Linux")]
    pub unset: Vec<OsString>,
    /// Start from this environment instead of ours: the output of `env -0`, or /dev/null for none
    #[arg(long, value_name = "FILE", help_heading = "Linux")]
    pub env_file: Option<PathBuf>,
    /// The guest's argv[0]
    #[arg(short = '0', long, value_name = "NAME", help_heading = "Linux")]
    pub argv0: Option<OsString>,
    /// The limit of the main thread's stack, and so the default size of the others' [default: 8M]
    #[arg(long, value_name = "SIZE", value_parser = values::size, help_heading = "Linux", hide_short_help = true)]
    pub stack_size: Option<u64>,
    /// The kernel's release, as `uname -r` gives it
    #[arg(long, value_name = "RELEASE", value_parser = values::release, help_heading = "Linux", hide_short_help = true)]
    pub uname: Option<String>,
    /// Keep the guest's changes to files and disks in memory, as every run of many does
    #[arg(long, help_heading = "Machine")]
    pub overlay: bool,
    /// Treat atomics in matching libraries and functions as acquire and release, and search there less
    #[arg(long, value_name = "PATTERN", help_heading = "Linux")]
    pub trust: Vec<String>,
    /// Show each system call
    #[arg(long, help_heading = "Linux")]
    pub strace: bool,
}

/// Whether a command runs its guest once or many times.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Runs {
    /// With the host's own files, input and output.
    One,
    /// Each with the same input, a private overlay, and its output kept.
    Many,
}

impl GuestArgs {
    pub fn jit(&self) -> Jit {
        match (self.no_jit, self.eager_jit) {
            (true, _) => Jit::Never,
            (_, true) => Jit::Eager,
            _ => Jit::Hot,
        }
    }

    /// Does what must precede everything else, once.
    pub fn enter(&self) -> Result<(), Error> {
        self.model.validate();
        let Some(directory) = &self.directory else {
            return Ok(());
        };
        std::env::set_current_dir(directory).map_err(|error| {
            Error::new(format!("cannot change to {}: {error}", directory.display()))
        })
    }

    pub fn guest(
        &self,
        program: &Path,
        arguments: &[OsString],
        runs: Runs,
    ) -> Result<Guest, Error> {
        let mut guest = self.unfenced_guest(program, arguments, runs)?;
        guest.add_fences(&self.fence)?;
        Ok(guest)
    }

    pub fn unfenced_guest(
        &self,
        program: &Path,
        arguments: &[OsString],
        runs: Runs,
    ) -> Result<Guest, Error> {
        let mut guest = (self.board.open(program)?).map_or_else(|| open(program), Ok)?;
        self.board.apply(&mut guest)?;
        guest = guest
            .args(arguments)
            .strict(self.strict)
            .check(self.model.check);
        if let Some(bytes) = self.memory {
            guest = guest.memory(bytes);
        }
        let settings = &mut guest.settings;
        settings.harts = self.harts.map_or(settings.harts, usize::from);
        settings.model = self.model.model.unwrap_or(settings.model);
        settings.nmca_no_rule3 = self.model.nmca_no_rule3;
        settings.nmca_amo_bypass = self.model.nmca_amo_bypass;
        settings.isa = self.isa.unwrap_or(settings.isa);
        if let Some(bits) = self.vlen {
            let no_vectors = |_| values::bad_usage("--vlen needs an --isa with the V extension");
            settings.isa = settings.isa.with_vlen(bits).unwrap_or_else(no_vectors);
        }
        settings.coherent_fetch = self.coherent_fetch;
        settings.jit = self.jit();
        (settings.max_steps, settings.timeout) = (self.max_steps, self.timeout);
        (settings.cut, settings.clock_rate) = (self.cut, self.clock_rate);
        settings.capture = runs == Runs::Many;
        let misplaced = |what: &str| Err(Error::new(format!("{}: {what}", program.display())));
        match &mut guest.kind {
            Kind::Bare(_) if !arguments.is_empty() => {
                return misplaced("a bare-metal program takes no arguments");
            }
            Kind::Bare(options) => {
                let input = self.stdin.as_deref().map(read).transpose()?;
                options.input = input.unwrap_or_default().into();
                if self.overlay || runs == Runs::Many {
                    options.drives.iter_mut().for_each(DriveSpec::overlay);
                }
            }
            Kind::Linux(options) => self.describe_process(options, runs)?,
        }
        self.board.dump_tree(&guest)?;
        guest.weakened(&self.weaken)
    }

    fn describe_process(&self, options: &mut linux::Options, runs: Runs) -> Result<(), Error> {
        if let Some(name) = &self.argv0 {
            options.arguments[0].clone_from(name);
        }
        options.environment = self.environment()?;
        options.sysroot = self.sysroot.clone().filter(|it| !it.as_os_str().is_empty());
        (options.stack_size, options.release) = (self.stack_size, self.uname.clone());
        options.overlay = self.overlay || runs == Runs::Many;
        options.input = match (&self.stdin, runs) {
            (Some(path), _) => Input::fixed(read(path)?),
            (None, Runs::One) => Input::host(),
            (None, Runs::Many) => Input::recorded(),
        };
        options.strace = self.strace;
        options.trust.clone_from(&self.trust);
        Ok(())
    }

    fn environment(&self) -> Result<Vec<OsString>, Error> {
        let mut entries: Vec<OsString> = match &self.env_file {
            Some(path) => {
                let bytes = read(path)?;
                let entries = bytes
                    .split(|&byte| byte == 0)
                    .filter(|entry| !entry.is_empty());
                entries
                    .map(|entry| OsStr::from_bytes(entry).into())
                    .collect()
            }
            None => std::env::vars_os()
                .map(|(name, value)| [name, value].join(OsStr::new("=")))
                .collect(),
        };
        let name = |entry: &OsString| {
            entry
                .as_bytes()
                .split(|&byte| byte == b'=')
                .next()
                .map(<[u8]>::to_vec)
        };
        for (change, sets) in (self.unset.iter().map(|name| (name, false)))
            .chain(self.env.iter().map(|entry| (entry, true)))
        {
            entries.retain(|entry| name(entry) != name(change));
            entries.extend(sets.then(|| change.clone()));
        }
        Ok(entries)
    }
}

fn open(program: &Path) -> Result<Guest, Error> {
    let guest = Guest::open(program)?;
    Ok(match cache::lasting_copy(program, guest.elf.bytes()) {
        Some(copy) => Guest::open(copy)?.on_linux(|options| options.arguments[0] = program.into()),
        None => guest,
    })
}

/// Reads a file's bytes as they are, up to a limit.
pub fn read(path: &Path) -> Result<Vec<u8>, Error> {
    text::read_bytes(path, MAX_INPUT_FILE).map_err(Error::new)
}
