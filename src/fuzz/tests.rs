//! Keeps the targets working while nobody fuzzes.

use super::*;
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
