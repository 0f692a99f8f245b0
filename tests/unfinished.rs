//! Campaigns and searches that do not get to their end never look like a pass.

mod common;

use common::{emu, emulator, linux_program, scratch, shell};
use serde_json::Value;
use std::process::{Command, Stdio};

/// Two threads that count for ever. With an argument, some seeds fail early.
const ENDLESS: &str = "#include <pthread.h>
#include <sys/random.h>
volatile long count;
void *work(void *unused) { for (;;) count++; }
int main(int argc, char **argv) {
    pthread_t thread;
    unsigned char luck;
    pthread_create(&thread, 0, work, 0);
    getrandom(&luck, 1, 0);
    if (argc > 1 && luck % 8 == 1) return 7;
    work(0);
}";

fn xpath(file: &str, path: &str) -> String {
    let ran = shell(&format!("xmllint --xpath 'string({path})' {file}")).exits(0);
    ran.stdout.trim_end().into()
}

#[test]
fn a_campaign_in_which_no_run_ends_is_inconclusive() {
    let program = linux_program("endless-inconclusive", ENDLESS);
    let xml = scratch("inconclusive.xml");
    let ran = emu(&["stress", &program, "--time", "0.5", "--junit", &xml]).exits(3);
    assert!(
        ran.stdout.contains("inconclusive (") && ran.stdout.contains("Raise --time,"),
        "{ran:?}"
    );
    assert_eq!(xpath(&xml, "//error/@type"), "inconclusive");
    assert_eq!(xpath(&xml, "/testsuites/@errors"), "1");
    for command in ["stress", "exec", "suite"] {
        let ran = emu(&[command, "--runs", "2", "--timeout", "0.05", &program]).exits(3);
        let said = ran.stdout + &ran.stderr;
        assert!(
            said.contains("The furthest ran") && said.contains("Raise --timeout"),
            "{said}"
        );
    }
    let report = emu(&["exec", "--time", "0.1", "--json", &program])
        .exits(3)
        .json();
    assert_eq!(report["verdict"], "inconclusive");
    let ran = emu(&["stress", &program, "--runs", "2", "--shard", "3/3"]).exits(3);
    assert!(ran.stdout.contains("no seed"), "{ran:?}");
}

#[test]
fn a_cut_run_counts_and_says_what_it_left_out() {
    let program = linux_program("endless-cut", ENDLESS);
    let options = ["--runs", "30", "--cut", "50000", &program];
    for command in ["stress", "exec", "suite"] {
        let ran = emu(&[&[command], &options[..]].concat()).exits(0);
        assert!((ran.stdout + &ran.stderr).contains("later checks never ran"));
    }
    let report = emu(&[&["stress", "--json"], &options[..]].concat()).json();
    assert!(report["runs"] == 30 && report["cut"] == 30, "{report}");
    let instructions = report["coverage"]["instructions"].as_u64().unwrap();
    assert!(
        (30 * 50_000..30 * 51_000).contains(&instructions),
        "{report}"
    );

    let report = emu(&["stress", "--json", "--cut", "500000", &program, "--", "x"]).exits(1);
    let replay = report.json()["failures"][0]["replay"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(replay.contains("--cut 500000"), "{replay}");
    shell(&replay).exits(7);
    emu(&[&program, "--cut", "1000"]).exits(0);
    emu(&[&program, "--cut", "900000", "--max-steps", "100000"]).exits(124);
}

/// Sends a signal once the command has run `threads` threads, and gives its exit code and output.
fn interrupt(signal: &str, threads: usize, arguments: &[&str]) -> (Option<i32>, String) {
    let mut command = emulator();
    command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    let (id, _open_input) = (child.id().to_string(), child.stdin.take());
    let pause = |millis| std::thread::sleep(std::time::Duration::from_millis(millis));
    while std::fs::read_dir(format!("/proc/{id}/task"))
        .unwrap()
        .count()
        < threads
    {
        assert!(child.try_wait().unwrap().is_none(), "{arguments:?} ended");
        pause(5);
    }
    pause(300);
    let kill = format!("kill -{signal} {id}");
    assert!(
        Command::new("sh")
            .args(["-c", &kill])
            .status()
            .unwrap()
            .success()
    );
    let output = child.wait_with_output().unwrap();
    (
        output.status.code(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

#[test]
fn a_signal_leaves_a_summary_and_an_unfinished_report() {
    let program = linux_program("endless-signal", ENDLESS);
    let reader = linux_program(
        "waits-for-input",
        "#include <stdio.h>\nint main(void) { getchar(); }",
    );
    let folder = tempfile::tempdir().unwrap();
    let xml = folder.path().join("report.xml");
    let xml = xml.to_str().unwrap();
    for (signal, code) in [("INT", 130), ("TERM", 143)] {
        let options = [
            "--time", "1h", "--cut", "9000", "-j1", "--json", "--junit", xml,
        ];
        let (status, stdout) =
            interrupt(signal, 3, &[&["stress", &program], &options[..]].concat());
        let report: Value = serde_json::from_str(&stdout).unwrap();
        assert!(
            status == Some(code) && report["interrupted"] == true,
            "{report}"
        );
        assert_eq!(xpath(xml, "//error/@type"), "unfinished");
        std::fs::remove_file(xml).unwrap();
    }
    let (status, stdout) = interrupt("TERM", 3, &["suite", &program]);
    assert!(
        status == Some(143) && stdout.ends_with("0 passed, 0 failed\n"),
        "{stdout}"
    );
    assert_eq!(
        interrupt("TERM", 3, &["exec", "--runs", "9", &program]).0,
        Some(143)
    );
    assert_eq!(
        interrupt(
            "INT",
            2,
            &["explain", &program, "--seed", "1", "--html", xml]
        )
        .0,
        Some(130)
    );
    interrupt("TERM", 1, &["run", &program, "--trace", xml]);
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);

    assert_eq!(
        interrupt("INT", 3, &["stress", &reader, "--junit", xml]).0,
        Some(130)
    );
    assert_eq!(xpath(xml, "//error/@type"), "unfinished");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn an_unfinished_litmus_search_gives_no_verdict() {
    const THREADS: usize = 16;
    let each = |cell: &dyn Fn(usize) -> String, joint| {
        (0..THREADS).map(cell).collect::<Vec<_>>().join(joint)
    };
    let ring = format!(
        "RISCV ring\n{{ {} }}\n{};\n{};\n{};\n",
        each(
            &|t| format!("{t}:x5=1; {t}:x6=v{t}; {t}:x8=v{};", (t + 1) % THREADS),
            " "
        ),
        each(&|t| format!("P{t}"), "|"),
        each(&|_| "sw x5,0(x6)".into(), "|"),
        each(&|_| "lw x7,0(x8)".into(), "|"),
    );
    let (file, all_zero) = (
        scratch("ring.litmus"),
        each(&|t| format!("{t}:x7=0"), " /\\ "),
    );
    for quantifier in ["exists", "~exists"] {
        std::fs::write(&file, format!("{ring}{quantifier} ({all_zero})\n")).unwrap();
        let search = ["litmus", "--exhaustive", "--max-states", "10", &file];
        let log = emu(&search).exits(0).stdout;
        assert!(
            log.contains("\nLoop ??\n") && log.contains("Observation ring Unknown"),
            "{log}"
        );
        let test = &emu(&[&search[..], &["--json"]].concat()).json()["tests"][0];
        assert!(
            test["holds"].is_null() && test["observation"] == "Unknown",
            "{test}"
        );
    }
    let log = emu(&["litmus", "--runs", "3", "--max-steps", "2", &file]).stdout;
    assert!(
        log.contains("is undecided") && log.contains("ring Unknown"),
        "{log}"
    );
}
