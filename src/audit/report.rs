//! What an audit found.

use super::WeakenSpec;
use super::code::Ordering;
use crate::run::Failure;
use crate::source::Location;
use serde_json::{Value, json};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// A run fails without it.
    Needed,
    /// No run was seen to fail without it.
    Unnoticed,
    /// No run reached it.
    NotRun,
    /// The audit ended before it came to this one.
    Untried,
}

impl Verdict {
    pub const ALL: [Self; 4] = [Self::Needed, Self::Unnoticed, Self::NotRun, Self::Untried];

    pub fn name(self) -> &'static str {
        match self {
            Self::Needed => "needed",
            Self::Unnoticed => "unnoticed",
            Self::NotRun => "not_run",
            Self::Untried => "untried",
        }
    }

    /// What a reader must know before acting on it.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Needed => "the program fails without it.",
            Self::Unnoticed => {
                "the test is too weak to tell, the search too short, or RVWMO does not need the ordering. \
                 This is no licence to remove it: the compiler, the language's memory model or another architecture may need it."
            }
            Self::NotRun => "no run reached it, so it was not tested.",
            Self::Untried => "the audit ended first.",
        }
    }
}

/// One removal, and what the search for a failure has shown so far.
#[derive(Debug)]
pub struct Finding {
    pub spec: WeakenSpec,
    pub failure: Option<Failure>,
    /// The step limit at which the failure is a hang, if the search chose one.
    pub hang_limit: Option<u64>,
    /// How many runs ended.
    pub runs: u64,
    pub elapsed: Duration,
}

impl Finding {
    pub(super) fn new(spec: WeakenSpec) -> Self {
        Self {
            spec,
            failure: None,
            hang_limit: None,
            runs: 0,
            elapsed: Duration::ZERO,
        }
    }

    pub fn verdict(&self) -> Verdict {
        match self.failure {
            Some(_) => Verdict::Needed,
            None if self.elapsed.is_zero() => Verdict::Untried,
            None => Verdict::Unnoticed,
        }
    }

    /// Why it has its verdict, in a few words.
    pub fn evidence(&self) -> String {
        match (&self.failure, self.runs) {
            (Some(failure), _) => failure.reason.clone(),
            (None, _) if self.elapsed.is_zero() => String::new(),
            (None, 0) => "inconclusive: no run reached its end; raise --time or use --cut".into(),
            (None, 1) => "no failure in 1 run".into(),
            (None, runs) => format!("no failure in {} runs", indicatif::HumanCount(runs)),
        }
    }

    fn json(&self, replay: &dyn Fn(&Finding) -> Option<String>) -> Value {
        json!({
            "weaken": self.spec.to_string(),
            "verdict": self.verdict().name(),
            "runs": self.runs,
            "seconds": self.elapsed.as_secs_f64(),
            "seed": self.failure.as_ref().map(|it| it.seed),
            "reason": self.failure.as_ref().map(|it| &it.reason),
            "replay": replay(self),
        })
    }
}

/// The orderings of one source line, in all its copies. With no line known, one instruction.
#[derive(Debug)]
pub struct Line {
    pub location: Option<Location>,
    /// As much of the file's path as tells it from the others.
    pub file: Option<String>,
    pub function: Option<String>,
    pub(super) orderings: Vec<Ordering>,
    /// `None` if no run reached it, but none ended either.
    pub(super) has_run: Option<bool>,
    /// With all of them gone.
    pub whole: Finding,
    /// With one kind gone at a time, if the whole is needed and has several.
    pub parts: Vec<Finding>,
}

impl Line {
    pub fn verdict(&self) -> Verdict {
        match (self.whole.verdict(), self.has_run) {
            (Verdict::Untried, Some(false)) => Verdict::NotRun,
            (Verdict::Unnoticed, None) if self.whole.runs == 0 => Verdict::NotRun,
            (verdict, _) => verdict,
        }
    }

    /// Its different instructions, as in `fence rw,rw; fence r,rw`.
    pub fn instructions(&self) -> String {
        let mut names = Vec::new();
        for name in self.orderings.iter().map(Ordering::name) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names.join("; ")
    }

    fn json(&self, replay: &dyn Fn(&Finding) -> Option<String>) -> Value {
        let mut object = self.whole.json(replay);
        let is_open = self.whole.runs == 0 && !self.whole.elapsed.is_zero();
        let own = [
            ("file", json!(self.file)),
            (
                "path",
                json!(self.location.as_ref().map(|it| it.file.to_string_lossy())),
            ),
            ("line", json!(self.location.as_ref().map(|it| it.line))),
            ("function", json!(self.function)),
            ("instruction", json!(self.instructions())),
            ("addresses", self.orderings.iter().map(|it| it.pc).collect()),
            ("verdict", json!(self.verdict().name())),
            ("inconclusive", json!(is_open)),
            (
                "parts",
                self.parts.iter().map(|it| it.json(replay)).collect(),
            ),
        ];
        for (name, value) in own {
            object[name] = value;
        }
        object
    }
}

#[derive(Debug, Default)]
pub struct Report {
    /// By file and line. Empty if the program fails as it is.
    pub lines: Vec<Line>,
    /// How the program fails with nothing taken away, and the step limit if that is a hang.
    pub failure: Option<(Failure, Option<u64>)>,
    /// How many runs ended with nothing taken away.
    pub runs: u64,
    /// How many orderings were left out as the toolchain's or as not asked for.
    pub left_out: usize,
    /// Whether the program is known never to have shared memory between threads.
    pub is_single_threaded: bool,
    pub interrupted: bool,
    pub elapsed: Duration,
}

impl Report {
    pub fn count(&self, verdict: Verdict) -> usize {
        self.lines
            .iter()
            .filter(|it| it.verdict() == verdict)
            .count()
    }

    /// As in `3 needed, 1 unnoticed, 0 not_run`.
    pub fn summary(&self) -> String {
        let shown = |&it: &Verdict| it != Verdict::Untried || self.count(it) != 0;
        let verdicts = Verdict::ALL.into_iter().filter(shown);
        let counts: Vec<_> = verdicts
            .map(|it| format!("{} {}", self.count(it), it.name()))
            .collect();
        counts.join(", ")
    }

    /// `replay` gives the command for a removal that failed.
    pub fn json(&self, replay: &dyn Fn(&Finding) -> Option<String>) -> Value {
        json!({
            "orderings": self.lines.iter().map(|it| it.json(replay)).collect::<Value>(),
            "runs": self.runs,
            "left_out": self.left_out,
            "interrupted": self.interrupted,
            "note": format!("unnoticed: {}", Verdict::Unnoticed.meaning()),
        })
    }
}
