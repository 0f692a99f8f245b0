//! What the process can learn about itself and the machine. None of it comes from the host.

use super::{Tid, USER};
use crate::hart::Intent;
use crate::isa::Extension;
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::mm::STACK_SIZE;
use crate::linux::time::{Clock, SECOND};

/// The hard limit on descriptors.
const MAX_DESCRIPTORS: u64 = 65_536;
const RLIMIT_STACK: u32 = 3;
const RLIMIT_CORE: u32 = 4;
const RLIMIT_NOFILE: u32 = 7;

impl Call<'_> {
    pub fn uname(&mut self, address: u64) -> Reply {
        let fields = ["Linux", "rvwmo-emu", "6.6.0", "#1 SMP", "riscv64", "(none)"];
        let padded: String = fields.map(|field| format!("{field:\0<65}")).concat();
        self.write_bytes(address, padded.as_bytes())?;
        Ok(0)
    }

    pub fn sysinfo(&mut self, address: u64) -> Reply {
        let total = self.kernel.process.options.memory;
        let mut words = [0; 14];
        words[0] = self.now(Clock::Monotonic) / SECOND;
        words[4..6].copy_from_slice(&[total, total.saturating_sub(self.kernel.space.resident())]);
        words[10] = self.kernel.threads.count() as u64;
        words[13] = 1;
        self.write_words(address, &words)?;
        Ok(0)
    }

    /// There is one user, and -1 leaves an id as it is.
    pub fn setresuid(&mut self, real: u32, effective: u32, saved: u32) -> Reply {
        require(
            [real, effective, saved]
                .iter()
                .all(|id| matches!(*id, USER | u32::MAX)),
            EPERM,
        )?;
        Ok(0)
    }

    pub fn setreuid(&mut self, real: u32, effective: u32) -> Reply {
        self.setresuid(real, effective, USER)
    }

    pub fn setuid(&mut self, user: u32) -> Reply {
        self.setresuid(user, user, user)
    }

    pub fn getresuid(&mut self, real: u64, effective: u64, saved: u64) -> Reply {
        for address in [real, effective, saved] {
            self.write_u32(address, USER)?;
        }
        Ok(0)
    }

    pub fn getrlimit(&mut self, resource: u32, address: u64) -> Reply {
        require(address != 0, EFAULT)?;
        self.prlimit64(0, resource, 0, address)
    }

    pub fn setrlimit(&mut self, resource: u32, address: u64) -> Reply {
        require(address != 0, EFAULT)?;
        self.prlimit64(0, resource, address, 0)
    }

    /// Limits are remembered, but only that on descriptors is enforced.
    pub fn prlimit64(&mut self, pid: Tid, resource: u32, new: u64, old: u64) -> Reply {
        require(resource < 16, EINVAL)?;
        self.target(pid)?;
        let current = match (
            self.kernel.limits.iter().find(|limit| limit.0 == resource),
            resource,
        ) {
            (Some(&(_, set)), _) => set,
            (None, RLIMIT_STACK) => [STACK_SIZE, u64::MAX],
            (None, RLIMIT_CORE) => [0, u64::MAX],
            (None, RLIMIT_NOFILE) => [self.kernel.files.limit, MAX_DESCRIPTORS],
            (None, _) => [u64::MAX; 2],
        };
        if new != 0 {
            let [soft, hard] = self.read_words(new)?;
            require(soft <= hard, EINVAL)?;
            require(hard <= current[1], EPERM)?;
            self.kernel.limits.retain(|limit| limit.0 != resource);
            self.kernel.limits.push((resource, [soft, hard]));
            if resource == RLIMIT_NOFILE {
                self.kernel.files.limit = soft;
            }
        }
        self.write_words_if_wanted(old, &current)?;
        Ok(0)
    }

    pub fn getrusage(&mut self, who: i32, address: u64) -> Reply {
        let nanos = match who {
            0 => self.now(Clock::Process),
            1 => self.now(Clock::Thread(self.tid)),
            -1 => 0,
            _ => return Err(EINVAL.into()),
        };
        let mut words = [0; 18];
        words[..2].copy_from_slice(&[nanos / SECOND, nanos % SECOND / 1000]);
        words[4] = self.kernel.space.resident() >> 10;
        self.write_words(address, &words)?;
        Ok(0)
    }

    /// `count` bytes of the guest's stream of the seed.
    pub fn random_bytes(&mut self, count: usize) -> Vec<u8> {
        let words = std::iter::repeat_with(|| self.core.random().to_le_bytes());
        words.flatten().take(count).collect()
    }

    pub fn getrandom(&mut self, address: u64, length: u64, flags: u32) -> Reply {
        const NON_BLOCKING: u32 = 1;
        const MAX_LENGTH: u64 = (32 << 20) - 1;
        require(flags < 8, EINVAL)?;
        // Every glibc program asks for this key as it starts. Making it wait for the seed would
        // put all of its start-up into every run of a campaign.
        let is_malloc_key = length == 8 && flags == NON_BLOCKING && self.kernel.expects_malloc_key;
        let bytes = if is_malloc_key && !self.core.is_seeded() {
            0x6a09_e667_f3bc_c908_u64.to_le_bytes().to_vec()
        } else {
            self.require_seed()?;
            let usable = self.accessible(address, length.min(MAX_LENGTH) as usize, Intent::Store);
            require(usable > 0 || length == 0, EFAULT)?;
            self.random_bytes(usable)
        };
        self.kernel.expects_malloc_key = false;
        self.write_bytes(address, &bytes)?;
        Ok(bytes.len() as u64)
    }

    pub fn riscv_hwprobe(
        &mut self,
        pairs: u64,
        count: u64,
        _set_size: u64,
        _cpus: u64,
        flags: u32,
    ) -> Reply {
        use Extension::*;
        const BITS: [(Extension, u32); 9] = [
            (D, 0),
            (C, 1),
            (Zba, 3),
            (Zbb, 4),
            (Zbs, 5),
            (Zicond, 35),
            (Zihintpause, 36),
            (Zawrs, 48),
            (Zabha, 58),
        ];
        const MISALIGNED_FAST: u64 = 3;
        require(flags == 0, EINVAL)?;
        let isa = self.core.settings().isa;
        for index in 0..count {
            let address = pairs.wrapping_add(16 * index);
            let [key] = self.read_words(address)?;
            let pair = match key {
                // The vendor, architecture and implementation ids.
                0..=2 => [key, 0],
                3 => [key, (isa.has(M) && isa.has(A)).into()],
                4 => [
                    key,
                    BITS.iter()
                        .map(|&(extension, bit)| u64::from(isa.has(extension)) << bit)
                        .sum(),
                ],
                5 | 9 => [key, MISALIGNED_FAST],
                _ => [u64::MAX, 0],
            };
            self.write_words(address, &pair)?;
        }
        Ok(0)
    }
}
