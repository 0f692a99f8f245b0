//! Dependencies through vector registers.
//!
//! The manual orders vector instructions as wholes, so a register depends on every access of the
//! load that wrote it. Those may be late, and arithmetic and stores that need them then wait in the
//! buffer too. Registers are not renamed: work that waits also follows the earlier readers and
//! writers of its destination, though it takes no time from them.
//!
//! # Allowed behaviours that it cannot produce
//!
//! - The front end stalls at a pending mask or vector length, and at a load whose destination is
//!   still to be read or written. No later store passes the loads that it waits for, and no store
//!   of a register passes a load that the register held before.
//! - Elements of one instruction that overlap stay in order, as do all of them under `tso`.

use super::buffer::{BUFFER_SLOTS, Entry, Work, slots};
use super::order::{After, ReorderBuffer};
use super::perform::Outcome;
use super::{Operand, Slot, Slots, Time};
use crate::isa::Reg;
use crate::isa::vector::{Job, Piece, Vectors};

/// A set of vector registers.
type Registers = u32;

#[derive(Clone, Debug)]
pub(super) struct VectorOrder {
    /// What each register's value depends on.
    pub written: [After; 32],
    /// The entries that have yet to read each register.
    pub readers: [Slots; 32],
    /// The buffered pieces of loads, and the offset and size of their bytes in the registers.
    pub loads: Slots,
    pub sinks: [(u16, u8); BUFFER_SLOTS],
    /// What `vl` and `vtype` depend on, and what the other CSRs do.
    pub length: Time,
    pub fixed_point: After,
}

impl ReorderBuffer {
    fn vector_order(&mut self) -> &mut VectorOrder {
        self.vectors.get_or_insert_with(|| {
            Box::new(VectorOrder {
                written: [After::default(); 32],
                readers: [0; 32],
                loads: 0,
                sinks: [(0, 0); BUFFER_SLOTS],
                length: 0,
                fixed_point: After::default(),
            })
        })
    }

    /// What the values of these registers depend on.
    pub fn vector_dependency(&self, registers: Registers) -> After {
        let mut after = After::default();
        if let Some(order) = &self.vectors {
            slots(registers.into()).for_each(|number| after.join(order.written[number]));
        }
        after
    }

    /// The entries that must be performed before these registers are overwritten.
    pub fn vector_hazards(&self, registers: Registers) -> Slots {
        let Some(order) = self.vectors.as_ref().filter(|_| self.vector_users != 0) else {
            return 0;
        };
        slots(registers.into()).fold(0, |set, it| {
            set | order.written[it].slots | order.readers[it]
        })
    }

    /// Whether some work waits only because registers are not renamed.
    pub fn waits_for_vector_register(&self) -> bool {
        let mut entries = slots(self.vector_users).map(|slot| &self.entries[slot]);
        entries.any(|it| matches!(it.work, Work::Vector(_)) && it.after.slots != it.producers[1])
    }

    pub fn set_vector_dependency(&mut self, registers: Registers, after: After) {
        let order = self.vector_order();
        slots(registers.into()).for_each(|number| order.written[number] = after);
    }

    /// What `vl` and `vtype` depend on.
    pub fn vector_length(&mut self) -> &mut Time {
        &mut self.vector_order().length
    }

    /// What `vstart`, `vxrm` and `vxsat` depend on, together.
    pub fn vector_csrs(&mut self) -> &mut After {
        &mut self.vector_order().fixed_point
    }

    /// Executes a job now, or later if it has to wait. `sources` are the registers that its result
    /// depends on. Returns what it gives `rd`, and `fflags` afterwards.
    pub fn compute_vector(
        &mut self,
        (job, sources): (&Job, Registers),
        (rd, rs1): (Reg, Operand),
        (vectors, fflags): (&mut Vectors, u8),
    ) -> (u64, u8) {
        let (semantics, destination) = (job.semantics(), job.operands.vd.registers());
        let mut after = self.vector_dependency(sources);
        after.join(rs1.after);
        let awaited = after.slots;
        after.slots |= self.vector_hazards(destination);
        if semantics.accrues_flags() {
            after.join(After::time(self.frm));
        }
        if semantics.function.is_fixed_point() {
            after.join(After::time(self.vector_csrs().time));
        }
        let mut result = (0, fflags);
        if after.slots == 0 {
            result = vectors.execute(job, rs1.value, fflags);
        } else {
            let entry = Entry {
                work: Work::Vector(*job),
                after,
                rd,
                operands: [rs1.value, 0, 0],
                producers: [rs1.after.slots, awaited, 0],
                ..Entry::EMPTY
            };
            after = self.insert_reader(entry, sources | u32::from(job.operands.is_masked));
        }
        self.set_vector_dependency(destination, after);
        self.set_dependency(rd, after);
        if semantics.accrues_flags() {
            self.fflags.join(after);
        }
        if semantics.function.is_fixed_point() {
            self.vector_csrs().join(after);
        }
        result
    }

    /// The data of one piece of a store from these registers.
    pub fn vector_data(
        &mut self,
        piece: &Piece,
        registers: Registers,
        vectors: &Vectors,
    ) -> Operand {
        let after = self.vector_dependency(registers);
        if after.slots == 0 {
            let value = vectors.read(piece.offset, piece.size);
            return Operand { value, after };
        }
        let entry = Entry {
            work: Work::VectorBytes(piece.offset as u16, piece.size),
            after,
            ..Entry::EMPTY
        };
        Operand {
            value: 0,
            after: self.insert_reader(entry, registers),
        }
    }

    /// Takes what one piece of a load to these registers has read, or will.
    pub fn fill_vector(
        &mut self,
        piece: &Piece,
        registers: Registers,
        result: Operand,
        vectors: &mut Vectors,
    ) {
        self.vector_users |= result.after.slots;
        let order = self.vector_order();
        slots(registers.into()).for_each(|number| order.written[number].join(result.after));
        match slots(result.after.slots).next() {
            None => vectors.write(piece.offset, piece.size, result.value),
            Some(slot) => {
                order.loads |= 1 << slot;
                order.sinks[slot] = (piece.offset as u16, piece.size);
            }
        }
    }

    fn insert_reader(&mut self, entry: Entry, registers: Registers) -> After {
        let slot = self.insert(entry);
        self.vector_users |= 1 << slot;
        let order = self.vector_order();
        slots(registers.into()).for_each(|number| order.readers[number] |= 1 << slot);
        After::slot(slot)
    }

    /// One of [`Self::vector_users`] has been performed.
    #[cold]
    pub(super) fn leave_vectors(&mut self, slot: Slot, outcome: &Outcome, vectors: &mut Vectors) {
        self.vector_users &= !(1 << slot);
        let order = self.vector_order();
        if order.loads & 1 << slot != 0 {
            order.loads &= !(1 << slot);
            let (offset, size) = order.sinks[slot];
            vectors.write(offset.into(), size, outcome.value);
        }
        order.fixed_point.resolve(slot, outcome.time);
        (order.written.iter_mut()).for_each(|after| after.resolve(slot, outcome.time));
        (order.readers.iter_mut()).for_each(|readers| *readers &= !(1 << slot));
    }
}
