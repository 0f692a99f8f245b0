//! What counts as a failure, and when two are the same.

use super::assertion::Assertion;
use super::{Ending, Outcome};
use crate::causality::RaceReport;
use crate::search::Script;

/// What one run says about its guest.
#[derive(Debug)]
pub enum Judgement {
    Passed,
    /// It ended early as the user asked, with no failure so far.
    Cut,
    /// These two say nothing.
    Timeout,
    Interrupted,
    Failed(Box<Failure>),
}

/// A seed that failed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// The seed, for [`Guest::run`](crate::Guest::run).
    pub seed: u64,
    /// The code that `rvwmo-emu run` exits with for it.
    pub exit_code: u8,
    /// One line: how the run ended, and the assertion that failed or the guest's last words.
    pub reason: String,
    /// The whole run. Kept only for the first failure of each of the first few causes.
    pub outcome: Option<Outcome>,
    /// The reason without its numbers, which differ from seed to seed.
    pub(crate) cause: String,
    /// The run passed its own checks, but had a data race.
    pub(crate) is_race: bool,
    /// What a campaign's directed seed stood for, which would otherwise take a survey to find.
    pub(crate) script: Option<Script>,
}

impl Failure {
    /// A run that was cut, if its test harness had reported a failed assertion by then.
    pub(crate) fn before_cut(outcome: Outcome) -> Option<Self> {
        let message = Assertion::of_harness(&outcome.stdout, &outcome.stderr)?.message;
        Some(Self {
            reason: format!("still running after a failed assertion: {message}"),
            exit_code: 1,
            ..Self::new(outcome, None)
        })
    }

    /// `None` if the report has no race.
    pub(crate) fn of_races(mut outcome: Outcome, races: &RaceReport) -> Option<Self> {
        let reason = races.headline()?;
        outcome.whereabouts = races.to_string();
        Some(Self {
            seed: outcome.seed,
            exit_code: 1,
            cause: reason.clone(),
            reason,
            is_race: true,
            script: None,
            outcome: Some(outcome),
        })
    }

    pub(super) fn new(outcome: Outcome, mismatch: Option<usize>) -> Self {
        let ending = match mismatch {
            Some(line) => format!("the output is not as expected at line {line}"),
            None => outcome.ending.to_string(),
        };
        let cue = match &outcome.ending {
            Ending::Printed { text, .. } => Some(format!("the guest printed: {text}")),
            _ => None,
        };
        let said = Assertion::find(&outcome.stdout, &outcome.stderr);
        let said = said.filter(|_| mismatch.is_none() && cue.is_none());
        let (test, message) = said.map_or((None, None), |it| (it.test, Some(it.message)));
        let message = message.map_or(String::new(), |it| format!(": {it}"));
        // A test's name keeps its numbers.
        let test = test.map_or(String::new(), |it| format!(" in {it}"));
        let kind = match outcome.ending {
            Ending::Exit(_) | Ending::Signal(_) => outcome.exit_code(),
            _ => 0,
        };
        Self {
            seed: outcome.seed,
            exit_code: outcome.exit_code(),
            cause: format!(
                "{kind} {}{test}",
                cue.unwrap_or_else(|| without_numbers(&format!("{ending}{message}")))
            ),
            reason: format!("{ending}{test}{message}"),
            is_race: false,
            script: None,
            outcome: Some(outcome),
        }
    }
}

/// Drops each word that starts with a digit, but keeps line numbers as in `ring.c:41`.
fn without_numbers(text: &str) -> String {
    let words = text.split_inclusive(|c: char| !c.is_alphanumeric() && c != ':');
    words
        .filter(|word| !word.starts_with(|c: char| c.is_ascii_digit() || c == '-'))
        .collect()
}

/// The number of the first line of output that is not as expected.
pub(super) fn first_difference(expected: &[u8], kept: &[u8], dropped: u64) -> Option<usize> {
    fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
        let text = text.strip_suffix(b"\n").unwrap_or(text);
        (text.split(|&byte| byte == b'\n')).map(|line| line.strip_suffix(b"\r").unwrap_or(line))
    }
    let same = lines(expected)
        .zip(lines(kept))
        .take_while(|(a, b)| a == b)
        .count();
    (dropped != 0 || !lines(expected).eq(lines(kept))).then_some(same + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn causes_differ_in_words_and_lines_but_not_in_values() {
        let cause = without_numbers;
        assert_eq!(cause("got 12, wanted 0x1f"), cause("got -7, wanted 0xabc"));
        assert_ne!(cause("ring.c:41: assertion"), cause("ring.c:57: assertion"));
        assert_ne!(cause("lost 3 items"), cause("has 3 cycles"));
    }

    #[test]
    fn output_differs_in_its_lines_and_not_in_their_ends() {
        assert_eq!(first_difference(b"a\r\nb\r\n", b"a\nb", 0), None);
        assert_eq!(first_difference(b"a\nb\n", b"a\nc\n", 0), Some(2));
        assert_eq!(first_difference(b"a\n", b"a\nb\n", 0), Some(2));
        assert_eq!(first_difference(b"a\n", b"a\n", 5), Some(2));
    }
}
