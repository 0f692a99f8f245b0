//! Finding glibc's code in a static program.
//!
//! The linker lays out objects in the order in which it takes them. The compiler driver names the
//! C library after all user code, so glibc's functions form one stretch, from `__libc_start_main`
//! to the last with one of its private names. A link line can put other code into that stretch,
//! so whatever does not look like glibc's is left out.

use std::ops::Range;

use object::read::elf::{FileHeader, Sym};
use object::{LittleEndian, elf};

use super::extent;
use crate::elf::{Elf, Symbol};
use crate::isa::{self, Isa, Op};

/// How names start that only glibc uses.
const PRIVATE: &str =
    "__libc_ _dl_ _IO_ _nl_ __nptl_ __pthread_ ___pthread_ __gconv_ __new_sem_ __lll_";
/// How glibc's public functions start that have atomics but no alias with a reserved name.
const PUBLIC: &str = "pthread_ sem_ mtx_ cnd_ thrd_ tss_ call_once aio_ lio_ mq_ timer_ abort \
    fputc fseek putwc putchar getchar getwchar putwchar ungetwc fputwc fputws fgetws freopen \
    clearerr feof ferror fwide rewind setvbuf perror";
/// Reserved names that are not glibc's: C++, Rust, and the helpers behind the user's atomics.
const FOREIGN: &str = "_Z _R __atomic_ __sync_ libat_";

fn starts_with_any(name: &str, prefixes: &str) -> bool {
    prefixes.split(' ').any(|prefix| name.starts_with(prefix))
}

pub fn find(elf: &Elf) -> Vec<Range<u64>> {
    if elf.interpreter().is_some() {
        return Vec::new();
    }
    if elf.symbols().iter().all(|symbol| !symbol.is_function) {
        return Vec::from_iter(stripped_stretch(elf));
    }
    let starts = ["__libc_start_call_main", "__libc_start_main"];
    let Some(start) = starts
        .iter()
        .filter_map(|name| elf.symbol(name))
        .map(|symbol| symbol.address)
        .min()
    else {
        return Vec::new();
    };
    let functions: Vec<&Symbol> = elf
        .symbols()
        .iter()
        .filter(|symbol| symbol.is_function && symbol.size > 0)
        .collect();
    let last = functions
        .iter()
        .rfind(|function| starts_with_any(&function.name, PRIVATE));
    let stretch = start..=last.map_or(start, |last| last.address);
    let from_sources = objects_from_sources(elf.bytes(), start).unwrap_or_default();
    let belongs = |aliases: &&[&Symbol]| {
        let has = |prefixes| {
            aliases
                .iter()
                .any(|alias| starts_with_any(&alias.name, prefixes))
        };
        let address = aliases[0].address;
        let is_local = aliases.iter().all(|alias| !alias.is_global);
        // The compiler moves cold functions, such as `abort`, out of the stretch.
        let placed = stretch.contains(&address) && (is_local || has("_") || has(PUBLIC))
            || has("__libc_ __GI_");
        let later = from_sources.partition_point(|&(start, _)| start <= address);
        placed
            && !has(FOREIGN)
            && !from_sources[..later]
                .last()
                .is_some_and(|&(_, from_source)| from_source && !has(PRIVATE))
    };
    let groups = functions.chunk_by(|a, b| a.address == b.address);
    groups
        .filter(belongs)
        .flatten()
        .map(|function| extent(function))
        .collect()
}

/// Where each object's local symbols lie, and whether the object names its source file. The
/// members of a distribution's `libc.a` name none, so the linker calls them `NAME.o`. If the
/// member at `libc_start` does name one, this tells nothing, and the list is empty.
fn objects_from_sources(bytes: &[u8], libc_start: u64) -> object::Result<Vec<(u64, bool)>> {
    let header = elf::FileHeader64::<LittleEndian>::parse(bytes)?;
    let table =
        header
            .sections(LittleEndian, bytes)?
            .symbols(LittleEndian, bytes, elf::SHT_SYMTAB)?;
    let (mut marks, mut from_source) = (Vec::new(), None);
    for symbol in table.iter().filter(|symbol| symbol.is_local()) {
        let name = || table.symbol_name(LittleEndian, symbol);
        match symbol.st_type() {
            elf::STT_FILE => {
                from_source = Some(name()?)
                    .filter(|name| !name.is_empty())
                    .map(|name| !name.ends_with(b".o"))
            }
            elf::STT_FUNC | elf::STT_NOTYPE => {
                marks.extend(from_source.map(|flag| (symbol.st_value(LittleEndian), flag)))
            }
            _ => {}
        }
    }
    marks.sort_unstable();
    if !marks.contains(&(libc_start, false)) {
        marks.clear();
    }
    Ok(marks)
}

/// Without symbols: all code from the function that glibc's `_start` calls before its `ebreak`.
fn stripped_stretch(elf: &Elf) -> Option<Range<u64>> {
    const MAX_INSTRUCTIONS: usize = 20;
    let entry = elf.entry();
    let segment = elf
        .segments()
        .iter()
        .find(|segment| entry.wrapping_sub(segment.address) < segment.file_size)?;
    let (mut pc, mut upper, mut callee) = (entry, 0, None);
    for _ in 0..MAX_INSTRUCTIONS {
        let bits = elf
            .data(segment)
            .get((pc - segment.address) as usize..)?
            .first_chunk()?;
        let inst = isa::decode(u32::from_le_bytes(*bits), Isa::ALL)?;
        let from = |base: u64| base.wrapping_add_signed(inst.imm.into());
        match inst.op {
            Op::Ebreak => return Some(callee?..u64::MAX),
            Op::Auipc => upper = from(pc),
            _ => {}
        }
        callee = match inst.op {
            Op::Jal => Some(from(pc)),
            Op::Jalr => Some(from(upper)),
            _ => None,
        };
        pc += u64::from(inst.len);
    }
    None
}
