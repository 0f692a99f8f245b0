//! When storms start, and what happens to the accesses in them.

use super::dice::{ALWAYS, Chance, keyed_chance, mix};
use super::sites::Sites;
use super::strategy::Selection;
use super::{Dice, Strategy};
use crate::memory::Contact;

/// The steady rate of storms halves once a run has lasted this long, and goes on falling to
/// [`THINNEST`]. A long run repeats itself, and its new sites still get their storms.
const THINNING_STEPS: u64 = 1 << 20;
const THINNEST: u64 = 16;

/// What a window does with one access.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decision {
    /// For how many instructions to hold it back.
    pub hold: u64,
    /// Whether another hart goes next.
    pub switch: bool,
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
        }
    }

    pub fn start(&mut self, seed: u64, strategy: Strategy, steps: u64) {
        self.strategy = strategy;
        self.dice = Dice::new(seed, strategy.key);
        self.sites.reset();
        self.heat = 0;
        self.opening_storm_ends = steps.saturating_add(strategy.opening_storm);
        self.started = steps;
    }

    pub fn strategy(&self) -> &Strategy {
        &self.strategy
    }

    /// Whether direct accesses of this site no longer interest the scheduler.
    #[inline]
    pub fn is_warm(&self, pc: u64) -> bool {
        self.sites.get(pc).runs >= self.strategy.cold_runs
    }

    /// Whether this site has carried news between harts.
    #[inline]
    pub fn is_shared(&self, pc: u64) -> bool {
        self.sites.get(pc).news != 0
    }

    /// Counts an access, and tells whether its site calls for a storm. `dull` tells whether the
    /// site is less worth one, and is asked only when that matters.
    #[inline]
    pub fn provokes(
        &mut self,
        pc: u64,
        contact: Contact,
        steps: u64,
        dull: impl FnOnce() -> bool,
    ) -> Option<u64> {
        let strategy = &self.strategy;
        let site = self.sites.count(pc, contact == Contact::News);
        let (rate, times) = match contact {
            Contact::News => (strategy.shared, site.news),
            Contact::Private | Contact::Possible if site.runs <= strategy.cold_runs => {
                (strategy.cold, site.runs)
            }
            Contact::Private => return None,
            Contact::Possible | Contact::Repeat => (strategy.shared / 2, site.runs),
        };
        let occasion = mix(strategy.key ^ pc, u64::from(site.runs));
        let roll = occasion >> 48;
        let age = ((steps - self.started) / THINNING_STEPS + 1).min(THINNEST);
        let provoked =
            roll * u64::from(times) < u64::from(rate) || roll * age < u64::from(strategy.steady);
        (provoked && (occasion % 8 == 0 || !dull())).then_some(occasion)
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
        let shared = self.heat != 0 && contact != Contact::Private;
        self.heat -= u32::from(shared);
        shared || self.is_opening(steps)
    }

    /// Whether the run is still in a first storm that takes in every access.
    #[inline]
    pub fn is_opening(&self, steps: u64) -> bool {
        steps < self.opening_storm_ends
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
    #[inline]
    pub fn decide(&mut self, pc: u64, store: bool, contact: Contact) -> Decision {
        let switch = match contact {
            Contact::Private => self.strategy.switch / 4,
            _ => self.strategy.switch,
        };
        Decision {
            hold: self.hold(pc, store),
            switch: self.dice.chance(switch),
        }
    }

    /// For how many instructions to hold back an access of this site.
    #[inline]
    pub fn hold(&mut self, pc: u64, store: bool) -> u64 {
        let late = if store {
            self.strategy.late_stores
        } else {
            self.strategy.late_loads
        };
        match self.selects(late, pc) {
            true => self
                .dice
                .magnitude(self.strategy.hold / 2, self.strategy.hold),
            false => 0,
        }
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

    /// Whether a hart that needs a held access lets others run before it is performed.
    pub fn switches_at_stall(&mut self) -> bool {
        self.dice.chance(ALWAYS * 3 / 4)
    }

    /// For how many instructions a hart that switches in a window stays away.
    pub fn pause(&mut self) -> u64 {
        match self.dice.chance(self.strategy.pause) {
            true => self
                .dice
                .magnitude(self.strategy.hold / 2, self.strategy.hold + 1),
            false => 0,
        }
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
