//! The address space. RAM is a pool of frames, and a page gets one when it is first touched.

mod areas;
mod calls;
mod file;
mod pages;
mod user;

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use areas::Areas;
pub use areas::{Area, Backing, Protection};
pub use file::MappedFile;
use file::{SharedPage, SharedPages};
use pages::{Frame, Frames, PageTable};

use super::fs::{Content, FileSystem, Identity};
use crate::hart::Intent;
use crate::machine::Core;

pub const PAGE: u64 = 4096;
pub const RAM_BASE: u64 = 0x8000_0000;
/// User space is that of Sv48.
pub const USER_TOP: u64 = 1 << 47;
pub const STACK_TOP: u64 = USER_TOP - PAGE;
pub const STACK_SIZE: u64 = 8 << 20;
const MMAP_TOP: u64 = USER_TOP - (256 << 20);
const LOWEST_ADDRESS: u64 = PAGE;
/// RAM beyond the limit, for code and stacks, so that a guest can go on after `ENOMEM`.
const SPARE_RAM: u64 = 64 << 20;

/// Why an access cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unmapped,
    Denied,
    BeyondFile,
    OutOfMemory,
}

#[derive(Clone)]
pub struct AddressSpace {
    /// Shared with the snapshot until a run changes them.
    areas: Arc<Areas>,
    table: PageTable,
    shared: SharedPages,
    frames: Frames,
    limit: u64,
    /// From the end of the program to the program break.
    pub heap: Range<u64>,
}

impl AddressSpace {
    pub fn new(limit: u64) -> Self {
        Self {
            areas: Arc::default(),
            table: PageTable::default(),
            shared: SharedPages::new(),
            frames: Frames::new(Self::ram_size(limit)),
            limit,
            heap: 0..0,
        }
    }

    pub fn ram_size(limit: u64) -> u64 {
        limit.next_multiple_of(PAGE) + SPARE_RAM
    }

    pub fn areas(&self) -> &Areas {
        &self.areas
    }

    /// Adds an area. Pages already touched in its range stay as they are.
    pub fn insert(&mut self, area: Area) {
        Arc::make_mut(&mut self.areas).insert(area);
    }

    /// Whether this many more bytes may be committed.
    pub fn can_commit(&self, bytes: u64) -> bool {
        bytes == 0
            || self
                .areas
                .charged()
                .max(self.resident().saturating_sub(SPARE_RAM / 2))
                + bytes
                <= self.limit
    }

    pub fn resident(&self) -> u64 {
        self.frames.bytes_in_use()
    }

    pub fn mapped(&self) -> u64 {
        self.areas.iter().map(Area::length).sum()
    }

    pub fn contents(&self) -> impl Iterator<Item = &Content> {
        self.areas
            .iter()
            .filter_map(|area| Some(&area.backing.as_ref()?.file.content))
    }

    /// The file that is mapped at `address`, and the offset into it.
    pub fn file_at(&self, address: u64) -> Option<(&MappedFile, u64)> {
        let area = self.areas.find(address)?;
        let backing = area.backing.as_ref()?;
        Some((&backing.file, backing.offset + (address - area.range.start)))
    }

    /// The physical address for an access, after giving the page a frame if it has none.
    pub fn translate(
        &mut self,
        core: &mut Core,
        fs: &FileSystem,
        address: u64,
        intent: Intent,
    ) -> Result<u64, Fault> {
        let area = self.areas.find(address).ok_or(Fault::Unmapped)?;
        let needed = match intent {
            Intent::Fetch => Protection::EXECUTE,
            Intent::Load => Protection::READ_WRITE,
            Intent::Store => Protection::WRITE,
        };
        if !area.protection.intersects(needed) {
            return Err(Fault::Denied);
        }
        let frame = match (shared_key(area, address), &area.backing) {
            (Some(key), Some(backing)) => {
                let page = match self.shared.entry(key) {
                    std::collections::btree_map::Entry::Occupied(page) => page.into_mut(),
                    std::collections::btree_map::Entry::Vacant(slot) => {
                        let frame = load_page(&mut self.frames, core, fs, area, address)?;
                        slot.insert(SharedPage { frame, dirty: None })
                    }
                };
                if matches!(intent, Intent::Store) {
                    page.dirty
                        .get_or_insert_with(|| backing.file.content.clone());
                }
                page.frame
            }
            _ => match self.table.get(address) {
                Some(frame) => frame,
                None => {
                    let frame = load_page(&mut self.frames, core, fs, area, address)?;
                    self.table.set(address, frame);
                    frame
                }
            },
        };
        Ok(pages::physical(frame) + address % PAGE)
    }

    /// The physical address, if the page has been touched.
    pub fn resolve(&self, address: u64) -> Option<u64> {
        let frame = match shared_key(self.areas.find(address)?, address) {
            Some(key) => self.shared.get(&key)?.frame,
            None => self.table.get(address)?,
        };
        Some(pages::physical(frame) + address % PAGE)
    }

    /// Gives an untouched private page its first contents.
    pub fn fill(&mut self, core: &mut Core, address: u64, contents: &[u8]) -> Result<(), Fault> {
        let frame = self.frames.allocate().ok_or(Fault::OutOfMemory)?;
        core.new_page(pages::physical(frame), contents);
        self.table.set(address, frame);
        Ok(())
    }

    /// Loads the program's code, up to a bound, so that the runs which start from a snapshot
    /// neither copy nor decode it again.
    pub fn preload_code(&mut self, core: &mut Core, fs: &FileSystem) {
        const MAX_PAGES: usize = (16 << 20) / PAGE as usize;
        let areas = self.areas.clone();
        let code = areas
            .iter()
            .filter(|area| area.backing.is_some() && area.protection.contains(Protection::EXECUTE));
        for address in code
            .flat_map(|area| area.range.clone().step_by(PAGE as usize))
            .take(MAX_PAGES)
        {
            // A page that cannot be had faults if the guest ever wants it.
            let _ = self.translate(core, fs, address, Intent::Fetch);
        }
    }

    /// Frees the private pages in `range`. No hart may still be using them.
    fn discard(&mut self, range: Range<u64>) {
        for (_, frame) in self.table.take(range) {
            self.frames.release(frame);
        }
    }

    fn drop_shared_pages(&mut self, unwanted: impl Fn(&(Identity, u64)) -> bool) {
        self.shared.retain(|key, page| {
            if unwanted(key) {
                self.frames.release(page.frame);
            }
            !unwanted(key)
        });
    }

    /// The text of `/proc/self/maps`.
    pub fn describe(&self) -> String {
        let mut text = String::new();
        for area in self.areas.iter() {
            let flag = |flag, letter| {
                if area.protection.contains(flag) {
                    letter
                } else {
                    '-'
                }
            };
            let (read, write) = (flag(Protection::READ, 'r'), flag(Protection::WRITE, 'w'));
            let (execute, sharing) = (
                flag(Protection::EXECUTE, 'x'),
                if area.shared { 's' } else { 'p' },
            );
            let (offset, name) = match &area.backing {
                Some(backing) => (backing.offset, backing.file.path.to_string_lossy()),
                None if area.range.end == STACK_TOP => (0, "[stack]".into()),
                None if area.range.contains(&self.heap.start) => (0, "[heap]".into()),
                None => (0, "".into()),
            };
            let Range { start, end } = area.range;
            let _ = writeln!(
                text,
                "{start:08x}-{end:08x} {read}{write}{execute}{sharing} {offset:08x} 00:00 0 {name}"
            );
        }
        text
    }
}

fn shared_key(area: &Area, address: u64) -> Option<(Identity, u64)> {
    let backing = area.backing.as_ref().filter(|_| area.shared)?;
    Some((
        backing.file.identity,
        backing.offset + (address - address % PAGE - area.range.start),
    ))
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
            Ok(count) if count > 0 || wanted == 0 => contents = &buffer[..count],
            _ => return Err(Fault::BeyondFile),
        }
    }
    let frame = frames.allocate().ok_or(Fault::OutOfMemory)?;
    core.new_page(pages::physical(frame), contents);
    Ok(frame)
}
