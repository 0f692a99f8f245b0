//! `amocas`: from the instruction to its one or two doublewords.

use super::Intent;
use super::step::{Attempt, Env, Plan, Step, commit, wait_for};
use crate::event::AccessKind;
use crate::isa::{Inst, meaning};
use crate::rvwmo::{Annotation, Comparison, Place, Request, World, ppo};

#[inline(never)]
pub(super) fn execute<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    let base = env.hart().operand(inst.rs1);
    wait_for(ppo::ppo_13_store_after_address(&base))?;
    let (address, size) = (base.value, inst.op.size());
    if !address.is_multiple_of(size.into()) {
        return Err(Step::Trap(Intent::Store.misaligned(address)));
    }
    let place = (env.locate(address, size, Intent::Store)).map_err(Step::Trap)?;
    wait_for(env.hart().buffer.unqueueable())?;
    commit(env, inst);

    let (site, hart) = (env.site(), env.hart());
    let pairs = [
        (0, inst.rd, inst.rs2),
        (8, inst.rd.partner(), inst.rs2.partner()),
    ];
    let halves = pairs.map(|(offset, rd, rs2)| Comparison {
        request: Request {
            kind: AccessKind::Amo,
            op: inst.op,
            pc: hart.pc,
            site,
            address: address.wrapping_add(offset),
            place: Place {
                physical: place.physical.wrapping_add(offset),
                ..place
            },
            size: size.min(8),
            part: None,
            expected: hart.get(rd),
        },
        rd,
        expected: hart.operand(rd),
        new: hart.operand(rs2),
    });
    let base = hart.operand(inst.rs1);
    match env.plan(&halves[0].request, inst, halves[0].new.value) {
        Plan::Done(raw) => env.hart().set(inst.rd, meaning::loaded(inst.op, raw)),
        Plan::Issue { due, extra } => {
            let (hart, world) = env.parts();
            let annotation = Annotation::of(inst, AccessKind::Amo, world.config()) | extra;
            let halves = &halves[..usize::from(size.div_ceil(8))];
            let slot = (hart.buffer).issue_cas(halves, base, (annotation, due), world);
            if due == 0 && hart.buffer.is_ready(slot) {
                hart.perform(slot, world);
            }
        }
    }
    Ok(())
}
