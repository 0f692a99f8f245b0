//! A split virtqueue, as in section 2.7 of the virtio specification.

use std::ops::Range;

pub const MAX_SIZE: u32 = 256;

const DESCRIPTOR_SIZE: u64 = 16;
const HAS_NEXT: u16 = 1;
const IS_WRITABLE: u16 = 2;
const IS_INDIRECT: u16 = 4;
const NO_INTERRUPT: u16 = 1;

/// RAM as a device reaches it. It sees what harts have performed, and nothing that they hold.
pub trait Dma {
    /// These two return false outside RAM.
    fn read(&self, physical: u64, buffer: &mut [u8]) -> bool;
    fn write(&mut self, physical: u64, bytes: &[u8]) -> bool;
}

/// What a driver has shown the device, that the specification forbids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("its queue's size is {0}, and must be 1 to {MAX_SIZE}")]
    Size(u32),
    #[error("it was sent to {0:#x}, outside RAM")]
    Address(u64),
    #[error("the available index has moved by {0}, which is more than the queue holds")]
    Index(u16),
    #[error("descriptor {0} lies outside the table")]
    Descriptor(u16),
    #[error("the chain from descriptor {0} {1}")]
    Chain(u16, &'static str),
}

/// The buffers of one request.
#[derive(Clone, Debug)]
pub struct Chain {
    pub head: u16,
    pub readable: Vec<Range<u64>>,
    pub writable: Vec<Range<u64>>,
}

#[derive(Clone, Default)]
pub struct Queue {
    pub size: u32,
    pub is_ready: bool,
    /// The descriptor table, the available ring and the used ring.
    pub areas: [u64; 3],
    next_available: u16,
    next_used: u16,
}

pub fn read(memory: &impl Dma, physical: u64, buffer: &mut [u8]) -> Result<(), Violation> {
    (memory.read(physical, buffer).then_some(())).ok_or(Violation::Address(physical))
}

pub fn write(memory: &mut impl Dma, physical: u64, bytes: &[u8]) -> Result<(), Violation> {
    (memory.write(physical, bytes).then_some(())).ok_or(Violation::Address(physical))
}

fn field<const N: usize>(memory: &impl Dma, base: u64, offset: u64) -> Result<[u8; N], Violation> {
    let mut bytes = [0; N];
    read(memory, base.saturating_add(offset), &mut bytes).map(|()| bytes)
}

impl Queue {
    /// The next request that the driver has made available.
    pub fn pop(&mut self, memory: &impl Dma) -> Result<Option<Chain>, Violation> {
        if !(1..=MAX_SIZE).contains(&self.size) {
            return Err(Violation::Size(self.size));
        }
        let index = u16::from_le_bytes(field(memory, self.areas[1], 2)?);
        let outstanding = index.wrapping_sub(self.next_used);
        if index == self.next_available {
            return Ok(None);
        } else if u32::from(outstanding) > self.size
            || outstanding < self.next_available.wrapping_sub(self.next_used)
        {
            return Err(Violation::Index(index.wrapping_sub(self.next_available)));
        }
        let slot = 4 + 2 * self.slot(self.next_available);
        self.next_available = self.next_available.wrapping_add(1);
        let head = u16::from_le_bytes(field(memory, self.areas[1], slot)?);
        self.chain(memory, head).map(Some)
    }

    /// Hands a chain back, and tells whether the driver wants an interrupt for it.
    pub fn push(
        &mut self,
        memory: &mut impl Dma,
        head: u16,
        written: u32,
    ) -> Result<bool, Violation> {
        let (ring, slot) = (self.areas[2], 4 + 8 * self.slot(self.next_used));
        let entry = u64::from(head) | u64::from(written) << 32;
        self.next_used = self.next_used.wrapping_add(1);
        write(memory, ring.saturating_add(slot), &entry.to_le_bytes())?;
        write(
            memory,
            ring.saturating_add(2),
            &self.next_used.to_le_bytes(),
        )?;
        Ok(u16::from_le_bytes(field(memory, self.areas[1], 0)?) & NO_INTERRUPT == 0)
    }

    fn slot(&self, index: u16) -> u64 {
        (u32::from(index) % self.size.max(1)).into()
    }

    fn chain(&self, memory: &impl Dma, head: u16) -> Result<Chain, Violation> {
        let (mut readable, mut writable, mut next) = (Vec::new(), Vec::new(), head);
        for _ in 0..self.size {
            if u32::from(next) >= self.size {
                return Err(Violation::Descriptor(next));
            }
            let place = u64::from(next) * DESCRIPTOR_SIZE;
            let descriptor = u128::from_le_bytes(field(memory, self.areas[0], place)?);
            let (address, length) = (descriptor as u64, (descriptor >> 64) as u32);
            let (flags, buffer) = (
                (descriptor >> 96) as u16,
                address..address.saturating_add(length.into()),
            );
            let refuse = |why| Err(Violation::Chain(head, why));
            match flags & (IS_WRITABLE | IS_INDIRECT) {
                _ if buffer.is_empty() => return refuse("has an empty buffer"),
                0 if writable.is_empty() => readable.push(buffer),
                0 => return refuse("has a readable buffer after a writable one"),
                IS_WRITABLE => writable.push(buffer),
                _ => return refuse("is indirect, which the device does not offer"),
            }
            if flags & HAS_NEXT == 0 {
                return Ok(Chain {
                    head,
                    readable,
                    writable,
                });
            }
            next = (descriptor >> 112) as u16;
        }
        Err(Violation::Chain(head, "never ends"))
    }
}
