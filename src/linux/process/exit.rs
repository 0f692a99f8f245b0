//! The end of a thread and of a process.

use super::{Change, FIRST_PID, INIT_PID, Life, Pid, Usage};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;
use crate::linux::signal::{Fatal, Info, Target};
use crate::linux::task::{Tid, Wait};
use crate::machine::{Core, End};

impl Kernel {
    /// The nearest ancestor that has asked for orphans.
    fn adopter(&self, of: Pid) -> Pid {
        let mut ancestors = std::iter::successors(Some(self.process(of).parent), |pid| {
            Some(self.processes.get(pid)?.parent)
        });
        let adopts = |pid: &Pid| self.processes.get(pid).is_some_and(|it| it.adopts_orphans);
        ancestors.find(adopts).unwrap_or(INIT_PID)
    }

    fn hand_children_over(&mut self, core: &mut Core, pid: Pid) {
        let adopter = self.adopter(pid);
        let children = self.processes.iter().filter(|(_, it)| it.parent == pid);
        for child in children.map(|(&child, _)| child).collect::<Vec<_>>() {
            let process = self.process_mut(child);
            process.parent = adopter;
            process.exit_signal = crate::linux::signal::SIGCHLD;
            match (process.has_ended(), process.death_signal) {
                (true, _) => self.tell_parent(core, child),
                (false, 0) => {}
                (false, signal) => {
                    self.send(core, Info::from_kernel(signal), Target::process(child))
                }
            }
        }
    }
}

impl Call<'_> {
    pub fn exit(&mut self, status: u32) -> Reply {
        if self.process().threads == 1 {
            return self.exit_group(status);
        }
        self.core.fence(self.hart);
        self.abandon_futexes(self.tid);
        self.kernel.remember_thread(self.tid);
        self.remove_thread(self.tid);
        self.kernel.note_company(self.core);
        self.kernel.wake_signal_takers(self.core, self.pid);
        Err(Stop::NoReturn)
    }

    pub fn exit_group(&mut self, status: u32) -> Reply {
        if self.pid == FIRST_PID {
            return Err(self
                .kernel
                .finish(self.core, End::Exit(status as u8))
                .into());
        }
        self.end_process(Change::Exited(status as u8));
        Err(Stop::NoReturn)
    }

    /// Ends the process by a signal to its thread `tid`.
    pub fn die(&mut self, tid: Tid, fatal: Fatal) -> Result<(), End> {
        let number = fatal.info.signal;
        self.process_mut().life = Life::Dying(tid, fatal);
        if self.pid == FIRST_PID {
            return Err(self.kernel.finish(
                self.core,
                End::Signal {
                    number,
                    thread: tid,
                },
            ));
        }
        if fatal.is_crash() {
            self.kernel.record_crash(self.core, tid);
        }
        self.end_process(Change::Killed(number));
        Ok(())
    }

    /// Takes the hart from a thread whose process is stopped or dying, and tells whether it did.
    pub fn leaves_hart(&mut self) -> Result<bool, End> {
        match self.process().life {
            Life::Running | Life::Ended => return Ok(false),
            Life::Stopped => self.kernel.threads.stop(self.core, self.hart),
            Life::Dying(tid, fatal) => self.die(tid, fatal)?,
        }
        Ok(true)
    }

    fn remove_thread(&mut self, tid: Tid) {
        if let Some(sleep) = self.kernel.threads.get_mut(tid).sleep.take() {
            self.drop_file_of(&sleep);
        }
        let (thread, nanos) = self.kernel.threads.remove(self.core, tid);
        Channel::Process(self.pid).emit(self.core, tid, true);
        let process = self.process_mut();
        process.threads -= 1;
        process.used += Usage {
            nanos,
            sleeps: thread.sleeps,
        };
    }

    pub(super) fn end_other_threads(&mut self) {
        let threads = self
            .kernel
            .threads
            .of(self.pid)
            .map(|(tid, thread)| (tid, thread.hart));
        let others: Vec<_> = threads.filter(|&(tid, _)| tid != self.tid).collect();
        for &(tid, hart) in &others {
            if let Some(hart) = hart.filter(|&hart| self.kernel.threads.on(hart) == Some(tid)) {
                self.core.fence(hart);
            }
            Channel::Process(self.pid).emit(self.core, tid, true);
            // It must not take a wake or a lock that is meant for another process's thread.
            if let Some(sleep) = &mut self.kernel.threads.get_mut(tid).sleep {
                sleep.wait = Wait::Time;
            }
        }
        self.core.fence(self.hart);
        self.acquire(Channel::Process(self.pid));
        for (tid, _) in others {
            self.abandon_futexes(tid);
            self.kernel.remember_thread(tid);
            self.remove_thread(tid);
        }
    }

    /// Lets go of the address space, which the last thread must not touch afterwards.
    pub(super) fn leave_space(&mut self) {
        let (pid, space) = (self.pid, self.space_id());
        self.abandon_futexes(self.tid);
        self.core.fence(self.hart);
        if std::mem::take(&mut self.process_mut().borrows_space) {
            self.release(Channel::Process(pid));
            (self.kernel.threads).wake_where(self.core, |_, wait| *wait == Wait::Vfork(pid));
        }
        if !(self.kernel.live_processes()).any(|(other, it)| other != pid && it.space == space) {
            let areas = self.kernel.memory.remove_space(space);
            // A process that is gone cannot be told that its file did not take its stores.
            let _ = self.release_files_of(areas.iter());
            self.recycle_frames();
        }
    }

    fn end_process(&mut self, how: Change) {
        let pid = self.pid;
        if let Some(sleep) = self.thread_mut().sleep.take() {
            self.drop_file_of(&sleep);
        }
        self.end_other_threads();
        self.kernel.remember_thread(self.tid);
        self.leave_space();
        self.undo_semaphores();
        self.drop_descriptors();
        self.kernel.timers.forget_process(pid, true);
        self.lock(Channel::Processes);
        let parent = self.process().parent;
        self.lock(Channel::Signals(parent));
        self.remove_thread(self.tid);

        let kernel = &mut *self.kernel;
        let at_risk = kernel.groups_tied_to(pid);
        let process = kernel.process_mut(pid);
        (process.life, process.unreported) = (Life::Ended, Some(how));
        kernel.note_company(self.core);
        kernel.end_session(self.core, pid);
        kernel.hand_children_over(self.core, pid);
        kernel.hang_up_orphaned(self.core, &at_risk);
        kernel.tell_parent(self.core, pid);
        kernel.wake_file_waiters(self.core);
    }
}
