//! A fence that mends a program, and what to write in the source for it.

use super::cycle::Pair;
use super::narrator::{Code, EXCERPT_LINES, Narrator};
use super::outline::Statement;
use super::place::{Place, is_earlier_the_flag, places};
use crate::causality::Missing;
use crate::elf::Image;
use crate::event::AccessKind;
use crate::isa::{FenceSet, Inst, disassemble};
use crate::machine::InjectedFence;
use crate::run::fence::{FenceSpec, inject};
use crate::source::Language;
use crate::trace::Access;

/// The first GCC that orders a compare-and-swap by both of its memory orders.
const MENDED_GCC: u32 = 13;

/// Whose code lacks the order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    Program,
    /// The source asks for the order, and this compiler dropped it.
    Compiler(String),
    /// It is at this place in a library.
    Library(String),
}

/// The C11 order that a fence stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Acquire,
    Release,
    SeqCst,
}

#[derive(Clone, Debug)]
pub struct Fix {
    pub place: Place,
    pub predecessors: FenceSet,
    pub successors: FenceSet,
    pub fault: Fault,
    pub excerpt: Vec<(u32, String)>,
    pub symbol: String,
    /// How a run failed without it, while all the other fixes were in place.
    pub needed_for: Option<String>,
    needs_seq_cst: bool,
    /// The access that synchronises, whether it is the earlier one, and what it accesses.
    flag: Access,
    is_flag_earlier: bool,
    variable: Option<String>,
}

impl Fix {
    /// The fences that would order a pair, the best first.
    pub(super) fn candidates(pair: &Pair, narrator: &Narrator, missing: Missing) -> Vec<Self> {
        let is_flag_earlier = is_earlier_the_flag(pair, narrator, missing);
        let flag = if is_flag_earlier {
            pair.earlier
        } else {
            pair.later
        };
        let (fault, (predecessors, successors)) = (fault(pair, flag, narrator), pair.sets());
        let by_line = !matches!(fault, Fault::Library(_));
        let fix = |place: Place| Self {
            excerpt: (place
                .location
                .iter()
                .flat_map(|it| it.excerpt(EXCERPT_LINES)))
            .collect(),
            symbol: narrator.code.symbolizer.describe(place.pc),
            place,
            predecessors,
            successors,
            fault: fault.clone(),
            needed_for: None,
            needs_seq_cst: missing == Missing::SeqCstFence,
            flag: flag.clone(),
            is_flag_earlier,
            variable: narrator.sighting(flag).variable,
        };
        let places = places(pair, narrator, is_flag_earlier, by_line);
        places.into_iter().map(fix).collect()
    }

    /// Whether this stands where `other` does, and orders all that it would.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.place.points == other.place.points
            && self.predecessors.contains(other.predecessors)
            && self.successors.contains(other.successors)
    }

    pub(super) fn is_at(&self, other: &Self) -> bool {
        self.place.points == other.place.points
    }

    pub(super) fn widen(&mut self, other: &Self) {
        self.predecessors |= other.predecessors;
        self.successors |= other.successors;
        self.needs_seq_cst |= other.needs_seq_cst;
    }

    pub(super) fn injected(&self) -> impl Iterator<Item = InjectedFence> {
        inject(&self.place.points, self.predecessors, self.successors)
    }

    /// `w,w`.
    pub fn sets(&self) -> String {
        format!("{},{}", self.predecessors, self.successors)
    }

    pub fn side(&self) -> &'static str {
        if self.place.after { "after" } else { "before" }
    }

    /// `fence w,w before ring.c:41`.
    pub fn title(&self) -> String {
        let place = match &self.place.location {
            Some(location) if self.place.fits_between_lines => location.to_string(),
            _ => format!("the instruction at {}", self.symbol),
        };
        format!("fence {} {} {place}", self.sets(), self.side())
    }

    /// The values of `--fence` that inject it.
    pub fn specs(&self) -> Vec<String> {
        let spec = |target| FenceSpec {
            target,
            after: self.place.after,
            predecessors: self.predecessors,
            successors: self.successors,
        };
        let targets = self.place.targets.iter().cloned();
        targets.map(|target| spec(target).to_string()).collect()
    }

    /// The synchronising instruction with an annotation that does the fence's work, if it can
    /// have one.
    pub fn annotation(&self) -> Option<String> {
        let Access { inst, kind, pc, .. } = self.flag;
        let annotated = match (self.order()?, kind, self.is_flag_earlier) {
            (Order::Acquire, AccessKind::Amo | AccessKind::Lr, true) => Inst { aq: true, ..inst },
            (Order::Release, AccessKind::Amo | AccessKind::Sc, false) => Inst { rl: true, ..inst },
            _ => return None,
        };
        Some(format!("{} at {pc:#x}", disassemble(&annotated, pc)))
    }

    /// The line to add to the source.
    pub fn statement(&self) -> String {
        let (language, sets) = (self.language(), self.sets());
        match (language, self.order().map(|order| order.name(language))) {
            (Language::Assembly | Language::Go, _) => format!("fence {sets}"),
            (Language::C, Some(order)) => format!("atomic_thread_fence({order});"),
            (Language::Cpp, Some(order)) => format!("std::atomic_thread_fence({order});"),
            (Language::Rust, Some(order)) => format!("std::sync::atomic::fence({order});"),
            (Language::Rust, None) => format!("unsafe {{ core::arch::asm!(\"fence {sets}\") }};"),
            (_, None) => format!("__asm__ volatile(\"fence {sets}\" ::: \"memory\");"),
        }
    }

    /// The excerpt with the new line in it, which has no number. Empty if the fence goes within
    /// a line, or the language has none.
    pub fn patch(&self, context: u32) -> Vec<(Option<u32>, String)> {
        let location = self.place.location.as_ref();
        let fits = self.place.fits_between_lines && self.language() != Language::Go;
        let Some(line) = location.filter(|_| fits).map(|it| it.line) else {
            return Vec::new();
        };
        let mut patch = Vec::new();
        for (number, text) in self
            .excerpt
            .iter()
            .filter(|it| it.0.abs_diff(line) <= context)
        {
            patch.push((Some(*number), text.clone()));
            if *number == line {
                let is_inside = match self.place.after {
                    true => text.ends_with('{'),
                    false => text.trim_start().starts_with('}'),
                };
                let indent = text.len() - text.trim_start().len() + 4 * usize::from(is_inside);
                let added = format!("{:indent$}{}", "", self.statement());
                patch.insert(patch.len() - usize::from(!self.place.after), (None, added));
            }
        }
        patch
    }

    /// The fix in the language's own terms, which hold for any compiler and processor.
    pub fn advice(&self) -> String {
        let language = match self.language() {
            Language::Assembly => Language::C,
            language => language,
        };
        let Some(order) = self.order() else {
            return format!(
                "atomics do not order device accesses, so use {}",
                self.statement()
            );
        };
        let flag = self.variable.as_deref().unwrap_or("the flag");
        let (name, seq_cst) = (order.name(language), Order::SeqCst.name(language));
        let is_own_order = self.is_flag_earlier == (order == Order::Acquire);
        match (order, self.flag.kind) {
            _ if language == Language::Go => "use sync/atomic or a lock for both accesses".into(),
            (Order::SeqCst, _) => format!(
                "a {seq_cst} fence there, or {seq_cst} on both accesses; the other thread needs the same"
            ),
            _ if !is_own_order => {
                format!("a fence with {name} there; no order on the access itself will do")
            }
            (_, AccessKind::Lr | AccessKind::Sc) if language != Language::Rust => format!(
                "a fence with {name} there, or a compare-and-swap with {seq_cst} for both orders \
                 (GCC 12 obeys only the failure order)"
            ),
            (Order::Acquire, _) => {
                format!("read {flag} with {name}, or add a fence with that order")
            }
            (Order::Release, _) => {
                format!("write {flag} with {name}, or add a fence with that order")
            }
        }
    }

    /// A sentence, unless the fault is the program's own.
    pub fn blame(&self) -> Option<String> {
        match &self.fault {
            Fault::Program => None,
            Fault::Compiler(compiler) => Some(format!(
                "the source is right, and the fault is the compiler's: {compiler} orders a \
                 compare-and-swap by its failure order alone"
            )),
            Fault::Library(function) => Some(format!(
                "the fault is in a library ({function}), so the fence belongs there"
            )),
        }
    }

    pub fn language(&self) -> Language {
        self.place
            .location
            .as_ref()
            .and_then(|it| Language::of_file(&it.file))
            .unwrap_or(Language::C)
    }

    /// `None` for a fence that orders a device's accesses.
    fn order(&self) -> Option<Order> {
        let (first, second) = (self.predecessors, self.successors);
        let is_store_load = first.contains(FenceSet::W) && second.contains(FenceSet::R);
        FenceSet::RW.contains(first | second).then_some(match () {
            () if is_store_load || self.needs_seq_cst => Order::SeqCst,
            () if first == FenceSet::R && (self.is_flag_earlier || second != FenceSet::W) => {
                Order::Acquire
            }
            () => Order::Release,
        })
    }
}

impl Order {
    fn name(self, language: Language) -> String {
        let (c, rust) = match self {
            Self::Acquire => ("acquire", "Acquire"),
            Self::Release => ("release", "Release"),
            Self::SeqCst => ("seq_cst", "SeqCst"),
        };
        match language {
            Language::Rust => format!("Ordering::{rust}"),
            Language::Cpp => format!("std::memory_order_{c}"),
            _ => format!("memory_order_{c}"),
        }
    }
}

/// Whether the pair lies within a runtime, a shared library or one call of a system header.
fn is_in_library(pair: &Pair, flag: &Access, code: &Code) -> bool {
    let images = code.platform.images();
    let is_library = |image: &Image| image.elf.interpreter().is_none();
    let is_shared = !images.iter().all(is_library)
        && (images.iter()).any(|it| is_library(it) && it.linked(flag.pc).is_some());
    let entry = |access: &Access| {
        let frames = code.symbolizer.frames(access.pc);
        let user = frames.iter().position(|frame| !frame.is_library())?;

        Some((
            frames[user].clone(),
            frames.get(user.checked_sub(1)?)?.clone(),
        ))
    };
    let is_one_call = entry(pair.earlier)
        .zip(entry(pair.later))
        .is_some_and(|(a, b)| {
            a.0 == b.0 && a.1.function == b.1.function && a.1.location != b.1.location
        });
    code.platform.is_trusted(flag.pc)
        || (is_shared && code.symbolizer.site(flag.pc).is_library)
        || is_one_call
}

fn fault(pair: &Pair, flag: &Access, narrator: &Narrator) -> Fault {
    let code = narrator.code;
    if is_in_library(pair, flag, code) {
        return Fault::Library(code.symbolizer.describe(flag.pc));
    }
    let is_old_gcc = |compiler: &String| {
        let mut versions = compiler.split(' ').filter_map(|word| word.split_once('.'));
        let major = versions.find_map(|(major, _)| major.parse::<u32>().ok());
        compiler.starts_with("GNU C") && major.is_some_and(|major| major < MENDED_GCC)
    };
    let asks_for = |order: &str| {
        let location = narrator.frames(flag).into_iter().next()?.location?;
        let outline = code.outline(&location)?;
        let statement = outline.statement(location.line)?;
        let head = Statement {
            last: statement.head_end,
            ..statement
        };
        let words: Vec<_> = outline.words(head).map(str::to_lowercase).collect();
        let has = |part: &str| words.iter().any(|word| word.contains(part));
        Some(has("compare_exchange") && (has(order) || has("acq_rel") || has("seq_cst")))
    };
    let is_dropped = match flag.kind {
        AccessKind::Sc => asks_for("release"),
        AccessKind::Lr => asks_for("acquire"),
        _ => None,
    };
    let compiler = code.symbolizer.compiler(flag.pc).filter(is_old_gcc);
    (compiler.filter(|_| is_dropped == Some(true))).map_or(Fault::Program, Fault::Compiler)
}
