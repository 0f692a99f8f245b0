//! Which handler runs an entry, alone or fused with the next.

use super::cpu::{Handler, route};
use super::entry::Entry;
use super::page::{Page, State, is_near};
use super::{extended, handlers};
use crate::isa::{Class, Inst, Op, Reg};
use seq_macro::seq;

/// The most instructions that one handler runs.
pub(super) const MAX_FUSED: usize = 2;

/// The operation of a table's row; rows past the last common operation are never used.
const fn row(number: usize) -> u8 {
    if number < Op::COMMON { number as u8 } else { 0 }
}

/// As [`row`], with one stand-in for all operations that are not floating point.
const fn float_row(number: usize) -> u8 {
    match Op::ALL[row(number) as usize].class() {
        Class::Float => number as u8,
        _ => Op::FaddD as u8,
    }
}

static SINGLES: [fn(u8) -> Handler; 256] = seq!(N in 0..256 { [#(single::<{ row(N) }>,)*] });

static FLOATS: [Handler; 256] = seq!(N in 0..256 { [#(handlers::float::<{ float_row(N) }>,)*] });

/// Defines `fused`, which knows a handler for each pair of one operation from each list.
macro_rules! pairs {
    ($([$($first:ident)*] then $seconds:tt;)*) => {
        fn fused(first: Op, second: Op, routes: [u8; 2]) -> Option<Handler> {
            // They take long to compile, and gain nothing without tail calls.
            if cfg!(debug_assertions) {
                return None;
            }
            $($(if first == Op::$first {
                pairs!(@then $first, second, routes, $seconds);
            })*)*
            None
        }
    };
    (@then $first:ident, $op:ident, $routes:ident, [$($second:ident)*]) => {
        $(if $op == Op::$second {
            return Some(pair::<{ Op::$first as u8 }, { Op::$second as u8 }>($routes));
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

/// Evaluates `$handler` with the constant `$name` set to `$route`, or to [`route::NONE`] if the
/// operation has no handlers for that.
macro_rules! routed {
    ($op:ident, $route:expr, [$($choice:ident)*], $name:ident => $handler:expr) => {
        $(if const { takes($op, route::$choice) } && $route == route::$choice {
            const $name: u8 = route::$choice;
            $handler
        } else)* {
            const $name: u8 = route::NONE;
            $handler
        }
    };
}

fn single<const OP: u8>(route: u8) -> Handler {
    routed!(OP, route, [RS1 RS2], ROUTE => handlers::single::<OP, ROUTE>)
}

fn pair<const FIRST: u8, const SECOND: u8>(routes: [u8; 2]) -> Handler {
    routed!(FIRST, routes[0], [RS1 RS2], A => {
        routed!(SECOND, routes[1], [RS1 RS2 BOTH], B => handlers::pair::<FIRST, A, SECOND, B>)
    })
}

/// Whether handlers are built for the operation with this route.
const fn takes(op: u8, route: u8) -> bool {
    let op = Op::ALL[op as usize];
    match route {
        _ if op.uses_float() => false,
        route::RS1 => op.integer_sources()[0],
        route::RS2 => op.integer_sources()[1] && !op.commutes(),
        _ => op.commutes() && matches!(op.class(), Class::Integer),
    }
}

/// `earlier` is the register whose value was the latest before the entry's own, if that is at hand.
fn route(op: Op, entry: &Entry, earlier: Option<u8>) -> u8 {
    if entry.rs1 == entry.latest {
        let both = earlier == Some(entry.rs2) && entry.rs2 != entry.latest;
        match both && takes(op as u8, route::BOTH) {
            true => route::BOTH,
            false => route::RS1,
        }
    } else if entry.rs2 == entry.latest {
        route::RS2
    } else {
        route::NONE
    }
}

pub(super) fn handler(page: &Page, entry: usize) -> Handler {
    let inst = match page.details[entry] {
        _ if page.overhangs(entry) => return handlers::stop,
        (inst, State::Ready) => inst,
        (_, State::Goto) => return handlers::goto,
        (_, State::Unlinked) => return handlers::unlinked,
        _ => return handlers::stop,
    };
    let first = &page.entries[entry];
    if let Some(&(next, State::Ready)) = page.details.get(entry + 1)
        && !page.overhangs(entry + 1)
        && let second = &page.entries[entry + 1]
        && is_plain(&inst, first)
        && is_plain(&next, second)
        && let routes = [
            route(inst.op, first, None),
            route(next.op, second, Some(first.latest)),
        ]
        && let Some(handler) = fused(inst.op, next.op, routes)
    {
        return handler;
    }
    unfused(&inst, first)
}

/// The handler that runs just this instruction.
pub(super) fn unfused(inst: &Inst, entry: &Entry) -> Handler {
    match is_plain(inst, entry) {
        _ if !inst.op.is_common() => extended::handler(inst.op),
        _ if extended::reads_length(inst) => extended::read_csr,
        _ if inst.op.class() == Class::Csr => match inst.op {
            Op::Csrrw | Op::Csrrwi => handlers::float_csr::<{ Op::Csrrw as u8 }>,
            Op::Csrrs | Op::Csrrsi => handlers::float_csr::<{ Op::Csrrs as u8 }>,
            _ => handlers::float_csr::<{ Op::Csrrc as u8 }>,
        },
        true => SINGLES[inst.op as usize](route(inst.op, entry, None)),
        false => special(inst, entry.offset),
    }
}

/// Whether [`handlers::single`] can run it: it writes no `x0`, any target is linked, and it
/// rounds to nearest even if `frm` does.
fn is_plain(inst: &Inst, entry: &Entry) -> bool {
    match inst.op.class() {
        Class::Branch => is_near(inst, usize::from(entry.offset)),
        Class::Jal | Class::Jalr => false,
        Class::Float => matches!(inst.rm, 0 | Inst::DYNAMIC_RM),
        Class::Store | Class::Amo | Class::Lr | Class::Sc | Class::Fence => true,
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
