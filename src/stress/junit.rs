//! A campaign's report as JUnit XML, for CI systems.

use super::{Failure, Report};
use std::fmt::Write;

/// How much of the end of a failing run's output goes into the report.
const MAX_OUTPUT: usize = 64 << 10;

/// How many seeds of one cause are listed.
const MAX_SEEDS: usize = 100;

/// One test case for each cause of failure, one for the timeouts, and one for the runs that passed.
/// `replay` gives the command for a seed.
pub fn junit(report: &Report, name: &str, replay: impl Fn(u64) -> String) -> String {
    let (name, groups) = (escape(name), report.groups());
    let passed = report
        .runs
        .saturating_sub((report.failures.len() + report.timeouts.len()) as u64);
    let case = |title: &str, body: &str| {
        format!("    <testcase classname=\"{name}\" name=\"{title}\">{body}</testcase>\n")
    };
    let mut cases = Vec::new();
    for group in &groups {
        cases.push(case(
            &format!("seed {}", group[0].seed),
            &failure(group, &replay),
        ));
    }
    if !report.timeouts.is_empty() {
        let message = format!("{} runs ran out of host time", report.timeouts.len());
        cases.push(case(
            "timeouts",
            &format!("<skipped message=\"{message}\"/>"),
        ));
    }
    if passed != 0 || cases.is_empty() {
        cases.push(case(
            "passing seeds",
            &format!("<system-out>{passed} runs passed</system-out>"),
        ));
    }
    let (tests, failures, seconds) = (cases.len(), groups.len(), report.elapsed.as_secs_f64());
    let skipped = usize::from(!report.timeouts.is_empty());
    let counts =
        format!("tests=\"{tests}\" failures=\"{failures}\" errors=\"0\" time=\"{seconds:.3}\"");
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  \
         <testsuite name=\"{name}\" {counts} skipped=\"{skipped}\">\n{}  </testsuite>\n</testsuites>\n",
        cases.concat()
    )
}

fn failure(group: &[&Failure], replay: impl Fn(u64) -> String) -> String {
    let first = group[0];
    let seeds: Vec<String> = group
        .iter()
        .take(MAX_SEEDS)
        .map(|f| f.seed.to_string())
        .collect();
    let mut details = format!(
        "replay: {}\n{} failing: {}\n",
        replay(first.seed),
        group.len(),
        seeds.join(" ")
    );
    let mut output = String::new();
    if let Some(outcome) = &first.outcome {
        details += &outcome.whereabouts;
        for (tag, bytes) in [
            ("system-out", &outcome.stdout),
            ("system-err", &outcome.stderr),
        ] {
            let tail = String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(MAX_OUTPUT)..]);
            let _ = write!(output, "<{tag}>{}</{tag}>", escape(&tail));
        }
    }
    format!(
        "<failure message=\"{}\">{}</failure>{output}",
        escape(&first.reason),
        escape(&details)
    )
}

/// Makes text safe in an element or an attribute. XML 1.0 cannot hold most control characters.
fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\n' | '\t' => escaped.push(character),
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}
