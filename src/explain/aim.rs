//! Trials that set out to repeat one reordering of a run.

use super::cycle::Pair;
use super::record::Recording;
use super::trial::{Instance, Permits, Sites, Trial};
use crate::elf::Image;
use crate::sched::{Directive, Effort, Target};
use crate::site::Site;
use crate::trace::Access;

/// Each access of a forced cycle is waited for twice as long as the cycle took, and this.
const LEAST_PATIENCE: u64 = 1 << 14;

/// How many nanoseconds a forced cycle may skip, for threads that sleep.
const SKIP: u64 = 10_000_000_000;

#[derive(Clone, Debug)]
pub struct Aim {
    /// The run that showed it.
    pub trial: Trial,
    /// The instructions that were overtaken, and those executions of them.
    pub overtaken: Sites,
    pub instances: Vec<Instance>,
    /// The pair's own instructions.
    pub provoked: Sites,
    /// Forces the accesses of its cycle into the same order.
    directive: Option<Directive>,
}

impl Aim {
    pub fn at(pair: &Pair, trial: &Trial, recording: &Recording, images: &[Image]) -> Self {
        let permit = |access: &&Access| recording.permitted.get(&access.id).copied();
        Self {
            trial: trial.clone(),
            overtaken: pair.overtaken.iter().map(|access| access.pc).collect(),
            instances: pair.overtaken.iter().filter_map(permit).collect(),
            provoked: [pair.earlier.pc, pair.later.pc].into(),
            directive: directive(pair, trial, recording, images),
        }
    }

    /// A trial that lets only these instructions be overtaken. Each turn gives another.
    pub fn alone(&self, turn: u64) -> Trial {
        let narrow = self.trial.with(Permits::at(Some(self.overtaken.clone())));
        match (turn, &self.directive) {
            (0, _) => self.trial.with(Permits::Instances(self.instances.clone())),
            (1, _) => narrow,
            (_, Some(directive)) if turn % 3 != 1 => {
                let mut forced = narrow.then(reseeded(directive, turn));
                // Some bugs need just the values that the run had there.
                if turn.is_multiple_of(3) && self.is_free_until_cut() {
                    forced.since = directive.start;
                }
                forced
            }
            _ => narrow.afresh(turn).provoking(&self.provoked),
        }
    }

    /// A trial that may reorder others too. The first is the run itself.
    pub fn among_others(&self, turn: u64) -> Trial {
        let free = self.trial.with(Permits::ALL);
        match (turn % 4, &self.directive) {
            _ if turn == 0 => self.trial.clone(),
            (1, Some(directive)) => free.then(reseeded(directive, turn)),
            (2, _) => self.alone(turn / 4),
            (3, Some(directive)) => {
                (free.afresh_at(directive.start, turn)).provoking(&self.provoked)
            }
            _ => free.afresh(turn).provoking(&self.provoked),
        }
    }

    fn is_free_until_cut(&self) -> bool {
        matches!(self.trial.permits, Permits::Span { sites: None, .. })
            && self.trial.provoked.is_empty()
    }
}

fn reseeded(directive: &Directive, seed: u64) -> Directive {
    Directive {
        seed,
        ..directive.clone()
    }
}

fn directive(
    pair: &Pair,
    trial: &Trial,
    recording: &Recording,
    images: &[Image],
) -> Option<Directive> {
    let mut accesses: Vec<&Access> = pair.path.iter().flat_map(|it| [it.from, it.to]).collect();
    accesses.retain(|access| !access.is_by_host());
    accesses.sort_by_key(|access| access.place());
    accesses.dedup_by_key(|access| access.node);
    let step = |access: &&Access| recording.step_of(access.id);
    let first = step(accesses.iter().min_by_key(|access| access.node)?)?;
    let last = step(accesses.iter().max_by_key(|access| access.node)?)?;
    let target = |access: &&Access| Target {
        thread: access.thread,
        position: access.node as u64,
        site: Site::find(images, access.pc),
        physical: access.physical,
        may_move: true,
        is_load: !access.kind.writes(),
    };
    let earliest = trial.checkpoint.as_ref().map_or(0, |it| it.step() + 1);
    Some(Directive {
        // The recording counts an instruction that stalls twice.
        start: first.saturating_sub(2).max(earliest),
        targets: accesses.iter().map(target).collect(),
        patience: 2 * last.saturating_sub(first) + LEAST_PATIENCE,
        skip: SKIP,
        freeze: 0,
        seed: 0,
        effort: Effort::Full,
    })
}
