//! The parts of a recorded run.

use crate::check::Span;
use crate::event::{AccessId, AccessKind, DeviceId, OrderTime};
use crate::isa::{FenceSet, Inst, Op, Reg};

/// The number of a step, in the order of issue. Within a thread that is program order.
pub type Node = usize;

/// Something in a run that bears on ordering.
#[derive(Clone, Debug)]
pub enum Step {
    Access(Access),
    Fence(Fence),
    /// An SC that was issued and then failed.
    FailedSc,
    /// These two are the events of the same names.
    KernelSync {
        thread: u32,
        object: u64,
        release: bool,
    },
    NewPage {
        physical: u64,
    },
}

impl Step {
    /// The address of its instruction, if it has one.
    pub fn pc(&self) -> Option<u64> {
        match self {
            Self::Access(Access { pc, .. }) | Self::Fence(Fence { pc, .. }) => Some(*pc),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Fence {
    pub thread: u32,
    pub pc: u64,
    pub inst: Inst,
}

impl Fence {
    /// Whether it keeps an earlier access of one kind before a later one of another.
    pub fn orders(&self, earlier: FenceSet, later: FenceSet) -> bool {
        let is_store_load = (earlier, later) == (FenceSet::W, FenceSet::R);
        self.inst.predecessors().intersects(earlier)
            && self.inst.successors().intersects(later)
            && !(self.inst.op == Op::FenceTso && is_store_load)
    }
}

/// Some bytes of a load, and the store that wrote them. With none, they are initial contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// As in [`Span`].
    pub bytes: u8,
    pub store: Option<Node>,
}

/// Nearly every load has one origin, and that needs no allocation.
#[derive(Clone, Debug)]
pub(super) enum Origins {
    One(Origin),
    Many(Box<[Origin]>),
}

/// A memory access, or a store that the host made for a hart.
#[derive(Clone, Debug)]
pub struct Access {
    pub node: Node,
    /// A store by the host has the index [`Self::BY_HOST`], and its hart's latest instruction.
    pub id: AccessId,
    /// The Linux thread. On bare metal, the hart.
    pub thread: u32,
    pub pc: u64,
    pub inst: Inst,
    pub kind: AccessKind,
    pub address: u64,
    pub physical: u64,
    pub size: u8,
    pub device: Option<DeviceId>,
    pub(super) performed: bool,
    pub(super) time: OrderTime,
    pub(super) values: [u64; 2],
    pub(super) origins: Origins,
    /// How many steps back the oldest and newest access that the address depends on are, and
    /// the newest that the data depends on. Zero for none, or for one too far back.
    pub(super) dependencies: [u16; 3],
}

impl Access {
    /// The thread of what devices write to RAM.
    pub const DEVICE: u32 = u32::MAX;

    pub const BY_HOST: u64 = u64::MAX;

    pub fn is_by_host(&self) -> bool {
        self.id.index == Self::BY_HOST
    }

    /// Whether it is a swap whose result goes unused.
    pub fn is_blind_swap(&self) -> bool {
        matches!(self.inst.op, Op::AmoswapW | Op::AmoswapD) && self.inst.rd == Reg::ZERO
    }

    /// Its time in the global memory order, unless the run ended before it was performed.
    pub fn time(&self) -> Option<OrderTime> {
        self.performed.then_some(self.time)
    }

    /// Sorts accesses into global memory order, with those never performed last.
    pub fn place(&self) -> (OrderTime, AccessId) {
        (self.time().unwrap_or(OrderTime::MAX), self.id)
    }

    pub fn read(&self) -> Option<u64> {
        (self.performed && self.kind.reads()).then_some(self.values[0])
    }

    pub fn written(&self) -> Option<u64> {
        (self.performed && self.kind.writes()).then_some(self.values[1])
    }

    pub fn span(&self) -> Span {
        Span::new(self.physical, self.size)
    }

    /// Where the bytes of a load from RAM came from.
    pub fn origins(&self) -> &[Origin] {
        match &self.origins {
            Origins::One(origin) => std::slice::from_ref(origin),
            Origins::Many(origins) => origins,
        }
    }

    /// The stores that it read.
    pub fn sources(&self) -> impl Iterator<Item = Node> {
        self.origins().iter().filter_map(|origin| origin.store)
    }

    /// The oldest and the newest of the accesses that its address depends on.
    pub fn address_dependencies(&self) -> impl Iterator<Item = Node> {
        self.dependencies[..2]
            .iter()
            .filter_map(|&back| self.before(back))
    }

    /// The newest of the accesses that its data depends on.
    pub fn data_dependency(&self) -> Option<Node> {
        self.before(self.dependencies[2])
    }

    pub(super) fn add_origin(&mut self, origin: Origin) {
        self.origins = match self.origins() {
            [] => Origins::One(origin),
            known => Origins::Many(known.iter().copied().chain([origin]).collect()),
        };
    }

    /// Whether nothing more will be learned about it.
    pub(super) fn is_settled(&self) -> bool {
        let known = self
            .origins()
            .iter()
            .fold(0, |bytes, origin| bytes | origin.bytes);
        let has_origins = self.kind.reads() && self.device.is_none();
        self.performed && (!has_origins || known == self.span().bytes)
    }

    fn before(&self, back: u16) -> Option<Node> {
        (back > 0).then(|| self.node - usize::from(back))
    }
}
