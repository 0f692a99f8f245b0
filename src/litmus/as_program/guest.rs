//! Builds the guest of a test.
//!
//! Each thread runs on a hart of its own in S-mode, where Sv39 gives its code and the locations the
//! very addresses that the test was compiled for. To warm up, a hart first maps the locations to
//! private memory. No barrier starts the threads. Each saves its observed registers as it ends, and
//! the last prints every probe as eight bytes.

use std::collections::{BTreeMap, BTreeSet};

use super::elf::{self, Segment};
use super::{Error, Sites, warm_up};
use crate::bare::RAM_BASE;
use crate::isa::assembler::assemble;
use crate::isa::{Isa, Reg};
use crate::litmus::compile::Program;
use crate::litmus::goal::Source;
use crate::litmus::layout::{CODE_STRIDE, DATA_BASE, Layout};
use crate::litmus::syntax::{Type, register_at, register_name};
use crate::rvwmo::Config;

/// How often a warm thread has run before.
const WARM_RUNS: u64 = 150;

const PAGE: u64 = 4 << 10;
const MEGAPAGE: u64 = 2 << 20;

// The first megapage of RAM holds the start-up and collecting code, and then these.
const TOHOST: u64 = RAM_BASE + 0x10_0000;
const FROMHOST: u64 = TOHOST + 0x40;
const HOST_CALL: u64 = TOHOST + 0x80;
const FINISHED: u64 = TOHOST + PAGE;
/// A page for each hart: its registers by index, and then how many warm-up runs are left.
const OWN: u64 = RAM_BASE + 0x11_0000;
const RUNS_LEFT: u64 = 64 * 8;
const TABLES: u64 = RAM_BASE + 0x15_0000;
const OUTPUT: u64 = RAM_BASE + 0x1d_8000;

/// Where the threads' code lies in RAM. The shared locations follow, and then each hart's copy.
const CODE: u64 = RAM_BASE + MEGAPAGE;

fn code_size(program: &Program) -> u64 {
    (program.threads.len() as u64 * CODE_STRIDE).next_multiple_of(MEGAPAGE)
}

fn data_size(program: &Program) -> u64 {
    let last = program.layout.words().last().unwrap_or(DATA_BASE);
    (last + 8 - DATA_BASE).next_multiple_of(MEGAPAGE)
}

/// Where the locations lie in RAM. View 0 is the shared one, and view `hart + 1` a private one.
fn data(program: &Program, view: usize) -> u64 {
    CODE + code_size(program) + view as u64 * data_size(program)
}

pub fn ram_size(program: &Program) -> u64 {
    data(program, program.threads.len() + 1) - RAM_BASE
}

/// An ELF file. The guest exits with 1 if it ends in one of the `failing` states.
pub fn build(
    program: &Program,
    config: &Config,
    sites: Sites,
    failing: &[&[u64]],
) -> Result<Vec<u8>, Error> {
    let memories = match sites {
        Sites::Cold => vec![None; program.threads.len()],
        Sites::Warm => warm_up::memories(program, config),
    };
    let spare = register_name(spare_register(program).ok_or("the test observes every register")?);
    let common = code_segment(
        &common_code(program, &spare, failing),
        RAM_BASE,
        RAM_BASE,
        TOHOST - RAM_BASE,
    )?;
    let (entry, collect) = (common.labels["_start"], common.labels["collect"]);
    let mut segments = vec![common, page_tables(program)];
    let symbols = [("tohost".into(), TOHOST), ("fromhost".into(), FROMHOST)];
    segments.push(data_segment(TOHOST, TOHOST, vec![0; 0x100], symbols.into()));
    for (thread, memory) in memories.iter().enumerate() {
        let text = thread_code(program, thread, memory.as_deref(), &spare, collect);
        let physical = CODE + thread as u64 * CODE_STRIDE;
        segments.push(code_segment(
            &text,
            Layout::code_address(thread),
            physical,
            CODE_STRIDE,
        )?);
    }
    for (name, address, bytes) in program.layout.locations() {
        let physical = data(program, 0) + (address - DATA_BASE);
        let labels = [(format!("location_{name}"), address)].into();
        segments.push(data_segment(
            address,
            physical,
            program.memory[bytes].to_vec(),
            labels,
        ));
    }
    Ok(elf::write(entry, &segments))
}

fn code_segment(text: &str, address: u64, physical: u64, room: u64) -> Result<Segment, Error> {
    let lines: Vec<&str> = text.split(['\n', ';']).collect();
    let assembly = assemble(&lines, address, Isa::ALL)?;
    if assembly.code.len() as u64 > room {
        return Err("the test is too large to run as a program".into());
    }
    Ok(Segment {
        is_code: true,
        ..data_segment(address, physical, assembly.code, assembly.labels)
    })
}

fn data_segment(
    address: u64,
    physical: u64,
    bytes: Vec<u8>,
    labels: BTreeMap<String, u64>,
) -> Segment {
    Segment {
        address,
        physical,
        bytes,
        is_code: false,
        labels,
    }
}

/// Each view has a root and a table for the second gigabyte. The first table serves them all: it
/// maps address 0, where `ret` leads, to the start of RAM.
fn page_tables(program: &Program) -> Segment {
    const LEAF: u64 = 0xcf;
    const BRANCH: u64 = 1;
    let views = program.threads.len() + 1;
    let mut bytes = vec![0; (1 + 2 * views) * PAGE as usize];
    let mut set = |table: u64, index: u64, physical: u64, flags: u64| {
        let offset = (table - TABLES + index % 512 * 8) as usize;
        bytes[offset..][..8].copy_from_slice(&(physical >> 2 | flags).to_le_bytes());
    };
    set(TABLES, 0, RAM_BASE, LEAF);
    for view in 0..views {
        let (root, table) = (root(view), root(view) + PAGE);
        set(root, 0, TABLES, BRANCH);
        set(root, 1, table, BRANCH);
        set(root, 2, RAM_BASE, LEAF);
        let code = (Layout::code_address(0), CODE, code_size(program));
        for (address, physical, size) in
            [code, (DATA_BASE, data(program, view), data_size(program))]
        {
            for offset in (0..size).step_by(MEGAPAGE as usize) {
                set(
                    table,
                    (address + offset) / MEGAPAGE,
                    physical + offset,
                    LEAF,
                );
            }
        }
    }
    data_segment(TABLES, TABLES, bytes, BTreeMap::new())
}

fn root(view: usize) -> u64 {
    TABLES + (1 + 2 * view as u64) * PAGE
}

fn switch_to(view: usize) -> String {
    const SV39: u64 = 8 << 60;
    format!(
        "li t0, {}; csrw satp, t0; sfence.vma\n",
        (SV39 | (root(view) / PAGE)) as i64
    )
}

fn observed(program: &Program) -> impl Iterator<Item = (usize, Reg)> {
    program
        .goal
        .probes
        .iter()
        .filter_map(|probe| match probe.source {
            Source::Register { thread, register } => Some((thread, register)),
            Source::Memory { .. } => None,
        })
}

/// One whose final value nobody asks for. If a thread loads into it, the thread would wait for that.
fn spare_register(program: &Program) -> Option<Reg> {
    let written = program
        .threads
        .iter()
        .fold(0, |set, code| set | code.written);
    let free = (1..32)
        .map(Reg::x)
        .filter(|&it| observed(program).all(|(_, seen)| seen != it));
    free.max_by_key(|it| (written >> it.index() & 1 == 0, it.index()))
}

fn own(thread: usize) -> u64 {
    OWN + thread as u64 * PAGE
}

/// Where a thread's own start-up code lies, behind the test's.
fn thread_start(program: &Program, thread: usize) -> u64 {
    (Layout::code_address(thread) + program.threads[thread].bytes.len() as u64) + 4
}

fn common_code(program: &Program, spare: &str, failing: &[&[u64]]) -> String {
    /// The floating-point and vector units are on, and `mret` enters S-mode.
    const STATUS: u64 = 1 << 13 | 1 << 11 | 1 << 9;
    /// S-mode may use the cache-block instructions.
    const ENVIRONMENT: u64 = 0xf0;
    let mut text = format!(
        "returned: csrr {spare}, sscratch; jr {spare}
        _start: li t0, -1; csrw pmpaddr0, t0; li t0, 0x1f; csrw pmpcfg0, t0
        li t0, {STATUS}; csrw mstatus, t0; li t0, {ENVIRONMENT}; csrw menvcfg, t0; {}",
        switch_to(0)
    );
    for thread in 0..program.threads.len() {
        let start = thread_start(program, thread);
        text +=
            &format!("li t0, {thread}; bne a0, t0, 1f; li t0, {start}; csrw mepc, t0; mret; 1:\n");
    }
    text += "park: wfi; j park\n collect:\n";
    let output = |index: usize| OUTPUT + 8 * index as u64;
    for (index, probe) in program.goal.probes.iter().enumerate() {
        let address = match probe.source {
            Source::Register { thread, register } => own(thread) + 8 * register.index() as u64,
            Source::Memory { address } => address,
        };
        let (load, output) = (load_of(probe.kind), output(index));
        text += &format!("li t0, {address}; {load} t1, 0(t0); li t0, {output}; sd t1, 0(t0)\n");
    }
    let length = 8 * program.goal.probes.len();
    text += &format!(
        "li t0, {HOST_CALL}; li t1, 64; sd t1, 0(t0); li t1, 1; sd t1, 8(t0)
        li t1, {OUTPUT}; sd t1, 16(t0); li t1, {length}; sd t1, 24(t0)
        li s0, {TOHOST}; sd t0, 0(s0); 1: ld t1, {}(s0); beqz t1, 1b; li a0, 1\n",
        FROMHOST - TOHOST
    );
    // A run that the filter drops may show the same state.
    for state in failing.iter().filter(|_| program.goal.filter.is_none()) {
        for (index, &value) in state.iter().enumerate() {
            let (output, value) = (output(index), value as i64);
            text += &format!("li t0, {output}; ld t0, 0(t0); li t1, {value}; bne t0, t1, 1f\n");
        }
        text += "li a0, 3; 1:\n";
    }
    text + "sd a0, 0(s0); j park"
}

fn load_of(kind: Type) -> &'static str {
    match (kind.size, kind.signed) {
        (1, true) => "lb",
        (1, false) => "lbu",
        (2, true) => "lh",
        (2, false) => "lhu",
        (4, true) => "lw",
        (4, false) => "lwu",
        _ => "ld",
    }
}

/// `warm_up` is the memory that each warm-up run starts from.
fn thread_code(
    program: &Program,
    thread: usize,
    warm_up: Option<&[u64]>,
    spare: &str,
    collect: u64,
) -> String {
    let (code, own) = (&program.threads[thread], own(thread));
    let bytes: String = code.bytes.iter().map(|it| format!(".byte {it};")).collect();
    let mut text = format!(
        "P{thread}: {bytes} j P{thread}_end\n P{thread}_start: la t0, P{thread}_end; csrw sscratch, t0\n"
    );
    let enter = format!("{} j P{thread}\n", set_registers(program, thread));
    if let Some(words) = warm_up {
        text += &switch_to(thread + 1);
        text += &format!(
            "li t0, {own}; li t1, {WARM_RUNS}; sd t1, {RUNS_LEFT}(t0)\n P{thread}_warm_up:\n"
        );
        for (address, &word) in program.layout.words().zip(words) {
            text += &format!("li t0, {address}; li t1, {}; sd t1, 0(t0)\n", word as i64);
        }
        text += &format!(
            "{enter} P{thread}_again: li t0, {own}; ld t1, {RUNS_LEFT}(t0); addi t1, t1, -1; sd t1, {RUNS_LEFT}(t0)
            beqz t1, 1f; j P{thread}_warm_up; 1: {}",
            switch_to(0)
        );
    }
    text += &format!("{enter} P{thread}_end:\n");
    if warm_up.is_some() {
        text += &format!(
            "li {spare}, {own}; ld {spare}, {RUNS_LEFT}({spare}); beqz {spare}, 1f; j P{thread}_again; 1:\n"
        );
    }
    text += &format!("li {spare}, {own}\n");
    let saved = observed(program).filter(|&(owner, _)| owner == thread);
    for (_, register) in saved {
        let store = if register.is_float() { "fsd" } else { "sd" };
        text += &format!(
            "{store} {}, {}({spare})\n",
            register_name(register),
            8 * register.index()
        );
    }
    let others = program.threads.len() - 1;
    text + &format!(
        "li t0, {FINISHED}; li t1, 1; amoadd.w.aqrl t1, t1, (t0); li t0, {others}; beq t0, t1, 2f
        1: wfi; j 1b; 2: li t0, {collect}; jr t0"
    )
}

/// Gives its initial value to each register that anything may have changed.
fn set_registers(program: &Program, thread: usize) -> String {
    const OURS: [u8; 5] = [5, 6, 10, 11, 12];
    let written = program.threads[thread].written;
    let mut changed: BTreeSet<u8> = (1..64)
        .filter(|it| written >> it & 1 != 0)
        .chain(OURS)
        .collect();
    changed.extend(spare_register(program).map(|it| it.index() as u8));
    let mut values: BTreeMap<u8, u64> = changed.into_iter().map(|index| (index, 0)).collect();
    let initial = program
        .registers
        .iter()
        .filter(|&&(owner, ..)| owner == thread);
    values.extend(initial.map(|&(_, register, value)| (register.index() as u8, value)));
    let mut text = String::from(if program.threads[thread].uses_fcsr {
        "csrwi fcsr, 0\n"
    } else {
        ""
    });
    // The floating-point registers come first, as they are set through t0.
    for (&index, &value) in values.iter().rev() {
        let (name, value) = (register_name(register_at(index)), value as i64);
        text += &match register_at(index).is_float() {
            true => format!("li t0, {value}; fmv.d.x {name}, t0\n"),
            false => format!("li {name}, {value}\n"),
        };
    }
    text
}
