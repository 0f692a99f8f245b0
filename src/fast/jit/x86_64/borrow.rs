//! Within a block, a guest register that is used much may borrow the host register of one that is
//! not. Whatever leaves the block gives them back first.

use super::Emitter;
use super::registers::{Assignment, HOSTS, home};
use crate::fast::jit::outlook::may_leave;
use crate::fast::jit::plan::Instruction;
use crate::isa::{Class, Reg};
use dynasmrt::DynasmApi;

/// Taking a host register from its owner and giving it back costs about as much as this many uses
/// of a register in memory.
const USES_TO_BORROW: u8 = 4;

/// The guest registers that host ones hold at some point of a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Held {
    pub assignment: Assignment,
    /// A bit for each host register whose value is in the hart too.
    saved: u16,
}

impl Held {
    pub fn new(assignment: Assignment) -> Self {
        Self {
            assignment,
            saved: 0,
        }
    }
}

impl Emitter<'_> {
    /// Finds host registers for those operands of the present instruction that deserve one.
    pub(super) fn borrow(&mut self, this: &Instruction) {
        let inst = &this.inst;
        if !matches!(
            inst.op.class(),
            Class::Integer | Class::Auipc | Class::Load | Class::Store
        ) {
            return;
        }
        let operands = [inst.rs1, inst.rs2, inst.rd];
        let [after, before] = [1, 0].map(|step| self.outlooks[self.rest.len() - step]);
        let owners = self.assignments[self.assignment].assignment;
        for operand in operands {
            let guests = self.held.assignment.0;
            if operand == Reg::ZERO || operand.is_float() || guests.contains(&operand.number()) {
                continue;
            }
            let is_worth_it = |&at: &usize| {
                let (holder, is_owner) = (Reg::x(guests[at]), guests[at] == owners.0[at]);
                !operands.contains(&holder)
                    && before.nearness(holder) < after.nearness(operand)
                    && (!is_owner
                        || before.uses(operand) >= USES_TO_BORROW + before.uses(holder).min(1))
            };
            let price = |&at: &usize| {
                let holder = Reg::x(guests[at]);
                (
                    before.nearness(holder),
                    guests[at] == owners.0[at],
                    before.is_live(holder),
                )
            };
            let Some(at) = (0..HOSTS.len()).filter(is_worth_it).min_by_key(price) else {
                continue;
            };
            let (host, holder) = (HOSTS[at], Reg::x(guests[at]));
            if self.held.saved & 1 << at == 0 && before.is_live(holder) {
                emit!(self; mov [BYTE rbp + home(holder) as i8], Rq(host));
            }
            if before.is_live(operand) || may_leave(this) {
                emit!(self; mov Rq(host), [BYTE rbp + home(operand) as i8]);
            }
            self.held.assignment.0[at] = operand.number();
            self.held.saved |= 1 << at;
        }
    }

    /// Notes that an instruction has written this register.
    pub(super) fn note_written(&mut self, rd: Reg) {
        let is_it = |&guest: &u8| Reg::x(guest) == rd;
        if let Some(at) = self.held.assignment.0.iter().position(is_it) {
            self.held.saved &= !(1 << at);
        }
    }

    /// Goes back to the block's own assignment. Leaves the flags and the spare registers alone.
    pub(super) fn give_back(&mut self) {
        let (held, owners) = (self.held, self.assignments[self.assignment].assignment);
        for (at, &guest) in held.assignment.0.iter().enumerate() {
            if guest != owners.0[at] && held.saved & 1 << at == 0 {
                emit!(self; mov [BYTE rbp + home(Reg::x(guest)) as i8], Rq(HOSTS[at]));
            }
        }
        owners.load(&mut self.asm, Some(&held.assignment));
        self.held = Held::new(owners);
    }
}
