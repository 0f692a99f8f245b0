//! What stands around the harts: a bare-metal board, or a Linux kernel.

use super::Core;
use crate::allowance::InForce;
pub use crate::allowance::{CodeRegion, Trust};
use crate::elf::Image;
use crate::event::HartId;
use crate::hart::{Exception, Intent};
use crate::isa::Inst;

/// Where a virtual address leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub physical: u64,
    /// The whole page maps alike for this intent until the hart's translations are flushed.
    /// The machine may then skip `translate`, so a repeated call must have no effect.
    pub cacheable: bool,
}

/// Why a run ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    /// The guest's own exit code. A failure never becomes 0.
    Exit(u8),
    Signal {
        number: u8,
        thread: u32,
    },
    /// An unhandled trap, described.
    Trap(String),
    /// The guest printed a text that fails its run.
    Printed(Box<super::Printed>),
    /// It exited with 0, but printed none of the texts that pass its run.
    Unannounced,
    /// Every hart waits for ever.
    Deadlock,
    StepLimit,
    /// It reached [`Settings::cut`](super::Settings::cut), which is no failure.
    Cut,
    Timeout,
    Interrupted,
    /// Our own failure, such as a failed check.
    Error(String),
}

/// A CSR that the platform holds, for debuggers.
pub struct PrivilegedRegister {
    pub name: String,
    pub number: u16,
    pub value: u64,
}

/// A Linux process, as reports name it.
pub struct GuestProcess {
    pub id: u32,
    /// The name of its latest program, and that program's file and libraries.
    pub program: String,
    pub images: Vec<Image>,
}

/// What a Linux guest has asked of its kernel so far.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Census {
    /// How many threads it has started, in all its processes.
    pub threads: u64,
    pub processes_share_memory: bool,
    pub clock_reads: u64,
    /// When a sleep, a timeout or a timer next ends, in virtual nanoseconds.
    pub next_timer: Option<u64>,
    /// The latest system call that we lack.
    pub missing_call: Option<String>,
}

/// A platform is part of every snapshot, so it must be cheap to duplicate, and its copies must
/// share nothing that a run changes.
pub trait Platform: Send + Sync {
    /// Translates an access that lies within one page. An address outside RAM and the devices
    /// faults later.
    fn translate(
        &mut self,
        core: &mut Core,
        hart: HartId,
        address: u64,
        size: u8,
        intent: Intent,
    ) -> Result<Mapping, Exception>;

    /// Takes an exception. `pc` is at the instruction.
    fn trap(&mut self, core: &mut Core, hart: HartId, exception: Exception) -> Result<(), End>;

    /// Executes `ecall`, `ebreak`, `mret`, `sret`, `wfi`, `sfence.vma` or an access to a CSR other
    /// than the floating-point ones, and advances `pc`; or returns the exception to take.
    /// No register is pending.
    fn system(
        &mut self,
        core: &mut Core,
        hart: HartId,
        inst: &Inst,
    ) -> Result<Option<Exception>, End>;

    /// Called before each slice of `hart`, which is at most some thousand instructions. System
    /// instructions, device accesses and watched stores end a slice.
    fn poll(&mut self, core: &mut Core, hart: HartId) -> Result<(), End>;

    /// No hart is running and every buffer has drained: skip time and wake one, or end the run.
    fn idle(&mut self, core: &mut Core) -> Result<(), End>;

    /// The running harts are all in loops that change nothing. Tells when the platform could next
    /// disturb them, in virtual nanoseconds; `None` makes it a deadlock.
    fn next_event(&self, core: &Core) -> Option<u64> {
        Some(core.nanos())
    }

    /// Translates with no side effect, for debuggers and reports.
    fn resolve(&self, core: &Core, hart: HartId, address: u64) -> Option<u64>;

    /// The privileged registers that the guest can see.
    fn privileged_registers(&self, _core: &Core, _hart: HartId) -> Vec<PrivilegedRegister> {
        Vec::new()
    }

    /// The programs and libraries that the guest has had in memory, in any process.
    fn images(&self) -> Vec<Image>;

    /// The process of a thread, which may have ended, once the guest has had more than one.
    fn process_of(&self, _thread: u32) -> Option<GuestProcess> {
        None
    }

    /// Tells a human where each hart or thread is.
    fn whereabouts(&self, core: &Core, end: &End) -> String;

    /// Some of the code around `pc`; the more, the less often this is asked.
    fn code_region(&self, hart: HartId, pc: u64) -> CodeRegion;

    /// Whether the instruction at `pc` is a trusted runtime's.
    fn is_trusted(&self, pc: u64) -> bool;

    /// The allowances that the code in memory would get, in any order.
    fn allowances(&self) -> Vec<InForce>;

    fn census(&self) -> Option<Census> {
        None
    }

    /// What the guest has written to its overlay, if its options ask to keep that.
    fn changed_files(&self) -> Vec<crate::linux::ChangedFile> {
        Vec::new()
    }

    fn duplicate(&self) -> Box<dyn Platform>;
}
