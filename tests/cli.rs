//! The command line as a whole, and the library that does the same from Rust.

mod common;

use common::{emu, make, shell};
use rvwmo_emu::{Campaign, Ending, Guest, Model};

const COMMANDS: [&str; 8] = [
    "run",
    "exec",
    "stress",
    "explain",
    "litmus",
    "suite",
    "demo",
    "completions",
];

#[test]
fn the_demo_breaks_message_passing_and_mends_it() {
    let ran = shell("cd / && rvwmo-emu demo").exits(0);
    assert!(ran.stdout.contains("read 0 instead of 42"));
    assert_eq!(ran.stdout.matches("no failure in 10,000 runs").count(), 2);
}

#[test]
fn every_command_has_help_with_an_example_and_completions() {
    let script = emu(&["completions", "bash"]).exits(0).stdout;
    for command in COMMANDS {
        let help = emu(&[command, "--help"]).exits(0).stdout;
        let examples = help.split_once("Example").unwrap().1;
        assert!(examples.contains(&format!("rvwmo-emu {command}")), "{help}");
        assert!(script.contains(command));
    }
}

#[test]
fn bad_usage_exits_with_2() {
    let program = make("bare/SB.elf");
    let mistakes: [&[&str]; 6] = [
        &["--harts", "0"],
        &["--harts", "65"],
        &["--model", "arm"],
        &["--seed", "-1"],
        &["--nmca-no-rule3"],
        &["--timeout", "soon"],
    ];
    for mistake in mistakes {
        emu(&[&[&*program], mistake].concat()).exits(2);
    }
    emu(&["stress", &program, "--shard", "4/3"]).exits(2);
    emu(&[]).exits(2);
}

#[test]
fn colour_is_for_terminals_that_want_it() {
    let on_terminal = |setting: &str| {
        shell(&format!(
            "env -u CI -u NO_COLOR TERM=xterm {setting} script -qec 'rvwmo-emu demo' /dev/null"
        ))
        .exits(0)
        .stdout
    };
    assert!(on_terminal("").contains('\x1b'));
    assert!(!on_terminal("NO_COLOR=1").contains('\x1b'));
    assert!(!emu(&["demo"]).stdout.contains('\x1b'));
}

#[test]
fn a_closed_pipe_ends_us_quietly() {
    let (hello, shape) = (make("linux/static/hello"), make("bare/SB.elf"));
    for command in [
        "demo".into(),
        "completions zsh".into(),
        format!("exec {hello}"),
        format!("stress {shape} --harts 2"),
        format!("suite {hello}"),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = common::finish(common::emulator().args(command.split(' ')).stdout(writer));
        assert_eq!((ran.code, &*ran.stderr), (141, ""), "{command}");
    }
}

#[test]
fn a_failing_run_prints_a_fresh_seed_that_replays_it() {
    let program = make("bare/queue.elf");
    let failed = (0..50)
        .map(|_| emu(&[&program, "--harts", "2", "--stats"]))
        .find(|ran| ran.code != 0)
        .unwrap();
    let replay = failed
        .stderr
        .lines()
        .find_map(|line| line.split_once("replay: "))
        .unwrap()
        .1;
    let again = shell(&format!("{replay} --stats")).exits(failed.code);
    let count = |stderr: &str| stderr.split_once(" instructions").unwrap().0.to_owned();
    assert_eq!(count(&again.stderr), count(&failed.stderr));
}

#[test]
fn suite_ends_with_its_counts() {
    let (broken, mended) = (make("bare/SB.elf"), make("bare/SB-fixed.elf"));
    let ran = emu(&["suite", "--harts", "2", "--runs", "20", &broken, &mended]).exits(1);
    assert_eq!(ran.stdout.lines().last(), Some("1 passed, 1 failed"));
}

#[test]
fn a_rust_test_can_do_what_stress_does() -> Result<(), rvwmo_emu::Error> {
    let guest = Guest::open(make("gallery/gcc/seqlock_reader_no_rmb"))?.harts(2);
    let report = Campaign::new().runs(500).run(&guest)?;
    let failure = &report.failures[0];
    let outcome = guest.run(failure.seed)?;
    assert_eq!(
        (&outcome.ending, Some(&outcome)),
        (&Ending::Exit(1), failure.outcome.as_ref())
    );
    assert!(String::from_utf8_lossy(&outcome.stderr).contains("torn snapshot"));

    let in_order = Campaign::new()
        .runs(100)
        .run(&guest.clone().model(Model::Sc).check(true))?;
    assert!(in_order.failures.is_empty() && in_order.runs == 100 && in_order.shares_memory);
    assert!(guest.harts(65).run(0).is_err() && Guest::open("/no/such/program").is_err());
    Ok(())
}
