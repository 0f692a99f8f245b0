//! Litmus tests as programs, through the machine that every guest runs on.

mod common;

use common::{emu, project, scratch, shell};
use serde_json::Value;

fn as_programs(folder: &str, sites: &str, options: &[&str]) -> Value {
    let tests = project(&format!("tests/litmus/{folder}"));
    let command = ["litmus", "--json", "--as-program", sites, &tests];
    emu(&[&command, options].concat()).exits(0).json()
}

fn share(report: &Value) -> f64 {
    report["reached"].as_f64().unwrap() / report["allowed"].as_f64().unwrap()
}

#[test]
fn no_test_reaches_a_forbidden_state_and_most_reach_all_others() {
    for (sites, runs, least) in [("cold", "2000", 0.99), ("warm", "300", 0.95)] {
        let report = as_programs("", sites, &["--runs", runs, "--stop-early"]);
        assert!(report["tests"].as_array().unwrap().len() > 100);
        assert_eq!(report["forbidden"], 0);
        assert!(share(&report) >= least, "{sites}: {}", share(&report));
    }
}

#[test]
fn the_other_models_and_the_checker_apply_too() {
    for model in ["sc", "tso"] {
        let report = as_programs(
            "tso",
            "cold",
            &["--model", model, "--check", "--runs", "300"],
        );
        assert!(
            report["forbidden"] == 0 && share(&report) >= 0.9,
            "{report}"
        );
    }
    assert_eq!(
        as_programs("rvwmo", "warm", &["--check", "--runs", "3"])["forbidden"],
        0
    );
}

#[test]
fn the_newer_extensions_reach_their_states_as_programs() {
    for folder in ["rvwmo/zacas", "rvwmo/vector", "zicboz", "zalasr"] {
        let report = as_programs(folder, "cold", &["--zalasr", "--stop-early"]);
        assert!(share(&report) == 1.0 && report["errors"] == 0, "{report}");
    }
}

#[test]
fn a_state_that_the_log_lacks_is_forbidden() {
    let (test, log) = (
        project("tests/litmus/tso/MP.litmus"),
        scratch("MP-under-tso.log"),
    );
    let under_tso = emu(&["litmus", "--exhaustive", "--model", "tso", &test]).stdout;
    std::fs::write(&log, under_tso).unwrap();
    let ran = emu(&["litmus", "--as-program", "cold", "--expect", &log, &test]).exits(1);
    assert!(
        ran.stdout.contains("forbidden 1:x10=1; 1:x11=0; (seed "),
        "{ran:?}"
    );
    assert!(
        ran.stdout
            .contains("3 of 3 allowed states (100.00%) and 1 forbidden"),
        "{ran:?}"
    );
}

#[test]
fn the_written_guest_fails_in_the_states_that_were_missed() {
    let (test, elf) = (
        project("tests/litmus/tso/SB.litmus"),
        scratch("SB-warm.elf"),
    );
    let ran = emu(&[
        "litmus",
        "--as-program",
        "warm",
        "--runs",
        "1",
        "--write-elf",
        &elf,
        &test,
    ])
    .exits(0);
    assert_eq!(ran.stdout.matches("\n  missed ").count(), 3, "{ran:?}");
    emu(&[&elf, "--harts", "2", "--strict", "--seed", "0"]).exits(0);
    emu(&["stress", &elf, "--harts", "2", "--strict"]).exits(1);
    let listing = shell(&format!("riscv64-linux-gnu-objdump -d {elf}"))
        .exits(0)
        .stdout;
    assert!(
        listing.contains("<P1>:") && listing.contains("<P1_warm_up>:"),
        "{listing}"
    );
}
