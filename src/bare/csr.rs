//! The privileged control and status registers. The hart itself serves `fflags`, `frm` and `fcsr`.

use super::paging::{BARE, SATP_MODE, SV39, SV48};
use super::privileged::{Mode, Privileged, environment, field, interrupt, status, with_field};
use super::triggers::TRIGGER_TYPES;
use crate::event::HartId;
use crate::hart::{BlockRights, FloatState, Hart};
use crate::isa::{CsrAccess, Extension, Isa};
use crate::machine::Core;

macro_rules! numbers {
    ($($name:ident = $number:literal,)*) => {
        $(pub const $name: u16 = $number;)*
        /// The registers that have a name of their own, as opposed to an index.
        pub const NAMED: &[(&str, u16)] = &[$((stringify!($name), $number),)*];
    };
}

numbers! {
    SSTATUS = 0x100, SIE = 0x104, STVEC = 0x105, SCOUNTEREN = 0x106, SENVCFG = 0x10a,
    SSCRATCH = 0x140, SEPC = 0x141, SCAUSE = 0x142, STVAL = 0x143, SIP = 0x144,
    STIMECMP = 0x14d, SATP = 0x180,
    MSTATUS = 0x300, MISA = 0x301, MEDELEG = 0x302, MIDELEG = 0x303, MIE = 0x304, MTVEC = 0x305,
    MCOUNTEREN = 0x306, MENVCFG = 0x30a, MCOUNTINHIBIT = 0x320,
    MSCRATCH = 0x340, MEPC = 0x341, MCAUSE = 0x342, MTVAL = 0x343, MIP = 0x344,
    PMPCFG0 = 0x3a0, PMPADDR0 = 0x3b0,
    TSELECT = 0x7a0, TDATA1 = 0x7a1, TDATA2 = 0x7a2, TDATA3 = 0x7a3, TINFO = 0x7a4,
    MCYCLE = 0xb00, MINSTRET = 0xb02, CYCLE = 0xc00, TIME = 0xc01,
    MVENDORID = 0xf11, MARCHID = 0xf12, MIMPID = 0xf13, MHARTID = 0xf14, MCONFIGPTR = 0xf15,
}

const MHPMEVENT3: u16 = 0x323;
const MHPMEVENT31: u16 = 0x33f;
const PMPCFG14: u16 = 0x3ae;
const PMPADDR63: u16 = 0x3ef;
const MHPMCOUNTER31: u16 = 0xb1f;
const HPMCOUNTER31: u16 = 0xc1f;

const SSTATUS_WRITABLE: u64 =
    status::SIE | status::SPIE | status::SPP | status::FS | status::VS | status::SUM | status::MXR;
const SSTATUS_READABLE: u64 = SSTATUS_WRITABLE | status::UXL_64 | status::SD;
const MSTATUS_WRITABLE: u64 = SSTATUS_WRITABLE
    | (status::MIE | status::MPIE | status::MPP | status::MPRV)
    | (status::TVM | status::TW | status::TSR);
/// Every exception that can arise below M-mode.
const DELEGABLE: u64 = 0xb3ff;
/// `cycle`, `time`, `instret` and the 29 counters that stay zero.
const COUNTERS: u64 = u32::MAX as u64;

/// Whether a FENCE orders it as device input.
pub fn is_input(access: &CsrAccess) -> bool {
    access.reads && matches!(access.number, MIP | SIP | TIME)
}

/// Whether a FENCE orders it as device output.
pub fn is_output(access: &CsrAccess) -> bool {
    access.update.is_some() && matches!(access.number, MIP | SIP)
}

/// Whether it may change when the hart's timer interrupt comes.
pub fn sets_timer(access: &CsrAccess) -> bool {
    access.update.is_some() && matches!(access.number, STIMECMP | MENVCFG)
}

fn misa(isa: Isa) -> u64 {
    const XLEN_64: u64 = 2 << 62;
    let bit = |letter: &str| 1 << (letter.as_bytes()[0] - b'A');
    let present = Extension::ALL.iter().filter(|e| isa.has(**e));
    let letters = present.map(|e| e.name()).filter(|name| name.len() == 1);
    let has_b = [Extension::Zba, Extension::Zbb, Extension::Zbs].map(|e| isa.has(e)) == [true; 3];
    let letters = letters.chain(["S", "U"]).chain(has_b.then_some("B"));
    XLEN_64 | letters.map(bit).sum::<u64>()
}

/// The mode that a CSR belongs to.
fn owner(number: u16) -> Option<Mode> {
    Mode::from_bits(u64::from(number >> 8 & 3))
}

impl Privileged {
    /// Whether the hart may make this access in its present mode, should the register exist.
    pub fn permits(&self, access: &CsrAccess) -> bool {
        let number = access.number;
        let read_only = number >> 10 == 3;
        let enabled = |mode: Mode| {
            self.mode >= mode || self.registers(mode).counteren >> (number - CYCLE) & 1 != 0
        };
        owner(number).is_some_and(|owner| owner <= self.mode)
            && !(read_only && access.update.is_some())
            && match number {
                SATP => self.may_supervise(status::TVM),
                STIMECMP if self.mode < Mode::Machine => {
                    let sees_time = self.machine.counteren >> (TIME - CYCLE) & 1 != 0;
                    sees_time && self.supervisor_timer().is_some()
                }
                CYCLE..=HPMCOUNTER31 => enabled(Mode::Machine) && enabled(Mode::Supervisor),
                _ => true,
            }
    }

    /// Makes a permitted access and returns the old value; `None` if there is no such register.
    pub fn access(&mut self, core: &mut Core, hart: HartId, access: &CsrAccess) -> Option<u64> {
        let old = self.read(core, hart, access.number)?;
        if let Some((clear, set)) = access.update {
            // The PLIC's line shows in `SEIP`, but is not written back to it.
            let kept = if access.number == MIP {
                self.raised
            } else {
                old
            };
            self.write(core, hart, access.number, kept & !clear | set);
        }
        Some(old)
    }

    /// Has no side effect.
    pub fn read(&self, core: &Core, hart: HartId, number: u16) -> Option<u64> {
        let own = self.registers(owner(number)?);
        let retired = core.harts[hart].retired;
        Some(match number {
            MSTATUS => self.mstatus(&core.harts[hart]),
            SSTATUS => self.mstatus(&core.harts[hart]) & SSTATUS_READABLE,
            MISA => misa(core.settings().isa),
            MEDELEG => self.medeleg,
            MIDELEG => self.mideleg,
            MIE => self.mie,
            SIE => self.mie & self.mideleg,
            MIP => self.mip(),
            SIP => self.mip() & self.mideleg,
            MTVEC | STVEC => own.tvec,
            MCOUNTEREN | SCOUNTEREN => own.counteren,
            MSCRATCH | SSCRATCH => own.scratch,
            MEPC | SEPC => own.epc,
            MCAUSE | SCAUSE => own.cause,
            MTVAL | STVAL => own.tval,
            SATP => self.satp,
            MENVCFG => self.menvcfg,
            STIMECMP if core.settings().isa.has(Extension::Sstc) => self.stimecmp,
            PMPCFG0..=PMPCFG14 if number.is_multiple_of(2) => {
                self.pmp.config(4 * usize::from(number - PMPCFG0))
            }
            PMPADDR0..=PMPADDR63 => self.pmp.address(usize::from(number - PMPADDR0)),
            TSELECT => self.triggers.selected(),
            TDATA1 => self.triggers.control(),
            TDATA2 => self.triggers.address(),
            TINFO => TRIGGER_TYPES,
            TIME => core.devices()?.time(core.nanos()),
            CYCLE..=HPMCOUNTER31 => self.counters.get(number - CYCLE, retired),
            MCYCLE | MINSTRET..=MHPMCOUNTER31 => self.counters.get(number - MCYCLE, retired),
            MCOUNTINHIBIT => self.counters.inhibit(),
            MHARTID => hart as u64,
            MVENDORID | MARCHID | MIMPID | MCONFIGPTR => 0,
            SENVCFG => self.senvcfg,
            TDATA3 | MHPMEVENT3..=MHPMEVENT31 => 0,
            _ => return None,
        })
    }

    /// Writes a register that exists. Fields keep to their legal values.
    fn write(&mut self, core: &mut Core, hart: HartId, number: u16, value: u64) {
        let merge = |old: u64, mask: u64| old & !mask | value & mask;
        let owner = owner(number).unwrap_or_default();
        let retired = core.harts[hart].retired;
        match number {
            MSTATUS => self.set_status(core, hart, value & MSTATUS_WRITABLE),
            SSTATUS => self.set_status(core, hart, merge(self.status, SSTATUS_WRITABLE)),
            MEDELEG => self.medeleg = value & DELEGABLE,
            MIDELEG => self.mideleg = value & interrupt::SUPERVISOR,
            MIE => self.mie = value & interrupt::ALL,
            SIE => self.mie = merge(self.mie, self.mideleg),
            MIP => self.raised = value & interrupt::SUPERVISOR,
            SIP => self.raised = merge(self.raised, self.mideleg & interrupt::SSI),
            MTVEC | STVEC => self.registers_mut(owner).tvec = value & !2,
            MCOUNTEREN | SCOUNTEREN => self.registers_mut(owner).counteren = value & COUNTERS,
            MSCRATCH | SSCRATCH => self.registers_mut(owner).scratch = value,
            MEPC | SEPC => {
                let compressed = core.settings().isa.has(Extension::C);
                self.registers_mut(owner).epc = value & if compressed { !1 } else { !3 };
            }
            MCAUSE | SCAUSE => self.registers_mut(owner).cause = value,
            MTVAL | STVAL => self.registers_mut(owner).tval = value,
            SATP if matches!(field(value, SATP_MODE), BARE | SV39 | SV48) => {
                let changes_mode = (self.satp ^ value) & SATP_MODE != 0;
                self.satp = value;
                self.fence_translations(core, hart, None, changes_mode);
            }
            MENVCFG => self.menvcfg = value & environment::writable(core.settings().isa),
            SENVCFG => self.senvcfg = value & environment::blocks(core.settings().isa),
            STIMECMP => self.stimecmp = value,
            PMPCFG0..=PMPCFG14 => self
                .pmp
                .set_config(4 * usize::from(number - PMPCFG0), value),
            PMPADDR0..=PMPADDR63 => self.pmp.set_address(usize::from(number - PMPADDR0), value),
            TSELECT => self.triggers.select(value),
            TDATA1 => self.triggers.set_control(value),
            TDATA2 => self.triggers.set_address(value),
            MCYCLE..=MHPMCOUNTER31 => self.counters.set(number - MCYCLE, value, retired),
            MCOUNTINHIBIT => self.counters.set_inhibit(value, retired),
            _ => {}
        }
        if self.supervisor_timer().is_some() {
            self.raised &= !interrupt::STI;
        }
        if matches!(number, PMPCFG0..=PMPADDR63 | TDATA1) {
            core.flush_translations(hart);
        }
    }

    pub fn block_rights(&self) -> BlockRights {
        BlockRights::from_bits_truncate(match self.mode {
            Mode::Machine => u64::MAX,
            Mode::Supervisor => self.menvcfg,
            Mode::User => self.menvcfg & self.senvcfg,
        } as u8)
    }

    fn mstatus(&self, hart: &Hart) -> u64 {
        let is_dirty = [hart.float_state, hart.vector_state].contains(&FloatState::Dirty);
        let summary = u64::from(is_dirty) * status::SD;
        let fixed = status::UXL_64 | status::SXL_64;
        let status = with_field(self.status, status::VS, hart.vector_state as u64);
        with_field(status, status::FS, hart.float_state as u64) | fixed | summary
    }

    fn set_status(&mut self, core: &mut Core, hart: HartId, mut value: u64) {
        if Mode::from_bits(field(value, status::MPP)).is_none() {
            value = value & !status::MPP | self.status & status::MPP;
        }
        self.status = value & !(status::FS | status::VS);
        let isa = core.settings().isa;
        let state = |mask, extension| match field(value, mask) {
            _ if !isa.has(extension) => FloatState::Off,
            0 => FloatState::Off,
            1 => FloatState::Initial,
            2 => FloatState::Clean,
            _ => FloatState::Dirty,
        };
        core.harts[hart].float_state = state(status::FS, Extension::F);
        core.harts[hart].vector_state = state(status::VS, Extension::V);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misa_follows_the_isa_string() {
        assert_eq!(misa("rv64gc".parse().unwrap()), 0x8000_0000_0014_112d);
        assert_eq!(misa("rv64im_zba".parse().unwrap()), 0x8000_0000_0014_1100);
        assert_eq!(misa(Isa::ALL), 0x8000_0000_0034_112f);
    }
}
