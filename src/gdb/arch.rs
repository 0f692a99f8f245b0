//! RV64 as GDB numbers and describes it.

use std::fmt::Write;
use std::num::NonZeroUsize;

use gdbstub::arch::{Arch, RegId, Registers};

use crate::isa::{Reg, vector};
use crate::machine::PrivilegedRegister;

const PC: usize = 32;
const FIRST_FLOAT: usize = 33;
const FIRST_CSR: usize = 65;
const CSRS: usize = 4096;
const FIRST_VECTOR: usize = FIRST_CSR + CSRS;

pub const FFLAGS: u16 = 1;
pub const FRM: u16 = 2;
pub const FCSR: u16 = 3;

const VECTOR_CSRS: [(&str, u16); 7] = [
    ("vstart", vector::VSTART),
    ("vxsat", vector::VXSAT),
    ("vxrm", vector::VXRM),
    ("vcsr", vector::VCSR),
    ("vl", vector::VL),
    ("vtype", vector::VTYPE),
    ("vlenb", vector::VLENB),
];

pub enum Rv64 {}

impl Arch for Rv64 {
    type Usize = u64;
    type Registers = GeneralRegisters;
    type BreakpointKind = usize;
    type RegId = Register;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    Plain(Reg),
    Pc,
    Csr(u16),
    Vector(u8),
}

impl Register {
    /// The registers of a `g` packet, in its order. GDB asks for CSRs one by one.
    pub fn general() -> impl Iterator<Item = Self> {
        (0..FIRST_CSR).filter_map(Self::numbered)
    }

    fn numbered(number: usize) -> Option<Self> {
        Some(match number {
            ..PC => Self::Plain(Reg::x(number as u8)),
            PC => Self::Pc,
            FIRST_FLOAT..FIRST_CSR => Self::Plain(Reg::f((number - FIRST_FLOAT) as u8)),
            _ if number - FIRST_CSR < CSRS => Self::Csr((number - FIRST_CSR) as u16),
            _ if number - FIRST_VECTOR < 32 => Self::Vector((number - FIRST_VECTOR) as u8),
            _ => return None,
        })
    }
}

impl RegId for Register {
    fn from_raw_id(id: usize) -> Option<(Self, Option<NonZeroUsize>)> {
        Some(match Self::numbered(id)? {
            vector @ Self::Vector(_) => (vector, None),
            other => (other, NonZeroUsize::new(size_of::<u64>())),
        })
    }
}

/// The values of [`Register::general`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GeneralRegisters(pub Vec<u64>);

impl Registers for GeneralRegisters {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.0.get(PC).copied().unwrap_or_default()
    }

    fn gdb_serialize(&self, write_byte: impl FnMut(Option<u8>)) {
        let bytes = self.0.iter().flat_map(|value| value.to_le_bytes());
        bytes.map(Some).for_each(write_byte);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        let values = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        self.0 = values.take(FIRST_CSR).collect();
        Ok(())
    }
}

/// The target description, with these privileged registers, and vector registers of `vlenb` bytes.
pub fn description(linux: bool, csrs: &[PrivilegedRegister], vlenb: usize) -> String {
    let abi = if linux { "GNU/Linux" } else { "none" };
    let mut xml = format!(
        "<?xml version=\"1.0\"?><!DOCTYPE target SYSTEM \"gdb-target.dtd\"><target version=\"1.0\">\
         <architecture>riscv:rv64</architecture><osabi>{abi}</osabi>"
    );
    let mut feature = |name: &str, registers: &mut dyn Iterator<Item = (String, usize, &str)>| {
        let _ = write!(xml, "<feature name=\"org.gnu.gdb.riscv.{name}\">");
        for (name, number, kind) in registers {
            let _ = write!(
                xml,
                "<reg name=\"{name}\" bitsize=\"64\" regnum=\"{number}\" type=\"{kind}\"/>"
            );
        }
        xml += "</feature>";
    };
    let csr = |name: &str, number: u16| (name.to_owned(), FIRST_CSR + usize::from(number), "int");
    let integers = (0..32).map(|n| (format!("x{n}"), n, "int"));
    feature("cpu", &mut integers.chain([("pc".into(), PC, "code_ptr")]));
    let floats = (0..32).map(|n| (format!("f{n}"), FIRST_FLOAT + n, "ieee_double"));
    let controls = [csr("fflags", FFLAGS), csr("frm", FRM), csr("fcsr", FCSR)];
    feature("fpu", &mut floats.chain(controls));
    let vector_csrs = VECTOR_CSRS.iter().filter(|_| vlenb != 0);
    let mut all = (vector_csrs.map(|&(name, number)| csr(name, number)))
        .chain(csrs.iter().map(|r| csr(&r.name, r.number)))
        .peekable();
    if all.peek().is_some() {
        feature("csr", &mut all);
    }
    if vlenb != 0 {
        xml += &vector_feature(vlenb);
    }
    xml + "</target>"
}

/// Each register is a union of arrays, as in `$v1.w[0]`.
fn vector_feature(vlenb: usize) -> String {
    let (mut types, mut fields) = (String::new(), String::new());
    for (name, size) in [("b", 1), ("s", 2), ("w", 4), ("l", 8), ("q", 16)] {
        let (bits, count) = (8 * size, vlenb / size);
        let _ = write!(
            types,
            "<vector id=\"{name}\" type=\"uint{bits}\" count=\"{count}\"/>"
        );
        let _ = write!(fields, "<field name=\"{name}\" type=\"{name}\"/>");
    }
    let mut xml = format!(
        "<feature name=\"org.gnu.gdb.riscv.vector\">{types}<union id=\"riscv_vector\">{fields}</union>"
    );
    for n in 0..32 {
        let (bits, number) = (8 * vlenb, FIRST_VECTOR + n);
        let _ = write!(
            xml,
            "<reg name=\"v{n}\" bitsize=\"{bits}\" regnum=\"{number}\" type=\"riscv_vector\" group=\"vector\"/>"
        );
    }
    xml + "</feature>"
}
