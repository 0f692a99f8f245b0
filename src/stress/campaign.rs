//! Which seeds to run, and the thread that oversees the workers.

use super::Report;
use super::dispatcher::{Dispatcher, WorkerId};
use super::ledger::Stream;
use super::worker::{Tally, Worker};
use crate::causality::Suppressions;
use crate::machine::{ClockRate, Hooks};
use crate::run::{Error, Guest, Runner};
use std::io;
use std::num::NonZeroUsize;
use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// How often the overseer looks at the clock and reports progress.
const TICK: Duration = Duration::from_millis(20);

const DEFAULT_RUNS: u64 = 1000;

/// Beyond this many runs, every other one is directed.
const FIRST_PLAIN_RUNS: u64 = 16;

/// More host threads than this are refused.
const MAX_JOBS: usize = 1024;

/// How many host threads to use unless told.
pub(crate) fn host_cores() -> usize {
    thread::available_parallelism()
        .map_or(1, NonZeroUsize::get)
        .min(MAX_JOBS)
}

/// A search through many seeds for one that fails.
///
/// Half of the runs are random. The others are directed: each forces a reordering that a survey of
/// some run has predicted. What it finds does not depend on [`Self::jobs`]. Each run is the one that [`Guest::run`] gives
/// for that seed.
#[derive(Clone, Debug, Default)]
pub struct Campaign {
    pub(super) first_seed: u64,
    runs: Option<u64>,
    time: Option<Duration>,
    jobs: Option<usize>,
    shard: Option<(u64, u64)>,
    pub(super) keep_going: bool,
    pub(super) expected_output: Option<Vec<u8>>,
    pub(super) listener: Option<Listener>,
    /// See [`Self::doubt_cuts`].
    pub(super) doubts_cuts: bool,
    /// With it, the random runs are watched for data races.
    pub(super) races: Option<Arc<Suppressions>>,
}

/// See [`Campaign::listen`].
#[derive(Clone)]
pub(super) struct Listener(pub Arc<Listen>);
type Listen = dyn Fn(u64, &[u8]) -> bool + Send + Sync + RefUnwindSafe;

impl std::fmt::Debug for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Listener")
    }
}

impl Campaign {
    /// A thousand runs on all host cores, up to the first that fails.
    pub fn new() -> Self {
        Self::default()
    }

    /// The first seed. The other random ones follow it, and it picks the runs that are surveyed.
    pub fn first_seed(mut self, seed: u64) -> Self {
        self.first_seed = seed;
        self
    }

    /// How many seeds, over all shards.
    pub fn runs(mut self, runs: u64) -> Self {
        self.runs = Some(runs);
        self
    }

    /// Stops after this much host time. Without [`Self::runs`], only that stops it.
    pub fn time(mut self, budget: Duration) -> Self {
        self.time = Some(budget);
        self
    }

    /// How many host threads to use.
    pub fn jobs(mut self, jobs: usize) -> Self {
        self.jobs = Some(jobs);
        self
    }

    /// Takes only every `count`th seed, starting with the `number`th, counted from 1.
    pub fn shard(mut self, number: u64, count: u64) -> Self {
        self.shard = Some((number, count));
        self
    }

    /// Goes on after a failure.
    pub fn keep_going(mut self, keep_going: bool) -> Self {
        self.keep_going = keep_going;
        self
    }

    /// Fails a run whose standard output is not this. CRLF counts as LF.
    pub fn expect_output(mut self, output: impl Into<Vec<u8>>) -> Self {
        self.expected_output = Some(output.into());
        self
    }

    /// Fails a run that has a data race which these do not match.
    pub(crate) fn races(mut self, suppressions: Suppressions) -> Self {
        self.races = Some(Arc::new(suppressions));
        self
    }

    /// Fails a run that reaches its cut, or goes on for long, after a test harness has reported a failed assertion.
    pub(crate) fn doubt_cuts(mut self, doubts: bool) -> Self {
        self.doubts_cuts = doubts;
        self
    }

    /// `listen` hears the seed and standard output of each run that passes, and tells whether to go on.
    pub(crate) fn listen(
        mut self,
        listen: impl Fn(u64, &[u8]) -> bool + Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        self.listener = Some(Listener(Arc::new(listen)));
        self
    }

    /// Runs the seeds. A guest with no step limit hangs at 50 times the instructions of a run
    /// with nothing reordered, but at no fewer than 500 million and no more than ten billion.
    ///
    /// A Linux guest that works until a time has passed gets a faster clock. A failure is reported
    /// only if it also comes at the normal rate.
    pub fn run(&self, guest: &Guest) -> Result<Report, Error> {
        self.run_watched(guest, &AtomicBool::new(false), |_| {})
    }

    /// How many runs all shards have; `None` if only time limits them.
    pub(super) fn total(&self) -> Option<u64> {
        self.runs.or(self.time.is_none().then_some(DEFAULT_RUNS))
    }

    /// How many of those are plain. A guest that is never seeded has nothing to direct.
    pub(super) fn plain_runs(&self, is_seeded: bool) -> Option<u64> {
        let directed = |runs: u64| runs.saturating_sub(FIRST_PLAIN_RUNS) / 2 * u64::from(is_seeded);
        self.total().map(|runs| runs - directed(runs))
    }

    /// How many runs this shard has; `None` if only time limits it.
    pub(crate) fn length(&self) -> Option<u64> {
        self.total().map(|runs| self.share_of(runs))
    }

    /// How many of the first so many runs are this shard's.
    pub(super) fn share_of(&self, runs: u64) -> u64 {
        let (number, count) = self.shard.unwrap_or((1, 1));
        (runs.saturating_sub(number.saturating_sub(1))).div_ceil(count.max(1))
    }

    pub(super) fn has_share(&self, run: u64) -> bool {
        (self.shard).is_none_or(|(number, count)| run % count == number - 1)
    }

    /// This shard's `turn`th plain seed.
    pub(super) fn seed(&self, turn: u64) -> u64 {
        let (number, count) = self.shard.unwrap_or((1, 1));
        (self.first_seed)
            .wrapping_add(turn.wrapping_mul(count))
            .wrapping_add(number - 1)
    }

    /// Sorts seeds as they are counted up from the first.
    pub(super) fn place(&self, seed: u64) -> u64 {
        seed.wrapping_sub(self.first_seed)
    }

    /// As [`Self::run`], until `interrupt` is set. `progress` hears how many runs have ended.
    pub(crate) fn run_watched(
        &self,
        guest: &Guest,
        interrupt: &AtomicBool,
        mut progress: impl FnMut(u64),
    ) -> Result<Report, Error> {
        let watch = (Instant::now(), interrupt);
        let faster = guest
            .settings
            .clock_rate
            .filter(|&it| it > ClockRate::NORMAL);
        if let Some(rate) = faster {
            return self.run_hurried(guest, rate, watch, &mut progress);
        }
        let report = self.search(guest, watch, &mut progress)?;
        match report.clock_rate {
            Some(rate) if report.failures.is_empty() => {
                self.run_hurried(guest, rate, watch, &mut progress)
            }
            // It fails at the normal rate, and is to keep going.
            Some(_) => self.search(&guest.at_rate(ClockRate::NORMAL), watch, &mut progress),
            None => Ok(report),
        }
    }

    /// Runs the seeds at the guest's clock rate. If it has none and needs a faster one, the search
    /// stops, and the report has that rate.
    pub(super) fn search(
        &self,
        guest: &Guest,
        (started, interrupt): (Instant, &AtomicBool),
        progress: &mut dyn FnMut(u64),
    ) -> Result<Report, Error> {
        let dispatcher = &Dispatcher::new(self, self.worker_count()?);
        let (done, finished) = mpsc::channel::<()>();
        let tallies = thread::scope(|scope| {
            let work = move || (self.work(guest, dispatcher), drop(done)).0;
            let first = thread::Builder::new().spawn_scoped(scope, work);
            while finished.recv_timeout(TICK) != Err(RecvTimeoutError::Disconnected) {
                let is_late = self.time.is_some_and(|time| started.elapsed() >= time);
                if interrupt.load(Relaxed) || is_late {
                    dispatcher.stop();
                }
                progress(dispatcher.finished());
            }
            join(first)
        })?;
        let (elapsed, interrupted) = (started.elapsed(), interrupt.load(Relaxed));
        let mut totals = dispatcher.close();
        totals.failures.sort_by_key(|it| self.place(it.seed));
        totals.timeouts.sort_by_key(|&seed| self.place(seed));
        Ok(Report::new(totals, tallies, elapsed, interrupted))
    }

    /// Runs the start that all seeds share, and then all workers.
    fn work(&self, guest: &Guest, dispatcher: &Dispatcher) -> Result<Vec<Tally>, Error> {
        const FIRST: WorkerId = (Stream::Plain, 0);
        let (mut runner, mut prepared) = (Runner::new(guest)?, Tally::default());
        let hooks = &mut Hooks {
            stop: Some(dispatcher.stop_flag(FIRST)),
            ..Hooks::default()
        };
        let start = &runner.prepare(hooks)?;
        if self.length() != Some(0) {
            prepared.note_reach(&runner);
        }
        prepared.note_code(guest, &runner);
        dispatcher.open(start.end.is_none().then(|| runner.seeded_at()));
        thread::scope(|scope| {
            let spawn = |id| {
                let worker = Worker::new(self, guest, dispatcher, id);
                let work = move || worker.work(|| Runner::from_start(guest, start));
                let spawned = thread::Builder::new().spawn_scoped(scope, work);
                spawned.inspect_err(|_| dispatcher.stop())
            };
            let others: Vec<_> = dispatcher
                .workers()
                .filter(|&it| it != FIRST)
                .map(spawn)
                .collect();
            let own = Worker::new(self, guest, dispatcher, FIRST).work(|| Ok(runner));
            let tallies = others.into_iter().map(join).chain([own, Ok(prepared)]);
            tallies.collect()
        })
    }

    fn worker_count(&self) -> Result<usize, Error> {
        if self
            .shard
            .is_some_and(|(number, count)| !(1..=count).contains(&number))
        {
            return Err(Error::new("shard K/N needs K from 1 to N"));
        }
        match self.jobs.unwrap_or_else(host_cores) {
            jobs @ 1..=MAX_JOBS => {
                Ok(self.length().unwrap_or(u64::MAX).clamp(1, jobs as u64) as usize)
            }
            _ => Err(Error::new(format!("there must be 1 to {MAX_JOBS} jobs"))),
        }
    }
}

fn join<T>(job: io::Result<thread::ScopedJoinHandle<Result<T, Error>>>) -> Result<T, Error> {
    let job = job.map_err(|error| Error::new(format!("cannot start a job: {error}")))?;
    (job.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
