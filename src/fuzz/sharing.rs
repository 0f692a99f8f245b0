//! Random programs whose threads share a few pages, for either platform.

use super::runs::{self, LINUX_ORIGIN};
use crate::bare::RAM_BASE;
use crate::event::Model;
use crate::run::Guest;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const VALUES: [&str; 5] = ["s6", "s7", "s8", "s9", "s10"];
const THREAD_FLAGS: u64 = 0x1_0f00;

/// Even seeds give a bare-metal program and odd ones a Linux program. It always exits with 0.
pub fn program(seed: u64) -> Guest {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let (is_linux, threads) = (seed % 2 == 1, rng.random_range(2..5));
    let models = [Model::Rvwmo, Model::Rvwmo, Model::Tso, Model::Sc];
    let model = models[seed as usize / 2 % models.len()];
    let (start, exit, pause) = match is_linux {
        true => (
            format!(
                "li s11, {threads}
                1: addi s11, s11, -1\n beqz s11, 2f
                li a0, {THREAD_FLAGS}\n mv a1, sp\n li a7, 220\n ecall\n bnez a0, 1b\n 2:"
            ),
            "li a0, 0\n li a7, 94\n ecall",
            "la a0, nap\n li a1, 0\n li a7, 101\n ecall",
        ),
        false => (
            "csrr s11, mhartid\n li t0, 0x2200\n csrs mstatus, t0".into(),
            "li t0, 0x100000\n li t1, 0x5555\n sw t1, 0(t0)",
            "csrr t1, mscratch",
        ),
    };
    let bodies: String = (0..threads)
        .map(|n| {
            let body = thread(rng, pause);
            format!("li t0, {n}\n beq s11, t0, 3f\n j 4f\n 3:\n{body}j done\n 4:\n")
        })
        .collect();
    let source = format!(
        "{start}
            la s0, pages\n li t0, 4096\n add s1, s0, t0
            addi t1, s11, 2\n mul t1, t1, t0\n add s2, s0, t1
            xori t1, s11, 1\n addi t1, t1, 2\n mul t1, t1, t0\n add s3, s0, t1
            addi s5, s11, 1\n vsetivli zero, 3, e32\n vid.v v0
        {bodies}
        done: la t0, finished\n li t1, 1\n amoadd.d.rl zero, t1, (t0)\n li t2, {threads}
        1:  ld t1, 0(t0)\n bne t1, t2, 1b
            {exit}
        1:  j 1b
            .balign 4096
        finished: .dword 0
        nap: .dword 0, 3000
            .balign 4096
        pages: .zero 0x6000"
    );
    let guest = runs::guest(&source, if is_linux { LINUX_ORIGIN } else { RAM_BASE });
    guest.harts(threads).model(model).max_steps(50_000_000)
}

/// Loops over pages that are shared to different degrees: `s0` and `s1` by all, `s2` by nobody
/// but the neighbour, whose own is `s3`.
fn thread(rng: &mut ChaCha8Rng, pause: &str) -> String {
    let mixes: [&[&str]; 4] = [&["s0"], &["s0", "s1"], &["s2", "s2", "s0"], &["s2", "s3"]];
    let mut text = String::new();
    for _ in 0..rng.random_range(1..4) {
        let (bases, rounds) = (pick(rng, &mixes), pick(rng, &[1, 1, 3, 40, 300]));
        text += &format!("li s4, {rounds}\n 2:\n");
        for _ in 0..rng.random_range(2..14) {
            text += &statement(rng, bases);
        }
        text += "addi s4, s4, -1\n bnez s4, 2b\n";
        if rng.random_ratio(1, 4) {
            text += &format!("{pause}\n");
        }
    }
    text
}

fn statement(rng: &mut ChaCha8Rng, bases: &[&str]) -> String {
    let [rd, rs] = [(); 2].map(|()| pick(rng, &VALUES));
    let [first, second] = [(); 2].map(|()| pick(rng, &["", "", ".aq", ".rl", ".aqrl"]));
    let (size, offset) = (pick(rng, &["b", "w", "d", "d"]), 8 * rng.random_range(0..4));
    let mut address = format!("addi t0, {}, {offset}\n", pick(rng, bases));
    if rng.random_ratio(1, 5) {
        address += &format!("xor t1, {rs}, {rs}\n add t0, t0, t1\n");
    }
    let sets = ["r", "w", "rw"];
    match rng.random_range(0..21) {
        0..5 => format!("{address} l{size} {rd}, 0(t0)\n"),
        5..10 => format!(
            "{address} s{size} {}, 0(t0)\n",
            pick(rng, &[rs, "s4", "s5"])
        ),
        10 => format!("{address} amoadd.d{first} {rd}, s5, (t0)\n"),
        11 => format!("{address} lr.d{first} {rd}, (t0)\n sc.d{second} {rs}, s5, (t0)\n"),
        12 => format!("fence {}, {}\n", pick(rng, &sets), pick(rng, &sets)),
        13 => format!("andi t1, {rs}, 1\n beqz t1, 1f\n addi {rd}, {rd}, 3\n 1:\n"),
        14 => format!("fcvt.d.l ft0, {rs}\n fdiv.d ft1, ft0, ft1\n fmv.x.d {rd}, ft1\n"),
        15..19 => address + &newer(rng, [rd, rs], first),
        _ => format!("addi s5, s5, 0x123\n add {rd}, {rd}, {rs}\n"),
    }
}

/// An instruction of the extensions beyond RV64GC, with `t0` for its address.
fn newer(rng: &mut ChaCha8Rng, [rd, rs]: [&str; 2], order: &str) -> String {
    let [vd, vs] = [(); 2].map(|()| pick(rng, &["v8", "v16", "v24"]));
    let (width, mask) = (pick(rng, &[8, 32, 32]), pick(rng, &["", "", ", v0.t"]));
    let text = match rng.random_range(0..16) {
        0 => format!("ld {rd}, 0(t0)\n amocas.d{order} {rd}, s5, (t0)"),
        1 => {
            format!("andi t0, t0, -16\n ld s6, 0(t0)\n ld s7, 8(t0)\n amocas.q{order} s6, s8, (t0)")
        }
        2 => format!("lw.{} {rd}, (t0)", pick(rng, &["aq", "aq", "aqrl"])),
        3 => format!("sd.{} s5, (t0)", pick(rng, &["rl", "rl", "aqrl"])),
        4..7 => format!("vle{width}.v {vd}, (t0){mask}"),
        7..10 => format!("vse{width}.v {vs}, (t0){mask}"),
        10 => format!("vadd.vx {vd}, {vs}, {rs}{mask}\n vfadd.vv {vd}, {vd}, {vs}"),
        11 => format!("vmv.x.s {rd}, {vs}"),
        12 => format!("vand.vi v4, {vs}, 12\n vluxei32.v {vd}, (t0), v4"),
        13 => format!("vmsne.vx v0, {vs}, {rs}"),
        14 => format!(
            "andi t1, {rs}, {}\n vsetvli zero, t1, e32, m4",
            pick(rng, &[3, 31])
        ),
        _ => pick(
            rng,
            &[
                "cbo.zero (t0)",
                "cbo.flush (t0)",
                "vl8re8.v v8, (t0)\n vs8r.v v8, (s1)",
            ],
        )
        .into(),
    };
    text + "\n"
}

fn pick<T: Copy>(rng: &mut ChaCha8Rng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there is a choice")
}
