//! Which thread runs on which hart. The machine decides which hart runs next.
//!
//! A context switch is a full fence and so hides bugs. A thread therefore keeps its hart until it
//! blocks, unless other threads are waiting for one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Registers, Sleep, State, Thread, Tid, Wait};
use crate::event::{Event, HartId};
use crate::linux::mm::SpaceId;
use crate::linux::process::Pid;
use crate::machine::Core;

/// A time slice is 2 to the power of a number in this range, in instructions, and up to twice that.
const SLICE_EXPONENTS: std::ops::Range<u64> = 8..17;
pub const LONGEST_SLICE: u64 = 1 << SLICE_EXPONENTS.end;

#[derive(Clone, Default)]
struct Cpu {
    thread: Option<Tid>,
    /// The process and the address space of that thread, or of the last one.
    process: Pid,
    space: SpaceId,
    /// What [`busy_time`] said when the thread got the hart.
    since: u64,
    /// The hart's `retired` when the time slice ends. Drawn only once another thread wants the hart.
    slice_end: Option<u64>,
}

/// A clock for the CPU time of a hart's threads: its instructions, and all time that was skipped,
/// as a thread that keeps its hart through a skip has spent it spinning.
fn busy_time(core: &Core, hart: HartId) -> u64 {
    let others = core.harts.iter().filter(|other| other.id != hart);
    (core.nanos()).saturating_sub(others.map(|other| other.retired).sum())
}

#[derive(Clone)]
pub struct Threads {
    all: BTreeMap<Tid, Box<Thread>>,
    cpus: Vec<Cpu>,
    /// Threads that wait for a hart, none of which may use a free one.
    ready: VecDeque<Tid>,
    /// Blocked threads, longest asleep first.
    blocked: Vec<Tid>,
    /// No blocked thread has an earlier deadline.
    earliest_deadline: u64,
    /// The address spaces whose threads could meet another in memory.
    in_company: BTreeSet<SpaceId>,
}

impl Threads {
    pub fn new(harts: usize) -> Self {
        Self {
            all: BTreeMap::new(),
            cpus: vec![Cpu::default(); harts],
            ready: VecDeque::new(),
            blocked: Vec::new(),
            earliest_deadline: u64::MAX,
            in_company: BTreeSet::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Tid, &Thread)> {
        self.all.iter().map(|(&tid, thread)| (tid, &**thread))
    }

    pub fn of(&self, pid: Pid) -> impl Iterator<Item = (Tid, &Thread)> {
        self.iter().filter(move |(_, thread)| thread.pid == pid)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Thread> {
        self.all.values_mut().map(|thread| &mut **thread)
    }

    pub fn find(&self, tid: Tid) -> Option<&Thread> {
        self.all.get(&tid).map(|thread| &**thread)
    }

    pub fn get(&self, tid: Tid) -> &Thread {
        &self.all[&tid]
    }

    pub fn get_mut(&mut self, tid: Tid) -> &mut Thread {
        self.all.get_mut(&tid).expect("only live threads are named")
    }

    pub fn on(&self, hart: HartId) -> Option<Tid> {
        self.cpus[hart].thread
    }

    pub fn process_on(&self, hart: HartId) -> Pid {
        self.cpus[hart].process
    }

    /// The address space whose translations the hart may hold.
    pub fn space_on(&self, hart: HartId) -> SpaceId {
        self.cpus[hart].space
    }

    pub fn any_running(&self) -> bool {
        self.cpus.iter().any(|cpu| cpu.thread.is_some())
    }

    pub fn sleepers(&self) -> impl Iterator<Item = (Tid, &Sleep)> {
        self.blocked
            .iter()
            .filter_map(|&tid| Some((tid, self.get(tid).sleep.as_ref()?)))
    }

    /// A thread's CPU time.
    pub fn executed(&self, core: &Core, tid: Tid) -> u64 {
        let thread = self.get(tid);
        let hart = thread.hart.filter(|_| thread.state == State::Running);
        thread.executed
            + hart.map_or(0, |hart| {
                busy_time(core, hart).saturating_sub(self.cpus[hart].since)
            })
    }

    pub fn set_company(&mut self, core: &mut Core, spaces: BTreeSet<SpaceId>) {
        for (hart, cpu) in self.cpus.iter().enumerate() {
            core.set_alone(hart, !spaces.contains(&cpu.space));
        }
        self.in_company = spaces;
    }

    pub fn start(&mut self, core: &mut Core, tid: Tid, thread: Thread) {
        self.all.insert(tid, Box::new(thread));
        self.make_ready(core, tid);
    }

    /// Gives a thread its old hart if that is free, or else the free one that fewest others call home.
    fn make_ready(&mut self, core: &mut Core, tid: Tid) {
        let thread = self.get(tid);
        let usable =
            |&hart: &HartId| self.cpus[hart].thread.is_none() && thread.affinity >> hart & 1 != 0;
        let residents = |&hart: &HartId| {
            self.all
                .values()
                .take(2 * self.cpus.len())
                .filter(|other| other.hart == Some(hart))
                .count()
        };
        match thread
            .hart
            .filter(usable)
            .or_else(|| (0..self.cpus.len()).filter(usable).min_by_key(residents))
        {
            Some(hart) => self.switch_in(core, hart, tid),
            None => {
                self.get_mut(tid).state = State::Ready;
                self.ready.push_back(tid);
            }
        }
    }

    fn switch_in(&mut self, core: &mut Core, hart: HartId, tid: Tid) {
        core.fence(hart);
        core.clear_reservation(hart);
        let thread = self.get_mut(tid);
        (thread.state, thread.hart) = (State::Running, Some(hart));
        thread.registers.load_into(&mut core.harts[hart]);
        let (process, space) = (thread.pid, thread.space);
        if space != self.cpus[hart].space {
            core.flush_translations(hart);
            core.flush_icache(hart);
        }
        core.flush_icache_for(hart, tid);
        self.cpus[hart] = Cpu {
            thread: Some(tid),
            process,
            space,
            since: busy_time(core, hart),
            slice_end: None,
        };
        core.set_alone(hart, !self.in_company.contains(&space));
        core.emit(Event::Switch { hart, thread: tid });
        core.set_running(hart, true);
    }

    /// Takes a hart from its thread, and gives it to the next that can use it.
    fn switch_out(&mut self, core: &mut Core, hart: HartId) -> Option<Tid> {
        let tid = self.on(hart)?;
        core.fence(hart);
        let executed = self.executed(core, tid);
        let thread = self.get_mut(tid);
        (thread.registers, thread.executed) = (Registers::of(&core.harts[hart]), executed);
        self.cpus[hart].thread = None;
        match self
            .next_for(hart)
            .and_then(|place| self.ready.remove(place))
        {
            Some(next) => self.switch_in(core, hart, next),
            None => core.set_running(hart, false),
        }
        Some(tid)
    }

    fn next_for(&self, hart: HartId) -> Option<usize> {
        self.ready
            .iter()
            .position(|&tid| self.get(tid).affinity >> hart & 1 != 0)
    }

    pub fn block(&mut self, core: &mut Core, hart: HartId, sleep: Sleep) {
        if let Some(tid) = self.switch_out(core, hart) {
            self.earliest_deadline = self
                .earliest_deadline
                .min(sleep.deadline.unwrap_or(u64::MAX));
            self.blocked.push(tid);
            let thread = self.get_mut(tid);
            (thread.state, thread.sleep) = (State::Blocked, Some(sleep));
            thread.sleeps += 1;
        }
    }

    /// Lets a blocked thread try its system call again.
    pub fn wake(&mut self, core: &mut Core, tid: Tid) {
        if let Some(place) = self.blocked.iter().position(|&blocked| blocked == tid) {
            self.blocked.remove(place);
            self.make_ready(core, tid);
        }
    }

    /// Parks the hart's thread until [`Self::resume`].
    pub fn stop(&mut self, core: &mut Core, hart: HartId) {
        if let Some(tid) = self.switch_out(core, hart) {
            self.get_mut(tid).state = State::Stopped;
        }
    }

    pub fn resume(&mut self, core: &mut Core, tid: Tid) {
        if self.get(tid).state == State::Stopped {
            self.make_ready(core, tid);
        }
    }

    /// Ends a thread in any state, and returns it with all its CPU time.
    pub fn remove(&mut self, core: &mut Core, tid: Tid) -> (Box<Thread>, u64) {
        match (self.get(tid).state, self.get(tid).hart) {
            (State::Running, Some(hart)) => drop(self.switch_out(core, hart)),
            (State::Ready, _) => self.ready.retain(|&ready| ready != tid),
            _ => self.blocked.retain(|&blocked| blocked != tid),
        }
        let thread = self.all.remove(&tid).expect("only live threads are named");
        let executed = thread.executed;
        (thread, executed)
    }

    /// Starts the hart's thread afresh, as `execve` does: it takes the process's id.
    pub fn replace(&mut self, core: &mut Core, hart: HartId, space: SpaceId, registers: Registers) {
        let Some(tid) = self.on(hart) else { return };
        let executed = self.executed(core, tid);
        let mut thread = self.all.remove(&tid).expect("only live threads are named");
        (thread.space, thread.registers, thread.executed) = (space, registers, executed);
        let pid = thread.pid;
        self.all.insert(pid, thread);
        self.switch_in(core, hart, pid);
    }

    /// Lets the blocked threads that `is_due` picks try their calls again.
    pub fn wake_where(&mut self, core: &mut Core, is_due: impl Fn(&Thread, &Wait) -> bool) {
        let due = (self.sleepers()).filter(|&(tid, sleep)| is_due(self.get(tid), &sleep.wait));
        for tid in due.map(|(tid, _)| tid).collect::<Vec<_>>() {
            self.wake(core, tid);
        }
    }

    /// Passes the hart on if another thread wants it.
    pub(super) fn offer(&mut self, core: &mut Core, hart: HartId) {
        if self.next_for(hart).is_some() {
            self.reschedule(core, hart);
        }
    }

    fn reschedule(&mut self, core: &mut Core, hart: HartId) {
        if let Some(tid) = self.switch_out(core, hart) {
            self.make_ready(core, tid);
        }
    }

    #[inline]
    pub fn preempt_if_due(&mut self, core: &mut Core, hart: HartId) {
        if !self.ready.is_empty() && self.next_for(hart).is_some() {
            self.check_time_slice(core, hart);
        }
    }

    fn check_time_slice(&mut self, core: &mut Core, hart: HartId) {
        let retired = core.harts[hart].retired;
        let slice_end = *self.cpus[hart].slice_end.get_or_insert_with(|| {
            let random = core.random();
            let least = 1
                << (SLICE_EXPONENTS.start
                    + (random >> 32) % (SLICE_EXPONENTS.end - SLICE_EXPONENTS.start));
            retired + least + random % least
        });
        if core.preempts(hart, retired >= slice_end) {
            self.reschedule(core, hart);
        }
    }

    pub(super) fn set_affinity(&mut self, core: &mut Core, tid: Tid, affinity: u64) {
        let thread = self.get_mut(tid);
        thread.affinity = affinity;
        match (thread.state, thread.hart) {
            (State::Running, Some(hart)) if affinity >> hart & 1 == 0 => {
                self.reschedule(core, hart)
            }
            (State::Ready, _) => {
                self.ready.retain(|&ready| ready != tid);
                self.make_ready(core, tid);
            }
            _ => {}
        }
    }

    pub fn next_deadline(&self) -> Option<u64> {
        self.sleepers()
            .filter_map(|(_, sleep)| sleep.deadline)
            .min()
    }

    #[inline]
    pub fn wake_expired(&mut self, core: &mut Core) {
        if core.nanos() >= self.earliest_deadline {
            self.wake_all_due(core);
        }
    }

    fn wake_all_due(&mut self, core: &mut Core) {
        let now = core.nanos();
        let deadlines = self
            .sleepers()
            .filter_map(|(tid, sleep)| Some((sleep.deadline?, tid)));
        let mut expired: Vec<_> = deadlines.filter(|&(deadline, _)| deadline <= now).collect();
        expired.sort_unstable();
        for (_, tid) in expired {
            self.wake(core, tid);
        }
        self.earliest_deadline = self.next_deadline().unwrap_or(u64::MAX);
    }
}
