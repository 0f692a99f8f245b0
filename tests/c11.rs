//! The C11 programs hold or fail just as `programs/c11/outcomes.tsv` says of their machine code.

mod common;

use common::{emu, make, project};

fn outcomes_are_as_listed(compiler: &str, column: usize) {
    let table = std::fs::read_to_string(project("programs/c11/outcomes.tsv")).unwrap();
    let rows: Vec<Vec<&str>> = table
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split('\t').collect())
        .collect();
    assert!(rows.len() > 40);
    let surprises = rows.iter().filter_map(|row| {
        let twin = if row[1] == "0" {
            String::new()
        } else {
            format!("-weak{}", row[1])
        };
        let program = make(&format!("c11/{compiler}/{}{twin}", row[0]));
        let (runs, code) = if row[column] == "fails" {
            ("10000", 1)
        } else {
            ("500", 0)
        };
        let ran = emu(&["stress", &program, "--runs", runs]);
        (ran.code != code).then(|| format!("{program} {}, but: {}", row[column], ran.stdout))
    });
    assert_eq!(surprises.collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn built_with_gcc() {
    outcomes_are_as_listed("gcc", 2);
}

#[test]
fn built_with_clang() {
    outcomes_are_as_listed("clang", 3);
}

#[test]
fn the_litmus_test_of_gccs_fault_shows_it() {
    let ran = emu(&["litmus", "--exhaustive", &project("programs/c11/gcc12")]).exits(0);
    assert!(ran.stdout.contains("Sometimes"), "{}", ran.stdout);
}

#[test]
fn iriw_with_acquire_loads_fails_only_without_multi_copy_atomicity() {
    let nmca = |program: &str, more: &[&str]| {
        emu(&[
            &["stress", program, "--model", "nmca", "--runs", "3000"],
            more,
        ]
        .concat())
    };
    let (acquire, seq_cst) = (make("c11/clang/iriw-weak2"), make("c11/clang/iriw"));
    assert!(
        nmca(&acquire, &[])
            .exits(1)
            .stderr
            .contains("weaker than any legal RISC-V machine")
    );
    nmca(&seq_cst, &[]).exits(0);
    nmca(&seq_cst, &["--nmca-no-rule3"]).exits(1);
}
