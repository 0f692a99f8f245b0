//! A multi-hart RISC-V RV64GC emulator whose memory reorders accesses as RVWMO permits.

mod elf;
mod text;

mod bare;
mod check;
mod devices;
mod event;
mod fast;
mod float;
mod gdb;
mod hart;
mod isa;
mod linux;
mod machine;
mod memory;
mod rvwmo;
mod sched;
mod source;
mod rvwmo;
mod source;
mod trace;
