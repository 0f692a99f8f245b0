//! The mapped ranges of the address space, as `/proc/self/maps` lists them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::LOWEST_ADDRESS;
use super::file::MappedFile;
use crate::linux::fs::Identity;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Protection: u32 {
        const READ = 1;
        const WRITE = 2;
        const EXECUTE = 4;
        const READ_WRITE = 3;
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct AreaFlags: u8 {
        const SHARED = 1;
        /// Counts against the memory limit while it is writable.
        const RESERVED = 2;
        /// A private area that shows the page cache until it is written. Others copy a page at
        /// the first touch, as a later copy would fence the harts and so hide bugs.
        const CACHED = 4;
        const LOCKED = 8;
        const DONT_FORK = 0x10;
        const WIPE_ON_FORK = 0x20;
        const GUARD = 0x40;
    }
}

/// The part of a file that an area shows.
#[derive(Clone)]
pub struct Backing {
    pub file: Arc<MappedFile>,
    /// Where in the file the area starts.
    pub offset: u64,
    /// From this offset on the area holds zeros: the start of an ELF segment's `.bss`.
    pub zero_from: u64,
}

impl Backing {
    pub fn new(file: Arc<MappedFile>, offset: u64) -> Self {
        Self {
            file,
            offset,
            zero_from: u64::MAX,
        }
    }
}

#[derive(Clone)]
pub struct Area {
    pub range: Range<u64>,
    pub protection: Protection,
    pub backing: Option<Backing>,
    pub flags: AreaFlags,
}

impl Area {
    pub fn anonymous(range: Range<u64>, protection: Protection) -> Self {
        Self {
            range,
            protection,
            backing: None,
            flags: AreaFlags::RESERVED,
        }
    }

    /// Whether it has any of these flags.
    pub fn is(&self, flags: AreaFlags) -> bool {
        self.flags.intersects(flags)
    }

    pub fn is_code(&self) -> bool {
        self.backing.is_some() && self.protection.contains(Protection::EXECUTE)
    }

    /// The file that it shows at `address`, and the offset into it.
    pub fn file_at(&self, address: u64) -> Option<(&Arc<MappedFile>, u64)> {
        let backing = self.backing.as_ref()?;
        Some((&backing.file, backing.offset + (address - self.range.start)))
    }

    /// The file and the offsets whose cached pages it may show.
    pub fn cached_part(&self) -> Option<(Identity, Range<u64>)> {
        let (file, offset) = self.file_at(self.range.start)?;
        (self.is(AreaFlags::SHARED | AreaFlags::CACHED))
            .then(|| (file.identity, offset..offset + self.length()))
    }

    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// What the area counts against the memory limit.
    pub fn charge(&self) -> u64 {
        if self.is(AreaFlags::RESERVED) && self.protection.contains(Protection::WRITE) {
            self.length()
        } else {
            0
        }
    }

    /// The part that lies within `range`.
    pub fn clipped(&self, range: &Range<u64>) -> Self {
        let mut part = self.clone();
        part.range = range.start.max(self.range.start)..range.end.min(self.range.end);
        if let Some(backing) = &mut part.backing {
            backing.offset += part.range.start - self.range.start;
        }
        part
    }

    fn continues_into(&self, next: &Self) -> bool {
        let same_backing = match (&self.backing, &next.backing) {
            (None, None) => true,
            (Some(a), Some(b)) => {
                Arc::ptr_eq(&a.file, &b.file)
                    && a.offset + self.length() == b.offset
                    && a.zero_from == b.zero_from
            }
            _ => false,
        };
        self.range.end == next.range.start
            && same_backing
            && (self.protection, self.flags) == (next.protection, next.flags)
    }
}

/// Disjoint areas, keyed by their end.
#[derive(Clone, Default)]
pub struct Areas {
    by_end: BTreeMap<u64, Area>,
    charged: u64,
}

impl Areas {
    pub fn count(&self) -> usize {
        self.by_end.len()
    }

    pub fn charged(&self) -> u64 {
        self.charged
    }

    pub fn iter(&self) -> impl Iterator<Item = &Area> {
        self.by_end.values()
    }

    pub fn find(&self, address: u64) -> Option<&Area> {
        let (_, area) = self.by_end.range(address.checked_add(1)?..).next()?;
        (area.range.start <= address).then_some(area)
    }

    /// The parts of areas that lie within `range`.
    pub fn within(&self, range: &Range<u64>) -> impl Iterator<Item = Area> {
        let later = self.by_end.range(range.start + 1..).map(|(_, area)| area);
        later
            .take_while(|area| area.range.start < range.end && !range.is_empty())
            .map(|area| area.clipped(range))
    }

    pub fn is_free(&self, range: &Range<u64>) -> bool {
        self.within(range).next().is_none()
    }

    pub fn is_mapped(&self, range: &Range<u64>) -> bool {
        self.within(range).map(|area| area.length()).sum::<u64>() == range.end - range.start
    }

    /// The highest free range of this length below `end`.
    pub fn find_gap(&self, length: u64, mut end: u64) -> Option<Range<u64>> {
        for area in self.by_end.values().rev() {
            if end.saturating_sub(area.range.end) >= length {
                break;
            }
            end = end.min(area.range.start);
        }
        end.checked_sub(length)
            .filter(|&start| start >= LOWEST_ADDRESS)
            .map(|start| start..end)
    }

    fn put(&mut self, area: Area) {
        self.charged += area.charge();
        self.by_end.insert(area.range.end, area);
    }

    fn take(&mut self, end: u64) -> Option<Area> {
        self.by_end
            .remove(&end)
            .inspect(|area| self.charged -= area.charge())
    }

    pub fn remove(&mut self, range: &Range<u64>) {
        let next = |areas: &Self| {
            Some(
                areas
                    .find(areas.within(range).next()?.range.start)?
                    .range
                    .end,
            )
        };
        while let Some(area) = next(self).and_then(|end| self.take(end)) {
            if area.range.start < range.start {
                self.put(area.clipped(&(0..range.start)));
            }
            if area.range.end > range.end {
                self.put(area.clipped(&(range.end..u64::MAX)));
            }
        }
    }

    /// Puts `area` in place of whatever was there, and joins it to neighbours that are alike.
    pub fn insert(&mut self, mut area: Area) {
        self.remove(&area.range);
        if let Some(next) = self
            .find(area.range.end)
            .filter(|next| area.continues_into(next))
        {
            area.range.end = next.range.end;
            self.take(area.range.end);
        }
        if self
            .by_end
            .get(&area.range.start)
            .is_some_and(|previous| previous.continues_into(&area))
            && let Some(previous) = self.take(area.range.start)
        {
            area = Area {
                range: previous.range.start..area.range.end,
                ..previous
            };
        }
        self.put(area);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::mm::MMAP_TOP;

    fn ranges(areas: &Areas) -> Vec<Range<u64>> {
        areas.iter().map(|area| area.range.clone()).collect()
    }

    #[test]
    fn areas_split_and_join_and_keep_their_charge() {
        let mut areas = Areas::default();
        areas.insert(Area::anonymous(0x1000..0x9000, Protection::READ_WRITE));
        areas.insert(Area::anonymous(0x3000..0x4000, Protection::READ));
        assert_eq!(
            ranges(&areas),
            [0x1000..0x3000, 0x3000..0x4000, 0x4000..0x9000]
        );
        assert_eq!(areas.charged(), 0x7000);
        areas.insert(Area::anonymous(0x3000..0x4000, Protection::READ_WRITE));
        areas.remove(&(0x7000..0x8000));
        assert_eq!(ranges(&areas), [0x1000..0x7000, 0x8000..0x9000]);
        assert_eq!(areas.charged(), 0x7000);
        assert!(!areas.is_mapped(&(0x6000..0x9000)) && areas.is_free(&(0x7000..0x8000)));
    }

    #[test]
    fn gaps_are_found_from_the_top() {
        let mut areas = Areas::default();
        areas.insert(Area::anonymous(
            MMAP_TOP - 0x3000..MMAP_TOP - 0x1000,
            Protection::READ,
        ));
        assert_eq!(
            areas.find_gap(0x1000, MMAP_TOP),
            Some(MMAP_TOP - 0x1000..MMAP_TOP)
        );
        assert_eq!(
            areas.find_gap(0x2000, MMAP_TOP),
            Some(MMAP_TOP - 0x5000..MMAP_TOP - 0x3000)
        );
        assert_eq!(areas.find_gap(MMAP_TOP, MMAP_TOP), None);
    }
}
