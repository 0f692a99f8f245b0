//! What the board knows of OpenSBI.
//!
//! Version 1.1 is wrong under RVWMO. Its secondary harts wait for the boot hart's flag and then
//! read their scratch space with no fence between, so they may see it empty and hang. Users want
//! their own bugs first, so its accesses stay in order unless the run is strict.

use std::ops::Range;

use super::load;
use super::privileged::Mode;
use crate::elf::Image;

/// A line of its banner. Stripped builds have no symbol to go by.
const MARK: &[u8] = b"Runtime SBI Version       : %d.%d";

/// Where OpenSBI's own code lies, if this image is OpenSBI. A payload has a section of its own.
pub fn code(image: &Image) -> Option<Range<u64>> {
    let constants = image.elf.section(".rodata")?.data;
    let is_opensbi = constants.windows(MARK.len()).any(|text| text == MARK);
    let text = image.elf.section(".text").filter(|_| is_opensbi)?;
    let start = load::physical(image, text.address);
    Some(start..start.saturating_add(text.data.len() as u64))
}

/// What `fw_dynamic` expects `a2` to point at.
pub fn dynamic_info(next_stage: u64) -> impl Iterator<Item = u8> {
    let magic = u32::from_le_bytes(*b"OSBI").into();
    let (version, mode, options, boot_hart) = (2, Mode::Supervisor as u64, 0, 0);
    let fields = [magic, version, next_stage, mode, options, boot_hart];
    fields.into_iter().flat_map(u64::to_le_bytes)
}
