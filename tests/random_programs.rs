//! Random multi-hart programs: the independent checker accepts every run, and a checked run is
//! the very run that the fast interpreter gives.

mod common;

use common::{bare_program, emu};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::fmt::Write;

const PROGRAMS: u64 = 24;
const VALUES: [&str; 6] = ["a1", "a2", "a3", "a4", "a5", "a6"];

/// An LR and SC bypass the engine only once they have run thousands of times, so hart 0 starts by
/// calling these that often. They work on the word at `t0`, and a turn can end within the second.
const HOT_ROUTINES: &str = "
increment: lr.w t1, (t0); addi t2, t1, 1; sc.w.rl t2, t2, (t0); bnez t2, increment; jr t4
try_swap: lr.d.aq t1, (t0); j 1f
1:  sc.d t2, t3, (t0); jr t4
warm_up: mv t0, s2; li s4, 4200
1:  jal t4, increment; jal t4, try_swap; addi s4, s4, -1; bnez s4, 1b
    jr t5
";

/// Writes one hart's code. `s0` points at a few words that all harts fight over, `s1` at another
/// such page, `s2` at the hart's own page and `s3` at its neighbour's.
struct Writer {
    rng: ChaCha8Rng,
    text: String,
}

impl Writer {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.rng).unwrap()
    }

    fn line(&mut self, line: String) {
        writeln!(self.text, "    {line}").unwrap();
    }

    /// Leaves an address in `t0`, sometimes one that depends on a value.
    fn address(&mut self, bases: &[&'static str], alignment: u64) {
        let (base, offset) = (
            self.pick(bases),
            self.rng.random_range(0..24) / alignment * alignment,
        );
        self.line(format!("addi t0, {base}, {offset}"));
        if self.rng.random_ratio(1, 4) {
            let value = self.pick(&VALUES);
            self.line(format!("xor t1, {value}, {value}; add t0, t0, t1"));
        }
    }

    fn instruction(&mut self, bases: &[&'static str]) {
        let [rd, rs1, rs2] = [(); 3].map(|()| self.pick(&VALUES));
        let (size, bytes) = *[("b", 1), ("h", 2), ("w", 4), ("d", 8)]
            .choose(&mut self.rng)
            .unwrap();
        let (wide, wide_bytes) = if bytes == 8 { ("d", 8) } else { ("w", 4) };
        let alignment = if self.rng.random_ratio(1, 16) {
            1
        } else {
            bytes
        };
        let [first, second] = [(); 2].map(|()| self.pick(&["", "", "", ".aq", ".rl", ".aqrl"]));
        let line = match self.rng.random_range(0..34) {
            0..8 => {
                self.address(bases, alignment);
                format!("l{size} {rd}, 0(t0)")
            }
            8..16 => {
                self.address(bases, alignment);
                format!("s{size} {}, 0(t0)", self.pick(&[rs1, "s4", "s5"]))
            }
            16..18 => {
                self.address(bases, wide_bytes);
                let (op, rd) = (
                    self.pick(&["swap", "add", "xor", "maxu"]),
                    self.pick(&[rd, "zero"]),
                );
                format!("amo{op}.{wide}{first} {rd}, {rs1}, (t0)")
            }
            18 => {
                self.address(bases, wide_bytes);
                let between = self.pick(&["nop", "nop", "sb s5, 1(t0)", "lw t2, 0(s1)"]);
                format!(
                    "lr.{wide}{first} {rd}, (t0); {between}; sc.{wide}{second} {rs2}, {rs1}, (t0)"
                )
            }
            19 => {
                self.address(bases, wide_bytes);
                format!(
                    "1: lr.{wide}{first} {rd}, (t0); addi t1, {rd}, 1; sc.{wide}{second} t2, t1, (t0); bnez t2, 1b"
                )
            }
            20..22 => {
                let sets = ["r", "w", "rw", "rw", "io", "iorw"];
                format!("fence {}, {}", self.pick(&sets), self.pick(&sets))
            }
            22 => self
                .pick(&[
                    "fence.tso",
                    "fence.i",
                    "fsflags zero",
                    "frflags a1",
                    "csrrw a2, mscratch, a3",
                ])
                .into(),
            23 => format!("fcvt.d.l ft0, {rs1}; fdiv.d ft1, ft0, ft1; fmv.x.d {rd}, ft1"),
            24 => {
                self.address(bases, 8);
                self.pick(&["fld ft1, 0(t0)", "fsd ft0, 0(t0)"]).into()
            }
            25..27 => format!("andi t1, {rs1}, 1; beqz t1, 1f; addi {rd}, {rd}, 3; 1:"),
            32..34 => {
                self.address(bases, 8);
                let routine = self.pick(&["increment", "try_swap"]);
                format!("mv t3, {rs1}; jal t4, {routine}; mv {rd}, t1; add {rs2}, {rs2}, t2")
            }
            27 => "addi s5, s5, 0x123".into(),
            _ => format!("{} {rd}, {rs1}, {rs2}", self.pick(&["add", "xor", "sub"])),
        };
        self.line(line);
    }

    /// Loops, some longer than any window or history, over pages shared to different degrees.
    fn hart(&mut self, hart: u64) {
        self.line(format!(
            "hart{hart}: li s5, {}",
            (hart + 1) * 0x0101_0101_0101
        ));
        for _ in 0..self.rng.random_range(2..6) {
            let mixes: [&[&str]; 5] = [
                &["s0"],
                &["s0", "s1"],
                &["s2"],
                &["s2", "s2", "s2", "s0"],
                &["s2", "s3", "s1"],
            ];
            let (bases, rounds) = (
                *mixes.choose(&mut self.rng).unwrap(),
                self.pick(&["1", "3", "40", "700"]),
            );
            self.line(format!("li s4, {rounds}; 2:"));
            for _ in 0..self.rng.random_range(2..20) {
                self.instruction(bases);
            }
            self.line("addi s4, s4, -1; bnez s4, 2b".into());
        }
        self.line("j done".into());
    }
}

/// Each hart adds its registers to a sum, which hart 0 prints.
fn program(seed: u64, harts: u64) -> String {
    let mut writer = Writer {
        rng: ChaCha8Rng::seed_from_u64(seed),
        text: String::new(),
    };
    (0..harts).for_each(|hart| writer.hart(hart));
    let dispatch: String = (0..harts)
        .map(|hart| format!("li t0, {hart}; bne a0, t0, 1f; j hart{hart}; 1:\n"))
        .collect();
    let sum: String = VALUES
        .iter()
        .map(|value| format!("amoadd.d zero, {value}, (t0)\n"))
        .collect();
    let code = writer.text;
    format!(
        ".globl hart_main
hart_main: la s0, pages; li t0, 4096; add s1, s0, t0
    addi t1, a0, 2; mul t1, t1, t0; add s2, s0, t1
    xori t1, a0, 1; addi t1, t1, 2; mul t1, t1, t0; add s3, s0, t1
    la t0, ready; bnez a0, 1f
    jal t5, warm_up; la t0, ready; sd t5, 0(t0)
1:  ld t1, 0(t0); beqz t1, 1b
{dispatch}{HOT_ROUTINES}{code}
done: la t0, sum
{sum} la t1, finished; li t2, 1; amoadd.d.rl zero, t2, (t1)
    bnez a0, 3f; li t3, {harts}
1:  ld t2, 0(t1); bne t2, t3, 1b; fence r, r
    ld a1, 0(t0); li t0, 0x10000000; li t1, 16
2:  andi t2, a1, 15; addi t2, t2, 'a'; sb t2, 0(t0); srli a1, a1, 4; addi t1, t1, -1; bnez t1, 2b
3:  ret
.bss
.balign 4096
pages: .zero 8 * 4096
sum: .zero 8
finished: .zero 8
ready: .zero 8
"
    )
}

fn for_each_program(name: &str, mut test: impl FnMut(&str, &str)) {
    for seed in 0..PROGRAMS {
        let harts = 2 + seed % 3;
        let elf = bare_program(&format!("{name}-{seed}.S"), &program(seed, harts));
        test(&elf, &harts.to_string());
    }
}

#[test]
fn the_checker_accepts_every_run() {
    for_each_program("checked", |elf, harts| {
        let modes: [(&[&str], &str); 4] = [
            (&["--strict"], "60"),
            (&[], "15"),
            (&["--model", "tso"], "15"),
            (&["--model", "sc"], "10"),
        ];
        for (options, runs) in modes {
            let start = [
                "stress",
                elf,
                "--harts",
                harts,
                "--runs",
                runs,
                "--check",
                "--max-steps",
                "20000000",
            ];
            emu(&[&start, options].concat()).exits(0);
        }
    });
}

#[test]
fn an_observed_run_is_the_run_that_the_fast_paths_give() {
    let (mut reordered, mut seeds) = ([0; 3], 0..);
    for_each_program("observed", |elf, harts| {
        for model in [
            "rvwmo", "rvwmo", "rvwmo", "rvwmo", "rvwmo", "rvwmo", "tso", "sc",
        ] {
            let seed = seeds.next().unwrap().to_string();
            let fast = [
                elf, "--harts", harts, "--seed", &seed, "--model", model, "--json",
            ];
            let (fast, checked) = (
                emu(&fast).exits(0).json(),
                emu(&[&fast[..], &["--check"]].concat()).exits(0).json(),
            );
            assert_eq!(
                fast, checked,
                "{elf} --harts {harts} --seed {seed} --model {model}"
            );
            let counts = ["late_stores", "late_loads", "early_loads"]
                .map(|name| fast["stats"][name].as_u64().unwrap());
            reordered = std::array::from_fn(|kind| reordered[kind] + counts[kind]);
        }
    });
    assert!(reordered.iter().all(|&count| count > 100), "{reordered:?}");
}

#[test]
fn a_campaign_runs_each_seed_as_it_runs_alone() {
    for_each_program("campaign", |elf, harts| {
        let count = |ran: common::Ran, pointer: &str| {
            ran.exits(0)
                .json()
                .pointer(pointer)
                .unwrap()
                .as_u64()
                .unwrap()
        };
        let alone = |seed: u64| {
            count(
                emu(&[elf, "--harts", harts, "--seed", &seed.to_string(), "--json"]),
                "/stats/instructions",
            )
        };
        let expected: u64 = (0..6).map(alone).sum();
        for jobs in ["1", "3"] {
            let ran = emu(&[
                "stress", elf, "--harts", harts, "--runs", "6", "--jobs", jobs, "--json",
            ]);
            assert_eq!(count(ran, "/coverage/instructions"), expected, "{elf}");
        }
    });
}
