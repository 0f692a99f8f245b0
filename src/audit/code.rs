//! Finds the instructions that order memory in a guest's files, and replaces them.

use crate::allowance::{Layout, functions};
use crate::elf::{Elf, Image};
use crate::isa::{self, Class, Inst, Op};
use crate::linux::Input;
use crate::machine::Hooks;
use crate::run::{Error, Guest, Kind, Runner};
use crate::source::{Frame, Symbolizer};
use object::{Object, ObjectSection, SectionKind};
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

/// How long a guest may run while we wait for it to load its libraries.
const MAX_LOADING_STEPS: u64 = 2_000_000_000;

/// One thing that an instruction may do for order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Fence(Inst),
    Acquire,
    Release,
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fence(inst) if inst.op == Op::FenceTso => f.write_str("fence.tso"),
            Self::Fence(inst) => write!(f, "fence {},{}", inst.predecessors(), inst.successors()),
            Self::Acquire => f.write_str(".aq"),
            Self::Release => f.write_str(".rl"),
        }
    }
}

/// A fence, or an atomic with `.aq` or `.rl`.
#[derive(Clone, Copy, Debug)]
pub struct Ordering {
    /// An index into [`Code::images`].
    pub image: usize,
    /// As the guest runs it.
    pub pc: u64,
    /// In the file.
    offset: usize,
    pub inst: Inst,
}

impl Ordering {
    pub fn parts(&self) -> impl Iterator<Item = Part> + use<> {
        let inst = self.inst;
        let parts = [
            (inst.op.class() == Class::Fence).then_some(Part::Fence(inst)),
            inst.aq.then_some(Part::Acquire),
            inst.rl.then_some(Part::Release),
        ];
        parts.into_iter().flatten()
    }

    /// As in `fence w,w` or `amoswap.w.aq`.
    pub fn name(&self) -> String {
        if self.inst.op.class() == Class::Fence {
            return Part::Fence(self.inst).to_string();
        }
        let text = isa::disassemble(&self.inst, self.pc);
        text.split(' ').next().unwrap_or_default().into()
    }

    /// The encoding that has only what both of these weaker ones have.
    pub fn weaker(bits: [u32; 2]) -> u32 {
        match bits.map(|bits| isa::decode(bits, isa::Isa::ALL)) {
            [Some(a), Some(b)] => isa::encode(&a.annotated(a.aq && b.aq, a.rl && b.rl)),
            _ => bits[1],
        }
    }

    /// Its encoding without that part, or without any. `None` if it has no such part.
    pub fn without(&self, part: Option<Part>) -> Option<u32> {
        let mut inst = self.inst;
        for own in self.parts().filter(|&own| part.is_none_or(|it| it == own)) {
            match own {
                Part::Fence(_) => inst = Inst::new(Op::Addi),
                Part::Acquire => inst = inst.annotated(false, inst.rl),
                Part::Release => inst = inst.annotated(inst.aq, false),
            }
        }
        (inst != self.inst).then(|| isa::encode(&inst))
    }
}

/// A guest's program and libraries.
pub struct Code {
    /// The program comes first.
    pub images: Vec<Image>,
    pub symbolizer: Symbolizer,
}

impl Code {
    /// The files that the guest has loaded when it is seeded, or by its end if `is_late`. To learn
    /// that, a dynamically linked guest has a silent run that changes no file.
    pub fn of(guest: &Guest, is_late: bool) -> Result<Self, Error> {
        let mut scout = guest
            .clone()
            .check(false)
            .with_overlay()
            .on_linux(|options| {
                options.input = Input::fixed(Vec::new());
                options.strace = false;
            });
        (scout.settings.capture, scout.settings.max_steps) = (true, Some(MAX_LOADING_STEPS));
        let mut runner = Runner::new(&scout)?;
        if guest.elf.interpreter().is_some() {
            runner.prepare(&mut Hooks::default())?;
            if is_late {
                runner.run(0, &mut Hooks::default());
            }
        }
        let mut images = runner.machine.platform.images();
        let is_program = |image: &Image| image.elf.bytes() == guest.elf.bytes();
        if let Kind::Bare(options) = &guest.kind {
            images.retain(|image| is_program(image) || options.can_patch(&image.elf));
        }
        images.sort_by_key(|image| !is_program(image));
        if !images.first().is_some_and(is_program) {
            let (elf, bias) = (guest.elf.clone(), 0);
            images.insert(0, Image { elf, bias });
        }
        let symbolizer = Symbolizer::new(&images);
        Ok(Self { images, symbolizer })
    }

    /// Those of runtime libraries too.
    pub fn orderings(&self) -> Vec<Ordering> {
        let images = self.images.iter().enumerate();
        images.flat_map(|(index, it)| scan(index, it)).collect()
    }

    /// Those outside the C library and its like.
    pub fn own_orderings(&self, guest: &Guest) -> Vec<Ordering> {
        let mut orderings = self.orderings();
        if let Kind::Bare(options) = &guest.kind {
            let is_kernels = options.is_bios && self.images.len() > 1;
            orderings.retain(|it| (it.image != 0) == is_kernels);
        }
        if let Kind::Linux(options) = &guest.kind {
            let layout = |it: &Image| Layout::find(it.elf.path(), &it.elf, &options.trust);
            let layouts: Vec<_> = self.images.iter().map(layout).collect();
            orderings.retain(|it| {
                !layouts[it.image].is_runtime(&self.images[it.image].elf, it.offset as u64)
            });
        }
        orderings
    }

    /// Where the source asks for the ordering: the caller of any wrapper that only emits it.
    pub fn origin(&self, ordering: &Ordering) -> Frame {
        let frames = self.symbolizer.frames(ordering.pc);
        let asks = frames
            .iter()
            .find(|frame| frame.location.is_some() && !self.symbolizer.is_wrapper(frame));
        asks.or(frames.last()).cloned().unwrap_or_default()
    }

    /// The guest with these encodings in place of those instructions.
    pub fn patch(&self, guest: &Guest, changes: &[(Ordering, u32)]) -> Result<Guest, Error> {
        let mut guest = guest.clone();
        for (index, Image { elf, .. }) in self.images.iter().enumerate() {
            let own = || changes.iter().filter(|(it, _)| it.image == index);
            if own().next().is_none() {
                continue;
            }
            let mut bytes = elf.bytes().to_vec();
            for (ordering, bits) in own() {
                bytes[ordering.offset..][..4].copy_from_slice(&bits.to_le_bytes());
            }
            let path = if index == 0 {
                guest.elf.path()
            } else {
                elf.path()
            };
            let patched = match guest.kind {
                Kind::Bare(_) => elf.with_bytes(bytes),
                Kind::Linux(_) => Elf::parse(path, bytes).map_err(Error::new)?,
            };
            let patched = Arc::new(patched);
            guest.booted = Default::default();
            if let Kind::Bare(options) = &mut guest.kind {
                options.patched.push(patched.clone());
            }
            if let Kind::Linux(options) = &mut guest.kind {
                options.patched.insert(patched.clone()).map_err(|error| {
                    Error::new(format!("{}: {error}", patched.path().display()))
                })?;
            }
            if index == 0 {
                guest.elf = patched;
            }
        }
        Ok(guest)
    }
}

fn scan(index: usize, Image { elf, bias }: &Image) -> Vec<Ordering> {
    let steps = (stretches(elf).into_iter()).flat_map(|range| functions::walk(elf, range));
    let ordering = |step: functions::Step| {
        let inst = step.inst;
        let orders = match inst.op.class() {
            Class::Fence => !inst.predecessors().is_empty() && !inst.successors().is_empty(),
            _ => inst.aq || inst.rl,
        };
        let is_data = || (elf.symbol_at(step.pc)).is_some_and(|it| !it.is_function && it.size != 0);
        if !orders || is_data() {
            return None;
        }
        let mut segments = elf.segments().iter().filter(|it| it.executable);
        let segment = segments.find(|it| step.pc.wrapping_sub(it.address) < it.file_size)?;
        let offset = (segment.offset + (step.pc - segment.address)) as usize;
        // No assembler fills a fence's reserved fields, so such a one is data.
        let is_exact = elf.bytes().get(offset..offset + 4)? == isa::encode(&inst).to_le_bytes();
        is_exact.then_some(Ordering {
            image: index,
            pc: step.pc.wrapping_add(*bias),
            offset,
            inst,
        })
    };
    steps.filter_map(ordering).collect()
}

/// The code, split at each function so that data between two cannot put the decoder out of step.
fn stretches(elf: &Elf) -> Vec<Range<u64>> {
    let file = object::read::elf::ElfFile64::<object::LittleEndian>::parse(elf.bytes());
    let sections = file.iter().flat_map(|file| file.sections());
    let mut code: Vec<_> = (sections.filter(|it| it.kind() == SectionKind::Text))
        .map(|it| it.address()..it.address().saturating_add(it.size()))
        .collect();
    if code.is_empty() {
        let segments = elf.segments().iter().filter(|it| it.executable);
        code.extend(segments.map(|it| it.address..it.address + it.file_size));
    }
    code.sort_by_key(|range| range.start);
    let (symbols, mut stretches, mut start) = (elf.symbols(), Vec::new(), 0);
    for range in code {
        start = range.start.max(start);
        let later = &symbols[symbols.partition_point(|it| it.address <= start)..];
        let inside = later.iter().take_while(|it| it.address < range.end);
        let starts = inside.filter(|it| it.is_function).map(|it| it.address);
        for end in starts.chain([range.end.max(start)]) {
            stretches.push(std::mem::replace(&mut start, end)..end);
        }
    }
    stretches
}
