//! Turns a log of accesses into the graph of those that race.

use super::clock::{Bound, Clock, ThreadOrder};
use super::graph::{Graph, Node, NodeId, overlap};
use crate::machine::{Logged, LoggedAccess};
use crate::memory::page_of;
use rustc_hash::FxHashMap;

/// How many of a word's accesses are remembered: the latest of each thread and site.
const REMEMBERED: usize = 12;

/// An access keeps this many races with one site of one thread, so a spin adds few nodes.
const REPEATS: usize = 2;

struct Remembered {
    access: LoggedAccess,
    after: Bound,
    /// Its thread's place in clocks.
    place: usize,
    node: Option<NodeId>,
}

#[derive(Default)]
struct Word {
    /// What precedes its latest store.
    clock: Clock,
    /// The oldest first.
    accesses: Vec<Remembered>,
}

#[derive(Default)]
pub struct PageUse {
    pub accesses: u64,
    pub has_race: bool,
}

#[derive(Default)]
pub struct Recorder {
    /// Takes every conflict for a race. Another schedule may find unordered what this one ordered.
    is_loose: bool,
    graph: Graph,
    threads: FxHashMap<u32, ThreadOrder>,
    /// The kernel's objects.
    objects: FxHashMap<u64, Clock>,
    pages: FxHashMap<u64, (PageUse, FxHashMap<u16, Word>)>,
    remembered: usize,
    /// Just after the latest access.
    step: u64,
}

impl Recorder {
    pub fn new(is_loose: bool) -> Self {
        Self {
            is_loose,
            ..Self::default()
        }
    }

    /// About how much host memory it takes.
    pub fn bytes(&self) -> usize {
        self.graph.nodes.len() * size_of::<Node>() + self.remembered * 2 * size_of::<Remembered>()
    }

    pub fn pages(&self) -> impl Iterator<Item = (u64, &PageUse)> {
        self.pages.iter().map(|(&page, (usage, _))| (page, usage))
    }

    pub fn finish(mut self) -> Graph {
        self.graph.sort();
        self.graph
    }

    pub fn record(&mut self, entry: &Logged) {
        match *entry {
            Logged::Access(ref access) => self.access(access),
            Logged::Sync {
                thread,
                object,
                release,
            } => {
                let order = order_of(&mut self.threads, thread);
                match release {
                    true => order.release(self.step, self.objects.entry(object).or_default()),
                    false => self.objects.get(&object).map_or((), |it| order.acquire(it)),
                }
            }
            Logged::NewPage(page) => {
                self.pages.remove(&page);
                // It was handed out at some step before the next access.
                self.graph.new_pages.insert(page, self.step);
            }
        }
    }

    fn access(&mut self, access: &LoggedAccess) {
        self.step = access.step + 1;
        let order = order_of(&mut self.threads, access.thread);
        let mut new = Remembered {
            access: *access,
            after: order.arrive(access),
            place: order.place(),
            node: None,
        };
        let (usage, words) = self.pages.entry(page_of(access.physical)).or_default();
        let word = words.entry(access.physical as u16 / 8).or_default();
        usage.accesses += 1;
        for old in word.accesses.iter_mut().rev() {
            let conflicts = old.access.thread != access.thread
                && (old.access.kind.writes() || access.kind.writes())
                && overlap(&old.access, access);
            let is_ordered = || order.follows(access, old.place, old.access.kind, old.access.step);
            if conflicts && (self.is_loose || !is_ordered()) {
                usage.has_race = true;
                add_race(&mut self.graph.nodes, old, &mut new);
            }
        }
        order.complete(access, new.after, &mut word.clock);

        let is_same = |it: &Remembered| {
            (it.access.thread, it.access.site, it.access.physical)
                == (access.thread, access.site, access.physical)
        };
        let oldest = (word.accesses.len() == REMEMBERED).then_some(0);
        match word.accesses.iter().position(is_same).or(oldest) {
            Some(at) => drop(word.accesses.remove(at)),
            None => self.remembered += 1,
        }
        if word.accesses.is_empty() {
            word.accesses.reserve_exact(1);
        }
        word.accesses.push(new);
    }
}

fn order_of(threads: &mut FxHashMap<u32, ThreadOrder>, thread: u32) -> &mut ThreadOrder {
    let count = threads.len();
    (threads.entry(thread)).or_insert_with(|| ThreadOrder::new(count))
}

fn add_race(nodes: &mut Vec<Node>, old: &mut Remembered, new: &mut Remembered) {
    if let Some(id) = old.node {
        let is_alike = |it: &&NodeId| {
            let other = &nodes[**it as usize].access;
            (other.thread, other.site) == (new.access.thread, new.access.site)
                && other.step > old.access.step
        };
        let races = &nodes[id as usize].races;
        if races.iter().filter(is_alike).count() >= REPEATS || races.is_full() {
            return;
        }
    }
    let [old, new] = [old, new].map(|it| {
        *it.node.get_or_insert_with(|| {
            nodes.push(Node {
                access: it.access,
                after: it.after,
                races: Default::default(),
            });
            nodes.len() as NodeId - 1
        })
    });
    nodes[old as usize].races.push(new);
    // Half of its room is for later accesses.
    let races = &mut nodes[new as usize].races;
    if races.len() < races.capacity() / 2 {
        races.push(old);
    }
}

#[cfg(test)]
mod tests {
    use super::super::{candidates, orders};
    use super::*;
    use crate::event::AccessKind;
    use crate::isa::FenceSet;
    use crate::rvwmo::{Annotation, FenceCounts};
    use crate::sched::Dice;
    use crate::site::Site;

    /// Words such as `0Wx`, `1Ry.aq` and `0:rw,w`: a thread, and an access or a fence. An access's
    /// site is its place in the text.
    fn graph(text: &str) -> Graph {
        let (mut recorder, mut fences) = (Recorder::new(false), [FenceCounts::default(); 4]);
        for (word, step) in text.split(' ').zip(0..) {
            let (thread, bytes) = (word.as_bytes()[0] - b'0', word.as_bytes());
            let set = |letters: &str| match letters {
                "r" => FenceSet::R,
                "w" => FenceSet::W,
                _ => FenceSet::RW,
            };
            if let Some((before, after)) = word[2..].split_once(',') {
                fences[usize::from(thread)].count(set(before), set(after));
                continue;
            }
            recorder.record(&Logged::Access(LoggedAccess {
                step,
                nanos: step,
                thread: thread.into(),
                hart: thread,
                site: Site::at(step),
                is_runtime: false,
                kind: [AccessKind::Load, AccessKind::Store][usize::from(bytes[1] == b'W')],
                physical: 8 * u64::from(bytes[2]),
                size: 8,
                is_silent: false,
                annotation: match &word[3..] {
                    ".aq" => Annotation::ACQUIRE,
                    ".rl" => Annotation::RELEASE,
                    _ => Annotation::empty(),
                },
                fences: fences[usize::from(thread)],
            }));
        }
        recorder.finish()
    }

    /// The shortest cycle of each candidate, as places in the text.
    fn cycles(text: &str) -> Vec<Vec<u64>> {
        let graph = graph(text);
        let shortest = |(_, samples): &(_, Vec<candidates::Sample>)| {
            let (first, second) = samples[0].kept[0];
            let cycle = orders::cycles(&graph, first, second).into_iter().next();
            cycle
                .iter()
                .flatten()
                .map(|&it| graph.at(it).step)
                .collect()
        };
        let pairs = candidates::find(&graph, &mut Dice::new(0, 0));
        pairs.iter().map(shortest).collect()
    }

    #[test]
    fn data_that_is_handed_over_in_order_has_no_race() {
        for text in [
            "0Wx 0:w,w 0Wy 1Ry 1:r,r 1Rx",
            "0Wx 0Wy.rl 1Ry.aq 1Rx",
            "0Wx 0:w,w 0Wy 1Ry 1:r,w 1Wz 2Rz 2:r,r 2Rx",
        ] {
            let is_data = |node: &Node| node.access.physical == 8 * u64::from(b'x');
            assert!(!graph(text).nodes.iter().any(is_data), "{text}");
            assert!(cycles(text).is_empty(), "{text}");
        }
    }

    #[test]
    fn each_missing_fence_gives_a_cycle() {
        assert_eq!(cycles("0Wx 0Wy 1Ry 1:r,r 1Rx"), [[1, 2, 4, 0]]);
        assert_eq!(cycles("0Wx 0:w,w 0Wy 1Ry 1:r,w 1Rx"), [[5, 0, 2, 3]]);
        assert_eq!(cycles("0Wx 0:w,w 0Ry 1Wy 1:rw,rw 1Rx"), [[2, 3, 5, 0]]);
        assert_eq!(cycles("0Rx 0:w,w 0Wy 1Ry.aq 1Wx"), [[2, 3, 4, 0]]);
        let four_threads = "0Wx 1Wy 2Rx 2Ry 3Ry 3:r,r 3Rx";
        assert_eq!(cycles(four_threads), [[3, 1, 4, 6, 0, 2]]);
    }
}
