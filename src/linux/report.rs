//! Where each thread is, for a person who must find out why a run ended.

use std::fmt::Write;

use super::io::Events;
use super::kernel::Kernel;
use super::mm::PAGE;
use super::signal::{self, Fatal, SIGBUS, SIGILL, SIGKILL, SIGSEGV};
use super::task::{Registers, State, Thread, Tid, Wait};
use crate::hart::Cause;
use crate::isa;
use crate::machine::{Core, End, Platform};
use crate::source::Symbolizer;

/// A report shows the stacks of this many threads.
const MAX_THREADS_SHOWN: usize = 64;

impl Kernel {
    /// A byte of the guest's memory, without touching its page.
    fn peek_byte(&self, core: &Core, address: u64) -> Option<u8> {
        let mut byte = [0];
        match self.space.resolve(address) {
            Some(physical) => drop(core.peek(physical, &mut byte)),
            None => {
                let area = self.space.areas().find(address)?;
                if let Some(backing) = &area.backing {
                    let offset = backing.offset + (address - area.range.start);
                    if offset < backing.zero_from {
                        self.fs
                            .read_at(&backing.file.content, offset, &mut byte)
                            .ok()?;
                    }
                }
            }
        }
        Some(byte[0])
    }

    fn peek_word(&self, core: &Core, address: u64) -> Option<u64> {
        (0..8).try_fold(0, |word, index| {
            Some(
                word | u64::from(self.peek_byte(core, address.wrapping_add(index))?) << (8 * index),
            )
        })
    }

    pub fn peek_text(&self, core: &Core, address: u64) -> Option<String> {
        let bytes = (0..PAGE).map(|index| self.peek_byte(core, address.wrapping_add(index)));
        let bytes: Option<Vec<u8>> = bytes.take_while(|&byte| byte != Some(0)).collect();
        Some(String::from_utf8_lossy(&bytes?).into())
    }

    pub fn report(&self, core: &Core, end: &End) -> String {
        let symbolizer = Symbolizer::new(&self.images());
        let culprit = match end {
            End::Signal { thread, .. } => Some(*thread),
            _ => None,
        };
        let mut threads: Vec<(Tid, &Thread)> = self.threads.iter().collect();
        threads.sort_by_key(|&(tid, _)| Some(tid) != culprit);
        let mut text = String::new();
        for &(tid, thread) in threads.iter().take(MAX_THREADS_SHOWN) {
            let doing = match (&self.fatal, &thread.sleep) {
                (Some(fatal), _) if Some(tid) == culprit => self.describe_signal(core, tid, fatal),
                (_, Some(sleep)) if thread.state == State::Blocked => {
                    let timeout = if sleep.deadline.is_some() && sleep.wait != Wait::Time {
                        ", with a timeout"
                    } else {
                        ""
                    };
                    self.describe_wait(&symbolizer, &sleep.wait) + timeout
                }
                _ if thread.state == State::Ready => "waits for a hart".into(),
                _ => "is running".into(),
            };
            let hart = thread.hart.filter(|_| thread.state == State::Running);
            let registers = hart.map_or(thread.registers.clone(), |hart| {
                Registers::of(&core.harts[hart])
            });
            let place = hart.map_or(String::new(), |hart| format!(" on hart {hart}"));
            let _ = writeln!(text, "thread {tid} {:?}{place} {doing}", thread.name());
            let integers = std::array::from_fn(|index| registers.values[index]);
            for line in symbolizer.backtrace(registers.pc, integers, |address| {
                self.peek_word(core, address)
            }) {
                let _ = writeln!(text, "  {line}");
            }
        }
        if threads.len() > MAX_THREADS_SHOWN {
            let _ = writeln!(
                text,
                "and {} more threads",
                threads.len() - MAX_THREADS_SHOWN
            );
        }
        text
    }

    fn describe_wait(&self, symbolizer: &Symbolizer, wait: &Wait) -> String {
        match wait {
            &(Wait::Futex { address, .. } | Wait::FutexLock { address }) => {
                if let Some((joined, _)) = self
                    .threads
                    .iter()
                    .find(|(_, thread)| thread.clear_child_tid == address)
                {
                    return format!("waits for thread {joined} to end");
                }
                let variable = symbolizer
                    .variable(address)
                    .map_or(String::new(), |variable| format!(" ({})", variable.name));
                format!("waits on the futex at {address:#x}{variable}")
            }
            Wait::Transfer { fd, file, events } => {
                let verb = if *events == Events::IN {
                    "read from"
                } else {
                    "write to"
                };
                format!(
                    "waits to {verb} descriptor {fd} ({})",
                    self.files.describe(*file)
                )
            }
            Wait::FileLock { file, .. } => format!("waits to lock {}", self.files.describe(*file)),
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
        (Some(inst), _) => format!("`{}` is illegal here", isa::disassemble(&inst, pc)),
        (None, Some(extension)) => format!(
            "instruction {bits:#010x} needs the {extension} extension, which this machine lacks"
        ),
        (None, None) => format!("illegal instruction {bits:#010x}"),
    }
}
