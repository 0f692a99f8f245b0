//! RVA23U64, Zacas and Zalasr, against QEMU 10 and the manual; and stale instruction fetch.

mod common;

use std::collections::BTreeSet;
use std::process::Command;

use common::{emu, failing_seeds, finish, make, project, scratch};

fn qemu(vlen: &str, program: &str, arguments: &[&str]) -> String {
    let cpu = format!("rva23u64,zabha=on,zacas=on,vlen={vlen}");
    let mut qemu = Command::new(make("debian/qemu-riscv64"));
    finish(qemu.args(["-cpu", &cpu, program]).args(arguments))
        .exits(0)
        .stdout
}

fn exec(options: &[&str], program: &str, arguments: &[&str]) -> String {
    emu(&[&["exec", "--seed", "0"], options, &[program], arguments].concat())
        .exits(0)
        .stdout
}

/// Returns the encodings that ran.
fn agrees_with_qemu(vlen: &str, options: &[&str], arguments: &[&str]) -> Vec<u32> {
    let program = make("isa/random_instructions");
    let expected = qemu(vlen, &program, &arguments[..2]);
    let found = exec(&[options, &["--vlen", vlen]].concat(), &program, arguments);
    assert_eq!(found.lines().count(), expected.lines().count());
    let pairs = found.lines().zip(expected.lines());
    // QEMU refuses more of the reserved uses of one register as two sources.
    let pairs = pairs.filter(|(_, expected)| !expected.ends_with("shared: illegal"));
    let ran = pairs.filter_map(|(found, expected)| {
        assert_eq!(found, expected, "{options:?} {arguments:?}");
        u32::from_str_radix(&found[..8], 16)
            .ok()
            .filter(|_| !found.ends_with("illegal"))
    });
    ran.collect()
}

#[test]
fn random_encodings_agree_with_qemu() {
    let ran = agrees_with_qemu("128", &[], &["0", "40000"]);
    // All the values of `funct6` and `funct3` that V and Zvbb give a meaning in OP-V.
    let arithmetic = ran
        .iter()
        .filter(|&bits| bits & 0x7f == 0x57 && bits >> 12 & 7 != 7);
    let kinds: BTreeSet<u32> = arithmetic.map(|bits| bits & 0xfc00_7000).collect();
    assert_eq!(kinds.len(), 279);
    agrees_with_qemu("512", &["--eager-jit"], &["1", "10000"]);
}

#[test]
fn random_encodings_agree_through_the_engine() {
    agrees_with_qemu("256", &["--check"], &["2", "100", "threaded"]);
}

#[test]
fn vectorised_loops_give_qemus_output() {
    let program = make("isa/vector_kernels");
    for vlen in ["128", "1024"] {
        assert_eq!(
            exec(&["--vlen", vlen], &program, &["40"]),
            qemu(vlen, &program, &["40"])
        );
    }
}

#[test]
fn faults_signals_and_threads_keep_the_vector_state() {
    let program = make("isa/vector_state");
    assert_eq!(exec(&["--check"], &program, &[]), "128\n");
    assert_eq!(exec(&["--vlen", "1024"], &program, &[]), "1024\n");
    assert_eq!(
        exec(
            &["--isa", "rva23u64_zalasr_zacas_zvl256b", "--harts", "2"],
            &program,
            &[]
        ),
        "256\n"
    );
}

#[test]
fn a_narrower_profile_names_what_it_lacks() {
    let program = make("isa/vector_kernels");
    let ran = emu(&["exec", "--isa", "rva22u64_zcb_zfa_zicond", &program, "1"]).exits(128 + 4);
    assert!(ran.stderr.contains("V extension"), "{ran:?}");
    emu(&["exec", "--isa", "rv64gc", "--vlen", "256", &program]).exits(2);
    emu(&["exec", "--vlen", "192", &program]).exits(2);
}

#[test]
fn a_vectorised_copy_shows_each_missing_order() {
    let program = make("isa/copied_message");
    for (missing, fence, kind) in [
        ("publish", "w,w", "vs"),
        ("receive", "r,r", "vl"),
        ("free", "r,w", "vl"),
    ] {
        let report = emu(&[
            "stress", &program, "--json", "--runs", "3000", "--", missing,
        ])
        .exits(1)
        .json();
        let seed = report["failures"][0]["seed"].to_string();
        let found = emu(&[
            "explain", &program, "--json", "--seed", &seed, "--runs", "100", "--", missing,
        ])
        .exits(0)
        .json();
        let is_vector = |side: &str| {
            found["reorderings"][0][side]["instruction"]
                .as_str()
                .unwrap()
                .starts_with(kind)
        };
        assert!(is_vector("earlier") || is_vector("later"), "{found}");
        assert_eq!(found["fixes"][0]["fence"], fence, "{found}");
    }
    emu(&["stress", &program, "--runs", "500", "--", "none"]).exits(0);
    emu(&["stress", &program, "--runs", "20", "--check", "--", "none"]).exits(0);
}

#[test]
fn zalasr_is_rcsc_in_interpreted_and_translated_code() {
    let program = make("isa/store_then_load");
    let failures = |form, path| failing_seeds(&program, 30, &[path, "--", form, "10"]);
    for form in ["rcsc", "swap", "reserved", "cas", "both_ways"] {
        assert_eq!(failures(form, "--eager-jit"), [0; 0], "{form}");
    }
    assert_eq!(failures("rcsc", "--no-jit"), [0; 0]);
    emu(&[
        "stress", &program, "--runs", "3", "--check", "--", "cas", "5",
    ])
    .exits(0);
    for form in ["plain_store", "plain_load"] {
        let seeds = failures(form, "--no-jit");
        assert!(!seeds.is_empty() && seeds == failures(form, "--eager-jit"));
    }
}

#[test]
fn audit_and_explain_know_the_newer_atomics() {
    let program = make("isa/store_then_load");
    let audit = emu(&[
        "audit",
        &program,
        "--only",
        "store_then_load.c:22",
        "--",
        "cas",
        "5",
    ])
    .exits(0);
    let needed = audit.stdout.lines().filter(|it| it.starts_with("needed"));
    assert!(
        needed.count() == 3 && audit.stdout.contains("amocas.w.rl; lw.aq"),
        "{audit:?}"
    );

    let arguments = ["--", "failed_cas", "5"];
    let report = emu(&[&["stress", &program, "--json"], &arguments[..]].concat())
        .exits(1)
        .json();
    let seed = report["failures"][0]["seed"].to_string();
    let options = [
        "explain", &program, "--json", "--runs", "20", "--seed", &seed,
    ];
    let found = emu(&[&options[..], &arguments].concat()).exits(0).json();
    let why = found["reorderings"][0]["why"].to_string();
    assert!(
        why.contains("an amocas that fails is no release"),
        "{found}"
    );
}

#[test]
fn stale_code_runs_until_its_own_hart_is_flushed() {
    let program = make("isa/rewritten_code");
    for (arguments, fails) in [
        ("self none", true),
        ("other none", true),
        ("other local", true),
        ("self local", false),
        ("other all", false),
        ("other fence.i", false),
        ("other membarrier", false),
        ("racing none", true),
        ("racing all", false),
        ("racing membarrier", false),
        ("wait", false),
    ] {
        let options: Vec<_> = ["--"].into_iter().chain(arguments.split(' ')).collect();
        assert_eq!(
            !failing_seeds(&program, 100, &options).is_empty(),
            fails,
            "{arguments}"
        );
    }
    for option in ["--model=sc", "--coherent-fetch"] {
        assert_eq!(
            failing_seeds(&program, 100, &[option, "--", "other", "none"]),
            [0; 0]
        );
    }
}

#[test]
fn explain_names_the_store_that_lacks_a_flush() {
    let (program, saved) = (make("isa/rewritten_code"), scratch("rewritten_code.json"));
    let seed = failing_seeds(&program, 30, &["--", "other", "none"])[0].to_string();
    let options = [
        "--json", "--seed", &seed, "--save", &saved, "--", "other", "none",
    ];
    let found = emu(&[&["explain", &program], &options[..]].concat())
        .exits(0)
        .json();
    let source = std::fs::read_to_string(project("tests/guests/isa/rewritten_code.c")).unwrap();
    let line = 1 + source
        .lines()
        .position(|line| line.contains("BUG"))
        .unwrap();
    let fix = &found["fixes"][0];
    assert!(
        fix["line"] == line && fix["fence"] == "fence.i" && fix["verified_runs"] == 1000,
        "{found}"
    );
    let stale = &found["stale_fetches"][0];
    assert!(
        stale["hart"] != stale["writer"] && stale["new"].as_str().unwrap().starts_with("li a0"),
        "{found}"
    );
    emu(&[&program, "--replay", &saved]).exits(1);
}
