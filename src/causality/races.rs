//! `--races`: runs the analysis as the guest goes, and keeps no record of the run.

use rustc_hash::FxHashMap;

use super::analysis::Analysis;
use super::images::{Code, Images};
use super::schedule::{Item, Schedule};
use super::{RaceReport, Suppressions};
use crate::allowance::Trust;
use crate::event::{Event, HartId, MAX_HARTS, Model};
use crate::isa::{Class, Inst, Reg};
use crate::machine::{Analyst, Platform};
use crate::rvwmo::Annotation;
use crate::source::Symbolizer;
use crate::trace::{Node, Recorder, Step};

/// Where a thread is.
#[derive(Clone, Copy, Default)]
struct Position {
    code: Code,
    has_jumped: bool,
    /// The user's latest jump.
    call: u64,
    /// How many calls are open within the library that the user has called.
    depth: u32,
    is_copying: bool,
}

/// Looks for data races in one run.
pub struct RaceDetector {
    recorder: Recorder,
    schedule: Schedule,
    analysis: Analysis,
    jump_targets: FxHashMap<u64, Code>,
    images: Images,
    /// That of each atomic instruction that has run.
    atomics: FxHashMap<u64, Trust>,
    /// By hart.
    threads: [u32; MAX_HARTS],
    positions: FxHashMap<u32, Position>,
}

impl RaceDetector {
    /// Code compiled for Ztso has no fences for its releases and acquires.
    pub fn new(compiled_for_tso: bool) -> Self {
        Self {
            recorder: Recorder::default(),
            schedule: Schedule::default(),
            analysis: Analysis::new(if compiled_for_tso {
                Model::Tso
            } else {
                Model::Rvwmo
            }),
            jump_targets: FxHashMap::default(),
            images: Images::default(),
            atomics: FxHashMap::default(),
            threads: std::array::from_fn(|hart| hart as u32),
            positions: FxHashMap::default(),
        }
    }

    /// The races of the run, which has ended.
    pub fn report(mut self, platform: &dyn Platform, suppressions: &Suppressions) -> RaceReport {
        let rest = std::mem::take(&mut self.recorder).into_execution();
        for (node, step) in rest.steps() {
            self.analyse(node, step.clone(), platform);
        }
        self.schedule
            .finish(|item, ahead_of| drop(self.analysis.take(item, ahead_of)));
        RaceReport::new(
            &self.analysis,
            &Symbolizer::new(&platform.images()),
            suppressions,
        )
        .with_processes(|thread| Some(platform.process_of(thread)?.id))
    }

    fn analyse(&mut self, node: Node, step: Step, platform: &dyn Platform) {
        // No program can rely on these, and they would order any two threads' first calls.
        if matches!(step, Step::Fence(_)) && step.pc().is_some_and(|pc| self.images.is_linker(pc)) {
            return;
        }
        let extra = match &step {
            Step::Access(access) if access.kind.is_atomic() => self
                .atomics
                .get(&access.pc)
                .map(|trust| trust.extra(access.kind)),
            _ => None,
        };
        let is_trusted = step
            .pc()
            .is_some_and(|pc| platform.is_trusted(pc) || self.images.is_stub(pc));
        let take = |item: &Item, ahead_of| drop(self.analysis.take(item, ahead_of));
        self.schedule.push(
            Item {
                node,
                step,
                is_trusted,
                extra: extra.unwrap_or(Annotation::empty()),
            },
            take,
        );
    }

    /// The address that an instruction is charged to.
    fn charge(&mut self, hart: HartId, pc: u64, inst: &Inst, platform: &dyn Platform) -> u64 {
        let position = self.positions.entry(self.threads[hart]).or_default();
        if position.has_jumped {
            let classify = || self.images.classify(pc, platform);
            let code = *self.jump_targets.entry(pc).or_insert_with(classify);
            match code {
                Code::User => (position.is_copying, position.depth) = (false, 0),
                // The lazy binder makes calls of its own, and then goes on with a jump.
                Code::Copier if position.depth == 0 => position.is_copying = true,
                _ => {}
            }
            position.code = code;
        }
        position.has_jumped = matches!(inst.op.class(), Class::Jal | Class::Jalr);
        if position.has_jumped && position.code == Code::User {
            position.call = pc;
        } else if position.has_jumped && inst.rd == Reg::RA {
            position.depth = position.depth.saturating_add(1);
        } else if position.has_jumped && inst.rs1 == Reg::RA {
            position.depth = position.depth.saturating_sub(1);
        }
        if inst.op.class().is_atomic() {
            let trust = || platform.code_region(hart, pc).trust;
            self.atomics.entry(pc).or_insert_with(trust);
        }
        if position.is_copying {
            position.call
        } else {
            pc
        }
    }

    fn switch(&mut self, hart: HartId, thread: u32) {
        self.threads[hart] = thread;
        // With new registers, as for a signal handler, the thread may be anywhere.
        let position = self.positions.entry(thread).or_default();
        (position.has_jumped, position.code) = (true, Code::Runtime);
    }
}

impl Analyst for RaceDetector {
    fn study(&mut self, events: &[Event], platform: &dyn Platform) {
        for &(mut event) in events {
            match &mut event {
                Event::Execute { hart, pc, inst } => *pc = self.charge(*hart, *pc, inst, platform),
                &mut Event::Switch { hart, thread } => self.switch(hart, thread),
                _ => {}
            }
            self.recorder.record(&event);
        }
        while let Some((node, step)) = self.recorder.take_settled() {
            self.analyse(node, step, platform);
        }
    }
}
