//! What a process can learn about the machine and its user. None of it comes from the host.

use zerocopy::{Immutable, IntoBytes};

use super::call::{Call, Reply};
use super::errno::*;
use super::task::USER;
use super::time::{Clock, SECOND};
use crate::hart::Intent;

pub const HOST_NAME: &str = "rvwmo-emu";
pub const RELEASE: &str = "6.6.0";

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct SysInfo {
    uptime: u64,
    loads: [u64; 3],
    total_ram: u64,
    free_ram: u64,
    shared_buffer_and_swap: [u64; 4],
    /// A 16-bit field and its padding.
    threads: u64,
    high_memory: [u64; 2],
    /// A 32-bit field and its padding.
    unit: u64,
}

impl Call<'_> {
    pub fn uname(&mut self, address: u64) -> Reply {
        let fields = [
            "Linux",
            HOST_NAME,
            self.kernel.options.release(),
            "#1 SMP",
            "riscv64",
            "(none)",
        ];
        let padded: String = fields.map(|field| format!("{field:\0<65}")).concat();
        self.write_bytes(address, padded.as_bytes())?;
        Ok(0)
    }

    pub fn sysinfo(&mut self, address: u64) -> Reply {
        let total_ram = self.kernel.options.memory;
        let info = SysInfo {
            uptime: self.now(Clock::Monotonic) / SECOND,
            total_ram,
            free_ram: total_ram.saturating_sub(self.kernel.memory.resident()),
            threads: self.kernel.threads.count() as u64,
            unit: 1,
            ..SysInfo::default()
        };
        self.put(address, info)?;
        Ok(0)
    }

    /// The user is in one group.
    pub fn getgroups(&mut self, size: i32, list: u64) -> Reply {
        require(size >= 0, EINVAL)?;
        if size > 0 {
            self.put(list, USER)?;
        }
        Ok(1)
    }

    /// The user has no capabilities.
    pub fn capget(&mut self, header: u64, data: u64) -> Reply {
        const VERSIONS: [u32; 3] = [0x1998_0330, 0x2007_1026, 0x2008_0522];
        match VERSIONS
            .iter()
            .position(|&known| Ok(known) == self.get(header))
        {
            Some(0) => self.put_if_wanted(data, [0_u32; 3])?,
            Some(_) => self.put_if_wanted(data, [0_u32; 6])?,
            None => {
                self.put(header, VERSIONS[2])?;
                require(data == 0, EINVAL)?;
            }
        }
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
            self.put(address, USER)?;
        }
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
}
