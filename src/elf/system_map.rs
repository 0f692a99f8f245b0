//! A Linux kernel's symbols without its ELF file: from a `System.map`, or from `/proc/kallsyms`.

use super::symbols::SymbolTable;
use super::{Elf, Segment};
use std::path::Path;

/// Where a RISC-V kernel's image starts, unless it has been moved.
pub const KERNEL_LINK_ADDRESS: u64 = 0xffff_ffff_8000_0000;

/// A symbol as `nm` lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub address: u64,
    pub kind: u8,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MapError {
    #[error("neither an ELF file nor a System.map: line {0} is not ADDRESS TYPE NAME")]
    Line(usize),
    #[error("it is Debian's stand-in; the real System.map is in the kernel's -dbg package")]
    StandIn,
    #[error("it has no addresses; read /proc/kallsyms as root")]
    Empty,
}

pub fn parse(text: &str) -> Result<Vec<Listed>, MapError> {
    if text.contains("The real System.map") {
        return Err(MapError::StandIn);
    }
    let mut symbols = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] | ["U" | "w" | "v", _] => {}
            [address, kind, name, ..] if kind.len() == 1 => symbols.push(Listed {
                address: u64::from_str_radix(address, 16).map_err(|_| MapError::Line(number))?,
                kind: kind.as_bytes()[0],
                name: name.into(),
            }),
            _ => return Err(MapError::Line(number)),
        }
    }
    symbols.retain(|it| it.address != 0 && !it.kind.eq_ignore_ascii_case(&b'a'));
    (!symbols.is_empty())
        .then_some(symbols)
        .ok_or(MapError::Empty)
}

impl Elf {
    /// A raw image with a list of its symbols. It starts at `_start`, or else at the first symbol.
    pub fn from_listing(path: &Path, image: &[u8], symbols: Vec<Listed>) -> Self {
        let addresses = || symbols.iter().map(|it| it.address);
        let named = symbols.iter().find(|it| it.name == "_start");
        let usual = addresses().any(|it| it >= KERNEL_LINK_ADDRESS);
        let first = addresses().min().unwrap_or(0);
        let start = (named.map(|it| it.address))
            .or(usual.then_some(KERNEL_LINK_ADDRESS))
            .unwrap_or(first);
        let length = addresses().max().unwrap_or(0).saturating_sub(start);
        let size = (length.saturating_add(PAGE).max(image.len() as u64)).min(!start);
        let mut elf = Self::from_code(path, start, image, &Default::default()).into_bare();
        let image = Segment {
            file_size: size.min(image.len() as u64),
            memory_size: size,
            ..elf.segments[0]
        };
        // Modules lie below the kernel.
        let below = (first < start).then(|| Segment {
            address: first,
            physical: first,
            file_size: 0,
            memory_size: start - first,
            ..image
        });
        elf.segments = [image].into_iter().chain(below).collect();
        elf.symbols = SymbolTable::from_listing(symbols, PAGE).into();
        elf
    }
}

/// How far the last symbol reaches.
const PAGE: u64 = 4096;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_names_code_data_and_modules() {
        let text = "FFFFFFFF80000000 T _start\r\n\r\nffffffff80000010\tt helper\r\n\
            0000000000001000 A size\nffffffff80000020 D counter\nffffffff01000000 t probe\t[mod]\n";
        let elf = Elf::from_listing(Path::new("map"), &[0; 32], parse(text).unwrap());
        let at = |address| elf.symbol_at(address).map(|it| (&*it.name, it.is_function));
        assert_eq!(at(KERNEL_LINK_ADDRESS + 0x1e), Some(("helper", true)));
        assert_eq!(at(KERNEL_LINK_ADDRESS + 0x24), Some(("counter", false)));
        assert_eq!(at(0xffff_ffff_0100_0040), Some(("probe", true)));
        assert_eq!(at(0x1000), None);
        assert_eq!(parse("0000 T a\n0000 T b"), Err(MapError::Empty));
        assert_eq!(parse("10 T a\nhello"), Err(MapError::Line(2)));
    }
}
