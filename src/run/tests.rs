//! Directed trials on random programs: the checker accepts them, and snapshots change none.

use super::Runner;
use crate::fuzz::sharing;
use crate::machine::{AccessLog, End, Hooks, Until};
use crate::sched::{Directed, Fate};
use crate::search::{Script, Subject};

const PROGRAMS: u64 = 40;
const TRIALS: usize = 24;

#[test]
fn the_checker_accepts_trials_and_each_is_the_same_from_a_waypoint() {
    let (hooks, mut placed, mut stale) = (&mut Hooks::default(), 0, 0);
    for program in 0..PROGRAMS {
        let guest = sharing::program(program).check(true);
        let mut runner = Runner::new(&guest).unwrap();
        runner.prepare(hooks).unwrap();
        let mut subject = Subject {
            run: program as u32 / 8,
            stage: 0,
            parent: 0,
        };
        let mut survey = runner.survey(subject, subject.base(), None, hooks).unwrap();
        if program % 3 == 0 && !survey.trials.is_empty() {
            subject.parent = 1;
            let (script, from) = (survey.script_of(1), survey.waypoints.before(0));
            survey = runner.survey(subject, script, Some(from), hooks).unwrap();
        }
        for (trial, rank) in survey.trials.iter().zip(1..).take(TRIALS) {
            let script = survey.script_of(rank);
            let [whole, resumed] = [None, Some(survey.waypoints.before(trial.directive.start))]
                .map(|from| {
                    runner.enter(&script, from, hooks).unwrap();
                    (runner.finish(hooks), runner.machine.stats())
                });
            assert_eq!(whole.0, End::Exit(0), "program {program}: {script:?}");
            assert_eq!(whole, resumed, "program {program}: {script:?}");
            let fates = runner
                .machine
                .policy()
                .downcast::<Directed>()
                .unwrap()
                .fates();
            placed += u32::from(fates.len() > 2 && fates.iter().all(|&it| it == Fate::Placed));
            stale += u32::from(whole.1.early_loads != 0);
        }
        let rank = survey.trials.len() as u16;
        let alone = runner.script(subject.seed(rank), hooks).unwrap();
        assert_eq!(alone, survey.script_of(rank), "program {program}");
    }
    assert!(placed > 100 && stale > 100, "{placed} {stale}");
}

#[test]
fn a_log_changes_no_run() {
    let (hooks, mut entries) = (&mut Hooks::default(), 0);
    for program in 0..PROGRAMS {
        let guest = sharing::program(program);
        let (mut runner, script) = (Runner::new(&guest).unwrap(), Script::plain(program));
        runner.prepare(hooks).unwrap();
        let expected = (runner.run(program, hooks), runner.machine.stats());
        let log = AccessLog {
            pages: runner.machine.shared_pages().collect(),
            entries: Vec::new(),
        };
        runner.enter(&script, None, hooks).unwrap();
        let step = (runner.seeded_at() + expected.1.instructions) / 2;
        runner.advance(Until::Step(step), hooks);
        runner.machine.set_log(Some(log));
        assert_eq!((runner.finish(hooks), runner.machine.stats()), expected);
        entries += runner.machine.set_log(None).unwrap().entries.len();
    }
    assert!(entries > 1000, "{entries}");
}
