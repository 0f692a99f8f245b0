//! `rvwmo-emu test`.

use super::guest::{GuestArgs, Runs};
use super::output::{self, BAD, GOOD, STRONG, Status, UNSURE, counted};
use super::replay::Replay;
use super::watch::RaceArgs;
use super::{ERROR_EXIT, Exit, interrupt, run, stress, values};
use crate::elf::Elf;
use crate::harness::{Harness, Plan, Progress, Test, Verdict};
use crate::stress::junit::{self, Case};
use crate::stress::{Campaign, allowance_lines, host_cores};
use anstyle::Style;
use indicatif::HumanCount;
use serde_json::{Value, json};
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const DEFAULT_TIME: Duration = Duration::from_secs(60);
const DEFAULT_RUNS: u64 = 1000;

/// As good as no limit, and safe to multiply.
const LONGEST_TIME: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// Longer names do not widen the table.
const MAX_NAME_COLUMNS: usize = 60;

/// Search each test of libtest, GoogleTest, Catch2, doctest or Go test binaries on its own
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rvwmo-emu test build/queue_test build/lock_test --time 5m --junit weak.xml
  rvwmo-emu test build/queue_test -- --gtest_filter='Ring.*'
  go test -exec 'rvwmo-emu test --time 1m' ./...")]
pub struct Args {
    /// RV64 test binaries; any other program is one test
    #[arg(required = true, value_name = "PROG")]
    programs: Vec<PathBuf>,
    /// For every program, such as its harness's filters; the -- may be left out
    #[arg(last = true, value_name = "GUEST_ARGUMENTS")]
    arguments: Vec<OsString>,
    /// The time for all tests together, such as 5m [default: 60s, or no limit with --runs]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    time: Option<Duration>,
    /// The most seeds for each test [default: 1000, or no limit with --time]
    #[arg(long, value_name = "N", value_parser = values::positive)]
    runs: Option<u64>,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    seed: u64,
    /// How many host threads [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = stress::jobs())]
    jobs: Option<u16>,
    /// Take the Kth of N shares of the tests, K from 1
    #[arg(long, value_name = "K/N", value_parser = values::shard)]
    shard: Option<(u64, u64)>,
    /// Write a JUnit XML report; in a folder, it is named after the first program
    #[arg(long, value_name = "FILE|DIR/")]
    junit: Option<PathBuf>,
    /// Print one JSON object instead of the report
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    races: RaceArgs,
    #[command(flatten)]
    guest: GuestArgs,
}

/// Puts the `--` that cargo and go leave out when they add their filters to a runner's command.
/// `words` follow the command's name.
pub fn separate_guest_arguments(command: &clap::Command, words: &[OsString]) -> Vec<OsString> {
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    let (mut words, mut has_program) = (words.iter().cloned(), false);
    while let Some(word) = words.next() {
        let text = word.to_string_lossy();
        let name = text.split('=').next().unwrap_or_default();
        let is_named = |arg: &&clap::Arg| {
            let short = arg
                .get_short()
                .and_then(|it| name.strip_prefix('-')?.strip_prefix(it));
            name.strip_prefix("--")
                .is_some_and(|it| arg.get_long() == Some(it))
                || short.is_some_and(|value| !value.starts_with(char::is_lowercase))
        };
        if text == "--" {
            theirs.extend(words.by_ref());
        } else if let Some(arg) = command.get_arguments().find(is_named) {
            let has_value = text.contains('=') || (!text.starts_with("--") && text.len() > 2);
            let value = (arg.get_action().takes_values() && !has_value).then(|| words.next());
            ours.extend([word].into_iter().chain(value.flatten()));
        } else if !has_program || (theirs.is_empty() && is_program(&word)) {
            has_program |= !text.starts_with('-');
            ours.push(word);
        } else {
            theirs.push(word);
        }
    }
    ours.push("--".into());
    [ours, theirs].concat()
}

/// A path counts even if it is mistyped, or it would silently become a filter.
fn is_program(word: &OsString) -> bool {
    let (path, mut magic) = (Path::new(word), [0; 4]);
    let is_elf = path.is_file()
        && std::fs::File::open(path)
            .and_then(|mut it| it.read_exact(&mut magic))
            .is_ok()
        && magic == *b"\x7fELF";
    let bytes = word.as_encoded_bytes();
    is_elf || (bytes.contains(&b'/') && !bytes.starts_with(b"-") && !path.exists())
}

impl Args {
    fn plan(&self) -> Result<Plan, Box<dyn std::error::Error>> {
        let time = self.time.or(self.runs.is_none().then_some(DEFAULT_TIME));
        Ok(Plan {
            campaign: self.races.watch(Campaign::new())?,
            first_seed: self.seed,
            runs: self.runs.or(self.time.is_none().then_some(DEFAULT_RUNS)),
            time: time.map_or(LONGEST_TIME, |it| it.min(LONGEST_TIME)),
            jobs: self.jobs.map_or_else(host_cores, usize::from),
        })
    }

    /// This shard's tests, and whether the programs have any at all.
    fn tests(&self) -> Result<(Vec<Test>, bool), crate::Error> {
        let mut tests = Vec::new();
        for program in &self.programs {
            let guest = self.guest.guest(program, &self.arguments, Runs::Many)?;
            let slow = Harness::of(&guest.elf).slow_variables();
            let is_slow = |it: &OsString| {
                let has_name = |name: &&str| it.as_encoded_bytes().starts_with(name.as_bytes());
                slow.iter().any(has_name) && !self.guest.env.contains(it)
            };
            let guest = guest.on_linux(|options| options.environment.retain(|it| !is_slow(it)));
            let own = Test::list(&program.to_string_lossy(), &guest, &interrupt::REQUESTED)?;
            if own.is_empty() && !self.arguments.is_empty() {
                let words = self.arguments.join(" ".as_ref());
                output::note(format_args!(
                    "{}: no test matches {}",
                    program.display(),
                    words.display()
                ));
            }
            tests.extend(own);
        }
        let (has_any, (number, count)) = (!tests.is_empty(), self.shard.unwrap_or((1, 1)));
        let own = (0..)
            .zip(tests)
            .filter(|(index, _)| index % count == number - 1);
        Ok((own.map(|(_, test)| test).collect(), has_any))
    }

    /// The commands that replay and explain a test's failure.
    fn commands(&self, test: &Test) -> Option<(String, Option<String>)> {
        let failure = test.failure.as_ref()?;
        Some(
            self.races
                .commands(&Replay::new(&self.guest, &test.guest), failure),
        )
    }

    /// Cargo and go hand every binary to their runner, with or without a test that matches.
    fn is_runner(&self) -> bool {
        std::env::var_os("CARGO_MANIFEST_DIR").is_some()
            || self.arguments.iter().any(|it| it == "-test.paniconexit0")
    }
}

pub fn run(args: &Args) -> Exit {
    let started = Instant::now();
    args.guest.enter()?;
    let words: Vec<String> = args
        .arguments
        .iter()
        .map(|it| it.to_string_lossy().into())
        .collect();
    if let [program] = &args.programs[..]
        && Harness::of(&Elf::open(program)?).only_asks(&words)
    {
        return run::pass_through(&args.guest.guest(program, &args.arguments, Runs::One)?);
    }
    let plan = args.plan()?;
    let junit_file = stress::JunitFile::create(args.junit.as_deref(), &args.programs[0], None)?;
    let (mut tests, has_any) = args.tests()?;
    let (status, total) = (Status::new(), tests.len());
    let progress = |progress: Progress| match progress {
        Progress::Searching(test) => status.set(|| {
            format!(
                "{}; searching {}, after {}",
                counted(total as u64, "test"),
                test.name,
                counted(test.runs, "run")
            )
        }),
        Progress::Failed(test) if total > 1 => status.note(format_args!("{} fails", test.name)),
        Progress::Failed(_) => {}
    };
    interrupt::during(|| plan.run(&mut tests, (started, &interrupt::REQUESTED), &progress));
    drop(status);
    let interrupted = interrupt::REQUESTED.load(std::sync::atomic::Ordering::Relaxed);
    let printed = match args.json {
        true => output::json(&json(args, &tests, interrupted)),
        false => print(args, &tests, started.elapsed(), interrupted),
    };
    junit_file.finish(|_| {
        let cases = tests.iter().map(|test| junit_case(args, test));
        junit::of_tests(cases.collect(), started.elapsed(), interrupted)
    })?;
    printed?;
    let has = |verdict| tests.iter().any(|it| it.verdict() == verdict);
    let tested_nothing = !has(Verdict::Passed) && !has(Verdict::SingleThreaded);
    Ok(if has(Verdict::Failed) {
        1
    } else if tests.iter().any(|it| it.error.is_some()) {
        ERROR_EXIT
    } else if interrupted {
        interrupt::exit_code()
    } else if tests.is_empty() && (has_any || args.is_runner()) {
        0
    } else if has(Verdict::Inconclusive) || tested_nothing {
        stress::INCONCLUSIVE_EXIT
    } else {
        0
    })
}

fn json(args: &Args, tests: &[Test], interrupted: bool) -> Value {
    let test = |test: &Test| {
        let (replay, explain) = args.commands(test).unzip();
        let (forced, untried) = (test.pairs.forced(), test.pairs.untried());
        json!({
            "name": test.name,
            "program": test.program,
            "harness": test.harness,
            "verdict": test.verdict().name(),
            "reason": test.reason(),
            "runs": test.runs,
            "whole_runs": test.whole_runs,
            "cut": test.cut_runs,
            "clock_rate": test.clock_rate,
            "seconds": test.elapsed.as_secs_f64(),
            "coverage": { "candidates": forced + untried, "forced": forced },
            "seed": test.failure.as_ref().map(|it| it.seed),
            "replay": replay,
            "explain": explain.flatten(),
        })
    };
    json!({
        "tests": tests.iter().map(test).collect::<Value>(),
        "allowances": crate::stress::allowances_json(&allowances(tests)),
        "interrupted": interrupted,
    })
}

fn junit_case<'a>(args: &Args, test: &'a Test) -> Case<'a> {
    let reason = test.reason().unwrap_or_default();
    Case {
        suite: &test.program,
        name: &test.name,
        time: test.elapsed,
        result: match (
            test.verdict(),
            test.failure.as_ref().zip(args.commands(test)),
        ) {
            (Verdict::Failed, Some((failure, (replay, _)))) => {
                junit::Result::Failed(failure, replay)
            }
            (Verdict::Unsupported, _) if test.error.is_none() => junit::Result::Skipped(reason),
            (Verdict::Passed | Verdict::SingleThreaded, _) => {
                let (verdict, runs) = (test.verdict().name(), counted(test.runs, "run"));
                junit::Result::Passed(format!("{verdict}, {runs}. {reason}"))
            }
            _ => junit::Result::Inconclusive(reason),
        },
    }
}

fn allowances(tests: &[Test]) -> Vec<crate::allowance::InForce> {
    let mut all: Vec<_> = tests.iter().flat_map(|it| it.allowances.clone()).collect();
    all.sort_unstable();
    all.dedup();
    all
}

fn style(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Passed => GOOD,
        Verdict::Failed => BAD,
        Verdict::Inconclusive | Verdict::Unsupported => UNSURE,
        Verdict::SingleThreaded => Style::new(),
    }
}

fn print(args: &Args, tests: &[Test], elapsed: Duration, interrupted: bool) -> io::Result<()> {
    let out = &mut output::report();
    for test in tests.iter().filter(|it| it.verdict() == Verdict::Failed) {
        if let Some((failure, commands)) = test.failure.as_ref().zip(args.commands(test)) {
            writeln!(
                out,
                "{BAD}{} fails{BAD:#} with seed {}: {}",
                test.name, failure.seed, failure.reason
            )?;
            stress::print_outcome(out, failure)?;
            stress::print_commands(out, &commands)?;
            writeln!(out)?;
        }
    }
    for line in allowance_lines(&allowances(tests)) {
        writeln!(out, "{line}")?;
    }
    let widest = tests.iter().map(|it| it.name.chars().count()).max();
    let names = widest.unwrap_or(0).clamp("test".len(), MAX_NAME_COLUMNS);
    if !tests.is_empty() {
        writeln!(
            out,
            "{STRONG}{:names$}  {:15}  {:>7}  pairs forced{STRONG:#}",
            "test", "verdict", "runs"
        )?;
    }
    for same in tests.chunk_by(|a, b| a.program == b.program) {
        if args.programs.len() > 1 && same[0].harness != Harness::Plain {
            writeln!(out, "{STRONG}{}{STRONG:#}", same[0].program)?;
        }
        for test in same {
            let (verdict, style) = (test.verdict(), style(test.verdict()));
            let coverage = match (test.pairs.forced(), test.pairs.untried()) {
                (0, 0) => String::new(),
                (forced, untried) => format!("{forced} of {}", forced + untried),
            };
            let note = test
                .reason()
                .filter(|_| verdict != Verdict::Failed)
                .unwrap_or_default();
            let rest = format!(
                "{:>7}  {coverage:12}  {note}",
                HumanCount(test.runs).to_string()
            );
            writeln!(
                out,
                "{:names$}  {style}{:15}{style:#}  {}",
                test.name,
                verdict.name(),
                rest.trim_end()
            )?;
        }
    }
    let count = |verdict| tests.iter().filter(|it| it.verdict() == verdict).count();
    let is_shown =
        |&it: &Verdict| matches!(it, Verdict::Passed | Verdict::Failed) || count(it) != 0;
    let verdicts = Verdict::ALL.into_iter().filter(is_shown);
    let counts: Vec<_> = verdicts
        .map(|it| format!("{} {}", count(it), it.name()))
        .collect();
    let interrupted = if interrupted { ", interrupted" } else { "" };
    let (tests, seconds) = (counted(tests.len() as u64, "test"), elapsed.as_secs_f64());
    writeln!(
        out,
        "{tests}: {} ({seconds:.1} s{interrupted})",
        counts.join(", ")
    )
}
