//! The instruction table.

use super::Extension;
use super::operand::Operand;
use super::operand::format::{self, Format};

/// How an instruction is executed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// `rd = meaning::integer(..)`, which covers `lui`.
    Integer,
    Auipc,
    /// `rd = meaning::float(..)`: all of F and D but their loads and stores.
    Float,
    Load,
    Store,
    Lr,
    Sc,
    Amo,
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
        Class::Load | Class::Store | Class::Lr | Class::Sc | Class::Amo => 1 << (pattern >> 12 & 3),
        _ => 0,
    }
}

macro_rules! instructions {
    ($($extension:ident {
        $($op:ident $mnemonic:literal $pattern:literal $format:ident $class:ident;)*
    })*) => {
        /// An operation, named after its mnemonic.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(u8)]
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
        },)*)*];
    };
}

impl Op {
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

    /// How many bytes of memory it accesses, or 0.
    #[inline(always)]
    pub const fn size(self) -> u8 {
        self.row().size
    }

    /// Whether it has an `rm` field.
    #[inline(always)]
    pub const fn rounds(self) -> bool {
        matches!(self.class(), Class::Float) && self.mask() >> 12 & 7 == 0
    }

    /// Whether it can set a bit of `fflags`.
    #[inline(always)]
    pub const fn accrues_flags(self) -> bool {
        use Op::*;
        match self {
            FcvtDW | FcvtDWu => false,
            FminS | FmaxS | FleS | FltS | FeqS | FminD | FmaxD | FleD | FltD | FeqD => true,
            _ => self.rounds(),
        }
    }

    /// Whether it reads an integer register as `rs1`, and as `rs2`.
    pub const fn integer_sources(self) -> [bool; 2] {
        use Operand::*;
        let (format, mut sources, mut index) = (self.format(), [false; 2], 0);
        while index < format.len() {
            match format[index] {
                Xs1 | LoadAddress | StoreAddress | AtomicAddress => sources[0] = true,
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
        matches!(self.extension(), Extension::F | Extension::D)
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

// Columns: operation, mnemonic, encoding with all operands zero, operand format, class.
// The first row that matches wins, so `pause` and `fence.tso` stand before `fence`.
instructions! {
    Zihintpause {
        Pause      "pause"       0x0100_000f NONE       Fence;
    }
    I {
        Lui        "lui"         0x0000_0037 UPPER      Integer;
        Auipc      "auipc"       0x0000_0017 UPPER      Auipc;
        Jal        "jal"         0x0000_006f JUMP       Jal;
        Jalr       "jalr"        0x0000_0067 LOAD       Jalr;
        Beq        "beq"         0x0000_0063 BRANCH     Branch;
        Bne        "bne"         0x0000_1063 BRANCH     Branch;
        Blt        "blt"         0x0000_4063 BRANCH     Branch;
        Bge        "bge"         0x0000_5063 BRANCH     Branch;
        Bltu       "bltu"        0x0000_6063 BRANCH     Branch;
        Bgeu       "bgeu"        0x0000_7063 BRANCH     Branch;
        Lb         "lb"          0x0000_0003 LOAD       Load;
        Lh         "lh"          0x0000_1003 LOAD       Load;
        Lw         "lw"          0x0000_2003 LOAD       Load;
        Ld         "ld"          0x0000_3003 LOAD       Load;
        Lbu        "lbu"         0x0000_4003 LOAD       Load;
        Lhu        "lhu"         0x0000_5003 LOAD       Load;
        Lwu        "lwu"         0x0000_6003 LOAD       Load;
        Sb         "sb"          0x0000_0023 STORE      Store;
        Sh         "sh"          0x0000_1023 STORE      Store;
        Sw         "sw"          0x0000_2023 STORE      Store;
        Sd         "sd"          0x0000_3023 STORE      Store;
        Addi       "addi"        0x0000_0013 IMMEDIATE  Integer;
        Slti       "slti"        0x0000_2013 IMMEDIATE  Integer;
        Sltiu      "sltiu"       0x0000_3013 IMMEDIATE  Integer;
        Xori       "xori"        0x0000_4013 IMMEDIATE  Integer;
        Ori        "ori"         0x0000_6013 IMMEDIATE  Integer;
        Andi       "andi"        0x0000_7013 IMMEDIATE  Integer;
        Slli       "slli"        0x0000_1013 SHIFT      Integer;
        Srli       "srli"        0x0000_5013 SHIFT      Integer;
        Srai       "srai"        0x4000_5013 SHIFT      Integer;
        Add        "add"         0x0000_0033 XXX        Integer;
        Sub        "sub"         0x4000_0033 XXX        Integer;
        Sll        "sll"         0x0000_1033 XXX        Integer;
        Slt        "slt"         0x0000_2033 XXX        Integer;
        Sltu       "sltu"        0x0000_3033 XXX        Integer;
        Xor        "xor"         0x0000_4033 XXX        Integer;
        Srl        "srl"         0x0000_5033 XXX        Integer;
        Sra        "sra"         0x4000_5033 XXX        Integer;
        Or         "or"          0x0000_6033 XXX        Integer;
        And        "and"         0x0000_7033 XXX        Integer;
        Addiw      "addiw"       0x0000_001b IMMEDIATE  Integer;
        Slliw      "slliw"       0x0000_101b SHIFT_W    Integer;
        Srliw      "srliw"       0x0000_501b SHIFT_W    Integer;
        Sraiw      "sraiw"       0x4000_501b SHIFT_W    Integer;
        Addw       "addw"        0x0000_003b XXX        Integer;
        Subw       "subw"        0x4000_003b XXX        Integer;
        Sllw       "sllw"        0x0000_103b XXX        Integer;
        Srlw       "srlw"        0x0000_503b XXX        Integer;
        Sraw       "sraw"        0x4000_503b XXX        Integer;
        FenceTso   "fence.tso"   0x8330_000f NONE       Fence;
        Fence      "fence"       0x0000_000f FENCE      Fence;
        Ecall      "ecall"       0x0000_0073 NONE       System;
        Ebreak     "ebreak"      0x0010_0073 NONE       System;
        Sret       "sret"        0x1020_0073 NONE       System;
        Mret       "mret"        0x3020_0073 NONE       System;
        Wfi        "wfi"         0x1050_0073 NONE       System;
        SfenceVma  "sfence.vma"  0x1200_0073 SFENCE     System;
    }
    Zifencei {
        FenceI     "fence.i"     0x0000_100f NONE       System;
    }
    Zicsr {
        Csrrw      "csrrw"       0x0000_1073 CSR        Csr;
        Csrrs      "csrrs"       0x0000_2073 CSR        Csr;
        Csrrc      "csrrc"       0x0000_3073 CSR        Csr;
        Csrrwi     "csrrwi"      0x0000_5073 CSR_I      Csr;
        Csrrsi     "csrrsi"      0x0000_6073 CSR_I      Csr;
        Csrrci     "csrrci"      0x0000_7073 CSR_I      Csr;
    }
    M {
        Mul        "mul"         0x0200_0033 XXX        Integer;
        Mulh       "mulh"        0x0200_1033 XXX        Integer;
        Mulhsu     "mulhsu"      0x0200_2033 XXX        Integer;
        Mulhu      "mulhu"       0x0200_3033 XXX        Integer;
        Div        "div"         0x0200_4033 XXX        Integer;
        Divu       "divu"        0x0200_5033 XXX        Integer;
        Rem        "rem"         0x0200_6033 XXX        Integer;
        Remu       "remu"        0x0200_7033 XXX        Integer;
        Mulw       "mulw"        0x0200_003b XXX        Integer;
        Divw       "divw"        0x0200_403b XXX        Integer;
        Divuw      "divuw"       0x0200_503b XXX        Integer;
        Remw       "remw"        0x0200_603b XXX        Integer;
        Remuw      "remuw"       0x0200_703b XXX        Integer;
    }
    A {
        LrW        "lr.w"        0x1000_202f LR         Lr;
        ScW        "sc.w"        0x1800_202f AMO        Sc;
        AmoswapW   "amoswap.w"   0x0800_202f AMO        Amo;
        AmoaddW    "amoadd.w"    0x0000_202f AMO        Amo;
        AmoxorW    "amoxor.w"    0x2000_202f AMO        Amo;
        AmoandW    "amoand.w"    0x6000_202f AMO        Amo;
        AmoorW     "amoor.w"     0x4000_202f AMO        Amo;
        AmominW    "amomin.w"    0x8000_202f AMO        Amo;
        AmomaxW    "amomax.w"    0xa000_202f AMO        Amo;
        AmominuW   "amominu.w"   0xc000_202f AMO        Amo;
        AmomaxuW   "amomaxu.w"   0xe000_202f AMO        Amo;
        LrD        "lr.d"        0x1000_302f LR         Lr;
        ScD        "sc.d"        0x1800_302f AMO        Sc;
        AmoswapD   "amoswap.d"   0x0800_302f AMO        Amo;
        AmoaddD    "amoadd.d"    0x0000_302f AMO        Amo;
        AmoxorD    "amoxor.d"    0x2000_302f AMO        Amo;
        AmoandD    "amoand.d"    0x6000_302f AMO        Amo;
        AmoorD     "amoor.d"     0x4000_302f AMO        Amo;
        AmominD    "amomin.d"    0x8000_302f AMO        Amo;
        AmomaxD    "amomax.d"    0xa000_302f AMO        Amo;
        AmominuD   "amominu.d"   0xc000_302f AMO        Amo;
        AmomaxuD   "amomaxu.d"   0xe000_302f AMO        Amo;
    }
    Zabha {
        AmoswapB   "amoswap.b"   0x0800_002f AMO        Amo;
        AmoaddB    "amoadd.b"    0x0000_002f AMO        Amo;
        AmoxorB    "amoxor.b"    0x2000_002f AMO        Amo;
        AmoandB    "amoand.b"    0x6000_002f AMO        Amo;
        AmoorB     "amoor.b"     0x4000_002f AMO        Amo;
        AmominB    "amomin.b"    0x8000_002f AMO        Amo;
        AmomaxB    "amomax.b"    0xa000_002f AMO        Amo;
        AmominuB   "amominu.b"   0xc000_002f AMO        Amo;
        AmomaxuB   "amomaxu.b"   0xe000_002f AMO        Amo;
        AmoswapH   "amoswap.h"   0x0800_102f AMO        Amo;
        AmoaddH    "amoadd.h"    0x0000_102f AMO        Amo;
        AmoxorH    "amoxor.h"    0x2000_102f AMO        Amo;
        AmoandH    "amoand.h"    0x6000_102f AMO        Amo;
        AmoorH     "amoor.h"     0x4000_102f AMO        Amo;
        AmominH    "amomin.h"    0x8000_102f AMO        Amo;
        AmomaxH    "amomax.h"    0xa000_102f AMO        Amo;
        AmominuH   "amominu.h"   0xc000_102f AMO        Amo;
        AmomaxuH   "amomaxu.h"   0xe000_102f AMO        Amo;
    }
    F {
        Flw        "flw"         0x0000_2007 LOAD_F     Load;
        Fsw        "fsw"         0x0000_2027 STORE_F    Store;
        FmaddS     "fmadd.s"     0x0000_0043 FFFF_RM    Float;
        FmsubS     "fmsub.s"     0x0000_0047 FFFF_RM    Float;
        FnmsubS    "fnmsub.s"    0x0000_004b FFFF_RM    Float;
        FnmaddS    "fnmadd.s"    0x0000_004f FFFF_RM    Float;
        FaddS      "fadd.s"      0x0000_0053 FFF_RM     Float;
        FsubS      "fsub.s"      0x0800_0053 FFF_RM     Float;
        FmulS      "fmul.s"      0x1000_0053 FFF_RM     Float;
        FdivS      "fdiv.s"      0x1800_0053 FFF_RM     Float;
        FsqrtS     "fsqrt.s"     0x5800_0053 FF_RM      Float;
        FsgnjS     "fsgnj.s"     0x2000_0053 FFF        Float;
        FsgnjnS    "fsgnjn.s"    0x2000_1053 FFF        Float;
        FsgnjxS    "fsgnjx.s"    0x2000_2053 FFF        Float;
        FminS      "fmin.s"      0x2800_0053 FFF        Float;
        FmaxS      "fmax.s"      0x2800_1053 FFF        Float;
        FleS       "fle.s"       0xa000_0053 XFF        Float;
        FltS       "flt.s"       0xa000_1053 XFF        Float;
        FeqS       "feq.s"       0xa000_2053 XFF        Float;
        FclassS    "fclass.s"    0xe000_1053 XF         Float;
        FcvtWS     "fcvt.w.s"    0xc000_0053 XF_RM      Float;
        FcvtWuS    "fcvt.wu.s"   0xc010_0053 XF_RM      Float;
        FcvtLS     "fcvt.l.s"    0xc020_0053 XF_RM      Float;
        FcvtLuS    "fcvt.lu.s"   0xc030_0053 XF_RM      Float;
        FcvtSW     "fcvt.s.w"    0xd000_0053 FX_RM      Float;
        FcvtSWu    "fcvt.s.wu"   0xd010_0053 FX_RM      Float;
        FcvtSL     "fcvt.s.l"    0xd020_0053 FX_RM      Float;
        FcvtSLu    "fcvt.s.lu"   0xd030_0053 FX_RM      Float;
        FmvXW      "fmv.x.w"     0xe000_0053 XF         Float;
        FmvWX      "fmv.w.x"     0xf000_0053 FX         Float;
    }
    D {
        Fld        "fld"         0x0000_3007 LOAD_F     Load;
        Fsd        "fsd"         0x0000_3027 STORE_F    Store;
        FmaddD     "fmadd.d"     0x0200_0043 FFFF_RM    Float;
        FmsubD     "fmsub.d"     0x0200_0047 FFFF_RM    Float;
        FnmsubD    "fnmsub.d"    0x0200_004b FFFF_RM    Float;
        FnmaddD    "fnmadd.d"    0x0200_004f FFFF_RM    Float;
        FaddD      "fadd.d"      0x0200_0053 FFF_RM     Float;
        FsubD      "fsub.d"      0x0a00_0053 FFF_RM     Float;
        FmulD      "fmul.d"      0x1200_0053 FFF_RM     Float;
        FdivD      "fdiv.d"      0x1a00_0053 FFF_RM     Float;
        FsqrtD     "fsqrt.d"     0x5a00_0053 FF_RM      Float;
        FsgnjD     "fsgnj.d"     0x2200_0053 FFF        Float;
        FsgnjnD    "fsgnjn.d"    0x2200_1053 FFF        Float;
        FsgnjxD    "fsgnjx.d"    0x2200_2053 FFF        Float;
        FminD      "fmin.d"      0x2a00_0053 FFF        Float;
        FmaxD      "fmax.d"      0x2a00_1053 FFF        Float;
        FleD       "fle.d"       0xa200_0053 XFF        Float;
        FltD       "flt.d"       0xa200_1053 XFF        Float;
        FeqD       "feq.d"       0xa200_2053 XFF        Float;
        FclassD    "fclass.d"    0xe200_1053 XF         Float;
        FcvtWD     "fcvt.w.d"    0xc200_0053 XF_RM      Float;
        FcvtWuD    "fcvt.wu.d"   0xc210_0053 XF_RM      Float;
        FcvtLD     "fcvt.l.d"    0xc220_0053 XF_RM      Float;
        FcvtLuD    "fcvt.lu.d"   0xc230_0053 XF_RM      Float;
        FcvtDW     "fcvt.d.w"    0xd200_0053 FX_RM      Float;
        FcvtDWu    "fcvt.d.wu"   0xd210_0053 FX_RM      Float;
        FcvtDL     "fcvt.d.l"    0xd220_0053 FX_RM      Float;
        FcvtDLu    "fcvt.d.lu"   0xd230_0053 FX_RM      Float;
        FcvtSD     "fcvt.s.d"    0x4010_0053 FF_RM      Float;
        FcvtDS     "fcvt.d.s"    0x4200_0053 FF_RM      Float;
        FmvXD      "fmv.x.d"     0xe200_0053 XF         Float;
        FmvDX      "fmv.d.x"     0xf200_0053 FX         Float;
    }
    Zba {
        Sh1add     "sh1add"      0x2000_2033 XXX        Integer;
        Sh2add     "sh2add"      0x2000_4033 XXX        Integer;
        Sh3add     "sh3add"      0x2000_6033 XXX        Integer;
        AddUw      "add.uw"      0x0800_003b XXX        Integer;
        Sh1addUw   "sh1add.uw"   0x2000_203b XXX        Integer;
        Sh2addUw   "sh2add.uw"   0x2000_403b XXX        Integer;
        Sh3addUw   "sh3add.uw"   0x2000_603b XXX        Integer;
        SlliUw     "slli.uw"     0x0800_101b SHIFT      Integer;
    }
    Zbb {
        Andn       "andn"        0x4000_7033 XXX        Integer;
        Orn        "orn"         0x4000_6033 XXX        Integer;
        Xnor       "xnor"        0x4000_4033 XXX        Integer;
        Min        "min"         0x0a00_4033 XXX        Integer;
        Minu       "minu"        0x0a00_5033 XXX        Integer;
        Max        "max"         0x0a00_6033 XXX        Integer;
        Maxu       "maxu"        0x0a00_7033 XXX        Integer;
        Rol        "rol"         0x6000_1033 XXX        Integer;
        Ror        "ror"         0x6000_5033 XXX        Integer;
        Rolw       "rolw"        0x6000_103b XXX        Integer;
        Rorw       "rorw"        0x6000_503b XXX        Integer;
        Rori       "rori"        0x6000_5013 SHIFT      Integer;
        Roriw      "roriw"       0x6000_501b SHIFT_W    Integer;
        Clz        "clz"         0x6000_1013 XX         Integer;
        Ctz        "ctz"         0x6010_1013 XX         Integer;
        Cpop       "cpop"        0x6020_1013 XX         Integer;
        SextB      "sext.b"      0x6040_1013 XX         Integer;
        SextH      "sext.h"      0x6050_1013 XX         Integer;
        OrcB       "orc.b"       0x2870_5013 XX         Integer;
        Rev8       "rev8"        0x6b80_5013 XX         Integer;
        Clzw       "clzw"        0x6000_101b XX         Integer;
        Ctzw       "ctzw"        0x6010_101b XX         Integer;
        Cpopw      "cpopw"       0x6020_101b XX         Integer;
        ZextH      "zext.h"      0x0800_403b XX         Integer;
    }
    Zbs {
        Bclr       "bclr"        0x4800_1033 XXX        Integer;
        Bext       "bext"        0x4800_5033 XXX        Integer;
        Binv       "binv"        0x6800_1033 XXX        Integer;
        Bset       "bset"        0x2800_1033 XXX        Integer;
        Bclri      "bclri"       0x4800_1013 SHIFT      Integer;
        Bexti      "bexti"       0x4800_5013 SHIFT      Integer;
        Binvi      "binvi"       0x6800_1013 SHIFT      Integer;
        Bseti      "bseti"       0x2800_1013 SHIFT      Integer;
    }
    Zicond {
        CzeroEqz   "czero.eqz"   0x0e00_5033 XXX        Integer;
        CzeroNez   "czero.nez"   0x0e00_7033 XXX        Integer;
    }
    Zawrs {
        WrsNto     "wrs.nto"     0x00d0_0073 NONE       System;
        WrsSto     "wrs.sto"     0x01d0_0073 NONE       System;
    }
}
