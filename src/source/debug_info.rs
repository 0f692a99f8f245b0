//! One ELF's DWARF: lines, inlined calls and compilation units.

use std::cell::{OnceCell, RefCell};
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use gimli::{AttributeValue, Dwarf, LittleEndian, Reader as _, Unit, UnitRef};
use rustc_hash::FxHashMap;

use super::frame::{is_library_file, normalize};
use super::names::{demangle, printable};
use super::split::Splits;
use super::variables::Static;
use super::{Frame, Language, Location, Reader};
use crate::elf::Elf;
use crate::isa::{Inst, Isa, decode};

/// addr2line recurses once per nested entry, so deeper trees could overflow the stack.
const MAX_NESTING: isize = 512;

type SplitUnit = (Arc<Dwarf<Reader>>, Unit<Reader>);

pub(super) struct DebugInfo {
    dwarf: Arc<Dwarf<Reader>>,
    context: addr2line::Context<Reader>,
    /// By offset.
    units: OnceCell<Vec<Unit<Reader>>>,
    splits: Splits,
    split_units: OnceCell<Vec<SplitUnit>>,
    /// How many components tell each path from the program's others.
    distinct: RefCell<FxHashMap<PathBuf, usize>>,
    pub statics: OnceCell<Vec<Static>>,
}

/// The contents of a section and its address. A missing one is empty.
pub(super) fn section(elf: &Elf, name: &str) -> (Reader, u64) {
    let (data, address) = match elf.section(name).filter(|_| !name.is_empty()) {
        Some(section) => (Arc::from(section.data), section.address),
        None => (Arc::default(), 0),
    };
    (Reader::new(data, LittleEndian), address)
}

impl DebugInfo {
    /// `holder` has the sections. It is the program itself, or its separate debug file.
    pub fn load(program: &Elf, holder: &Elf) -> Option<Self> {
        let load = |elf| Dwarf::load(|id| gimli::Result::Ok(section(elf, id.name()).0)).ok();
        let (mut dwarf, common) = (load(holder)?, holder.supplementary_file());
        if let Some(common) = common.as_ref().and_then(load).filter(is_shallow) {
            dwarf.set_sup(common);
        }
        dwarf.populate_abbreviations_cache(gimli::AbbreviationsCacheStrategy::Duplicates);
        let dwarf = Arc::new(Some(dwarf).filter(is_shallow)?);
        Some(Self {
            context: addr2line::Context::from_arc_dwarf(dwarf.clone()).ok()?,
            dwarf,
            units: OnceCell::new(),
            splits: Splits::beside(program),
            split_units: OnceCell::new(),
            distinct: RefCell::default(),
            statics: OnceCell::new(),
        })
    }

    pub fn frames(&self, pc: u64) -> Vec<Frame> {
        let frame = |found: addr2line::Frame<'_, Reader>| Frame {
            function: found
                .function
                .and_then(|f| Some(demangle(&f.raw_name().ok()?))),
            location: (found.location.as_ref().and_then(Location::new)).map(|location| Location {
                shown: self.distinct_components(&location.file),
                ..location
            }),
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

    pub fn language(&self, pc: u64) -> Option<Language> {
        let unit = self.unit_at(pc)?;
        let root = unit.entry(unit.header.root_offset()).ok()?;
        let AttributeValue::Language(language) = root.attr_value(gimli::DW_AT_language)? else {
            return None;
        };
        (language.static_string()?.contains("C_plus_plus")).then_some(Language::Cpp)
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
        self.splits.resolve(self.context.find_dwarf_and_unit(pc))
    }

    pub fn units(&self) -> impl Iterator<Item = UnitRef<'_, Reader>> {
        self.parsed_units().iter().map(|u| u.unit_ref(&self.dwarf))
    }

    /// All units, with those that are split off. Their order does not change.
    pub fn all_units(&self) -> impl Iterator<Item = UnitRef<'_, Reader>> {
        let split = self.split_units.get_or_init(|| {
            let skeletons = self.parsed_units().iter();
            (skeletons.filter_map(|unit| self.splits.unit(&self.dwarf, unit))).collect()
        });
        (self.units()).chain(split.iter().map(|(part, unit)| unit.unit_ref(part)))
    }

    /// The unit that holds an offset into `.debug_info`.
    pub fn unit_holding(&self, offset: usize) -> Option<UnitRef<'_, Reader>> {
        let units = self.parsed_units();
        let after = units.partition_point(|unit| unit.header.offset().0 <= offset);
        Some(units[..after].last()?.unit_ref(&self.dwarf))
    }

    pub fn raw_frames(&self, pc: u64) -> impl Iterator<Item = addr2line::Frame<'_, Reader>> {
        let mut frames = self.splits.resolve(self.context.find_frames(pc)).ok();
        std::iter::from_fn(move || frames.as_mut()?.next().ok()?)
    }

    fn parsed_units(&self) -> &[Unit<Reader>] {
        self.units.get_or_init(|| {
            let mut headers = self.dwarf.units();
            let headers = std::iter::from_fn(|| headers.next().ok()?);
            headers.filter_map(|h| self.dwarf.unit(h).ok()).collect()
        })
    }

    /// How much of a path's end tells it from the program's other files of that name.
    fn distinct_components(&self, file: &Path) -> usize {
        let count = || {
            let others = self.units().flat_map(|unit| namesakes(unit, file));
            let others = others.filter(|other| other != file && !is_library_file(other));
            let shared = |other: PathBuf| {
                let pairs = other.iter().rev().zip(file.iter().rev());
                pairs.take_while(|(a, b)| a == b).count()
            };
            others.map(shared).max().unwrap_or(0) + 1
        };
        let mut known = self.distinct.borrow_mut();
        *known.entry(file.to_owned()).or_insert_with(count)
    }

    /// The code of the units whose line tables list a file of this name, by start address.
    fn code_that_mentions(&self, file: &Path) -> Vec<Range<u64>> {
        let mut code = Vec::new();
        for unit in self.units() {
            if !namesakes(unit, file).is_empty()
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

/// The files in a unit's line table that have the name of this one.
fn namesakes(unit: UnitRef<'_, Reader>, file: &Path) -> Vec<PathBuf> {
    fn path(bytes: &Reader) -> &Path {
        Path::new(OsStr::from_bytes(bytes))
    }
    let Some(header) = unit.line_program.as_ref().map(|table| table.header()) else {
        return Vec::new();
    };
    let whole = |entry: &gimli::FileEntry<Reader>| {
        let name = unit.attr_string(entry.path_name()).ok();
        let name = name.filter(|name| path(name).file_name() == file.file_name())?;
        let folder = entry
            .directory(header)
            .filter(|_| entry.directory_index() != 0);
        let folder = folder.and_then(|folder| unit.attr_string(folder).ok());
        let parts = unit.comp_dir.iter().chain(&folder).chain([&name]);
        Some(normalize(&parts.map(path).collect::<PathBuf>()))
    };
    header.file_names().iter().filter_map(whole).collect()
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

pub(super) fn is_shallow(dwarf: &Dwarf<Reader>) -> bool {
    let mut headers = dwarf.units();
    let mut headers = std::iter::from_fn(|| headers.next().ok()?);
    headers.all(|header| nests_too_deeply(dwarf, &header) != Ok(true))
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
