//! Maps a guest's addresses to its source: functions, lines, variables and call stacks.
//!
//! Debug information is parsed when first needed. Whatever is missing or damaged is left out,
//! so answers fall back to symbols and then to bare addresses.

mod debug_info;
mod folding;
mod frame;
mod names;
mod operands;
pub mod outline;
mod split;
#[cfg(test)]
mod tests;
mod types;
mod unwind;
mod variables;
mod wrappers;

use std::cell::{OnceCell, RefCell};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::elf::{Elf, Image, Symbol};
use crate::isa::Inst;
use debug_info::{DebugInfo, instruction_at};
pub use folding::fold_frames;
pub use frame::{Frame, Location, Site};
pub use names::{demangle, short_name};
pub use operands::Operation;
pub use outline::{Language, Outline};
pub use types::Variable;
use unwind::CallFrames;

type Reader = gimli::EndianArcSlice<gimli::LittleEndian>;

/// Answers questions about the addresses of one guest.
pub struct Symbolizer {
    modules: Vec<Module>,
    outlines: RefCell<FxHashMap<PathBuf, Option<Arc<Outline>>>>,
}

struct Module {
    image: Image,
    debug_file: OnceCell<Option<Elf>>,
    debug_info: OnceCell<Option<DebugInfo>>,
    call_frames: OnceCell<CallFrames>,
}

impl Module {
    fn debug_info(&self) -> Option<&DebugInfo> {
        let load = || DebugInfo::load(&self.image.elf, self.described());
        self.debug_info.get_or_init(load).as_ref()
    }

    /// The file that has the debug information and all symbols.
    fn described(&self) -> &Elf {
        let elf = &*self.image.elf;
        let separate = self.debug_file.get_or_init(|| elf.debug_file());
        separate.as_ref().unwrap_or(elf)
    }

    fn symbol_at(&self, address: u64) -> Option<&Symbol> {
        (self.described().symbol_at(address)).or_else(|| self.image.elf.symbol_at(address))
    }
}

impl Symbolizer {
    pub fn new(images: &[Image]) -> Self {
        let module = |image: &Image| Module {
            image: image.clone(),
            debug_file: OnceCell::new(),
            debug_info: OnceCell::new(),
            call_frames: OnceCell::new(),
        };
        Self {
            modules: images.iter().map(module).collect(),
            outlines: RefCell::default(),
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
        if let Some(symbol) = module.symbol_at(pc) {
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

    /// The source file of the function that was called to get to `pc`. Quicker than its frames.
    pub fn file_of(&self, pc: u64) -> Option<PathBuf> {
        let (module, pc) = self.find(pc)?;
        let outermost = module.debug_info()?.raw_frames(pc).last()?;
        Some(frame::normalize(outermost.location?.file?.as_ref()))
    }

    /// Where `pc` is in the user's own code, looking through inlined library functions and
    /// through wrappers that only emit an instruction.
    pub fn site(&self, pc: u64) -> Site {
        self.site_within(pc, &[])
    }

    /// The same for code that may not be inlined. `callers` are calls, the innermost first.
    pub fn site_within(&self, pc: u64, callers: &[u64]) -> Site {
        let frames = self.stack(pc, callers);
        let user = self.innermost_user(&frames);
        Site::among(frames, user)
    }

    /// The frames at an instruction and then at each of its callers.
    pub fn stack(&self, pc: u64, callers: &[u64]) -> Vec<Frame> {
        let pcs = std::iter::once(&pc).chain(callers);
        pcs.flat_map(|&pc| self.frames(pc)).collect()
    }

    /// The index of the frame to show. If all the user's are wrappers, it is the outermost of them.
    pub fn innermost_user(&self, frames: &[Frame]) -> Option<usize> {
        let own = || (0..frames.len()).filter(|&at| !frames[at].is_library());
        (own().find(|&at| !self.is_wrapper(&frames[at]))).or_else(|| own().next_back())
    }

    /// The syntax of a location's file, if that is there.
    pub fn outline(&self, location: &Location) -> Option<Arc<Outline>> {
        let open = || {
            let language = Language::of_file(&location.file);
            let outline = Outline::open(&location.file, language.unwrap_or(Language::C))?;
            let is_cpp = ["\nnamespace ", "\nclass ", "\ntemplate", "std::"];
            match language.is_none() && is_cpp.iter().any(|it| outline.text.contains(it)) {
                true => Outline::open(&location.file, Language::Cpp),
                false => Some(outline),
            }
        };
        let mut outlines = self.outlines.borrow_mut();
        let known = outlines.entry(location.file.clone());
        known.or_insert_with(|| open().map(Arc::new)).clone()
    }

    /// The language of a location that the instruction at `pc` comes from.
    pub fn language(&self, location: &Location, pc: u64) -> Language {
        let of_unit = || {
            let (module, pc) = self.find(pc)?;
            module.debug_info()?.language(pc)
        };
        (Language::of_file(&location.file).or_else(of_unit)).unwrap_or(Language::C)
    }

    /// The static variable at a data address, down to the member or element.
    pub fn variable(&self, address: u64) -> Option<Variable> {
        let (module, address) = self.find(address)?;
        let described = module.debug_info().and_then(|d| d.static_variable(address));
        described.or_else(|| {
            let symbol = module.symbol_at(address)?;
            let name = with_offset(demangle(&symbol.name), address - symbol.address);
            Some(Variable::untyped(name))
        })
    }

    /// What the load or store at `pc` reaches through a pointer variable that its base register
    /// holds, such as `queue->head`. This names data on the heap and the stack.
    pub fn pointee(&self, pc: u64) -> Option<Variable> {
        let (module, pc) = self.find(pc)?;
        let inst = instruction_at(&module.image.elf, pc).filter(|inst| inst.op.size() > 0)?;
        let offset = u64::try_from(inst.offset()).ok()?;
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

    /// Whether `pc` lies where Linux keeps its code and its modules, and Linux is the guest.
    pub fn is_in_linux(&self, pc: u64) -> bool {
        let is_linux = |elf: &Elf| {
            elf.symbol("start_kernel").is_some() || elf.symbol("__this_module").is_some()
        };
        let mut kernels = (self.modules.iter().map(|it| &it.image.elf)).filter(|it| !it.is_linux());
        pc >> 32 == 0xffff_ffff && kernels.any(|elf| is_linux(elf))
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
        let name = match module.symbol_at(linked) {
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
