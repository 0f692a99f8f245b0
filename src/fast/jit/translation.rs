//! A page's translations, and what decides when it gets new ones.

use super::arena::Arena;
use super::plan::Plan;
use super::runtime::{self, Call, Cause};
use crate::fast::Undo;
use crate::fast::page::NONE;
use crate::memory::PAGE_SIZE;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Translating a page takes about as long as interpreting this many instructions, and this many
/// more for each that it has.
const PAGE_HEAT: u32 = 6000;
const INSTRUCTION_HEAT: u32 = 40;

/// A page that keeps changing waits at most this many doublings longer.
const MOST_DOUBLINGS: u32 = 12;

/// After this many needless exits, an instruction is translated with more care.
const NEEDLESS_EXITS: u8 = 32;

/// What a back end makes of a [`Plan`].
pub struct Code {
    pub bytes: Vec<u8>,
    /// Offsets into the page, each with that of its code in the arena.
    pub entry_points: Vec<(u16, u32)>,
    /// How many stores each block makes inline.
    pub stores: Vec<usize>,
    /// What the code passes to the interpreter. It holds their addresses.
    #[allow(clippy::vec_box)]
    pub calls: Vec<Box<Call>>,
}

pub struct Translation {
    arena: Arc<Arena>,
    table: usize,
    entry_points: Vec<(u16, u32)>,
    #[allow(clippy::vec_box)]
    _calls: Vec<Box<Call>>,
    first_cost: usize,
    /// The block of each of the page's entries.
    blocks: Vec<u16>,
}

#[derive(Default)]
pub struct Translations {
    by_undo: [Option<Translation>; 2],
    /// The page has gained nothing since this translation was made.
    is_current: [bool; 2],
    /// The time lost by not translating it, in interpreted instructions.
    heat: u32,
    /// How many translations it has had.
    made: u32,
    pub(super) hints: Hints,
}

/// How often translated code was left needlessly: at which offset, and why.
#[derive(Default)]
pub struct Hints(Vec<(u16, Cause, u8)>);

impl Translation {
    /// Opens the code, which is in the arena, to jumps.
    pub fn new(
        arena: Arc<Arena>,
        plan: &Plan,
        code: Code,
        table: usize,
        first_cost: usize,
    ) -> Self {
        let entries = plan.instructions.iter().map(|it| usize::from(it.entry) + 1);
        let mut blocks = vec![NONE; entries.max().unwrap_or(0)];
        for (block, &stores) in code.stores.iter().enumerate() {
            let instructions = plan.instructions_of(block);
            for instruction in instructions {
                blocks[usize::from(instruction.entry)] = block as u16;
            }
            let cold = instructions.iter().filter(|it| it.is_cold).count() as u64;
            let cost = runtime::cost(instructions.len(), stores) + cold * runtime::COLD_COST;
            arena.cost(first_cost + block).store(cost, Relaxed);
        }
        for &(offset, start) in &code.entry_points {
            arena.entry_point(table, offset).store(start, Relaxed);
        }
        Self {
            arena,
            table,
            entry_points: code.entry_points,
            _calls: code.calls,
            first_cost,
            blocks,
        }
    }

    #[inline(always)]
    pub fn arena(&self) -> &Arena {
        &self.arena
    }

    /// Where in the arena the code for `pc` starts.
    #[inline(always)]
    pub fn entry_point(&self, pc: u64) -> Option<usize> {
        let entry = self.arena.entry_point(self.table, (pc % PAGE_SIZE) as u16);
        Some(entry.load(Relaxed) as usize).filter(|&start| start != 0)
    }
}

impl Drop for Translation {
    fn drop(&mut self) {
        for &(offset, _) in &self.entry_points {
            self.arena.entry_point(self.table, offset).store(0, Relaxed);
        }
    }
}

impl Translations {
    #[inline(always)]
    pub(super) fn get(&self, undo: Undo) -> Option<&Translation> {
        self.by_undo[undo as usize].as_ref()
    }

    pub(super) fn replace(&mut self, undo: Undo, make: impl FnOnce() -> Translation) {
        // The old one leaves the table first.
        self.by_undo[undo as usize] = None;
        self.by_undo[undo as usize] = Some(make());
        self.is_current[undo as usize] = true;
        (self.heat, self.made) = (0, self.made + 1);
    }

    /// Drops them, but remembers how many there were: code that is rewritten again and again is
    /// translated ever more seldom.
    pub fn clear(&mut self) {
        *self = Self {
            made: self.made,
            ..Self::default()
        };
    }

    #[inline(always)]
    pub fn is_current(&self, undo: Undo) -> bool {
        self.is_current[undo as usize]
    }

    /// Notes that a new translation would cover more.
    #[inline]
    pub fn outdate(&mut self) {
        self.is_current = [false; 2];
    }

    /// Counts interpreted instructions. Tells whether the page, with so many entries, is now hot.
    #[inline(always)]
    pub fn add_heat(&mut self, heat: u32, entries: usize) -> bool {
        self.heat = self.heat.saturating_add(heat);
        let needed = PAGE_HEAT + INSTRUCTION_HEAT * entries as u32;
        self.heat >> self.made.min(MOST_DOUBLINGS) >= needed
    }

    /// Notes that an entry has become cold, or has stopped being so.
    #[inline]
    pub fn set_cold(&mut self, entry: usize, is_cold: bool) {
        for translation in self.by_undo.iter().flatten() {
            if let Some(&block) = translation.blocks.get(entry).filter(|&&it| it != NONE) {
                let cost = (translation.arena).cost(translation.first_cost + usize::from(block));
                let changed = match is_cold {
                    true => cost.load(Relaxed) + runtime::COLD_COST,
                    false => cost.load(Relaxed) - runtime::COLD_COST,
                };
                cost.store(changed, Relaxed);
            }
        }
    }

    /// Notes that translated code stopped at an instruction which the interpreter could run.
    #[cold]
    pub fn note_exit(&mut self, offset: u16, cause: Cause) {
        let hints = &mut self.hints.0;
        let at = hints.partition_point(|&(at, why, _)| (at, why) < (offset, cause));
        if hints
            .get(at)
            .is_none_or(|&(at, why, _)| (at, why) != (offset, cause))
        {
            hints.insert(at, (offset, cause, 0));
        }
        let count = &mut hints[at].2;
        *count = count.saturating_add(1);
        if *count
            == if cause == Cause::Jump {
                1
            } else {
                NEEDLESS_EXITS
            }
        {
            self.outdate();
        }
    }
}

impl Hints {
    /// The offsets that jumps have come to.
    pub fn arrivals(&self) -> impl Iterator<Item = i32> {
        let jumps = self.0.iter().filter(|hint| hint.1 == Cause::Jump);
        jumps.map(|hint| i32::from(hint.0))
    }

    pub fn is_misaligned(&self, offset: u16) -> bool {
        self.is_frequent(offset, Cause::Store)
    }

    pub fn spans_pages(&self, offset: u16) -> bool {
        self.is_frequent(offset, Cause::Group)
    }

    fn is_frequent(&self, offset: u16, cause: Cause) -> bool {
        let found = (self.0).binary_search_by_key(&(offset, cause), |&(at, why, _)| (at, why));
        found.is_ok_and(|at| self.0[at].2 >= NEEDLESS_EXITS)
    }
}
