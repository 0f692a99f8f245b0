//! Telling a hang from a long run, when the user has set no limit.
//!
//! A run may always take [`SHORT_LIMIT`] instructions beyond its seed. The first one that does makes
//! us measure a run with nothing reordered, and the limit becomes [`SLACK`] times that. A run that
//! reaches the limit gets twice as long if it is only waiting for a timer.

use super::{Guest, Runner};
use crate::event::Model;
use crate::machine::{End, Hooks, Machine, Until};
use std::sync::OnceLock;

/// The limit for a guest whose usual runs are long, or that hangs with nothing reordered too.
pub const DEFAULT_MAX_STEPS: u64 = 10_000_000_000;

const SHORT_LIMIT: u64 = 500_000_000;
const SLACK: u64 = 50;

/// To see where timers lead, time skips to the next one this many times, with so many instructions
/// after each.
const SKIPS: u32 = 2048;
const STEPS_AFTER_SKIP: u64 = 1 << 17;

/// A guest that then fails may have a watchdog. It is waited for only within this many limits.
const WATCHDOG_FACTOR: u64 = 8;

/// The limit that all runs of a guest agree on.
pub(super) struct HangLimit {
    /// The instructions before the seed.
    start: u64,
    first: u64,
    measured: OnceLock<u64>,
}

impl HangLimit {
    pub fn new(start: u64) -> Self {
        Self {
            start,
            first: (start + SHORT_LIMIT).min(DEFAULT_MAX_STEPS),
            measured: OnceLock::new(),
        }
    }

    /// The limit of a run that is known not to hang before this step.
    pub fn beyond(&self, steps: u64) -> u64 {
        let mut limit = self.measured.get().copied().unwrap_or(self.first);
        while limit <= steps && limit != u64::MAX {
            limit = limit.saturating_mul(2);
        }
        limit
    }

    /// A higher limit for a machine that has reached its own, or else how its run ends.
    pub fn raise(&self, guest: &Guest, machine: &mut Machine, hooks: &Hooks) -> Result<u64, End> {
        let hooks = &mut Hooks {
            stop: hooks.stop,
            fences: hooks.fences,
            ..Hooks::default()
        };
        let measured = match self.measured.get() {
            Some(&limit) => limit,
            None => {
                let limit = self.measure(guest, hooks)?;
                *self.measured.get_or_init(|| limit)
            }
        };
        match machine.steps() < measured || waits_for_timer(machine, hooks)? {
            true => Ok(self.beyond(machine.steps())),
            false => Err(End::StepLimit),
        }
    }

    fn measure(&self, guest: &Guest, hooks: &mut Hooks) -> Result<u64, End> {
        let longest = (self.start + DEFAULT_MAX_STEPS / SLACK).min(DEFAULT_MAX_STEPS);
        let in_order = (guest.clone().model(Model::Sc).check(false)).max_steps(longest);
        let mut runner = Runner::new(&in_order).map_err(|error| End::Error(error.to_string()))?;
        match runner.run(0, hooks) {
            End::Interrupted => Err(End::Interrupted),
            // The user has said how long a run of unknown length may be.
            End::StepLimit if guest.settings.cut.is_some() => Ok(u64::MAX),
            _ => {
                let limit = self.start + runner.machine.seeded_steps() * SLACK;
                Ok(limit.clamp(self.first, DEFAULT_MAX_STEPS))
            }
        }
    }
}

/// Whether the run comes to an end once its timers fire. The machine is left as it was.
fn waits_for_timer(machine: &mut Machine, hooks: &mut Hooks) -> Result<bool, End> {
    if machine.platform.next_event(&machine.core).is_none() {
        return Ok(false);
    }
    let (settings, limit) = (machine.core.settings().clone(), machine.steps());
    let future = Machine::from_snapshot(&settings, &machine.snapshot());
    let mut future = future.map_err(|error| End::Error(error.to_string()))?;
    future.core.limit_steps(u64::MAX);
    for skip in 0..SKIPS {
        if let Some(next) = future.platform.next_event(&future.core) {
            // Each skip is longer, or a periodic timer would hide a distant one.
            let least = future.core.nanos() + (1_000_000 << (skip / 128));
            future.core.skip_to(next.max(least));
        }
        let skipped = future.core.nanos() - machine.core.nanos();
        match future.advance(Until::After(future.steps() + STEPS_AFTER_SKIP), hooks) {
            Ok(()) => {}
            Err(End::Interrupted) => return Err(End::Interrupted),
            Err(End::Exit(0) | End::Cut) => return Ok(true),
            Err(_) => return Ok(skipped / WATCHDOG_FACTOR <= limit),
        }
    }
    Ok(false)
}
