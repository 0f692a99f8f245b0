//! How a parent learns of its children: `SIGCHLD`, the `wait` family and pidfds.

use super::{Change, Pid, Process, Usage};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::io::{Object, OpenFlags};
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;
use crate::linux::signal::{Info, SIGCHLD, SIGCONT, Target};
use crate::linux::task::Wait;
use crate::machine::Core;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct WaitFlags: u32 {
        const NO_HANG = 1;
        const STOPPED = 2;
        const EXITED = 4;
        const CONTINUED = 8;
        const NO_WAIT = 0x100_0000;
        const NO_THREAD = 0x2000_0000;
        const ALL = 0x4000_0000;
        /// The children whose exit signal is not `SIGCHLD`.
        const CLONE = 0x8000_0000;
    }
}

#[derive(Clone, Copy)]
enum Which {
    Any,
    Process(Pid),
    Group(Pid),
}

impl Change {
    /// As `wait4` gives it. No process dumps core.
    fn status(self) -> u32 {
        match self {
            Self::Exited(code) => u32::from(code) << 8,
            Self::Killed(signal) => signal.into(),
            Self::Stopped(signal) => u32::from(signal) << 8 | 0x7f,
            Self::Continued => 0xffff,
        }
    }

    fn info(self, signal: u8, child: Pid) -> Info {
        // CLD_EXITED, CLD_KILLED, CLD_STOPPED, CLD_CONTINUED
        let (code, status) = match self {
            Self::Exited(code) => (1, code),
            Self::Killed(signal) => (2, signal),
            Self::Stopped(signal) => (5, signal),
            Self::Continued => (6, SIGCONT),
        };
        let mut info = Info::from_process(signal, code, child, None);
        info.fields[1] = status.into();
        info
    }

    fn flag(self) -> WaitFlags {
        match self {
            Self::Exited(_) | Self::Killed(_) => WaitFlags::EXITED,
            Self::Stopped(_) => WaitFlags::STOPPED,
            Self::Continued => WaitFlags::CONTINUED,
        }
    }
}

impl Kernel {
    /// Records that a process has stopped or continued.
    pub fn report_change(&mut self, core: &mut Core, pid: Pid, change: Change) {
        self.process_mut(pid).unreported = Some(change);
        self.tell_parent(core, pid);
    }

    /// Signals and wakes the parent of a process that has changed. One that has ended is reaped at
    /// once if nobody will wait for it.
    pub(super) fn tell_parent(&mut self, core: &mut Core, pid: Pid) {
        let child = self.process(pid);
        let (parent, has_ended) = (child.parent, child.has_ended());
        let Some(change) = child.unreported else {
            return;
        };
        let signal = if has_ended {
            child.exit_signal
        } else {
            SIGCHLD
        };
        let signals = self.processes.get(&parent).map(|parent| &parent.signals);
        let is_wanted = signals.is_some_and(|it| signal != 0 && (has_ended || it.hears_of_stops()));
        if has_ended && signals.is_none_or(|it| signal == SIGCHLD && !it.waits_for_children()) {
            self.processes.remove(&pid);
        }
        if is_wanted {
            self.send(core, change.info(signal, pid), Target::process(parent));
        }
        (self.threads).wake_where(core, |thread, wait| {
            thread.pid == parent && *wait == Wait::Child
        });
    }
}

impl Call<'_> {
    /// The first of these children that has changed, or `None` if the caller will not wait.
    fn wait_for(
        &mut self,
        which: Which,
        flags: WaitFlags,
    ) -> Result<Option<(Pid, Change, Usage)>, Stop> {
        self.lock(Channel::Processes);
        let is_meant = |&(&pid, child): &(&Pid, &Process)| {
            let is_clone = child.exit_signal != SIGCHLD;
            child.parent == self.pid
                && (flags.contains(WaitFlags::ALL) || is_clone == flags.contains(WaitFlags::CLONE))
                && match which {
                    Which::Any => true,
                    Which::Process(wanted) => pid == wanted,
                    Which::Group(group) => child.group == group,
                }
        };
        let mut children = self.kernel.processes.iter().filter(is_meant);
        let changed = children.clone().find_map(|(&pid, child)| {
            Some((
                pid,
                child.unreported.filter(|it| flags.intersects(it.flag()))?,
            ))
        });
        let Some((pid, change)) = changed else {
            require(children.any(|(_, child)| !child.has_ended()), ECHILD)?;
            if flags.contains(WaitFlags::NO_HANG) {
                self.spend_polling_time();
                return Ok(None);
            }
            return self.sleep(Wait::Child, None).map(|_| None);
        };
        self.acquire(Channel::Process(pid));
        let mut used = self.kernel.usage(self.core, pid);
        used += self.kernel.process(pid).children_used;
        if !flags.contains(WaitFlags::NO_WAIT) {
            self.kernel.process_mut(pid).unreported = None;
            if self.kernel.process(pid).has_ended() {
                self.kernel.processes.remove(&pid);
                self.process_mut().children_used += used;
            }
        }
        Ok(Some((pid, change, used)))
    }

    pub fn wait4(&mut self, pid: i32, status: u64, flags: u32, usage: u64) -> Reply {
        let flags = WaitFlags::from_bits(flags).ok_or(EINVAL)?;
        require(
            !flags.intersects(WaitFlags::EXITED | WaitFlags::NO_WAIT),
            EINVAL,
        )?;
        let which = match pid {
            i32::MIN => return Err(ESRCH.into()),
            -1 => Which::Any,
            0 => Which::Group(self.process().group),
            1.. => Which::Process(pid as Pid),
            _ => Which::Group(pid.unsigned_abs()),
        };
        let Some((pid, change, used)) = self.wait_for(which, flags | WaitFlags::EXITED)? else {
            return Ok(0);
        };
        self.put_if_wanted(status, change.status())?;
        self.put_usage(usage, used)?;
        Ok(pid.into())
    }

    pub fn waitid(&mut self, kind: u32, id: i32, address: u64, flags: u32, usage: u64) -> Reply {
        let flags = WaitFlags::from_bits(flags).ok_or(EINVAL)?;
        let changes = WaitFlags::EXITED | WaitFlags::STOPPED | WaitFlags::CONTINUED;
        require(flags.intersects(changes), EINVAL)?;
        let mut never_blocks = WaitFlags::empty();
        // P_ALL, P_PID, P_PGID, P_PIDFD
        let which = match (kind, id) {
            (0, _) => Which::Any,
            (1, 1..) => Which::Process(id as Pid),
            (2, 0) => Which::Group(self.process().group),
            (2, 1..) => Which::Group(id as Pid),
            (3, 0..) => {
                let is_non_blocking = self.file(id)?.flags.contains(OpenFlags::NON_BLOCKING);
                never_blocks.set(WaitFlags::NO_HANG, is_non_blocking);
                Which::Process(self.process_behind(id)?)
            }
            _ => return Err(EINVAL.into()),
        };
        let found = self.wait_for(which, flags | never_blocks)?;
        require(
            found.is_some() || flags.contains(WaitFlags::NO_HANG),
            EAGAIN,
        )?;
        let info = found.map(|(pid, change, _)| change.info(SIGCHLD, pid).into());
        self.put_if_wanted::<crate::linux::signal::SigInfo>(address, info.unwrap_or_default())?;
        if let Some((_, _, used)) = found {
            self.put_usage(usage, used)?;
        }
        Ok(0)
    }

    /// The process that a pidfd stands for. It may be gone.
    pub fn process_behind(&self, fd: i32) -> Result<Pid, Errno> {
        match self.file(fd)?.object {
            Object::Process(pid) => Ok(pid),
            _ => Err(EBADF),
        }
    }

    pub fn pidfd_open(&mut self, pid: i32, flags: u32) -> Reply {
        require(
            pid > 0 && flags & !OpenFlags::NON_BLOCKING.bits() == 0,
            EINVAL,
        )?;
        let pid = pid as Pid;
        require(self.kernel.process_named(pid).ok_or(ESRCH)? == pid, EINVAL)?;
        let flags = OpenFlags::of_new_file(flags)? | OpenFlags::CLOSE_ON_EXEC;
        Ok(self.open_nameless(Object::Process(pid), flags, "pidfd")?)
    }

    pub fn pidfd_getfd(&mut self, pidfd: i32, fd: i32, flags: u32) -> Reply {
        require(flags == 0, EINVAL)?;
        let process = self.kernel.processes.get(&self.process_behind(pidfd)?);
        let table = process.filter(|it| !it.has_ended()).ok_or(ESRCH)?.table;
        self.lock(Channel::Descriptors(table));
        let file = self.kernel.files.table(table).file(fd)?;
        Ok(self.install(file, 0, true)?)
    }
}
