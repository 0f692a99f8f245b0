//! Calls about the pages of existing mappings: `madvise`, `mlock`, `msync` and `mincore`.

use std::ops::Range;

use super::calls::pages;
use super::{Area, AreaFlags, PAGE, Protection, USER_TOP};
use crate::hart::Intent;
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::fs::Inode;
use crate::linux::order::Channel;

impl Call<'_> {
    /// Gives these pages their frames, as far as the memory limit allows.
    pub(super) fn populate(&mut self, range: &Range<u64>) {
        for part in self.parts(range) {
            let copies = part.protection.contains(Protection::WRITE) && !part.is(AreaFlags::SHARED);
            let intent = if copies { Intent::Store } else { Intent::Load };
            for address in part.range.step_by(PAGE as usize) {
                let memory = &self.kernel.memory;
                if memory.resident() >= memory.limit || self.physical(address, intent).is_err() {
                    break;
                }
            }
        }
    }

    fn set_flag(&mut self, parts: Vec<Area>, flag: AreaFlags, on: bool) -> Result<(), Errno> {
        self.require_room_for_areas()?;
        for mut part in parts.into_iter().filter(|part| part.is(flag) != on) {
            part.flags.set(flag, on);
            self.space_mut().insert(part);
        }
        Ok(())
    }

    fn drop_private_pages(&mut self, range: &Range<u64>) {
        self.revoke(&self.parts(range));
        self.discard(range.clone());
    }

    /// As in Linux, the advice applies to the mapped parts even if a hole makes the call fail.
    pub fn madvise(&mut self, start: u64, length: u64, advice: u32) -> Reply {
        const DONT_NEED: u32 = 4;
        const FREE: u32 = 8;
        const REMOVE: u32 = 9;
        const DONT_FORK: u32 = 10;
        const DO_FORK: u32 = 11;
        const WIPE_ON_FORK: u32 = 18;
        const KEEP_ON_FORK: u32 = 19;
        const POPULATE_READ: u32 = 22;
        const POPULATE_WRITE: u32 = 23;
        const DONT_NEED_LOCKED: u32 = 24;
        const GUARD_INSTALL: u32 = 102;
        const GUARD_REMOVE: u32 = 103;
        require(matches!(advice, 0..=4 | 8..=25 | 102 | 103), EINVAL)?;
        require(start.checked_add(length).is_some(), EINVAL)?;
        let range = pages(start, length, ENOMEM)?;
        if range.is_empty() {
            return Ok(0);
        }
        self.lock_mappings();
        let parts = self.parts(&range);
        let is_locked = parts.iter().any(|part| part.is(AreaFlags::LOCKED));
        let is_anonymous = parts.iter().all(|part| part.backing.is_none());
        match advice {
            DONT_NEED | FREE | REMOVE | GUARD_INSTALL if is_locked => return Err(EINVAL.into()),
            FREE | WIPE_ON_FORK if !is_anonymous => return Err(EINVAL.into()),
            DONT_NEED | DONT_NEED_LOCKED => self.drop_private_pages(&range),
            REMOVE => parts
                .iter()
                .try_for_each(|part| self.remove_backing(part))?,
            DONT_FORK | DO_FORK => {
                self.set_flag(parts, AreaFlags::DONT_FORK, advice == DONT_FORK)?
            }
            WIPE_ON_FORK | KEEP_ON_FORK => {
                self.set_flag(parts, AreaFlags::WIPE_ON_FORK, advice == WIPE_ON_FORK)?;
            }
            POPULATE_READ | POPULATE_WRITE => {
                let needed = match advice {
                    POPULATE_READ => Protection::READ,
                    _ => Protection::WRITE,
                };
                require(
                    parts.iter().all(|part| part.protection.contains(needed)),
                    EINVAL,
                )?;
                self.populate(&range);
            }
            GUARD_INSTALL => {
                self.drop_private_pages(&range);
                self.set_flag(parts, AreaFlags::GUARD, true)?;
            }
            GUARD_REMOVE => self.set_flag(parts, AreaFlags::GUARD, false)?,
            // Hints. `MADV_FREE` is one too: the kernel may keep the pages.
            _ => {}
        }
        self.mapped_pages(start, length)?;
        Ok(0)
    }

    fn remove_backing(&mut self, part: &Area) -> Result<(), Errno> {
        let (file, offset) = part.file_at(part.range.start).ok_or(EINVAL)?;
        require(part.is(AreaFlags::SHARED) && file.writable, EACCES)?;
        let inode = Inode {
            content: file.content.clone(),
            identity: file.identity,
        };
        self.punch_hole(&inode, offset..offset + part.length())
    }

    pub fn msync(&mut self, start: u64, length: u64, flags: u32) -> Reply {
        const ASYNC: u32 = 1;
        const INVALIDATE: u32 = 2;
        const SYNC: u32 = 4;
        require(flags < 8 && flags & (ASYNC | SYNC) != ASYNC | SYNC, EINVAL)?;
        self.lock_mappings();
        for part in self.parts(&self.mapped_pages(start, length)?) {
            require(
                flags & INVALIDATE == 0 || !part.is(AreaFlags::LOCKED),
                EBUSY,
            )?;
            if let Some((identity, _)) = part.cached_part() {
                self.lock(Channel::Inode(identity));
                self.kernel.write_back(self.core, Some(identity))?;
            }
        }
        Ok(0)
    }

    fn lock_pages(&mut self, start: u64, length: u64, locked: bool) -> Result<Range<u64>, Errno> {
        self.lock_mappings();
        let range = self.mapped_pages(start - start % PAGE, length.saturating_add(start % PAGE))?;
        if !range.is_empty() {
            self.set_flag(self.parts(&range), AreaFlags::LOCKED, locked)?;
        }
        Ok(range)
    }

    pub fn mlock(&mut self, start: u64, length: u64) -> Reply {
        self.mlock2(start, length, 0)
    }

    pub fn mlock2(&mut self, start: u64, length: u64, flags: u32) -> Reply {
        const ON_FAULT: u32 = 1;
        require(flags & !ON_FAULT == 0, EINVAL)?;
        let range = self.lock_pages(start, length, true)?;
        if flags == 0 {
            self.populate(&range);
        }
        Ok(0)
    }

    pub fn munlock(&mut self, start: u64, length: u64) -> Reply {
        self.lock_pages(start, length, false)?;
        Ok(0)
    }

    pub fn mlockall(&mut self, flags: u32) -> Reply {
        const CURRENT: u32 = 1;
        const FUTURE: u32 = 2;
        const ON_FAULT: u32 = 4;
        require(flags < 8 && flags & (CURRENT | FUTURE) != 0, EINVAL)?;
        self.lock_mappings();
        let on_fault = flags & ON_FAULT != 0;
        self.space_mut().locks_future = (flags & FUTURE != 0).then_some(on_fault);
        if flags & CURRENT != 0 {
            self.set_flag(self.parts(&(0..USER_TOP)), AreaFlags::LOCKED, true)?;
            if !on_fault {
                self.populate(&(0..USER_TOP));
            }
        }
        Ok(0)
    }

    pub fn munlockall(&mut self) -> Reply {
        self.lock_mappings();
        self.space_mut().locks_future = None;
        self.set_flag(self.parts(&(0..USER_TOP)), AreaFlags::LOCKED, false)?;
        Ok(0)
    }

    pub fn mincore(&mut self, start: u64, length: u64, vector: u64) -> Reply {
        self.lock_mappings();
        let range = self.mapped_pages(start, length)?;
        for (index, address) in range.step_by(PAGE as usize).enumerate() {
            let resident = self
                .kernel
                .memory
                .resolve(self.space_id(), address)
                .is_some();
            self.put(vector.wrapping_add(index as u64), u8::from(resident))?;
        }
        Ok(0)
    }

    /// There is one node, and the default policy.
    pub fn get_mempolicy(
        &mut self,
        mode: u64,
        nodes: u64,
        count: u64,
        _address: u64,
        flags: u32,
    ) -> Reply {
        const NODES_ALLOWED: u32 = 4;
        require(
            flags < 8 && (nodes == 0 || (1..=8 * PAGE).contains(&count)),
            EINVAL,
        )?;
        self.put_if_wanted(mode, 0_u32)?;
        if nodes != 0 {
            let mut mask = vec![0; (count as usize - 1).div_ceil(64).max(1) * 8];
            mask[0] = (flags == NODES_ALLOWED).into();
            self.write_bytes(nodes, &mask)?;
        }
        Ok(0)
    }
}
