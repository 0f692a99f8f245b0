//! The ways to write an instruction, shared by the assembler and the disassembler.

use super::operand::Operand::*;
use super::operand::Packed;
use super::operand::format::{Format, WHOLE};
use super::{Inst, Op, Reg};

/// The names of the values of `rm`. Two values are reserved.
pub(super) const ROUNDING_NAMES: [(&str, u8); 6] = [
    ("rne", 0),
    ("rtz", 1),
    ("rdn", 2),
    ("rup", 3),
    ("rmm", 4),
    ("dyn", Inst::DYNAMIC_RM),
];

/// One of `fli`'s constants, as assemblers write it.
pub(super) fn constant_name(number: u8) -> String {
    match number {
        1 => "min".into(),
        30 => "inf".into(),
        31 => "nan".into(),
        _ => format!("{:?}", super::meaning::constant::<f64>(number.into())),
    }
}

/// The parts of a `vtype`: where each starts, and the names of its values.
const TYPE_FIELDS: [(u32, &[&str]); 4] = [
    (3, &["e8", "e16", "e32", "e64", "", "", "", ""]),
    (0, &["m1", "m2", "m4", "m8", "", "mf8", "mf4", "mf2"]),
    (6, &["tu", "ta"]),
    (7, &["mu", "ma"]),
];

/// As in `e32,m2,ta,ma`, or a number if it is reserved.
pub(super) fn type_name(vtype: u32) -> String {
    let names = TYPE_FIELDS.map(|(low, names)| names[(vtype >> low) as usize % names.len()]);
    match vtype >> 8 != 0 || names.contains(&"") {
        true => vtype.to_string(),
        false => names.join(","),
    }
}

/// The opposite of [`type_name`]. All parts but the first may be left out.
pub(super) fn parse_type(text: &str) -> Option<u32> {
    let mut fields = TYPE_FIELDS.iter();
    let mut parts = text.split(',').map(str::trim);
    let vtype = parts.try_fold(0, |vtype, part| {
        let is_it = |name: &&str| !part.is_empty() && name.eq_ignore_ascii_case(part);
        let bits =
            |(low, names): &(u32, &[&str])| Some((names.iter().position(is_it)? as u32) << low);
        Some(vtype | fields.find_map(bits)?)
    });
    vtype.filter(|_| text.starts_with(['e', 'E']))
}

/// A mnemonic and its operands.
#[derive(Clone, Copy)]
pub(super) struct Form {
    pub mnemonic: &'static str,
    /// Holds the operands that are not written.
    pub implied: Inst,
    pub operands: Format,
}

impl Form {
    /// The form in the instruction table. A trailing rounding mode may be left out.
    pub fn canonical(op: Op) -> Self {
        let mut form = alias(op.mnemonic(), op, op.format());
        // These conversions are exact, and assemblers leave their field zero.
        if op.rounds() && !op.is_exact() {
            form.implied.rm = Inst::DYNAMIC_RM;
        }
        form
    }

    /// The operand that the mnemonic's `#` stands for, and the others.
    fn infix(&self) -> Option<(Packed, Format)> {
        match self.operands {
            [Packed(first), rest @ ..] if self.mnemonic.contains('#') => Some((*first, rest)),
            _ => None,
        }
    }

    /// The mnemonic of `inst`, and the operands that follow it.
    pub fn spell(&self, inst: &Inst) -> (String, Format) {
        let Some((packed, rest)) = self.infix() else {
            return (self.mnemonic.into(), self.operands);
        };
        let infix = packed.infix(packed.value(inst.imm)).unwrap_or_default();
        (self.mnemonic.replace('#', &infix), rest)
    }

    /// This form if it has that name, with any number in the name filled in.
    pub fn named(self, name: &str) -> Option<Self> {
        let Some((before, after)) = self.mnemonic.split_once('#') else {
            return (self.mnemonic == name).then_some(self);
        };
        let infix = name.strip_prefix(before)?.strip_suffix(after)?;
        let (packed, operands) = self.infix()?;
        let mut values = 0..=packed.value(-1);
        let value = values.find(|&value| packed.infix(value).as_deref() == Some(infix))?;
        Some(Self { operands, ..self }.imm(packed.place(value)))
    }

    const fn imm(mut self, imm: i32) -> Self {
        self.implied.imm = imm;
        self
    }

    const fn rd(mut self, rd: Reg) -> Self {
        self.implied.rd = rd;
        self
    }

    const fn rs2(mut self, rs2: Reg) -> Self {
        self.implied.rs2 = rs2;
        self
    }

    const fn rs1(mut self, rs1: Reg) -> Self {
        self.implied.rs1 = rs1;
        self
    }
}

const fn alias(mnemonic: &'static str, op: Op, operands: Format) -> Form {
    Form {
        mnemonic,
        implied: Inst::new(op),
        operands,
    }
}

const FFLAGS: i32 = 1;
const FRM: i32 = 2;
const FCSR: i32 = 3;
const CYCLE: i32 = 0xc00;
const TIME: i32 = 0xc01;
const INSTRET: i32 = 0xc02;

/// Pseudo-instructions that the disassembler prints. It takes the first that fits.
pub(super) const PREFERRED: &[Form] = &[
    alias("nop", Op::Addi, &[]),
    alias("ntl.p1", Op::Add, &[]).rs2(Reg::x(2)),
    alias("ntl.pall", Op::Add, &[]).rs2(Reg::x(3)),
    alias("ntl.s1", Op::Add, &[]).rs2(Reg::x(4)),
    alias("ntl.all", Op::Add, &[]).rs2(Reg::x(5)),
    alias("li", Op::Addi, &[Xd, Imm12]),
    alias("mv", Op::Addi, &[Xd, Xs1]),
    alias("not", Op::Xori, &[Xd, Xs1]).imm(-1),
    alias("neg", Op::Sub, &[Xd, Xs2]),
    alias("negw", Op::Subw, &[Xd, Xs2]),
    alias("zext.b", Op::Andi, &[Xd, Xs1]).imm(0xff),
    alias("sext.w", Op::Addiw, &[Xd, Xs1]),
    alias("zext.w", Op::AddUw, &[Xd, Xs1]),
    alias("seqz", Op::Sltiu, &[Xd, Xs1]).imm(1),
    alias("snez", Op::Sltu, &[Xd, Xs2]),
    alias("sltz", Op::Slt, &[Xd, Xs1]),
    alias("sgtz", Op::Slt, &[Xd, Xs2]),
    alias("beqz", Op::Beq, &[Xs1, BranchTarget]),
    alias("bnez", Op::Bne, &[Xs1, BranchTarget]),
    alias("blez", Op::Bge, &[Xs2, BranchTarget]),
    alias("bgez", Op::Bge, &[Xs1, BranchTarget]),
    alias("bltz", Op::Blt, &[Xs1, BranchTarget]),
    alias("bgtz", Op::Blt, &[Xs2, BranchTarget]),
    alias("j", Op::Jal, &[JumpTarget]),
    alias("jal", Op::Jal, &[JumpTarget]).rd(Reg::RA),
    alias("ret", Op::Jalr, &[]).rs1(Reg::RA),
    alias("jr", Op::Jalr, &[Xs1]),
    alias("jr", Op::Jalr, &[LoadAddress]),
    alias("jalr", Op::Jalr, &[Xs1]).rd(Reg::RA),
    alias("jalr", Op::Jalr, &[LoadAddress]).rd(Reg::RA),
    alias("jalr", Op::Jalr, &[Xd, Xs1]),
    alias("fence", Op::Fence, &[]).imm(0xff),
    alias("sfence.vma", Op::SfenceVma, &[]),
    alias("sfence.vma", Op::SfenceVma, &[Xs1]),
    alias("fmv.s", Op::FsgnjS, &[Fd, Fs1Twice]),
    alias("fmv.d", Op::FsgnjD, &[Fd, Fs1Twice]),
    alias("fneg.s", Op::FsgnjnS, &[Fd, Fs1Twice]),
    alias("fneg.d", Op::FsgnjnD, &[Fd, Fs1Twice]),
    alias("fabs.s", Op::FsgnjxS, &[Fd, Fs1Twice]),
    alias("fabs.d", Op::FsgnjxD, &[Fd, Fs1Twice]),
    alias("unimp", Op::Csrrw, &[]).imm(CYCLE),
    alias("frflags", Op::Csrrs, &[Xd]).imm(FFLAGS),
    alias("fsflags", Op::Csrrw, &[Xs1]).imm(FFLAGS),
    alias("fsflags", Op::Csrrw, &[Xd, Xs1]).imm(FFLAGS),
    alias("fsflagsi", Op::Csrrwi, &[CsrImm]).imm(FFLAGS),
    alias("fsflagsi", Op::Csrrwi, &[Xd, CsrImm]).imm(FFLAGS),
    alias("frrm", Op::Csrrs, &[Xd]).imm(FRM),
    alias("fsrm", Op::Csrrw, &[Xs1]).imm(FRM),
    alias("fsrm", Op::Csrrw, &[Xd, Xs1]).imm(FRM),
    alias("fsrmi", Op::Csrrwi, &[CsrImm]).imm(FRM),
    alias("fsrmi", Op::Csrrwi, &[Xd, CsrImm]).imm(FRM),
    alias("frcsr", Op::Csrrs, &[Xd]).imm(FCSR),
    alias("fscsr", Op::Csrrw, &[Xs1]).imm(FCSR),
    alias("fscsr", Op::Csrrw, &[Xd, Xs1]).imm(FCSR),
    alias("rdcycle", Op::Csrrs, &[Xd]).imm(CYCLE),
    alias("rdtime", Op::Csrrs, &[Xd]).imm(TIME),
    alias("rdinstret", Op::Csrrs, &[Xd]).imm(INSTRET),
    alias("csrr", Op::Csrrs, &[Xd, Csr]),
    alias("csrw", Op::Csrrw, &[Csr, Xs1]),
    alias("csrs", Op::Csrrs, &[Csr, Xs1]),
    alias("csrc", Op::Csrrc, &[Csr, Xs1]),
    alias("csrwi", Op::Csrrwi, &[Csr, CsrImm]),
    alias("csrsi", Op::Csrrsi, &[Csr, CsrImm]),
    alias("csrci", Op::Csrrci, &[Csr, CsrImm]),
];

/// Further spellings that only the assembler knows.
pub(super) const ACCEPTED: &[Form] = &[
    alias("bgt", Op::Blt, &[Xs2, Xs1, BranchTarget]),
    alias("ble", Op::Bge, &[Xs2, Xs1, BranchTarget]),
    alias("bgtu", Op::Bltu, &[Xs2, Xs1, BranchTarget]),
    alias("bleu", Op::Bgeu, &[Xs2, Xs1, BranchTarget]),
    alias("sgt", Op::Slt, &[Xd, Xs2, Xs1]),
    alias("sgtu", Op::Sltu, &[Xd, Xs2, Xs1]),
    alias("jr", Op::Jalr, &[Xs1, Imm12]),
    alias("jalr", Op::Jalr, &[Xs1, Imm12]).rd(Reg::RA),
    alias("jalr", Op::Jalr, &[Xd, Xs1, Imm12]),
    alias("fgt.s", Op::FltS, &[Xd, Fs2, Fs1]),
    alias("fgt.d", Op::FltD, &[Xd, Fs2, Fs1]),
    alias("fge.s", Op::FleS, &[Xd, Fs2, Fs1]),
    alias("fge.d", Op::FleD, &[Xd, Fs2, Fs1]),
    alias("vl1r.v", Op::Vl1re8V, WHOLE),
    alias("vl2r.v", Op::Vl2re8V, WHOLE),
    alias("vl4r.v", Op::Vl4re8V, WHOLE),
    alias("vl8r.v", Op::Vl8re8V, WHOLE),
    alias("fmv.x.s", Op::FmvXW, &[Xd, Fs1]),
    alias("fmv.s.x", Op::FmvWX, &[Fd, Xs1]),
    // GNU as picks the immediate form by itself.
    alias("add", Op::Addi, &[Xd, Xs1, Imm12]),
    alias("and", Op::Andi, &[Xd, Xs1, Imm12]),
    alias("or", Op::Ori, &[Xd, Xs1, Imm12]),
    alias("xor", Op::Xori, &[Xd, Xs1, Imm12]),
    alias("slt", Op::Slti, &[Xd, Xs1, Imm12]),
    alias("sltu", Op::Sltiu, &[Xd, Xs1, Imm12]),
    alias("addw", Op::Addiw, &[Xd, Xs1, Imm12]),
    alias("sll", Op::Slli, &[Xd, Xs1, Shamt6]),
    alias("srl", Op::Srli, &[Xd, Xs1, Shamt6]),
    alias("sra", Op::Srai, &[Xd, Xs1, Shamt6]),
    alias("sllw", Op::Slliw, &[Xd, Xs1, Shamt5]),
    alias("srlw", Op::Srliw, &[Xd, Xs1, Shamt5]),
    alias("sraw", Op::Sraiw, &[Xd, Xs1, Shamt5]),
    alias("csrw", Op::Csrrwi, &[Csr, CsrImm]),
    alias("csrs", Op::Csrrsi, &[Csr, CsrImm]),
    alias("csrc", Op::Csrrci, &[Csr, CsrImm]),
];
