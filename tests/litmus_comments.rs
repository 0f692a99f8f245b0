//! No comment changes a litmus test, wherever it stands and whatever it holds.
//!
//! `LITMUS_TESTS=DIR` checks another folder of tests, such as the public corpus.

mod common;

use common::{emu, project, scratch, shell};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::fs;

const WORDS: [&str; 22] = [
    ";",
    "|",
    "{",
    "}",
    "\"",
    "#",
    "//",
    "exists",
    "~exists (x=1)",
    "P0 | P1 ;",
    "sw x5,0(x6)",
    "nop ;",
    "L:",
    "<<",
    ">>",
    "%a",
    "x9",
    "Hash=0",
    "RISCV other",
    "é",
    "(",
    "=",
];

fn contents(dice: &mut ChaCha8Rng, more: &[&str]) -> String {
    let words = [&WORDS[..], more].concat();
    let chosen = (0..dice.random_range(0..6)).map(|_| *words.choose(dice).unwrap());
    format!(" {} ", chosen.collect::<Vec<_>>().join(" "))
}

/// Adds block comments at spaces, and line comments after lines and between them.
fn with_comments(text: &str, dice: &mut ChaCha8Rng) -> String {
    // A comment that is never closed would be closed by ours.
    let is_balanced = text.matches("(*").count() == text.matches("*)").count();
    let closers: &[&str] = if is_balanced {
        &["(*", "*)", "/*", "*/"]
    } else {
        &[]
    };
    let (mut commented, mut quotes, mut depth) = (String::new(), 0, 0);
    for line in text.lines() {
        for word in line.split_inclusive(' ') {
            commented += word;
            quotes += word.matches('"').count();
            depth += word.matches("(*").count() as i64 - word.matches("*)").count() as i64;
            if word.ends_with(' ') && quotes % 2 == 0 && depth == 0 && dice.random_ratio(1, 8) {
                commented += &match dice.random() {
                    true => format!(
                        "(*{}*) ",
                        contents(dice, &["\n", "(* inner *)", "/*", "*/"])
                    ),
                    false => format!(
                        "/*{}*/ ",
                        contents(dice, &[&["\n"], &closers[..closers.len() / 2]].concat())
                    ),
                };
            }
        }
        while quotes % 2 == 0 && depth == 0 && dice.random() {
            let mark = ["#", "//", " #", "\t//", "\n#", "\n  //"]
                .choose(dice)
                .unwrap();
            commented += &format!("{mark}{}\n", contents(dice, closers));
        }
        commented += "\n";
    }
    commented
}

#[test]
fn no_comment_changes_a_test() {
    let folder = std::env::var("LITMUS_TESTS").unwrap_or(project("tests/litmus"));
    let paths = shell(&format!("find '{folder}' -name '*.litmus' | sort"))
        .exits(0)
        .stdout;
    let texts: Vec<_> = paths
        .lines()
        .map(|it| fs::read_to_string(it).unwrap())
        .collect();
    assert!(texts.len() > 100);
    let copies = scratch("commented");
    let logs = |change: &mut dyn FnMut(&str) -> String| {
        let _ = fs::remove_dir_all(&copies);
        fs::create_dir_all(&copies).unwrap();
        for (number, text) in texts.iter().enumerate() {
            fs::write(format!("{copies}/{number:05}.litmus"), change(text)).unwrap();
        }
        emu(&["litmus", "--exhaustive", &copies]).exits(0).stdout
    };
    let plain = logs(&mut |text| text.into());
    for seed in 0..(1000 / texts.len()).max(1) {
        let dice = &mut ChaCha8Rng::seed_from_u64(seed as u64);
        let commented = logs(&mut |text| with_comments(text, dice));
        for (number, pair) in plain.split("\n\n").zip(commented.split("\n\n")).enumerate() {
            assert_eq!(pair.0, pair.1, "{copies}/{number:05}.litmus");
        }
    }
}

#[test]
fn a_comment_may_stand_in_a_row() {
    for rows in [
        "sw x5,0(x6) | lw x5,0(x6) ; // data first\n sw x5,0(x7) | lw x7,0(x8) ;",
        "sw x5,0(x6) # data | lw x5,0(x6) // flag ;\n sw x5,0(x7) | lw x7,0(x8) # data ; # last | row",
        "sw x5,0(x6) // one; two | three\n | lw x5, # a | b ;\n 0(x6) ;\n sw x5,0(x7) | lw x7,0(x8) ;",
        "sw x5,0(x6) | lw x5,0(x6) ;\n// fence w,w | fence r,r ;\n sw x5,0(x7) | lw x7,0(x8) ;",
    ] {
        let start = "RISCV MP#2\n{ 0:x5=1; 0:x6=x; 0:x7=y; 1:x6=y; 1:x8=x; }\n P0 | P1 ;";
        let path = scratch("row-comment.litmus");
        fs::write(
            &path,
            format!("{start}\n{rows}\nexists (1:x5=1 // flag;\n /\\ 1:x7=0)\n"),
        )
        .unwrap();
        let log = emu(&["litmus", "--exhaustive", &path]).exits(0).stdout;
        assert!(
            log.contains("Observation MP#2 Sometimes 1 3"),
            "{rows}\n{log}"
        );
    }
}
