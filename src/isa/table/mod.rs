//! The instruction table. Each file here holds the rows of a few extensions, in a macro that adds
//! them to those before and passes all on to the next.
//!
//! Columns: operation, mnemonic, encoding with all operands zero, operand format, class. A `#` in a
//! mnemonic stands for a number that is part of the encoding. A vector instruction's class is
//! followed by its [`Shape`], which of `vs2` and the other source are signed, and its [`Function`].

#[macro_use]
mod atomic;
#[macro_use]
mod base;
#[macro_use]
mod bit;
#[macro_use]
mod float;
#[macro_use]
mod ordered;
#[macro_use]
mod profile;
#[macro_use]
mod vector_float;
#[macro_use]
mod vector_integer;
#[macro_use]
mod vector_move;

use super::operand::Operand;
use super::operand::format::{self, Format};
use super::vector::{Function, Semantics, Shape, Signs};
use super::{Extension, Isa};

/// How an instruction is executed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// `rd = meaning::integer(..)`, which covers `lui`.
    Integer,
    Auipc,
    /// `rd = meaning::float(..)`: all scalar floating point but its loads and stores.
    Float,
    Load,
    Store,
    Lr,
    Sc,
    Amo,
    /// `cbo.clean`, `cbo.flush` and `cbo.inval`.
    CacheBlock,
    /// `cbo.zero`.
    ZeroBlock,
    /// `vsetvl` and its like.
    Configure,
    /// All of V that stays within the registers.
    Vector,
    VectorLoad,
    VectorStore,
    Branch,
    Jal,
    Jalr,
    /// `fence`, `fence.tso` and `pause`.
    Fence,
    Csr,
    /// Calls, returns, waits, `fence.i` and `sfence.vma`.
    System,
}

impl Class {
    /// Whether such an instruction needs nothing but its hart.
    #[inline(always)]
    pub const fn is_local(self) -> bool {
        use Class::*;
        matches!(self, Integer | Auipc | Float | Branch | Jal | Jalr | Fence)
    }

    /// Whether such an instruction may read memory.
    pub const fn loads(self) -> bool {
        matches!(self, Self::Load | Self::Lr | Self::Amo | Self::VectorLoad)
    }

    /// Whether such an instruction may write memory.
    pub const fn stores(self) -> bool {
        use Class::*;
        matches!(self, Store | Sc | Amo | ZeroBlock | VectorStore)
    }

    pub const fn is_vector(self) -> bool {
        use Class::*;
        matches!(self, Configure | Vector | VectorLoad | VectorStore)
    }

    #[inline(always)]
    pub const fn is_atomic(self) -> bool {
        matches!(self, Self::Lr | Self::Sc | Self::Amo)
    }
}

struct Row {
    mnemonic: &'static str,
    /// An encoding is this instruction when `bits & mask == pattern`.
    mask: u32,
    pattern: u32,
    format: Format,
    class: Class,
    extension: Extension,
    size: u8,
    vector: Option<Semantics>,
}

/// Every bit outside the operands is fixed, except in fields that the manual says to ignore.
const fn mask(op: Op, format: Format) -> u32 {
    if matches!(op, Op::Fence | Op::FenceI) {
        return 0x707f;
    }
    let (mut mask, mut index) = (u32::MAX, 0);
    while index < format.len() {
        mask &= !format[index].bits();
        index += 1;
    }
    mask
}

const fn size(class: Class, pattern: u32) -> u8 {
    match class {
        Class::Load | Class::Store | Class::Lr | Class::Sc => 1 << (pattern >> 12 & 3),
        Class::VectorLoad | Class::VectorStore => 1 << (pattern >> 12 & 3),
        Class::Amo => 1 << (pattern >> 12 & 7),
        Class::ZeroBlock => super::CACHE_BLOCK,
        _ => 0,
    }
}

macro_rules! semantics {
    ($pattern:literal, $format:ident) => {
        None
    };
    ($pattern:literal, $format:ident, $shape:ident, $signs:ident, $function:ident) => {
        Some(Semantics::new(
            $pattern,
            format::$format,
            Shape::$shape,
            Signs::$signs,
            Function::$function,
        ))
    };
}

macro_rules! instructions {
    ([] $($extension:ident {
        $($op:ident $mnemonic:literal $pattern:literal $format:ident $class:ident
            $(($shape:ident, $signs:ident, $function:ident))?;)*
    })*) => {
        /// An operation, named after its mnemonic.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(u16)]
        pub enum Op {
            $($($op,)*)*
        }

        impl Op {
            /// Every operation, at the index of its discriminant.
            pub const ALL: &[Op] = &[$($(Op::$op,)*)*];
        }

        const ROWS: &[Row; Op::ALL.len()] = &[$($(Row {
            mnemonic: $mnemonic,
            mask: mask(Op::$op, format::$format),
            pattern: $pattern,
            format: format::$format,
            class: Class::$class,
            extension: Extension::$extension,
            size: size(Class::$class, $pattern),
            vector: semantics!($pattern, $format $(, $shape, $signs, $function)?),
        },)*)*];
    };
}

base_rows! {
    [atomic_rows float_rows bit_rows ordered_rows profile_rows
     vector_move_rows vector_integer_rows vector_float_rows instructions]
}

impl Op {
    /// How many operations are [common](Self::is_common).
    pub const COMMON: usize = Self::Bseti as usize + 1;

    /// Whether it is of RV64GC, Zb*, Zicond, Zawrs or Zabha. These come first and fit in a byte, so
    /// that an interpreter can afford code for each.
    #[inline(always)]
    pub const fn is_common(self) -> bool {
        (self as usize) < Self::COMMON
    }

    #[inline(always)]
    const fn row(self) -> &'static Row {
        &ROWS[self as usize]
    }

    #[inline(always)]
    pub const fn class(self) -> Class {
        self.row().class
    }

    pub const fn mnemonic(self) -> &'static str {
        self.row().mnemonic
    }

    /// The privileged instructions count as part of I, since they are always present.
    #[inline(always)]
    pub const fn extension(self) -> Extension {
        self.row().extension
    }

    /// How many bytes of memory it accesses, or 0. For a vector access, the width in its mnemonic.
    #[inline(always)]
    pub const fn size(self) -> u8 {
        self.row().size
    }

    /// What a vector instruction other than `vsetvl` and its like does.
    #[inline(always)]
    pub const fn vector(self) -> Option<&'static Semantics> {
        self.row().vector.as_ref()
    }

    /// Whether it has an `rm` field.
    #[inline(always)]
    pub const fn rounds(self) -> bool {
        matches!(self.class(), Class::Float) && self.mask() >> 12 & 7 == 0
    }

    /// Whether its `rm` field cannot matter, because it only widens.
    pub const fn is_exact(self) -> bool {
        use Op::*;
        matches!(self, FcvtDS | FcvtDW | FcvtDWu | FcvtSH | FcvtDH)
    }

    /// Whether it can set a bit of `fflags`.
    #[inline(always)]
    pub const fn accrues_flags(self) -> bool {
        use Op::*;
        match self {
            FcvtDW | FcvtDWu => false,
            FminS | FmaxS | FleS | FltS | FeqS | FminD | FmaxD | FleD | FltD | FeqD => true,
            FminmS | FmaxmS | FleqS | FltqS | FminmD | FmaxmD | FleqD | FltqD | FcvtmodWD => true,
            _ => self.rounds(),
        }
    }

    /// Whether it reads an integer register as `rs1`, and as `rs2`.
    pub const fn integer_sources(self) -> [bool; 2] {
        use Operand::*;
        let (format, mut sources, mut index) = (self.format(), [false; 2], 0);
        while index < format.len() {
            match format[index] {
                Xs1 | LoadAddress | StoreAddress | AtomicAddress | Base => sources[0] = true,
                Xs2 => sources[1] = true,
                _ => {}
            }
            index += 1;
        }
        sources
    }

    /// Whether `rs1` and `rs2` can change places.
    pub const fn commutes(self) -> bool {
        use Op::*;
        matches!(self, Add | Addw | Xor | Or | And | Mul | Mulw | Beq | Bne)
    }

    /// Whether it is illegal while `mstatus.FS` is off.
    #[inline(always)]
    pub const fn uses_float(self) -> bool {
        use Extension::*;
        matches!(self.extension(), F | D | Zfa | Zfhmin)
    }

    /// Whether it is an `amocas`, which reads `rd` too.
    #[inline(always)]
    pub const fn compares(self) -> bool {
        matches!(self.extension(), Extension::Zacas)
    }

    /// Whether it is a load or store of Zalasr, whose annotations are RCsc.
    #[inline(always)]
    pub const fn is_zalasr(self) -> bool {
        matches!(self.extension(), Extension::Zalasr)
    }

    /// Whether it is a load or store of Zalasr that is a release.
    #[inline(always)]
    pub const fn is_zalasr_release(self) -> bool {
        self.is_zalasr() && self.pattern() >> 25 & 1 != 0
    }

    /// An extension that it needs and `isa` lacks.
    pub fn lacks(self, isa: Isa) -> Option<Extension> {
        use Op::*;
        let second = match self {
            AmocasB | AmocasH => Extension::Zabha,
            FliD | FminmD | FmaxmD | FroundD | FroundnxD | FleqD | FltqD | FcvtmodWD | FcvtDH
            | FcvtHD => Extension::D,
            _ => Extension::I,
        };
        [self.extension(), second]
            .into_iter()
            .find(|&it| !isa.has(it))
    }

    #[inline(always)]
    pub(super) const fn mask(self) -> u32 {
        self.row().mask
    }

    #[inline(always)]
    pub(super) const fn pattern(self) -> u32 {
        self.row().pattern
    }

    pub(super) const fn format(self) -> Format {
        self.row().format
    }
}

const _: () = assert!(Op::COMMON <= 256);
