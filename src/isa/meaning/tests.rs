use super::*;
use crate::float::{self, Float};
use crate::isa::Class;
use crate::isa::Op::{self, *};
use crate::isa::Rounding;

fn of_class(class: Class) -> impl Iterator<Item = Op> {
    Op::ALL
        .iter()
        .copied()
        .filter(move |op| op.class() == class)
}

#[test]
fn division_by_zero_and_overflow_do_not_trap() {
    let results =
        |ops: [Op; 4], a: i64, b: i64| ops.map(|op| integer(op, a as u64, b as u64, 0) as i64);
    let (wide, narrow) = ([Div, Divu, Rem, Remu], [Divw, Divuw, Remw, Remuw]);
    assert_eq!(results(wide, 7, 0), [-1, -1, 7, 7]);
    assert_eq!(results(narrow, 0xffff_fff9, 1 << 32), [-1, -1, -7, -7]);
    assert_eq!(results(wide, i64::MIN, -1), [i64::MIN, 0, 0, i64::MIN]);
    let min = i32::MIN.into();
    assert_eq!(results(narrow, min, -1), [min, 0, 0, min]);
}

#[test]
fn ctzw_ignores_the_upper_word() {
    assert_eq!(integer(Ctzw, 1 << 40, 0, 0), 32);
}

#[test]
fn conditional_zero_tests_rs2() {
    assert_eq!([0, 2].map(|rs2| integer(CzeroEqz, 5, rs2, 0)), [0, 5]);
    assert_eq!([0, 2].map(|rs2| integer(CzeroNez, 5, rs2, 0)), [5, 0]);
}

#[test]
fn narrow_amos_work_at_their_own_width() {
    assert_eq!(amo(AmoaddB, 0xff, 0x102), 1);
    assert_eq!(amo(AmominB, 0x80, 0x7f), 0x80);
    assert_eq!(amo(AmominuB, 0x80, 0xff7f), 0x7f);
    assert_eq!(amo(AmomaxH, 0x8000, 0x1_0001), 1);
    assert_eq!(amo(AmomaxuH, 0x8000, 0x1_0001), 0x8000);
    assert_eq!(loaded(AmoswapH, 0x8000), -0x8000i64 as u64);
}

/// Registers that hold awkward doubles, awkward singles an improperly boxed single and a half.
fn float_triples() -> Vec<[u64; 3]> {
    let doubles = [0.0, -0.1, 3.0, 1e300, 1e-300, f64::INFINITY].map(Float::boxed);
    let singles = [0.0, -0.1, 3.0, 1e30, 1e-30, f32::INFINITY].map(Float::boxed);
    let others = [
        f64::INFINITY.raw() + 1,
        f32::INFINITY.boxed() + 1,
        1f32.raw(),
        float::Half::BOX | (float::Half::INFINITY + 1),
    ];
    let values = [&doubles[..], &singles, &others].concat();
    let n = values.len();
    (0..n * n * n)
        .map(|i| [i % n, i / n % n, i / n / n].map(|index| values[index]))
        .collect()
}

#[test]
fn the_short_cut_agrees_and_hides_no_flag() {
    let mut covered = std::collections::BTreeSet::new();
    for [a, b, c] in float_triples() {
        for op in of_class(Class::Float) {
            let (result, flags) = float(op, a, b, c, Rounding::NearestEven);
            if let Some(quick) = float_if_inexact(op, a, b, c) {
                assert_eq!((quick, 0), (result, flags & !float::INEXACT), "{op:?}");
                covered.insert(op);
            }
        }
    }
    assert_eq!(covered.len(), 18);
}

#[test]
fn the_table_knows_which_operations_raise_flags() {
    let triples = float_triples();
    for op in of_class(Class::Float) {
        let raises = |&[a, b, c]: &[u64; 3]| float(op, a, b, c, Rounding::Up).1 != 0;
        assert_eq!(triples.iter().any(raises), op.accrues_flags(), "{op:?}");
    }
}
