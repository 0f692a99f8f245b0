//! Files that are mapped into memory.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::pages::{self, Frame};
use super::{PAGE, USER_TOP};
use crate::allowance::Layout;
use crate::elf::Elf;
use crate::linux::call::Call;
use crate::linux::errno::Errno;
use crate::linux::fs::{Content, FileSystem, Identity};
use crate::linux::kernel::Kernel;
use crate::machine::Core;

/// Larger libraries run, but we do not read their symbols.
const MAX_LIBRARY_SIZE: u64 = 1 << 30;

/// One mapping's file. What is worked out about it serves every run that shares the mapping.
pub struct MappedFile {
    pub path: Arc<Path>,
    pub content: Content,
    pub identity: Identity,
    /// Whether a shared mapping of it may be writable.
    pub writable: bool,
    pub trusted: OnceLock<Layout>,
    elf: OnceLock<Option<Arc<Elf>>>,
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
        })
    }

    pub fn elf(&self, fs: &FileSystem) -> Option<&Arc<Elf>> {
        let parse = || {
            if let Content::Program(elf) = &self.content {
                return Some(elf.clone());
            }
            let size = fs.status(&self.content).ok()?.size;
            let mut bytes = (size <= MAX_LIBRARY_SIZE).then(|| vec![0; size as usize])?;
            fs.read_at(&self.content, 0, &mut bytes).ok()?;
            Elf::parse(&self.path, bytes).ok().map(Arc::new)
        };
        self.elf.get_or_init(parse).as_ref()
    }
}

/// A page that all shared mappings of a file have in common.
#[derive(Clone)]
pub struct SharedPage {
    pub frame: Frame,
    /// Where to write the page back, once the guest may have stored to it.
    pub dirty: Option<Content>,
}

/// Shared pages by file and offset. While one exists it, and not the file, holds the truth.
pub type SharedPages = BTreeMap<(Identity, u64), SharedPage>;

impl Kernel {
    /// Copies the shared pages that may have changed to their files: of one file, or of all.
    pub fn write_back(&mut self, core: &Core, only: Option<Identity>) -> Result<(), Errno> {
        let mut bytes = [0; PAGE as usize];
        for (&(identity, offset), page) in &self.space.shared {
            if let Some(content) = &page.dirty
                && only.is_none_or(|only| only == identity)
            {
                let length = self
                    .fs
                    .status(content)?
                    .size
                    .saturating_sub(offset)
                    .min(PAGE) as usize;
                if length > 0 && core.peek(pages::physical(page.frame), &mut bytes) {
                    self.fs.write_at(content, offset, &bytes[..length])?;
                }
            }
        }
        Ok(())
    }
}

impl Call<'_> {
    /// Where shared pages hold part of these bytes of a file: physical address, and range of bytes.
    fn shared_parts(
        &self,
        content: &Content,
        offset: u64,
        length: u64,
    ) -> Result<Vec<(u64, std::ops::Range<usize>)>, Errno> {
        let shared = &self.kernel.space.shared;
        if shared.is_empty() {
            return Ok(Vec::new());
        }
        let identity = self.kernel.fs.status(content)?.identity;
        let end = offset + length;
        let pages = shared.range((identity, offset - offset % PAGE)..(identity, end));
        let parts = pages.map(|(&(_, start), page)| {
            let (from, to) = (start.max(offset), end.min(start + PAGE));
            (
                pages::physical(page.frame) + from - start,
                (from - offset) as usize..(to - offset) as usize,
            )
        });
        Ok(parts.collect())
    }

    /// Reads a regular file, with what the guest stored through shared mappings.
    pub fn read_file(
        &mut self,
        content: &Content,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Errno> {
        let count = self.kernel.fs.read_at(content, offset, buffer)?;
        for (physical, part) in self.shared_parts(content, offset, count as u64)? {
            self.core.host_read(self.hart, physical, &mut buffer[part]);
        }
        Ok(count)
    }

    /// Writes a regular file and its shared mappings.
    pub fn write_file(
        &mut self,
        content: &Content,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), Errno> {
        self.kernel.fs.write_at(content, offset, bytes)?;
        for (physical, part) in self.shared_parts(content, offset, bytes.len() as u64)? {
            self.core.host_write(self.hart, physical, &bytes[part]);
        }
        Ok(())
    }

    /// Makes shared mappings forget everything but the first `kept` bytes of a file.
    pub fn file_resized(&mut self, content: &Content, kept: u64) -> Result<(), Errno> {
        let whole_pages = kept.next_multiple_of(PAGE);
        for (physical, part) in self.shared_parts(content, kept, whole_pages - kept)? {
            self.core
                .host_write(self.hart, physical, &vec![0; part.len()]);
        }
        let identity = self.kernel.fs.status(content)?.identity;
        let lost = (identity, whole_pages)..(identity, u64::MAX);
        if self
            .kernel
            .space
            .shared
            .range(lost.clone())
            .next()
            .is_some()
        {
            self.shoot_down(&(0..USER_TOP));
            self.kernel
                .space
                .drop_shared_pages(|key| lost.contains(key));
        }
        Ok(())
    }
}
