//! What a user reads when a bare-metal run goes wrong.

use super::fault::Fault;
use super::privileged::{Privileged, Trap};
use crate::elf::Image;
use crate::event::HartId;
use crate::hart::{Cause, FloatState};
use crate::isa::{self, Reg};
use crate::machine::{Core, End, Platform};
use crate::source::Symbolizer;

/// Ends the run at an exception that nothing can handle. `origin` led to the faulting handler.
pub fn exception(
    board: &dyn Platform,
    core: &Core,
    hart: HartId,
    fault: Fault,
    origin: Option<Fault>,
    why: &str,
) -> End {
    let scene = Scene::new(board, core, hart);
    let mut message = format!("hart {hart}: {}; {why}", scene.fault(fault));
    if let Some(origin) = origin {
        message += &format!("; the trap before that was {}", scene.fault(origin));
    }
    End::Trap(message)
}

/// Ends the run at an interrupt that nothing can handle.
pub fn interrupt(board: &dyn Platform, core: &Core, hart: HartId, trap: Trap, why: &str) -> End {
    let scene = Scene::new(board, core, hart);
    let place = scene.instruction_at(core.harts[hart].pc);
    let name = trap.interrupt_name();
    End::Trap(format!("hart {hart}: {name} interrupt at {place}; {why}"))
}

/// One line for each hart.
pub fn whereabouts<'a>(
    images: &[Image],
    core: &Core,
    harts: impl Iterator<Item = &'a Privileged>,
) -> String {
    const WFI_LENGTH: u64 = 4;
    let symbols = Symbolizer::new(images);
    let line = |(hart, privileged): (HartId, &Privileged)| {
        let (pc, mode) = (core.harts[hart].pc, privileged.mode);
        if core.is_running(hart) {
            let off = match privileged.mie != 0 && privileged.has_interrupts_off() {
                true => ", with interrupts off",
                false => "",
            };
            return format!(
                "hart {hart}: running in {mode} at {}{off}",
                place(&symbols, pc)
            );
        }
        let place = place(&symbols, pc.wrapping_sub(WFI_LENGTH));
        let awaited = match privileged.mie {
            0 => "no interrupt is enabled".into(),
            mie => format!("mie = {mie:#x}, mip = {:#x}", privileged.mip()),
        };
        format!("hart {hart}: waiting in wfi in {mode} at {place}; {awaited}")
    };
    harts.enumerate().map(line).collect::<Vec<_>>().join("\n")
}

fn place(symbols: &Symbolizer, pc: u64) -> String {
    let (address, name) = (format!("{pc:#x}"), symbols.describe(pc));
    if name == address {
        format!("pc {address}")
    } else {
        format!("pc {address} in {name}")
    }
}

struct Scene<'a> {
    board: &'a dyn Platform,
    core: &'a Core,
    hart: HartId,
    symbols: Symbolizer,
}

impl<'a> Scene<'a> {
    fn new(board: &'a dyn Platform, core: &'a Core, hart: HartId) -> Self {
        Self {
            board,
            core,
            hart,
            symbols: Symbolizer::new(&board.images()),
        }
    }

    fn fault(&self, fault: Fault) -> String {
        let (cause, value) = (fault.exception.cause, fault.exception.value);
        let detail = match cause {
            Cause::IllegalInstruction => self.illegality(fault.pc).unwrap_or_default(),
            Cause::Breakpoint | Cause::EcallFromU | Cause::EcallFromS | Cause::EcallFromM => {
                String::new()
            }
            Cause::InstructionAccessFault | Cause::InstructionPageFault => {
                let ra = self.core.harts[self.hart].get(Reg::RA);
                format!(", address {value:#x}, ra = {}", self.symbols.describe(ra))
            }
            _ => format!(", address {value:#x}"),
        };
        let (code, mode, place) = (cause.code(), fault.mode, self.instruction_at(fault.pc));
        format!("{cause} (cause {code}) in {mode} at {place}{detail}")
    }

    /// What would make the instruction legal.
    fn illegality(&self, pc: u64) -> Option<String> {
        let (bits, isa) = (self.bits(pc)?, self.core.settings().isa);
        let Some(inst) = isa::decode(bits, isa) else {
            let extension = isa::missing_extension(bits, isa)?;
            return Some(format!(", which needs the {extension} extension"));
        };
        if inst.op.class().is_vector() && self.core.harts[self.hart].vector_state == FloatState::Off
        {
            return Some(", which needs mstatus.VS switched on".into());
        }
        let is_off = self.core.harts[self.hart].float_state == FloatState::Off;
        (is_off && inst.op.uses_float()).then(|| ", which needs mstatus.FS switched on".into())
    }

    fn instruction_at(&self, pc: u64) -> String {
        let place = place(&self.symbols, pc);
        let Some(bits) = self.bits(pc) else {
            return place;
        };
        let encoding = match bits & 3 {
            3 => format!("{bits:#010x}"),
            _ => format!("{bits:#06x}"),
        };
        match isa::decode(bits, isa::Isa::ALL) {
            Some(inst) => format!("{place}: {} ({encoding})", isa::disassemble(&inst, pc)),
            None => format!("{place}: instruction {encoding}"),
        }
    }

    fn bits(&self, pc: u64) -> Option<u32> {
        let halfword = |address| {
            let (mut bytes, physical) =
                ([0; 2], self.board.resolve(self.core, self.hart, address)?);
            (self.core.peek(physical, &mut bytes)).then(|| u32::from(u16::from_le_bytes(bytes)))
        };
        match halfword(pc)? {
            low if low & 3 == 3 => Some(low | halfword(pc.wrapping_add(2))? << 16),
            compressed => Some(compressed),
        }
    }
}
