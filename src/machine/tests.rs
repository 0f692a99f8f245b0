//! A run is its state: neither a snapshot, a pause nor the loss of its caches changes it.

use super::{End, Hooks, Machine, Stats, Until};
use crate::event::{Event, Observer};
use crate::fuzz::sharing;
use crate::isa::Reg;
use crate::run::{Guest, Runner};
use crate::search::Script;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const PROGRAMS: u64 = 48;

impl Observer for Vec<Event> {
    fn observe(&mut self, event: &Event) -> Result<(), String> {
        self.push(*event);
        Ok(())
    }
}

/// Runs with these hooks' events kept.
fn observed<T>(run: impl FnOnce(&mut Hooks) -> T) -> (T, Vec<Event>) {
    let mut events = Vec::new();
    let result = run(&mut Hooks {
        observers: vec![&mut events],
        ..Hooks::default()
    });
    events.retain(|event| !matches!(event, Event::Switch { .. }));
    (result, events)
}

fn summary(machine: &Machine, end: End) -> (End, Stats, Vec<u64>) {
    let registers = machine.core.harts.iter().flat_map(|hart| {
        let values = (0..32).flat_map(|number| [Reg::x(number), Reg::f(number)]);
        values.map(|register| hart.get(register)).chain([hart.pc])
    });
    (end, machine.stats(), registers.collect())
}

fn begin(runner: &mut Runner, script: &Script) {
    let hooks = &mut Hooks::default();
    (runner.begin(script.seed, |start| script.policy(start), hooks)).unwrap();
}

/// Calls `test` with a runner that has just been seeded, and a random step of its run.
fn for_each_run(mut test: impl FnMut(&Guest, &mut Runner, &Script, u64)) {
    for program in 0..PROGRAMS {
        let (guest, mut rng) = (
            sharing::program(program),
            ChaCha8Rng::seed_from_u64(program),
        );
        let (mut runner, hooks) = (Runner::new(&guest).unwrap(), &mut Hooks::default());
        let first = runner.prepare(hooks).unwrap().snapshot.stats().instructions;
        for _ in 0..6 {
            let script = Script::plain(rng.random());
            begin(&mut runner, &script);
            assert_eq!(runner.finish(hooks), End::Exit(0), "program {program}");
            let step = rng.random_range(first..runner.machine.steps() - 1);
            begin(&mut runner, &script);
            test(&guest, &mut runner, &script, step);
        }
    }
}

#[test]
fn a_run_goes_on_from_a_snapshot_access_for_access() {
    let mut caught_buffering = 0;
    for_each_run(|guest, runner, script, step| {
        let (_, whole) = observed(|hooks| runner.finish(hooks));
        begin(runner, script);
        let (paused, mut parts) = observed(|hooks| runner.advance(Until::Step(step), hooks));
        assert_eq!((paused, runner.machine.steps()), (None, step));
        caught_buffering += u32::from(runner.machine.core.is_buffering());
        let snapshot = runner.machine.snapshot();
        let start = runner.prepare(&mut Hooks::default()).unwrap();
        let mut other = Runner::from_start(guest, &start).unwrap();
        other.run(7, &mut Hooks::default());
        other.resume(&snapshot);
        parts.extend(observed(|hooks| other.finish(hooks)).1);
        assert!(parts == whole, "{script:?} at step {step}");
    });
    assert!(caught_buffering > 10, "{caught_buffering}");
}

#[test]
fn the_fast_paths_give_the_same_run_from_a_snapshot() {
    for_each_run(|_, runner, script, step| {
        let hooks = &mut Hooks::default();
        let end = observed(|hooks| runner.finish(hooks)).0;
        let expected = summary(&runner.machine, end);
        begin(runner, script);
        assert_eq!(runner.advance(Until::Step(step), hooks), None);
        let snapshot = runner.machine.snapshot();
        for _ in 0..2 {
            let end = runner.finish(hooks);
            assert_eq!(summary(&runner.machine, end), expected, "{script:?} {step}");
            runner.resume(&snapshot);
        }
    });
}

#[test]
fn dropping_the_caches_changes_nothing() {
    for_each_run(|_, runner, script, step| {
        let (hooks, mut rng) = (&mut Hooks::default(), ChaCha8Rng::seed_from_u64(step));
        let end = runner.finish(hooks);
        let expected = summary(&runner.machine, end);
        begin(runner, script);
        let end = loop {
            let next = runner.machine.steps() + rng.random_range(1..=expected.1.instructions / 8);
            match runner.advance(Until::Step(next), hooks) {
                None => runner.machine.drop_caches(),
                Some(end) => break end,
            }
        };
        assert_eq!(summary(&runner.machine, end), expected, "{script:?}");
    });
}
