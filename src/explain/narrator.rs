//! Describes accesses as their author knows them.

use super::context::Contexts;
use super::cycle::{Link, Pair};
use super::outline::Outline;
use super::report::{Arrow, Scene, Sighting};
use crate::event::AccessKind;
use crate::isa::{Reg, disassemble};
use crate::machine::Platform;
use crate::source::{Frame, Location, Symbolizer};
use crate::trace::Access;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;

/// How many lines on each side of an access its excerpt has.
pub const EXCERPT_LINES: u32 = 3;

/// How many of the accesses between a reordered pair its scene shows.
const MAX_SHOWN_BETWEEN: usize = 4;

/// A function of one statement with one of these in its name stands for the operation itself, so
/// the line that matters is its caller's.
const ACCESSOR_NAMES: [&str; 10] = [
    "load", "store", "atomic", "_once", "xchg", "exchange", "mmio", "fence", "barrier", "smp_",
];

/// What is known of a guest's code.
pub struct Code {
    pub symbolizer: Symbolizer,
    pub platform: Box<dyn Platform>,
    outlines: RefCell<FxHashMap<PathBuf, Option<Rc<Outline>>>>,
}

impl Code {
    pub fn new(platform: &dyn Platform) -> Self {
        Self {
            symbolizer: Symbolizer::new(&platform.images()),
            platform: platform.duplicate(),
            outlines: RefCell::default(),
        }
    }

    pub fn outline(&self, location: &Location) -> Option<Rc<Outline>> {
        let mut outlines = self.outlines.borrow_mut();
        let outline = outlines.entry(location.file.clone());
        (outline.or_insert_with(|| Outline::of(location).map(Rc::new))).clone()
    }

    /// The user's frames at an instruction and at its callers, the innermost first.
    pub fn frames(&self, pc: u64, callers: &[u64]) -> Vec<Frame> {
        let pcs = std::iter::once(&pc).chain(callers);
        let frames = pcs.flat_map(|&pc| self.symbolizer.frames(pc));
        let mut frames: Vec<_> = frames.filter(|frame| !frame.is_library()).collect();
        while frames.len() > 1 && self.is_accessor(&frames[0]) {
            frames.remove(0);
        }
        frames
    }

    /// `ring.c:41`, or else a symbol or an address.
    pub fn place(&self, pc: u64) -> String {
        let location = self.frames(pc, &[]).into_iter().find_map(|it| it.location);
        location.map_or_else(|| self.symbolizer.describe(pc), |it| it.to_string())
    }

    fn is_accessor(&self, frame: &Frame) -> bool {
        let name = frame.function.as_deref().unwrap_or_default().to_lowercase();
        let is_whole = |it: &Location| self.outline(it).is_some_and(|o| o.is_whole_body(it.line));
        ACCESSOR_NAMES.iter().any(|part| name.contains(part))
            && frame.location.as_ref().is_some_and(is_whole)
    }
}

/// The code, with what is known of some accesses of one run.
pub struct Narrator<'a> {
    pub code: &'a Code,
    pub contexts: Contexts,
}

impl Narrator<'_> {
    pub fn frames(&self, access: &Access) -> Vec<Frame> {
        let callers = self.contexts.get(&access.id).map(|it| &it.callers[..]);
        self.code.frames(access.pc, callers.unwrap_or_default())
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
        let variable =
            (symbolizer.variable(access.address)).or_else(|| symbolizer.pointee(access.pc));
        let is_store = access.inst.rd == Reg::ZERO && access.inst.op.mnemonic().contains("swap");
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
            symbol: symbolizer.describe(access.pc),
            variable: variable.map(|variable| variable.name),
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
