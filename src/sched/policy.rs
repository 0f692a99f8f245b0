//! The questions that the machine asks, and the answers that it takes.
//!
//! An answer only picks among what the engine allows, so no policy can make a run unsound. A policy
//! is part of a run's state: its answers must follow from its earlier questions alone.

use super::{Contact, SiteCounts};
use crate::event::{AccessId, AccessKind, HartId};
use crate::hart::Hart;
use crate::isa::Class;
use crate::memory::Handover;
use crate::rvwmo::{Slots, Time};
use crate::site::Site;
use std::any::Any;

pub trait Policy: Any + Send + Sync {
    /// What happens between two turns. It is asked again until it lets a hart run.
    fn next(&mut self, view: &View) -> Action;

    /// The step at which [`Self::next`] must be asked, even in the middle of a turn.
    fn alarm(&self) -> u64 {
        u64::MAX
    }

    /// Whether to track a hart that is about to run.
    fn begin_slice(&mut self, slice: &SliceStart) -> Option<Tracking>;

    /// How an untracked hart makes the accesses of a site. A site that is warm must stay so until
    /// the next [`Action::Unfocus`], because caches skip this question then.
    fn interest(&self, class: Class, counts: SiteCounts, progress: Progress) -> Interest;

    /// Hears of every access but the direct ones of warm sites, and may have it tracked.
    fn notice(&mut self, access: &Access) -> Option<Tracking>;

    /// Plans an access that goes through the engine.
    fn plan(&mut self, access: &Access) -> Delay;

    fn choose(&mut self, choice: Choice) -> u64;

    fn duplicate(&self) -> Box<dyn Policy>;
}

impl Clone for Box<dyn Policy> {
    fn clone(&self) -> Self {
        self.duplicate()
    }
}

impl dyn Policy {
    pub fn downcast<P: Policy>(&self) -> Option<&P> {
        (self as &dyn Any).downcast_ref()
    }
}

/// How far a run has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub steps: u64,
    pub tracked: u64,
    /// The thread whose turn it is can meet no other in memory, so nobody could see a reordering.
    pub alone: bool,
}

/// The machine between two turns. Sets of harts are masks.
pub struct View<'a> {
    pub harts: &'a [Hart],
    /// The thread on each hart. On bare metal that is the hart's own number.
    pub threads: &'a [u32],
    pub running: u64,
    /// Those that seem to spin until another stores.
    pub waiting: u64,
    /// During a focus, those that certainly do.
    pub stuck: u64,
    pub previous: HartId,
    /// The previous turn has lasted its whole length.
    pub expired: bool,
    pub progress: Progress,
    pub now: Time,
    pub nanos: u64,
    /// How many loads have read a value that had been overwritten.
    pub stale_loads: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Gives a running hart a turn of about this many instructions.
    Run { hart: HartId, steps: u64 },
    /// Performs these entries of a buffer, after all that they wait for.
    Perform { hart: HartId, entries: Slots },
    /// Lets time skip to the platform's next event, if that is within so many nanoseconds.
    Wait { nanos: u64 },
    /// Nobody has anything to do: drains the buffers, then skips time or finds a deadlock.
    Idle,
    /// Drains the buffers, and from then on shows the policy every access of these sites, keeps
    /// the old values of shared memory, and lifts the limits of tracked harts' buffers.
    Focus(Vec<Site>),
    /// No load of the focus will read an old value any more, so stores may be direct again.
    Hasten,
    /// Drains the buffers, and ends any focus. With `forget`, every site counts as new again.
    Unfocus { forget: bool },
}

pub struct SliceStart {
    pub hart: HartId,
    pub is_tracked: bool,
    /// The hart has long run untracked, and may be spinning unnoticed on a page of its own.
    pub may_spin: bool,
    /// Some hart has an unperformed access. Only told with `may_spin`.
    pub is_buffering: bool,
    pub progress: Progress,
}

/// A period in which a hart's dependencies are followed, so that its accesses can be reordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tracking {
    /// How many instructions it lasts from now on.
    pub steps: u32,
    /// If it starts here, how many of the hart's latest direct stores go back into its buffer.
    pub undo: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interest {
    /// The policy need not hear of the site's direct accesses.
    pub is_warm: bool,
    pub handover: Handover,
}

/// An access that is about to be issued.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// Matches the events of an observed run, which numbers direct accesses too.
    pub id: AccessId,
    pub thread: u32,
    pub site: Site,
    pub pc: u64,
    pub kind: AccessKind,
    pub physical: u64,
    pub contact: Contact,
    /// With this access.
    pub counts: SiteCounts,
    /// It belongs to a runtime library, whose bugs are not those that users look for.
    pub is_runtime: bool,
    pub is_tracked: bool,
    /// It is a direct store that has been undone, and was not noticed.
    pub is_undone: bool,
    pub progress: Progress,
}

/// What becomes of an access. Only a tracked one can be held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delay {
    /// For how many instructions it waits in the buffer, unless it is needed.
    pub hold: u64,
    /// The hart's turn ends after it.
    pub ends_turn: bool,
    /// No later access of the hart may overtake it.
    pub keeps_order: bool,
}

/// A question whose answer is a number.
#[derive(Clone, Copy, Debug)]
pub enum Choice {
    /// Which of `count` versions a load reads. 0 is the newest.
    Version { site: Site, count: usize },
    /// During a focus, the time at which a load reads memory. `u64::MAX` is now.
    LoadTime(AccessId),
    /// 1 if a tracked SC fails for no reason.
    ScFails,
    /// 1 if a hart ends its turn rather than have held accesses performed before they are `due`.
    /// Unless they are `needed`, it could have gone on without them.
    Stall {
        hart: HartId,
        due: u64,
        needed: bool,
    },
    /// How many nanoseconds after this deadline a sleep ends.
    Lateness { deadline: u64 },
    /// 1 if a thread loses its hart to one that waits for it. `is_due` if its time slice is over.
    Preempts {
        hart: HartId,
        thread: u32,
        is_due: bool,
    },
    /// 1 if stores to the stack may stay held when tracking ends, which slows the hart.
    HoldsStack,
    /// 1 if harts may fetch overwritten instructions in this run. It is asked once, at the seed.
    FetchesOldCode,
    /// 1 if a hart fetches the old contents of this line of RAM once more.
    KeepsOldCode { line: u64 },
    /// From a policy that wraps this one: start reordering now, in a way that this number picks.
    /// For how many instructions to track the hart, or 0.
    Burst(u64),
}
