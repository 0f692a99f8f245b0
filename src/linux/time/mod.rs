//! Clocks and sleeps, all on the machine's virtual time.

mod timers;

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub use timers::Timers;

use super::call::{Call, Reply};
use super::errno::*;
use super::kernel::Kernel;
use super::process::Pid;
use super::task::{Tid, Wait};
use crate::machine::Core;

pub const SECOND: u64 = 1_000_000_000;
/// The unit of `times` and `/proc`.
pub const TICK: u64 = SECOND / 100;
/// The guest starts at midnight UTC on 1 January 2026.
pub const EPOCH_SECONDS: u64 = 1_767_225_600;
/// The monotonic clock at the start. Some runtimes take 0 to mean "never".
pub const UPTIME: u64 = 1000 * SECOND;
/// A deadline after this, in about 146 years, never comes.
const END_OF_TIME: u64 = 1 << 62;
/// What reading a clock or yielding takes, so that a loop that waits this way soon gets there.
const POLLING_NANOS: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    Real,
    Monotonic,
    /// CPU time: a nanosecond for each instruction, and the time skipped while spinning.
    Process(Pid),
    Thread(Tid),
}

/// Seconds, and a fraction of one in units of `UNIT` nanoseconds.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct Time<const UNIT: u64> {
    pub seconds: u64,
    pub fraction: u64,
}

pub type Timespec = Time<1>;
pub type Timeval = Time<1000>;

impl<const UNIT: u64> From<u64> for Time<UNIT> {
    fn from(nanos: u64) -> Self {
        Self {
            seconds: nanos / SECOND,
            fraction: nanos % SECOND / UNIT,
        }
    }
}

impl<const UNIT: u64> Time<UNIT> {
    pub fn nanos(self) -> Result<u64, Errno> {
        require(
            self.seconds as i64 >= 0 && self.fraction < SECOND / UNIT,
            EINVAL,
        )?;
        Ok((self.seconds.saturating_mul(SECOND)).saturating_add(self.fraction * UNIT))
    }
}

impl Kernel {
    pub fn now(&self, core: &Core, clock: Clock) -> u64 {
        match clock {
            Clock::Real => EPOCH_SECONDS * SECOND + core.nanos(),
            Clock::Monotonic => UPTIME + core.nanos(),
            Clock::Process(pid) => self.usage(core, pid).nanos,
            Clock::Thread(tid) => {
                (self.threads.find(tid)).map_or(0, |_| self.threads.executed(core, tid))
            }
        }
    }
}

impl Call<'_> {
    fn clock(&self, id: i32) -> Result<Clock, Errno> {
        const PER_THREAD: i32 = 4;
        Ok(match id {
            0 | 5 | 8 | 11 => Clock::Real,
            1 | 4 | 6 | 7 | 9 => Clock::Monotonic,
            2 => Clock::Process(self.pid),
            3 => Clock::Thread(self.tid),
            // `pthread_getcpuclockid` and `clock_getcpuclockid` put an id in the upper bits.
            ..0 if id & PER_THREAD == 0 => {
                Clock::Process(self.target_process(!(id >> 3) as Pid).map_err(|_| EINVAL)?)
            }
            ..0 => Clock::Thread(self.target(!(id >> 3) as Tid).map_err(|_| EINVAL)?),
            _ => return Err(EINVAL),
        })
    }

    pub fn now(&self, clock: Clock) -> u64 {
        self.kernel.now(self.core, clock)
    }

    pub fn real_time(&self) -> u64 {
        self.now(Clock::Real)
    }

    pub fn spend_polling_time(&mut self) {
        self.core.skip_to(self.core.nanos() + POLLING_NANOS);
    }

    /// The virtual time after `nanos`, or when a clock shows `nanos`.
    fn instant(&self, nanos: u64, absolute: Option<Clock>) -> Option<u64> {
        let delay = absolute.map_or(nanos, |clock| nanos.saturating_sub(self.now(clock)));
        self.core
            .nanos()
            .checked_add(delay)
            .filter(|&instant| instant < END_OF_TIME)
    }

    /// The deadline of a call that may wait for `nanos`. A call that has slept keeps its first one.
    pub fn deadline_after(&self, nanos: u64) -> Option<u64> {
        self.resumed
            .as_ref()
            .map_or_else(|| self.instant(nanos, None), |sleep| sleep.deadline)
    }

    /// The same for a pointer to a `timespec`, which may be null.
    pub fn deadline(
        &mut self,
        timeout: u64,
        absolute: Option<Clock>,
    ) -> Result<Option<u64>, Errno> {
        Ok(match &self.resumed {
            Some(sleep) => sleep.deadline,
            None if timeout == 0 => None,
            None => {
                let nanos = self.get::<Timespec>(timeout)?.nanos()?;
                self.instant(nanos, absolute)
            }
        })
    }

    pub fn has_passed(&self, deadline: Option<u64>) -> bool {
        deadline.is_some_and(|deadline| deadline <= self.core.nanos())
    }

    pub fn time_left(&self, deadline: Option<u64>) -> Timespec {
        Timespec::from(
            deadline
                .unwrap_or(END_OF_TIME)
                .saturating_sub(self.core.nanos()),
        )
    }

    pub fn clock_gettime(&mut self, id: i32, address: u64) -> Reply {
        let clock = self.clock(id)?;
        self.kernel.census.clock_reads += 1;
        self.spend_polling_time();
        self.put(address, Timespec::from(self.now(clock)))?;
        Ok(0)
    }

    pub fn clock_getres(&mut self, id: i32, address: u64) -> Reply {
        self.clock(id)?;
        self.put_if_wanted(address, Timespec::from(1))?;
        Ok(0)
    }

    pub fn gettimeofday(&mut self, address: u64, zone: u64) -> Reply {
        self.kernel.census.clock_reads += 1;
        self.spend_polling_time();
        self.put_if_wanted(address, Timeval::from(self.real_time()))?;
        self.put_if_wanted(zone, [0_i32; 2])?;
        Ok(0)
    }

    pub fn nanosleep(&mut self, request: u64, remaining: u64) -> Reply {
        self.clock_nanosleep(1, 0, request, remaining)
    }

    pub fn clock_nanosleep(&mut self, id: i32, flags: u32, request: u64, remaining: u64) -> Reply {
        let absolute = Some(self.clock(id)?).filter(|_| flags & 1 != 0);
        require(request != 0, EFAULT)?;
        let mut deadline = self.deadline(request, absolute)?;
        if self.resumed.is_none() {
            // Even a sleep of no length gives up the hart, as Linux's timer slack makes it do.
            deadline = deadline.map(|deadline| deadline.max(self.core.nanos() + POLLING_NANOS));
        } else if self.has_passed(deadline) {
            return Ok(0);
        }
        if absolute.is_none() && self.interruption().is_some() {
            self.put_if_wanted(remaining, self.time_left(deadline))?;
        }
        self.sleep(Wait::Time, deadline)
    }
}
