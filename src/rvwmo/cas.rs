//! `amocas`, whose order depends on its outcome.
//!
//! One that fails is no release. It waits in the buffer for everything else first, and only if it
//! then finds what it expects does it wait for what a release follows. One that fails writes the
//! old value back, as the manual allows, so that it is an AMO to every rule.
//!
//! An `amocas.q` is two entries, one for each doubleword. They are performed together, and
//! [`History`](super::History) lets no load be timed between them.

use super::access::Access;
use super::buffer::{Entry, Work};
use super::order::{After, ReorderBuffer};
use super::{Annotation, Operand, Request, Slot, World, ppo};
use crate::isa::{Op, Reg, meaning};

/// What an `amocas` does to one doubleword.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    pub request: Request,
    pub rd: Reg,
    pub expected: Operand,
    pub new: Operand,
}

impl ReorderBuffer {
    /// Buffers an `amocas`, and returns the slot through which it is performed.
    pub fn issue_cas<W: World>(
        &mut self,
        halves: &[Comparison],
        address: Operand,
        (annotation, due): (Annotation, u64),
        world: &mut W,
    ) -> Slot {
        let mut after = ppo::ppo_09_address_dependency(&address);
        for half in halves {
            after.join(ppo::ppo_10_data_dependency(&half.expected));
            after.join(ppo::ppo_10_data_dependency(&half.new));
            let access = Access::new(&half.request, self.next_index);
            after.join(self.demanded_by_overlap(&access, None, world.config()));
        }
        let request = &halves[0].request;
        let mut if_it_swaps = self.demanded_by_fences(request, annotation).slots;
        after.join(match request.place.device {
            None => self.demanded_by_fences(request, annotation.on_failure()),
            // A device cannot be looked at first.
            Some(_) => self.demanded_by_fences(request, annotation),
        });
        let mut first = None;
        for half in halves {
            let id = self.next_id();
            world.emit(|| half.request.issued(id));
            let access = Access::new(&half.request, id.index);
            self.cover(access.bytes);
            let slot = self.insert(Entry {
                work: Work::Access(access, None),
                after,
                rd: half.rd,
                operands: [half.new.value, half.expected.value, 0],
                producers: [half.new.after.slots, half.expected.after.slots, 0],
                if_it_swaps: std::mem::take(&mut if_it_swaps),
                due,
            });
            self.set_dependency(half.rd, After::slot(slot));
            self.precede_later_accesses(&half.request, annotation, After::slot(slot));
            after.join(After::slot(slot));
            first.get_or_insert(slot);
        }
        first.expect("an amocas has a doubleword")
    }

    /// The entry that goes with this one, if this is the lower half of an `amocas.q`.
    pub(super) fn upper_half(&self, slot: Slot) -> Option<Slot> {
        let Access { request, index, .. } = self.entries[slot].access()?;
        let is_lower = request.op == Op::AmocasQ && !request.is_upper_half();
        self.slot_of(index + 1).filter(|_| is_lower)
    }

    /// Settles the outcome of an `amocas` that is about to be performed. False if it has to wait.
    #[cold]
    pub(super) fn compare<W: World>(&mut self, slot: Slot, upper: Option<Slot>, world: &W) -> bool {
        let entry = &mut self.entries[slot];
        let expected = entry.operands[1];
        match entry.access_mut().map(|access| &mut access.request) {
            Some(request) if request.is_upper_half() => return true,
            Some(request) if request.place.device.is_some() => {
                request.expected = expected;
                return true;
            }
            _ => {}
        }
        let halves = || [slot].into_iter().chain(upper);
        let found = |access: &Access| access.bytes.extract(world.read(access.bytes.word));
        let swaps = halves().map(|slot| &self.entries[slot]).all(|entry| {
            (entry.access())
                .is_some_and(|it| meaning::swaps(it.request.op, found(it), entry.operands[1]))
        });
        let entry = &mut self.entries[slot];
        if swaps && entry.if_it_swaps != 0 {
            entry.after.slots = std::mem::take(&mut entry.if_it_swaps);
            return false;
        }
        // Each half now succeeds or fails as the whole does.
        for slot in halves() {
            if let Some(access) = self.entries[slot].access_mut() {
                access.request.expected = if swaps { found(access) } else { !found(access) };
            }
        }
        true
    }
}
