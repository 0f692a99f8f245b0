use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::isa::{decode, disassemble, meaning};

const ORIGIN: u64 = 0x1000;

fn instructions(lines: &[&str]) -> Vec<Inst> {
    let code = assemble(lines, ORIGIN, Isa::LITMUS).unwrap().code;
    let words = code.chunks(4).map(|word| word.try_into().unwrap());
    let insts = words.map(|word| decode(u32::from_le_bytes(word), Isa::LITMUS).unwrap());
    insts.collect()
}

/// Assembles lines separated by `|`, and disassembles them the same way.
fn listing(source: &str) -> String {
    let insts = instructions(&source.split('|').collect::<Vec<_>>());
    let addresses = (ORIGIN..).step_by(4);
    let lines = insts
        .iter()
        .zip(addresses)
        .map(|(i, pc)| disassemble(i, pc));
    lines.collect::<Vec<_>>().join("|")
}

#[test]
fn spellings_of_herd_and_gnu_are_read() {
    for (source, expected) in [
        ("\tADDI X5 , x0 , -0X10 # sixteen", "li t0,-16"),
        ("add a0,a1,5 // an addi", "addi a0,a1,5"),
        ("lw x5, ( fp )", "lw t0,0(s0)"),
        ("lr.w.aq.rl x5,0(x6)", "lr.w.aqrl t0,(t1)"),
        ("AMOSWAP.D.RL x5,x7,(x6)", "amoswap.d.rl t0,t2,(t1)"),
        (
            "lw.aq x5,4(x6)|sb.rl x5,-1(x6)",
            "lw.aq t0,4(t1)|sb.rl t0,-1(t1)",
        ),
        ("fence|fence RW, w|fence.tso", "fence|fence rw,w|fence.tso"),
        (
            "jalr x0,x10,0|jalr a0|jalr t0,8(a0)",
            "jr a0|jalr a0|jalr t0,8(a0)",
        ),
        (
            "fcvt.w.d a0,f1,RTZ|fneg.s f1,f2",
            "fcvt.w.d a0,ft1,rtz|fneg.s ft1,ft2",
        ),
        (
            "csrrs a0,MHARTID,x0|csrw 0x3b1,3",
            "csrr a0,mhartid|csrwi pmpaddr1,3",
        ),
        ("a: b : bgt a0,a1,b|j c|c:", "blt a1,a0,0x1000|j 0x1008"),
        ("1: j 1f|1: j 1b|j .-8", "j 0x1004|j 0x1004|j 0x1000"),
        ("la a0,end+4|end:", "auipc a0,0x0|addi a0,a0,12"),
        ("f: call f", "auipc ra,0x0|jalr ra"),
        (
            "x: lui a0,%hi(x+2048)|lw a0,%lo(x+2048)(a0)",
            "lui a0,0x2|lw a0,-2048(a0)",
        ),
        ("ret|.balign 8|ret", "ret|nop|ret"),
    ] {
        assert_eq!(listing(source), expected);
    }
}

#[test]
fn data_and_labels_are_laid_out_in_order() {
    let lines = [
        ".byte 1,-1",
        ".align 2",
        "x: .word 2",
        "y: .dword x",
        ".zero 1",
    ];
    let assembly = assemble(&lines, ORIGIN, Isa::ALL).unwrap();
    let code = [1, 255, 0, 0, 2, 0, 0, 0, 4, 0x10, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(assembly.code, code);
    let labels = [("x".to_owned(), 0x1004), ("y".to_owned(), 0x1008)];
    assert_eq!(assembly.labels, labels.into());
}

#[test]
fn li_builds_any_value() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let edges = (0..64).flat_map(|bit| {
        [-2049, -2048, -1, 0, 1, 2047, 2048].map(|near: i64| near.wrapping_add(1 << bit))
    });
    let random = (0..1000).map(|_| rng.random::<i64>() >> rng.random_range(0..64));
    for value in edges.chain(random).flat_map(|value| [value, !value]) {
        for text in [format!("li a0,{value}"), format!("li a0,{value:#x}")] {
            let insts = instructions(&[&text]);
            let run = |a0, inst: &Inst| meaning::integer(inst.op, a0, 0, inst.imm);
            assert_eq!(insts.iter().fold(0, run), value as u64, "{text}");
            assert!(insts.len() <= 8, "{text}");
        }
    }
}

#[test]
fn mistakes_are_placed_and_explained() {
    for (line, column, message) in [
        ("bne x5,x0, LC01", 12, "undefined label `LC01`"),
        ("  frob x1", 3, "`frob` is an unknown instruction"),
        ("start: nop", 1, "label `start` is defined twice"),
        ("add x1,x2", 1, "`add` takes 3 operands, not 2"),
        (
            "add x1,x32,x3",
            8,
            "expected an integer register, found `x32`",
        ),
        ("add x1,,x3", 8, "expected an integer register"),
        (
            "ori x1,x0,2048",
            11,
            "expected a number from -2048 to 2047, found `2048`",
        ),
        ("lr.w x1,4(x2)", 9, "this instruction takes no offset"),
        ("lw.aq x1,0(x2)", 1, "`lw.aq` needs the Zalasr extension"),
        ("mul x1,x2,x3", 1, "`mul` needs the M extension"),
        (
            "fence rw,x",
            10,
            "expected some of the letters iorw, found `x`",
        ),
        (
            "beqz x1,.+4096",
            9,
            "`.+4096` is beyond this jump's reach of 4096 bytes",
        ),
        (
            "li x1,0x10000000000000000",
            7,
            "`0x10000000000000000` does not fit in 64 bits",
        ),
        (
            ".zero 16777216",
            1,
            "the program exceeds the limit of 16777216 bytes",
        ),
    ] {
        let error = assemble(&["start: nop", line], ORIGIN, "rv64ia".parse().unwrap()).unwrap_err();
        assert_eq!(
            (error.line, error.column, &*error.message),
            (1, column, message)
        );
    }
    for line in [
        "add.aq x1,x2,x3",
        "lw.rl x1,0(x2)",
        "sw.aq x1,0(x2)",
        "flw.aq f1,0(x2)",
    ] {
        assert!(assemble(&[line], ORIGIN, Isa::LITMUS).is_err(), "{line}");
    }
}

#[test]
fn scrambled_lines_give_code_or_an_error_within_the_line() {
    let pieces = "li |la |j |lw |sc.w.aq |csrw |fence |.balign |.dword |x1|f1|,|,|(|)|:|-|+|.|0|1|0x|\
                  1b|9223372036854775808|%lo(|%hi(|é|\u{a0}|\0| |#";
    let pieces: Vec<_> = pieces.split('|').collect();
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for _ in 0..50_000 {
        let line: String = (0..rng.random_range(1..8))
            .map(|_| pieces[rng.random_range(0..pieces.len())])
            .collect();
        if let Err(error) = assemble(&[&line], u64::MAX - 3, Isa::LITMUS) {
            assert!(error.column <= line.chars().count() + 1, "{line:?}");
            assert!(!error.message.contains(char::is_control), "{line:?}");
        }
    }
}
