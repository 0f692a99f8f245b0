//! System V shared memory, semaphores and message queues. They end with the run.

mod memory;
mod queues;
mod semaphores;

use std::collections::BTreeMap;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::call::{Call, Reply};
use super::errno::*;
use super::fs::Identity;
use super::order::Channel;
use super::process::Pid;
use super::task::{USER, Wait};
use super::time::SECOND;

/// How many objects of all three kinds may exist.
const MAX_OBJECTS: usize = 4096;
const NO_WAIT: u32 = 0o4000;
// The commands that every kind has.
const REMOVE: u32 = 0;
const SET: u32 = 1;
const STAT: u32 = 2;

/// An `ipc64_perm`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Permissions {
    key: i32,
    /// The owner's and the creator's user and group.
    ids: [u32; 4],
    mode: u32,
    unused: [u64; 3],
}

#[derive(Clone)]
enum Body {
    Memory(memory::Segment),
    Semaphores(semaphores::Set),
    Queue(queues::Queue),
}

#[derive(Clone)]
struct Entry {
    /// 0 if it cannot be found by key.
    key: i32,
    mode: u32,
    creator: Pid,
    /// When it was made or last set, in seconds.
    changed: u64,
    /// Who last attached, sent or operated, and when; and who last detached or received.
    uses: [(Pid, u64); 2],
    body: Body,
}

impl Entry {
    fn permissions(&self) -> Permissions {
        Permissions {
            key: self.key,
            ids: [USER; 4],
            mode: self.mode,
            unused: [0; 3],
        }
    }
}

#[derive(Clone, Default)]
pub struct Ipc {
    entries: BTreeMap<i32, Entry>,
    next_id: i32,
}

impl Ipc {
    /// Whether a segment keeps these pages even while nothing maps them.
    pub fn holds(&self, identity: Identity) -> bool {
        (self.entries.values())
            .any(|entry| matches!(&entry.body, Body::Memory(it) if it.holds(identity)))
    }
}

impl Call<'_> {
    /// `shmget`, `semget` and `msgget`. `fits` tells if an object is of the kind, and large enough.
    fn find_or_make(
        &mut self,
        key: i32,
        flags: u32,
        fits: impl Fn(&Body) -> Option<bool>,
        make: impl FnOnce(&mut Self) -> Result<Body, Errno>,
    ) -> Reply {
        const CREATE: u32 = 0o1000;
        const EXCLUSIVE: u32 = 0o2000;
        self.lock(Channel::Names);
        self.forget_removed_segments();
        let mut named =
            (self.kernel.ipc.entries.iter()).filter(|(_, entry)| key != 0 && entry.key == key);
        if let Some((id, fits)) = named.find_map(|(&id, entry)| Some((id, fits(&entry.body)?))) {
            require(flags & (CREATE | EXCLUSIVE) != CREATE | EXCLUSIVE, EEXIST)?;
            require(fits, EINVAL)?;
            return Ok(id as u64);
        }
        require(key == 0 || flags & CREATE != 0, ENOENT)?;
        let id = self.kernel.ipc.next_id;
        require(
            self.kernel.ipc.entries.len() < MAX_OBJECTS && id < i32::MAX,
            ENOSPC,
        )?;
        let entry = Entry {
            key,
            mode: flags & 0o777,
            creator: self.pid,
            changed: self.real_time() / SECOND,
            uses: [(0, 0); 2],
            body: make(self)?,
        };
        self.kernel.ipc.entries.insert(id, entry);
        self.kernel.ipc.next_id += 1;
        Ok(id as u64)
    }

    /// Takes the object's lock. One that a call slept on and finds gone has been removed.
    fn lock_entry(&mut self, id: i32) -> Result<&mut Entry, Errno> {
        self.lock(Channel::Ipc(id));
        let missing = if self.resumed.is_some() {
            EIDRM
        } else {
            EINVAL
        };
        self.kernel.ipc.entries.get_mut(&id).ok_or(missing)
    }

    /// Records a use, and lets the calls that sleep on the object try again.
    fn note_use(&mut self, id: i32, which: usize) {
        let now = self.real_time() / SECOND;
        if let Some(entry) = self.kernel.ipc.entries.get_mut(&id) {
            entry.uses[which] = (self.pid, now);
        }
        self.wake_ipc_waiters(id);
    }

    fn wake_ipc_waiters(&mut self, id: i32) {
        (self.kernel.threads).wake_where(
            self.core,
            |_, wait| matches!(*wait, Wait::Ipc(on, _) if on == id),
        );
    }

    /// `IPC_RMID` and `IPC_SET`.
    fn control_entry(&mut self, id: i32, command: u32, address: u64) -> Reply {
        match command {
            REMOVE => {
                self.lock(Channel::Names);
                self.kernel.ipc.entries.remove(&id);
            }
            SET => {
                let (new, now) = (self.get::<Permissions>(address)?, self.real_time() / SECOND);
                let entry = self.lock_entry(id)?;
                (entry.mode, entry.changed) = (entry.mode & !0o777 | new.mode & 0o777, now);
            }
            _ => return Err(EINVAL.into()),
        }
        self.wake_ipc_waiters(id);
        Ok(0)
    }
}
