#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rvwmo_emu::fuzz::drive(data));
