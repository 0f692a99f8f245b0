//! Keeps the targets working while nobody fuzzes.

use super::*;
use crate::run::Ending;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

fn on_random_bytes(target: fn(&[u8])) {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for length in 0..200 {
        target(&(0..length).map(|_| rng.random()).collect::<Vec<u8>>());
    }
}

#[test]
fn random_code_runs_alike_on_the_board_whether_observed_or_not() {
    on_random_bytes(board);
}

#[test]
fn random_system_calls_run_alike_and_leave_the_host_alone() {
    on_random_bytes(system_calls);
}

#[test]
fn a_wild_driver_harms_neither_the_drive_nor_its_file() {
    on_random_bytes(drive);
}

#[test]
fn every_damage_to_a_boot_file_is_survived() {
    let folder = tempfile::tempdir().unwrap();
    let seeds = folder.path().join("fuzz/boot-seeds");
    let mut make = std::process::Command::new("make");
    make.env_remove("MAKEFLAGS")
        .args(["-s", "-C", env!("CARGO_MANIFEST_DIR")]);
    make.arg(format!("BUILD={}", folder.path().display()));
    assert!(make.arg(seeds.join("tree")).status().unwrap().success());
    let seed = |name| std::fs::read(seeds.join(name)).unwrap();
    let symbols = crate::elf::kallsyms::read(&seed("kallsyms")).unwrap();
    assert_eq!((symbols.len(), &*symbols[599].name), (600, "a"));
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for seed in ["tree", "map", "module", "kallsyms"].map(seed) {
        for _ in 0..1000 {
            let mut damaged = seed.clone();
            (0..3).for_each(|_| damaged[rng.random_range(0..seed.len())] = rng.random());
            boot_files(&damaged);
        }
    }
}

#[test]
fn threads_that_share_pages_run_alike_translated_or_not() {
    for seed in 0..32 {
        assert_eq!(
            runs::compare(&sharing::program(seed), seed),
            Ending::Exit(0)
        );
    }
}

#[test]
fn code_that_rewrites_itself_traps_and_changes_its_pages_runs_alike_translated_or_not() {
    for seed in 0..40 {
        assert_eq!(
            runs::compare(&paged::program(seed), seed),
            Ending::Exit(0),
            "{seed}"
        );
    }
}

#[test]
fn random_words_survive_disassembly() {
    on_random_bytes(decoder);
    decoder(&0x2100_000f_u32.to_le_bytes());
}

#[test]
fn every_truncation_of_a_seed_is_survived() {
    let truncate = |target: fn(&[u8]), seed: &[u8]| {
        (0..=seed.len()).for_each(|length| target(&seed[..length]));
    };
    truncate(
        litmus,
        include_bytes!("../../tests/litmus/format/syntax.litmus"),
    );
    truncate(herd_log, include_bytes!("../../tests/fuzz/seeds/herd.log"));
    truncate(assembler, include_bytes!("../../tests/fuzz/seeds/code.s"));
    truncate(replay, include_bytes!("../../tests/fuzz/seeds/bare.json"));
    truncate(
        suppressions,
        include_bytes!("../../tests/fuzz/seeds/races.supp"),
    );
    truncate(
        source,
        "int f() {\ndo { é = a->b; } while (!load(&c, __ATOMIC_RELAXED)); }é".as_bytes(),
    );
    truncate(
        source,
        b"package p\nvar a *T\nfunc f() {\nif a == nil { a = g(a) }\n}",
    );
    truncate(text, "\u{feff}é\r\n\u{a0}\r\u{1a}".as_bytes());
}
