//! Translated code does what the interpreter does, which is [`crate::isa::meaning`].

use crate::fast::Undo;
use crate::fuzz::choices::Choices;
use crate::fuzz::translator::{Case, case, instruction, value};
use crate::isa::{Class, Inst, Op, Reg};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

fn bytes(rng: &mut ChaCha8Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| rng.random()).collect()
}

fn jump(rd: Reg, imm: i32) -> Inst {
    Inst {
        rd,
        imm,
        ..Inst::new(Op::Jal)
    }
}

#[test]
fn each_instruction_agrees_on_awkward_operands_in_any_registers() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    for &op in Op::ALL {
        let (class, mut translated) = (op.class(), 0);
        let rounds = match class {
            Class::Float => 200,
            Class::Integer | Class::Auipc | Class::Load | Class::Store | Class::Branch => 60,
            _ if class.is_atomic() && op.is_common() && class != Class::Sc => 60,
            _ => continue,
        };
        for _ in 0..rounds {
            // Few registers, so that operands are often the same one.
            let bits = rng.random::<u32>() & if rng.random() { u32::MAX } else { !0x5_294a };
            let Some(mut inst) = instruction(op, bits) else {
                continue;
            };
            inst.imm = if class == Class::Branch { 8 } else { inst.imm };
            let mut case = Case::new(&[inst, Inst::new(Op::Addi), jump(Reg::ZERO, 0)]);
            let random = bytes(rng, 80);
            let choices = &mut Choices(&random);
            for register in [inst.rd, inst.rs1, inst.rs2, inst.rs3] {
                case.hart.set(register, value(choices));
            }
            if op.size() != 0 {
                let offset =
                    choices.pick(&[0, 8, 3, 4088, 4093, 4096, 8190, 12_284]) - i64::from(inst.imm);
                case.hart
                    .set(inst.rs1, case.data().wrapping_add_signed(offset));
            }
            (case.budgets, case.undo) = (vec![5], choices.pick(&[Undo::Never, Undo::Possible]));
            let outcome = std::panic::catch_unwind(|| case.compare());
            let (ran, _) =
                outcome.unwrap_or_else(|_| panic!("{inst:?} on {:x?}", case.hart.registers));
            translated += ran;
        }
        assert!(
            translated > rounds / 2 || !super::host::is_supported(),
            "{op:?}"
        );
    }
}

#[test]
fn random_programs_agree() {
    let (mut translated, mut all) = (0, 0);
    for seed in 0..1500 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let length = rng.random_range(100..900);
        let case = case(&bytes(rng, length));
        let outcome = std::panic::catch_unwind(|| case.compare());
        let counts = outcome.unwrap_or_else(|_| panic!("seed {seed}"));
        (translated, all) = (translated + counts.0, all + counts.1);
    }
    assert!(
        translated > all / 3 || !super::host::is_supported(),
        "{translated} of {all}"
    );
}

#[test]
fn a_store_conditional_needs_its_own_reservation() {
    let atomic = |op, rd, base| Inst {
        rd: Reg::x(rd),
        rs1: Reg::x(base),
        rs2: if matches!(op, Op::ScW | Op::ScD) {
            Reg::x(7)
        } else {
            Reg::ZERO
        },
        ..Inst::new(op)
    };
    for (lr, sc, base, ran) in [
        (Op::LrW, Op::ScW, 8, 2),
        (Op::LrD, Op::ScD, 8, 2),
        (Op::LrD, Op::ScW, 8, 1),
        (Op::LrD, Op::ScD, 9, 1),
    ] {
        let mut case = Case::new(&[
            atomic(lr, 10, 8),
            atomic(sc, 11, base),
            atomic(sc, 12, base),
        ]);
        case.code.extend(Case::new(&[jump(Reg::ZERO, 0)]).code);
        let data = case.data();
        case.hart.registers[7..10].copy_from_slice(&[77, data, data + 8]);
        case.budgets = vec![4];
        assert!(
            case.compare().0 == ran || !super::host::is_supported(),
            "{lr:?} {sc:?}"
        );
    }
}

#[test]
fn calls_that_never_return_do_not_overflow_the_hosts_stack() {
    let case = Case {
        budgets: vec![3_000_000],
        ..Case::new(&[jump(Reg::RA, 0)])
    };
    assert_eq!(case.compare().1, 3_000_000);
}
