//! Describes accesses as their author knows them.

use super::context::Contexts;
use super::cycle::{Link, Pair};
use super::place::is_same;
use super::report::{Arrow, Process, Scene, Sighting};
use crate::event::AccessKind;
use crate::isa::{Reg, disassemble};
use crate::machine::Platform;
use crate::source::{Frame, Language, Location, Operation, Symbolizer};
use crate::trace::Access;

/// How many lines on each side of an access its excerpt has.
pub const EXCERPT_LINES: u32 = 3;

/// How many of the accesses between a reordered pair its scene shows.
const MAX_SHOWN_BETWEEN: usize = 4;

/// What is known of a guest's code.
pub struct Code {
    pub symbolizer: Symbolizer,
    pub platform: Box<dyn Platform>,
}

impl Code {
    pub fn new(platform: &dyn Platform) -> Self {
        Self {
            symbolizer: Symbolizer::new(&platform.images()),
            platform: platform.duplicate(),
        }
    }

    /// The user's frames at an instruction and at its callers, the innermost first, from the first
    /// that is no mere wrapper.
    pub fn frames(&self, pc: u64, callers: &[u64]) -> Vec<Frame> {
        let stack = self.symbolizer.stack(pc, callers);
        let first = self
            .symbolizer
            .innermost_user(&stack)
            .unwrap_or(stack.len());
        let frames = stack.into_iter().skip(first);
        frames.filter(|frame| !frame.is_library()).collect()
    }

    /// `ring.c:41`, or else a symbol or an address.
    pub fn place(&self, pc: u64) -> String {
        let location = self.frames(pc, &[]).into_iter().find_map(|it| it.location);
        location.map_or_else(|| self.symbolizer.describe(pc), |it| it.to_string())
    }
}

/// What an access is in its source.
pub fn operation(access: &Access) -> Operation {
    match access.kind {
        AccessKind::Load => Operation::Load,
        AccessKind::Store => Operation::Store,
        _ if access.is_blind_swap() => Operation::Store,
        _ => Operation::Update,
    }
}

/// The code, with what is known of some accesses of one run.
pub struct Narrator<'a> {
    pub code: &'a Code,
    pub contexts: Contexts,
}

impl Narrator<'_> {
    pub fn frames(&self, access: &Access) -> Vec<Frame> {
        self.code.frames(access.pc, self.callers(access))
    }

    fn callers(&self, access: &Access) -> &[u64] {
        self.contexts.get(&access.id).map_or(&[], |it| &it.callers)
    }

    /// Where it is written, if that is in a system header or the language's library.
    pub fn header(&self, access: &Access) -> Option<String> {
        let symbolizer = &self.code.symbolizer;
        let mut stack = symbolizer
            .stack(access.pc, self.callers(access))
            .into_iter();
        let frame = stack.find(|frame| !symbolizer.is_wrapper(frame))?;
        Some(
            frame
                .location
                .as_ref()
                .filter(|_| frame.is_library())?
                .to_string(),
        )
    }

    /// Whether it is written as an atomic operation, and not as an ordinary access.
    pub fn is_marked(&self, access: &Access) -> bool {
        let symbolizer = &self.code.symbolizer;
        let is_call = |at: &Location| {
            let file = symbolizer.outline(at);
            file.is_some_and(|it| it.call_at(at, operation(access)).is_some())
        };
        let is_so_written =
            |it: &Frame| symbolizer.is_wrapper(it) || it.location.as_ref().is_some_and(is_call);
        access.kind.is_atomic()
            || symbolizer
                .frames(access.pc)
                .first()
                .is_some_and(is_so_written)
    }

    /// Whether `inner` is made in a function that the one which makes `outer` has called.
    pub fn is_within(&self, inner: &Access, outer: &Access) -> bool {
        let (inner, outer) = (self.frames(inner), self.frames(outer));
        (inner.iter().skip(1)).any(|caller| is_same(Some(caller), outer.first()))
    }

    pub fn share_function(&self, first: &Access, second: &Access) -> bool {
        let function = |access| self.frames(access).into_iter().next().map(|it| it.function);
        function(first) == function(second)
    }

    /// A static variable by its address, or else as the source or the debug information has it.
    fn variable(&self, access: &Access, at: Option<&Location>) -> Option<String> {
        let symbolizer = &self.code.symbolizer;
        let in_source = || {
            let at = at.filter(|_| self.header(access).is_none())?;
            symbolizer.outline(at)?.operand(at, operation(access))
        };
        // A wrapper's parameter is no name for it.
        let is_wrapped = (symbolizer.frames(access.pc).iter()).any(|it| symbolizer.is_wrapper(it));
        let pointee = || {
            let name = symbolizer.pointee(access.pc)?.name;
            match at.map(|at| symbolizer.language(at, access.pc)) {
                _ if is_wrapped && name.starts_with('*') => None,
                Some(Language::Rust | Language::Go) => Some(name.replace("->", ".")),
                _ => Some(name),
            }
        };
        let name = symbolizer.variable(access.address).map(|it| it.name);
        name.or_else(in_source)
            .or_else(pointee)
            .map(|it| crate::text::one_line(&it))
    }

    /// The index of the hart's last access before a branch that depends on this one.
    pub fn branch_after(&self, access: &Access) -> Option<u64> {
        self.contexts.get(&access.id)?.branch_after
    }

    /// Whether a branch between the two depends on the earlier one.
    pub fn branches_between(&self, pair: &Pair) -> bool {
        (self.branch_after(pair.earlier)).is_some_and(|index| index < pair.later.id.index)
    }

    pub fn sighting(&self, access: &Access) -> Sighting {
        let symbolizer = &self.code.symbolizer;
        let frames = self.frames(access);
        let Frame { function, location } = frames.first().cloned().unwrap_or_default();
        let callers = frames.iter().skip(1).filter_map(|it| it.location.as_ref());
        let is_store = access.is_blind_swap();
        let process = self.code.platform.process_of(access.thread);
        Sighting {
            kind: match access.kind {
                AccessKind::Load | AccessKind::Lr => "load",
                AccessKind::Store | AccessKind::Sc => "store",
                AccessKind::Amo => "amo",
            },
            pc: access.pc,
            address: access.address,
            file: location.as_ref().map(Location::file_name),
            line: location.as_ref().map(|it| it.line),
            path: location.as_ref().map(|it| it.file.display().to_string()),
            function,
            callers: callers.map(Location::to_string).collect(),
            symbol: match access.thread {
                Access::DEVICE => "DMA".into(),
                _ => symbolizer.describe(access.pc),
            },
            variable: self.variable(access, location.as_ref()),
            library: self.header(access).filter(|_| self.is_marked(access)),
            process: process.map(|it| Process {
                id: it.id,
                program: it.program,
            }),
            language: location
                .as_ref()
                .map(|it| symbolizer.language(it, access.pc)),
            short_path: location.as_ref().map(Location::short_path),
            instruction: disassemble(&access.inst, access.pc),
            hart: access.id.hart,
            thread: access.thread,
            size: access.size,
            read: access.read().filter(|_| !is_store),
            written: access.written(),
            is_store: is_store || !access.kind.reads(),
            order: access.node,
            excerpt: location.map_or_else(Vec::new, |it| it.excerpt(EXCERPT_LINES)),
        }
    }

    /// The cycle through a pair, with the last few of the accesses between the two.
    pub fn pair_scene(&self, pair: &Pair) -> Scene {
        let between = pair
            .between
            .iter()
            .rev()
            .filter(|it| it.inst.rs1 != Reg::SP);
        let mut accesses = vec![pair.earlier, pair.later];
        accesses.extend(between.take(MAX_SHOWN_BETWEEN));
        let mut scene = self.scene(accesses, &pair.path);
        scene.arrows.push(Arrow {
            from: pair.earlier.node,
            to: pair.later.node,
            bond: None,
        });
        scene
    }

    pub fn scene<'a>(&self, mut accesses: Vec<&'a Access>, links: &[Link<'a>]) -> Scene {
        accesses.extend(links.iter().flat_map(|link| [link.from, link.to]));
        accesses.sort_by_key(|access| (access.place(), access.node));
        accesses.dedup_by_key(|access| access.node);
        let arrow = |link: &Link| Arrow {
            from: link.from.node,
            to: link.to.node,
            bond: Some(link.bond),
        };
        Scene {
            accesses: accesses.iter().map(|it| self.sighting(it)).collect(),
            arrows: links.iter().map(arrow).collect(),
        }
    }
}
