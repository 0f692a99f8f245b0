//! Address spaces. RAM is a pool of frames, and a page gets one when it is first touched.

mod advice;
mod areas;
mod barriers;
mod calls;
mod file;
mod pages;
mod user;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

pub use areas::{Area, AreaFlags, Areas, Backing, Protection};
pub use file::MappedFile;
use file::{CodeFiles, PageCache};
use pages::{Entry, Frame, Frames, PageTable};

use super::fs::{Content, FileSystem};
use crate::event::HartId;
use crate::hart::Intent;
use crate::machine::Core;

pub const PAGE: u64 = 4096;
pub const RAM_BASE: u64 = 0x8000_0000;
/// User space is that of Sv48.
pub const USER_TOP: u64 = 1 << 47;
pub const STACK_TOP: u64 = USER_TOP - PAGE;
pub const STACK_SIZE: u64 = 8 << 20;
pub const MMAP_TOP: u64 = USER_TOP - (256 << 20);
const LOWEST_ADDRESS: u64 = PAGE;
/// RAM beyond the limit, for code and stacks, so that a guest can go on after `ENOMEM`.
const SPARE_RAM: u64 = 64 << 20;
/// How many areas of code are remembered after their process has let go of them.
const MAX_PAST_CODE: usize = 1024;

/// Names an address space. No number is used twice.
pub type SpaceId = u64;

/// Why an access cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unmapped,
    Denied,
    BeyondFile,
    OutOfMemory,
    /// Not before the page has been copied.
    CopyOnWrite,
}

#[derive(Clone, Default)]
pub struct AddressSpace {
    /// Shared with snapshots and with forked processes until one changes them.
    areas: Arc<Areas>,
    /// The private pages.
    table: PageTable,
    /// From the end of the program to the program break.
    pub heap: Range<u64>,
    /// `mmap` looks for room below this.
    pub mmap_top: u64,
    /// The `membarrier` commands that it has registered for.
    membarriers: u32,
    /// After `mlockall(MCL_FUTURE)`: whether new pages wait for their first touch.
    locks_future: Option<bool>,
    has_had_shared_areas: bool,
}

impl AddressSpace {
    pub fn areas(&self) -> &Arc<Areas> {
        &self.areas
    }

    /// Adds an area. Pages already touched in its range stay as they are.
    pub fn insert(&mut self, area: Area) {
        self.has_had_shared_areas |= area.is(AreaFlags::SHARED);
        Arc::make_mut(&mut self.areas).insert(area);
    }

    pub fn mapped(&self) -> u64 {
        self.areas.iter().map(Area::length).sum()
    }
}

/// All address spaces, and the RAM behind them.
#[derive(Clone)]
pub struct Memory {
    spaces: BTreeMap<SpaceId, AddressSpace>,
    next_space: SpaceId,
    frames: Frames,
    cache: PageCache,
    pub code_files: CodeFiles,
    /// Code that is mapped no more, which a report made at the end of the run must still name.
    past_code: Arc<Areas>,
    /// Numbers the mapped objects that are no files.
    objects: u64,
    limit: u64,
}

impl Memory {
    pub fn new(limit: u64) -> Self {
        Self {
            spaces: BTreeMap::new(),
            next_space: 0,
            frames: Frames::new(Self::ram_size(limit)),
            cache: PageCache::default(),
            code_files: CodeFiles::default(),
            past_code: Arc::default(),
            objects: 0,
            limit,
        }
    }

    pub fn ram_size(limit: u64) -> u64 {
        limit.next_multiple_of(PAGE) + SPARE_RAM
    }

    pub fn space(&self, id: SpaceId) -> &AddressSpace {
        &self.spaces[&id]
    }

    pub fn find_space(&self, id: SpaceId) -> Option<&AddressSpace> {
        self.spaces.get(&id)
    }

    pub fn space_mut(&mut self, id: SpaceId) -> &mut AddressSpace {
        self.spaces
            .get_mut(&id)
            .expect("only live spaces are named")
    }

    pub fn add_space(&mut self, space: AddressSpace) -> SpaceId {
        self.spaces.insert(self.next_space, space);
        self.next_space += 1;
        self.next_space - 1
    }

    /// A copy-on-write copy. The parent's harts must have forgotten their translations.
    pub fn fork(&mut self, parent: SpaceId) -> SpaceId {
        let parent = self.space_mut(parent);
        parent.table.mark_all();
        let mut child = AddressSpace {
            locks_future: None,
            ..parent.clone()
        };
        let special = AreaFlags::DONT_FORK | AreaFlags::WIPE_ON_FORK | AreaFlags::LOCKED;
        for area in parent.areas.iter().filter(|area| area.is(special)) {
            if area.is(AreaFlags::DONT_FORK | AreaFlags::WIPE_ON_FORK) {
                child.table.take(area.range.clone());
            }
            match area.is(AreaFlags::DONT_FORK) {
                true => Arc::make_mut(&mut child.areas).remove(&area.range),
                false => child.insert(Area {
                    flags: area.flags - AreaFlags::LOCKED,
                    ..area.clone()
                }),
            }
        }
        for (_, entry) in child.table.within(0..USER_TOP) {
            self.frames.share(entry.frame());
        }
        self.add_space(child)
    }

    /// Frees a space that no hart uses, and returns the areas that it had.
    pub fn remove_space(&mut self, id: SpaceId) -> Arc<Areas> {
        let space = self.spaces.remove(&id).unwrap_or_default();
        for (_, entry) in space.table.within(0..USER_TOP) {
            self.frames.release(entry.frame());
        }
        for area in space.areas.iter().filter(|area| area.is_code()) {
            self.remember_code(area);
        }
        space.areas
    }

    fn remember_code(&mut self, area: &Area) {
        let identity = |area: &Area| area.backing.as_ref().map(|it| it.file.identity);
        let is_known = (self.past_code.find(area.range.start))
            .is_some_and(|known| known.range == area.range && identity(known) == identity(area));
        if !is_known && self.past_code.count() < MAX_PAST_CODE {
            Arc::make_mut(&mut self.past_code).insert(area.clone());
        }
    }

    /// The areas of every space, the oldest space first.
    pub fn all_areas(&self) -> impl Iterator<Item = &Area> {
        self.spaces.values().flat_map(|space| space.areas.iter())
    }

    /// Those of every space, and then the code that is mapped no more.
    pub fn past_and_present(&self) -> impl Iterator<Item = &Areas> {
        let present = self.spaces.values().map(|space| &*space.areas);
        present.chain([&*self.past_code])
    }

    /// The spaces that map an object which another maps too, and which one of them may write.
    pub fn spaces_that_share(&self) -> BTreeSet<SpaceId> {
        if self.spaces.len() < 2 {
            return BTreeSet::new();
        }
        let mut mappings = Vec::new();
        for (&id, space) in self.spaces.iter().filter(|it| it.1.has_had_shared_areas) {
            let shared = space.areas.iter().filter(|area| area.is(AreaFlags::SHARED));
            let files = shared.filter_map(|area| Some(&area.backing.as_ref()?.file));
            mappings.extend(files.map(|file| (file.identity, id, file.writable)));
        }
        mappings.sort_unstable();
        (mappings.chunk_by(|a, b| a.0 == b.0))
            .filter(|users| {
                users.iter().any(|it| it.2) && users.iter().any(|it| it.1 != users[0].1)
            })
            .flat_map(|users| users.iter().map(|it| it.1))
            .collect()
    }

    /// Whether a space may commit this many more bytes.
    pub fn can_commit(&self, space: SpaceId, bytes: u64) -> bool {
        let touched = self.resident().saturating_sub(SPARE_RAM / 2);
        bytes == 0 || self.space(space).areas.charged().max(touched) + bytes <= self.limit
    }

    /// How much RAM all processes use together.
    pub fn resident(&self) -> u64 {
        self.frames.bytes_in_use()
    }

    /// How much of an area is in RAM.
    pub fn resident_in(&self, space: SpaceId, area: &Area) -> u64 {
        let private = self.space(space).table.within(area.range.clone()).count();
        let pages = private.max(self.cache.shown_by(area).count());
        pages as u64 * PAGE
    }

    /// The physical address for an access, after giving the page a frame if it has none.
    pub fn translate(
        &mut self,
        core: &mut Core,
        fs: &FileSystem,
        space: SpaceId,
        address: u64,
        intent: Intent,
    ) -> Result<u64, Fault> {
        let space = self.spaces.get_mut(&space).ok_or(Fault::Unmapped)?;
        let area = space.areas.find(address);
        let area = (area.filter(|area| !area.is(AreaFlags::GUARD))).ok_or(Fault::Unmapped)?;
        let needed = match intent {
            Intent::Fetch => Protection::EXECUTE,
            Intent::Load => Protection::READ_WRITE,
            Intent::Store => Protection::WRITE,
        };
        if !area.protection.intersects(needed) {
            return Err(Fault::Denied);
        }
        let stores = intent == Intent::Store;
        let frame = match space.table.get(address) {
            Some(entry) if stores && entry.is_marked() => return Err(Fault::CopyOnWrite),
            Some(entry) => entry.frame(),
            None if area.is(AreaFlags::SHARED) || area.is(AreaFlags::CACHED) && !stores => {
                let load = || load_page(&mut self.frames, core, fs, area, address);
                self.cache.get_or_load(area, address, stores, load)?
            }
            None => {
                let frame = match self.cache.get(area, address) {
                    Some(_) if area.is(AreaFlags::CACHED) => return Err(Fault::CopyOnWrite),
                    Some(cached) => copy_page(&mut self.frames, core, cached)?,
                    None => load_page(&mut self.frames, core, fs, area, address)?,
                };
                space.table.set(address, Entry::new(frame));
                frame
            }
        };
        Ok(pages::physical(frame) + address % PAGE)
    }

    fn frame_at(&self, space: SpaceId, address: u64) -> Option<Frame> {
        let space = self.spaces.get(&space)?;
        let area = space.areas.find(address)?;
        let cached = || area.cached_part().and(self.cache.get(area, address));
        space.table.get(address).map(Entry::frame).or_else(cached)
    }

    /// The physical address, if the page has been touched.
    pub fn resolve(&self, space: SpaceId, address: u64) -> Option<u64> {
        Some(pages::physical(self.frame_at(space, address)?) + address % PAGE)
    }

    /// Gives an untouched private page its first contents.
    pub fn fill(
        &mut self,
        core: &mut Core,
        space: SpaceId,
        address: u64,
        contents: &[u8],
    ) -> Result<(), Fault> {
        let frame = self.frames.allocate().ok_or(Fault::OutOfMemory)?;
        core.new_page(pages::physical(frame), contents);
        self.space_mut(space).table.set(address, Entry::new(frame));
        Ok(())
    }

    /// Stores a word in a forked space that has not run yet. A bad address stores nothing.
    pub fn poke_unused(
        &mut self,
        core: &mut Core,
        fs: &FileSystem,
        space: SpaceId,
        hart: HartId,
        address: u64,
        value: u32,
    ) {
        let page = address - address % PAGE;
        if self.translate(core, fs, space, address, Intent::Store) == Err(Fault::CopyOnWrite)
            && let Some(old) = self.frame_at(space, page)
            && let Ok(frame) = copy_page(&mut self.frames, core, old)
        {
            self.discard(space, page..page + PAGE);
            self.space_mut(space).table.set(page, Entry::new(frame));
        }
        if let Ok(physical) = self.translate(core, fs, space, address, Intent::Store)
            && address.is_multiple_of(4)
        {
            core.host_write(hart, physical, &value.to_le_bytes());
        }
    }

    /// Loads the program's code, up to a bound, so that the runs which start from a snapshot
    /// neither copy nor decode it again.
    pub fn preload_code(&mut self, core: &mut Core, fs: &FileSystem, space: SpaceId) {
        const MAX_PAGES: usize = (16 << 20) / PAGE as usize;
        let areas = self.space(space).areas.clone();
        for address in (areas.iter().filter(|area| area.is_code()))
            .flat_map(|area| area.range.clone().step_by(PAGE as usize))
            .take(MAX_PAGES)
        {
            // A page that cannot be had faults if the guest ever wants it.
            let _ = self.translate(core, fs, space, address, Intent::Fetch);
        }
    }

    /// Whether a hart could be using a page of these areas.
    fn has_pages(&self, space: SpaceId, parts: &[Area]) -> bool {
        parts.iter().any(|part| {
            let mut private = self.space(space).table.within(part.range.clone());
            private.next().is_some() || self.cache.shown_by(part).next().is_some()
        })
    }

    /// Frees the private pages in `range`. No hart may still be using them.
    fn discard(&mut self, space: SpaceId, range: Range<u64>) {
        for (_, entry) in self.space_mut(space).table.take(range) {
            self.frames.release(entry.frame());
        }
    }

    /// A mappable object that has no place among the files.
    pub fn new_object(
        &mut self,
        name: impl AsRef<std::path::Path>,
        content: Content,
    ) -> Arc<MappedFile> {
        const DEVICE: u64 = u64::MAX;
        self.objects += 1;
        let writable = matches!(content, Content::Zeros(_));
        MappedFile::new(
            name.as_ref().into(),
            content,
            (DEVICE, self.objects),
            writable,
        )
    }
}

#[cold]
fn load_page(
    frames: &mut Frames,
    core: &mut Core,
    fs: &FileSystem,
    area: &Area,
    address: u64,
) -> Result<Frame, Fault> {
    let mut buffer;
    let mut contents: &[u8] = &[];
    if let Some(backing) = &area.backing {
        let offset = backing.offset + (address - address % PAGE - area.range.start);
        let wanted = backing.zero_from.saturating_sub(offset).min(PAGE) as usize;
        buffer = [0; PAGE as usize];
        match fs.read_at(&backing.file.content, offset, &mut buffer[..wanted]) {
            Ok(1..) if matches!(backing.file.content, Content::Zeros(_)) => {}
            Ok(count) if count > 0 || wanted == 0 => contents = &buffer[..count],
            _ => return Err(Fault::BeyondFile),
        }
    }
    let frame = frames.allocate().ok_or(Fault::OutOfMemory)?;
    core.new_page(pages::physical(frame), contents);
    Ok(frame)
}

#[cold]
fn copy_page(frames: &mut Frames, core: &mut Core, from: Frame) -> Result<Frame, Fault> {
    let mut contents = [0; PAGE as usize];
    core.peek(pages::physical(from), &mut contents);
    let frame = frames.allocate().ok_or(Fault::OutOfMemory)?;
    core.new_page(pages::physical(frame), &contents);
    Ok(frame)
}
