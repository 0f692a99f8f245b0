//! A Linux kernel module: linked far enough to read its symbols and lines, and recognised in RAM.
//!
//! The kernel chooses where each section goes as it loads a module. So each section of code is an
//! image of its own, and is found by its bytes when a hart first fetches from it.

use super::error::{ElfError, Problem};
use super::{Elf, Image, Segment};
use object::read::elf::{FileHeader, SectionHeader, Sym};
use object::{LittleEndian as LE, SectionIndex, elf};
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

const MAX_SIZE: usize = 256 << 20;
const MAX_CODE_SIZE: u64 = 32 << 20;
const MAX_RELOCATIONS: usize = 1 << 25;

/// Sections are linked at their file offsets above this.
const BASE: u64 = 0x1000_0000;

/// Where `sh_addr` and `st_value` lie in their records.
const SECTION_ADDRESS: usize = 16;
const SYMBOL_VALUE: usize = 8;

/// A stretch of this many bytes that no relocation touches can tell where a section lies.
const ANCHOR: usize = 12;

/// A kernel patches a few other instructions, so only this many bytes in a hundred must match.
const LEAST_MATCH: usize = 85;

pub struct Module {
    path: PathBuf,
    bytes: Vec<u8>,
    /// Where the code lies in the file, and its image once it has been found.
    sections: Vec<(Range<usize>, OnceLock<Arc<Elf>>)>,
    is_relocated: Vec<bool>,
    /// Their file offsets; `None` for one that is not unique.
    anchors: FxHashMap<[u8; ANCHOR], Option<usize>>,
}

impl Module {
    pub fn is_one(bytes: &[u8]) -> bool {
        super::identify(bytes).is_ok_and(|header| header.e_type(LE) == elf::ET_REL)
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self, ElfError> {
        let mut module = Self {
            path: path.into(),
            bytes: bytes.into(),
            sections: Vec::new(),
            is_relocated: vec![false; bytes.len()],
            anchors: FxHashMap::default(),
        };
        let problem = Problem::Damaged("its sections or relocations are invalid, or too large");
        (module.link(bytes)).ok_or_else(|| problem.in_file(path))?;
        for (code, _) in &module.sections {
            for at in code.clone().step_by(2).filter(|at| at + ANCHOR <= code.end) {
                if let Some(&anchor) = bytes[at..].first_chunk()
                    && !module.is_relocated[at..at + ANCHOR].contains(&true)
                {
                    let known = module.anchors.entry(anchor);
                    known.and_modify(|it| *it = None).or_insert(Some(at));
                }
            }
        }
        Ok(module)
    }

    /// Gives sections and symbols their addresses, and applies the debug sections' relocations.
    fn link(&mut self, file: &[u8]) -> Option<()> {
        let header = super::identify(file)
            .ok()
            .filter(|_| file.len() <= MAX_SIZE)?;
        let sections = header.sections(LE, file).ok()?;
        let symbols = sections.symbols(LE, file, elf::SHT_SYMTAB).ok()?;
        let offset_of = |record: *const u8| record.addr() - file.as_ptr().addr();
        let has = |section: &elf::SectionHeader64<LE>, flag: elf::SectionFlags| {
            section.sh_flags(LE).0 & flag.0 != 0
        };
        let address_of = |section: &elf::SectionHeader64<LE>| match section.sh_type(LE) {
            _ if !has(section, elf::SHF_ALLOC) => 0,
            // It has no room in the file, and must not take the names of what follows it there.
            elf::SHT_NOBITS => BASE + MAX_SIZE as u64,
            _ => BASE.wrapping_add(section.sh_offset(LE)),
        };
        let mut code_size = 0;
        for section in sections.iter() {
            let at = offset_of((&raw const *section).cast()) + SECTION_ADDRESS;
            self.bytes[at..at + 8].copy_from_slice(&address_of(section).to_le_bytes());
            let code = section.data(LE, file).ok()?;
            if has(section, elf::SHF_EXECINSTR) && !code.is_empty() {
                let start = offset_of(code.as_ptr());
                (self.sections).push((start..start + code.len(), OnceLock::new()));
                code_size =
                    Some(code_size + code.len() as u64).filter(|&it| it <= MAX_CODE_SIZE)?;
            }
        }
        let mut values = Vec::new();
        for symbol in symbols.iter() {
            let section = sections.section(SectionIndex(symbol.st_shndx(LE).0.into()));
            let value = (section.map_or(0, address_of)).wrapping_add(symbol.st_value(LE));
            let at = offset_of((&raw const *symbol).cast()) + SYMBOL_VALUE;
            self.bytes[at..at + 8].copy_from_slice(&value.to_le_bytes());
            values.push(value);
        }
        let mut left = MAX_RELOCATIONS;
        for section in sections.iter() {
            let Some((relocations, _)) = section.rela(LE, file).ok()? else {
                continue;
            };
            left = left.checked_sub(relocations.len())?;
            let target = sections.section(section.info_link(LE)).ok()?;
            let data = target.data(LE, file).ok()?;
            if data.is_empty() || has(target, elf::SHF_COMPRESSED) {
                continue;
            }
            let start = offset_of(data.as_ptr());
            for relocation in relocations {
                let at = start.checked_add(relocation.r_offset.get(LE) as usize)?;
                let (place, kind) = (at..start + data.len(), relocation.r_type(LE, false));
                let value = values.get(relocation.r_sym(LE, false) as usize)?;
                let value = value.wrapping_add_signed(relocation.r_addend.get(LE));
                if !has(target, elf::SHF_ALLOC) {
                    relocate(self.bytes.get_mut(place)?, kind, value);
                } else {
                    let place = self.is_relocated.get_mut(place)?.iter_mut();
                    place.take(extent(kind)).for_each(|it| *it = true);
                }
            }
        }
        Some(())
    }

    /// Its sections of code that this page holds a part of. The page lies at `address`.
    pub fn find(&self, address: u64, page: &[u8]) -> Vec<Image> {
        // Each anchor tells the section, and which file offset the page's start would have.
        let place = |(within, window): (usize, &[u8])| {
            let at = (*self.anchors.get(window)?)?;
            let section = self.sections.iter().position(|it| it.0.contains(&at))?;
            Some((section, at as i64 - within as i64))
        };
        let windows = page.windows(ANCHOR).enumerate().step_by(2);
        let mut places: Vec<_> = windows.filter_map(place).collect();
        places.sort_unstable();
        places.dedup();
        places.retain(|&(section, start)| self.matches(&self.sections[section].0, start, page));
        let image = |(section, start): (usize, i64)| Image {
            elf: self.image(section),
            bias: address.wrapping_sub(BASE.wrapping_add_signed(start)),
        };
        places.into_iter().map(image).collect()
    }

    fn matches(&self, code: &Range<usize>, start: i64, page: &[u8]) -> bool {
        let own = (page.iter().zip(start..)).filter(|(_, at)| code.contains(&(*at as usize)));
        let fixed = own.filter(|(_, at)| !self.is_relocated[*at as usize]);
        let (same, all) = fixed.fold((0, 0), |(same, all), (&byte, at)| {
            (same + usize::from(self.bytes[at as usize] == byte), all + 1)
        });
        all >= 2 * ANCHOR && 100 * same >= LEAST_MATCH * all
    }

    fn image(&self, section: usize) -> Arc<Elf> {
        let (code, image) = &self.sections[section];
        let (offset, size) = (code.start as u64, code.len() as u64);
        let new = || Elf {
            path: self.path.clone(),
            bytes: self.bytes.clone(),
            is_bare: true,
            segments: vec![Segment {
                address: BASE + offset,
                physical: BASE + offset,
                offset,
                file_size: size,
                memory_size: size,
                align: 2,
                readable: true,
                writable: false,
                executable: true,
            }],
            ..Elf::default()
        };
        image.get_or_init(|| new().into()).clone()
    }
}

/// How many bytes of code a relocation changes.
fn extent(kind: elf::RelocationType) -> usize {
    match kind {
        elf::R_RISCV_RELAX | elf::R_RISCV_ALIGN => 0,
        elf::R_RISCV_RVC_BRANCH | elf::R_RISCV_RVC_JUMP => 2,
        elf::R_RISCV_CALL | elf::R_RISCV_CALL_PLT | elf::R_RISCV_64 => 8,
        _ => 4,
    }
}

/// Applies one of the relocations that debug sections have, at the start of `place`.
fn relocate(place: &mut [u8], kind: elf::RelocationType, value: u64) {
    let negated = value.wrapping_neg();
    let (bits, keeps, change) = match kind {
        elf::R_RISCV_SET6 => (6, false, value),
        elf::R_RISCV_SET8 => (8, false, value),
        elf::R_RISCV_SET16 => (16, false, value),
        elf::R_RISCV_SET32 | elf::R_RISCV_32 => (32, false, value),
        elf::R_RISCV_64 => (64, false, value),
        elf::R_RISCV_ADD8 => (8, true, value),
        elf::R_RISCV_ADD16 => (16, true, value),
        elf::R_RISCV_ADD32 => (32, true, value),
        elf::R_RISCV_ADD64 => (64, true, value),
        elf::R_RISCV_SUB6 => (6, true, negated),
        elf::R_RISCV_SUB8 => (8, true, negated),
        elf::R_RISCV_SUB16 => (16, true, negated),
        elf::R_RISCV_SUB32 => (32, true, negated),
        elf::R_RISCV_SUB64 => (64, true, negated),
        elf::R_RISCV_SET_ULEB128 => return change_leb128(place, |_| value),
        elf::R_RISCV_SUB_ULEB128 => return change_leb128(place, |it| it.wrapping_sub(value)),
        _ => return,
    };
    let (mut word, mask) = ([0; 8], u64::MAX >> (64 - bits));
    let size = usize::div_ceil(bits, 8).min(place.len());
    word[..size].copy_from_slice(&place[..size]);
    let old = u64::from_le_bytes(word);
    let new = (old * u64::from(keeps)).wrapping_add(change);
    place[..size].copy_from_slice(&(old & !mask | new & mask).to_le_bytes()[..size]);
}

/// The number keeps its length.
fn change_leb128(place: &mut [u8], change: impl Fn(u64) -> u64) {
    let Some(last) = place.iter().take(10).position(|byte| byte & 0x80 == 0) else {
        return;
    };
    let digits = place[..=last].iter().rev();
    let mut value = change(digits.fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)));
    for byte in &mut place[..=last] {
        *byte = *byte & 0x80 | value as u8 & 0x7f;
        value >>= 7;
    }
}
