//! Physical memory protection: sixteen entries with a grain of four bytes.

use std::ops::Range;

use super::privileged::Mode;
use crate::hart::Intent;
use crate::memory::{PAGE_SIZE, page_of};

const ENTRIES: usize = 16;
const ADDRESS_MASK: u64 = (1 << 54) - 1;

const R: u8 = 0x01;
const W: u8 = 0x02;
const X: u8 = 0x04;
const MATCHING: u8 = 0x18;
const TOR: u8 = 0x08;
const NA4: u8 = 0x10;
const NAPOT: u8 = 0x18;
const LOCKED: u8 = 0x80;

#[derive(Clone)]
pub struct Pmp {
    config: [u8; ENTRIES],
    address: [u64; ENTRIES],
}

impl Default for Pmp {
    /// Entry 0 opens all memory, as on Spike, for programs that know nothing of PMP.
    fn default() -> Self {
        let (mut config, mut address) = ([0; ENTRIES], [0; ENTRIES]);
        (config[0], address[0]) = (NAPOT | R | W | X, ADDRESS_MASK);
        Self { config, address }
    }
}

impl Pmp {
    /// The `pmpcfg` register that holds eight entries from `first` on.
    pub fn config(&self, first: usize) -> u64 {
        let bytes = self.config.get(first..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |&bytes| u64::from_le_bytes(bytes))
    }

    pub fn set_config(&mut self, first: usize, value: u64) {
        for (config, byte) in self.config.iter_mut().skip(first).zip(value.to_le_bytes()) {
            if *config & LOCKED == 0 {
                // Write without read is reserved.
                let write = if byte & R != 0 { W } else { 0 };
                *config = byte & (LOCKED | MATCHING | X | write | R);
            }
        }
    }

    pub fn address(&self, entry: usize) -> u64 {
        self.address.get(entry).copied().unwrap_or(0)
    }

    pub fn set_address(&mut self, entry: usize, value: u64) {
        let bounds_locked_range = (self.config.get(entry + 1))
            .is_some_and(|next| next & (LOCKED | MATCHING) == LOCKED | TOR);
        if entry < ENTRIES && self.config[entry] & LOCKED == 0 && !bounds_locked_range {
            self.address[entry] = value & ADDRESS_MASK;
        }
    }

    /// The lowest entry that matches any byte decides, and it must match all of them.
    pub fn allows(&self, mode: Mode, physical: u64, size: u64, intent: Intent) -> bool {
        let end = physical.saturating_add(size);
        let matching = (0..ENTRIES)
            .map(|entry| (self.config[entry], self.range(entry)))
            .find(|(_, range)| !range.is_empty() && range.start < end && physical < range.end);
        let Some((config, range)) = matching else {
            return mode == Mode::Machine;
        };
        let needed = match intent {
            Intent::Fetch => X,
            Intent::Load => R,
            Intent::Store => W,
        };
        let exempt = mode == Mode::Machine && config & LOCKED == 0;
        range.start <= physical && end <= range.end && (exempt || config & needed != 0)
    }

    /// Whether every access within the page of this address is allowed.
    pub fn allows_page(&self, mode: Mode, physical: u64, intent: Intent) -> bool {
        self.allows(mode, page_of(physical), PAGE_SIZE, intent)
    }

    fn range(&self, entry: usize) -> Range<u64> {
        let address = self.address[entry] << 2;
        match self.config[entry] & MATCHING {
            TOR => entry.checked_sub(1).map_or(0, |i| self.address[i] << 2)..address,
            NA4 => address..address + 4,
            NAPOT => {
                let size = 8 << self.address[entry].trailing_ones();
                let start = address & !(size - 1);
                start..start + size
            }
            _ => 0..0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pmp(entries: &[(u8, u64)]) -> Pmp {
        let (mut pmp, mut config) = (Pmp::default(), 0);
        for (entry, &(byte, address)) in entries.iter().enumerate() {
            pmp.set_address(entry, address);
            config |= u64::from(byte) << (8 * entry);
        }
        pmp.set_config(0, config);
        pmp
    }

    #[test]
    fn the_lowest_entry_decides_and_must_cover_the_access() {
        let pmp = pmp(&[(NA4 | R, 0x1004 >> 2), (NAPOT | R | W, ADDRESS_MASK)]);
        assert!(pmp.allows(Mode::User, 0x1004, 4, Intent::Load));
        assert!(!pmp.allows(Mode::User, 0x1004, 4, Intent::Store));
        assert!(pmp.allows(Mode::User, 0x1000, 4, Intent::Store));
        assert!(!pmp.allows(Mode::Machine, 0x1000, 8, Intent::Load));
        assert!(!pmp.allows_page(Mode::User, 0x1800, Intent::Load));
        assert!(pmp.allows_page(Mode::User, 0x2800, Intent::Load));
    }

    #[test]
    fn a_lock_binds_machine_mode_and_both_ends_of_a_range() {
        let mut pmp = pmp(&[(0, 0x400), (LOCKED | TOR | R, 0x800)]);
        pmp.set_address(0, 0);
        pmp.set_address(1, 0);
        pmp.set_config(0, 0);
        assert!(!pmp.allows(Mode::Machine, 0x1000, 1, Intent::Store));
        assert!(pmp.allows(Mode::Machine, 0xfff, 1, Intent::Store));
        assert!(!pmp.allows(Mode::Supervisor, 0xfff, 1, Intent::Load));
    }
}
