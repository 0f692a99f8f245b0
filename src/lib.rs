//! A multi-hart RISC-V RV64GC emulator whose memory reorders accesses as RVWMO permits.

mod bare;
mod check;
mod devices;
mod elf;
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
mod text;
mod trace;
