//! What a thread can ask and change about itself and its scheduling.

use super::{Thread, Tid, all_harts};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::process::is_outside;
use crate::linux::time::Timespec;

/// A flag beside a policy. It has nothing to reset, as no thread gains priority.
const RESET_ON_FORK: u32 = 0x4000_0000;

impl Call<'_> {
    pub fn set_tid_address(&mut self, address: u64) -> Reply {
        self.thread_mut().clear_child_tid = address;
        self.gettid()
    }

    pub fn gettid(&mut self) -> Reply {
        Ok(self.tid.into())
    }

    pub fn sched_yield(&mut self) -> Reply {
        self.core.fence(self.hart);
        self.spend_polling_time();
        self.complete(0);
        self.core.yield_hart(self.hart);
        self.kernel.threads.offer(self.core, self.hart);
        Err(Stop::Returned)
    }

    /// The thread that a `pid` argument names, where 0 is the caller.
    pub fn target(&self, tid: Tid) -> Result<Tid, Errno> {
        match tid {
            0 => Ok(self.tid),
            _ if (tid as i32) < 0 => Err(EINVAL),
            _ => self.kernel.threads.find(tid).map(|_| tid).ok_or(ESRCH),
        }
    }

    /// Reads something of a thread, or gives what holds for the processes outside the machine.
    fn inspect<T>(&self, tid: Tid, read: fn(&Thread) -> T, outside: T) -> Result<T, Errno> {
        match is_outside(tid) {
            true => Ok(outside),
            false => Ok(read(self.kernel.threads.get(self.target(tid)?))),
        }
    }

    pub fn sched_setaffinity(&mut self, tid: Tid, size: u32, mask: u64) -> Reply {
        let mut bytes = [0; 8];
        self.read_bytes(mask, &mut bytes[..size.min(8) as usize])?;
        let tid = self.target(tid).map_err(|_| ESRCH)?;
        self.core.fence(self.hart);
        let affinity = u64::from_le_bytes(bytes) & all_harts(self.core.harts.len());
        require(affinity != 0, EINVAL)?;
        self.complete(0);
        self.kernel.threads.set_affinity(self.core, tid, affinity);
        Err(Stop::Returned)
    }

    pub fn sched_getaffinity(&mut self, tid: Tid, size: u32, mask: u64) -> Reply {
        require(size >= 8 && size.is_multiple_of(8), EINVAL)?;
        let affinity = self.inspect(tid, |it| it.affinity, all_harts(self.core.harts.len()));
        self.put(mask, affinity.map_err(|_| ESRCH)?)?;
        Ok(8)
    }

    pub fn getcpu(&mut self, cpu: u64, node: u64) -> Reply {
        self.put_if_wanted(cpu, self.hart as u32)?;
        self.put_if_wanted(node, 0_u32)?;
        Ok(0)
    }

    /// Policies are remembered, and change nothing. Real-time ones need a privilege that the guest lacks.
    pub fn sched_setscheduler(&mut self, tid: Tid, policy: u32, parameters: u64) -> Reply {
        let (tid, priority) = (self.target(tid)?, self.get_if_given::<u32>(parameters)?);
        let plain = policy & !RESET_ON_FORK;
        let allowed = self.sched_get_priority_min(plain)?..=self.sched_get_priority_max(plain)?;
        require(
            priority.is_some_and(|it| allowed.contains(&it.into())),
            EINVAL,
        )?;
        require(priority == Some(0), EPERM)?;
        self.kernel.threads.get_mut(tid).policy = policy;
        Ok(0)
    }

    pub fn sched_getscheduler(&mut self, tid: Tid) -> Reply {
        Ok(self.inspect(tid, |it| it.policy, 0)?.into())
    }

    pub fn sched_setparam(&mut self, tid: Tid, parameters: u64) -> Reply {
        let policy = self.sched_getscheduler(tid)? as u32;
        self.sched_setscheduler(tid, policy, parameters)
    }

    pub fn sched_rr_get_interval(&mut self, tid: Tid, address: u64) -> Reply {
        self.sched_getscheduler(tid)?;
        self.put(address, Timespec::from(super::scheduler::LONGEST_SLICE))?;
        Ok(0)
    }

    pub fn sched_getparam(&mut self, tid: Tid, parameters: u64) -> Reply {
        self.sched_getscheduler(tid)?;
        self.put(parameters, 0_u32)?;
        Ok(0)
    }

    pub fn sched_get_priority_max(&mut self, policy: u32) -> Reply {
        Ok(self.sched_get_priority_min(policy)? * 99)
    }

    pub fn sched_get_priority_min(&mut self, policy: u32) -> Reply {
        match policy {
            // `SCHED_FIFO` and `SCHED_RR`.
            1 | 2 => Ok(1),
            0 | 3 | 5 | 6 => Ok(0),
            _ => Err(EINVAL.into()),
        }
    }

    /// The threads that `getpriority` and `setpriority` name.
    fn prioritised(&self, which: u32, who: u32) -> Result<Vec<Tid>, Errno> {
        let group = if who == 0 { self.process().group } else { who };
        let named = self
            .kernel
            .threads
            .iter()
            .filter(|&(tid, thread)| match which {
                // PRIO_PROCESS, PRIO_PGRP, PRIO_USER
                0 => tid == if who == 0 { self.tid } else { who },
                1 => self.kernel.process(thread.pid).group == group,
                _ => who == 0 || who == super::USER,
            });
        let named: Vec<Tid> = named.map(|(tid, _)| tid).collect();
        require(which <= 2, EINVAL)?;
        require(!named.is_empty(), ESRCH)?;
        Ok(named)
    }

    /// Nice values too are only remembered. The kernel returns 20 less the value.
    pub fn getpriority(&mut self, which: u32, who: u32) -> Reply {
        if which == 0 && is_outside(who) {
            return Ok(20);
        }
        let named = self.prioritised(which, who)?;
        let nice = named
            .iter()
            .map(|&tid| self.kernel.threads.get(tid).nice)
            .min();
        Ok((20 - nice.unwrap_or(0)) as u64)
    }

    pub fn setpriority(&mut self, which: u32, who: u32, nice: i32) -> Reply {
        for tid in self.prioritised(which, who)? {
            let thread = self.kernel.threads.get_mut(tid);
            require(nice >= thread.nice, EACCES)?;
            thread.nice = nice.min(19);
        }
        Ok(0)
    }

    pub fn get_thread_name(&mut self, address: u64) -> Result<(), Errno> {
        self.put(address, self.thread().name)
    }
}
