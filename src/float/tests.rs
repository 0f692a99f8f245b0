//! The host paths and the soft paths check each other. `tests/differential.rs` checks both against
//! another emulator.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Rounding::*;
use super::*;

const MODES: [Rounding; 5] = [NearestEven, TowardZero, Down, Up, NearestMaxMagnitude];
const CASES: usize = 200_000;

/// Random bits, often in runs: they make ties, carries and exact results likely.
fn bits(rng: &mut ChaCha8Rng) -> u64 {
    let (any, shift) = (rng.random::<u64>(), rng.random_range(0..64));
    match rng.random_range(0..8) {
        0 => 0,
        1 => u64::MAX << shift,
        2 => u64::MAX >> shift,
        3 => 1 << shift,
        4 | 5 => any << shift,
        6 => any >> shift,
        _ => any,
    }
}

fn operand<F: Float>(rng: &mut ChaCha8Rng) -> F {
    let top = F::INFINITY >> F::FRACTION_BITS;
    let exponent = match rng.random_range(0..8) {
        0 => rng.random_range(0..3),
        1 => top - rng.random_range(0..3),
        2 => rng.random_range(0..=top),
        3 => top / 2 + rng.random_range(0..66),
        _ => top / 2 - 3 + rng.random_range(0..6),
    };
    let fraction = bits(rng) & (F::MIN_NORMAL - 1);
    F::with_sign(rng.random(), exponent << F::FRACTION_BITS | fraction)
}

fn raw<F: Float>((value, flags): (F, u8)) -> (u64, u8) {
    (value.raw(), flags)
}

fn fast_paths_equal_soft_paths<F: Float, Other: Float>() {
    let mut rng = ChaCha8Rng::seed_from_u64(F::BITS.into());
    for case in 0..CASES {
        let [a, b, mut c] = [(); 3].map(|()| operand::<F>(&mut rng));
        if case % 4 == 0 {
            // Nearly cancel the product.
            c = F::from_raw((-(a * b)).raw() ^ rng.random_range(0..4));
        }
        let integer = bits(&mut rng);
        let rm = [NearestEven, MODES[case / 2 % 5]][case % 2];
        let check = |name: &str, fast: (u64, u8), soft: (u64, u8)| {
            let operands = [a.raw(), b.raw(), c.raw(), integer];
            assert_eq!(fast, soft, "{name} {rm:?} {operands:x?}");
        };
        check("add", raw(add(a, b, rm)), raw(soft::add(a, b, rm)));
        check("mul", raw(mul(a, b, rm)), raw(soft::mul(a, b, rm)));
        for a in [a, a * b] {
            check("div", raw(div(a, b, rm)), raw(soft::div(a, b, rm)));
        }
        for a in [a, a * a] {
            check("sqrt", raw(sqrt(a, rm)), raw(soft::sqrt(a, rm)));
        }
        let fused = soft::mul_add(a, b, c, rm);
        check("mul_add", raw(mul_add(a, b, c, rm)), raw(fused));
        let converted = soft::convert::<F, Other>(a, rm);
        check("convert", raw(convert::<F, Other>(a, rm)), raw(converted));

        let unsigned = soft::from_integer::<F>(false, integer, rm);
        check("u64", raw(from_unsigned::<F>(integer, rm)), raw(unsigned));
        let integer = integer as i64;
        let signed = soft::from_integer::<F>(integer < 0, integer.unsigned_abs(), rm);
        check("i64", raw(from_signed::<F>(integer, rm)), raw(signed));
        for shift in [0, 32] {
            let signed = (i64::MIN >> shift, u64::MAX >> (shift + 1));
            for (min, max) in [signed, (0, u64::MAX >> shift)] {
                let soft = soft::to_integer(a, min, max, rm);
                check("to_integer", to_integer(a, min, max, rm), soft);
            }
        }
    }
}

#[test]
fn single_fast_paths_equal_soft_paths() {
    fast_paths_equal_soft_paths::<f32, f64>();
}

#[test]
fn double_fast_paths_equal_soft_paths() {
    fast_paths_equal_soft_paths::<f64, f32>();
}

/// The fast paths decline subnormal and infinite results, but the host still gets their values right.
#[test]
fn soft_values_equal_the_hosts_over_the_whole_range() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..CASES {
        let [a, b, c] = [(); 3].map(|()| operand::<f64>(&mut rng));
        for (soft, host) in [
            (soft::add(a, b, NearestEven), a + b),
            (soft::mul(a, b, NearestEven), a * b),
            (soft::div(a, b, NearestEven), a / b),
            (soft::mul_add(a, b, c, NearestEven), a.mul_add(b, c)),
        ] {
            let expected = if host.is_nan() {
                f64::CANONICAL_NAN
            } else {
                host.raw()
            };
            assert_eq!(soft.0.raw(), expected, "{a:e} {b:e} {c:e}");
        }
    }
}

#[test]
fn each_mode_rounds_a_tie_its_own_way() {
    let rounded = |a: f64| MODES.map(|rm| to_integer(a, -9, 9, rm).0 as i64);
    assert_eq!(rounded(2.5), [2, 2, 2, 3, 3]);
    assert_eq!(rounded(-2.5), [-2, -2, -3, -2, -3]);
    let next = 1.0 + f32::EPSILON;
    let sums = MODES.map(|rm| add(1.0, f32::EPSILON / 2.0, rm));
    assert_eq!(sums, [1.0, 1.0, 1.0, next, next].map(|x| (x, INEXACT)));
}

#[test]
fn overflow_saturates_when_rounding_inwards() {
    let (max, inf) = (f64::MAX, f64::INFINITY);
    let expected = [inf, max, max, inf, inf].map(|x| (x, OVERFLOW | INEXACT));
    assert_eq!(MODES.map(|rm| mul(max, 2.0, rm)), expected);
}

#[test]
fn tininess_is_detected_after_rounding() {
    let min = f32::MIN_POSITIVE;
    let below = |bit: i32| f64::from(min) * (1.0 - 2f64.powi(-bit));
    assert_eq!(convert(below(25), NearestEven), (min, INEXACT));
    assert_eq!(convert(below(24), NearestEven), (min, UNDERFLOW | INEXACT));
    assert_eq!(div(min, 2.0, NearestEven), (min / 2.0, 0));
}

#[test]
fn nans_are_canonical_and_signal_as_the_manual_says() {
    let (quiet, signaling) = (f32::from_bits(0xffc0_0001), f32::from_bits(0x7f80_0001));
    let nan = 0x7fc0_0000;
    assert_eq!(raw(add(quiet, 1.0, Up)), (nan, 0));
    assert_eq!(raw(add(signaling, 1.0, Up)), (nan, INVALID));
    assert_eq!(raw(mul_add(f32::INFINITY, 0.0, quiet, Up)), (nan, INVALID));
    assert_eq!(min(signaling, 1.0), (1.0, INVALID));
    assert_eq!(raw(max(quiet, quiet)), (nan, 0));
    assert_eq!(equal(quiet, 1.0), (false, 0));
    assert_eq!(less(quiet, 1.0), (false, INVALID));
    assert_eq!(to_integer(quiet, -9, 9, Down), (9, INVALID));
    assert_eq!(f32::unbox(1f32.raw()).raw(), nan);
}

#[test]
fn zeros_keep_their_signs() {
    assert_eq!(raw(add(1f32, -1.0, Down)), (f32::SIGN, 0));
    assert_eq!(raw(add(1f32, -1.0, Up)), (0, 0));
    assert_eq!(raw(min(0f32, -0.0)), (f32::SIGN, 0));
    assert_eq!(raw(max(-0f32, 0.0)), (0, 0));
    assert_eq!([-0f64, 0.0].map(classify), [1 << 3, 1 << 4]);
}
