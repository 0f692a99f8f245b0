//! `mmap` and its family.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::{Area, Backing, LOWEST_ADDRESS, MappedFile, PAGE, Protection, USER_TOP};
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::fs::{Device, MAX_OFFSET};
use crate::linux::io::Object;
use crate::linux::order::Channel;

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
        const NO_RESERVE = 0x4000;
        const STACK = 0x2_0000;
        const HUGE_PAGES = 0x4_0000;
        const FIXED_NO_REPLACE = 0x10_0000;
    }
}

/// The whole pages from `start` on that hold `length` bytes. `beyond` is the error past user space.
fn pages(start: u64, length: u64, beyond: Errno) -> Result<Range<u64>, Errno> {
    require(start.is_multiple_of(PAGE), EINVAL)?;
    require(start <= USER_TOP && length <= USER_TOP - start, beyond)?;
    Ok(start..start + length.next_multiple_of(PAGE))
}

impl Call<'_> {
    /// Stops every hart before a change to these pages, as a TLB shootdown does.
    pub(super) fn shoot_down(&mut self, range: &Range<u64>) {
        self.core.fence_all();
        let has_code = (self.kernel.space.areas.within(range))
            .any(|area| area.protection.contains(Protection::EXECUTE));
        for hart in 0..self.core.harts.len() {
            match has_code {
                true => self.core.flush_translations(hart),
                false => self.core.flush_data_translations(hart, range),
            }
        }
        self.release(Channel::AddressSpace);
    }

    fn require_room_for_areas(&self) -> Result<(), Errno> {
        require(self.kernel.space.areas.count() < MAX_AREAS, ENOMEM)
    }

    fn unmap(&mut self, range: &Range<u64>) -> Result<(), Errno> {
        self.shoot_down(range);
        let space = &mut self.kernel.space;
        let had_files = space.areas.within(range).any(|area| area.backing.is_some());
        space.discard(range.clone());
        Arc::make_mut(&mut space.areas).remove(range);
        if !had_files {
            return Ok(());
        }
        let written = self.kernel.write_back(self.core, None);
        let space = &mut self.kernel.space;
        let shared = space.areas.iter().filter(|area| area.shared);
        let mapped: BTreeSet<_> = shared
            .filter_map(|area| Some(area.backing.as_ref()?.file.identity))
            .collect();
        space.drop_shared_pages(|(identity, _)| !mapped.contains(identity));
        self.collect_files();
        written
    }

    /// Adds an area in place of whatever was there, if the memory limit allows.
    fn map(&mut self, area: Area) -> Reply {
        self.require_room_for_areas()?;
        let space = &self.kernel.space;
        let replaced: u64 = space
            .areas
            .within(&area.range)
            .map(|old| old.charge())
            .sum();
        require(
            space.can_commit(area.charge().saturating_sub(replaced)),
            ENOMEM,
        )?;
        if !space.areas.is_free(&area.range) {
            self.unmap(&area.range)?;
        }
        self.note_acquire(Channel::AddressSpace);
        let start = area.range.start;
        self.kernel.space.insert(area);
        Ok(start)
    }

    pub fn mmap(
        &mut self,
        hint: u64,
        length: u64,
        protection: u32,
        flags: u32,
        fd: i32,
        offset: u64,
    ) -> Reply {
        let flags = MapFlags::from_bits_retain(flags);
        let protection = Protection::from_bits_truncate(protection);
        require(length > 0 && offset.is_multiple_of(PAGE), EINVAL)?;
        require(
            flags.intersects(MapFlags::SHARED | MapFlags::PRIVATE),
            EINVAL,
        )?;
        require(!flags.contains(MapFlags::HUGE_PAGES), ENOMEM)?;
        let length = pages(0, length, ENOMEM)?.end;
        let shared = flags.contains(MapFlags::SHARED);
        let backing = match flags.contains(MapFlags::ANONYMOUS) {
            true => None,
            false => {
                require(offset <= MAX_OFFSET - USER_TOP, EINVAL)?;
                self.backing(fd, offset, shared && protection.contains(Protection::WRITE))?
            }
        };
        let areas = &self.kernel.space.areas;
        let range = if flags.intersects(MapFlags::FIXED | MapFlags::FIXED_NO_REPLACE) {
            let range = pages(hint, length, ENOMEM)?;
            require(hint >= LOWEST_ADDRESS, EPERM)?;
            require(
                !flags.contains(MapFlags::FIXED_NO_REPLACE) || areas.is_free(&range),
                EEXIST,
            )?;
            range
        } else {
            let hinted = pages(hint - hint % PAGE, length, ENOMEM).ok();
            let hinted =
                hinted.filter(|range| range.start >= LOWEST_ADDRESS && areas.is_free(range));
            hinted.or_else(|| areas.find_gap(length)).ok_or(ENOMEM)?
        };
        let is_arena = protection.is_empty() && length <= MAX_ARENA;
        let sparse =
            flags.contains(MapFlags::STACK) || flags.contains(MapFlags::NO_RESERVE) && !is_arena;
        let reserved = !(sparse || shared && backing.is_some());
        self.map(Area {
            range,
            protection,
            backing,
            shared,
            reserved,
        })
    }

    fn backing(
        &mut self,
        fd: i32,
        offset: u64,
        writes_back: bool,
    ) -> Result<Option<Backing>, Errno> {
        let open = self.kernel.files.get(fd)?;
        let writable = open.flags.writable();
        require(open.flags.readable() && (writable || !writes_back), EACCES)?;
        let content = match &open.object {
            Object::Regular(content) => content.clone(),
            Object::Device(Device::Zero) => return Ok(None),
            _ => return Err(ENODEV),
        };
        let identity = self.kernel.fs.status(&content)?.identity;
        let file = MappedFile::new(open.path.clone(), content, identity, writable);
        self.kernel.write_back(self.core, Some(identity))?;
        Ok(Some(Backing {
            file,
            offset,
            zero_from: u64::MAX,
        }))
    }

    pub fn munmap(&mut self, start: u64, length: u64) -> Reply {
        require(length > 0, EINVAL)?;
        let range = pages(start, length, EINVAL)?;
        if self
            .kernel
            .space
            .areas
            .find(start)
            .is_some_and(|area| area.range.start < start && area.range.end > range.end)
        {
            self.require_room_for_areas()?;
        }
        self.unmap(&range)?;
        Ok(0)
    }

    fn mapped_pages(&self, start: u64, length: u64) -> Result<Range<u64>, Errno> {
        let range = pages(start, length, ENOMEM)?;
        require(self.kernel.space.areas.is_mapped(&range), ENOMEM)?;
        Ok(range)
    }

    pub fn mprotect(&mut self, start: u64, length: u64, protection: u32) -> Reply {
        const GROWS_DOWN: u32 = 0x100_0000;
        let protection = Protection::from_bits(protection & !GROWS_DOWN).ok_or(EINVAL)?;
        let range = self.mapped_pages(start, length)?;
        if range.is_empty() {
            return Ok(0);
        }
        self.require_room_for_areas()?;
        let mut parts: Vec<Area> = self.kernel.space.areas.within(&range).collect();
        let mut growth = 0;
        for part in &mut parts {
            let read_only = part.shared
                && part
                    .backing
                    .as_ref()
                    .is_some_and(|backing| !backing.file.writable);
            require(
                !(read_only && protection.contains(Protection::WRITE)),
                EACCES,
            )?;
            let before = part.charge();
            part.protection = protection;
            growth += part.charge().saturating_sub(before);
        }
        require(self.kernel.space.can_commit(growth), ENOMEM)?;
        let areas = &self.kernel.space.areas;
        if (areas.within(&range)).all(|old| protection.contains(old.protection)) {
            self.lock(Channel::AddressSpace);
        } else {
            self.shoot_down(&range);
        }
        for part in parts {
            self.kernel.space.insert(part);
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
        const MOVE_TO_TARGET: u32 = 3;
        require(
            matches!(flags, 0 | MAY_MOVE | MOVE_TO_TARGET) && old_length > 0 && new_length > 0,
            EINVAL,
        )?;
        let old = pages(start, old_length, EINVAL)?;
        let length = pages(0, new_length, ENOMEM)?.end;
        let space = &self.kernel.space;
        let area = space
            .areas
            .find(start)
            .filter(|area| area.range.end >= old.end)
            .ok_or(EFAULT)?
            .clipped(&old);
        let in_place = start..start + length;
        let fits = in_place.end <= old.end
            || in_place.end <= USER_TOP && space.areas.is_free(&(old.end..in_place.end));
        let new = match flags {
            MOVE_TO_TARGET => {
                let new = pages(target, length, EINVAL)?;
                require(
                    target >= LOWEST_ADDRESS && (new.end <= old.start || new.start >= old.end),
                    EINVAL,
                )?;
                new
            }
            _ if fits => in_place,
            MAY_MOVE => space.areas.find_gap(length).ok_or(ENOMEM)?,
            _ => return Err(ENOMEM.into()),
        };
        let moved = Area {
            range: new.clone(),
            ..area.clone()
        };
        require(
            space.can_commit(moved.charge().saturating_sub(area.charge())),
            ENOMEM,
        )?;
        self.require_room_for_areas()?;
        if new.start != start {
            self.unmap(&new)?;
        }
        self.shoot_down(&old);
        self.note_acquire(Channel::AddressSpace);
        let space = &mut self.kernel.space;
        space.discard(old.end.min(start + length)..old.end);
        if new.start != start {
            for (address, frame) in space.table.take(old.clone()) {
                space.table.set(address - start + new.start, frame);
            }
        }
        Arc::make_mut(&mut space.areas).remove(&old);
        space.insert(moved);
        Ok(new.start)
    }

    pub fn madvise(&mut self, start: u64, length: u64, advice: u32) -> Reply {
        const DONT_NEED: u32 = 4;
        let range = self.mapped_pages(start, length)?;
        match advice {
            DONT_NEED => {
                self.shoot_down(&range);
                let private: Vec<Area> = self
                    .kernel
                    .space
                    .areas
                    .within(&range)
                    .filter(|area| !area.shared)
                    .collect();
                for area in private {
                    self.kernel.space.discard(area.range);
                }
            }
            // Hints. `MADV_FREE` is one too: the kernel may keep the pages.
            0..=3 | 8 | 10..=23 => {}
            _ => return Err(EINVAL.into()),
        }
        Ok(0)
    }

    pub fn msync(&mut self, start: u64, length: u64) -> Reply {
        self.mapped_pages(start, length)?;
        self.release(Channel::Files);
        self.kernel.write_back(self.core, None)?;
        Ok(0)
    }

    /// Also `munlock`: no page is ever swapped out.
    pub fn mlock(&mut self, start: u64, length: u64) -> Reply {
        self.mapped_pages(start - start % PAGE, length.saturating_add(start % PAGE))?;
        Ok(0)
    }

    pub fn mincore(&mut self, start: u64, length: u64, vector: u64) -> Reply {
        let range = self.mapped_pages(start, length)?;
        for (index, address) in range.step_by(PAGE as usize).enumerate() {
            let resident = self.kernel.space.resolve(address).is_some();
            self.write_bytes(vector.wrapping_add(index as u64), &[resident.into()])?;
        }
        Ok(0)
    }

    /// Returns the new break, or the old one if it cannot be moved.
    pub fn brk(&mut self, wanted: u64) -> Reply {
        let heap = self.kernel.space.heap.clone();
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
            if !self.kernel.space.areas.is_free(&growth.range) || self.map(growth).is_err() {
                return Ok(heap.end);
            }
        }
        self.kernel.space.heap.end = wanted;
        Ok(wanted)
    }

    pub fn membarrier(&mut self, command: u32, flags: u32) -> Reply {
        // Global, global expedited and private expedited, and the last with a core sync.
        const BARRIERS: u32 = 1 | 2 | 8 | 32;
        const REGISTRATIONS: u32 = 4 | 16 | 64;
        require(
            flags == 0 && command.count_ones() <= 1 && command & !(BARRIERS | REGISTRATIONS) == 0,
            EINVAL,
        )?;
        if command == 0 {
            return Ok((BARRIERS | REGISTRATIONS).into());
        }
        self.kernel.membarriers |= command & REGISTRATIONS;
        if command & BARRIERS != 0 {
            // Each private command's registration is the next bit.
            require(
                command < 8 || self.kernel.membarriers & command << 1 != 0,
                EPERM,
            )?;
            self.barrier_on_all_threads();
        }
        Ok(0)
    }

    pub fn riscv_flush_icache(&mut self) -> Reply {
        self.core.drain(self.hart);
        for hart in 0..self.core.harts.len() {
            self.core.flush_translations(hart);
        }
        Ok(0)
    }
}
