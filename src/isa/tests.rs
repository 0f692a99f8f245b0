use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::assembler::assemble;
use super::extension::IsaError;
use super::*;

const PC: u64 = 0x8000_0000;

fn reassembled(inst: &Inst, isa: Isa) -> u32 {
    let text = disassemble(inst, PC);
    let assembly = assemble(&[&text], PC, isa).unwrap_or_else(|error| panic!("{text}: {error}"));
    u32::from_le_bytes(assembly.code.try_into().unwrap())
}

#[test]
fn rows_overlap_only_where_a_special_fence_comes_first() {
    let mut overlaps = Vec::new();
    for (index, &a) in Op::ALL.iter().enumerate() {
        assert_eq!(a as usize, index);
        assert_eq!(a.pattern() & !a.mask(), 0, "{a:?}");
        for &b in &Op::ALL[index + 1..] {
            assert_ne!(a.mnemonic(), b.mnemonic());
            if (a.pattern() ^ b.pattern()) & a.mask() & b.mask() == 0 {
                overlaps.push((a, b));
            }
        }
    }
    assert_eq!(
        overlaps,
        [(Op::Pause, Op::Fence), (Op::FenceTso, Op::Fence)]
    );
}

#[test]
fn every_row_survives_decoding_disassembly_and_assembly() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for &op in Op::ALL {
        for _ in 0..200 {
            // Whole operands are often zero, which brings out the pseudo-instructions.
            let bits = op.format().iter().fold(op.pattern(), |bits, operand| {
                bits | operand.bits()
                    & [0, u32::MAX, rng.random(), rng.random()][rng.random_range(0..4)]
            });
            let Some(inst) = decode(bits, Isa::ALL) else {
                let is_reserved = op.rounds() && matches!(bits >> 12 & 7, 5 | 6);
                assert!(is_reserved || op == Op::AmocasQ, "{bits:#x}");
                continue;
            };
            assert!(inst.op == op || inst.op == Op::Pause, "{bits:#x}");
            assert_eq!(encode(&inst), bits);
            assert_eq!(reassembled(&inst, Isa::ALL), bits, "{inst:?}");
        }
    }
}

#[test]
fn compressed_forms_expand_to_encodable_instructions() {
    let mut reserved = 0;
    for bits in (0..1 << 16).filter(|bits| bits & 3 != 3) {
        assert_eq!(decode(bits, Isa::ALL), decode(bits | 0xabcd_0000, Isa::ALL));
        match decode(bits, Isa::ALL) {
            Some(inst) => assert_eq!(
                decode(encode(&inst), Isa::ALL),
                Some(Inst { len: 4, ..inst })
            ),
            None => reserved += 1,
        }
    }
    // c.addi4spn, the gap after c.sh, c.addiw, c.lui and c.addi16sp, the gap after c.not,
    // c.lwsp and c.ldsp, c.jr.
    assert_eq!(reserved, 8 + 1152 + 64 + 24 + 16 + 128 + 1);
}

#[test]
fn known_encodings_read_as_in_objdump() {
    for (bits, text) in [
        (0x1141, "addi sp,sp,-16"),
        (0x852e, "mv a0,a1"),
        (0x8082, "ret"),
        (0xe406, "sd ra,8(sp)"),
        (0xfe05_1ee3, "bnez a0,0x7ffffffc"),
        (0x0cb6_252f, "amoswap.w.aq a0,a1,(a2)"),
        (0x0230_000f, "fence r,rw"),
        (0xf140_2573, "csrr a0,mhartid"),
        (0xc205_1553, "fcvt.w.d a0,fa0,rtz"),
        (0x3405_a52f, "lw.aq a0,(a1)"),
        (0xf218_0553, "fli.d fa0,1.0"),
        (0x0d15_72d7, "vsetvli t0,a0,e32,m2,ta,ma"),
        (0x4805_6407, "vlsseg3e32.v v8,(a0),zero,v0.t"),
    ] {
        assert_eq!(disassemble(&decode(bits, Isa::ALL).unwrap(), PC), text);
    }
}

#[test]
fn reserved_fence_fields_give_an_ordinary_fence() {
    let full = Inst::fence(FenceSet::RW, FenceSet::RW);
    for bits in [0x0330_000f, 0x9330_000f, 0x8330_008f, 0x0330_800f] {
        assert_eq!(decode(bits, Isa::ALL), Some(full));
    }
    let tso = decode(0x8330_000f, Isa::ALL).unwrap();
    assert_eq!((tso.op, tso.imm), (Op::FenceTso, full.imm));
    let hint = Inst::fence(FenceSet::W, FenceSet::empty());
    assert_eq!(decode(0x0100_000f, "rv64gc".parse().unwrap()), Some(hint));
    assert_eq!(decode(0xfff0_908f, Isa::ALL), Some(Inst::new(Op::FenceI)));
}

#[test]
fn no_program_can_reach_the_litmus_encodings() {
    for (op, aq, rl) in [
        (Op::Lbu, true, false),
        (Op::Sd, false, true),
        (Op::Lw, true, true),
    ] {
        let inst = Inst {
            aq,
            rl,
            imm: -8,
            ..Inst::new(op)
        };
        let bits = reassembled(&inst, Isa::LITMUS);
        assert_eq!(decode(bits, Isa::LITMUS), Some(inst));
        assert_eq!(decode(bits, Isa::ALL), None);
    }
}

#[test]
fn missing_extensions_are_named() {
    let isa = "rv64if".parse().unwrap();
    for (bits, name) in [
        (0x0d05_72d7, Some("V")),      // vsetvli
        (0x0205_6007, Some("V")),      // vle32.v
        (0xc220_2573, Some("V")),      // csrr vlenb
        (0x0005_1507, Some("Zfhmin")), // flh
        (0x04b5_7553, Some("Zfh")),    // fadd.h
        (0x0005_4507, Some("Q")),      // flq
        (0xf218_0553, Some("Zfa")),    // fli.d
        (0x0ab5_1533, Some("Zbc")),    // clmul
        (0x0045_200f, Some("Zicboz")), // cbo.zero
        (0x28b6_252f, Some("Zacas")),  // amocas.w
        (0x3405_a52f, Some("Zalasr")), // lw.aq
        (0x9d61, Some("C")),           // c.zext.b
        (0x20b5_2533, Some("Zba")),    // sh1add
        (0x1141, Some("C")),           // c.addi
        (0x0000_0013, None),
        (0, None),
        (u32::MAX, None),
    ] {
        assert_eq!(missing_extension(bits, isa), name, "{bits:#x}");
    }
}

#[test]
fn isa_strings_are_read_as_compilers_write_them() {
    let read = |text: &str| text.parse::<Isa>().map(|isa| isa.to_string());
    let gc = Ok("rv64imafdc_zicsr_zifencei".to_owned());
    assert_eq!(read("RV64GC"), gc);
    assert_eq!(
        read("rv64i2p1_m2p0_a2p1_d2p2_c2p0_zicsr2p0_zmmul1p0_zaamo1p0"),
        gc
    );
    assert_eq!(read("rv64izba"), Ok("rv64i_zicsr_zifencei_zba".to_owned()));
    assert_eq!(
        "RVA23U64_zabha_zacas_zalasr_sstc_svadu".parse(),
        Ok(Isa::ALL)
    );
    assert_eq!(Isa::ALL.to_string().parse(), Ok(Isa::ALL));
    assert_eq!(read(""), Err(IsaError::Base));
    assert_eq!(read("rv32gc"), Err(IsaError::Width));
    assert_eq!(read("rv64gcq"), Err(IsaError::Unsupported("q".into())));
    assert_eq!(read("rva20u64"), read("rv64gc"));
    assert_eq!(
        read("rv64gcv_zvl64b_zvl512b1p0_zvl256b"),
        Ok("rv64imafdcv_zicsr_zifencei_zvl512b".into())
    );
    assert_eq!(read("rv64gcv_zvl2048b"), Err(IsaError::VectorLength));
    let longest = Isa::ALL.with_vlen(1024).unwrap();
    assert_eq!(longest.to_string().parse(), Ok(longest));
    // What the replay files of 0.1.1 name.
    let old = "rv64imafdc_zicond_zicsr_zifencei_zihintpause_zabha_zawrs_zba_zbb_zbs";
    assert_eq!(read(old), Ok(old.into()));
    assert_eq!(
        read("rv64g_zve32x1p0"),
        Err(IsaError::Needs("zve32x".into(), Extension::V))
    );
    assert_eq!(
        read("rv64i_zabha"),
        Err(IsaError::Needs("zabha".into(), Extension::A))
    );
}

#[test]
fn register_and_csr_names_read_back() {
    for reg in (0..32).flat_map(|number| [Reg::x(number), Reg::f(number)]) {
        assert_eq!(Reg::parse(&reg.to_string().to_uppercase()), Some(reg));
    }
    assert_eq!(["x32", "x+1", "f", "é", ""].map(Reg::parse), [None; 5]);
    for number in 0..1 << 12 {
        assert!(csr::name(number).is_none_or(|name| csr::number(&name) == Some(number)));
    }
}
