//! Shared memory segments.

use std::sync::Arc;

use zerocopy::{Immutable, IntoBytes};

use super::{Body, Entry, Permissions, REMOVE, STAT};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::fs::{Content, Identity};
use crate::linux::mm::{Area, AreaFlags, Backing, MappedFile, PAGE, Protection};
use crate::linux::order::Channel;
use crate::linux::process::Pid;

#[derive(Clone)]
pub struct Segment {
    file: Arc<MappedFile>,
    size: u64,
    /// It lasts only until nothing maps it.
    is_removed: bool,
}

impl Segment {
    pub fn holds(&self, identity: Identity) -> bool {
        !self.is_removed && self.file.identity == identity
    }
}

/// A `shmid64_ds`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Description {
    permissions: Permissions,
    size: u64,
    attached: u64,
    detached: u64,
    changed: u64,
    creator: Pid,
    last_user: Pid,
    attachments: u64,
    unused: [u64; 2],
}

fn shows(area: &Area, identity: Identity) -> bool {
    area.cached_part().is_some_and(|part| part.0 == identity)
}

impl Call<'_> {
    pub(super) fn forget_removed_segments(&mut self) {
        let memory = &self.kernel.memory;
        self.kernel
            .ipc
            .entries
            .retain(|_, entry| match &entry.body {
                Body::Memory(it) if it.is_removed => {
                    memory.all_areas().any(|area| shows(area, it.file.identity))
                }
                _ => true,
            });
    }

    fn segment(&mut self, id: i32) -> Result<Segment, Errno> {
        self.forget_removed_segments();
        match &self.lock_entry(id)?.body {
            Body::Memory(segment) => Ok(segment.clone()),
            _ => Err(EINVAL),
        }
    }

    pub fn shmget(&mut self, key: i32, size: u64, flags: u32) -> Reply {
        const HUGE_PAGES: u32 = 0o4000;
        let fits = |body: &Body| match body {
            Body::Memory(segment) => Some(size <= segment.size),
            _ => None,
        };
        self.find_or_make(key, flags, fits, |call| {
            require(size > 0, EINVAL)?;
            require(
                size <= call.kernel.options.memory && flags & HUGE_PAGES == 0,
                ENOMEM,
            )?;
            let zeros = Content::Zeros(size.next_multiple_of(PAGE));
            let file = call
                .kernel
                .memory
                .new_object(format!("/SYSV{key:08x} (deleted)"), zeros);
            Ok(Body::Memory(Segment {
                file,
                size,
                is_removed: false,
            }))
        })
    }

    pub fn shmat(&mut self, id: i32, address: u64, flags: u32) -> Reply {
        const READ_ONLY: u32 = 0o1_0000;
        const ROUND: u32 = 0o2_0000;
        const REMAP: u32 = 0o4_0000;
        const EXECUTE: u32 = 0o10_0000;
        let segment = self.segment(id)?;
        self.lock_mappings();
        let length = segment.size.next_multiple_of(PAGE);
        let range = match address {
            0 => self.find_room(0, length)?,
            _ if flags & ROUND != 0 => self.fixed_room(address - address % PAGE, length)?,
            _ => self.fixed_room(address, length)?,
        };
        require(
            flags & REMAP != 0 || self.space().areas().is_free(&range),
            EINVAL,
        )?;
        let mut protection = Protection::READ;
        protection.set(Protection::WRITE, flags & READ_ONLY == 0);
        protection.set(Protection::EXECUTE, flags & EXECUTE != 0);
        self.note_use(id, 0);
        self.map(Area {
            range,
            protection,
            backing: Some(Backing::new(segment.file, 0)),
            flags: AreaFlags::SHARED,
        })
    }

    pub fn shmdt(&mut self, address: u64) -> Reply {
        self.lock_mappings();
        let areas = self.space().areas().clone();
        let first = areas.find(address).and_then(|area| area.file_at(address));
        let (file, _) = first.filter(|&(_, offset)| offset == 0).ok_or(EINVAL)?;
        let found = self
            .kernel
            .ipc
            .entries
            .iter()
            .find_map(|(&id, entry)| match &entry.body {
                Body::Memory(segment) if segment.file.identity == file.identity => {
                    Some((id, segment.size))
                }
                _ => None,
            });
        let (id, size) = found.ok_or(EINVAL)?;
        self.lock(Channel::Ipc(id));
        self.note_use(id, 1);
        for part in areas.within(&(address..address + size.next_multiple_of(PAGE))) {
            if shows(&part, file.identity) {
                self.unmap(&part.range)?;
            }
        }
        Ok(0)
    }

    pub fn shmctl(&mut self, id: i32, command: u32, address: u64) -> Reply {
        const LOCK: u32 = 11;
        const UNLOCK: u32 = 12;
        /// `SHM_DEST`, in the mode.
        const DESTROYED: u32 = 0o1000;
        let segment = self.segment(id)?;
        let identity = segment.file.identity;
        match command {
            STAT => {
                let starts = |area: &&Area| {
                    area.cached_part()
                        .is_some_and(|it| it.0 == identity && it.1.start == 0)
                };
                let entry = &self.kernel.ipc.entries[&id];
                let Entry {
                    uses: [attached, detached],
                    ..
                } = *entry;
                let description = Description {
                    permissions: entry.permissions(),
                    size: segment.size,
                    attached: attached.1,
                    detached: detached.1,
                    changed: entry.changed,
                    creator: entry.creator,
                    last_user: if detached.1 > attached.1 {
                        detached.0
                    } else {
                        attached.0
                    },
                    attachments: self.kernel.memory.all_areas().filter(starts).count() as u64,
                    unused: [0; 2],
                };
                self.put(address, description)?;
            }
            REMOVE => {
                self.lock(Channel::Names);
                let entry = self.lock_entry(id)?;
                (entry.key, entry.mode) = (0, entry.mode | DESTROYED);
                entry.body = Body::Memory(Segment {
                    is_removed: true,
                    ..segment
                });
                self.kernel.release_mapped(self.core, identity)?;
            }
            LOCK | UNLOCK => {}
            _ => return self.control_entry(id, command, address),
        }
        Ok(0)
    }
}
