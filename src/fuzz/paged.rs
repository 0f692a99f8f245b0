//! Random hot loops in S-mode that rewrite their own code, trap, and change their page tables.

use super::runs;
use crate::bare::RAM_BASE;
use crate::run::Guest;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Valid, readable, writable, executable, accessed and dirty.
const LEAF: u64 = 0xcf;

/// Three pages that the loop maps: two of code, and one of data.
const WINDOW: u64 = 0x4000_0000;
/// RAM is mapped again this far on.
const TO_ALIAS: u64 = 0x4000_0000;

/// `addi s6, s6, 0`.
const ADD_TO_S6: u32 = 0x000b_0b13;

/// It exits with 0, having trapped.
pub fn program(seed: u64) -> Guest {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let body: String = (0..rng.random_range(6..24))
        .map(|_| statement(rng) + "\n")
        .collect();
    let (rounds, ram) = (rng.random_range(50..600), RAM_BASE >> 2 | LEAF);
    // Each function in the window has an instruction that starts on one page and ends on the next.
    let (low, [plus_one, plus_seven]) = (
        ADD_TO_S6 & 0xffff,
        [1, 7].map(|it| ADD_TO_S6 >> 16 | it << 4),
    );
    let source = format!(
        "   la t0, trap\n csrw mtvec, t0
            la s0, tables\n li t0, {LEAF}\n sd t0, 0(s0)\n li t0, {ram}\n sd t0, 16(s0)\n sd t0, 24(s0)
            li t2, 4096\n add t1, s0, t2\n srli t0, t1, 2\n ori t0, t0, 1\n sd t0, 8(s0)
            add s1, t1, t2\n srli t0, s1, 2\n ori t0, t0, 1\n sd t0, 0(t1)
            srli t0, s0, 12\n li t1, 8\n slli t1, t1, 60\n or t0, t0, t1\n csrw satp, t0
            la s2, pages\n srli s2, s2, 2\n ori s2, s2, {LEAF}
            sd s2, 0(s1)\n addi t0, s2, 1024\n sd t0, 8(s1)\n addi t0, t0, 1024\n addi t0, t0, 1024\n sd t0, 16(s1)
            sfence.vma
            li s3, {WINDOW}\n li s4, {rounds}\n li s5, {TO_ALIAS}
            li t0, 0x800\n csrs mstatus, t0\n la t0, again\n csrw mepc, t0\n mret
        trap:
            csrr t6, mepc\n addi t6, t6, 4\n csrw mepc, t6\n add s7, s7, t6\n addi s11, s11, 1\n mret
            .balign 4096
        again:
            {body}
            addi s4, s4, -1\n beqz s4, 1f\n j again
        1:  ecall\n beqz s11, 1b
            li t0, 0x100000\n li t1, 0x5555\n sw t1, 0(t0)
        1:  j 1b
        function:
            auipc t0, 0\n add s8, s8, t0
        patched:
            .word {ADD_TO_S6}\n ret
            .balign 4096
        pages:
            .zero 4086\n addi s9, s9, 1\n xor s9, s9, s6\n .half {low}
            .half {plus_one}\n ret\n .zero 4090
            .half {plus_seven}\n ret\n .zero 4090
            .zero 8192
        tables: .zero 0x3000"
    );
    runs::guest(&source, RAM_BASE)
        .harts(rng.random_range(1..3))
        .max_steps(5_000_000)
}

fn statement(rng: &mut ChaCha8Rng) -> String {
    let registers = ["s6", "s7", "s8", "s9", "s10", "a0", "a5"];
    let [a, b] = [(); 2].map(|()| *registers.choose(rng).expect("there are some"));
    // What follows this is skipped but for one round in so many.
    let seldom = format!(
        "andi t0, s4, {}\n bnez t0, 1f\n",
        (1 << rng.random_range(0..7)) - 1
    );
    let patch =
        format!("andi t1, {a}, 0x7f\n slli t1, t1, 20\n li t0, {ADD_TO_S6}\n or t1, t1, t0");
    let fence = *["sfence.vma", "sfence.vma", "sfence.vma t2", "nop"]
        .choose(rng)
        .expect("there are some");
    match rng.random_range(0..14) {
        0 => format!("{seldom} {patch}\n la t0, patched\n sw t1, 0(t0)\n fence.i\n 1:"),
        1 => format!("{seldom} {patch}\n la t0, 1f\n sw t1, 0(t0)\n 1: .word {ADD_TO_S6}"),
        2 => "call function".into(),
        3 => "la t0, function\n add t0, t0, s5\n jalr t0".into(),
        4 => "li t0, 4086\n add t0, t0, s3\n jalr t0".into(),
        5 => format!(
            "{seldom} andi t1, {a}, 1\n slli t1, t1, 10\n add t1, t1, s2\n addi t1, t1, 1024
            sd t1, 8(s1)\n li t2, 0x1000\n add t2, t2, s3\n {fence}\n 1:"
        ),
        6 => format!(
            "{seldom} andi t1, {a}, 1\n addi t1, t1, 3\n slli t1, t1, 10\n add t1, t1, s2
            andi t0, {b}, 4\n xor t1, t1, t0\n sd t1, 16(s1)\n li t2, 0x2000\n add t2, t2, s3\n {fence}\n 1:"
        ),
        // These run over the window's end at times, or store to a page that has become read-only.
        7..11 => format!(
            "andi t1, {b}, 0x3c\n li t0, 0x2fc8\n add t0, t0, s3\n add t0, t0, t1
            addi {a}, {a}, 5\n lw t1, 0(t0)\n add {a}, {a}, t1\n sw {a}, -4(t0)\n sb {b}, 4(t0)\n xor {b}, {b}, s4"
        ),
        11 => format!("{seldom} ecall\n 1:"),
        _ => format!("addw {a}, {a}, {b}\n slli t1, {a}, 7\n xor {b}, {b}, t1\n addi {b}, {b}, 11"),
    }
}
