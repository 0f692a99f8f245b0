//! Bare metal: the privileged architecture, on a board laid out like QEMU's `virt`.
//!
//! It follows version 1.12 of the privileged manual, with M, S and U modes, Sv39 and Sv48.
//! `docs/bare-metal.md` lists each choice that the manual leaves open.

mod board;
pub mod chosen;
mod counters;
mod csr;
mod delay;
mod device_tree;
mod drives;
mod fault;
mod htif;
mod keyboard;
mod load;
mod opensbi;
mod paging;
mod pmp;
mod privileged;
mod report;
mod scope;
mod signature;
mod symbols;
mod tlb;
mod triggers;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use crate::allowance;
use crate::devices::{Devices, Disk, MAX_DRIVES};
use crate::elf::{Elf, ElfError, Image};
use crate::isa::Reg;
use crate::machine::{Core, End, Platform, Settings};
use crate::memory::PAGE_SIZE;
use crate::text::{self, TextError};
use board::Board;
use htif::Htif;
use load::{Contents, Loader};
use scope::Scope;
use symbols::Symbols;

pub use drives::DriveSpec;
pub use keyboard::{Arrival, Feed, Keyboard};
pub use signature::Signature;

pub const RAM_BASE: u64 = 0x8000_0000;
const DEFAULT_RAM_SIZE: u64 = 256 << 20;
const MAX_RAM_SIZE: u64 = 64 << 30;
/// Where firmware expects the next stage.
const KERNEL_BASE: u64 = RAM_BASE + (2 << 20);
/// The initial RAM disk lies half of RAM above the kernel's start, or at most this far.
const MAX_INITRD_DISTANCE: u64 = 512 << 20;
/// The device tree starts at the last multiple of this that has room for it.
const TREE_ALIGNMENT: u64 = 2 << 20;
/// Linux maps no larger tree.
const MAX_TREE_SIZE: u64 = 2 << 20;

/// What the board holds besides the program.
#[derive(Clone, Debug)]
pub struct Options {
    pub ram_size: u64,
    pub images: Vec<ExtraImage>,
    /// The program is firmware, which lies at the start of RAM unless it was linked for RAM.
    pub is_bios: bool,
    /// The stage that firmware starts.
    pub kernel: Option<PathBuf>,
    pub initrd: Option<PathBuf>,
    /// The kernel's command line.
    pub append: Option<String>,
    /// A device tree to use instead of the board's own.
    pub dtb: Option<PathBuf>,
    /// The bytes that the UART and the HTIF console receive.
    pub input: Arc<[u8]>,
    /// What the UART receives after those.
    pub keyboard: Option<Arc<Keyboard>>,
    pub drives: Vec<DriveSpec>,
    /// Files that only name the guest's code.
    pub symbols: Vec<ExtraImage>,
    /// Patterns for the functions, source files and modules that the search is for.
    pub search_in: Vec<String>,
    /// These stand for the files at their paths.
    pub patched: Vec<Arc<Elf>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            ram_size: DEFAULT_RAM_SIZE,
            images: Vec::new(),
            is_bios: false,
            kernel: None,
            initrd: None,
            append: None,
            dtb: None,
            input: Arc::default(),
            keyboard: None,
            drives: Vec::new(),
            symbols: Vec::new(),
            search_in: Vec::new(),
            patched: Vec::new(),
        }
    }
}

/// An ELF or raw file to load, written `FILE@ADDRESS`. An ELF needs no address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExtraImage {
    pub path: PathBuf,
    pub address: Option<u64>,
}

impl ExtraImage {
    /// The text that reads as this.
    pub fn written(&self) -> OsString {
        let mut written = OsString::from(&self.path);
        written.extend(self.address.map(|it| OsString::from(format!("@{it:#x}"))));
        written
    }
}

impl FromStr for ExtraImage {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let split = text.rsplit_once('@');
        let (path, address) = match split.filter(|_| !Path::new(text).exists()) {
            None => (text, None),
            Some((path, written)) => {
                let digits = written.to_ascii_lowercase().replace('_', "");
                let address = match digits.strip_prefix("0x") {
                    Some(hex) => u64::from_str_radix(hex, 16),
                    None => digits.parse(),
                };
                let problem = |_| format!("{written:?} is not an address such as 0x80200000");
                (path, Some(address.map_err(problem)?))
            }
        };
        Ok(Self {
            path: path.into(),
            address,
        })
    }
}

/// Why a bare-metal program cannot be started.
#[derive(Debug, thiserror::Error)]
pub enum BootError {
    #[error(transparent)]
    Elf(#[from] ElfError),
    #[error(transparent)]
    Unreadable(#[from] TextError),
    #[error("{}: {problem}", path.display())]
    File { path: PathBuf, problem: String },
    #[error("the size of RAM must be a multiple of 4 KiB, from 4 KiB to {} GiB", MAX_RAM_SIZE >> 30)]
    RamSize,
    #[error("the board has room for {MAX_DRIVES} drives")]
    Drives,
    #[error(
        "--search-in {0}: no function, source file or module has that name; --symbols gives their names"
    )]
    Scope(String),
    #[error("cannot reserve the guest's RAM: {0}")]
    Ram(#[source] io::Error),
    #[error("RAM has no room left for the device tree; --memory sets the size")]
    NoRoom,
    #[error("cannot generate the device tree: {0}")]
    DeviceTree(#[from] vm_fdt::Error),
}

impl BootError {
    fn file(path: &Path, problem: impl Into<String>) -> Self {
        Self::File {
            path: path.to_owned(),
            problem: problem.into(),
        }
    }
}

/// Opens raw or ELF firmware as a program.
pub fn open_firmware(path: &Path) -> Result<Elf, BootError> {
    Ok(match Contents::read(path, MAX_RAM_SIZE)? {
        Contents::Elf(elf) => Arc::into_inner(elf).expect("it has just been read"),
        Contents::Raw(path, bytes) => Elf::from_code(path, RAM_BASE, &bytes, &Default::default()),
    }
    .into_bare())
}

/// Whether a file that looks like a Linux program is firmware that can run at any address.
pub fn is_movable_firmware(elf: &Elf) -> bool {
    elf.is_position_independent() && elf.entry() == 0 && allowance::opensbi::find(elf).is_some()
}

/// Builds the board, with every hart about to run the program's first instruction in M-mode.
pub fn boot(
    elf: Arc<Elf>,
    options: &Options,
    settings: &Settings,
) -> Result<(Core, Box<dyn Platform>), BootError> {
    let (mut core, loaded) = load_all(elf, options, settings)?;
    let open = |DriveSpec { path, writes }: &DriveSpec| {
        let problem = |error| BootError::file(path, format!("cannot use it as a disk: {error}"));
        Disk::open(path, *writes).map_err(problem)
    };
    let disks = options.drives.iter().map(open).collect::<Result<_, _>>()?;
    *core.devices_mut() = Some(Devices::new(settings.harts, options.input.clone(), disks));
    let htif = connect_htif(&mut core, &loaded.images, options.input.clone())?;
    for id in 0..settings.harts {
        let hart = &mut core.harts[id];
        hart.pc = loaded.entry;
        hart.set(Reg::A0, id as u64);
        hart.set(Reg::A1, loaded.tree_address);
        hart.set(Reg::x(12), loaded.info_address);
        core.set_running(id, true);
    }
    let scope = Scope::new(options, loaded.symbols.images())?;
    let board = Board::new(
        settings,
        options,
        loaded.images,
        loaded.symbols,
        scope,
        htif,
    );
    Ok((core, Box::new(board)))
}

/// The device tree that [`boot`] gives the guest.
pub fn tree(elf: Arc<Elf>, options: &Options, settings: &Settings) -> Result<Vec<u8>, BootError> {
    Ok(load_all(elf, options, settings)?.1.tree)
}

struct Loaded {
    images: Vec<Image>,
    symbols: Symbols,
    entry: u64,
    tree: Vec<u8>,
    tree_address: u64,
    info_address: u64,
}

/// Puts everything into RAM, at the places where QEMU does.
fn load_all(
    elf: Arc<Elf>,
    options: &Options,
    settings: &Settings,
) -> Result<(Core, Loaded), BootError> {
    let ram_size = options.ram_size;
    if !(PAGE_SIZE..=MAX_RAM_SIZE).contains(&ram_size) || !ram_size.is_multiple_of(PAGE_SIZE) {
        return Err(BootError::RamSize);
    } else if options.drives.len() > MAX_DRIVES {
        return Err(BootError::Drives);
    }
    let mut core = Core::new(settings, RAM_BASE, ram_size).map_err(BootError::Ram)?;
    let mut loader = Loader::new(&mut core, ram_size);
    let entry = match options.is_bios {
        true => loader.load_stage(Contents::Elf(elf.clone()), RAM_BASE)?,
        false => loader.load(Contents::Elf(elf.clone()), None)?,
    };
    let kernel = options.kernel.as_deref();
    let mut kernel = kernel.map(|path| options.contents(path)).transpose()?;
    let raw = match &mut kernel {
        Some(Contents::Raw(path, bytes)) => Some((&**path, bytes)),
        _ => None,
    };
    let mut symbols = Symbols::read(options, raw)?;
    let next_stage = match kernel {
        Some(kernel) => loader.load_stage(kernel, KERNEL_BASE)?,
        None => KERNEL_BASE,
    };
    for image in &options.images {
        loader.load(options.contents(&image.path)?, image.address)?;
    }

    let mut chosen = Vec::new();
    if let Some(path) = &options.initrd {
        let address = next_stage.saturating_add((ram_size / 2).min(MAX_INITRD_DISTANCE));
        let range = loader.load_data(path, address)?;
        chosen.push(("linux,initrd-start", range.start.to_be_bytes().into()));
        chosen.push(("linux,initrd-end", range.end.to_be_bytes().into()));
    }
    if let Some(line) = &options.append {
        chosen.push(("bootargs", line.bytes().chain([0]).collect()));
    }
    let tree = match &options.dtb {
        Some(path) => text::read_bytes(path, MAX_TREE_SIZE)?,
        None => device_tree::generate(settings, options)?,
    };
    let mut tree = chosen::set(&tree, &chosen).map_err(|error| {
        let path = options.dtb.as_deref().unwrap_or(elf.path());
        BootError::file(path, error.to_string())
    })?;

    // Firmware grows the tree where it lies, so the record for `fw_dynamic` keeps away from it.
    let info: Vec<u8> = opensbi::dynamic_info(next_stage).collect();
    let (tree_address, info_address) = match loader.load_high(&tree, TREE_ALIGNMENT) {
        Some(address) => (address, loader.load_high(&info, 8)),
        None => {
            tree.resize(tree.len().next_multiple_of(8), 0);
            let both = loader.load_high(&[&tree[..], &info].concat(), PAGE_SIZE);
            let address = both.ok_or(BootError::NoRoom)?;
            (address, Some(address + tree.len() as u64))
        }
    };
    symbols.add_loaded(&loader.images);
    let loaded = Loaded {
        symbols,
        images: loader.images,
        entry,
        tree,
        tree_address,
        info_address: info_address.ok_or(BootError::NoRoom)?,
    };
    if !is_ram(&core, entry, 2) {
        let problem = format!("the entry point {entry:#x} lies outside RAM");
        return Err(BootError::file(elf.path(), problem));
    }
    Ok((core, loaded))
}

/// Serves the first image that defines `tohost`.
fn connect_htif(
    core: &mut Core,
    images: &[Image],
    input: Arc<[u8]>,
) -> Result<Option<Htif>, BootError> {
    for image in images {
        let find = |name: &str| {
            let Some(symbol) = image.elf.symbol(name) else {
                return Ok(None);
            };
            let physical = load::physical(image, symbol.address);
            let problem = || format!("{name} at {physical:#x} lies outside RAM");
            (is_ram(core, physical, 8).then_some(Some(physical)))
                .ok_or_else(|| BootError::file(image.elf.path(), problem()))
        };
        if let Some(tohost) = find("tohost")? {
            let fromhost = find("fromhost")?;
            return Ok(Some(Htif::new(core, tohost, fromhost, input)));
        }
    }
    Ok(None)
}

fn is_ram(core: &Core, physical: u64, length: u64) -> bool {
    let holds = |address| core.peek(address, &mut [0]);
    length == 0 || holds(physical) && physical.checked_add(length - 1).is_some_and(holds)
}

/// The end that a guest's exit code asks for. A failure never becomes 0.
fn exit(code: u64) -> End {
    End::Exit(match code as u8 {
        0 => u8::from(code != 0),
        low => low,
    })
}
