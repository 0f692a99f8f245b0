//! Says why none of the thirteen rules of preserved program order kept a pair in order.

use super::cycle::Pair;
use super::narrator::Narrator;
use crate::event::AccessKind;
use crate::isa::{Op, disassemble};
use crate::rvwmo::ppo::PpoRule::{self, *};
use crate::trace::{Access, Fence};

/// How many of the fences between a pair are named.
const MAX_NAMED_FENCES: usize = 2;

/// A clause for each group of rules.
pub fn why_unordered(pair: &Pair, narrator: &Narrator) -> Vec<String> {
    let rules = |text: String, first: PpoRule, last: PpoRule| match first == last {
        true => format!("{text} (rule {})", first as u8),
        false => format!("{text} (rules {}-{})", first as u8, last as u8),
    };
    vec![
        rules(addresses(pair).into(), OverlappingStore, NoAtomicBypass),
        rules(fences(pair, narrator), PpoRule::Fence, PpoRule::Fence),
        rules(annotations(pair).into(), Acquire, Paired),
        rules(
            dependencies(pair, narrator),
            AddressDependency,
            StoreAfterAddress,
        ),
    ]
}

fn addresses(pair: &Pair) -> &'static str {
    match pair.earlier.span().overlaps(pair.later.span()) {
        false => "the addresses differ",
        true => "a load may read its own hart's store before other harts can",
    }
}

fn fences(pair: &Pair, narrator: &Narrator) -> String {
    let mut named: Vec<&Fence> = Vec::new();
    for fence in pair.fences.iter().rev() {
        if named.len() < MAX_NAMED_FENCES && named.iter().all(|it| it.pc != fence.pc) {
            named.insert(0, fence);
        }
    }
    if named.is_empty() {
        return "no fence lies between".into();
    }
    let (earlier, later) = pair.sets();
    let describe = |fence: &Fence| {
        let inst = &fence.inst;
        let lack = match (
            inst.predecessors().contains(earlier),
            inst.successors().contains(later),
        ) {
            (true, true) if inst.op == Op::FenceTso => "lets a load pass a store".to_owned(),
            (true, _) => format!("lacks {later} in its second set"),
            (false, true) => format!("lacks {earlier} in its first set"),
            (false, false) => format!("lacks {earlier} in its first set and {later} in its second"),
        };
        let place = narrator.code.place(fence.pc);
        format!("the {} at {place} {lack}", disassemble(inst, fence.pc))
    };
    let clauses: Vec<_> = named.into_iter().map(describe).collect();
    clauses.join(" and ")
}

fn annotations(pair: &Pair) -> &'static str {
    let Pair { earlier, later, .. } = pair;
    let is_lone_sc_aq = |it: &&Access| it.kind == AccessKind::Sc && it.inst.aq;
    if later.inst.op.compares()
        && later.inst.rl
        && earlier.device.is_some() == later.device.is_some()
    {
        "an amocas that fails is no release, whatever its .rl says"
    } else if earlier.inst.aq || later.inst.rl {
        match earlier.device.is_some() == later.device.is_some() {
            true => "a lone sc.aq or lr.rl promises nothing",
            false => ".aq and .rl do not order memory against devices",
        }
    } else if earlier.kind == AccessKind::Lr && pair.between.first().is_some_and(is_lone_sc_aq) {
        "the .aq is on the SC alone, which promises nothing"
    } else if earlier.inst.rl {
        "the earlier one's .rl orders only what comes before it"
    } else if later.inst.aq {
        "the later one's .aq orders only what comes after it"
    } else {
        "neither has .aq or .rl"
    }
}

fn dependencies(pair: &Pair, narrator: &Narrator) -> String {
    if pair.earlier.kind == AccessKind::Store {
        "nothing depends on a store".into()
    } else if narrator.branches_between(pair) {
        "the branch on the earlier value holds back only stores, and no address depends on it"
            .into()
    } else {
        "the later one does not depend on the earlier".into()
    }
}
