//! Replays an execution's events to the checker and to the graph writer.

use super::compile::Program;
use crate::check::Checker;
use crate::event::{Event, Model, Observer};
use crate::trace::{self, Recorder};

/// Verifies an execution, which need not have ended, against the model's axioms.
pub fn check(model: Model, events: &[Event]) -> Result<(), String> {
    let mut checker = Checker::new(model);
    events.iter().try_for_each(|event| checker.observe(event))?;
    checker.finish()
}

/// The execution's graph, for Graphviz.
pub fn graph(program: &Program, events: &[Event]) -> String {
    let mut recorder = Recorder::default();
    events.iter().for_each(|event| recorder.record(event));
    let location = |address| program.layout.describe(address).unwrap_or_default();
    trace::dot(&recorder.into_execution(), &program.name, location)
}
