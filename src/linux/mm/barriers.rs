//! What stops other harts: taking pages away from them, and `membarrier`.

use std::ops::Range;

use super::pages::{self, Entry};
use super::{Area, Fault, PAGE, Protection, SPARE_RAM, SpaceId, USER_TOP, copy_page};
use crate::event::HartId;
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::order::Channel;
use crate::linux::task::Tid;

impl Call<'_> {
    /// A full fence on every hart that runs a thread in one of these spaces. Harts that run none
    /// were fenced when their last thread left.
    fn fence_spaces(&mut self, is_among: impl Fn(SpaceId) -> bool) {
        let threads = &self.kernel.threads;
        let is_chosen =
            |&hart: &HartId| threads.on(hart).is_some() && is_among(threads.space_on(hart));
        let chosen = (0..self.core.harts.len()).filter(is_chosen);
        chosen.clone().for_each(|hart| self.core.drain(hart));
        chosen.for_each(|hart| self.core.fence(hart));
    }

    /// Stops the process's harts and has them forget these pages, as a TLB shootdown does.
    fn shoot_down(&mut self, range: &Range<u64>) {
        let space = self.space_id();
        self.fence_spaces(|other| other == space);
        let has_code = (self.space().areas.within(range))
            .any(|area| area.protection.contains(Protection::EXECUTE));
        self.forget_translations(range, has_code);
    }

    fn forget_translations(&mut self, range: &Range<u64>, has_code: bool) {
        let space = self.space_id();
        for hart in 0..self.core.harts.len() {
            match (self.kernel.threads.space_on(hart) == space, has_code) {
                (false, _) => {}
                (true, true) => self.core.flush_translations(hart),
                (true, false) => self.core.flush_data_translations(hart, range),
            }
        }
    }

    /// Must precede taking these parts of areas, or a permission to them, away. Linux interrupts
    /// no other hart unless one of their pages is resident.
    pub(super) fn revoke(&mut self, parts: &[Area]) {
        let Some((first, last)) = parts.first().zip(parts.last()) else {
            return;
        };
        let range = first.range.start..last.range.end;
        if self.kernel.memory.has_pages(self.space_id(), parts) {
            self.shoot_down(&range);
        } else if parts.iter().any(Area::is_code) {
            self.forget_translations(&range, true);
        }
    }

    /// Must precede freeing pages that any process may be using.
    pub(super) fn revoke_everywhere(&mut self) {
        self.core.fence_all();
        (0..self.core.harts.len()).for_each(|hart| self.core.flush_translations(hart));
    }

    /// Frees these private pages, once [`Self::revoke`] has stopped their users.
    pub(super) fn discard(&mut self, range: Range<u64>) {
        let (space, memory) = (self.space_id(), &mut self.kernel.memory);
        let before = memory.frames.retired_bytes();
        memory.discard(space, range);
        if memory.frames.retired_bytes() > before {
            self.recycle_frames();
        }
    }

    /// Reusing a frame takes a fence on every hart. That would hide the bugs of processes that
    /// have no part in it, so while any of them runs it waits until many frames are due.
    pub fn recycle_frames(&mut self) {
        let (space, kernel) = (self.space_id(), &mut *self.kernel);
        let is_bystander =
            |hart| kernel.threads.on(hart).is_some() && kernel.threads.space_on(hart) != space;
        if kernel.memory.frames.retired_bytes() > SPARE_RAM / 4
            || !(0..self.core.harts.len()).any(is_bystander)
        {
            self.core.fence_all();
            kernel.memory.frames.recycle();
        }
    }

    /// Gives the process a page of its own at `address`, and returns the physical address. The
    /// last user copies too: to `--races`, its stores would race with the others' old loads.
    pub fn copy_on_write(&mut self, address: u64) -> Result<u64, Fault> {
        let (space, page) = (self.space_id(), address - address % PAGE);
        self.shoot_down(&(page..page + PAGE));
        let memory = &mut self.kernel.memory;
        let old = memory.frame_at(space, page).ok_or(Fault::Unmapped)?;
        let frame = copy_page(&mut memory.frames, self.core, old)?;
        self.discard(page..page + PAGE);
        self.space_mut().table.set(page, Entry::new(frame));
        Ok(pages::physical(frame) + address % PAGE)
    }

    /// A copy-on-write copy of the caller's space, for the thread `child`.
    pub fn fork_space(&mut self, child: Tid) -> SpaceId {
        let space = self.space_id();
        self.lock(Channel::AddressSpace(space));
        self.shoot_down(&(0..USER_TOP));
        for (tid, thread) in self.kernel.threads.iter() {
            if thread.space == space {
                Channel::Thread(child).emit(self.core, tid, true);
            }
        }
        self.kernel.memory.fork(space)
    }

    pub fn membarrier(&mut self, command: u32, flags: u32) -> Reply {
        const GLOBAL: u32 = 1;
        const GLOBAL_EXPEDITED: u32 = 2;
        const PRIVATE_EXPEDITED: u32 = 8;
        const SYNC_CORE: u32 = 32;
        const BARRIERS: u32 = GLOBAL | GLOBAL_EXPEDITED | PRIVATE_EXPEDITED | SYNC_CORE;
        // Each expedited command's registration is the next bit.
        const REGISTRATIONS: u32 = 4 | 16 | 64;
        require(
            flags == 0 && command.count_ones() <= 1 && command & !(BARRIERS | REGISTRATIONS) == 0,
            EINVAL,
        )?;
        if command == 0 {
            return Ok((BARRIERS | REGISTRATIONS).into());
        } else if command & REGISTRATIONS != 0 {
            self.space_mut().membarriers |= command;
            return Ok(0);
        }
        let is_registered = |space: &super::AddressSpace| space.membarriers & command << 1 != 0;
        require(
            command <= GLOBAL_EXPEDITED || is_registered(self.space()),
            EPERM,
        )?;
        let own = self.space_id();
        let reached: Vec<SpaceId> = (self.kernel.memory.spaces.iter())
            .filter(|&(&id, space)| {
                id == own
                    || command == GLOBAL
                    || command == GLOBAL_EXPEDITED && is_registered(space)
            })
            .map(|(&id, _)| id)
            .collect();
        self.fence_spaces(|space| reached.contains(&space));
        if command == SYNC_CORE {
            self.flush_icaches(|space| reached.contains(&space));
        }
        for release in [true, false] {
            for (tid, thread) in self.kernel.threads.iter() {
                if reached.contains(&thread.space) {
                    Channel::Membarrier(own).emit(self.core, tid, release);
                }
            }
        }
        Ok(0)
    }

    /// Linux ignores the range.
    pub fn riscv_flush_icache(&mut self, _start: u64, _end: u64, flags: u64) -> Reply {
        const LOCAL: u64 = 1;
        require(flags & !LOCAL == 0, EINVAL)?;
        self.core.drain(self.hart);
        self.forget_translations(&(0..USER_TOP), true);
        self.core.defer_icache_flushes(self.hart);
        let space = self.space_id();
        match flags {
            LOCAL => self.core.flush_icache(self.hart),
            _ => {
                // The interrupt completes a hart's earlier loads, which so precede its new fetches.
                self.fence_spaces(|other| other == space);
                self.flush_icaches(|other| other == space);
            }
        }
        Ok(0)
    }

    fn flush_icaches(&mut self, is_among: impl Fn(SpaceId) -> bool) {
        for hart in 0..self.core.harts.len() {
            if is_among(self.kernel.threads.space_on(hart)) {
                self.core.flush_icache(hart);
            }
        }
    }

    /// Even one thread can fetch stale code, from memory that it may both write and run.
    pub(super) fn require_seed_for_code(
        &self,
        protection: Protection,
        is_written: bool,
    ) -> Result<(), Stop> {
        let makes_code = is_written && protection.contains(Protection::EXECUTE);
        match makes_code && self.core.settings().allows_stale_fetch() {
            true => self.require_seed(),
            false => Ok(()),
        }
    }
}
