//! The board around the harts: traps, interrupts, sleep, and the ways a run ends.

use std::ops::Range;
use std::sync::Arc;

use super::csr::{self, NAMED};
use super::delay::Delay;
use super::fault::{Fault, Repeats};
use super::htif::Htif;
use super::keyboard::Typist;
use super::privileged::{Mode, Privileged, Trap, interrupt, status};
use super::scope::Scope;
use super::symbols::Symbols;
use super::{Options, drives, exit, load, report};
use crate::allowance::{InForce, opensbi};
use crate::devices::Finish;
use crate::elf::Image;
use crate::event::HartId;
use crate::hart::{Cause, Exception, Intent};
use crate::isa::{self, CsrAccess, Inst, Op, Reg};
use crate::machine::{CodeRegion, Core, End, Mapping, Platform, PrivilegedRegister, Settings};

/// A kernel that spins for this many nanoseconds with an interrupt waiting is locked up, whatever
/// the other harts' timers do. Linux's own hard lockup detector waits as long.
const LOCKUP_NANOS: u64 = 10_000_000_000;

#[derive(Clone, Default)]
struct HartState {
    privileged: Privileged,
    repeats: Repeats,
    delay: Delay,
    /// An interrupt ended its `wfi`, and it has not run since.
    woken: bool,
    /// Its `wfi` is all of a loop, which only an interrupt that it takes can end.
    is_halted: bool,
    /// Since when it has kept a supervisor's interrupt waiting.
    ignoring_since: Option<u64>,
}

#[derive(Clone)]
pub struct Board {
    harts: Vec<HartState>,
    htif: Option<Htif>,
    typist: Option<Typist>,
    /// Where they lie in RAM.
    images: Arc<[Image]>,
    symbols: Symbols,
    scope: Scope,
    /// The code of OpenSBI, if that is among the images.
    firmware: CodeRegion,
    /// The lines are as sampled at this count of device changes, until this time.
    sampled: (u64, u64),
}

impl HartState {
    fn has_wakeup(&self) -> bool {
        match self.is_halted {
            true => self.privileged.interrupt().is_some(),
            false => self.privileged.has_wakeup(),
        }
    }
}

/// Where OpenSBI's code lies in RAM, if this image is OpenSBI.
fn firmware(image: &Image) -> Option<CodeRegion> {
    let (linked, trust) = opensbi::find(&image.elf)?;
    let start = load::physical(image, linked.start);
    let addresses = start..start.saturating_add(linked.end - linked.start);
    Some(CodeRegion {
        trust,
        ..CodeRegion::untrusted(addresses)
    })
}

impl Board {
    pub fn new(
        settings: &Settings,
        options: &Options,
        images: Vec<Image>,
        symbols: Symbols,
        scope: Scope,
        htif: Option<Htif>,
    ) -> Self {
        let hart = HartState {
            privileged: Privileged::after_reset(settings.isa),
            ..HartState::default()
        };
        Self {
            harts: vec![hart; settings.harts],
            htif,
            typist: options.keyboard.as_ref().map(Typist::new),
            firmware: images.iter().find_map(firmware).unwrap_or_default(),
            images: images.into(),
            symbols,
            scope,
            sampled: (0, 0),
        }
    }

    /// Serves what the harts have asked of the host.
    fn serve(&mut self, core: &mut Core) -> Result<(), End> {
        let now = core.nanos();
        if let (Some(typist), Some(devices)) = (&mut self.typist, core.devices_mut()) {
            typist.deliver(devices, now);
        }
        if (core.devices().and_then(|it| it.drives_due())).is_some_and(|due| due <= now) {
            drives::serve(core)?;
        }
        let served = match core.devices().and_then(|devices| devices.finish()) {
            None => self.htif.as_mut().map_or(Ok(()), |htif| htif.poll(core)),
            Some(Finish::Pass) => Err(exit(0)),
            Some(Finish::Fail(code)) => Err(exit(code.max(1).into())),
            Some(Finish::Reset) => Err(End::Trap(
                "the guest asked the test finisher for a reset, which ends the run".into(),
            )),
        };
        // Console output and signatures may still be in a buffer.
        served.inspect_err(|_| (0..self.harts.len()).for_each(|hart| core.drain(hart)))
    }

    fn lines_are_stale(&self, core: &Core) -> bool {
        let (changes, until) = self.sampled;
        core.nanos() >= until || core.devices().is_some_and(|d| d.changes() != changes)
    }

    /// When an enabled timer, a drive or the keyboard next disturbs harts that have nothing to do.
    fn next_disturbance(&self, core: &Core) -> Result<u64, End> {
        let (devices, now) = (core.devices().ok_or(End::Deadlock)?, core.nanos());
        let is_locked_up = |(hart, state): (HartId, &HartState)| {
            let has_lasted = |since| now - since >= LOCKUP_NANOS;
            core.is_running(hart)
                && state.privileged.is_ignoring_interrupt()
                && state.ignoring_since.is_some_and(has_lasted)
        };
        if self.harts.iter().enumerate().any(is_locked_up) {
            return Err(End::Deadlock);
        }
        let timer = self.next_deadline(core, |privileged| privileged.mie);
        let next = timer.into_iter().chain(devices.drives_due()).min();
        match &self.typist {
            Some(typist) => typist.next_event(devices, now, next)?,
            None => next,
        }
        .ok_or(End::Deadlock)
    }

    /// When the next timer line rises, of those that are `wanted` for each hart.
    fn next_deadline(&self, core: &Core, wanted: impl Fn(&Privileged) -> u64) -> Option<u64> {
        let (devices, now) = (core.devices()?, core.nanos());
        let of_hart = |(hart, state): (HartId, &HartState)| {
            let (wanted, own) = (
                wanted(&state.privileged),
                state.privileged.supervisor_timer(),
            );
            let own = own.filter(|_| wanted & interrupt::STI != 0);
            let shared = devices.timer_deadline(hart, now);
            let shared = shared.filter(|_| wanted & interrupt::MTI != 0);
            [shared, own.and_then(|time| devices.deadline_of(time, now))]
        };
        (self.harts.iter().enumerate().flat_map(of_hart).flatten()).min()
    }

    /// Brings every hart's interrupt lines up to date, and wakes the harts that they concern.
    fn sample_lines(&mut self, core: &mut Core) {
        let now = core.nanos();
        let Some(devices) = core.devices().filter(|_| self.lines_are_stale(core)) else {
            return;
        };
        let deadline = self.next_deadline(core, |_| interrupt::ALL);
        self.sampled = (devices.changes(), deadline.unwrap_or(u64::MAX));
        for (hart, state) in self.harts.iter_mut().enumerate() {
            (state.privileged).set_lines(devices.lines(hart, now), devices.time(now));
        }
        for (hart, state) in self.harts.iter_mut().enumerate() {
            let privileged = &state.privileged;
            let is_waiting = privileged.mip() & privileged.mie & privileged.mideleg != 0;
            state.ignoring_since = is_waiting.then(|| state.ignoring_since.unwrap_or(now));
            if !core.is_running(hart) && state.has_wakeup() {
                core.set_running(hart, true);
                (state.woken, state.is_halted) = (true, false);
            }
        }
    }

    /// Makes the `i` access with which a hart notices an interrupt. What it has told the devices
    /// reaches them first, so an interrupt that it has dismissed does not come again.
    fn notice_interrupts(&mut self, core: &mut Core, hart: HartId) {
        core.drain_devices(hart);
        core.signal(hart, false);
        self.sample_lines(core);
    }

    fn enter(&mut self, core: &mut Core, hart: HartId, trap: Trap) {
        self.harts[hart]
            .ignoring_since
            .take_if(|_| trap.mode == Mode::Supervisor);
        self.switch(core, hart, |privileged, core| {
            core.harts[hart].pc = privileged.enter(trap, core.harts[hart].pc);
        });
    }

    fn leave(&mut self, core: &mut Core, hart: HartId, mode: Mode) {
        let target = self.switch(core, hart, |privileged, _| privileged.leave(mode));
        self.harts[hart].repeats.returned_to(target);
        core.harts[hart].pc = target;
        core.clear_reservation(hart);
    }

    /// Makes a change after which addresses may translate differently.
    fn switch<T>(
        &mut self,
        core: &mut Core,
        hart: HartId,
        change: impl FnOnce(&mut Privileged, &mut Core) -> T,
    ) -> T {
        let privileged = &mut self.harts[hart].privileged;
        let before = privileged.translation_context();
        let result = change(privileged, core);
        core.harts[hart].block_rights = privileged.block_rights();
        let after = privileged.translation_context();
        if after != before {
            core.switch_context(hart, before, after);
        }
        result
    }

    fn wait_for_interrupt(&mut self, core: &mut Core, hart: HartId) {
        self.sample_lines(core);
        if self.harts[hart].privileged.has_wakeup() {
            self.notice_interrupts(core, hart);
        }
        let is_ignored = self.harts[hart].privileged.has_wakeup()
            && self.harts[hart].privileged.interrupt().is_none();
        self.harts[hart].is_halted = is_ignored && self.returns_to_wfi(core, hart);
        if !self.harts[hart].has_wakeup() {
            core.set_running(hart, false);
        }
    }

    /// Whether nothing but jumps, fences and `wfi` follow the hart's `wfi`, for ever.
    fn returns_to_wfi(&self, core: &Core, hart: HartId) -> bool {
        const LONGEST_LOOP: usize = 8;
        let after = |&pc: &u64| {
            let mut bits = [0; 4];
            core.peek(self.resolve(core, hart, pc)?, &mut bits)
                .then_some(())?;
            let inst = isa::decode(u32::from_le_bytes(bits), core.settings().isa)?;
            match inst.op {
                _ if inst.rd != Reg::ZERO => None,
                Op::Jal => Some(pc.wrapping_add_signed(inst.imm.into())),
                Op::Wfi | Op::Addi | Op::Fence => Some(pc.wrapping_add(inst.len.into())),
                _ => None,
            }
        };
        let start = core.harts[hart].pc;
        let mut path = std::iter::successors(after(&start), after).take(LONGEST_LOOP);
        path.any(|pc| pc == start)
    }

    fn fence_translations(&mut self, core: &mut Core, hart: HartId, inst: &Inst) {
        core.drain(hart);
        let address = (inst.rs1 != Reg::ZERO).then(|| core.harts[hart].get(inst.rs1));
        (self.harts[hart].privileged).fence_translations(
            core,
            hart,
            address,
            inst.rs2 == Reg::ZERO,
        );
    }

    /// Returns `None` if the instruction is illegal.
    fn access_csr(&mut self, core: &mut Core, hart: HartId, inst: &Inst) -> Option<()> {
        let access = CsrAccess::new(inst, core.harts[hart].get(inst.rs1));
        self.harts[hart].privileged.permits(&access).then_some(())?;
        if csr::is_output(&access) {
            core.signal(hart, true);
            self.harts[hart].ignoring_since = None;
        }
        if access.number == csr::TIME {
            let drives = core.devices().and_then(|devices| devices.drives_due());
            let next_event = self.sampled.1.min(drives.unwrap_or(u64::MAX));
            self.harts[hart].delay.note(core, hart, next_event);
        }
        if csr::is_input(&access) {
            core.signal(hart, false);
            self.sample_lines(core);
        }
        let old = self.switch(core, hart, |csrs, core| csrs.access(core, hart, &access))?;
        core.harts[hart].set(inst.rd, old);
        if csr::sets_timer(&access) {
            self.sampled.1 = 0;
        }
        if csr::sets_timer(&access) || self.harts[hart].privileged.interrupt().is_some() {
            core.request_poll();
        }
        Some(())
    }

    /// Why taking this trap could only lead to the same handler faulting for ever.
    fn missing_handler(&self, core: &Core, hart: HartId, trap: Trap) -> Option<String> {
        let privileged = &self.harts[hart].privileged;
        let vector = privileged.vector(trap);
        let fault = privileged.fetch_fault(core, trap.mode, vector)?;
        let register = match trap.mode {
            Mode::Machine => "mtvec",
            _ if privileged.delegates(fault.cause) => "stvec",
            // M-mode hears of the fault, and may mend it.
            _ => return None,
        };
        Some(match vector {
            0 => format!("{register} is not set"),
            _ => format!(
                "{register} leads to {vector:#x}, where fetching raises an {}",
                fault.cause
            ),
        })
    }
}

impl Platform for Board {
    fn translate(
        &mut self,
        core: &mut Core,
        hart: HartId,
        address: u64,
        size: u8,
        intent: Intent,
    ) -> Result<Mapping, Exception> {
        let mapping = (self.harts[hart].privileged).translate(core, hart, address, size, intent)?;
        if intent == Intent::Fetch {
            self.symbols.note_fetch(core, address, mapping.physical);
        }
        Ok(mapping)
    }

    fn trap(&mut self, core: &mut Core, hart: HartId, exception: Exception) -> Result<(), End> {
        let privileged = &self.harts[hart].privileged;
        let trap = privileged.exception(exception.cause, exception.value);
        let fault = Fault {
            pc: core.harts[hart].pc,
            mode: privileged.mode,
            exception,
        };
        let missing = self.missing_handler(core, hart, trap);
        let repeats = &mut self.harts[hart].repeats;
        let Some(why) = missing.or_else(|| repeats.note(core, hart, fault)) else {
            self.enter(core, hart, trap);
            return Ok(());
        };
        // A guest may run off the end of its code just after it has said how it ends.
        core.drain(hart);
        self.serve(core)?;
        let origin = self.harts[hart].repeats.origin();
        Err(report::exception(self, core, hart, fault, origin, &why))
    }

    fn system(
        &mut self,
        core: &mut Core,
        hart: HartId,
        inst: &Inst,
    ) -> Result<Option<Exception>, End> {
        let privileged = &self.harts[hart].privileged;
        let pc = core.harts[hart].pc;
        match inst.op {
            Op::Ecall => return Ok(Some(Exception::new(privileged.mode.ecall(), 0))),
            Op::Ebreak => return Ok(Some(Exception::new(Cause::Breakpoint, pc))),
            Op::Mret if privileged.mode == Mode::Machine => {
                self.leave(core, hart, Mode::Machine);
                return Ok(None);
            }
            Op::Sret if privileged.may_supervise(status::TSR) => {
                self.leave(core, hart, Mode::Supervisor);
                return Ok(None);
            }
            Op::Wfi if privileged.may_supervise(status::TW) => self.wait_for_interrupt(core, hart),
            Op::SfenceVma if privileged.may_supervise(status::TVM) => {
                self.fence_translations(core, hart, inst);
            }
            Op::Mret | Op::Sret | Op::Wfi | Op::SfenceVma => return Ok(Some(Exception::illegal())),
            _ => {
                if self.access_csr(core, hart, inst).is_none() {
                    return Ok(Some(Exception::illegal()));
                }
            }
        }
        core.harts[hart].pc = pc.wrapping_add(inst.len.into());
        Ok(None)
    }

    fn poll(&mut self, core: &mut Core, hart: HartId) -> Result<(), End> {
        self.serve(core)?;
        if !core.is_seeded() && core.console().has_started() {
            core.request_seed();
            return Ok(());
        }
        self.sample_lines(core);
        let state = &mut self.harts[hart];
        if !std::mem::take(&mut state.woken) && state.privileged.interrupt().is_none() {
            return Ok(());
        }
        self.notice_interrupts(core, hart);
        if let Some(trap) = self.harts[hart].privileged.interrupt() {
            if let Some(why) = self.missing_handler(core, hart, trap) {
                return Err(report::interrupt(self, core, hart, trap, &why));
            }
            self.enter(core, hart, trap);
        }
        Ok(())
    }

    fn idle(&mut self, core: &mut Core) -> Result<(), End> {
        self.serve(core)?;
        self.sample_lines(core);
        if (0..self.harts.len()).all(|hart| !core.is_running(hart)) {
            core.skip_to(self.next_disturbance(core)?);
            self.serve(core)?;
            self.sample_lines(core);
        }
        Ok(())
    }

    fn next_event(&self, core: &Core) -> Option<u64> {
        let is_due = |state: &HartState| state.privileged.interrupt().is_some();
        let imminent = self.lines_are_stale(core)
            || self.harts.iter().any(is_due)
            || self.htif.as_ref().is_some_and(|htif| htif.can_answer(core));
        match imminent
            .then(|| core.nanos())
            .ok_or(())
            .or_else(|()| self.next_disturbance(core))
        {
            Err(End::Deadlock) => None,
            next => Some(next.unwrap_or(core.nanos())),
        }
    }

    fn resolve(&self, core: &Core, hart: HartId, address: u64) -> Option<u64> {
        self.harts[hart].privileged.resolve(core, address)
    }

    fn privileged_registers(&self, core: &Core, hart: HartId) -> Vec<PrivilegedRegister> {
        let register = |&(name, number): &(&str, u16)| {
            Some(PrivilegedRegister {
                name: name.to_ascii_lowercase(),
                number,
                value: self.harts[hart].privileged.read(core, hart, number)?,
            })
        };
        NAMED.iter().filter_map(register).collect()
    }

    fn images(&self) -> Vec<Image> {
        self.symbols.images().to_vec()
    }

    fn whereabouts(&self, core: &Core, _: &End) -> String {
        let harts = self.harts.iter().map(|state| &state.privileged);
        report::whereabouts(self.symbols.images(), core, harts)
    }

    fn code_region(&self, _: HartId, pc: u64) -> CodeRegion {
        let Range { start, end } = self.firmware.addresses;
        match pc {
            _ if pc < start => self.scope.region(pc, 0..start),
            _ if pc >= end => self.scope.region(pc, end..u64::MAX),
            _ => self.firmware.clone(),
        }
    }

    fn is_trusted(&self, pc: u64) -> bool {
        self.firmware.addresses.contains(&pc)
    }

    fn allowances(&self) -> Vec<InForce> {
        let of_image = |image: &Image| {
            let allowance = firmware(image).and_then(|code| code.trust.allowance);
            let firmware = allowance.map(|it| InForce::new(it, image.elf.path()));
            firmware.or_else(|| InForce::lone_annotation(&image.elf))
        };
        self.images.iter().filter_map(of_image).collect()
    }

    fn duplicate(&self) -> Box<dyn Platform> {
        Box::new(self.clone())
    }
}
