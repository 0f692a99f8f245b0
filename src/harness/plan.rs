//! How the tests share one budget of time.
//!
//! Each test first gets one run, which is all for one that shares no memory. The others then get
//! equal short searches, in cut runs if whole ones are slow. The rest of the time goes to whole
//! runs, and most of it to the tests that still have untried candidates.

use super::search::{Round, Search, Turn};
use super::{Test, Verdict};
use crate::run::Guest;
use crate::stress::Campaign;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

/// Starting a search takes some tens of milliseconds. With many tests it is better that the last
/// get no turn in a round than that all get less than this.
const LEAST_TIME: Duration = Duration::from_millis(150);

/// How much more time a test gets while it has untried candidates or has yet to finish a run.
const PROMISING: u32 = 4;

/// Some candidates can never be forced, so after this many whole runs for each they count no more.
const RUNS_PER_CANDIDATE: u64 = 32;

/// How many first runs may be paused at once, each with its machine.
const MAX_PAUSED: usize = 64;

pub struct Plan {
    /// What every search has in common.
    pub campaign: Campaign,
    pub first_seed: u64,
    /// For each test.
    pub runs: Option<u64>,
    pub time: Duration,
    pub jobs: usize,
}

pub enum Progress<'a> {
    Searching(&'a Test),
    Failed(&'a Test),
}

impl Plan {
    /// Searches until the time that began at `started` is over, or `interrupt` is set.
    pub fn run(
        &self,
        tests: &mut [Test],
        (started, interrupt): (Instant, &AtomicBool),
        progress: &(dyn Fn(Progress) + Sync),
    ) {
        let session = Session {
            plan: self,
            started,
            interrupt,
            progress,
        };
        let guests: Vec<Guest> = tests.iter().map(|it| it.guest.clone()).collect();
        let search = |(test, guest)| Search::new(test, guest, self.first_seed, self.runs);
        let searches = &mut tests
            .iter_mut()
            .zip(&guests)
            .map(search)
            .collect::<Vec<_>>();
        session.round(searches, Round::First, 0.2);
        session.round(searches, Round::Short, 0.3);
        // A test that ends early leaves its time to the others.
        while session.round(searches, Round::Long, 1.0) {}
    }
}

struct Session<'a> {
    plan: &'a Plan,
    started: Instant,
    interrupt: &'a AtomicBool,
    progress: &'a (dyn Fn(Progress) + Sync),
}

/// The tests of a round that no thread has taken yet.
struct Queue<'s, 'a> {
    searches: std::vec::IntoIter<(u32, &'s mut Search<'a>)>,
    weight: u32,
    /// When each thread's present turn must end, as the time since the start.
    busy_until: Vec<Duration>,
}

impl Session<'_> {
    fn left(&self) -> Duration {
        match self.interrupt.load(Relaxed) {
            true => Duration::ZERO,
            false => self.plan.time.saturating_sub(self.started.elapsed()),
        }
    }

    /// Spends this fraction of the time that is left. Tells whether any test had a turn.
    fn round(&self, searches: &mut [Search], round: Round, fraction: f64) -> bool {
        let paused = AtomicUsize::new(searches.iter().filter(|it| it.is_paused()).count());
        let open = searches.iter_mut().filter(|it| it.is_open());
        let mut open: Vec<_> = open.map(|it| (weight(it, round), it)).collect();
        // Those with no verdict go first, and then those that have had least.
        open.sort_by_key(|(_, it)| (it.test.verdict() == Verdict::Passed, it.test.elapsed));
        let threads = self.plan.jobs.min(open.len());
        let end = self.started.elapsed() + self.left().mul_f64(fraction);
        let had_turn = AtomicBool::new(false);
        let queue = Mutex::new(Queue {
            weight: open.iter().map(|it| it.0).sum(),
            searches: open.into_iter(),
            busy_until: vec![Duration::ZERO; threads],
        });
        let take = |thread: usize| {
            let queue = &mut *queue.lock().unwrap_or_else(PoisonError::into_inner);
            let ((weight, search), now) = (queue.searches.next()?, self.started.elapsed());
            // A test with no verdict gets its turn even if the round is over.
            let may_overrun = search.test.verdict() == Verdict::Inconclusive;
            if self.left().is_zero() || (now >= end && !may_overrun) {
                return None;
            }
            queue.busy_until[thread] = now;
            let free = queue
                .busy_until
                .iter()
                .map(|&busy| end.saturating_sub(busy.max(now)));
            let share = free.sum::<Duration>() * weight / queue.weight;
            let time = share
                .min(end.saturating_sub(now))
                .max(LEAST_TIME)
                .min(self.left());
            (queue.weight, queue.busy_until[thread]) = (queue.weight - weight, now + time);
            Some((search, time))
        };
        let work = |thread: usize| {
            while let Some((search, time)) = take(thread) {
                had_turn.store(true, Relaxed);
                paused.fetch_sub(search.is_paused().into(), Relaxed);
                search.take(&Turn {
                    round,
                    deadline: Instant::now() + time,
                    left: self.left(),
                    campaign: (self.plan.campaign.clone())
                        .jobs((self.plan.jobs + thread) / threads),
                    interrupt: self.interrupt,
                    progress: &|test| (self.progress)(Progress::Searching(test)),
                });
                if paused.load(Relaxed) >= MAX_PAUSED {
                    search.forget_first_run();
                }
                paused.fetch_add(search.is_paused().into(), Relaxed);
                if search.test.verdict() == Verdict::Failed {
                    (self.progress)(Progress::Failed(search.test));
                }
            }
        };
        thread::scope(|scope| {
            // If the host refuses a thread, the others take its tests.
            for thread in 1..threads {
                let _ = thread::Builder::new().spawn_scoped(scope, move || work(thread));
            }
            (0..threads.min(1)).for_each(work);
        });
        had_turn.into_inner()
    }
}

fn weight(search: &Search, round: Round) -> u32 {
    let (runs, untried) = (search.test.whole_runs, search.test.pairs.untried() as u64);
    let is_promising = runs <= RUNS_PER_CANDIDATE * untried;
    if round == Round::Long && is_promising {
        PROMISING
    } else {
        1
    }
}
