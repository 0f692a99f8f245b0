//! A and Zabha.

#[rustfmt::skip]
macro_rules! atomic_rows { ([$next:ident $($rest:ident)*] $($rows:tt)*) => { $next! { [$($rest)*] $($rows)*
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
} } }
