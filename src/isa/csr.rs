//! Control and status registers: what an instruction asks of one, and their names.

use super::{Inst, Op, Reg};

/// What a CSR instruction does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CsrAccess {
    pub number: u16,
    pub reads: bool,
    /// The new value does not depend on the old one.
    pub replaces: bool,
    /// The bits that it clears and those that it then sets, unless it only reads.
    pub update: Option<(u64, u64)>,
}

impl CsrAccess {
    #[inline]
    pub fn new(inst: &Inst, rs1: u64) -> Self {
        // The operand that a form lacks is zero.
        let source = rs1 | u64::from(inst.uimm);
        let has_source = inst.rs1 != Reg::ZERO || inst.uimm != 0;
        let replaces = matches!(inst.op, Op::Csrrw | Op::Csrrwi);
        Self {
            number: inst.imm as u16 & 0xfff,
            reads: !replaces || inst.rd != Reg::ZERO,
            replaces,
            update: match inst.op {
                _ if replaces => Some((u64::MAX, source)),
                Op::Csrrs | Op::Csrrsi => has_source.then_some((0, source)),
                _ => has_source.then_some((source, 0)),
            },
        }
    }

    /// What it writes to a CSR that held `old`.
    #[inline]
    pub fn written(&self, old: u64) -> Option<u64> {
        self.update.map(|(clear, set)| old & !clear | set)
    }
}

/// Runs of consecutive numbers: the first number, and the names from there on.
const NAMED: [(u16, &str); 19] = [
    (0x001, "fflags frm fcsr"),
    (0x008, "vstart vxsat vxrm"),
    (0x00f, "vcsr"),
    (0x100, "sstatus"),
    (0x104, "sie stvec scounteren"),
    (0x10a, "senvcfg"),
    (0x140, "sscratch sepc scause stval sip"),
    (0x14d, "stimecmp"),
    (0x180, "satp"),
    (0x300, "mstatus misa medeleg mideleg mie mtvec mcounteren"),
    (0x30a, "menvcfg"),
    (0x320, "mcountinhibit"),
    (0x340, "mscratch mepc mcause mtval mip"),
    (0x7a0, "tselect tdata1 tdata2 tdata3 tinfo tcontrol"),
    (0xb00, "mcycle"),
    (0xb02, "minstret"),
    (0xc00, "cycle time instret"),
    (0xc20, "vl vtype vlenb"),
    (0xf11, "mvendorid marchid mimpid mhartid mconfigptr"),
];

/// Numbered families: the number that member 0 would have, the stem, the first and last member.
const FAMILIES: [(u16, &str, u16, u16); 5] = [
    (0x320, "mhpmevent", 3, 31),
    (0x3a0, "pmpcfg", 0, 15),
    (0x3b0, "pmpaddr", 0, 63),
    (0xb00, "mhpmcounter", 3, 31),
    (0xc00, "hpmcounter", 3, 31),
];

pub(super) fn name(number: u16) -> Option<String> {
    let named = NAMED.iter().find_map(|&(first, names)| {
        let name = names.split(' ').nth(number.checked_sub(first)?.into())?;
        Some(name.to_owned())
    });
    named.or_else(|| {
        FAMILIES.iter().find_map(|&(base, stem, first, last)| {
            let member = number.checked_sub(base)?;
            (first..=last)
                .contains(&member)
                .then(|| format!("{stem}{member}"))
        })
    })
}

/// Looks up a name in any letter case.
pub(super) fn number(name: &str) -> Option<u16> {
    let name = name.to_ascii_lowercase();
    let named = NAMED.iter().find_map(|&(first, names)| {
        Some(first + names.split(' ').position(|known| known == name)? as u16)
    });
    named.or_else(|| {
        FAMILIES.iter().find_map(|&(base, stem, first, last)| {
            let member = name.strip_prefix(stem)?.parse().ok()?;
            (first..=last).contains(&member).then(|| base + member)
        })
    })
}
