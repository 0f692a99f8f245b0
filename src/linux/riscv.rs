//! The calls that ask about extensions, or switch them on.

use super::call::{Call, Reply};
use super::errno::*;
use crate::isa::CACHE_BLOCK;
use crate::isa::Extension::{self, *};

/// The bits of `RISCV_HWPROBE_KEY_IMA_EXT_0` that each extension sets, for itself and its parts.
#[rustfmt::skip]
const PROBED: [(Extension, &[u32]); 28] = [
    (D, &[0]), (C, &[1, 43]), (V, &[2, 37, 38, 39, 40, 41]), (Zba, &[3]), (Zbb, &[4]), (Zbs, &[5]),
    (Zicboz, &[6]), (Zkt, &[16]), (Zvbb, &[17, 19]), (Zvkt, &[26]), (Zfhmin, &[28]),
    (Zihintntl, &[29]), (Zvfhmin, &[31]), (Zfa, &[32]), (Zacas, &[34]), (Zicond, &[35]),
    (Zihintpause, &[36]), (Zimop, &[42]), (Zcb, &[44]), (Zcmop, &[47]), (Zawrs, &[48]),
    (Supm, &[49]), (Zicsr, &[50, 51]), (Zicbom, &[55]), (A, &[56, 57]), (Zabha, &[58]),
    (Zalasr, &[59]), (Zicbop, &[60]),
];
const ZCD: u32 = 45;

/// Where the options of `PR_SET_TAGGED_ADDR_CTRL` hold the number of ignored bits.
const TAG_BITS_SHIFT: u32 = 24;

impl Call<'_> {
    pub fn riscv_hwprobe(
        &mut self,
        pairs: u64,
        count: u64,
        _set_size: u64,
        _cpus: u64,
        flags: u32,
    ) -> Reply {
        const MISALIGNED_FAST: u64 = 3;
        require(flags == 0, EINVAL)?;
        let isa = self.core.settings().isa;
        let present = PROBED.iter().filter(|(extension, _)| isa.has(*extension));
        let extensions = (present.flat_map(|(_, bits)| *bits))
            .fold(u64::from(isa.has(C) && isa.has(D)) << ZCD, |all, bit| {
                all | 1 << bit
            });
        let block = |extension| u64::from(isa.has(extension)) * u64::from(CACHE_BLOCK);
        for index in 0..count {
            let address = pairs.wrapping_add(16 * index);
            let key: u64 = self.get(address)?;
            let pair = match key {
                // The vendor, architecture and implementation ids.
                0..=2 => [key, 0],
                3 => [key, (isa.has(M) && isa.has(A)).into()],
                4 => [key, extensions],
                5 | 9 => [key, MISALIGNED_FAST],
                10 if isa.has(V) => [key, MISALIGNED_FAST],
                6 => [key, block(Zicboz)],
                12 => [key, block(Zicbom)],
                15 => [key, block(Zicbop)],
                _ => [u64::MAX, 0],
            };
            self.put(address, pair)?;
        }
        Ok(0)
    }

    /// The options of `prctl` that are RISC-V's own.
    pub fn riscv_prctl(&mut self, option: u32, argument: u64) -> Reply {
        const SET_TAGGING: u32 = 55;
        const GET_TAGGING: u32 = 56;
        const SET_VECTORS: u32 = 69;
        const GET_VECTORS: u32 = 70;
        const SET_FLUSH_CONTEXT: u32 = 71;
        const VECTORS_OFF: u64 = 1;
        const VECTORS_ON: u64 = 2;
        let isa = self.core.settings().isa;
        let hart = &mut self.core.harts[self.hart];
        match option {
            SET_TAGGING if isa.has(Supm) => {
                // System calls take tagged addresses whether or not bit 0 asks for that.
                require(
                    argument & !(0x7f << TAG_BITS_SHIFT | 1) == 0 && argument != 1,
                    EINVAL,
                )?;
                let enough = [0, 7, 16]
                    .into_iter()
                    .find(|&it| u64::from(it) >= argument >> TAG_BITS_SHIFT);
                hart.tag_bits = enough.ok_or(EINVAL)?;
                Ok(0)
            }
            GET_TAGGING if isa.has(Supm) => {
                Ok(u64::from(hart.tag_bits) << TAG_BITS_SHIFT | u64::from(hart.tag_bits != 0))
            }
            SET_VECTORS if isa.has(V) && argument < 32 => {
                require(argument & 3 != VECTORS_OFF, EPERM)?;
                Ok(0)
            }
            GET_VECTORS if isa.has(V) => Ok(VECTORS_ON),
            // A thread's `fence.i` always holds when it moves to another hart.
            SET_FLUSH_CONTEXT if argument <= 1 => Ok(0),
            _ => Err(EINVAL.into()),
        }
    }
}
