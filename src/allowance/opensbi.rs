//! Recognises OpenSBI, and whether it has its fault.
//!
//! The boot hart sets a flag with no fence before it. The others wait for that flag and then read
//! their scratch space with no fence between, so they may see it empty and hang.

use super::functions::walk;
use super::known::OPENSBI_TEXTS;
use super::{Allowance, Runtime, Trust};
use crate::elf::Elf;
use crate::isa::{Class, FenceSet, Inst, Op, Reg};
use std::ops::Range;

/// Its start-up code is written in assembly, and lies within this many bytes of its entry.
const START_UP: u64 = 4096;

/// Its own code and constants lie below its payload.
const MAX_SIZE: usize = 2 << 20;

/// Where OpenSBI's code lies as linked and what it needs, if this image is OpenSBI.
pub fn find(elf: &Elf) -> Option<(Range<u64>, Trust)> {
    let bytes = super::functions::bytes_at(elf, elf.entry()..u64::MAX);
    let bytes = &bytes[..bytes.len().min(MAX_SIZE)];
    let place = |text: &&str| memchr::memmem::find(bytes, text.as_bytes());
    let places: Vec<usize> = OPENSBI_TEXTS.iter().filter_map(place).collect();
    // Its constants follow its code.
    let constants = *places.iter().min().filter(|_| places.len() >= 2)?;
    let trust = Trust {
        runtime: Runtime::All,
        allowance: waits_unfenced(elf).then_some(Allowance::OpenSbi),
    };
    Some((
        elf.entry()..elf.entry().saturating_add(constants as u64),
        trust,
    ))
}

/// Whether the start-up code polls a word, and goes on to its next load with no fence.
fn waits_unfenced(elf: &Elf) -> bool {
    let start_up = walk(elf, elf.entry()..elf.entry().saturating_add(START_UP));
    let code: Vec<Inst> = start_up.map(|step| step.inst).collect();
    let is_delay = |inst: &&Inst| {
        inst.rd == Reg::ZERO && inst.op == Op::Addi || matches!(inst.op, Op::Div | Op::Pause)
    };
    code.iter().enumerate().any(|(index, poll)| {
        let mut later = code[index + 1..].iter().skip_while(is_delay);
        let repeats = |it: &Inst| {
            it.op.class() == Class::Branch && it.imm < 0 && [it.rs1, it.rs2].contains(&poll.rd)
        };
        let orders_loads = |it: &Inst| {
            it.op.class() == Class::Fence
                && (it.predecessors() & it.successors()).contains(FenceSet::R)
        };
        poll.op.class() == Class::Load
            && later.next().is_some_and(repeats)
            && !(later.take_while(|it| it.op.class() != Class::Load)).any(orders_loads)
    })
}
