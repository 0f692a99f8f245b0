//! Zacas and Zalasr.

#[rustfmt::skip]
macro_rules! ordered_rows { ([$next:ident $($rest:ident)*] $($rows:tt)*) => { $next! { [$($rest)*] $($rows)*
    Zacas {
        AmocasB    "amocas.b"     0x2800_002f AMO        Amo;
        AmocasH    "amocas.h"     0x2800_102f AMO        Amo;
        AmocasW    "amocas.w"     0x2800_202f AMO        Amo;
        AmocasD    "amocas.d"     0x2800_302f AMO        Amo;
        AmocasQ    "amocas.q"     0x2800_402f AMO        Amo;
    }
    Zalasr {
        LbAq       "lb.aq"        0x3400_002f ACQUIRE    Load;
        LhAq       "lh.aq"        0x3400_102f ACQUIRE    Load;
        LwAq       "lw.aq"        0x3400_202f ACQUIRE    Load;
        LdAq       "ld.aq"        0x3400_302f ACQUIRE    Load;
        LbAqrl     "lb.aqrl"      0x3600_002f ACQUIRE    Load;
        LhAqrl     "lh.aqrl"      0x3600_102f ACQUIRE    Load;
        LwAqrl     "lw.aqrl"      0x3600_202f ACQUIRE    Load;
        LdAqrl     "ld.aqrl"      0x3600_302f ACQUIRE    Load;
        SbRl       "sb.rl"        0x3a00_002f RELEASE    Store;
        ShRl       "sh.rl"        0x3a00_102f RELEASE    Store;
        SwRl       "sw.rl"        0x3a00_202f RELEASE    Store;
        SdRl       "sd.rl"        0x3a00_302f RELEASE    Store;
        SbAqrl     "sb.aqrl"      0x3e00_002f RELEASE    Store;
        ShAqrl     "sh.aqrl"      0x3e00_102f RELEASE    Store;
        SwAqrl     "sw.aqrl"      0x3e00_202f RELEASE    Store;
        SdAqrl     "sd.aqrl"      0x3e00_302f RELEASE    Store;
    }
} } }
