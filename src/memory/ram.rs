//! Flat RAM that the host allocates page by page, and that goes to any snapshot by its changes.

use super::image::{CHUNK, RamImage};
use super::{Frame, PAGE_SIZE, frame_of};
use memmap2::{MmapMut, MmapOptions};
use std::io;

const PAGE: usize = PAGE_SIZE as usize;

/// With this many pages, a guest's first snapshot is shared through a file instead of copied.
const SHARED_FILE_PAGES: usize = 4096;

/// A small guest uses a little of each end of RAM. Beyond this much, the host may use huge pages.
#[cfg(target_os = "linux")]
const SMALL_PAGES: usize = 32 << 20;

pub struct Ram {
    base: u64,
    bytes: MmapMut,
    /// The latest snapshot taken or restored. Only the dirty frames differ from it.
    image: RamImage,
    dirty: Vec<Frame>,
    is_dirty: Vec<bool>,
}

impl Ram {
    /// `size` is rounded up to whole pages.
    pub fn new(base: u64, size: u64) -> io::Result<Self> {
        let frames = usize::try_from(size.div_ceil(PAGE_SIZE)).map_err(io::Error::other)?;
        let length = frames.checked_mul(PAGE).ok_or(io::ErrorKind::OutOfMemory)?;
        let bytes = MmapOptions::new()
            .len(length)
            .no_reserve_swap()
            .map_anon()?;
        // A host without huge pages refuses, and is only slower.
        #[cfg(target_os = "linux")]
        if let Some(middle) = length.checked_sub(2 * SMALL_PAGES) {
            (bytes.advise_range(memmap2::Advice::HugePage, SMALL_PAGES, middle)).ok();
        }
        Ok(Self {
            base,
            bytes,
            image: RamImage::default(),
            dirty: Vec::new(),
            is_dirty: vec![false; frames],
        })
    }

    /// RAM that can be restored to `image`, and to all other snapshots of its guest.
    pub fn for_image(base: u64, size: u64, image: &RamImage) -> io::Result<Self> {
        let mut ram = Self::new(base, size)?;
        ram.image = image.map_file(&mut ram.bytes)?;
        Ok(ram)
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

    /// The bytes must lie within one frame.
    pub fn write(&mut self, offset: usize, data: &[u8]) {
        self.touch(frame_of(offset));
        self.bytes[offset..][..data.len()].copy_from_slice(data);
    }

    /// Replaces a frame by `contents` and zeros. An unused frame that stays zero costs nothing.
    pub fn fill(&mut self, frame: Frame, contents: &[u8]) {
        if contents.is_empty() && !self.is_dirty[frame] && self.image.page(frame).is_none() {
            return;
        }
        self.touch(frame);
        let (head, tail) = self.bytes[frame * PAGE..][..PAGE].split_at_mut(contents.len());
        head.copy_from_slice(contents);
        tail.fill(0);
    }

    /// Must precede the first write to the frame since a snapshot was taken or restored.
    #[inline]
    pub fn touch(&mut self, frame: Frame) {
        if !std::mem::replace(&mut self.is_dirty[frame], true) {
            self.dirty.push(frame);
        }
    }

    #[inline]
    pub fn is_dirty(&self, frame: Frame) -> bool {
        self.is_dirty[frame]
    }

    /// How much a snapshot would copy now.
    pub fn dirty_bytes(&self) -> u64 {
        self.dirty.len() as u64 * PAGE_SIZE
    }

    /// Before the first snapshot, moves a large guest's pages where other jobs can map them.
    pub fn share(&mut self) -> io::Result<()> {
        if self.dirty.len() < SHARED_FILE_PAGES {
            return Ok(());
        }
        self.dirty.sort_unstable();
        let is_dense = |frames: &&[Frame]| {
            frames.len() >= CHUNK / 2 && (frames[0] / CHUNK + 1) * CHUNK <= self.is_dirty.len()
        };
        let by_chunk = self.dirty.chunk_by(|a, b| a / CHUNK == b / CHUNK);
        let chunks = by_chunk.filter(is_dense).map(|frames| frames[0] / CHUNK);
        self.image = RamImage::from_chunks(&mut self.bytes, chunks)?;
        self.dirty.retain(|&frame| {
            self.is_dirty[frame] = self.image.page(frame).is_none();
            self.is_dirty[frame]
        });
        Ok(())
    }

    /// No frame is dirty afterwards.
    pub fn snapshot(&mut self) -> RamImage {
        for frame in self.dirty.drain(..) {
            self.is_dirty[frame] = false;
            (self.image).set_page(frame, &self.bytes[frame * PAGE..][..PAGE]);
        }
        self.image.clone()
    }

    /// Takes on a snapshot's contents. `changing` sees each frame that may change, just before.
    pub fn restore(&mut self, image: &RamImage, mut changing: impl FnMut(Frame, &[u8])) {
        assert!(self.image.has_file_of(image), "a snapshot of another guest");
        for frame in self.image.differences(image) {
            self.touch(frame);
        }
        for frame in self.dirty.drain(..) {
            self.is_dirty[frame] = false;
            let page = &mut self.bytes[frame * PAGE..][..PAGE];
            changing(frame, page);
            match image.page(frame) {
                Some(contents) => page.copy_from_slice(contents),
                None => page.fill(0),
            }
        }
        self.image = image.clone();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    #[test]
    fn any_job_restores_any_snapshot_whether_or_not_a_file_is_shared() {
        const FRAMES: usize = SHARED_FILE_PAGES + 3 * CHUNK + 5;
        let firsts = |ram: &Ram| Vec::from_iter((0..FRAMES).map(|frame| ram.word(frame * PAGE)));
        let rng = &mut ChaCha8Rng::seed_from_u64(1);
        for used in [100, SHARED_FILE_PAGES + 9] {
            let size = (FRAMES * PAGE) as u64;
            let mut ram = Ram::new(0, size).unwrap();
            (0..used).for_each(|frame| ram.set_word(frame * PAGE, rng.random()));
            let before = firsts(&ram);
            ram.share().unwrap();
            assert_eq!(ram.dirty.len(), if used == 100 { 100 } else { 9 });
            let mut snapshots = vec![(ram.snapshot(), before)];
            let mut jobs = [Ram::for_image(0, size, &snapshots[0].0).unwrap(), ram];
            for _ in 0..40 {
                let ram = &mut jobs[rng.random_range(0..2)];
                let (image, expected) = &snapshots[rng.random_range(0..snapshots.len())];
                ram.restore(image, |_, _| {});
                assert_eq!(&firsts(ram), expected);
                ram.fill(rng.random_range(0..FRAMES), &[]);
                (0..20)
                    .for_each(|_| ram.set_word(rng.random_range(0..FRAMES) * PAGE, rng.random()));
                if rng.random() {
                    let next = ram.snapshot();
                    assert!(next.bytes_beyond(image) <= 22 * PAGE_SIZE);
                    snapshots.push((next, firsts(ram)));
                }
            }
        }
    }
}
