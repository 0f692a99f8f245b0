use super::*;

const TYPE: usize = 16;
const MACHINE: usize = 18;
const FLAGS: usize = 48;
const COUNT: usize = 56;
const MEMORY_SIZE: usize = 104;

/// A header and one segment that holds the whole file.
fn program(address: u64) -> Vec<u8> {
    let mut bytes = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x02\0\xf3\0\x01\0\0\0".to_vec();
    bytes.extend([address, 64, 0].map(u64::to_le_bytes).as_flattened());
    bytes.extend([0, 0, 0, 0, 64, 0, 56, 0, 1, 0, 64, 0, 0, 0, 0, 0]);
    let load = [5 << 32 | 1, 0, address, address, 120, 4096, 4096];
    bytes.extend(load.map(u64::to_le_bytes).as_flattened());
    bytes
}

fn patched(at: usize, patch: &[u8]) -> Vec<u8> {
    let mut bytes = program(0x1_0000);
    bytes[at..at + patch.len()].copy_from_slice(patch);
    bytes
}

fn parse(bytes: Vec<u8>) -> Result<Elf, ElfError> {
    Elf::parse(Path::new("prog"), bytes)
}

#[test]
fn the_link_address_tells_linux_from_bare_metal() {
    assert!(parse(program(0x1_0000)).unwrap().is_linux());
    assert!(parse(program(0)).unwrap().is_linux());
    assert!(!parse(program(0x8000_0000)).unwrap().is_linux());
    assert!(!parse(program(0x8020_0000)).unwrap().is_linux());
}

#[test]
fn reads_the_ztso_flag() {
    assert!(!parse(program(0)).unwrap().is_tso());
    assert!(parse(patched(FLAGS, &[0x15])).unwrap().is_tso());
}

#[test]
fn each_wrong_file_gets_its_own_message() {
    let mut big_endian = patched(MACHINE, &[0, 0xf3]);
    big_endian[5] = 2;
    let cases = [
        (Vec::new(), "empty"),
        (b"#!/bin/sh\n".to_vec(), "script"),
        (b"int main() {}".to_vec(), "not an ELF"),
        (patched(4, &[1]), "32-bit"),
        (big_endian, "big-endian"),
        (patched(MACHINE, &[62]), "x86-64"),
        (patched(TYPE, &[1]), "relocatable"),
        (patched(COUNT, &[0xff, 0xff]), "too many segments"),
        (patched(COUNT, &[0]), "no loadable segment"),
        (patched(MEMORY_SIZE, &[0xff; 8]), "past the last address"),
        (patched(MEMORY_SIZE, &[1, 0]), "larger than its memory"),
    ];
    for (bytes, cause) in cases {
        let message = parse(bytes).unwrap_err().to_string();
        assert!(message.starts_with("prog: "), "{message}");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn every_truncation_is_refused() {
    let whole = program(0);
    for length in 4..whole.len() {
        let message = parse(whole[..length].to_vec()).unwrap_err().to_string();
        assert!(message.contains("truncated"), "{length}: {message}");
    }
}

#[test]
fn only_regular_files_of_bounded_size_are_read() {
    let folder = tempfile::tempdir().unwrap();
    let huge = folder.path().join("huge");
    fs::write(&huge, program(0)).unwrap();
    let file = File::options().write(true).open(&huge).unwrap();
    file.set_len(MAX_FILE_SIZE + 1).unwrap();
    let refusal = |path: &Path| Elf::open(path).unwrap_err().to_string();
    assert!(refusal(&huge).contains("too large"));
    assert!(refusal(folder.path()).contains("directory"));
    assert!(refusal(Path::new("/dev/null")).contains("device"));
    assert!(refusal(&folder.path().join("absent")).contains("absent: cannot read"));
}

#[test]
fn labels_reach_to_the_next_label_or_the_end() {
    let labels = BTreeMap::from([("first".to_owned(), 0x100), ("second".to_owned(), 0x108)]);
    let elf = Elf::from_code("demo", 0x100, &[0; 16], &labels);
    let name = |address| elf.symbol_at(address).map(|symbol| symbol.name.as_str());
    assert_eq!(name(0xfc), None);
    assert_eq!(name(0x104), Some("first"));
    assert_eq!(name(0x10c), Some("second"));
    assert_eq!(name(0x110), None);
    assert_eq!(elf.data(&elf.segments()[0]).len(), 16);
}
