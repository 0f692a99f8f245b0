//! The mapped ranges of the address space, as `/proc/self/maps` lists them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::file::MappedFile;
use super::{LOWEST_ADDRESS, MMAP_TOP};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Protection: u32 {
        const READ = 1;
        const WRITE = 2;
        const EXECUTE = 4;
        const READ_WRITE = 3;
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

#[derive(Clone)]
pub struct Area {
    pub range: Range<u64>,
    pub protection: Protection,
    pub backing: Option<Backing>,
    pub shared: bool,
    /// Whether the area counts against the memory limit while it is writable.
    pub reserved: bool,
}

impl Area {
    pub fn anonymous(range: Range<u64>, protection: Protection) -> Self {
        Self {
            range,
            protection,
            backing: None,
            shared: false,
            reserved: true,
        }
    }

    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// What the area counts against the memory limit.
    pub fn charge(&self) -> u64 {
        if self.reserved && self.protection.contains(Protection::WRITE) {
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
            && (self.protection, self.shared, self.reserved)
                == (next.protection, next.shared, next.reserved)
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
            .take_while(|area| area.range.start < range.end)
            .map(|area| area.clipped(range))
    }

    pub fn is_free(&self, range: &Range<u64>) -> bool {
        self.within(range).next().is_none()
    }

    pub fn is_mapped(&self, range: &Range<u64>) -> bool {
        self.within(range).map(|area| area.length()).sum::<u64>() == range.end - range.start
    }

    /// The highest free range of this length below the stack.
    pub fn find_gap(&self, length: u64) -> Option<Range<u64>> {
        let mut end = MMAP_TOP;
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
        assert_eq!(areas.find_gap(0x1000), Some(MMAP_TOP - 0x1000..MMAP_TOP));
        assert_eq!(
            areas.find_gap(0x2000),
            Some(MMAP_TOP - 0x5000..MMAP_TOP - 0x3000)
        );
        assert_eq!(areas.find_gap(MMAP_TOP), None);
    }
}
