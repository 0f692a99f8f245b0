//! Applies each step to the clocks, and notes the conflicting accesses that they do not order.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::clock::{Clock, Epoch, Order, Slot};
use super::marks::Surroundings;
use super::schedule::Item;
use super::shadow::{Record, Shadow};
use super::thread::{Release, Thread, union};
use crate::check::{Annotations, Span};
use crate::event::{AccessKind, Model};
use crate::rvwmo::Annotation;
use crate::trace::{Access, Node, Step};

/// One pair of instructions may meet at many addresses, of which only some hold atomics.
const MAX_EXAMPLES: usize = 16;

/// A thread remembers the latest store that it read of this many others.
const MAX_HEARD: usize = 64;

/// One of two conflicting accesses.
#[derive(Clone, Copy, Debug)]
pub struct Side {
    pub thread: u32,
    pub pc: u64,
    pub kind: AccessKind,
    /// It is a swap whose result goes unused, which is how GCC 12 writes an atomic store.
    pub is_blind_swap: bool,
}

/// A store that follows the first of two accesses, read by a load that precedes the second. It
/// would order them if it were a release and the load an acquire.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub store: Side,
    pub load: Side,
    pub address: u64,
    pub span: Span,
    pub releases: bool,
    pub acquires: bool,
}

/// Two accesses to the same bytes, not both loads, that C++20 does not order.
#[derive(Clone, Copy, Debug)]
pub struct Conflict {
    pub first: Side,
    pub second: Side,
    pub node: Node,
    pub address: u64,
    pub span: Span,
    pub order: Order,
    pub link: Option<Link>,
}

impl Conflict {
    /// How many ends of its link are missing. A thread that lags may meet an unrelated later
    /// release, so the example with the most gaps tells the most.
    pub fn gaps(&self) -> u8 {
        self.link.map_or(0, |link| {
            u8::from(!link.releases) + u8::from(!link.acquires)
        })
    }
}

/// The latest store of one thread that another has read.
struct Heard {
    store: Record,
    load: Side,
    load_node: Node,
    address: u64,
    span: Span,
    acquired: bool,
}

#[derive(Default)]
pub struct Analysis {
    /// [`Model::Tso`] if the code was compiled for Ztso.
    compiled_for: Model,
    slots: FxHashMap<u32, Slot>,
    threads: Vec<Thread>,
    kernel_objects: FxHashMap<u64, Clock>,
    /// By reader, with the latest writer last.
    heard: FxHashMap<Slot, Vec<Heard>>,
    pub shadow: Shadow,
    pub surroundings: Surroundings,
    /// By the two instructions' addresses.
    pub conflicts: BTreeMap<(u64, u64, Order), Vec<Conflict>>,
}

impl Analysis {
    pub fn new(compiled_for: Model) -> Self {
        Self {
            compiled_for,
            ..Self::default()
        }
    }

    /// Takes a step from the schedule, and gives what it releases if it is a store.
    pub fn take(&mut self, item: &Item, ahead_of: Option<u32>) -> Release {
        match item.step {
            Step::Access(ref access) if access.device.is_none() => {
                return self.access(access, item, ahead_of);
            }
            Step::Fence(ref fence) => {
                let slot = self.slot(fence.thread);
                self.threads[slot].fence(item.node, fence);
                if !item.is_trusted {
                    self.surroundings.fence(slot, fence);
                }
            }
            Step::KernelSync {
                thread,
                object,
                release,
            } => {
                let slot = self.slot(thread);
                let object = self.kernel_objects.entry(object).or_default();
                match release {
                    true => object.join(&self.threads[slot].release(item.node)),
                    false => self.threads[slot].acquire(object),
                }
            }
            Step::NewPage { physical } => self.shadow.forget_page(physical),
            _ => {}
        }
        None
    }

    pub fn epoch(&self, access: &Access) -> Option<Epoch> {
        let slot = *self.slots.get(&access.thread)?;
        Some(Epoch {
            slot,
            node: access.node,
            kind: access.kind,
        })
    }

    fn slot(&mut self, thread: u32) -> Slot {
        *self.slots.entry(thread).or_insert_with(|| {
            self.threads.push(Thread::new(thread, self.threads.len()));
            self.threads.len() - 1
        })
    }

    fn access(&mut self, access: &Access, item: &Item, ahead_of: Option<u32>) -> Release {
        let (slot, kind, span) = (self.slot(access.thread), access.kind, access.span());
        let is_checked = !item.is_trusted && !access.is_by_host();
        let (acquires, releases) = self.annotations(access, item.extra);
        let mut read = self.read(access, slot, is_checked, acquires);
        if let Some(writer) = ahead_of.map(|thread| self.slot(thread)) {
            read = union(read, self.threads[writer].fenced.clone());
        }

        let thread = &mut self.threads[slot];
        let releases = releases || (kind == AccessKind::Sc && thread.reserved.1);
        match kind {
            AccessKind::Lr => thread.reserved = (read.clone(), access.inst.rl),
            AccessKind::Sc => read = thread.reserved.0.take(),
            _ => {}
        }
        match &read {
            Some(release) if acquires => thread.acquire(release),
            Some(release) => thread.observe(release),
            None => {}
        }
        let carriers = access
            .address_dependencies()
            .map(|node| thread.carried_by(node));
        let carried = carriers.fold(None, union);
        if is_checked {
            self.surroundings.access(slot, access);
            self.find_conflicts(access, slot, carried.as_deref());
        }

        let thread = &mut self.threads[slot];
        // A pointer that is stored and loaded again, as unoptimised code does, keeps its dependency.
        let own_sources = access.sources().chain(access.data_dependency());
        let passed_on = own_sources.map(|node| thread.carried_by(node));
        let passed_on = passed_on.chain([read.clone()]).fold(carried, union);
        thread.carry(access.node, passed_on);
        let release = match kind {
            AccessKind::Load | AccessKind::Lr => None,
            _ if releases => union(Some(thread.head(access)), read),
            AccessKind::Store => thread.plain_release(access, || {
                self.shadow
                    .records(span)
                    .map(|old| old.release.clone())
                    .fold(None, union)
            }),
            // A read-modify-write continues every release sequence that it reads from.
            AccessKind::Amo | AccessKind::Sc => union(thread.fenced.clone(), read),
        };
        if is_checked || kind != AccessKind::Load {
            let subsumes = |old: Epoch| {
                old.slot == slot || (is_checked && thread.order(old, kind) == Order::Ordered)
            };
            self.shadow.add(
                span,
                Record::new(access, slot, is_checked, release.clone()),
                subsumes,
            );
        }
        release
    }

    /// Whether the access is an acquire, and whether it is a release.
    fn annotations(&self, access: &Access, extra: Annotation) -> (bool, bool) {
        if access.is_by_host() {
            return (false, true);
        }
        let written = Annotations::of(access.kind, &access.inst, self.compiled_for);
        // A lone `sc.aq` is how some compilers write an acquire.
        (
            extra.contains(Annotation::ACQUIRE) || written.acquire || access.inst.aq,
            extra.contains(Annotation::RELEASE) || written.release,
        )
    }

    /// What a load's sources release. A thread's own plain store tells it nothing new.
    fn read(&mut self, load: &Access, slot: Slot, is_checked: bool, acquired: bool) -> Release {
        let mut read = None;
        for store in load
            .sources()
            .filter_map(|node| self.shadow.store(load.span(), node))
        {
            let Epoch {
                slot: writer,
                node,
                kind,
            } = store.epoch();
            if writer != slot || kind != AccessKind::Store {
                read = union(read, store.release.clone());
            }
            if writer != slot && is_checked && store.is_checked {
                let all = self.heard.entry(slot).or_default();
                let at = all.iter().position(|it| it.store.epoch().slot == writer);
                let known = at.map(|at| all[at].store.node);
                if known < Some(node) || (known == Some(node) && acquired) {
                    let heard = Heard {
                        store: store.clone(),
                        load: Side::of(load),
                        load_node: load.node,
                        address: load.address,
                        span: load.span(),
                        acquired,
                    };
                    if let Some(at) = at.or((all.len() == MAX_HEARD).then_some(0)) {
                        all.remove(at);
                    }
                    all.push(heard);
                }
            }
        }
        read
    }

    fn find_conflicts(&mut self, access: &Access, slot: Slot, carried: Option<&Clock>) {
        let (kind, span) = (access.kind, access.span());
        for record in self.shadow.records(span).filter(|record| record.is_checked) {
            let first = record.epoch();
            if first.slot == slot || !(kind.writes() || first.kind.writes()) {
                continue;
            }
            let by_dependency = carried.map_or(Order::Unordered, |clock| clock.order(first));
            let order = self.threads[slot].order(first, kind).max(by_dependency);
            if order == Order::Ordered || self.shadow.is_atomic(span) {
                continue;
            }
            let conflict = Conflict {
                first: self.side(record),
                second: Side::of(access),
                node: access.node,
                address: access.address,
                span,
                order,
                link: self.link(first, slot, kind),
            };
            let examples = self
                .conflicts
                .entry((record.pc, access.pc, order))
                .or_default();
            match examples.iter().position(|other| other.span == span) {
                Some(at) if examples[at].gaps() < conflict.gaps() => examples[at] = conflict,
                None if examples.len() < MAX_EXAMPLES => examples.push(conflict),
                _ => {}
            }
        }
    }

    fn link(&self, first: Epoch, slot: Slot, second: AccessKind) -> Option<Link> {
        let heard =
            (self.heard.get(&slot)?.iter()).find(|it| it.store.epoch().slot == first.slot)?;
        let release = heard.store.release.as_ref();
        (heard.store.node > first.node).then(|| Link {
            store: self.side(&heard.store),
            load: heard.load,
            address: heard.address,
            span: heard.span,
            releases: release.is_some_and(|clock| clock.order(first) != Order::Unordered),
            acquires: heard.acquired
                || self.threads[slot].has_fenced_since(heard.load_node, second),
        })
    }

    fn side(&self, record: &Record) -> Side {
        let Epoch { slot, kind, .. } = record.epoch();
        Side {
            thread: self.threads[slot].id,
            pc: record.pc,
            is_blind_swap: record.is_blind_swap,
            kind,
        }
    }
}

impl Side {
    pub fn of(access: &Access) -> Self {
        Self {
            thread: access.thread,
            pc: access.pc,
            is_blind_swap: access.is_blind_swap(),
            kind: access.kind,
        }
    }
}
