//! Says in C11's terms what a reordering shows to be missing.

use rustc_hash::FxHashMap;

use super::analysis::{Analysis, Link, Side};
use super::clock::Order;
use super::marks::Mark;
use super::schedule::{Item, Schedule};
use super::thread::Release;
use crate::event::{AccessKind, Model};
use crate::isa::FenceSet;
use crate::rvwmo::Annotation;
use crate::source::Symbolizer;
use crate::trace::{Access, Execution, Node, Step};

/// The ordering that a program lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Missing {
    /// On the side of the thread that stores.
    Release,
    /// On the side of the thread that loads.
    Acquire,
    ReleaseAndAcquire,
    /// No release or acquire would do.
    SeqCstFence,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnosis {
    pub missing: Missing,
    /// With source lines. It starts in lower case and has no full stop.
    pub sentence: String,
}

/// The happens-before order of a recorded run.
pub struct Causality<'a> {
    execution: &'a Execution,
    symbolizer: &'a Symbolizer,
    analysis: Analysis,
    releases: FxHashMap<Node, Release>,
}

impl<'a> Causality<'a> {
    /// `is_trusted` tells the code of known runtimes, whose atomics acquire and release.
    pub fn new(
        execution: &'a Execution,
        symbolizer: &'a Symbolizer,
        is_trusted: &dyn Fn(u64) -> bool,
    ) -> Self {
        let (mut analysis, mut schedule) = (Analysis::new(Model::Rvwmo), Schedule::default());
        let mut releases = FxHashMap::default();
        let mut take = |item: &Item, ahead_of| {
            if let release @ Some(_) = analysis.take(item, ahead_of) {
                releases.insert(item.node, release);
            }
        };
        for (node, step) in execution.steps() {
            let is_trusted = step.pc().is_some_and(is_trusted);
            let is_atomic = matches!(step, Step::Access(access) if access.kind.is_atomic());
            let mut extra = Annotation::empty();
            extra.set(Annotation::SEQ_CST, is_trusted && is_atomic);
            schedule.push(
                Item {
                    node,
                    step: step.clone(),
                    is_trusted,
                    extra,
                },
                &mut take,
            );
        }
        schedule.finish(&mut take);
        Self {
            execution,
            symbolizer,
            analysis,
            releases,
        }
    }

    /// What would have kept two accesses of one thread in program order.
    pub fn diagnose(&self, earlier: &Access, later: &Access) -> Diagnosis {
        let later = self.as_publication(earlier, later).unwrap_or(later);
        let load = self.as_load(earlier);
        let is_foreign = |store: &&Access| store.thread != earlier.thread;
        let source = load.and_then(|load| self.execution.sources(load).find(is_foreign));
        if later.kind.writes() {
            return match load.zip(source) {
                Some((load, store)) if self.is_flag_for(load, later) => {
                    self.missing_acquire(self.predecessor(store, later), store, load, later)
                }
                _ => self.missing_release(earlier, later),
            };
        }
        let missed = self
            .execution
            .missed_stores(later)
            .into_iter()
            .find(is_foreign);
        match (load, source) {
            (Some(load), Some(store)) if missed.is_none_or(|missed| precedes(missed, store)) => {
                self.missing_acquire(missed, store, load, later)
            }
            (Some(load), None) if load.kind == AccessKind::Load && missed.is_none() => Diagnosis {
                missing: Missing::Acquire,
                sentence: format!(
                    "nothing acquires between {} and {}",
                    self.name(load),
                    self.name(later)
                ),
            },
            _ => Diagnosis {
                missing: Missing::SeqCstFence,
                sentence: format!(
                    "a seq_cst fence is missing between {} and {}: release and acquire do not order these",
                    self.name(earlier),
                    self.name(later)
                ),
            },
        }
    }

    /// `load` read `store`, and `second` was reordered with `load`.
    fn missing_acquire(
        &self,
        first: Option<&Access>,
        store: &Access,
        load: &Access,
        second: &Access,
    ) -> Diagnosis {
        // Without the store's own fence, another thread's access is beyond its help.
        let first =
            first.filter(|first| first.thread == store.thread || self.releases(store, Some(first)));
        self.tell(
            first,
            link(store, load, self.releases(store, first), false),
            Some(second),
        )
    }

    /// `store` was reordered with `first`.
    fn missing_release(&self, first: &Access, store: &Access) -> Diagnosis {
        let reader = self
            .execution
            .readers(store)
            .find(|load| load.thread != store.thread);
        let Some(load) = reader else {
            return Diagnosis {
                missing: Missing::Release,
                sentence: heads_no_sequence(
                    self.symbolizer,
                    Side::of(store),
                    Some(Side::of(first)),
                ),
            };
        };
        let conflicts = |other: &&Access| {
            other.span().overlaps(first.span()) && (other.kind.writes() || first.kind.writes())
        };
        let second = self.execution.later_accesses(load).find(conflicts);
        let acquires = second.is_none_or(|second| self.acquires(load, second));
        self.tell(Some(first), link(store, load, false, acquires), second)
    }

    fn tell(&self, first: Option<&Access>, link: Link, second: Option<&Access>) -> Diagnosis {
        link.diagnosis(self.symbolizer, first.map(Side::of), second.map(Side::of))
    }

    /// The access as a load whose value the thread may use. For an SC, that is its LR.
    fn as_load<'b>(&'b self, access: &'b Access) -> Option<&'b Access> {
        if access.kind == AccessKind::Sc {
            return self.execution.accesses().rfind(|lr| {
                lr.kind == AccessKind::Lr && lr.thread == access.thread && lr.node < access.node
            });
        }
        (access.kind.reads() && !access.is_blind_swap()).then_some(access)
    }

    /// The SC of an LR that passed an ordinary access. It is the SC that should have released.
    fn as_publication(&self, earlier: &Access, lr: &Access) -> Option<&'a Access> {
        if lr.kind != AccessKind::Lr || self.is_marked(earlier) {
            return None;
        }
        let next = self.execution.later_accesses(lr).next()?;
        self.execution
            .access(next.node)
            .filter(|next| next.kind == AccessKind::Sc)
    }

    fn is_marked(&self, access: &Access) -> bool {
        let (side, address, span) = (Side::of(access), access.address, access.span());
        self.analysis.mark(self.symbolizer, side, address, span) != Mark::Plain
    }

    /// Whether it is the load that synchronises, rather than the store after it.
    fn is_flag_for(&self, load: &Access, store: &Access) -> bool {
        let is_plain_store = store.kind == AccessKind::Store;
        (load.kind != AccessKind::Load && is_plain_store)
            || (self.is_marked(load) && !self.is_marked(store))
    }

    /// The latest access before `store` in its thread that `second` conflicts with.
    fn predecessor(&self, store: &Access, second: &Access) -> Option<&Access> {
        self.execution.accesses().rfind(|first| {
            first.thread == store.thread
                && first.node < store.node
                && first.span().overlaps(second.span())
        })
    }

    /// Whether the store is in a release sequence, and one that `first` happens before.
    fn releases(&self, store: &Access, first: Option<&Access>) -> bool {
        let first = first.and_then(|first| self.analysis.epoch(first));
        let release = self.releases.get(&store.node).and_then(Option::as_ref);
        release
            .is_some_and(|clock| first.is_none_or(|first| clock.order(first) != Order::Unordered))
    }

    fn acquires(&self, load: &Access, second: &Access) -> bool {
        let kind = if second.kind.writes() {
            FenceSet::W
        } else {
            FenceSet::R
        };
        let is_acquire = |access: &Access| access.inst.aq && access.physical == load.physical;
        let paired = self.execution.later_accesses(load).next();
        is_acquire(load)
            || paired.is_some_and(is_acquire)
            || second.address_dependencies().any(|node| node == load.node)
            || self
                .execution
                .fences_between(load, second)
                .any(|fence| fence.orders(FenceSet::R, kind))
    }

    fn name(&self, access: &Access) -> String {
        Side::of(access).name(self.symbolizer)
    }
}

/// Whether a release by `store` could have carried `missed` with it.
fn precedes(missed: &Access, store: &Access) -> bool {
    match missed.thread == store.thread {
        true => missed.node < store.node,
        false => missed.place() < store.place(),
    }
}

fn link(store: &Access, load: &Access, releases: bool, acquires: bool) -> Link {
    Link {
        store: Side::of(store),
        load: Side::of(load),
        address: load.address,
        span: load.span(),
        releases,
        acquires,
    }
}

impl Link {
    /// Why the link does not order `first` before `second`.
    pub fn diagnosis(
        &self,
        symbolizer: &Symbolizer,
        first: Option<Side>,
        second: Option<Side>,
    ) -> Diagnosis {
        let (store, load) = (self.store.name(symbolizer), self.load.name(symbolizer));
        let no_release = heads_no_sequence(symbolizer, self.store, first);
        let before = second.map_or(String::new(), |it| {
            format!(" before {}", it.name(symbolizer))
        });
        let (missing, sentence) = match (self.releases, self.acquires) {
            (true, _) => (
                Missing::Acquire,
                format!(
                    "{load} reads from a release, but nothing acquires{before} (the release is {store})"
                ),
            ),
            (false, true) => (
                Missing::Release,
                format!("{no_release}, so {load} has nothing to acquire"),
            ),
            (false, false) => (
                Missing::ReleaseAndAcquire,
                format!("{no_release}; {load} reads it, and nothing acquires{before} either"),
            ),
        };
        Diagnosis { missing, sentence }
    }
}

fn heads_no_sequence(symbolizer: &Symbolizer, store: Side, first: Option<Side>) -> String {
    let covering = first.map_or(String::new(), |it| {
        format!(" that publishes {}", it.name(symbolizer))
    });
    format!(
        "{} heads no release sequence{covering}",
        store.name(symbolizer)
    )
}

impl Side {
    /// `the store at ring.c:41`.
    pub fn name(&self, symbolizer: &Symbolizer) -> String {
        let place = symbolizer.site(self.pc).location.map(|it| it.to_string());
        format!(
            "the {} at {}",
            self.noun(),
            place.unwrap_or_else(|| symbolizer.describe(self.pc))
        )
    }

    pub fn noun(&self) -> &'static str {
        match self.kind {
            AccessKind::Load | AccessKind::Lr => "load",
            AccessKind::Store | AccessKind::Sc => "store",
            AccessKind::Amo if self.is_blind_swap => "store",
            AccessKind::Amo => "read-modify-write",
        }
    }
}
