//! Maps a guest's addresses to its source: functions, lines, variables and call stacks.
//!
//! Debug information is parsed when first needed. Whatever is missing or damaged is left out,
//! so answers fall back to symbols and then to bare addresses.

mod debug_info;
mod frame;
mod names;
mod outline;
#[cfg(test)]
mod tests;
mod types;
mod unwind;
mod variables;

use std::cell::OnceCell;
use std::path::Path;

use crate::elf::Image;
use crate::isa::Inst;
use debug_info::{DebugInfo, instruction_at};
pub use frame::{Frame, Location, Site};
pub use names::demangle;
pub use outline::{Language, Outline, Statement};
pub use types::Variable;
use unwind::CallFrames;

type Reader = gimli::EndianArcSlice<gimli::LittleEndian>;

/// Answers questions about the addresses of one guest.
pub struct Symbolizer {
    modules: Vec<Module>,
}

struct Module {
    image: Image,
    debug_info: OnceCell<Option<DebugInfo>>,
    call_frames: OnceCell<CallFrames>,
}

impl Module {
    fn debug_info(&self) -> Option<&DebugInfo> {
        let load = || DebugInfo::load(&self.image.elf);
        self.debug_info.get_or_init(load).as_ref()
    }
}

impl Symbolizer {
    pub fn new(images: &[Image]) -> Self {
        let module = |image: &Image| Module {
            image: image.clone(),
            debug_info: OnceCell::new(),
            call_frames: OnceCell::new(),
        };
        Self {
            modules: images.iter().map(module).collect(),
        }
    }

    /// `main+0x1c (ring.c:41)`, or as much of that as is known.
    pub fn describe(&self, pc: u64) -> String {
        self.describe_with_line_of(pc, pc)
    }

    /// The functions that `pc` is in, from the innermost inlined one to the one that was called.
    pub fn frames(&self, pc: u64) -> Vec<Frame> {
        let Some((module, pc)) = self.find(pc) else {
            return Vec::new();
        };
        let mut frames = module.debug_info().map_or(Vec::new(), |d| d.frames(pc));
        if let Some(symbol) = module.image.elf.symbol_at(pc) {
            if frames.is_empty() {
                frames.push(Frame::default());
            }
            if let Some(outermost) = frames.last_mut() {
                let name = || demangle(&symbol.name);
                outermost.function.get_or_insert_with(name);
            }
        }
        frames
    }

    /// Where `pc` is in the user's own code, looking through inlined library functions.
    pub fn site(&self, pc: u64) -> Site {
        Site::among(self.frames(pc))
    }

    /// The static variable at a data address, down to the member or element.
    pub fn variable(&self, address: u64) -> Option<Variable> {
        let (module, address) = self.find(address)?;
        let described = module.debug_info().and_then(|d| d.static_variable(address));
        described.or_else(|| {
            let symbol = module.image.elf.symbol_at(address)?;
            let name = with_offset(demangle(&symbol.name), address - symbol.address);
            Some(Variable::untyped(name))
        })
    }

    /// What the load or store at `pc` reaches through a pointer variable that its base register
    /// holds, such as `queue->head`. This names data on the heap and the stack.
    pub fn pointee(&self, pc: u64) -> Option<Variable> {
        let (module, pc) = self.find(pc)?;
        let inst = instruction_at(&module.image.elf, pc).filter(|inst| inst.op.size() > 0)?;
        let offset = u64::try_from(inst.imm).ok()?;
        module.debug_info()?.pointee(pc, inst.rs1, offset)
    }

    /// The instructions of a source line, in address order, with those of the functions inlined
    /// there. `file` is the end of a path, such as `ring.c` or `src/ring.c`.
    pub fn addresses(&self, file: &Path, line: u32) -> Vec<u64> {
        let mut found = Vec::new();
        for module in &self.modules {
            let Image { elf, bias } = &module.image;
            if let Some(debug_info) = module.debug_info() {
                let linked = debug_info.addresses(elf, file, line);
                found.extend(linked.into_iter().map(|pc| pc.wrapping_add(*bias)));
            }
        }
        found.sort_unstable();
        found
    }

    /// The instruction at `pc`, as the file has it.
    pub fn instruction(&self, pc: u64) -> Option<Inst> {
        let (module, pc) = self.find(pc)?;
        instruction_at(&module.image.elf, pc)
    }

    /// The compiler that built the code at `pc`, without its options: `GNU C17 12.2.0`.
    pub fn compiler(&self, pc: u64) -> Option<String> {
        let (module, pc) = self.find(pc)?;
        module.debug_info()?.compiler(pc)
    }

    /// [`Self::unwind`] as text, one line per frame.
    pub fn backtrace(
        &self,
        pc: u64,
        registers: [u64; 32],
        read: impl FnMut(u64) -> Option<u64>,
    ) -> Vec<String> {
        let stack = self.unwind(pc, registers, read).into_iter().enumerate();
        // A return address may belong to the line, or even the function, after the call.
        let line = |(depth, pc): (usize, u64)| {
            self.describe_with_line_of(pc, pc.wrapping_sub(u64::from(depth > 0)))
        };
        stack.map(line).collect()
    }

    fn describe_with_line_of(&self, pc: u64, inside: u64) -> String {
        let Some((module, linked)) = self.find(inside) else {
            return format!("{pc:#x}");
        };
        let elf = &module.image.elf;
        let name = match elf.symbol_at(linked) {
            Some(symbol) => {
                let start = symbol.address.wrapping_add(module.image.bias);
                with_offset(demangle(&symbol.name), pc.wrapping_sub(start))
            }
            None if module.image.bias == 0 => format!("{pc:#x}"),
            None => {
                let file = elf.path().file_name().unwrap_or_default().display();
                with_offset(file.to_string(), pc.wrapping_sub(module.image.bias))
            }
        };
        match self.site(inside).location {
            Some(location) => format!("{name} ({location})"),
            None => name,
        }
    }

    /// The module that holds a guest address, and the address as it was linked.
    fn find(&self, address: u64) -> Option<(&Module, u64)> {
        let mut modules = self.modules.iter();
        modules.find_map(|module| Some((module, module.image.linked(address)?)))
    }
}

fn with_offset(name: String, offset: u64) -> String {
    match offset {
        0 => name,
        _ => format!("{name}+{offset:#x}"),
    }
}
