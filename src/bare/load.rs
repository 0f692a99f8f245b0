//! Puts programs and raw images into RAM.

use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{BootError, MAX_RAM_SIZE, RAM_BASE};
use crate::elf::{Elf, Image, Segment};
use crate::machine::Core;
use crate::memory::PAGE_SIZE;
use crate::text;

/// The largest image.
const MAX_FILE_SIZE: u64 = 2 << 30;

/// How gzip, xz and zstd files start.
const COMPRESSED: [&[u8]; 3] = [b"\x1f\x8b\x08", b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd"];

/// The contents of a file that may or may not be an ELF.
pub enum Contents {
    Elf(Arc<Elf>),
    Raw(PathBuf, Vec<u8>),
}

impl Contents {
    /// A raw image that is larger than RAM is refused unread.
    pub fn read(path: &Path, ram_size: u64) -> Result<Self, BootError> {
        let unreadable = |error| BootError::file(path, format!("cannot read it: {error}"));
        let metadata = fs::metadata(path).map_err(unreadable)?;
        if !metadata.is_file() {
            return Err(BootError::file(path, "it is not a regular file"));
        }
        let mut magic = Vec::new();
        (File::open(path).and_then(|file| file.take(4).read_to_end(&mut magic)))
            .map_err(unreadable)?;
        let problem = if magic == object::elf::ELFMAG {
            return Ok(Self::Elf(Elf::open(path)?.into_bare().into()));
        } else if magic.is_empty() {
            "the file is empty".into()
        } else if metadata.len() > MAX_FILE_SIZE {
            let limit = MAX_FILE_SIZE >> 30;
            format!("the file is too large: the limit is {limit} GiB")
        } else if metadata.len() > ram_size {
            "the image is larger than RAM; --memory sets the size".into()
        } else {
            return Ok(Self::Raw(path.into(), fs::read(path).map_err(unreadable)?));
        };
        Err(BootError::file(path, problem))
    }
}

/// The lowest physical address that an ELF asks for.
pub fn lowest_address(elf: &Elf) -> u64 {
    let addresses = elf.segments().iter().map(|segment| segment.physical);
    addresses.min().unwrap_or_default()
}

pub fn refuse_compressed(path: &Path, bytes: &[u8]) -> Result<(), BootError> {
    match COMPRESSED.iter().any(|it| bytes.starts_with(it)) {
        true => Err(BootError::file(path, "it is compressed; unpack it first")),
        false => Ok(()),
    }
}

/// The memory that a Linux `Image` takes, with its zeroed data, if these bytes are one.
pub fn linux_image_size(bytes: &[u8]) -> Option<u64> {
    let size = bytes.get(16..)?.first_chunk()?;
    (bytes.get(56..60)? == b"RSC\x05").then(|| u64::from_le_bytes(*size))
}

/// Where an address as linked lies in RAM.
pub fn physical(image: &Image, linked: u64) -> u64 {
    let mut segments = image.elf.segments().iter();
    let holder = segments.find(|s| linked.wrapping_sub(s.address) < s.memory_size);
    let physical = holder.map_or(linked, |s| s.physical + (linked - s.address));
    physical.wrapping_add(image.bias)
}

/// Fills RAM, and remembers what lies where.
pub struct Loader<'a> {
    core: &'a mut Core,
    ram: Range<u64>,
    taken: Vec<(Range<u64>, PathBuf)>,
    pub images: Vec<Image>,
}

impl<'a> Loader<'a> {
    pub fn new(core: &'a mut Core, ram_size: u64) -> Self {
        Self {
            core,
            ram: RAM_BASE..RAM_BASE + ram_size,
            taken: Vec::new(),
            images: Vec::new(),
        }
    }

    /// Loads a file so that it starts at `address`, or else an ELF where it was linked.
    /// Returns its entry point.
    pub fn load(&mut self, contents: Contents, address: Option<u64>) -> Result<u64, BootError> {
        match (contents, address) {
            (Contents::Elf(elf), _) => {
                let bias = address.map_or(0, |at| at.wrapping_sub(lowest_address(&elf)));
                self.load_elf(Image { elf, bias })
            }
            (Contents::Raw(path, bytes), Some(address)) => {
                let size = linux_image_size(&bytes).unwrap_or(0);
                let size = size.max(bytes.len() as u64);
                let range = self.vacancy(&path, "the image", address, size)?;
                self.taken.push((range, path));
                self.copy(address, &bytes);
                Ok(address)
            }
            (Contents::Raw(path, _), None) => Err(BootError::file(
                &path,
                "not an ELF file; give a raw image an address, as in FILE@0x80200000",
            )),
        }
    }

    /// Loads a stage of the boot: an ELF that was linked for RAM where it asks, and anything else
    /// at `address`. Returns its entry point.
    pub fn load_stage(&mut self, contents: Contents, address: u64) -> Result<u64, BootError> {
        let is_placed = match &contents {
            Contents::Elf(elf) => {
                (RAM_BASE - PAGE_SIZE..RAM_BASE + MAX_RAM_SIZE).contains(&lowest_address(elf))
            }
            Contents::Raw(path, bytes) => refuse_compressed(path, bytes).map(|()| false)?,
        };
        self.load(contents, (!is_placed).then_some(address))
    }

    /// Loads a file's bytes as they are, on the first free pages from `address` on.
    pub fn load_data(&mut self, path: &Path, address: u64) -> Result<Range<u64>, BootError> {
        let bytes = text::read_bytes(path, MAX_FILE_SIZE)?;
        if bytes.is_empty() {
            return Err(BootError::file(path, "the file is empty"));
        }
        let (mut start, size) = (address.min(self.ram.end), bytes.len() as u64);
        while let Some((taken, _)) = self.occupant(&(start..start + size)) {
            start = taken.end.next_multiple_of(PAGE_SIZE);
        }
        let range = self.vacancy(path, "the image", start, size)?;
        self.taken.push((range.clone(), path.into()));
        self.copy(start, &bytes);
        Ok(range)
    }

    /// Puts bytes at the highest multiple of `alignment` above all images, or for an alignment of
    /// at most a page, between them.
    pub fn load_high(&mut self, bytes: &[u8], alignment: u64) -> Option<u64> {
        let mut end = self.ram.end;
        loop {
            let start = end.checked_sub(bytes.len() as u64)? / alignment * alignment;
            match self.occupant(&(start..end)) {
                _ if start < self.ram.start => return None,
                Some(_) if alignment > PAGE_SIZE => return None,
                Some((range, _)) => end = range.start,
                None => {
                    (self.taken).push((start..start + bytes.len() as u64, PathBuf::new()));
                    self.copy(start, bytes);
                    return Some(start);
                }
            }
        }
    }

    fn load_elf(&mut self, image: Image) -> Result<u64, BootError> {
        let elf = &image.elf;
        let mut ranges = Vec::new();
        for segment in elf.segments() {
            let start = segment.physical.wrapping_add(image.bias);
            let skipped = headers_below_ram(elf, segment, start);
            let (start, size) = (start + skipped, segment.memory_size - skipped);
            ranges.push(self.vacancy(elf.path(), "a segment", start, size)?);
            self.copy(start, &elf.data(segment)[skipped as usize..]);
        }
        let owned = ranges.into_iter().map(|r| (r, elf.path().to_owned()));
        self.taken.extend(owned);
        let entry = physical(&image, elf.entry());
        self.images.push(image);
        Ok(entry)
    }

    /// Checks that these bytes lie in RAM and belong to no earlier file.
    fn vacancy(
        &self,
        path: &Path,
        what: &str,
        start: u64,
        size: u64,
    ) -> Result<Range<u64>, BootError> {
        let range = start..start.saturating_add(size);
        let problem = if range.start < self.ram.start {
            format!(
                "lies outside RAM ({:#x?}); RAM starts at {RAM_BASE:#x}",
                self.ram
            )
        } else if range.end > self.ram.end {
            format!(
                "lies outside RAM ({:#x?}); --memory sets the size",
                self.ram
            )
        } else if let Some((other, owner)) = self.occupant(&range) {
            format!("overlaps {} at {other:#x?}", owner.display())
        } else {
            return Ok(range);
        };
        let problem = format!("{what} at {range:#x?} {problem}");
        Err(BootError::file(path, problem))
    }

    fn occupant(&self, range: &Range<u64>) -> Option<&(Range<u64>, PathBuf)> {
        (self.taken.iter()).find(|(taken, _)| taken.start < range.end && range.start < taken.end)
    }

    fn copy(&mut self, mut physical: u64, mut bytes: &[u8]) {
        let mut page = [0; PAGE_SIZE as usize];
        while !bytes.is_empty() {
            let offset = physical % PAGE_SIZE;
            let (now, later) = bytes.split_at(bytes.len().min((PAGE_SIZE - offset) as usize));
            self.core.peek(physical - offset, &mut page);
            page[offset as usize..][..now.len()].copy_from_slice(now);
            self.core.new_page(physical - offset, &page);
            (physical, bytes) = (physical + now.len() as u64, later);
        }
    }
}

/// How many bytes of a segment lie below RAM and hold only the ELF headers. A linker puts them
/// there when given `-Ttext=0x80000000` and no script.
fn headers_below_ram(elf: &Elf, segment: &Segment, start: u64) -> u64 {
    let below = RAM_BASE.saturating_sub(start);
    let (table, entry_size, count) = elf.program_headers();
    let headers = table.saturating_add(entry_size * count);
    let padding = elf.data(segment).get(headers as usize..below as usize);
    match padding {
        Some(padding) if segment.offset == 0 && padding.iter().all(|&byte| byte == 0) => below,
        _ => 0,
    }
}
