//! One entry into the kernel, from the `ecall` to its result.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::{Mutex, PoisonError};

use super::errno::{EINTR, ENOSYS, Errno};
use super::kernel::Kernel;
use super::mm::{AddressSpace, SpaceId};
use super::process::{FIRST_PID, Pid, Process};
use super::table::{self, Format};
use super::task::{Sleep, Thread, Tid, Wait};
use crate::event::HartId;
use crate::isa::Reg;
use crate::machine::{Core, End, Stream};

/// A thread inside the kernel. Each system call is a method, in the module of its subject.
pub struct Call<'a> {
    pub kernel: &'a mut Kernel,
    pub core: &'a mut Core,
    pub hart: HartId,
    pub tid: Tid,
    pub pid: Pid,
    /// The sleep that has just ended, when this is not the call's first attempt.
    pub resumed: Option<Sleep>,
}

/// Every way for a call to end but success.
pub enum Stop {
    Fail(Errno),
    /// Sleep and try again, unless a signal interrupts.
    Sleep(Sleep),
    /// Try again once the machine has its seed.
    NeedSeed,
    /// The call has already returned 0, before it perhaps gave the hart away.
    Returned,
    /// The thread has ended, has new registers, or is to make the call again.
    NoReturn,
    End(End),
}

pub type Reply = Result<u64, Stop>;

impl From<Errno> for Stop {
    fn from(errno: Errno) -> Self {
        Self::Fail(errno)
    }
}

impl From<End> for Stop {
    fn from(end: End) -> Self {
        Self::End(end)
    }
}

/// Tells the user something once, however many runs come to it.
pub fn notice(text: String) {
    const MAX_NOTICES: usize = 100;
    static TOLD: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let mut told = TOLD.lock().unwrap_or_else(PoisonError::into_inner);
    if told.len() < MAX_NOTICES && !told.contains(&text) {
        let _ = writeln!(std::io::stderr(), "rvwmo-emu: {text}");
        told.insert(text);
    }
}

impl Call<'_> {
    pub fn thread(&self) -> &Thread {
        self.kernel.threads.get(self.tid)
    }

    pub fn thread_mut(&mut self) -> &mut Thread {
        self.kernel.threads.get_mut(self.tid)
    }

    pub fn process(&self) -> &Process {
        self.kernel.process(self.pid)
    }

    pub fn process_mut(&mut self) -> &mut Process {
        self.kernel.process_mut(self.pid)
    }

    pub fn space_id(&self) -> SpaceId {
        self.kernel.threads.space_on(self.hart)
    }

    pub fn space(&self) -> &AddressSpace {
        self.kernel.memory.space(self.space_id())
    }

    pub fn space_mut(&mut self) -> &mut AddressSpace {
        self.kernel.memory.space_mut(self.space_id())
    }

    pub fn require_seed(&self) -> Result<(), Stop> {
        if self.core.is_seeded() {
            Ok(())
        } else {
            Err(Stop::NeedSeed)
        }
    }

    /// Sleeps until `wait` or the deadline comes.
    pub fn sleep(&self, wait: Wait, deadline: Option<u64>) -> Reply {
        Err(Stop::Sleep(Sleep::new(wait, deadline)))
    }

    /// Runs the system call that the registers name.
    pub fn run(&mut self) -> Result<(), End> {
        let hart = &self.core.harts[self.hart];
        let number = hart.get(Reg::x(17));
        let arguments = [10, 11, 12, 13, 14, 15].map(|index| hart.get(Reg::x(index)));
        // Linux breaks the reservation on every return to user mode.
        self.core.clear_reservation(self.hart);
        self.kernel.fs.set_time(self.real_time());
        let shown = (self.kernel.options.strace).then(|| self.show(number, arguments));
        let mut reply = table::dispatch(self, number, arguments).unwrap_or_else(|| {
            self.kernel.census.missing_call = Some(table::name(number).to_string());
            notice(format!(
                "system call {} is not implemented; the guest gets ENOSYS",
                table::name(number)
            ));
            Err(ENOSYS.into())
        });
        let mut restart = false;
        if let Err(Stop::Sleep(sleep)) = &reply {
            self.hold_file_of(sleep);
            if sleep.is_interruptible()
                && let Some(handler_restarts) = self.interruption()
            {
                restart = handler_restarts && sleep.is_restartable();
                self.drop_file_of(sleep);
                reply = Err(EINTR.into());
            }
        }
        let has_slept = self.resumed.is_some();
        if let Some(sleep) = self.resumed.take() {
            self.drop_file_of(&sleep);
        }
        if let Some(shown) = shown {
            self.trace(&shown, &reply, restart);
        }
        match reply {
            Err(Stop::Fail(EINTR)) if restart => {}
            Err(Stop::Fail(EINTR)) => self.complete(EINTR.to_register()),
            Ok(value) => self.complete_uninterrupted(value),
            Err(Stop::Fail(errno)) => self.complete_uninterrupted(errno.to_register()),
            Err(Stop::Sleep(mut sleep)) => {
                if !has_slept {
                    sleep.deadline = sleep.deadline.map(|it| self.core.wake_time(it));
                }
                self.kernel.threads.block(self.core, self.hart, sleep);
                return Ok(());
            }
            Err(Stop::NeedSeed) => {
                let (space, kernel) = (self.space_id(), &mut *self.kernel);
                kernel.memory.preload_code(self.core, &kernel.fs, space);
                self.core.request_seed();
                return Ok(());
            }
            Err(Stop::Returned | Stop::NoReturn) => return Ok(()),
            Err(Stop::End(end)) => return Err(end),
        }
        self.deliver_signals()
    }

    /// Returns `value` to the instruction after the `ecall`.
    pub fn complete(&mut self, value: u64) {
        let hart = &mut self.core.harts[self.hart];
        hart.set(Reg::A0, value);
        hart.pc = hart.pc.wrapping_add(4);
    }

    fn complete_uninterrupted(&mut self, value: u64) {
        self.complete(value);
        self.restore_mask();
    }

    fn show(&mut self, number: u64, arguments: [u64; 6]) -> String {
        let formats = table::formats(number).iter().zip(arguments);
        let shown = formats.map(|(format, value)| match format {
            Format::Int => (value as i32).to_string(),
            Format::Long => (value as i64).to_string(),
            Format::Hex => format!("{value:#x}"),
            Format::Text => (self.kernel)
                .peek_text(self.core, self.space_id(), value)
                .map_or(format!("{value:#x}"), |text| format!("{text:?}")),
        });
        let shown = shown.collect::<Vec<_>>().join(", ");
        let resumed = if self.resumed.is_some() { "... " } else { "" };
        let (name, tid) = (table::name(number), self.tid);
        match self.pid {
            FIRST_PID => format!("[{tid}] {resumed}{name}({shown})"),
            pid => format!("[{tid} in {pid}] {resumed}{name}({shown})"),
        }
    }

    fn trace(&mut self, shown: &str, reply: &Reply, restart: bool) {
        let result = match reply {
            _ if restart => "= ? (restarts after a signal)".into(),
            Ok(value @ 0..0x1_0000) => format!("= {value}"),
            Ok(value) => format!("= {value:#x}"),
            Err(Stop::Fail(errno)) => format!("= -1 {errno}"),
            Err(Stop::Returned) => "= 0".into(),
            Err(Stop::Sleep(_)) => "...".into(),
            Err(Stop::NeedSeed) => return,
            Err(Stop::NoReturn | Stop::End(_)) => "= ?".into(),
        };
        self.core
            .console_mut()
            .write(Stream::Err, format!("{shown} {result}\n").as_bytes());
    }
}
