//! Making, moving and removing mappings.

use std::ops::Range;
use std::sync::Arc;

use super::{Area, AreaFlags, Backing, LOWEST_ADDRESS, MappedFile, PAGE, Protection, USER_TOP};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::fs::{Content, Device, MAX_OFFSET, Seals};
use crate::linux::io::Object;
use crate::linux::order::Channel;
use crate::linux::process::Resource;

/// Linux's default `vm.max_map_count`.
const MAX_AREAS: usize = 65_530;
/// glibc's malloc reserves an arena of at most this size, and grows into it with `mprotect`.
const MAX_ARENA: u64 = 128 << 20;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct MapFlags: u32 {
        const SHARED = 1;
        const PRIVATE = 2;
        const FIXED = 0x10;
        const ANONYMOUS = 0x20;
        const LOCKED = 0x2000;
        const NO_RESERVE = 0x4000;
        const POPULATE = 0x8000;
        const STACK = 0x2_0000;
        const HUGE_PAGES = 0x4_0000;
        const FIXED_NO_REPLACE = 0x10_0000;
    }
}

/// The whole pages from `start` on that hold `length` bytes. `beyond` is the error past user space.
pub(super) fn pages(start: u64, length: u64, beyond: Errno) -> Result<Range<u64>, Errno> {
    require(start.is_multiple_of(PAGE), EINVAL)?;
    require(start <= USER_TOP && length <= USER_TOP - start, beyond)?;
    Ok(start..start + length.next_multiple_of(PAGE))
}

impl Call<'_> {
    /// Takes and drops `mmap_lock`.
    pub fn lock_mappings(&mut self) {
        self.lock(Channel::AddressSpace(self.space_id()));
    }

    pub(super) fn require_room_for_areas(&self) -> Result<(), Errno> {
        require(self.space().areas.count() < MAX_AREAS, ENOMEM)
    }

    /// Checks that the space may grow by `length` bytes, of which `charge` count as committed.
    fn require_memory(&self, length: u64, charge: u64) -> Result<(), Errno> {
        let limit = self.process().limit(Resource::AddressSpace);
        let fits = limit == u64::MAX || length == 0 || self.space().mapped() + length <= limit;
        require(
            fits && self.kernel.memory.can_commit(self.space_id(), charge),
            ENOMEM,
        )
    }

    pub(super) fn parts(&self, range: &Range<u64>) -> Vec<Area> {
        self.space().areas.within(range).collect()
    }

    pub fn unmap(&mut self, range: &Range<u64>) -> Result<(), Errno> {
        let parts = self.parts(range);
        self.revoke(&parts);
        self.discard(range.clone());
        Arc::make_mut(&mut self.space_mut().areas).remove(range);
        match parts.iter().any(|part| part.backing.is_some()) {
            true => self.release_files_of(parts.iter()),
            false => Ok(()),
        }
    }

    /// Adds an area in place of whatever was there, if the memory limit allows.
    pub fn map(&mut self, mut area: Area) -> Reply {
        self.require_room_for_areas()?;
        let replaced = self.parts(&area.range);
        self.require_memory(
            area.length() - replaced.iter().map(Area::length).sum::<u64>(),
            (area.charge()).saturating_sub(replaced.iter().map(Area::charge).sum()),
        )?;
        if !replaced.is_empty() {
            self.unmap(&area.range)?;
        }
        let (range, is_shared) = (area.range.clone(), area.is(AreaFlags::SHARED));
        let locks = self.space().locks_future;
        if locks.is_some() {
            area.flags |= AreaFlags::LOCKED;
        }
        self.space_mut().insert(area);
        if is_shared {
            self.kernel.note_company(self.core);
        }
        if locks == Some(false) {
            self.populate(&range);
        }
        Ok(range.start)
    }

    /// A free range of this length: at `hint` if there is room.
    pub fn find_room(&self, hint: u64, length: u64) -> Result<Range<u64>, Errno> {
        let space = self.space();
        let hinted = pages(hint - hint % PAGE, length, ENOMEM).ok();
        let hinted = hinted.filter(|it| it.start >= LOWEST_ADDRESS && space.areas.is_free(it));
        (hinted.or_else(|| space.areas.find_gap(length, space.mmap_top))).ok_or(ENOMEM)
    }

    /// The range that the caller insists on.
    pub fn fixed_room(&self, start: u64, length: u64) -> Result<Range<u64>, Errno> {
        let range = pages(start, length, ENOMEM)?;
        require(start >= LOWEST_ADDRESS, EPERM)?;
        Ok(range)
    }

    pub fn mmap(
        &mut self,
        hint: u64,
        length: u64,
        protection: u32,
        flags: u32,
        fd: i32,
        mut offset: u64,
    ) -> Reply {
        let flags = MapFlags::from_bits_retain(flags);
        let protection = Protection::from_bits_truncate(protection);
        let (shared, anonymous) = (
            flags.contains(MapFlags::SHARED),
            flags.contains(MapFlags::ANONYMOUS),
        );
        require(offset.is_multiple_of(PAGE), EINVAL)?;
        require(anonymous || self.file_id(fd).is_ok(), EBADF)?;
        self.require_seed_for_code(protection, anonymous || shared)?;
        self.lock_mappings();
        // Both bits are `MAP_SHARED_VALIDATE`, which is for files.
        let has_type = shared != flags.contains(MapFlags::PRIVATE) || shared && !anonymous;
        require(length > 0 && has_type, EINVAL)?;
        require(!flags.contains(MapFlags::HUGE_PAGES), ENOMEM)?;
        let length = pages(0, length, ENOMEM)?.end;
        let mut file = None;
        if !anonymous {
            require(offset <= MAX_OFFSET - USER_TOP, EINVAL)?;
            file = self.file_to_map(fd, protection, shared)?;
        }
        let range = if flags.intersects(MapFlags::FIXED | MapFlags::FIXED_NO_REPLACE) {
            let range = self.fixed_room(hint, length)?;
            let may_replace = !flags.contains(MapFlags::FIXED_NO_REPLACE);
            require(may_replace || self.space().areas.is_free(&range), EEXIST)?;
            range
        } else {
            self.find_room(hint, length)?
        };
        let is_arena = protection.is_empty() && length <= MAX_ARENA;
        let sparse =
            flags.contains(MapFlags::STACK) || flags.contains(MapFlags::NO_RESERVE) && !is_arena;
        let follows_file = |file: &Arc<MappedFile>| {
            !protection.contains(Protection::WRITE)
                || self.kernel.memory.cache.is_dirty(file.identity)
        };
        let mut kind = AreaFlags::empty();
        kind.set(AreaFlags::SHARED, shared);
        kind.set(AreaFlags::RESERVED, !(sparse || shared && file.is_some()));
        kind.set(
            AreaFlags::CACHED,
            !shared && file.as_ref().is_some_and(follows_file),
        );
        kind.set(AreaFlags::LOCKED, flags.contains(MapFlags::LOCKED));
        if shared && file.is_none() {
            let zeros = Content::Zeros(length);
            (file, offset) = (
                Some(self.kernel.memory.new_object("/dev/zero (deleted)", zeros)),
                0,
            );
        }
        self.map(Area {
            range: range.clone(),
            protection,
            backing: file.map(|file| Backing::new(file, offset)),
            flags: kind,
        })?;
        if flags.intersects(MapFlags::POPULATE | MapFlags::LOCKED) {
            self.populate(&range);
        }
        Ok(range.start)
    }

    /// `None` for `/dev/zero`.
    fn file_to_map(
        &mut self,
        fd: i32,
        protection: Protection,
        shared: bool,
    ) -> Result<Option<Arc<MappedFile>>, Errno> {
        let open = self.file(fd)?;
        let writes_back = shared && protection.contains(Protection::WRITE);
        require(
            open.flags.readable() && (open.flags.writable() || !writes_back),
            EACCES,
        )?;
        let inode = match &open.object {
            Object::Regular(inode) => inode,
            Object::Device(Device::Zero) => return Ok(None),
            _ => return Err(ENODEV),
        };
        let is_sealed = self
            .kernel
            .fs
            .seals(&inode.content)
            .intersects(Seals::ANY_WRITE);
        require(!(is_sealed && writes_back), EPERM)?;
        let (identity, writable) = (inode.identity, open.flags.writable() && !is_sealed);
        // A library's data too uses the known file, or each process would hold one of the host's open.
        let (is_private, code_files) = (!shared && !writable, &self.kernel.memory.code_files);
        if let Some(known) = code_files
            .get(identity, false, &open.path)
            .filter(|_| is_private)
        {
            return Ok(Some(known));
        }
        let file = MappedFile::new(open.path.clone(), inode.content.clone(), identity, writable);
        if is_private && protection.contains(Protection::EXECUTE) {
            self.kernel.memory.code_files.add(identity, false, &file);
        }
        Ok(Some(file))
    }

    pub fn munmap(&mut self, start: u64, length: u64) -> Reply {
        self.lock_mappings();
        require(length > 0, EINVAL)?;
        let range = pages(start, length, EINVAL)?;
        let splits = |area: &Area| area.range.start < start && area.range.end > range.end;
        if self.space().areas.find(start).is_some_and(splits) {
            self.require_room_for_areas()?;
        }
        self.unmap(&range)?;
        Ok(0)
    }

    pub(super) fn mapped_pages(&self, start: u64, length: u64) -> Result<Range<u64>, Errno> {
        let range = pages(start, length, ENOMEM)?;
        require(self.space().areas.is_mapped(&range), ENOMEM)?;
        Ok(range)
    }

    pub fn mprotect(&mut self, start: u64, length: u64, protection: u32) -> Reply {
        const GROWS_DOWN: u32 = 0x100_0000;
        let protection = Protection::from_bits(protection & !GROWS_DOWN).ok_or(EINVAL)?;
        if pages(start, length, ENOMEM)?.is_empty() {
            return Ok(0);
        }
        self.require_seed_for_code(protection, true)?;
        self.lock_mappings();
        let range = self.mapped_pages(start, length)?;
        self.require_room_for_areas()?;
        let (mut changed, mut losing, mut growth) = (Vec::new(), Vec::new(), 0);
        for old in self
            .parts(&range)
            .into_iter()
            .filter(|old| old.protection != protection)
        {
            let read_only = old.is(AreaFlags::SHARED)
                && (old.backing.as_ref()).is_some_and(|backing| !backing.file.writable);
            require(
                !(read_only && protection.contains(Protection::WRITE)),
                EACCES,
            )?;
            let new = Area {
                protection,
                ..old.clone()
            };
            growth += new.charge().saturating_sub(old.charge());
            changed.push(new);
            if !protection.contains(old.protection) {
                losing.push(old);
            }
        }
        self.require_memory(0, growth)?;
        self.revoke(&losing);
        for part in changed {
            self.space_mut().insert(part);
        }
        Ok(0)
    }

    pub fn mremap(
        &mut self,
        start: u64,
        old_length: u64,
        new_length: u64,
        flags: u32,
        target: u64,
    ) -> Reply {
        const MAY_MOVE: u32 = 1;
        const FIXED: u32 = 2;
        const DONT_UNMAP: u32 = 4;
        let (may_move, keeps_old) = (flags & MAY_MOVE != 0, flags & DONT_UNMAP != 0);
        require(
            flags < 8 && (may_move || flags == 0) && new_length > 0,
            EINVAL,
        )?;
        require(!keeps_old || old_length == new_length, EINVAL)?;
        let old = pages(start, old_length, EINVAL)?;
        let length = pages(0, new_length, ENOMEM)?.end;
        self.lock_mappings();
        let areas = &self.space().areas;
        let area = areas.find(start).filter(|area| area.range.end >= old.end);
        let area = area.ok_or(EFAULT)?.clipped(&old);
        // With no old length it maps a shared area's pages a second time.
        require(!old.is_empty() || area.is(AreaFlags::SHARED), EINVAL)?;
        let in_place = start..start + length;
        let fits = in_place.end <= old.end
            || in_place.end <= USER_TOP && areas.is_free(&(old.end..in_place.end));
        let new = if flags & FIXED != 0 {
            let new = pages(target, length, EINVAL)?;
            let apart = new.end <= old.start || new.start >= old.end;
            require(target >= LOWEST_ADDRESS && apart, EINVAL)?;
            new
        } else if fits && !keeps_old {
            in_place
        } else {
            require(may_move, ENOMEM)?;
            self.find_room(0, length)?
        };
        let moved = Area {
            range: new.clone(),
            ..area.clone()
        };
        let freed = |amount: u64| if keeps_old { 0 } else { amount };
        self.require_memory(
            length.saturating_sub(freed(area.length())),
            moved.charge().saturating_sub(freed(area.charge())),
        )?;
        self.require_room_for_areas()?;
        let cut = old.end.min(start + length)..old.end;
        if new.start == start {
            self.revoke(&self.parts(&cut));
        } else {
            self.unmap(&new)?;
            self.revoke(&self.parts(&old));
        }
        self.discard(cut);
        let space = self.space_mut();
        if new.start != start {
            for (address, entry) in space.table.take(old.clone()) {
                space.table.set(address - start + new.start, entry);
            }
        }
        if !keeps_old && !old.is_empty() {
            Arc::make_mut(&mut space.areas).remove(&old);
        }
        space.insert(moved);
        Ok(new.start)
    }

    /// Returns the new break, or the old one if it cannot be moved.
    pub fn brk(&mut self, wanted: u64) -> Reply {
        self.lock_mappings();
        let heap = self.space().heap.clone();
        if wanted < heap.start || wanted > USER_TOP {
            return Ok(heap.end);
        }
        let (old, new) = (
            heap.end.next_multiple_of(PAGE),
            wanted.next_multiple_of(PAGE),
        );
        if new < old {
            self.unmap(&(new..old))?;
        } else if new > old {
            let growth = Area::anonymous(old..new, Protection::READ_WRITE);
            if !self.space().areas.is_free(&growth.range) || self.map(growth).is_err() {
                return Ok(heap.end);
            }
        }
        self.space_mut().heap.end = wanted;
        Ok(wanted)
    }
}
