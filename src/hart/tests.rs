//! What one instruction does to a hart whose earlier accesses are still in its buffer.

use super::bench::{Bench, UNMAPPED, X, Y};
use super::{Intent, Step};

#[test]
fn arithmetic_on_a_held_load_waits_with_it_and_other_work_goes_on() {
    let mut bench = Bench::new();
    bench.run(0, "hold ld a0, 0(s0); addi a1, a0, 5; addi a2, t0, 5");
    assert_eq!(
        [0, 1, 2].map(|it| bench.result(0, it)),
        [None, None, Some(6)]
    );
    bench.run(1, "sd t0, 0(s0)");
    bench.drain(0);
    assert_eq!(bench.result(0, 1), Some(6));
}

#[test]
fn a_register_that_is_written_again_forgets_the_held_load() {
    let mut bench = Bench::new();
    bench.run(0, "hold ld a0, 0(s0); li a0, 7");
    bench.drain(0);
    assert_eq!(bench.result(0, 0), Some(7));
}

#[test]
fn a_branch_or_an_address_stalls_on_a_held_load_and_changes_nothing() {
    for user in ["beq a0, zero, 8", "jalr a0", "ld a1, 0(a0)", "sd t0, 0(a0)"] {
        let mut bench = Bench::new();
        bench.run(0, "hold ld a0, 0(s0)");
        let (pc, held) = (bench.harts[0].pc, bench.harts[0].buffer.live());
        assert_eq!(bench.run(0, user), Step::Stalled(held), "{user}");
        assert_eq!(
            (bench.harts[0].pc, bench.harts[0].buffer.live()),
            (pc, held)
        );
    }
}

#[test]
fn a_misaligned_store_that_faults_half_way_stores_nothing() {
    let mut bench = Bench::new();
    let step = bench.run(0, "lui a0, 1; li a1, -1; sd a1, -4(a0)");
    assert_eq!(step, Step::Trap(Intent::Store.page_fault(UNMAPPED)));
    bench.drain(0);
    assert_eq!(bench.word(UNMAPPED - 8), 0);
}

#[test]
fn an_sc_fails_after_another_harts_store_even_of_the_same_value() {
    for (other, failed) in [("sd zero, 0(s0)", 1), ("sd t0, 0(s1)", 0)] {
        let mut bench = Bench::new();
        bench.run(0, "lr.d a0, (s0)");
        bench.run(1, other);
        bench.run(0, "sc.d a1, t0, (s0)");
        let expected = (Some(failed), 1 - failed, 1 - failed);
        assert_eq!((bench.result(0, 1), bench.word(X), bench.word(Y)), expected);
    }
}
