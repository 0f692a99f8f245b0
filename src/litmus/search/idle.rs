//! Finds loop iterations that leave no trace.
//!
//! An LR/SC retry loop whose SC fails depends on nothing, so it can fill the buffer with loads
//! that nobody needs, and no two of its states are equal. But an iteration that stores nothing,
//! and whose registers the next one overwrites unread, can be cut out of an execution: that only
//! removes constraints. The shorter execution has the same final state and is searched anyway.

use crate::isa::{Class, Inst, Reg};

/// Sets of registers are masks of `Reg::index`. `x0`'s bit stands for the reservation.
const RESERVATION: u64 = 1;

/// What a thread did between two backward jumps.
#[derive(Clone, Copy, Default)]
struct Iteration {
    /// Where it began; 0 for the start of the thread.
    head: u64,
    /// The registers that it read before it wrote them.
    inputs: u64,
    written: u64,
    has_effect: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Iterations {
    previous: Iteration,
    current: Iteration,
    pub count: u32,
}

impl Iterations {
    /// Notes a retired instruction. `stores` tells whether it issued a store, AMO or SC.
    #[inline]
    pub fn retire(&mut self, inst: &Inst, stores: bool) {
        let bit = |register: Reg| 1 << register.index() & !RESERVATION;
        let (mut read, mut written) = (bit(inst.rs1) | bit(inst.rs2) | bit(inst.rs3), bit(inst.rd));
        let class = inst.op.class();
        if class == Class::Sc {
            read |= RESERVATION;
        }
        if class == Class::Sc || class == Class::Lr {
            written |= RESERVATION;
        }
        let current = &mut self.current;
        current.inputs |= read & !current.written;
        current.written |= written;
        current.has_effect |=
            stores || class == Class::Csr || inst.op.accrues_flags() || class.is_vector();
    }

    /// Ends an iteration with a jump back to `head`. Returns whether the one before was idle.
    pub fn jump_back(&mut self, head: u64) -> bool {
        let (previous, current) = (self.previous, self.current);
        self.previous = current;
        self.current = Iteration {
            head,
            ..Iteration::default()
        };
        self.count += 1;
        self.count > 2
            && previous.head == current.head
            && !previous.has_effect
            && previous.written & (current.inputs | !current.written) == 0
    }
}
