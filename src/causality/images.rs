//! What kind of code a jump leads to.

use std::ops::Range;

use crate::allowance::functions::walk;
use crate::elf::Image;
use crate::isa::Op;
use crate::machine::Platform;

/// Library functions whose accesses count as their caller's. Compilers call them for plain
/// assignments.
const COPIERS: [&str; 8] = [
    "memcpy",
    "memmove",
    "mempcpy",
    "memset",
    "__memcpy_chk",
    "__memmove_chk",
    "__mempcpy_chk",
    "__memset_chk",
];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Code {
    #[default]
    User,
    /// A stub that leads into a shared object. The dynamic linker races with its load by design.
    Stub,
    Copier,
    Runtime,
}

/// The stubs and copiers of the images that the guest has jumped into.
#[derive(Default)]
pub struct Images {
    known: Vec<Image>,
    stubs: Vec<Range<u64>>,
    copiers: Vec<Range<u64>>,
}

impl Images {
    pub fn is_stub(&self, pc: u64) -> bool {
        self.stubs.iter().any(|stubs| stubs.contains(&pc))
    }

    /// Whether it is in glibc's dynamic linker, whose lazy binding fences and counts its lookups.
    pub fn is_linker(&self, pc: u64) -> bool {
        let is_linker = |image: &&Image| {
            let name = image.elf.path().file_name().unwrap_or_default();
            name.as_encoded_bytes().starts_with(b"ld-linux")
        };
        (self.known.iter().filter(is_linker)).any(|image| image.linked(pc).is_some())
    }

    pub fn classify(&mut self, pc: u64, platform: &dyn Platform) -> Code {
        let holds = |image: &Image| image.linked(pc).is_some();
        if !self.known.iter().any(holds)
            && let Some(image) = platform.images().into_iter().find(holds)
        {
            self.learn(image);
        }
        if self.copiers.iter().any(|copier| copier.contains(&pc)) {
            Code::Copier
        } else if self.is_stub(pc) {
            Code::Stub
        } else if platform.is_trusted(pc) {
            Code::Runtime
        } else {
            Code::User
        }
    }

    fn learn(&mut self, image: Image) {
        let elf = &image.elf;
        let mapped = |address: u64, size: u64| {
            let start = address.wrapping_add(image.bias);
            start..start.saturating_add(size.max(1))
        };
        let stubs = [".plt", ".iplt"].iter().filter_map(|it| elf.section(it));
        (self.stubs).extend(stubs.map(|it| mapped(it.address, it.data.len() as u64)));
        for symbol in COPIERS.iter().filter_map(|name| elf.symbol(name)) {
            self.copiers.push(mapped(symbol.address, symbol.size));
            // An ifunc's symbol names only the code that picks among functions, by their addresses.
            let steps = walk(
                elf,
                symbol.address..symbol.address.saturating_add(symbol.size),
            );
            let picked = steps.filter_map(|step| step.target.filter(|_| step.inst.op == Op::Addi));
            self.copiers
                .extend(picked.map(|address| mapped(address, 1)));
        }
        self.known.push(image);
    }
}
