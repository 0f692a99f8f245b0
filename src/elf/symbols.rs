//! An ELF's symbols, by name and by address.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use object::read::elf::{FileHeader, SectionHeader, Sym};
use object::{LittleEndian as LE, SectionIndex, elf};

use super::Header;
use super::system_map::Listed;

/// Names may share bytes in the file, so their total is bounded apart from its size.
const MAX_NAME_BYTES: usize = 512 << 20;
/// How many labels may lie between an address and the start of the function that holds it.
const MAX_INNER_LABELS: usize = 64;

/// A function, variable or label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Symbol {
    /// As the linker knows it: not demangled.
    pub name: String,
    pub address: u64,
    /// Zero for a label.
    pub size: u64,
    /// Also true of a label in code.
    pub is_function: bool,
    pub is_global: bool,
    section_end: u64,
}

/// Sorted by address. Of those at one address, the best name for it comes last.
#[derive(Clone, Default)]
pub(super) struct SymbolTable(Vec<Symbol>);

impl SymbolTable {
    /// A program runs without its symbols, so a damaged table counts as none.
    pub fn parse(bytes: &[u8]) -> Self {
        Self::sorted(read(bytes).unwrap_or_default())
    }

    pub fn from_labels(labels: &BTreeMap<String, u64>, section_end: u64) -> Self {
        let symbol = |(name, &address): (&String, &u64)| Symbol {
            name: name.clone(),
            address,
            size: 0,
            is_function: true,
            is_global: true,
            section_end,
        };
        Self::sorted(labels.iter().map(symbol).collect())
    }

    /// Each symbol reaches to the next, and the last for `last_size`.
    pub fn from_listing(mut listing: Vec<Listed>, last_size: u64) -> Self {
        listing.sort_by_key(|it| Reverse(it.address));
        let (mut start, mut end) = (None, 0);
        let symbol = |it: Listed| {
            if start != Some(it.address) {
                let next = start.replace(it.address);
                end = next.unwrap_or(it.address.saturating_add(last_size));
            }
            Symbol {
                name: it.name,
                address: it.address,
                size: end - it.address,
                is_function: b"tTwW".contains(&it.kind),
                is_global: it.kind.is_ascii_uppercase(),
                section_end: end,
            }
        };
        Self::sorted(listing.into_iter().map(symbol).collect())
    }

    fn sorted(mut symbols: Vec<Symbol>) -> Self {
        symbols.sort_by_cached_key(|symbol| {
            let underscores = symbol.name.bytes().take_while(|&c| c == b'_').count();
            let rank = (symbol.size > 0, Reverse(underscores), symbol.is_global);
            (symbol.address, rank, Reverse(symbol.name.len()))
        });
        Self(symbols)
    }

    pub fn all(&self) -> &[Symbol] {
        &self.0
    }

    pub fn named(&self, name: &str) -> Option<&Symbol> {
        let matches = self.0.iter().filter(|symbol| symbol.name == name);
        matches.min_by_key(|symbol| !symbol.is_global)
    }

    pub fn at(&self, address: u64) -> Option<&Symbol> {
        let below = &self.0[..self.0.partition_point(|symbol| symbol.address <= address)];
        let mut nearby = below.iter().rev().take(MAX_INNER_LABELS);
        let label = below.last().filter(|symbol| symbol.size == 0);
        nearby
            .find(|symbol| address - symbol.address < symbol.size)
            .or(label.filter(|label| address < label.section_end))
    }
}

fn read(bytes: &[u8]) -> object::Result<Vec<Symbol>> {
    let sections = Header::parse(bytes)?.sections(LE, bytes)?;
    let mut table = sections.symbols(LE, bytes, elf::SHT_SYMTAB)?;
    if table.is_empty() {
        table = sections.symbols(LE, bytes, elf::SHT_DYNSYM)?;
    }
    let mut symbols = Vec::new();
    let mut name_bytes = 0;
    for raw in table.iter() {
        let kind = raw.st_type();
        let wanted = matches!(
            kind,
            elf::STT_NOTYPE | elf::STT_OBJECT | elf::STT_FUNC | elf::STT_GNU_IFUNC
        );
        if !wanted || raw.is_undefined(LE) {
            continue;
        }
        let name = table.symbol_name(LE, raw)?;
        name_bytes += name.len();
        if name_bytes > MAX_NAME_BYTES {
            break;
        } else if is_assembler_mark(name) {
            continue;
        }
        let section = sections.section(SectionIndex(raw.st_shndx(LE).0.into()));
        let (in_code, section_end) = section.map_or((false, 0), |section| {
            let in_code = section.sh_flags(LE).0 & elf::SHF_EXECINSTR.0 != 0;
            let end = section.sh_addr(LE).saturating_add(section.sh_size(LE));
            (in_code, end)
        });
        symbols.push(Symbol {
            name: String::from_utf8_lossy(name).into_owned(),
            address: raw.st_value(LE),
            size: raw.st_size(LE),
            is_function: match kind {
                elf::STT_NOTYPE => in_code,
                _ => kind != elf::STT_OBJECT,
            },
            is_global: !raw.is_local(),
            section_end,
        });
    }
    Ok(symbols)
}

/// Mapping symbols and local labels say nothing to a reader.
fn is_assembler_mark(name: &[u8]) -> bool {
    matches!(name, [] | [b'$', b'x' | b'd', ..] | [b'.', b'L', ..])
}
