//! What a campaign's workers share: the tasks, the results, and the right to use a core.
//!
//! Each stream has a worker for every job, but only as many workers run as there are jobs. Those of
//! the stream that has cost less go first, so a long run of one never keeps the other waiting.

use super::Campaign;
use super::ledger::{Done, HEAD_START, Ledger, Stream, Totals};
use super::planner::{Planner, Task};
use crate::run::survey::Survey;
use crate::search::Subject;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

/// A stream may get this far ahead, or by an eighth of its cost so far, before it gives way.
const LEAST_LEAD: u64 = 1 << 22;
const MOST_LEAD: u64 = 1 << 27;

/// A worker's name: its stream, and its number there.
pub(super) type WorkerId = (Stream, usize);

pub(super) struct Dispatcher<'a> {
    campaign: &'a Campaign,
    jobs: usize,
    state: Mutex<State>,
    changed: Condvar,
    stops: [Vec<Stop>; 2],
    finished: AtomicU64,
}

/// On a cache line of its own: a worker reads it all the time.
#[derive(Default)]
#[repr(align(128))]
struct Stop(AtomicBool);

struct State {
    ledger: Ledger,
    lanes: [Lane; 2],
    free_cores: usize,
    next_plain: u64,
    directed: Option<DirectedTasks>,
}

struct Lane {
    spent: u64,
    /// How many of its workers wait for a core.
    waiting: usize,
    /// The task that each worker has.
    tasks: Vec<u64>,
    /// No task from this one on is wanted.
    end: u64,
}

struct DirectedTasks {
    planner: Planner,
    /// Each with its number in the stream.
    runs: VecDeque<(u64, Task)>,
    survey: Option<(u64, Task)>,
    /// The numbers of the latest survey and of the next task.
    latest_survey: u64,
    next: u64,
    /// The next run's place in the whole campaign, over all shards.
    place: u64,
}

impl<'a> Dispatcher<'a> {
    pub fn new(campaign: &'a Campaign, jobs: usize) -> Self {
        let lane = |spent| Lane {
            spent,
            waiting: 0,
            tasks: vec![0; jobs],
            end: u64::MAX,
        };
        Self {
            campaign,
            jobs,
            state: Mutex::new(State {
                ledger: Ledger::new(campaign.keep_going),
                lanes: [lane(0), lane(HEAD_START)],
                free_cores: jobs,
                next_plain: 0,
                directed: None,
            }),
            changed: Condvar::new(),
            stops: [0, 1].map(|_| (0..jobs).map(|_| Stop::default()).collect()),
            finished: AtomicU64::new(0),
        }
    }

    /// Deals out the runs. `seeded` is the step at which the guest is seeded, if it ever is.
    pub fn open(&self, seeded: Option<u64>) {
        let (campaign, state) = (self.campaign, &mut *self.lock());
        let plain = campaign.plain_runs(seeded.is_some());
        if let Some(plain) = plain {
            state.set_length(Stream::Plain, campaign.share_of(plain));
        }
        let has_directed = plain.is_none() || plain < campaign.total();
        let Some(seeded) = seeded.filter(|_| has_directed) else {
            return state.set_length(Stream::Directed, 0);
        };
        let mut planner = Planner::new(campaign.first_seed, seeded);
        state.directed = Some(DirectedTasks {
            survey: Some((0, Task::Survey(Box::new(planner.next_survey())))),
            planner,
            runs: VecDeque::new(),
            latest_survey: 0,
            next: 1,
            place: plain.unwrap_or(0),
        });
    }

    pub fn close(&self) -> Totals {
        self.lock().ledger.close()
    }

    pub fn workers(&self) -> impl Iterator<Item = WorkerId> {
        (0..self.jobs).flat_map(|job| [(Stream::Plain, job), (Stream::Directed, job)])
    }

    /// How many runs have ended.
    pub fn finished(&self) -> u64 {
        self.finished.load(Relaxed)
    }

    pub fn stop_flag(&self, (stream, job): WorkerId) -> &AtomicBool {
        &self.stops[stream as usize][job].0
    }

    /// Gives up all tasks, even those under way.
    pub fn stop(&self) {
        self.stop_all(&mut self.lock());
    }

    /// The worker's next task, and a core for it. One that `has_core` gives it up if there is none.
    pub fn take(&self, id: WorkerId, mut has_core: bool) -> Option<Task> {
        let (mut state, stream) = (self.lock(), id.0);
        loop {
            let is_over = state.is_over(stream);
            if has_core && let Some((number, task)) = state.pop(stream, self.campaign, self.jobs) {
                state.lanes[stream as usize].tasks[id.1] = number;
                return Some(task);
            } else if std::mem::take(&mut has_core) {
                state.free_cores += 1;
                self.changed.notify_all();
            } else if is_over {
                return None;
            } else if state.has_task(stream) {
                (state, has_core) = (self.wait_for_core(state, id), true);
            } else {
                state = self.wait(state);
            }
        }
    }

    /// Adds to the cost of the worker's task, and lets the other stream catch up.
    pub fn charge(&self, id: WorkerId, cost: u64) {
        let (mut state, own) = (self.lock(), id.0 as usize);
        let task = state.lanes[own].tasks[id.1];
        state.lanes[own].spent += state.ledger.charge(id.0, task, cost);
        self.stop_if_closed(&mut state);
        let other = &state.lanes[1 - own];
        let lead = (other.spent / 8).clamp(LEAST_LEAD, MOST_LEAD);
        if other.waiting != 0 && state.lanes[own].spent > other.spent + lead {
            state.free_cores += 1;
            self.changed.notify_all();
            drop(self.wait_for_core(state, id));
        }
    }

    pub fn finish(&self, (stream, job): WorkerId, done: Done) {
        let state = &mut *self.lock();
        let task = state.lanes[stream as usize].tasks[job];
        (self.finished).fetch_add(matches!(done, Done::Run { .. }).into(), Relaxed);
        if state.ledger.is_final(&done) {
            self.stop_from(state, stream, task + 1);
        }
        state.ledger.finish(stream, task, done);
        self.stop_if_closed(state);
    }

    /// Queues what follows from a survey, which is `None` if its time ran out.
    pub fn plan(&self, subject: Subject, survey: Option<&Survey>) {
        let state = &mut *self.lock();
        let Some(tasks) = &mut state.directed else {
            return;
        };
        let runs = match survey {
            Some(survey) => tasks.planner.runs(survey),
            None => Planner::without_survey(subject),
        };
        let total = self.campaign.total().unwrap_or(u64::MAX);
        for run in runs.into_iter().take((total - tasks.place) as usize) {
            if self.campaign.has_share(tasks.place) {
                tasks.runs.push_back((tasks.next, run));
                tasks.next += 1;
            }
            tasks.place += 1;
        }
        let next = tasks.next;
        if tasks.place < total {
            tasks.survey = Some((next, Task::Survey(Box::new(tasks.planner.next_survey()))));
            tasks.next += 1;
        } else {
            state.set_length(Stream::Directed, next);
        }
        self.changed.notify_all();
    }

    fn stop_if_closed(&self, state: &mut State) {
        if state.ledger.is_closed() {
            self.stop_all(state);
        }
    }

    fn stop_all(&self, state: &mut State) {
        self.stop_from(state, Stream::Plain, 0);
        self.stop_from(state, Stream::Directed, 0);
    }

    fn stop_from(&self, state: &mut State, stream: Stream, task: u64) {
        let lane = &mut state.lanes[stream as usize];
        lane.end = lane.end.min(task);
        for (own, stop) in lane.tasks.iter().zip(&self.stops[stream as usize]) {
            stop.0.fetch_or(*own >= task, Relaxed);
        }
        self.changed.notify_all();
    }

    fn wait_for_core<'s>(&self, mut state: Guard<'s>, id: WorkerId) -> Guard<'s> {
        let own = id.0 as usize;
        state.lanes[own].waiting += 1;
        loop {
            let other = &state.lanes[1 - own];
            let is_due = other.waiting == 0 || state.lanes[own].spent <= other.spent;
            if state.free_cores != 0 && is_due {
                break;
            }
            state = self.wait(state);
        }
        state.lanes[own].waiting -= 1;
        state.free_cores -= 1;
        if state.free_cores != 0 {
            self.changed.notify_all();
        }
        state
    }

    fn lock(&self) -> Guard<'_> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait<'s>(&self, state: Guard<'s>) -> Guard<'s> {
        (self.changed.wait(state)).unwrap_or_else(PoisonError::into_inner)
    }
}

type Guard<'a> = MutexGuard<'a, State>;

impl State {
    fn set_length(&mut self, stream: Stream, tasks: u64) {
        let lane = &mut self.lanes[stream as usize];
        lane.end = lane.end.min(tasks);
        self.ledger.set_length(stream, tasks);
    }

    /// The number of the stream's first task that nobody has taken, though it may not exist yet.
    fn first_untaken(&self, stream: Stream) -> u64 {
        match (stream, &self.directed) {
            (Stream::Plain, _) => self.next_plain,
            (Stream::Directed, None) => 0,
            (Stream::Directed, Some(tasks)) => {
                (tasks.runs.front().or(tasks.survey.as_ref())).map_or(tasks.next, |it| it.0)
            }
        }
    }

    fn is_over(&self, stream: Stream) -> bool {
        self.first_untaken(stream) >= self.lanes[stream as usize].end
    }

    fn has_task(&self, stream: Stream) -> bool {
        let is_queued = |it: &DirectedTasks| !it.runs.is_empty() || it.survey.is_some();
        let exists = stream == Stream::Plain || self.directed.as_ref().is_some_and(is_queued);
        exists && !self.is_over(stream)
    }

    fn pop(&mut self, stream: Stream, campaign: &Campaign, jobs: usize) -> Option<(u64, Task)> {
        self.has_task(stream).then_some(())?;
        if stream == Stream::Plain {
            self.next_plain += 1;
            let turn = self.next_plain - 1;
            return Some((turn, Task::Plain(campaign.seed(turn))));
        }
        let (end, tasks) = (self.lanes[stream as usize].end, self.directed.as_mut()?);
        // The next survey runs beside the latest one's trials, so that no job waits for it.
        let is_due = (tasks.runs.front()).is_none_or(|it| jobs > 1 && it.0 > tasks.latest_survey);
        match tasks.survey.take_if(|it| is_due && it.0 < end) {
            Some(survey) => {
                tasks.latest_survey = survey.0;
                Some(survey)
            }
            None => tasks.runs.pop_front(),
        }
    }
}
