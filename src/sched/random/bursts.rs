//! When bursts start, and what happens to the accesses in them.

use super::strategy::{Selection, Strategy};
use crate::isa::Class;
use crate::memory::Handover;
use crate::sched::dice::{Dice, keyed_chance, mix};
use crate::sched::{Access, Contact, Interest, Progress, SiteCounts, Tracking};
use crate::site::Site;

/// How often a site may have run, or made a transfer, and still be *rare*: it may be a bug's one chance.
const RARE: u32 = 2;

/// An LR or SC stays cold this many times as long as other sites. It marks lock-free code, and its
/// way through the engine keeps the page in view.
const RESERVATION_COLDNESS: u32 = 2048;

/// In a runtime library only a transfer can start a burst, and only one in this many does.
const RUNTIME_ODDS: u64 = 16;

/// A hart may spin unnoticed all through a delay, so delays must shrink as a run goes on. Hot sites
/// get long ones only for the first `HOT_DELAY_STEPS`, and those of rare sites halve every
/// `RARE_DELAY_STEPS`. Neither falls below `SHORT_DELAY`.
const HOT_DELAY_STEPS: u64 = 1 << 22;
const RARE_DELAY_STEPS: u64 = 1 << 25;
const SHORT_DELAY: u64 = 1 << 12;

/// A run has its full share of tracking for this many instructions. From there on the tracked ones
/// grow with the root of its length, until only one in `LEAST_SHARE` is.
const FULL_SHARE_STEPS: u128 = 1 << 22;
const LEAST_SHARE: u64 = 1024;

#[derive(Clone)]
pub(super) struct Bursts {
    strategy: Strategy,
    /// Each burst has a stream of its own, so a change to one leaves the others' choices alone.
    dice: Dice,
    /// How many more shared accesses the burst lasts.
    accesses_left: u32,
    started: Progress,
    /// The step of the latest transfer.
    last_transfer: u64,
    /// How many instructions the seeded run had taken at the latest access.
    age: u64,
    /// The latest access's site is rare.
    rare: bool,
    /// The latest access is a runtime library's, and no transfer.
    ignored: bool,
}

impl Bursts {
    pub fn new(seed: u64, strategy: Strategy, started: Progress) -> Self {
        Self {
            strategy,
            dice: Dice::new(seed, strategy.key),
            accesses_left: 0,
            started,
            last_transfer: started.steps,
            age: 0,
            rare: false,
            ignored: false,
        }
    }

    pub fn strategy(&self) -> &Strategy {
        &self.strategy
    }

    /// While no burst is in prospect, watching a contested page would only cost time: one look
    /// tells whether a rare site makes a transfer, and other sites need none.
    #[inline]
    pub fn interest(&self, class: Class, counts: SiteCounts, progress: Progress) -> Interest {
        let factor = match class {
            Class::Lr | Class::Sc => RESERVATION_COLDNESS,
            _ => 1,
        };
        Interest {
            is_warm: counts.runs >= self.strategy.cold_runs * factor,
            handover: if progress.alone || self.strategy.budget == 0 {
                Handover::AtOnce
            } else if self.is_on() || self.can_afford(progress) {
                Handover::WhenSettled
            } else if counts.transfers < RARE {
                Handover::AfterOneAccess
            } else {
                Handover::AtOnce
            },
        }
    }

    /// If this access calls for a burst, the number that picks its choices.
    #[inline(always)]
    pub fn occasion(&mut self, access: &Access) -> Option<u64> {
        let (strategy, counts, progress) = (&self.strategy, access.counts, access.progress);
        let (rate, times) = match access.contact {
            Contact::Transfer => {
                self.last_transfer = progress.steps;
                (strategy.shared, counts.transfers)
            }
            Contact::Private | Contact::Possible if counts.runs <= strategy.cold_runs => {
                (strategy.cold, counts.runs)
            }
            Contact::Private => (0, u32::MAX),
            Contact::Possible | Contact::Repeat => (strategy.shared / 4, counts.runs),
        };
        self.age = progress.steps - self.started.steps;
        self.rare = times <= RARE && !access.is_runtime;
        self.ignored = access.is_runtime && access.contact != Contact::Transfer;
        let is_worth_it = self.rare || !self.is_on() && self.can_afford(progress);
        if rate == 0 || self.ignored || progress.alone || !is_worth_it {
            return None;
        }
        let occasion = mix(strategy.key ^ access.site.bits(), u64::from(counts.runs));
        let roll = occasion >> 48;
        let starts = roll * u64::from(times) < u64::from(rate) || roll < u64::from(strategy.steady);
        (starts && (!access.is_runtime || occasion.is_multiple_of(RUNTIME_ODDS)))
            .then_some(occasion)
    }

    /// Tracking is slow, so beyond its rare sites a run gets a budget for it, and then a share.
    /// Hot sites that have had many bursts gain little by more, so in a long run the share falls.
    #[inline]
    pub fn can_afford(&self, progress: Progress) -> bool {
        let (strategy, age) = (&self.strategy, progress.steps - self.started.steps);
        let tracked = progress.tracked - self.started.tracked;
        let Some(beyond) = tracked.checked_sub(strategy.budget) else {
            return !progress.alone;
        };
        let (used, share) = (u128::from(beyond) * 2048, u128::from(strategy.share));
        let is_within_root = || used * used < share * share * u128::from(age) * FULL_SHARE_STEPS;
        !progress.alone
            && used < share * u128::from(age)
            && (beyond < age / LEAST_SHARE || is_within_root())
    }

    /// How many instructions have run since the latest transfer.
    pub fn since_transfer(&self, steps: u64) -> u64 {
        steps - self.last_transfer
    }

    pub fn is_on(&self) -> bool {
        self.accesses_left != 0
    }

    /// Starts a burst, unless one is on.
    pub fn start(&mut self, occasion: u64) {
        if !self.is_on() {
            self.dice.jump(occasion);
            self.accesses_left = self.dice.magnitude(3, self.strategy.burst.max(4)) as u32;
        }
    }

    /// Whether a burst takes in this access, which uses some of it up.
    #[inline]
    pub fn takes_in(&mut self, access: &Access) -> bool {
        let is_shared = access.contact != Contact::Private && !self.ignored;
        let taken = self.is_on() && is_shared && !access.progress.alone;
        self.accesses_left -= u32::from(taken);
        taken || self.is_opening(access.progress)
    }

    /// Whether the run is still in a first burst that takes in every access.
    #[inline]
    pub fn is_opening(&self, progress: Progress) -> bool {
        progress.steps - self.started.steps < self.strategy.opening_burst && !progress.alone
    }

    /// Lets a burst that nobody takes part in come to an end.
    pub fn decay(&mut self) {
        self.accesses_left = self.accesses_left.saturating_sub(1);
    }

    #[inline]
    pub fn tracking(&mut self, is_tracked: bool) -> Tracking {
        Tracking {
            steps: self.strategy.tracking,
            undo: match !is_tracked && self.dice.chance(self.strategy.undo) {
                true => self.dice.magnitude(0, 5) as usize,
                false => 0,
            },
        }
    }

    /// If another hart goes after a tracked access, for how many instructions this one stays away.
    #[inline(always)]
    pub fn pause(&mut self, contact: Contact) -> Option<u64> {
        let switch = match contact {
            _ if self.ignored => self.strategy.switch / 16,
            Contact::Private => self.strategy.switch / 4,
            _ => self.strategy.switch,
        };
        if self.rare && self.dice.chance(self.strategy.pause_rare) {
            Some(self.rare_delay())
        } else if !self.dice.chance(switch) {
            None
        } else if self.dice.chance(self.strategy.pause) {
            Some(self.hot_delay())
        } else {
            Some(0)
        }
    }

    /// For how many instructions to hold back an access of this site.
    #[inline]
    pub fn hold(&mut self, site: Site, store: bool) -> u64 {
        let late = if store {
            self.strategy.late_stores
        } else {
            self.strategy.late_loads
        };
        if self.rare && self.dice.chance(self.strategy.late_rare) {
            self.rare_delay()
        } else if self.selects(late, site.bits()) {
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

    /// Which of `count` versions the load at `site` reads. 0 is the newest.
    pub fn version(&mut self, site: Site, count: usize) -> usize {
        if !self.selects(self.strategy.early_loads, !site.bits()) {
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
        keyed_chance(self.strategy.key, site, selection.sites)
            || self.dice.chance(selection.accesses)
    }
}
