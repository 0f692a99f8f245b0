//! A multi-hart RISC-V RV64GC emulator whose memory reorders accesses as RVWMO permits.

mod elf;
mod text;

mod check;
mod event;
mod float;
mod hart;
mod isa;
mod source;
mod rvwmo;
