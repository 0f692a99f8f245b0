//! What a run tells its observers: the checker, the trace writer and the explainer.
//!
//! The stream holds facts only: what each hart executed, and where each access stands in the
//! global memory order. Observers work out dependencies and reads-from by themselves.

use crate::isa::vector::Setup;
use crate::isa::{Class, Inst, Op};

/// The index of a hart, below [`MAX_HARTS`].
pub type HartId = usize;

/// Sets of harts are `u64` masks.
pub const MAX_HARTS: usize = 64;

/// The memory model that a run obeys.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    serde::Serialize,
    serde::Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Model {
    /// RISC-V weak memory ordering.
    #[default]
    Rvwmo,
    /// Total store ordering, as the Ztso extension defines it.
    Tso,
    /// Sequential consistency: harts interleave, and nothing is reordered.
    Sc,
    /// Not multi-copy atomic. Weaker than any legal RISC-V machine.
    Nmca,
}

/// One memory access. Within a hart, `index` grows in program order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct AccessId {
    pub hart: HartId,
    pub index: u64,
}

/// A place in the global memory order. Accesses with equal times are ordered by [`AccessId`].
///
/// A store that went through a buffer has an even time of its own. Loads, and stores to memory
/// that only one hart is using, share the odd time that follows the latest such store.
pub type OrderTime = u64;

/// What an access does to memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AccessKind {
    Load,
    Store,
    Amo,
    Lr,
    Sc,
}

impl AccessKind {
    /// The kind of an LR, SC or AMO.
    #[inline(always)]
    pub(crate) fn of_atomic(op: Op) -> Self {
        match op.class() {
            Class::Lr => Self::Lr,
            Class::Sc => Self::Sc,
            _ => Self::Amo,
        }
    }

    #[inline(always)]
    pub(crate) fn is_atomic(self) -> bool {
        !matches!(self, Self::Load | Self::Store)
    }

    pub fn reads(self) -> bool {
        matches!(self, Self::Load | Self::Amo | Self::Lr)
    }

    pub fn writes(self) -> bool {
        matches!(self, Self::Store | Self::Amo | Self::Sc)
    }
}

/// Names a device. One hart's accesses to one device stay in order.
pub type DeviceId = u8;

/// One step of a run, in the order in which the emulator took it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A hart executed an instruction, as written in the program. One that traps is not reported.
    /// A fence that the user injected has `inst.len == 0`.
    Execute { hart: HartId, pc: u64, inst: Inst },
    /// The hart's next instruction is a vector one, with these CSRs and registers of `vlenb` bytes.
    /// One that traps after some of its elements is reported for those.
    Vector {
        hart: HartId,
        setup: Setup,
        vlenb: u8,
    },
    /// The hart's latest instruction made this naturally aligned access, of at most a doubleword. A
    /// misaligned load or store makes one per byte, and an SC that fails at once makes none.
    Issue {
        id: AccessId,
        kind: AccessKind,
        physical: u64,
        address: u64,
        size: u8,
        device: Option<DeviceId>,
    },
    /// An issued access took its place in the global memory order. Stores arrive in that order;
    /// a load may be timed in the past. Values hold the access's `size` bytes, zero-extended.
    Perform {
        id: AccessId,
        time: OrderTime,
        read: Option<u64>,
        written: Option<u64>,
    },
    /// An issued SC failed after all, so it is no access.
    Cancel { id: AccessId },
    /// The kernel, the host or a page walker stored to these naturally aligned bytes, on behalf
    /// of `hart`. The time is even and its own.
    HostStore {
        hart: HartId,
        time: OrderTime,
        physical: u64,
        size: u8,
        value: u64,
        /// A device made it, and `hart` means nothing.
        is_dma: bool,
    },
    /// The page at this physical address was given new contents. No access to it is outstanding,
    /// and none will be timed before its earlier accesses.
    NewPage { physical: u64 },
    /// The hart took an interrupt or read `mip`, `sip` or `time` (an `i` access), or wrote a CSR
    /// that other harts see (an `o` access).
    Signal {
        hart: HartId,
        output: bool,
        time: OrderTime,
    },
    /// From here on loads may be timed further back than usual, or again no further.
    History { extended: bool },
    /// The kernel ordered all of the hart's earlier accesses before all its later ones.
    KernelFence { hart: HartId },
    /// From here on the hart runs this Linux thread, or the same one with new registers.
    Switch { hart: HartId, thread: u32 },
    /// The kernel ordered threads through `object`: what a thread did before a release happens
    /// before what another does after a later acquire.
    KernelSync {
        thread: u32,
        object: u64,
        release: bool,
    },
}

/// Watches a run without changing it.
pub trait Observer {
    /// Takes the next event. An error ends the run as our own failure.
    fn observe(&mut self, event: &Event) -> Result<(), String>;

    /// Called once when the run has ended. Some accesses may never have been performed.
    fn finish(&mut self) -> Result<(), String> {
        Ok(())
    }
}
