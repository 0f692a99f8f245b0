//! Which registers a vector instruction uses under a `vtype`, and whether that is legal.

use super::semantics::Source;
use super::{Function, Semantics, Setup, Shape};
use crate::isa::{Class, Inst};

/// The width of a mask's elements.
const MASK: i8 = 0;

/// The registers that hold one operand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Group {
    pub(super) first: u8,
    /// 0 if there is no such operand, or it is a scalar.
    pub(super) count: u8,
    /// The logarithm of the bits in an element.
    pub(super) width: i8,
    /// It fills only a part of its register.
    is_fraction: bool,
}

impl Group {
    /// Its registers, as a set.
    #[inline(always)]
    pub fn registers(self) -> u32 {
        ((1 << self.count) - 1) << self.first
    }

    /// The bytes in an element.
    #[inline(always)]
    pub fn size(self) -> u8 {
        1 << self.width >> 3
    }

    /// `1 << multiplier` registers. `None` if that or the width is unsupported, or it is misaligned.
    #[inline(always)]
    fn new(first: u8, width: i8, multiplier: i8) -> Option<Self> {
        let count = 1 << multiplier.max(0);
        let fits = (3..=6).contains(&width) && (-3..=3).contains(&multiplier);
        (fits && first & (count - 1) == 0).then_some(Self {
            first,
            count,
            width,
            is_fraction: multiplier < 0,
        })
    }

    #[inline(always)]
    fn mask(first: u8) -> Option<Self> {
        Some(Self {
            first,
            count: 1,
            width: MASK,
            is_fraction: true,
        })
    }

    #[inline(always)]
    fn overlaps(self, other: Self) -> bool {
        self.registers() & other.registers() != 0
    }

    /// Whether this destination overlaps a source only as the manual allows.
    #[inline(always)]
    fn may_replace(self, source: Self) -> bool {
        self.width == source.width
            || !self.overlaps(source)
            || match self.width < source.width {
                true => self.first == source.first,
                false => {
                    !source.is_fraction && self.first + self.count == source.first + source.count
                }
            }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Operands {
    /// The destination, or the data of a store, with all its fields.
    pub vd: Group,
    /// For an access, its indices.
    pub vs2: Group,
    pub vs1: Group,
    pub is_masked: bool,
    /// How many fields a segment has.
    pub(super) fields: u8,
}

impl Operands {
    /// `None` if the instruction is illegal with this setup.
    #[inline(always)]
    pub fn of(inst: &Inst, setup: Setup) -> Option<Self> {
        match inst.op.class() {
            Class::Vector => Self::of_arithmetic(inst, inst.op.vector()?, setup),
            _ => Self::of_access(inst, inst.op.vector()?.shape, setup),
        }
    }

    #[inline(always)]
    fn of_arithmetic(inst: &Inst, semantics: &Semantics, setup: Setup) -> Option<Self> {
        use Shape::*;
        let vtype = setup.vtype?;
        let (sew, function) = (vtype.width(), semantics.function);
        let [d, s2, s1] = [7, 20, 15].map(|low| (inst.imm >> low) as u8 & 31);
        let scaled = |first, by: i8| Group::new(first, sew + by, vtype.multiplier() + by);
        let scalar = |first, by: i8| Group::new(first, sew + by, -1);
        let (mask, none) = (Group::mask, Some(Group::default()));
        let (vd, vs2, vs1) = match semantics.shape {
            Permute if function == Function::Gather16 => {
                (scaled(d, 0), scaled(s2, 0), scaled(s1, 4 - sew))
            }
            Permute if function == Function::Compress => (scaled(d, 0), scaled(s2, 0), mask(s1)),
            Single | Permute => (scaled(d, 0), scaled(s2, 0), scaled(s1, 0)),
            Widening => (scaled(d, 1), scaled(s2, 0), scaled(s1, 0)),
            Wide => (scaled(d, 1), scaled(s2, 1), scaled(s1, 0)),
            Narrowing => (scaled(d, 0), scaled(s2, 1), scaled(s1, 0)),
            Extend2 => (scaled(d, 0), scaled(s2, -1), none),
            Extend4 => (scaled(d, 0), scaled(s2, -2), none),
            Extend8 => (scaled(d, 0), scaled(s2, -3), none),
            Compare => (mask(d), scaled(s2, 0), scaled(s1, 0)),
            Reduce => (scalar(d, 0), scaled(s2, 0), scalar(s1, 0)),
            WideReduce => (scalar(d, 1), scaled(s2, 0), scalar(s1, 1)),
            Logic | Prefix => (mask(d), mask(s2), mask(s1)),
            Count => (none, mask(s2), none),
            Iota => (scaled(d, 0), mask(s2), none),
            Extract => (none, scalar(s2, 0), none),
            Insert => (scalar(d, 0), none, none),
            _ => {
                let multiplier = ((inst.op.pattern() >> 15 & 7) + 1).ilog2() as i8;
                (
                    Group::new(d, sew, multiplier),
                    Group::new(s2, sew, multiplier),
                    none,
                )
            }
        };
        let absent = Group {
            width: sew,
            ..Group::default()
        };
        let it = Self {
            vd: vd?,
            vs2: if semantics.has_vs2 { vs2? } else { absent },
            vs1: if semantics.source == Source::Vector {
                vs1?
            } else {
                absent
            },
            is_masked: is_masked(inst),
            fields: 1,
        };
        let Self { vd, vs2, vs1, .. } = it;
        let spares_v0 = vd.first != 0 || !(it.is_masked || semantics.reads_v0);
        let is_apart = || spares_v0 && !vd.overlaps(vs2) && !vd.overlaps(vs1);
        let is_legal = match (semantics.shape, function) {
            (Reduce | WideReduce | Count, _) => setup.vstart == 0,
            (Prefix | Iota, _) | (_, Function::Compress) => setup.vstart == 0 && is_apart(),
            (Permute, Function::SlideDown | Function::Slide1Down) => spares_v0,
            (Permute, _) => is_apart(),
            _ => (spares_v0 || vd.width == MASK) && vd.may_replace(vs2) && vd.may_replace(vs1),
        };
        is_legal.then_some(it)
    }

    #[inline(always)]
    fn of_access(inst: &Inst, shape: Shape, setup: Setup) -> Option<Self> {
        let [d, s2] = [7, 20].map(|low| (inst.imm >> low) as u8 & 31);
        let width = 3 + inst.op.size().trailing_zeros() as i8;
        let mut it = Self {
            is_masked: is_masked(inst),
            fields: 1 + (inst.imm as u32 >> 29) as u8,
            ..Self::default()
        };
        if shape == Shape::Registers {
            it.vd = Group::new(d, width, ((inst.op.pattern() >> 29) + 1).ilog2() as i8)?;
            return Some(it);
        }
        let vtype = setup.vtype?;
        let sized =
            |first, width| Group::new(first, width, vtype.multiplier() + width - vtype.width());
        match shape {
            Shape::MaskBytes => it.vd = Group::new(d, width, -1)?,
            Shape::Indexed => (it.vd, it.vs2) = (sized(d, vtype.width())?, sized(s2, width)?),
            _ => it.vd = sized(d, width)?,
        }
        it.vd.count *= it.fields;
        let fits = it.vd.count <= 8 && d + it.vd.count <= 32;
        let spares_sources = || {
            (d != 0 || !it.is_masked)
                && (it.vd.may_replace(it.vs2) && it.fields == 1 || !it.vd.overlaps(it.vs2))
        };
        (fits && (inst.op.class() == Class::VectorStore || spares_sources())).then_some(it)
    }

    /// The registers whose values flow into the result of arithmetic or a load, as a set.
    ///
    /// Those of `vd` do where elements must keep their values. A mask is no data.
    pub fn sources(&self, semantics: &Semantics, setup: Setup, vlenb: usize) -> u32 {
        let keeps =
            self.keeps_elements(semantics, setup, vlenb) || semantics.function.accumulates();
        let old = if keeps { self.vd.registers() } else { 0 };
        old | self.vs2.registers() | self.vs1.registers() | u32::from(semantics.reads_v0)
    }

    fn keeps_elements(&self, semantics: &Semantics, setup: Setup, vlenb: usize) -> bool {
        let is_whole = matches!(semantics.shape, Shape::Copy | Shape::Registers);
        let Some(vtype) = setup.vtype.filter(|_| !is_whole) else {
            return setup.vstart != 0;
        };
        let [tail_is_agnostic, mask_is_agnostic] = [6, 7].map(|bit| vtype.0 >> bit & 1 != 0);
        let has_tail = self.vd.is_fraction
            || usize::from(setup.vl) < vtype.capacity(vlenb)
            || semantics.function == Function::Compress;
        let is_mask = self.vd.width == MASK || semantics.shape == Shape::MaskBytes;
        setup.vstart != 0
            || setup.vl == 0
            || semantics.function == Function::SlideUp
            || self.is_masked && !mask_is_agnostic
            || has_tail && !tail_is_agnostic && !is_mask
    }
}

#[inline(always)]
fn is_masked(inst: &Inst) -> bool {
    inst.imm >> 25 & 1 != 0
}
