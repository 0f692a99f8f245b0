//! The contents of RAM at one moment. Images share the pages that they have in common.
//!
//! The first image of a large guest goes into a file in memory, which every job maps privately, so
//! that the host copies only the pages that a job writes.
#![allow(unsafe_code)]

use super::{Frame, PAGE_SIZE};
use memmap2::{Mmap, MmapMut};
use rustc_hash::FxHashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

const PAGE: usize = PAGE_SIZE as usize;

/// Frames are shared and mapped in chunks of this many, a multiple of any host's page.
pub(super) const CHUNK: usize = 64;
const CHUNK_BYTES: usize = CHUNK * PAGE;

type Chunk = [Option<Arc<[u8]>>; CHUNK];

#[derive(Clone, Default)]
pub struct RamImage {
    file: Option<Arc<SharedFile>>,
    /// The pages that differ from the file, or from zeros where that has none.
    chunks: Arc<FxHashMap<usize, Arc<Chunk>>>,
}

/// Some chunks of RAM, each at its own offset. Nothing writes the file once it is made.
struct SharedFile {
    file: File,
    contents: Mmap,
    /// Sorted runs of chunks.
    runs: Vec<Range<usize>>,
}

impl RamImage {
    /// Moves these chunks of `ram`, given in order, into a file that `ram` then maps.
    pub(super) fn from_chunks(
        ram: &mut MmapMut,
        chunks: impl Iterator<Item = usize>,
    ) -> io::Result<Self> {
        let (file, mut runs) = (memory_file()?, Vec::<Range<usize>>::new());
        file.set_len(ram.len() as u64)?;
        for chunk in chunks {
            let start = chunk * CHUNK_BYTES;
            file.write_all_at(&ram[start..][..CHUNK_BYTES], start as u64)?;
            map_privately(ram, &file, &(chunk..chunk + 1))?;
            match runs.last_mut() {
                Some(run) if run.end == chunk => run.end += 1,
                _ => runs.push(chunk..chunk + 1),
            }
        }
        // SAFETY: the file has no name, and is never written or resized from here on.
        let contents = unsafe { Mmap::map(&file) }?;
        Ok(Self {
            file: Some(Arc::new(SharedFile {
                file,
                contents,
                runs,
            })),
            chunks: Arc::default(),
        })
    }

    /// Maps the image's file into RAM that is all zeros. Returns the image that RAM then holds.
    pub(super) fn map_file(&self, ram: &mut MmapMut) -> io::Result<Self> {
        if let Some(shared) = &self.file {
            (shared.runs.iter()).try_for_each(|run| map_privately(ram, &shared.file, run))?;
        }
        Ok(Self {
            file: self.file.clone(),
            chunks: Arc::default(),
        })
    }

    pub(super) fn has_file_of(&self, other: &Self) -> bool {
        self.file.as_ref().map(Arc::as_ptr) == other.file.as_ref().map(Arc::as_ptr)
    }

    /// `None` stands for zeros.
    pub(super) fn page(&self, frame: Frame) -> Option<&[u8]> {
        let own = self.chunks.get(&(frame / CHUNK));
        own.and_then(|chunk| chunk[frame % CHUNK].as_deref())
            .or_else(|| {
                let shared = self.file.as_ref()?;
                let run = shared.runs.partition_point(|run| run.end <= frame / CHUNK);
                let is_there = shared.runs.get(run)?.start <= frame / CHUNK;
                is_there.then(|| &shared.contents[frame * PAGE..][..PAGE])
            })
    }

    pub(super) fn set_page(&mut self, frame: Frame, contents: &[u8]) {
        let chunk = Arc::make_mut(&mut self.chunks).entry(frame / CHUNK);
        let chunk = chunk.or_insert_with(|| Arc::new([const { None }; CHUNK]));
        Arc::make_mut(chunk)[frame % CHUNK] = Some(contents.into());
    }

    /// The frames whose pages the two images do not share.
    pub(super) fn differences(&self, other: &Self) -> Vec<Frame> {
        let mut frames = Vec::new();
        if Arc::ptr_eq(&self.chunks, &other.chunks) {
            return frames;
        }
        let only_there = (other.chunks.keys()).filter(|number| !self.chunks.contains_key(number));
        for number in self.chunks.keys().chain(only_there) {
            let chunks = [self, other].map(|image| image.chunks.get(number));
            if chunks[0].map(Arc::as_ptr) != chunks[1].map(Arc::as_ptr) {
                let pages = |at: usize| chunks.map(|it| Some(it?[at].as_ref()?.as_ptr()));
                let differing = (0..CHUNK).filter(|&at| pages(at)[0] != pages(at)[1]);
                frames.extend(differing.map(|at| number * CHUNK + at));
            }
        }
        frames
    }

    /// The host memory that this image takes beyond an earlier one of the same run.
    pub fn bytes_beyond(&self, earlier: &Self) -> u64 {
        self.differences(earlier).len() as u64 * PAGE_SIZE + 16 * self.chunks.len() as u64
    }
}

/// Replaces these chunks of `ram` by copy-on-write views of the same part of `file`.
fn map_privately(ram: &mut MmapMut, file: &File, chunks: &Range<usize>) -> io::Result<()> {
    let start = chunks.start * CHUNK_BYTES;
    let part = &mut ram[start..chunks.end * CHUNK_BYTES];
    let flags = libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE;
    // SAFETY: the part lies within a mapping that we borrow exclusively, on the host's page
    // boundaries. It stays readable and writable, and the file is as long as RAM.
    let mapped = unsafe {
        libc::mmap(
            part.as_mut_ptr().cast(),
            part.len(),
            libc::PROT_READ | libc::PROT_WRITE,
            flags,
            file.as_raw_fd(),
            start as libc::off_t,
        )
    };
    match mapped == libc::MAP_FAILED {
        true => Err(io::Error::last_os_error()),
        false => Ok(()),
    }
}

#[cfg(target_os = "linux")]
fn memory_file() -> io::Result<File> {
    use std::os::fd::FromRawFd;
    // SAFETY: the name is a C string.
    match unsafe { libc::memfd_create(c"guest RAM".as_ptr(), libc::MFD_CLOEXEC) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, and ours alone.
        descriptor => Ok(unsafe { File::from_raw_fd(descriptor) }),
    }
}

#[cfg(not(target_os = "linux"))]
fn memory_file() -> io::Result<File> {
    tempfile::tempfile()
}
