//! Snapshots of a failing run, ever closer together towards its end.

use super::lab::{Lab, Run, Stop};
use super::trial::Trial;
use crate::machine::Machine;
use crate::run::Waypoint;
use std::sync::Arc;

/// The host memory that the checkpoints of one run may take.
const MAX_BYTES: u64 = 128 << 20;

/// No checkpoint is closer than this to the run's start or to its end.
const NEAREST: u64 = 1 << 16;

/// While the run's end is unknown, they are an eighth of its age apart, and at most this.
const MAX_INTERVAL: u64 = 1 << 24;

/// Each that is kept is at least this many times as far from the end as the next.
const SPREAD: u64 = 3;

/// In the order of the run.
#[derive(Default)]
pub struct Checkpoints(Vec<Waypoint>);

impl Checkpoints {
    /// Runs a trial, and keeps checkpoints of the part that it does not narrow.
    pub fn take(lab: &mut Lab, trial: Trial) -> Result<(Run, Self), Stop> {
        let (mut kept, origin) = (Self::default(), lab.origin(&trial));
        let last = match trial.is_plain() {
            true => u64::MAX,
            false => trial.since.saturating_sub(1),
        };
        let mut taken = Vec::new();
        let first = lab.run_pausing(trial, |machine| {
            let now = machine.steps();
            if now > origin && now <= last {
                thin(&mut taken, now);
                add(&mut taken, machine);
            }
            match now < last {
                true => last.min(now + ((now - origin) / 8).clamp(NEAREST, MAX_INTERVAL)),
                false => u64::MAX,
            }
        })?;
        let directives = (first.trial.script.as_ref()).map_or(0, |it| it.directives.len());
        let checkpoint = |snapshot| Waypoint {
            snapshot: Arc::new(snapshot),
            directives,
        };
        kept.0.extend(first.trial.checkpoint.clone());
        kept.0.extend(taken.drain(..).map(checkpoint));
        let end = first.instructions;
        kept.0
            .retain(|it| it.step() + NEAREST <= end || !first.trial.is_plain());
        let latest = kept
            .0
            .last()
            .filter(|it| it.step() + NEAREST * SPREAD < end);
        if first.fails() && first.trial.is_plain() && latest.is_some() {
            let mut is_first = true;
            lab.run_pausing(first.trial.after(latest), |machine| {
                if !std::mem::take(&mut is_first) {
                    add(&mut taken, machine);
                }
                match end.saturating_sub(machine.steps()) / SPREAD {
                    left @ NEAREST.. => end - left,
                    _ => u64::MAX,
                }
            })?;
            kept.0.extend(taken.into_iter().map(checkpoint));
        }
        Ok((first, kept))
    }

    /// The latest at or before a step.
    pub fn before(&self, step: u64) -> Option<&Waypoint> {
        self.0.iter().rfind(|it| it.step() <= step)
    }
}

type Snapshots = Vec<crate::machine::Snapshot>;

/// Drops each snapshot whose neighbours are close enough, as seen from `now`.
fn thin(snapshots: &mut Snapshots, now: u64) {
    let age = |snapshots: &Snapshots, at: usize| now - snapshots[at].stats().instructions;
    for at in (1..snapshots.len().saturating_sub(1)).rev() {
        if age(snapshots, at - 1) <= SPREAD * age(snapshots, at + 1) {
            snapshots.remove(at);
        }
    }
}

/// The oldest give way to it, unless it is too large by itself.
fn add(snapshots: &mut Snapshots, machine: &mut Machine) {
    let bytes = machine.snapshot_bytes();
    if bytes > MAX_BYTES / 2 {
        return;
    }
    let used = |snapshots: &Snapshots| -> u64 {
        let pairs = snapshots.windows(2);
        pairs.map(|pair| pair[1].bytes_beyond(&pair[0])).sum()
    };
    while used(snapshots) + bytes > MAX_BYTES / 2 {
        snapshots.remove(0);
    }
    snapshots.push(machine.snapshot());
}
