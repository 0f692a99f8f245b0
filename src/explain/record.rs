//! Records the part of a run that lies around its last reorderings, in bounded memory.

use super::lab::{Lab, Run, Stop};
use super::trial::Instance;
use crate::event::{AccessId, Event, Observer};
use crate::machine::Until;
use crate::sched::Replay;
use crate::trace::{Execution, Recorder, Step};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// How many accesses a recording keeps, which take about 120 MiB.
const MAX_ACCESSES: usize = 800_000;

/// For how many steps after the last access that could be overtaken it may still be held.
const MAX_HOLD: u64 = 1 << 24;

#[derive(Default)]
pub struct Recording {
    pub execution: Execution,
    /// The accesses that could be overtaken.
    pub permitted: FxHashMap<AccessId, Instance>,
    /// The step at which the observer joined the run, to be given to [`Lab::join`] again.
    pub from: u64,
    /// Whether it holds the whole of the seeded run.
    pub is_whole: bool,
    /// About when each access was issued.
    steps: VecDeque<(AccessId, u64)>,
}

impl Recording {
    pub fn step_of(&self, id: AccessId) -> Option<u64> {
        Some(self.steps.iter().rfind(|it| it.0 == id)?.1)
    }
}

/// It starts `reach` steps before the last access that could be overtaken, or before the end, and
/// goes on for as many accesses after that.
pub fn record(lab: &mut Lab, run: &Run, reach: u64) -> Result<Recording, Stop> {
    let pivot = run.grants.last().map_or(run.instructions, |it| it.step);
    let from = pivot.saturating_sub(reach).max(lab.origin(&run.trial));
    let (start, last) = (lab.start, pivot + MAX_HOLD);
    let recording = lab.join(&run.trial, from, |runner, mut hooks| {
        let joined = runner.machine.steps();
        let mut window = Window::default();
        let (mut left, mut has_ended) = (reach.min(MAX_ACCESSES as u64 / 2), false);
        while !has_ended && left != 0 && runner.machine.steps() < last {
            let (now, issued) = (runner.machine.steps(), window.issued);
            window.step = now;
            let mut hooks = hooks.reborrow();
            hooks.observers.push(&mut window);
            has_ended = runner.advance(Until::After(now + 1), &mut hooks).is_some()
                || runner.machine.steps() >= run.instructions;
            if now > pivot {
                left = left.saturating_sub(window.issued - issued);
            }
        }
        let replay = runner.machine.policy().downcast::<Replay>();
        let grants = replay.iter().flat_map(|it| &it.grants);
        Recording {
            is_whole: has_ended && joined == start && window.issued <= MAX_ACCESSES as u64,
            execution: window.recorder.into_execution(),
            permitted: (grants.filter(|it| it.step >= joined))
                .map(|it| (it.id, it.instance))
                .collect(),
            from,
            steps: window.steps,
        }
    })?;
    Ok(recording.unwrap_or_default())
}

#[derive(Default)]
struct Window {
    recorder: Recorder,
    step: u64,
    issued: u64,
    kept: usize,
    steps: VecDeque<(AccessId, u64)>,
}

impl Observer for Window {
    fn observe(&mut self, event: &Event) -> Result<(), String> {
        self.recorder.record(event);
        match *event {
            Event::Execute { .. } => self.step += 1,
            Event::Issue { id, .. } => self.steps.push_back((id, self.step.saturating_sub(1))),
            _ => {}
        }
        if !matches!(event, Event::Issue { .. } | Event::HostStore { .. }) {
            return Ok(());
        }
        (self.issued, self.kept) = (self.issued + 1, self.kept + 1);
        if self.steps.len() > MAX_ACCESSES {
            self.steps.pop_front();
        }
        while self.kept > MAX_ACCESSES
            && let Some((_, step)) = self.recorder.take_settled()
        {
            self.kept -= usize::from(matches!(step, Step::Access(_) | Step::FailedSc));
        }
        Ok(())
    }
}
