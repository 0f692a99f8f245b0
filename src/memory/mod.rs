//! Guest RAM and its snapshots, who may use each page directly, and the TLB that caches that.

mod image;
mod ownership;
mod ram;
mod tlb;
mod undo;

pub use image::RamImage;
pub use ownership::{Handover, Ownership, Revoked};
pub use ram::Ram;
pub use tlb::{CODE_ENTRIES, CODE_PAGE_STRIDE, CodeEntry, Column, Tlb, TlbTables};
pub use undo::{DirectStore, UNDO_STORES, UndoLog};

pub const PAGE_SIZE: u64 = 4096;

/// The index of a page of RAM.
pub type Frame = usize;

/// The address of the page that holds `address`.
pub fn page_of(address: u64) -> u64 {
    address & !(PAGE_SIZE - 1)
}

/// The frame that holds this offset into RAM.
pub fn frame_of(offset: usize) -> Frame {
    offset / PAGE_SIZE as usize
}
