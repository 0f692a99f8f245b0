//! What OpenSBI expects of the stage before it.

use super::privileged::Mode;

/// What `fw_dynamic` expects `a2` to point at.
pub fn dynamic_info(next_stage: u64) -> impl Iterator<Item = u8> {
    let magic = u32::from_le_bytes(*b"OSBI").into();
    let (version, mode, options, boot_hart) = (2, Mode::Supervisor as u64, 0, 0);
    let fields = [magic, version, next_stage, mode, options, boot_hart];
    fields.into_iter().flat_map(u64::to_le_bytes)
}
