//! Whole runs: the loop that hands out turns, and the snapshot that a campaign starts them from.

use super::fabric::Seeding;
use super::slice::Slice;
use super::{Console, Core, Coverage, End, Hooks, Platform, Stats};
use crate::devices::Devices;
use crate::event::{Event, HartId};
use crate::hart::Hart;
use crate::rvwmo::{Time, slots};
use std::io::ErrorKind;
use std::sync::atomic::Ordering;
use std::time::Instant;

/// How many times round the loop between looks at the host's clock.
const CLOCK_INTERVAL: u32 = 256;

/// The signal of a guest whose output nobody reads.
const SIGPIPE: u8 = 13;

/// A guest, ready to run.
pub struct Machine {
    pub core: Core,
    pub platform: Box<dyn Platform>,
    start: Start,
    /// The instruction count at which the seeded run is cut.
    cut_at: u64,
}

/// Where the next run starts.
enum Start {
    /// At the entry point.
    Boot,
    Snapshot(Box<Snapshot>),
    /// Nowhere: the guest ended before it needed a seed, so every seed gives this.
    Ended(End),
}

/// All but RAM at the moment when the guest asked for its seed.
struct Snapshot {
    platform: Box<dyn Platform>,
    harts: Vec<Hart>,
    threads: Vec<Option<u32>>,
    running: u64,
    alone: bool,
    devices: Option<Devices>,
    console: Console,
    stats: Stats,
    skipped: u64,
    now: Time,
}

impl Machine {
    pub fn new(core: Core, platform: Box<dyn Platform>) -> Self {
        Self {
            core,
            platform,
            start: Start::Boot,
            cut_at: u64::MAX,
        }
    }

    /// Runs the part that every seed shares, and keeps a snapshot so that [`Self::run`] can be
    /// called many times. Later hooks see nothing of that part.
    pub fn prepare(&mut self, hooks: &mut Hooks) {
        if !matches!(self.start, Start::Boot) {
            return;
        }
        self.start = match self.run_unseeded(hooks, Instant::now()) {
            Ok(()) => Start::Snapshot(Box::new(self.take_snapshot())),
            Err(end) => Start::Ended(self.finish(end, hooks)),
        };
    }

    /// Runs one seed. Without [`Self::prepare`], a machine can do that only once.
    pub fn run(&mut self, seed: u64, hooks: &mut Hooks) -> End {
        let started = Instant::now();
        let ready = match &self.start {
            Start::Ended(end) => return end.clone(),
            Start::Boot => self.run_unseeded(hooks, started),
            Start::Snapshot(_) => {
                self.restore(hooks);
                Ok(())
            }
        };
        let end = ready.err().unwrap_or_else(|| {
            self.core.seed(seed);
            let cut = self.core.settings.cut.unwrap_or(u64::MAX);
            self.cut_at = self.stats().instructions.saturating_add(cut);
            (self.core.fabric.code).mark(hooks.fences.iter().map(|fence| fence.pc));
            loop {
                if let Err(end) = self.take_turns(hooks, started) {
                    break end;
                }
            }
        });
        let end = self.finish(end, hooks);
        if matches!(self.start, Start::Boot) {
            self.start = Start::Ended(end.clone());
        }
        end
    }

    /// The counts of the latest run, without the instructions that it did not have to execute.
    pub fn seeded_stats(&self) -> Stats {
        let mut stats = self.stats();
        stats.instructions -= match &self.start {
            Start::Snapshot(snapshot) => snapshot.stats.instructions,
            Start::Boot | Start::Ended(_) => stats.instructions,
        };
        stats
    }

    /// The counts of the latest run.
    pub fn stats(&self) -> Stats {
        self.core.fabric.stats
    }

    /// What all runs so far have covered.
    pub fn coverage(&self) -> &Coverage {
        &self.core.fabric.coverage
    }

    fn run_unseeded(&mut self, hooks: &mut Hooks, started: Instant) -> Result<(), End> {
        self.core.fabric.observed = hooks.wants_events();
        self.announce_threads();
        // A guide counts from the snapshot, whether or not one is taken.
        let guide = hooks.guide.take();
        let turns = self.take_turns(hooks, started);
        hooks.guide = guide;
        turns?;
        self.core.fence_all();
        hooks.deliver(&mut self.core.fabric.events, &*self.platform)
    }

    /// Lets the observers see the last events. Their complaint outranks the guest's own end.
    fn finish(&mut self, end: End, hooks: &mut Hooks) -> End {
        if matches!(end, End::Error(_)) {
            return end;
        }
        let finished = hooks
            .deliver(&mut self.core.fabric.events, &*self.platform)
            .and_then(|()| {
                let mut observers = hooks.observers.iter_mut();
                observers.try_for_each(|observer| observer.finish().map_err(End::Error))
            });
        finished.err().unwrap_or(end)
    }

    /// Runs until the guest asks for its seed, or ends.
    fn take_turns(&mut self, hooks: &mut Hooks, started: Instant) -> Result<(), End> {
        let (mut hart, mut turn_ends, mut rounds) = (0, 0, 0u32);
        self.core.fabric.switch = true;
        while !self.core.wants_seed() {
            rounds = rounds.wrapping_add(1);
            let allowed =
                self.steps_allowed(hooks, (rounds % CLOCK_INTERVAL == 0).then_some(started))?;
            let steps = self.core.fabric.stats.instructions;
            if self.core.fabric.has_overdue() {
                self.core.perform_overdue();
            }
            if steps >= turn_ends {
                self.core.fabric.turns.wake_all();
                self.core.fabric.storms.cool();
            }
            if steps >= turn_ends || self.core.fabric.switch || !self.core.is_running(hart) {
                let fabric = &mut self.core.fabric;
                let Some(next) = fabric.turns.pick(self.core.running, hart, steps) else {
                    self.nobody_can_run()?;
                    continue;
                };
                fabric.stats.switches += u64::from(next != hart);
                let quantum = fabric.turns.quantum(steps, &fabric.storms);
                (hart, turn_ends) = (next, steps.saturating_add(quantum));
            }
            self.poll(hart)?;
            self.core.fabric.switch = false;
            if self.core.is_running(hart) && !self.core.wants_seed() {
                let budget = self.core.paces[hart]
                    .slice()
                    .min(turn_ends - steps)
                    .min(allowed);
                self.run_slice(hart, budget, hooks)?;
            }
            hooks.deliver(&mut self.core.fabric.events, &*self.platform)?;
        }
        Ok(())
    }

    fn run_slice(&mut self, hart: HartId, budget: u64, hooks: &mut Hooks) -> Result<(), End> {
        let fabric = &mut self.core.fabric;
        let whim = fabric.turns.whim(fabric.progress(), &fabric.storms);
        let mut slice = Slice {
            core: &mut self.core,
            platform: &mut *self.platform,
            hooks,
            hart,
            budget: budget as i64,
        };
        if let Some(occasion) = whim {
            slice.core.fabric.storms.provoke(occasion);
        }
        if whim.is_some() || slice.core.takes_probe(hart) {
            slice.stride().keep_window_open();
        }
        slice.run()?;
        self.core.sample(hart);
        if self.core.fabric.attention {
            self.poll(hart)?;
        }
        Ok(())
    }

    fn poll(&mut self, hart: HartId) -> Result<(), End> {
        self.core.fabric.attention = false;
        self.platform.poll(&mut self.core, hart)
    }

    /// Ends the run at a limit, or tells how many more instructions it may take.
    #[inline]
    fn steps_allowed(&self, hooks: &Hooks, clock: Option<Instant>) -> Result<u64, End> {
        let (settings, fabric) = (&self.core.settings, &self.core.fabric);
        match fabric.console.failure() {
            Some(ErrorKind::BrokenPipe) => {
                return Err(End::Signal {
                    number: SIGPIPE,
                    thread: 0,
                });
            }
            Some(kind) => {
                return Err(End::Error(format!(
                    "cannot write the guest's output: {kind}"
                )));
            }
            None => {}
        }
        if hooks.stop.is_some_and(|stop| stop.load(Ordering::Relaxed)) {
            return Err(End::Interrupted);
        }
        if clock
            .zip(settings.timeout)
            .is_some_and(|(start, limit)| start.elapsed() >= limit)
        {
            return Err(End::Timeout);
        }
        let limit = settings.max_steps.unwrap_or(u64::MAX).min(self.cut_at);
        match limit.saturating_sub(fabric.stats.instructions) {
            0 if limit == self.cut_at => Err(End::Cut),
            0 => Err(End::StepLimit),
            allowed => Ok(allowed),
        }
    }

    /// Every hart is parked or waiting. Buffers drain, an entry at a time, before time skips or a
    /// deadlock is declared.
    fn nobody_can_run(&mut self) -> Result<(), End> {
        let core = &mut self.core;
        let buffering = (core.harts.iter()).filter(|hart| hart.buffer.live() != 0);
        let buffering = buffering.fold(0, |set, hart| set | 1 << hart.id);
        if let Some(hart) = core.fabric.turns.pick_from(buffering) {
            let buffer = &core.harts[hart].buffer;
            let ready = slots(buffer.live()).filter(|&slot| buffer.is_ready(slot));
            let ready = ready.fold(0, |set, slot| set | 1 << slot);
            let slot = match core.fabric.turns.releases_youngest() {
                true => buffer.youngest(ready),
                false => core.fabric.turns.pick_from(ready),
            };
            core.force(hart, slot.map_or(u64::MAX, |slot| 1 << slot));
            return if core.fabric.attention {
                self.poll(hart)
            } else {
                Ok(())
            };
        }
        core.fabric.turns.wake_all();
        if core.running == 0 {
            if core.fabric.attention {
                return self.poll(0);
            }
            // Waking takes a step, so that limits end a guest that does nothing else.
            core.fabric.stats.instructions += 1;
            return self.platform.idle(core);
        }
        if core.is_stuck() {
            let next = self.platform.next_event(core).ok_or(End::Deadlock)?;
            core.skip_to(next);
        }
        Ok(())
    }

    fn take_snapshot(&mut self) -> Snapshot {
        let (core, platform) = (&mut self.core, self.platform.duplicate());
        core.fabric.ram.take_snapshot();
        Snapshot {
            platform,
            harts: core.harts.clone(),
            threads: core.threads.clone(),
            running: core.running,
            alone: core.fabric.storms.alone,
            devices: core.fabric.devices.clone(),
            console: core.fabric.console.clone(),
            stats: core.fabric.stats,
            skipped: core.fabric.skipped,
            now: core.fabric.history.now(),
        }
    }

    fn restore(&mut self, hooks: &Hooks) {
        let Start::Snapshot(snapshot) = &self.start else {
            return;
        };
        self.platform = snapshot.platform.duplicate();
        let core = &mut self.core;
        core.harts.clone_from(&snapshot.harts);
        core.threads.clone_from(&snapshot.threads);
        core.running = snapshot.running;
        core.set_alone(snapshot.alone);
        let fabric = &mut core.fabric;
        fabric.devices.clone_from(&snapshot.devices);
        fabric.console.clone_from(&snapshot.console);
        (fabric.stats, fabric.skipped) = (snapshot.stats, snapshot.skipped);
        (fabric.watched_store, fabric.attention) = (None, false);
        fabric.history.rewind(snapshot.now);
        fabric.ram.restore(|frame, contents| {
            fabric.code.detach(frame, contents);
        });
        fabric.events.clear();
        fabric.uncommitted.clear();
        fabric.observed = hooks.wants_events();
        self.announce_threads();
    }

    fn announce_threads(&mut self) {
        for hart in 0..self.core.harts.len() {
            if let Some(thread) = self.core.threads[hart] {
                self.core.emit(Event::Switch { hart, thread });
            }
        }
    }
}

impl Core {
    pub(super) fn wants_seed(&self) -> bool {
        matches!(self.fabric.seeding, Seeding::Requested)
    }
}
