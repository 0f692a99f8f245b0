//! An access as the checker sees it.

use std::fmt;

use super::span::Span;
use crate::event::{AccessId, AccessKind, DeviceId, Model, OrderTime};
use crate::isa::{FenceSet, Inst, disassemble};

/// The time of an access that has not been performed: after all that have.
pub const NEVER: OrderTime = OrderTime::MAX;

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub id: AccessId,
    pub pc: u64,
    pub inst: Inst,
    pub kind: AccessKind,
    pub address: u64,
    pub span: Span,
    pub device: Option<DeviceId>,
    pub time: OrderTime,
    pub read: Option<u64>,
    pub written: Option<u64>,
    /// It is an SC that failed after it was issued.
    pub cancelled: bool,
    /// The earliest of the later overlapping stores of its hart that were performed before it.
    pub overtaken_by: Option<Bound>,
}

/// An access of the hart at hand, as a limit on the time of others. The default limits nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bound {
    pub time: OrderTime,
    pub index: u64,
}

impl Bound {
    /// The index of an `Event::Signal`, which has none of its own.
    pub const SIGNAL: u64 = u64::MAX;

    pub fn or(self, other: Self) -> Self {
        if other.time > self.time { other } else { self }
    }

    pub fn raise(&mut self, other: Self) {
        *self = self.or(other);
    }
}

/// The ordering annotations of an access.
#[derive(Clone, Copy)]
pub struct Annotations {
    pub acquire: bool,
    pub release: bool,
    pub rcsc: bool,
}

impl Annotations {
    pub fn of(kind: AccessKind, inst: &Inst, model: Model) -> Self {
        let Inst { aq, rl, .. } = *inst;
        // `lr.rl` without `aq`, and `sc.aq` without `rl`, promise nothing.
        let acquire = aq && (kind.reads() || rl);
        let release = rl && (kind.writes() || aq);
        let is_atomic =
            !matches!(kind, AccessKind::Load | AccessKind::Store) || inst.op.is_zalasr();
        let tso = model == Model::Tso;
        Self {
            acquire: acquire || (tso && kind.reads()),
            release: release || (tso && kind.writes()),
            rcsc: (is_atomic && (acquire || release)) || (tso && kind == AccessKind::Amo),
        }
    }
}

impl Access {
    pub fn bound(&self) -> Bound {
        Bound {
            time: self.time,
            index: self.id.index,
        }
    }

    /// An `amocas` that fails is no release. It writes back what it read, so one that swaps a value
    /// for itself is held to no more.
    pub fn annotations(&self, model: Model) -> Annotations {
        let has_failed = self.inst.op.compares() && self.read == self.written;
        let inst = Inst {
            rl: self.inst.rl && !has_failed,
            ..self.inst
        };
        Annotations::of(self.kind, &inst, model)
    }

    /// 0 for memory and 1 for I/O. Annotations order only their own domain.
    pub fn domain(&self) -> usize {
        self.device.is_some().into()
    }

    /// The bits of a FENCE that apply to it.
    pub fn fence_set(&self) -> FenceSet {
        let (input, output) = match self.device {
            Some(_) => (FenceSet::I, FenceSet::O),
            None => (FenceSet::R, FenceSet::W),
        };
        match self.kind {
            AccessKind::Load | AccessKind::Lr => input,
            AccessKind::Store | AccessKind::Sc => output,
            AccessKind::Amo => input | output,
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            id, pc, address, ..
        } = self;
        let inst = disassemble(&self.inst, *pc);
        write!(
            f,
            "hart {}, pc {pc:#x}, `{inst}`, address {address:#x}",
            id.hart
        )?;
        if let Some(value) = self.read {
            write!(f, ", read {value:#x}")?;
        }
        if let Some(value) = self.written {
            write!(f, ", wrote {value:#x}")?;
        }
        match self.time {
            NEVER => write!(f, ", not performed"),
            time => write!(f, ", time {time}"),
        }
    }
}
