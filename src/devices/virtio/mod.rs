//! A virtio block device on the MMIO transport, version 2.
//!
//! The device reads its queue as soon as a notification reaches it, so it misses what the driver
//! still holds in its buffer. It answers a little later, and then looks at the queue again unasked.

mod queue;

use super::disk::{Disk, SECTOR_SIZE};
pub use queue::Dma;
use queue::{Chain, Queue, Violation};
use std::collections::VecDeque;
use std::ops::Range;
use std::{io, mem};

const MAGIC: u64 = 0x00;
const VERSION: u64 = 0x04;
const DEVICE_ID: u64 = 0x08;
const VENDOR_ID: u64 = 0x0c;
const DEVICE_FEATURES: u64 = 0x10;
const DEVICE_FEATURES_SELECT: u64 = 0x14;
const QUEUE_SELECT: u64 = 0x30;
const QUEUE_SIZE_MAX: u64 = 0x34;
const QUEUE_SIZE: u64 = 0x38;
const QUEUE_READY: u64 = 0x44;
const QUEUE_NOTIFY: u64 = 0x50;
const INTERRUPT_STATUS: u64 = 0x60;
const INTERRUPT_ACK: u64 = 0x64;
const STATUS: u64 = 0x70;
/// The low and high words of each of the queue's three areas, at a stride of 16.
const QUEUE_AREAS: Range<u64> = 0x80..0xb0;
const SHARED_MEMORY_LENGTH: Range<u64> = 0xb0..0xb8;
const CONFIGURATION: u64 = 0x100;

const BLOCK_DEVICE: u32 = 2;
const USED_BUFFER: u32 = 1;

const HAS_SIZE_MAX: u64 = 1 << 1;
const HAS_SEG_MAX: u64 = 1 << 2;
const IS_READ_ONLY: u64 = 1 << 5;
const HAS_FLUSH: u64 = 1 << 9;
const IS_VERSION_1: u64 = 1 << 32;

const MAX_SEGMENT_SIZE: u32 = 1 << 16;
const MAX_SEGMENTS: u32 = 62;
/// A request with more bytes than this fails.
const MAX_REQUEST_SIZE: u64 = 8 << 20;

const HEADER_SIZE: usize = 16;
const READ: u32 = 0;
const WRITE: u32 = 1;
const FLUSH: u32 = 4;
const GET_ID: u32 = 8;
const SERIAL_NUMBER: &[u8; 20] = b"rvwmo-emu\0\0\0\0\0\0\0\0\0\0\0";

const OK: u8 = 0;
const IO_ERROR: u8 = 1;
const UNSUPPORTED: u8 = 2;

/// How long a request takes, in virtual nanoseconds.
const LATENCY: u64 = 5_000;

#[derive(Debug, thiserror::Error)]
pub enum DriveError {
    #[error(transparent)]
    Guest(#[from] Violation),
    #[error("{0}")]
    Host(#[from] io::Error),
}

/// What a request still has to put into the guest's buffers.
#[derive(Clone)]
enum Answer {
    Status(u8),
    /// From this offset on the disk.
    Data(u64),
    SerialNumber,
}

#[derive(Clone)]
struct Request {
    chain: Chain,
    answer: Answer,
    due: u64,
}

/// All that a reset clears.
#[derive(Clone, Default)]
struct State {
    status: u32,
    features_word: u32,
    selected_queue: u32,
    interrupts: u32,
    queue: Queue,
    is_notified: bool,
    requests: VecDeque<Request>,
}

#[derive(Clone)]
pub struct Drive {
    pub disk: Disk,
    state: State,
}

fn length(buffers: &[Range<u64>]) -> u64 {
    buffers.iter().map(|it| it.end - it.start).sum()
}

impl Drive {
    pub fn new(disk: Disk) -> Self {
        let state = State::default();
        Self { disk, state }
    }

    pub fn is_interrupting(&self) -> bool {
        self.state.interrupts != 0
    }

    /// When it next has work to do.
    pub fn deadline(&self) -> Option<u64> {
        let state = &self.state;
        (state.is_notified.then_some(0)).or(state.requests.front().map(|it| it.due))
    }

    pub fn load(&self, offset: u64, size: u8) -> u64 {
        if let Some(at) = offset.checked_sub(CONFIGURATION) {
            let limits = u128::from(MAX_SEGMENT_SIZE) | u128::from(MAX_SEGMENTS) << 32;
            let all = u128::from(self.disk.size() / SECTOR_SIZE) | limits << 64;
            let value = all.checked_shr(8 * at as u32).unwrap_or(0) as u64;
            return value & u64::MAX >> (64 - 8 * size);
        }
        let (state, has_queue) = (&self.state, self.state.selected_queue == 0);
        let features = (HAS_SIZE_MAX | HAS_SEG_MAX | HAS_FLUSH | IS_VERSION_1)
            + u64::from(self.disk.is_read_only()) * IS_READ_ONLY;
        u64::from(match offset {
            _ if size != 4 => 0,
            MAGIC => u32::from_le_bytes(*b"virt"),
            VERSION => 2,
            DEVICE_ID => BLOCK_DEVICE,
            // xv6 takes no other.
            VENDOR_ID => u32::from_le_bytes(*b"QEMU"),
            DEVICE_FEATURES if state.features_word < 2 => {
                (features >> (32 * state.features_word)) as u32
            }
            QUEUE_SIZE_MAX if has_queue => queue::MAX_SIZE,
            QUEUE_READY if has_queue => state.queue.is_ready.into(),
            INTERRUPT_STATUS => state.interrupts,
            STATUS => state.status,
            _ if SHARED_MEMORY_LENGTH.contains(&offset) => u32::MAX,
            _ => 0,
        })
    }

    pub fn store(&mut self, offset: u64, size: u8, value: u32) {
        let state = &mut self.state;
        let has_queue = state.selected_queue == 0;
        match offset {
            _ if size != 4 => {}
            DEVICE_FEATURES_SELECT => state.features_word = value,
            QUEUE_SELECT => state.selected_queue = value,
            QUEUE_SIZE if has_queue => state.queue.size = value,
            QUEUE_READY if has_queue => state.queue.is_ready = value != 0,
            QUEUE_NOTIFY => state.is_notified |= value == 0 && state.queue.is_ready,
            INTERRUPT_ACK => state.interrupts &= !value,
            STATUS if value == 0 => *state = State::default(),
            STATUS => state.status = value,
            _ if QUEUE_AREAS.contains(&offset) && offset % 16 < 8 && has_queue => {
                let area = &mut state.queue.areas[(offset - QUEUE_AREAS.start) as usize / 16];
                let shift = offset % 8 * 8;
                *area = *area & !(u64::from(u32::MAX) << shift) | u64::from(value) << shift;
            }
            _ => {}
        }
    }

    /// Does the work that is due.
    pub fn serve(&mut self, memory: &mut impl Dma, now: u64) -> Result<(), DriveError> {
        let mut looks = mem::take(&mut self.state.is_notified);
        while self.state.requests.front().is_some_and(|it| it.due <= now)
            && let Some(request) = self.state.requests.pop_front()
        {
            self.complete(memory, &request)?;
            looks = true;
        }
        while looks
            && self.state.queue.is_ready
            && let Some(chain) = self.state.queue.pop(memory)?
        {
            let (answer, due) = (self.begin(memory, &chain)?, now.saturating_add(LATENCY));
            (self.state.requests).push_back(Request { chain, answer, due });
        }
        Ok(())
    }

    fn begin(&mut self, memory: &impl Dma, chain: &Chain) -> Result<Answer, DriveError> {
        let (sent, room) = (length(&chain.readable), length(&chain.writable));
        if sent < HEADER_SIZE as u64 || room == 0 {
            return Err(Violation::Chain(chain.head, "lacks its header or its status").into());
        } else if sent + room > MAX_REQUEST_SIZE {
            return Ok(Answer::Status(IO_ERROR));
        }
        let mut bytes = Vec::new();
        for buffer in &chain.readable {
            let start = bytes.len();
            bytes.resize(start + (buffer.end - buffer.start) as usize, 0);
            queue::read(memory, buffer.start, &mut bytes[start..])?;
        }
        let (header, data) = bytes.split_first_chunk().expect("its length was checked");
        let header = u128::from_le_bytes(*header);
        let offset = ((header >> 64) as u64).saturating_mul(SECTOR_SIZE);
        let fits = |size: u64| {
            size.is_multiple_of(SECTOR_SIZE) && offset.saturating_add(size) <= self.disk.size()
        };
        Ok(match header as u32 {
            READ if fits(room - 1) => Answer::Data(offset),
            WRITE if fits(data.len() as u64) && !self.disk.is_read_only() => {
                self.disk.write(offset, data)?;
                Answer::Status(OK)
            }
            READ | WRITE => Answer::Status(IO_ERROR),
            FLUSH => Answer::Status(OK),
            GET_ID => Answer::SerialNumber,
            _ => Answer::Status(UNSUPPORTED),
        })
    }

    /// Writes the data, the status and the used ring, in this order.
    fn complete(&mut self, memory: &mut impl Dma, request: &Request) -> Result<(), DriveError> {
        let Chain { head, writable, .. } = &request.chain;
        let room = length(writable) as usize - 1;
        let (data, status) = match request.answer {
            Answer::Status(status) => (Vec::new(), status),
            Answer::SerialNumber => (SERIAL_NUMBER[..room.min(SERIAL_NUMBER.len())].into(), OK),
            Answer::Data(offset) => {
                let mut data = vec![0; room];
                self.disk.read(offset, &mut data)?;
                (data, OK)
            }
        };
        let mut rest = &data[..];
        for buffer in writable {
            let (now, later) = rest.split_at(rest.len().min((buffer.end - buffer.start) as usize));
            queue::write(memory, buffer.start, now)?;
            rest = later;
        }
        let end = writable.last().map_or(0, |buffer| buffer.end - 1);
        queue::write(memory, end, &[status])?;
        let is_wanted = (self.state.queue).push(memory, *head, data.len() as u32 + 1)?;
        self.state.interrupts |= u32::from(is_wanted) * USED_BUFFER;
        Ok(())
    }
}
