//! Clocks and sleeps, all on the machine's virtual time.

mod timers;

pub use timers::Timers;

use super::call::{Call, Reply};
use super::errno::*;
use super::task::{Tid, Wait};

pub const SECOND: u64 = 1_000_000_000;
/// The guest starts at midnight UTC on 1 January 2026.
pub const EPOCH_SECONDS: u64 = 1_767_225_600;
/// The monotonic clock at the start. Some runtimes take 0 to mean "never".
const UPTIME: u64 = 1000 * SECOND;
/// A deadline after this, in about 146 years, never comes.
const END_OF_TIME: u64 = 1 << 62;
/// What reading a clock or yielding takes, so that a loop that waits this way soon gets there.
const POLLING_NANOS: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    Real,
    Monotonic,
    /// CPU time: a nanosecond for each instruction.
    Process,
    Thread(Tid),
}

pub fn timespec(nanos: u64) -> [u64; 2] {
    [nanos / SECOND, nanos % SECOND]
}

/// Reads a `timespec`, or a `timeval` if a fraction has 1000 nanoseconds.
fn to_nanos([seconds, fraction]: [u64; 2], nanos_per_fraction: u64) -> Result<u64, Errno> {
    require(
        seconds as i64 >= 0 && fraction < SECOND / nanos_per_fraction,
        EINVAL,
    )?;
    Ok(seconds
        .saturating_mul(SECOND)
        .saturating_add(fraction * nanos_per_fraction))
}

impl Call<'_> {
    fn clock(&self, id: i32) -> Result<Clock, Errno> {
        const PER_THREAD: i32 = 4;
        Ok(match id {
            0 | 5 | 8 | 11 => Clock::Real,
            1 | 4 | 6 | 7 | 9 => Clock::Monotonic,
            2 => Clock::Process,
            3 => Clock::Thread(self.tid),
            // `pthread_getcpuclockid` and `clock_getcpuclockid` put an id in the upper bits.
            ..0 if id & PER_THREAD == 0 => Clock::Process,
            ..0 => Clock::Thread(self.target(!(id >> 3) as Tid).map_err(|_| EINVAL)?),
            _ => return Err(EINVAL),
        })
    }

    pub fn now(&self, clock: Clock) -> u64 {
        let threads = &self.kernel.threads;
        match clock {
            Clock::Real => EPOCH_SECONDS * SECOND + self.core.nanos(),
            Clock::Monotonic => UPTIME + self.core.nanos(),
            Clock::Process => self.core.harts.iter().map(|hart| hart.retired).sum(),
            Clock::Thread(tid) => threads
                .find(tid)
                .map_or(0, |_| threads.executed(self.core, tid)),
        }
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
                let nanos = to_nanos(self.read_words(timeout)?, 1)?;
                self.instant(nanos, absolute)
            }
        })
    }

    pub fn has_passed(&self, deadline: Option<u64>) -> bool {
        deadline.is_some_and(|deadline| deadline <= self.core.nanos())
    }

    pub fn time_left(&self, deadline: Option<u64>) -> [u64; 2] {
        timespec(
            deadline
                .unwrap_or(END_OF_TIME)
                .saturating_sub(self.core.nanos()),
        )
    }

    pub fn clock_gettime(&mut self, id: i32, address: u64) -> Reply {
        let clock = self.clock(id)?;
        self.spend_polling_time();
        self.write_words(address, &timespec(self.now(clock)))?;
        Ok(0)
    }

    pub fn clock_getres(&mut self, id: i32, address: u64) -> Reply {
        self.clock(id)?;
        self.write_words_if_wanted(address, &timespec(1))?;
        Ok(0)
    }

    pub fn gettimeofday(&mut self, address: u64, zone: u64) -> Reply {
        self.spend_polling_time();
        let [seconds, nanos] = timespec(self.real_time());
        self.write_words_if_wanted(address, &[seconds, nanos / 1000])?;
        self.write_words_if_wanted(zone, &[0])?;
        Ok(0)
    }

    pub fn times(&mut self, address: u64) -> Reply {
        const TICK: u64 = SECOND / 100;
        self.spend_polling_time();
        self.write_words_if_wanted(address, &[self.now(Clock::Process) / TICK, 0, 0, 0])?;
        Ok(self.now(Clock::Monotonic) / TICK)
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
            self.write_words_if_wanted(remaining, &self.time_left(deadline))?;
        }
        self.sleep(Wait::Time, deadline)
    }
}
