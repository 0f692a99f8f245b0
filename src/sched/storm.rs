//! When storms start, and what happens to the accesses in them.

use super::dice::{Chance, keyed_chance, mix};
use super::sites::Sites;
use super::strategy::Selection;
use super::{Dice, Strategy};
use crate::isa::Class;
use crate::memory::Contact;

/// How often a site may have run, or carried news, and still be *rare*: it may be a bug's one chance.
const RARE: u32 = 2;

/// An LR or SC stays cold this many times as long as other sites. It marks lock-free code, and its
/// way through the engine keeps the page in view.
const RESERVATION_COLDNESS: u32 = 2048;

/// At a dull site only news calls for a storm, and gets one time in this many.
const DULLNESS: u64 = 16;

/// How many instructions in 128 hot sites may have tracked. What they find grows at best in step
/// with this, so a share that varied with the seed would only make some runs slow.
const TRACKED_IN_128: u64 = 5;

/// A hart may spin unnoticed all through a delay, so delays must shrink as a run goes on. Hot sites
/// get long ones only for the first `HOT_DELAY_STEPS`, and those of rare sites halve every
/// `RARE_DELAY_STEPS`. Neither falls below `SHORT_DELAY`.
const HOT_DELAY_STEPS: u64 = 1 << 22;
const RARE_DELAY_STEPS: u64 = 1 << 25;
const SHORT_DELAY: u64 = 1 << 12;

/// What a window does with one access.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decision {
    /// For how many instructions to hold it back.
    pub hold: u64,
    /// If another hart goes next, for how many instructions this one stays away.
    pub leave: Option<u64>,
}

pub struct Storms {
    strategy: Strategy,
    /// Each storm has a stream of its own, so a change to one leaves the others' choices alone.
    dice: Dice,
    sites: Sites,
    /// How many more shared accesses the storm lasts.
    heat: u32,
    opening_storm_ends: u64,
    started: u64,
    /// The step at which an access last carried news.
    last_news: u64,
    /// How many instructions the seeded run had taken at the latest access.
    age: u64,
    /// The latest access's site is rare.
    rare: bool,
    /// The latest access's site is dull, and it carried no news.
    ignored: bool,
    /// Only one thread exists. Nobody could see a reordering, so none is made.
    pub alone: bool,
}

/// How far a run has come.
#[derive(Clone, Copy)]
pub struct Progress {
    pub steps: u64,
    pub tracked: u64,
}

impl Storms {
    /// No storm starts before [`Self::start`].
    pub fn new() -> Self {
        Self {
            strategy: Strategy::default(),
            dice: Dice::new(0, 0),
            sites: Sites::new(),
            heat: 0,
            opening_storm_ends: 0,
            started: 0,
            last_news: 0,
            age: 0,
            rare: false,
            ignored: false,
            alone: false,
        }
    }

    pub fn start(&mut self, seed: u64, strategy: Strategy, steps: u64) {
        self.strategy = strategy;
        self.dice = Dice::new(seed, strategy.key);
        self.sites.reset();
        self.heat = 0;
        self.opening_storm_ends = steps.saturating_add(strategy.opening_storm);
        (self.started, self.last_news, self.age) = (steps, steps, 0);
        (self.rare, self.ignored) = (false, false);
    }

    pub fn strategy(&self) -> &Strategy {
        &self.strategy
    }

    /// Whether direct accesses of this site no longer interest the scheduler.
    #[inline]
    pub fn is_warm(&self, pc: u64, class: Class) -> bool {
        let factor = match class {
            Class::Lr | Class::Sc => RESERVATION_COLDNESS,
            _ => 1,
        };
        self.sites.get(pc).runs >= self.strategy.cold_runs * factor
    }

    /// Whether this site has carried news between harts.
    #[inline]
    pub fn is_shared(&self, pc: u64) -> bool {
        self.sites.get(pc).news != 0
    }

    /// Counts an access, and tells whether its site calls for a storm. `dull` tells whether the
    /// site is less worth one.
    #[inline(always)]
    pub fn provokes(
        &mut self,
        pc: u64,
        contact: Contact,
        progress: Progress,
        dull: bool,
    ) -> Option<u64> {
        let strategy = &self.strategy;
        let site = self.sites.count(pc, contact == Contact::News, dull);
        let (rate, times) = match contact {
            Contact::News => {
                self.last_news = progress.steps;
                (strategy.shared, site.news)
            }
            Contact::Private | Contact::Possible if site.runs <= strategy.cold_runs => {
                (strategy.cold, site.runs)
            }
            Contact::Private => (0, u32::MAX),
            Contact::Possible | Contact::Repeat => (strategy.shared / 4, site.runs),
        };
        self.age = progress.steps - self.started;
        self.rare = times <= RARE && !site.dull;
        self.ignored = site.dull && contact != Contact::News;
        let is_worth_it = self.rare || self.heat == 0 && self.can_afford(progress);
        if rate == 0 || self.ignored || self.alone || !is_worth_it {
            return None;
        }
        let occasion = mix(strategy.key ^ pc, u64::from(site.runs));
        let roll = occasion >> 48;
        let provoked =
            roll * u64::from(times) < u64::from(rate) || roll < u64::from(strategy.steady);
        (provoked && (!site.dull || occasion.is_multiple_of(DULLNESS))).then_some(occasion)
    }

    /// Tracking is slow, so beyond its rare sites a run gets an allowance of it, and then a share.
    #[inline]
    pub fn can_afford(&self, progress: Progress) -> bool {
        let strategy = &self.strategy;
        let share = (progress.steps - self.started) / 128 * TRACKED_IN_128;
        !self.alone && strategy.allowance != 0 && progress.tracked < strategy.allowance + share
    }

    /// After how many accesses in a row the site at `pc` wins a contested page for direct use.
    /// While no storm is in prospect, watching the page would only cost time: one look tells
    /// whether a rare site has news, and other sites need none.
    #[inline(always)]
    pub fn patience(&self, pc: u64, progress: Progress) -> u32 {
        if self.alone {
            0
        } else if self.is_raging() || self.can_afford(progress) {
            self.strategy.patience
        } else {
            u32::from(self.sites.get(pc).news < RARE)
        }
    }

    /// For how many instructions no hart has told another anything.
    pub fn silence(&self, steps: u64) -> u64 {
        steps - self.last_news
    }

    pub fn is_raging(&self) -> bool {
        self.heat != 0
    }

    /// Starts a storm, unless one is raging.
    pub fn provoke(&mut self, occasion: u64) {
        if self.heat == 0 {
            self.dice.jump(occasion);
            self.heat = self.dice.magnitude(3, self.strategy.heat.max(4)) as u32;
        }
    }

    /// Whether a storm takes in this access, which uses some of it up.
    #[inline]
    pub fn rages(&mut self, contact: Contact, steps: u64) -> bool {
        let shared = self.heat != 0 && contact != Contact::Private && !self.ignored && !self.alone;
        self.heat -= u32::from(shared);
        shared || self.is_opening(steps)
    }

    /// Whether the run is still in a first storm that takes in every access.
    #[inline]
    pub fn is_opening(&self, steps: u64) -> bool {
        steps < self.opening_storm_ends && !self.alone
    }

    /// Lets a storm that nobody takes part in die down.
    pub fn cool(&mut self) {
        self.heat = self.heat.saturating_sub(1);
    }

    /// How many instructions a window stays open.
    pub fn window(&self) -> u32 {
        self.strategy.window
    }

    /// How many of the direct stores before a new window to take back.
    pub fn recall(&mut self) -> usize {
        match self.dice.chance(self.strategy.recall) {
            true => self.dice.magnitude(0, 5) as usize,
            false => 0,
        }
    }

    /// Decides on an access in a window.
    #[inline(always)]
    pub fn decide(&mut self, pc: u64, store: bool, contact: Contact) -> Decision {
        let switch = match contact {
            _ if self.ignored => self.strategy.switch / 16,
            Contact::Private => self.strategy.switch / 4,
            _ => self.strategy.switch,
        };
        let leave = if self.rare && self.dice.chance(self.strategy.pause_rare) {
            Some(self.rare_delay())
        } else if !self.dice.chance(switch) {
            None
        } else if self.dice.chance(self.strategy.pause) {
            Some(self.hot_delay())
        } else {
            Some(0)
        };
        let hold = self.hold(pc, store);
        Decision { hold, leave }
    }

    /// For how many instructions to hold back an access of this site.
    #[inline]
    pub fn hold(&mut self, pc: u64, store: bool) -> u64 {
        let late = if store {
            self.strategy.late_stores
        } else {
            self.strategy.late_loads
        };
        if self.rare && self.dice.chance(self.strategy.late_rare) {
            self.rare_delay()
        } else if self.selects(late, pc) {
            self.hot_delay()
        } else {
            0
        }
    }

    fn hot_delay(&mut self) -> u64 {
        let delay = (self.dice).magnitude(self.strategy.hold / 2, self.strategy.hold);
        if self.age < HOT_DELAY_STEPS {
            delay
        } else {
            delay % SHORT_DELAY + 1
        }
    }

    fn rare_delay(&mut self) -> u64 {
        let delay = (self.dice).magnitude(self.strategy.rare_hold - 4, self.strategy.rare_hold);
        let halvings = (self.age / RARE_DELAY_STEPS).min(63);
        (delay >> halvings).max(delay.min(SHORT_DELAY))
    }

    /// Which of `count` versions the load at `pc` reads. 0 is the newest.
    pub fn version(&mut self, pc: u64, count: usize) -> usize {
        if !self.selects(self.strategy.early_loads, !pc) {
            return 0;
        }
        match self.dice.below(3) {
            0 => 1,
            1 => count - 1,
            _ => 1 + self.dice.below(count - 1),
        }
    }

    /// Whether a hart that needs a held access waits until it is due, while others run.
    pub fn waits_at_stall(&mut self) -> bool {
        self.dice.chance(self.strategy.wait)
    }

    pub fn sc_fails(&mut self) -> bool {
        self.dice.chance(self.strategy.sc_failure)
    }

    #[inline]
    fn selects(&mut self, selection: Selection, site: u64) -> bool {
        let chance: Chance = selection.sites;
        keyed_chance(self.strategy.key, site, chance) || self.dice.chance(selection.accesses)
    }
}
