//! Starting, ending and placing threads.

use super::{Registers, Thread, Tid, all_harts};
use crate::isa::Reg;
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::order::Channel;
use crate::linux::table;
use crate::machine::End;

const MAX_THREADS: usize = 16_384;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct CloneFlags: u64 {
        const VM = 0x100;
        const SIGHAND = 0x800;
        const THREAD = 0x1_0000;
        const SET_TLS = 0x8_0000;
        const PARENT_SET_TID = 0x10_0000;
        const CHILD_CLEAR_TID = 0x20_0000;
        const CHILD_SET_TID = 0x100_0000;
    }
}

impl Call<'_> {
    pub fn clone(
        &mut self,
        flags: u64,
        stack: u64,
        parent_tid: u64,
        tls: u64,
        child_tid: u64,
    ) -> Reply {
        let flags = CloneFlags::from_bits_retain(flags);
        if !flags.contains(CloneFlags::THREAD) {
            return table::no_other_process();
        }
        require(flags.contains(CloneFlags::VM | CloneFlags::SIGHAND), EINVAL)?;
        require(self.kernel.threads.count() < MAX_THREADS, EAGAIN)?;
        self.require_seed()?;
        let tid = self.kernel.threads.next_tid();
        self.core.fence(self.hart);
        for (flag, address) in [
            (CloneFlags::PARENT_SET_TID, parent_tid),
            (CloneFlags::CHILD_SET_TID, child_tid),
        ] {
            if flags.contains(flag) {
                // Linux ignores a bad pointer here.
                let _ = self.write_u32(address, tid);
            }
        }
        let mut registers = Registers::of(&self.core.harts[self.hart]);
        registers.pc = registers.pc.wrapping_add(4);
        registers.values[Reg::A0.index()] = 0;
        if stack != 0 {
            registers.values[Reg::SP.index()] = stack;
        }
        if flags.contains(CloneFlags::SET_TLS) {
            registers.values[Reg::x(4).index()] = tls;
        }
        let parent = self.thread();
        let mut child = Thread::new(registers, parent.affinity);
        (child.name, child.signals.mask) = (parent.name, parent.signals.mask);
        if flags.contains(CloneFlags::CHILD_CLEAR_TID) {
            child.clear_child_tid = child_tid;
        }
        self.release(Channel::Thread(tid));
        self.kernel.threads.start(self.core, child);
        Channel::Thread(tid).emit(self.core, tid, false);
        Ok(tid.into())
    }

    pub fn exit(&mut self, status: u32) -> Reply {
        if self.kernel.threads.count() == 1 {
            return self.exit_group(status);
        }
        self.core.fence(self.hart);
        // A damaged list ends the walk, as in Linux.
        let _ = self.abandon_robust_futexes();
        self.abandon_futex_locks();
        let address = self.thread().clear_child_tid;
        if address != 0 && self.read_u32(address).is_ok() {
            self.release(Channel::Futex(address));
            if self.write_u32(address, 0).is_ok() {
                self.wake_futex(address, 1, u32::MAX);
            }
        }
        self.kernel.threads.remove(self.core, self.hart);
        self.kernel.wake_signal_takers(self.core);
        Err(Stop::NoReturn)
    }

    pub fn exit_group(&mut self, status: u32) -> Reply {
        Err(self
            .kernel
            .finish(self.core, End::Exit(status as u8))
            .into())
    }

    pub fn set_tid_address(&mut self, address: u64) -> Reply {
        self.thread_mut().clear_child_tid = address;
        self.gettid()
    }

    pub fn gettid(&mut self) -> Reply {
        Ok(self.tid.into())
    }

    pub fn sched_yield(&mut self) -> Reply {
        self.core.fence(self.hart);
        self.spend_polling_time();
        self.complete(0);
        self.core.yield_hart(self.hart);
        self.kernel.threads.offer(self.core, self.hart);
        Err(Stop::Returned)
    }

    /// The thread that a `pid` argument names, where 0 is the caller.
    pub fn target(&self, tid: Tid) -> Result<Tid, Errno> {
        match tid {
            0 => Ok(self.tid),
            _ => self.kernel.threads.find(tid).map(|_| tid).ok_or(ESRCH),
        }
    }

    pub fn sched_setaffinity(&mut self, tid: Tid, size: u32, mask: u64) -> Reply {
        let mut bytes = [0; 8];
        self.read_bytes(mask, &mut bytes[..size.min(8) as usize])?;
        let tid = self.target(tid)?;
        let affinity = u64::from_le_bytes(bytes) & all_harts(self.core.harts.len());
        require(affinity != 0, EINVAL)?;
        self.complete(0);
        self.kernel.threads.set_affinity(self.core, tid, affinity);
        Err(Stop::Returned)
    }

    pub fn sched_getaffinity(&mut self, tid: Tid, size: u32, mask: u64) -> Reply {
        require(size >= 8 && size.is_multiple_of(8), EINVAL)?;
        let affinity = self.kernel.threads.get(self.target(tid)?).affinity;
        self.write_words(mask, &[affinity])?;
        Ok(8)
    }

    pub fn getcpu(&mut self, cpu: u64, node: u64) -> Reply {
        for (address, value) in [(cpu, self.hart as u32), (node, 0)] {
            if address != 0 {
                self.write_u32(address, value)?;
            }
        }
        Ok(0)
    }

    /// Real-time policies need a privilege that the guest lacks.
    pub fn sched_setscheduler(&mut self, tid: Tid, policy: u32) -> Reply {
        self.target(tid)?;
        require(self.sched_get_priority_max(policy)? == 0, EPERM)?;
        Ok(0)
    }

    pub fn sched_getparam(&mut self, tid: Tid, parameters: u64) -> Reply {
        self.target(tid)?;
        self.write_u32(parameters, 0)?;
        Ok(0)
    }

    pub fn sched_get_priority_max(&mut self, policy: u32) -> Reply {
        Ok(self.sched_get_priority_min(policy)? * 99)
    }

    pub fn sched_get_priority_min(&mut self, policy: u32) -> Reply {
        match policy {
            // `SCHED_FIFO` and `SCHED_RR`.
            1 | 2 => Ok(1),
            0 | 3 | 5 | 6 => Ok(0),
            _ => Err(EINVAL.into()),
        }
    }

    pub fn prctl(&mut self, option: u32, argument: u64) -> Reply {
        const SET_NAME: u32 = 15;
        const GET_NAME: u32 = 16;
        const SET_DUMPABLE: u32 = 4;
        const SET_TIMER_SLACK: u32 = 29;
        match option {
            SET_NAME => {
                let name = self.read_path(argument)?;
                self.thread_mut()
                    .set_name(name.as_os_str().as_encoded_bytes());
            }
            GET_NAME => self.write_bytes(argument, &{ self.thread().name })?,
            SET_DUMPABLE | SET_TIMER_SLACK => {}
            _ => return Err(EINVAL.into()),
        }
        Ok(0)
    }
}
