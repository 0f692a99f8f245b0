//! The words in which the table describes a vector instruction.

use super::{Job, extend};
use crate::float::Float;
use crate::isa::operand::format::Format;
use crate::isa::operand::{Operand, Packed, signed};

/// The widths of an instruction's operands, and how their elements meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// All have SEW bits.
    Single,
    /// `vd` has twice that.
    Widening,
    /// `vd` and `vs2` have.
    Wide,
    /// `vs2` has.
    Narrowing,
    /// `vs2` has a fraction of it.
    Extend2,
    Extend4,
    Extend8,
    /// `vd` is a mask.
    Compare,
    /// Folds `vs2` into element 0 of `vs1`, for element 0 of `vd`.
    Reduce,
    WideReduce,
    /// All are masks.
    Logic,
    /// From a mask to `rd`.
    Count,
    /// A mask that compares each index with that of the first bit of a mask.
    Prefix,
    Iota,
    /// From element 0 to `rd`, and back.
    Extract,
    Insert,
    /// Elements change places.
    Permute,
    /// Whole registers, whatever `vl` is.
    Copy,
    // Loads and stores.
    Unit,
    FaultFirst,
    Strided,
    Indexed,
    MaskBytes,
    Registers,
}

impl Shape {
    /// Whether each element of the result comes from the same element of the sources.
    #[inline(always)]
    pub(super) fn is_elementwise(self) -> bool {
        self as u8 <= Self::Compare as u8
    }
}

/// Whether `vs2` is signed or unsigned, and then the other source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(clippy::upper_case_acronyms, reason = "two letters, not a word")]
pub enum Signs {
    UU,
    SS,
    SU,
    US,
}

impl Signs {
    #[inline(always)]
    pub const fn are_signed(self) -> [bool; 2] {
        [
            matches!(self, Self::SS | Self::SU),
            matches!(self, Self::SS | Self::US),
        ]
    }
}

/// What becomes of an element of `vs2` and one of the other source. Integers and floating point
/// share the names. Those of the multiply-adds are the manual's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub enum Function {
    First, Second, Merge, Index,
    Add, Sub, ReverseSub, Mul, MulHigh, Div, ReverseDiv, Rem, Min, Max,
    AddCarry, SubBorrow, Carry, Borrow,
    Macc, Nmacc, Msac, Nmsac, Madd, Nmadd, Msub, Nmsub,
    And, AndNot, Nand, Or, OrNot, Nor, Xor, Xnor,
    ShiftLeft, ShiftRight, RotateLeft, RotateRight,
    ReverseBits, ReverseBitsOfBytes, ReverseBytes, LeadingZeros, TrailingZeros, Ones,
    Equal, Unequal, Less, AtMost, Greater, AtLeast,
    SaturatingAdd, SaturatingSub, AveragingAdd, AveragingSub, FractionalMul, ScalingShift,
    CopySign, NegateSign, XorSign, Sqrt, EstimateReciprocal, EstimateReciprocalRoot, Classify,
    ToSigned, ToUnsigned, TruncateSigned, TruncateUnsigned, FromInteger, Convert, ConvertToOdd,
    Gather, Gather16, Compress, SlideUp, SlideDown, Slide1Up, Slide1Down,
}

impl Function {
    /// Whether `vd` is a source too.
    #[inline(always)]
    pub fn accumulates(self) -> bool {
        (Self::Macc as u8..=Self::Nmsub as u8).contains(&(self as u8))
    }

    /// Whether it may round as `vxrm` says, or set `vxsat`.
    #[inline(always)]
    pub fn is_fixed_point(self) -> bool {
        (Self::SaturatingAdd as u8..=Self::ScalingShift as u8).contains(&(self as u8))
    }
}

/// The source other than `vs2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    None,
    Vector,
    Integer,
    Float,
    Signed,
    Unsigned,
}

#[derive(Clone, Copy, Debug)]
pub struct Semantics {
    pub shape: Shape,
    pub function: Function,
    pub is_float: bool,
    /// Whether it reads `v0` as data, and not as a mask.
    pub reads_v0: bool,
    pub signs: Signs,
    pub(super) has_vs2: bool,
    pub(super) source: Source,
}

impl Semantics {
    pub(in crate::isa) const fn new(
        pattern: u32,
        format: Format,
        shape: Shape,
        signs: Signs,
        function: Function,
    ) -> Self {
        let mut it = Self {
            shape,
            function,
            // OP-V, with OPFVV or OPFVF.
            is_float: pattern & 0x307f == 0x1057,
            reads_v0: false,
            signs,
            has_vs2: false,
            source: Source::None,
        };
        let mut index = 0;
        while index < format.len() {
            match format[index] {
                Operand::V0 => it.reads_v0 = true,
                Operand::Packed(Packed::Vs2) => it.has_vs2 = true,
                Operand::Packed(Packed::Vs1) => it.source = Source::Vector,
                Operand::Xs1 => it.source = Source::Integer,
                Operand::Fs1 => it.source = Source::Float,
                Operand::Packed(Packed::Simm5) => it.source = Source::Signed,
                Operand::Packed(Packed::Uimm5 | Packed::Uimm6) => it.source = Source::Unsigned,
                _ => {}
            }
            index += 1;
        }
        it
    }

    /// Whether it can set a bit of `fflags`.
    pub fn accrues_flags(&self) -> bool {
        use Function::*;
        let only_moves = matches!(
            self.function,
            First
                | Second
                | Merge
                | CopySign
                | NegateSign
                | XorSign
                | Classify
                | Slide1Up
                | Slide1Down
        );
        self.is_float && !only_moves
    }

    /// The value of a scalar or immediate source.
    #[inline(always)]
    pub fn scalar(&self, job: &Job, rs1: u64) -> u64 {
        let (imm, width) = (job.imm as u32, job.operands.vs1.width);
        let value = match self.source {
            Source::None | Source::Vector => return 0,
            Source::Float if width == 5 => return f32::unbox(rs1).raw(),
            Source::Float | Source::Integer => rs1,
            Source::Signed => signed(imm >> 15, 5) as u64,
            Source::Unsigned => (imm >> 15 & 31 | imm >> 21 & 32).into(),
        };
        match self.shape {
            // An index or a distance keeps all its bits.
            Shape::Permute => value,
            _ => extend(value, width, self.signs.are_signed()[1]),
        }
    }
}
