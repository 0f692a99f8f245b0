//! All that lies between the harts, as the ordering engine sees it.

use super::memory::Memory;
use super::output::{AccessLog, Coverage, Events};
use super::turns::Turns;
use super::{Console, Stats, Stream};
use crate::devices::Devices;
use crate::event::{AccessId, AccessKind, Event, HartId};
use crate::rvwmo::{Config, History, Request, Time, World};
use crate::sched::{Choice, Dice, Policy, Profile, Progress};
use crate::site::Site;

pub(super) struct Bus {
    pub config: Config,
    pub memory: Memory,
    pub state: State,
    pub output: Output,
    /// What the loads being performed may do. It is set before each batch of them.
    pub loads: Loads,
}

/// The state of a machine apart from its harts, its memory and its platform.
#[derive(Clone)]
pub(super) struct State {
    pub clock: Clock,
    pub turns: Turns,
    pub search: Search,
    pub seeding: Seeding,
    pub io: Io,
    pub threads: Threads,
    /// Counts what could end a spin, other than a changed value. See [`Bus::activity`].
    disturbances: u64,
}

#[derive(Clone, Default)]
pub(super) struct Clock {
    pub stats: Stats,
    pub rate: super::ClockRate,
    /// Virtual nanoseconds that passed with no instruction running.
    pub skipped: u64,
    /// No held access of any hart is due before this step.
    pub next_due: u64,
}

#[derive(Clone)]
pub(super) struct Search {
    pub policy: Box<dyn Policy>,
    pub profile: Profile,
    /// During a [focus](crate::sched::Action::Focus), its sites.
    pub focus: Option<Vec<Site>>,
}

#[derive(Clone)]
pub(super) enum Seeding {
    Unseeded,
    Requested,
    Seeded(Box<Seeded>),
}

#[derive(Clone)]
pub(super) struct Seeded {
    /// The step at which the seed came.
    pub at: u64,
    /// The guest's own randomness.
    pub dice: Dice,
    /// Under `nmca`, a hart's sibling is its own number with these bits flipped.
    pub sibling_bits: usize,
}

#[derive(Clone, Default)]
pub(super) struct Io {
    pub devices: Option<Devices>,
    pub console: Console,
    /// The platform is polled after each store to this doubleword, and told whose it was.
    pub watched: Option<u64>,
    pub watched_store: Option<HartId>,
}

#[derive(Clone)]
pub(super) struct Threads {
    /// The Linux thread on each hart, or else its own number.
    pub on_hart: Vec<u32>,
    /// The harts that have had a Linux thread.
    pub named: u64,
    /// The harts whose thread can meet no other in memory.
    pub alone: u64,
}

#[derive(Default)]
pub(super) struct Output {
    pub events: Events,
    pub coverage: Coverage,
    pub log: Option<AccessLog>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Loads {
    pub may_be_early: bool,
    /// The load that its hart is spinning on, which reads the newest value so that the spin ends.
    pub spinning: Option<Site>,
}

impl State {
    pub fn new(harts: usize, rate: super::ClockRate, console: Console) -> Self {
        Self {
            clock: Clock {
                rate,
                ..Clock::default()
            },
            turns: Turns::new(),
            search: Search {
                policy: Box::new(crate::sched::Random::in_order()),
                profile: Profile::default(),
                focus: None,
            },
            seeding: Seeding::Unseeded,
            io: Io {
                console,
                ..Io::default()
            },
            threads: Threads {
                on_hart: (0..harts as u32).collect(),
                named: 0,
                alone: 0,
            },
            disturbances: 0,
        }
    }

    #[inline(always)]
    pub fn progress(&self) -> Progress {
        Progress {
            steps: self.clock.stats.instructions,
            tracked: self.clock.stats.tracked_instructions,
            alone: self.threads.alone >> self.turns.hart & 1 != 0,
        }
    }

    #[inline]
    pub fn is_seeded(&self) -> bool {
        matches!(self.seeding, Seeding::Seeded(_))
    }
}

impl Clock {
    #[inline(always)]
    pub fn steps(&self) -> u64 {
        self.stats.instructions
    }

    pub fn nanos(&self) -> u64 {
        self.rate.nanos(self.steps()).saturating_add(self.skipped)
    }

    #[inline(always)]
    pub fn has_overdue(&self) -> bool {
        self.steps() >= self.next_due
    }

    /// The step at which an access that is held for `hold` instructions falls due.
    #[inline(always)]
    pub fn due_after(&mut self, hold: u64) -> u64 {
        if hold == 0 {
            return 0;
        }
        let due = self.steps().saturating_add(hold);
        self.next_due = self.next_due.min(due);
        due
    }

    #[inline(always)]
    pub fn count_hold(&mut self, kind: AccessKind) {
        self.stats.late_stores += u64::from(kind.writes());
        self.stats.late_loads += u64::from(!kind.writes());
    }
}

impl Bus {
    /// Stands still for as long as a loop that found nothing new would find nothing again.
    ///
    /// A hart's loop depends on its own registers, on memory, and on whatever else it meets: the
    /// platform, a device, or an outcome that is the policy's to choose. Each way to those calls
    /// [`Self::disturb`].
    #[inline(always)]
    pub fn activity(&self) -> u64 {
        // Translated code may count many changes as one, so even one must exceed a disturbance.
        2 * self.memory.changes() + self.state.disturbances
    }

    #[inline(always)]
    pub fn disturb(&mut self) {
        self.state.disturbances += 1;
    }

    #[inline(always)]
    pub fn choose(&mut self, choice: Choice) -> u64 {
        self.state.search.policy.choose(choice)
    }

    /// The devices, for an access that the platform must hear of.
    fn devices(&mut self) -> Option<&mut Devices> {
        self.disturb();
        self.state.turns.needs_poll = true;
        self.state.io.devices.as_mut()
    }
}

impl World for Bus {
    #[inline]
    fn config(&self) -> &Config {
        &self.config
    }

    #[inline]
    fn history(&mut self) -> &mut History {
        self.memory.history_mut()
    }

    #[inline(always)]
    fn read(&self, word: u64) -> u64 {
        self.memory.read(word)
    }

    #[inline]
    fn write(&mut self, word: u64, value: u64) {
        if self.memory.write(word, value) {
            self.state.turns.wake_all();
        }
    }

    #[inline(always)]
    fn before_store(&mut self, hart: HartId, store: &Request, word: u64) {
        self.memory.keep_old_code(hart, store, word);
    }

    #[inline(always)]
    fn claim(&mut self, hart: HartId, word: u64, write: bool) -> Time {
        if write && self.state.io.watched == Some(word) {
            self.state.io.watched_store = Some(hart);
            self.state.turns.needs_poll = true;
        }
        self.memory.claim(hart, word, write)
    }

    fn device_load(&mut self, physical: u64, size: u8) -> u64 {
        let nanos = self.state.clock.nanos();
        (self.devices()).map_or(0, |devices| devices.load(physical, size, nanos))
    }

    fn device_store(&mut self, physical: u64, size: u8, value: u64) {
        self.state.turns.wake_all();
        let (nanos, mut output) = (self.state.clock.nanos(), Vec::new());
        if let Some(devices) = self.devices() {
            devices.store(physical, size, value, nanos, &mut output);
        }
        if !output.is_empty() {
            self.state.io.console.write(Stream::Out, &output);
        }
    }

    #[inline]
    fn allows_early_load(&self) -> bool {
        self.loads.may_be_early
    }

    fn choose_version(&mut self, site: Site, count: usize) -> usize {
        match self.loads.spinning == Some(site) {
            true => 0,
            false => (self.choose(Choice::Version { site, count }) as usize).min(count - 1),
        }
    }

    #[inline(always)]
    fn choose_time(&mut self, load: AccessId) -> Option<Time> {
        (self.state.search.focus.is_some()).then(|| self.choose(Choice::LoadTime(load)))
    }

    fn read_stale(&mut self) {
        self.state.clock.stats.early_loads += 1;
        self.disturb();
    }

    fn sibling(&self, hart: HartId) -> Option<HartId> {
        match &self.state.seeding {
            Seeding::Seeded(seeded) => Some(hart ^ seeded.sibling_bits),
            _ => None,
        }
    }

    fn left_buffer(&mut self, hart: HartId, store: &Request) {
        (self.state.search.profile).publish(store.place.physical, hart);
    }

    #[inline]
    fn reordered(&mut self, earlier: impl IntoIterator<Item = Site>, later: Site) {
        /// A site that has made this many transfers is looked at only once in so many.
        const BUSY: u32 = 64;
        const MAX_PAIRS: usize = 1 << 20;
        let transfers = |site: Site| self.state.search.profile.counts(site).transfers;
        let is_wanted = |count: u32| count != 0 && (count < BUSY || count.is_multiple_of(BUSY));
        if is_wanted(transfers(later)) && self.output.coverage.reordered_pairs.len() < MAX_PAIRS {
            let is_shared = |site: &Site| transfers(*site) != 0;
            let pairs = earlier.into_iter().filter(is_shared).map(|it| (it, later));
            self.output.coverage.reordered_pairs.extend(pairs);
        }
    }

    #[inline(always)]
    fn emit(&mut self, event: impl FnOnce() -> Event) {
        self.output.events.emit(event);
    }
}
