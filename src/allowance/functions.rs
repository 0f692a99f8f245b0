//! What machine code shows of its functions without any symbol: where they start, and what they
//! call or point at.

use crate::elf::Elf;
use crate::isa::{self, Class, Inst, Isa, Op, Reg};
use std::ops::Range;

/// The bytes that the file holds at these addresses, or as many of them as one segment has.
pub fn bytes_at(elf: &Elf, addresses: Range<u64>) -> &[u8] {
    let found = elf.segments().iter().find_map(|segment| {
        let offset = usize::try_from(addresses.start.checked_sub(segment.address)?).ok()?;
        elf.data(segment).get(offset..).filter(|it| !it.is_empty())
    });
    let (rest, wanted) = (
        found.unwrap_or_default(),
        addresses.end.saturating_sub(addresses.start),
    );
    &rest[..wanted.min(rest.len() as u64) as usize]
}

/// An instruction, and the address that it calls, jumps to or computes.
pub struct Step {
    pub pc: u64,
    pub inst: Inst,
    pub target: Option<u64>,
}

impl Step {
    fn is_transfer(&self) -> bool {
        matches!(self.inst.op, Op::Jal | Op::Jalr | Op::Ebreak)
    }

    fn is_prologue(&self) -> bool {
        self.inst.op == Op::Addi && self.inst.rd == Reg::SP && self.inst.imm < 0
    }
}

/// Decodes from the first address on. What is no instruction reads as an `ebreak`.
pub fn walk(elf: &Elf, addresses: Range<u64>) -> impl Iterator<Item = Step> {
    let (mut pc, mut rest) = (addresses.start, bytes_at(elf, addresses));
    let mut uppers = [None; 32];
    std::iter::from_fn(move || {
        let low = u16::from_le_bytes(*rest.first_chunk()?);
        let (bits, length) = match low & 3 {
            3 => (u32::from_le_bytes(*rest.first_chunk()?), 4),
            _ => (low.into(), 2),
        };
        let inst = isa::decode(bits, Isa::ALL).unwrap_or(Inst::new(Op::Ebreak));
        let from = |base: u64| base.wrapping_add_signed(inst.imm.into());
        let target = match inst.op {
            Op::Addi | Op::Jalr => uppers[inst.rs1.index()].map(from),
            _ if matches!(inst.op.class(), Class::Jal | Class::Branch) => Some(from(pc)),
            _ => None,
        };
        if let Some(upper) = uppers.get_mut(inst.rd.index()) {
            *upper = match inst.op {
                Op::Auipc => Some(from(pc)),
                Op::Lui => Some(from(0)),
                _ => None,
            };
        }
        let step = Step { pc, inst, target };
        (pc, rest) = (pc.wrapping_add(length as u64), &rest[length..]);
        Some(step)
    })
}

/// What some code calls, jumps to or computes from its own address. Every start of a static program
/// does this to all of its C library, so it reads just those fields, without the decoder.
pub fn targets(elf: &Elf, addresses: Range<u64>) -> impl Iterator<Item = u64> {
    const AUIPC: u32 = 0x17;
    const JAL: u32 = 0x6f;
    /// These have their `funct3` too.
    const ADDI: u32 = 0x13;
    const JALR: u32 = 0x67;
    const C_J: u32 = 0xa001;
    let (code, mut offset) = (bytes_at(elf, addresses.clone()), 0);
    let word = move |offset: usize| Some(u32::from_le_bytes(*code.get(offset..)?.first_chunk()?));
    std::iter::from_fn(move || {
        loop {
            let (at, half) = (offset, code.get(offset..)?.first_chunk()?);
            let bits = word(at).unwrap_or(u16::from_le_bytes(*half).into());
            offset += if bits & 3 == 3 { 4 } else { 2 };
            let distance = if bits & 0x7f == JAL {
                scattered(bits, &[(31, 1), (12, 8), (20, 1), (21, 10)])
            } else if bits & 0xe003 == C_J {
                let fields = [
                    (12, 1),
                    (8, 1),
                    (9, 2),
                    (6, 1),
                    (7, 1),
                    (2, 1),
                    (11, 1),
                    (3, 3),
                ];
                scattered(bits, &fields)
            } else if bits & 0x7f == AUIPC
                && let Some(next) = word(offset)
                && matches!(next & 0x707f, ADDI | JALR)
                && next >> 15 & 31 == bits >> 7 & 31
            {
                i64::from((bits & !0xfff) as i32) + i64::from(next as i32 >> 20)
            } else {
                continue;
            };
            return Some((addresses.start.wrapping_add(at as u64)).wrapping_add_signed(distance));
        }
    })
}

/// A jump's signed and even distance, from the lowest bit and the width of each field.
#[inline(always)]
fn scattered(bits: u32, fields: &[(u32, u32)]) -> i64 {
    let join = |(value, total): (i64, u32), &(low, width): &(u32, u32)| {
        let field = bits >> low & ((1 << width) - 1);
        (value << width | i64::from(field), total + width)
    };
    let (value, width) = fields.iter().fold((0, 0), join);
    value << (64 - width) >> (63 - width)
}

/// The functions of some code, with all that it refers to.
pub struct Functions {
    /// Sorted.
    starts: Vec<u64>,
    end: u64,
    /// By instruction, its target. Conditional branches are left out.
    references: Vec<(u64, u64)>,
}

impl Functions {
    /// A function starts behind a jump or a call that no branch passes, if the code there is
    /// called, has its address taken or stored, or makes a stack frame.
    pub fn find(elf: &Elf, code: Range<u64>) -> Self {
        let (mut places, mut references, mut jumps) = (Vec::new(), Vec::new(), Vec::new());
        let mut entered = stored_addresses(elf, &code);
        let (mut is_behind_transfer, mut branched_to) = (true, 0);
        for step in walk(elf, code.clone()) {
            if is_behind_transfer && step.pc > branched_to {
                places.push(step.pc);
                entered.extend(step.is_prologue().then_some(step.pc));
            }
            let is_padding = step.inst.op == Op::Addi && step.inst.rd == Reg::ZERO;
            is_behind_transfer = step.is_transfer() || (is_behind_transfer && is_padding);
            let Some(target) = step.target else { continue };
            match step.inst.op {
                op if op.class() == Class::Branch => {
                    branched_to = branched_to.max(target);
                    continue;
                }
                Op::Jal if step.inst.rd == Reg::ZERO => jumps.push((step.pc, target)),
                _ => entered.push(target),
            }
            references.push((step.pc, target));
        }
        let is_place = |address: &u64| places.binary_search(address).is_ok();
        entered.retain(is_place);
        entered.push(code.start);
        let mut functions = Self {
            starts: Vec::new(),
            end: code.end,
            references,
        };
        functions.add_starts(entered);
        // A jump out of its function is a tail call.
        jumps.retain(|&(pc, target)| is_place(&target) && !functions.around(pc).contains(&target));
        functions.add_starts(jumps.into_iter().map(|(_, target)| target));
        functions
    }

    fn add_starts(&mut self, starts: impl IntoIterator<Item = u64>) {
        self.starts.extend(starts);
        self.starts.sort_unstable();
        self.starts.dedup();
    }

    /// The function that holds an address of the code.
    pub fn around(&self, address: u64) -> Range<u64> {
        let next = self
            .starts
            .partition_point(|&start| start <= address)
            .max(1);
        self.starts[next - 1]..self.starts.get(next).copied().unwrap_or(self.end)
    }

    pub fn starting_at(&self, address: u64) -> Option<Range<u64>> {
        Some(self.around(address)).filter(|function| function.start == address)
    }

    /// Each instruction that calls, jumps to or computes an address, and that address.
    pub fn references(&self) -> &[(u64, u64)] {
        &self.references
    }

    pub fn targets(&self, function: &Range<u64>) -> Vec<u64> {
        let before = |address| self.references.partition_point(|&(pc, _)| pc < address);
        let own = &self.references[before(function.start)..before(function.end)];
        own.iter().map(|&(_, target)| target).collect()
    }
}

/// The addresses of `code` that the rest of the file holds, as in the GOT or a vtable.
fn stored_addresses(elf: &Elf, code: &Range<u64>) -> Vec<u64> {
    let mut found = Vec::new();
    for segment in elf.segments() {
        let padding = segment.address.wrapping_neg() % 8;
        let aligned = elf
            .data(segment)
            .get(padding as usize..)
            .unwrap_or_default();
        let words = aligned
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(u64::from_le_bytes);
        found.extend(words.filter(|word| code.contains(word)));
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sched::Dice;

    #[test]
    fn targets_are_those_that_the_decoder_finds() {
        let (dice, mut code) = (&mut Dice::new(0, 0), Vec::new());
        for _ in 0..1000 {
            let [a, b, register] =
                [dice.bits(), dice.bits(), 1 + dice.bits() % 31].map(|it| it as u32);
            let second = b & 0xfff0_0f80 | register << 15 | dice.pick(&[0x13, 0x67]);
            let pair = [a & !0xfff | register << 7 | 0x17, second];
            code.extend(
                pair.into_iter()
                    .chain([a & !0x7f | 0x6f])
                    .flat_map(u32::to_le_bytes),
            );
            code.extend((b as u16 & 0x1ffc | 0xa001).to_le_bytes());
        }
        let elf = Elf::from_code("x", 0x1_0000, &code, &Default::default());
        let all = 0x1_0000..0x1_0000 + code.len() as u64;
        let decoded: Vec<u64> = walk(&elf, all.clone()).filter_map(|it| it.target).collect();
        assert_eq!(decoded.len(), 3000);
        assert!(targets(&elf, all).eq(decoded));
    }
}
