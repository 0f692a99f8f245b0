//! The devices of QEMU's `virt` board, at the same addresses.
//!
//! A device sees an access when the ordering engine performs it, and knows only virtual time.

mod clint;
mod disk;
mod finisher;
mod plic;
mod uart;
mod virtio;

use std::path::Path;
use std::sync::Arc;

use crate::event::{DeviceId, HartId};
use clint::Clint;
use finisher::Finisher;
use plic::Plic;
use uart::Uart;
use virtio::Drive;

pub use clint::TIMEBASE_HZ;
pub use disk::{Disk, Writes};
pub use finisher::{FINISHER_PASS, FINISHER_RESET, Finish};
pub use plic::PLIC_SOURCES;
pub use virtio::{Dma, DriveError};

/// The PLIC source that the UART drives.
pub const UART_IRQ: u32 = 10;

/// Drive `n` raises PLIC source `n + 1`.
pub const MAX_DRIVES: usize = 8;

/// A device on the board.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    Finisher,
    Clint,
    Plic,
    Uart,
    Drive(u8),
}

impl Device {
    const FIXED: [Self; 4] = [Self::Finisher, Self::Clint, Self::Plic, Self::Uart];

    pub const fn base(self) -> u64 {
        match self {
            Self::Finisher => 0x10_0000,
            Self::Clint => 0x200_0000,
            Self::Plic => 0xc00_0000,
            Self::Uart => 0x1000_0000,
            Self::Drive(index) => 0x1000_1000 + 0x1000 * index as u64,
        }
    }

    pub const fn size(self) -> u64 {
        match self {
            Self::Finisher | Self::Drive(_) => 0x1000,
            Self::Clint => 0x1_0000,
            Self::Plic => 0x60_0000,
            Self::Uart => 0x100,
        }
    }

    /// Whether the device answers accesses of this many bytes. Others fault, as on QEMU.
    fn takes(self, size: u8) -> bool {
        match self {
            Self::Finisher => matches!(size, 2 | 4),
            Self::Clint => matches!(size, 4 | 8),
            Self::Plic => size == 4,
            Self::Uart | Self::Drive(_) => matches!(size, 1 | 2 | 4 | 8),
        }
    }

    fn id(self) -> DeviceId {
        match self {
            Self::Finisher => 0,
            Self::Clint => 1,
            Self::Plic => 2,
            Self::Uart => 3,
            Self::Drive(index) => 4 + DeviceId::from(index),
        }
    }
}

/// The interrupt lines that run from the devices to one hart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lines {
    pub software: bool,
    pub timer: bool,
    pub machine_external: bool,
    pub supervisor_external: bool,
}

/// The state of every device.
#[derive(Clone)]
pub struct Devices {
    clint: Clint,
    plic: Plic,
    uart: Uart,
    finisher: Finisher,
    drives: Vec<Drive>,
    /// When a drive next has work to do.
    drives_due: Option<u64>,
    changes: u64,
}

impl Devices {
    /// Devices as after a reset. `input` is the first that the UART receives.
    pub fn new(harts: usize, input: Arc<[u8]>, disks: Vec<Disk>) -> Self {
        Self {
            clint: Clint::new(harts),
            plic: Plic::new(harts),
            uart: Uart::new(input),
            finisher: Finisher::default(),
            drives: disks.into_iter().map(Drive::new).collect(),
            drives_due: None,
            changes: 0,
        }
    }

    /// The device that answers this access, and the offset within it.
    fn at(&self, physical: u64, size: u8) -> Option<(Device, u64)> {
        let drives = (0..self.drives.len() as u8).map(Device::Drive);
        Device::FIXED.into_iter().chain(drives).find_map(|device| {
            let offset = physical.checked_sub(device.base())?;
            let answers =
                offset < device.size() && device.takes(size) && offset % u64::from(size) == 0;
            answers.then_some((device, offset))
        })
    }

    /// The device that answers this access. There is none for a misaligned access, or for a
    /// width that the device's registers do not have.
    pub fn find(&self, physical: u64, size: u8) -> Option<DeviceId> {
        self.at(physical, size).map(|(device, _)| device.id())
    }

    /// Performs a load that [`Self::find`] accepted. The value is zero-extended.
    pub fn load(&mut self, physical: u64, size: u8, nanos: u64) -> u64 {
        let value = match self.at(physical, size) {
            Some((Device::Clint, offset)) => return self.clint.load(offset, size, nanos),
            Some((Device::Plic, offset)) => self.plic.load(offset).into(),
            Some((Device::Uart, offset)) => self.uart.load(offset).into(),
            Some((Device::Drive(index), offset)) => {
                return self.drives[usize::from(index)].load(offset, size);
            }
            Some((Device::Finisher, _)) | None => return 0,
        };
        self.propagate();
        value
    }

    /// Performs a store that [`Self::find`] accepted. What the UART sends is added to `output`.
    pub fn store(&mut self, physical: u64, size: u8, value: u64, nanos: u64, output: &mut Vec<u8>) {
        match self.at(physical, size) {
            Some((Device::Clint, offset)) => self.clint.store(offset, size, value, nanos),
            Some((Device::Plic, offset)) => self.plic.store(offset, value as u32),
            Some((Device::Uart, offset)) => self.uart.store(offset, value as u8, output),
            Some((Device::Finisher, offset)) => self.finisher.store(offset, size, value),
            Some((Device::Drive(index), offset)) => {
                self.drives[usize::from(index)].store(offset, size, value as u32);
            }
            None => {}
        }
        self.propagate();
    }

    /// When [`Self::serve_drives`] is next needed.
    #[inline]
    pub fn drives_due(&self) -> Option<u64> {
        self.drives_due
    }

    /// An error comes with the number of its drive.
    pub fn serve_drives(
        &mut self,
        memory: &mut impl Dma,
        nanos: u64,
    ) -> Result<(), (u8, DriveError)> {
        for (drive, index) in self.drives.iter_mut().zip(0..) {
            drive.serve(memory, nanos).map_err(|error| (index, error))?;
        }
        self.propagate();
        Ok(())
    }

    pub fn disk_path(&self, index: u8) -> &Path {
        self.drives[usize::from(index)].disk.path()
    }

    /// Whether the guest listens to the UART, and has read all that it has received.
    pub fn awaits_input(&self) -> bool {
        self.uart.awaits_input()
    }

    /// Adds to what the UART receives.
    pub fn receive(&mut self, bytes: &[u8]) {
        self.uart.receive(bytes);
        self.propagate();
    }

    fn propagate(&mut self) {
        for (drive, source) in self.drives.iter().zip(1..) {
            self.plic.sample(source, drive.is_interrupting());
        }
        self.drives_due = self.drives.iter().filter_map(Drive::deadline).min();
        self.plic.sample(UART_IRQ, self.uart.is_interrupting());
        self.changes += 1;
    }

    /// Grows whenever an access may have changed a line or a deadline.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn lines(&self, hart: HartId, nanos: u64) -> Lines {
        Lines {
            software: self.clint.software_interrupt(hart),
            timer: self.clint.timer_interrupt(hart, nanos),
            machine_external: self.plic.is_interrupting(2 * hart),
            supervisor_external: self.plic.is_interrupting(2 * hart + 1),
        }
    }

    /// The CLINT's `mtime`, which is also the `time` CSR.
    pub fn time(&self, nanos: u64) -> u64 {
        self.clint.time(nanos)
    }

    /// When the hart's timer line will rise, unless it is up already or never will be.
    pub fn timer_deadline(&self, hart: HartId, nanos: u64) -> Option<u64> {
        self.clint.deadline(hart, nanos)
    }

    /// The same for a timer that is due at this `mtime`.
    pub fn deadline_of(&self, time: u64, nanos: u64) -> Option<u64> {
        self.clint.reaches(time, nanos)
    }

    /// What the guest has asked of the test finisher, if anything.
    pub fn finish(&self) -> Option<Finish> {
        self.finisher.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_aligned_accesses_of_a_register_width_find_a_device() {
        let devices = Devices::new(1, Arc::default(), Vec::new());
        assert_eq!(devices.find(0x200_0004, 4), Some(Device::Clint.id()));
        assert_eq!(devices.find(0x1000_0005, 1), Some(Device::Uart.id()));
        for (physical, size) in [
            (0x200_0004, 8),
            (0x200_0000, 1),
            (0x201_0000, 4),
            (0xc00_0000, 8),
            (0x1000_0000, 0),
            (u64::MAX, 1),
        ] {
            assert_eq!(devices.find(physical, size), None, "{physical:#x}");
        }
    }

    #[test]
    fn uart_input_interrupts_the_hart_that_enabled_it() {
        let mut devices = Devices::new(2, Arc::from(*b"x"), Vec::new());
        let (plic, uart) = (Device::Plic.base(), Device::Uart.base());
        let output = &mut Vec::new();
        devices.store(plic + 4 * u64::from(UART_IRQ), 4, 1, 0, output);
        devices.store(plic + 0x2180, 4, 1 << UART_IRQ, 0, output);
        assert!(!devices.lines(1, 0).supervisor_external);
        devices.store(uart + 1, 1, 1, 0, output);
        assert!(devices.lines(1, 0).supervisor_external);
        assert!(!devices.lines(1, 0).machine_external);
        assert!(!devices.lines(0, 0).supervisor_external);

        assert_eq!(devices.load(plic + 0x20_3004, 4, 0), u64::from(UART_IRQ));
        assert_eq!(devices.load(uart, 1, 0), u64::from(b'x'));
        devices.store(plic + 0x20_3004, 4, UART_IRQ.into(), 0, output);
        assert!(!devices.lines(1, 0).supervisor_external);
    }
}
