//! Prints an outcome as a herd7 log, a litmus7 histogram or JSON.

use std::fmt;

use serde_json::{Value, json};

use super::compile::Program;
use super::condition::Quantifier;
use super::outcome::{Bound, Mode, Outcome};

/// An outcome in herd's order, with its verdict.
pub struct Report<'a> {
    program: &'a Program,
    outcome: &'a Outcome,
    mode: Mode,
    states: Vec<(&'a [u64], u64)>,
    /// How many runs (or states, in a search) satisfy the proposition, and how many do not.
    satisfying: u64,
    others: u64,
}

impl<'a> Report<'a> {
    pub fn new(program: &'a Program, outcome: &'a Outcome, mode: Mode) -> Self {
        let goal = &program.goal;
        let mut states: Vec<_> = outcome
            .states
            .iter()
            .map(|(state, &n)| (&state[..], n))
            .collect();
        states.sort_by_cached_key(|(state, _)| goal.integers(state));
        let total = |wanted: bool| {
            let chosen = states
                .iter()
                .filter(|(state, _)| goal.is_satisfied(state) == wanted);
            chosen.map(|(_, count)| count).sum()
        };
        let (satisfying, others) = (total(true), total(false));
        Self {
            program,
            outcome,
            mode,
            states,
            satisfying,
            others,
        }
    }

    /// Whether a bound ended the test early.
    fn is_cut(&self) -> bool {
        (self.outcome.bounds.iter())
            .any(|&bound| !matches!(bound, Bound::CsrWrite | Bound::VectorStall))
    }

    /// Whether it means anything that a state is absent. A sample speaks only of its finished runs.
    fn knows_what_is_absent(&self) -> bool {
        !self.is_cut() || (self.mode != Mode::Exhaustive && !self.states.is_empty())
    }

    /// `None` if a state that was not reached could change the answer.
    fn holds(&self) -> Option<bool> {
        let goal = &self.program.goal;
        let has_witness = self.states.iter().any(|(state, _)| goal.is_witness(state));
        (has_witness || self.knows_what_is_absent())
            .then(|| goal.quantifier.holds(self.satisfying, self.others))
    }

    fn observation(&self) -> &'static str {
        match (self.satisfying, self.others) {
            (1.., 1..) => "Sometimes",
            _ if !self.knows_what_is_absent() => "Unknown",
            (0, _) => "Never",
            (_, 0) => "Always",
        }
    }

    fn condition(&self) -> String {
        let goal = &self.program.goal;
        format!("{} ({})", goal.quantifier.keyword(), goal.condition)
    }

    pub fn json(&self) -> Value {
        let Program {
            name, goal, layout, ..
        } = self.program;
        let state = |&(state, count): &(&[u64], u64)| {
            let bindings = goal.bindings(state, layout).into_iter();
            let values: serde_json::Map<_, _> = bindings
                .map(|(name, value)| (name.into(), value.into()))
                .collect();
            json!({"values": values, "count": count, "satisfies": goal.is_satisfied(state)})
        };
        json!({
            "name": name,
            "condition": self.condition(),
            "holds": self.holds(),
            "observation": self.observation(),
            "satisfying": self.satisfying,
            "others": self.others,
            "states": self.states.iter().map(state).collect::<Vec<_>>(),
            "complete": self.mode == Mode::Exhaustive && self.outcome.bounds.is_empty(),
            "bounds": self.outcome.bounds,
        })
    }
}

/// Follows `herd/top_herd.ml` and `litmus/skelUtil.ml` of herdtools7. There is no `Time` line, so
/// that equal runs print equal text.
impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Program {
            name,
            goal,
            layout,
            hash,
            ..
        } = self.program;
        let is_sample = self.mode != Mode::Exhaustive;
        writeln!(f, "Test {name} {}", goal.quantifier.kind())?;
        match is_sample {
            true => writeln!(f, "Histogram ({} states)", self.states.len())?,
            false => writeln!(f, "States {}", self.states.len())?,
        }
        for (state, count) in &self.states {
            if is_sample {
                write!(
                    f,
                    "{count:<6}{}>",
                    if goal.is_witness(state) { '*' } else { ':' }
                )?;
            }
            writeln!(f, "{}", goal.line(state, layout))?;
        }
        let prefix = if self.is_cut() { "Loop " } else { "" };
        let (verdict, validation) = match self.holds() {
            Some(true) => ("Ok", "validated"),
            Some(false) => ("No", "NOT validated"),
            None => ("??", "undecided"),
        };
        writeln!(f, "{prefix}{verdict}")?;
        let (positive, negative) = match goal.quantifier {
            Quantifier::NotExists => (self.others, self.satisfying),
            _ => (self.satisfying, self.others),
        };
        let (condition, observation) = (self.condition(), self.observation());
        if let Mode::Sample { seed, .. } = self.mode {
            writeln!(f, "\nWitnesses\nPositive: {positive}, Negative: {negative}")?;
            writeln!(f, "Condition {condition} is {validation}\nSeed={seed}")?;
        } else {
            writeln!(f, "Witnesses\nPositive: {positive} Negative: {negative}")?;
            writeln!(f, "Condition {condition}")?;
        }
        writeln!(
            f,
            "Observation {name} {observation} {} {}",
            self.satisfying, self.others
        )?;
        if let Some(hash) = hash {
            writeln!(f, "Hash={hash}")?;
        }
        writeln!(f)
    }
}
