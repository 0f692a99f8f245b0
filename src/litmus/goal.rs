//! What a test observes when a run has ended, and what it asks about that.

use std::fmt;
use std::ops::Range;

use super::condition::{Proposition, Quantifier};
use super::layout::Layout;
use super::syntax::Type;
use crate::isa::Reg;

/// Where one number of a final state comes from.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    Register { thread: usize, register: Reg },
    Memory { address: u64 },
}

/// One number of a final state.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub source: Source,
    pub kind: Type,
}

/// One `name=value;` of a printed state.
#[derive(Debug)]
pub struct Column {
    pub name: String,
    /// Its numbers in the state: one, unless it is a whole array.
    pub probes: Range<usize>,
    pub is_array: bool,
}

/// What some numbers of the state are compared with.
#[derive(Debug)]
pub enum Expected {
    Constants(Vec<u64>),
    Probes(Range<usize>),
}

/// An equality in a condition.
#[derive(Debug)]
pub struct Equality {
    pub text: String,
    pub probes: Range<usize>,
    pub expected: Expected,
}

impl fmt::Display for Equality {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// A state is a number for each probe, cast to its type. The printed columns' probes come first,
/// then those that only the filter needs.
#[derive(Debug)]
pub struct Goal {
    pub probes: Vec<Probe>,
    pub columns: Vec<Column>,
    pub filter: Option<Proposition<Equality>>,
    pub quantifier: Quantifier,
    pub condition: Proposition<Equality>,
}

impl Goal {
    /// The printed part of a state, unless the filter drops it.
    pub fn filtered<'a>(&self, state: &'a [u64]) -> Option<&'a [u64]> {
        let shown = self.columns.last().map_or(0, |column| column.probes.end);
        let passes = self.filter.as_ref().is_none_or(|it| is_true(it, state));
        passes.then(|| &state[..shown])
    }

    pub fn is_satisfied(&self, state: &[u64]) -> bool {
        is_true(&self.condition, state)
    }

    pub fn is_witness(&self, state: &[u64]) -> bool {
        self.quantifier.is_witness(self.is_satisfied(state))
    }

    /// A state's numbers as integers of their types, by which herd sorts states.
    pub fn integers(&self, state: &[u64]) -> Vec<i128> {
        let numbers = self.probes.iter().zip(state);
        numbers
            .map(|(probe, &bits)| integer(probe.kind, bits))
            .collect()
    }

    /// Each column's name and value, as herd prints them.
    pub fn bindings(&self, state: &[u64], layout: &Layout) -> Vec<(&str, String)> {
        let value = |column: &Column| {
            let kind = self.probes[column.probes.start].kind;
            show(&state[column.probes.clone()], kind, column.is_array, layout)
        };
        let columns = self.columns.iter();
        columns.map(|it| (it.name.as_str(), value(it))).collect()
    }

    /// `0:x5=1; [x]=2;`
    pub fn line(&self, state: &[u64], layout: &Layout) -> String {
        let bindings = self.bindings(state, layout).into_iter();
        let parts: Vec<_> = bindings
            .map(|(name, value)| format!("{name}={value};"))
            .collect();
        parts.join(" ")
    }
}

fn is_true(proposition: &Proposition<Equality>, state: &[u64]) -> bool {
    proposition.evaluate(&|equality| {
        let expected = match &equality.expected {
            Expected::Constants(values) => values,
            Expected::Probes(others) => &state[others.clone()],
        };
        state[equality.probes.clone()] == *expected
    })
}

fn integer(kind: Type, bits: u64) -> i128 {
    if kind.signed {
        (bits as i64).into()
    } else {
        bits.into()
    }
}

/// A number, the name of an address, or an array of those in braces.
pub fn show(values: &[u64], kind: Type, is_array: bool, layout: &Layout) -> String {
    let element = |&bits: &u64| {
        let name = layout.describe(bits);
        name.unwrap_or_else(|| integer(kind, bits).to_string())
    };
    let text = values.iter().map(element).collect::<Vec<_>>().join(",");
    if is_array {
        format!("{{{text}}}")
    } else {
        text
    }
}
