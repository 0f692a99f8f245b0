//! Semaphore sets.

use std::collections::BTreeMap;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Body, NO_WAIT, Permissions, STAT};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::order::Channel;
use crate::linux::process::Pid;
use crate::linux::task::Wait;

const MAX_SEMAPHORES: u32 = 1024;
const MAX_OPERATIONS: u32 = 500;
const MAX_VALUE: i32 = 32_767;

#[derive(Clone)]
pub struct Set {
    /// Each one's value, and the process that last changed it.
    values: Vec<(u16, Pid)>,
    /// What to add to a semaphore when a process ends.
    undo: BTreeMap<(Pid, u16), i32>,
}

/// A `sembuf`.
#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct Operation {
    index: u16,
    change: i16,
    flags: u16,
}

/// A `semid64_ds`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Description {
    permissions: Permissions,
    operated: u64,
    changed: u64,
    count: u64,
    unused: [u64; 2],
}

impl Set {
    /// Makes all of the operations, or none and returns the one that would have to wait.
    fn operate(&mut self, operations: &[Operation], pid: Pid) -> Result<Option<Operation>, Errno> {
        const UNDO: u16 = 0x1000;
        let mut after = self.clone();
        for &operation in operations {
            let semaphore = after
                .values
                .get_mut(usize::from(operation.index))
                .ok_or(EFBIG)?;
            let value = i32::from(semaphore.0) + i32::from(operation.change);
            if value < 0 || operation.change == 0 && value != 0 {
                return Ok(Some(operation));
            }
            require(value <= MAX_VALUE, ERANGE)?;
            *semaphore = (value as u16, pid);
            if operation.flags & UNDO != 0 {
                let undo = after.undo.entry((pid, operation.index)).or_default();
                *undo -= i32::from(operation.change);
                require(undo.abs() <= MAX_VALUE + 1, ERANGE)?;
            }
        }
        *self = after;
        Ok(None)
    }

    fn set(&mut self, index: u16, value: i32, pid: Pid) -> Result<(), Errno> {
        require((0..=MAX_VALUE).contains(&value), ERANGE)?;
        self.values[usize::from(index)] = (value as u16, pid);
        self.undo.retain(|&(_, undone), _| undone != index);
        Ok(())
    }
}

impl Call<'_> {
    fn semaphores(&mut self, id: i32) -> Result<&mut Set, Errno> {
        match &mut self.lock_entry(id)?.body {
            Body::Semaphores(set) => Ok(set),
            _ => Err(EINVAL),
        }
    }

    pub fn semget(&mut self, key: i32, count: u32, flags: u32) -> Reply {
        require(count <= MAX_SEMAPHORES, EINVAL)?;
        let fits = |body: &Body| match body {
            Body::Semaphores(set) => Some(count as usize <= set.values.len()),
            _ => None,
        };
        self.find_or_make(key, flags, fits, |_| {
            require(count > 0, EINVAL)?;
            let (values, undo) = (vec![(0, 0); count as usize], BTreeMap::new());
            Ok(Body::Semaphores(Set { values, undo }))
        })
    }

    pub fn semop(&mut self, id: i32, address: u64, count: u32) -> Reply {
        self.semtimedop(id, address, count, 0)
    }

    pub fn semtimedop(&mut self, id: i32, address: u64, count: u32, timeout: u64) -> Reply {
        require(count <= MAX_OPERATIONS, E2BIG)?;
        require(count > 0, EINVAL)?;
        let read =
            |index: u64| self.get(address.wrapping_add(index * size_of::<Operation>() as u64));
        let operations = (0..count.into())
            .map(read)
            .collect::<Result<Vec<Operation>, _>>()?;
        let (deadline, pid) = (self.deadline(timeout, None)?, self.pid);
        let Some(blocked) = self.semaphores(id)?.operate(&operations, pid)? else {
            self.note_use(id, 0);
            return Ok(0);
        };
        require(
            u32::from(blocked.flags) & NO_WAIT == 0 && !self.has_passed(deadline),
            EAGAIN,
        )?;
        self.sleep(
            Wait::Ipc(id, Some((blocked.index, blocked.change == 0))),
            deadline,
        )
    }

    pub fn semctl(&mut self, id: i32, index: u32, command: u32, argument: u64) -> Reply {
        const GET_PID: u32 = 11;
        const GET_VALUE: u32 = 12;
        const GET_ALL: u32 = 13;
        const COUNT_TAKERS: u32 = 14;
        const COUNT_ZERO_WAITERS: u32 = 15;
        const SET_VALUE: u32 = 16;
        const SET_ALL: u32 = 17;
        let (values, pid) = (self.semaphores(id)?.values.clone(), self.pid);
        let named = values.get(index as usize).ok_or(EINVAL);
        match command {
            GET_PID => return Ok(named?.1.into()),
            GET_VALUE => return Ok(named?.0.into()),
            COUNT_TAKERS | COUNT_ZERO_WAITERS => {
                let wait = Wait::Ipc(
                    id,
                    Some((named.map(|_| index as u16)?, command == COUNT_ZERO_WAITERS)),
                );
                let threads = self.kernel.threads.iter();
                let waiting =
                    threads.filter(|(_, it)| it.sleep.as_ref().is_some_and(|it| it.wait == wait));
                return Ok(waiting.count() as u64);
            }
            GET_ALL => self.write_bytes(
                argument,
                Vec::from_iter(values.iter().map(|it| it.0)).as_bytes(),
            )?,
            SET_VALUE => {
                self.semaphores(id)?
                    .set(named.map(|_| index as u16)?, argument as i32, pid)?
            }
            SET_ALL => {
                let mut new = vec![0_u16; values.len()];
                self.read_bytes(argument, new.as_mut_bytes())?;
                require(
                    new.iter().all(|&value| i32::from(value) <= MAX_VALUE),
                    ERANGE,
                )?;
                let set = self.semaphores(id)?;
                (0..)
                    .zip(new)
                    .try_for_each(|(index, value)| set.set(index, value.into(), pid))?;
            }
            STAT => {
                let entry = &self.kernel.ipc.entries[&id];
                let description = Description {
                    permissions: entry.permissions(),
                    operated: entry.uses[0].1,
                    changed: entry.changed,
                    count: values.len() as u64,
                    unused: [0; 2],
                };
                self.put(argument, description)?;
            }
            _ => return self.control_entry(id, command, argument),
        }
        if matches!(command, SET_VALUE | SET_ALL) {
            self.wake_ipc_waiters(id);
        }
        Ok(0)
    }

    /// For a process that ends.
    pub fn undo_semaphores(&mut self) {
        let (pid, mut changed) = (self.pid, Vec::new());
        for (&id, entry) in &mut self.kernel.ipc.entries {
            let Body::Semaphores(Set { values, undo }) = &mut entry.body else {
                continue;
            };
            for (&(_, index), &change) in undo.range((pid, 0)..=(pid, u16::MAX)) {
                let semaphore = &mut values[usize::from(index)];
                *semaphore = (
                    (i32::from(semaphore.0) + change).clamp(0, MAX_VALUE) as u16,
                    pid,
                );
                changed.push(id);
            }
            undo.retain(|&(owner, _), _| owner != pid);
        }
        for id in changed {
            self.lock(Channel::Ipc(id));
            self.wake_ipc_waiters(id);
        }
    }
}
