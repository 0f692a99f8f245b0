//! Finds the reorderings that another thread could tell from program order.
//!
//! Such a pair lies on a cycle of `po`, `rf`, `co` and `fr`. An execution with no such cycle reads
//! the same values as a sequentially consistent one, whatever it reordered.

use super::order::{first_read, needs_seq_cst, rereads};
use super::record::Recording;
use crate::event::AccessKind;
use crate::isa::{FenceSet, Reg};
use crate::trace::{Access, Execution, Fence, Node, Step};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;

/// How many of the latest permitted accesses are examined.
const MAX_CANDIDATES: usize = 2048;

/// How far back a cycle is followed in one thread, in links, and through how many threads.
const MAX_LINKS_BACK: usize = 2048;
const MAX_HOPS: usize = 6;

/// How many of the loads that passed one are examined for a sequence lock's check.
const MAX_VALIDATIONS: usize = 16;

/// How many accesses between a pair are looked at.
const MAX_BETWEEN: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Bond {
    Rf,
    Fr,
    Co,
    /// Both reach one device, and one of them writes.
    Device,
    /// The kernel ordered the threads, as for a futex or a pipe.
    Kernel,
}

impl Bond {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rf => "rf",
            Self::Fr => "fr",
            Self::Co => "co",
            Self::Device => "device",
            Self::Kernel => "kernel",
        }
    }
}

/// An access that came before an access of another thread, in a way that either could notice.
#[derive(Clone, Copy)]
pub struct Link<'a> {
    pub from: &'a Access,
    pub to: &'a Access,
    pub bond: Bond,
}

/// `later` took effect before `earlier`.
pub struct Pair<'a> {
    pub execution: &'a Execution,
    pub earlier: &'a Access,
    pub later: &'a Access,
    /// The rest of the cycle, from `later` round to `earlier`.
    pub path: Vec<Link<'a>>,
    /// The thread's last accesses between the two, and its last fences.
    pub between: Vec<&'a Access>,
    pub fences: Vec<&'a Fence>,
    /// All the accesses that `later` had to overtake.
    pub overtaken: Vec<&'a Access>,
}

impl<'a> Pair<'a> {
    fn new(execution: &'a Execution, earlier: &'a Access, later: &'a Access) -> Self {
        let between = || (execution.later_accesses(earlier)).take_while(|it| it.node < later.node);
        let overtaken = between().filter(|it| later.place() < it.place());
        Self {
            execution,
            earlier,
            later,
            path: Vec::new(),
            between: last_few(between()),
            overtaken: std::iter::once(earlier).chain(overtaken).collect(),
            fences: last_few(execution.fences_between(earlier, later)),
        }
    }

    /// The sets of the weakest fence that orders the two. An AMO is in both sets, so it counts
    /// as what another compiler might make of the same source: a store, unless its value is used.
    pub fn sets(&self) -> (FenceSet, FenceSet) {
        let set = |access: &Access, writes: bool| match (access.device.is_some(), writes) {
            (false, false) => FenceSet::R,
            (false, true) => FenceSet::W,
            (true, false) => FenceSet::I,
            (true, true) => FenceSet::O,
        };
        let is_read = self.earlier.kind == AccessKind::Amo && self.earlier.inst.rd != Reg::ZERO;
        (
            set(self.earlier, self.earlier.kind.writes() && !is_read),
            set(self.later, self.later.kind.writes()),
        )
    }
}

fn last_few<T>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.collect();
    items.split_off(items.len().saturating_sub(MAX_BETWEEN))
}

/// The latest pair on a cycle for each two instructions, the likeliest cause first.
pub fn visible_pairs(recording: &Recording) -> Vec<Pair<'_>> {
    let execution = &recording.execution;
    let arrivals = arrivals(execution);
    let is_permitted = |access: &&Access| recording.permitted.contains_key(&access.id);
    let permitted = || execution.accesses().rev().filter(is_permitted);
    let is_reached = |access: &&Access| {
        (up_to(&arrivals, access).last()).is_some_and(|link| link.to.node == access.node)
    };
    let (mut pairs, mut known) = (Vec::new(), FxHashSet::default());
    for earlier in permitted().filter(is_reached).take(MAX_CANDIDATES) {
        if let Some(mut path) = shortest_cycle(execution, &arrivals, earlier, None)
            && known.insert((earlier.pc, path[0].from.pc))
        {
            let pair = Pair::new(execution, earlier, path[0].from);
            // A spin's stale load may make a short cut in a cycle that synchronises all the way.
            if needs_seq_cst(&path) {
                let weaker = shortest_cycle(execution, &arrivals, earlier, Some(pair.later));
                path = weaker.filter(|it| !needs_seq_cst(it)).unwrap_or(path);
            }
            pairs.push(Pair { path, ..pair });
        }
    }
    // What passed an SC and missed the store before it has passed its LR too, which should acquire.
    let lrs: Vec<_> = (pairs.iter().filter(|it| it.earlier.kind == AccessKind::Lr))
        .map(|it| it.later.pc)
        .collect();
    pairs.retain(|it| it.earlier.kind != AccessKind::Sc || !lrs.contains(&it.later.pc));
    // Most cycles that only seq_cst forbids are harmless, and so are those that a sequence lock's
    // check would catch.
    pairs.sort_by_cached_key(|it| {
        (
            needs_seq_cst(&it.path),
            !rereads(execution, it.later, it.earlier),
        )
    });
    if pairs.is_empty() {
        let mut latest = permitted().take(MAX_BETWEEN);
        pairs.extend(latest.find_map(|earlier| device_pair(execution, earlier)));
    }
    pairs
}

/// The links into each thread, in its program order. Of a spin's many loads the last stands for all.
fn arrivals(execution: &Execution) -> BTreeMap<u32, Vec<Link<'_>>> {
    let (mut arrivals, mut known) = (BTreeMap::<_, Vec<_>>::new(), FxHashSet::default());
    for link in links(execution).into_iter().rev() {
        if known.insert((link.to.node, link.from.thread, link.from.pc)) {
            arrivals.entry(link.to.thread).or_default().push(link);
        }
    }
    arrivals.values_mut().for_each(|links| links.reverse());
    arrivals
}

/// Whether the execution has no cycle at all, so that some interleaving gives the same values.
pub fn is_sequential(execution: &Execution) -> bool {
    let arrivals = arrivals(execution);
    let mut waiting: BTreeMap<u32, &[Link]> = arrivals
        .iter()
        .map(|(&thread, links)| (thread, &links[..]))
        .collect();
    let mut progressed = true;
    while std::mem::take(&mut progressed) {
        for &thread in arrivals.keys() {
            while let [link, rest @ ..] = waiting[&thread]
                && (waiting
                    .get(&link.from.thread)
                    .and_then(|links| links.first()))
                .is_none_or(|blocked| link.from.node < blocked.to.node)
            {
                waiting.insert(thread, rest);
                progressed = true;
            }
        }
    }
    waiting.values().all(|links| links.is_empty())
}

/// A device may pass on what it sees by an interrupt or as output, which leaves no link.
fn device_pair<'a>(execution: &'a Execution, earlier: &'a Access) -> Option<Pair<'a>> {
    let mut following = execution.later_accesses(earlier).take(MAX_BETWEEN);
    let later = following
        .find(|it| it.place() < earlier.place() && it.device.or(earlier.device).is_some())?;
    Some(Pair::new(execution, earlier, later))
}

/// The links into this access and into the earlier ones of its thread.
fn up_to<'s, 'a>(arrivals: &'s BTreeMap<u32, Vec<Link<'a>>>, access: &Access) -> &'s [Link<'a>] {
    let links = arrivals.get(&access.thread).map_or(&[][..], Vec::as_slice);
    &links[..links.partition_point(|link| link.to.node <= access.node)]
}

/// Searches backwards from `earlier`. Of each thread, only the last access that leads there
/// matters, since program order leads to that one from all before it. Given `later`, it is a cycle
/// through that, in which the other threads only read from each other.
fn shortest_cycle<'a>(
    execution: &Execution,
    arrivals: &BTreeMap<u32, Vec<Link<'a>>>,
    earlier: &'a Access,
    later: Option<&Access>,
) -> Option<Vec<Link<'a>>> {
    let mut paths = BTreeMap::<u32, Vec<Link>>::new();
    let direct = up_to(arrivals, earlier).iter().rev();
    for &link in direct.take_while(|link| link.to.node == earlier.node) {
        extend(&mut paths, link, &[]);
    }
    let mut fresh: Vec<Vec<Link>> = paths.values().cloned().collect();
    for _ in 0..MAX_HOPS {
        let (mut closed, mut grown) = (Vec::new(), FxHashSet::default());
        for path in &fresh {
            for &link in up_to(arrivals, path[0].from)
                .iter()
                .rev()
                .take(MAX_LINKS_BACK)
            {
                let from = link.from;
                if from.thread != earlier.thread {
                    let is_usable = later.is_none() || matches!(link.bond, Bond::Rf | Bond::Kernel);
                    let has_grown = is_usable && extend(&mut paths, link, path);
                    grown.extend(has_grown.then_some(from.thread));
                } else if from.node > earlier.node
                    && from.place() < earlier.place()
                    && !from.is_by_host()
                    && later.is_none_or(|it| it.node == from.node)
                {
                    closed.push([&[link], &path[..]].concat());
                }
            }
        }
        if let Some(path) = most_telling(execution, earlier, closed) {
            return Some(path);
        }
        let grown = paths.iter().filter(|(thread, _)| grown.contains(thread));
        fresh = grown.map(|(_, path)| path.clone()).collect();
    }
    None
}

/// The nearest access that overtook, preferring one that a release or an acquire would hold back.
/// An SC speaks for its LR. Among stores it is the one that the other thread met first, since that
/// is the flag and the rest are data. Among loads, a sequence lock's check is the flag.
fn most_telling<'a>(
    execution: &Execution,
    earlier: &Access,
    mut paths: Vec<Vec<Link<'a>>>,
) -> Option<Vec<Link<'a>>> {
    paths.sort_by_cached_key(|path| {
        let later = path[0].from;
        (
            needs_seq_cst(path),
            later.kind == AccessKind::Lr,
            later.node,
        )
    });
    // Data may be read twice too, but the check's first read is the nearest.
    let validation = |path: &'_ Vec<Link>| first_read(execution, path[0].from, earlier);
    let checks = (paths.iter().take(MAX_VALIDATIONS)).filter_map(|it| Some((validation(it)?, it)));
    if let Some((_, path)) = checks.max_by_key(|it| it.0) {
        return Some(path.clone());
    }
    let nearest = paths.first()?[0];
    let is_rival = |link: &Link| {
        [nearest.bond, link.bond] == [Bond::Rf; 2] && link.to.thread == nearest.to.thread
    };
    let rivals = paths.iter().filter(|path| is_rival(&path[0]));
    rivals
        .min_by_key(|path| path[0].to.node)
        .or(paths.first())
        .cloned()
}

/// Keeps the path that starts with `link` if it starts later than its thread's best one.
fn extend<'a>(paths: &mut BTreeMap<u32, Vec<Link<'a>>>, link: Link<'a>, rest: &[Link<'a>]) -> bool {
    let best = paths.entry(link.from.thread).or_default();
    let is_better = best.first().is_none_or(|it| it.from.node < link.from.node);
    if is_better {
        *best = [&[link], rest].concat();
    }
    is_better
}

/// The accesses to each doubleword of RAM that several threads use, in the order of issue.
pub fn shared_words(execution: &Execution) -> BTreeMap<u64, Vec<&Access>> {
    let in_ram = || execution.accesses().filter(|it| it.device.is_none());
    let mut owners = FxHashMap::default();
    for access in in_ram() {
        let owner = owners
            .entry(access.physical & !7)
            .or_insert(Some(access.thread));
        *owner = owner.filter(|&thread| thread == access.thread);
    }
    let mut words = BTreeMap::<_, Vec<_>>::new();
    for access in in_ram().filter(|it| owners[&(it.physical & !7)].is_none()) {
        words.entry(access.physical & !7).or_default().push(access);
    }
    words
}

/// Every link between threads, by the access that it leads to.
pub fn links(execution: &Execution) -> Vec<Link<'_>> {
    let mut links = Vec::new();
    let mut add = |from, to, bond| links.push(Link { from, to, bond });
    memory_links(execution, &mut add);
    device_links(execution, &mut add);
    kernel_links(execution, &mut add);
    links.retain(|link| link.from.thread != link.to.thread);
    let ends = |link: &Link| -> (Node, Node) { (link.to.node, link.from.node) };
    links.sort_by_key(|link| (ends(link), link.bond));
    links.dedup_by_key(|link| ends(link));
    links
}

fn memory_links<'a>(execution: &'a Execution, add: &mut impl FnMut(&'a Access, &'a Access, Bond)) {
    for accesses in shared_words(execution).values() {
        // The run may end while a store is still held back.
        let is_held = |it: &&&Access| it.kind.writes() && it.time().is_none();
        let held: Vec<_> = accesses.iter().filter(is_held).copied().collect();
        for &access in accesses.iter().filter(|it| it.time().is_some()) {
            (execution.sources(access)).for_each(|store| add(store, access, Bond::Rf));
            let (mut next, bond) = match access.kind.writes() {
                true => (execution.overwriters(access), Bond::Co),
                false => (execution.missed_stores(access), Bond::Fr),
            };
            if next.is_empty() {
                next.extend(held.iter().filter(|it| it.span().overlaps(access.span())));
            }
            next.into_iter().for_each(|store| add(access, store, bond));
        }
    }
}

fn device_links<'a>(execution: &'a Execution, add: &mut impl FnMut(&'a Access, &'a Access, Bond)) {
    let mut accesses: Vec<_> = (execution.accesses().filter(|it| it.device.is_some())).collect();
    accesses.sort_by_key(|access| access.place());
    let mut latest = BTreeMap::new();
    for access in accesses {
        for (&(device, _, writes), &other) in &latest {
            if device == access.device && (writes || access.kind.writes()) {
                add(other, access, Bond::Device);
            }
        }
        latest.insert((access.device, access.thread, access.kind.writes()), access);
    }
}

fn kernel_links<'a>(execution: &'a Execution, add: &mut impl FnMut(&'a Access, &'a Access, Bond)) {
    let mut latest = FxHashMap::<u32, &Access>::default();
    let mut released = FxHashMap::<u64, &Access>::default();
    let mut acquired = FxHashMap::<u32, Vec<&Access>>::default();
    for (_, step) in execution.steps() {
        match *step {
            Step::Access(ref access) => {
                for from in acquired.remove(&access.thread).unwrap_or_default() {
                    add(from, access, Bond::Kernel);
                }
                latest.insert(access.thread, access);
            }
            Step::KernelSync {
                thread,
                object,
                release: true,
            } => released.extend(latest.get(&thread).map(|&access| (object, access))),
            Step::KernelSync { thread, object, .. } => {
                (acquired.entry(thread).or_default()).extend(released.get(&object));
            }
            _ => {}
        }
    }
}
