//! Loads, stores and atomics: from an instruction to the requests that the window takes.

use super::step::{Attempt, Env, Plan, Step, commit, wait_for};
use super::{Exception, Intent};
use crate::event::AccessKind;
use crate::isa::{Class, Inst, Reg, meaning};
use crate::rvwmo::{Annotation, Operand, Place, Request, World, ppo};

/// What a failed SC writes to `rd`.
const SC_FAILED: u64 = 1;

/// The commonest kinds each get a copy of the engine, with all that cannot apply to them folded away.
#[inline(always)]
pub(super) fn access<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    #[inline(never)]
    fn load<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
        access_as(env, inst, AccessKind::Load)
    }
    #[inline(never)]
    fn store<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
        access_as(env, inst, AccessKind::Store)
    }
    #[inline(never)]
    fn atomic<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
        let kind = match inst.op.class() {
            Class::Lr => AccessKind::Lr,
            Class::Sc => AccessKind::Sc,
            _ => AccessKind::Amo,
        };
        access_as(env, inst, kind)
    }
    match inst.op.class() {
        Class::Load => load(env, inst),
        Class::Store => store(env, inst),
        _ => atomic(env, inst),
    }
}

#[inline(always)]
fn access_as<E: Env>(env: &mut E, inst: &Inst, kind: AccessKind) -> Attempt {
    let base = env.hart().operand(inst.rs1);
    let is_sc = kind == AccessKind::Sc;
    if is_sc && E::LITMUS && (!env.hart().window.has_reservation(None) || env.sc_fails()) {
        fail_sc(env, inst);
        return Ok(());
    }
    wait_for(ppo::ppo_13_store_after_address(&base))?;
    let intent = if kind.writes() {
        Intent::Store
    } else {
        Intent::Load
    };
    let mut request = Request {
        kind,
        op: inst.op,
        pc: env.hart().pc,
        address: base.value.wrapping_add_signed(i64::from(inst.imm)),
        place: Place::default(),
        size: inst.op.size(),
        part: None,
    };
    if request.address & u64::from(request.size - 1) != 0 {
        return misaligned(env, inst, request, intent, base);
    }
    request.place = (env.locate(request.address, request.size, intent)).map_err(Step::Trap)?;
    if request.place.device.is_some() && (is_sc || kind == AccessKind::Lr) {
        return Err(Step::Trap(intent.access_fault(request.address)));
    }
    if is_sc {
        let paired = env.hart().window.has_reservation(Some(request.bytes()));
        if !paired || !E::LITMUS && env.sc_fails() {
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
    hart.window.set_dependency(inst.rd, result.after);
    Ok(())
}

/// A failed SC is no access, and its `rd` depends on nothing.
fn fail_sc<E: Env>(env: &mut E, inst: &Inst) {
    commit(env, inst);
    let hart = env.hart();
    hart.window.clear_reservation();
    hart.set(inst.rd, SC_FAILED);
}

#[inline(always)]
fn issue<E: Env>(
    env: &mut E,
    inst: &Inst,
    request: &Request,
    operands: (Reg, Operand, Operand),
) -> Operand {
    let data = operands.2.value >> (8 * request.part.unwrap_or(0));
    match env.plan(request, data) {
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
            hart.window.issue(request, annotation, operands, due, world)
        }
    }
}

/// A misaligned load or store is one access per byte. All bytes are located first, so that a
/// trap leaves nothing half done.
#[cold]
fn misaligned<E: Env>(
    env: &mut E,
    inst: &Inst,
    whole: Request,
    intent: Intent,
    base: Operand,
) -> Attempt {
    if !matches!(whole.kind, AccessKind::Load | AccessKind::Store) {
        return Err(Step::Trap(intent.misaligned(whole.address)));
    }
    let parts = locate_bytes(env, &whole, intent).map_err(Step::Trap)?;
    commit(env, inst);
    let data = env.hart().operand(inst.rs2);
    let mut gathered = Operand::default();
    for part in &parts {
        let byte = issue(env, inst, part, (Reg::ZERO, base, data));
        gathered.value |= byte.value;
        gathered.after.join(byte.after);
    }
    if whole.kind == AccessKind::Load {
        let hart = env.hart();
        hart.write(inst.rd, meaning::loaded(inst.op, gathered.value));
        hart.window.gather_bytes(inst.op, inst.rd, gathered);
    }
    Ok(())
}

fn locate_bytes<E: Env>(
    env: &mut E,
    whole: &Request,
    intent: Intent,
) -> Result<arrayvec::ArrayVec<Request, 8>, Exception> {
    (0..whole.size)
        .map(|part| {
            let address = whole.address.wrapping_add(u64::from(part));
            let place = env.locate(address, 1, intent)?;
            if place.device.is_some() {
                return Err(intent.access_fault(address));
            }
            Ok(Request {
                address,
                place,
                size: 1,
                part: Some(part),
                ..*whole
            })
        })
        .collect()
}
