//! Which seeds to run, and the thread that oversees the workers.

use super::Report;
use super::worker::{Board, Worker};
use crate::run::{Error, Guest};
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
/// What it finds does not depend on [`Self::jobs`]. Each run is the one that [`Guest::run`] gives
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
    /// Seeds 0 to 999 on all host cores, up to the first that fails.
    pub fn new() -> Self {
        Self::default()
    }

    /// The first seed. The others follow it.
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
    pub fn run(&self, guest: &Guest) -> Result<Report, Error> {
        self.run_watched(guest, &AtomicBool::new(false), |_| {})
    }

    /// How many seeds this shard has; `None` if only time limits it.
    pub(crate) fn length(&self) -> Option<u64> {
        let (number, count) = self.shard.unwrap_or((1, 1));
        let runs = self.runs.or(self.time.is_none().then_some(DEFAULT_RUNS))?;
        Some(
            runs.saturating_sub(number.saturating_sub(1))
                .div_ceil(count.max(1)),
        )
    }

    /// This shard's `turn`th seed.
    pub(super) fn seed(&self, turn: u64) -> u64 {
        let (number, count) = self.shard.unwrap_or((1, 1));
        (self.first_seed)
            .wrapping_add(turn.wrapping_mul(count))
            .wrapping_add(number - 1)
    }

    /// As [`Self::run`], until `interrupt` is set. `progress` hears how many runs have ended.
    pub(crate) fn run_watched(
        &self,
        guest: &Guest,
        interrupt: &AtomicBool,
        mut progress: impl FnMut(u64),
    ) -> Result<Report, Error> {
        let board = Board::new(self.length().unwrap_or(u64::MAX), self.worker_count()?);
        let (started, (done, finished)) = (Instant::now(), mpsc::channel::<()>());
        let tallies = thread::scope(|scope| {
            let spawn = |job| {
                let (done, worker) = (done.clone(), Worker::new(self, guest, &board, job));
                thread::Builder::new().spawn_scoped(scope, move || (worker.work(), drop(done)).0)
            };
            let workers: Vec<_> = (0..board.jobs()).map(spawn).collect();
            drop(done);
            while finished.recv_timeout(TICK) != Err(RecvTimeoutError::Disconnected) {
                if interrupt.load(Relaxed)
                    || self.time.is_some_and(|time| started.elapsed() >= time)
                {
                    board.stop_from(0);
                }
                progress(board.finished());
            }
            let join = |worker: std::io::Result<thread::ScopedJoinHandle<_>>| {
                let worker =
                    worker.map_err(|error| Error::new(format!("cannot start a job: {error}")))?;
                worker
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            workers.into_iter().map(join).collect::<Result<Vec<_>, _>>()
        })?;
        Ok(Report::new(
            self,
            tallies,
            started.elapsed(),
            interrupt.load(Relaxed),
        ))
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
