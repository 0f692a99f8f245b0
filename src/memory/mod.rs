//! Guest RAM, who is using each part of it, and the caches that let a hart reach it quickly.

mod ram;
mod sharing;
mod tlb;
mod words;

pub use ram::Ram;
pub use sharing::{Revoked, Sharing};
pub use tlb::Tlb;
pub use words::{Contact, Words};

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
