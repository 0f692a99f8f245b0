//! One hart's privileged state, and how traps and returns change it.

use std::fmt;

use super::counters::Counters;
use super::pmp::Pmp;
use super::tlb::Tlb;
use super::triggers::Triggers;
use crate::devices::Lines;
use crate::fast::Context;
use crate::hart::{Cause, Intent};
use crate::isa::Isa;

/// The fields of `mstatus`.
pub mod status {
    pub const SIE: u64 = 1 << 1;
    pub const MIE: u64 = 1 << 3;
    pub const SPIE: u64 = 1 << 5;
    pub const MPIE: u64 = 1 << 7;
    pub const SPP: u64 = 1 << 8;
    pub const VS: u64 = 3 << 9;
    pub const MPP: u64 = 3 << 11;
    pub const FS: u64 = 3 << 13;
    pub const MPRV: u64 = 1 << 17;
    pub const SUM: u64 = 1 << 18;
    pub const MXR: u64 = 1 << 19;
    pub const TVM: u64 = 1 << 20;
    pub const TW: u64 = 1 << 21;
    pub const TSR: u64 = 1 << 22;
    pub const UXL_64: u64 = 2 << 32;
    pub const SXL_64: u64 = 2 << 34;
    pub const SD: u64 = 1 << 63;
}

/// The fields of `menvcfg`.
pub mod environment {
    use crate::isa::{Extension, Isa};

    pub const CBIE: u64 = 1 << 4;
    pub const CBCFE: u64 = 1 << 6;
    pub const CBZE: u64 = 1 << 7;
    pub const ADUE: u64 = 1 << 61;
    pub const STCE: u64 = 1 << 63;

    pub fn writable(isa: Isa) -> u64 {
        u64::from(isa.has(Extension::Svadu)) * ADUE
            + u64::from(isa.has(Extension::Sstc)) * STCE
            + blocks(isa)
    }

    /// The fields that `senvcfg` has too. An invalidation is always a flush, so `CBIE` has one bit.
    pub fn blocks(isa: Isa) -> u64 {
        u64::from(isa.has(Extension::Zicbom)) * (CBIE | CBCFE)
            + u64::from(isa.has(Extension::Zicboz)) * CBZE
    }
}

/// The bits of `mip` and `mie`.
pub mod interrupt {
    pub const SSI: u64 = 1 << 1;
    pub const MSI: u64 = 1 << 3;
    pub const STI: u64 = 1 << 5;
    pub const MTI: u64 = 1 << 7;
    pub const SEI: u64 = 1 << 9;
    pub const MEI: u64 = 1 << 11;
    pub const SUPERVISOR: u64 = SSI | STI | SEI;
    pub const ALL: u64 = SUPERVISOR | MSI | MTI | MEI;
    pub const BY_PRIORITY: [u64; 6] = [MEI, MSI, MTI, SEI, SSI, STI];
}

/// The bit of `mcause` that marks an interrupt.
const INTERRUPT: u64 = 1 << 63;

/// The value of the field that `mask` selects.
pub fn field(register: u64, mask: u64) -> u64 {
    (register & mask) >> mask.trailing_zeros()
}

pub fn with_field(register: u64, mask: u64, value: u64) -> u64 {
    register & !mask | value << mask.trailing_zeros() & mask
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    User = 0,
    Supervisor = 1,
    #[default]
    Machine = 3,
}

impl Mode {
    pub fn from_bits(bits: u64) -> Option<Self> {
        [Self::User, Self::Supervisor, Self::Machine]
            .into_iter()
            .find(|&mode| mode as u64 == bits)
    }

    /// What `ecall` raises in this mode.
    pub fn ecall(self) -> Cause {
        match self {
            Self::User => Cause::EcallFromU,
            Self::Supervisor => Cause::EcallFromS,
            Self::Machine => Cause::EcallFromM,
        }
    }

    /// The `xIE`, `xPIE` and `xPP` fields of a mode that takes traps.
    fn status_fields(self) -> (u64, u64, u64) {
        match self {
            Self::Machine => (status::MIE, status::MPIE, status::MPP),
            _ => (status::SIE, status::SPIE, status::SPP),
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::User => "U-mode",
            Self::Supervisor => "S-mode",
            Self::Machine => "M-mode",
        })
    }
}

/// The registers of which M-mode and S-mode each have their own.
#[derive(Clone, Copy, Default)]
pub struct TrapRegisters {
    pub tvec: u64,
    pub scratch: u64,
    pub epc: u64,
    pub cause: u64,
    pub tval: u64,
    pub counteren: u64,
}

/// A trap, and the mode that is to take it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trap {
    pub mode: Mode,
    cause: u64,
    value: u64,
}

impl Trap {
    pub fn interrupt_name(self) -> String {
        let level = ["supervisor", "machine"][field(self.cause, 0b10) as usize];
        let source = match field(self.cause, 0b1100) {
            0 => "software",
            1 => "timer",
            _ => "external",
        };
        format!("{level} {source}")
    }
}

#[derive(Clone, Default)]
pub struct Privileged {
    pub mode: Mode,
    /// The writable fields of `mstatus`, but for `FS`, which the hart holds.
    pub status: u64,
    pub machine: TrapRegisters,
    pub supervisor: TrapRegisters,
    pub medeleg: u64,
    pub mideleg: u64,
    pub mie: u64,
    /// The bits of `mip` that software has set.
    pub raised: u64,
    /// The bits of `mip` that devices drive.
    pub lines: u64,
    pub satp: u64,
    pub menvcfg: u64,
    pub senvcfg: u64,
    pub stimecmp: u64,
    pub counters: Counters,
    pub pmp: Pmp,
    pub triggers: Triggers,
    pub tlb: Tlb,
}

impl Privileged {
    pub fn after_reset(isa: Isa) -> Self {
        Self {
            menvcfg: environment::ADUE & environment::writable(isa),
            stimecmp: u64::MAX,
            ..Self::default()
        }
    }

    /// `stimecmp`, while it drives the supervisor's timer interrupt.
    pub fn supervisor_timer(&self) -> Option<u64> {
        (self.menvcfg & environment::STCE != 0).then_some(self.stimecmp)
    }

    pub fn has(&self, status: u64) -> bool {
        self.status & status != 0
    }

    /// Whether the hart may do what S-mode may do unless `TVM`, `TW` or `TSR` forbids it.
    pub fn may_supervise(&self, forbidding: u64) -> bool {
        self.mode == Mode::Machine || self.mode == Mode::Supervisor && !self.has(forbidding)
    }

    pub fn registers(&self, mode: Mode) -> &TrapRegisters {
        match mode {
            Mode::Machine => &self.machine,
            _ => &self.supervisor,
        }
    }

    pub fn registers_mut(&mut self, mode: Mode) -> &mut TrapRegisters {
        match mode {
            Mode::Machine => &mut self.machine,
            _ => &mut self.supervisor,
        }
    }

    /// The mode whose translation and protection apply to an access.
    pub fn effective_mode(&self, intent: Intent) -> Mode {
        if intent != Intent::Fetch && self.has(status::MPRV) {
            self.previous_mode(status::MPP)
        } else {
            self.mode
        }
    }

    /// The context of S-mode while it can reach none of U-mode's pages.
    pub const KERNEL_CONTEXT: Context = Mode::Supervisor as u32 * 0b101;

    /// What of the mode and `mstatus` decides a translation.
    pub fn translation_context(&self) -> Context {
        let for_data = self.effective_mode(Intent::Load);
        let permissions = match for_data {
            Mode::Machine => 0,
            Mode::Supervisor => status::SUM | status::MXR,
            Mode::User => status::MXR,
        };
        self.mode as u32 | (for_data as u32) << 2 | (self.status & permissions) as u32
    }

    pub fn set_lines(&mut self, lines: Lines, time: u64) {
        let is_due = self.supervisor_timer().is_some_and(|due| time >= due);
        self.lines = u64::from(lines.software) * interrupt::MSI
            + u64::from(is_due) * interrupt::STI
            + u64::from(lines.timer) * interrupt::MTI
            + u64::from(lines.machine_external) * interrupt::MEI
            + u64::from(lines.supervisor_external) * interrupt::SEI;
    }

    pub fn mip(&self) -> u64 {
        self.raised | self.lines
    }

    /// Whether `wfi` ends, which it does whatever the global enables say.
    pub fn has_wakeup(&self) -> bool {
        self.mip() & self.mie != 0
    }

    /// Whether S-mode has an interrupt to take, but has switched them off.
    pub fn is_ignoring_interrupt(&self) -> bool {
        let is_pending = self.mip() & self.mie & self.mideleg != 0;
        is_pending && self.mode == Mode::Supervisor && !self.has(status::SIE)
    }

    /// Whether the hart runs in a mode that has switched its own interrupts off.
    pub fn has_interrupts_off(&self) -> bool {
        self.mode != Mode::User && !self.is_interruptible(self.mode)
    }

    /// The interrupt that the hart must take now, if any.
    pub fn interrupt(&self) -> Option<Trap> {
        let pending = self.mip() & self.mie;
        [
            (Mode::Machine, pending & !self.mideleg),
            (Mode::Supervisor, pending & self.mideleg),
        ]
        .into_iter()
        .filter(|&(mode, pending)| pending != 0 && self.is_interruptible(mode))
        .find_map(|(mode, pending)| {
            let mut by_priority = interrupt::BY_PRIORITY.into_iter();
            let bit = by_priority.find(|bit| pending & bit != 0)?;
            Some(Trap {
                mode,
                cause: INTERRUPT | u64::from(bit.trailing_zeros()),
                value: 0,
            })
        })
    }

    /// Whether a trigger may fire. It may not where that would overwrite a handler's `xepc`.
    pub fn allows_triggers(&self) -> bool {
        self.is_interruptible(self.handling_mode(Cause::Breakpoint))
    }

    pub fn delegates(&self, cause: Cause) -> bool {
        self.medeleg >> cause.code() & 1 != 0
    }

    fn handling_mode(&self, cause: Cause) -> Mode {
        if self.mode < Mode::Machine && self.delegates(cause) {
            Mode::Supervisor
        } else {
            Mode::Machine
        }
    }

    pub fn exception(&self, cause: Cause, value: u64) -> Trap {
        Trap {
            mode: self.handling_mode(cause),
            cause: cause.code(),
            value,
        }
    }

    /// The address of a trap's handler.
    pub fn vector(&self, trap: Trap) -> u64 {
        let tvec = self.registers(trap.mode).tvec;
        let vectored = tvec & 1 != 0 && trap.cause & INTERRUPT != 0;
        let slot = if vectored { trap.cause & !INTERRUPT } else { 0 };
        (tvec & !3).wrapping_add(4 * slot)
    }

    /// Takes a trap at `pc`, and returns the new pc.
    pub fn enter(&mut self, trap: Trap, pc: u64) -> u64 {
        let (ie, pie, pp) = trap.mode.status_fields();
        self.status = with_field(self.status, pie, field(self.status, ie)) & !ie;
        self.status = with_field(self.status, pp, self.mode as u64);
        self.mode = trap.mode;
        let registers = self.registers_mut(trap.mode);
        (registers.epc, registers.cause, registers.tval) = (pc, trap.cause, trap.value);
        self.vector(trap)
    }

    /// Executes `mret` or `sret`, and returns the new pc.
    pub fn leave(&mut self, mode: Mode) -> u64 {
        let (ie, pie, pp) = mode.status_fields();
        self.mode = self.previous_mode(pp);
        self.status = (with_field(self.status, ie, field(self.status, pie)) | pie) & !pp;
        if self.mode < Mode::Machine {
            self.status &= !status::MPRV;
        }
        self.registers(mode).epc
    }

    fn previous_mode(&self, pp: u64) -> Mode {
        Mode::from_bits(field(self.status, pp)).unwrap_or(Mode::User)
    }

    fn is_interruptible(&self, by: Mode) -> bool {
        self.mode < by || self.mode == by && self.has(by.status_fields().0)
    }
}

#[cfg(test)]
mod tests {
    use super::interrupt::{ALL, MTI, SEI, SSI};
    use super::*;

    #[test]
    fn machine_interrupts_come_first_and_delegated_ones_never_reach_machine_mode() {
        let mut hart = Privileged {
            mie: ALL,
            mideleg: SEI | SSI,
            raised: SEI | SSI,
            status: status::MIE | status::SIE,
            ..Privileged::default()
        };
        assert_eq!(hart.interrupt(), None);
        hart.mode = Mode::Supervisor;
        let taken = |hart: &Privileged| hart.interrupt().map(|t| (t.mode, t.cause & 63));
        assert_eq!(taken(&hart), Some((Mode::Supervisor, 9)));
        (hart.lines, hart.status) = (MTI, 0);
        assert_eq!(taken(&hart), Some((Mode::Machine, 7)));
    }

    #[test]
    fn a_return_undoes_a_trap() {
        let mut hart = Privileged {
            mode: Mode::Supervisor,
            status: status::MIE,
            ..Privileged::default()
        };
        hart.machine.tvec = 0x101;
        let trap = hart.exception(Cause::Breakpoint, 0);
        assert_eq!(hart.enter(trap, 0x40), 0x100);
        assert_eq!(hart.status, status::MPIE | 1 << 11);
        assert_eq!(hart.leave(Mode::Machine), 0x40);
        assert_eq!(hart.mode, Mode::Supervisor);
        assert_eq!(hart.status, status::MIE | status::MPIE);
    }
}
