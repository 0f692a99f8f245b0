//! Names for instructions that hold in every process and run, wherever their code is mapped.

use crate::elf::Image;
use rustc_hash::FxHasher;
use std::hash::Hasher;

const OFFSET_BITS: u32 = 40;

/// Files' numbers start here, above the top bits of any user address, and end below a kernel's.
const FIRST_FILE: u64 = 1 << 17;
const FILES: u64 = (1 << 23) - FIRST_FILE;

/// An instruction, as a file and an offset into it. Where code comes from no mapped file, as on
/// bare metal, the address space is its image.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Site(u64);

impl Site {
    /// How much of a file's start tells it from others. That takes in its build id.
    const HEAD: usize = 1024;

    /// The instruction at this address, in code that comes from no mapped file.
    pub const fn at(address: u64) -> Self {
        Self(address)
    }

    /// The first byte of a file. A copy of it under another name has the same sites.
    pub fn of_file(bytes: &[u8]) -> Self {
        let mut hasher = FxHasher::with_seed(bytes.len());
        hasher.write(&bytes[..bytes.len().min(Self::HEAD)]);
        Self((FIRST_FILE + hasher.finish() % FILES) << OFFSET_BITS)
    }

    /// The instruction at `address` in a program or library.
    pub fn in_image(image: &Image, address: u64) -> Option<Self> {
        let linked = image.linked(address)?;
        if !image.elf.is_linux() {
            return Some(Self::at(address));
        }
        let mut segments = image.elf.segments().iter();
        let segment = segments.find(|it| linked.wrapping_sub(it.address) < it.file_size)?;
        Some(Self::of_image(image).plus(segment.offset + (linked - segment.address)))
    }

    /// The instruction at `address` in whichever of these images holds it.
    pub fn find(images: &[Image], address: u64) -> Self {
        let site = |image| Self::in_image(image, address);
        images.iter().find_map(site).unwrap_or(Self::at(address))
    }

    /// Where it is, if its file is among these images.
    pub fn address(self, images: &[Image]) -> Option<u64> {
        if !(FIRST_FILE..FIRST_FILE + FILES).contains(&(self.0 >> OFFSET_BITS)) {
            return Some(self.0);
        }
        images.iter().find_map(|image| {
            let offset = self.0.wrapping_sub(Self::of_image(image).0);
            let mut segments = image.elf.segments().iter();
            let segment = segments.find(|it| offset.wrapping_sub(it.offset) < it.file_size)?;
            let linked = segment.address.wrapping_add(offset - segment.offset);
            Some(linked.wrapping_add(image.bias))
        })
    }

    /// The site this many bytes further on.
    #[inline(always)]
    pub fn plus(self, bytes: u64) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    /// A number for it alone. Its low twelve bits are those of the instruction's address.
    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0
    }

    fn of_image(image: &Image) -> Self {
        Self::of_file(image.elf.bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::elf::Elf;
    use std::sync::Arc;

    #[test]
    fn a_site_is_the_same_wherever_its_file_is_mapped() {
        let elf = |code: &[u8]| Arc::new(Elf::from_code("x", 0x1_0000, code, &Default::default()));
        let image = |code: &[u8], bias| Image {
            elf: elf(code),
            bias,
        };
        let (low, high) = ([image(&[1; 64], 0)], [image(&[1; 64], 0x7000_0000)]);
        let site = Site::find(&low, 0x1_0010);
        assert_eq!(site, Site::find(&high, 0x7001_0010));
        assert_eq!(site.address(&high), Some(0x7001_0010));

        let other = [image(&[2; 64], 0)];
        assert_ne!(site, Site::find(&other, 0x1_0010));
        assert_eq!(site.address(&other), None);
        assert_eq!(Site::find(&low, 0x9000).address(&other), Some(0x9000));
    }
}
