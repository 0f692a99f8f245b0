//! Reports as JUnit XML, for CI systems.

use super::{Failure, Report, Verdict};
use crate::text;
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite, XmlString};
use std::time::Duration;

/// How much of the end of a failing run's output goes into the report.
const MAX_OUTPUT: usize = 64 << 10;

/// How many seeds of one cause are listed.
const MAX_SEEDS: usize = 100;

/// One test case for each cause of failure, one for the timeouts, and one for the runs that passed.
/// A campaign that was interrupted or is inconclusive has an error, so that it never shows green.
/// `replay` gives the command for a failure.
pub fn of_campaign(report: &Report, name: &str, replay: impl Fn(&Failure) -> String) -> String {
    let groups = report.groups();
    let mut cases: Vec<_> = groups.iter().map(|it| failure(it, &replay)).collect();
    if !report.timeouts.is_empty() {
        let mut status = TestCaseStatus::skipped();
        let count = report.timeouts.len();
        status.set_message(format!("{count} runs ran out of host time"));
        cases.push(TestCase::new("timeouts", status));
    }
    if report.passed() != 0 {
        let mut case = TestCase::new("passing seeds", TestCaseStatus::success());
        let cut = report.cut_warning().map(|it| format!("; {it}"));
        let (passed, cut) = (report.passed(), cut.unwrap_or_default());
        case.set_system_out(format!("{passed} runs passed{cut}"));
        cases.push(case);
    }
    if report.interrupted {
        let message = format!("interrupted after {} runs", report.runs);
        cases.push(error("unfinished", &message));
    } else if report.verdict() == Verdict::Inconclusive {
        cases.push(error("inconclusive", &report.why_inconclusive()));
    }
    document(
        name,
        cases,
        report.elapsed,
        &super::allowance_lines(&report.allowances),
    )
}

/// One test of a test binary.
pub struct Case<'a> {
    pub suite: &'a str,
    pub name: &'a str,
    pub time: Duration,
    pub result: Result<'a>,
}

pub enum Result<'a> {
    Passed(String),
    /// With its replay command.
    Failed(&'a Failure, String),
    Skipped(String),
    Inconclusive(String),
}

/// A suite for each program, with a case for each of its tests.
pub fn of_tests(cases: Vec<Case>, time: Duration, interrupted: bool) -> String {
    let mut document = quick_junit::Report::unnamed();
    for same in cases.chunk_by(|a, b| a.suite == b.suite) {
        let mut suite = TestSuite::new(xml(same[0].suite));
        suite.set_time(same.iter().map(|it| it.time).sum());
        suite.add_test_cases(same.iter().map(test_case));
        document.add_test_suite(suite);
    }
    if interrupted {
        let mut suite = TestSuite::new("rvwmo-emu");
        suite.add_test_case(error("unfinished", "interrupted before the time was over"));
        document.add_test_suite(suite);
    }
    document
        .set_time(time)
        .to_string()
        .expect("a string can hold any report")
}

fn test_case(test: &Case) -> TestCase {
    let mut case = match &test.result {
        Result::Passed(note) => {
            let mut case = TestCase::new("", TestCaseStatus::success());
            case.set_system_out(xml(note.trim_end()));
            case
        }
        Result::Failed(first, replay) => failure(&[first], |_| replay.clone()),
        Result::Skipped(why) => {
            let mut status = TestCaseStatus::skipped();
            status.set_message(xml(why));
            TestCase::new("", status)
        }
        Result::Inconclusive(why) => error("inconclusive", why),
    };
    case.name = xml(test.name);
    case.set_classname(xml(test.suite)).set_time(test.time);
    case
}

/// For a campaign that was interrupted and did not stop.
pub fn unfinished(name: &str) -> String {
    let case = error("unfinished", "interrupted before there was a result");
    document(name, vec![case], Duration::ZERO, &[])
}

fn document(name: &str, cases: Vec<TestCase>, time: Duration, notes: &[String]) -> String {
    let mut suite = TestSuite::new(xml(name));
    suite.system_out = (!notes.is_empty()).then(|| xml(&notes.join("\n")));
    for mut case in cases {
        case.set_classname(xml(name));
        suite.add_test_case(case);
    }
    suite.set_time(time);
    let mut document = quick_junit::Report::unnamed();
    document.set_time(time).add_test_suite(suite);
    document.to_string().expect("a string can hold any report")
}

fn error(kind: &str, message: &str) -> TestCase {
    let mut status = TestCaseStatus::non_success(NonSuccessKind::Error);
    status.set_type(kind).set_message(xml(message));
    TestCase::new(kind, status)
}

fn failure(group: &[&Failure], replay: impl Fn(&Failure) -> String) -> TestCase {
    let first = group[0];
    let seeds = group.iter().take(MAX_SEEDS).map(|it| it.seed.to_string());
    let details = format!(
        "replay: {}\n{} failing: {}\n{}",
        replay(first),
        group.len(),
        seeds.collect::<Vec<_>>().join(" "),
        first.outcome.as_ref().map_or("", |it| &it.whereabouts)
    );
    let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
    status
        .set_message(xml(&first.reason))
        .set_description(xml(&details));
    let mut case = TestCase::new(format!("seed {}", first.seed), status);
    if let Some(outcome) = &first.outcome {
        case.set_system_out(tail(&outcome.stdout))
            .set_system_err(tail(&outcome.stderr));
    }
    case
}

fn tail(output: &[u8]) -> XmlString {
    let start = output.len().saturating_sub(MAX_OUTPUT);
    xml(&String::from_utf8_lossy(&output[start..]))
}

/// `XmlString` drops tabs, and keeps characters that XML cannot hold, such as U+FFFF.
fn xml(text: &str) -> XmlString {
    XmlString::new(text::printable(text).replace('\t', "    "))
}
