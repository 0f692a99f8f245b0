//! Telling a hang from a long run, when the user has set no limit.
//!
//! A run may always take [`SHORT_LIMIT`] instructions beyond its snapshot. The first one that does
//! makes us measure a run with nothing reordered, and the limit becomes [`SLACK`] times that.

use crate::event::Model;
use crate::machine::{End, Hooks};
use crate::run::{Ending, Error, Guest, Runner};
use std::sync::OnceLock;

/// The limit for a guest whose usual runs are long, or that hangs with nothing reordered too.
pub(crate) const DEFAULT_MAX_STEPS: u64 = 10_000_000_000;

const SHORT_LIMIT: u64 = 500_000_000;
const SLACK: u64 = 50;

/// The limit that all workers of a campaign agree on, once any has needed it.
#[derive(Default)]
pub(super) struct HangLimit(OnceLock<u64>);

impl HangLimit {
    pub fn get(&self) -> Option<u64> {
        self.0.get().copied()
    }

    /// Runs a seed on a prepared runner whose snapshot is `shared` instructions into the guest.
    pub fn run(
        &self,
        guest: &Guest,
        runner: &mut Runner,
        shared: u64,
        seed: u64,
        hooks: &mut Hooks,
    ) -> Result<End, Error> {
        let first = self
            .get()
            .unwrap_or((shared + SHORT_LIMIT).min(DEFAULT_MAX_STEPS));
        runner.machine.core.limit_steps(first);
        let end = runner.run(seed, hooks);
        if end != End::StepLimit {
            return Ok(end);
        }
        let limit = match self.get() {
            Some(limit) => limit,
            None => {
                let Some(measured) = measure(guest, shared, hooks)? else {
                    return Ok(End::Interrupted);
                };
                *self.0.get_or_init(|| measured.max(first))
            }
        };
        runner.machine.core.limit_steps(limit);
        Ok(if limit > first {
            runner.run(seed, hooks)
        } else {
            end
        })
    }
}

/// `None` if it was stopped from outside.
fn measure(guest: &Guest, shared: u64, hooks: &Hooks) -> Result<Option<u64>, Error> {
    let longest = (shared + DEFAULT_MAX_STEPS / SLACK).min(DEFAULT_MAX_STEPS);
    let in_order = guest
        .clone()
        .model(Model::Sc)
        .check(false)
        .max_steps(longest);
    let mut hooks = Hooks {
        stop: hooks.stop,
        ..Hooks::default()
    };
    let outcome = Runner::new(&in_order)?.run_once(0, &mut hooks)?;
    let taken = outcome.stats.instructions.saturating_sub(shared);
    let limit = (shared + taken * SLACK).min(DEFAULT_MAX_STEPS);
    Ok((outcome.ending != Ending::Interrupted).then_some(limit))
}
