//! Describes the reorderings of a shrunk run.

use super::aim::Aim;
use super::context::contexts;
use super::cycle::{Pair, is_sequential, visible_pairs};
use super::fix::Fix;
use super::lab::{Lab, Stop};
use super::narrator::{Code, Narrator};
use super::order::{Need, Order};
use super::report::{Reordering, Sighting};
use super::rules::why_unordered;
use super::shrink::Shrunk;
use crate::causality::{Causality, Missing};
use crate::isa::FenceSet;
use crate::source::Language;
use crate::trace::Access;
use rustc_hash::FxHashSet;

/// How many reorderings of one run are reported.
const MAX_PAIRS: usize = 3;

/// The reorderings of one failing run, and the fences that would undo the first of them.
#[derive(Default)]
pub struct Findings {
    pub reorderings: Vec<Reordering>,
    pub aims: Vec<Aim>,
    pub candidates: Vec<Fix>,
    /// Whether the run reads just what one with no reordering could.
    pub is_sequential: bool,
}

pub fn examine(lab: &mut Lab, code: &Code, shrunk: &Shrunk) -> Result<Findings, Stop> {
    let Shrunk { run, recording, .. } = shrunk;
    let mut findings = Findings::default();
    let (mut pairs, mut lines) = (visible_pairs(recording), FxHashSet::default());
    pairs.retain(|it| lines.insert(code.place(it.earlier.pc)));
    pairs.truncate(MAX_PAIRS);
    if pairs.is_empty() {
        let is_known = recording.is_whole || run.granted == 0;
        findings.is_sequential = is_known && is_sequential(&recording.execution);
        return Ok(findings);
    }
    let wanted = pairs
        .iter()
        .flat_map(|it| seen_by(it).chain(it.between.iter().copied()));
    let ends: Vec<_> = pairs
        .iter()
        .flat_map(|it| [it.earlier.id, it.later.id])
        .collect();
    let wanted = wanted.filter(|it| !it.is_by_host()).map(|it| it.id);
    let wanted = wanted.chain(ends.clone()).collect();
    let contexts = contexts(lab, code, (run, recording), wanted, ends)?;
    let narrator = Narrator { code, contexts };
    // Undoing any one loses the failure. A fence from stores to loads costs the most, and a load
    // that a branch tests is the likeliest flag. Of several that one access overtook, a fence after
    // the nearest would hide the oldest only where the way from that leads through it.
    let laters: Vec<_> = pairs.iter().map(|it| it.later.node).collect();
    pairs.sort_by_key(|it| {
        (
            it.sets() == (FenceSet::W, FenceSet::R),
            !narrator.branches_between(it),
            laters.iter().position(|&node| node == it.later.node),
            it.earlier.node,
        )
    });
    let is_trusted = |pc| !lab.conditions.guest.settings.strict && code.platform.is_trusted(pc);
    let causality = Causality::new(&recording.execution, &code.symbolizer, &is_trusted);
    let images = code.platform.images();
    for pair in &pairs {
        let need = Need::of(pair, &narrator);
        if findings.candidates.is_empty() {
            findings.candidates = Fix::candidates(pair, &narrator, need);
        }
        let [earlier, later] = [pair.earlier, pair.later].map(|it| narrator.sighting(it));
        // Happens-before tells both threads' parts, unless it takes another access for the flag.
        let (told, own) = (
            causality.diagnose(pair.earlier, pair.later),
            lack(need, &earlier, &later),
        );
        let is_half = told.missing == Missing::ReleaseAndAcquire && need.order != Order::SeqCst;
        let (missing, sentence) = match told.missing == own.0 || is_half {
            true => {
                // It knows no callers, so it names a library's function where the user has a line.
                let accesses = [pair.earlier, pair.later].into_iter().chain(seen_by(pair));
                let rename = |sentence: String, access: &Access| {
                    let site = code
                        .symbolizer
                        .site(access.pc)
                        .location
                        .map(|it| it.to_string());
                    let old = site.unwrap_or_else(|| code.symbolizer.describe(access.pc));
                    let new = narrator.sighting(access).line();
                    let words = sentence.split_inclusive([' ', ',', ')', ';']);
                    let word = |it: &str| match it.strip_prefix(&old) {
                        Some(end) if !end.contains(char::is_alphanumeric) => format!("{new}{end}"),
                        _ => it.to_owned(),
                    };
                    words.map(word).collect()
                };
                (told.missing, accesses.fold(told.sentence, rename))
            }
            false => own,
        };
        let is_c11 = pair.earlier.device.or(pair.later.device).is_none()
            && earlier.language != Some(Language::Go)
            && !code.symbolizer.is_in_linux(pair.earlier.pc);
        (findings.aims).push(Aim::at(pair, &run.trial, recording, &images));
        findings.reorderings.push(Reordering {
            hart: pair.earlier.id.hart,
            earlier,
            later,
            seen_by: seen_by(pair).map(|it| narrator.sighting(it)).collect(),
            why: why_unordered(pair, &narrator),
            missing,
            missing_edge: is_c11.then_some(sentence),
            fixes_before: 0,
            reason: run.reason(),
            scene: narrator.pair_scene(pair),
        });
    }
    Ok(findings)
}

/// What the cycle alone shows to be missing, and a sentence for it.
fn lack(need: Need, earlier: &Sighting, later: &Sighting) -> (Missing, String) {
    let [earlier, later] = [earlier, later].map(|it| format!("the {} at {}", it.noun(), it.line()));
    let between = format!("between {earlier} and {later}");
    match need.order {
        Order::Acquire => (Missing::Acquire, format!("nothing acquires {between}")),
        Order::Release => (Missing::Release, format!("nothing releases {between}")),
        _ => (
            Missing::SeqCstFence,
            format!("a seq_cst fence is missing {between}: release and acquire do not order these"),
        ),
    }
}

/// The other threads' accesses on a pair's cycle.
fn seen_by<'a>(pair: &Pair<'a>) -> impl Iterator<Item = &'a Access> + use<'a> {
    let ends = pair.path.iter().flat_map(|link| [link.from, link.to]);
    let mut others: Vec<_> = ends.filter(|it| it.thread != pair.earlier.thread).collect();
    others.dedup_by_key(|access| access.node);
    others.into_iter()
}
