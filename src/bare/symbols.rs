//! What gives names to a guest's addresses: the files that are loaded, and those of `--symbols`.

use super::load::{self, Contents};
use super::{BootError, ExtraImage, MAX_RAM_SIZE, Options, RAM_BASE};
use crate::elf::{Elf, Image, KERNEL_LINK_ADDRESS, Module, kallsyms, system_map};
use crate::machine::Core;
use crate::memory::{PAGE_SIZE, page_of};
use crate::text;
use rustc_hash::FxHashSet;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

const MAX_FILE_SIZE: u64 = 2 << 30;

/// Where Linux puts modules.
pub const MODULE_AREA: Range<u64> = 0xffff_ffff_0000_0000..KERNEL_LINK_ADDRESS;

/// A raw kernel: its file, and its bytes as they are to be loaded.
pub type RawKernel<'a> = Option<(&'a Path, &'a mut Vec<u8>)>;

#[derive(Clone, Default)]
pub struct Symbols {
    images: Arc<Vec<Image>>,
    modules: Arc<Vec<Module>>,
    /// The pages of the module area that have been looked at, with their frames.
    seen: Arc<FxHashSet<(u64, u64)>>,
}

impl Symbols {
    /// Reads the files of `--symbols`. If none is the kernel's, its own table serves.
    pub fn read(options: &Options, mut kernel: RawKernel) -> Result<Self, BootError> {
        let (mut images, mut modules) = (Vec::new(), Vec::new());
        for file in &options.symbols {
            let bytes = text::read_bytes(&file.path, MAX_FILE_SIZE)?;
            load::refuse_compressed(&file.path, &bytes)?;
            if Module::is_one(&bytes) {
                modules.push(Module::parse(&file.path, &bytes)?);
            } else {
                images.push(image(file, bytes, options, &mut kernel)?);
            }
        }
        let has_kernel = (images.iter()).any(|it| it.linked(KERNEL_LINK_ADDRESS).is_some());
        if let Some((path, bytes)) = kernel.filter(|_| !has_kernel)
            && load::linux_image_size(bytes).is_some()
            && let Some(listing) = kallsyms::read(bytes)
        {
            let elf = Elf::from_listing(path, bytes, listing).into();
            images.push(Image { elf, bias: 0 });
        }
        Ok(Self {
            images: images.into(),
            modules: modules.into(),
            ..Self::default()
        })
    }

    /// Adds the files that are in RAM. A kernel runs where it was linked, wherever it is loaded.
    pub fn add_loaded(&mut self, loaded: &[Image]) {
        let as_run = |image: &Image| Image {
            elf: image.elf.clone(),
            bias: image.bias * u64::from(!is_kernel(&image.elf)),
        };
        // Those that the user names say more.
        Arc::make_mut(&mut self.images).extend(loaded.iter().map(as_run));
    }

    pub fn images(&self) -> &[Image] {
        &self.images
    }

    /// Looks for a module where a hart is about to fetch. No run depends on the result.
    #[inline]
    pub fn note_fetch(&mut self, core: &Core, address: u64, physical: u64) {
        let place = (page_of(address), page_of(physical));
        if !self.modules.is_empty() && MODULE_AREA.contains(&address) && !self.seen.contains(&place)
        {
            self.find_modules(core, place);
        }
    }

    #[cold]
    fn find_modules(&mut self, core: &Core, (address, frame): (u64, u64)) {
        Arc::make_mut(&mut self.seen).insert((address, frame));
        let mut page = [0; PAGE_SIZE as usize];
        core.peek(frame, &mut page);
        for found in self.modules.iter().flat_map(|it| it.find(address, &page)) {
            let images = Arc::make_mut(&mut self.images);
            images.retain(|it| !Arc::ptr_eq(&it.elf, &found.elf));
            images.insert(0, found);
        }
    }
}

/// Whether it is linked for the upper half of a virtual address space.
pub fn is_kernel(elf: &Elf) -> bool {
    let is_high = |address: u64| address >= RAM_BASE + MAX_RAM_SIZE;
    elf.segments().iter().any(|it| is_high(it.address))
}

/// An ELF file or a `System.map`.
fn image(
    ExtraImage { path, address }: &ExtraImage,
    bytes: Vec<u8>,
    options: &Options,
    kernel: &mut RawKernel,
) -> Result<Image, BootError> {
    let is_elf = bytes.starts_with(&object::elf::ELFMAG);
    let original = match text::decode(&bytes).filter(|_| !is_elf) {
        Some(text) => {
            let listing = system_map::parse(&text);
            let listing = listing.map_err(|error| BootError::file(path, error.to_string()))?;
            let image = kernel.as_ref().map_or(&[][..], |it| it.1);
            Elf::from_listing(path, image, listing)
        }
        None => Elf::parse(path, bytes)?.into_bare(),
    };
    let patched = options.patched(path);
    if let Some((name, bytes)) = kernel.as_mut().filter(|_| is_elf && is_kernel(&original)) {
        if !is_code_of(&original, bytes) {
            let problem = format!("its code is not that of {}", name.display());
            return Err(BootError::file(path, problem));
        }
        (patched.iter()).for_each(|patched| patch(bytes, &original, patched));
    }
    let elf = patched.unwrap_or_else(|| original.into());
    let bias = address.map_or(0, |at| at.wrapping_sub(start(&elf)));
    Ok(Image { elf, bias })
}

fn start(elf: &Elf) -> u64 {
    let addresses = elf.segments().iter().map(|segment| segment.address);
    addresses.min().unwrap_or_default()
}

/// Each byte of a vmlinux's code, with its offset in the raw image.
fn code(elf: &Elf) -> impl Iterator<Item = (usize, u8)> {
    let (segments, start) = (elf.segments().iter().filter(|it| it.executable), start(elf));
    segments.flat_map(move |it| {
        let first = (it.address - start) as usize;
        (first..=usize::MAX).zip(elf.data(it).iter().copied())
    })
}

/// An image may have been signed, or had its relocations applied, so nearly all is enough.
fn is_code_of(elf: &Elf, image: &[u8]) -> bool {
    let others = code(elf).filter(|&(at, byte)| image.get(at) != Some(&byte));
    others.count() <= code(elf).count() / 20
}

/// Makes the changes to a vmlinux in its raw image too.
fn patch(image: &mut [u8], original: &Elf, patched: &Elf) {
    for ((at, old), (_, new)) in code(original).zip(code(patched)) {
        if let Some(byte) = image.get_mut(at).filter(|_| old != new) {
            *byte = new;
        }
    }
}

impl Options {
    fn patched(&self, path: &Path) -> Option<Arc<Elf>> {
        let mut files = self.patched.iter();
        files.rfind(|it| it.path() == path).cloned()
    }

    /// A file to load, as `--weaken` has left it.
    pub(super) fn contents(&self, path: &Path) -> Result<Contents, BootError> {
        match self.patched(path) {
            Some(elf) => Ok(Contents::Elf(elf)),
            None => Contents::read(path, self.ram_size),
        }
    }

    /// Whether a change to this ELF file reaches the guest.
    pub fn can_patch(&self, elf: &Elf) -> bool {
        let mut loaded = (self.kernel.iter()).chain(self.images.iter().map(|it| &it.path));
        let is_raw = |path: &Path| !matches!(self.contents(path), Ok(Contents::Elf(_)));
        elf.bytes().starts_with(&object::elf::ELFMAG)
            && (loaded.any(|it| it == elf.path())
                || is_kernel(elf) && self.kernel.as_deref().is_some_and(is_raw))
    }
}
