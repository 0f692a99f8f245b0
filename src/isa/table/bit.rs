//! Zba, Zbb and Zbs.

#[rustfmt::skip]
macro_rules! bit_rows { ([$next:ident $($rest:ident)*] $($rows:tt)*) => { $next! { [$($rest)*] $($rows)*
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
} } }
