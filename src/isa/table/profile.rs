//! The scalar instructions that RVA23 adds. Its hints are instructions of I that write `x0`.

#[rustfmt::skip]
macro_rules! profile_rows { ([$next:ident $($rest:ident)*] $($rows:tt)*) => { $next! { [$($rest)*] $($rows)*
    Zfa {
        FliS       "fli.s"        0xf010_0053 CONSTANT   Float;
        FminmS     "fminm.s"      0x2800_2053 FFF        Float;
        FmaxmS     "fmaxm.s"      0x2800_3053 FFF        Float;
        FroundS    "fround.s"     0x4040_0053 FF_RM      Float;
        FroundnxS  "froundnx.s"   0x4050_0053 FF_RM      Float;
        FleqS      "fleq.s"       0xa000_4053 XFF        Float;
        FltqS      "fltq.s"       0xa000_5053 XFF        Float;
        FliD       "fli.d"        0xf210_0053 CONSTANT   Float;
        FminmD     "fminm.d"      0x2a00_2053 FFF        Float;
        FmaxmD     "fmaxm.d"      0x2a00_3053 FFF        Float;
        FroundD    "fround.d"     0x4240_0053 FF_RM      Float;
        FroundnxD  "froundnx.d"   0x4250_0053 FF_RM      Float;
        FleqD      "fleq.d"       0xa200_4053 XFF        Float;
        FltqD      "fltq.d"       0xa200_5053 XFF        Float;
        FcvtmodWD  "fcvtmod.w.d"  0xc280_1053 XF_RTZ     Float;
    }
    Zfhmin {
        Flh        "flh"          0x0000_1007 LOAD_F     Load;
        Fsh        "fsh"          0x0000_1027 STORE_F    Store;
        FmvXH      "fmv.x.h"      0xe400_0053 XF         Float;
        FmvHX      "fmv.h.x"      0xf400_0053 FX         Float;
        FcvtSH     "fcvt.s.h"     0x4020_0053 FF_RM      Float;
        FcvtHS     "fcvt.h.s"     0x4400_0053 FF_RM      Float;
        FcvtDH     "fcvt.d.h"     0x4220_0053 FF_RM      Float;
        FcvtHD     "fcvt.h.d"     0x4410_0053 FF_RM      Float;
    }
    Zimop {
        MopR       "mop.r.#"      0x81c0_4073 MOP_R      Integer;
        MopRr      "mop.rr.#"     0x8200_4073 MOP_RR     Integer;
    }
    Zicbom {
        CboInval   "cbo.inval"    0x0000_200f BLOCK      CacheBlock;
        CboClean   "cbo.clean"    0x0010_200f BLOCK      CacheBlock;
        CboFlush   "cbo.flush"    0x0020_200f BLOCK      CacheBlock;
    }
    Zicboz {
        CboZero    "cbo.zero"     0x0040_200f BLOCK      ZeroBlock;
    }
} } }
