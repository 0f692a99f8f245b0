//! Seeded random programs that write out their whole state after each instruction sequence.
//!
//! A sequence is a loop. Each turn takes fresh operands from a pool of awkward values, and folds
//! results and flags into a checksum, so that an error in any turn shows at the end.

mod forms;

use std::collections::BTreeMap;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The bytes that sequences load and store. They straddle two pages.
const DATA_SIZE: usize = 576;
/// What a program writes after each sequence: the data, `x0`..`x31`, `f0`..`f31` and `fcsr`.
pub const STATE_SIZE: usize = DATA_SIZE + 65 * 8;

/// A record of the pool holds an integer, a single and a double.
const RECORD_SIZE: usize = 24;
const RECORDS: usize = 4096;
/// How many records an offset from `gp` reaches.
const REACH: usize = 80;

/// Not `sp`, `gp`, `tp`, `s10` or `s11`, which hold the data, the pool, a temporary, the checksum
/// and the turns left. `ra` takes links and the result of an SC.
const FREE_REGISTERS: [u8; 17] = [
    0, 5, 6, 7, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 28, 30, 31,
];

/// With an argument, a second thread runs the sequences while the first keeps reading their data.
const START: &str = "
    .globl _start
_start:
    ld t0,0(sp); li t1,1; beq t0,t1,main
    li a0,0x50f00; lla a1,data; li a7,220; ecall # clone a thread
    beqz a0,main
    bltz a0,exit
1:  lla t0,data; lla t1,registers
2:  ld t2,0(t0); addi t0,t0,32; bltu t0,t1,2b
    j 1b
exit:
    li a7,94; ecall
";

pub struct Program {
    pub source: String,
    /// The text of each sequence, in the order of the output.
    pub sequences: Vec<String>,
}

/// Names the eight bytes at `offset` in a written state.
pub fn describe(offset: usize) -> String {
    match offset.checked_sub(DATA_SIZE).map(|offset| offset / 8) {
        None => format!("{offset}(sp)"),
        Some(26) => "the checksum in s10".to_owned(),
        Some(number @ 0..32) => format!("x{number}"),
        Some(number @ 32..64) => format!("f{}", number - 32),
        Some(_) => "fcsr".to_owned(),
    }
}

/// One sequence for each form on its own, over many operands.
pub fn every_form(seed: u64) -> Program {
    let mut generator = Generator::new(seed);
    let mut sequences = Vec::new();
    let float = |double| (forms::float(double), double, 5);
    for (mut forms, double, repeats) in [(forms::integer(), true, 2), float(false), float(true)] {
        forms.dedup();
        for form in &forms {
            for _ in 0..repeats {
                let style = Style {
                    turns: 300,
                    double,
                    folds: 1.0,
                };
                sequences.push(generator.sequence(&[form], &style));
            }
        }
    }
    generator.program(sequences)
}

/// All the pairs that an interpreter is likely to fuse, a few to a sequence.
pub fn every_pair(seed: u64) -> Program {
    let mut generator = Generator::new(seed);
    let pairs = forms::pairs();
    let mut pairs: Vec<_> = pairs.iter().collect();
    pairs.shuffle(&mut generator.rng);
    let style = Style {
        turns: 100,
        double: true,
        folds: 1.0,
    };
    let sequences = pairs.chunks(8).map(|few| generator.sequence(few, &style));
    let sequences = sequences.collect();
    generator.program(sequences)
}

/// Sequences of random forms. Some run once, and some often enough to become hot.
pub fn mixed(seed: u64, count: usize) -> Program {
    let mut generator = Generator::new(seed);
    let (integer, float) = (forms::integer(), [false, true].map(forms::float));
    let sequences = (0..count).map(|_| {
        let style = Style {
            turns: generator.pick(&[1, 2, 20, 200, 600]),
            double: generator.rng.random(),
            folds: generator.pick(&[0.0, 0.2, 0.5]),
        };
        let float_share = generator.pick(&[0.0, 0.0, 0.3, 0.9]);
        let rng = &mut generator.rng;
        let forms: Vec<_> = (0..rng.random_range(2..30))
            .map(|_| {
                let floats = &float[usize::from(style.double != rng.random_bool(0.1))];
                let forms = if rng.random_bool(float_share) {
                    floats
                } else {
                    &integer
                };
                forms.choose(rng).unwrap()
            })
            .collect();
        generator.sequence(&forms, &style)
    });
    let sequences = sequences.collect();
    generator.program(sequences)
}

struct Style {
    turns: usize,
    /// Which width the floating-point registers are filled with.
    double: bool,
    /// The chance that a form's results are folded at once, which keeps it from its neighbour.
    folds: f64,
}

/// The few registers that one sequence uses, so that its instructions depend on each other. The
/// first two of each file fit compressed fields.
struct Registers {
    integer: Vec<String>,
    float: Vec<String>,
}

struct Generator {
    rng: ChaCha8Rng,
}

impl Generator {
    fn new(seed: u64) -> Self {
        let rng = ChaCha8Rng::seed_from_u64(seed);
        Self { rng }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    fn program(&mut self, sequences: Vec<String>) -> Program {
        let each = |line: fn(usize) -> String| (0..32).map(line).collect::<String>();
        let clear = each(|n| format!("li x{n},0; fmv.d.x f{n},x0\n"));
        let save = each(|n| {
            let offset = DATA_SIZE + 8 * n;
            format!("sd x{n},{offset}(sp); fsd f{n},{offset}+256(sp)\n")
        });
        let body = sequences.join("");
        let pool: String = (0..RECORDS).map(|_| self.record()).collect();
        let data: String = (0..DATA_SIZE / RECORD_SIZE)
            .map(|_| self.record())
            .collect();
        let source = format!(
            "{START}
            main: {clear} lla sp,data
            {body}
            li a0,0; tail exit
            write_state: {save}
            frcsr a0; sd a0,{STATE_SIZE}-8(sp)
            li a0,1; mv a1,sp; li a2,{STATE_SIZE}; li a7,64; ecall
            jr tp
            .data; .balign 8
            pool: {pool}
            .balign 4096; .zero 4096-256
            data: {data}
            registers: .zero {STATE_SIZE}-{DATA_SIZE}
            "
        );
        Program { source, sequences }
    }

    fn sequence(&mut self, forms: &[&String], style: &Style) -> String {
        let registers = self.registers();
        let start = self.rng.random_range(0..RECORDS - REACH - style.turns) * RECORD_SIZE;
        let (compress, mode) = (
            self.pick(&["rvc", "norvc"]),
            self.pick(&[0, 0, 0, 0, 1, 2, 3, 4]),
        );
        let turns = style.turns;
        let mut text = format!("li s11,{turns}; lla gp,pool+{start}; fsrmi {mode}\n9:\n");
        let float = if style.double { 16 } else { 8 };
        for (load, file, field) in [
            ("ld", &registers.integer, 0),
            ("fld", &registers.float, float),
        ] {
            for register in file {
                let offset = self.rng.random_range(0..REACH) * RECORD_SIZE + field;
                text += &format!("{load} {register},{offset}(gp)\n");
            }
        }
        // An interpreter may take short cuts once the inexact flag is set.
        let reset_flags = format!(
            "fsflagsi tp,{}; {}",
            self.rng.random_range(0..2),
            fold("tp")
        );
        for form in forms {
            let compress = if form.contains("c.") { "rvc" } else { compress };
            let (instructions, results) = self.fill(form, &registers);
            text += &format!(".option {compress}; {instructions}\n");
            if self.rng.random_bool(style.folds) {
                text.extend(results.iter().map(|result| fold(result)));
            }
            if self.rng.random_bool(0.4) {
                text += "1:\n";
            }
        }
        text += "1:\n";
        let all = registers.integer.iter().chain(&registers.float);
        text.extend(all.map(|register| fold(register)));
        text + &reset_flags
            + &format!("addi gp,gp,{RECORD_SIZE}; addi s11,s11,-1; bnez s11,9b\n")
            + "call tp,write_state\n"
    }

    fn registers(&mut self) -> Registers {
        let mut file = |letter: char, others: &[u8]| {
            let first = self.rng.random_range(0..8);
            let second = (first + self.rng.random_range(1..8)) % 8;
            let mut numbers = vec![8 + first, 8 + second];
            numbers.extend((0..self.rng.random_range(1..5)).map(|_| self.pick(others)));
            numbers.iter().map(|n| format!("{letter}{n}")).collect()
        };
        Registers {
            integer: file('x', &FREE_REGISTERS),
            float: file('f', &(0..32).collect::<Vec<_>>()),
        }
    }

    /// Fills in a form, and lists the registers that it may write.
    fn fill(&mut self, form: &str, registers: &Registers) -> (String, Vec<String>) {
        let mut pieces = form.split(['{', '}']);
        let mut text = pieces.next().unwrap().to_owned();
        let mut chosen = BTreeMap::new();
        while let Some(name) = pieces.next() {
            let choices = match name {
                "a" | "b" | "d" | "e" => &registers.integer[..],
                "p" | "q" => &registers.integer[..2],
                "A" | "B" | "C" | "D" | "E" => &registers.float[..],
                "P" => &registers.float[..2],
                _ => &[self.immediate(name)],
            };
            let choice = self.pick(choices);
            // A register's letter means the same register throughout the form.
            text += match name.len() {
                1 => chosen.entry(name).or_insert(choice),
                _ => &choice,
            };
            text += pieces.next().unwrap();
        }
        chosen.retain(|name, _| "depDEP".contains(name));
        (text, chosen.into_values().collect())
    }

    fn immediate(&mut self, kind: &str) -> String {
        const MODES: [&str; 9] = ["", "", "", ",rne", ",rne", ",rtz", ",rdn", ",rup", ",rmm"];
        // Offsets leave room for a small displacement below and for the access above.
        let offsets = (32, DATA_SIZE as i64 - 8);
        let ((low, high), step) = match kind {
            "rm" => return self.pick(&MODES).to_owned(),
            "order" => return self.pick(&["", ".aq", ".rl", ".aqrl"]).to_owned(),
            "mode" => ((0, 4), 1),
            "imm6" => ((-32, 31), 1),
            "imm12" => ((-2048, 2047), 1),
            "imm20" => ((0, 0xfffff), 1),
            "uimm5" | "shamt5" => ((0, 31), 1),
            "shamt6" => ((0, 63), 1),
            "nonzero5" => ((1, 31), 1),
            "nonzero6" => ((1, 63), 1),
            "offset" => (offsets, self.pick(&[1, 4, 8])),
            "offset4" => (offsets, 4),
            "offset8" => (offsets, 8),
            _ => panic!("no operand is called {kind}"),
        };
        // 255 is the last byte of the data's first page.
        let edge = self.pick(&[low, high, -1, 0, 1, 32, 255]).clamp(low, high);
        let any = self.rng.random_range(low..=high);
        (self.pick(&[edge, any]) / step * step).to_string()
    }

    fn record(&mut self) -> String {
        let boxing = match self.rng.random_range(0..16) {
            0 => self.integer() << 32,
            _ => u64::MAX << 32,
        };
        let (integer, single, double) = (self.integer(), self.float(8, 23), self.float(11, 52));
        format!(".dword {integer:#x},{:#x},{double:#x}\n", boxing | single)
    }

    /// Bits in runs, which make carries, ties and exact results likely.
    fn integer(&mut self) -> u64 {
        let (any, shift) = (self.rng.random::<u64>(), self.rng.random_range(0..64));
        let boundary = 1u64 << self.pick(&[0, 7, 15, 24, 31, 31, 32, 53, 63, 63, shift]);
        let near = boundary.wrapping_add_signed(self.rng.random_range(-1..=1));
        let value = self.pick(&[0, near, near, near, any, any << shift, any >> shift]);
        self.pick(&[value, value.wrapping_neg()])
    }

    fn float(&mut self, exponent_bits: u32, fraction_bits: u32) -> u64 {
        let top = (1 << exponent_bits) - 1;
        let (one, small) = (top / 2, self.rng.random_range(0..3));
        let any = self.rng.random_range(0..=top);
        // Where conversions saturate, and where singles overflow and underflow.
        let limit = one + self.pick(&[23, 30, 31, 32, 52, 62, 63, 64, 127]);
        let tiny = one - self.pick(&[24, 53, 126, 127]);
        let near_one = [one, one - small, one + small];
        let others = [0, top, small, top - small, limit, tiny, any];
        let exponent = self.pick(&[&near_one[..], &near_one, &others].concat());
        let fraction = self.integer() & ((1 << fraction_bits) - 1);
        let sign = self.rng.random_range(0..2) << exponent_bits;
        (sign | exponent) << fraction_bits | fraction
    }
}

/// Folds a register into the checksum.
fn fold(register: &str) -> String {
    if register.starts_with('f') {
        return format!("fmv.x.d ra,{register}; {}", fold("ra"));
    }
    format!("rori s10,s10,7; add s10,s10,{register}\n")
}
