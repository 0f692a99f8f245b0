//! Processes: how they start, replace their program, end, and belong together.

mod exec;
mod exit;
mod fork;
mod groups;
mod loader;
mod past;
mod resources;
mod wait;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use loader::MAX_STRINGS;
pub use past::PastThreads;
pub use resources::{Resource, Usage};

use super::BootError;
use super::fs::Content;
use super::io::TableId;
use super::kernel::Kernel;
use super::mm::{STACK_SIZE, SpaceId};
use super::signal::{Fatal, ProcessSignals, SIGCHLD};
use super::task::{Thread, Tid};
use crate::elf::Elf;
use crate::machine::Core;
use loader::{Executable, Layout};
use resources::Limits;

/// A process's id, which is also its first thread's.
pub type Pid = Tid;

/// The program that the user gave. The run ends with it.
pub const FIRST_PID: Pid = 1000;
/// Stands for the shell that started it, and leads its session.
const SHELL_PID: Pid = 999;
/// Adopts orphans, and reaps them at once.
const INIT_PID: Pid = 1;
/// Linux's `PID_MAX_LIMIT`.
pub const PID_LIMIT: Pid = 1 << 22;
/// With those that have ended and wait for their parent.
pub const MAX_PROCESSES: usize = 2048;
pub const MAX_THREADS: usize = 16_384;

/// The shell and `init` run nothing and belong to another user, but can be asked about.
pub fn is_outside(pid: Pid) -> bool {
    matches!(pid, SHELL_PID | INIT_PID)
}

/// What a process runs, until its next `execve`.
pub struct Program {
    /// What `/proc/self/exe` leads to.
    pub executable: PathBuf,
    /// The path as the caller wrote it.
    pub name: PathBuf,
    pub arguments: Vec<OsString>,
    pub environment: Vec<OsString>,
    pub auxiliary: Vec<u64>,
}

/// How a process has changed, as `wait` tells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Exited(u8),
    Killed(u8),
    Stopped(u8),
    Continued,
}

#[derive(Clone, Copy)]
pub enum Life {
    Running,
    Stopped,
    /// A signal to this thread ends it, as soon as any of its threads has a hart.
    Dying(Tid, Fatal),
    /// It has no threads, memory or descriptors any more.
    Ended,
}

#[derive(Clone)]
pub struct Process {
    pub parent: Pid,
    pub group: Pid,
    pub session: Pid,
    pub program: Arc<Program>,
    pub space: SpaceId,
    pub table: TableId,
    pub directory: Arc<Path>,
    pub umask: u32,
    pub signals: ProcessSignals,
    pub life: Life,
    pub threads: usize,
    /// What its parent has yet to wait for.
    unreported: Option<Change>,
    /// What its parent gets when it ends. 0 is none.
    exit_signal: u8,
    /// What it gets when its parent ends.
    death_signal: u8,
    /// Its parent waits in `vfork` until it ends or runs another program.
    borrows_space: bool,
    has_executed: bool,
    adopts_orphans: bool,
    limits: Arc<Limits>,
    /// What its threads that have ended used, and its children that it has waited for.
    pub used: Usage,
    pub children_used: Usage,
    /// What `prctl` has set and only reports back, by the option that reads it.
    settings: Vec<(u32, u64)>,
    /// When it started, in virtual time.
    pub started: u64,
}

impl Process {
    pub fn has_ended(&self) -> bool {
        matches!(self.life, Life::Ended)
    }

    pub fn may_run(&self) -> bool {
        matches!(self.life, Life::Running)
    }

    pub fn name(&self) -> String {
        let name = self.program.name.file_name().unwrap_or_default();
        name.to_string_lossy().into()
    }
}

impl Kernel {
    pub fn process(&self, pid: Pid) -> &Process {
        &self.processes[&pid]
    }

    pub fn process_mut(&mut self, pid: Pid) -> &mut Process {
        (self.processes.get_mut(&pid)).expect("only known processes are named")
    }

    pub fn live_processes(&self) -> impl Iterator<Item = (Pid, &Process)> {
        let all = self.processes.iter().map(|(&pid, process)| (pid, process));
        all.filter(|(_, process)| !process.has_ended())
    }

    /// The process that has this id, or a thread with it.
    pub fn process_named(&self, id: Tid) -> Option<Pid> {
        let own = self.processes.contains_key(&id).then_some(id);
        own.or_else(|| Some(self.threads.find(id)?.pid))
    }

    /// Tells the machine which threads could meet another in memory.
    pub fn note_company(&mut self, core: &mut Core) {
        let (mut busy, mut seen) = (self.memory.spaces_that_share(), BTreeSet::new());
        let mut threaded = Vec::new();
        // The parent of a `vfork` sleeps while the child has its memory.
        for (_, process) in self.live_processes().filter(|(_, it)| !it.borrows_space) {
            busy.extend((!seen.insert(process.space)).then_some(process.space));
            threaded.extend((process.threads > 1).then_some(process.space));
        }
        self.census.processes_share_memory |= !busy.is_empty();
        busy.extend(threaded);
        self.threads.set_company(core, busy);
    }

    pub fn start_first_process(
        &mut self,
        core: &mut Core,
        mut program: Program,
        elf: Arc<Elf>,
        interpreter: Option<Arc<Elf>>,
    ) -> Result<(), BootError> {
        let stack_limit = self.options.stack_size.unwrap_or(STACK_SIZE);
        let mut executable = |path: &Path, elf: Arc<Elf>| Executable {
            file: self.memory.new_object(path, Content::Program(elf.clone())),
            elf,
        };
        let layout = Layout {
            program: executable(&program.executable, elf),
            interpreter: interpreter.map(|elf| executable(elf.path(), elf.clone())),
            shift: 0,
            stack_limit,
        };
        let (space, registers) = loader::load(self, core, &mut program, &layout)?;
        let mut thread = Thread::new(FIRST_PID, space, registers, core.harts.len());
        thread.set_name(
            program
                .executable
                .file_name()
                .unwrap_or_default()
                .as_bytes(),
        );
        let process = Process {
            parent: SHELL_PID,
            group: FIRST_PID,
            session: SHELL_PID,
            program: Arc::new(program),
            space,
            table: self.files.standard_table(),
            directory: self.options.directory.as_path().into(),
            umask: 0o022,
            signals: ProcessSignals::default(),
            life: Life::Running,
            threads: 1,
            unreported: None,
            exit_signal: SIGCHLD,
            death_signal: 0,
            borrows_space: false,
            has_executed: true,
            adopts_orphans: false,
            limits: Arc::new(Limits::with_stack(stack_limit)),
            used: Usage::default(),
            children_used: Usage::default(),
            settings: Vec::new(),
            started: 0,
        };
        self.processes.insert(FIRST_PID, process);
        self.note_company(core);
        self.threads.start(core, FIRST_PID, thread);
        Ok(())
    }
}
