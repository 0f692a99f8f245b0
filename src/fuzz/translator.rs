//! Random code for the translator, which must leave just what the interpreter does.
//!
//! It runs without a machine: whatever neither can do is skipped, so that a run goes on after what
//! would be a trap.

use super::choices::{Choices, vector_fields};
use crate::fast::{CodeCache, HartCache, Jit, Reach, Undo};
use crate::hart::{ArchitecturalState, FloatState, Hart, Step};
use crate::isa::vector::{VL, VTYPE};
use crate::isa::{Class, FenceSet, Inst, Isa, Op, Reg, decode, encode};
use crate::memory::{PAGE_SIZE, Ram, UndoLog};
use crate::rvwmo::{Config, FenceCounts, Time, ppo};
use std::sync::LazyLock;

const PAGE: usize = PAGE_SIZE as usize;

/// Two pages of code and then three of data, each at a frame that does not follow the last one's.
/// The middle page of data is read-only.
const FRAMES: [usize; 5] = [3, 1, 4, 2, 0];
const CODE_PAGES: usize = 2;
const READ_ONLY: usize = 3;

/// Addresses of the first page. With the last, the third page of data is page 0.
const ORIGINS: [u64; 4] = [0x1_0000, 0xffff_f000, 0x3f_f7ff_d000, -0x4000i64 as u64];

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let byte = |at: usize| ((at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
    (0..FRAMES.len() * PAGE).map(byte).collect()
});

/// A program and what it starts with.
#[derive(Clone, Debug)]
pub struct Case {
    pub origin: u64,
    /// Where the code starts within its first page.
    pub start: usize,
    pub code: Vec<u8>,
    pub hart: Hart,
    pub undo: Undo,
    pub budgets: Vec<i64>,
    /// Before each budget, one access in so many is left cold. 0 for none.
    pub cold: usize,
    /// The most host code to keep.
    pub limit: usize,
}

/// All that a case leaves behind after each of its budgets.
#[derive(Debug, PartialEq)]
struct Result {
    hart: ArchitecturalState,
    retired: u64,
    data: Vec<u8>,
    /// Whether memory has changed, and whether all stores are committed.
    changes: (bool, bool),
    /// The hart's floor, what its next full fence would make of that, and its fences.
    order: (Time, Time, FenceCounts),
    records: Vec<(usize, u64, u64, u8)>,
}

impl Case {
    pub fn new(code: &[Inst]) -> Self {
        let mut hart = Hart::new(0);
        (hart.float_state, hart.vector_state) = (FloatState::Dirty, FloatState::Dirty);
        let registers = hart.vectors.bytes_mut();
        registers.copy_from_slice(&PATTERN[..registers.len()]);
        // `v4` to `v7` stay small enough to be indices.
        registers[64..128].fill(0);
        hart.vectors.set_csr(VTYPE, 0x10);
        hart.vectors.set_csr(VL, 3);
        Self {
            origin: ORIGINS[0],
            start: 0,
            code: (code.iter().flat_map(|inst| encode(inst).to_le_bytes())).collect(),
            hart,
            undo: Undo::Possible,
            budgets: vec![1000],
            cold: 0,
            limit: 1 << 20,
        }
    }

    pub fn data(&self) -> u64 {
        self.origin.wrapping_add((CODE_PAGES * PAGE) as u64)
    }

    /// Returns how many instructions ran as host code, and how many ran at all.
    pub fn compare(&self) -> (u64, u64) {
        let ((expected, _), (got, translated)) = (self.run(Jit::Never), self.run(Jit::Eager));
        for (got, expected) in got.iter().zip(&expected) {
            assert_eq!((&got.hart, got.retired), (&expected.hart, expected.retired));
            assert_eq!(
                (&got.records, got.changes),
                (&expected.records, expected.changes)
            );
            assert_eq!(got.order, expected.order);
            assert!(got.data == expected.data, "memory differs");
        }
        (translated, got.last().map_or(0, |last| last.retired))
    }

    fn run(&self, jit: Jit) -> (Vec<Result>, u64) {
        let (mut ram, mut code) = (self.ram(), CodeCache::new(Isa::ALL, jit));
        code.limit_host_code(self.limit);
        let mut cache = HartCache::new(&mut ram).expect("there is room for a TLB");
        for (number, frame) in FRAMES.into_iter().enumerate() {
            let address = self.origin.wrapping_add((number * PAGE) as u64);
            let is_writable = number >= CODE_PAGES && number != READ_ONLY;
            (cache.tlb).insert(address, frame * PAGE, false);
            (cache.tlb).insert(address, frame * PAGE, true);
            (cache.tlb).allow(address, frame * PAGE, is_writable);
            if number < CODE_PAGES {
                (cache.tlb).set_code_page(address, code.attach(frame, &ram).0, frame);
            }
        }
        let mut reach = Reach {
            hart: &mut self.hart.clone(),
            cache: &mut cache,
            ram: &mut ram,
            log: &mut UndoLog::default(),
            undo: self.undo,
        };
        reach.hart.pc = self.origin + self.start as u64;
        let results = self.budgets.iter().enumerate().map(|(round, &budget)| {
            self.warm(&mut code, &mut reach, round);
            let changes = reach.log.changes();
            reach.cache.now += 1;
            self.run_slice(&mut code, &mut reach, budget);
            result(&reach, changes)
        });
        (results.collect(), code.translated())
    }

    fn ram(&self) -> Ram {
        let mut ram = Ram::new(0, (FRAMES.len() * PAGE) as u64).expect("there is room for RAM");
        let mut bytes = PATTERN.clone();
        bytes[..CODE_PAGES * PAGE].fill(0);
        bytes[self.start..][..self.code.len()].copy_from_slice(&self.code);
        (FRAMES.iter().zip(bytes.chunks(PAGE))).for_each(|(&frame, page)| ram.fill(frame, page));
        ram
    }

    fn warm(&self, code: &mut CodeCache, reach: &mut Reach, round: usize) {
        code.cool();
        let (mut at, mut number) = (0, round);
        while let Some(low) = self.code.get(at) {
            let pc = self.origin + (self.start + at) as u64;
            let page = reach.cache.tlb.code_page(pc).expect("the code is mapped");
            let is_access =
                (code.instruction(page, pc, reach.ram)).is_some_and(|it| it.op.size() != 0);
            number += usize::from(is_access);
            if self.cold == 0 || !number.is_multiple_of(self.cold) {
                code.warm(page, pc, false);
            }
            at += if low & 3 == 3 { 4 } else { 2 };
        }
    }

    /// As the machine's: it ends with the first taken jump that uses up the budget.
    fn run_slice(&self, code: &mut CodeCache, reach: &mut Reach, mut budget: i64) {
        let start = self.origin + self.start as u64;
        loop {
            // Either may stop where it could go on, as the interpreter does at the end of a page.
            while let Some(page) = reach.cache.tlb.code_page(reach.hart.pc)
                && let retired @ 1.. = code.run(page, reach, budget)
            {
                budget -= retired as i64;
            }
            let (pc, hart) = (reach.hart.pc, &mut *reach.hart);
            let page = reach.cache.tlb.code_page(pc);
            let mut inst = page.and_then(|page| code.instruction(page, pc, reach.ram).copied());
            if let Some(page) = page.filter(|_| inst.is_none() && pc == self.origin + PAGE_SIZE - 2)
            {
                let low = (reach.ram.word(FRAMES[0] * PAGE + PAGE - 8) >> 48) as u32;
                let bits = low | (reach.ram.word(FRAMES[1] * PAGE) as u32) << 16;
                inst = decode(bits, Isa::ALL);
                // The machine makes an access there, which nothing here can.
                if inst.is_some_and(|it| it.op.class().is_local()) {
                    code.complete(page, bits);
                }
            }
            budget -= 1;
            let step = match inst {
                Some(inst) if inst.op.class().is_local() => {
                    if inst.op.class() == Class::Fence && inst.predecessors().contains(FenceSet::W)
                    {
                        reach.log.commit(&mut hart.buffer, reach.cache.now);
                    }
                    hart.step_locally(&inst, &Config::default(), true)
                }
                Some(_) => Step::System,
                None => {
                    (hart.pc, hart.retired) = (start, hart.retired + 1);
                    Step::Jumped
                }
            };
            match step {
                Step::Jumped if budget <= 0 => return,
                Step::Next | Step::Jumped => {}
                _ => drop(hart.advance(&inst.unwrap_or(Inst::new(Op::Addi)))),
            }
        }
    }
}

fn result(reach: &Reach, changes: u64) -> Result {
    let (buffer, mut fenced) = (&reach.hart.buffer, reach.hart.buffer.clone());
    ppo::ppo_04_fence(&mut fenced, FenceSet::RW, FenceSet::RW);
    let records = reach.log.stores().filter(|_| reach.undo == Undo::Possible);
    Result {
        hart: reach.hart.architectural_state(),
        retired: reach.hart.retired,
        data: reach.ram.bytes().to_vec(),
        changes: (reach.log.changes() != changes, reach.log.is_empty()),
        order: (buffer.floor(), fenced.floor(), buffer.fences),
        records: (records.map(|(it, _)| (it.offset, it.old, it.pc, it.size))).collect(),
    }
}

/// An integer or a float that is apt to be a special case.
pub fn value(choices: &mut Choices) -> u64 {
    const DOUBLES: [f64; 10] = [
        0.0,
        1.0,
        0.1,
        2.5,
        3e9,
        1e19,
        1e300,
        1e-300,
        f64::MIN_POSITIVE,
        f64::INFINITY,
    ];
    const SINGLES: [f32; 9] = [
        0.0,
        1.0,
        0.1,
        2.5,
        3e9,
        1e30,
        1e-30,
        f32::MIN_POSITIVE,
        f32::INFINITY,
    ];
    let (sign, near) = (
        u64::from(choices.byte() % 2),
        choices.pick(&[0, 0, 0, 1, -1, 1 << 22, 1 << 51]),
    );
    match choices.byte() % 8 {
        0 | 1 => choices.edge(),
        2 => choices.number(8),
        3 => choices.byte() as i8 as u64,
        4 | 5 => (choices.pick(&DOUBLES).to_bits() | sign << 63).wrapping_add_signed(near),
        _ => {
            (u64::from(choices.pick(&SINGLES).to_bits()) | sign << 31).wrapping_add_signed(near)
                | u64::MAX << 32
        }
    }
}

/// The operation with operands from these bits; `None` if they are reserved.
pub fn instruction(op: Op, bits: u32) -> Option<Inst> {
    let register = |shift: u32| Reg::x((bits >> shift) as u8 % 32);
    let wanted = Inst {
        rd: register(0),
        rs1: register(5),
        rs2: register(10),
        rs3: register(15),
        imm: match op.vector() {
            Some(_) => vector_fields(bits),
            None => bits.wrapping_mul(0x9e37_79b9) as i32 >> (bits >> 20 & 31),
        },
        uimm: (bits >> 15) as u8 % 32,
        rm: [7, 7, 7, 0, 1, 1, 2, 4][(bits >> 25) as usize % 8],
        ..Inst::new(op)
    };
    decode(encode(&wanted), Isa::ALL)
}

/// Accesses mostly start from these, which the program mostly leaves alone.
const BASES: [u8; 4] = [2, 8, 10, 20];

/// In `straight` code, which has long blocks, most are arithmetic on few registers.
fn statement(choices: &mut Choices, straight: bool) -> Vec<u8> {
    use Op::*;
    let kind = choices.byte() % 16;
    if straight && choices.byte() % 8 != 7 {
        let op = choices.pick(&[
            Addw, Addiw, Subw, Slliw, Srliw, Sraw, Add, Xor, And, Or, Slli, Srli, Mul, Sltu,
        ]);
        let mut inst = instruction(
            op,
            choices.number(4) as u32 | (0x5294 * u32::from(kind % 2)),
        )
        .unwrap_or(Inst::new(Addi));
        inst.rd = if BASES.contains(&inst.rd.number()) {
            Reg::x(21)
        } else {
            inst.rd
        };
        return encode(&inst).to_le_bytes().into();
    }
    let op = match kind {
        0 => {
            return (choices.number(2) as u16 & !2 | choices.pick(&[1, 1, 0]))
                .to_le_bytes()
                .into();
        }
        1..5 => choices.pick(&[Lb, Lhu, Lw, Ld, Ld, Fld, Flw, Sb, Sh, Sw, Sd, Sd, Fsd, Fsw]),
        5 | 6 => choices.pick(&[Beq, Bne, Blt, Bge, Bltu, Bgeu, Jal]),
        7 => choices.pick(&[Jal, Jalr, Addi, Addi]),
        8 => choices.pick(&[Fence, Fence, LrW, ScW, LrD, ScD, AmoaddW, Csrrw, Csrrs]),
        9 => choices.pick(Op::ALL),
        10 => choices.pick(&[Vsetivli, Vle8V, Vle32V, Vse8V, Vse64V, AmocasW, SwRl, LwAq]),
        _ => choices.pick(&Op::ALL[..Op::COMMON]),
    };
    let mut inst = instruction(op, choices.number(4) as u32).unwrap_or(Inst::new(Addi));
    let link = Reg::x(choices.pick(&[0, 1, 1, 5, 6]));
    match inst.op.class() {
        Class::Branch | Class::Jal => {
            (inst.rd, inst.imm) = (link, 2 * i32::from(choices.byte() as i8 / 2))
        }
        Class::Jalr => {
            (inst.rd, inst.rs1, inst.imm) =
                (link, Reg::x(choices.pick(&[1, 1, 5, 6])), inst.imm % 2)
        }
        Class::Csr => inst.imm = choices.pick(&[1, 1, 2, 3, VL.into()]),
        // Few random types are supported.
        Class::Configure => inst.imm = i32::from(choices.byte() & !0x24) << 20,
        Class::VectorLoad | Class::VectorStore => inst.rs1 = Reg::x(choices.pick(&BASES)),
        _ if inst.op.size() != 0 && choices.byte() % 8 != 7 => {
            inst.rs1 = Reg::x(choices.pick(&BASES));
            inst.imm = i32::from(choices.byte() as i8 / 4) * choices.pick(&[8, 8, 4, 1]);
        }
        _ => {}
    }
    if BASES.contains(&(inst.rd.index() as u8)) && choices.byte() % 8 != 7 {
        inst.rd = Reg::x(inst.rd.number() + 1);
    }
    encode(&inst).to_le_bytes().into()
}

pub fn case(data: &[u8]) -> Case {
    const LONGEST: usize = 1200;
    let choices = &mut Choices(data);
    let mut case = Case {
        origin: choices.pick(&ORIGINS),
        start: choices.pick(&[0, 200, PAGE - 402, PAGE - 100, PAGE - 30]),
        undo: choices.pick(&[Undo::Possible, Undo::Never]),
        budgets: (0..4)
            .map(|_| choices.pick(&[300, 1, 2, 17, 64, 999]))
            .collect(),
        cold: choices.pick(&[0, 0, 7]),
        limit: choices.pick(&[1 << 20, 1 << 20, 8000]),
        ..Case::new(&[])
    };
    case.hart.float_state =
        choices.pick(&[FloatState::Dirty, FloatState::Dirty, FloatState::Clean]);
    (case.hart.fflags, case.hart.frm) =
        (choices.pick(&[0, 0, 1]), choices.pick(&[0, 0, 0, 0, 1, 5]));
    let values: Vec<u64> = (0..12).map(|_| value(choices)).collect();
    for (number, register) in case.hart.registers.iter_mut().enumerate().skip(1) {
        *register = values[number % values.len()];
    }
    for base in BASES {
        let offset = choices.pick(&[512, 2048, 4096, 4088, 8192, 8200, 10_000, 10_003, 12_280]);
        case.hart.registers[usize::from(base)] = case.data().wrapping_add(offset);
    }
    let straight = choices.byte() % 3 == 2;
    while !choices.is_spent() && case.code.len() < LONGEST {
        case.code.extend(statement(choices, straight));
    }
    case
}

/// Random instructions, translated and interpreted.
pub fn translator(data: &[u8]) {
    case(data).compare();
}
