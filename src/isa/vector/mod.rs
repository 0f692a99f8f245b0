//! V 1.0 with Zvbb and Zvfhmin: the registers, and what each instruction does to them.
//!
//! An instruction is a [`Shape`], which gives the widths and places of its operands, and a
//! [`Function`] of one element of each. Elements are widened to 64 bits, eight at a time, so that
//! each function is compiled once for all widths. Agnostic elements keep their values.

mod across;
mod estimate;
mod floating;
mod integer;
mod lanes;
mod operands;
mod semantics;
mod transfer;

pub use floating::result as float_result;
pub use integer::result as integer_result;
pub use operands::{Group, Operands};
pub use semantics::{Function, Semantics, Shape, Signs};
pub use transfer::{Piece, Transfer};

use super::{Extension, Inst, Isa, Op, Reg, Rounding};

pub const VSTART: u16 = 0x008;
pub const VXSAT: u16 = 0x009;
pub const VXRM: u16 = 0x00a;
pub const VCSR: u16 = 0x00f;
pub const VL: u16 = 0xc20;
pub const VTYPE: u16 = 0xc21;
pub const VLENB: u16 = 0xc22;

/// Room after `v31`, so that eight elements can be read from any.
const PADDING: usize = 64;

/// A supported `vtype`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Type(u8);

impl Type {
    #[inline(always)]
    pub fn bits(self) -> u8 {
        self.0
    }

    #[inline(always)]
    fn new(bits: u64) -> Option<Self> {
        let it = Self(u8::try_from(bits).ok()?);
        (it.width() - it.multiplier().min(0) <= 6).then_some(it)
    }

    /// The logarithm of SEW.
    #[inline(always)]
    fn width(self) -> i8 {
        3 + (self.0 >> 3 & 7) as i8
    }

    /// The logarithm of LMUL.
    #[inline(always)]
    fn multiplier(self) -> i8 {
        (self.0 << 5) as i8 >> 5
    }

    /// VLMAX, for registers of so many bytes.
    #[inline(always)]
    fn capacity(self, vlenb: usize) -> usize {
        vlenb << 6 >> (self.width() + 3 - self.multiplier())
    }
}

/// The CSRs that steer a vector instruction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Setup {
    /// `None` while `vill` is set.
    pub vtype: Option<Type>,
    pub vl: u16,
    pub vstart: u16,
    pub vxrm: u8,
}

/// An instruction of class `Vector` that is legal, with all that steers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Job {
    op: Op,
    imm: i32,
    pub operands: Operands,
    /// Whether it is legal does not depend on `vl` or `vxrm`.
    pub setup: Setup,
    pub rm: Rounding,
}

/// A hart's vector registers and CSRs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Vectors {
    /// `v0` to `v31`, or nothing until they are first used.
    bytes: Vec<u8>,
    /// 0 without V.
    vlenb: usize,
    has_halves: bool,
    pub setup: Setup,
    vxsat: bool,
}

impl Default for Vectors {
    fn default() -> Self {
        Self::new(Isa::ALL)
    }
}

impl Vectors {
    pub fn new(isa: Isa) -> Self {
        Self {
            bytes: Vec::new(),
            vlenb: usize::from(isa.has(Extension::V)) * isa.vlen() as usize / 8,
            has_halves: isa.has(Extension::Zvfhmin),
            setup: Setup::default(),
            vxsat: false,
        }
    }

    #[inline(always)]
    pub fn vlenb(&self) -> usize {
        self.vlenb
    }

    /// Whether an instruction has touched them.
    #[inline(always)]
    pub fn are_used(&self) -> bool {
        !self.bytes.is_empty()
    }

    /// Must precede any instruction.
    #[inline]
    pub fn start_using(&mut self) {
        if !self.are_used() {
            self.bytes.resize(32 * self.vlenb + PADDING, 0);
        }
    }

    /// `v0` to `v31`, or nothing while they are unused.
    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().saturating_sub(PADDING)]
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.start_using();
        &mut self.bytes[..32 * self.vlenb]
    }

    /// The start of `v0`, once the registers are in use.
    #[inline(always)]
    pub fn as_mut_ptr(&mut self) -> *mut u8 {
        self.bytes.as_mut_ptr()
    }

    /// Up to eight bytes of the registers, zero-extended.
    #[inline(always)]
    pub fn read(&self, offset: usize, size: u8) -> u64 {
        let bytes = self.bytes[offset..]
            .first_chunk()
            .expect("the registers are padded");
        u64::from_le_bytes(*bytes) & u64::MAX >> (64 - 8 * size)
    }

    #[inline(always)]
    pub fn write(&mut self, offset: usize, size: u8, value: u64) {
        let to = &mut self.bytes[offset..];
        // Fixed lengths need no call.
        match size {
            1 => put(to, (value as u8).to_le_bytes()),
            2 => put(to, (value as u16).to_le_bytes()),
            4 => put(to, (value as u32).to_le_bytes()),
            _ => put(to, value.to_le_bytes()),
        }
    }

    /// `None` unless it is a vector CSR and the hart has V.
    #[inline]
    pub fn csr(&self, number: u16) -> Option<u64> {
        let Setup {
            vtype,
            vl,
            vstart,
            vxrm,
        } = self.setup;
        let value = match number {
            VSTART => vstart.into(),
            VXSAT => self.vxsat.into(),
            VXRM => vxrm.into(),
            VCSR => u64::from(vxrm) << 1 | u64::from(self.vxsat),
            VL => vl.into(),
            VTYPE => vtype.map_or(1 << 63, |it| it.0.into()),
            VLENB => self.vlenb as u64,
            _ => return None,
        };
        (self.vlenb != 0).then_some(value)
    }

    /// Sets a CSR. `vl` and `vtype` change as by `vsetvl`.
    pub fn set_csr(&mut self, number: u16, value: u64) {
        match number {
            VSTART => self.setup.vstart = (value % (8 * self.vlenb as u64).max(1)) as u16,
            VXSAT => self.vxsat = value & 1 != 0,
            VXRM => self.setup.vxrm = value as u8 & 3,
            VCSR => (self.setup.vxrm, self.vxsat) = (value as u8 >> 1 & 3, value & 1 != 0),
            VL => self.set_type(self.setup.vtype, value),
            VTYPE => self.set_type(Type::new(value), self.setup.vl.into()),
            _ => {}
        }
    }

    /// Executes an instruction of class `Configure`, and returns the new `vl`.
    #[inline(always)]
    pub fn configure(&mut self, inst: &Inst, rs1: u64, rs2: u64) -> u64 {
        let wanted = match (inst.op, inst.rs1, inst.rd) {
            (Op::Vsetivli, ..) => inst.uimm.into(),
            (_, Reg::ZERO, Reg::ZERO) => self.setup.vl.into(),
            (_, Reg::ZERO, _) => u64::MAX,
            _ => rs1,
        };
        // The operand that a form lacks is zero.
        self.set_type(Type::new(rs2 | inst.imm as u64 >> 20), wanted);
        self.setup.vstart = 0;
        self.setup.vl.into()
    }

    #[inline(always)]
    fn set_type(&mut self, vtype: Option<Type>, wanted: u64) {
        let capacity = vtype.map_or(0, |it| it.capacity(self.vlenb));
        (self.setup.vtype, self.setup.vl) = (vtype, wanted.min(capacity as u64) as u16);
    }

    /// Readies an instruction of class `Vector`. `None` if it is illegal.
    #[inline]
    pub fn job(&self, inst: &Inst, frm: u8) -> Option<Job> {
        let semantics = inst.op.vector()?;
        let operands = Operands::of(inst, self.setup)?;
        let rm = match semantics.is_float {
            true if !floating::has_formats(semantics, &operands, self.has_halves) => return None,
            true => Rounding::from_bits(frm)?,
            false => Rounding::NearestEven,
        };
        Some(Job {
            op: inst.op,
            imm: inst.imm,
            operands,
            setup: self.setup,
            rm,
        })
    }

    /// Returns what the job gives `rd`, and `fflags` with the flags that it raises.
    #[inline(never)]
    pub fn execute(&mut self, job: &Job, rs1: u64, mut fflags: u8) -> (u64, u8) {
        let scalar = job.semantics().scalar(job, rs1);
        if !job.semantics().shape.is_elementwise() {
            return (self.work_across(job, scalar, &mut fflags), fflags);
        }
        self.map(job, scalar, &mut fflags);
        (0, fflags)
    }

    /// Where a group starts.
    #[inline(always)]
    pub fn offset(&self, group: Group) -> usize {
        usize::from(group.first) * self.vlenb
    }

    #[inline(always)]
    fn element(&self, group: Group, index: usize) -> u64 {
        let size = group.size();
        self.read(self.offset(group) + index * usize::from(size), size)
    }

    #[inline(always)]
    fn set_element(&mut self, group: Group, index: usize, value: u64) {
        let size = group.size();
        self.write(self.offset(group) + index * usize::from(size), size, value);
    }

    /// A bit of the mask that starts at this offset.
    #[inline(always)]
    fn bit(&self, offset: usize, index: usize) -> bool {
        self.bytes[offset + index / 8] >> (index % 8) & 1 != 0
    }
}

impl Job {
    #[inline(always)]
    pub fn semantics(&self) -> &'static Semantics {
        self.op
            .vector()
            .expect("only vector instructions become jobs")
    }

    #[inline(always)]
    fn is_masked(&self) -> bool {
        self.operands.is_masked
    }
}

#[inline(always)]
fn get<const SIZE: usize>(from: &[u8]) -> [u8; SIZE] {
    *from.first_chunk().expect("an element is whole")
}

#[inline(always)]
fn put<const SIZE: usize>(to: &mut [u8], element: [u8; SIZE]) {
    *to.first_chunk_mut().expect("an element is whole") = element;
}

/// Extends the low `1 << width` bits.
#[inline(always)]
fn extend(value: u64, width: i8, is_signed: bool) -> u64 {
    let unused = 64 - (1 << width);
    match is_signed {
        true => ((value << unused) as i64 >> unused) as u64,
        false => value << unused >> unused,
    }
}
