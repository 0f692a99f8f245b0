//! Every example's bug is found, needs weak memory, and is gone from the mended build.

mod common;

use common::{debian_13, emu, failing_seeds, gallery, make};

/// How many runs it takes to reach a failure from this seed on.
fn runs_to_failure(program: &str, seed: u64) -> u64 {
    let ran = emu(&[
        "stress",
        program,
        "--json",
        "--seed",
        &seed.to_string(),
        "--runs",
        "5000",
    ]);
    ran.exits(1).json()["runs"].as_u64().unwrap()
}

fn bugs_are_found_and_mended(compiler: &str) {
    for name in gallery() {
        let broken = make(&format!("gallery/{compiler}/{name}"));
        let mut runs: Vec<u64> = (0..10)
            .map(|start| runs_to_failure(&broken, start * 10_000))
            .collect();
        runs.sort_unstable();
        let limit = if name.starts_with("rare_") { 1000 } else { 100 };
        assert!(runs[5] <= limit, "{broken}: {runs:?}");
        emu(&["stress", &broken, "--runs", "50", "--model", "sc"]).exits(0);

        let mended = make(&format!("gallery/{compiler}/{name}-fixed"));
        emu(&["stress", &mended, "--runs", "300"]).exits(0);
        emu(&["stress", &mended, "--runs", "2", "--check"]).exits(0);
    }
}

#[test]
fn the_gallery_built_with_gcc() {
    bugs_are_found_and_mended("gcc");
}

#[test]
fn the_gallery_built_with_clang() {
    bugs_are_found_and_mended("clang");
}

#[test]
fn the_gallery_built_for_rva23_with_zacas_and_zalasr() {
    for name in gallery() {
        runs_to_failure(&make(&format!("gallery/zacas/{name}")), 0);
        let mended = make(&format!("gallery/zacas/{name}-fixed"));
        emu(&["stress", &mended, "--runs", "100"]).exits(0);
        emu(&["stress", &mended, "--runs", "1", "--check"]).exits(0);
    }
}

#[test]
fn the_gallery_on_glibc_2_41() {
    let root = debian_13();
    for name in gallery() {
        let stress = |suffix: &str, runs: &str| {
            let program = make(&format!("gallery/dynamic/{name}{suffix}"));
            emu(&["stress", &program, "-L", &root, "--runs", runs])
        };
        stress(
            "",
            if name.starts_with("rare_") {
                "5000"
            } else {
                "500"
            },
        )
        .exits(1);
        stress("-fixed", "100").exits(0);
    }
}

#[test]
fn bare_metal_examples_fail_often_unless_fenced_or_in_order() {
    for name in [
        "SB", "MP_WW", "MP_RR", "LB", "spinlock", "peterson", "queue",
    ] {
        let (broken, mended) = (
            make(&format!("bare/{name}.elf")),
            make(&format!("bare/{name}-fixed.elf")),
        );
        let failures = failing_seeds(&broken, 100, &["--harts", "4"]).len();
        assert!(failures >= 20, "{name} fails for only {failures} seeds");
        emu(&[
            "stress", &broken, "--harts", "4", "--runs", "2000", "--model", "sc",
        ])
        .exits(0);
        emu(&["stress", &mended, "--harts", "4", "--runs", "2000"]).exits(0);
    }
}

#[test]
fn tso_lets_only_a_load_pass_a_store() {
    for (name, fails) in [("SB", 1), ("MP_WW", 0), ("MP_RR", 0), ("LB", 0)] {
        let shape = make(&format!("bare/{name}.elf"));
        emu(&[
            "stress", &shape, "--harts", "2", "--runs", "300", "--model", "tso",
        ])
        .exits(fails);
    }
}

#[test]
fn every_kernel_gets_its_result_on_one_hart_and_on_four() {
    for kernel in ["sort", "hash", "scan", "matmul", "lock"] {
        for harts in ["1", "4"] {
            let elf = make(&format!("bench/{kernel}-{harts}.elf"));
            for model in ["sc", "rvwmo"] {
                emu(&[&elf, "--harts", harts, "--model", model, "--seed", "1"]).exits(0);
            }
        }
    }
}
