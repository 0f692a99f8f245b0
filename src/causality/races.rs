//! `--races`: runs the analysis as the guest goes, and keeps no record of the run.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::analysis::Analysis;
use super::schedule::{Item, Schedule};
use super::{RaceReport, Suppressions};
use crate::event::{Event, HartId, MAX_HARTS, Model};
use crate::isa::Class;
use crate::machine::{Analyst, Platform};
use crate::source::Symbolizer;
use crate::trace::{Node, Recorder, Step};

/// Library functions whose accesses count as their caller's. Compilers call them for plain
/// assignments.
const COPIERS: [&str; 3] = ["memcpy", "memmove", "memset"];

/// What kind of code a jump leads to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Code {
    #[default]
    User,
    /// A stub that leads into a shared object. The dynamic linker races with its load by design.
    Stub,
    Copier,
    Runtime,
}

/// Where a thread is.
#[derive(Clone, Copy, Default)]
struct Position {
    code: Code,
    has_jumped: bool,
    /// The user's latest jump.
    call: u64,
    is_copying: bool,
}

/// Looks for data races in one run.
pub struct RaceDetector {
    recorder: Recorder,
    schedule: Schedule,
    analysis: Analysis,
    jump_targets: FxHashMap<u64, Code>,
    stubs: Vec<Range<u64>>,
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
            stubs: Vec::new(),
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
    }

    fn analyse(&mut self, node: Node, step: Step, platform: &dyn Platform) {
        let is_stub = |pc| self.stubs.iter().any(|stubs| stubs.contains(&pc));
        let is_trusted = step
            .pc()
            .is_some_and(|pc| platform.is_trusted(pc) || is_stub(pc));
        let take = |item: &Item, ahead_of| drop(self.analysis.take(item, ahead_of));
        self.schedule.push(
            Item {
                node,
                step,
                is_trusted,
            },
            take,
        );
    }

    /// The address that an instruction is charged to.
    fn charge(&mut self, hart: HartId, pc: u64, class: Class, platform: &dyn Platform) -> u64 {
        let position = self.positions.entry(self.threads[hart]).or_default();
        if position.has_jumped {
            let classify = || classify(pc, platform, &mut self.stubs);
            let code = *self.jump_targets.entry(pc).or_insert_with(classify);
            match (position.code, code) {
                (_, Code::User) => position.is_copying = false,
                (Code::User | Code::Stub, Code::Copier) => position.is_copying = true,
                _ => {}
            }
            position.code = code;
        }
        position.has_jumped = matches!(class, Class::Jal | Class::Jalr);
        if position.has_jumped && position.code == Code::User {
            position.call = pc;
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
                Event::Execute { hart, pc, inst } => {
                    *pc = self.charge(*hart, *pc, inst.op.class(), platform)
                }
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

/// Also adds the stubs that it comes across to `known_stubs`.
fn classify(pc: u64, platform: &dyn Platform, known_stubs: &mut Vec<Range<u64>>) -> Code {
    for image in platform.images() {
        let Some(linked) = image.linked(pc) else {
            continue;
        };
        let name = image
            .elf
            .symbol_at(linked)
            .map_or("", |symbol| &symbol.name);
        if COPIERS.contains(&name) {
            return Code::Copier;
        }
        let stubs = image.elf.section(".plt").map(|section| {
            let start = section.address.wrapping_add(image.bias);
            start..start.saturating_add(section.data.len() as u64)
        });
        if let Some(stubs) = stubs.filter(|stubs| stubs.contains(&pc)) {
            if !known_stubs.contains(&stubs) {
                known_stubs.push(stubs);
            }
            return Code::Stub;
        }
    }
    if platform.is_trusted(pc) {
        Code::Runtime
    } else {
        Code::User
    }
}
