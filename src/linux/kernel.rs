//! The kernel's state, and the ways in which the machine enters it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Options;
use super::call::Call;
use super::fs::FileSystem;
use super::io::OpenFiles;
use super::ipc::Ipc;
use super::mm::{Area, Fault, Memory, PAGE};
use super::net::Network;
use super::process::{FIRST_PID, PastThreads, Pid, Process};
use super::report::Crash;
use super::signal::{Info, SIGBUS, SIGILL, SIGKILL, SIGSEGV, SIGTRAP};
use super::task::{State, Thread, Threads, Tid};
use super::time::Timers;
use crate::elf::Image;
use crate::event::HartId;
use crate::hart::{Cause, Exception, Intent};
use crate::isa::{Class, CsrAccess, Inst, Op};
use crate::machine::{Census, CodeRegion, Core, End, GuestProcess, Mapping, Platform};

/// The whole system. It is a plain value: clones share nothing that either can change.
#[derive(Clone)]
pub struct Kernel {
    pub options: Arc<Options>,
    pub memory: Memory,
    pub fs: FileSystem,
    pub files: OpenFiles,
    pub network: Network,
    pub ipc: Ipc,
    /// With those that have ended and wait for their parent.
    pub processes: BTreeMap<Pid, Process>,
    pub threads: Threads,
    pub past_threads: PastThreads,
    /// Whether there has been more than one process.
    pub has_forked: bool,
    pub census: Census,
    /// The latest id given to a thread or a process.
    pub last_id: Tid,
    pub timers: Timers,
    /// Counts the signals sent. While it is 0 no thread has one to act on.
    pub signals_sent: u64,
    /// The latest crashes of processes other than the first.
    pub crashes: Vec<Arc<Crash>>,
    /// Whether glibc's malloc may still be about to ask for its random key.
    pub expects_malloc_key: bool,
    /// Why the latest translation failed.
    fault: Fault,
}

impl Kernel {
    /// A system with no process yet.
    pub fn new(core: &Core, options: &Options, fs: FileSystem) -> Self {
        Self {
            options: Arc::new(options.clone()),
            memory: Memory::new(options.memory),
            fs,
            files: OpenFiles::default(),
            network: Network::default(),
            ipc: Ipc::default(),
            processes: BTreeMap::new(),
            threads: Threads::new(core.harts.len()),
            past_threads: PastThreads::default(),
            has_forked: false,
            census: Census::default(),
            last_id: FIRST_PID,
            timers: Timers::default(),
            signals_sent: 0,
            crashes: Vec::new(),
            expects_malloc_key: true,
            fault: Fault::Unmapped,
        }
    }

    fn enter<'a>(&'a mut self, core: &'a mut Core, hart: HartId) -> Option<Call<'a>> {
        let (tid, pid) = (self.threads.on(hart)?, self.threads.process_on(hart));
        Some(Call {
            kernel: self,
            core,
            hart,
            tid,
            pid,
            resumed: None,
        })
    }

    /// Ends the run. Buffered stores still reach shared files, and the stacks that reports read.
    pub fn finish(&mut self, core: &mut Core, end: End) -> End {
        core.fence_all();
        match self.write_back(core, None) {
            Ok(()) => end,
            Err(errno) => End::Error(format!(
                "cannot write a shared mapping back to its file: {errno}"
            )),
        }
    }

    fn fault_signal(&self, exception: Exception, pc: u64) -> Info {
        const ILL_ILLOPC: i32 = 1;
        const TRAP_BRKPT: i32 = 1;
        const BUS_ADRALN: i32 = 1;
        const BUS_ADRERR: i32 = 2;
        const SEGV_MAPERR: i32 = 1;
        const SEGV_ACCERR: i32 = 2;
        let (signal, code, address) = match (exception.cause, self.fault) {
            (Cause::IllegalInstruction, _) => (SIGILL, ILL_ILLOPC, pc),
            (Cause::Breakpoint, _) => (SIGTRAP, TRAP_BRKPT, pc),
            (
                Cause::InstructionAddressMisaligned
                | Cause::LoadAddressMisaligned
                | Cause::StoreAddressMisaligned,
                _,
            ) => (SIGBUS, BUS_ADRALN, exception.value),
            (_, Fault::Unmapped) => (SIGSEGV, SEGV_MAPERR, exception.value),
            (_, Fault::Denied | Fault::CopyOnWrite) => (SIGSEGV, SEGV_ACCERR, exception.value),
            (_, Fault::BeyondFile) => (SIGBUS, BUS_ADRERR, exception.value),
            (_, Fault::OutOfMemory) => (SIGKILL, 0, exception.value),
        };
        Info {
            signal,
            code,
            fields: [address, 0],
            sender: None,
        }
    }

    /// The areas that hold or have held code from a file, the first process's first.
    pub fn code_areas(&self) -> impl Iterator<Item = &Area> {
        let areas = self
            .memory
            .past_and_present()
            .flat_map(|areas| areas.iter());
        areas.filter(|area| area.is_code())
    }

    /// The ELF files whose code these areas hold.
    pub fn images_in<'a>(&self, areas: impl Iterator<Item = &'a Area>) -> Vec<Image> {
        let mut images: Vec<Image> = Vec::new();
        for image in areas.filter_map(|area| self.image_in(area)) {
            let is_same =
                |known: &Image| known.bias == image.bias && known.elf.path() == image.elf.path();
            if !images.iter().any(is_same) {
                images.push(image);
            }
        }
        images
    }

    fn image_in(&self, area: &Area) -> Option<Image> {
        let address = area.range.start;
        let (file, offset) = area.file_at(address).filter(|_| area.is_code())?;
        let elf = file.elf(&self.fs)?;
        let mut code = elf.segments().iter().filter(|segment| segment.executable);
        let segment = code.find(|segment| {
            (segment.offset - segment.offset % PAGE..segment.offset + segment.file_size)
                .contains(&offset)
        })?;
        let linked = segment
            .address
            .wrapping_add(offset)
            .wrapping_sub(segment.offset);
        Some(Image {
            elf: elf.clone(),
            bias: address.wrapping_sub(linked),
        })
    }

    /// `cycle`, `time` and `instret`, which user mode may read.
    fn read_counter(core: &mut Core, hart: HartId, inst: &Inst) -> Option<u64> {
        const NANOS_PER_TICK: u64 = 100;
        let access = CsrAccess::new(inst, 0);
        match access.number {
            _ if access.update.is_some() => None,
            0xc00 => Some(core.nanos()),
            0xc01 => {
                core.signal(hart, false);
                Some(core.nanos() / NANOS_PER_TICK)
            }
            0xc02 => Some(core.harts[hart].retired),
            _ => None,
        }
    }
}

impl Platform for Kernel {
    fn translate(
        &mut self,
        core: &mut Core,
        hart: HartId,
        tagged: u64,
        _: u8,
        intent: Intent,
    ) -> Result<Mapping, Exception> {
        let address = match intent {
            Intent::Fetch => tagged,
            _ => core.harts[hart].untagged(tagged),
        };
        let space = self.threads.space_on(hart);
        match (self.memory).translate(core, &self.fs, space, address, intent) {
            Ok(physical) => Ok(Mapping {
                physical,
                // A flush names a page by its plain address.
                cacheable: address == tagged,
            }),
            Err(fault) => {
                self.fault = fault;
                Err(intent.page_fault(address))
            }
        }
    }

    fn trap(&mut self, core: &mut Core, hart: HartId, exception: Exception) -> Result<(), End> {
        core.clear_reservation(hart);
        // The copy stops other harts, which cannot be done in the middle of an instruction.
        if (exception.cause, self.fault) == (Cause::StorePageFault, Fault::CopyOnWrite)
            && let Some(mut call) = self.enter(core, hart)
        {
            let copied = call.copy_on_write(exception.value);
            self.fault = copied.err().unwrap_or(Fault::Unmapped);
            if copied.is_ok() {
                return Ok(());
            }
        }
        let info = self.fault_signal(exception, core.harts[hart].pc);
        self.enter(core, hart)
            .map_or(Ok(()), |mut call| call.raise_fault(info, exception))
    }

    fn system(
        &mut self,
        core: &mut Core,
        hart: HartId,
        inst: &Inst,
    ) -> Result<Option<Exception>, End> {
        match inst.op {
            Op::Ecall => self
                .enter(core, hart)
                .map_or(Ok(()), |mut call| call.run())?,
            Op::Ebreak => return Ok(Some(Exception::new(Cause::Breakpoint, core.harts[hart].pc))),
            op if op.class() == Class::Csr => {
                let Some(value) = Self::read_counter(core, hart, inst) else {
                    return Ok(Some(Exception::illegal()));
                };
                core.harts[hart].set(inst.rd, value);
                core.harts[hart].pc += u64::from(inst.len);
            }
            _ => return Ok(Some(Exception::illegal())),
        }
        Ok(None)
    }

    fn poll(&mut self, core: &mut Core, hart: HartId) -> Result<(), End> {
        self.expire(core);
        self.threads.preempt_if_due(core, hart);
        // A call that goes back to sleep hands the hart to the next thread, which may be in one too.
        while let Some(mut call) = self.enter(core, hart) {
            if call.kernel.signals_sent != 0 && call.leaves_hart()? {
                continue;
            }
            call.resumed = call.thread_mut().sleep.take();
            if call.resumed.is_some() {
                call.run()?;
                continue;
            }
            call.deliver_signals()?;
            if call.kernel.threads.on(hart) == Some(call.tid) {
                break;
            }
        }
        Ok(())
    }

    fn idle(&mut self, core: &mut Core) -> Result<(), End> {
        while !self.threads.any_running() {
            match self.next_wake_up(false) {
                Some(nanos) => core.skip_to(nanos.max(core.nanos())),
                None => return Err(self.finish(core, End::Deadlock)),
            }
            self.expire(core);
        }
        Ok(())
    }

    fn next_event(&self, core: &Core) -> Option<u64> {
        let about_to_move = |(_, thread): (Tid, &Thread)| match thread.state {
            State::Running => {
                let process = self.process(thread.pid);
                thread.sleep.is_some()
                    || !process.may_run()
                    || thread.signals.has_deliverable(&process.signals)
            }
            State::Ready => true,
            State::Blocked | State::Stopped => false,
        };
        if self.threads.iter().any(about_to_move) {
            Some(core.nanos())
        } else {
            self.next_wake_up(true)
        }
    }

    fn resolve(&self, _: &Core, hart: HartId, address: u64) -> Option<u64> {
        self.memory.resolve(self.threads.space_on(hart), address)
    }

    fn images(&self) -> Vec<Image> {
        let mut images = self.images_in(self.code_areas());
        let first = &self.process(FIRST_PID).program.executable;
        images.sort_by_cached_key(|image| {
            image.elf.path().canonicalize().ok().as_ref() != Some(first)
        });
        images
    }

    fn process_of(&self, thread: u32) -> Option<GuestProcess> {
        self.process_of_thread(thread)
    }

    fn whereabouts(&self, core: &Core, end: &End) -> String {
        self.report(core, end)
    }

    fn code_region(&self, hart: HartId, pc: u64) -> CodeRegion {
        let space = self.memory.find_space(self.threads.space_on(hart));
        let area = space.and_then(|space| space.areas().find(pc));
        area.map_or_else(CodeRegion::default, |area| self.code_around(area, pc))
    }

    fn is_trusted(&self, pc: u64) -> bool {
        let mut areas = self
            .memory
            .past_and_present()
            .filter_map(|areas| areas.find(pc));
        (areas.find(|area| area.is_code())).is_some_and(|area| self.trusts(area, pc))
    }

    fn allowances(&self) -> Vec<crate::allowance::InForce> {
        self.allowances_in_force()
    }

    fn census(&self) -> Option<Census> {
        Some(Census {
            next_timer: self.next_wake_up(true),
            ..self.census.clone()
        })
    }

    fn changed_files(&self) -> Vec<super::ChangedFile> {
        match self.options.keeps_files {
            true => self.fs.changed_files(),
            false => Vec::new(),
        }
    }

    fn duplicate(&self) -> Box<dyn Platform> {
        Box::new(self.clone())
    }
}
