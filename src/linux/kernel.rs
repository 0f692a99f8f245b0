//! The kernel's state, and the ways in which the machine enters it.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::Options;
use super::call::Call;
use super::fs::FileSystem;
use super::io::OpenFiles;
use super::mm::{AddressSpace, Area, Fault, PAGE, Protection};
use super::signal::{Fatal, Info, ProcessSignals, SIGBUS, SIGILL, SIGKILL, SIGSEGV, SIGTRAP};
use super::task::{Registers, State, Thread, Threads, Tid};
use super::time::Timers;
use crate::elf::Image;
use crate::event::HartId;
use crate::hart::{Cause, Exception, Intent};
use crate::isa::{Class, CsrAccess, Inst, Op};
use crate::machine::{Core, End, Mapping, Platform, Stretch};

/// What never changes.
pub struct Process {
    pub options: Options,
    /// What `/proc/self/exe` leads to.
    pub executable: PathBuf,
}

#[derive(Clone)]
pub struct Kernel {
    pub options: Arc<Options>,
    pub process: Arc<Process>,
    pub space: AddressSpace,
    pub fs: FileSystem,
    pub files: OpenFiles,
    pub threads: Threads,
    pub signals: ProcessSignals,
    pub timers: Timers,
    /// The `membarrier` commands that the process has registered for.
    pub membarriers: u32,
    /// The resource limits that the guest has set.
    pub limits: Vec<(u32, [u64; 2])>,
    /// Whether glibc's malloc may still be about to ask for its random key.
    pub expects_malloc_key: bool,
    /// The signal that ended the process.
    pub fatal: Option<Fatal>,
    /// Why the latest translation failed.
    fault: Fault,
}

impl Kernel {
    pub fn new(
        core: &mut Core,
        process: Process,
        space: AddressSpace,
        fs: FileSystem,
        first: Registers,
    ) -> Self {
        let name = process
            .executable
            .file_name()
            .unwrap_or_default()
            .as_bytes();
        let mut threads = Threads::new(core.harts.len());
        threads.start(core, Thread::first(first, name, core.harts.len()));
        Self {
            options: Arc::new(process.options.clone()),
            process: Arc::new(process),
            space,
            fs,
            files: OpenFiles::standard(),
            threads,
            signals: ProcessSignals::default(),
            timers: Timers::default(),
            membarriers: 0,
            limits: Vec::new(),
            expects_malloc_key: true,
            fatal: None,
            fault: Fault::Unmapped,
        }
    }

    fn enter<'a>(&'a mut self, core: &'a mut Core, hart: HartId) -> Option<Call<'a>> {
        let tid = self.threads.on(hart)?;
        Some(Call {
            kernel: self,
            core,
            hart,
            tid,
            resumed: None,
        })
    }

    /// Ends the process. Buffered stores still reach shared files, and the stacks that reports read.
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
            (_, Fault::Denied) => (SIGSEGV, SEGV_ACCERR, exception.value),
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

    /// The areas that hold code from a file.
    pub fn code_areas(&self) -> impl Iterator<Item = &Area> {
        let is_code =
            |area: &&Area| area.backing.is_some() && area.protection.contains(Protection::EXECUTE);
        self.space.areas().iter().filter(is_code)
    }

    /// The ELF file whose code is mapped at `address`.
    fn image_at(&self, address: u64) -> Option<Image> {
        let (file, offset) = self.space.file_at(address)?;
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
        _: HartId,
        address: u64,
        _: u8,
        intent: Intent,
    ) -> Result<Mapping, Exception> {
        match self.space.translate(core, &self.fs, address, intent) {
            Ok(physical) => Ok(Mapping {
                physical,
                cacheable: true,
            }),
            Err(fault) => {
                self.fault = fault;
                Err(intent.page_fault(address))
            }
        }
    }

    fn trap(&mut self, core: &mut Core, hart: HartId, exception: Exception) -> Result<(), End> {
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
        self.expire(core)?;
        self.threads.preempt_if_due(core, hart);
        // A call that goes back to sleep hands the hart to the next thread, which may be in one too.
        while let Some(mut call) = self.enter(core, hart) {
            let kernel = &mut *call.kernel;
            let thread = kernel.threads.get_mut(call.tid);
            if thread.sleep.is_none() {
                return match thread.signals.has_deliverable(&kernel.signals) {
                    true => call.deliver_signals(),
                    false => Ok(()),
                };
            }
            call.resumed = thread.sleep.take();
            call.run()?;
        }
        Ok(())
    }

    fn idle(&mut self, core: &mut Core) -> Result<(), End> {
        while !self.threads.any_running() {
            match self.next_wake_up(false) {
                Some(nanos) => core.skip_to(nanos.max(core.nanos())),
                None => return Err(self.finish(core, End::Deadlock)),
            }
            self.expire(core)?;
        }
        Ok(())
    }

    fn next_event(&self, core: &Core) -> Option<u64> {
        let about_to_move = |(_, thread): (Tid, &Thread)| match thread.state {
            State::Running => {
                thread.sleep.is_some() || thread.signals.has_deliverable(&self.signals)
            }
            State::Ready => true,
            State::Blocked => false,
        };
        if self.threads.iter().any(about_to_move) {
            Some(core.nanos())
        } else {
            self.next_wake_up(true)
        }
    }

    fn resolve(&self, _: &Core, _: HartId, address: u64) -> Option<u64> {
        self.space.resolve(address)
    }

    fn images(&self) -> Vec<Image> {
        let mut images: Vec<Image> = Vec::new();
        for area in self.code_areas() {
            let Some(image) = self.image_at(area.range.start) else {
                continue;
            };
            if !images
                .iter()
                .any(|known| known.bias == image.bias && known.elf.path() == image.elf.path())
            {
                images.push(image);
            }
        }
        images.sort_by_key(|image| {
            image.elf.path().canonicalize().ok().as_ref() != Some(&self.process.executable)
        });
        images
    }

    fn whereabouts(&self, core: &Core, end: &End) -> String {
        self.report(core, end)
    }

    fn stretch(&self, _: HartId, pc: u64) -> Stretch {
        let area = self.space.areas().find(pc);
        area.map_or_else(Stretch::default, |area| self.code_around(area, pc))
    }

    fn is_trusted(&self, pc: u64) -> bool {
        (self.space.areas().find(pc)).is_some_and(|area| self.trusts(area, pc))
    }

    fn allowances(&self) -> Vec<crate::allowance::InForce> {
        self.allowances_in_force()
    }

    fn duplicate(&self) -> Box<dyn Platform> {
        Box::new(self.clone())
    }
}
