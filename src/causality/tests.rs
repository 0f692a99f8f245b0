//! Message passing by hand: thread 0 stores `DATA` and then `FLAG`, and the last thread loads
//! `FLAG` and then `DATA`.

use super::analysis::Analysis;
use super::clock::Order::{self, BeforeCxx20, Ordered, Unordered};
use super::schedule::{Item, Schedule};
use super::*;
use crate::check::script::Script;
use crate::event::{AccessId, Event, Model};
use crate::source::Symbolizer;
use crate::trace::{Execution, Recorder};

const DATA: u64 = 0x100;
const FLAG: u64 = 0x200;
const LW: &str = "lw a0,0(s0)";
const SW: &str = "sw t0,0(s1)";
const RELEASE: &str = "amoswap.w.rl x0,t0,(s1)";
const ACQUIRE: &str = "lr.w.aq a0,(s0)";
const RMW: &str = "amoadd.w a0,t0,(s1)";

fn record(script: &Script) -> Execution {
    let mut recorder = Recorder::default();
    script.play(&mut recorder).unwrap();
    recorder.into_execution()
}

/// The weakest order between conflicting accesses to `DATA`.
fn order_of(script: &Script) -> Order {
    let (mut analysis, mut schedule) = (Analysis::new(Model::Rvwmo), Schedule::default());
    let mut take = |item: &Item, ahead_of| drop(analysis.take(item, ahead_of));
    for (node, step) in record(script).steps() {
        schedule.push(
            Item {
                node,
                step: step.clone(),
                is_trusted: false,
                extra: Default::default(),
            },
            &mut take,
        );
    }
    schedule.finish(&mut take);
    let conflicts = analysis
        .conflicts
        .values()
        .flatten()
        .filter(|it| it.address == DATA);
    conflicts
        .map(|conflict| conflict.order)
        .min()
        .unwrap_or(Ordered)
}

/// Runs lines one after another, each performed at once.
fn run(script: &mut Script, hart: usize, code: &str, address: u64) {
    for text in code.split("; ").filter(|text| !text.is_empty()) {
        if !text.contains('(') {
            script.execute(hart, text);
            continue;
        }
        let (reads, writes) = (!text.starts_with('s'), !text.starts_with('l'));
        let time = 2 * script.events.len() as u64 + 2 + u64::from(!writes);
        let id = script.issue(hart, text, address);
        script.perform(id, time, reads.then_some(0), writes.then_some(0));
    }
}

/// `flag` lists each thread's code on `FLAG`.
fn order(first: &str, flag: &[(usize, &str)], second: &str) -> Order {
    let mut script = Script::default();
    run(&mut script, 0, first, DATA);
    flag.iter()
        .for_each(|&(hart, code)| run(&mut script, hart, code, FLAG));
    run(&mut script, flag[flag.len() - 1].0, second, DATA);
    order_of(&script)
}

fn message(flag: &[(usize, &str)]) -> Order {
    order(SW, flag, LW)
}

#[test]
fn any_release_synchronises_with_any_acquire() {
    let releases = [
        RELEASE,
        "fence rw,w; sw t0,0(s1)",
        "fence.tso; amoswap.w x0,t0,(s1)",
        "lr.w a0,(s1); sc.w.rl a1,t0,(s1)",
    ];
    let acquires = [
        ACQUIRE,
        "lw a0,0(s0); fence r,rw",
        "amoor.w.aq a0,x0,(s0)",
        "lr.w a0,(s1); sc.w.aq a1,t0,(s1)",
    ];
    for release in releases {
        for acquire in acquires {
            assert_eq!(
                message(&[(0, release), (1, acquire)]),
                Ordered,
                "{release} / {acquire}"
            );
            assert_eq!(message(&[(0, SW), (1, acquire)]), Unordered, "{acquire}");
        }
        assert_eq!(message(&[(0, release), (1, LW)]), Unordered, "{release}");
    }
}

#[test]
fn a_fence_on_the_wrong_side_does_nothing() {
    assert_eq!(
        message(&[(0, "sw t0,0(s1); fence rw,rw"), (1, ACQUIRE)]),
        Unordered
    );
    assert_eq!(
        message(&[(0, RELEASE), (1, "fence rw,rw; lw a0,0(s0)")]),
        Unordered
    );
}

#[test]
fn a_fence_orders_only_the_kinds_that_it_names() {
    let barriers = [(0, "fence w,w; sw t0,0(s1)"), (1, "lw a0,0(s0); fence r,r")];
    assert_eq!(order(SW, &barriers, LW), Ordered);
    assert_eq!(order(SW, &barriers, SW), Unordered);
    assert_eq!(order(LW, &[barriers[0], (1, ACQUIRE)], SW), Unordered);
    assert_eq!(
        order(LW, &[(0, "fence r,w; sw t0,0(s1)"), (1, ACQUIRE)], SW),
        Ordered
    );
}

#[test]
fn read_modify_writes_continue_every_release_sequence() {
    let lr_sc = "lr.w a0,(s1); sc.w a1,t0,(s1)";
    assert_eq!(
        message(&[(0, RELEASE), (1, RMW), (2, lr_sc), (3, ACQUIRE)]),
        Ordered
    );
    assert_eq!(
        message(&[(1, RELEASE), (0, RELEASE), (2, RELEASE), (3, ACQUIRE)]),
        Ordered
    );
    assert_eq!(
        message(&[(0, RELEASE), (1, SW), (2, RMW), (3, ACQUIRE)]),
        Unordered
    );
}

#[test]
fn the_heads_own_store_continues_it_only_before_cxx20() {
    assert_eq!(message(&[(0, RELEASE), (0, SW), (1, ACQUIRE)]), BeforeCxx20);
    assert_eq!(
        message(&[(0, RELEASE), (2, RMW), (0, SW), (1, ACQUIRE)]),
        BeforeCxx20
    );
    assert_eq!(
        message(&[(0, RELEASE), (2, SW), (0, SW), (1, ACQUIRE)]),
        Unordered
    );
}

#[test]
fn happens_before_is_transitive() {
    assert_eq!(
        message(&[
            (0, RELEASE),
            (1, "lw a0,0(s0); fence rw,rw; sw t0,0(s1)"),
            (2, ACQUIRE)
        ]),
        Ordered
    );
    assert_eq!(
        message(&[
            (0, RELEASE),
            (1, "lw a0,0(s0); fence w,w; sw t0,0(s1)"),
            (2, ACQUIRE)
        ]),
        Unordered
    );
}

#[test]
fn an_address_dependency_acquires_for_the_dependent_access() {
    let flag = [(0, RELEASE), (1, LW)];
    assert_eq!(order(SW, &flag, "add a1,a0,s1; lw a2,0(a1)"), Ordered);
    assert_eq!(order(SW, &flag, "l: beq a0,x0,l; lw a2,0(s1)"), Unordered);
}

#[test]
fn the_kernel_orders_through_one_object() {
    for (object, expected) in [(7, Ordered), (8, Unordered)] {
        let mut script = Script::default();
        run(&mut script, 0, SW, DATA);
        script.events.push(Event::KernelSync {
            thread: 0,
            object: 7,
            release: true,
        });
        script.events.push(Event::KernelSync {
            thread: 1,
            object,
            release: false,
        });
        run(&mut script, 1, LW, DATA);
        assert_eq!(order_of(&script), expected);
    }
}

#[test]
fn a_late_load_acquires_from_a_store_issued_after_it() {
    let mut script = Script::default();
    let flag = script.issue(1, ACQUIRE, FLAG);
    let data = script.issue(1, LW, DATA);
    script.store(0, SW, DATA, 2, 1);
    script.execute(0, "fence w,w");
    script.store(0, SW, FLAG, 4, 1);
    script.perform(flag, 5, Some(1), None);
    script.perform(data, 5, Some(1), None);
    assert_eq!(order_of(&script), Ordered);
}

#[test]
fn load_buffering_does_not_stall_the_analysis() {
    let mut script = Script::default();
    let late = script.issue(0, LW, DATA);
    script.store(0, SW, FLAG, 2, 1);
    script.load(1, ACQUIRE, FLAG, 3, 1);
    script.store(1, SW, DATA, 4, 1);
    script.perform(late, 5, Some(1), None);
    assert_eq!(order_of(&script), Unordered);
}

fn diagnose(script: &Script, earlier: AccessId, later: AccessId) -> diagnosis::Diagnosis {
    let (execution, symbolizer) = (record(script), Symbolizer::new(&[]));
    let causality = Causality::new(&execution, &symbolizer, &|_| false);
    causality.diagnose(
        execution.accesses().find(|a| a.id == earlier).unwrap(),
        execution.accesses().find(|a| a.id == later).unwrap(),
    )
}

#[test]
fn an_early_load_lacks_an_acquire_and_perhaps_the_release() {
    for (fence, missing) in [
        ("fence w,w", Missing::Acquire),
        ("nop", Missing::ReleaseAndAcquire),
    ] {
        let mut script = Script::default();
        script.execute(0, "fence rw,rw");
        script.store(0, SW, DATA, 2, 1);
        script.execute(0, fence);
        script.store(0, SW, FLAG, 4, 1);
        let flag = script.load(1, LW, FLAG, 5, 1);
        let data = script.load(1, LW, DATA, 1, 0);
        let diagnosis = diagnose(&script, flag, data);
        assert_eq!(diagnosis.missing, missing);
        let has_release = diagnosis
            .sentence
            .starts_with("the load at 0x20 reads from a release, but nothing acquires");
        assert_eq!(
            has_release,
            missing == Missing::Acquire,
            "{}",
            diagnosis.sentence
        );
    }
}

#[test]
fn a_late_store_lacks_a_release_and_perhaps_the_acquire() {
    for (fence, missing) in [
        ("fence r,r", Missing::Release),
        ("nop", Missing::ReleaseAndAcquire),
    ] {
        let mut script = Script::default();
        let data = script.issue(0, SW, DATA);
        let flag = script.store(0, SW, FLAG, 2, 1);
        script.load(1, LW, FLAG, 3, 1);
        script.execute(1, fence);
        script.load(1, LW, DATA, 3, 0);
        script.perform(data, 4, None, Some(1));
        let diagnosis = diagnose(&script, data, flag);
        assert_eq!(diagnosis.missing, missing);
        assert!(
            diagnosis
                .sentence
                .starts_with("the store at 0x8 heads no release sequence")
        );
    }
}

#[test]
fn a_load_that_passes_a_store_lacks_a_seq_cst_fence() {
    for text in [SW, "amoswap.w x0,t0,(s1)", "amoswap.w a1,t0,(s1)"] {
        let mut script = Script::default();
        let store = script.issue(0, text, DATA);
        let load = script.load(0, LW, FLAG, 1, 0);
        script.store(1, SW, FLAG, 2, 1);
        script.perform(store, 4, (text != SW).then_some(0), Some(1));
        assert_eq!(diagnose(&script, store, load).missing, Missing::SeqCstFence);
    }
}

#[test]
fn suppressions_follow_thread_sanitizers_format() {
    let text = "# stats\n\n RACE: ring.c:4 # why\nrace:^hits$\nmutex:other\nrace:Queue<*>::size\n";
    let suppressions = Suppressions::parse(text).unwrap();
    for name in ["ring.c:4", "/src/ring.c:4", "hits", "app::Queue<int>::size"] {
        assert!(suppressions.matches(name), "{name}");
    }
    for name in ["ring.c:41", "hits2", "other", "Queue<int>::push"] {
        assert!(!suppressions.matches(name), "{name}");
    }
    assert_eq!(Suppressions::parse("race:a\nring.c:4\n").unwrap_err(), 2);
    assert_eq!(Suppressions::parse("race:").unwrap_err(), 1);
}
