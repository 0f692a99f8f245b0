//! Ways to watch or steer a run.

use super::{Core, End, InjectedFence, Platform};
use crate::event::{AccessId, Event, HartId, Observer};
use crate::isa::Inst;
use std::sync::atomic::AtomicBool;

/// Sees every instruction before it runs, and may block there. That cannot change the run.
pub trait Debugger {
    /// `inst` is `None` if the fetch is about to trap. A load or store's address is known by now;
    /// other registers may be pending.
    fn before_instruction(
        &mut self,
        core: &mut Core,
        platform: &dyn Platform,
        hart: HartId,
        inst: Option<&Inst>,
    ) -> Result<(), End>;
}

/// Narrows a seed's reorderings. It can only add order, so the run stays legal.
pub trait Guide {
    /// Whether later accesses of the hart may overtake this one. Asked once for each access that
    /// goes through the engine, in the same order whether or not the run is observed. `id` matches
    /// the events of an observed run.
    fn may_be_overtaken(&mut self, id: AccessId, pc: u64) -> bool;

    /// Whether this access, which is not a warm direct one, starts a storm whatever the seed says.
    fn provokes(&mut self, _pc: u64) -> bool {
        false
    }
}

/// An observer that must also know the guest's code as it is mapped at the time.
pub trait Analyst {
    fn study(&mut self, events: &[Event], platform: &dyn Platform);
}

/// What a caller attaches to one run.
#[derive(Default)]
pub struct Hooks<'a> {
    pub observers: Vec<&'a mut dyn Observer>,
    pub analyst: Option<&'a mut dyn Analyst>,
    pub debugger: Option<&'a mut dyn Debugger>,
    pub guide: Option<&'a mut dyn Guide>,
    /// They apply from the point where the run is seeded.
    pub fences: &'a [InjectedFence],
    /// Once set, ends the run as interrupted.
    pub stop: Option<&'a AtomicBool>,
}

impl Hooks<'_> {
    /// The same hooks for a shorter time, so that more can be added.
    pub fn reborrow(&mut self) -> Hooks<'_> {
        Hooks {
            observers: self.observers.iter_mut().map(|o| &mut **o as _).collect(),
            analyst: self.analyst.as_deref_mut().map(|analyst| analyst as _),
            debugger: self.debugger.as_deref_mut().map(|debugger| debugger as _),
            guide: self.guide.as_deref_mut().map(|guide| guide as _),
            fences: self.fences,
            stop: self.stop,
        }
    }

    pub(super) fn wants_events(&self) -> bool {
        !self.observers.is_empty() || self.analyst.is_some()
    }

    /// Hands the waiting events to the observers.
    #[inline]
    pub(super) fn deliver(
        &mut self,
        events: &mut Vec<Event>,
        platform: &dyn Platform,
    ) -> Result<(), End> {
        if events.is_empty() {
            return Ok(());
        }
        if let Some(analyst) = &mut self.analyst {
            analyst.study(events, platform);
        }
        for event in events.drain(..) {
            for observer in &mut self.observers {
                observer.observe(&event).map_err(End::Error)?;
            }
        }
        Ok(())
    }
}
