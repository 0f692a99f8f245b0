//! One memory operation, as the ordering rules see it.

use super::{Config, Time};
use crate::event::{AccessId, AccessKind, DeviceId, Event, Model, OrderTime};
use crate::isa::{FenceSet, Inst, Op, meaning};
use crate::site::Site;

/// Some bytes of one aligned doubleword.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bytes {
    pub word: u64,
    pub mask: u8,
}

impl Bytes {
    /// The bytes of a naturally aligned access.
    #[inline(always)]
    pub fn new(physical: u64, size: u8) -> Self {
        let mask = ((1u16 << size) - 1) << (physical & 7);
        Self {
            word: physical & !7,
            mask: mask as u8,
        }
    }

    /// The mask of the bytes that both hold.
    #[inline(always)]
    pub fn shared(self, other: Self) -> u8 {
        if self.word == other.word {
            self.mask & other.mask
        } else {
            0
        }
    }

    /// Moves a value from the low end of a register to these bytes' place in the doubleword.
    #[inline(always)]
    pub fn deposit(self, value: u64) -> u64 {
        (value << self.shift()) & bits(self.mask)
    }

    /// The opposite of [`Self::deposit`].
    #[inline(always)]
    pub fn extract(self, word: u64) -> u64 {
        (word & bits(self.mask)) >> self.shift()
    }

    /// `word`, with these bytes set to `value`.
    #[inline(always)]
    pub fn replace(self, word: u64, value: u64) -> u64 {
        merge(word, self.deposit(value), self.mask)
    }

    fn shift(self) -> u32 {
        (self.mask.trailing_zeros() & 7) * 8
    }
}

/// Widens a mask of bytes to a mask of bits.
pub(super) fn bits(mask: u8) -> u64 {
    const TABLE: [u64; 256] = {
        let mut table = [0; 256];
        let mut mask = 1;
        while mask < 256 {
            table[mask] = table[mask >> 1] << 8 | if mask & 1 == 1 { 0xff } else { 0 };
            mask += 1;
        }
        table
    };
    TABLE[usize::from(mask)]
}

/// `base`, with the bytes of `mask` taken from `new`.
pub(super) fn merge(base: u64, new: u64, mask: u8) -> u64 {
    base & !bits(mask) | new & bits(mask)
}

bitflags::bitflags! {
    /// The order that an access asks for beyond what the rules give any access.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Annotation: u8 {
        const ACQUIRE = 1;
        const RELEASE = 2;
        const RCSC = 4;
        /// Nothing later overtakes it, in memory or I/O.
        const BEFORE_ALL = 8;
        /// It overtakes nothing earlier, in memory or I/O.
        const AFTER_ALL = 16;
        /// It is an `amocas`, and a release only if it succeeds.
        const IF_IT_SWAPS = 32;
    }
}

impl Annotation {
    /// What `.aqrl` on an atomic instruction means.
    pub const SEQ_CST: Self = Self::ACQUIRE.union(Self::RELEASE).union(Self::RCSC);

    /// The annotations that the instruction carries, and those that the model adds.
    #[inline(always)]
    pub fn of(inst: &Inst, kind: AccessKind, config: &Config) -> Self {
        let mut annotation = Self::empty();
        if inst.aq || inst.rl {
            let lone_sc_aq = kind == AccessKind::Sc && !inst.rl;
            let lone_lr_rl = kind == AccessKind::Lr && !inst.aq;
            if !(config.strict && (lone_sc_aq || lone_lr_rl)) {
                annotation.set(Self::ACQUIRE, inst.aq);
                annotation.set(Self::RELEASE, inst.rl);
                let plain = !kind.is_atomic() && !inst.op.is_zalasr();
                annotation.set(Self::RCSC, !plain);
            }
        }
        match config.model {
            Model::Rvwmo | Model::Nmca if kind == AccessKind::Amo && inst.op.compares() => {
                annotation | Self::IF_IT_SWAPS
            }
            Model::Rvwmo | Model::Nmca => annotation,
            Model::Sc => annotation | Self::AFTER_ALL,
            Model::Tso => annotation | Self::under_tso(kind),
        }
    }

    /// What is left of them if an `amocas` fails.
    pub fn on_failure(self) -> Self {
        match (
            self.contains(Self::IF_IT_SWAPS),
            self.contains(Self::ACQUIRE),
        ) {
            (false, _) => self,
            (true, true) => self - Self::RELEASE,
            (true, false) => self - Self::RELEASE - Self::RCSC,
        }
    }

    fn under_tso(kind: AccessKind) -> Self {
        match kind {
            AccessKind::Load | AccessKind::Lr => Self::ACQUIRE,
            AccessKind::Store | AccessKind::Sc => Self::RELEASE,
            AccessKind::Amo => Self::SEQ_CST,
        }
    }
}

/// Where a virtual address leads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Place {
    pub physical: u64,
    pub device: Option<DeviceId>,
}

/// What an access other than `amocas` stores, given the bytes that were there and its data register. Only its size
/// counts of the result.
#[inline(always)]
pub fn written(kind: AccessKind, op: Op, old: u64, register: u64) -> Option<u64> {
    match kind {
        AccessKind::Load | AccessKind::Lr => None,
        AccessKind::Amo => Some(meaning::amo(op, old, register)),
        AccessKind::Store | AccessKind::Sc => Some(register),
    }
}

/// What an access does to the doubleword that holds it.
#[derive(Clone, Copy, Debug)]
pub struct Effect {
    pub read: Option<u64>,
    pub written: Option<u64>,
    /// The whole doubleword afterwards.
    pub word: u64,
}

impl Effect {
    /// The event that tells observers of it.
    #[inline(always)]
    pub fn performed(self, id: AccessId, time: OrderTime) -> Event {
        Event::Perform {
            id,
            time,
            read: self.read,
            written: self.written,
        }
    }
}

/// A naturally aligned access that an instruction asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Request {
    pub kind: AccessKind,
    pub op: Op,
    pub pc: u64,
    pub site: Site,
    pub address: u64,
    pub place: Place,
    pub size: u8,
    /// For one byte of a misaligned access, its index within the value. A piece of a vector access
    /// has 0, so that it is not extended.
    pub part: Option<u8>,
    /// What an `amocas` compares with.
    pub expected: u64,
}

impl Request {
    #[inline(always)]
    pub fn bytes(&self) -> Bytes {
        Bytes::new(self.place.physical, self.size)
    }

    /// Whether it is an `amocas` that would only write these bytes back.
    #[inline(always)]
    pub fn fails_on(&self, old: u64) -> bool {
        self.op.compares() && !meaning::swaps(self.op, old, self.expected)
    }

    /// Whether it is the upper doubleword of an `amocas.q`.
    #[inline(always)]
    pub(super) fn is_upper_half(&self) -> bool {
        self.op == Op::AmocasQ && self.place.physical & 8 != 0
    }

    /// Whether it may be made directly only as an atomic is: after all direct stores, for good,
    /// and before all later loads.
    #[inline(always)]
    pub fn is_ordered(&self) -> bool {
        self.kind.is_atomic() || self.op.is_zalasr_release()
    }

    /// Performs it on a doubleword. `register` is the whole of its data register.
    #[inline(always)]
    pub fn apply(&self, word: u64, register: u64) -> Effect {
        let (bytes, data) = (self.bytes(), register >> (8 * self.part.unwrap_or(0)));
        let old = bytes.extract(word);
        let new = match self.kind == AccessKind::Amo && self.op.compares() {
            true if self.fails_on(old) => Some(old),
            true => Some(data),
            false => written(self.kind, self.op, old, data),
        };
        let new = new.map(|it| bytes.replace(word, it));
        Effect {
            read: self.kind.reads().then_some(old),
            written: new.map(|word| bytes.extract(word)),
            word: new.unwrap_or(word),
        }
    }

    /// The event that tells observers of it.
    #[inline(always)]
    pub fn issued(&self, id: AccessId) -> Event {
        Event::Issue {
            id,
            kind: self.kind,
            physical: self.place.physical,
            address: self.address,
            size: self.size,
            device: self.place.device,
        }
    }

    /// The FENCE bits that name this access.
    #[inline(always)]
    pub(super) fn classes(&self) -> FenceSet {
        let mut classes = FenceSet::empty();
        classes.set(FenceSet::R | FenceSet::I, self.kind.reads());
        classes.set(FenceSet::W | FenceSet::O, self.kind.writes());
        classes & self.domain()
    }

    /// Memory or I/O: all that an acquire or release annotation orders.
    #[inline(always)]
    pub(super) fn domain(&self) -> FenceSet {
        match self.place.device {
            None => FenceSet::R | FenceSet::W,
            Some(_) => FenceSet::I | FenceSet::O,
        }
    }
}

/// An issued access.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Access {
    pub request: Request,
    pub bytes: Bytes,
    /// Its position in its hart's program order.
    pub index: u64,
    /// The bytes that no later store of its hart writes.
    pub exposed: u8,
    /// The latest time among the loads that its address and data depend on.
    pub dependencies: Time,
    /// Under `nmca`, whether it may read a sibling's buffered store.
    pub may_borrow: bool,
    /// Under `nmca`, whether it has been offered to the sibling.
    pub offered: bool,
}

impl Access {
    #[inline(always)]
    pub fn new(request: &Request, index: u64) -> Self {
        let bytes = request.bytes();
        Self {
            request: *request,
            bytes,
            index,
            exposed: bytes.mask,
            dependencies: 0,
            may_borrow: false,
            offered: false,
        }
    }

    /// Whether a load of the same hart may read it before it is performed.
    #[inline(always)]
    pub fn forwards(&self, config: &Config) -> bool {
        let swap = matches!(
            self.request.op,
            Op::AmoswapB | Op::AmoswapH | Op::AmoswapW | Op::AmoswapD
        );
        self.request.kind == AccessKind::Store
            || swap && !super::ppo::enforced(super::ppo::PpoRule::NoAtomicBypass)
            || swap && config.nmca_amo_bypass
    }

    /// The stored register's bytes, at their place in the doubleword.
    #[inline(always)]
    pub fn data(&self, register: u64) -> u64 {
        let skipped = 8 * self.request.part.unwrap_or(0);
        self.bytes.deposit(register >> skipped)
    }
}
