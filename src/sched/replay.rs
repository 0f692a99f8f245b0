//! The policy of a shrunk or saved run: another policy's, with limits on what it may reorder.

use super::{
    Access, Action, Choice, Delay, Interest, Policy, Progress, SiteCounts, SliceStart, Tracking,
    View,
};
use crate::event::{AccessId, HartId};
use crate::isa::Class;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

/// Only this many of the latest grants are remembered.
const MAX_GRANTS: usize = 1 << 15;

/// A provoked site starts a burst only so many times, since bursts are slow.
const MAX_PROVOCATIONS: u32 = 256;

/// How many direct stores are undone before a provoked access, at most.
const MAX_UNDO: u64 = 16;

pub type Sites = BTreeSet<u64>;

/// The `nth` time that this instruction goes through the engine on this hart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Instance {
    pub hart: HartId,
    pub pc: u64,
    pub nth: u64,
}

/// The accesses that later ones may overtake.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Permits {
    /// Those of some sites, or of all, that come at these positions among such accesses.
    Span {
        sites: Option<Sites>,
        span: Range<u64>,
    },
    Instances(Vec<Instance>),
}

impl Permits {
    pub const ALL: Self = Self::at(None);
    pub const NONE: Self = Self::Instances(Vec::new());

    pub const fn at(sites: Option<Sites>) -> Self {
        Self::Span {
            sites,
            span: 0..u64::MAX,
        }
    }
}

/// An access that could be overtaken.
#[derive(Clone, Copy, Debug)]
pub struct Grant {
    pub instance: Instance,
    pub id: AccessId,
    pub step: u64,
}

#[derive(Clone)]
pub struct Replay {
    pub inner: Box<dyn Policy>,
    /// Before this step the run is `inner`'s own.
    since: u64,
    sites: Option<FxHashSet<u64>>,
    span: Range<u64>,
    instances: Option<FxHashSet<Instance>>,
    provocations: FxHashMap<u64, u32>,
    counts: FxHashMap<(HartId, u64), u64>,
    keeps_grants: bool,
    /// How many accesses have gone through the engine.
    pub questions: u64,
    /// How many of those were of the permits' sites.
    pub position: u64,
    /// How many of those could be overtaken, and the latest ones unless all could.
    pub granted: u64,
    pub grants: VecDeque<Grant>,
}

impl Replay {
    /// The `provoked` sites start a burst whatever `inner` would do.
    pub fn new(inner: Box<dyn Policy>, since: u64, permits: &Permits, provoked: &Sites) -> Self {
        let (sites, span, instances) = match permits {
            Permits::Span { sites, span } => {
                let sites = sites.as_ref().map(|sites| sites.iter().copied().collect());
                (sites, span.clone(), None)
            }
            Permits::Instances(list) => (
                Some(list.iter().map(|instance| instance.pc).collect()),
                0..u64::MAX,
                Some(list.iter().copied().collect()),
            ),
        };
        Self {
            inner,
            since,
            keeps_grants: *permits != Permits::ALL,
            sites,
            span,
            instances,
            provocations: provoked.iter().map(|&pc| (pc, 0)).collect(),
            counts: FxHashMap::default(),
            questions: 0,
            position: 0,
            granted: 0,
            grants: VecDeque::new(),
        }
    }

    fn may_be_overtaken(&mut self, id: AccessId, pc: u64, step: u64) -> bool {
        self.questions += 1;
        if step < self.since {
            return true;
        }
        if self.sites.as_ref().is_some_and(|it| !it.contains(&pc)) {
            return false;
        }
        let position = self.position;
        self.position += 1;
        if !self.keeps_grants || position >= self.span.end {
            return !self.keeps_grants;
        }
        let count = self.counts.entry((id.hart, pc)).or_default();
        let instance = Instance {
            hart: id.hart,
            pc,
            nth: *count,
        };
        *count += 1;
        let is_listed = (self.instances.as_ref()).is_none_or(|it| it.contains(&instance));
        let granted = is_listed && position >= self.span.start;
        if granted {
            if self.grants.len() == MAX_GRANTS {
                self.grants.pop_front();
            }
            self.granted += 1;
            self.grants.push_back(Grant { instance, id, step });
        }
        granted
    }

    fn provoke(&mut self, access: &Access) -> Option<Tracking> {
        let count = self.provocations.get_mut(&access.pc);
        let occasion = access.progress.steps;
        *count.filter(|count| **count < MAX_PROVOCATIONS && occasion >= self.since)? += 1;
        let steps = self.inner.choose(Choice::Burst(occasion)) as u32;
        let undo = (super::mix(access.pc, occasion) % (MAX_UNDO + 1)) as usize;
        (steps != 0).then_some(Tracking { steps, undo })
    }
}

impl Policy for Replay {
    fn next(&mut self, view: &View) -> Action {
        self.inner.next(view)
    }

    fn alarm(&self) -> u64 {
        self.inner.alarm()
    }

    fn begin_slice(&mut self, slice: &SliceStart) -> Option<Tracking> {
        self.inner.begin_slice(slice)
    }

    fn interest(&self, class: Class, counts: SiteCounts, progress: Progress) -> Interest {
        self.inner.interest(class, counts, progress)
    }

    fn notice(&mut self, access: &Access) -> Option<Tracking> {
        let own = self.inner.notice(access);
        own.or(self.provoke(access))
    }

    fn plan(&mut self, access: &Access) -> Delay {
        let delay = self.inner.plan(access);
        let is_free = self.may_be_overtaken(access.id, access.pc, access.progress.steps);
        Delay {
            keeps_order: !is_free || delay.keeps_order,
            ..delay
        }
    }

    fn choose(&mut self, choice: Choice) -> u64 {
        self.inner.choose(choice)
    }

    fn duplicate(&self) -> Box<dyn Policy> {
        Box::new(self.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sched::Random;

    fn answers(permits: Permits) -> Vec<bool> {
        let mut replay = Replay::new(Box::new(Random::in_order()), 0, &permits, &Sites::new());
        let questions = [(0, 8), (1, 8), (0, 4), (0, 8)];
        let ask = |(hart, pc)| replay.may_be_overtaken(AccessId { hart, index: 0 }, pc, 0);
        questions.map(ask).into()
    }

    #[test]
    fn permits_name_accesses_by_position_or_by_instance() {
        assert_eq!(answers(Permits::ALL), [true; 4]);
        assert_eq!(answers(Permits::NONE), [false; 4]);
        let (sites, span) = (Some([8].into()), 1..3);
        assert_eq!(
            answers(Permits::Span { sites, span }),
            [false, true, false, true]
        );
        let (hart, pc, nth) = (0, 8, 1);
        let second = Permits::Instances(vec![Instance { hart, pc, nth }]);
        assert_eq!(answers(second), [false, false, false, true]);
    }
}
