//! What the rest of a block does with each integer register.

use super::plan::Instruction;
use crate::isa::Op::*;
use crate::isa::{Class, Reg};

/// As seen from just before an instruction.
#[derive(Clone, Copy)]
pub struct Outlook {
    /// How many instructions follow the next one that reads the present value, plus one. 0 for none.
    nearness: [u8; 32],
    /// How often the register is named.
    uses: [u8; 32],
    /// The registers whose present value may be seen, and those whose upper word may be. Whatever
    /// can leave the block sees all.
    live: u32,
    wide: u32,
}

impl Outlook {
    const END: Self = Self {
        nearness: [0; 32],
        uses: [0; 32],
        live: u32::MAX,
        wide: u32::MAX,
    };

    /// Fills `outlooks` so that number `n` is for when the block has `n` instructions left.
    pub fn of(block: &[Instruction], outlooks: &mut Vec<Self>) {
        let mut outlook = Self::END;
        outlooks.clear();
        outlooks.push(outlook);
        for instruction in block.iter().rev() {
            outlook.precede(instruction, outlooks.len() as u8);
            outlooks.push(outlook);
        }
    }

    fn precede(&mut self, instruction: &Instruction, nearness: u8) {
        let inst = &instruction.inst;
        let needs_upper = match inst.op {
            Addw | Addiw | Subw | Mulw | Sllw | Slliw | Srlw | Srliw | Sraw | Sraiw | Rolw
            | Rorw | Roriw => false,
            Add | Addi | Sub | Mul | Slli | And | Andi | Or | Ori | Xor | Xori | Andn | Orn
            | Xnor => self.is_wide(inst.rd),
            _ => true,
        };
        if let Some(rd) = number(inst.rd) {
            (self.nearness[rd], self.uses[rd]) = (0, self.uses[rd].saturating_add(1));
            self.live &= !(1 << rd);
            self.wide &= !(1 << rd);
        }
        for source in [inst.rs1, inst.rs2].into_iter().filter_map(number) {
            (self.nearness[source], self.uses[source]) =
                (nearness, self.uses[source].saturating_add(1));
            self.live |= 1 << source;
            self.wide |= u32::from(needs_upper) << source;
        }
        if may_leave(instruction) {
            (self.live, self.wide) = (u32::MAX, u32::MAX);
        }
    }

    /// Greater for a value that is read sooner, and 0 for one that the block does not read.
    pub fn nearness(&self, register: Reg) -> u8 {
        self.nearness[register.index() % 32]
    }

    pub fn uses(&self, register: Reg) -> u8 {
        self.uses[register.index() % 32]
    }

    pub fn is_live(&self, register: Reg) -> bool {
        self.live >> (register.index() % 32) & 1 != 0
    }

    pub fn is_wide(&self, register: Reg) -> bool {
        self.wide >> (register.index() % 32) & 1 != 0
    }
}

fn number(register: Reg) -> Option<usize> {
    Some(register.index()).filter(|index| (1..32).contains(index))
}

/// A back end must emit all other instructions inline, with no exit.
pub fn may_leave(instruction: &Instruction) -> bool {
    let op = instruction.inst.op;
    !matches!(op.class(), Class::Integer | Class::Auipc)
        || !op.is_common()
        || matches!(
            op,
            Mulhsu | Div | Divu | Rem | Remu | Divw | Divuw | Remw | Remuw
        )
        || instruction.on_next_page.is_some()
}
