//! The three ways of reordering, each with what stops it. Litmus tests cover the rules in full.

use super::{FenceCounts, HISTORY_STORES};
use crate::hart::bench::{Bench, X, Y};
use crate::isa::FenceSet;

#[test]
fn a_store_passes_a_held_one_unless_something_orders_them() {
    for (second, passes) in [
        ("sd t0, 0(s1)", true),
        ("fence r, rw; sd t0, 0(s1)", true),
        ("amoswap.d.aq zero, t0, (s1)", true),
        ("fence w, w; sd t0, 0(s1)", false),
        ("fence.tso; sd t0, 0(s1)", false),
        ("amoswap.d.rl zero, t0, (s1)", false),
    ] {
        let mut bench = Bench::new();
        bench.run(0, &format!("hold sd t0, 0(s0); {second}"));
        assert_eq!(
            (bench.word(X), bench.word(Y)),
            (0, passes.into()),
            "{second}"
        );
        bench.drain(0);
        assert_eq!((bench.word(X), bench.word(Y)), (1, 1));
    }
}

#[test]
fn a_hart_reads_its_own_held_store_but_not_its_held_amo() {
    for (store, seen) in [
        ("sd t0, 0(s0)", Some(1)),
        ("amoswap.d zero, t0, (s0)", None),
    ] {
        let mut bench = Bench::new();
        bench.run(0, &format!("hold {store}; ld a0, 0(s0)"));
        bench.run(1, "ld a0, 0(s0)");
        assert_eq!((bench.result(0, 0), bench.result(1, 0)), (seen, Some(0)));
    }
}

#[test]
fn a_load_reads_the_past_only_as_far_back_as_what_it_follows() {
    for (second, data) in [
        ("ld a1, 0(s0)", 0),
        ("fence w, rw; ld a1, 0(s0)", 0),
        ("fence r, r; ld a1, 0(s0)", 1),
        ("xor a2, a0, a0; add a2, a2, s0; ld a1, 0(a2)", 1),
        ("ld a1, 0(s1)", 1),
    ] {
        let mut bench = Bench::new();
        bench.run(0, "sd t0, 0(s0); sd t0, 0(s1)");
        bench.run(1, "ld a0, 0(s1)");
        bench.memory.reads_oldest = true;
        bench.run(1, second);
        assert_eq!(bench.result(1, 1), Some(data), "{second}");
    }
}

#[test]
fn a_store_passes_a_held_load_unless_it_depends_on_it() {
    for (store, passes) in [
        ("sd t0, 0(s1)", true),
        ("addi a1, a0, 1; sd a1, 0(s1)", false),
    ] {
        let mut bench = Bench::new();
        bench.run(0, &format!("hold ld a0, 0(s0); {store}"));
        assert_eq!(bench.word(Y), u64::from(passes), "{store}");
    }
}

#[test]
fn an_extended_history_reaches_further_back() {
    use super::World;
    for is_extended in [false, true] {
        let mut bench = Bench::new();
        bench.memory.history().extend(is_extended);
        bench.run(0, "sd t0, 0(s0)");
        (0..2 * HISTORY_STORES).for_each(|_| _ = bench.run(0, "sd t0, 0(s1)"));
        bench.memory.reads_oldest = true;
        bench.run(1, "ld a0, 0(s0)");
        assert_eq!(bench.result(1, 0), Some((!is_extended).into()));
    }
}

#[test]
fn fence_counts_tell_which_kinds_of_access_are_ordered() {
    let (before, mut after) = (FenceCounts::default(), FenceCounts::default());
    after.count(FenceSet::RW, FenceSet::W);
    let kinds = [(false, false), (false, true), (true, false), (true, true)];
    let ordered = kinds.map(|(first, second)| after.orders_since(before, first, second));
    assert_eq!(ordered, [false, true, false, true]);
}
