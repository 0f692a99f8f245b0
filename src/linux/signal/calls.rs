//! System calls that send, mask and wait for signals.

use super::{Action, ActionFlags, Info, MAX_QUEUED, SIGRTMIN, UNBLOCKABLE, bit, number};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{Object, OpenFlags};
use crate::linux::order::Channel;
use crate::linux::task::{PID, Tid, Wait};

const SI_USER: i32 = 0;
const SI_TKILL: i32 = -6;
const SET_SIZE: u64 = 8;

impl Call<'_> {
    pub fn rt_sigaction(&mut self, signal: u32, new: u64, old: u64, set_size: u64) -> Reply {
        let signal = number(signal)?;
        require(
            set_size == SET_SIZE && (new == 0 || bit(signal) & UNBLOCKABLE == 0),
            EINVAL,
        )?;
        let before = self.kernel.signals.action(signal);
        if new != 0 {
            let [handler, flags, mask] = self.read_words(new)?;
            let action = Action {
                handler,
                flags: ActionFlags::from_bits_retain(flags),
                mask: mask & !UNBLOCKABLE,
            };
            // What a thread did before it installed a handler happens before the handler.
            self.release(Channel::Signals);
            self.kernel.signals.set_action(signal, action);
            if self.kernel.signals.ignores(signal) {
                self.kernel.signals.pending.discard(signal);
                self.kernel
                    .threads
                    .iter_mut()
                    .for_each(|thread| thread.signals.pending.discard(signal));
            }
        }
        self.write_words_if_wanted(old, &[before.handler, before.flags.bits(), before.mask])?;
        Ok(0)
    }

    pub fn rt_sigprocmask(&mut self, how: u32, new: u64, old: u64, set_size: u64) -> Reply {
        require(set_size == SET_SIZE, EINVAL)?;
        let before = self.thread().signals.mask;
        if new != 0 {
            let [set] = self.read_words(new)?;
            // SIG_BLOCK, SIG_UNBLOCK, SIG_SETMASK
            self.set_mask(
                *[before | set, before & !set, set]
                    .get(how as usize)
                    .ok_or(EINVAL)?,
            );
        }
        self.write_words_if_wanted(old, &[before])?;
        Ok(0)
    }

    pub fn rt_sigpending(&mut self, address: u64) -> Reply {
        let signals = &self.thread().signals;
        self.write_words(
            address,
            &[signals.pending(&self.kernel.signals) & signals.mask],
        )?;
        Ok(0)
    }

    pub fn rt_sigsuspend(&mut self, mask: u64) -> Reply {
        require(mask != 0, EFAULT)?;
        self.mask_while_waiting(mask)?;
        self.sleep(Wait::Signals(0), None)
    }

    pub fn rt_sigtimedwait(&mut self, set: u64, address: u64, timeout: u64) -> Reply {
        let [set] = self.read_words(set)?;
        let deadline = self.deadline(timeout, None)?;
        if let Some(info) = self.take_signal(set & !UNBLOCKABLE) {
            self.kernel.wake_signal_takers(self.core);
            self.write_words_if_wanted(address, &info.words())?;
            return Ok(info.signal.into());
        }
        require(!self.has_passed(deadline), EAGAIN)?;
        self.sleep(Wait::Signals(set & !UNBLOCKABLE), deadline)
    }

    pub fn signalfd4(&mut self, fd: i32, set: u64, set_size: u64, flags: u32) -> Reply {
        require(set_size == SET_SIZE, EINVAL)?;
        let object = Object::Signals(self.read_words::<1>(set)?[0] & !UNBLOCKABLE);
        if fd == -1 {
            return Ok(self.kernel.files.open_nameless(
                object,
                OpenFlags::of_new_file(flags)?,
                "signalfd",
            )?);
        }
        let file = self.kernel.files.get_mut(fd)?;
        require(matches!(file.object, Object::Signals(_)), EINVAL)?;
        file.object = object;
        self.kernel.wake_file_waiters(self.core);
        Ok(fd as u64)
    }

    /// Signal 0 only tests that the target exists.
    fn post(
        &mut self,
        signal: u32,
        target: Option<Tid>,
        describe: impl FnOnce(u8) -> Info,
    ) -> Reply {
        let pending = match target {
            Some(tid) => &self.kernel.threads.find(tid).ok_or(ESRCH)?.signals.pending,
            None => &self.kernel.signals.pending,
        };
        if signal != 0 {
            let info = describe(number(signal)?);
            require(
                info.signal < SIGRTMIN || pending.queue.len() < MAX_QUEUED,
                EAGAIN,
            )?;
            self.release(target.map_or(Channel::Signals, Channel::Thread));
            self.kernel.send(self.core, info, target)?;
        }
        Ok(0)
    }

    /// The guest can reach no process but itself.
    pub fn kill(&mut self, pid: i32, signal: u32) -> Reply {
        require(
            pid == 0 || pid.unsigned_abs() == PID || self.kernel.threads.find(pid as Tid).is_some(),
            ESRCH,
        )?;
        let sender = self.tid;
        self.post(signal, None, |signal| {
            Info::from_thread(signal, SI_USER, sender)
        })
    }

    pub fn tkill(&mut self, tid: Tid, signal: u32) -> Reply {
        self.tgkill(PID, tid, signal)
    }

    pub fn tgkill(&mut self, pid: Tid, tid: Tid, signal: u32) -> Reply {
        require(pid as i32 > 0 && tid as i32 > 0, EINVAL)?;
        require(pid == PID, ESRCH)?;
        let sender = self.tid;
        self.post(signal, Some(tid), |signal| {
            Info::from_thread(signal, SI_TKILL, sender)
        })
    }

    fn queue(&mut self, pid: Tid, target: Option<Tid>, signal: u32, address: u64) -> Reply {
        let [_, code, first, second] = self.read_words(address)?;
        require(pid == PID, ESRCH)?;
        let sender = Some(self.tid);
        self.post(signal, target, |signal| Info {
            signal,
            code: code as i32,
            fields: [first, second],
            sender,
        })
    }

    pub fn rt_sigqueueinfo(&mut self, pid: Tid, signal: u32, address: u64) -> Reply {
        self.queue(pid, None, signal, address)
    }

    pub fn rt_tgsigqueueinfo(&mut self, pid: Tid, tid: Tid, signal: u32, address: u64) -> Reply {
        self.queue(pid, Some(tid), signal, address)
    }
}
