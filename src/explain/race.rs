//! Finds the thread switches that matter in a run that fails with no reordering.
//!
//! A switch can matter only if it puts two conflicting accesses in a certain order. The suspects
//! are the orders that no passing run has, and above all a write that splits another thread's two
//! accesses to one variable.

use super::context::contexts;
use super::cycle::{Bond, Link, links, shared_words};
use super::lab::{Lab, Run, Stop};
use super::narrator::{Code, Narrator};
use super::record::record;
use super::report::Switch;
use super::shrink::horizon;
use super::trial::{Permits, Trial};
use crate::event::AccessKind;
use crate::trace::{Access, Execution};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cmp::Reverse;

const MAX_SWITCHES: usize = 2;

/// How many passing runs the failing one is compared with, and how many instructions they may have.
const PASSING_RUNS: usize = 8;
const PASSING_INSTRUCTIONS: u64 = 10_000_000;
const PASSING_SEEDS: u64 = 64;
const BUDGET: u64 = 500_000_000;

/// How many steps at the end of each run are examined.
const REACH: u64 = 1 << 23;

/// The more suspect, the lower.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Shape {
    LostUpdate,
    Split,
    Order,
}

/// Conflicting accesses in the order in which they ran, with a switch between each two.
struct Conflict<'a> {
    shape: Shape,
    links: Vec<Link<'a>>,
}

impl<'a> Conflict<'a> {
    fn accesses(&self) -> impl Iterator<Item = &'a Access> {
        std::iter::once(self.links[0].from).chain(self.links.iter().map(|link| link.to))
    }

    fn sites(&self) -> Vec<u64> {
        self.accesses().map(|access| access.pc).collect()
    }
}

pub fn switches(lab: &mut Lab, code: &Code, run: &Run) -> Result<Vec<Switch>, Stop> {
    let harmless = harmless_conflicts(lab, run)?;
    let recording = record(lab, run, REACH)?;
    let mut conflicts = conflicts(&recording.execution);
    let rank = |it: &Conflict| {
        let in_runtime = it
            .accesses()
            .any(|access| code.platform.is_trusted(access.pc));
        (in_runtime, harmless.contains(&it.sites()), it.shape)
    };
    conflicts.sort_by_cached_key(|it| (rank(it), Reverse(it.links[0].to.node)));
    let (best, mut shown) = (conflicts.first().map(rank), FxHashSet::default());
    conflicts.retain(|it| Some(rank(it)) == best && shown.insert(it.links[0].to.physical));
    conflicts.truncate(MAX_SWITCHES);

    let accesses = conflicts.iter().flat_map(Conflict::accesses);
    let wanted = accesses
        .filter(|it| !it.is_by_host())
        .map(|it| it.id)
        .collect();
    let contexts = contexts(lab, code, (run, &recording), wanted, Vec::new())?;
    let narrator = Narrator { code, contexts };
    let switch = |conflict: &Conflict| {
        let scene = narrator.scene(Vec::new(), &conflict.links);
        let (first, other) = (conflict.links[0].from, conflict.links[0].to);
        let variable = narrator.sighting(first).object();
        let (first, other) = (first.id.hart, other.id.hart);
        let title = match conflict.shape {
            Shape::LostUpdate => format!(
                "hart {other} wrote {variable} between hart {first}'s read and write, so its update was lost"
            ),
            Shape::Split => {
                format!("hart {other} got to {variable} between two accesses of hart {first}")
            }
            Shape::Order => format!("hart {first} got to {variable} before hart {other}"),
        };
        Switch { title, scene }
    };
    Ok(conflicts.iter().map(switch).collect())
}

/// The sites of the conflicts in some runs that pass.
fn harmless_conflicts(lab: &mut Lab, like: &Run) -> Result<FxHashSet<Vec<u64>>, Stop> {
    let (mut harmless, mut runs, mut instructions) = (FxHashSet::default(), 0, 0);
    let budget = lab.spent.saturating_add(BUDGET);
    for seed in 0..PASSING_SEEDS {
        if runs == PASSING_RUNS || instructions > PASSING_INSTRUCTIONS || lab.spent > budget {
            break;
        }
        let trial: Trial = like.trial.afresh(seed).with(Permits::NONE);
        let origin = lab.origin(&trial);
        let run = lab.run(trial.until(horizon(like, origin)))?;
        if run.failure.is_none() {
            (runs, instructions) = (runs + 1, instructions + run.instructions - origin);
            let recording = record(lab, &run, REACH)?;
            harmless.extend(conflicts(&recording.execution).iter().map(Conflict::sites));
        }
    }
    Ok(harmless)
}

fn conflicts(execution: &Execution) -> Vec<Conflict<'_>> {
    let links = links(execution).into_iter();
    let order = |link| Conflict {
        shape: Shape::Order,
        links: vec![link],
    };
    let mut conflicts: Vec<_> = links
        .filter(|it| it.bond != Bond::Kernel)
        .map(order)
        .collect();
    for mut accesses in shared_words(execution).into_values() {
        accesses.sort_by_key(|access| access.place());
        let mut previous = FxHashMap::<_, usize>::default();
        for (at, &second) in accesses.iter().enumerate() {
            if let Some(start) = previous.insert((second.thread, second.physical), at) {
                conflicts.extend(split(accesses[start], &accesses[start + 1..at], second));
            }
        }
    }
    conflicts
}

/// Another thread's access between two, if running it before or after both would differ.
fn split<'a>(
    first: &'a Access,
    between: &[&'a Access],
    second: &'a Access,
) -> Option<Conflict<'a>> {
    let both_write = first.kind.writes() && second.kind.writes();
    let other = *between.iter().rfind(|it| {
        it.thread != first.thread
            && it.span().overlaps(first.span())
            && it.kind.writes() != both_write
    })?;
    let is_update = first.kind == AccessKind::Load
        && second.kind == AccessKind::Store
        && second.data_dependency() == Some(first.node);
    let link = |from: &'a Access, to: &'a Access| Link {
        from,
        to,
        bond: match (from.kind.writes(), to.kind.writes()) {
            (true, true) => Bond::Co,
            (true, false) => Bond::Rf,
            (false, _) => Bond::Fr,
        },
    };
    // A loop that polls expects to be split.
    (first.pc != second.pc).then(|| Conflict {
        shape: if is_update {
            Shape::LostUpdate
        } else {
            Shape::Split
        },
        links: vec![link(first, other), link(other, second)],
    })
}
