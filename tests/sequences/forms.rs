//! The instructions that random sequences are made of, written independently of our own table.
//!
//! A form is assembly with `;` between instructions. `{d}` and `{e}` are integer destinations and
//! `{a}` and `{b}` sources; capitals are floating-point registers; `{p}`, `{q}` and `{P}` fit
//! compressed fields. `sp` points at the data, and `tp` is free for addresses.

use std::collections::BTreeSet;

/// Mnemonics that share their operands, and how much more often than others they are drawn.
type Family = (usize, &'static str, &'static str);

/// `@` stands for each mnemonic in turn.
#[rustfmt::skip]
const INTEGER: &[Family] = &[
    (6, "add sub xor or and addw subw slt sltu mul", "@ {d},{a},{b}"),
    (1, "sll srl sra sllw srlw sraw mulh mulhsu mulhu mulw div divu rem remu divw divuw remw remuw", "@ {d},{a},{b}"),
    (1, "sh1add sh2add sh3add add.uw sh1add.uw sh2add.uw sh3add.uw bclr bext binv bset", "@ {d},{a},{b}"),
    (1, "andn orn xnor min minu max maxu rol ror rolw rorw", "@ {d},{a},{b}"),
    (6, "addi addiw slti sltiu xori ori andi", "@ {d},{a},{imm12}"),
    (6, "slli srli srai", "@ {d},{a},{shamt6}"),
    (1, "slli.uw rori bclri bexti binvi bseti", "@ {d},{a},{shamt6}"),
    (3, "slliw srliw sraiw roriw", "@ {d},{a},{shamt5}"),
    (1, "clz ctz cpop clzw cpopw sext.b sext.h zext.h orc.b rev8", "@ {d},{a}"),
    // QEMU 7.2 wrongly counts on into the upper word, so that is cleared for it.
    (1, "ctzw", "zext.w {d},{a};@ {d},{d}"),
    (3, "mv sext.w not neg seqz snez", "@ {d},{a}"),
    (3, "lui auipc", "@ {d},{imm20}"),
    (3, "li", "@ {d},{imm12}"),
    (3, "lb lh lw ld lbu lhu lwu", "@ {d},{offset}(sp)"),
    (3, "sb sh sw sd", "@ {a},{offset}(sp)"),
    (1, "lb lh lw ld lbu lhu lwu", "addi tp,sp,{offset8};@ {d},-{uimm5}(tp)"),
    (1, "sb sh sw sd", "addi tp,sp,{offset8};@ {a},-{uimm5}(tp)"),
    (1, "amoswap amoadd amoxor amoand amoor amomin amomax amominu amomaxu", "addi tp,sp,{offset4};@.w{order} {d},{a},(tp)"),
    (1, "amoswap amoadd amoxor amoand amoor amomin amomax amominu amomaxu", "addi tp,sp,{offset8};@.d{order} {d},{a},(tp)"),
    // An SC may fail for no reason, so it is retried. With no reservation it must fail.
    (1, "w d", "addi tp,sp,{offset8};2:lr.@{order} {p},(tp);sc.@{order} ra,{a},(tp);bnez ra,2b"),
    (1, "w d", "addi tp,sp,{offset8};sc.@ {d},{a},(tp);snez {d},{d}"),
    (1, "fence fence.tso fence.i", "@"),
    // Label 1 follows the next few forms.
    (3, "beq bne blt bge bltu bgeu", "@ {a},{b},1f"),
    (3, "beqz bnez bltz bgez blez bgtz", "@ {a},1f"),
    (1, "jal", "@ {d},1f"),
    (1, "jalr", "lla tp,1f;@ {d},1(tp)"),
    (1, "jalr", "2:auipc {p},%pcrel_hi(1f);@ {p},%pcrel_lo(2b)({p})"),

    (1, "c.add c.mv c.and c.or c.xor c.sub c.addw c.subw", "@ {p},{q}"),
    (1, "c.addi c.addiw c.li c.andi", "@ {p},{imm6}"),
    (1, "c.slli c.srli c.srai", "@ {p},{nonzero6}"),
    (1, "c.lui", "@ {p},{nonzero5}"),
    (1, "c.addi4spn", "@ {p},sp,{offset4}"),
    (1, "c.addi16sp", "@ sp,{nonzero5}*16;mv {d},sp;lla sp,data"),
    (1, "c.lwsp c.swsp", "@ {p},{nonzero6}*4(sp)"),
    (1, "c.ldsp c.sdsp", "@ {p},{nonzero6}*8(sp)"),
    (1, "c.lw c.sw", "addi {q},sp,{uimm5};@ {p},{uimm5}*4({q})"),
    (1, "c.ld c.sd", "addi {q},sp,{uimm5}*8;@ {p},{uimm5}*8({q})"),
    (1, "c.beqz c.bnez", "@ {p},2f;not {d},{d};2:"),
    (1, "c.j", "@ 1f"),
    (1, "c.jr c.jalr", "lla ra,1f;@ ra"),

    // Pairs that compilers emit, and that an interpreter may fuse.
    (2, "addi addiw", "lui {d},{imm20};@ {d},{d},{imm12}"),
    (2, "lw ld", "@ {p},data+{offset8}"),
    (2, "srli srai", "slli {d},{a},{shamt6};@ {e},{d},{shamt6}"),
    (2, "srli srai", "slli {d},{a},32;@ {d},{d},32"),
    (2, "add xor or", "slli {d},{a},{shamt6};@ {e},{d},{b}"),
    (2, "add xor or", "srli {d},{a},{shamt6};@ {e},{b},{d}"),
    (2, "add addw", "mul {d},{a},{b};@ {e},{e},{d}"),
    (1, "lbu lw ld", "andi {p},{a},63;slli {p},{p},3;add {p},{p},sp;@ {d},0({p})"),
    (1, "sb sw sd", "andi {p},{a},255;add {p},sp,{p};@ {b},{uimm5}({p})"),
    (2, "ld sd", "@ {d},{offset8}(sp);@ {e},{offset8}(sp)"),
    (2, "beq bne blt bgeu", "addi {d},{d},{imm6};@ {d},{b},1f"),
    (2, "slt sltu and", "@ {d},{a},{b};bnez {d},1f"),
    (2, "lbu lw ld", "@ {d},{offset}(sp);beq {d},{b},1f"),
];

/// `#` stands for the width: `s` or `d`.
#[rustfmt::skip]
const FLOAT: &[Family] = &[
    (6, "fadd fsub fmul fdiv", "@.# {D},{A},{B}{rm}"),
    (4, "fmadd fmsub fnmsub fnmadd", "@.# {D},{A},{B},{C}{rm}"),
    // The addend all but cancels the product.
    (1, "fmsub fnmsub", "fmul.# {P},{A},{B}{rm};@.# {D},{A},{B},{P}{rm}"),
    (3, "fsqrt", "@.# {D},{A}{rm}"),
    (1, "fsgnj fsgnjn fsgnjx fmin fmax", "@.# {D},{A},{B}"),
    (1, "fmv fneg fabs", "@.# {D},{A}"),
    (1, "feq flt fle", "@.# {d},{A},{B}"),
    (1, "fclass", "@.# {d},{A}"),
    (1, "w wu l lu", "fcvt.@.# {d},{A}{rm}"),
    (1, "l lu", "fcvt.#.@ {D},{a}{rm}"),
    (1, "fcvt.s.w fcvt.s.wu", "@ {D},{a}{rm}"),
    (1, "fcvt.d.w fcvt.d.wu fmv.w.x fmv.d.x", "@ {D},{a}"),
    (1, "fcvt.s.d", "@ {D},{A}{rm}"),
    (1, "fcvt.d.s", "@ {D},{A}"),
    (1, "fmv.x.w fmv.x.d", "@ {d},{A}"),
    (3, "flw fld fsw fsd", "@ {D},{offset}(sp)"),
    (1, "c.fldsp c.fsdsp", "@ {D},{nonzero6}*8(sp)"),
    (1, "c.fld c.fsd", "addi {q},sp,{uimm5}*8;@ {P},{uimm5}*8({q})"),
    (1, "csrrw csrrs csrrc", "@ {d},fflags,{a}"),
    (1, "csrrwi csrrsi csrrci", "@ {d},fflags,{uimm5}"),
    (1, "frflags frrm frcsr", "@ {d}"),
    (1, "fsrmi", "@ {d},{mode}"),
    // Clearing its top bit keeps the rounding mode valid.
    (1, "fscsr", "andi tp,{a},~0x80;@ {d},tp"),
];

/// Each form of `families`, as often as its weight says.
fn expand(families: &[Family], width: &str) -> Vec<String> {
    let mut forms = Vec::new();
    for (weight, mnemonics, form) in families {
        for mnemonic in mnemonics.split(' ') {
            forms.extend(vec![
                form.replace('@', mnemonic).replace('#', width);
                *weight
            ]);
        }
    }
    forms
}

pub fn integer() -> Vec<String> {
    expand(INTEGER, "")
}

pub fn float(double: bool) -> Vec<String> {
    expand(FLOAT, if double { "d" } else { "s" })
}

/// Every pair of common instructions: apart, and with the first's result as either source of the
/// second. The jump before a pair keeps its first half from being fused with something else.
pub fn pairs() -> Vec<String> {
    let common = INTEGER.iter().chain(FLOAT).filter(|family| family.0 >= 3);
    let mut forms = expand(&common.copied().collect::<Vec<_>>(), "d");
    forms.dedup();
    let mut pairs = Vec::new();
    for first in &forms {
        for second in &forms {
            let second = second.replace("{d}", "{e}").replace("{D}", "{E}");
            let fed = |int, float| second.replace(int, "{d}").replace(float, "{D}");
            let seconds = BTreeSet::from([second.clone(), fed("{a}", "{A}"), fed("{b}", "{B}")]);
            pairs.extend(
                seconds
                    .iter()
                    .map(|second| format!("j 2f;2:{first};{second}")),
            );
        }
    }
    pairs
}
