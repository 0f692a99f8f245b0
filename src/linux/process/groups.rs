//! Process groups and sessions.

use super::{Life, Pid, Process, SHELL_PID, is_outside};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;
use crate::linux::signal::{Info, SIGCONT, SIGHUP, Target};
use crate::machine::Core;

impl Kernel {
    pub fn members(&self, group: Pid) -> impl Iterator<Item = (Pid, &Process)> {
        let all = self.processes.iter().map(|(&pid, process)| (pid, process));
        all.filter(move |(_, process)| process.group == group)
    }

    /// Whether no member has a parent in another group of its session, which could continue it.
    pub fn is_orphaned(&self, group: Pid) -> bool {
        !self.members(group).any(|(_, member)| {
            let controls =
                |parent: &Process| parent.group != group && parent.session == member.session;
            !member.has_ended()
                && (member.parent == SHELL_PID && member.session == SHELL_PID
                    || self.processes.get(&member.parent).is_some_and(controls))
        })
    }

    pub fn signal_group(&mut self, core: &mut Core, group: Pid, signal: u8) {
        for pid in self.members(group).map(|(pid, _)| pid).collect::<Vec<_>>() {
            self.send(core, Info::from_kernel(signal), Target::process(pid));
        }
    }

    /// The groups with stopped members that the end of this process could orphan.
    pub(super) fn groups_tied_to(&self, pid: Pid) -> Vec<Pid> {
        let stopped = self
            .processes
            .values()
            .filter(|it| matches!(it.life, Life::Stopped));
        let mut groups: Vec<Pid> = stopped.map(|process| process.group).collect();
        groups.sort_unstable();
        groups.dedup();
        groups.retain(|&group| {
            let is_tied = |(member, it): (Pid, &Process)| member == pid || it.parent == pid;
            self.members(group).any(is_tied) && !self.is_orphaned(group)
        });
        groups
    }

    pub(super) fn hang_up_orphaned(&mut self, core: &mut Core, groups: &[Pid]) {
        for &group in groups {
            if self.is_orphaned(group) {
                self.signal_group(core, group, SIGHUP);
                self.signal_group(core, group, SIGCONT);
            }
        }
    }
}

impl Call<'_> {
    /// The process that a `pid` argument names, where 0 is the caller.
    pub fn target_process(&self, pid: Pid) -> Result<Pid, Errno> {
        match pid {
            0 => Ok(self.pid),
            _ => self.kernel.process_named(pid).ok_or(ESRCH),
        }
    }

    pub fn getpid(&mut self) -> Reply {
        Ok(self.pid.into())
    }

    pub fn getppid(&mut self) -> Reply {
        Ok(self.process().parent.into())
    }

    pub fn getpgid(&mut self, pid: Pid) -> Reply {
        if is_outside(pid) {
            return Ok(pid.into());
        }
        Ok(self.kernel.process(self.target_process(pid)?).group.into())
    }

    pub fn getsid(&mut self, pid: Pid) -> Reply {
        if is_outside(pid) {
            return Ok(pid.into());
        }
        Ok(self
            .kernel
            .process(self.target_process(pid)?)
            .session
            .into())
    }

    pub fn setpgid(&mut self, pid: Pid, group: Pid) -> Reply {
        require(group as i32 >= 0, EINVAL)?;
        self.lock(Channel::Processes);
        let pid = self.target_process(pid)?;
        let group = if group == 0 { pid } else { group };
        let (process, session) = (self.kernel.process(pid), self.process().session);
        if pid != self.pid {
            require(process.parent == self.pid, ESRCH)?;
            require(process.session == session, EPERM)?;
            require(!process.has_executed, EACCES)?;
        }
        let exists = self
            .kernel
            .members(group)
            .any(|(_, it)| it.session == session);
        require(process.session != pid && (group == pid || exists), EPERM)?;
        self.kernel.process_mut(pid).group = group;
        Ok(0)
    }

    pub fn setsid(&mut self) -> Reply {
        self.lock(Channel::Processes);
        let pid = self.pid;
        require(self.kernel.members(pid).next().is_none(), EPERM)?;
        let process = self.process_mut();
        (process.group, process.session) = (pid, pid);
        Ok(pid.into())
    }
}
