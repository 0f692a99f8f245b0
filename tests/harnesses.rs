//! Whole test suites: `test`, the guest's clock, `exec`, the drop-in for QEMU, and the manual's recipes.

mod common;

use common::*;
use serde_json::Value;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

static WITNESS: LazyLock<String> = LazyLock::new(|| guest("witness"));
static TIMED: LazyLock<String> = LazyLock::new(|| guest("timed"));

fn guest(name: &str) -> String {
    let source = project(&format!("tests/guests/harnesses/{name}.c"));
    compile(
        "riscv64-linux-gnu-gcc",
        name,
        &["-O2", "-g", "-pthread", &source],
    )
}

fn empty_folder(name: &str) -> String {
    let folder = scratch(name);
    let _ = std::fs::remove_dir_all(&folder);
    std::fs::create_dir_all(&folder).unwrap();
    folder
}

/// Each test as `name: verdict`.
fn verdicts(report: &Value) -> Vec<String> {
    let line = |it: &Value| format!("{}: {}", text(&it["name"]), text(&it["verdict"]));
    report["tests"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

#[track_caller]
fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is no string"))
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in:\n{text}");
    }
}

#[test]
fn a_google_test_binary_gives_just_its_one_failure() {
    let (program, junit) = (make("harnesses/google_test"), scratch("google_test.xml"));
    let options = [
        "--runs",
        "40",
        "--json",
        "--junit",
        &junit,
        "--gtest_filter=-Odd.*",
    ];
    let report = emu(&[&["test", &program], &options[..]].concat())
        .exits(1)
        .json();
    assert_eq!(
        verdicts(&report),
        [
            "GuardDeathTest.Aborts: single_threaded",
            "Alone.Long: single_threaded",
            "Counter.ForAMinute: passed",
            "Mailbox.Relaxed: failed",
            "Mailbox.Ordered: passed",
        ]
    );
    assert_eq!([0, 1, 2].map(|it| &report["tests"][it]["runs"]), [1, 1, 40]);
    let failed = &report["tests"][3];
    assert_mentions(
        text(&failed["reason"]),
        &["google_test.cpp:", "stale_if_relaxed()"],
    );
    let replayed = shell(text(&failed["replay"])).exits(1);
    assert_mentions(
        &replayed.stdout,
        &["1 test from 1 test suite", "FAILED  ] Mailbox.Relaxed"],
    );

    let count = |path: &str| {
        finish(Command::new("xmllint").args(["--xpath", &format!("count({path})"), &junit])).stdout
    };
    assert_eq!(count("//testcase").trim(), "5");
    assert_eq!(
        count("//testcase[@name='Mailbox.Relaxed']/failure").trim(),
        "1"
    );
}

#[test]
fn odd_tests_get_honest_verdicts_and_stop_no_other() {
    let program = make("harnesses/google_test");
    let options = [
        "--runs",
        "4",
        "--cut",
        "2000000",
        "--",
        "--gtest_filter=Odd.*",
    ];
    let ran = emu(&[&["test", &program], &options[..]].concat()).exits(1);
    let row = |name: &str| ran.stdout.lines().rfind(|it| it.starts_with(name)).unwrap();
    assert_mentions(
        row("Odd.NeedsAMissingCall"),
        &["unsupported", "system call"],
    );
    assert_mentions(row("Odd.Endless"), &["passed", "later checks never ran"]);
    assert_mentions(row("Odd.GoesOnAfterAFailure"), &["failed"]);
    assert_mentions(&ran.stdout, &["round != 10", "explain: rvwmo-emu explain"]);

    let hasty = emu(&["test", &program, "--time", "0", "--json"])
        .exits(3)
        .json();
    assert!(
        verdicts(&hasty)
            .iter()
            .all(|it| it.ends_with("inconclusive"))
    );
    let mut unmatched = emulator();
    unmatched
        .args(["test", &program, "--gtest_filter=None"])
        .env_remove("CARGO_MANIFEST_DIR");
    assert_mentions(
        &finish(&mut unmatched).exits(3).stderr,
        &["no test matches"],
    );
    emu(&["test", &program, "./mistyped"]).exits(125);
}

#[test]
fn shards_divide_the_tests() {
    let program = make("harnesses/google_test");
    let names = |shard| {
        verdicts(&emu(&["test", &program, "--time", "0", "--json", "--shard", shard]).json())
    };
    let (mut parts, mut whole) = (
        [names("1/3"), names("2/3"), names("3/3")].concat(),
        names("1/1"),
    );
    parts.sort();
    whole.sort();
    assert!(parts == whole && whole.len() == 9, "{parts:?}");
}

#[test]
#[ignore = "slow to compile: make check-harnesses"]
fn catch2_and_doctest_binaries_are_split_too() {
    for name in ["catch2", "doctest"] {
        let program = make(&format!("harnesses/{name}"));
        let report = emu(&["test", &program, "--runs", "100", "--json"])
            .exits(1)
            .json();
        let expected = [
            "alone: single_threaded",
            "mailbox, [relaxed]*: failed",
            "mailbox: passed",
        ];
        assert_eq!(verdicts(&report), expected, "{name}");
        assert_mentions(
            text(&report["tests"][1]["reason"]),
            &["stale_if_relaxed() == 0"],
        );
        assert_mentions(
            &shell(text(&report["tests"][1]["replay"])).exits(1).stdout,
            &["1 failed"],
        );
    }
}

#[test]
fn the_clock_goes_at_the_rate_that_is_asked_for() {
    let nanos = |rate| {
        emu(&[&WITNESS, "--clock-rate", rate, "--", "clock"])
            .exits(0)
            .stdout
            .parse::<f64>()
            .unwrap()
    };
    for (rate, factor) in [("1000", 1000.0), ("0.5", 0.5)] {
        assert!(
            (nanos(rate) / nanos("1") / factor - 1.0).abs() < 0.01,
            "{rate}"
        );
    }
    emu(&[&WITNESS, "--clock-rate", "0"]).exits(2);
}

#[test]
fn a_campaign_hurries_a_timed_test_but_believes_only_the_normal_clock() {
    let stress =
        |options: &[&str]| emu(&[&["stress", &TIMED, "--json", "--runs", "2"], options].concat());
    let hurried = stress(&[]).exits(0).json();
    assert!(hurried["clock_rate"].as_f64() > Some(1000.0), "{hurried}");
    assert!(
        hurried["coverage"]["instructions"].as_u64() < Some(40_000_000),
        "{hurried}"
    );

    let late = stress(&["--", "slow start"]).exits(0).json();
    assert!(late["clock_rate"].as_f64() > Some(100.0), "{late}");

    for options in [
        &["--", "watchdog"][..],
        &["--clock-rate", "5000", "--", "watchdog"],
    ] {
        assert_eq!(stress(options).exits(0).json()["clock_rate"], Value::Null);
    }
    let confirmed = stress(&["--", "brief"]).exits(1).json();
    let replay = text(&confirmed["failures"][0]["replay"]);
    assert!(!replay.contains("--clock-rate"));
    shell(replay).exits(1);

    let unconfirmed = stress(&["--clock-rate", "50000", "--cut", "20000000", "--", "late"])
        .exits(3)
        .json();
    assert_mentions(
        text(&unconfirmed["reason"]),
        &["--clock-rate 50000", "the last check"],
    );
}

#[test]
fn exec_keeps_the_files_of_the_run_that_it_shows() {
    for (name, arguments, code) in [
        ("kept-first", &["write"][..], 0),
        ("kept-failing", &["write", "badly"], 1),
    ] {
        let folder = empty_folder(name);
        let options = [
            "exec", "-C", &folder, "--runs", "100", "--junit", "junit/", &WITNESS,
        ];
        let ran = emu(&[&options, arguments].concat()).exits(code);
        let read = |name: &str| std::fs::read_to_string(format!("{folder}/{name}"));
        assert_eq!(read("reports/result").unwrap(), ran.stdout);
        assert!(read("reports/draft").is_err());
        assert_eq!(
            read("junit/witness.xml").unwrap().contains("<failure"),
            code != 0
        );
        assert_eq!(ran.stderr.contains("explain: rvwmo-emu explain"), code != 0);
    }
    let folder = empty_folder("kept-none");
    emu(&[
        "exec",
        "-C",
        &folder,
        "--runs",
        "2",
        "--overlay",
        &WITNESS,
        "write",
    ])
    .exits(0);
    assert!(!Path::new(&folder).join("reports").exists());
}

#[test]
fn a_race_fails_a_campaign_that_asks_for_races() {
    emu(&["stress", &WITNESS, "--runs", "20", "--", "race"]).exits(0);
    let report = emu(&[
        "stress", &WITNESS, "--runs", "20", "--races", "--json", "--", "race",
    ]);
    let failure = &report.exits(1).json()["failures"][0];
    assert_mentions(text(&failure["reason"]), &["data race between witness.c:"]);
    assert_mentions(
        &shell(text(&failure["replay"])).exits(1).stderr,
        &["data race on counter"],
    );
    let ran = emu(&[
        "exec",
        "--runs",
        "20",
        "--races",
        "--race-exit-code",
        "66",
        &WITNESS,
        "race",
    ]);
    assert_mentions(&ran.exits(66).stderr, &["data race on counter"]);
    emu(&["stress", &TIMED, "--runs", "1", "--cut", "50000", "--races"]).exits(0);
}

#[test]
fn a_deadlock_tells_spinning_from_waiting() {
    let ran = emu(&[&WITNESS, "--", "spin"]).exits(124);
    assert_mentions(
        &ran.stderr,
        &["deadlock", "spins in a loop", "waits for thread"],
    );
    assert!(!ran.stderr.contains("for ever") && !ran.stderr.contains("is running"));
}

#[test]
fn a_deadlock_in_a_test_shows_its_own_frames_and_folds_the_rest() {
    let program = make("harnesses/google_test");
    let ran = emu(&[&program, "--", "--gtest_filter=Odd.Deadlocks"]).exits(124);
    assert_mentions(
        &ran.stderr,
        &["Odd_Deadlocks_Test::TestBody", "frames of the harness"],
    );
    assert!(!ran.stderr.contains("testing::UnitTest"), "{ran:?}");
}

#[test]
fn a_go_test_that_starts_no_goroutine_gets_one_run() {
    let (folder, program) = (project("tests/guests/suite/go"), scratch("suite.test"));
    shell(&format!(
        "cd '{folder}' && PATH=\"$PATH:{}\" GOOS=linux GOARCH=riscv64 go test -c -o '{program}'",
        project("build/go/bin")
    ))
    .exits(0);
    assert_eq!(
        verdicts(&emu(&["test", &program, "--runs", "2", "--json"]).json()),
        [
            "TestAlone: single_threaded",
            "TestCounter: passed",
            "TestSubtests: single_threaded",
            "TestParallel: passed",
            "TestTimer: passed",
        ]
    );
}

#[test]
fn a_link_takes_qemus_command_line_and_variables() {
    let folder = empty_folder("qemu-links");
    let qemu = |name: &str| {
        let link = format!("{folder}/{name}");
        let _ = std::os::unix::fs::symlink(EMULATOR, &link);
        let mut command = Command::new(link);
        command
            .env("XDG_CACHE_HOME", scratch("cache"))
            .env("QEMU_LD_PREFIX", "")
            .stdin(Stdio::null());
        command
    };
    let options = "-cpu rv64,zbb=false -s 16777216 -r 5.15.0 -E A=1,B=2 -U B".split(' ');
    let mut command = qemu("qemu-riscv64");
    command
        .args(options)
        .args([&WITNESS, "-s"])
        .env("QEMU_SET_ENV", "A=0,C=3")
        .env("QEMU_ARGV0", "name");
    assert_eq!(
        finish(&mut command).exits(0).stdout,
        "name -s 5.15.0 16777216 1 - 3"
    );

    let ran = finish(qemu("riscv64-binfmt-P").args([&WITNESS, "-own", "x"])).exits(0);
    assert!(ran.stdout.starts_with("-own x "), "{ran:?}");
    assert_eq!(
        finish(qemu("qemu-riscv64").args([&WITNESS, "exit", "7"]))
            .exits(7)
            .stderr,
        ""
    );
    for signal in [6, 11, 13, 15, 40] {
        let ended = qemu("qemu-riscv64-static")
            .args([&WITNESS, "signal", &signal.to_string()])
            .output();
        assert_eq!(ended.unwrap().status.signal(), Some(signal));
    }
    assert_mentions(
        &emu(&["qemu", "-strace", &WITNESS]).exits(0).stderr,
        &["uname("],
    );
    assert_mentions(
        &emu(&["exec", "-cpu", "rv64", &WITNESS]).exits(2).stderr,
        &["rvwmo-emu qemu"],
    );
}

/// The commands under a heading of docs/ci.md, with less time and just one shard.
fn recipe(heading: &str) -> String {
    let manual = std::fs::read_to_string(project("docs/ci.md")).unwrap();
    let section = manual.split_once(&format!("\n## {heading}\n")).unwrap().1;
    let (language, block) = section
        .split("```")
        .nth(1)
        .unwrap()
        .split_once('\n')
        .unwrap();
    let script = match language {
        "yaml" => {
            let step = block
                .split_once("name: Search\n        run: |\n")
                .unwrap()
                .1;
            step.split("\n      - ")
                .next()
                .unwrap()
                .replace("${{ matrix.shard }}/4", "1/1")
        }
        _ => block.into(),
    };
    script.replace("--time ", "--runs 30 --time ")
}

/// Runs a recipe on a copy of a small project: it must pass, and fail once that has a bug.
/// Gives the output of the pass.
fn follow(heading: &str, project_folder: &str, preparation: &str) -> String {
    let (folder, go) = (
        scratch(&format!("recipe {heading}").replace(' ', "-")),
        project("build/go/bin"),
    );
    let _ = std::fs::remove_dir_all(&folder);
    let source = project(&format!("tests/guests/suite/{project_folder}"));
    finish(Command::new("cp").args(["-r", &source, &folder])).exits(0);
    let setting = format!(
        "set -e; exec 2>&1; unset MAKEFLAGS; PATH=\"$PATH:{go}\"; cd '{folder}'\n{preparation}"
    );
    let script = |bug: &str| format!("{setting}\n{bug}\n{}", recipe(heading));
    let passed = shell(&script("")).exits(0);
    let broken = shell(&script("export BROKEN=1"));
    assert_ne!(broken.code, 0, "{heading}: {}", broken.stdout);
    let replay = broken
        .stdout
        .lines()
        .find_map(|line| line.split_once("replay: "));
    let replayed = shell(
        replay
            .unwrap_or_else(|| panic!("{heading}: {}", broken.stdout))
            .1,
    );
    assert_mentions(&(replayed.stdout + &replayed.stderr), &["stale_letter"]);
    passed.stdout
}

#[test]
fn the_manuals_recipes_for_c_work() {
    follow("CTest", "", "");
    follow("In place of QEMU", "", "");
    follow("Meson", "", "");
    follow("make check", "", "[ -f configure ] || autoreconf --install");
}

#[test]
fn the_manuals_recipe_for_go_works() {
    follow("Go", "go", "");
}

#[test]
#[ignore = "needs Rust's library for riscv64: make check-harnesses"]
fn the_manuals_recipes_for_rust_work() {
    let preparation = format!(
        "cp Cargo.toml.in Cargo.toml; export CARGO_TARGET_DIR='{}'",
        scratch("recipe-target")
    );
    for heading in ["Cargo", "nextest", "GitHub Actions"] {
        let output = follow(heading, "rust", &preparation);
        assert!(!output.contains("0 tests:"), "{output}");
    }
}
