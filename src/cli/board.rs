//! The options that describe a bare-metal board and what it boots.

use super::output;
use crate::bare::{self, DriveSpec, ExtraImage, Keyboard};
use crate::machine::{Cues, MAX_CUE_LENGTH};
use crate::run::{Error, Guest, Kind};
use crate::text::{self, ReportFile};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const MAX_KEYS_FILE: u64 = 256 << 20;

/// Where Debian, Ubuntu and QEMU install OpenSBI.
const INSTALLED_FIRMWARE: [&str; 2] = [
    "/usr/lib/riscv64-linux-gnu/opensbi/generic/fw_dynamic.bin",
    "/usr/share/qemu/opensbi-riscv64-generic-fw_dynamic.bin",
];

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Bare metal")]
pub struct BoardArgs {
    /// The firmware, raw or ELF, at 0x80000000; `none`, or `default` for an installed OpenSBI. PROG is then the kernel
    #[arg(long, value_name = "FILE")]
    pub bios: Option<PathBuf>,
    /// Load the stage that the firmware starts, at 0x80200000
    #[arg(long, value_name = "FILE")]
    pub kernel: Option<PathBuf>,
    /// The kernel's initial RAM disk
    #[arg(long, value_name = "FILE")]
    initrd: Option<PathBuf>,
    /// The kernel's command line
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    append: Option<String>,
    /// Use this flattened device tree instead of the board's own
    #[arg(long, value_name = "FILE")]
    dtb: Option<PathBuf>,
    /// Write the device tree that the guest would get, and run nothing
    #[arg(long, value_name = "FILE")]
    dump_dtb: Option<PathBuf>,
    /// Add a virtio disk from a raw image. Many runs, or one with --overlay, leave the file as it is
    #[arg(long, value_name = "FILE")]
    drive: Vec<DriveSpec>,
    /// Take names and lines from a vmlinux, a System.map, a module, or a program that the guest runs
    #[arg(long, value_name = "FILE")]
    symbols: Vec<ExtraImage>,
    /// Aim the search at these functions, source files, folders or modules, such as drivers/tty or 'kfifo_*'
    #[arg(long, value_name = "PATTERN")]
    search_in: Vec<String>,
    /// Type again what a replay command has recorded
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    keys: Option<PathBuf>,
    /// Load a further ELF or raw image
    #[arg(long, value_name = "FILE@ADDRESS")]
    load: Vec<ExtraImage>,
    /// Run in order until the guest prints this, and start every seed there
    #[arg(long, value_name = "TEXT", value_parser = cue, allow_hyphen_values = true)]
    start_at: Option<String>,
    /// A run passes when the guest prints this, and only then
    #[arg(long, value_name = "TEXT", value_parser = cue, allow_hyphen_values = true, help_heading = "Machine")]
    pass_on: Vec<String>,
    /// A run fails when the guest prints this
    #[arg(long, value_name = "TEXT", value_parser = cue, allow_hyphen_values = true, help_heading = "Machine")]
    fail_on: Vec<String>,
}

fn cue(text: &str) -> Result<String, String> {
    match text.bytes().filter(|&byte| byte != b'\r').count() {
        1..=MAX_CUE_LENGTH => Ok(text.into()),
        _ => Err(format!("the text must have 1 to {MAX_CUE_LENGTH} bytes")),
    }
}

impl BoardArgs {
    /// What stands for PROG, which may be left out when there is a kernel or firmware.
    pub fn program(&self, given: Option<&Path>) -> PathBuf {
        let program = given.or(self.kernel.as_deref()).or(self.bios.as_deref());
        program.map(Path::to_owned).unwrap_or_default()
    }

    /// The guest, if these options name its firmware or say that `program` is.
    pub fn open(&self, program: &Path) -> Result<Option<Guest>, Error> {
        let is_stand_in = [&self.kernel, &self.bios].contains(&&Some(program.into()));
        let kernel = match (&self.bios, &self.kernel) {
            (Some(_), Some(_)) if !is_stand_in => {
                return Err(Error::new(
                    "with --bios, give the kernel either as PROG or with --kernel",
                ));
            }
            (Some(_), None) if !is_stand_in => Some(program),
            (_, kernel) => kernel.as_deref(),
        };
        let (firmware, kernel) = match (self.bios.as_deref(), kernel) {
            (None, None) => return Ok(None),
            (None, Some(_)) if !is_stand_in => return Ok(None),
            (Some(bios), Some(kernel)) if bios == Path::new("none") => (kernel, None),
            (Some(bios), kernel) if bios != Path::new("default") => (bios, kernel),
            (_, kernel) => (installed_firmware()?, kernel),
        };
        Ok(Some(Guest::of_firmware(firmware, kernel)?))
    }

    /// Gives the guest all that these options describe.
    pub fn apply(&self, guest: &mut Guest) -> Result<(), Error> {
        guest.cues = Cues {
            start_at: self.start_at.clone(),
            pass_on: self.pass_on.clone(),
            fail_on: self.fail_on.clone(),
        };
        let Kind::Bare(options) = &mut guest.kind else {
            let Some(option) = self.first_for_a_board() else {
                return Ok(());
            };
            let program = guest.elf.path().display();
            return Err(Error::new(format!(
                "{program}: {option} is not for Linux programs; firmware goes after --bios"
            )));
        };
        if self.bios.is_none() {
            options.kernel.clone_from(&self.kernel);
        }
        options.images.clone_from(&self.load);
        options.initrd.clone_from(&self.initrd);
        options.append.clone_from(&self.append);
        options.dtb.clone_from(&self.dtb);
        options.symbols.clone_from(&self.symbols);
        options.search_in.clone_from(&self.search_in);
        options.drives.clone_from(&self.drive);
        options.keyboard = self.keys.as_deref().map(read_keys).transpose()?;
        let mut cues = guest.cues.start_at.iter().chain(&guest.cues.fail_on);
        if let Some(cue) = cues.find(|&cue| self.append.iter().any(|it| it.contains(cue))) {
            output::note(format_args!(
                "warning: {cue:?} is part of --append, and a kernel prints its command line"
            ));
        }
        Ok(())
    }

    fn first_for_a_board(&self) -> Option<&'static str> {
        let options = [
            ("--load", !self.load.is_empty()),
            ("--kernel", self.kernel.is_some()),
            ("--initrd", self.initrd.is_some()),
            ("--append", self.append.is_some()),
            ("--drive", !self.drive.is_empty()),
            ("--symbols", !self.symbols.is_empty()),
            ("--search-in", !self.search_in.is_empty()),
            ("--keys", self.keys.is_some()),
            ("--dtb", self.dtb.is_some()),
            ("--dump-dtb", self.dump_dtb.is_some()),
            ("--start-at", self.start_at.is_some()),
        ];
        options.iter().find(|it| it.1).map(|it| it.0)
    }

    /// With `--dump-dtb`, writes the tree and ends the process, as QEMU does.
    pub fn dump_tree(&self, guest: &Guest) -> Result<(), Error> {
        let (Some(path), Kind::Bare(options)) = (&self.dump_dtb, &guest.kind) else {
            return Ok(());
        };
        let tree = bare::tree(guest.elf.clone(), options, &guest.settings).map_err(Error::new)?;
        let mut file = ReportFile::create(path).map_err(Error::new)?;
        let written = file.write_all(&tree).map_err(|error| file.error(error));
        written.and_then(|()| file.finish()).map_err(Error::new)?;
        std::process::exit(0)
    }
}

fn read_keys(path: &Path) -> Result<Arc<Keyboard>, Error> {
    let arrivals = serde_json::from_str(&text::read(path, MAX_KEYS_FILE).map_err(Error::new)?);
    let problem = |error| Error::new(format!("{}: not a recording: {error}", path.display()));
    Ok(Arc::new(Keyboard::recorded(arrivals.map_err(problem)?)))
}

fn installed_firmware() -> Result<&'static Path, Error> {
    let mut paths = INSTALLED_FIRMWARE.into_iter().map(Path::new);
    paths.find(|path| path.is_file()).ok_or_else(|| {
        Error::new("no OpenSBI is installed; name the firmware with --bios, or say --bios none")
    })
}
