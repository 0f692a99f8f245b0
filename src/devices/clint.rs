//! The core-local interruptor: a software interrupt and a timer for each hart.

use crate::event::HartId;

/// How fast `mtime` counts in virtual time.
pub const TIMEBASE_HZ: u32 = 10_000_000;
const NANOS_PER_TICK: u64 = 1_000_000_000 / TIMEBASE_HZ as u64;

/// A deadline after this, some 146 years from reset, means "never" and keeps the clock from wrapping.
const END_OF_TIME: u64 = 1 << 62;

const MTIMECMP: u64 = 0x4000;
const MTIME: u64 = 0xbff8;

#[derive(Clone)]
pub struct Clint {
    msip: Vec<bool>,
    mtimecmp: Vec<u64>,
    /// What the guest's writes have added to `mtime`.
    adjustment: u64,
}

impl Clint {
    pub fn new(harts: usize) -> Self {
        Self {
            msip: vec![false; harts],
            mtimecmp: vec![0; harts],
            adjustment: 0,
        }
    }

    pub fn time(&self, nanos: u64) -> u64 {
        (nanos / NANOS_PER_TICK).wrapping_add(self.adjustment)
    }

    pub fn software_interrupt(&self, hart: HartId) -> bool {
        self.msip[hart]
    }

    pub fn timer_interrupt(&self, hart: HartId, nanos: u64) -> bool {
        self.time(nanos) >= self.mtimecmp[hart]
    }

    pub fn deadline(&self, hart: HartId, nanos: u64) -> Option<u64> {
        self.reaches(self.mtimecmp[hart], nanos)
    }

    /// When `mtime` will reach this value, unless it has already or never will.
    pub fn reaches(&self, time: u64, nanos: u64) -> Option<u64> {
        let ticks = time.checked_sub(self.time(nanos))?;
        let deadline = (nanos / NANOS_PER_TICK)
            .checked_add(ticks)?
            .checked_mul(NANOS_PER_TICK)?;
        (ticks > 0 && deadline < END_OF_TIME).then_some(deadline)
    }

    pub fn load(&self, offset: u64, size: u8, nanos: u64) -> u64 {
        let (shift, mask) = lanes(offset, size);
        (self.doubleword(offset & !7, nanos) & mask) >> shift
    }

    pub fn store(&mut self, offset: u64, size: u8, value: u64, nanos: u64) {
        let (shift, mask) = lanes(offset, size);
        let offset = offset & !7;
        let value = self.doubleword(offset, nanos) & !mask | (value << shift) & mask;
        match offset {
            ..MTIMECMP => {
                let pair = self.msip.iter_mut().skip(offset as usize / 4);
                for (msip, bit) in pair.zip([0, 32]) {
                    *msip = value >> bit & 1 != 0;
                }
            }
            MTIME => self.adjustment = value.wrapping_sub(nanos / NANOS_PER_TICK),
            _ => {
                if let Some(compare) = self.mtimecmp.get_mut((offset - MTIMECMP) as usize / 8) {
                    *compare = value;
                }
            }
        }
    }

    /// The eight bytes at an aligned offset. Registers of absent harts read as zero.
    fn doubleword(&self, offset: u64, nanos: u64) -> u64 {
        match offset {
            ..MTIMECMP => {
                let pair = self.msip.iter().skip(offset as usize / 4).zip([0, 32]);
                pair.map(|(&msip, bit)| u64::from(msip) << bit).sum()
            }
            MTIME => self.time(nanos),
            _ => {
                let hart = (offset - MTIMECMP) as usize / 8;
                self.mtimecmp.get(hart).copied().unwrap_or(0)
            }
        }
    }
}

/// Where an access of four or eight bytes lies in its doubleword: a shift and a mask.
fn lanes(offset: u64, size: u8) -> (u64, u64) {
    let shift = offset % 8 * 8;
    (shift, u64::MAX >> (64 - 8 * size) << shift)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hart_has_its_own_software_interrupt() {
        let mut clint = Clint::new(3);
        clint.store(4, 4, 3, 0);
        clint.store(12, 4, 1, 0);
        let read = [0, 4, 8, 12].map(|offset| clint.load(offset, 4, 0));
        assert_eq!(read, [0, 1, 0, 0]);
        clint.store(0, 4, 0, 0);
        assert!(clint.software_interrupt(1));
    }

    #[test]
    fn the_timer_fires_at_its_deadline() {
        let mut clint = Clint::new(2);
        clint.store(MTIME, 8, 1000, 250);
        clint.store(MTIMECMP + 8, 4, 1005, 250);
        assert_eq!(clint.deadline(1, 250), Some(700));
        assert!(!clint.timer_interrupt(1, 699));
        assert!(clint.timer_interrupt(1, 700));
        assert_eq!(clint.deadline(1, 700), None);
    }

    #[test]
    fn a_far_deadline_never_comes() {
        let mut clint = Clint::new(1);
        clint.store(MTIMECMP + 4, 4, u64::MAX, 0);
        assert_eq!(clint.load(MTIMECMP, 8, 0), 0xffff_ffff << 32);
        assert_eq!(clint.deadline(0, 0), None);
    }
}
