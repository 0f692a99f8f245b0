//! The loop that asks the policy what happens next, and does it.

use super::bus::Seeding;
use super::output::{AccessLog, Coverage};
use super::slice::Slice;
use super::{ClockRate, Core, End, Hooks, Platform, Stats};
use crate::event::{Event, HartId};
use crate::rvwmo::slots;
use crate::sched::{Action, Choice, Policy, Progress, SliceStart, View};
use std::io::ErrorKind;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// How many times round the loop between looks at the host's clock.
const CLOCK_INTERVAL: u32 = 256;

/// The signal of a guest whose output nobody reads.
const SIGPIPE: u8 = 13;

/// Where a run pauses. It goes on from there as if it had not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    End,
    /// Just when this many instructions have run.
    Step(u64),
    /// At the end of a slice from this step on, which costs nothing to find.
    After(u64),
    /// The same once every buffer is empty, so that an observer can join.
    Drained(u64),
}

pub struct Machine {
    pub core: Core,
    pub platform: Box<dyn Platform>,
    /// The host time that the run has taken since it was started or restored.
    elapsed: Duration,
}

impl Machine {
    pub fn new(core: Core, platform: Box<dyn Platform>) -> Self {
        Self {
            core,
            platform,
            elapsed: Duration::ZERO,
        }
    }

    /// Runs the part that every seed shares, until the guest asks for its seed or ends.
    pub fn run_unseeded(&mut self, hooks: &mut Hooks) -> Result<(), End> {
        self.advance(Until::End, hooks)?;
        self.core.fence_all();
        self.deliver(hooks)?;
        self.core.forget_start();
        Ok(())
    }

    /// Starts the part that depends on the seed, which decides the guest's own randomness.
    pub fn seed(&mut self, seed: u64, policy: impl FnOnce(Progress) -> Box<dyn Policy>) {
        self.core.seed(seed);
        let start = self.core.bus.state.progress();
        self.change_policy(|_| policy(start));
        let Core { bus, settings, .. } = &mut self.core;
        let is_stale = settings.allows_stale_fetch() && bus.choose(Choice::FetchesOldCode) != 0;
        bus.memory.change_icaches(|it| it.are_enabled = is_stale);
    }

    pub fn policy(&self) -> &dyn Policy {
        &*self.core.bus.state.search.policy
    }

    /// The new policy goes on from the present turn.
    pub fn change_policy(&mut self, change: impl FnOnce(Box<dyn Policy>) -> Box<dyn Policy>) {
        let state = &mut self.core.bus.state;
        state.search.policy = change(state.search.policy.clone());
        state.turns.alarm = state.search.policy.alarm();
        self.core.bus.memory.code_mut().cool();
    }

    /// Runs until it pauses, or the guest asks for its seed. `Err` is the run's end, which
    /// [`Self::finish`] should get.
    pub fn advance(&mut self, until: Until, hooks: &mut Hooks) -> Result<(), End> {
        self.attach(hooks);
        let started = self.core.settings.timeout.map(|_| Instant::now());
        let paused = self.take_turns(until, started, hooks);
        self.elapsed += started.map_or(Duration::ZERO, |it| it.elapsed());
        paused
    }

    /// Lets the observers see the last events. Their complaint outranks the guest's own end.
    pub fn finish(&mut self, end: End, hooks: &mut Hooks) -> End {
        self.core.bus.memory.assert_invariants();
        let end = self.core.console().judge(end);
        if matches!(end, End::Error(_)) {
            return end;
        }
        self.core.commit();
        let finished = self.deliver(hooks).and_then(|()| {
            let mut observers = hooks.observers.iter_mut();
            observers.try_for_each(|observer| observer.finish().map_err(End::Error))
        });
        finished.err().unwrap_or(end)
    }

    /// The counts of the run so far, from its first instruction.
    pub fn stats(&self) -> Stats {
        self.core.bus.state.clock.stats
    }

    pub fn steps(&self) -> u64 {
        self.core.bus.state.clock.steps()
    }

    /// How many instructions have run since the seed came.
    pub fn seeded_steps(&self) -> u64 {
        match &self.core.bus.state.seeding {
            Seeding::Seeded(seeded) => self.steps() - seeded.at,
            _ => 0,
        }
    }

    /// How many of the program's own loads, stores and atomics have run since then.
    pub fn own_sites(&self) -> u64 {
        self.core.bus.state.search.profile.own_sites()
    }

    /// Those, and some of the runtime's.
    pub fn sites(&self) -> impl Iterator<Item = crate::site::Site> {
        self.core.bus.state.search.profile.sites()
    }

    /// The physical pages that have been stored to since then, and used by more than one hart.
    pub fn shared_pages(&self) -> impl Iterator<Item = u64> {
        self.core.bus.memory.shared_pages()
    }

    /// What all runs so far have covered.
    pub fn coverage(&self) -> &Coverage {
        &self.core.bus.output.coverage
    }

    /// Starts or ends a log, which changes no run.
    pub fn set_log(&mut self, log: Option<AccessLog>) -> Option<AccessLog> {
        if log.is_some() {
            (0..self.core.harts.len()).for_each(|hart| self.core.flush_translations(hart));
        }
        std::mem::replace(&mut self.core.bus.output.log, log)
    }

    /// The next hooks have seen nothing of this run.
    pub(super) fn restart_hooks(&mut self) {
        self.elapsed = Duration::ZERO;
        self.core.bus.output.events = Default::default();
    }

    fn attach(&mut self, hooks: &Hooks) {
        let bus = &mut self.core.bus;
        let fences = hooks.fences.iter().filter(|_| bus.state.is_seeded());
        bus.memory.code_mut().mark(fences.map(|fence| fence.pc));
        let (events, threads) = (&mut bus.output.events, &bus.state.threads);
        if !std::mem::replace(&mut events.are_wanted, hooks.wants_events()) {
            for hart in slots(threads.named) {
                let thread = threads.on_hart[hart];
                events.emit(|| Event::Switch { hart, thread });
            }
        }
    }

    fn deliver(&mut self, hooks: &mut Hooks) -> Result<(), End> {
        hooks.deliver(&mut self.core.bus.output.events.pending, &*self.platform)
    }

    fn take_turns(
        &mut self,
        until: Until,
        started: Option<Instant>,
        hooks: &mut Hooks,
    ) -> Result<(), End> {
        let (limit, end) = self.step_limit();
        let pause = match until {
            Until::Step(step) => step.min(limit),
            _ => limit,
        };
        let mut rounds = 0u32;
        while self.steps() < pause {
            if !self.core.bus.state.turns.is_in_slice {
                let is_there = match until {
                    Until::After(step) => self.steps() >= step,
                    Until::Drained(step) => self.steps() >= step && !self.core.is_buffering(),
                    Until::End | Until::Step(_) => false,
                };
                if is_there || self.core.wants_seed() {
                    return Ok(());
                }
                rounds = rounds.wrapping_add(1);
                self.check_host(hooks, started.filter(|_| rounds % CLOCK_INTERVAL == 1))?;
                let steps = self.steps();
                self.core.console_mut().check(steps)?;
                self.begin_slice()?;
            }
            if self.core.bus.state.turns.is_in_slice {
                self.run_slice(pause, hooks)?;
            }
            self.deliver(hooks)?;
        }
        match self.steps() >= limit {
            true => Err(end),
            false => Ok(()),
        }
    }

    /// The step at which the run is ended, and as what.
    fn step_limit(&self) -> (u64, End) {
        let settings = &self.core.settings;
        let cut = match (&self.core.bus.state.seeding, settings.cut) {
            (Seeding::Seeded(seeded), Some(cut)) => seeded.at.saturating_add(cut),
            _ => u64::MAX,
        };
        match settings.max_steps {
            Some(steps) if steps < cut => (steps, End::StepLimit),
            _ => (cut, End::Cut),
        }
    }

    /// Ends the run for the host's reasons.
    #[inline]
    fn check_host(&self, hooks: &Hooks, clock: Option<Instant>) -> Result<(), End> {
        let is_late = |(start, limit): (Instant, _)| self.elapsed + start.elapsed() >= limit;
        match self.core.console().failure() {
            Some(ErrorKind::BrokenPipe) => Err(End::Signal {
                number: SIGPIPE,
                thread: 0,
            }),
            Some(kind) => Err(End::Error(format!(
                "cannot write the guest's output: {kind}"
            ))),
            None if hooks.stop.is_some_and(|it| it.load(Ordering::Relaxed)) => {
                Err(End::Interrupted)
            }
            None if clock.zip(self.core.settings.timeout).is_some_and(is_late) => Err(End::Timeout),
            None => Ok(()),
        }
    }

    /// Starts a slice, unless the policy or the platform has something else to do first.
    fn begin_slice(&mut self) -> Result<(), End> {
        if self.core.bus.state.clock.has_overdue() {
            self.core.perform_overdue();
        }
        let (steps, turns) = (self.steps(), &self.core.bus.state.turns);
        let is_over = turns.is_over || steps >= turns.ends.min(turns.alarm);
        if is_over || !self.core.is_running(turns.hart) {
            let action = self.ask_policy();
            if !self.act(action)? {
                self.core.bus.state.turns.is_over = true;
                return Ok(());
            }
        }
        let hart = self.core.bus.state.turns.hart;
        self.poll(hart)?;
        self.core.bus.state.turns.is_over = false;
        if !self.core.is_running(hart) || self.core.wants_seed() {
            return Ok(());
        }
        let may_spin = self.core.cpu(hart).may_spin_unseen();
        let is_buffering = may_spin && self.core.is_buffering();
        let mut stepper = self.core.stepper(hart, &*self.platform);
        let (is_tracked, cpu) = (stepper.cpu.is_tracked(), &mut stepper.cpu);
        cpu.bus.memory.begin_slice(hart);
        let state = &mut cpu.bus.state;
        let progress = Progress {
            steps,
            ..state.progress()
        };
        let is_alone = progress.alone && state.clock.rate == ClockRate::NORMAL;
        state.turns.budget = cpu
            .status
            .spin
            .slice(is_alone)
            .min(state.turns.ends - steps) as i64;
        state.turns.is_in_slice = true;
        let slice = SliceStart {
            hart,
            is_tracked,
            may_spin,
            is_buffering,
            progress,
        };
        match state.search.policy.begin_slice(&slice) {
            Some(tracking) => stepper.track(tracking),
            None if !is_tracked => cpu.make_quiescent(),
            None => {}
        }
        Ok(())
    }

    /// Runs the slice to its end, or as far as step `pause`.
    fn run_slice(&mut self, pause: u64, hooks: &mut Hooks) -> Result<(), End> {
        let (hart, alarm) = (
            self.core.bus.state.turns.hart,
            self.core.bus.state.turns.alarm,
        );
        let mut slice = Slice {
            core: &mut self.core,
            platform: &mut *self.platform,
            hooks,
            hart,
        };
        if !slice.run(pause.min(alarm))? && self.steps() < alarm {
            return Ok(());
        }
        let mut cpu = self.core.cpu(hart);
        cpu.commit();
        cpu.sample();
        cpu.bus.state.turns.is_in_slice = false;
        match cpu.bus.state.turns.needs_poll {
            true => self.poll(hart),
            false => Ok(()),
        }
    }

    fn poll(&mut self, hart: HartId) -> Result<(), End> {
        self.core.bus.state.turns.needs_poll = false;
        self.platform.poll(&mut self.core, hart)
    }

    fn ask_policy(&mut self) -> Action {
        let is_focused = self.core.bus.state.search.focus.is_some();
        let stuck = if is_focused {
            self.core.stuck_harts()
        } else {
            0
        };
        let (now, state) = (self.core.bus.memory.now(), &mut self.core.bus.state);
        let (progress, turns) = (state.progress(), &mut state.turns);
        let expired = progress.steps >= turns.ends;
        if expired {
            turns.wake_all();
            turns.ends = u64::MAX;
        }
        let action = state.search.policy.next(&View {
            harts: &self.core.harts,
            threads: &state.threads.on_hart,
            running: turns.running(),
            waiting: turns.waiting(),
            stuck,
            previous: turns.hart,
            expired,
            progress,
            now,
            nanos: state.clock.nanos(),
            stale_loads: state.clock.stats.early_loads,
        });
        turns.alarm = state.search.policy.alarm().max(progress.steps + 1);
        action
    }

    /// Tells whether a turn has begun.
    fn act(&mut self, action: Action) -> Result<bool, End> {
        let core = &mut self.core;
        let mut polled = core.bus.state.turns.hart;
        match action {
            Action::Run { hart, steps } => {
                let (clock, turns) = (&mut core.bus.state.clock, &mut core.bus.state.turns);
                clock.stats.switches += u64::from(hart != turns.hart);
                (turns.hart, turns.ends) = (hart, clock.steps().saturating_add(steps.max(1)));
                return Ok(true);
            }
            Action::Perform { hart, entries } => {
                core.cpu(hart).force(entries);
                polled = hart;
            }
            Action::Wait { nanos } => {
                let next = self.platform.next_event(core);
                if let Some(next) = next.filter(|it| it.saturating_sub(core.nanos()) <= nanos) {
                    core.skip_to(next);
                    core.bus.state.turns.needs_poll = true;
                }
            }
            Action::Idle => self.idle()?,
            Action::Focus(sites) => core.focus(Some(sites), false),
            Action::Hasten => core.bus.memory.allow_direct_stores(),
            Action::Unfocus { forget } => core.focus(None, forget),
        }
        if self.core.bus.state.turns.needs_poll {
            self.poll(polled)?;
        }
        Ok(false)
    }

    /// Buffers drain before time skips or a deadlock is declared, whatever the policy thinks.
    fn idle(&mut self) -> Result<(), End> {
        let core = &mut self.core;
        core.bus.state.turns.wake_all();
        if core.is_buffering() {
            core.drain_all();
        } else if core.bus.state.turns.running() != 0 {
            if core.stuck_harts() == core.bus.state.turns.running() {
                let next = self.platform.next_event(core).ok_or(End::Deadlock)?;
                core.skip_to(next);
            }
        } else if !core.bus.state.turns.needs_poll {
            // Waking takes a step, so that limits end a guest that does nothing else.
            core.bus.state.clock.stats.instructions += 1;
            self.platform.idle(core)?;
        }
        Ok(())
    }
}
