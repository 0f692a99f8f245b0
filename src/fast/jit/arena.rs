//! One mapping for all host code and the data that it reads, so that each is near the other.
//!
//! No part of it is ever writable and executable at once.

use super::host;
use crate::fast::cache::MAX_PAGES;
use crate::fast::{PageId, Undo};
use crate::memory::CODE_PAGE_STRIDE;
use memmap2::{MmapOptions, MmapRaw};
use std::io;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// When this much code has been made, all of it is dropped.
pub const CODE_BYTES: usize = 128 << 20;
pub const CODE_ALIGNMENT: usize = 64;

/// The code starts with the way out of translated code, at 0, and the way in.
pub const GATEWAY_BYTES: usize = 256;
pub const WAY_IN: usize = 128;

/// Each block has a cost, a doubleword.
pub const COSTS: usize = 1 << 21;
pub const FIRST_COST: usize = CODE_BYTES;

/// Each decoded page has a table for each kind of [`Undo`]. For every halfword that gives where its
/// code starts, so that 0, for none, leads out.
pub const FIRST_TABLE: usize = FIRST_COST + 8 * COSTS;
pub const TABLE_BYTES: usize = CODE_PAGE_STRIDE as usize / 2;

const BYTES: usize = FIRST_TABLE + MAX_PAGES * 2 * TABLE_BYTES;

/// A multiple of any host's page that has a back end.
const HOST_PAGE: usize = 4096;

pub struct Arena(MmapRaw);

impl Arena {
    pub fn new() -> io::Result<Self> {
        let mapping = MmapOptions::new().len(BYTES).no_reserve_swap().map_anon()?;
        let arena = Self(mapping.into());
        arena.write_code(0, &host::gateway())?;
        Ok(arena)
    }

    pub fn address(&self) -> usize {
        self.0.as_mut_ptr().expose_provenance()
    }

    /// No code of this arena may be running.
    pub fn write_code(&self, at: usize, code: &[u8]) -> io::Result<()> {
        assert!(at + code.len() <= CODE_BYTES);
        let (first, end) = (at / HOST_PAGE * HOST_PAGE, at + code.len());
        let protect = |rights: i32| {
            // SAFETY: the pages are part of our mapping, and no reference points into them.
            match unsafe {
                libc::mprotect(self.0.as_mut_ptr().add(first).cast(), end - first, rights)
            } {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        };
        protect(libc::PROT_READ | libc::PROT_WRITE)?;
        // SAFETY: the range has been checked, and is now writable.
        unsafe {
            (self.0.as_mut_ptr().add(at)).copy_from_nonoverlapping(code.as_ptr(), code.len())
        };
        protect(libc::PROT_READ | libc::PROT_EXEC)
    }

    #[inline(always)]
    pub fn cost(&self, number: usize) -> &AtomicU64 {
        assert!(number < COSTS);
        // SAFETY: it is aligned, within the mapping, and always writable.
        unsafe { AtomicU64::from_ptr(self.0.as_mut_ptr().add(FIRST_COST + 8 * number).cast()) }
    }

    /// Where a page's table is.
    pub fn table(page: PageId, undo: Undo) -> usize {
        FIRST_TABLE + (2 * page as usize + undo as usize) * TABLE_BYTES
    }

    /// What a table holds for this offset into its page.
    #[inline(always)]
    pub fn entry_point(&self, table: usize, offset: u16) -> &AtomicU32 {
        let at = table + usize::from(offset / 2) * 4;
        assert!((FIRST_TABLE..BYTES).contains(&at) && at.is_multiple_of(4));
        // SAFETY: as for a cost.
        unsafe { AtomicU32::from_ptr(self.0.as_mut_ptr().add(at).cast()) }
    }
}
