//! Where each thread is, for a person who must find out why a run ended.

use std::fmt::Write;
use std::sync::Arc;

use super::io::Events;
use super::kernel::Kernel;
use super::mm::{Areas, PAGE, SpaceId};
use super::process::{Life, Pid};
use super::signal::{self, Fatal, SIGBUS, SIGILL, SIGKILL, SIGSEGV};
use super::task::{Registers, Sleep, State, Thread, Tid, Wait};
use crate::hart::Cause;
use crate::isa::{self, Reg};
use crate::machine::{Core, End};
use crate::source::Symbolizer;

/// A report shows the stacks of this many threads.
const MAX_THREADS_SHOWN: usize = 64;
/// How many crashes are kept, and how much of each one's stack.
const MAX_CRASHES: usize = 4;
const CRASH_STACK: u64 = 64 << 10;

/// A thread that crashed its process. Most runs never report it, so it is unwound only on demand.
pub struct Crash {
    heading: String,
    registers: Registers,
    /// From the stack pointer up.
    stack: Vec<u8>,
    areas: Arc<Areas>,
}

fn word(byte: impl Fn(u64) -> Option<u8>, address: u64) -> Option<u64> {
    (0..8).try_fold(0, |word, index| {
        Some(word | u64::from(byte(address.wrapping_add(index))?) << (8 * index))
    })
}

fn write_backtrace(
    text: &mut String,
    symbolizer: &Symbolizer,
    registers: &Registers,
    byte: impl Fn(u64) -> Option<u8>,
) {
    let integers = std::array::from_fn(|index| registers.values[index]);
    let frames = symbolizer.backtrace(registers.pc, integers, |address| word(&byte, address));
    for line in crate::source::fold_frames(frames) {
        let _ = writeln!(text, "  {line}");
    }
}

impl Kernel {
    /// What a page that has not been touched holds.
    fn untouched_byte(&self, areas: &Areas, address: u64) -> Option<u8> {
        let (area, mut byte) = (areas.find(address)?, [0]);
        if let Some((file, offset)) = area.file_at(address)
            && area
                .backing
                .as_ref()
                .is_some_and(|it| offset < it.zero_from)
        {
            self.fs.read_at(&file.content, offset, &mut byte).ok()?;
        }
        Some(byte[0])
    }

    /// A byte of a process's memory, without touching its page.
    fn peek_byte(&self, core: &Core, space: SpaceId, address: u64) -> Option<u8> {
        let mut byte = [0];
        match self.memory.resolve(space, address) {
            Some(physical) => core.peek(physical, &mut byte).then_some(byte[0]),
            None => self.untouched_byte(self.memory.space(space).areas(), address),
        }
    }

    pub fn peek_text(&self, core: &Core, space: SpaceId, address: u64) -> Option<String> {
        let bytes = (0..PAGE).map(|index| self.peek_byte(core, space, address.wrapping_add(index)));
        let bytes: Option<Vec<u8>> = bytes.take_while(|&byte| byte != Some(0)).collect();
        Some(String::from_utf8_lossy(&bytes?).into())
    }

    fn registers(core: &Core, thread: &Thread) -> Registers {
        let hart = thread.hart.filter(|_| thread.state == State::Running);
        hart.map_or(thread.registers.clone(), |hart| {
            Registers::of(&core.harts[hart])
        })
    }

    /// The process is named once there has been more than one.
    fn name_thread(&self, tid: Tid, thread: &Thread) -> String {
        let mut text = format!("thread {tid} {:?}", thread.name());
        if self.has_forked {
            let _ = write!(text, " of process {}", thread.pid);
        }
        text
    }

    /// Keeps what a report needs of a thread whose process is about to end by its signal.
    pub fn record_crash(&mut self, core: &mut Core, tid: Tid) {
        let thread = self.threads.get(tid);
        let Life::Dying(_, fatal) = self.process(thread.pid).life else {
            return;
        };
        if let (State::Running, Some(hart)) = (thread.state, thread.hart) {
            core.fence(hart);
        }
        let registers = Self::registers(core, thread);
        let (sp, mut stack) = (registers.values[Reg::SP.index()], Vec::new());
        while stack.len() < CRASH_STACK as usize {
            let (start, address) = (stack.len(), sp.wrapping_add(stack.len() as u64));
            stack.resize(start + (PAGE - address % PAGE) as usize, 0);
            if let Some(physical) = self.memory.resolve(thread.space, address) {
                core.peek(physical, &mut stack[start..]);
            }
        }
        let crash = Crash {
            heading: format!(
                "{} {}",
                self.name_thread(tid, thread),
                self.describe_signal(core, tid, &fatal)
            ),
            registers,
            stack,
            areas: self.memory.space(thread.space).areas().clone(),
        };
        if self.crashes.len() == MAX_CRASHES {
            self.crashes.remove(0);
        }
        self.crashes.push(Arc::new(crash));
    }

    fn symbolizer(&self, areas: &Areas) -> Symbolizer {
        Symbolizer::new(&self.images_in(areas.iter()))
    }

    pub fn report(&self, core: &Core, end: &End) -> String {
        let mut text = String::new();
        if !matches!(end, End::Exit(_)) {
            self.report_threads(&mut text, core, end);
        }
        for crash in &self.crashes {
            let _ = writeln!(text, "earlier, {}", crash.heading);
            let sp = crash.registers.values[Reg::SP.index()];
            write_backtrace(
                &mut text,
                &self.symbolizer(&crash.areas),
                &crash.registers,
                |address| {
                    let on_stack = crash.stack.get(address.wrapping_sub(sp) as usize).copied();
                    on_stack.or_else(|| self.untouched_byte(&crash.areas, address))
                },
            );
        }
        text
    }

    fn report_threads(&self, text: &mut String, core: &Core, end: &End) {
        let culprit = match end {
            End::Signal { thread, .. } => Some(*thread),
            _ => None,
        };
        let mut threads: Vec<(Tid, &Thread)> = self.threads.iter().collect();
        threads.sort_by_key(|&(tid, thread)| (Some(tid) != culprit, thread.pid));
        let shown = &threads[..threads.len().min(MAX_THREADS_SHOWN)];
        for siblings in shown.chunk_by(|a, b| a.1.space == b.1.space) {
            let space = siblings[0].1.space;
            let symbolizer = self.symbolizer(self.memory.space(space).areas());
            for &(tid, thread) in siblings {
                let doing = match (self.process(thread.pid).life, &thread.sleep) {
                    (Life::Dying(_, fatal), _) if Some(tid) == culprit => {
                        self.describe_signal(core, tid, &fatal)
                    }
                    (Life::Stopped, _) => "is stopped".into(),
                    (_, Some(sleep)) if thread.state == State::Blocked => {
                        let has_timeout = sleep.deadline.is_some() && sleep.wait != Wait::Time;
                        let timeout = if has_timeout { ", with a timeout" } else { "" };
                        self.describe_wait(&symbolizer, thread.pid, sleep) + timeout
                    }
                    _ if thread.state == State::Ready => "waits for a hart".into(),
                    _ if *end == End::Deadlock => "spins in a loop that changes nothing".into(),
                    _ => "is running".into(),
                };
                let hart = thread.hart.filter(|_| thread.state == State::Running);
                let place = hart.map_or(String::new(), |hart| format!(" on hart {hart}"));
                let _ = writeln!(text, "{}{place} {doing}", self.name_thread(tid, thread));
                let registers = Self::registers(core, thread);
                write_backtrace(text, &symbolizer, &registers, |address| {
                    self.peek_byte(core, space, address)
                });
            }
        }
        if threads.len() > shown.len() {
            let _ = writeln!(text, "and {} more threads", threads.len() - shown.len());
        }
    }

    fn describe_wait(&self, symbolizer: &Symbolizer, pid: Pid, sleep: &Sleep) -> String {
        match &sleep.wait {
            &(Wait::Futex { address, .. } | Wait::FutexLock { address, .. }) => {
                if let Some((joined, _)) = self
                    .threads
                    .of(pid)
                    .find(|(_, thread)| thread.clear_child_tid == address)
                {
                    return format!("waits for thread {joined} to end");
                }
                let variable = symbolizer
                    .variable(address)
                    .map_or(String::new(), |variable| format!(" ({})", variable.name));
                format!("waits on the futex at {address:#x}{variable}")
            }
            Wait::Transfer(file, events) => {
                let fd = sleep
                    .file
                    .map_or(String::new(), |(fd, _)| format!(" descriptor {fd}"));
                let verb = if *events == Events::IN {
                    "read from"
                } else {
                    "write to"
                };
                format!("waits to {verb}{fd} ({})", self.files.describe(*file))
            }
            Wait::Room(socket) => format!("waits for room in {}", self.files.describe(*socket)),
            Wait::Partner(file) => {
                format!("waits for the other end of {}", self.files.describe(*file))
            }
            Wait::Child => "waits for a child".into(),
            Wait::Vfork(child) => format!("waits for process {child} to end or run a program"),
            Wait::Ipc(id, None) => format!("waits on message queue {id}"),
            Wait::Ipc(id, Some((index, _))) => format!("waits on semaphore {index} of set {id}"),
            Wait::FileLock(file, _) => format!("waits to lock {}", self.files.describe(*file)),
            Wait::Files(files) => match files.as_slice() {
                [] => "waits for a signal".into(),
                [(file, _)] => format!("polls {}", self.files.describe(*file)),
                _ => format!("polls {} files", files.len()),
            },
            Wait::Signals(_) => "waits for a signal".into(),
            Wait::Time => "sleeps".into(),
        }
    }

    fn describe_signal(&self, core: &Core, tid: Tid, Fatal { info, exception }: &Fatal) -> String {
        let name = signal::name(info.signal);
        let Some(exception) = exception else {
            return match info.sender {
                Some(sender) if sender == tid => format!("raised {name}"),
                Some(sender) => format!("got {name} from thread {sender}"),
                None => format!("got {name}"),
            };
        };
        let access = match exception.cause {
            Cause::InstructionPageFault => "a jump to",
            Cause::LoadPageFault => "a load from",
            _ => "a store to",
        };
        let address = exception.value;
        let why = match (info.signal, info.code) {
            (SIGILL, _) => describe_illegal(exception.value as u32, info.fields[0], core),
            (SIGKILL, _) => format!("out of memory at {address:#x}; raise --memory"),
            (SIGSEGV, 1) => format!("{access} {address:#x}, which is not mapped"),
            (SIGSEGV, _) => format!("{access} {address:#x}, which its mapping forbids"),
            (SIGBUS, 1) => format!("a misaligned atomic access to {address:#x}"),
            (SIGBUS, _) => format!("{access} {address:#x}, beyond the end of the mapped file"),
            _ => exception.cause.to_string(),
        };
        format!("got {name}: {why}")
    }
}

fn describe_illegal(bits: u32, pc: u64, core: &Core) -> String {
    let isa = core.settings().isa;
    match (isa::decode(bits, isa), isa::missing_extension(bits, isa)) {
        (Some(inst), None) => format!("`{}` is illegal here", isa::disassemble(&inst, pc)),
        (_, Some(extension)) => format!(
            "instruction {bits:#010x} needs the {extension} extension, which this machine lacks"
        ),
        (None, None) => format!("illegal instruction {bits:#010x}"),
    }
}
