//! Flat RAM that the host allocates page by page, and that a campaign resets by its dirty pages.

use super::{Frame, PAGE_SIZE, frame_of};
use memmap2::{MmapMut, MmapOptions};
use rustc_hash::FxHashMap;
use std::io;

const PAGE: usize = PAGE_SIZE as usize;

/// The frame may hold something other than zeros.
const USED: u8 = 1;
/// The frame has been written since the snapshot.
const DIRTY: u8 = 2;

pub struct Ram {
    base: u64,
    bytes: MmapMut,
    flags: Vec<u8>,
    /// No frame from this one on has been used.
    frames_used: usize,
    snapshot: Option<Snapshot>,
}

/// RAM as it was, for the frames that any run has written since.
#[derive(Default)]
struct Snapshot {
    /// `None` stands for zeros.
    saved: FxHashMap<Frame, Option<Box<[u8]>>>,
    dirty: Vec<Frame>,
}

impl Ram {
    /// `size` is rounded up to whole pages.
    pub fn new(base: u64, size: u64) -> io::Result<Self> {
        let frames = usize::try_from(size.div_ceil(PAGE_SIZE)).map_err(io::Error::other)?;
        let length = frames.checked_mul(PAGE).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self {
            base,
            bytes: MmapOptions::new()
                .len(length)
                .no_reserve_swap()
                .map_anon()?,
            flags: vec![0; frames],
            frames_used: 0,
            snapshot: None,
        })
    }

    /// Where `length` bytes at `physical` lie within RAM, if they do.
    #[inline]
    pub fn find(&self, physical: u64, length: usize) -> Option<usize> {
        let offset = usize::try_from(physical.checked_sub(self.base)?).ok()?;
        (offset.checked_add(length)? <= self.bytes.len()).then_some(offset)
    }

    /// The offset of an address that [`Self::find`] has accepted.
    #[inline]
    pub fn offset(&self, physical: u64) -> usize {
        (physical - self.base) as usize
    }

    pub fn physical(&self, offset: usize) -> u64 {
        self.base + offset as u64
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// For the fast interpreter, which only writes frames that have been [`Self::touch`]ed.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    pub fn page(&self, frame: Frame) -> &[u8] {
        &self.bytes[frame * PAGE..][..PAGE]
    }

    /// The aligned doubleword that holds `offset`.
    #[inline]
    pub fn word(&self, offset: usize) -> u64 {
        let mut word = [0; 8];
        word.copy_from_slice(&self.bytes[offset & !7..][..8]);
        u64::from_le_bytes(word)
    }

    #[inline]
    pub fn set_word(&mut self, offset: usize, value: u64) {
        self.touch(frame_of(offset));
        self.bytes[offset & !7..][..8].copy_from_slice(&value.to_le_bytes());
    }

    /// Replaces a frame by `contents` and zeros. An unused frame that stays zero costs nothing.
    pub fn fill(&mut self, frame: Frame, contents: &[u8]) {
        if contents.is_empty() && self.flags[frame] & USED == 0 {
            return;
        }
        self.touch(frame);
        let (head, tail) = self.bytes[frame * PAGE..][..PAGE].split_at_mut(contents.len());
        head.copy_from_slice(contents);
        tail.fill(0);
    }

    /// Must precede a run's first write to the frame.
    #[inline]
    pub fn touch(&mut self, frame: Frame) {
        if self.flags[frame] & DIRTY == 0 {
            self.save(frame);
        }
    }

    #[cold]
    fn save(&mut self, frame: Frame) {
        let used = self.flags[frame] & USED != 0;
        self.flags[frame] = USED | DIRTY;
        self.frames_used = self.frames_used.max(frame + 1);
        if let Some(snapshot) = &mut self.snapshot {
            let page = &self.bytes[frame * PAGE..][..PAGE];
            let saved = snapshot.saved.entry(frame);
            saved.or_insert_with(|| used.then(|| page.into()));
            snapshot.dirty.push(frame);
        }
    }

    /// Makes the present contents the ones that [`Self::restore`] brings back.
    pub fn take_snapshot(&mut self) {
        for flags in self.flags[..self.frames_used]
            .iter_mut()
            .filter(|flags| **flags & DIRTY != 0)
        {
            *flags = USED;
        }
        self.snapshot = Some(Snapshot::default());
    }

    /// Goes back to the snapshot. `changing` sees each frame, with its contents, just before.
    pub fn restore(&mut self, mut changing: impl FnMut(Frame, &[u8])) {
        let Some(snapshot) = &mut self.snapshot else {
            return;
        };
        for frame in snapshot.dirty.drain(..) {
            let page = &mut self.bytes[frame * PAGE..][..PAGE];
            changing(frame, page);
            self.flags[frame] = match snapshot.saved.get(&frame) {
                Some(Some(saved)) => {
                    page.copy_from_slice(saved);
                    USED
                }
                _ => {
                    page.fill(0);
                    0
                }
            };
        }
    }
}
