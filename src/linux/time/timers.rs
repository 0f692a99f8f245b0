//! Interval timers, POSIX timers and timerfd.

use std::collections::BTreeMap;

use super::{Clock, timespec, to_nanos};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{FileId, Object, OpenFlags};
use crate::linux::kernel::Kernel;
use crate::linux::order::Channel;
use crate::linux::signal::{self, Info, SIGALRM, SIGPROF, SIGVTALRM};
use crate::linux::task::Tid;
use crate::machine::{Core, End};

const MAX_TIMERS: usize = 4096;
/// A shorter period would leave a signal handler no time to return.
const MIN_INTERVAL: u64 = 10_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Interval(u32),
    Posix(u32),
    File(FileId),
}

#[derive(Clone)]
struct Timer {
    /// CPU-time timers run on virtual time too, but never end an idle period.
    clock: Clock,
    deadline: Option<u64>,
    interval: u64,
    overruns: u64,
    signal: Option<(Info, Option<Tid>)>,
}

impl Timer {
    fn new(clock: Clock, signal: Option<(Info, Option<Tid>)>) -> Self {
        Self {
            clock,
            deadline: None,
            interval: 0,
            overruns: 0,
            signal,
        }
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
}

impl Kernel {
    /// Ends the sleeps and fires the timers that are due.
    #[inline]
    pub fn expire(&mut self, core: &mut Core) -> Result<(), End> {
        if core.nanos() >= self.timers.earliest {
            self.fire_timers(core)?;
        }
        self.threads.wake_expired(core);
        Ok(())
    }

    #[cold]
    fn fire_timers(&mut self, core: &mut Core) -> Result<(), End> {
        let now = core.nanos();
        let mut fired = Vec::new();
        for (&key, timer) in &mut self.timers.all {
            if let Some(deadline) = timer.deadline.filter(|&deadline| deadline <= now) {
                timer.overruns = (now - deadline).checked_div(timer.interval).unwrap_or(0);
                let periods = (timer.overruns + 1).saturating_mul(timer.interval);
                timer.deadline = Some(deadline.saturating_add(periods))
                    .filter(|&next| next > now && next < super::END_OF_TIME);
                fired.push((deadline, key, timer.overruns, timer.signal));
            }
        }
        self.timers.earliest = self
            .timers
            .all
            .values()
            .filter_map(|timer| timer.deadline)
            .min()
            .unwrap_or(u64::MAX);
        fired.sort_by_key(|&(deadline, ..)| deadline);
        for (_, key, overruns, signal) in fired {
            if let Key::File(file) = key {
                self.files.tick(file, overruns + 1);
                self.wake_file_waiters(core);
            } else if let Some((mut info, target)) = signal
                && self.would_notice(&info, target)
            {
                if let Key::Posix(_) = key {
                    info.fields[0] |= overruns.min(i32::MAX as u64) << 32;
                }
                self.send(core, info, target)?;
            }
        }
        Ok(())
    }

    /// When a sleep ends or a timer changes anything. A timer whose last expiry nobody has taken
    /// cannot, so it does not hide a deadlock. CPU time passes only while threads are `spinning`.
    pub fn next_wake_up(&self, spinning: bool) -> Option<u64> {
        let matters = |(key, timer): &(&Key, &Timer)| match (key, &timer.signal) {
            _ if !spinning && !matches!(timer.clock, Clock::Real | Clock::Monotonic) => false,
            (Key::File(file), _) => !self.files.has_ticked(*file),
            (_, signal) => signal
                .as_ref()
                .is_some_and(|(info, target)| self.would_notice(info, *target)),
        };
        let timers = self
            .timers
            .all
            .iter()
            .filter(matters)
            .filter_map(|(_, timer)| timer.deadline);
        timers.chain(self.threads.next_deadline()).min()
    }
}

impl Call<'_> {
    /// The interval and the time left, with fractions of `unit` nanoseconds.
    fn timer_setting(&self, key: Key, unit: u64) -> Result<[u64; 4], Errno> {
        let timer = self.kernel.timers.all.get(&key).ok_or(EINVAL)?;
        let left = timer.deadline.map_or(0, |deadline| {
            deadline.saturating_sub(self.core.nanos()).max(unit)
        });
        let ([interval, fraction], [left, left_fraction]) =
            (timespec(timer.interval), timespec(left));
        Ok([interval, fraction / unit, left, left_fraction / unit])
    }

    fn get_timer(&mut self, key: Key, unit: u64, address: u64) -> Reply {
        self.write_words(address, &self.timer_setting(key, unit)?)?;
        Ok(0)
    }

    fn set_timer(&mut self, key: Key, unit: u64, flags: u32, new: u64, old: u64) -> Reply {
        let before = self.timer_setting(key, unit)?;
        let [interval, fraction, value, value_fraction] = self.read_words(new)?;
        let (interval, value) = (
            to_nanos([interval, fraction], unit)?,
            to_nanos([value, value_fraction], unit)?,
        );
        let mut timer = self.kernel.timers.all[&key].clone();
        timer.deadline = self
            .instant(value, (flags & 1 != 0).then_some(timer.clock))
            .filter(|_| value != 0);
        timer.interval = if interval == 0 || timer.signal.is_none() {
            interval
        } else {
            interval.max(MIN_INTERVAL)
        };
        self.kernel.timers.all.insert(key, timer);
        self.kernel.timers.earliest = 0;
        self.write_words_if_wanted(old, &before)?;
        Ok(0)
    }

    fn interval_timer(&mut self, which: u32) -> Result<Key, Errno> {
        let kinds = [
            (Clock::Monotonic, SIGALRM),
            (Clock::Process, SIGVTALRM),
            (Clock::Process, SIGPROF),
        ];
        let &(clock, signal) = kinds.get(which as usize).ok_or(EINVAL)?;
        let timer = Timer::new(clock, Some((Info::from_kernel(signal), None)));
        self.kernel
            .timers
            .all
            .entry(Key::Interval(which))
            .or_insert(timer);
        Ok(Key::Interval(which))
    }

    pub fn getitimer(&mut self, which: u32, address: u64) -> Reply {
        let key = self.interval_timer(which)?;
        self.lock(Channel::Signals);
        self.get_timer(key, 1000, address)
    }

    pub fn setitimer(&mut self, which: u32, new: u64, old: u64) -> Reply {
        let key = self.interval_timer(which)?;
        self.lock(Channel::Signals);
        self.set_timer(key, 1000, 0, new, old)
    }

    pub fn timer_create(&mut self, clock: i32, event: u64, id_address: u64) -> Reply {
        const SI_TIMER: i32 = -2;
        let clock = self.clock(clock)?;
        let is_free = |id: &u32| !self.kernel.timers.all.contains_key(&Key::Posix(*id));
        let id = (0..MAX_TIMERS as u32).find(is_free).ok_or(EAGAIN)?;
        let [value, how, tid] = if event == 0 {
            [id.into(), SIGALRM.into(), 0]
        } else {
            self.read_words(event)?
        };
        let info = signal::number(how as u32).map(|signal| Info {
            signal,
            code: SI_TIMER,
            fields: [id.into(), value],
            sender: None,
        });
        let signal = match how >> 32 {
            // SIGEV_SIGNAL, SIGEV_NONE, SIGEV_THREAD_ID
            0 => Some((info?, None)),
            1 => None,
            4 => Some((info?, Some(self.target(tid as Tid).map_err(|_| EINVAL)?))),
            _ => return Err(EINVAL.into()),
        };
        self.write_u32(id_address, id)?;
        self.kernel
            .timers
            .all
            .insert(Key::Posix(id), Timer::new(clock, signal));
        Ok(0)
    }

    pub fn timer_settime(&mut self, id: u32, flags: u32, new: u64, old: u64) -> Reply {
        // What a thread did before it set a timer happens before the handler.
        self.release(Channel::Signals);
        self.set_timer(Key::Posix(id), 1, flags, new, old)
    }

    pub fn timer_gettime(&mut self, id: u32, address: u64) -> Reply {
        self.get_timer(Key::Posix(id), 1, address)
    }

    pub fn timer_getoverrun(&mut self, id: u32) -> Reply {
        let timer = self.kernel.timers.all.get(&Key::Posix(id)).ok_or(EINVAL)?;
        Ok(timer.overruns.min(i32::MAX as u64))
    }

    pub fn timer_delete(&mut self, id: u32) -> Reply {
        self.kernel
            .timers
            .all
            .remove(&Key::Posix(id))
            .ok_or(EINVAL)?;
        Ok(0)
    }

    pub fn timerfd_create(&mut self, clock: i32, flags: u32) -> Reply {
        let clock = self.clock(clock)?;
        require(matches!(clock, Clock::Real | Clock::Monotonic), EINVAL)?;
        let fd = self.kernel.files.open_nameless(
            Object::Timer(0),
            OpenFlags::of_new_file(flags)?,
            "timerfd",
        )?;
        self.kernel.timers.all.insert(
            Key::File(self.kernel.files.id(fd as i32)?),
            Timer::new(clock, None),
        );
        Ok(fd)
    }

    pub fn timerfd_settime(&mut self, fd: i32, flags: u32, new: u64, old: u64) -> Reply {
        let file = self.kernel.files.id(fd)?;
        self.set_timer(Key::File(file), 1, flags, new, old)?;
        self.kernel.files.get_mut(fd)?.object = Object::Timer(0);
        self.release(Channel::File(file));
        Ok(0)
    }

    pub fn timerfd_gettime(&mut self, fd: i32, address: u64) -> Reply {
        self.get_timer(Key::File(self.kernel.files.id(fd)?), 1, address)
    }
}
