//! What a machine tells of its runs. No run ever reads any of it.

use crate::event::{AccessKind, Event};
use crate::rvwmo::{Annotation, FenceCounts};
use crate::site::Site;
use rustc_hash::FxHashSet;

/// The events that observers have yet to see.
#[derive(Default)]
pub(super) struct Events {
    pub are_wanted: bool,
    pub pending: Vec<Event>,
}

impl Events {
    #[inline(always)]
    pub fn emit(&mut self, event: impl FnOnce() -> Event) {
        if self.are_wanted {
            self.pending.push(event());
        }
    }
}

/// What any number of runs have reached.
#[derive(Clone, Debug, Default)]
pub struct Coverage {
    /// The instructions that carried a value from one hart to another, or overwrote one.
    pub shared_sites: FxHashSet<Site>,
    /// Pairs of such instructions, earlier then later, that took effect in the opposite order.
    pub reordered_pairs: FxHashSet<(Site, Site)>,
    /// Whether any shared site lies outside the guest's runtime libraries.
    pub program_shares: bool,
}

impl Coverage {
    pub fn merge(&mut self, other: &Self) {
        self.shared_sites.extend(&other.shared_sites);
        self.reordered_pairs.extend(&other.reordered_pairs);
        self.program_shares |= other.program_shares;
    }
}

/// The accesses to some pages, and those of cold sites. All others run at full speed meanwhile.
#[derive(Default)]
pub struct AccessLog {
    /// By physical address.
    pub pages: FxHashSet<u64>,
    pub entries: Vec<Logged>,
}

#[derive(Clone, Copy, Debug)]
pub enum Logged {
    Access(LoggedAccess),
    /// As [`Event::KernelSync`].
    Sync {
        thread: u32,
        object: u64,
        release: bool,
    },
    NewPage(u64),
}

/// An access to RAM, as it is issued.
#[derive(Clone, Copy, Debug)]
pub struct LoggedAccess {
    /// How many instructions, and how many nanoseconds, came before it.
    pub step: u64,
    pub nanos: u64,
    pub thread: u32,
    pub hart: u8,
    pub site: Site,
    pub is_runtime: bool,
    pub kind: AccessKind,
    pub physical: u64,
    pub size: u8,
    /// It is a plain store of what memory holds already.
    pub is_silent: bool,
    /// With what the model and any allowance add.
    pub annotation: Annotation,
    /// Its hart's.
    pub fences: FenceCounts,
}
