//! A seed with limits on what it may reorder, and the guide that imposes them.

use crate::event::{AccessId, HartId};
use crate::machine::Guide;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

/// A guide remembers only this many of its latest grants.
const MAX_GRANTS: usize = 1 << 15;

/// A provoked site starts a storm only so many times, since storms are slow.
const MAX_PROVOCATIONS: u32 = 256;

pub type Sites = BTreeSet<u64>;

/// The `nth` time that the machine asks about this instruction on this hart.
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

/// With a guest and its fences, this decides a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trial {
    pub seed: u64,
    pub permits: Permits,
    /// The sites that start a storm whatever the seed says.
    pub provoked: Sites,
}

impl Trial {
    /// The run that the seed gives by itself.
    pub fn plain(seed: u64) -> Self {
        Self::aimed(seed, Permits::ALL, &Sites::new())
    }

    pub fn aimed(seed: u64, permits: Permits, provoked: &Sites) -> Self {
        Self {
            seed,
            permits,
            provoked: provoked.clone(),
        }
    }

    pub fn with(&self, permits: Permits) -> Self {
        Self::aimed(self.seed, permits, &self.provoked)
    }

    pub fn guide(&self) -> Steering {
        let (sites, span, instances) = match &self.permits {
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
        Steering {
            keeps_grants: self.permits != Permits::ALL,
            sites,
            span,
            instances,
            provocations: self.provoked.iter().map(|&pc| (pc, 0)).collect(),
            counts: FxHashMap::default(),
            questions: 0,
            position: 0,
            granted: 0,
            grants: VecDeque::new(),
        }
    }
}

/// Makes one run keep to a [`Trial`].
pub struct Steering {
    sites: Option<FxHashSet<u64>>,
    span: Range<u64>,
    instances: Option<FxHashSet<Instance>>,
    provocations: FxHashMap<u64, u32>,
    counts: FxHashMap<(HartId, u64), u64>,
    keeps_grants: bool,
    pub(super) questions: u64,
    /// How many of the questions were about the trial's sites.
    pub(super) position: u64,
    pub(super) granted: u64,
    pub(super) grants: VecDeque<(Instance, AccessId)>,
}

impl Guide for Steering {
    fn may_be_overtaken(&mut self, id: AccessId, pc: u64) -> bool {
        self.questions += 1;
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
            self.grants.push_back((instance, id));
        }
        granted
    }

    fn provokes(&mut self, pc: u64) -> bool {
        let count = self.provocations.get_mut(&pc);
        let count = count.filter(|count| **count < MAX_PROVOCATIONS);
        count.map(|count| *count += 1).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answers(permits: Permits) -> Vec<bool> {
        let mut guide = Trial::plain(0).with(permits).guide();
        let questions = [(0, 8), (1, 8), (0, 4), (0, 8)];
        let ask = |(hart, pc)| guide.may_be_overtaken(AccessId { hart, index: 0 }, pc);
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
