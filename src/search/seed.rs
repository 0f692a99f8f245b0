//! The seeds of directed trials. Each names a survey and one of the trials that it predicts.
//!
//! In decimal such a seed is `8 IIIIIII SS PPP RRR`: a run, a stage, a parent and a rank. It is
//! below 2^53, so every JSON reader keeps it whole.

use super::Script;
use crate::sched::{Effort, mix};

const FIRST: u64 = 8_000_000_000_000_000;
const COUNT: u64 = 1_000_000_000_000_000;

pub const RUNS: u64 = 10_000_000;
pub const STAGES: u8 = 100;
pub const RANKS: u16 = 1000;

/// Which part of which run a survey looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subject {
    /// Picks a random run.
    pub run: u32,
    /// Picks a range of its steps.
    pub stage: u8,
    /// If not 0, the survey is of the trial of this rank in that stage.
    pub parent: u16,
}

impl Subject {
    /// The random run, with no directive.
    pub fn base(self) -> Script {
        Script {
            seed: mix(FIRST, self.run.into()),
            effort: Effort::Light,
            directives: Vec::new(),
        }
    }

    /// Whether the survey takes every conflict for a race, as one in four does.
    pub fn is_loose(self) -> bool {
        self.run % 4 == 3
    }

    /// For the survey's own choices.
    pub fn key(self) -> u64 {
        mix(COUNT, self.seed(0))
    }

    /// The seed of a trial. Rank 0 is the surveyed run itself.
    pub fn seed(self, rank: u16) -> u64 {
        let stage = u64::from(self.run) * u64::from(STAGES) + u64::from(self.stage);
        let ranks = u64::from(RANKS);
        FIRST + (stage * ranks + u64::from(self.parent)) * ranks + u64::from(rank)
    }

    /// A seed's subject and rank. `None` if it is a plain one.
    pub fn of(seed: u64) -> Option<(Self, u16)> {
        let digits = seed.checked_sub(FIRST).filter(|&it| it < COUNT)?;
        let (ranks, stages) = (u64::from(RANKS), u64::from(STAGES));
        let subject = Self {
            run: (digits / ranks / ranks / stages) as u32,
            stage: (digits / ranks / ranks % stages) as u8,
            parent: (digits / ranks % ranks) as u16,
        };
        Some((subject, (digits % ranks) as u16))
    }
}

pub fn is_directed(seed: u64) -> bool {
    Subject::of(seed).is_some()
}

/// The seed itself, or if it is a directed one, a plain one that stands for it alone.
pub fn plain(seed: u64) -> u64 {
    seed - COUNT * u64::from(is_directed(seed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_spells_its_subject_and_rank() {
        let subject = Subject {
            run: 1_234_567,
            stage: 89,
            parent: 12,
        };
        assert_eq!(subject.seed(345), 8_123_456_789_012_345);
        assert_eq!(Subject::of(subject.seed(345)), Some((subject, 345)));
        const { assert!(FIRST + COUNT <= 1 << 53) };
        for seed in [0, FIRST - 1, FIRST + COUNT, u64::MAX, plain(FIRST + 7)] {
            assert!(!is_directed(seed) && plain(seed) == seed);
        }
    }
}
