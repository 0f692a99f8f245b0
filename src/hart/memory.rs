//! Loads, stores and atomics: from an instruction to the requests that the buffer takes.

use super::step::{Attempt, Env, Plan, Step, commit, wait_for};
use super::{Exception, Intent};
use crate::event::AccessKind;
use crate::isa::{Inst, Op, Reg, meaning};
use crate::rvwmo::{Annotation, Operand, Place, Request, World, ppo};

/// What a failed SC writes to `rd`.
const SC_FAILED: u64 = 1;

// Each of these three has its own copy of the engine, without all that cannot apply to it. That
// only works while no function that stays out of line borrows the request.

#[inline(never)]
pub(super) fn load<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    access(env, inst, AccessKind::Load)
}

#[inline(never)]
pub(super) fn store<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    access(env, inst, AccessKind::Store)
}

#[inline(never)]
pub(super) fn atomic<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    access(env, inst, AccessKind::of_atomic(inst.op))
}

#[inline(always)]
fn access<E: Env>(env: &mut E, inst: &Inst, kind: AccessKind) -> Attempt {
    if inst.op.uses_float() {
        env.hart().use_float(kind.reads())?;
    }
    let base = env.hart().operand(inst.rs1);
    let is_sc = kind == AccessKind::Sc;
    if is_sc && env.sc_fails_at_once() {
        fail_sc(env, inst);
        return Ok(());
    }
    wait_for(ppo::ppo_13_store_after_address(&base))?;
    let intent = intent(kind);
    let address = base.value.wrapping_add_signed(i64::from(inst.imm));
    let size = inst.op.size();
    if address & u64::from(size - 1) != 0 {
        return misaligned(env, inst, kind, address);
    }
    let request = Request {
        kind,
        op: inst.op,
        pc: env.hart().pc,
        site: env.site(),
        address,
        place: env.locate(address, size, intent).map_err(Step::Trap)?,
        size,
        part: None,
        expected: 0,
    };
    if request.place.device.is_some() && (is_sc || kind == AccessKind::Lr) {
        return Err(Step::Trap(intent.access_fault(request.address)));
    }
    if is_sc || kind == AccessKind::Lr || request.place.device.is_some() {
        wait_for(env.hart().buffer.unqueueable())?;
    }
    if is_sc {
        let paired = env.hart().buffer.has_reservation(Some(request.bytes()));
        if !paired || env.sc_fails() {
            fail_sc(env, inst);
            return Ok(());
        }
    }
    commit(env, inst);
    // Read only now, because a page walk may have drained the buffer.
    let data = env.hart().operand(inst.rs2);
    let result = issue(env, inst, &request, (inst.rd, base, data));
    let hart = env.hart();
    hart.write(inst.rd, result.value);
    hart.buffer.set_dependency(inst.rd, result.after);
    Ok(())
}

#[inline(always)]
pub(super) fn intent(kind: AccessKind) -> Intent {
    if kind.writes() {
        Intent::Store
    } else {
        Intent::Load
    }
}

/// A failed SC is no access, and its `rd` depends on nothing.
fn fail_sc<E: Env>(env: &mut E, inst: &Inst) {
    commit(env, inst);
    let hart = env.hart();
    hart.buffer.clear_reservation();
    hart.set(inst.rd, SC_FAILED);
}

#[inline(always)]
fn issue<E: Env>(
    env: &mut E,
    inst: &Inst,
    request: &Request,
    operands: (Reg, Operand, Operand),
) -> Operand {
    match env.plan(request, inst, operands.2.value) {
        Plan::Done(raw) => Operand {
            value: match request.part {
                _ if request.kind == AccessKind::Store => 0,
                Some(part) => raw << (8 * part),
                None => meaning::loaded(inst.op, raw),
            },
            ..Operand::default()
        },
        Plan::Issue { due, extra } => {
            let (hart, world) = env.parts();
            let annotation = Annotation::of(inst, request.kind, world.config()) | extra;
            hart.buffer.issue(request, annotation, operands, due, world)
        }
    }
}

/// Issues one piece of a long access. The caller has made room.
#[inline(never)]
pub(super) fn issue_piece<E: Env>(
    env: &mut E,
    inst: &Inst,
    (kind, address, place, size): (AccessKind, u64, Place, u8),
    (base, data): (Operand, Operand),
) -> Operand {
    let request = Request {
        kind,
        op: inst.op,
        pc: env.hart().pc,
        site: env.site(),
        address,
        place,
        size,
        part: Some(0),
        expected: 0,
    };
    issue(env, inst, &request, (Reg::ZERO, base, data))
}

/// A misaligned load or store is one access per byte. All bytes are located first, so that a
/// trap leaves nothing half done.
#[cold]
fn misaligned<E: Env>(env: &mut E, inst: &Inst, kind: AccessKind, address: u64) -> Attempt {
    if kind.is_atomic() || inst.op.is_zalasr() {
        return Err(Step::Trap(intent(kind).misaligned(address)));
    }
    wait_for(env.hart().buffer.unqueueable())?;
    let base = env.hart().operand(inst.rs1);
    let parts = locate_bytes(env, inst.op, kind, address).map_err(Step::Trap)?;
    commit(env, inst);
    let data = env.hart().operand(inst.rs2);
    let mut gathered = Operand::default();
    for part in &parts {
        let byte = issue(env, inst, part, (Reg::ZERO, base, data));
        gathered.value |= byte.value;
        gathered.after.join(byte.after);
    }
    if kind == AccessKind::Load {
        let hart = env.hart();
        hart.write(inst.rd, meaning::loaded(inst.op, gathered.value));
        hart.buffer.gather_bytes(inst.op, inst.rd, gathered);
    }
    Ok(())
}

fn locate_bytes<E: Env>(
    env: &mut E,
    op: Op,
    kind: AccessKind,
    start: u64,
) -> Result<arrayvec::ArrayVec<Request, 8>, Exception> {
    (0..op.size())
        .map(|part| {
            let address = start.wrapping_add(u64::from(part));
            let place = env.locate(address, 1, intent(kind))?;
            if place.device.is_some() {
                return Err(intent(kind).access_fault(address));
            }
            Ok(Request {
                kind,
                op,
                pc: env.hart().pc,
                site: env.site(),
                address,
                place,
                size: 1,
                part: Some(part),
                expected: 0,
            })
        })
        .collect()
}
