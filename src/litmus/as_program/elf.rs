//! Writes a bare-metal ELF executable, with a section for each segment so that tools can list it.

use std::collections::BTreeMap;

use object::elf;

const HEADER: usize = 64;
const PROGRAM_HEADER: usize = 56;
const SECTION_HEADER: usize = 64;
const SYMBOL: usize = 24;

pub struct Segment {
    pub address: u64,
    pub physical: u64,
    pub bytes: Vec<u8>,
    pub is_code: bool,
    pub labels: BTreeMap<String, u64>,
}

/// Appends numbers, each with its size in bytes.
fn put(out: &mut Vec<u8>, fields: &[(usize, u64)]) {
    for &(size, value) in fields {
        out.extend(&value.to_le_bytes()[..size]);
    }
}

fn add_name(names: &mut Vec<u8>, name: &str) -> u64 {
    let offset = names.len() as u64;
    names.extend(name.bytes().chain([0]));
    offset
}

#[rustfmt::skip]
pub fn write(entry: u64, segments: &[Segment]) -> Vec<u8> {
    let mut file = vec![0; HEADER + PROGRAM_HEADER * segments.len()];
    let (mut programs, mut sections) = (Vec::new(), vec![0; SECTION_HEADER]);
    let (mut symbols, mut names) = (vec![0; SYMBOL], vec![0]);
    let mut add_section = |name, kind: u32, flags, address, bytes: &[u8], link, entry_size| {
        let (offset, size) = (file.len() as u64, bytes.len() as u64);
        let info = u64::from(link != 0);
        file.extend(bytes);
        file.resize(file.len().next_multiple_of(8), 0);
        put(&mut sections, &[(4, name), (4, kind.into()), (8, flags), (8, address), (8, offset), (8, size)]);
        put(&mut sections, &[(4, link), (4, info), (8, 4), (8, entry_size)]);
        offset
    };
    for (index, segment) in segments.iter().enumerate() {
        let (name, flags, access) = match segment.is_code {
            true => (".text", elf::SHF_EXECINSTR, elf::PF_X),
            false => (".data", elf::SHF_WRITE, elf::PF_W),
        };
        let (name, flags) = (add_name(&mut names, name), elf::SHF_ALLOC.0 | flags.0);
        let offset = add_section(name, elf::SHT_PROGBITS.0, flags, segment.address, &segment.bytes, 0, 0);
        let size = segment.bytes.len() as u64;
        put(&mut programs, &[(4, elf::PT_LOAD.0.into()), (4, (elf::PF_R.0 | access.0).into()), (8, offset)]);
        put(&mut programs, &[(8, segment.address), (8, segment.physical), (8, size), (8, size), (8, 8)]);
        for (label, &address) in &segment.labels {
            const GLOBAL_NO_TYPE: u64 = 0x10;
            let name = add_name(&mut names, label);
            put(&mut symbols, &[(4, name), (2, GLOBAL_NO_TYPE), (2, index as u64 + 1), (8, address), (8, 0)]);
        }
    }
    let strings = segments.len() as u64 + 2;
    let [symbols_name, names_name] = [".symtab", ".strtab"].map(|name| add_name(&mut names, name));
    add_section(symbols_name, elf::SHT_SYMTAB.0, 0, 0, &symbols, strings, SYMBOL as u64);
    add_section(names_name, elf::SHT_STRTAB.0, 0, 0, &names, 0, 0);

    // 64 bits, little-endian, version 1.
    let mut header = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    put(&mut header, &[(2, elf::ET_EXEC.0.into()), (2, elf::EM_RISCV.0.into()), (4, 1), (8, entry)]);
    put(&mut header, &[(8, HEADER as u64), (8, file.len() as u64), (4, 0), (2, HEADER as u64)]);
    put(&mut header, &[(2, PROGRAM_HEADER as u64), (2, segments.len() as u64)]);
    put(&mut header, &[(2, SECTION_HEADER as u64), (2, strings + 1), (2, strings)]);
    header.extend(programs);
    file[..header.len()].copy_from_slice(&header);
    file.extend(sections);
    file
}
