//! The instruction set: what each instruction looks like and what it computes.
//!
//! One table describes every 32-bit instruction and drives decoding, encoding, disassembly and
//! assembly. Compressed forms expand as they are decoded, and keep only their length.

pub mod assembler;
mod compressed;
mod csr;
mod disassembler;
mod encoding;
mod extension;
pub mod meaning;
mod missing;
mod operand;
mod register;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
pub mod vector;

use std::fmt;

pub use crate::float::Rounding;
pub use csr::CsrAccess;
pub use disassembler::disassemble;
pub use encoding::{decode, encode};
pub use extension::{Extension, Isa};
pub use missing::missing_extension;
pub use register::Reg;
pub use table::{Class, Op};

/// The size in bytes of the blocks that `cbo.zero` and its like work on.
pub const CACHE_BLOCK: u8 = 64;

/// A decoded instruction. A register that the operation does not use is `x0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inst {
    pub op: Op,
    pub rd: Reg,
    pub rs1: Reg,
    pub rs2: Reg,
    pub rs3: Reg,
    /// Sign-extended, and already shifted for `lui` and `auipc`. For a CSR instruction it is the
    /// CSR's number, and for a fence `pred << 4 | succ`. Operands that no other field holds, such
    /// as vector registers, stand here where they stand in the encoding.
    pub imm: i32,
    /// The immediate of `csrrwi`, `csrrsi`, `csrrci` and `fli`.
    pub uimm: u8,
    /// A static rounding mode or [`Inst::DYNAMIC_RM`]; 0 when there is no such field.
    pub rm: u8,
    pub aq: bool,
    pub rl: bool,
    /// The length of the encoding in bytes.
    pub len: u8,
}

impl Inst {
    /// The value of `rm` that selects the mode in `frm`.
    pub const DYNAMIC_RM: u8 = 7;

    /// `op` with every operand zero. `fence.tso` and `pause` get the sets that they imply, and
    /// Zalasr its annotations.
    pub const fn new(op: Op) -> Self {
        Self {
            op,
            rd: Reg::ZERO,
            rs1: Reg::ZERO,
            rs2: Reg::ZERO,
            rs3: Reg::ZERO,
            imm: match op {
                Op::FenceTso | Op::Pause => (op.pattern() >> 20 & 0xff) as i32,
                _ => 0,
            },
            uimm: 0,
            rm: 0,
            aq: op.is_zalasr() && op.pattern() >> 26 & 1 != 0,
            rl: op.is_zalasr_release(),
            len: 4,
        }
    }

    pub const fn fence(pred: FenceSet, succ: FenceSet) -> Self {
        Self {
            imm: (pred.bits() << 4 | succ.bits()) as i32,
            ..Self::new(Op::Fence)
        }
    }

    /// What a memory instruction adds to `rs1` for its first address.
    #[inline(always)]
    pub const fn offset(&self) -> i32 {
        match self.op.class() {
            Class::Load | Class::Store => self.imm,
            _ => 0,
        }
    }

    /// The same access with these annotations. Zalasr has no load that is only a release and no
    /// store that is only an acquire, so those become plain.
    pub fn annotated(&self, aq: bool, rl: bool) -> Self {
        use Op::*;
        if !self.op.is_zalasr() {
            return Self { aq, rl, ..*self };
        }
        let ops = match (self.op.class(), aq, rl) {
            (Class::Load, false, _) => [Lb, Lh, Lw, Ld],
            (Class::Load, true, false) => [LbAq, LhAq, LwAq, LdAq],
            (Class::Load, true, true) => [LbAqrl, LhAqrl, LwAqrl, LdAqrl],
            (_, _, false) => [Sb, Sh, Sw, Sd],
            (_, false, true) => [SbRl, ShRl, SwRl, SdRl],
            (_, true, true) => [SbAqrl, ShAqrl, SwAqrl, SdAqrl],
        };
        Self {
            rd: self.rd,
            rs1: self.rs1,
            rs2: self.rs2,
            ..Self::new(ops[self.op.size().ilog2() as usize])
        }
    }

    /// A fence's predecessor set.
    pub const fn predecessors(&self) -> FenceSet {
        FenceSet::from_bits_truncate((self.imm >> 4) as u8)
    }

    /// A fence's successor set.
    pub const fn successors(&self) -> FenceSet {
        FenceSet::from_bits_truncate(self.imm as u8)
    }
}

bitflags::bitflags! {
    /// The kinds of access on one side of a FENCE.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
    pub struct FenceSet: u8 {
        const I = 8;
        const O = 4;
        const R = 2;
        const W = 1;
    }
}

impl FenceSet {
    pub const RW: Self = Self::R.union(Self::W);

    const LETTERS: [(char, Self); 4] = [
        ('i', Self::I),
        ('o', Self::O),
        ('r', Self::R),
        ('w', Self::W),
    ];

    /// Reads some of the letters `iorw`, in any order and case, or `0` for the empty set.
    pub fn parse(text: &str) -> Option<Self> {
        match text {
            "" => None,
            "0" => Some(Self::empty()),
            _ => text.chars().try_fold(Self::empty(), |set, letter| {
                let letter = letter.to_ascii_lowercase();
                let &(_, kind) = Self::LETTERS.iter().find(|(name, _)| *name == letter)?;
                (!set.contains(kind)).then_some(set | kind)
            }),
        }
    }
}

impl fmt::Display for FenceSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letters: String = Self::LETTERS
            .iter()
            .filter(|(_, kind)| self.contains(*kind))
            .map(|(letter, _)| letter)
            .collect();
        f.pad(if letters.is_empty() { "0" } else { &letters })
    }
}
