//! One predecoded instruction, as the handlers read it.

use super::cpu::Handler;
use super::handlers;
use crate::isa::{Class, Inst};

/// Links count in these many bytes, which the host can scale by for free.
pub(super) const LINK_UNIT: isize = 8;

/// All register indices are below 64.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub handler: Handler,
    /// For a linked jump, its target's `position`.
    pub imm: i32,
    /// For a linked jump, the distance to its target. For floating point, `rm`. For an operation
    /// that is not common, the operation.
    pub link: i16,
    /// Where the instruction is in its page.
    pub offset: u16,
    /// How many instructions precede it in its block. Budgets are settled only at jumps.
    pub position: u16,
    pub rd: u8,
    pub rs1: u8,
    pub rs2: u8,
    /// For a jump, its length. For an operation that is not common, `rm` or `uimm`.
    pub rs3: u8,
    /// The register that its block wrote last. Its value arrives in a host register too.
    pub latest: u8,
    /// For a linked jump, its target's `latest`.
    pub linked_latest: u8,
}

const _: () = assert!(size_of::<Entry>() == 24);

impl Entry {
    /// `previous` is the entry before it in its block.
    pub fn new(inst: &Inst, offset: u16, previous: Option<&Self>) -> Self {
        let [rd, mut rs1, mut rs2, rs3] =
            [inst.rd, inst.rs1, inst.rs2, inst.rs3].map(|r| r.index() as u8 % 64);
        let latest = previous.map_or(0, |entry| match entry.rd {
            0 => entry.latest,
            rd => rd,
        });
        // Fewer handlers are needed if the latest result always comes first.
        if inst.op.commutes() && rs2 == latest {
            (rs1, rs2) = (rs2, rs1);
        }
        Self {
            handler: handlers::stop,
            imm: inst.imm,
            link: match inst.op.is_common() {
                true => i16::from(inst.rm),
                false => inst.op as i16,
            },
            offset,
            position: previous.map_or(0, |entry| entry.position + 1),
            rd,
            rs1,
            rs2,
            rs3: match inst.op.class() {
                Class::Jal | Class::Jalr => inst.len % 64,
                Class::Csr => inst.uimm % 64,
                _ if !inst.op.is_common() => inst.rm | inst.uimm,
                _ => rs3,
            },
            latest,
            linked_latest: 0,
        }
    }

    /// Makes it a jump to `target`, which is `distance` entries on. A page has at most two entries
    /// for each halfword, so that fits.
    pub fn link_to(&mut self, distance: isize, target: &Self) {
        self.link = (distance * size_of::<Self>() as isize / LINK_UNIT) as i16;
        self.imm = i32::from(target.position);
        self.linked_latest = target.latest;
    }
}
