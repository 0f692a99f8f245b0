//! Message queues.

use std::collections::VecDeque;
use std::sync::Arc;

use zerocopy::{Immutable, IntoBytes};

use super::{Body, NO_WAIT, Permissions, STAT};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::process::Pid;
use crate::linux::task::Wait;

/// Linux's default `msgmax` and `msgmnb`. The second bounds both a queue's bytes and its messages.
const MAX_MESSAGE: u64 = 8192;
const CAPACITY: usize = 16_384;

/// Each message's type and bytes.
#[derive(Clone, Default)]
pub struct Queue(VecDeque<(i64, Arc<[u8]>)>);

impl Queue {
    fn bytes(&self) -> usize {
        self.0.iter().map(|(_, bytes)| bytes.len()).sum()
    }
}

/// A `msqid64_ds`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Description {
    permissions: Permissions,
    sent: u64,
    received: u64,
    changed: u64,
    bytes: u64,
    messages: u64,
    capacity: u64,
    last_sender: Pid,
    last_receiver: Pid,
    unused: [u64; 2],
}

impl Call<'_> {
    fn message_queue(&mut self, id: i32) -> Result<&mut Queue, Errno> {
        match &mut self.lock_entry(id)?.body {
            Body::Queue(queue) => Ok(queue),
            _ => Err(EINVAL),
        }
    }

    pub fn msgget(&mut self, key: i32, flags: u32) -> Reply {
        let fits = |body: &Body| matches!(body, Body::Queue(_)).then_some(true);
        self.find_or_make(key, flags, fits, |_| Ok(Body::Queue(Queue::default())))
    }

    pub fn msgsnd(&mut self, id: i32, address: u64, length: u64, flags: u32) -> Reply {
        let kind: i64 = self.get(address)?;
        require(kind > 0 && length <= MAX_MESSAGE, EINVAL)?;
        let bytes = self.read_vector(address + 8, length as usize)?;
        let queue = self.message_queue(id)?;
        if queue.bytes() + bytes.len() > CAPACITY || queue.0.len() == CAPACITY {
            require(flags & NO_WAIT == 0, EAGAIN)?;
            return self.sleep(Wait::Ipc(id, None), None);
        }
        queue.0.push_back((kind, bytes.into()));
        self.note_use(id, 0);
        Ok(0)
    }

    pub fn msgrcv(&mut self, id: i32, address: u64, room: u64, wanted: u64, flags: u32) -> Reply {
        const MAY_CUT: u32 = 0o1_0000;
        const EXCEPT: u32 = 0o2_0000;
        require(room as i64 >= 0, EINVAL)?;
        let (queue, wanted) = (self.message_queue(id)?, wanted as i64);
        let mut kinds = queue.0.iter().map(|message| message.0).enumerate();
        let found = match wanted {
            0 => kinds.next(),
            1.. => kinds.find(|&(_, kind)| (kind == wanted) == (flags & EXCEPT == 0)),
            _ => (kinds.filter(|&(_, kind)| kind as u64 <= wanted.unsigned_abs()))
                .min_by_key(|it| it.1),
        };
        let Some((place, kind)) = found else {
            require(flags & NO_WAIT == 0, ENOMSG)?;
            return self.sleep(Wait::Ipc(id, None), None);
        };
        let bytes = queue.0[place].1.clone();
        require(bytes.len() as u64 <= room || flags & MAY_CUT != 0, E2BIG)?;
        queue.0.remove(place);
        self.note_use(id, 1);
        let bytes = &bytes[..bytes.len().min(room as usize)];
        self.write_bytes(address, &[kind.as_bytes(), bytes].concat())?;
        Ok(bytes.len() as u64)
    }

    pub fn msgctl(&mut self, id: i32, command: u32, address: u64) -> Reply {
        let queue = self.message_queue(id)?;
        let (bytes, messages) = (queue.bytes() as u64, queue.0.len() as u64);
        if command != STAT {
            return self.control_entry(id, command, address);
        }
        let entry = &self.kernel.ipc.entries[&id];
        let [(last_sender, sent), (last_receiver, received)] = entry.uses;
        let description = Description {
            permissions: entry.permissions(),
            sent,
            received,
            changed: entry.changed,
            bytes,
            messages,
            capacity: CAPACITY as u64,
            last_sender,
            last_receiver,
            unused: [0; 2],
        };
        self.put(address, description)?;
        Ok(0)
    }
}
