//! Bare metal: the privileged architecture, on a board laid out like QEMU's `virt`.
//!
//! It follows version 1.12 of the privileged manual, with M, S and U modes and Sv39.
//! `docs/bare-metal.md` lists each choice that the manual leaves open.

mod board;
mod counters;
mod csr;
mod device_tree;
mod fault;
mod htif;
mod load;
mod opensbi;
mod paging;
mod pmp;
mod privileged;
mod report;
mod signature;
mod triggers;

use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use crate::devices::Devices;
use crate::elf::{Elf, ElfError, Image};
use crate::isa::Reg;
use crate::machine::{Core, End, Platform, Settings};
use crate::memory::PAGE_SIZE;
use board::Board;
use htif::Htif;
use load::{Contents, Loader};

pub use signature::Signature;

pub const RAM_BASE: u64 = 0x8000_0000;
const DEFAULT_RAM_SIZE: u64 = 256 << 20;
const MAX_RAM_SIZE: u64 = 64 << 30;
/// Where firmware expects the next stage.
const KERNEL_BASE: u64 = RAM_BASE + (2 << 20);

/// What the board holds besides the program.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    pub ram_size: u64,
    pub images: Vec<ExtraImage>,
    /// The stage that firmware starts.
    pub kernel: Option<PathBuf>,
    /// The bytes that the UART and the HTIF console receive.
    pub input: Arc<[u8]>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            ram_size: DEFAULT_RAM_SIZE,
            images: Vec::new(),
            kernel: None,
            input: Arc::default(),
        }
    }
}

/// An ELF or raw file to load, written `FILE@ADDRESS`. An ELF needs no address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExtraImage {
    pub path: PathBuf,
    pub address: Option<u64>,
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
    #[error("{}: {problem}", path.display())]
    File { path: PathBuf, problem: String },
    #[error("the size of RAM must be a multiple of 4 KiB, from 4 KiB to {} GiB", MAX_RAM_SIZE >> 30)]
    RamSize,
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

/// Builds the board, with every hart about to run the program's first instruction in M-mode.
pub fn boot(
    elf: Arc<Elf>,
    options: &Options,
    settings: &Settings,
) -> Result<(Core, Box<dyn Platform>), BootError> {
    let ram_size = options.ram_size;
    if !(PAGE_SIZE..=MAX_RAM_SIZE).contains(&ram_size) || !ram_size.is_multiple_of(PAGE_SIZE) {
        return Err(BootError::RamSize);
    }
    let mut core = Core::new(settings, RAM_BASE, ram_size).map_err(BootError::Ram)?;
    let mut loader = Loader::new(&mut core, ram_size);
    let entry = loader.load(Contents::Elf(elf.clone()), None)?;
    let kernel = options.kernel.as_deref();
    let next_stage = kernel
        .map(|path| load_kernel(&mut loader, Contents::read(path, ram_size)?))
        .transpose()?;
    for image in &options.images {
        loader.load(Contents::read(&image.path, ram_size)?, image.address)?;
    }

    let mut tree = device_tree::generate(settings.harts as u32, settings.isa, ram_size)?;
    let info_offset = tree.len().next_multiple_of(8);
    tree.resize(info_offset, 0);
    tree.extend(opensbi::dynamic_info(next_stage.unwrap_or(KERNEL_BASE)));
    let tree = loader.load_high(&tree).ok_or(BootError::NoRoom)?;
    let images = loader.images;
    if !is_ram(&core, entry, 2) {
        let problem = format!("the entry point {entry:#x} lies outside RAM");
        return Err(BootError::file(elf.path(), problem));
    }

    *core.devices_mut() = Some(Devices::new(settings.harts, options.input.clone()));
    let htif = connect_htif(&mut core, &images, options.input.clone())?;
    for id in 0..settings.harts {
        let hart = &mut core.harts[id];
        hart.pc = entry;
        hart.set(Reg::A0, id as u64);
        hart.set(Reg::A1, tree);
        hart.set(Reg::x(12), tree + info_offset as u64);
        core.set_running(id, true);
    }
    core.request_seed();
    Ok((core, Box::new(Board::new(settings.harts, images, htif))))
}

/// Loads an ELF that was linked for RAM where it asks, and anything else at [`KERNEL_BASE`].
fn load_kernel(loader: &mut Loader, contents: Contents) -> Result<u64, BootError> {
    let placed = matches!(&contents, Contents::Elf(elf)
        if (RAM_BASE..RAM_BASE + MAX_RAM_SIZE).contains(&load::lowest_address(elf)));
    loader.load(contents, (!placed).then_some(KERNEL_BASE))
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
