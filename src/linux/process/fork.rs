//! `clone` and `clone3`, for threads and for processes.

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::{
    FIRST_PID, Life, MAX_PROCESSES, MAX_THREADS, PID_LIMIT, Pid, Process, Resource, Usage,
};
use crate::isa::Reg;
use crate::linux::call::{Call, Reply};
use crate::linux::errno::*;
use crate::linux::io::{Object, OpenFlags};
use crate::linux::kernel::Kernel;
use crate::linux::mm::{PAGE, SpaceId};
use crate::linux::order::Channel;
use crate::linux::task::{Registers, Tid, Wait};

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct CloneFlags: u64 {
        const EXIT_SIGNAL = 0xff;
        const VM = 0x100;
        const FILES = 0x400;
        const SIGHAND = 0x800;
        const PIDFD = 0x1000;
        const VFORK = 0x4000;
        const PARENT = 0x8000;
        const THREAD = 0x1_0000;
        const SET_TLS = 0x8_0000;
        const PARENT_SET_TID = 0x10_0000;
        const CHILD_CLEAR_TID = 0x20_0000;
        const CHILD_SET_TID = 0x100_0000;
        const NAMESPACES = 0x7e02_0000;
        const CLEAR_SIGHAND = 1 << 32;
    }
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct CloneArgs {
    flags: u64,
    pidfd: u64,
    child_tid: u64,
    parent_tid: u64,
    exit_signal: u64,
    stack: u64,
    stack_size: u64,
    tls: u64,
    set_tid: u64,
    set_tid_size: u64,
    cgroup: u64,
}

impl Kernel {
    /// An id that no thread, process, group or session has.
    fn new_id(&mut self) -> Tid {
        loop {
            self.last_id = ((self.last_id + 1) % PID_LIMIT).max(FIRST_PID + 1);
            let id = self.last_id;
            let has = |(&pid, it): (&Pid, &Process)| [pid, it.group, it.session].contains(&id);
            if self.threads.find(id).is_none() && !self.processes.iter().any(has) {
                return id;
            }
        }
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
        let flags = CloneFlags::from_bits_retain(flags as u32 as u64);
        require(
            !flags.contains(CloneFlags::PIDFD | CloneFlags::PARENT_SET_TID),
            EINVAL,
        )?;
        self.start_child(CloneArgs {
            flags: (flags - CloneFlags::EXIT_SIGNAL).bits(),
            exit_signal: (flags & CloneFlags::EXIT_SIGNAL).bits(),
            pidfd: parent_tid,
            parent_tid,
            child_tid,
            stack,
            tls,
            ..CloneArgs::new_zeroed()
        })
    }

    pub fn clone3(&mut self, address: u64, size: u64) -> Reply {
        const FIRST_SIZE: u64 = 64;
        if let Some(reply) = self.resume_vfork() {
            return reply;
        }
        require(size >= FIRST_SIZE, EINVAL)?;
        require(size <= PAGE, E2BIG)?;
        let mut bytes = self.read_vector(address, size as usize)?;
        bytes.resize(PAGE as usize, 0);
        let (arguments, rest) = CloneArgs::read_from_prefix(&bytes).map_err(|_| EINVAL)?;
        require(rest.iter().all(|&byte| byte == 0), E2BIG)?;
        let known =
            arguments.flags >> 33 == 0 && arguments.flags & CloneFlags::EXIT_SIGNAL.bits() == 0;
        require(
            known && (arguments.stack == 0) == (arguments.stack_size == 0),
            EINVAL,
        )?;
        require(arguments.set_tid_size == 0, EPERM)?;
        self.start_child(arguments)
    }

    /// The reply of a `vfork` that has already made its child.
    fn resume_vfork(&mut self) -> Option<Reply> {
        let Wait::Vfork(child) = self.resumed.as_ref()?.wait else {
            return None;
        };
        if (self.kernel.processes.get(&child)).is_some_and(|child| child.borrows_space) {
            return Some(self.sleep(Wait::Vfork(child), None));
        }
        self.acquire(Channel::Process(child));
        Some(Ok(child.into()))
    }

    fn check_clone(&self, flags: CloneFlags, exit_signal: u64) -> Result<(), Errno> {
        let needs = |flag, other| !flags.contains(flag) || flags.contains(other);
        let is_thread = flags.contains(CloneFlags::THREAD);
        require(
            needs(CloneFlags::THREAD, CloneFlags::SIGHAND)
                && needs(CloneFlags::SIGHAND, CloneFlags::VM)
                && !(is_thread && flags.intersects(CloneFlags::PIDFD | CloneFlags::VFORK))
                && exit_signal <= 64,
            EINVAL,
        )?;
        require(!flags.intersects(CloneFlags::NAMESPACES), EPERM)?;
        let most = self
            .process()
            .limit(Resource::Processes)
            .min(MAX_THREADS as u64);
        require((self.kernel.threads.count() as u64) < most, EAGAIN)?;
        require(
            is_thread || self.kernel.processes.len() < MAX_PROCESSES,
            EAGAIN,
        )
    }

    fn start_child(&mut self, arguments: CloneArgs) -> Reply {
        if let Some(reply) = self.resume_vfork() {
            return reply;
        }
        let flags = CloneFlags::from_bits_retain(arguments.flags);
        self.check_clone(flags, arguments.exit_signal)?;
        if flags.contains(CloneFlags::PIDFD) {
            self.free_descriptor(0)?;
            self.put(arguments.pidfd, -1_i32)?;
        }
        self.require_seed()?;
        let tid = self.kernel.new_id();
        self.core.fence(self.hart);
        let space = match flags.contains(CloneFlags::VM) {
            true => self.space_id(),
            false => self.fork_space(tid),
        };
        let pid = if flags.contains(CloneFlags::THREAD) {
            self.process_mut().threads += 1;
            self.kernel.census.threads += 1;
            self.pid
        } else {
            self.add_process(tid, space, flags, arguments.exit_signal as u8);
            tid
        };
        // Linux ignores a bad pointer to an id.
        if flags.contains(CloneFlags::PARENT_SET_TID) {
            let _ = self.put(arguments.parent_tid, tid);
        }
        if flags.contains(CloneFlags::PIDFD) {
            let mode = OpenFlags::READ_WRITE | OpenFlags::CLOSE_ON_EXEC;
            let fd = self.open_nameless(Object::Process(pid), mode, "pidfd");
            let _ = fd.and_then(|fd| self.put(arguments.pidfd, fd as u32));
        }
        if flags.contains(CloneFlags::CHILD_SET_TID) {
            self.set_child_tid(space, arguments.child_tid, tid);
        }

        let mut registers = Registers::of(&self.core.harts[self.hart]);
        registers.pc = registers.pc.wrapping_add(4);
        registers.values[Reg::A0.index()] = 0;
        if arguments.stack != 0 {
            registers.values[Reg::SP.index()] = arguments.stack.wrapping_add(arguments.stack_size);
        }
        if flags.contains(CloneFlags::SET_TLS) {
            registers.values[Reg::x(4).index()] = arguments.tls;
        }
        let mut child = self.thread().child(pid, space, registers);
        if flags.contains(CloneFlags::CHILD_CLEAR_TID) {
            child.clear_child_tid = arguments.child_tid;
        }
        self.kernel.note_company(self.core);
        self.release(Channel::Thread(tid));
        self.kernel.threads.start(self.core, tid, child);
        Channel::Thread(tid).emit(self.core, tid, false);
        match flags.contains(CloneFlags::VFORK) {
            true => self.sleep(Wait::Vfork(pid), None),
            false => Ok(tid.into()),
        }
    }

    fn set_child_tid(&mut self, space: SpaceId, address: u64, tid: Tid) {
        if space == self.space_id() {
            let _ = self.put(address, tid);
        } else {
            let kernel = &mut *self.kernel;
            (kernel.memory).poke_unused(self.core, &kernel.fs, space, self.hart, address, tid);
        }
    }

    fn add_process(&mut self, pid: Pid, space: SpaceId, flags: CloneFlags, exit_signal: u8) {
        self.lock(Channel::Processes);
        self.lock(Channel::Descriptors(self.process().table));
        let parent = self.process().clone();
        let is_sibling = flags.contains(CloneFlags::PARENT);
        let child = Process {
            parent: if is_sibling { parent.parent } else { self.pid },
            exit_signal: if is_sibling {
                parent.exit_signal
            } else {
                exit_signal
            },
            space,
            table: match flags.contains(CloneFlags::FILES) {
                true => parent.table,
                false => self.kernel.files.copy_table(parent.table),
            },
            signals: parent
                .signals
                .inherited(!flags.contains(CloneFlags::CLEAR_SIGHAND)),
            life: Life::Running,
            threads: 1,
            unreported: None,
            death_signal: 0,
            borrows_space: flags.contains(CloneFlags::VFORK),
            has_executed: false,
            adopts_orphans: false,
            used: Usage::default(),
            children_used: Usage::default(),
            started: self.core.nanos(),
            ..parent
        };
        self.kernel.processes.insert(pid, child);
        self.kernel.has_forked = true;
    }

    /// Namespaces need a privilege that the guest lacks.
    pub fn unshare(&mut self, flags: u64) -> Reply {
        const FS: u64 = 0x200;
        const SYSVSEM: u64 = 0x4_0000;
        const NEW_TIME: u64 = 0x80;
        require(
            flags & (CloneFlags::NAMESPACES.bits() | NEW_TIME) == 0,
            EPERM,
        )?;
        let is_alone = self.process().threads == 1;
        require(
            flags == 0 || is_alone && flags & !(FS | SYSVSEM | CloneFlags::FILES.bits()) == 0,
            EINVAL,
        )?;
        if flags & CloneFlags::FILES.bits() != 0 {
            self.unshare_descriptors();
        }
        Ok(0)
    }
}
