//! System calls that send, mask and wait for signals.

use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::{
    Action, Info, MAX_QUEUED, SIGCHLD, SIGRTMIN, SigInfo, SignalSet, Target, UNBLOCKABLE, bit,
    number,
};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{Object, OpenFlags};
use crate::linux::order::Channel;
use crate::linux::process::{Pid, is_outside};
use crate::linux::task::{Tid, Wait};

const SI_USER: i32 = 0;
const SI_TIMER: i32 = -2;
const SI_TKILL: i32 = -6;
const SET_SIZE: u64 = 8;

/// A `signalfd_siginfo`.
#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct SignalRecord {
    signal: u32,
    errno: i32,
    code: i32,
    pid: u32,
    uid: u32,
    fd: i32,
    timer: u32,
    band: u32,
    overruns: u32,
    trap: u32,
    status: u32,
    int: u32,
    pointer: u64,
    rest: [u64; 9],
}

impl From<Info> for SignalRecord {
    fn from(
        Info {
            signal,
            code,
            fields: [first, value],
            ..
        }: Info,
    ) -> Self {
        let mut record = Self::new_zeroed();
        (record.signal, record.code) = (signal.into(), code);
        let halves = (first as u32, (first >> 32) as u32);
        match code {
            SI_TIMER => (record.timer, record.overruns) = halves,
            _ => (record.pid, record.uid) = halves,
        }
        match (signal, code) {
            (SIGCHLD, 1..) => record.status = value as u32,
            _ => (record.int, record.pointer) = (value as u32, value),
        }
        record
    }
}

impl Call<'_> {
    pub fn rt_sigaction(&mut self, signal: u32, new: u64, old: u64, set_size: u64) -> Reply {
        let signal = number(signal)?;
        require(
            set_size == SET_SIZE && (new == 0 || bit(signal) & UNBLOCKABLE == 0),
            EINVAL,
        )?;
        let new = self.get_if_given::<Action>(new)?;
        self.lock_signals();
        let signals = &mut self.process_mut().signals;
        let before = signals.action(signal);
        if let Some(action) = new {
            let mask = action.mask & !UNBLOCKABLE;
            signals.set_action(signal, Action { mask, ..action });
            if signals.ignores(signal) {
                self.kernel.discard_pending(self.pid, bit(signal));
            }
        }
        self.put_if_wanted(old, before)?;
        Ok(0)
    }

    pub fn rt_sigprocmask(&mut self, how: u32, new: u64, old: u64, set_size: u64) -> Reply {
        require(set_size == SET_SIZE, EINVAL)?;
        let before = self.thread().signals.mask;
        if let Some(set) = self.get_if_given::<SignalSet>(new)? {
            // SIG_BLOCK, SIG_UNBLOCK, SIG_SETMASK
            let masks = [before | set, before & !set, set];
            self.set_mask(*masks.get(how as usize).ok_or(EINVAL)?);
        }
        self.put_if_wanted(old, before)?;
        Ok(0)
    }

    pub fn rt_sigpending(&mut self, address: u64) -> Reply {
        self.lock_signals();
        let signals = &self.thread().signals;
        self.put(
            address,
            signals.pending(&self.process().signals) & signals.mask,
        )?;
        Ok(0)
    }

    pub fn rt_sigsuspend(&mut self, mask: u64) -> Reply {
        require(mask != 0, EFAULT)?;
        self.mask_while_waiting(mask)?;
        self.sleep(Wait::Signals(0), None)
    }

    pub fn rt_sigtimedwait(&mut self, set: u64, address: u64, timeout: u64) -> Reply {
        let set = self.get::<SignalSet>(set)? & !UNBLOCKABLE;
        let deadline = self.deadline(timeout, None)?;
        if let Some(info) = self.take_signal(set) {
            self.kernel.wake_signal_takers(self.core, self.pid);
            self.put_if_wanted(address, SigInfo::from(info))?;
            return Ok(info.signal.into());
        }
        require(!self.has_passed(deadline), EAGAIN)?;
        self.sleep(Wait::Signals(set), deadline)
    }

    pub fn signalfd4(&mut self, fd: i32, set: u64, set_size: u64, flags: u32) -> Reply {
        require(set_size == SET_SIZE, EINVAL)?;
        let object = Object::Signals(self.get::<SignalSet>(set)? & !UNBLOCKABLE);
        if fd == -1 {
            return Ok(self.open_nameless(object, OpenFlags::of_new_file(flags)?, "signalfd")?);
        }
        require(matches!(self.file(fd)?.object, Object::Signals(_)), EINVAL)?;
        self.lock_signals();
        self.file_mut(fd)?.object = object;
        self.kernel.wake_file_waiters(self.core);
        Ok(fd as u64)
    }

    /// As many records as fit into a signalfd's reader's buffer.
    pub fn take_signal_records(&mut self, set: SignalSet, room: usize) -> Result<Vec<u8>, Errno> {
        let count = room / size_of::<SignalRecord>();
        require(count > 0, EINVAL)?;
        let records = std::iter::from_fn(|| self.take_signal(set)).take(count);
        let records: Vec<SignalRecord> = records.map(SignalRecord::from).collect();
        require(!records.is_empty(), EAGAIN)?;
        Ok(records.as_bytes().into())
    }

    /// Sends the caller a signal that its own call has earned.
    pub fn raise(&mut self, signal: u8) {
        self.lock_signals();
        let info = Info::from_process(signal, SI_USER, self.pid, Some(self.tid));
        (self.kernel).send(self.core, info, Target::thread(self.pid, self.tid));
    }

    /// Signal 0 only tests that the target exists. `details` is what `sigqueue` was given.
    fn post(&mut self, signal: u32, code: i32, target: Target, details: Option<SigInfo>) -> Reply {
        let is_there = |tid| (self.kernel.threads.find(tid)).is_some_and(|it| it.pid == target.pid);
        require(self.kernel.processes.contains_key(&target.pid), ESRCH)?;
        require(
            target
                .thread
                .is_none_or(|tid| tid == target.pid || is_there(tid)),
            ESRCH,
        )?;
        if signal == 0 {
            return Ok(0);
        }
        let mut info = Info::from_process(number(signal)?, code, self.pid, Some(self.tid));
        if let Some(details) = details {
            // Only the kernel may claim to be the kernel, or `kill`.
            let is_honest = details.code < 0 && details.code != SI_TKILL;
            require(is_honest || target.pid == self.pid, EPERM)?;
            (info.code, info.fields) = (details.code, details.fields);
        }
        self.lock(Channel::Signals(target.pid));
        let is_full = (self.kernel.queue_of(target)).is_some_and(|it| it.queue.len() >= MAX_QUEUED);
        require(info.signal < SIGRTMIN || !is_full, EAGAIN)?;
        self.kernel.send(self.core, info, target);
        Ok(0)
    }

    /// The guest can reach no process outside the machine.
    pub fn kill(&mut self, pid: i32, signal: u32) -> Reply {
        let group = match pid {
            _ if is_outside(pid as Pid) => return Err(EPERM.into()),
            1.. => {
                let pid = self.target_process(pid as Pid)?;
                return self.post(signal, SI_USER, Target::process(pid), None);
            }
            0 => Some(self.process().group),
            -1 => None,
            _ => Some(pid.unsigned_abs()),
        };
        self.lock(Channel::Processes);
        let named = (self.kernel.processes.iter())
            .filter(|&(&pid, it)| group.map_or(pid != self.pid, |group| it.group == group));
        let named: Vec<Pid> = named.map(|(&pid, _)| pid).collect();
        require(!named.is_empty(), ESRCH)?;
        for pid in named {
            self.post(signal, SI_USER, Target::process(pid), None)?;
        }
        Ok(0)
    }

    pub fn tkill(&mut self, tid: Tid, signal: u32) -> Reply {
        require(tid as i32 > 0, EINVAL)?;
        self.tgkill(self.target_process(tid)?, tid, signal)
    }

    pub fn tgkill(&mut self, pid: Pid, tid: Tid, signal: u32) -> Reply {
        require(pid as i32 > 0 && tid as i32 > 0, EINVAL)?;
        self.post(signal, SI_TKILL, Target::thread(pid, tid), None)
    }

    pub fn rt_sigqueueinfo(&mut self, pid: Pid, signal: u32, address: u64) -> Reply {
        let details = self.get(address)?;
        let pid = self.kernel.process_named(pid).ok_or(ESRCH)?;
        self.post(signal, SI_USER, Target::process(pid), Some(details))
    }

    pub fn rt_tgsigqueueinfo(&mut self, pid: Pid, tid: Tid, signal: u32, address: u64) -> Reply {
        let details = self.get(address)?;
        self.post(signal, SI_USER, Target::thread(pid, tid), Some(details))
    }

    pub fn pidfd_send_signal(&mut self, fd: i32, signal: u32, address: u64, flags: u32) -> Reply {
        require(flags == 0, EINVAL)?;
        let in_proc = self.file(fd)?.path.strip_prefix("/proc").ok();
        let in_proc = in_proc.and_then(|name| name.to_str()?.parse().ok());
        let pid = in_proc.map_or_else(|| self.process_behind(fd), Ok)?;
        let details = self.get_if_given(address)?;
        self.post(signal, SI_USER, Target::process(pid), details)
    }
}
