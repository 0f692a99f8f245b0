//! `audit` and `--weaken`.

mod common;

use common::*;
use serde_json::Value;

const GCC: &str = "riscv64-linux-gnu-gcc";

fn source(name: &str) -> String {
    project(&format!("tests/guests/audit/{name}"))
}

fn mailbox(name: &str, flags: &[&str]) -> String {
    let sources = ["mailbox.c", "main.c"].map(source);
    let common = ["-O2", "-pthread", &sources[0], &sources[1]];
    compile(GCC, name, &[&common, flags].concat())
}

/// The lines of mailbox.c whose comments give a verdict.
fn expected() -> Vec<(u64, String)> {
    let text = std::fs::read_to_string(source("mailbox.c")).unwrap();
    let verdict = |line: &str| Some(line.split_once("// ")?.1.split(' ').next()?.to_owned());
    let lines = (1..).zip(text.lines());
    lines
        .filter_map(|(number, line)| Some((number, verdict(line)?)))
        .collect()
}

fn audit(program: &str, options: &[&str]) -> Vec<Value> {
    let ran = emu(&[&["audit", program, "--json", "--runs", "200"], options].concat());
    ran.exits(0).json()["orderings"].as_array().unwrap().clone()
}

fn verdicts(orderings: &[Value]) -> Vec<(u64, String)> {
    let verdict = |it: &Value| it["verdict"].as_str().unwrap().to_owned();
    let line = |it: &Value| it["line"].as_u64().unwrap_or(0);
    orderings.iter().map(|it| (line(it), verdict(it))).collect()
}

#[track_caller]
fn assert_needed_ones_replay(orderings: &[Value]) {
    for ordering in orderings {
        assert_eq!(
            ordering["replay"].is_string(),
            ordering["verdict"] == "needed"
        );
        if let Some(command) = ordering["replay"].as_str() {
            let ran = shell(command);
            assert!(![0, 2, 125].contains(&ran.code), "{command}: {ran:?}");
        }
    }
}

#[test]
fn each_line_of_the_programs_own_gets_its_verdict_and_replay() {
    let orderings = audit(&mailbox("audit-static", &["-g", "-static"]), &[]);
    assert_eq!(verdicts(&orderings), expected());
    assert!(orderings.iter().all(|it| it["file"] == "mailbox.c"));
    assert_needed_ones_replay(&orderings);

    assert_eq!(orderings[0]["instruction"], "amoswap.w.aqrl");
    let parts = orderings[0]["parts"].as_array().unwrap();
    let parts: Vec<_> = parts
        .iter()
        .map(|it| [&it["weaken"], &it["verdict"]])
        .collect();
    assert_eq!(
        parts,
        [
            ["mailbox.c:6=aq", "unnoticed"],
            ["mailbox.c:6=rl", "needed"]
        ]
    );
}

#[test]
fn a_shared_library_is_audited_too() {
    let flags = ["-O2", "-g", "-shared", "-fPIC", &source("mailbox.c")];
    let library = compile(GCC, "libaudit-mailbox.so", &flags);
    let flags = ["-O2", "-g", "-pthread", &source("main.c"), &library];
    let orderings = audit(&compile(GCC, "audit-dynamic", &flags), &[]);
    assert_eq!(verdicts(&orderings), expected());
    assert_needed_ones_replay(&orderings);
}

#[test]
fn without_lines_each_instruction_stands_alone() {
    for (name, flags) in [("audit-no-lines", "-g0"), ("audit-stripped", "-s")] {
        let orderings = audit(&mailbox(name, &[flags]), &[]);
        let needed = orderings.iter().filter(|it| it["verdict"] == "needed");
        assert!(needed.count() >= 3, "{orderings:?}");
        assert_needed_ones_replay(&orderings);
    }
}

#[test]
fn a_bare_metal_lock_needs_both_its_ends() {
    let program = bare_program(
        "audit-lock.c",
        "static int lock, done; static volatile int count;
        int hart_main(long hart) {
            for (int i = 0; i < 50; i++) {
                while (__atomic_exchange_n(&lock, 1, __ATOMIC_ACQUIRE)) {}
                count++;
                __atomic_store_n(&lock, 0, __ATOMIC_RELEASE);
            }
            __atomic_fetch_add(&done, 1, __ATOMIC_RELEASE);
            while (__atomic_load_n(&done, __ATOMIC_ACQUIRE) < 2) {}
            return count != 100;
        }",
    );
    let only = ["--only", "audit-lock.c:4", "--only", "audit-lock.c:6"];
    let orderings = audit(&program, &[&["--harts", "2"], &only[..]].concat());
    assert_eq!(
        verdicts(&orderings),
        [(4, "needed".into()), (6, "needed".into())]
    );
    assert_needed_ones_replay(&orderings);
}

#[test]
fn the_text_and_the_page_say_what_unnoticed_means() {
    let (program, page) = (mailbox("audit-page", &["-g"]), scratch("audit.html"));
    let ran = emu(&["audit", &program, "--runs", "200", "--html", &page]).exits(0);
    assert!(
        ran.stdout
            .contains("5 lines: 3 needed, 1 unnoticed, 1 not_run")
    );
    let page = std::fs::read_to_string(page).unwrap();
    for report in [&ran.stdout, &page] {
        assert!(report.contains("no licence to remove it"), "{report}");
        assert!(report.contains("--weaken mailbox.c:11"), "{report}");
    }
    assert!(page.contains("&lt;script&gt;alert") && !page.contains("<script"));
}

#[test]
fn a_program_that_fails_as_it_is_gets_no_verdicts() {
    let program = mailbox("audit-broken", &["-g"]);
    let report = emu(&["audit", &program, "--json", "--weaken", "mailbox.c:11"]);
    let report = report.exits(1).json();
    assert_eq!(report["orderings"], serde_json::json!([]));
    shell(report["failure"]["replay"].as_str().unwrap()).exits(134);
}

#[test]
fn an_audit_with_no_time_claims_nothing() {
    let orderings = audit(&mailbox("audit-hasty", &["-g"]), &["--time", "0"]);
    assert!(orderings.iter().all(|it| it["verdict"] == "untried"));
    assert_eq!(orderings.len(), expected().len());
}

#[test]
fn weaken_is_the_opposite_of_fence() {
    let program = mailbox("audit-by-hand", &["-g"]);
    let fails = |options: &[&str]| !failing_seeds(&program, 100, options).is_empty();
    assert!(fails(&["--weaken", "mailbox.c:6"]));
    assert!(fails(&[
        "--weaken",
        "audit/mailbox.c:6=aq",
        "--weaken",
        "mailbox.c:6=rl"
    ]));
    assert!(!fails(&["--weaken", "mailbox.c:6=aq"]));
    assert!(!fails(&[
        "--weaken",
        "mailbox.c:6",
        "--fence",
        "mailbox.c:6=rw,w"
    ]));
    for (place, why) in [
        ("mailbox.c:12", "the nearest that have one: 11, 13"),
        ("other.c:6", "comes from that file"),
        ("mailbox.c:6=w,w", "but amoswap.w.aqrl is"),
        ("nothing+4", "no function or library"),
        ("0x2", "at that address"),
    ] {
        let ran = emu(&[&program, "--weaken", place]).exits(125);
        assert!(ran.stderr.contains(why), "{ran:?}");
    }
}
