//! A process's limits, what it has used, and `prctl`.

use std::ops::AddAssign;
use std::sync::Arc;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{MAX_THREADS, Pid, Process};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;
use crate::linux::time::{Clock, TICK, Timeval};
use crate::machine::Core;

/// The hard limit on descriptors.
const MAX_DESCRIPTORS: u64 = 65_536;

/// The limits that have a value at the start or are enforced. Others are only remembered.
#[derive(Clone, Copy)]
pub enum Resource {
    FileSize = 1,
    Stack = 3,
    Core = 4,
    Processes = 6,
    Descriptors = 7,
    AddressSpace = 9,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Limit {
    soft: u64,
    hard: u64,
}

#[derive(Clone)]
pub struct Limits([Limit; 16]);

impl Limits {
    pub fn with_stack(stack_size: u64) -> Self {
        let limit = |soft, hard| Limit { soft, hard };
        let mut limits = [limit(u64::MAX, u64::MAX); 16];
        limits[Resource::Stack as usize].soft = stack_size;
        limits[Resource::Core as usize].soft = 0;
        limits[Resource::Processes as usize] = limit(MAX_THREADS as u64, MAX_THREADS as u64);
        limits[Resource::Descriptors as usize] = limit(1024, MAX_DESCRIPTORS);
        Self(limits)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// CPU time, all of it in user mode.
    pub nanos: u64,
    pub sleeps: u64,
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.nanos = self.nanos.saturating_add(other.nanos);
        self.sleeps += other.sleeps;
    }
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Rusage {
    user_time: Timeval,
    system_time: Timeval,
    max_resident_kib: u64,
    other_counts: [u64; 11],
    voluntary_switches: u64,
    involuntary_switches: u64,
}

impl Process {
    /// The soft limit.
    pub fn limit(&self, resource: Resource) -> u64 {
        self.limits.0[resource as usize].soft
    }
}

impl Kernel {
    /// What all the threads of a process have used.
    pub fn usage(&self, core: &Core, pid: Pid) -> Usage {
        let mut used = self
            .processes
            .get(&pid)
            .map(|it| it.used)
            .unwrap_or_default();
        for (tid, thread) in self.threads.of(pid) {
            used += Usage {
                nanos: self.threads.executed(core, tid),
                sleeps: thread.sleeps,
            };
        }
        used
    }
}

impl Call<'_> {
    pub fn getrlimit(&mut self, resource: u32, address: u64) -> Reply {
        require(address != 0, EFAULT)?;
        self.prlimit64(0, resource, 0, address)
    }

    pub fn setrlimit(&mut self, resource: u32, address: u64) -> Reply {
        require(address != 0, EFAULT)?;
        self.prlimit64(0, resource, address, 0)
    }

    pub fn prlimit64(&mut self, pid: Pid, resource: u32, new: u64, old: u64) -> Reply {
        let (new, pid) = (self.get_if_given::<Limit>(new)?, self.target_process(pid)?);
        self.lock(Channel::Signals(pid));
        let limits = &mut self.kernel.process_mut(pid).limits;
        let current = *limits.0.get(resource as usize).ok_or(EINVAL)?;
        if let Some(new) = new {
            require(new.soft <= new.hard, EINVAL)?;
            require(new.hard <= current.hard, EPERM)?;
            Arc::make_mut(limits).0[resource as usize] = new;
        }
        self.put_if_wanted(old, current)?;
        Ok(0)
    }

    pub(super) fn put_usage(&mut self, address: u64, used: Usage) -> Result<(), Errno> {
        let usage = Rusage {
            user_time: used.nanos.into(),
            max_resident_kib: self.kernel.memory.resident() >> 10,
            voluntary_switches: used.sleeps,
            ..Rusage::default()
        };
        self.put_if_wanted(address, usage)
    }

    pub fn getrusage(&mut self, who: i32, address: u64) -> Reply {
        // RUSAGE_SELF, RUSAGE_THREAD, RUSAGE_CHILDREN
        let used = match who {
            0 => self.kernel.usage(self.core, self.pid),
            1 => Usage {
                nanos: self.now(Clock::Thread(self.tid)),
                sleeps: self.thread().sleeps,
            },
            -1 => self.process().children_used,
            _ => return Err(EINVAL.into()),
        };
        require(address != 0, EFAULT)?;
        self.put_usage(address, used)?;
        Ok(0)
    }

    pub fn times(&mut self, address: u64) -> Reply {
        self.spend_polling_time();
        let (own, children) = (
            self.now(Clock::Process(self.pid)),
            self.process().children_used.nanos,
        );
        self.put_if_wanted(address, [own / TICK, 0, children / TICK, 0])?;
        Ok(self.now(Clock::Monotonic) / TICK)
    }

    pub fn prctl(&mut self, option: u32, argument: u64) -> Reply {
        const SET_DEATH_SIGNAL: u32 = 1;
        const GET_DEATH_SIGNAL: u32 = 2;
        const SET_NAME: u32 = 15;
        const GET_NAME: u32 = 16;
        const SET_SUBREAPER: u32 = 36;
        const GET_SUBREAPER: u32 = 37;
        /// The options that set and get a value that changes nothing here, and its first value.
        const REMEMBERED: [(u32, u32, u64); 5] = [
            (4, 3, 1),        // dumpable
            (8, 7, 0),        // keep capabilities
            (29, 30, 50_000), // timer slack
            (38, 39, 0),      // no new privileges
            (41, 42, 0),      // no huge pages
        ];
        match option {
            55 | 56 | 69..=71 => return self.riscv_prctl(option, argument),
            SET_DEATH_SIGNAL if argument <= 64 => self.process_mut().death_signal = argument as u8,
            GET_DEATH_SIGNAL => self.put(argument, u32::from(self.process().death_signal))?,
            SET_NAME => {
                let name = self.read_path(argument)?;
                (self.thread_mut()).set_name(name.as_os_str().as_encoded_bytes());
            }
            GET_NAME => self.get_thread_name(argument)?,
            SET_SUBREAPER => self.process_mut().adopts_orphans = argument != 0,
            GET_SUBREAPER => self.put(argument, u32::from(self.process().adopts_orphans))?,
            _ => {
                let known = REMEMBERED
                    .iter()
                    .find(|it| option == it.0 || option == it.1);
                let &(_, get, first) = known.ok_or(EINVAL)?;
                let settings = &mut self.process_mut().settings;
                if option == get {
                    return Ok(settings
                        .iter()
                        .find(|it| it.0 == get)
                        .map_or(first, |it| it.1));
                }
                settings.retain(|it| it.0 != get);
                settings.push((get, argument));
            }
        }
        Ok(0)
    }
}
