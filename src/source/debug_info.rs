//! One ELF's DWARF: lines, inlined calls and compilation units.

use std::cell::OnceCell;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use gimli::{AttributeValue, Dwarf, LittleEndian, Reader as _, Unit, UnitRef};

use super::frame::normalize;
use super::names::{demangle, printable};
use super::variables::Static;
use super::{Frame, Location, Reader};
use crate::elf::Elf;
use crate::isa::{Inst, Isa, decode};

/// addr2line recurses once per nested entry, so deeper trees could overflow the stack.
const MAX_NESTING: isize = 512;

pub(super) struct DebugInfo {
    dwarf: Arc<Dwarf<Reader>>,
    context: addr2line::Context<Reader>,
    /// By offset.
    units: OnceCell<Vec<Unit<Reader>>>,
    pub statics: OnceCell<Vec<Static>>,
}

/// The contents of a section and its address. A missing one is empty.
pub(super) fn section(elf: &Elf, name: &str) -> (Reader, u64) {
    let (data, address) = match elf.section(name) {
        Some(section) => (Arc::from(section.data), section.address),
        None => (Arc::default(), 0),
    };
    (Reader::new(data, LittleEndian), address)
}

impl DebugInfo {
    pub fn load(elf: &Elf) -> Option<Self> {
        let mut dwarf = Dwarf::load(|id| gimli::Result::Ok(section(elf, id.name()).0)).ok()?;
        dwarf.populate_abbreviations_cache(gimli::AbbreviationsCacheStrategy::Duplicates);
        let mut headers = dwarf.units();
        while let Ok(Some(header)) = headers.next() {
            if nests_too_deeply(&dwarf, &header) == Ok(true) {
                return None;
            }
        }
        let dwarf = Arc::new(dwarf);
        Some(Self {
            context: addr2line::Context::from_arc_dwarf(dwarf.clone()).ok()?,
            dwarf,
            units: OnceCell::new(),
            statics: OnceCell::new(),
        })
    }

    pub fn frames(&self, pc: u64) -> Vec<Frame> {
        let frame = |found: addr2line::Frame<'_, Reader>| Frame {
            function: found
                .function
                .and_then(|f| Some(demangle(&f.raw_name().ok()?))),
            location: found.location.as_ref().and_then(Location::new),
        };
        self.raw_frames(pc).map(frame).collect()
    }

    pub fn compiler(&self, pc: u64) -> Option<String> {
        let unit = self.unit_at(pc)?;
        let root = unit.entry(unit.header.root_offset()).ok()?;
        let producer = string(unit, root.attr_value(gimli::DW_AT_producer)?)?;
        let name = producer.split(" -").next()?;
        Some(name.trim_end_matches(';').to_owned())
    }

    pub fn addresses(&self, elf: &Elf, file: &Path, line: u32) -> Vec<u64> {
        let file = normalize(file);
        let file: PathBuf = file
            .components()
            .skip_while(|&c| c == Component::ParentDir)
            .collect();
        let is_wanted = |frame: addr2line::Frame<'_, Reader>| {
            let location = frame.location.filter(|found| found.line == Some(line));
            let location = location.as_ref().and_then(Location::new);
            location.is_some_and(|location| location.file.ends_with(&file))
        };
        let mut found = Vec::new();
        let mut pc = 0;
        for range in self.code_that_mentions(&file) {
            pc = range.start.max(pc);
            while let Some(low_byte) = code_at(elf, pc).first().filter(|_| pc < range.end) {
                if self.raw_frames(pc).any(is_wanted) {
                    found.push(pc);
                }
                pc = pc.saturating_add(if low_byte & 3 == 3 { 4 } else { 2 });
            }
        }
        found
    }

    pub fn unit_at(&self, pc: u64) -> Option<UnitRef<'_, Reader>> {
        self.context.find_dwarf_and_unit(pc).skip_all_loads()
    }

    pub fn units(&self) -> impl Iterator<Item = UnitRef<'_, Reader>> {
        self.parsed_units().iter().map(|u| u.unit_ref(&self.dwarf))
    }

    /// The unit that holds an offset into `.debug_info`.
    pub fn unit_holding(&self, offset: usize) -> Option<UnitRef<'_, Reader>> {
        let units = self.parsed_units();
        let after = units.partition_point(|unit| unit.header.offset().0 <= offset);
        Some(units[..after].last()?.unit_ref(&self.dwarf))
    }

    pub fn raw_frames(&self, pc: u64) -> impl Iterator<Item = addr2line::Frame<'_, Reader>> {
        let mut frames = self.context.find_frames(pc).skip_all_loads().ok();
        std::iter::from_fn(move || frames.as_mut()?.next().ok()?)
    }

    fn parsed_units(&self) -> &[Unit<Reader>] {
        self.units.get_or_init(|| {
            let mut headers = self.dwarf.units();
            let headers = std::iter::from_fn(|| headers.next().ok()?);
            headers.filter_map(|h| self.dwarf.unit(h).ok()).collect()
        })
    }

    /// The code of the units whose line tables list a file of this name, by start address.
    fn code_that_mentions(&self, file: &Path) -> Vec<Range<u64>> {
        let mut code = Vec::new();
        for unit in self.units() {
            let tables = unit.line_program.iter();
            let files = tables.flat_map(|table| table.header().file_names());
            let mut names = files.filter_map(|entry| string(unit, entry.path_name()));
            if names.any(|name| Path::new(&name).file_name() == file.file_name())
                && let Ok(mut ranges) = unit.unit_ranges()
            {
                let ranges = std::iter::from_fn(|| ranges.next().ok()?);
                // The linker moves the code that it discards to address 0.
                code.extend(ranges.filter(|r| r.begin != 0).map(|r| r.begin..r.end));
            }
        }
        code.sort_by_key(|range| range.start);
        code
    }
}

pub(super) fn string(unit: UnitRef<'_, Reader>, value: AttributeValue<Reader>) -> Option<String> {
    Some(printable(
        &unit.attr_string(value).ok()?.to_string_lossy().ok()?,
    ))
}

pub(super) fn instruction_at(elf: &Elf, pc: u64) -> Option<Inst> {
    let bytes = code_at(elf, pc).iter().take(4).rev();
    decode(
        bytes.fold(0, |bits, &byte| bits << 8 | u32::from(byte)),
        Isa::ALL,
    )
}

/// The file's bytes from `pc` to the end of its segment.
fn code_at(elf: &Elf, pc: u64) -> &[u8] {
    let mut segments = elf.segments().iter().filter(|segment| segment.executable);
    let segment = segments.find(|segment| pc.wrapping_sub(segment.address) < segment.file_size);
    segment.map_or(&[], |s| &elf.data(s)[(pc - s.address) as usize..])
}

fn nests_too_deeply(
    dwarf: &Dwarf<Reader>,
    header: &gimli::UnitHeader<Reader>,
) -> gimli::Result<bool> {
    let abbreviations = dwarf.abbreviations(header)?;
    let mut entries = header.entries_raw(&abbreviations, None)?;
    let mut shallowest = 0;
    while !entries.is_empty() {
        shallowest = entries.next_depth().min(shallowest);
        if entries.next_depth() - shallowest > MAX_NESTING {
            return Ok(true);
        } else if let Some(abbreviation) = entries.read_abbreviation()? {
            entries.skip_attributes(abbreviation.attributes())?;
        }
    }
    Ok(false)
}
