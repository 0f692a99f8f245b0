//! Names the extension behind an instruction that a hart refuses, so that a report can say what
//! to build without.

use super::{Class, Extension, Isa, decode};

/// Extensions that we lack, as `(mask, pattern)` pairs. The first match wins. A pair may cover a
/// few reserved encodings next to the real ones.
#[rustfmt::skip]
const UNSUPPORTED: &[(&str, &[(u32, u32)])] = &[
    ("Zvbc", &[(0xf800_307f, 0x3000_2057)]),
    ("Zvfbfmin", &[(0xfc07_f07f, 0x4806_9057)]),
    ("Zvfbfwma", &[(0xfc00_307f, 0xec00_1057)]),
    // OP-VE.
    ("Zvk", &[(0x7f, 0x77)]),
    ("Zfbfmin", &[(0xfff0_007f, 0x4480_0053), (0xfff0_007f, 0x4060_0053)]),
    // Loads and stores, fused forms, OP-FP, and conversions from the format.
    ("Q", &[
        (0x705f, 0x4007), (0x0600_0073, 0x0600_0043), (0x0600_007f, 0x0600_0053),
        (0xf9f0_007f, 0x4030_0053),
    ]),
    ("Zfh", &[
        (0x0600_0073, 0x0400_0043), (0x0600_007f, 0x0400_0053),
    ]),
    ("Zbc", &[(0xfe00_707f, 0x0a00_1033), (0xfe00_607f, 0x0a00_2033)]),
    ("Zbkb", &[(0xfe00_7077, 0x0800_4033), (0xfe00_707f, 0x0800_7033), (0xfff0_707f, 0x6870_5013)]),
    ("Zbkx", &[(0xfe00_707f, 0x2800_2033), (0xfe00_707f, 0x2800_4033)]),
    // The key schedule belongs to both Zkne and Zknd.
    ("Zkne", &[(0xfa00_707f, 0x3200_0033), (0xff00_707f, 0x3100_1013), (0xfe00_707f, 0x7e00_0033)]),
    ("Zknd", &[(0xfa00_707f, 0x3a00_0033), (0xfff0_707f, 0x3000_1013)]),
    ("Zknh", &[(0xff80_707f, 0x1000_1013)]),
    ("Zksed", &[(0x3a00_707f, 0x3000_0033)]),
    ("Zksh", &[(0xffe0_707f, 0x1080_1013)]),
    // Virtual-machine loads and stores, then fences and invalidations.
    ("H", &[(0xf000_707f, 0x6000_4073), (0xba00_7fff, 0x2200_0073)]),
    ("Svinval", &[(0xfe00_7fff, 0x1600_0073), (0xffef_ffff, 0x1800_0073)]),
];

/// The extension that `bits` needs and `isa` lacks, if we know of one.
pub fn missing_extension(bits: u32, isa: Isa) -> Option<&'static str> {
    if let Some(inst) = decode(bits, isa) {
        // A CSR access decodes whatever register it names.
        return match (inst.op.class(), inst.imm) {
            (Class::Csr, 0x008..=0x00a | 0x00f | 0xc20..=0xc22) if !isa.has(Extension::V) => {
                Some("V")
            }
            (Class::Csr, 0x015) => Some("Zkr"),
            _ => None,
        };
    }
    if let Some(inst) = decode(bits, Isa::ALL) {
        let compressed = [Extension::C, Extension::Zcb, Extension::Zcmop].into_iter();
        let mut needed =
            compressed.filter(|&it| decode(bits, Isa::ALL.switched(it, false)).is_none());
        let lacking = inst
            .op
            .lacks(isa)
            .or_else(|| needed.find(|&it| !isa.has(it)));
        return lacking.map(Extension::name);
    }
    let matches = |&(mask, pattern): &(u32, u32)| bits & mask == pattern;
    let found = UNSUPPORTED
        .iter()
        .find(|(_, forms)| forms.iter().any(matches));
    found.map(|&(name, _)| name)
}
