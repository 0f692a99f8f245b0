//! The files that describe a kernel, and a disk's driver gone wild.

use super::choices::Choices;
use crate::bare::{self, DriveSpec};
use crate::devices::{Device, Devices, Disk, Dma, Writes};
use crate::elf::{Elf, Image, Module, kallsyms, system_map};
use crate::source::Symbolizer;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

/// Takes the bytes for a device tree, a kernel's image, its list of symbols, and a module.
pub fn boot_files(data: &[u8]) {
    if let Ok(tree) = bare::chosen::set(data, &[("bootargs", b"quiet\0".into())]) {
        assert_eq!(bare::chosen::set(&tree, &[]).as_ref(), Ok(&tree));
    }
    let (path, text) = (Path::new("fuzz"), String::from_utf8_lossy(data));
    let _ = text.parse::<DriveSpec>();
    let listings = [kallsyms::read(data), system_map::parse(&text).ok()];
    let image = |listing| Image {
        elf: Elf::from_listing(path, data, listing).into(),
        bias: 0,
    };
    let mut images: Vec<_> = listings.into_iter().flatten().map(image).collect();
    if let Ok(module) = Module::parse(path, data) {
        images.extend(module.find(0x1000, data));
    }
    let symbolizer = Symbolizer::new(&images);
    for image in &images {
        for symbol in image.elf.symbols().iter().take(16) {
            let address = symbol.address.wrapping_add(image.bias);
            symbolizer.backtrace(address, [0; 32], |_| None);
            symbolizer.instruction(address);
        }
    }
}

struct Ram([u8; 4096]);

impl Dma for Ram {
    fn read(&self, physical: u64, buffer: &mut [u8]) -> bool {
        let bytes = (self.0.get(physical as usize..)).and_then(|it| it.get(..buffer.len()));
        bytes.map(|it| buffer.copy_from_slice(it)).is_some()
    }

    fn write(&mut self, physical: u64, bytes: &[u8]) -> bool {
        let place = (self.0.get_mut(physical as usize..)).and_then(|it| it.get_mut(..bytes.len()));
        place.map(|it| it.copy_from_slice(bytes)).is_some()
    }
}

/// Starts from a queue with one good request. The disk's file must never change.
pub fn drive(data: &[u8]) {
    const CONTENTS: [u8; 1500] = [7; 1500];
    const NOTIFY: u64 = 0x50;
    let mut file = tempfile::NamedTempFile::new().expect("there is a temporary folder");
    file.write_all(&CONTENTS).expect("the disk has room");
    let disk = Disk::open(file.path(), Writes::ToOverlay).expect("it has just been written");
    let mut devices = Devices::new(1, Arc::default(), vec![disk]);
    let (mut choices, mut ram, base) = (Choices(data), Ram([0; 4096]), Device::Drive(0).base());
    let (chain, output) = (
        [160, 1 << 48 | 1 << 32 | 16, 512, 2 << 32 | 513],
        &mut Vec::new(),
    );
    ram.write(0, chain.map(u64::to_le_bytes).as_flattened());
    for (offset, value) in [(0x38, 4), (0x90, 64), (0xa0, 96), (0x44, 1)] {
        devices.store(base + offset, 4, value, 0, output);
    }
    let mut now = 0;
    while !choices.is_spent() {
        let values = [choices.byte().into(), choices.edge(), 1, 2, 3, 512, 513];
        let (value, size) = (choices.pick(&values), choices.pick(&[4, 1, 2, 8]));
        let offset = u64::from(choices.byte());
        match choices.byte() % 8 {
            0 => devices.store(base + offset, size, value, now, output),
            1 => drop(devices.load(base + 2 * offset, size, now)),
            2 | 3 => drop(ram.write(offset, &value.to_le_bytes()[..size.into()])),
            4 | 5 => {
                ram.0[66] = ram.0[66].wrapping_add(1);
                devices.store(base + NOTIFY, 4, 0, now, output);
            }
            _ => now += 3000,
        }
        if let Err((_, error)) = devices.serve_drives(&mut ram, now) {
            assert!(!error.to_string().is_empty());
        }
    }
    assert_eq!(std::fs::read(file.path()).ok(), Some(CONTENTS.into()));
}
