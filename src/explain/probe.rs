//! Makes every kind of change to arbitrary text, for the fuzzer.

use super::change::Orders;
use super::order::Order;
use super::patch::Patch;
use super::spot::{Path, Spot};
use crate::source::{Language, Location, Operation, Outline};
use std::sync::Arc;

/// How many places in the text are tried.
const PLACES: usize = 12;

pub fn change_everywhere(text: &str) {
    use {Language::*, Operation::*};
    for language in [C, Cpp, Rust, Go, Assembly] {
        let file = Arc::new(Outline::new("a".as_ref(), text.into(), language));
        let place = |number: usize| {
            let offset = text.len() * number / PLACES;
            let line = file.line_of(offset);
            let start = file.line_range(line).map_or(offset, |it| it.start);
            Location::at("a", line, (offset - start + 1) as u32)
        };
        let mut changes = Vec::new();
        for (number, operation) in (0..PLACES).zip([Load, Store, Update, Fence].iter().cycle()) {
            let (at, other) = (place(number), place(number + 1));
            let path = Path {
                visited: vec![other.line],
                other: Some(other),
            };
            file.operand(&at, *operation);
            for after in [false, true] {
                let spot = Spot::find(&file, (&at, *operation), after, &path);
                changes.extend(spot.map(|it| it.edits(&file, after, "fence();")));
            }
            let orders = Orders::at(&file, &at, *operation);
            changes.extend(orders.and_then(|it| Some(it.strengthen(Order::AcqRel)?.edits)));
            let name = file.node_at(&at).map(|it| file.source(it));
            let variable = name.and_then(|it| super::go::rewrite(std::slice::from_ref(&file), it));
            changes.extend(variable.map(|it| it.edits));
        }
        let patch = Patch::new(changes.iter().map(Vec::as_slice));
        assert!(patch.lines(1).is_empty() || !patch.unified().is_empty());
    }
}
