//! Each test has a trace that breaks one rule, and a twin that differs in one point and is legal.

use super::script::{DEVICES, Script};
use super::*;

const X: u64 = 0x100;
const Y: u64 = 0x200;
const Z: u64 = 0x300;
const LW: &str = "lw a0,0(s0)";
const SW: &str = "sw t0,0(s1)";
const LR: &str = "lr.w a0,(s0)";
const SC: &str = "sc.w a1,t0,(s0)";

fn verdict(model: Model, build: impl FnOnce(&mut Script)) -> Result<(), String> {
    let mut script = Script::default();
    build(&mut script);
    script.play(&mut Checker::new(model))
}

#[track_caller]
fn expect(verdict: Result<(), String>, broken: Option<&str>) {
    match (verdict, broken) {
        (Ok(()), None) => {}
        (Err(message), Some(broken)) if message.contains(broken) => {}
        (verdict, broken) => panic!("expected {broken:?}, got {verdict:?}"),
    }
}

#[track_caller]
fn twins<T>(broken: &str, bad: T, good: T, build: impl Fn(&mut Script, T)) {
    expect(verdict(Model::Rvwmo, |s| build(s, bad)), Some(broken));
    expect(verdict(Model::Rvwmo, |s| build(s, good)), None);
}

fn perform_as(script: &mut Script, id: AccessId, text: &str, time: OrderTime) {
    let (reads, writes) = (!text.starts_with('s'), !text.starts_with(['l', 'f']));
    script.perform(
        id,
        time + u64::from(!writes),
        reads.then_some(0),
        writes.then_some(0),
    );
}

/// One hart runs `code`. Its last access takes effect before its first, and any between them last.
fn swapped(model: Model, code: &str, first_at: u64, last_at: u64) -> Result<(), String> {
    verdict(model, |s| {
        let lines: Vec<_> = code.split("; ").collect();
        let [first, between @ .., last] = &lines[..] else {
            unreachable!()
        };
        let a = s.issue(0, first, first_at);
        for text in between {
            if text.contains('(') {
                s.issue(0, text, Z);
            } else {
                s.execute(0, text);
            }
        }
        let b = s.issue(0, last, last_at);
        perform_as(s, b, last, 2);
        perform_as(s, a, first, 4);
    })
}

#[track_caller]
fn orders(rule: u8, bad: &str, good: &str) {
    expect(
        swapped(Model::Rvwmo, bad, X, Y),
        Some(&format!("rule {rule} ")),
    );
    expect(swapped(Model::Rvwmo, good, X, Y), None);
}

#[test]
fn rule_01_a_store_follows_what_it_overlaps() {
    for code in ["lw a0,0(s0); sb t0,0(s1)", "sw t0,0(s0); sb t0,0(s1)"] {
        expect(swapped(Model::Rvwmo, code, X, X + 3), Some("rule 1 "));
        expect(swapped(Model::Rvwmo, code, X, X + 4), None);
    }
}

#[test]
fn rule_02_loads_of_one_byte_do_not_go_back_in_time() {
    let build = |s: &mut Script, (time, value)| {
        s.store(1, "sb t0,0(s1)", X + 1, 2, 1);
        s.store(1, SW, Y, 4, 1);
        s.load(0, LW, X, 5, 0x100);
        s.load(0, "lbu a1,0(s0)", X + 1, time, value);
    };
    // The twin is out of order too, but reads the same store.
    twins("rule 2 ", (1, 0), (3, 1), build);
}

#[test]
fn rule_02_does_not_reach_across_a_store() {
    twins("rule 2 ", false, true, |s, stores| {
        s.store(1, SW, X, 2, 1);
        s.load(0, LW, X, 3, 1);
        if stores {
            s.store(0, SW, X, 4, 2);
        }
        s.load(0, LW, X, 1, if stores { 2 } else { 0 });
    });
}

#[test]
fn rule_03_an_amo_or_sc_is_not_forwarded() {
    for buffered in [false, true] {
        twins("rule 3 ", "amoswap.w x0,t0,(s0)", SW, |s, text| {
            let store = s.issue(0, text, X);
            if !buffered {
                perform_as(s, store, text, 2);
            }
            s.load(0, LW, X, 1, 0);
            if buffered {
                perform_as(s, store, text, 2);
            }
        });
    }
    twins("rule 3 ", 1, 3, |s, time| {
        s.load(0, LR, X, 1, 0);
        s.store(0, SC, X, 2, 1);
        s.load(0, LW, X, time, 1);
    });
}

#[test]
fn rule_04_a_fence_orders_exactly_its_sets() {
    let kinds = [("r", LW), ("w", SW), ("rw", "amoadd.w x0,t0,(s1)")];
    let sets = ["r", "w", "rw", "io"];
    let shares = |set: &str, kind: &str| set.chars().any(|c| kind.contains(c));
    for ((a, first), (b, last)) in kinds.iter().flat_map(|a| kinds.map(|b| (*a, b))) {
        for (pred, succ) in sets.iter().flat_map(|p| sets.map(|s| (p, s))) {
            let code = format!("{first}; fence {pred},{succ}; {last}");
            let ordered = shares(pred, a) && shares(succ, b);
            expect(
                swapped(Model::Rvwmo, &code, X, Y),
                ordered.then_some("rule 4 "),
            );
        }
        let code = format!("{first}; fence.tso; {last}");
        expect(
            swapped(Model::Rvwmo, &code, X, Y),
            ((a, b) != ("w", "r")).then_some("rule 4 "),
        );
        expect(
            swapped(Model::Rvwmo, &format!("{first}; fence.i; {last}"), X, Y),
            None,
        );
    }
}

#[test]
fn rule_05_an_acquire_holds_back_what_follows() {
    orders(
        5,
        "lw.aq a0,0(s0); lw a1,0(s1)",
        "lw a0,0(s0); lw.aq a1,0(s1)",
    );
    orders(
        5,
        "lr.w.aq a0,(s0); sw t0,0(s1)",
        "lr.w.rl a0,(s0); sw t0,0(s1)",
    );
    twins(
        "rule 5 ",
        "sc.w.aqrl a1,t0,(s0)",
        "sc.w.aq a1,t0,(s0)",
        |s, sc| {
            s.load(0, LR, X, 1, 0);
            s.store(0, sc, X, 2, 1);
            s.load(0, LW, Y, 1, 0);
        },
    );
}

#[test]
fn rule_06_a_release_waits_for_what_precedes() {
    orders(
        6,
        "lw a0,0(s0); sw.rl t0,0(s1)",
        "sw.rl t0,0(s0); sw t0,0(s1)",
    );
    orders(
        6,
        "sw t0,0(s0); lr.w.aqrl a0,(s1)",
        "sw t0,0(s0); lr.w.rl a0,(s1)",
    );
}

#[test]
fn rule_07_only_rcsc_orders_a_release_before_an_acquire() {
    let rcsc = "amoswap.w.rl x0,t0,(s0); lr.w.aq a0,(s1)";
    orders(7, rcsc, "sw.rl t0,0(s0); lr.w.aq a0,(s1)");
    orders(7, rcsc, "amoswap.w.rl x0,t0,(s0); lw.aq a0,0(s1)");
}

#[test]
fn rule_08_an_sc_follows_its_lr() {
    orders(
        8,
        "lr.w a0,(s0); sc.w a1,t0,(s1)",
        "lr.w a0,(s0); sw t0,0(s1)",
    );
}

#[test]
fn rule_09_address_dependencies_are_syntactic() {
    let through = |code| format!("lw a0,0(s0); {code}; lw a2,0(a1)");
    orders(
        9,
        &through("xor a1,a0,a0"),
        &through("xor x0,a0,a0; add a1,x0,x0"),
    );
    orders(9, &through("mv a1,a0"), &through("mv a1,a0; li a1,8"));
    orders(9, &through("mv a1,a0"), &through("jalr a1,a0,0"));
    orders(9, &through("mv a1,a0"), &through("ecall; mv a1,a0"));
}

#[test]
fn rule_09_follows_floating_point_registers_and_csrs() {
    let through = |code| format!("lw a0,0(s0); {code}; lw a2,0(a1)");
    let cases = [
        (
            "fmv.d.x f0,a0; fmadd.d f1,f2,f2,f0; fmv.x.d a1,f1",
            "fmv.d.x f0,a0; fmadd.d f1,f2,f2,f2; fmv.x.d a1,f1",
        ),
        ("fcvt.d.l f0,a0; frflags a1", "fcvt.d.w f0,a0; frflags a1"),
        (
            "fcvt.d.l f0,a0; csrrsi x0,fflags,1; frcsr a1",
            "fcvt.d.l f0,a0; fsflags x0; frcsr a1",
        ),
        ("fsrm a0; fcvt.l.d a1,f0,dyn", "fsrm a0; fcvt.l.d a1,f0,rne"),
        (
            "fscsr a0; fcvt.l.d a1,f0,dyn",
            "fsflags a0; fcvt.l.d a1,f0,dyn",
        ),
    ];
    for (bad, good) in cases {
        orders(9, &through(bad), &through(good));
    }
}

#[test]
fn rule_09_follows_only_a_successful_sc() {
    twins("rule 9 ", true, false, |s, succeeds| {
        s.store(1, SW, Z, 2, 1);
        s.load(0, LR, X, 3, 0);
        let id = s.issue(0, SC, X);
        match succeeds {
            true => s.perform(id, 4, None, Some(1)),
            false => s.events.push(Event::Cancel { id }),
        }
        s.load(0, "lw a2,0(a1)", Y, 1, 0);
    });
}

#[test]
fn rule_10_data_dependency() {
    orders(10, "lw a0,0(s0); sw a0,0(s1)", "lw a0,0(s0); sw a1,0(s1)");
}

#[test]
fn rule_11_a_branch_orders_stores_but_not_loads() {
    orders(
        11,
        "lw a0,0(s0); jalr ra,a0,0; sw t0,0(s1)",
        "lw a0,0(s0); jalr ra,a0,0; lw a1,0(s1)",
    );
    orders(
        11,
        "lw a0,0(s0); l: beq t0,a0,l; sw t0,0(s1)",
        "lw a0,0(s0); l: beq t0,t0,l; sw t0,0(s1)",
    );
}

#[test]
fn rule_12_a_forwarded_value_waits_for_the_stores_operands() {
    for dependent in ["sw a0,0(s1)", "sw t0,0(a0)"] {
        twins("rule 12 ", dependent, SW, |s, store| {
            s.load(0, LW, X, 3, 0);
            let id = s.issue(0, store, Y);
            s.load(0, "lb a1,0(s1)", Y + 1, 1, 0);
            s.perform(id, 4, None, Some(0));
        });
    }
}

#[test]
fn rule_13_a_store_waits_for_earlier_addresses() {
    let bad = "lw a0,0(s0); lw a1,0(a0); sw t0,0(s1)";
    orders(13, bad, "lw a0,0(s0); lw a1,0(a0); lw t0,0(s1)");
    orders(13, bad, "lw a0,0(s0); sw a0,0(s2); sw t0,0(s1)");
}

#[test]
fn a_load_does_not_tear() {
    twins("load value axiom", 0x0002, 0x0102, |s, value| {
        s.store(1, "sb t0,0(s1)", X + 1, 2, 1);
        s.store(1, "sb t0,0(s1)", X, 4, 2);
        s.load(0, "lh a0,0(s0)", X, 5, value);
    });
}

#[test]
fn a_load_sees_its_own_harts_earlier_stores() {
    twins("load value axiom", 0x0102, 0x0107, |s, value| {
        let own = s.issue(0, "sb t0,0(s1)", X);
        s.store(1, "sh t0,0(s1)", X, 2, 0x0102);
        s.load(0, "lh a0,0(s0)", X, 3, value);
        s.perform(own, 4, None, Some(7));
    });
}

#[test]
fn initial_contents_are_learned_and_then_held_to() {
    twins("load value axiom", false, true, |s, reused| {
        s.load(0, LW, X, 1, 5);
        s.events
            .extend(reused.then_some(Event::NewPage { physical: 0 }));
        s.load(1, "lb a0,0(s0)", X, 1, 6);
    });
}

#[test]
fn a_store_cannot_land_before_a_load_that_missed_it() {
    for (bad, good) in [((0, 2), (0, 4)), ((0, 3), (2, 3))] {
        twins("landed in the past", bad, good, |s, (hart, time)| {
            s.load(1, LW, X, 3, 0);
            s.store(hart, SW, X, time, 1);
        });
    }
}

#[test]
fn history_is_kept_as_long_as_promised_and_no_longer() {
    twins("can no longer precede", 20_000, 4096, |s, later_stores| {
        let store = s.execute(1, SW);
        for time in 1..=later_stores {
            let id = s.issue_bytes(1, &store, if time == 1 { X } else { Y }, 4);
            s.perform(id, 2 * time, None, Some(time));
        }
        s.load(0, LW, X, 1, 0);
    });
}

#[test]
fn no_foreign_store_falls_between_an_lr_and_its_sc() {
    for lr_is_early in [false, true] {
        for (bad, good) in [((1, X + 3), (1, X + 4)), ((1, X), (0, X))] {
            twins("atomicity axiom", bad, good, |s, (hart, address)| {
                if !lr_is_early {
                    s.load(0, LR, X, 1, 0);
                }
                s.store(hart, "sb t0,0(s1)", address, 2, 0);
                if lr_is_early {
                    s.load(0, LR, X, 1, 0);
                }
                s.store(0, SC, X, 4, 1);
            });
        }
    }
}

#[test]
fn a_harts_own_host_store_breaks_atomicity() {
    twins("atomicity axiom", X, Y, |s, physical| {
        s.load(0, LR, X, 1, 0);
        s.events.push(Event::HostStore {
            is_dma: false,
            hart: 0,
            time: 2,
            physical,
            size: 4,
            value: 0,
        });
        s.store(0, SC, X, 4, 1);
    });
}

#[test]
fn the_store_that_an_lr_read_precedes_the_sc() {
    twins("atomicity axiom", true, false, |s, sc_first| {
        let store = s.issue(0, SW, X);
        s.load(0, LR, X, 1, 1);
        let sc = s.issue(0, SC, Y);
        let order = if sc_first { [sc, store] } else { [store, sc] };
        s.perform(order[0], 2, None, Some(1));
        s.perform(order[1], 4, None, Some(1));
    });
}

#[test]
fn a_failed_sc_uses_up_the_lr() {
    twins("no paired LR", SC, "nop", |s, between| {
        s.load(0, LR, X, 1, 0);
        s.execute(0, between);
        s.store(0, SC, X, 2, 1);
    });
}

#[test]
fn the_bytes_of_a_misaligned_access_are_unordered_among_themselves() {
    for (time, broken) in [(1, Some("rule 5 ")), (3, None)] {
        let checked = verdict(Model::Tso, |s| {
            let inst = s.execute(0, "lh a0,0(s0)");
            for (address, time) in [(X + 7, 3), (X + 8, 1)] {
                let id = s.issue_bytes(0, &inst, address, 1);
                s.perform(id, time, Some(0), None);
            }
            s.load(0, LW, Y, time, 0);
        });
        expect(checked, broken);
    }
}

#[test]
fn devices_need_their_own_fence_bits() {
    let doorbell = |code| swapped(Model::Rvwmo, code, X, DEVICES);
    expect(
        doorbell("sw t0,0(s0); fence w,o; sw t0,0(s1)"),
        Some("rule 4 "),
    );
    expect(doorbell("sw t0,0(s0); fence w,w; sw t0,0(s1)"), None);
    expect(doorbell("sw t0,0(s0); sw.rl t0,0(s1)"), None);
    expect(doorbell("lw t0,0(s0); sw t0,0(s1)"), Some("rule 10 "));
    let registers = |other| swapped(Model::Rvwmo, "sw t0,0(s0); lw a0,0(s1)", DEVICES, other);
    expect(registers(DEVICES + 8), Some("one device"));
    expect(registers(DEVICES + 0x1000), None);
    twins("never timed in the past", 1, 3, |s, time| {
        s.store(1, SW, X, 2, 1);
        s.load(0, LW, DEVICES, time, 0);
    });
}

#[test]
fn an_interrupt_is_an_input() {
    twins("rule 4 ", "fence i,r", "fence r,r", |s, fence| {
        s.events.push(Event::Signal {
            hart: 0,
            output: false,
            time: 3,
        });
        s.execute(0, fence);
        s.load(0, LW, X, 1, 0);
    });
}

#[test]
fn a_kernel_fence_orders_its_own_hart_and_a_switch_drops_dependencies() {
    let fence = |hart| Event::KernelFence { hart };
    let switch = |hart| Event::Switch { hart, thread: 2 };
    let cases = [
        ("kernel fence", fence(0), fence(1), LW),
        ("rule 9 ", switch(1), switch(0), "lw a1,0(a0)"),
    ];
    for (broken, bad, good, later) in cases {
        twins(broken, bad, good, |s, event| {
            s.load(0, LW, X, 3, 0);
            s.events.push(event);
            s.load(0, later, Y, 1, 0);
        });
    }
}

#[test]
fn an_access_that_is_never_performed_comes_last() {
    twins("not performed", "fence w,w", "fence r,w", |s, fence| {
        s.issue(0, SW, X);
        s.execute(0, fence);
        s.store(0, SW, Y, 2, 1);
    });
}

#[test]
fn an_access_cannot_wait_for_ever() {
    let mut script = Script::default();
    script.issue(0, SW, X);
    script.execute(0, "nop");
    let nop = script.events[2];
    let mut checker = Checker::new(Model::Rvwmo);
    let mut events = script
        .events
        .iter()
        .chain(std::iter::repeat_n(&nop, MAX_BACKLOG));
    expect(
        events.try_for_each(|event| checker.observe(event)),
        Some("progress axiom"),
    );
}

#[test]
fn tso_lets_only_a_load_pass_a_store_and_sc_nothing() {
    let cases = [
        ("lw a0,0(s0); lw a1,0(s1)", Some("rule 5 ")),
        ("lw a0,0(s0); sw t0,0(s1)", Some("rule 5 ")),
        ("sw t0,0(s0); sw t0,0(s1)", Some("rule 6 ")),
        ("amoadd.w x0,t0,(s0); lw a1,0(s1)", Some("rule 5 ")),
        ("sw t0,0(s0); lw a1,0(s1)", None),
    ];
    for (code, broken) in cases {
        expect(swapped(Model::Rvwmo, code, X, Y), None);
        expect(swapped(Model::Tso, code, X, Y), broken);
        expect(
            swapped(Model::Sc, code, X, Y),
            Some("sequential consistency"),
        );
    }
}

#[test]
fn a_violation_describes_both_accesses() {
    let message = swapped(Model::Rvwmo, "lw a0,0(s0); sw a0,0(s1)", X, Y).unwrap_err();
    let lines: Vec<_> = message.lines().collect();
    assert_eq!(
        lines[0],
        "the run violates preserved program order rule 10 (data dependency)"
    );
    assert!(
        lines[1].starts_with("  earlier: hart 0, pc 0x0, `lw a0,"),
        "{message}"
    );
    assert!(
        lines[1].ends_with("address 0x100, read 0x0, time 5"),
        "{message}"
    );
    assert!(
        lines[2].ends_with("address 0x200, wrote 0x0, time 2"),
        "{message}"
    );
}

#[test]
fn a_busy_neighbour_does_not_hide_a_bytes_history() {
    twins("load value axiom", 2, 1, |s, early| {
        s.store(1, "sd t0,0(s1)", X, 2, 1);
        s.store(1, "sh t0,0(s1)", X, 4, 2);
        for round in 1..100 {
            s.store(1, SW, X + 4, 4 + 2 * round, round);
            if round % 30 == 0 {
                s.load(0, LW, X, 5 + 2 * round, 2);
                s.load(0, "lh a0,0(s0)", X + 2, 5 + 2 * round, 0);
            }
        }
        s.load(2, "ld a0,0(s0)", X, 3, early);
        s.load(2, "ld a0,0(s0)", X, 105, 50 << 32 | 2);
    });
}

#[test]
fn no_load_is_timed_before_a_private_store() {
    twins("can no longer precede", 3, 4, |s, time| {
        s.store(1, SW, X, time, 1);
        s.load(0, LW, X, 1, 0);
    });
}
