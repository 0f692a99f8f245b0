//! The harts and their memory, as a platform sees them.

use super::fabric::{Fabric, Seeding};
use super::platform::Stretch;
use super::progress::Pace;
use super::seat::Seat;
use super::{Console, Coverage, Settings, Stats};
use crate::devices::Devices;
use crate::event::{Event, HartId, MAX_HARTS, Model};
use crate::fast::{CodeCache, Lane};
use crate::hart::Hart;
use crate::isa::FenceSet;
use crate::memory::{Ram, Sharing, Words};
use crate::rvwmo::{History, Slots, World, order_after, slots};
use crate::sched::{Dice, Storms, Strategy, Turns};
use std::io;
use std::ops::Range;

const HISTORY_BUCKETS: usize = 1024;

/// The stream of the seed that the guest's own randomness comes from.
const GUEST_STREAM: u64 = 2;

/// The seeded part of a run starts at a round time, so that it hardly depends on how long the
/// guest took to read its environment.
const SEEDING_NANOS: u64 = 10_000_000;

pub struct Core {
    pub harts: Vec<Hart>,
    pub(super) settings: Settings,
    pub(super) fabric: Fabric,
    pub(super) paces: Vec<Pace>,
    pub(super) running: u64,
    /// The Linux thread on each hart, for observers that join at the snapshot.
    pub(super) threads: Vec<Option<u32>>,
}

impl Core {
    /// RAM is allocated as it is touched. No hart is running yet.
    pub fn new(settings: &Settings, ram_base: u64, ram_size: u64) -> io::Result<Self> {
        let harts = settings.harts.clamp(1, MAX_HARTS);
        let fabric = Fabric {
            config: settings.config(),
            ram: Ram::new(ram_base, ram_size)?,
            devices: None,
            console: Console::new(settings.capture),
            history: History::new(HISTORY_BUCKETS),
            sharing: Sharing::default(),
            words: Words::new(),
            code: CodeCache::new(settings.isa),
            lanes: (0..harts).map(|_| Lane::new(ram_base)).collect(),
            storms: Storms::new(),
            turns: Turns::new(0, &Strategy::default(), 0),
            stats: Stats::default(),
            coverage: Coverage::default(),
            skipped: 0,
            changes: 0,
            early: false,
            spinning_at: u64::MAX,
            sibling_bits: 1,
            watched: None,
            watched_store: None,
            seeding: Seeding::Unseeded,
            switch: false,
            next_due: u64::MAX,
            attention: false,
            observed: false,
            events: Vec::new(),
            uncommitted: Default::default(),
        };
        Ok(Self {
            harts: (0..harts).map(Hart::new).collect(),
            settings: settings.clone(),
            fabric,
            paces: vec![Pace::default(); harts],
            running: 0,
            threads: vec![None; harts],
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Changes the step limit for later runs.
    pub fn limit_steps(&mut self, steps: u64) {
        self.settings.max_steps = Some(steps);
    }

    pub fn devices(&self) -> Option<&Devices> {
        self.fabric.devices.as_ref()
    }

    pub fn devices_mut(&mut self) -> &mut Option<Devices> {
        &mut self.fabric.devices
    }

    pub fn console(&self) -> &Console {
        &self.fabric.console
    }

    pub fn console_mut(&mut self) -> &mut Console {
        &mut self.fabric.console
    }

    pub fn set_running(&mut self, hart: HartId, running: bool) {
        self.running = self.running & !(1 << hart) | u64::from(running) << hart;
        self.fabric.changes += 1;
        self.fabric.turns.wake(hart);
    }

    /// Says whether just one thread exists. Storms rest while that is so.
    pub fn set_alone(&mut self, alone: bool) {
        self.fabric.storms.alone = alone;
    }

    pub fn is_running(&self, hart: HartId) -> bool {
        self.running & 1 << hart != 0
    }

    /// A hint that the hart is waiting for others.
    pub fn yield_hart(&mut self, hart: HartId) {
        self.seat(hart).give_way();
    }

    /// Performs whatever the hart's registers still wait for.
    pub fn settle(&mut self, hart: HartId) {
        self.force(hart, self.harts[hart].buffer.producers());
    }

    /// Performs the hart's whole buffer.
    pub fn drain(&mut self, hart: HartId) {
        self.seat(hart).drain();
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
        self.harts[hart]
            .buffer
            .full_fence(self.fabric.history.now());
        self.emit(Event::KernelFence { hart });
    }

    /// Orders every earlier access of every hart before every later one.
    pub fn fence_all(&mut self) {
        // The running hart's direct stores come first, before any other hart's buffer meets them.
        (0..self.harts.len()).for_each(|hart| self.seat(hart).commit());
        (0..self.harts.len()).for_each(|hart| self.drain(hart));
        (0..self.harts.len()).for_each(|hart| self.fence(hart));
    }

    /// Times the hart's later loads no earlier than now.
    pub fn raise_floor(&mut self, hart: HartId) {
        self.seat(hart).raise_floor();
    }

    /// An interrupt or CSR access that counts as device input, or as `output`.
    pub fn signal(&mut self, hart: HartId, output: bool) {
        let class = if output { FenceSet::O } else { FenceSet::I };
        self.force(hart, self.harts[hart].buffer.gate(class).slots);
        let now = self.fabric.history.now();
        self.harts[hart].buffer.signal(class, now);
        self.fabric.changes += 1;
        self.emit(Event::Signal {
            hart,
            output,
            time: order_after(now),
        });
    }

    pub fn clear_reservation(&mut self, hart: HartId) {
        self.harts[hart].buffer.clear_reservation();
    }

    pub fn flush_translations(&mut self, hart: HartId) {
        self.fabric.lanes[hart].flush();
        self.paces[hart].code = Stretch::default();
    }

    /// Forgets how these whole pages translate, none of which can be executed.
    pub fn flush_data_translations(&mut self, hart: HartId, pages: &Range<u64>) {
        self.fabric.lanes[hart].tlb.flush_pages(pages);
    }

    pub fn flush_translation(&mut self, hart: HartId, address: u64) {
        self.fabric.lanes[hart].flush_page(address);
        self.paces[hart].code = Stretch::default();
    }

    /// Virtual time: a nanosecond for each instruction of any hart, plus what has been skipped.
    pub fn nanos(&self) -> u64 {
        self.fabric.nanos()
    }

    pub fn skip_to(&mut self, nanos: u64) {
        self.fabric.skipped += nanos.saturating_sub(self.nanos());
    }

    /// The next number of the guest's own stream. Before the seed, always 0.
    pub fn random(&mut self) -> u64 {
        match &mut self.fabric.seeding {
            Seeding::Seeded(dice) => dice.bits(),
            _ => 0,
        }
    }

    pub fn is_seeded(&self) -> bool {
        self.fabric.is_seeded()
    }

    /// Asks for the seed, which comes before the next instruction.
    pub fn request_seed(&mut self) {
        if !self.is_seeded() {
            self.fabric.seeding = Seeding::Requested;
        }
    }

    pub fn emit(&mut self, event: Event) {
        if let Event::Switch { hart, thread } = event {
            self.threads[hart] = Some(thread);
            self.fabric.changes += 1;
        }
        self.fabric.emit(|| event);
    }

    /// Starts the part of a run that depends on the seed. Every hart must have been fenced, and
    /// everything that could tell one job's past runs from another's is wiped here.
    pub(super) fn seed(&mut self, seed: u64) {
        self.skip_to(
            self.nanos()
                .checked_next_multiple_of(SEEDING_NANOS)
                .unwrap_or(0),
        );
        let fabric = &mut self.fabric;
        let (strategy, steps) = (Strategy::draw(seed), fabric.stats.instructions);
        fabric.storms.start(seed, strategy, steps);
        fabric.turns = Turns::new(seed, &strategy, steps);
        fabric.history.rewind(fabric.history.now());
        fabric.sharing.reset();
        fabric.words.reset();
        fabric.code.cool();
        fabric.lanes.iter_mut().for_each(Lane::reset);
        fabric.changes = 0;
        self.paces.fill(Pace::default());
        fabric.next_due = u64::MAX;
        let mut dice = Dice::new(seed, GUEST_STREAM);
        if self.settings.model == Model::Nmca {
            let bits = self.harts.len().next_power_of_two() - 1;
            fabric.sibling_bits = 1 + dice.below(bits);
        }
        self.fabric.seeding = Seeding::Seeded(Box::new(dice));
    }

    #[inline(always)]
    pub(super) fn seat(&mut self, hart: HartId) -> Seat<'_> {
        Seat {
            hart: &mut self.harts[hart],
            pace: &mut self.paces[hart],
            fabric: &mut self.fabric,
        }
    }

    /// Performs these entries of the hart's buffer, and whatever that sets free.
    pub(super) fn force(&mut self, hart: HartId, wanted: Slots) {
        self.seat(hart).force(wanted);
    }

    /// Performs the held accesses of all harts whose time has come. No direct store may be
    /// uncommitted.
    pub(super) fn perform_overdue(&mut self) {
        let (now, mut next_due) = (self.fabric.stats.instructions, u64::MAX);
        for hart in 0..self.harts.len() {
            if self.harts[hart].buffer.live() != 0 {
                self.seat(hart).perform_due();
                let buffer = &self.harts[hart].buffer;
                let dues = slots(buffer.live()).map(|slot| buffer.due(slot));
                next_due = dues.filter(|&due| due > now).fold(next_due, u64::min);
            }
        }
        self.fabric.next_due = next_due;
    }
}
