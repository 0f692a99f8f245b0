//! Finds what a failing guest said about its failure, on either stream.

use crate::text;

/// How much of the end of each stream is read.
const MAX_READ: usize = 256 << 10;

/// How many lines after its first belong to a message, and how many characters it may have.
const MAX_FURTHER_LINES: usize = 6;
const MAX_CHARACTERS: usize = 300;

/// How far from the end of standard output a plain program's complaint may be.
const MAX_LINES_BACK: usize = 20;

/// Rust's panics that only pass another thread's on.
const ECHOES: [&str; 5] = [
    "Any { .. }",
    "a scoped thread panicked",
    "PoisonError",
    "panic in a destructor",
    "panic in a function that cannot unwind",
];

#[derive(Debug, PartialEq, Eq)]
pub struct Assertion {
    pub test: Option<String>,
    /// One line.
    pub message: String,
}

impl Assertion {
    /// That of a test harness, or else the guest's last words.
    pub fn find(stdout: &[u8], stderr: &[u8]) -> Option<Self> {
        Self::of_harness(stdout, stderr).or_else(|| Self::read(stdout, stderr, last_words))
    }

    pub fn of_harness(stdout: &[u8], stderr: &[u8]) -> Option<Self> {
        Self::read(stdout, stderr, |out, err| {
            (rust(err).or_else(|| rust(out)))
                .or_else(|| google_test(out))
                .or_else(|| catch2(out))
                .or_else(|| doctest(out))
                .or_else(|| go(out, err))
        })
    }

    fn read(
        stdout: &[u8],
        stderr: &[u8],
        find: fn(&[&str], &[&str]) -> Option<Self>,
    ) -> Option<Self> {
        let [stdout, stderr] = [stdout, stderr]
            .map(|it| String::from_utf8_lossy(&it[it.len().saturating_sub(MAX_READ)..]));
        let [out, err] = [&stdout, &stderr].map(|it| it.lines().collect::<Vec<_>>());
        find(&out, &err)
    }

    fn new<'a>(test: Option<&str>, lines: impl IntoIterator<Item = &'a str>) -> Self {
        let words = lines.into_iter().flat_map(str::split_whitespace);
        let message = text::one_line(&words.collect::<Vec<_>>().join(" "));
        Self {
            test: test.map(|it| text::one_line(it.trim())),
            message: message.chars().take(MAX_CHARACTERS).collect(),
        }
    }

    /// `first`, and the lines that follow it up to a blank one or one that `is_end`.
    fn paragraph(test: Option<&str>, first: &str, rest: &[&str], is_end: fn(&str) -> bool) -> Self {
        let rest = rest.iter().copied().take(MAX_FURTHER_LINES);
        let rest = rest.take_while(|line| !line.trim().is_empty() && !is_end(line));
        Self::new(test, [first].into_iter().chain(rest))
    }
}

/// What follows `prefix` in the last line that starts with it.
fn latest<'a>(lines: &[&'a str], prefix: &str) -> Option<&'a str> {
    lines
        .iter()
        .rev()
        .find_map(|line| line.strip_prefix(prefix))
}

/// The last panic that is no echo. Earlier ones may have been expected.
fn rust(lines: &[&str]) -> Option<Assertion> {
    let mut panics = (0..lines.len()).rev().filter_map(|at| {
        let (thread, place) = lines[at].split_once(" panicked at ")?;
        let thread = thread.split_once("thread '")?.1.rsplit_once('\'')?.0;
        let captured = latest(&lines[..at], "---- ").and_then(|it| it.strip_suffix(" stdout ----"));
        let test = captured.or(Some(thread).filter(|it| !["main", "<unnamed>"].contains(it)));
        let is_end = |line: &str| {
            ["note: ", "stack backtrace:", "thread '"]
                .iter()
                .any(|it| line.starts_with(it))
        };
        Some(Assertion::paragraph(test, place, &lines[at + 1..], is_end))
    });
    let is_cause = |it: &Assertion| !ECHOES.iter().any(|echo| it.message.contains(echo));
    let last = panics.next()?;
    match is_cause(&last) {
        true => Some(last),
        false => panics.find(is_cause).or(Some(last)),
    }
}

fn google_test(lines: &[&str]) -> Option<Assertion> {
    let at = lines.iter().position(|line| line.ends_with(": Failure"))?;
    let test = latest(&lines[..at], "[ RUN      ] ");
    let is_end = |line: &str| line.starts_with("[  ") || line.ends_with(": Failure");
    let place = lines[at].trim_end_matches(" Failure");
    Some(Assertion::paragraph(test, place, &lines[at + 1..], is_end))
}

fn catch2(lines: &[&str]) -> Option<Assertion> {
    let at = lines.iter().position(|line| line.ends_with(": FAILED:"))?;
    // The test's name follows the first of two rules.
    let mut rules = (0..at)
        .rev()
        .filter(|&it| lines[it].starts_with("--------"));
    let test = rules.nth(1).map(|rule| lines[rule + 1]);
    let place = lines[at].trim_end_matches(" FAILED:");
    Some(Assertion::paragraph(test, place, &lines[at + 1..], |_| {
        false
    }))
}

fn doctest(lines: &[&str]) -> Option<Assertion> {
    let is_error = |line: &&str| line.contains(": ERROR: ") || line.contains(": FATAL ERROR: ");
    let at = lines.iter().position(is_error)?;
    let test = latest(&lines[..at], "TEST CASE: ")?;
    Some(Assertion::paragraph(
        Some(test),
        lines[at],
        &lines[at + 1..],
        |_| false,
    ))
}

fn go(out: &[&str], err: &[&str]) -> Option<Assertion> {
    let failed = out.iter().position(|line| line.starts_with("--- FAIL: "));
    let test = failed.and_then(|at| out[at].split(' ').nth(2));
    let is_fatal = |line: &&str| line.starts_with("panic: ") || line.starts_with("fatal error: ");
    let has_traceback = err.iter().any(|line| line.starts_with("goroutine "));
    if let Some(fatal) = err.iter().copied().find(is_fatal).filter(|_| has_traceback) {
        return Some(Assertion::new(test, [fatal]));
    }
    // A test's log follows its verdict, or with -v precedes it. Its last entry is likeliest the error.
    let is_entry = |line: &&&str| {
        line.split_whitespace()
            .next()
            .is_some_and(|it| it.contains(".go:"))
    };
    let (before, after) = out.split_at(failed?);
    let own = after[1..].iter().take_while(|line| line.starts_with(' '));
    let entry = own
        .filter(is_entry)
        .last()
        .or_else(|| before.iter().rfind(is_entry));
    Some(Assertion::new(test, [*entry.unwrap_or(&after[0])]))
}

fn last_words(out: &[&str], err: &[&str]) -> Option<Assertion> {
    let complains = |line: &&&str| {
        let line = line.to_ascii_lowercase();
        ["fail", "assert", "error", "mismatch"]
            .iter()
            .any(|it| line.contains(it))
    };
    let last = err.iter().rfind(|line| !line.trim().is_empty());
    let line = last.or_else(|| out.iter().rev().take(MAX_LINES_BACK).find(complains))?;
    let running = out.iter().rfind(|line| line.starts_with("[ "));
    let test = running.and_then(|line| line.strip_prefix("[ RUN      ] "));
    Some(Assertion::new(test, [*line]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(stdout: &str, stderr: &str, test: Option<&str>, message: &str) {
        for end in ["\n", "\r\n"] {
            let [stdout, stderr] = [stdout, stderr].map(|it| it.replace('\n', end));
            let found = Assertion::find(stdout.as_bytes(), stderr.as_bytes()).unwrap();
            assert_eq!((found.test.as_deref(), &*found.message), (test, message));
        }
    }

    #[test]
    fn a_panic_is_told_from_its_echo_on_either_stream() {
        let panics = "\nthread '<unnamed>' (1002) panicked at tests/lifo.rs:9:5:\nassertion `left == right` failed\n  left: 1\n right: 2\n\
            note: run with `RUST_BACKTRACE=1`\n\nthread 'spsc' (1001) panicked at tests/lifo.rs:20:6:\n\
            called `Result::unwrap()` on an `Err` value: Any { .. }\n";
        let message = "tests/lifo.rs:9:5: assertion `left == right` failed left: 1 right: 2";
        check("test spsc ... FAILED\n", panics, None, message);
        check(
            &format!("---- spsc stdout ----\n{panics}"),
            "",
            Some("spsc"),
            message,
        );
    }

    #[test]
    fn a_go_test_gives_its_error_or_its_panic() {
        let entry = "a_test.go:9: got 1";
        check(
            "--- FAIL: TestA (0.00s)\n    a_test.go:9: got 1\nFAIL\n",
            "",
            Some("TestA"),
            entry,
        );
        check(
            "=== RUN   TestA\n    a_test.go:9: got 1\n--- FAIL: TestA (0.00s)\n",
            "",
            Some("TestA"),
            entry,
        );
        check(
            "",
            "panic: torn\n\ngoroutine 7 [running]:\n\ta.go:3\n",
            None,
            "panic: torn",
        );
    }

    #[test]
    fn a_plain_program_gives_its_last_words() {
        check("1 error\n", "starting\nlost 3\n\n", None, "lost 3");
        check("FAIL: torn\ndone\n", "", None, "FAIL: torn");
        assert_eq!(Assertion::find(b"hello\n", b"\n"), None);
    }
}
