//! Which handler runs an entry, alone or fused with the next.

use super::cache::{Page, State, is_near};
use super::handlers::{self, Handler};
use crate::isa::{Class, Inst, Op, Reg};
use seq_macro::seq;

/// The most instructions that one handler runs.
pub(super) const MAX_FUSED: usize = 2;

/// The operation of a table's row; rows past the last operation are never used.
const fn row(number: usize) -> u8 {
    if number < Op::ALL.len() {
        number as u8
    } else {
        0
    }
}

/// As [`row`], with one stand-in for all operations that are not floating point.
const fn float_row(number: usize) -> u8 {
    match Op::ALL[row(number) as usize].class() {
        Class::Float => number as u8,
        _ => Op::FaddD as u8,
    }
}

static SINGLES: [Handler; 256] = seq!(N in 0..256 { [#(handlers::single::<{ row(N) }>,)*] });

static FLOATS: [Handler; 256] = seq!(N in 0..256 { [#(handlers::float::<{ float_row(N) }>,)*] });

/// Defines `fused`, which knows a handler for each pair of one operation from each list.
macro_rules! pairs {
    ($([$($first:ident)*] then $seconds:tt;)*) => {
        fn fused(first: Op, second: Op, feeds: usize) -> Option<Handler> {
            // They take long to compile, and gain nothing without tail calls.
            if cfg!(debug_assertions) {
                return None;
            }
            $($(if first == Op::$first {
                pairs!(@then $first, second, feeds, $seconds);
            })*)*
            None
        }
    };
    (@then $first:ident, $op:ident, $feeds:ident, [$($second:ident)*]) => {
        $(if $op == Op::$second {
            return Some(pair::<{ Op::$first as u8 }, { Op::$second as u8 }>($feeds));
        })*
    };
}

pairs! {
    [Addi Add Sub Slli Srli Xor And Or Andi Lui Auipc Addiw Addw Slliw Srliw Mul Ld Lw Lbu Sd Sw Sb]
    then [Addi Add Sub Slli Srli Xor And Or Andi Lui Addiw Addw Slliw Srliw Mul Ld Lw Lbu Sd Sw Sb
          Beq Bne Blt Bge Bltu Bgeu];
    [Beq Bne Blt Bge Bltu Bgeu] then [Addi Add Slli Ld Lw Lbu Sd Beq Bne Blt Bge Bltu Bgeu];
    [Fld Fsd FmaddD FmulD FaddD Addi Add] then [Fld Fsd FmaddD FmulD FaddD];
    [Fld Fsd FmaddD FmulD FaddD] then [Addi Add Bne];
}

/// A handler is only built for a feed that the two operations can have.
fn pair<const FIRST: u8, const SECOND: u8>(feeds: usize) -> Handler {
    if const { can_feed(FIRST, SECOND, 1) } && feeds == 1 {
        handlers::pair::<FIRST, SECOND, 1>
    } else if const { can_feed(FIRST, SECOND, 2) } && feeds == 2 {
        handlers::pair::<FIRST, SECOND, 2>
    } else {
        handlers::pair::<FIRST, SECOND, 0>
    }
}

const fn can_feed(first: u8, second: u8, source: usize) -> bool {
    use Op::*;
    let (first, second) = (Op::ALL[first as usize], Op::ALL[second as usize]);
    let has_rs2 = matches!(second, Add | Sub | Xor | And | Or | Addw | Mul)
        || matches!(second.class(), Class::Store | Class::Branch);
    let yields = !matches!(first.class(), Class::Store | Class::Branch);
    let integers = !first.uses_float() && !second.uses_float();
    yields && integers && !matches!(second, Lui) && (source == 1 || has_rs2)
}

pub(super) fn handler(page: &Page, entry: usize) -> Handler {
    let inst = match page.details[entry] {
        (inst, State::Ready) => inst,
        (_, State::Goto) => return handlers::goto,
        (_, State::Unlinked) => return handlers::unlinked,
        _ => return handlers::stop,
    };
    if !is_plain(page, entry, &inst) {
        return special(&inst, page.entries[entry].offset);
    }
    if let Some(&(next, State::Ready)) = page.details.get(entry + 1)
        && is_plain(page, entry + 1, &next)
    {
        let fed = [next.rs1, next.rs2]
            .iter()
            .position(|&source| source == inst.rd);
        let feeds = fed
            .filter(|_| inst.rd != Reg::ZERO)
            .map_or(0, |source| source + 1);
        if let Some(handler) = fused(inst.op, next.op, feeds) {
            return handler;
        }
    }
    SINGLES[inst.op as usize]
}

/// Whether [`handlers::single`] can run it: it writes no `x0`, any target is linked, and it
/// rounds to nearest even if `frm` does.
fn is_plain(page: &Page, entry: usize, inst: &Inst) -> bool {
    match inst.op.class() {
        Class::Branch => is_near(inst, usize::from(page.entries[entry].offset)),
        Class::Jal | Class::Jalr => false,
        Class::Float => matches!(inst.rm, 0 | Inst::DYNAMIC_RM),
        Class::Store | Class::Amo | Class::Fence => true,
        _ => inst.rd != Reg::ZERO,
    }
}

fn special(inst: &Inst, offset: u16) -> Handler {
    macro_rules! far {
        ($($op:ident)*) => {
            match (inst.op, inst.rd != Reg::ZERO) {
                $((Op::$op, true) => handlers::far::<{ Op::$op as u8 }, true>,
                (Op::$op, false) => handlers::far::<{ Op::$op as u8 }, false>,)*
                _ => handlers::skip,
            }
        };
    }
    if inst.op.class() == Class::Float {
        return FLOATS[inst.op as usize];
    }
    match inst.op == Op::Jal && is_near(inst, usize::from(offset)) {
        true if inst.rd == Reg::ZERO => handlers::near::<false>,
        true => handlers::near::<true>,
        false => far!(Jal Jalr Beq Bne Blt Bge Bltu Bgeu),
    }
}
