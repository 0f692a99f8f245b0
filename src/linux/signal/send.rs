//! Sending a signal: who takes it, and what it does to its process at once.

use super::{
    DEFAULT, Fatal, Info, MAX_QUEUED, Pending, SIGCONT, SIGKILL, SIGRTMIN, SIGSTOP, STOPPING,
    SignalSet, bit,
};
use crate::linux::call::notice;
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;
use crate::linux::process::{Change, FIRST_PID, Life, Pid};
use crate::linux::task::{State, Thread, Tid, Wait};
use crate::machine::Core;

/// A process, or one of its threads.
#[derive(Clone, Copy)]
pub struct Target {
    pub pid: Pid,
    pub thread: Option<Tid>,
}

impl Target {
    pub fn process(pid: Pid) -> Self {
        Self { pid, thread: None }
    }

    pub fn thread(pid: Pid, tid: Tid) -> Self {
        Self {
            pid,
            thread: Some(tid),
        }
    }
}

/// The signals that would wake a thread.
pub(super) fn accepted(thread: &Thread) -> SignalSet {
    match thread.sleep.as_ref().map(|sleep| &sleep.wait) {
        Some(Wait::Signals(awaited)) => !thread.signals.mask | awaited,
        _ => !thread.signals.mask,
    }
}

impl Kernel {
    /// The thread that a signal would go to now: the target, or the first that does not block it.
    fn taker(&self, signal: u8, target: Target) -> Option<(Tid, &Thread)> {
        let accepts = |(_, thread): &(Tid, &Thread)| accepted(thread) & bit(signal) != 0;
        match target.thread {
            Some(tid) => Some((tid, self.threads.find(tid)?)).filter(accepts),
            None => self.threads.of(target.pid).find(accepts),
        }
    }

    /// The target's queue, while it can still get signals.
    pub(super) fn queue_of(&self, target: Target) -> Option<&Pending> {
        let process = self.processes.get(&target.pid)?;
        match (process.life, target.thread) {
            (Life::Dying(..) | Life::Ended, _) => None,
            (_, Some(tid)) => Some(&self.threads.find(tid)?.signals.pending),
            (_, None) => Some(&process.signals.pending),
        }
    }

    /// A blocked signal stays pending even while it is ignored, as its action may yet change.
    fn discards(&self, signal: u8, target: Target) -> bool {
        let unblocked = |(_, thread): (Tid, &Thread)| !thread.signals.blocks(signal);
        self.process(target.pid).signals.ignores(signal)
            && self.taker(signal, target).is_some_and(unblocked)
    }

    /// Whether a timer's signal would add anything to what is already pending.
    pub fn would_notice(&self, info: &Info, target: Target) -> bool {
        let Some(pending) = self.queue_of(target) else {
            return false;
        };
        let same_timer = |other: &Info| {
            (other.signal, other.code, other.fields[0] as u32)
                == (info.signal, info.code, info.fields[0] as u32)
        };
        let has_room = pending.queue.len() < MAX_QUEUED && !pending.queue.iter().any(same_timer);
        !self.discards(info.signal, target)
            && (pending.set & bit(info.signal) == 0 || info.signal >= SIGRTMIN && has_room)
    }

    pub fn send(&mut self, core: &mut Core, info: Info, target: Target) {
        let (signal, pid) = (info.signal, target.pid);
        if self.queue_of(target).is_none() {
            return;
        }
        if signal == SIGCONT {
            self.discard_pending(pid, STOPPING);
            self.continue_process(core, pid);
        } else if bit(signal) & STOPPING != 0 {
            self.discard_pending(pid, bit(SIGCONT));
        }
        if self.discards(signal, target) {
            return;
        }
        self.signals_sent += 1;
        let process = self.process(pid);
        let taker = self.taker(signal, target);
        if let Some((tid, thread)) = taker
            && !thread.signals.blocks(signal)
            && process.signals.action(signal).handler == DEFAULT
            && (process.may_run() || signal == SIGKILL)
        {
            return match bit(signal) & STOPPING {
                0 => self.doom(core, tid, Fatal::by(info)),
                _ => self.stop_process(core, pid, signal),
            };
        }
        let taker = taker.map(|(tid, _)| tid);
        match target.thread {
            Some(tid) => self.threads.get_mut(tid).signals.pending.add(info),
            None => self.process_mut(pid).signals.pending.add(info),
        }
        if let Some(tid) = taker {
            self.threads.wake(core, tid);
        }
        self.wake_file_waiters(core);
    }

    pub(super) fn discard_pending(&mut self, pid: Pid, signals: SignalSet) {
        self.process_mut(pid).signals.pending.discard(signals);
        for thread in self.threads.iter_mut().filter(|thread| thread.pid == pid) {
            thread.signals.pending.discard(signals);
        }
    }

    /// A process ends on one of its own threads, which has its memory and descriptors at hand.
    fn doom(&mut self, core: &mut Core, tid: Tid, fatal: Fatal) {
        let pid = self.threads.get(tid).pid;
        self.process_mut(pid).life = Life::Dying(tid, fatal);
        if !(self.threads.of(pid)).any(|(_, thread)| thread.state == State::Running) {
            self.threads.wake(core, tid);
            self.threads.resume(core, tid);
        }
    }

    /// Its threads leave their harts before they execute anything more.
    pub(super) fn stop_process(&mut self, core: &mut Core, pid: Pid, signal: u8) {
        if pid == FIRST_PID && self.live_processes().count() == 1 {
            if signal == SIGSTOP {
                notice("the guest stopped itself with SIGSTOP, and goes on at once".into());
            }
            return;
        }
        let process = self.process(pid);
        if !process.may_run() || signal != SIGSTOP && self.is_orphaned(process.group) {
            return;
        }
        self.process_mut(pid).life = Life::Stopped;
        for (tid, thread) in self.threads.of(pid) {
            if let (State::Running, Some(hart)) = (thread.state, thread.hart) {
                core.fence(hart);
            }
            Channel::Process(pid).emit(core, tid, true);
        }
        self.report_change(core, pid, Change::Stopped(signal));
    }

    fn continue_process(&mut self, core: &mut Core, pid: Pid) {
        if !matches!(self.process(pid).life, Life::Stopped) {
            return;
        }
        self.process_mut(pid).life = Life::Running;
        for tid in self.threads.of(pid).map(|(tid, _)| tid).collect::<Vec<_>>() {
            if let (State::Running, Some(hart)) =
                (self.threads.get(tid).state, self.threads.get(tid).hart)
            {
                core.fence(hart);
            }
            self.threads.resume(core, tid);
            Channel::Signals(pid).emit(core, tid, false);
        }
        self.report_change(core, pid, Change::Continued);
    }

    /// Finds new takers for a process's signals after a thread has ended or changed its mask.
    pub fn wake_signal_takers(&mut self, core: &mut Core, pid: Pid) {
        let mut left = self.process(pid).signals.pending.set;
        while left != 0 {
            let signal = left.trailing_zeros() as u8 + 1;
            if let Some((tid, thread)) = self.taker(signal, Target::process(pid))
                && thread.state == State::Blocked
            {
                self.threads.wake(core, tid);
            }
            left &= left - 1;
        }
    }
}
