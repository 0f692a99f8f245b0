//! Files that are mapped into memory, and the cache of their pages.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::pages::{self, Entry, Frame, PageTable};
use super::{Area, Fault, PAGE};
use crate::allowance::Layout;
use crate::elf::Elf;
use crate::linux::call::Call;
use crate::linux::errno::{EFAULT, Errno};
use crate::linux::fs::{Content, FileSystem, Identity, Inode, MAX_OFFSET};
use crate::linux::kernel::Kernel;
use crate::machine::Core;
use crate::site::Site;

/// Larger libraries run, but we do not read their symbols.
const MAX_LIBRARY_SIZE: u64 = 1 << 30;
const MAX_CODE_FILES: usize = 128;
const WHOLE_FILE: Range<u64> = 0..MAX_OFFSET + 1;

/// One mapping's file. What is worked out about it serves every run that shares the mapping.
pub struct MappedFile {
    pub path: Arc<Path>,
    pub content: Content,
    pub identity: Identity,
    /// Whether a shared mapping of it may be writable.
    pub writable: bool,
    pub trusted: OnceLock<Layout>,
    elf: OnceLock<Option<Arc<Elf>>>,
    first_site: OnceLock<Option<Site>>,
}

impl MappedFile {
    pub fn new(path: Arc<Path>, content: Content, identity: Identity, writable: bool) -> Arc<Self> {
        Arc::new(Self {
            path,
            content,
            identity,
            writable,
            trusted: OnceLock::new(),
            elf: OnceLock::new(),
            first_site: OnceLock::new(),
        })
    }

    pub fn first_site(&self, fs: &FileSystem) -> Option<Site> {
        *(self.first_site).get_or_init(|| Some(Site::of_file(self.elf(fs)?.bytes())))
    }

    pub fn elf(&self, fs: &FileSystem) -> Option<&Arc<Elf>> {
        let parse = || {
            if let Content::Program(elf) = &self.content {
                return Some(elf.clone());
            }
            let bytes = fs.read_all(&self.content, MAX_LIBRARY_SIZE).ok()?;
            Elf::parse(&self.path, bytes).ok().map(Arc::new)
        };
        self.elf.get_or_init(parse).as_ref()
    }
}

/// Programs and libraries that have not changed since they were last mapped, so that each is read
/// and studied once however many processes load it. The flag tells a program from a library.
#[derive(Clone, Default)]
pub struct CodeFiles(Arc<BTreeMap<(Identity, bool), Arc<MappedFile>>>);

impl CodeFiles {
    pub fn get(
        &self,
        identity: Identity,
        is_program: bool,
        path: &Path,
    ) -> Option<Arc<MappedFile>> {
        let file = self.0.get(&(identity, is_program))?;
        (*file.path == *path).then(|| file.clone())
    }

    pub fn add(&mut self, identity: Identity, is_program: bool, file: &Arc<MappedFile>) {
        if self.0.len() < MAX_CODE_FILES {
            Arc::make_mut(&mut self.0).insert((identity, is_program), file.clone());
        }
    }

    pub fn forget(&mut self, identity: Identity) {
        for key in [(identity, false), (identity, true)] {
            if self.0.contains_key(&key) {
                Arc::make_mut(&mut self.0).remove(&key);
            }
        }
    }
}

#[derive(Clone, Default)]
struct CachedFile {
    /// By offset. A marked page may have been stored to, and then it holds the truth.
    pages: PageTable,
    /// Where to write the marked pages back.
    writable: Option<Content>,
}

/// The pages that all mappings of a file have in common, in every process.
#[derive(Clone, Default)]
pub struct PageCache(BTreeMap<Identity, CachedFile>);

impl PageCache {
    pub fn get(&self, area: &Area, address: u64) -> Option<Frame> {
        let (file, offset) = area.file_at(address)?;
        // A page that ends in `.bss` is not the file's.
        (offset - offset % PAGE + PAGE <= area.backing.as_ref()?.zero_from).then_some(())?;
        Some(self.0.get(&file.identity)?.pages.get(offset)?.frame())
    }

    pub fn get_or_load(
        &mut self,
        area: &Area,
        address: u64,
        stores: bool,
        load: impl FnOnce() -> Result<Frame, Fault>,
    ) -> Result<Frame, Fault> {
        let (file, offset) = area.file_at(address).ok_or(Fault::Unmapped)?;
        let cached = self.0.entry(file.identity).or_default();
        let known = cached.pages.get(offset);
        let mut entry = match known {
            Some(entry) => entry,
            None => Entry::new(load()?),
        };
        if stores && !matches!(file.content, Content::Zeros(_)) {
            entry = entry.marked();
            cached.writable.get_or_insert_with(|| file.content.clone());
        }
        if known != Some(entry) {
            cached.pages.set(offset, entry);
        }
        Ok(entry.frame())
    }

    fn within(
        &self,
        identity: Identity,
        offsets: Range<u64>,
    ) -> impl Iterator<Item = (u64, Entry)> {
        let pages = self.0.get(&identity).map(|file| file.pages.within(offsets));
        pages.into_iter().flatten()
    }

    /// The cached pages that an area shows, unless it has copied them.
    pub fn shown_by(&self, area: &Area) -> impl Iterator<Item = (u64, Entry)> {
        let part = area.cached_part().into_iter();
        part.flat_map(|(identity, offsets)| self.within(identity, offsets))
    }

    /// Whether a shared mapping has stored to the file.
    pub fn is_dirty(&self, identity: Identity) -> bool {
        (self.0.get(&identity)).is_some_and(|file| file.writable.is_some())
    }
}

impl Kernel {
    /// Copies the cached pages that may have changed to their files: of one file, or of all.
    pub fn write_back(&mut self, core: &Core, only: Option<Identity>) -> Result<(), Errno> {
        let mut bytes = [0; PAGE as usize];
        for (&identity, cached) in &self.memory.cache.0 {
            let Some(content) = &cached.writable else {
                continue;
            };
            if only.is_some_and(|only| only != identity) {
                continue;
            }
            self.memory.code_files.forget(identity);
            let size = self.fs.status(content)?.size;
            for (offset, entry) in cached.pages.within(0..size.next_multiple_of(PAGE)) {
                if entry.is_marked() && core.peek(pages::physical(entry.frame()), &mut bytes) {
                    let length = (size - offset).min(PAGE) as usize;
                    self.fs.write_at(content, offset, &bytes[..length])?;
                }
            }
        }
        Ok(())
    }

    fn drop_cached_pages(&mut self, identity: Identity, offsets: Range<u64>) {
        if let Some(cached) = self.memory.cache.0.get_mut(&identity) {
            for (_, entry) in cached.pages.take(offsets) {
                self.memory.frames.release(entry.frame());
            }
        }
    }

    /// Writes back and frees the cached pages of a file, if nothing maps it any more.
    pub fn release_mapped(&mut self, core: &Core, identity: Identity) -> Result<(), Errno> {
        let shows = |area: &Area| area.cached_part().is_some_and(|part| part.0 == identity);
        if !self.memory.cache.0.contains_key(&identity)
            || self.memory.all_areas().any(shows)
            || self.ipc.holds(identity)
        {
            return Ok(());
        }
        let written = self.write_back(core, Some(identity));
        self.drop_cached_pages(identity, WHOLE_FILE);
        self.memory.cache.0.remove(&identity);
        written
    }
}

impl Call<'_> {
    /// Lets go of the files of areas that have been removed.
    pub fn release_files_of<'a>(
        &mut self,
        areas: impl Iterator<Item = &'a Area>,
    ) -> Result<(), Errno> {
        let mut written = Ok(());
        for (identity, _) in areas.filter_map(Area::cached_part) {
            written = written.and(self.kernel.release_mapped(self.core, identity));
        }
        self.collect_files();
        written
    }

    /// Where cached pages hold part of these bytes of a file: physical address, and range of bytes.
    fn cached_parts(
        &self,
        identity: Identity,
        offset: u64,
        length: u64,
    ) -> Vec<(u64, Range<usize>)> {
        let end = offset + length;
        let whole = offset - offset % PAGE..end.next_multiple_of(PAGE);
        let pages = self.kernel.memory.cache.within(identity, whole);
        let parts = pages.map(|(start, entry)| {
            let (from, to) = (start.max(offset), end.min(start + PAGE));
            (
                pages::physical(entry.frame()) + from - start,
                (from - offset) as usize..(to - offset) as usize,
            )
        });
        parts.collect()
    }

    /// Reads a regular file, with what the guest stored through shared mappings.
    pub fn read_file(
        &mut self,
        file: &Inode,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Errno> {
        let count = self.kernel.fs.read_at(&file.content, offset, buffer)?;
        if self.kernel.memory.cache.is_dirty(file.identity) {
            for (physical, part) in self.cached_parts(file.identity, offset, count as u64) {
                self.core.host_read(self.hart, physical, &mut buffer[part]);
            }
        }
        Ok(count)
    }

    /// Writes a regular file and its mappings.
    pub fn write_file(&mut self, file: &Inode, offset: u64, bytes: &[u8]) -> Result<(), Errno> {
        self.kernel.fs.write_at(&file.content, offset, bytes)?;
        self.kernel.memory.code_files.forget(file.identity);
        for (physical, part) in self.cached_parts(file.identity, offset, bytes.len() as u64) {
            self.core.host_write(self.hart, physical, &bytes[part]);
        }
        Ok(())
    }

    /// Makes a file's cached pages forget these bytes.
    fn clear_cached(&mut self, identity: Identity, bytes: Range<u64>) {
        let first = bytes.start.next_multiple_of(PAGE).min(bytes.end);
        let whole = first..(bytes.end - bytes.end % PAGE).max(first);
        for edge in [bytes.start..whole.start, whole.end..bytes.end] {
            for (physical, part) in self.cached_parts(identity, edge.start, edge.end - edge.start) {
                (self.core).host_write(self.hart, physical, &vec![0; part.len()]);
            }
        }
        self.kernel.memory.code_files.forget(identity);
        let cache = &self.kernel.memory.cache;
        if !whole.is_empty() && cache.within(identity, whole.clone()).next().is_some() {
            self.revoke_everywhere();
            self.kernel.drop_cached_pages(identity, whole);
            self.kernel.memory.frames.recycle();
        }
    }

    /// Makes mappings forget everything but the first `kept` bytes of a file.
    pub fn file_resized(&mut self, identity: Identity, kept: u64) {
        self.clear_cached(identity, kept..WHOLE_FILE.end);
    }

    /// Makes these bytes of a file zero, without changing its size.
    pub fn punch_hole(&mut self, file: &Inode, bytes: Range<u64>) -> Result<(), Errno> {
        const STEP: u64 = 1 << 20;
        let end = bytes.end.min(self.kernel.fs.status(&file.content)?.size);
        if !matches!(file.content, Content::Zeros(_)) {
            for offset in (bytes.start..end).step_by(STEP as usize) {
                let zeros = vec![0; STEP.min(end - offset) as usize];
                self.kernel.fs.write_at(&file.content, offset, &zeros)?;
            }
        }
        self.clear_cached(file.identity, bytes);
        Ok(())
    }

    /// The shared object that is mapped at `address` and the offset into it, unless it is private.
    pub fn shared_place(&self, address: u64) -> Result<Option<(Identity, u64)>, Errno> {
        let area = self.space().areas.find(address);
        let area = area
            .filter(|area| !area.protection.is_empty())
            .ok_or(EFAULT)?;
        let place = area
            .file_at(address)
            .filter(|_| area.is(super::AreaFlags::SHARED));
        Ok(place.map(|(file, offset)| (file.identity, offset)))
    }

    /// Where this process has that place mapped.
    pub fn address_of(&self, identity: Identity, offset: u64) -> Option<u64> {
        self.space().areas.iter().find_map(|area| {
            let (shown, offsets) = area.cached_part()?;
            (shown == identity && offsets.contains(&offset))
                .then(|| area.range.start + (offset - offsets.start))
        })
    }
}
