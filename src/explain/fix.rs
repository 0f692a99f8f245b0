//! A fence that mends a program, and what to write in the source for it.

use super::change::{Change, Orders, dialect};
use super::cycle::Pair;
use super::dialect::Dialect;
use super::narrator::{Code, Narrator};
use super::order::{Need, Order};
use super::patch::{Patch, PatchLine};
use super::place::{Place, places};
use crate::elf::Image;
use crate::event::AccessKind;
use crate::isa::{FenceSet, Inst, disassemble};
use crate::machine::InjectedFence;
use crate::run::fence::{FenceSpec, Target, inject};
use crate::source::Operation;
use crate::trace::Access;

/// The first GCC that orders a compare-and-swap by both of its memory orders. Its ChangeLog has
/// that on 2023-07-31, four days after 13.2.
const MENDED_GCC: (u32, u32) = (13, 3);

/// Whose code lacks the order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    Program,
    /// The source asks for the order, and this compiler dropped it.
    Compiler(String),
    /// It is at this place in a library.
    Library(String),
}

#[derive(Clone, Debug)]
pub struct Fix {
    pub place: Place,
    pub predecessors: FenceSet,
    pub successors: FenceSet,
    pub fault: Fault,
    pub symbol: String,
    pub dialect: Dialect,
    /// How a run failed without it, while all the other fixes were in place.
    pub needed_for: Option<String>,
    order: Order,
    /// The access that synchronises, whether it is the earlier one, and what it accesses.
    flag: Access,
    is_flag_earlier: bool,
    variable: Option<String>,
    /// The flag's own orders, if making them stronger can take the place of the fence, with what
    /// other fixes want of them.
    orders: Option<(Orders, Order)>,
    /// Those of a weaker fence at the same place.
    weak_fence: Option<Orders>,
    in_go: Option<Change>,
}

impl Fix {
    /// The fences that would order a pair, the best first.
    pub(super) fn candidates(pair: &Pair, narrator: &Narrator, need: Need) -> Vec<Self> {
        let (order, is_flag_earlier) = (need.order, need.is_earlier_the_flag);
        let flag = if is_flag_earlier {
            pair.earlier
        } else {
            pair.later
        };
        let (symbolizer, (predecessors, successors)) = (&narrator.code.symbolizer, pair.sets());
        let old_gcc = symbolizer.compiler(flag.pc).filter(|it| is_old_gcc(it));
        let orders = Orders::of(flag, narrator);
        let is_dropped = |it: &Orders| it.is_compare_and_swap && it.order().includes(order);
        let fault = match (library(pair, flag, narrator), &old_gcc) {
            (Some(place), _) => Fault::Library(place),
            (_, Some(gcc)) if orders.as_ref().is_some_and(is_dropped) => {
                Fault::Compiler(gcc.clone())
            }
            _ => Fault::Program,
        };
        let is_obeyed =
            |it: &Orders| !(it.is_compare_and_swap && order == Order::Release && old_gcc.is_some());
        let by_line = !matches!(fault, Fault::Library(_));
        let orders = orders.filter(|it| by_line && is_obeyed(it));
        let fix = |place: Place| {
            let dialect = dialect(&place, narrator);
            let in_go = (dialect == Dialect::Go)
                .then(|| Change::in_go(flag, narrator))
                .flatten();
            let is_at_fence = pair.fences.iter().any(|fence| fence.pc == place.pc);
            let at = (place.spot.as_ref().zip(place.location.as_ref())).filter(|_| is_at_fence);
            Self {
                symbol: symbolizer.describe(place.pc),
                predecessors,
                successors,
                fault: fault.clone(),
                dialect,
                needed_for: None,
                order,
                flag: flag.clone(),
                is_flag_earlier,
                variable: (in_go.as_ref().map(|it| it.0.clone()))
                    .or_else(|| narrator.sighting(flag).variable),
                orders: orders.clone().map(|it| (it, Order::Relaxed)),
                weak_fence: at.and_then(|((file, _), at)| Orders::at(file, at, Operation::Fence)),
                in_go: in_go.map(|it| it.1),
                place,
            }
        };
        let places = places(pair, narrator, is_flag_earlier, by_line);
        places.into_iter().map(fix).collect()
    }

    /// Whether this stands where `other` does, and orders all that it would.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.is_at(other)
            && self.predecessors.contains(other.predecessors)
            && self.successors.contains(other.successors)
    }

    pub(super) fn is_at(&self, other: &Self) -> bool {
        self.place.points == other.place.points
    }

    pub(super) fn widen(&mut self, other: &Self) {
        self.predecessors |= other.predecessors;
        self.successors |= other.successors;
        self.order = self.order.with(other.order);
        if self
            .own_orders()
            .zip(other.own_orders())
            .is_none_or(|(a, b)| !a.is_same(b))
        {
            self.orders = None;
        }
    }

    /// Fixes that strengthen one argument must agree on it.
    pub(super) fn reconcile(fixes: &mut [Self]) {
        let wanted = |fix: &Self| Some((fix.own_orders()?.clone(), fix.order));
        let wanted: Vec<_> = fixes.iter().filter_map(wanted).collect();
        for (own, also) in fixes.iter_mut().filter_map(|fix| fix.orders.as_mut()) {
            let same = wanted.iter().filter(|it| it.0.is_same(own));
            *also = same.fold(*also, |all, it| all.with(it.1));
        }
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
            Some(location) if matches!(self.place.targets[..], [Target::Line(..)]) => {
                format!("the access at {location}")
            }
            _ => format!("the instruction at {}", self.symbol),
        };
        format!("fence {} {} {place}", self.sets(), self.side())
    }

    /// The change in the user's language, or else the title.
    pub fn summary(&self) -> String {
        self.change().map_or_else(|| self.title(), |it| it.summary)
    }

    /// `None` without the source, or if it has no room for one.
    pub fn change(&self) -> Option<Change> {
        if self.dialect == Dialect::Go {
            return self.in_go.clone();
        }
        let also = self.orders.as_ref().map_or(Order::Relaxed, |it| it.1);
        let in_argument = || self.own_orders()?.strengthen(self.order.with(also));
        let in_fence = || self.weak_fence.as_ref()?.strengthen(self.order()?);
        (in_fence().or_else(in_argument)).or_else(|| Change::fence(&self.place, &self.statement()))
    }

    pub fn has_change_of(&self, other: &Self) -> bool {
        let edits = |fix: &Self| Some(fix.change()?.edits).filter(|it| !it.is_empty());
        edits(self).is_some() && edits(self) == edits(other)
    }

    /// The lines that change, with so many around them, and the line that a new one goes beside.
    pub fn patch(&self, context: usize) -> Vec<PatchLine> {
        let edits = self.change().map(|it| it.edits).unwrap_or_default();
        let patch = Patch::new([&edits[..]]);
        let mut lines = patch.lines(context.max(1));
        let beside = (self.place.location.as_ref()).map(|it| it.line);
        if context == 0 {
            let only_adds = lines.iter().all(|it| !it.is_removed);
            lines.retain(|it| {
                it.is_removed || it.number.is_none() || (only_adds && it.number == beside)
            });
        }
        lines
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

    /// The fence as a line of the source.
    pub fn statement(&self) -> String {
        self.dialect.fence(self.order(), &self.sets())
    }

    /// The fix in the language's own terms, which hold for any compiler and processor.
    pub fn advice(&self) -> String {
        let flag = self.variable.as_deref().unwrap_or("the flag");
        if self.dialect == Dialect::Kernel {
            return self.kernel_advice(flag);
        }
        let Some(order) = self.order() else {
            let statement = self.statement();
            return format!("atomics do not order device accesses, so use {statement}");
        };
        let [name, seq_cst] = [order, Order::SeqCst].map(|it| self.dialect.order(it));
        let is_reserved = matches!(self.flag.kind, AccessKind::Lr | AccessKind::Sc);
        let is_c = !matches!(self.dialect, Dialect::Rust { .. });
        match order {
            _ if self.dialect == Dialect::Go => {
                format!("every access to {flag} must go through sync/atomic, or hold the same lock")
            }
            Order::SeqCst => format!(
                "a {seq_cst} fence there, or {seq_cst} on both accesses; the other thread needs the same"
            ),
            _ if !self.is_flags_own_order() => {
                format!("a fence with {name} there; no order on the access itself will do")
            }
            Order::Release if is_reserved && is_c => format!(
                "a fence with {name} there. Before 13.3, GCC gives a compare-and-swap a release \
                 only if its failure order is {seq_cst}"
            ),
            Order::Acquire => format!("read {flag} with {name}, or add a fence with that order"),
            _ => format!("write {flag} with {name}, or add a fence with that order"),
        }
    }

    fn kernel_advice(&self, flag: &str) -> String {
        let (statement, is_atomic) = (self.statement(), self.flag.kind.is_atomic());
        let barrier = statement.trim_end_matches(';');
        match self.order() {
            None => format!("{barrier} there, or readl() and writel() without _relaxed"),
            Some(Order::SeqCst) => format!("{barrier} there; the other CPU needs one too"),
            _ if !self.is_flags_own_order() => format!("{barrier} there"),
            Some(Order::Acquire) if is_atomic => {
                format!("update {flag} with the _acquire form of its atomic, or add {barrier}")
            }
            Some(Order::Acquire) => {
                format!("read {flag} with smp_load_acquire(), or add {barrier}")
            }
            _ if is_atomic => {
                format!("update {flag} with the _release form of its atomic, or add {barrier}")
            }
            _ => format!("write {flag} with smp_store_release(), or add {barrier}"),
        }
    }

    /// Whether the advice adds to the change that is shown.
    pub fn has_more_to_say(&self) -> bool {
        self.change().is_none_or(|it| it.edits.is_empty())
            || self.order().is_none_or(|it| it == Order::SeqCst)
            || matches!(self.dialect, Dialect::Go | Dialect::Kernel)
    }

    /// A sentence, unless the fault is the program's own.
    pub fn blame(&self) -> Option<String> {
        match &self.fault {
            Fault::Program => None,
            Fault::Compiler(compiler) => Some(format!(
                "the source is right, and the fault is the compiler's: {compiler} orders a \
                 compare-and-swap by its failure order alone. GCC 13.3 mends that"
            )),
            Fault::Library(place) => Some(format!(
                "the fault is in a library, at {place}, so the fence belongs there"
            )),
        }
    }

    /// The C11 order that it stands for. `None` for a fence that orders a device's accesses.
    pub fn order(&self) -> Option<Order> {
        (FenceSet::RW.contains(self.predecessors | self.successors)).then_some(self.order)
    }

    /// Whether the order can be the flag's own: an acquire on a load, or a release on a store.
    fn is_flags_own_order(&self) -> bool {
        matches!(
            (self.order(), self.is_flag_earlier),
            (Some(Order::Acquire), true) | (Some(Order::Release), false)
        )
    }

    fn own_orders(&self) -> Option<&Orders> {
        Some(
            &self
                .orders
                .as_ref()
                .filter(|_| self.is_flags_own_order())?
                .0,
        )
    }
}

fn is_old_gcc(compiler: &str) -> bool {
    let version = |word: &str| {
        let mut numbers = word.split('.').map(|it| it.parse::<u32>().ok());
        numbers.next()?.zip(numbers.next()?)
    };
    let version = compiler.split(' ').find_map(version);
    compiler.starts_with("GNU C") && version.is_some_and(|it| it < MENDED_GCC)
}

/// Where the flag is, if the pair lies within a runtime, a shared library or one call of a system
/// header.
fn library(pair: &Pair, flag: &Access, narrator: &Narrator) -> Option<String> {
    let Code {
        symbolizer,
        platform,
    } = narrator.code;
    let images = platform.images();
    let is_library = |image: &Image| image.elf.interpreter().is_none();
    let is_shared = !images.iter().all(is_library)
        && (images.iter()).any(|it| is_library(it) && it.linked(flag.pc).is_some());
    let entry = |access| {
        narrator
            .header(access)
            .and(narrator.frames(access).into_iter().next())
    };
    let is_one_call = entry(pair.earlier).is_some_and(|it| Some(it) == entry(pair.later));
    let is_at_fault = platform.is_trusted(flag.pc)
        || (is_shared && symbolizer.site(flag.pc).is_library)
        || is_one_call;
    is_at_fault.then(|| {
        narrator
            .header(flag)
            .unwrap_or_else(|| symbolizer.describe(flag.pc))
    })
}

#[cfg(test)]
mod tests {
    use super::is_old_gcc;

    #[test]
    fn gcc_is_mended_from_13_3() {
        for old in [
            "GNU C17 12.2.0",
            "GNU C++17 13.1.0",
            "GNU C17 13.2.1 20230801",
        ] {
            assert!(is_old_gcc(old), "{old}");
        }
        for new in [
            "GNU C17 13.3.0",
            "GNU C23 15.1.0",
            "Debian clang version 14.0.6",
        ] {
            assert!(!is_old_gcc(new), "{new}");
        }
    }
}
