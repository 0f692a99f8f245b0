//! A hart: its user-level state, and one instruction at a time with every dependency tracked.
//!
//! Bare-metal programs, Linux programs and litmus tests all drive it the same way:
//!
//! 1. Decode the instruction at `pc` and call [`step`]. Its [`Env`] locates addresses and plans
//!    each access: perform it as soon as the rules allow, or leave it in the buffer.
//! 2. [`Step::Stalled`] names entries of the hart's [`ReorderBuffer`] that must be performed first.
//! 3. At any time, pick a slot of `buffer.live()` that `buffer.is_ready()` and call
//!    [`Hart::perform`]. Nothing leaves the buffer by itself, except computations.
//!
//! Those picks, the plans, [`Env::sc_fails`] and [`World::choose_version`] are all the choices.

#[cfg(test)]
pub mod bench;
mod block;
mod cas;
mod exception;
mod float_csr;
mod local;
mod memory;
mod step;
#[cfg(test)]
mod tests;
mod vector;

pub use block::BlockRights;
pub use exception::{Cause, Exception, Intent};
pub use float_csr::names_float_csr;
pub use local::rounding;
pub use step::{Env, Plan, Step, step};

use crate::event::HartId;
use crate::isa::Reg;
use crate::isa::vector::Vectors;
use crate::rvwmo::{After, Operand, ReorderBuffer, Slot, Slots, World, slots};

/// `mstatus.FS` or `mstatus.VS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloatState {
    Off = 0,
    Initial = 1,
    Clean = 2,
    Dirty = 3,
}

/// The user-level state of one hart. Privileged state belongs to the platform.
#[derive(Clone, Debug)]
// The registers come first, where the fast interpreter reaches them with the shortest code.
#[repr(C)]
pub struct Hart {
    /// `x0` to `x31`, then `f0` to `f31`. A pending register holds nothing of meaning.
    pub registers: [u64; 64],
    pub pc: u64,
    pub retired: u64,
    pub fflags: u8,
    pub frm: u8,
    pub float_state: FloatState,
    pub id: HartId,
    pub buffer: ReorderBuffer,
    pub vector_state: FloatState,
    /// As with `registers`, the pending parts hold nothing of meaning.
    pub vectors: Vectors,
    /// The platform keeps this true to the hart's mode.
    pub block_rights: BlockRights,
    /// How many upper bits of a data address the platform ignores.
    pub tag_bits: u8,
}

/// Two of these are equal if the hart would go on alike from both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ArchitecturalState(
    u64,
    (u8, u8, FloatState),
    bool,
    [u64; 64],
    (FloatState, Vectors),
);

impl ArchitecturalState {
    #[inline]
    pub fn is_that_of(&self, hart: &Hart) -> bool {
        self.0 == hart.pc && *self == hart.architectural_state()
    }
}

impl Hart {
    pub fn new(id: HartId) -> Self {
        Self {
            registers: [0; 64],
            pc: 0,
            retired: 0,
            fflags: 0,
            frm: 0,
            float_state: FloatState::Off,
            id,
            buffer: ReorderBuffer::new(id),
            vector_state: FloatState::Off,
            vectors: Vectors::default(),
            block_rights: BlockRights::all(),
            tag_bits: 0,
        }
    }

    /// Becomes a copy of `other`, the same hart at another time, reusing this one's memory.
    #[inline]
    pub fn restore(&mut self, other: &Self) {
        self.registers = other.registers;
        (self.pc, self.retired) = (other.pc, other.retired);
        (self.fflags, self.frm) = (other.fflags, other.frm);
        self.float_state = other.float_state;
        self.buffer.restore(&other.buffer);
        (self.vector_state, self.block_rights) = (other.vector_state, other.block_rights);
        self.tag_bits = other.tag_bits;
        self.vectors.clone_from(&other.vectors);
    }

    /// All of its state that an instruction can read, but the counters.
    pub fn architectural_state(&self) -> ArchitecturalState {
        // No `..`, so that a new field cannot be forgotten here.
        let Self {
            registers,
            pc,
            fflags,
            frm,
            float_state,
            retired: _,
            id: _,
            ref buffer,
            vector_state,
            ref vectors,
            // Only the platform changes these.
            block_rights: _,
            tag_bits: _,
        } = *self;
        let is_reserved = buffer.has_reservation(None);
        ArchitecturalState(
            pc,
            (fflags, frm, float_state),
            is_reserved,
            registers,
            (vector_state, vectors.clone()),
        )
    }

    #[inline]
    pub fn get(&self, reg: Reg) -> u64 {
        self.registers[reg.index() & 63]
    }

    /// Gives a register a value that depends on nothing.
    #[inline]
    pub fn set(&mut self, reg: Reg, value: u64) {
        self.write(reg, value);
        self.buffer.set_dependency(reg, After::default());
    }

    /// Whether the register still waits for a load.
    pub fn is_pending(&self, reg: Reg) -> bool {
        self.buffer.dependency(reg).slots != 0
    }

    /// Performs a ready entry of the buffer, and the computations that only waited for it.
    pub fn perform<W: World>(&mut self, slot: Slot, world: &mut W) {
        let mut next = Some(slot);
        while let Some(slot) = next {
            let completion = self.buffer.perform(slot, &mut self.vectors, world);
            self.write(completion.rd, completion.value);
            self.fflags |= completion.fflags;
            next = (completion.next).or_else(|| self.buffer.ready_computation());
        }
    }

    /// Performs these entries, and no others but those that they wait for.
    pub fn force<W: World>(&mut self, mut wanted: Slots, world: &mut W) {
        while let Some(mut slot) = slots(wanted & self.buffer.live()).next() {
            while let Some(blocker) = slots(self.buffer.blockers(slot)).next() {
                slot = blocker;
            }
            self.perform(slot, world);
            wanted &= self.buffer.live();
        }
    }

    /// An address without its tag.
    pub fn untagged(&self, address: u64) -> u64 {
        ((address << self.tag_bits) as i64 >> self.tag_bits) as u64
    }

    /// Gives the hart other vector registers, which depend on nothing. It must be settled.
    pub fn set_vectors(&mut self, vectors: &Vectors) {
        if self.vectors.are_used() {
            self.buffer
                .set_vector_dependency(u32::MAX, After::default());
        }
        self.vectors.clone_from(vectors);
    }

    #[inline]
    fn write(&mut self, reg: Reg, value: u64) {
        self.registers[reg.index() & 63] = value;
        self.registers[0] = 0;
    }

    #[inline]
    fn operand(&self, reg: Reg) -> Operand {
        Operand {
            value: self.get(reg),
            after: self.buffer.dependency(reg),
        }
    }
}
