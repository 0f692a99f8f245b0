//! What a back end is given: the code of one page that has been decoded, in blocks, by address.

use super::runtime::LONGEST_BLOCK;
use crate::fast::page::{NONE, PAGE, Page, State};
use crate::isa::{Class, Inst, Reg};
use std::ops::Range;

#[derive(Clone, Copy)]
pub struct Instruction {
    pub inst: Inst,
    pub offset: u16,
    /// Its place among the page's entries.
    pub entry: u16,
    pub is_cold: bool,
    /// It is a store that has often been misaligned.
    pub is_misaligned: bool,
    /// Its second half, if that must be found at the start of the next page.
    pub on_next_page: Option<u16>,
}

/// Only its last instruction may jump.
pub struct Block {
    pub instructions: Range<usize>,
    /// It may be reached from outside the translation.
    pub is_entry_point: bool,
    /// Accesses from one register have often been on two pages, so each needs its own check.
    pub spans_pages: bool,
}

pub struct Plan {
    pub instructions: Vec<Instruction>,
    pub blocks: Vec<Block>,
    /// The block that starts at each halfword.
    starts: Box<[u16; PAGE / 2]>,
}

impl Instruction {
    /// The offset that follows it.
    pub fn next(&self) -> i32 {
        i32::from(self.offset) + i32::from(self.inst.len)
    }

    /// Where a branch or `jal` goes, from the start of the page.
    pub fn target(&self) -> Option<i32> {
        let is_direct = matches!(self.inst.op.class(), Class::Branch | Class::Jal);
        is_direct.then(|| i32::from(self.offset) + self.inst.imm)
    }

    pub fn may_jump(&self) -> bool {
        matches!(
            self.inst.op.class(),
            Class::Branch | Class::Jal | Class::Jalr
        )
    }

    /// Whether it calls or returns, or jumps to who knows where.
    pub fn leaves_function(&self) -> bool {
        let class = self.inst.op.class();
        class == Class::Jalr || class == Class::Jal && self.inst.rd != Reg::ZERO
    }
}

impl Plan {
    /// With `isolates_cold`, an access that is now cold keeps no other instruction from running.
    pub fn new(page: &Page, isolates_cold: bool) -> Self {
        let hints = &page.translations.hints;
        let mut is_target = [false; PAGE / 2];
        let mut instructions = Vec::with_capacity(page.entries.len());
        for (halfword, &entry) in page.index.iter().enumerate() {
            let Some(&(inst, state)) = page.details.get(usize::from(entry)) else {
                continue;
            };
            if matches!(state, State::Ready | State::Cold | State::Unlinked) {
                let offset = 2 * halfword as u16;
                is_target[halfword] |= page.entries[usize::from(entry)].position == 0;
                instructions.push(Instruction {
                    inst,
                    offset,
                    entry,
                    is_cold: state == State::Cold,
                    is_misaligned: hints.is_misaligned(offset),
                    on_next_page: page.overhang.filter(|_| page.overhangs(entry.into())),
                });
            }
        }
        let targets = instructions.iter().filter_map(Instruction::target);
        for offset in targets.chain(hints.arrivals()) {
            if let Some(is_target) = halfword(offset).map(|at| &mut is_target[at]) {
                *is_target = true;
            }
        }

        let (mut blocks, mut starts) = (Vec::<Block>::new(), Box::new([NONE; PAGE / 2]));
        for (number, this) in instructions.iter().enumerate() {
            let before = instructions[..number].last().filter(|before| {
                before.next() == i32::from(this.offset)
                    && !matches!(before.inst.op.class(), Class::Jal | Class::Jalr)
            });
            let borders_cold = isolates_cold && before.is_some_and(|it| it.is_cold || this.is_cold);
            let is_entry_point =
                before.is_none() || borders_cold || is_target[usize::from(this.offset / 2)];
            let follows_branch = before.is_some_and(|it| it.inst.op.class() == Class::Branch);
            let is_full = |block: &Block| block.instructions.len() == LONGEST_BLOCK;
            if is_entry_point || follows_branch || blocks.last().is_none_or(is_full) {
                starts[usize::from(this.offset / 2)] = blocks.len() as u16;
                blocks.push(Block {
                    instructions: number..number,
                    is_entry_point,
                    spans_pages: false,
                });
            }
            if let Some(block) = blocks.last_mut() {
                block.instructions.end += 1;
                block.spans_pages |= hints.spans_pages(this.offset);
            }
        }
        Self {
            instructions,
            blocks,
            starts,
        }
    }

    /// The block that starts at this offset from the start of the page.
    pub fn block_at(&self, offset: i32) -> Option<usize> {
        let block = self.starts[halfword(offset)?];
        (block != NONE).then_some(block.into())
    }

    pub fn instructions_of(&self, block: usize) -> &[Instruction] {
        &self.instructions[self.blocks[block].instructions.clone()]
    }

    /// The blocks from the head of each loop to its last jump back, if they call nothing.
    pub fn loops(&self) -> Vec<Range<usize>> {
        let (mut loops, mut first_free) = (Vec::<Range<usize>>::new(), 0);
        for block in 0..self.blocks.len() {
            let Some(last) = self.instructions_of(block).last() else {
                continue;
            };
            let head = last.target().and_then(|target| self.block_at(target));
            if last.leaves_function() {
                first_free = block + 1;
            } else if let Some(head) = head.filter(|head| (first_free..=block).contains(head)) {
                match loops.iter_mut().rev().find(|it| it.start == head) {
                    Some(known) => known.end = block + 1,
                    None => loops.push(head..block + 1),
                }
            }
        }
        loops
    }
}

fn halfword(offset: i32) -> Option<usize> {
    usize::try_from(offset)
        .ok()
        .filter(|&at| at < PAGE)
        .map(|at| at / 2)
}
