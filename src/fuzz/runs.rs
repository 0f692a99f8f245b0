//! Runs generated programs in each of the ways that must agree.

use super::choices::Choices;
use crate::bare::RAM_BASE;
use crate::causality::{RaceDetector, Suppressions};
use crate::elf::Elf;
use crate::event::Model;
use crate::fast::Jit;
use crate::isa::{Isa, Reg, assembler::assemble};
use crate::machine::{End, Hooks};
use crate::run::{Ending, Guest, Outcome, Runner};

pub const MAX_STEPS: u64 = 2000;
pub const MEMORY: u64 = 16 << 20;
/// A program that is linked here counts as a Linux one.
pub const LINUX_ORIGIN: u64 = 0x1_0000;

/// A short run of this source on two harts.
pub fn guest(source: &str, origin: u64) -> Guest {
    let lines: Vec<_> = source.lines().collect();
    let assembly = assemble(&lines, origin, Isa::ALL).expect("generated code assembles");
    let elf = Elf::from_code("fuzz", origin, &assembly.code, &assembly.labels);
    let guest = Guest::new(elf).expect("there is a working directory");
    guest.harts(2).max_steps(MAX_STEPS).memory(MEMORY)
}

pub fn model_and_seed(choices: &mut Choices) -> (Model, u64) {
    let models = [Model::Rvwmo, Model::Tso, Model::Sc, Model::Nmca];
    (choices.pick(&models), choices.number(2))
}

/// All that a run leaves behind.
#[derive(Debug, PartialEq)]
struct Result {
    outcome: Outcome,
    harts: Vec<Vec<u64>>,
    /// A checksum of the start of a bare-metal guest's RAM.
    ram: u32,
}

fn result(runner: &Runner, seed: u64, end: End) -> Result {
    let harts = runner.machine.core.harts.iter().map(|hart| {
        let registers = (0..32).flat_map(|number| [Reg::x(number), Reg::f(number)]);
        let values = registers.map(|register| hart.get(register));
        values.chain([hart.pc, hart.retired]).collect()
    });
    let mut ram = vec![0; 0x2_1000];
    runner.machine.core.peek(RAM_BASE, &mut ram);
    Result {
        ram: crc32fast::hash(&ram),
        harts: harts.collect(),
        outcome: runner.outcome(seed, end).expect("the run obeys the axioms"),
    }
}

/// A run that is checked and watched for races must equal the fast interpreter's run of that seed
/// from a snapshot, after another seed has used the machine; and the translator's too. Returns how
/// it ended.
pub fn compare(guest: &Guest, seed: u64) -> Ending {
    let checked = guest.clone().check(guest.settings.model != Model::Nmca);
    let mut runner = Runner::new(&checked).expect("generated guests boot");
    let mut races = RaceDetector::new(false);
    let mut hooks = Hooks {
        analyst: Some(&mut races),
        ..Hooks::default()
    };
    let end = runner.run(seed, &mut hooks);
    let observed = result(&runner, seed, end);
    let report = races.report(&*runner.machine.platform, &Suppressions::default());
    report.to_string();

    for jit in [Jit::Never, Jit::Hot, Jit::Eager] {
        let mut guest = guest.clone();
        guest.settings.jit = jit;
        let mut runner = Runner::new(&guest).expect("generated guests boot");
        (runner.prepare(&mut Hooks::default())).expect("there is room for a snapshot");
        runner.run(!seed, &mut Hooks::default());
        let end = runner.run(seed, &mut Hooks::default());
        assert_eq!(result(&runner, seed, end), observed, "{jit:?}");
    }
    observed.outcome.ending
}
