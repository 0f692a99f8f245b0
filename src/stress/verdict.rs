//! What a campaign's report amounts to.

use super::{Report, Unconfirmed};
use crate::allowance::InForce;
use crate::text;
use indicatif::HumanCount;

/// A suggested `--cut` lets about this many runs end in the time that one had.
const RUNS_IN_PLACE_OF_ONE: u64 = 50;

/// What a [`Report`] says about the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// No run failed, and at least one reached its end or its cut.
    Passed,
    /// A run failed.
    Failed,
    /// No run reached its end or its cut, so nothing was tested. Or one failed with a faster
    /// clock, and none ended at the normal rate.
    Inconclusive,
}

/// How far a run had come when its time ran out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) struct Reach {
    pub instructions: u64,
    /// Those after the start that all seeds share.
    pub seeded_instructions: u64,
}

impl Report {
    /// An empty [`Self::failures`] is no pass unless this says so.
    pub fn verdict(&self) -> Verdict {
        match (self.failures.len(), self.passed()) {
            (1.., _) => Verdict::Failed,
            (0, 0) => Verdict::Inconclusive,
            _ if self.unconfirmed.is_some() => Verdict::Inconclusive,
            (0, _) => Verdict::Passed,
        }
    }

    /// How many runs reached their end or their cut without failing.
    pub(crate) fn passed(&self) -> u64 {
        let others = self.failures.len() + self.timeouts.len();
        self.runs.saturating_sub(others as u64 + self.partial)
    }

    /// How far the runs got, and what to do about it.
    pub(crate) fn why_inconclusive(&self) -> String {
        if let Some(Unconfirmed { failure, rate }) = &self.unconfirmed {
            return format!(
                "seed {} fails with --clock-rate {rate}, but no run ended at the normal rate, so the faster clock may be to blame. \
                 Raise --time, or shorten the test's waits. The failure: {}",
                failure.seed, failure.reason
            );
        }
        let Some(reach) = self.furthest else {
            return "no run was started: this shard has no seed, or there was no time".into();
        };
        let whole = HumanCount(reach.instructions);
        let limit = match self.timeouts.is_empty() {
            true => "--time",
            false => "--timeout",
        };
        let advice = match reach.seeded_instructions {
            0 => format!(
                ", all in the start that every seed shares. Raise {limit}, or give the program less to do"
            ),
            seeded => format!(
                ", {} of them after it was seeded. Raise {limit}, give the program less to do, or end each run early with --cut {}",
                HumanCount(seeded),
                round_down((seeded / RUNS_IN_PLACE_OF_ONE).max(1))
            ),
        };
        format!("no run reached its end. The furthest ran {whole} instructions{advice}")
    }

    pub(crate) fn clock_note(&self) -> Option<String> {
        let rate = self.clock_rate?;
        Some(format!(
            "the guest's clock went {rate} times as fast; --clock-rate 1 keeps the normal rate"
        ))
    }

    /// What the runs that were cut have left untested.
    pub(crate) fn cut_warning(&self) -> Option<String> {
        let runs = match self.cut {
            0 => return None,
            1 => "1 run".into(),
            count => format!("{} runs", HumanCount(count)),
        };
        Some(format!(
            "{runs} ended at --cut, where the program's later checks never ran"
        ))
    }
}

/// One line for each allowance that was in force, with the files that it applied to.
pub(crate) fn allowance_lines(allowances: &[InForce]) -> Vec<String> {
    let line = |same: &[InForce]| {
        let files = same.iter().filter_map(|it| it.file.file_name());
        let files: Vec<_> = files.map(|name| name.to_string_lossy()).collect();
        let (allowance, files) = (same[0].allowance, text::one_line(&files.join(", ")));
        format!(
            "allowance {}: {} ({files})",
            allowance.name(),
            allowance.effect()
        )
    };
    let groups = allowances.chunk_by(|a, b| a.allowance == b.allowance);
    groups.map(line).collect()
}

pub(crate) fn allowances_json(allowances: &[InForce]) -> Vec<serde_json::Value> {
    let object = |it: &InForce| {
        let (name, effect) = (it.allowance.name(), it.allowance.effect());
        serde_json::json!({ "name": name, "effect": effect, "file": it.file.to_string_lossy() })
    };
    allowances.iter().map(object).collect()
}

/// Keeps only the first digit.
pub(crate) fn round_down(number: u64) -> u64 {
    number - number % 10u64.pow(number.ilog10())
}
