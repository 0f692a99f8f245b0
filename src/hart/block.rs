//! Zicbom and Zicboz.

use super::memory::issue_piece;
use super::step::{Attempt, Env, Step, commit, wait_for};
use super::{Cause, Exception, Intent};
use crate::event::AccessKind;
use crate::isa::{CACHE_BLOCK, FenceSet, Inst, Op};
use crate::rvwmo::{Operand, Place, World, ppo};

bitflags::bitflags! {
    /// The cache-block instructions that a hart may execute, as the bits of `menvcfg` that allow them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct BlockRights: u8 {
        const INVALIDATE = 1 << 4;
        const CLEAN = 1 << 6;
        const ZERO = 1 << 7;
    }
}

#[cold]
pub(super) fn execute<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    let right = match inst.op {
        Op::CboInval => BlockRights::INVALIDATE,
        Op::CboZero => BlockRights::ZERO,
        _ => BlockRights::CLEAN,
    };
    if !env.hart().block_rights.contains(right) {
        return Err(Step::Trap(Exception::illegal()));
    }
    let base = env.hart().operand(inst.rs1);
    wait_for(ppo::ppo_13_store_after_address(&base) | env.hart().buffer.unqueueable())?;
    let start = base.value & !u64::from(CACHE_BLOCK - 1);
    let intent = if right == BlockRights::ZERO {
        Intent::Store
    } else {
        Intent::Load
    };
    // Each faults as a store does, at the address in `rs1`.
    let place = env.locate(start, CACHE_BLOCK, intent).map_err(|fault| {
        let address = fault.value | (base.value - start);
        Step::Trap(match fault.cause {
            Cause::LoadPageFault => Intent::Store.page_fault(address),
            Cause::LoadAccessFault => Intent::Store.access_fault(address),
            cause => Exception::new(cause, address),
        })
    })?;
    commit(env, inst);
    if right != BlockRights::ZERO {
        // Memory is coherent, so only their order is left. A full fence has all that they do.
        let (hart, world) = env.parts();
        let fence = Inst::fence(FenceSet::all(), FenceSet::all());
        hart.buffer.fence(&fence, world.config());
        return Ok(());
    }
    for offset in (0..CACHE_BLOCK.into()).step_by(8) {
        let place = Place {
            physical: place.physical + offset,
            ..place
        };
        env.make_room();
        let access = (AccessKind::Store, start + offset, place, 8);
        issue_piece(env, inst, access, (base, Operand::default()));
    }
    Ok(())
}
