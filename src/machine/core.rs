//! The harts and their memory, as a platform sees them.

use super::bus::{Bus, Seeded, Seeding, State};
use super::cpu::{Cpu, Status};
use super::memory::Memory;
use super::output::Logged;
use super::stepper::Stepper;
use super::{Console, Platform, Settings};
use crate::devices::Devices;
use crate::event::{Event, HartId, MAX_HARTS, Model};
use crate::fast::Context;
use crate::hart::Hart;
use crate::isa::FenceSet;
use crate::isa::vector::Vectors;
use crate::rvwmo::{Slots, order_after, slots};
use crate::sched::{Choice, Dice, Profile};
use crate::site::Site;
use std::io;
use std::ops::Range;

/// The stream of the seed that the guest's own randomness comes from.
const GUEST_STREAM: u64 = 2;

/// The seeded part of a run starts at a round time, so that it hardly depends on how long the
/// guest took to read its environment.
const SEEDING_NANOS: u64 = 10_000_000;

pub struct Core {
    pub harts: Vec<Hart>,
    pub(super) statuses: Vec<Status>,
    pub(super) settings: Settings,
    pub(super) bus: Bus,
}

impl Core {
    /// RAM is allocated as it is touched. No hart is running yet.
    pub fn new(settings: &Settings, ram_base: u64, ram_size: u64) -> io::Result<Self> {
        let harts = settings.harts.clamp(1, MAX_HARTS);
        let memory = Memory::new(ram_base, ram_size, harts, settings.code_cache())?;
        Ok(Self::around(settings, memory))
    }

    pub(super) fn around(settings: &Settings, memory: Memory) -> Self {
        let harts = settings.harts.clamp(1, MAX_HARTS);
        Self {
            harts: (0..harts)
                .map(|id| Hart {
                    vectors: Vectors::new(settings.isa),
                    ..Hart::new(id)
                })
                .collect(),
            statuses: vec![Status::default(); harts],
            settings: settings.clone(),
            bus: Bus {
                config: settings.config(),
                memory,
                state: State::new(
                    harts,
                    settings.clock_rate.unwrap_or_default(),
                    Console::new(settings.capture),
                ),
                output: Default::default(),
                loads: Default::default(),
            },
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Changes the step limit for later runs.
    pub fn limit_steps(&mut self, steps: u64) {
        self.settings.max_steps = Some(steps);
    }

    pub fn devices(&self) -> Option<&Devices> {
        self.bus.state.io.devices.as_ref()
    }

    pub fn devices_mut(&mut self) -> &mut Option<Devices> {
        &mut self.bus.state.io.devices
    }

    pub fn console(&self) -> &Console {
        &self.bus.state.io.console
    }

    pub fn console_mut(&mut self) -> &mut Console {
        &mut self.bus.state.io.console
    }

    pub fn set_running(&mut self, hart: HartId, running: bool) {
        self.bus.state.turns.set_running(hart, running);
        self.bus.disturb();
    }

    /// Says that the hart's thread can meet no other in memory, so that reordering it is of no use.
    pub fn set_alone(&mut self, hart: HartId, alone: bool) {
        // Its direct stores so far may have no undo records.
        self.commit();
        let harts = &mut self.bus.state.threads.alone;
        *harts = *harts & !(1 << hart) | u64::from(alone) << hart;
    }

    /// The thread that the hart runs, or last ran.
    pub fn thread_on(&self, hart: HartId) -> u32 {
        self.bus.state.threads.on_hart[hart]
    }

    pub fn is_running(&self, hart: HartId) -> bool {
        self.bus.state.turns.running() & 1 << hart != 0
    }

    /// A hint that the hart is waiting for others.
    pub fn yield_hart(&mut self, hart: HartId) {
        self.cpu(hart).give_way();
    }

    /// Performs whatever the hart's registers still wait for.
    pub fn settle(&mut self, hart: HartId) {
        self.force(hart, self.harts[hart].buffer.producers());
    }

    /// Performs the hart's whole buffer.
    pub fn drain(&mut self, hart: HartId) {
        (self.harts[hart].buffer.fences).count(FenceSet::RW, FenceSet::W);
        self.cpu(hart).drain();
    }

    /// Performs the hart's buffered stores to devices, and what they wait for.
    pub fn drain_devices(&mut self, hart: HartId) {
        let buffer = &self.harts[hart].buffer;
        let is_output = |&slot: &usize| {
            (buffer.request(slot)).is_some_and(|r| r.place.device.is_some() && r.kind.writes())
        };
        let outputs = slots(buffer.live()).filter(is_output);
        self.force(hart, outputs.fold(0, |set, slot| set | 1 << slot));
    }

    /// A full fence that the kernel makes.
    pub fn fence(&mut self, hart: HartId) {
        self.drain(hart);
        self.harts[hart].buffer.full_fence(self.bus.memory.now());
        self.emit(Event::KernelFence { hart });
    }

    /// Orders every earlier access of every hart before every later one.
    pub fn fence_all(&mut self) {
        self.drain_all();
        (0..self.harts.len()).for_each(|hart| self.fence(hart));
    }

    /// Times the hart's later loads no earlier than now.
    pub fn raise_floor(&mut self, hart: HartId) {
        (self.harts[hart].buffer.fences).count(FenceSet::R, FenceSet::R);
        self.cpu(hart).raise_floor();
    }

    /// Times them no earlier than what the hart has just peeked at in this page of RAM.
    pub fn raise_floor_past(&mut self, hart: HartId, physical: u64) {
        let time = self.bus.memory.unchanged_since(physical);
        self.harts[hart].buffer.raise_floor(time);
    }

    /// An interrupt or CSR access that counts as device input, or as `output`.
    pub fn signal(&mut self, hart: HartId, output: bool) {
        let class = if output { FenceSet::O } else { FenceSet::I };
        self.force(hart, self.harts[hart].buffer.gate(class).slots);
        let now = self.bus.memory.now();
        self.harts[hart].buffer.signal(class, now);
        self.bus.disturb();
        self.emit(Event::Signal {
            hart,
            output,
            time: order_after(now),
        });
    }

    pub fn clear_reservation(&mut self, hart: HartId) {
        self.harts[hart].buffer.clear_reservation();
    }

    /// The physical address, if the hart has its translation cached.
    pub fn cached_translation(&self, hart: HartId, address: u64, store: bool) -> Option<u64> {
        self.bus.memory.translate(hart, address, store)
    }

    pub fn flush_translations(&mut self, hart: HartId) {
        self.bus.memory.flush_translations(hart);
        self.statuses[hart].code = Default::default();
    }

    /// Keeps those of one context. The hart is in the context `present`.
    pub fn flush_translations_but(&mut self, hart: HartId, kept: Context, present: Context) {
        self.bus.memory.flush_translations_but(hart, kept, present);
        self.statuses[hart].code = Default::default();
    }

    /// Says that the hart's addresses translate in another way from now on. Those of the old
    /// context stay cached for when it comes back.
    pub fn switch_context(&mut self, hart: HartId, from: Context, to: Context) {
        self.bus.memory.switch_context(hart, from, to);
        self.statuses[hart].code = Default::default();
    }

    /// Has the platform polled before the next instruction.
    pub fn request_poll(&mut self) {
        self.bus.state.turns.needs_poll = true;
    }

    /// Forgets how these whole pages translate, none of which can be executed.
    pub fn flush_data_translations(&mut self, hart: HartId, pages: &Range<u64>) {
        self.bus.memory.flush_data_translations(hart, pages);
    }

    pub fn flush_translation(&mut self, hart: HartId, address: u64) {
        self.bus.memory.flush_translation(hart, address);
        self.statuses[hart].code = Default::default();
    }

    /// Virtual time: the clock's rate for each instruction of any hart, plus what has been skipped.
    pub fn nanos(&self) -> u64 {
        self.bus.state.clock.nanos()
    }

    pub fn skip_to(&mut self, nanos: u64) {
        self.bus.state.clock.skipped += nanos.saturating_sub(self.nanos());
    }

    /// When a sleep with this deadline ends: perhaps a little late, and never early.
    pub fn wake_time(&mut self, deadline: u64) -> u64 {
        deadline.saturating_add(self.bus.choose(Choice::Lateness { deadline }))
    }

    /// Whether the hart's thread must make way for another. `is_due` if its time slice is over.
    pub fn preempts(&mut self, hart: HartId, is_due: bool) -> bool {
        // A thread that spins has no use for the rest of its time.
        let is_due = is_due || self.is_stuck(hart) && !self.is_buffering();
        let thread = self.thread_on(hart);
        self.bus.choose(Choice::Preempts {
            hart,
            thread,
            is_due,
        }) != 0
    }

    /// The next number of the guest's own stream. Before the seed, always 0.
    pub fn random(&mut self) -> u64 {
        match &mut self.bus.state.seeding {
            Seeding::Seeded(seeded) => seeded.dice.bits(),
            _ => 0,
        }
    }

    pub fn is_seeded(&self) -> bool {
        self.bus.state.is_seeded()
    }

    /// Asks for the seed, which comes before the next instruction.
    pub fn request_seed(&mut self) {
        if !self.is_seeded() {
            self.bus.state.seeding = Seeding::Requested;
        }
    }

    pub fn emit(&mut self, event: Event) {
        let Bus { state, output, .. } = &mut self.bus;
        match (event, &mut output.log) {
            (Event::Switch { hart, thread }, _) => {
                state.threads.on_hart[hart] = thread;
                state.threads.named |= 1 << hart;
                self.bus.disturb();
            }
            (
                Event::KernelSync {
                    thread,
                    object,
                    release,
                },
                Some(log),
            ) => {
                log.entries.push(Logged::Sync {
                    thread,
                    object,
                    release,
                });
            }
            (Event::NewPage { physical }, Some(log)) => log.entries.push(Logged::NewPage(physical)),
            _ => {}
        }
        self.bus.output.events.emit(|| event);
    }

    pub(super) fn wants_seed(&self) -> bool {
        matches!(self.bus.state.seeding, Seeding::Requested)
    }

    /// Forgets what the unseeded start has taught the machine. Every hart must have been fenced.
    pub(super) fn forget_start(&mut self) {
        let round = self.nanos().checked_next_multiple_of(SEEDING_NANOS);
        self.skip_to(round.unwrap_or(0));
        self.bus.memory.forget();
        self.statuses.fill(Status::default());
        let state = &mut self.bus.state;
        state.search.profile = Profile::default();
        state.turns.wake_all();
        (state.turns.hart, state.turns.ends) = (0, 0);
    }

    pub(super) fn seed(&mut self, seed: u64) {
        let mut dice = Dice::new(seed, GUEST_STREAM);
        let sibling_bits = match self.settings.model {
            Model::Nmca => 1 + dice.below(self.harts.len().next_power_of_two() - 1),
            _ => 1,
        };
        self.bus.state.seeding = Seeding::Seeded(Box::new(Seeded {
            at: self.bus.state.clock.steps(),
            dice,
            sibling_bits,
        }));
    }

    /// Starts or ends a [focus](crate::sched::Action::Focus).
    pub(super) fn focus(&mut self, sites: Option<Vec<Site>>, forget: bool) {
        self.drain_all();
        let (extended, search) = (sites.is_some(), &mut self.bus.state.search);
        search.focus = sites;
        if forget {
            search.profile = Profile::default();
        }
        self.bus.memory.keep_old_values(extended);
        self.bus.memory.code_mut().cool();
        self.cool_focus();
        self.emit(Event::History { extended });
    }

    /// Keeps the fast interpreter from the sites in focus, even those of a runtime.
    pub(super) fn cool_focus(&mut self) {
        for site in self.bus.state.search.focus.iter().flatten() {
            self.bus.memory.code_mut().cool_at(site.bits());
        }
    }

    /// The only way to a hart's buffer. Another hart's direct stores are committed first, so that
    /// none of this one's accesses can meet them.
    #[inline(always)]
    pub(super) fn cpu(&mut self, hart: HartId) -> Cpu<'_> {
        if self.bus.memory.undo_log().hart != hart {
            self.commit();
        }
        Cpu {
            hart: &mut self.harts[hart],
            status: &mut self.statuses[hart],
            bus: &mut self.bus,
        }
    }

    #[inline(always)]
    pub(super) fn stepper<'a>(
        &'a mut self,
        hart: HartId,
        platform: &'a dyn Platform,
    ) -> Stepper<'a> {
        let cpu = self.cpu(hart);
        Stepper { cpu, platform }
    }

    /// Makes all direct stores final.
    #[inline]
    pub(super) fn commit(&mut self) {
        let Bus { memory, output, .. } = &mut self.bus;
        memory.commit(&mut self.harts[memory.undo_log().hart], &mut output.events);
    }

    /// Performs these entries of the hart's buffer, and whatever that sets free.
    pub(super) fn force(&mut self, hart: HartId, wanted: Slots) {
        self.cpu(hart).force(wanted);
    }

    pub(super) fn drain_all(&mut self) {
        (0..self.harts.len()).for_each(|hart| self.cpu(hart).drain());
    }

    pub(super) fn is_buffering(&self) -> bool {
        self.harts.iter().any(|hart| hart.buffer.live() != 0)
    }

    /// Performs the held accesses of all harts whose time has come.
    pub(super) fn perform_overdue(&mut self) {
        let (now, mut next_due) = (self.bus.state.clock.steps(), u64::MAX);
        for hart in 0..self.harts.len() {
            if self.harts[hart].buffer.live() != 0 {
                self.cpu(hart).perform_due();
                let buffer = &self.harts[hart].buffer;
                let dues = slots(buffer.live()).map(|slot| buffer.due(slot));
                next_due = dues.filter(|&due| due > now).fold(next_due, u64::min);
            }
        }
        self.bus.state.clock.next_due = next_due;
    }
}
