//! Ways to watch a run, stop it, or add fences to it.

use super::{Core, End, InjectedFence, Platform};
use crate::event::{Event, HartId, Observer};
use crate::isa::Inst;
use std::sync::atomic::AtomicBool;

/// Sees every instruction before it runs, and may block there. That cannot change the run.
pub trait Debugger {
    /// Asked before `hart` goes on. If it need see only the instructions at some addresses, those;
    /// it may still be shown others.
    fn breakpoints(&mut self, _hart: HartId) -> Option<&[u64]> {
        None
    }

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
