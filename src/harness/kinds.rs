//! What each test harness looks like, how it lists its tests, and how it runs one alone.

use crate::elf::Elf;
use memchr::memmem;

/// A harness's options that take the next word as their value.
const CATCH2_VALUED: [&str; 32] = [
    "-o",
    "--out",
    "-r",
    "--reporter",
    "-n",
    "--name",
    "-x",
    "--abortx",
    "-w",
    "--warn",
    "-d",
    "--durations",
    "-D",
    "--min-duration",
    "-f",
    "--input-file",
    "-c",
    "--section",
    "-v",
    "--verbosity",
    "--order",
    "--rng-seed",
    "--use-colour",
    "--colour-mode",
    "--wait-for-keypress",
    "--shard-count",
    "--shard-index",
    "--benchmark-samples",
    "--benchmark-resamples",
    "--benchmark-confidence-interval",
    "--benchmark-warmup-time",
    "--generator-index",
];
const GO_VALUED: [&str; 7] = [
    "-test.run",
    "-test.skip",
    "-test.timeout",
    "-test.count",
    "-test.cpu",
    "-test.parallel",
    "-test.bench",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Harness {
    Libtest,
    GoogleTest,
    #[serde(rename = "catch2")]
    Catch2V2,
    #[serde(rename = "catch2")]
    Catch2V3,
    Doctest,
    Go,
    /// Any other program, which is one test.
    Plain,
}

/// A test's name, and the arguments that run it alone.
pub type Case = (String, Vec<String>);

/// Runs the program with these arguments, and gives its standard output.
pub type Ask<'a, E> = &'a mut dyn FnMut(&[String]) -> Result<String, E>;

impl Harness {
    /// By the texts of its options or the symbols that it imports, both of which survive `strip`.
    pub fn of(elf: &Elf) -> Self {
        let has = |text: &str| {
            let mut segments = elf.segments().iter();
            segments.any(|it| memmem::find(elf.data(it), text.as_bytes()).is_some())
        };
        if !elf.is_linux() {
            Self::Plain
        } else if elf.section(".go.buildinfo").is_some() {
            if has("test.paniconexit0") {
                Self::Go
            } else {
                Self::Plain
            }
        } else if has("RUSTDOC_DOCTEST_RUN_NB_TEST") {
            // Merged doctests hold libtest, but never hand it their command line.
            Self::Plain
        } else if has("RUST_TEST_THREADS") || has("test_main_static") {
            Self::Libtest
        } else if has("GTEST_SHARD_INDEX") || has("_ZN7testing8internal23MakeAndRegisterTestInfo") {
            Self::GoogleTest
        } else if has("--list-test-names-only") {
            Self::Catch2V2
        } else if has("--list-listeners") || has("_ZN5Catch7AutoReg") {
            Self::Catch2V3
        } else if has("dt-list-test-cases") || has("_ZN7doctest6detail7regTest") {
            Self::Doctest
        } else {
            Self::Plain
        }
    }

    /// Whether these arguments ask for a list or for help, and so for no test.
    pub fn only_asks(self, arguments: &[String]) -> bool {
        let asks = |word: &String| {
            let name = word.split('=').next().unwrap_or_default();
            matches!(
                name,
                "--help" | "-h" | "--gtest_list_tests" | "-test.list" | "-ltc"
            ) || name.starts_with("--list")
        };
        self != Self::Plain && arguments.iter().any(asks)
    }

    /// How the entries of the environment start that slow every run. A backtrace takes tens of
    /// millions of instructions, and reading terminfo ten times as many as a short test.
    pub fn slow_variables(self) -> &'static [&'static str] {
        match self {
            Self::Libtest => &["RUST_BACKTRACE=", "TERM="],
            _ => &["RUST_BACKTRACE="],
        }
    }

    /// How many threads it starts for a test that starts none.
    pub fn own_threads(self) -> u64 {
        (self == Self::Libtest).into()
    }

    /// Whether a test must fail once its harness has printed an assertion. A panic may be caught.
    pub fn assertions_are_final(self) -> bool {
        matches!(
            self,
            Self::GoogleTest | Self::Catch2V2 | Self::Catch2V3 | Self::Doctest
        )
    }

    /// The tests that the user's arguments choose. A plain program has none.
    pub fn cases<E>(self, arguments: &[String], ask: Ask<E>) -> Result<Vec<Case>, E> {
        Ok(match self {
            Self::Libtest => libtest(arguments, ask)?,
            Self::GoogleTest => {
                google_test(arguments, &ask(&with(arguments, ["--gtest_list_tests"]))?)
            }
            Self::Catch2V2 => catch2(
                arguments,
                &ask(&with(arguments, ["--list-test-names-only"]))?,
            ),
            Self::Catch2V3 => {
                let options = options(arguments, &CATCH2_VALUED).into_iter();
                let kept = options.filter(|it| {
                    !is_named(
                        it,
                        &["-v", "--verbosity", "-r", "--reporter", "-o", "--out"],
                    )
                });
                let list = with(
                    &kept.collect::<Vec<_>>().concat(),
                    ["--list-tests", "--verbosity", "quiet"],
                );
                catch2(arguments, &ask(&list)?)
            }
            Self::Doctest => doctest(arguments, &ask(&with(arguments, ["--dt-list-test-cases"]))?),
            Self::Go => go(arguments, ask)?,
            Self::Plain => Vec::new(),
        })
    }
}

fn with<const N: usize>(arguments: &[String], more: [&str; N]) -> Vec<String> {
    arguments
        .iter()
        .cloned()
        .chain(more.map(String::from))
        .collect()
}

/// Each word, together with the next if that is its value.
fn options<'a>(mut words: &'a [String], valued: &[&str]) -> Vec<&'a [String]> {
    let mut options = Vec::new();
    while let Some(first) = words.first() {
        let length = 1 + usize::from(valued.contains(&&**first));
        let (option, rest) = words.split_at(length.min(words.len()));
        options.push(option);
        words = rest;
    }
    options
}

fn is_named(option: &[String], names: &[&str]) -> bool {
    names.contains(&option[0].split('=').next().unwrap_or_default())
}

fn libtest<E>(arguments: &[String], ask: Ask<E>) -> Result<Vec<Case>, E> {
    let options = options(arguments, &["--format", "--skip"]).into_iter();
    let filters = options
        .filter(|it| !is_named(it, &["--format"]))
        .collect::<Vec<_>>()
        .concat();
    let mut list = |arguments: &[String]| -> Result<Vec<String>, E> {
        let listing = ask(&with(arguments, ["--list"]))?;
        Ok(listing
            .lines()
            .filter_map(|it| it.strip_suffix(": test"))
            .map(String::from)
            .collect())
    };
    let mut names = list(&filters)?;
    let wants_ignored = arguments
        .iter()
        .any(|it| it == "--ignored" || it == "--include-ignored");
    if !wants_ignored {
        let ignored = list(&with(&filters, ["--ignored"]))?;
        names.retain(|name| !ignored.contains(name));
    }
    let case = |name: String| {
        let mut arguments = with(&[], [&name, "--exact", "--nocapture", "--test-threads=1"]);
        arguments.extend(wants_ignored.then(|| "--include-ignored".into()));
        (name, arguments)
    };
    Ok(names.into_iter().map(case).collect())
}

/// A suite's line ends in a dot, and its tests follow indented. A comment may give a parameter.
fn google_test(arguments: &[String], listing: &str) -> Vec<Case> {
    let wants_disabled = arguments
        .iter()
        .any(|it| it.starts_with("--gtest_also_run_disabled_tests"));
    let mut kept = arguments.to_vec();
    kept.retain(|it| !it.starts_with("--gtest_filter="));
    let (mut suite, mut cases) = (None, Vec::new());
    for line in listing.lines() {
        let line = line.split("  # ").next().unwrap_or_default().trim_end();
        match (line.strip_prefix("  "), suite) {
            (Some(test), Some(suite)) if !test.contains(' ') => {
                let name = format!("{suite}{test}");
                if wants_disabled || !name.split(['.', '/']).any(|it| it.starts_with("DISABLED_")) {
                    cases.push((
                        name.clone(),
                        with(&kept, [&format!("--gtest_filter={name}")]),
                    ));
                }
            }
            (None, _) if line.ends_with('.') && !line.contains(' ') => suite = Some(line),
            _ => {}
        }
    }
    cases
}

fn catch2(arguments: &[String], listing: &str) -> Vec<Case> {
    let chooses = ["-f", "--input-file", "--shard-count", "--shard-index"];
    let options = options(arguments, &CATCH2_VALUED).into_iter();
    let kept = options.filter(|it| it[0].starts_with('-') && !is_named(it, &chooses));
    let kept = kept.collect::<Vec<_>>().concat();
    let case = |line: &str| {
        let quoted = line.strip_prefix("\"#").and(line.strip_suffix('"'));
        let name = quoted.map_or(line, |it| &it[1..]);
        let mut spec = String::new();
        for (at, character) in name.char_indices() {
            let is_special = "\\,[]*~\"".contains(character) || (at == 0 && character == '-');
            spec.extend(is_special.then_some('\\').into_iter().chain([character]));
        }
        (name.into(), with(&kept, [&spec]))
    };
    listing
        .lines()
        .filter(|line| !line.trim().is_empty())
        .map(case)
        .collect()
}

/// Names may repeat, and hold wildcards that cannot be escaped. So a test is chosen by its place.
fn doctest(arguments: &[String], listing: &str) -> Vec<Case> {
    let is_rule = |line: &&str| line.starts_with("==========");
    let names = listing
        .lines()
        .skip_while(|it| !is_rule(it))
        .skip(1)
        .take_while(|it| !is_rule(it));
    let case = |(place, name): (u64, &str)| {
        let range = [format!("--dt-first={place}"), format!("--dt-last={place}")];
        (name.into(), [arguments, &range].concat())
    };
    (1..).zip(names).map(case).collect()
}

fn go<E>(arguments: &[String], ask: Ask<E>) -> Result<Vec<Case>, E> {
    let options = options(arguments, &GO_VALUED);
    let run = options.iter().rfind(|it| is_named(it, &["-test.run"]));
    let run = run.and_then(|it| {
        it.get(1)
            .map(|it| &**it)
            .or_else(|| Some(it[0].split_once('=')?.1))
    });
    // Each alternative of a pattern names tests, and after a slash their subtests.
    let alternatives: Vec<_> = split_pattern(run.unwrap_or(""), '|');
    // The harness's timeout runs on the guest's clock, and we tell a hang ourselves.
    let kept = options
        .iter()
        .filter(|it| !is_named(it, &["-test.run", "-test.timeout"]));
    let kept = kept.copied().collect::<Vec<_>>().concat();
    let mut patterns: Vec<(String, Vec<String>)> = Vec::new();
    for alternative in alternatives {
        let tests = split_pattern(alternative, '/')[0];
        let list = format!("-test.list={}", if tests.is_empty() { "." } else { tests });
        // Flags end at the first other word, so ours go first.
        for name in ask(&[&[list], &kept[..]].concat())?.lines() {
            let is_test = ["Test", "Example", "Fuzz"]
                .iter()
                .any(|it| name.starts_with(it));
            if is_test && name.chars().all(|it| it.is_alphanumeric() || it == '_') {
                let pattern = format!("^{name}${}", &alternative[tests.len()..]);
                match patterns.iter_mut().find(|(known, _)| known == name) {
                    Some((_, known)) => known.push(pattern),
                    None => patterns.push((name.into(), vec![pattern])),
                }
            }
        }
    }
    let case = |(name, patterns): (String, Vec<String>)| {
        let run = format!("-test.run={}", patterns.join("|"));
        (name, [&[run], &kept[..]].concat())
    };
    Ok(patterns.into_iter().map(case).collect())
}

/// Splits a regular expression where the separator is neither escaped nor in brackets.
fn split_pattern(pattern: &str, separator: char) -> Vec<&str> {
    let (mut depth, mut is_escaped) = (0, false);
    let separates = |character: char| {
        match (std::mem::take(&mut is_escaped), character) {
            (true, _) => return false,
            (_, '\\') => is_escaped = true,
            (_, '(' | '[') => depth += 1,
            (_, ')' | ']') => depth -= 1,
            _ => {}
        }
        depth == 0 && character == separator
    };
    pattern.split(separates).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each case as one line. `listings` are the program's answers, each with what must be asked.
    fn cases(harness: Harness, arguments: &[&str], listings: &[(&str, &str)]) -> Vec<String> {
        let arguments: Vec<String> = arguments.iter().map(|&it| it.into()).collect();
        let mut ask = |asked: &[String]| {
            let found = listings.iter().find(|it| it.0 == asked.join(" "));
            found.map(|it| it.1.to_owned()).ok_or(asked.join(" "))
        };
        let cases = harness.cases(&arguments, &mut ask).unwrap().into_iter();
        cases
            .map(|(name, arguments)| format!("{name}: {}", arguments.join(" ")))
            .collect()
    }

    #[test]
    fn libtest_leaves_out_ignored_tests_and_benchmarks() {
        let listings = [
            (
                "a --list",
                "a::one: test\na::slow: test\na::b: benchmark\n\n2 tests, 1 benchmark\n",
            ),
            ("a --ignored --list", "a::slow: test\n"),
        ];
        assert_eq!(
            cases(Harness::Libtest, &["a", "--format", "terse"], &listings),
            ["a::one: a::one --exact --nocapture --test-threads=1"]
        );
    }

    #[test]
    fn catch2_names_are_escaped_and_replace_the_filters() {
        let listings = [(
            "[fast] -c part --list-tests --verbosity quiet",
            "a, [b]*\n\"#7\"\n",
        )];
        assert_eq!(
            cases(Harness::Catch2V3, &["[fast]", "-c", "part"], &listings),
            [r"a, [b]*: -c part a\, \[b\]\*", "#7: -c part #7"]
        );
    }

    #[test]
    fn go_patterns_keep_their_subtests() {
        let listings = [
            ("-test.list=(A|B) -test.v", "TestA\nBenchmarkA\nok\n"),
            ("-test.list=C -test.v", "TestC\n"),
        ];
        let arguments = ["-test.timeout=10m0s", "-test.run", "(A|B)/x|C", "-test.v"];
        assert_eq!(
            cases(Harness::Go, &arguments, &listings),
            [
                "TestA: -test.run=^TestA$/x -test.v",
                "TestC: -test.run=^TestC$ -test.v"
            ]
        );
    }
}
