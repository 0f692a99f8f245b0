//! Futexes. Every operation starts with a full fence, so it reads and writes the word as it is now.

use super::{Tid, Wait};
use crate::hart::Intent;
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::order::Channel;
use crate::linux::time::Clock;

const ANY_BIT: u32 = u32::MAX;
// The bits of a robust or priority-inheriting futex.
const WAITERS: u32 = 1 << 31;
const OWNER_DIED: u32 = 1 << 30;
const OWNER: u32 = OWNER_DIED - 1;

impl Call<'_> {
    pub fn futex(
        &mut self,
        address: u64,
        operation: u32,
        value: u32,
        timeout: u64,
        second: u64,
        value3: u32,
    ) -> Reply {
        const PRIVATE: u32 = 128;
        const REAL_TIME: u32 = 256;
        require(address.is_multiple_of(4), EINVAL)?;
        self.core.fence(self.hart);
        let clock = if operation & REAL_TIME != 0 {
            Clock::Real
        } else {
            Clock::Monotonic
        };
        let (count, count2) = (value as i32, timeout as i32);
        match operation & !(PRIVATE | REAL_TIME) {
            // FUTEX_WAIT, FUTEX_WAIT_BITSET
            0 => self.wait_futex(address, value, ANY_BIT, timeout, None),
            9 => self.wait_futex(address, value, value3, timeout, Some(clock)),
            // FUTEX_WAKE, FUTEX_WAKE_BITSET
            1 => Ok(self.wake_futex(address, count.max(1), ANY_BIT)),
            10 if value3 == 0 => Err(EINVAL.into()),
            10 => Ok(self.wake_futex(address, count.max(1), value3)),
            // FUTEX_REQUEUE, FUTEX_CMP_REQUEUE, FUTEX_WAKE_OP
            3 => self.requeue(address, count, second, count2),
            4 if self.read_u32(address)? != value3 => Err(EAGAIN.into()),
            4 => self.requeue(address, count, second, count2),
            5 => self.wake_with_operation(address, count, second, count2, value3),
            // FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_UNLOCK_PI, FUTEX_TRYLOCK_PI
            6 => self.lock_futex(address, Some((timeout, Clock::Real))),
            13 => self.lock_futex(address, Some((timeout, clock))),
            7 if self.read_u32(address)? & OWNER != self.tid => Err(EPERM.into()),
            7 => Ok(self.hand_over(address, 0).map(|()| 0)?),
            8 => self.lock_futex(address, None),
            _ => Err(ENOSYS.into()),
        }
    }

    fn was_woken(&self) -> bool {
        self.resumed.as_ref().is_some_and(|sleep| sleep.woken)
    }

    fn wait_futex(
        &mut self,
        address: u64,
        expected: u32,
        bitset: u32,
        timeout: u64,
        absolute: Option<Clock>,
    ) -> Reply {
        require(bitset != 0, EINVAL)?;
        let deadline = self.deadline(timeout, absolute)?;
        if self.was_woken() {
            return Ok(0);
        }
        require(
            self.resumed.is_none() || !self.has_passed(deadline),
            ETIMEDOUT,
        )?;
        if self.resumed.is_some() && self.interruption().is_some() {
            return self.sleep(Wait::Futex { address, bitset }, deadline);
        }
        if self.read_u32(address)? != expected {
            self.note_acquire(Channel::Futex(address));
            return Err(EAGAIN.into());
        }
        require(!self.has_passed(deadline), ETIMEDOUT)?;
        self.sleep(Wait::Futex { address, bitset }, deadline)
    }

    /// The first `count` threads that wait on this word, which a shared mapping may show twice.
    fn futex_waiters(&self, address: u64, count: i32, wanted: impl Fn(&Wait) -> bool) -> Vec<Tid> {
        let space = &self.kernel.space;
        let shared = space.areas().find(address).is_some_and(|area| area.shared);
        let physical = shared.then(|| space.resolve(address)).flatten();
        let waiting = self
            .kernel
            .threads
            .sleepers()
            .filter(|(_, sleep)| match sleep.wait {
                Wait::Futex { address: other, .. } | Wait::FutexLock { address: other } => {
                    wanted(&sleep.wait)
                        && (other == address
                            || physical.is_some() && space.resolve(other) == physical)
                }
                _ => false,
            });
        waiting.map(|(tid, _)| tid).take(count as usize).collect()
    }

    fn wake_waiter(&mut self, address: u64, tid: Tid) {
        if let Some(sleep) = &mut self.kernel.threads.get_mut(tid).sleep {
            sleep.woken = true;
        }
        self.release(Channel::Futex(address));
        self.kernel.threads.wake(self.core, tid);
        Channel::Futex(address).emit(self.core, tid, false);
    }

    pub(super) fn wake_futex(&mut self, address: u64, count: i32, bits: u32) -> u64 {
        let waiters = self.futex_waiters(
            address,
            count,
            |wait| matches!(wait, Wait::Futex { bitset, .. } if bitset & bits != 0),
        );
        for &tid in &waiters {
            self.wake_waiter(address, tid);
        }
        waiters.len() as u64
    }

    fn requeue(&mut self, from: u64, wake: i32, to: u64, limit: i32) -> Reply {
        require(wake >= 0 && limit >= 0 && to.is_multiple_of(4), EINVAL)?;
        let woken = self.wake_futex(from, wake, ANY_BIT);
        let moved = self.futex_waiters(from, limit, |wait| matches!(wait, Wait::Futex { .. }));
        for &tid in &moved {
            if let Some(Wait::Futex { address, .. }) = self
                .kernel
                .threads
                .get_mut(tid)
                .sleep
                .as_mut()
                .map(|sleep| &mut sleep.wait)
            {
                *address = to;
            }
        }
        Ok(woken + moved.len() as u64)
    }

    fn wake_with_operation(
        &mut self,
        first: u64,
        count: i32,
        second: u64,
        count2: i32,
        encoded: u32,
    ) -> Reply {
        require(second.is_multiple_of(4), EINVAL)?;
        let (argument, comparand) = ((encoded << 8) as i32 >> 20, (encoded << 20) as i32 >> 20);
        let argument = if encoded >> 31 != 0 {
            1 << (argument & 31)
        } else {
            argument
        };
        let old = self.read_u32(second)? as i32;
        let results = [
            argument,
            old.wrapping_add(argument),
            old | argument,
            old & !argument,
            old ^ argument,
        ];
        let verdicts = [
            old == comparand,
            old != comparand,
            old < comparand,
            old <= comparand,
            old > comparand,
            old >= comparand,
        ];
        let new = *results.get((encoded >> 28 & 7) as usize).ok_or(ENOSYS)?;
        let wake_second = *verdicts.get((encoded >> 24 & 15) as usize).ok_or(ENOSYS)?;
        self.write_u32(second, new as u32)?;
        let woken = self.wake_futex(first, count.max(1), ANY_BIT);
        Ok(woken
            + if wake_second {
                self.wake_futex(second, count2.max(1), ANY_BIT)
            } else {
                0
            })
    }

    /// All threads have one priority, so such a lock only needs handing from owner to waiter.
    fn lock_futex(&mut self, address: u64, timeout: Option<(u64, Clock)>) -> Reply {
        if self.was_woken() {
            return Ok(0);
        }
        self.physical(address, Intent::Store)?;
        let word = self.read_u32(address)?;
        require(word & OWNER != self.tid, EDEADLK)?;
        if word & OWNER == 0 {
            self.write_u32(address, word | self.tid)?;
            self.note_acquire(Channel::Futex(address));
            return Ok(0);
        }
        let (timeout, clock) = timeout.ok_or(EAGAIN)?;
        self.target(word & OWNER)?;
        let deadline = self.deadline(timeout, Some(clock))?;
        require(!self.has_passed(deadline), ETIMEDOUT)?;
        self.write_u32(address, word | WAITERS)?;
        self.sleep(Wait::FutexLock { address }, deadline)
    }

    fn hand_over(&mut self, address: u64, died: u32) -> Result<(), Errno> {
        let next = self
            .futex_waiters(address, 1, |wait| matches!(wait, Wait::FutexLock { .. }))
            .pop();
        self.release(Channel::Futex(address));
        self.write_u32(address, next.map_or(0, |tid| tid | WAITERS) | died)?;
        if let Some(tid) = next {
            self.wake_waiter(address, tid);
        }
        Ok(())
    }

    /// Passes on the priority-inheriting locks of a thread that ends.
    pub(super) fn abandon_futex_locks(&mut self) {
        let awaited = self
            .kernel
            .threads
            .sleepers()
            .filter_map(|(_, sleep)| match sleep.wait {
                Wait::FutexLock { address } => Some(address),
                _ => None,
            });
        for address in awaited.collect::<Vec<_>>() {
            if self
                .read_u32(address)
                .is_ok_and(|word| word & OWNER == self.tid)
            {
                let _ = self.hand_over(address, OWNER_DIED);
            }
        }
    }

    pub fn set_robust_list(&mut self, head: u64) -> Reply {
        self.thread_mut().robust_list = head;
        Ok(0)
    }

    /// Marks the robust mutexes that an ending thread still holds.
    pub(super) fn abandon_robust_futexes(&mut self) -> Result<(), Errno> {
        const MAX_ENTRIES: usize = 2048;
        let head = self.thread().robust_list;
        let [mut entry, offset, pending] = self.read_words(head)?;
        for _ in 0..MAX_ENTRIES {
            if entry & !1 == head {
                break;
            }
            let [next] = self.read_words(entry & !1)?;
            self.abandon_robust_futex(entry, offset)?;
            entry = next;
        }
        if pending == 0 {
            Ok(())
        } else {
            self.abandon_robust_futex(pending, offset)
        }
    }

    /// The low bit of `entry` marks a priority-inheriting futex.
    fn abandon_robust_futex(&mut self, entry: u64, offset: u64) -> Result<(), Errno> {
        let address = (entry & !1).wrapping_add(offset);
        require(address.is_multiple_of(4), EINVAL)?;
        let word = self.read_u32(address)?;
        if word & OWNER != self.tid {
            return Ok(());
        } else if entry & 1 != 0 {
            return self.hand_over(address, OWNER_DIED);
        }
        self.release(Channel::Futex(address));
        self.write_u32(address, word & WAITERS | OWNER_DIED)?;
        self.wake_futex(address, 1, ANY_BIT);
        Ok(())
    }
}
