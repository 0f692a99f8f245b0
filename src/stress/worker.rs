//! One host thread of a campaign.

use super::verdict::Reach;
use super::{Campaign, Failure};
use crate::allowance::{self, InForce};
use crate::machine::{Coverage, End, Hooks, Stats, Stream};
use crate::run::{Error, Guest, Judgement, Outcome, Runner};
use rustc_hash::FxHashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// A worker keeps the output of the first run of this many causes, so memory stays bounded.
const MAX_KEPT_OUTCOMES: usize = 8;

/// What the workers share. A *turn* is a seed's position in the shard.
pub(super) struct Board {
    next: AtomicU64,
    /// No turn from this one on is wanted.
    end: AtomicU64,
    finished: AtomicU64,
    posts: Vec<Post>,
}

/// On a cache line of its own: a worker reads `stop` all the time.
#[derive(Default)]
#[repr(align(128))]
struct Post {
    turn: AtomicU64,
    stop: AtomicBool,
}

impl Board {
    pub fn new(turns: u64, jobs: usize) -> Self {
        Self {
            next: AtomicU64::new(0),
            end: AtomicU64::new(turns),
            finished: AtomicU64::new(0),
            posts: (0..jobs).map(|_| Post::default()).collect(),
        }
    }

    pub fn jobs(&self) -> usize {
        self.posts.len()
    }

    pub fn finished(&self) -> u64 {
        self.finished.load(SeqCst)
    }

    /// Gives up this turn and all later ones, even those under way.
    pub fn stop_from(&self, turn: u64) {
        self.end.fetch_min(turn, SeqCst);
        for post in &self.posts {
            if post.turn.load(SeqCst) >= turn {
                post.stop.store(true, SeqCst);
            }
        }
    }

    fn take_turn(&self, job: usize) -> Option<u64> {
        let turn = self.next.fetch_add(1, SeqCst);
        self.posts[job].turn.store(turn, SeqCst);
        (turn < self.end.load(SeqCst)).then_some(turn)
    }
}

/// What one worker saw.
#[derive(Default)]
pub(super) struct Tally {
    pub runs: u64,
    pub failures: Vec<(u64, Failure)>,
    /// The turns that ran out of host time.
    pub timeouts: Vec<u64>,
    /// How many runs reached their cut.
    pub cut: u64,
    /// The furthest that a run had come when its time ran out.
    pub furthest: Option<Reach>,
    /// This worker's first run that did not run out of time, and its turn.
    pub first: Option<(u64, Outcome)>,
    pub stats: Stats,
    pub hang_limit: Option<u64>,
    pub coverage: Coverage,
    pub allowances: Vec<InForce>,
}

pub(super) struct Worker<'a> {
    campaign: &'a Campaign,
    guest: &'a Guest,
    board: &'a Board,
    job: usize,
    tally: Tally,
    causes: FxHashSet<String>,
}

impl<'a> Worker<'a> {
    pub fn new(campaign: &'a Campaign, guest: &'a Guest, board: &'a Board, job: usize) -> Self {
        Self {
            campaign,
            guest,
            board,
            job,
            tally: Tally::default(),
            causes: FxHashSet::default(),
        }
    }

    pub fn work(mut self) -> Result<Tally, Error> {
        self.take_turns().inspect_err(|_| self.board.stop_from(0))?;
        Ok(self.tally)
    }

    fn take_turns(&mut self) -> Result<(), Error> {
        let mut hooks = Hooks {
            stop: Some(&self.board.posts[self.job].stop),
            ..Hooks::default()
        };
        let mut runner = Runner::new(self.guest)?;
        runner.prepare(&mut hooks)?;
        if self.campaign.length() != Some(0) {
            self.note_reach(&runner);
        }
        while let Some(turn) = self.board.take_turn(self.job) {
            let seed = self.campaign.seed(turn);
            let end = runner.run(seed, &mut hooks);
            if matches!(end, End::Interrupted | End::Timeout) {
                self.note_reach(&runner);
            }
            if end == End::Interrupted {
                break;
            }
            self.judge(&runner, turn, end)?;
            self.board.finished.fetch_add(1, SeqCst);
        }
        let (machine, tally) = (&runner.machine, &mut self.tally);
        tally.coverage = machine.coverage().clone();
        if allowance::apply_to(&self.guest.settings) {
            tally.allowances = machine.platform.allowances();
        }
        Ok(())
    }

    fn note_reach(&mut self, runner: &Runner) {
        let reach = Reach {
            instructions: runner.machine.stats().instructions,
            seeded_instructions: runner.machine.seeded_steps(),
        };
        self.tally.furthest = self.tally.furthest.max(Some(reach));
    }

    fn judge(&mut self, runner: &Runner, turn: u64, end: End) -> Result<(), Error> {
        let seed = self.campaign.seed(turn);
        self.tally.runs += 1;
        self.tally.stats = self.tally.stats.plus(runner.work());
        let judgement = runner.judge(seed, &end, self.campaign.expected_output.as_deref())?;
        if end == End::Timeout {
            self.tally.timeouts.push(turn);
            return Ok(());
        } else if end == End::Cut {
            self.tally.cut += 1;
        } else if let Judgement::Failed(failure) = judgement {
            let mut failure = Failure {
                outcome: Some(runner.outcome(seed, end.clone())?),
                ..*failure
            };
            if end == End::StepLimit {
                self.tally.hang_limit = self.tally.hang_limit.max(Some(runner.machine.steps()));
            }
            if self.causes.len() >= MAX_KEPT_OUTCOMES || !self.causes.insert(failure.cause.clone())
            {
                failure.outcome = None;
            }
            self.tally.failures.push((turn, failure));
            if !self.campaign.keep_going {
                self.board.stop_from(turn + 1);
            }
        } else if let Some(listener) = &self.campaign.listener
            && !listener.0(seed, runner.machine.core.console().kept(Stream::Out))
        {
            self.board.stop_from(turn + 1);
        }
        if self.tally.first.is_none() {
            self.tally.first = Some((turn, runner.brief_outcome(seed, end)?));
        }
        Ok(())
    }
}
