//! Futexes. Every operation starts with a full fence, so it reads and writes the word as it is now.
//! Linux promises that even when nobody waits, as otherwise a waker's store could still be
//! buffered when a waiter checks it and goes to sleep.

use zerocopy::{FromBytes, IntoBytes};

use super::{Tid, Wait};
use crate::hart::Intent;
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::fs::Identity;
use crate::linux::mm::{SpaceId, USER_TOP};
use crate::linux::order::Channel;
use crate::linux::time::Clock;

const ANY_BIT: u32 = u32::MAX;
// The bits of a robust or priority-inheriting futex.
const WAITERS: u32 = 1 << 31;
const OWNER_DIED: u32 = 1 << 30;
const OWNER: u32 = OWNER_DIED - 1;

/// What waiters and wakers meet by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FutexKey {
    Private(SpaceId, u64),
    /// An offset into a shared object, wherever each process maps it.
    Shared(Identity, u64),
}

/// A futex word, as the caller names it.
#[derive(Clone, Copy)]
struct Futex {
    key: FutexKey,
    address: u64,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct RobustListHead {
    first: u64,
    /// From an entry to its futex word.
    offset: u64,
    pending: u64,
}

impl Call<'_> {
    fn find_futex(&self, address: u64, private: bool) -> Result<Futex, Errno> {
        require(address.is_multiple_of(4), EINVAL)?;
        require(address < USER_TOP, EFAULT)?;
        let shared = if private {
            None
        } else {
            self.shared_place(address)?
        };
        let key = match shared {
            Some((identity, offset)) => FutexKey::Shared(identity, offset),
            None => FutexKey::Private(self.space_id(), address),
        };
        Ok(Futex { key, address })
    }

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
        const WAIT: u32 = 0;
        const WAKE: u32 = 1;
        const REQUEUE: u32 = 3;
        const CMP_REQUEUE: u32 = 4;
        const WAKE_OP: u32 = 5;
        const LOCK_PI: u32 = 6;
        const UNLOCK_PI: u32 = 7;
        const TRYLOCK_PI: u32 = 8;
        const WAIT_BITSET: u32 = 9;
        const WAKE_BITSET: u32 = 10;
        const WAIT_REQUEUE_PI: u32 = 11;
        const CMP_REQUEUE_PI: u32 = 12;
        const LOCK_PI2: u32 = 13;
        if self.resumed.as_ref().is_some_and(|sleep| sleep.woken) {
            return Ok(0);
        }
        let (command, private) = (operation & !(PRIVATE | REAL_TIME), operation & PRIVATE != 0);
        let clock = match operation & REAL_TIME {
            0 => Clock::Monotonic,
            _ if matches!(command, WAIT_BITSET | WAIT_REQUEUE_PI | LOCK_PI2) => Clock::Real,
            _ => return Err(ENOSYS.into()),
        };
        let futex = self.find_futex(address, private)?;
        self.core.fence(self.hart);
        let (count, count2) = (value as i32, timeout as i32);
        match command {
            WAIT => self.wait_futex(futex, value, ANY_BIT, (timeout, None), None),
            WAIT_BITSET => self.wait_futex(futex, value, value3, (timeout, Some(clock)), None),
            WAKE => Ok(self.wake_futex(futex.key, count.max(1), ANY_BIT)),
            WAKE_BITSET if value3 == 0 => Err(EINVAL.into()),
            WAKE_BITSET => Ok(self.wake_futex(futex.key, count.max(1), value3)),
            CMP_REQUEUE | CMP_REQUEUE_PI if self.get::<u32>(address)? != value3 => {
                Err(EAGAIN.into())
            }
            REQUEUE | CMP_REQUEUE => {
                self.requeue(futex, count, self.find_futex(second, private)?, count2)
            }
            WAKE_OP => {
                let second = self.find_futex(second, private)?;
                self.wake_with_operation(futex, count, second, count2, value3)
            }
            LOCK_PI => self.lock_futex(futex, Some((timeout, Clock::Real))),
            LOCK_PI2 => self.lock_futex(futex, Some((timeout, clock))),
            TRYLOCK_PI => self.lock_futex(futex, None),
            UNLOCK_PI if self.get::<u32>(address)? & OWNER != self.tid => Err(EPERM.into()),
            UNLOCK_PI => Ok(self.hand_over(futex, 0).map(|()| 0)?),
            WAIT_REQUEUE_PI | CMP_REQUEUE_PI if address == second => Err(EINVAL.into()),
            WAIT_REQUEUE_PI => {
                let lock = self.find_futex(second, private)?.key;
                self.wait_futex(futex, value, ANY_BIT, (timeout, Some(clock)), Some(lock))
            }
            CMP_REQUEUE_PI if count != 1 || count2 < 0 => Err(EINVAL.into()),
            CMP_REQUEUE_PI => {
                self.requeue_to_lock(futex, self.find_futex(second, private)?, count2)
            }
            _ => Err(ENOSYS.into()),
        }
    }

    fn wait_futex(
        &mut self,
        Futex { key, address }: Futex,
        expected: u32,
        bitset: u32,
        (timeout, absolute): (u64, Option<Clock>),
        then_lock: Option<FutexKey>,
    ) -> Reply {
        require(bitset != 0, EINVAL)?;
        let deadline = self.deadline(timeout, absolute)?;
        if let Some(wait) = self.resumed.as_ref().map(|sleep| sleep.wait.clone()) {
            require(!self.has_passed(deadline), ETIMEDOUT)?;
            require(matches!(wait, Wait::Futex { .. }), EAGAIN)?;
            if self.interruption().is_some() {
                return self.sleep(wait, deadline);
            }
        }
        self.lock(Channel::Futex(key));
        require(self.get::<u32>(address)? == expected, EAGAIN)?;
        require(!self.has_passed(deadline), ETIMEDOUT)?;
        let wait = Wait::Futex {
            key,
            address,
            bitset,
            then_lock: then_lock.map(Box::new),
        };
        self.sleep(wait, deadline)
    }

    /// The first `count` threads that wait on this word.
    fn futex_waiters(
        &self,
        futex: FutexKey,
        count: i32,
        wanted: impl Fn(&Wait) -> bool,
    ) -> Vec<Tid> {
        let waiting = self
            .kernel
            .threads
            .sleepers()
            .filter(|(_, sleep)| match sleep.wait {
                Wait::Futex { key, .. } | Wait::FutexLock { key, .. } => {
                    key == futex && wanted(&sleep.wait)
                }
                _ => false,
            });
        waiting.map(|(tid, _)| tid).take(count as usize).collect()
    }

    fn wake_waiter(&mut self, futex: FutexKey, tid: Tid) {
        if let Some(sleep) = &mut self.kernel.threads.get_mut(tid).sleep {
            sleep.woken = true;
        }
        self.lock(Channel::Futex(futex));
        self.kernel.threads.wake(self.core, tid);
        Channel::Futex(futex).emit(self.core, tid, false);
    }

    fn wake_futex(&mut self, futex: FutexKey, count: i32, bits: u32) -> u64 {
        let matches = |wait: &Wait| matches!(wait, Wait::Futex { bitset, then_lock: None, .. } if bitset & bits != 0);
        let waiters = self.futex_waiters(futex, count, matches);
        for &tid in &waiters {
            self.wake_waiter(futex, tid);
        }
        waiters.len() as u64
    }

    fn wait_of(&mut self, tid: Tid) -> Option<&mut Wait> {
        Some(&mut self.kernel.threads.get_mut(tid).sleep.as_mut()?.wait)
    }

    fn requeue(&mut self, from: Futex, wake: i32, to: Futex, limit: i32) -> Reply {
        require(wake >= 0 && limit >= 0, EINVAL)?;
        self.lock(Channel::Futex(from.key));
        self.lock(Channel::Futex(to.key));
        let woken = self.wake_futex(from.key, wake, ANY_BIT);
        let moved = self.futex_waiters(from.key, limit, |wait| matches!(wait, Wait::Futex { .. }));
        for &tid in &moved {
            if let Some(Wait::Futex { key, address, .. }) = self.wait_of(tid) {
                (*key, *address) = (to.key, to.address);
            }
        }
        Ok(woken + moved.len() as u64)
    }

    /// Gives the lock to the first waiter if it is free, and makes the others wait for it.
    fn requeue_to_lock(&mut self, from: Futex, Futex { key, address }: Futex, limit: i32) -> Reply {
        self.lock(Channel::Futex(from.key));
        self.lock(Channel::Futex(key));
        let word: u32 = self.get(address)?;
        let expects = |wait: &Wait| matches!(wait, Wait::Futex { then_lock: Some(lock), .. } if **lock == key);
        let moved = self.futex_waiters(from.key, limit.saturating_add(1), expects);
        for &tid in &moved {
            if let Some(wait) = self.wait_of(tid) {
                *wait = Wait::FutexLock { key, address };
            }
        }
        match word & OWNER {
            _ if moved.is_empty() => {}
            0 => self.hand_over(Futex { key, address }, word & OWNER_DIED)?,
            _ => self.put(address, word | WAITERS)?,
        }
        Ok(moved.len() as u64)
    }

    fn wake_with_operation(
        &mut self,
        first: Futex,
        count: i32,
        second: Futex,
        count2: i32,
        encoded: u32,
    ) -> Reply {
        let (argument, comparand) = ((encoded << 8) as i32 >> 20, (encoded << 20) as i32 >> 20);
        let argument = if encoded >> 31 != 0 {
            1 << (argument & 31)
        } else {
            argument
        };
        self.lock(Channel::Futex(first.key));
        self.lock(Channel::Futex(second.key));
        let old: i32 = self.get(second.address)?;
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
        self.put(second.address, new)?;
        let mut woken = self.wake_futex(first.key, count.max(1), ANY_BIT);
        if wake_second {
            woken += self.wake_futex(second.key, count2.max(1), ANY_BIT);
        }
        Ok(woken)
    }

    /// All threads have one priority, so such a lock only needs handing from owner to waiter.
    fn lock_futex(
        &mut self,
        Futex { key, address }: Futex,
        timeout: Option<(u64, Clock)>,
    ) -> Reply {
        self.physical(address, Intent::Store)?;
        self.lock(Channel::Futex(key));
        let word: u32 = self.get(address)?;
        require(word & OWNER != self.tid, EDEADLK)?;
        if word & OWNER == 0 {
            self.put(address, word | self.tid)?;
            return Ok(0);
        }
        let (timeout, clock) = timeout.ok_or(EAGAIN)?;
        self.target(word & OWNER)?;
        let deadline = self.deadline(timeout, Some(clock))?;
        require(!self.has_passed(deadline), ETIMEDOUT)?;
        self.put(address, word | WAITERS)?;
        self.sleep(Wait::FutexLock { key, address }, deadline)
    }

    fn hand_over(&mut self, futex: Futex, died: u32) -> Result<(), Errno> {
        let wants_lock = |wait: &Wait| matches!(wait, Wait::FutexLock { .. });
        let next = self.futex_waiters(futex.key, 1, wants_lock).pop();
        self.lock(Channel::Futex(futex.key));
        self.put(futex.address, next.map_or(0, |tid| tid | WAITERS) | died)?;
        if let Some(tid) = next {
            self.wake_waiter(futex.key, tid);
        }
        Ok(())
    }

    pub fn set_robust_list(&mut self, head: u64, size: u64) -> Reply {
        require(size == size_of::<RobustListHead>() as u64, EINVAL)?;
        self.thread_mut().robust_list = head;
        Ok(0)
    }

    pub fn get_robust_list(&mut self, tid: Tid, head: u64, size: u64) -> Reply {
        let list = self.kernel.threads.get(self.target(tid)?).robust_list;
        self.put(size, size_of::<RobustListHead>() as u64)?;
        self.put(head, list)?;
        Ok(0)
    }

    /// Does for a thread of this process what must be done as it leaves the address space.
    pub fn abandon_futexes(&mut self, tid: Tid) {
        // A damaged list ends the walk, as in Linux.
        let _ = self.abandon_robust_futexes(tid);
        self.abandon_futex_locks(tid);
        let address = self.kernel.threads.get(tid).clear_child_tid;
        if let Ok(futex) = self.find_futex(address, false) {
            self.release(Channel::Futex(futex.key));
            if self.put(address, 0_u32).is_ok() {
                self.wake_futex(futex.key, 1, ANY_BIT);
            }
        }
    }

    /// Passes on the priority-inheriting locks that others wait for.
    fn abandon_futex_locks(&mut self, owner: Tid) {
        let awaited = (self.kernel.threads.sleepers()).filter_map(|(_, sleep)| match sleep.wait {
            Wait::FutexLock { key, address } => Some(Futex { key, address }),
            _ => None,
        });
        for Futex { key, address } in awaited.collect::<Vec<_>>() {
            let address = match key {
                FutexKey::Private(space, _) => (space == self.space_id()).then_some(address),
                FutexKey::Shared(identity, offset) => self.address_of(identity, offset),
            };
            if let Some(address) = address
                && self
                    .get(address)
                    .is_ok_and(|word: u32| word & OWNER == owner)
            {
                let _ = self.hand_over(Futex { key, address }, OWNER_DIED);
            }
        }
    }

    /// Marks the robust mutexes that a thread still holds.
    fn abandon_robust_futexes(&mut self, owner: Tid) -> Result<(), Errno> {
        const MAX_ENTRIES: usize = 2048;
        let address = self.kernel.threads.get(owner).robust_list;
        let head: RobustListHead = self.get(address)?;
        let mut entry = head.first;
        for _ in 0..MAX_ENTRIES {
            if entry & !1 == address {
                break;
            }
            let next = self.get(entry & !1)?;
            self.abandon_robust_futex(owner, entry, &head)?;
            entry = next;
        }
        match head.pending {
            0 => Ok(()),
            pending => self.abandon_robust_futex(owner, pending, &head),
        }
    }

    /// The low bit of `entry` marks a priority-inheriting futex.
    fn abandon_robust_futex(
        &mut self,
        owner: Tid,
        entry: u64,
        head: &RobustListHead,
    ) -> Result<(), Errno> {
        let futex = self.find_futex((entry & !1).wrapping_add(head.offset), false)?;
        let word: u32 = self.get(futex.address)?;
        if word & OWNER == owner && entry & 1 != 0 {
            return self.hand_over(futex, OWNER_DIED);
        } else if word & OWNER == owner {
            self.release(Channel::Futex(futex.key));
            self.put(futex.address, word & WAITERS | OWNER_DIED)?;
        } else if word & OWNER != 0 || entry != head.pending {
            return Ok(());
        }
        // A thread that was killed between unlocking and waking still owes the wake.
        self.wake_futex(futex.key, 1, ANY_BIT);
        Ok(())
    }
}
