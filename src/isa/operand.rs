//! The fields of a 32-bit instruction, and the operand formats made of them.

use super::{Inst, Reg};

/// One operand as assembly writes it, and the bits that encode it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operand {
    Xd,
    Xs1,
    Xs2,
    Fd,
    Fs1,
    Fs2,
    Fs3,
    /// One register that is both `rs1` and `rs2`, as in `fneg.d`.
    Fs1Twice,
    Imm12,
    /// The upper immediate of `lui` and `auipc`.
    Imm20,
    Shamt5,
    Shamt6,
    BranchTarget,
    JumpTarget,
    /// `offset(rs1)`, I-type.
    LoadAddress,
    /// `offset(rs1)`, S-type.
    StoreAddress,
    /// `(rs1)`, which brings the `aq` and `rl` bits with it.
    AtomicAddress,
    Csr,
    CsrImm,
    Rm,
    Pred,
    Succ,
    /// `(rs1)`.
    Base,
    /// The number of one of `fli`'s constants.
    Constant,
    /// The word `rtz`, which has no bits of its own.
    Rtz,
    /// `v0` as a carry or a selector, which has no bits either.
    V0,
    Packed(Packed),
}

/// An operand that [`Inst::imm`] holds where the encoding does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Packed {
    /// Integer registers that are named but not read, so that nothing depends on them.
    Unread1,
    Unread2,
    /// The numbers in the mnemonics `mop.r.#` and `mop.rr.#`.
    MopR,
    MopRr,
    /// The destination, or the data of a store.
    Vd,
    Vs1,
    Vs2,
    Simm5,
    Uimm5,
    Uimm6,
    /// `v0.t`, which may be left out. `imm` holds the opposite of its bit, so 1 if it is there.
    Mask,
    /// One less than the number of fields in a segment, which is part of the mnemonic.
    Fields,
    /// A `vtype`, such as `e32,m2,ta,ma`.
    Type10,
    Type11,
}

impl Packed {
    pub(super) const fn bits(self) -> u32 {
        match self {
            Self::Unread1 | Self::Vs1 | Self::Simm5 | Self::Uimm5 => RS1,
            Self::Unread2 | Self::Vs2 => RS2,
            Self::Vd => RD,
            Self::Uimm6 => 1 << 26 | RS1,
            Self::Mask => 1 << 25,
            Self::Fields => 7 << 29,
            Self::Type10 => 0x3ff << 20,
            Self::Type11 => 0x7ff << 20,
            Self::MopR => 0x4c30_0000,
            Self::MopRr => 0x4c00_0000,
        }
    }

    /// Its bits of `imm`, moved together.
    pub(super) fn value(self, imm: i32) -> u32 {
        let places = (0..32).rev().filter(|place| self.bits() >> place & 1 != 0);
        places.fold(0, |value, place| value << 1 | imm as u32 >> place & 1)
    }

    /// The opposite of [`Self::value`].
    pub(super) fn place(self, value: u32) -> i32 {
        let places = (0..32).filter(|place| self.bits() >> place & 1 != 0);
        (places.enumerate()).fold(0, |imm, (bit, place)| {
            imm | (value as i32 >> bit & 1) << place
        })
    }

    /// What stands for the `#` of a mnemonic, if this operand is written there.
    pub(super) fn infix(self, value: u32) -> Option<String> {
        match self {
            Self::MopR | Self::MopRr => Some(value.to_string()),
            Self::Fields if value == 0 => Some(String::new()),
            Self::Fields => Some(format!("seg{}", value + 1)),
            _ => None,
        }
    }
}

const RD: u32 = 0x1f << 7;
const RS1: u32 = 0x1f << 15;
const RS2: u32 = 0x1f << 20;
const I_IMMEDIATE: u32 = 0xfff << 20;
const S_IMMEDIATE: u32 = 0x7f << 25 | RD;

/// Bits `high..=low` of `bits`, moved to start at bit `to`.
pub(super) const fn field(bits: u32, high: u32, low: u32, to: u32) -> u32 {
    (bits >> low & u32::MAX >> (31 - (high - low))) << to
}

/// Sign-extends the low `width` bits.
pub(super) const fn signed(value: u32, width: u32) -> i32 {
    (value << (32 - width)) as i32 >> (32 - width)
}

impl Operand {
    /// The bits of an instruction that this operand occupies.
    pub(super) const fn bits(self) -> u32 {
        match self {
            Self::Xd | Self::Fd => RD,
            Self::Xs1 | Self::Fs1 | Self::CsrImm | Self::Base | Self::Constant => RS1,
            Self::Rtz | Self::V0 => 0,
            Self::Packed(packed) => packed.bits(),
            Self::Xs2 | Self::Fs2 | Self::Shamt5 => RS2,
            Self::Fs3 => 0x1f << 27,
            Self::Fs1Twice => RS1 | RS2,
            Self::Imm12 | Self::Csr => I_IMMEDIATE,
            Self::Imm20 | Self::JumpTarget => 0xfffff << 12,
            Self::Shamt6 => 0x3f << 20,
            Self::BranchTarget => S_IMMEDIATE,
            Self::LoadAddress => I_IMMEDIATE | RS1,
            Self::StoreAddress => S_IMMEDIATE | RS1,
            Self::AtomicAddress => 3 << 25 | RS1,
            Self::Rm => 7 << 12,
            Self::Pred => 0xf << 24,
            Self::Succ => 0xf << 20,
        }
    }

    /// Copies this operand from an encoding into `inst`.
    pub(super) fn extract(self, bits: u32, inst: &mut Inst) {
        let take = |high, low, to| field(bits, high, low, to);
        let (rd, rs1, rs2) = ((bits >> 7) as u8, (bits >> 15) as u8, (bits >> 20) as u8);
        match self {
            Self::Xd => inst.rd = Reg::x(rd),
            Self::Rtz | Self::V0 => {}
            Self::Packed(Packed::Mask) => inst.imm |= (!bits & self.bits()) as i32,
            Self::Packed(packed) => inst.imm |= (bits & packed.bits()) as i32,
            Self::Xs1 | Self::Base => inst.rs1 = Reg::x(rs1),
            Self::Xs2 => inst.rs2 = Reg::x(rs2),
            Self::Fd => inst.rd = Reg::f(rd),
            Self::Fs1 => inst.rs1 = Reg::f(rs1),
            Self::Fs2 => inst.rs2 = Reg::f(rs2),
            Self::Fs3 => inst.rs3 = Reg::f((bits >> 27) as u8),
            Self::Fs1Twice => (inst.rs1, inst.rs2) = (Reg::f(rs1), Reg::f(rs1)),
            Self::Imm12 => inst.imm = bits as i32 >> 20,
            Self::Imm20 => inst.imm = (bits & self.bits()) as i32,
            Self::Shamt5 | Self::Shamt6 | Self::Csr | Self::Pred | Self::Succ => {
                inst.imm |= ((bits & self.bits()) >> 20) as i32;
            }
            Self::BranchTarget => {
                let offset = take(31, 31, 12) | take(7, 7, 11) | take(30, 25, 5) | take(11, 8, 1);
                inst.imm = signed(offset, 13);
            }
            Self::JumpTarget => {
                let high = take(31, 31, 20) | take(19, 12, 12);
                inst.imm = signed(high | take(20, 20, 11) | take(30, 21, 1), 21);
            }
            Self::LoadAddress => (inst.rs1, inst.imm) = (Reg::x(rs1), bits as i32 >> 20),
            Self::StoreAddress => {
                inst.rs1 = Reg::x(rs1);
                inst.imm = signed(take(31, 25, 5) | take(11, 7, 0), 12);
            }
            Self::AtomicAddress => {
                inst.rs1 = Reg::x(rs1);
                (inst.aq, inst.rl) = (take(26, 26, 0) != 0, take(25, 25, 0) != 0);
            }
            Self::CsrImm | Self::Constant => inst.uimm = rs1 & 31,
            Self::Rm => inst.rm = take(14, 12, 0) as u8,
        }
    }

    /// The bits that encode this operand of `inst`.
    pub(super) fn insert(self, inst: &Inst) -> u32 {
        let imm = inst.imm as u32;
        let put = |high, low, to| field(imm, high, low, to);
        let at = |reg: Reg, low: u32| u32::from(reg.number()) << low;
        let bits = match self {
            Self::Xd | Self::Fd => at(inst.rd, 7),
            Self::Xs1 | Self::Fs1 | Self::Base => at(inst.rs1, 15),
            Self::Xs2 | Self::Fs2 => at(inst.rs2, 20),
            Self::Fs3 => at(inst.rs3, 27),
            Self::Fs1Twice => at(inst.rs1, 15) | at(inst.rs1, 20),
            Self::Imm12 | Self::Shamt5 | Self::Shamt6 | Self::Csr | Self::Pred | Self::Succ => {
                imm << 20
            }
            Self::Packed(Packed::Mask) => !imm,
            Self::Imm20 | Self::Packed(_) | Self::Rtz | Self::V0 => imm,
            Self::BranchTarget => put(12, 12, 31) | put(11, 11, 7) | put(10, 5, 25) | put(4, 1, 8),
            Self::JumpTarget => {
                put(20, 20, 31) | put(19, 12, 12) | put(11, 11, 20) | put(10, 1, 21)
            }
            Self::LoadAddress => imm << 20 | at(inst.rs1, 15),
            Self::StoreAddress => put(11, 5, 25) | put(4, 0, 7) | at(inst.rs1, 15),
            Self::AtomicAddress => {
                u32::from(inst.aq) << 26 | u32::from(inst.rl) << 25 | at(inst.rs1, 15)
            }
            Self::CsrImm | Self::Constant => u32::from(inst.uimm) << 15,
            Self::Rm => u32::from(inst.rm) << 12,
        };
        bits & self.bits()
    }
}

/// Operand lists, in assembly order, which starts with any that is part of the mnemonic.
/// In a name, `X` is an integer register and `F` a
/// floating-point one.
pub(super) mod format {
    use super::Operand::{self, *};
    use super::Packed::*;

    pub type Format = &'static [Operand];

    pub const NONE: Format = &[];
    pub const XXX: Format = &[Xd, Xs1, Xs2];
    pub const XX: Format = &[Xd, Xs1];
    pub const IMMEDIATE: Format = &[Xd, Xs1, Imm12];
    pub const SHIFT: Format = &[Xd, Xs1, Shamt6];
    pub const SHIFT_W: Format = &[Xd, Xs1, Shamt5];
    pub const UPPER: Format = &[Xd, Imm20];
    pub const JUMP: Format = &[Xd, JumpTarget];
    pub const BRANCH: Format = &[Xs1, Xs2, BranchTarget];
    pub const LOAD: Format = &[Xd, LoadAddress];
    pub const STORE: Format = &[Xs2, StoreAddress];
    pub const LOAD_F: Format = &[Fd, LoadAddress];
    pub const STORE_F: Format = &[Fs2, StoreAddress];
    pub const LR: Format = &[Xd, AtomicAddress];
    pub const AMO: Format = &[Xd, Xs2, AtomicAddress];
    pub const FENCE: Format = &[Pred, Succ];
    pub const SFENCE: Format = &[Xs1, Xs2];
    pub const CSR: Format = &[Xd, Csr, Xs1];
    pub const CSR_I: Format = &[Xd, Csr, CsrImm];
    pub const FFFF_RM: Format = &[Fd, Fs1, Fs2, Fs3, Rm];
    pub const FFF_RM: Format = &[Fd, Fs1, Fs2, Rm];
    pub const FF_RM: Format = &[Fd, Fs1, Rm];
    pub const XF_RM: Format = &[Xd, Fs1, Rm];
    pub const FX_RM: Format = &[Fd, Xs1, Rm];
    pub const FFF: Format = &[Fd, Fs1, Fs2];
    pub const XFF: Format = &[Xd, Fs1, Fs2];
    pub const XF: Format = &[Xd, Fs1];
    pub const FX: Format = &[Fd, Xs1];
    pub const ACQUIRE: Format = &[Xd, Base];
    pub const RELEASE: Format = &[Xs2, Base];
    pub const BLOCK: Format = &[Base];
    pub const CONSTANT: Format = &[Fd, Constant];
    pub const XF_RTZ: Format = &[Xd, Fs1, Rtz];
    pub const MOP_R: Format = &[Packed(MopR), Xd, Packed(Unread1)];
    pub const MOP_RR: Format = &[Packed(MopRr), Xd, Packed(Unread1), Packed(Unread2)];

    // `V` is a vector register, `I` and `U` are signed and unsigned immediates, and `M` a mask.
    const VD: Operand = Packed(Vd);
    const VS2: Operand = Packed(Vs2);
    const MASK: Operand = Packed(Mask);
    pub const VSETVLI: Format = &[Xd, Xs1, Packed(Type11)];
    pub const VSETIVLI: Format = &[Xd, CsrImm, Packed(Type10)];
    pub const UNIT: Format = &[Packed(Fields), VD, Base, MASK];
    pub const STRIDED: Format = &[Packed(Fields), VD, Base, Xs2, MASK];
    pub const INDEXED: Format = &[Packed(Fields), VD, Base, VS2, MASK];
    pub const WHOLE: Format = &[VD, Base];
    pub const V_M: Format = &[VD, MASK];
    pub const VV: Format = &[VD, VS2];
    pub const VV_M: Format = &[VD, VS2, MASK];
    pub const XV: Format = &[Xd, VS2];
    pub const XV_M: Format = &[Xd, VS2, MASK];
    pub const FV: Format = &[Fd, VS2];
    pub const VVV_M: Format = &[VD, VS2, Packed(Vs1), MASK];
    pub const VVV_V0: Format = &[VD, VS2, Packed(Vs1), V0];
    pub const V_V: Format = &[VD, Packed(Vs1)];
    pub const VVV: Format = &[VD, VS2, Packed(Vs1)];
    pub const VVV_ACC: Format = &[VD, Packed(Vs1), VS2, MASK];
    pub const VVX_M: Format = &[VD, VS2, Xs1, MASK];
    pub const VVX_V0: Format = &[VD, VS2, Xs1, V0];
    pub const V_X: Format = &[VD, Xs1];
    pub const VVX: Format = &[VD, VS2, Xs1];
    pub const VXV_ACC: Format = &[VD, Xs1, VS2, MASK];
    pub const VVF_M: Format = &[VD, VS2, Fs1, MASK];
    pub const VVF_V0: Format = &[VD, VS2, Fs1, V0];
    pub const V_F: Format = &[VD, Fs1];
    pub const VFV_ACC: Format = &[VD, Fs1, VS2, MASK];
    pub const VVI_M: Format = &[VD, VS2, Packed(Simm5), MASK];
    pub const VVI_V0: Format = &[VD, VS2, Packed(Simm5), V0];
    pub const V_I: Format = &[VD, Packed(Simm5)];
    pub const VVI: Format = &[VD, VS2, Packed(Simm5)];
    pub const VVU_M: Format = &[VD, VS2, Packed(Uimm5), MASK];
    pub const VVU6_M: Format = &[VD, VS2, Packed(Uimm6), MASK];
}
