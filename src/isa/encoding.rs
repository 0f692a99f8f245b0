//! From bits to instructions, and back.

use super::{Class, Extension, Inst, Isa, Op, compressed};

const OPCODE: u32 = 0x7f;
const LOAD: u32 = Op::Lb.pattern();
const STORE: u32 = Op::Sb.pattern();

/// Litmus tests annotate plain loads and stores, which RV64GC cannot encode. [`Isa::LITMUS`] lends
/// them the four custom opcodes. Columns: custom opcode, standard opcode, `aq`, `rl`.
const ANNOTATED: [(u32, u32, bool, bool); 4] = [
    (0x0b, LOAD, true, false),
    (0x2b, STORE, false, true),
    (0x5b, LOAD, true, true),
    (0x7b, STORE, true, true),
];

/// The bits that [`bucket`] reads: the major opcode and `funct3`.
const BUCKET_BITS: u32 = 0x707c;
/// OP-FP has the fullest buckets.
const BUCKET_SIZE: usize = 72;

const fn bucket(bits: u32) -> usize {
    (bits >> 2 & 0x1f | bits >> 7 & 0xe0) as usize
}

/// For each bucket, how many rows can match, and which, in table order.
static CANDIDATES: [(u8, [Op; BUCKET_SIZE]); 256] = {
    let mut buckets = [(0, [Op::Addi; BUCKET_SIZE]); 256];
    let mut index = 0;
    while index < Op::ALL.len() * 8 {
        let (op, funct3) = (Op::ALL[index / 8], index as u32 % 8);
        let bits = op.pattern() & OPCODE | funct3 << 12;
        if (bits ^ op.pattern()) & op.mask() & BUCKET_BITS == 0 {
            let (count, ops) = &mut buckets[bucket(bits)];
            ops[*count as usize] = op;
            *count += 1;
        }
        index += 1;
    }
    buckets
};

/// Decodes the instruction that starts at bit 0. A compressed one uses only the low half.
///
/// Reserved encodings, reserved rounding modes and instructions outside `isa` give `None`.
pub fn decode(bits: u32, isa: Isa) -> Option<Inst> {
    if bits & 3 != 3 {
        return compressed::expand(bits & 0xffff, isa)
            .filter(|inst| isa.has(Extension::C) && isa.has(inst.op.extension()));
    }
    decode_standard(bits, isa).or_else(|| decode_annotated(bits, isa))
}

fn decode_standard(bits: u32, isa: Isa) -> Option<Inst> {
    let (count, ops) = &CANDIDATES[bucket(bits)];
    let &op = ops[..usize::from(*count)]
        .iter()
        .find(|op| bits & op.mask() == op.pattern() && op.lacks(isa).is_none())?;
    let mut inst = Inst::new(op);
    for operand in op.format() {
        operand.extract(bits, &mut inst);
    }
    let has_odd_pair = op == Op::AmocasQ && (inst.rd.number() | inst.rs2.number()) & 1 != 0;
    (!matches!(inst.rm, 5 | 6) && !has_odd_pair).then_some(inst)
}

fn decode_annotated(bits: u32, isa: Isa) -> Option<Inst> {
    let &(_, standard, aq, rl) = ANNOTATED
        .iter()
        .find(|row| isa.annotates_plain_accesses() && row.0 == bits & OPCODE)?;
    let inst = decode_standard(bits & !OPCODE | standard, isa)?;
    Some(Inst { aq, rl, ..inst })
}

/// The 32-bit encoding of `inst`, whatever its `len`. Operands are cut to fit their fields.
pub fn encode(inst: &Inst) -> u32 {
    let operands = inst.op.format().iter();
    let bits = operands.fold(inst.op.pattern(), |bits, operand| {
        bits | operand.insert(inst)
    });
    if !matches!(inst.op.class(), Class::Load | Class::Store) {
        return bits;
    }
    ANNOTATED
        .iter()
        .find(|&&(_, standard, aq, rl)| (standard, aq, rl) == (bits & OPCODE, inst.aq, inst.rl))
        .map_or(bits, |&(custom, ..)| bits & !OPCODE | custom)
}
