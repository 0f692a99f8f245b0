//! Records the part of a run that lies around its reorderings, in bounded memory.

use super::lab::{Lab, Run};
use super::trial::Instance;
use crate::event::{AccessId, Event, Observer};
use crate::run::Error;
use crate::trace::{Execution, Recorder, Step};
use rustc_hash::FxHashMap;
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How many accesses a recording keeps, which take about 200 MiB, and how many of those may
/// follow the last one that could be overtaken.
const MAX_ACCESSES: u64 = 1_500_000;
const MAX_ACCESSES_AFTER: u64 = 700_000;

/// With no such access to wait for, recording ends after this many.
const MAX_ACCESSES_IN_ORDER: u64 = 30_000_000;

pub struct Recording {
    pub execution: Execution,
    /// The accesses that could be overtaken.
    pub permitted: FxHashMap<AccessId, Instance>,
    /// Whether it holds the whole of the seeded run.
    pub is_whole: bool,
}

pub fn record(lab: &mut Lab, run: &Run) -> Result<Recording, Error> {
    let (all_granted, stop) = (Cell::new(false), AtomicBool::new(false));
    let mut window = Window {
        recorder: Recorder::default(),
        issued: 0,
        kept: 0,
        last: match run.granted {
            0 => MAX_ACCESSES_IN_ORDER,
            _ => u64::MAX,
        },
        all_granted: &all_granted,
        stop: &stop,
    };
    let (mut permitted, mut waits) = (FxHashMap::default(), run.granted != 0);
    lab.observe(&run.trial, &mut window, &stop, |replay, has_ended| {
        if waits && replay.granted >= run.granted {
            all_granted.set(std::mem::take(&mut waits));
        }
        if has_ended {
            permitted.extend(replay.grants.iter().map(|&(instance, id)| (id, instance)));
        }
    })?;
    Ok(Recording {
        is_whole: window.kept == window.issued && !stop.load(Relaxed),
        execution: window.recorder.into_execution(),
        permitted,
    })
}

struct Window<'a> {
    recorder: Recorder,
    issued: u64,
    kept: u64,
    /// The run stops once this many accesses have been issued.
    last: u64,
    all_granted: &'a Cell<bool>,
    stop: &'a AtomicBool,
}

impl Observer for Window<'_> {
    fn observe(&mut self, event: &Event) -> Result<(), String> {
        self.recorder.record(event);
        if !matches!(event, Event::Issue { .. } | Event::HostStore { .. }) {
            return Ok(());
        }
        (self.issued, self.kept) = (self.issued + 1, self.kept + 1);
        if self.all_granted.take() {
            self.last = self.issued + MAX_ACCESSES_AFTER;
        }
        if self.issued >= self.last {
            self.stop.store(true, Relaxed);
        }
        while self.kept > MAX_ACCESSES
            && let Some((_, step)) = self.recorder.take_settled()
        {
            self.kept -= u64::from(matches!(step, Step::Access(_) | Step::FailedSc));
        }
        Ok(())
    }
}
