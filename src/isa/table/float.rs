//! F and D.

#[rustfmt::skip]
macro_rules! float_rows { ([$next:ident $($rest:ident)*] $($rows:tt)*) => { $next! { [$($rest)*] $($rows)*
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
} } }
