//! One test, and what its searches have shown so far.

use super::Harness;
use crate::allowance::InForce;
use crate::event::Model;
use crate::machine::{ClockRate, Hooks};
use crate::run::{Ending, Error, Failure, Guest, Runner};
use crate::stress::Pairs;
use crate::text;
use indicatif::HumanCount;
use std::ffi::OsString;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// A program that takes longer to list its tests is running them.
const MAX_LISTING_STEPS: u64 = 2_000_000_000;

/// With these, a harness might pass over the one test that it is told to run.
const SHARDING: [&str; 4] = [
    "GTEST_TOTAL_SHARDS=",
    "GTEST_SHARD_INDEX=",
    "TEST_TOTAL_SHARDS=",
    "TEST_SHARD_INDEX=",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Failed,
    Inconclusive,
    /// It fails for want of something that we lack.
    Unsupported,
    Passed,
    /// It passed its one run, in which no two threads could meet.
    SingleThreaded,
}

impl Verdict {
    pub const ALL: [Self; 5] = [
        Self::Passed,
        Self::Failed,
        Self::SingleThreaded,
        Self::Unsupported,
        Self::Inconclusive,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Inconclusive => "inconclusive",
            Self::Unsupported => "unsupported",
            Self::Passed => "passed",
            Self::SingleThreaded => "single_threaded",
        }
    }
}

pub struct Test {
    pub name: String,
    /// As the user wrote it.
    pub program: String,
    pub harness: Harness,
    /// It runs this test alone. After a failure it has the limits that repeat that.
    pub guest: Guest,
    pub failure: Option<Failure>,
    /// What we lack.
    pub unsupported: Option<String>,
    /// Our own error, such as a failed `--check`.
    pub error: Option<String>,
    /// Why passing runs are not enough, unless one reaches its end.
    pub(super) doubt: Option<String>,
    pub(super) is_single_threaded: bool,
    /// All its runs, and those that passed at their end and at a cut.
    pub runs: u64,
    pub whole_runs: u64,
    pub cut_runs: u64,
    /// Where its cut runs end.
    pub cut: Option<u64>,
    pub clock_rate: Option<ClockRate>,
    /// The most instructions that an unfinished run has had.
    pub(super) furthest: u64,
    pub pairs: Pairs,
    pub allowances: Vec<InForce>,
    pub elapsed: Duration,
}

impl Test {
    /// The tests of a program that its arguments choose.
    pub fn list(program: &str, guest: &Guest, stop: &AtomicBool) -> Result<Vec<Self>, Error> {
        let (harness, mut arguments) = (Harness::of(&guest.elf), Vec::new());
        let bare = guest.clone().on_linux(|options| {
            let words = options.arguments.drain(1..);
            arguments.extend(words.map(|it| it.to_string_lossy().into_owned()));
        });
        let mut ask =
            |arguments: &[String]| ask(program, harness, bare.clone().args(arguments), stop);
        let cases = harness.cases(&arguments, &mut ask);
        // A C++ program may hold a harness and never hand it the command line.
        let may_be_plain = arguments.is_empty() && harness.assertions_are_final();
        if harness == Harness::Plain
            || (may_be_plain && !cases.as_ref().is_ok_and(|it| !it.is_empty()))
        {
            return Ok(vec![Self::new(
                program,
                program.into(),
                Harness::Plain,
                guest.clone(),
            )]);
        }
        let is_sharding = |it: &OsString| {
            SHARDING
                .iter()
                .any(|name| it.as_encoded_bytes().starts_with(name.as_bytes()))
        };
        let bare = bare.on_linux(|options| options.environment.retain(|it| !is_sharding(it)));
        let test = |(name, arguments): super::kinds::Case| {
            Self::new(program, name, harness, bare.clone().args(arguments))
        };
        Ok(cases?.into_iter().map(test).collect())
    }

    fn new(program: &str, name: String, harness: Harness, guest: Guest) -> Self {
        Self {
            name: text::one_line(&name),
            program: text::one_line(program),
            harness,
            guest,
            failure: None,
            unsupported: None,
            error: None,
            doubt: None,
            is_single_threaded: false,
            runs: 0,
            whole_runs: 0,
            cut_runs: 0,
            cut: None,
            clock_rate: None,
            furthest: 0,
            pairs: Pairs::default(),
            allowances: Vec::new(),
            elapsed: Duration::ZERO,
        }
    }

    pub fn verdict(&self) -> Verdict {
        if self.unsupported.is_some() || self.error.is_some() {
            Verdict::Unsupported
        } else if self.failure.is_some() {
            Verdict::Failed
        } else if self.is_single_threaded {
            Verdict::SingleThreaded
        } else if self.whole_runs != 0 || (self.cut_runs != 0 && self.doubt.is_none()) {
            Verdict::Passed
        } else {
            Verdict::Inconclusive
        }
    }

    /// What to know besides the verdict.
    pub fn reason(&self) -> Option<String> {
        match self.verdict() {
            Verdict::Failed => self.failure.as_ref().map(|it| it.reason.clone()),
            Verdict::Unsupported => self.error.clone().or(self.unsupported.clone()),
            Verdict::Inconclusive if self.doubt.is_some() => self.doubt.clone(),
            Verdict::Inconclusive if self.furthest == 0 => {
                Some("there was no time for it; raise --time".into())
            }
            Verdict::Inconclusive => Some(format!(
                "no run reached its end; the furthest ran {} instructions; raise --time",
                HumanCount(self.furthest)
            )),
            Verdict::Passed if self.whole_runs == 0 => Some(format!(
                "too long to finish: runs were cut after {} instructions, so its later checks never ran",
                HumanCount(self.cut.unwrap_or(0))
            )),
            Verdict::Passed => {
                (self.clock_rate).map(|rate| format!("its clock went {rate} times as fast"))
            }
            Verdict::SingleThreaded => None,
        }
    }
}

/// Runs a program to hear its list of tests.
fn ask(program: &str, harness: Harness, guest: Guest, stop: &AtomicBool) -> Result<String, Error> {
    let mut guest = (guest
        .model(Model::Sc)
        .check(false)
        .max_steps(MAX_LISTING_STEPS))
    .on_linux(|options| options.strace = false);
    (guest.settings.cut, guest.settings.clock_rate) = (None, None);
    let hooks = &mut Hooks {
        stop: Some(stop),
        ..Hooks::default()
    };
    let outcome = Runner::new(&guest)?.run_once(0, hooks)?;
    let listing = String::from_utf8_lossy(&outcome.stdout).into_owned();
    // Catch2 before version 3 exits with the number of its tests.
    let count = listing.lines().count().min(u8::MAX.into()) as u8;
    let counts = harness == Harness::Catch2V2 && outcome.ending == Ending::Exit(count);
    if outcome.passed() || counts || outcome.ending == Ending::Interrupted {
        return Ok(listing);
    }
    let complaint = String::from_utf8_lossy(&outcome.stderr);
    let complaint = complaint
        .lines()
        .filter(|line| !line.trim().is_empty())
        .take(2);
    let complaint: String = complaint
        .map(|line| format!(": {}", text::one_line(line.trim())))
        .collect();
    Err(Error::new(format!(
        "{program}: cannot list its tests: {}{complaint}",
        outcome.ending
    )))
}
