//! A GDB server that watches a run without changing it.
//!
//! The machine calls [`Server`] at breakpoints, or before every instruction while GDB steps or
//! watches. A stop is just that call blocking.
//! The seed alone still decides which hart runs next: GDB only chooses where to stop. A second host
//! thread speaks the protocol, and sends its questions to the stopped machine.

mod arch;
mod guest;
mod stops;
mod stub;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use gdbstub::common::Signal;
use gdbstub::stub::MultiThreadStopReason;

use crate::event::HartId;
use crate::isa::Inst;
use crate::machine::{Core, Debugger, End, Platform};
use guest::Guest;
use stops::Stops;

type StopReason = MultiThreadStopReason<u64>;

/// What the protocol's thread asks of the stopped machine.
enum Request {
    Call(Box<dyn FnOnce(&mut Guest) + Send>),
    Resume,
    Kill,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen for GDB on port {port}: {source}")]
pub struct ListenError {
    port: u16,
    source: io::Error,
}

/// Serves one GDB session. After GDB detaches, the run goes on alone.
pub struct Server {
    address: SocketAddr,
    requests: Receiver<Request>,
    reasons: Sender<StopReason>,
    stub: JoinHandle<()>,
    /// GDB has asked for a stop.
    interrupt: Arc<AtomicBool>,
    stops: Stops,
    /// The hart of the latest instruction; none before the first.
    latest: Option<HartId>,
    attached: bool,
}

impl Server {
    /// Listens on the loopback interface. Port 0 picks a free one.
    pub fn listen(port: u16, linux: bool) -> Result<Self, ListenError> {
        let failed = |source| ListenError { port, source };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let (request_sender, requests) = mpsc::channel();
        let (reasons, reason_receiver) = mpsc::channel();
        let interrupt = Arc::<AtomicBool>::default();
        let stub = stub::Stub::new(request_sender, reason_receiver, interrupt.clone(), linux);
        let stub = thread::Builder::new().spawn(move || stub.serve(listener));
        Ok(Self {
            address,
            requests,
            reasons,
            stub: stub.map_err(failed)?,
            interrupt,
            stops: Stops::default(),
            latest: None,
            attached: true,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Tells GDB how the run ended. Unless the guest exited, GDB may look around first.
    pub fn finish(mut self, core: &mut Core, platform: &dyn Platform, end: &End) {
        let Some(latest) = self.latest.filter(|_| self.attached) else {
            return;
        };
        let last_word = match *end {
            End::Exit(code) => StopReason::Exited(code),
            End::Interrupted => StopReason::Terminated(Signal::SIGKILL),
            _ => {
                let signal = signal_for(end);
                let _ = self.reasons.send(self.stops.signal(latest, signal));
                if self.serve(core, platform, end).is_err() {
                    return;
                }
                StopReason::Terminated(signal)
            }
        };
        if self.reasons.send(last_word).is_ok() {
            let _ = self.stub.join();
        }
    }

    /// Answers GDB until it lets the machine go.
    fn serve(&mut self, core: &mut Core, platform: &dyn Platform, end: &End) -> Result<(), End> {
        let mut guest = Guest::new(core, platform, &mut self.stops, end);
        let outcome = loop {
            match self.requests.recv() {
                Ok(Request::Call(call)) => call(&mut guest),
                Ok(Request::Resume) => return Ok(()),
                Ok(Request::Kill) => break Err(End::Interrupted),
                Err(_) => break Ok(()),
            }
        };
        self.attached = false;
        outcome
    }
}

impl Debugger for Server {
    fn breakpoints(&mut self, hart: HartId) -> Option<&[u64]> {
        *self.latest.as_mut()? = hart;
        match self.attached {
            true if self.interrupt.load(Ordering::Relaxed) => None,
            true => self.stops.only_breakpoints(),
            false => Some(&[]),
        }
    }

    fn before_instruction(
        &mut self,
        core: &mut Core,
        platform: &dyn Platform,
        hart: HartId,
        inst: Option<&Inst>,
    ) -> Result<(), End> {
        if self.latest.replace(hart).is_none() {
            self.serve(core, platform, &End::Interrupted)?;
        }
        while self.attached {
            let interrupted = self.interrupt.load(Ordering::Relaxed);
            let reason = self.stops.reason(core, hart, inst);
            let Some(reason) =
                reason.or_else(|| interrupted.then(|| self.stops.signal(hart, Signal::SIGINT)))
            else {
                break;
            };
            self.interrupt.store(false, Ordering::Relaxed);
            let _ = self.reasons.send(reason);
            self.serve(core, platform, &End::Interrupted)?;
        }
        Ok(())
    }
}

/// The signal, in GDB's numbering, that stands for an end other than an exit.
fn signal_for(end: &End) -> Signal {
    match *end {
        End::Signal { number: 7, .. } => Signal::SIGBUS,
        End::Signal { number: 10, .. } => Signal::SIGUSR1,
        End::Signal { number: 12, .. } => Signal::SIGUSR2,
        End::Signal {
            number: number @ ..=15,
            ..
        } => Signal(number),
        End::Signal { .. } => Signal::UNKNOWN,
        End::Printed(_) | End::Unannounced => Signal::SIGABRT,
        End::Deadlock | End::StepLimit | End::Cut | End::Timeout => Signal::SIGXCPU,
        _ => Signal::SIGABRT,
    }
}
