//! The base instructions, M, and the small extensions that every hart of ours may have.
//!
//! The first row that matches wins, so `pause` and `fence.tso` stand before `fence`.

#[rustfmt::skip]
macro_rules! base_rows { ([$next:ident $($rest:ident)*] $($rows:tt)*) => { $next! { [$($rest)*] $($rows)*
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
    Zicond {
        CzeroEqz   "czero.eqz"   0x0e00_5033 XXX        Integer;
        CzeroNez   "czero.nez"   0x0e00_7033 XXX        Integer;
    }
    Zawrs {
        WrsNto     "wrs.nto"     0x00d0_0073 NONE       System;
        WrsSto     "wrs.sto"     0x01d0_0073 NONE       System;
    }
} } }
