//! Random code on the bare-metal board: instructions, CSRs, page tables and devices.

use super::choices::{Choices, vector_fields};
use super::runs;
use crate::bare::RAM_BASE;
use crate::isa::{Class, Inst, Op, Reg, encode};

const DATA: u64 = RAM_BASE + 0x1_0000;
const PAGE_TABLE: u64 = RAM_BASE + 0x2_0000;
const SV39: u64 = 8 << 60;
/// Valid, readable, writable, executable, accessed and dirty.
const LEAF: u64 = 0xcf;
const USER: u64 = 0x10;

/// Addresses in RAM and devices, and words that mean something to a CSR, a walk or a device.
#[rustfmt::skip]
const VALUES: &[u64] = &[
    DATA, DATA + 0xffc, RAM_BASE + 0x100, RAM_BASE + runs::MEMORY - 4, PAGE_TABLE, PAGE_TABLE + 0x10,
    0x4020_0000, 0x4020_2000, 0x10_0000, 0x200_0000, 0x200_4000, 0x200_bff8, 0x1000_0000,
    0xc00_0028, 0xc00_2000, 0xc20_0000, 0xc20_0004,
    SV39 | PAGE_TABLE >> 12, 9 << 60 | PAGE_TABLE >> 12, 1 << 63,
    PAGE_TABLE >> 2 | 1, DATA >> 2 | LEAF, RAM_BASE >> 2 | LEAF | USER,
    0x5555, 0x800, 0x2_0800, 0xaaa, 8, 0x400, 2 << 60 | 0x5f, 0x0101 << 48 | 0x41, 1 << 56,
];

const CSRS: &str = "fflags frm fcsr sstatus sie stvec scounteren senvcfg sepc scause sip stimecmp \
    satp mstatus misa medeleg mideleg mie mtvec mcounteren menvcfg mcountinhibit mepc mip tselect \
    tdata1 tdata2 tcontrol mcycle minstret cycle time instret pmpcfg0 pmpcfg2 pmpaddr0 pmpaddr1";

const ENTER_SUPERVISOR_MODE: &str =
    "li t0, 0x800\ncsrs mstatus, t0\nla t0, 1f\ncsrw mepc, t0\nmret\n1:";

/// Both harts run the generated body for ever. A trap skips an instruction or starts it again.
pub fn board(data: &[u8]) {
    let mut choices = Choices(data);
    let (model, seed) = runs::model_and_seed(&mut choices);
    let mut body = String::new();
    while !choices.is_spent() {
        body += &(statement(&mut choices) + "\n");
    }
    let (table_entry, ram_entry) = (PAGE_TABLE >> 2 | 1, RAM_BASE >> 2 | LEAF);
    let source = format!(
        "   csrr tp, mhartid
            la t0, trap
            csrw mtvec, t0
            li t0, 0x2200
            csrs mstatus, t0
            vsetivli zero, 3, e32, m1, tu, mu
            li t0, -1
            csrw pmpaddr15, t0
            li t0, 0x1f00000000000000
            csrw pmpcfg2, t0
            li a5, {PAGE_TABLE}
            li t0, {LEAF}
            sd t0, 0(a5)
            li t0, {table_entry}
            sd t0, 8(a5)
            li t0, {ram_entry}
            sd t0, 16(a5)
            la a4, tohost
            la a3, body
            li s0, {DATA}
            addi s1, s0, 64
            mv a2, s0
            j body
        trap:
            csrr t6, mepc
            addi t6, t6, 4
            la t5, body
            bltu t6, t5, 1f
            la t4, end
            bltu t6, t4, 2f
        1:  mv t6, t5
        2:  csrw mepc, t6
            mret
        body:
            {body}
            tail body
        end:
            .balign 8
        tohost: .dword 0
        fromhost: .dword 0"
    );
    runs::compare(&runs::guest(&source, RAM_BASE).model(model), seed);
}

fn statement(choices: &mut Choices) -> String {
    let [a, b] = registers(choices);
    match choices.byte() % 16 {
        0 | 1 => format!("li {a}, {:#x}", choices.pick(VALUES)),
        2 => format!("li {a}, {:#x}", choices.edge()),
        3 => format!(".word {:#x}", choices.number(4)),
        4 => format!(".half {:#x}, {:#x}", choices.number(2), choices.number(2)),
        5 | 6 => {
            let csr = choices.pick(&CSRS.split(' ').collect::<Vec<_>>());
            let operation = choices.pick(&["csrrw", "csrrs", "csrrc"]);
            format!("{operation} {a}, {csr}, {b}")
        }
        7 => match choices.byte() % 4 {
            0 => format!(
                "li t0, {:#x}\ncsrw satp, t0\nsfence.vma\n{ENTER_SUPERVISOR_MODE}",
                SV39 | PAGE_TABLE >> 12
            ),
            1 => choices.pick(&["wfi", "fence.i", "fence", "wrs.nto"]).into(),
            // `tp` holds the hart's number.
            2 => format!("beqz tp, 1f\n{}\n1:", instruction(choices, a, b)),
            _ => format!("add {a}, {b}, tp"),
        },
        8..12 => {
            let accesses = ["ld", "sd", "lw", "sw", "lbu", "sb", "lh", "sh"];
            let offset = choices.pick(&[0, 8, 4, 1, 2, 5, 16, -4]);
            format!("{} {a}, {offset}({b})", choices.pick(&accesses))
        }
        _ => instruction(choices, a, b),
    }
}

/// So few registers that instructions depend on each other.
fn registers(choices: &mut Choices) -> [Reg; 2] {
    let byte = choices.byte();
    [byte & 7, byte >> 3 & 7].map(|number| Reg::x(8 + number))
}

fn instruction(choices: &mut Choices, rd: Reg, rs1: Reg) -> String {
    let op = choices.pick(Op::ALL);
    let ([rs2, rs3], flags, imm) = (registers(choices), choices.byte(), choices.byte());
    let is_atomic = op.class().is_atomic();
    let inst = Inst {
        rd,
        rs1,
        rs2,
        rs3,
        imm: match op.class() {
            Class::Branch | Class::Jal => i32::from(imm as i8 >> 3) * 4,
            Class::Configure => i32::from(imm & !0x24) << 20,
            class if class.is_vector() => vector_fields(u32::from_le_bytes([imm, flags, 0, 0])),
            _ => (imm as i8).into(),
        },
        rm: flags & 7,
        aq: is_atomic && flags & 8 != 0,
        rl: is_atomic && flags & 16 != 0,
        ..Inst::new(op)
    };
    format!(".word {:#x}", encode(&inst))
}
