//! A campaign's report as JUnit XML, for CI systems.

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
/// `replay` gives the command for a seed.
pub fn junit(report: &Report, name: &str, replay: impl Fn(u64) -> String) -> String {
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
    document(name, cases, report.elapsed, &report.allowance_lines())
}

/// For a campaign that was interrupted and did not stop.
pub fn unfinished_junit(name: &str) -> String {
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

fn failure(group: &[&Failure], replay: impl Fn(u64) -> String) -> TestCase {
    let first = group[0];
    let seeds = group.iter().take(MAX_SEEDS).map(|it| it.seed.to_string());
    let details = format!(
        "replay: {}\n{} failing: {}\n{}",
        replay(first.seed),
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
