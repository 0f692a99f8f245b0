//! What to change in the source so that it has a fence's effect, with any compiler.

use super::dialect::{Dialect, OrderArgument};
use super::go;
use super::narrator::{Narrator, operation};
use super::order::Order;
use super::patch::Edit;
use super::place::Place;
use crate::event::AccessKind;
use crate::source::outline::descendants;
use crate::source::{Language, Location, Operation, Outline};
use crate::trace::Access;
use std::sync::Arc;

/// How many callers up the order of an access is looked for, if it is a parameter.
const MAX_CALLERS: usize = 3;

#[derive(Clone, Debug)]
pub struct Change {
    /// `Relaxed → Acquire at ring.rs:41`.
    pub summary: String,
    pub edits: Vec<Edit>,
}

/// A call that says how its access is ordered.
#[derive(Clone, Debug)]
pub struct Orders {
    file: Arc<Outline>,
    pub location: Location,
    /// For a compare-and-swap, the second is its order on failure.
    arguments: Vec<OrderArgument>,
    pub is_compare_and_swap: bool,
}

impl Orders {
    /// Those of an access, or of the nearest caller that passes them down.
    pub fn of(access: &Access, narrator: &Narrator) -> Option<Self> {
        for frame in narrator.frames(access).iter().take(MAX_CALLERS) {
            let location = frame.location.as_ref()?;
            let file = narrator.code.symbolizer.outline(location)?;
            file.call(location, operation(access))?;
            if let found @ Some(_) = Self::at(&file, location, operation(access)) {
                return found;
            }
        }
        None
    }

    pub fn at(file: &Arc<Outline>, location: &Location, operation: Operation) -> Option<Self> {
        let call = file.call(location, operation)?;
        let read = |node: &tree_sitter::Node| OrderArgument::read(file, node.byte_range());
        let arguments: Vec<_> = call.arguments.iter().filter_map(read).collect();
        let callee = descendants(call.node).nth(1)?;
        (!arguments.is_empty()).then(|| Self {
            file: file.clone(),
            location: location.on_line(file.line_of(arguments[0].range.start)),
            is_compare_and_swap: file.source(callee).contains("compare_exchange"),
            arguments,
        })
    }

    pub fn order(&self) -> Order {
        self.arguments[0].order
    }

    pub fn is_same(&self, other: &Self) -> bool {
        (&self.file.path, &self.arguments) == (&other.file.path, &other.arguments)
    }

    /// `None` if they ask for that already.
    pub fn strengthen(&self, order: Order) -> Option<Change> {
        // A compare-and-swap may acquire by failing, and older GCC obeys only that order.
        let on_failure = match order.includes(Order::Acquire) {
            true => Order::Acquire,
            false => Order::Relaxed,
        };
        let wanted = self.arguments.iter().zip([order, on_failure]);
        let weak: Vec<_> = wanted
            .filter(|(it, order)| !it.order.includes(*order))
            .collect();
        let edit = |&(argument, order): &(&OrderArgument, Order)| {
            let text = argument.spell(argument.order.with(order), &self.file);
            Edit::new(&self.file, argument.range.clone(), text)
        };
        let name = |order: Order| match self.file.language {
            Language::Rust => order.rust(),
            _ => order.word(),
        };
        let (first, order) = weak.first()?;
        let (old, new) = (name(first.order), name(first.order.with(*order)));
        Some(Change {
            summary: format!("{old} → {new} at {}", self.location),
            edits: weak.iter().map(edit).collect(),
        })
    }
}

impl Change {
    /// `statement` is a fence, as [`Dialect::fence`] gives it.
    pub fn fence(place: &Place, statement: &str) -> Option<Self> {
        let ((file, spot), location) = place.spot.as_ref().zip(place.location.as_ref())?;
        let side = match (place.fits_between_lines, place.after) {
            (true, true) => "after",
            (true, false) => "before",
            (false, true) => "after the access at",
            (false, false) => "before the access at",
        };
        Some(Self {
            summary: format!("add {} {side} {location}", statement.trim_end_matches(';')),
            edits: spot.edits(file, place.after, statement),
        })
    }

    /// With the name of the variable.
    pub fn in_go(flag: &Access, narrator: &Narrator) -> Option<(String, Self)> {
        let location = narrator.frames(flag).into_iter().next()?.location?;
        let (symbolizer, known) = (&narrator.code.symbolizer, narrator.sighting(flag).variable);
        let is_store = flag.kind == AccessKind::Store;
        let found = go::variable(symbolizer, &location, is_store, known.as_deref());
        let name = found.as_ref().map(|it| it.name.clone()).or(known)?;
        let change = Self {
            summary: match found.as_ref().and_then(|it| it.atomic_type.as_ref()) {
                Some(atomic) => format!("make {name} an {atomic} from sync/atomic, for {location}"),
                None => format!("access {name} through sync/atomic or under a lock at {location}"),
            },
            edits: found.map(|it| it.edits).unwrap_or_default(),
        };
        Some((name, change))
    }
}

/// How the file of a place writes fences.
pub fn dialect(place: &Place, narrator: &Narrator) -> Dialect {
    let symbolizer = &narrator.code.symbolizer;
    let is_kernel = symbolizer.is_in_linux(place.pc);
    let Some(location) = &place.location else {
        return if is_kernel {
            Dialect::Kernel
        } else {
            Dialect::C11
        };
    };
    let file = symbolizer.outline(location);
    let language = symbolizer.language(location, place.pc);
    match language {
        Language::C if is_kernel => Dialect::Kernel,
        _ => Dialect::of(language, file.as_deref(), symbolizer),
    }
}
