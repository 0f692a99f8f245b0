//! Reads 64-bit little-endian RISC-V executables and shared objects.

mod debug_file;
mod error;
pub mod kallsyms;
mod module;
mod symbols;
pub mod system_map;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use object::read::elf::{ElfFile64, FileHeader, ProgramHeader};
use object::{LittleEndian as LE, Object, ObjectSection, elf};

pub use error::ElfError;
use error::Problem;
pub use module::Module;
pub use symbols::Symbol;
use symbols::SymbolTable;
pub use system_map::KERNEL_LINK_ADDRESS;

type Header = elf::FileHeader64<LE>;

/// The largest file that is read, and the largest section that is decompressed.
const MAX_FILE_SIZE: u64 = 2 << 30;
/// Linkers write about ten program headers, and Linux accepts about a thousand.
const MAX_PROGRAM_HEADERS: usize = 1024;
/// Where RAM starts on the boards that bare-metal programs are linked for.
const BOARD_RAM: u64 = 0x8000_0000;

/// A loadable segment. Its file range is inside the file and its address ranges do not wrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub address: u64,
    pub physical: u64,
    pub offset: u64,
    pub file_size: u64,
    pub memory_size: u64,
    pub align: u64,
    pub readable: bool,
    pub writable: bool,
    pub executable: bool,
}

/// The decompressed contents of a section, and the address it was linked at.
pub struct Section<'a> {
    pub address: u64,
    pub data: Cow<'a, [u8]>,
}

/// A validated program or shared object. Addresses are as linked.
#[derive(Default)]
pub struct Elf {
    path: PathBuf,
    bytes: Vec<u8>,
    entry: u64,
    position_independent: bool,
    tso: bool,
    interpreter: Option<String>,
    /// A note says that glibc or Go built it for Linux.
    linux_note: bool,
    /// It is known to be firmware or a kernel, wherever it was linked.
    is_bare: bool,
    segments: Vec<Segment>,
    program_headers: (u64, u64, u64),
    symbols: OnceLock<SymbolTable>,
}

/// An ELF where the guest has it mapped: `bias` above the addresses it was linked at.
#[derive(Clone, Debug)]
pub struct Image {
    pub elf: Arc<Elf>,
    pub bias: u64,
}

impl Image {
    /// The address as linked of a guest address, if it lies in one of this image's segments.
    pub fn linked(&self, address: u64) -> Option<u64> {
        let linked = address.wrapping_sub(self.bias);
        let holds = |segment: &Segment| linked.wrapping_sub(segment.address) < segment.memory_size;
        self.elf.segments.iter().any(holds).then_some(linked)
    }
}

impl Elf {
    pub fn open(path: &Path) -> Result<Self, ElfError> {
        let is_program = |bytes: &[u8]| program_header(bytes).map(drop);
        let bytes = read(path, is_program).map_err(|problem| problem.in_file(path))?;
        Self::parse(path, bytes)
    }

    pub fn parse(name: &Path, bytes: Vec<u8>) -> Result<Self, ElfError> {
        let described = describe(&bytes).map_err(|problem| problem.in_file(name))?;
        Ok(Self {
            path: name.to_owned(),
            bytes,
            ..described
        })
    }

    /// An image of assembled code that starts at `origin`, with its labels as symbols.
    pub fn from_code(
        name: impl AsRef<Path>,
        origin: u64,
        code: &[u8],
        labels: &BTreeMap<String, u64>,
    ) -> Self {
        let size = code.len() as u64;
        Self {
            path: name.as_ref().to_owned(),
            bytes: code.to_vec(),
            entry: origin,
            segments: vec![Segment {
                address: origin,
                physical: origin,
                offset: 0,
                file_size: size,
                memory_size: size,
                align: 4,
                readable: true,
                writable: true,
                executable: true,
            }],
            symbols: SymbolTable::from_labels(labels, origin.saturating_add(size)).into(),
            ..Self::default()
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn entry(&self) -> u64 {
        self.entry
    }

    pub fn is_position_independent(&self) -> bool {
        self.position_independent
    }

    /// The dynamic linker that the program asks for.
    pub fn interpreter(&self) -> Option<&str> {
        self.interpreter.as_deref()
    }

    /// Whether it expects a Linux kernel rather than a bare board.
    pub fn is_linux(&self) -> bool {
        let is_low = || self.entry < BOARD_RAM && self.symbol("tohost").is_none();
        !self.is_bare && (self.interpreter.is_some() || self.linux_note || is_low())
    }

    /// The same file with some of its instructions changed.
    pub fn with_bytes(&self, bytes: Vec<u8>) -> Self {
        Self {
            bytes,
            path: self.path.clone(),
            interpreter: self.interpreter.clone(),
            segments: self.segments.clone(),
            symbols: self.symbols.clone(),
            ..*self
        }
    }

    /// The same file, taken to run on a bare board.
    pub fn into_bare(mut self) -> Self {
        self.is_bare = true;
        self
    }

    /// Whether it is flagged as needing Ztso.
    pub fn is_tso(&self) -> bool {
        self.tso
    }

    /// The loadable segments that occupy memory, in file order. There is at least one.
    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// The part of a segment that the file holds. The rest is zero.
    pub fn data(&self, segment: &Segment) -> &[u8] {
        file_range(&self.bytes, segment.offset, segment.file_size).unwrap_or_default()
    }

    /// The file offset, entry size and count of the program headers.
    pub fn program_headers(&self) -> (u64, u64, u64) {
        self.program_headers
    }

    /// The section of this name, unless it is missing or damaged.
    pub fn section(&self, name: &str) -> Option<Section<'_>> {
        let file = ElfFile64::<LE>::parse(self.bytes()).ok()?;
        let section = file.section_by_name(name)?;
        let stored = section.compressed_data().ok()?;
        if stored.uncompressed_size > MAX_FILE_SIZE {
            return None;
        }
        Some(Section {
            address: section.address(),
            data: stored.decompress().ok()?,
        })
    }

    /// Functions, variables and labels, by address.
    pub fn symbols(&self) -> &[Symbol] {
        self.table().all()
    }

    /// The symbol of this name. A global one wins over a local one.
    pub fn symbol(&self, name: &str) -> Option<&Symbol> {
        self.table().named(name)
    }

    /// The symbol that covers an address. A label with no size reaches to the next symbol.
    pub fn symbol_at(&self, address: u64) -> Option<&Symbol> {
        self.table().at(address)
    }

    fn table(&self) -> &SymbolTable {
        self.symbols.get_or_init(|| SymbolTable::parse(&self.bytes))
    }
}

impl fmt::Debug for Elf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Elf").field(&self.path).finish()
    }
}

/// `check` sees the header before the rest is read.
fn read(path: &Path, check: fn(&[u8]) -> Result<(), Problem>) -> Result<Vec<u8>, Problem> {
    // Asked before opening, because opening a FIFO waits for a writer.
    let metadata = fs::metadata(path)?;
    if metadata.is_dir() {
        return Err(Problem::Directory);
    } else if !metadata.is_file() {
        return Err(Problem::NotRegular);
    }
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    let header_size = size_of::<Header>() as u64;
    file.by_ref().take(header_size).read_to_end(&mut bytes)?;
    check(&bytes)?;
    if metadata.len() > MAX_FILE_SIZE {
        return Err(Problem::TooLarge);
    }
    bytes
        .try_reserve_exact(metadata.len() as usize)
        .map_err(std::io::Error::from)?;
    file.take(MAX_FILE_SIZE).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Checks that the bytes start with the header of an RV64 ELF.
fn identify(bytes: &[u8]) -> Result<&Header, Problem> {
    match bytes {
        [] => return Err(Problem::Empty),
        [b'#', b'!', ..] => return Err(Problem::Script),
        _ if bytes.starts_with(b"!<arch>") => return Err(Problem::Archive),
        _ if !bytes.starts_with(&elf::ELFMAG) => return Err(Problem::NotElf),
        _ => {}
    }
    // These fields lie at the same place in every class of ELF.
    let Some(&[_, _, _, _, class, order, .., low, high]) = bytes.first_chunk::<20>() else {
        return Err(Problem::Truncated("the header"));
    };
    let big_endian = order == elf::ELFDATA2MSB.0;
    let machine = match big_endian {
        true => u16::from_be_bytes([low, high]),
        false => u16::from_le_bytes([low, high]),
    };
    if machine != elf::EM_RISCV.0 {
        return Err(Problem::Machine(elf::Machine(machine)));
    } else if class == elf::ELFCLASS32.0 {
        return Err(Problem::Rv32);
    } else if big_endian {
        return Err(Problem::BigEndian);
    } else if bytes.len() < size_of::<Header>() {
        return Err(Problem::Truncated("the header"));
    }
    Header::parse(bytes).map_err(|_| Problem::Damaged("the header is invalid"))
}

/// The header, if it is that of a program that we can run.
fn program_header(bytes: &[u8]) -> Result<&Header, Problem> {
    let header = identify(bytes)?;
    match header.e_type(LE) {
        elf::ET_EXEC | elf::ET_DYN => Ok(header),
        elf::ET_REL => Err(Problem::Relocatable),
        elf::ET_CORE => Err(Problem::CoreDump),
        _ => Err(Problem::Damaged("the file type is unknown")),
    }
}

/// Everything about an ELF but its name and bytes.
fn describe(bytes: &[u8]) -> Result<Elf, Problem> {
    let header = program_header(bytes)?;
    let count = usize::from(header.e_phnum(LE));
    let entry_size = usize::from(header.e_phentsize(LE));
    if count > MAX_PROGRAM_HEADERS {
        return Err(Problem::TooManySegments(count));
    } else if count > 0 && entry_size != size_of::<elf::ProgramHeader64<LE>>() {
        return Err(Problem::Damaged("the program headers have the wrong size"));
    }
    let mut described = Elf {
        entry: header.e_entry(LE),
        position_independent: header.e_type(LE) == elf::ET_DYN,
        tso: header.e_flags(LE).0 & elf::EF_RISCV_TSO.0 != 0,
        program_headers: (header.e_phoff(LE), entry_size as u64, count as u64),
        ..Elf::default()
    };
    let programs = header.program_headers(LE, bytes);
    for program in programs.map_err(|_| Problem::Truncated("the program headers"))? {
        match program.p_type(LE) {
            elf::PT_LOAD if program.p_memsz(LE) > 0 => {
                described.segments.push(segment(program, bytes)?);
            }
            elf::PT_INTERP => {
                let name = program.interpreter(LE, bytes).ok().flatten();
                let name = name.ok_or(Problem::Truncated("the name of the dynamic linker"))?;
                described.interpreter = Some(String::from_utf8_lossy(name).into_owned());
            }
            elf::PT_NOTE => described.linux_note |= has_linux_note(program, bytes),
            _ => {}
        }
    }
    if described.segments.is_empty() {
        return Err(Problem::NothingToLoad);
    }
    Ok(described)
}

fn segment(program: &elf::ProgramHeader64<LE>, bytes: &[u8]) -> Result<Segment, Problem> {
    let has = |flag: elf::ProgramFlags| program.p_flags(LE).0 & flag.0 != 0;
    let segment = Segment {
        address: program.p_vaddr(LE),
        physical: program.p_paddr(LE),
        offset: program.p_offset(LE),
        file_size: program.p_filesz(LE),
        memory_size: program.p_memsz(LE),
        align: program.p_align(LE),
        readable: has(elf::PF_R),
        writable: has(elf::PF_W),
        executable: has(elf::PF_X),
    };
    let highest = segment.address.max(segment.physical);
    if segment.file_size > 0 && file_range(bytes, segment.offset, segment.file_size).is_none() {
        Err(Problem::Truncated("a segment"))
    } else if segment.file_size > segment.memory_size {
        Err(Problem::Damaged("a segment is larger than its memory"))
    } else if highest.checked_add(segment.memory_size).is_none() {
        Err(Problem::Damaged("a segment runs past the last address"))
    } else {
        Ok(segment)
    }
}

fn has_linux_note(program: &elf::ProgramHeader64<LE>, bytes: &[u8]) -> bool {
    const MAX_NOTES: usize = 64;
    let notes = program.notes(LE, bytes).ok().flatten().into_iter();
    let mut notes = notes.flatten().map_while(Result::ok).take(MAX_NOTES);
    notes.any(|note| {
        note.name() == elf::ELF_NOTE_GO
            || (note.name() == elf::ELF_NOTE_GNU && note.n_type(LE) == elf::NT_GNU_ABI_TAG)
    })
}

fn file_range(bytes: &[u8], offset: u64, size: u64) -> Option<&[u8]> {
    let rest = bytes.get(usize::try_from(offset).ok()?..)?;
    rest.get(..usize::try_from(size).ok()?)
}
