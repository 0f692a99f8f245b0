//! The host thread that speaks GDB's remote protocol.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use gdbstub::common::{Signal, Tid};
use gdbstub::conn::ConnectionExt;
use gdbstub::stub::run_blocking::{BlockingEventLoop, Event, WaitForStopReasonError};
use gdbstub::stub::{DisconnectReason, GdbStub};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread as threads;
use gdbstub::target::ext::base::single_register_access as single;
use gdbstub::target::ext::breakpoints::{self, WatchKind};
use gdbstub::target::ext::target_description_xml_override as xml;
use gdbstub::target::ext::{auxv, monitor_cmd, thread_extra_info};
use gdbstub::target::{Target, TargetError, TargetResult};

use super::arch::{self, GeneralRegisters, Register, Rv64};
use super::guest::Guest;
use super::stops::{Point, Resumption, thread};
use super::{Request, StopReason};
use crate::event::{HartId, MAX_HARTS};

/// How often to look for Ctrl-C while the guest runs.
const PATIENCE: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
#[error("the run has ended")]
pub struct Gone;

pub struct Stub {
    requests: Sender<Request>,
    reasons: Receiver<StopReason>,
    interrupt: Arc<AtomicBool>,
    linux: bool,
    auxiliary_vector: Vec<u8>,
    resumption: Resumption,
}

impl Stub {
    pub(super) fn new(
        requests: Sender<Request>,
        reasons: Receiver<StopReason>,
        interrupt: Arc<AtomicBool>,
        linux: bool,
    ) -> Self {
        Self {
            requests,
            reasons,
            interrupt,
            linux,
            auxiliary_vector: Vec::new(),
            resumption: Resumption::default(),
        }
    }

    /// Serves the first client that says anything, so that a probe of the port does no harm.
    pub fn serve(mut self, listener: TcpListener) {
        if self.linux {
            self.auxiliary_vector = self.call(|g| g.auxiliary_vector()).unwrap_or_default();
        }
        let speaks = |stream: &TcpStream| matches!(stream.peek(&mut [0]), Ok(1));
        let Some(stream) = listener.incoming().map_while(Result::ok).find(speaks) else {
            return;
        };
        drop(listener);
        let spare = stream.try_clone();
        match GdbStub::new(stream).run_blocking::<Self>(&mut self) {
            Ok(DisconnectReason::Kill) => {
                // GDB waits for this answer, which gdbstub only gives in extended mode.
                let _ = spare.and_then(|mut stream| io::Write::write_all(&mut stream, b"$OK#9a"));
                let _ = self.requests.send(Request::Kill);
            }
            Ok(_) => {}
            Err(error) => log::warn!("lost GDB: {error}"),
        }
    }

    /// Runs `call` on the machine's thread, which is stopped.
    fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Guest) -> T + Send + 'static,
    ) -> Result<T, Gone> {
        let (answer, answers) = mpsc::channel();
        let request = Request::Call(Box::new(move |guest| drop(answer.send(call(guest)))));
        self.requests.send(request).map_err(|_| Gone)?;
        answers.recv().map_err(|_| Gone)
    }

    /// The same for one hart. `None` is an error for GDB to show.
    fn call_hart<T: Send + 'static>(
        &self,
        tid: Tid,
        call: impl FnOnce(&mut Guest, HartId) -> Option<T> + Send + 'static,
    ) -> TargetResult<T, Self> {
        let hart = tid.get() - 1;
        let answer = self.call(move |g| (hart < g.core.harts.len()).then(|| call(g, hart))?);
        answer
            .map_err(TargetError::Fatal)?
            .ok_or(TargetError::NonFatal)
    }

    fn add(&self, point: Point) -> TargetResult<bool, Self> {
        let added = self.call(move |guest| guest.stops.add(point));
        added.map(|()| true).map_err(TargetError::Fatal)
    }

    fn remove(&self, point: Point) -> TargetResult<bool, Self> {
        (self.call(move |guest| guest.stops.remove(point))).map_err(TargetError::Fatal)
    }
}

fn mask(tid: Tid) -> u64 {
    u64::from(tid.get() <= MAX_HARTS) << ((tid.get() - 1) % MAX_HARTS)
}

/// Copies as much of `bytes` from `offset` on as fits, and says how much.
fn fill(buffer: &mut [u8], bytes: &[u8], offset: u64, length: usize) -> usize {
    let rest = bytes.get(offset as usize..).unwrap_or_default();
    let length = length.min(rest.len()).min(buffer.len());
    buffer[..length].copy_from_slice(&rest[..length]);
    length
}

impl BlockingEventLoop for Stub {
    type Target = Self;
    type Connection = TcpStream;
    type StopReason = StopReason;

    fn wait_for_stop_reason(
        stub: &mut Self,
        stream: &mut TcpStream,
    ) -> Result<Event<StopReason>, WaitForStopReasonError<Gone, io::Error>> {
        use WaitForStopReasonError::{Connection, Target};
        loop {
            match stub.reasons.recv_timeout(PATIENCE) {
                Ok(reason) => return Ok(Event::TargetStopped(reason)),
                Err(RecvTimeoutError::Disconnected) => return Err(Target(Gone)),
                Err(RecvTimeoutError::Timeout) => {}
            }
            let waiting = ConnectionExt::peek(stream).map_err(Connection)?;
            stream.set_nonblocking(false).map_err(Connection)?;
            if waiting.is_some() {
                return stream.read().map(Event::IncomingData).map_err(Connection);
            }
        }
    }

    fn on_interrupt(stub: &mut Self) -> Result<Option<StopReason>, Gone> {
        stub.interrupt.store(true, Ordering::Relaxed);
        Ok(None)
    }
}

/// Declares protocol extensions that the stub implements itself.
macro_rules! support {
    ($($method:ident: $ops:ty,)*) => {
        $(fn $method(&mut self) -> Option<$ops> {
            Some(self)
        })*
    };
}

impl Target for Stub {
    type Arch = Rv64;
    type Error = Gone;

    fn base_ops(&mut self) -> BaseOps<'_, Rv64, Gone> {
        BaseOps::MultiThread(self)
    }

    fn support_auxv(&mut self) -> Option<auxv::AuxvOps<'_, Self>> {
        if self.linux { Some(self) } else { None }
    }

    support! {
        support_breakpoints: breakpoints::BreakpointsOps<'_, Self>,
        support_monitor_cmd: monitor_cmd::MonitorCmdOps<'_, Self>,
        support_target_description_xml_override: xml::TargetDescriptionXmlOverrideOps<'_, Self>,
    }
}

impl threads::MultiThreadBase for Stub {
    fn read_registers(
        &mut self,
        values: &mut GeneralRegisters,
        tid: Tid,
    ) -> TargetResult<(), Self> {
        values.0 = self.call_hart(tid, |guest, hart| {
            Register::general()
                .map(|r| guest.read_register(hart, r))
                .collect()
        })?;
        Ok(())
    }

    fn write_registers(&mut self, values: &GeneralRegisters, tid: Tid) -> TargetResult<(), Self> {
        let mut writes = Register::general().zip(values.0.clone());
        self.call_hart(tid, move |guest, hart| {
            writes.try_for_each(|(register, value)| guest.write_register(hart, register, value))
        })
    }

    fn read_addrs(&mut self, start: u64, data: &mut [u8], tid: Tid) -> TargetResult<usize, Self> {
        let length = data.len();
        let bytes = self.call_hart(tid, move |guest, hart| {
            Some(guest.read_memory(hart, start, length)).filter(|bytes| !bytes.is_empty())
        })?;
        Ok(fill(data, &bytes, 0, length))
    }

    fn write_addrs(&mut self, start: u64, data: &[u8], tid: Tid) -> TargetResult<(), Self> {
        let data = data.to_vec();
        self.call_hart(tid, move |guest, hart| {
            guest.write_memory(hart, start, &data)
        })
    }

    fn list_active_threads(&mut self, list: &mut dyn FnMut(Tid)) -> Result<(), Gone> {
        self.call(|guest| guest.harts())?
            .into_iter()
            .map(thread)
            .for_each(list);
        Ok(())
    }

    support! {
        support_single_register_access: single::SingleRegisterAccessOps<'_, Tid, Self>,
        support_resume: threads::MultiThreadResumeOps<'_, Self>,
        support_thread_extra_info: thread_extra_info::ThreadExtraInfoOps<'_, Self>,
    }
}

impl single::SingleRegisterAccess<Tid> for Stub {
    fn read_register(
        &mut self,
        tid: Tid,
        register: Register,
        buffer: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let bytes = self.call_hart(tid, move |guest, hart| match register {
            Register::Vector(number) => guest.read_vector(hart, number),
            _ => Some(guest.read_register(hart, register)?.to_le_bytes().into()),
        })?;
        Ok(fill(buffer, &bytes, 0, bytes.len()))
    }

    fn write_register(
        &mut self,
        tid: Tid,
        register: Register,
        bytes: &[u8],
    ) -> TargetResult<(), Self> {
        let (value, bytes) = (
            bytes.try_into().ok().map(u64::from_le_bytes),
            bytes.to_vec(),
        );
        self.call_hart(tid, move |guest, hart| match register {
            Register::Vector(number) => guest.write_vector(hart, number, &bytes),
            _ => guest.write_register(hart, register, value?),
        })
    }
}

/// Signals that GDB passes along are ignored: delivering one would change the run.
impl threads::MultiThreadResume for Stub {
    fn resume(&mut self) -> Result<(), Gone> {
        let resumption = self.resumption;
        self.call(move |guest| guest.stops.resume(guest.core, resumption))?;
        self.requests.send(Request::Resume).map_err(|_| Gone)
    }

    fn clear_resume_actions(&mut self) -> Result<(), Gone> {
        self.resumption = Resumption::default();
        Ok(())
    }

    fn set_resume_action_continue(&mut self, tid: Tid, _: Option<Signal>) -> Result<(), Gone> {
        self.resumption.continuing |= mask(tid);
        Ok(())
    }

    support! {
        support_single_step: threads::MultiThreadSingleStepOps<'_, Self>,
        support_scheduler_locking: threads::MultiThreadSchedulerLockingOps<'_, Self>,
    }
}

impl threads::MultiThreadSingleStep for Stub {
    fn set_resume_action_step(&mut self, tid: Tid, _: Option<Signal>) -> Result<(), Gone> {
        self.resumption.stepping |= mask(tid);
        Ok(())
    }
}

impl threads::MultiThreadSchedulerLocking for Stub {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Gone> {
        self.resumption.locked = true;
        Ok(())
    }
}

impl breakpoints::Breakpoints for Stub {
    support! {
        support_sw_breakpoint: breakpoints::SwBreakpointOps<'_, Self>,
        support_hw_breakpoint: breakpoints::HwBreakpointOps<'_, Self>,
        support_hw_watchpoint: breakpoints::HwWatchpointOps<'_, Self>,
    }
}

impl breakpoints::SwBreakpoint for Stub {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.add(Point::Break(address))
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.remove(Point::Break(address))
    }
}

impl breakpoints::HwBreakpoint for Stub {
    fn add_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.add(Point::Break(address))
    }

    fn remove_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.remove(Point::Break(address))
    }
}

impl breakpoints::HwWatchpoint for Stub {
    fn add_hw_watchpoint(
        &mut self,
        start: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        self.add(Point::Watch {
            start,
            length,
            kind,
        })
    }

    fn remove_hw_watchpoint(
        &mut self,
        start: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        self.remove(Point::Watch {
            start,
            length,
            kind,
        })
    }
}

impl thread_extra_info::ThreadExtraInfo for Stub {
    fn thread_extra_info(&self, tid: Tid, buffer: &mut [u8]) -> Result<usize, Gone> {
        let summary = self.call_hart(tid, |guest, hart| Some(guest.summary(hart)));
        Ok(fill(
            buffer,
            summary.unwrap_or_default().as_bytes(),
            0,
            usize::MAX,
        ))
    }
}

impl monitor_cmd::MonitorCmd for Stub {
    fn handle_monitor_cmd(
        &mut self,
        command: &[u8],
        mut out: monitor_cmd::ConsoleOutput<'_>,
    ) -> Result<(), Gone> {
        let command = String::from_utf8_lossy(command).into_owned();
        for line in self.call(move |guest| guest.monitor(&command))?.lines() {
            gdbstub::outputln!(out, "{line}");
            out.flush();
        }
        Ok(())
    }
}

impl auxv::Auxv for Stub {
    fn get_auxv(&self, offset: u64, length: usize, buffer: &mut [u8]) -> TargetResult<usize, Self> {
        Ok(fill(buffer, &self.auxiliary_vector, offset, length))
    }
}

impl xml::TargetDescriptionXmlOverride for Stub {
    fn target_description_xml(
        &self,
        _: &[u8],
        offset: u64,
        length: usize,
        buffer: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let csrs = self.call(|guest| guest.platform.privileged_registers(guest.core, 0));
        let vlenb = self.call(|guest| guest.core.harts[0].vectors.vlenb());
        let (csrs, vlenb) = (
            csrs.map_err(TargetError::Fatal)?,
            vlenb.map_err(TargetError::Fatal)?,
        );
        let xml = arch::description(self.linux, &csrs, vlenb);
        Ok(fill(buffer, xml.as_bytes(), offset, length))
    }
}
