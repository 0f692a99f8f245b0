//! Holds back one hart's steps until their accesses have times, then checks them in program order.

use std::collections::{BTreeMap, VecDeque};

use super::access::{Access, Bound, NEVER};
use super::history::Store;
use super::ppo::{ProgramOrder, Reordering};
use super::reads_from::Load;
use super::span::Span;
use crate::event::{AccessKind, Model, OrderTime};
use crate::isa::vector::Setup;
use crate::isa::{Inst, Op};

/// How many checked accesses are kept so that a violation can describe them.
const KEPT_ACCESSES: usize = 2048;

#[derive(Clone, Copy)]
pub enum Step {
    Execute(Inst),
    Vector(Setup, u8),
    /// The hart's next access.
    Access,
    Signal {
        output: bool,
        time: OrderTime,
    },
    KernelFence,
    Switch,
}

pub struct Hart {
    /// The latest instruction.
    pub pc: u64,
    pub inst: Inst,
    order: ProgramOrder,
    /// Empty, or starts with an access that has no time yet.
    steps: VecDeque<Step>,
    /// In program order. The first `checked` have left `steps`.
    accesses: VecDeque<Access>,
    checked: usize,
    /// By the index of an unchecked load.
    sources: BTreeMap<u64, Vec<(Span, Store)>>,
}

impl Hart {
    pub fn new(model: Model) -> Self {
        Self {
            pc: 0,
            inst: Inst::new(Op::Addi),
            order: ProgramOrder::new(model),
            steps: VecDeque::new(),
            accesses: VecDeque::new(),
            checked: 0,
            sources: BTreeMap::new(),
        }
    }

    pub fn step(&mut self, step: Step) -> Result<(), Reordering> {
        if self.steps.is_empty() {
            return self.check(step);
        }
        self.steps.push_back(step);
        Ok(())
    }

    pub fn issue(&mut self, access: Access) {
        if self.checked > KEPT_ACCESSES {
            self.accesses.pop_front();
            self.checked -= 1;
        }
        self.accesses.push_back(access);
        self.steps.push_back(Step::Access);
    }

    pub fn latest(&self) -> Option<&Access> {
        self.accesses.back()
    }

    /// The oldest access with no time, and how many steps wait for it.
    pub fn backlog(&self) -> Option<(&Access, usize)> {
        Some((self.accesses.get(self.checked)?, self.steps.len()))
    }

    pub fn access(&self, index: u64) -> Option<&Access> {
        self.accesses.get(self.position(index)?)
    }

    pub fn outstanding(&mut self, index: u64) -> Option<&mut Access> {
        let access = self.accesses.get_mut(self.position(index)?)?;
        (access.time == NEVER && !access.cancelled).then_some(access)
    }

    pub fn note_overtaken(&mut self, index: u64, store: Bound) {
        if let Some(access) = self.outstanding(index) {
            access.overtaken_by.get_or_insert(store);
        }
    }

    pub fn note_source(&mut self, load: &Load, store: &Store) {
        if self.order.needs_source(load.place, store) {
            let sources = self.sources.entry(load.place.id.index).or_default();
            sources.push((load.span, *store));
        }
    }

    /// Checks the steps up to the next access that has no time.
    pub fn catch_up(&mut self) -> Result<(), Reordering> {
        while let Some(&step) = self.steps.front() {
            let waits = |access: &Access| access.time == NEVER && !access.cancelled;
            if matches!(step, Step::Access) && waits(&self.accesses[self.checked]) {
                break;
            }
            self.steps.pop_front();
            self.check(step)?;
        }
        Ok(())
    }

    /// Checks the rest, as if what is outstanding were performed after everything else.
    pub fn finish(&mut self) -> Result<(), Reordering> {
        for access in self.accesses.range_mut(self.checked..) {
            access.cancelled |= access.kind == AccessKind::Sc && access.time == NEVER;
        }
        while let Some(step) = self.steps.pop_front() {
            self.check(step)?;
        }
        Ok(())
    }

    fn check(&mut self, step: Step) -> Result<(), Reordering> {
        match step {
            Step::Execute(inst) => self.order.execute(&inst),
            Step::Vector(setup, vlenb) => self.order.vector(setup, vlenb),
            Step::KernelFence => self.order.kernel_fence(),
            Step::Switch => self.order.switch(),
            Step::Signal { output, time } => self.order.signal(output, time)?,
            Step::Access => {
                let access = &self.accesses[self.checked];
                self.checked += 1;
                let sources = self.sources.remove(&access.id.index).unwrap_or_default();
                if !access.cancelled {
                    self.order.access(access, &sources)?;
                }
            }
        }
        Ok(())
    }

    fn position(&self, index: u64) -> Option<usize> {
        // Indices usually have no gaps.
        let back = self.latest()?.id.index.checked_sub(index)?;
        let guess = (self.accesses.len() - 1).checked_sub(back as usize);
        if guess.is_some_and(|at| self.accesses[at].id.index == index) {
            return guess;
        }
        self.accesses
            .binary_search_by_key(&index, |access| access.id.index)
            .ok()
    }
}
