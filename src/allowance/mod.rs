//! Runtime libraries, and the order that we add where one is known to be faulty.
//!
//! [`Trust`] keeps two facts about some code apart. That it is a *runtime's* only makes the search
//! look there less, and keeps it out of coverage, races and audits. An [`Allowance`] orders some of
//! its accesses more than they ask. That is always sound, but can hide a user's bug, so an
//! allowance needs the fault to show in the code itself, and adds only what the code lacks.

pub mod functions;
mod glibc;
mod known;
mod layout;
pub mod opensbi;
mod reservations;

pub use layout::Layout;

use crate::elf::Elf;
use crate::event::{AccessKind, Model};
use crate::machine::Settings;
use crate::rvwmo::Annotation;
use crate::site::Site;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// A known fault, and what we do about it unless the run is strict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Allowance {
    /// GCC 12 writes an acquire compare-and-swap as `lr; sc.aq`. The engine honours that anywhere.
    LoneAnnotation,
    /// In a runtime, GCC 12's compare-and-swaps get what GCC 13 gives them. This covers just the SC
    /// of one that may be meant to release, and the LR of one that acquires, which
    /// `pthread_once` needs to do even when it fails.
    Gcc12Cas,
    /// Go's assembler once put only `.aq` on AMOs and SCs.
    GoRelease,
    /// OpenSBI's boot hart hands over to the others with no fence on either side.
    OpenSbi,
    /// Code that `--trust` names.
    Requested,
}

impl Allowance {
    /// For scripts.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    pub fn effect(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::LoneAnnotation => ("lone-annotation", "a lone sc.aq or lr.rl is honoured"),
            Self::Gcc12Cas => (
                "gcc12-cas",
                "the runtime's compare-and-swaps get their missing .aq or .rl",
            ),
            Self::GoRelease => ("go-release", "Go's AMOs and SCs release"),
            Self::OpenSbi => ("opensbi", "the firmware's accesses stay in order"),
            Self::Requested => ("trust", "atomics that --trust names acquire and release"),
        }
    }
}

/// Which instructions of some code are a runtime library's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Runtime {
    #[default]
    None,
    /// The program's own code, into which a runtime's atomics are inlined.
    Atomics,
    All,
}

/// What is known of some code. The default is the user's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    pub runtime: Runtime,
    pub allowance: Option<Allowance>,
}

impl Trust {
    /// Whether an instruction of such code is a runtime's.
    #[inline(always)]
    pub fn covers(self, is_atomic: bool) -> bool {
        self.runtime == Runtime::All || (is_atomic && self.runtime == Runtime::Atomics)
    }

    /// The order to add to an access. A plain one gets none unless [`Self::stays_in_order`].
    #[inline(always)]
    pub fn extra(self, kind: AccessKind) -> Annotation {
        const ACQUIRE: Annotation = Annotation::ACQUIRE.union(Annotation::RCSC);
        const RELEASE: Annotation = Annotation::RELEASE.union(Annotation::RCSC);
        match self.allowance {
            Some(Allowance::OpenSbi) => Annotation::AFTER_ALL,
            _ if !kind.is_atomic() => Annotation::empty(),
            Some(Allowance::Requested) => Annotation::SEQ_CST,
            Some(Allowance::Gcc12Cas) if kind == AccessKind::Lr => ACQUIRE,
            Some(Allowance::Gcc12Cas | Allowance::GoRelease) if kind.writes() => RELEASE,
            _ => Annotation::empty(),
        }
    }

    /// Whether no access of such code may be held back or timed early.
    #[inline(always)]
    pub fn stays_in_order(self) -> bool {
        self.allowance == Some(Allowance::OpenSbi)
    }
}

/// Code of which the same is known throughout, until the hart's translations are flushed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CodeRegion {
    pub addresses: Range<u64>,
    /// The site that address 0 would be, if the region reached there.
    pub origin: Site,
    pub trust: Trust,
}

impl CodeRegion {
    pub fn untrusted(addresses: Range<u64>) -> Self {
        Self {
            addresses,
            ..Self::default()
        }
    }
}

/// An allowance, and a file that has code to which it applies.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct InForce {
    pub allowance: Allowance,
    pub file: PathBuf,
}

impl InForce {
    pub fn new(allowance: Allowance, file: &Path) -> Self {
        let file = file.into();
        Self { allowance, file }
    }

    /// [`Allowance::LoneAnnotation`], if the file has an instruction that needs it.
    pub fn lone_annotation(elf: &Elf) -> Option<Self> {
        let code = elf.segments().iter().filter(|segment| segment.executable);
        let mut pairs = code.flat_map(|segment| reservations::pairs(elf.data(segment)));
        (pairs.any(|pair| pair.has_lone_acquire() || pair.has_lone_release()))
            .then(|| Self::new(Allowance::LoneAnnotation, elf.path()))
    }
}

/// Whether any allowance can change a run on such a machine.
pub fn apply_to(settings: &Settings) -> bool {
    !settings.strict && settings.model != Model::Sc
}
