//! From one statement to the instructions that it stands for.

use super::scope::{Scope, number, number_in, split_low};
use super::{Mistake, Parsed, Statement, expected, mistake, quoted};
use crate::isa::operand::{Operand, Packed};
use crate::isa::syntax::{ACCEPTED, Form, PREFERRED, ROUNDING_NAMES, constant_name, parse_type};
use crate::isa::{FenceSet, Inst, Isa, Op, Reg, csr, decode, encode};

/// Suffixes with their `aq` and `rl`, longest first.
const ORDERINGS: [(&str, bool, bool); 5] = [
    (".aq.rl", true, true),
    (".rl.aq", true, true),
    (".aqrl", true, true),
    (".aq", true, false),
    (".rl", false, true),
];

/// The register that `tail` may overwrite.
const T1: Reg = Reg::x(6);

pub(super) fn translate<'a>(
    statement: &Statement<'a>,
    scope: &Scope,
    isa: Isa,
) -> Parsed<'a, Vec<Inst>> {
    let mnemonic = statement.mnemonic.to_ascii_lowercase();
    let call = |link, base| {
        let [target] = statement.exactly()?;
        pc_relative(Op::Jalr, link, base, target, scope)
    };
    match mnemonic.as_str() {
        "li" => {
            let [rd, value] = statement.exactly()?;
            Ok(load_immediate(integer_register(rd)?, number(value)?))
        }
        "la" | "lla" => {
            let [rd, target] = statement.exactly()?;
            let rd = integer_register(rd)?;
            pc_relative(Op::Addi, rd, rd, target, scope)
        }
        "call" => call(Reg::RA, Reg::RA),
        "tail" => call(Reg::ZERO, T1),
        _ => Ok(vec![single(&mnemonic, statement, scope, isa)?]),
    }
}

fn with_immediate(op: Op, rd: Reg, rs1: Reg, imm: i32) -> Inst {
    Inst {
        rd,
        rs1,
        imm,
        ..Inst::new(op)
    }
}

/// Builds `value` in `rd` from nothing, so that it depends on no register.
fn load_immediate(rd: Reg, value: i64) -> Vec<Inst> {
    let (upper, low) = split_low(value);
    if upper == 0 {
        return vec![with_immediate(Op::Addi, rd, Reg::ZERO, low)];
    }
    let (mut insts, add) = if i32::try_from(value).is_ok() {
        let lui = with_immediate(Op::Lui, rd, Reg::ZERO, upper as i32);
        (vec![lui], Op::Addiw)
    } else {
        let shift = upper.trailing_zeros();
        let mut insts = load_immediate(rd, upper >> shift);
        insts.push(with_immediate(Op::Slli, rd, rd, shift as i32));
        (insts, Op::Addi)
    };
    insts.extend((low != 0).then(|| with_immediate(add, rd, rd, low)));
    insts
}

/// `auipc base`, then `op rd,base` with the rest of the distance to `target`.
fn pc_relative<'a>(
    op: Op,
    rd: Reg,
    base: Reg,
    target: &'a str,
    scope: &Scope,
) -> Parsed<'a, Vec<Inst>> {
    let (upper, low) = split_low(scope.distance(target)?);
    let Ok(upper) = upper.try_into() else {
        return mistake(target, format!("{} is over 2 GiB away", quoted(target)));
    };
    let auipc = with_immediate(Op::Auipc, base, Reg::ZERO, upper);
    Ok(vec![auipc, with_immediate(op, rd, base, low)])
}

/// Translates a statement that stands for one instruction.
fn single<'a>(
    mnemonic: &str,
    statement: &Statement<'a>,
    scope: &Scope,
    isa: Isa,
) -> Parsed<'a, Inst> {
    let named = |name: &str| -> Vec<Form> {
        // herd's `lw.aq` is not Zalasr's.
        let is_known = |op: &&Op| !(op.is_zalasr() && isa.annotates_plain_accesses());
        let canonical = Op::ALL
            .iter()
            .filter(is_known)
            .map(|&op| Form::canonical(op));
        let aliases = PREFERRED.iter().chain(ACCEPTED).copied();
        (canonical.chain(aliases).filter_map(|form| form.named(name))).collect()
    };
    let (name, aq, rl) = ORDERINGS
        .iter()
        .find_map(|&(suffix, aq, rl)| Some((mnemonic.strip_suffix(suffix)?, aq, rl)))
        .unwrap_or((mnemonic, false, false));
    let mut forms = match aq && rl {
        true => named(&format!("{name}.aqrl")),
        false => named(mnemonic),
    };
    if forms.is_empty() {
        forms = named(name);
    }
    let refuse = |why: &str| {
        let message = format!("{} {why}", quoted(statement.mnemonic));
        mistake(statement.mnemonic, message)
    };
    if forms.is_empty() {
        return refuse("is an unknown instruction");
    }
    let inst = Inst {
        aq,
        rl,
        ..first_that_fits(&forms, statement, scope)?
    };
    if let Some(extension) = inst.op.lacks(isa) {
        return refuse(&format!("needs the {extension} extension"));
    }
    if inst.op == Op::AmocasQ && decode(encode(&inst), isa).is_none() {
        return refuse("takes pairs of registers, which start at an even one");
    }
    let keeps_ordering = |isa| decode(encode(&inst), isa).is_some_and(|decoded| decoded == inst);
    if !aq && !rl || keeps_ordering(isa) {
        Ok(inst)
    } else if keeps_ordering(Isa::LITMUS) {
        refuse("exists only in herd's litmus tests")
    } else {
        refuse("is an unknown instruction: it takes no such ordering suffix")
    }
}

/// Tries each form. If none fits, the one that read furthest explains why.
fn first_that_fits<'a>(
    forms: &[Form],
    statement: &Statement<'a>,
    scope: &Scope,
) -> Parsed<'a, Inst> {
    let counts = |form: &Form| {
        let optional = matches!(
            form.operands.last(),
            Some(Operand::Rm | Operand::Packed(Packed::Mask))
        );
        form.operands.len() - usize::from(optional)..=form.operands.len()
    };
    let mut furthest: Option<Mistake> = None;
    for form in forms {
        if !counts(form).contains(&statement.operands.len()) {
            continue;
        }
        let mut inst = form.implied;
        let mut operands = form.operands.iter().zip(&statement.operands);
        match operands.try_for_each(|(&operand, text)| read(operand, text, scope, &mut inst)) {
            Ok(()) => return Ok(inst),
            Err(new) => {
                let old = furthest.filter(|old| old.at.as_ptr() >= new.at.as_ptr());
                furthest = old.or(Some(new));
            }
        }
    }
    if let Some(mistake) = furthest {
        return Err(mistake);
    }
    let mut counts: Vec<_> = forms.iter().flat_map(counts).collect();
    counts.sort_unstable();
    counts.dedup();
    statement.wrong_count(&counts)
}

/// Reads one operand into `inst`.
fn read<'a>(operand: Operand, text: &'a str, scope: &Scope, inst: &mut Inst) -> Parsed<'a, ()> {
    use Operand::*;

    match operand {
        Xd => inst.rd = integer_register(text)?,
        Xs1 => inst.rs1 = integer_register(text)?,
        Xs2 => inst.rs2 = integer_register(text)?,
        Fd => inst.rd = float_register(text)?,
        Fs1 => inst.rs1 = float_register(text)?,
        Fs2 => inst.rs2 = float_register(text)?,
        Fs3 => inst.rs3 = float_register(text)?,
        Fs1Twice => [inst.rs1, inst.rs2] = [float_register(text)?; 2],
        Imm12 => inst.imm = scope.low_immediate(text)?,
        Imm20 => inst.imm = scope.upper_immediate(text)?,
        Shamt5 => inst.imm = number_in(text, 0..=31)? as i32,
        Shamt6 => inst.imm = number_in(text, 0..=63)? as i32,
        BranchTarget => inst.imm = scope.target(text, 13)?,
        JumpTarget => inst.imm = scope.target(text, 21)?,
        LoadAddress | StoreAddress => (inst.imm, inst.rs1) = memory_address(text, scope)?,
        AtomicAddress | Base => match memory_address(text, scope)? {
            (0, base) => inst.rs1 = base,
            _ => return mistake(text, "this instruction takes no offset"),
        },
        Csr => match csr::number(text) {
            Some(number) => inst.imm = number.into(),
            None if number(text).is_ok() => inst.imm = number_in(text, 0..=0xfff)? as i32,
            None => return expected("a CSR", text),
        },
        CsrImm => inst.uimm = number_in(text, 0..=31)? as u8,
        Rm => match ROUNDING_NAMES
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text))
        {
            Some(&(_, rm)) => inst.rm = rm,
            None => return expected("a rounding mode such as rtz", text),
        },
        Pred => inst.imm |= fence_set(text)? << 4,
        Succ => inst.imm |= fence_set(text)?,
        Constant => inst.uimm = constant(text)?,
        Rtz if text.eq_ignore_ascii_case("rtz") => {}
        Rtz => return expected("rtz", text),
        V0 if text.eq_ignore_ascii_case("v0") => {}
        V0 => return expected("v0", text),
        Packed(packed) => inst.imm |= packed.place(packed_value(packed, text)?),
    }
    Ok(())
}

fn packed_value(operand: Packed, text: &str) -> Parsed<'_, u32> {
    use Packed::*;

    Ok(match operand {
        Unread1 | Unread2 => integer_register(text)?.number().into(),
        Vd | Vs1 | Vs2 => vector_register(text)?,
        Simm5 => number_in(text, -16..=15)? as u32,
        Mask if text.eq_ignore_ascii_case("v0.t") => 1,
        Mask => return expected("v0.t", text),
        Type10 | Type11 if number(text).is_err() => match parse_type(text) {
            Some(vtype) => vtype,
            None => return expected("a vector type such as e32,m1,ta,ma", text),
        },
        _ => number_in(text, 0..=operand.value(-1).into())? as u32,
    })
}

fn vector_register(text: &str) -> Parsed<'_, u32> {
    let found = (0..32).find(|number| text.eq_ignore_ascii_case(&format!("v{number}")));
    found.map_or_else(|| expected("a vector register", text), Ok)
}

fn constant(text: &str) -> Parsed<'_, u8> {
    let is_it = |&number: &u8| {
        let name = constant_name(number);
        let value = |text: &str| text.parse::<f64>().ok();
        name.eq_ignore_ascii_case(text) || value(text).is_some() && value(text) == value(&name)
    };
    (0..32)
        .find(is_it)
        .map_or_else(|| expected("one of the constants of fli", text), Ok)
}

fn integer_register(text: &str) -> Parsed<'_, Reg> {
    let reg = Reg::parse(text).filter(|reg| !reg.is_float());
    reg.map_or_else(|| expected("an integer register", text), Ok)
}

fn float_register(text: &str) -> Parsed<'_, Reg> {
    let reg = Reg::parse(text).filter(|reg| reg.is_float());
    reg.map_or_else(|| expected("a floating-point register", text), Ok)
}

fn fence_set(text: &str) -> Parsed<'_, i32> {
    let bits = FenceSet::parse(text).map(|set| set.bits().into());
    bits.map_or_else(|| expected("some of the letters iorw", text), Ok)
}

/// Reads `offset(base)` or `(base)`.
fn memory_address<'a>(text: &'a str, scope: &Scope) -> Parsed<'a, (i32, Reg)> {
    let Some((offset, base)) = text
        .strip_suffix(')')
        .and_then(|rest| rest.rsplit_once('('))
    else {
        return expected("an address such as 0(x5)", text);
    };
    let offset = match offset.trim_end() {
        "" => 0,
        offset => scope.low_immediate(offset)?,
    };
    Ok((offset, integer_register(base.trim())?))
}
