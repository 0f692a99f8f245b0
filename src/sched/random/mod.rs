//! The policy of a plain seed.
//!
//! Most of a run is untracked: a hart runs in order, and on its own pages at full speed. Some
//! accesses start a *burst*. For the next so many shared accesses, every hart that makes one is
//! tracked: accesses are held back, loads go early and harts switch often. Bursts favour sites that
//! have seldom run, so a bug with one chance gets its share of them. Each seed draws its own
//! strategy for all of this, and learns nothing from other seeds.

mod bursts;
mod freeze;
mod strategy;
mod turns;

use super::{
    Access, Action, Choice, Contact, Delay, Interest, Policy, Progress, SiteCounts, SliceStart,
    Tracking, View,
};
use crate::isa::Class;
use crate::memory::Handover;
use crate::rvwmo::slots;
use bursts::Bursts;
use freeze::Freezes;
pub use strategy::Effort;
use strategy::Strategy;
use turns::Turns;

#[derive(Clone)]
pub struct Random {
    bursts: Bursts,
    turns: Turns,
    freezes: Freezes,
}

impl Random {
    /// The policy for a run that is seeded at this progress.
    pub fn new(seed: u64, effort: Effort, start: Progress) -> Self {
        Self::with(seed, Strategy::draw(seed, effort), start)
    }

    /// One that reorders nothing, and gives the harts long, equal turns.
    pub fn in_order() -> Self {
        Self::with(0, Strategy::default(), Progress::default())
    }

    fn with(seed: u64, strategy: Strategy, start: Progress) -> Self {
        Self {
            turns: Turns::new(seed, &strategy, start.steps),
            freezes: Freezes::new(strategy.freezes.then_some(strategy.key), start.steps),
            bursts: Bursts::new(seed, strategy, start),
        }
    }

    /// Every hart is parked or waiting. Buffers drain an entry at a time, mostly youngest first,
    /// which reorders the most.
    fn release(&mut self, view: &View) -> Option<Action> {
        let buffering = view.harts.iter().filter(|hart| hart.buffer.live() != 0);
        let hart = (self.turns).pick_from(buffering.fold(0, |set, hart| set | 1 << hart.id))?;
        let buffer = &view.harts[hart].buffer;
        let ready = slots(buffer.live()).filter(|&slot| buffer.is_ready(slot));
        let ready = ready.fold(0, |set, slot| set | 1 << slot);
        let slot = match self.turns.releases_youngest() {
            true => buffer.youngest(ready),
            false => self.turns.pick_from(ready),
        };
        let entries = slot.map_or(u64::MAX, |slot| 1 << slot);
        Some(Action::Perform { hart, entries })
    }
}

impl Policy for Random {
    fn next(&mut self, view: &View) -> Action {
        let steps = view.progress.steps;
        if view.expired {
            self.bursts.decay();
        }
        let able = match self.freezes.steer(view.running & !view.waiting, view) {
            Ok(able) => able,
            Err(action) => return action,
        };
        match (self.turns).pick(able, view.previous, steps) {
            Some(hart) => Action::Run {
                hart,
                steps: self.turns.quantum(steps, &self.bursts),
            },
            None => self.release(view).unwrap_or(Action::Idle),
        }
    }

    fn begin_slice(&mut self, slice: &SliceStart) -> Option<Tracking> {
        let occasion = self.turns.occasion(slice.progress, &self.bursts);
        if let Some(occasion) = occasion {
            self.bursts.start(occasion);
        }
        // A spin matters while it may be waiting for a hart or an access that we are holding back.
        let probes = slice.may_spin && (slice.is_buffering || self.turns.has_paused());
        (occasion.is_some() || probes || self.bursts.is_opening(slice.progress))
            .then(|| self.bursts.tracking(slice.is_tracked))
    }

    fn interest(&self, class: Class, counts: SiteCounts, progress: Progress) -> Interest {
        let mut interest = self.bursts.interest(class, counts, progress);
        if self.freezes.must_look(progress.steps) {
            interest.handover = Handover::WhenSettled;
        }
        interest
    }

    fn notice(&mut self, access: &Access) -> Option<Tracking> {
        if matches!(access.contact, Contact::Transfer | Contact::Possible) {
            self.turns.note_contact();
        }
        self.freezes.notice(access);
        let occasion = self.bursts.occasion(access);
        if let Some(occasion) = occasion {
            self.bursts.start(occasion);
        }
        (self.bursts.takes_in(access) || occasion.is_some())
            .then(|| self.bursts.tracking(access.is_tracked))
    }

    fn plan(&mut self, access: &Access) -> Delay {
        if !access.is_tracked {
            return Delay::default();
        }
        if let Some(delay) = self.freezes.plan(access) {
            return delay;
        }
        let pause = (!access.is_undone).then(|| self.bursts.pause(access.contact));
        if let Some(Some(steps)) = pause {
            (self.turns).pause(access.id.hart, access.progress.steps + steps);
        }
        Delay {
            hold: self.bursts.hold(access.site, access.kind.writes()),
            ends_turn: pause.flatten().is_some(),
            keeps_order: false,
        }
    }

    fn choose(&mut self, choice: Choice) -> u64 {
        match choice {
            Choice::Version { site, count } => self.bursts.version(site, count) as u64,
            Choice::LoadTime(_) => u64::MAX,
            Choice::ScFails => self.bursts.sc_fails().into(),
            Choice::Stall { hart, due, .. } => {
                let waits = self.bursts.waits_at_stall();
                if waits {
                    self.turns.pause(hart, due);
                }
                waits.into()
            }
            Choice::Lateness { deadline } => self.bursts.strategy().lateness(deadline),
            Choice::Preempts { hart, is_due, .. } => (is_due && !self.freezes.holds(hart)).into(),
            Choice::FetchesOldCode => self.bursts.strategy().keeps_old_code(None).into(),
            Choice::KeepsOldCode { line } => {
                self.bursts.strategy().keeps_old_code(Some(line)).into()
            }
            Choice::HoldsStack => self.bursts.strategy().holds_stack.into(),
            Choice::Burst(occasion) => {
                self.bursts.start(occasion ^ self.bursts.strategy().key);
                self.bursts.strategy().tracking.into()
            }
        }
    }

    fn duplicate(&self) -> Box<dyn Policy> {
        Box::new(self.clone())
    }
}
