//! Interval timers, POSIX timers and timerfd.

use std::collections::BTreeMap;

use zerocopy::{FromBytes, IntoBytes};

use super::{Clock, END_OF_TIME, Time};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{FileId, Object, OpenFlags};
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;
use crate::linux::process::Pid;
use crate::linux::signal::{self, Info, SIGALRM, SIGPROF, SIGVTALRM, Target};
use crate::linux::task::Tid;
use crate::machine::Core;

const MAX_TIMERS: u32 = 4096;
/// A shorter period would leave a signal handler no time to return.
const MIN_INTERVAL: u64 = 10_000;

/// An `itimerspec` or `itimerval`: the interval, and the time until the next expiry.
type Setting<const UNIT: u64> = [Time<UNIT>; 2];

/// The start of a `sigevent`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct SigEvent {
    value: u64,
    signal: u32,
    how: u32,
    thread: Tid,
    padding: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Interval(Pid, u32),
    Posix(Pid, u32),
    File(FileId),
}

#[derive(Clone)]
struct Timer {
    clock: Clock,
    /// What its clock shows at the next expiry.
    due: u64,
    /// When that will be in virtual time. For a CPU-time clock, when to look again.
    deadline: Option<u64>,
    interval: u64,
    overruns: u64,
    signal: Option<(Info, Target)>,
}

impl Timer {
    fn new(clock: Clock, signal: Option<(Info, Target)>) -> Self {
        Self {
            clock,
            due: 0,
            deadline: None,
            interval: 0,
            overruns: 0,
            signal,
        }
    }

    fn counts_cpu_time(&self) -> bool {
        !matches!(self.clock, Clock::Real | Clock::Monotonic)
    }

    /// Its clock shows `shown` at the virtual time `now`.
    fn arm(&mut self, due: u64, shown: u64, now: u64) {
        let least = if self.counts_cpu_time() {
            MIN_INTERVAL
        } else {
            0
        };
        let deadline = now.saturating_add(due.saturating_sub(shown).max(least));
        (self.due, self.deadline) = (due, Some(deadline).filter(|&it| it < END_OF_TIME));
    }
}

#[derive(Clone, Default)]
pub struct Timers {
    all: BTreeMap<Key, Timer>,
    /// No timer has an earlier deadline.
    earliest: u64,
}

impl Timers {
    pub fn forget_file(&mut self, file: FileId) {
        self.all.remove(&Key::File(file));
    }

    /// Interval timers outlive an `execve`, but not the process's end.
    pub fn forget_process(&mut self, pid: Pid, has_ended: bool) {
        self.all.retain(|key, _| match *key {
            Key::Interval(owner, _) => owner != pid || !has_ended,
            Key::Posix(owner, _) => owner != pid,
            Key::File(_) => true,
        });
    }
}

impl Kernel {
    /// Ends the sleeps and fires the timers that are due.
    #[inline]
    pub fn expire(&mut self, core: &mut Core) {
        if core.nanos() >= self.timers.earliest {
            self.fire_timers(core);
        }
        self.threads.wake_expired(core);
    }

    #[cold]
    fn fire_timers(&mut self, core: &mut Core) {
        let now = core.nanos();
        let deadlines = (self.timers.all.iter()).filter_map(|(&key, it)| Some((it.deadline?, key)));
        let mut reached: Vec<_> = deadlines.filter(|&(deadline, _)| deadline <= now).collect();
        reached.sort_unstable();
        for (_, key) in reached {
            let mut timer = self.timers.all[&key].clone();
            let shown = self.now(core, timer.clock);
            if let Some(late) = shown.checked_sub(timer.due) {
                timer.overruns = late.checked_div(timer.interval).unwrap_or(0);
                let periods = (timer.overruns + 1).saturating_mul(timer.interval);
                timer.arm(timer.due.saturating_add(periods), shown, now);
                timer.deadline = timer.deadline.filter(|_| timer.interval != 0);
                self.fire(core, key, &timer);
            } else {
                timer.arm(timer.due, shown, now);
            }
            self.timers.all.insert(key, timer);
        }
        let deadlines = self.timers.all.values().filter_map(|timer| timer.deadline);
        self.timers.earliest = deadlines.min().unwrap_or(u64::MAX);
    }

    fn fire(&mut self, core: &mut Core, key: Key, timer: &Timer) {
        if let Key::File(file) = key {
            self.files.tick(file, timer.overruns + 1);
            self.wake_file_waiters(core);
        } else if let Some((mut info, target)) = timer.signal
            && self.would_notice(&info, target)
        {
            if let Key::Posix(..) = key {
                info.fields[0] |= timer.overruns.min(i32::MAX as u64) << 32;
            }
            self.send(core, info, target);
        }
    }

    /// When a sleep ends or a timer changes anything. A timer whose last expiry nobody has taken
    /// cannot, so it does not hide a deadlock. CPU time passes only while threads are `spinning`.
    pub fn next_wake_up(&self, spinning: bool) -> Option<u64> {
        let matters = |(key, timer): &(&Key, &Timer)| match (key, &timer.signal) {
            _ if !spinning && timer.counts_cpu_time() => false,
            (Key::File(file), _) => !self.files.has_ticked(*file),
            (_, signal) => signal.is_some_and(|(info, target)| self.would_notice(&info, target)),
        };
        let timers = self.timers.all.iter().filter(matters);
        let deadlines = timers.filter_map(|(_, timer)| timer.deadline);
        deadlines.chain(self.threads.next_deadline()).min()
    }
}

impl Call<'_> {
    /// A signal's handler is ordered after the call that set its timer.
    fn lock_timer(&mut self, key: Key) -> Result<Timer, Errno> {
        match key {
            Key::File(file) => self.lock(Channel::File(file)),
            _ => self.lock_signals(),
        }
        self.kernel.timers.all.get(&key).cloned().ok_or(EINVAL)
    }

    fn timer_setting<const UNIT: u64>(&self, timer: &Timer) -> Setting<UNIT> {
        let left = || timer.due.saturating_sub(self.now(timer.clock)).max(UNIT);
        [timer.interval, timer.deadline.map_or(0, |_| left())].map(Time::from)
    }

    fn get_timer<const UNIT: u64>(&mut self, key: Key, address: u64) -> Reply {
        let timer = self.lock_timer(key)?;
        self.put(address, self.timer_setting::<UNIT>(&timer))?;
        Ok(0)
    }

    fn set_timer<const UNIT: u64>(
        &mut self,
        key: Key,
        flags: u32,
        new: Setting<UNIT>,
        old: u64,
    ) -> Reply {
        const ABSOLUTE: u32 = 1;
        let (interval, value) = (new[0].nanos()?, new[1].nanos()?);
        let mut timer = self.lock_timer(key)?;
        let (before, shown) = (self.timer_setting::<UNIT>(&timer), self.now(timer.clock));
        let due = if flags & ABSOLUTE != 0 {
            value
        } else {
            value.saturating_add(shown)
        };
        timer.arm(due, shown, self.core.nanos());
        timer.deadline = timer.deadline.filter(|_| value != 0);
        timer.interval = match interval == 0 || timer.signal.is_none() {
            true => interval,
            false => interval.max(MIN_INTERVAL),
        };
        self.kernel.timers.all.insert(key, timer);
        self.kernel.timers.earliest = 0;
        self.put_if_wanted(old, before)?;
        Ok(0)
    }

    fn interval_timer(&mut self, which: u32) -> Result<Key, Errno> {
        let kinds = [
            (Clock::Monotonic, SIGALRM),
            (Clock::Process(self.pid), SIGVTALRM),
            (Clock::Process(self.pid), SIGPROF),
        ];
        let &(clock, signal) = kinds.get(which as usize).ok_or(EINVAL)?;
        let timer = Timer::new(
            clock,
            Some((Info::from_kernel(signal), Target::process(self.pid))),
        );
        let key = Key::Interval(self.pid, which);
        self.kernel.timers.all.entry(key).or_insert(timer);
        Ok(key)
    }

    pub fn getitimer(&mut self, which: u32, address: u64) -> Reply {
        let key = self.interval_timer(which)?;
        self.get_timer::<1000>(key, address)
    }

    /// A null setting disarms the timer.
    pub fn setitimer(&mut self, which: u32, new: u64, old: u64) -> Reply {
        let (key, new) = (self.interval_timer(which)?, self.get_if_given(new)?);
        self.set_timer::<1000>(key, 0, new.unwrap_or_default(), old)
    }

    pub fn timer_create(&mut self, clock: i32, event: u64, id_address: u64) -> Reply {
        const SI_TIMER: i32 = -2;
        let (clock, pid) = (self.clock(clock)?, self.pid);
        self.lock_signals();
        let is_free = |id: &u32| !self.kernel.timers.all.contains_key(&Key::Posix(pid, *id));
        let id = (0..MAX_TIMERS).find(is_free).ok_or(EAGAIN)?;
        let event = self.get_if_given(event)?.unwrap_or(SigEvent {
            value: id.into(),
            signal: SIGALRM.into(),
            how: 0,
            thread: 0,
            padding: 0,
        });
        let info = signal::number(event.signal).map(|signal| Info {
            signal,
            code: SI_TIMER,
            fields: [id.into(), event.value],
            sender: None,
        });
        let is_own = (self.kernel.threads.find(event.thread)).is_some_and(|it| it.pid == pid);
        let signal = match event.how {
            // SIGEV_SIGNAL, SIGEV_NONE, SIGEV_THREAD_ID
            0 => Some((info?, Target::process(pid))),
            1 => None,
            4 if is_own => Some((info?, Target::thread(pid, event.thread))),
            _ => return Err(EINVAL.into()),
        };
        self.put(id_address, id)?;
        (self.kernel.timers.all).insert(Key::Posix(pid, id), Timer::new(clock, signal));
        Ok(0)
    }

    pub fn timer_settime(&mut self, id: u32, flags: u32, new: u64, old: u64) -> Reply {
        let new = self.get_if_given(new)?.ok_or(EINVAL)?;
        self.set_timer::<1>(Key::Posix(self.pid, id), flags, new, old)
    }

    pub fn timer_gettime(&mut self, id: u32, address: u64) -> Reply {
        self.get_timer::<1>(Key::Posix(self.pid, id), address)
    }

    pub fn timer_getoverrun(&mut self, id: u32) -> Reply {
        let timer = self.lock_timer(Key::Posix(self.pid, id))?;
        Ok(timer.overruns.min(i32::MAX as u64))
    }

    pub fn timer_delete(&mut self, id: u32) -> Reply {
        let key = Key::Posix(self.pid, id);
        self.lock_timer(key)?;
        self.kernel.timers.all.remove(&key);
        Ok(0)
    }

    pub fn timerfd_create(&mut self, clock: i32, flags: u32) -> Reply {
        let timer = Timer::new(self.clock(clock)?, None);
        require(!timer.counts_cpu_time(), EINVAL)?;
        let fd = self.open_nameless(Object::Timer(0), OpenFlags::of_new_file(flags)?, "timerfd")?;
        let key = Key::File(self.file_id(fd as i32)?);
        self.kernel.timers.all.insert(key, timer);
        Ok(fd)
    }

    pub fn timerfd_settime(&mut self, fd: i32, flags: u32, new: u64, old: u64) -> Reply {
        let new = self.get(new)?;
        require(flags < 4, EINVAL)?;
        self.set_timer::<1>(Key::File(self.file_id(fd)?), flags, new, old)?;
        self.file_mut(fd)?.object = Object::Timer(0);
        Ok(0)
    }

    pub fn timerfd_gettime(&mut self, fd: i32, address: u64) -> Reply {
        self.get_timer::<1>(Key::File(self.file_id(fd)?), address)
    }
}
