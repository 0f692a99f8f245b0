//! What loads and atomics make of the bytes in memory.

use super::word;
use crate::float::{Float, Half};
use crate::isa::Op::{self, *};

/// What a load, LR or AMO puts in `rd`, given the bytes that it read, zero-extended.
#[inline(always)]
pub fn loaded(op: Op, raw: u64) -> u64 {
    match op {
        Lbu | Lhu | Lwu => raw,
        Flw => f32::BOX | raw,
        Flh => Half::BOX | raw,
        _ => sign_extended(op, raw),
    }
}

/// Sign-extends as many bytes as `op` accesses.
#[inline(always)]
fn sign_extended(op: Op, value: u64) -> u64 {
    match op.size() {
        1 => value as i8 as u64,
        2 => value as i16 as u64,
        4 => word(value),
        _ => value,
    }
}

/// Whether an `amocas`, or half of an `amocas.q`, finds what it expects. Upper bits are ignored.
#[inline(always)]
pub fn swaps(op: Op, old: u64, expected: u64) -> bool {
    sign_extended(op, old) == sign_extended(op, expected)
}

/// The bytes that an AMO other than `amocas` stores, zero-extended.
/// The upper bits of its inputs are ignored.
#[inline(always)]
pub fn amo(op: Op, old: u64, operand: u64) -> u64 {
    // Sign extension preserves the unsigned order as well as the signed one.
    let (a, b) = (sign_extended(op, old), sign_extended(op, operand));
    let result = match op {
        AmoswapB | AmoswapH | AmoswapW | AmoswapD => b,
        AmoaddB | AmoaddH | AmoaddW | AmoaddD => a.wrapping_add(b),
        AmoxorB | AmoxorH | AmoxorW | AmoxorD => a ^ b,
        AmoandB | AmoandH | AmoandW | AmoandD => a & b,
        AmoorB | AmoorH | AmoorW | AmoorD => a | b,
        AmominB | AmominH | AmominW | AmominD => (a as i64).min(b as i64) as u64,
        AmomaxB | AmomaxH | AmomaxW | AmomaxD => (a as i64).max(b as i64) as u64,
        AmominuB | AmominuH | AmominuW | AmominuD => a.min(b),
        AmomaxuB | AmomaxuH | AmomaxuW | AmomaxuD => a.max(b),
        _ => unreachable!("not an AMO"),
    };
    result & u64::MAX >> (64 - 8 * op.size())
}
