//! Input that reaches the UART while the guest runs.
//!
//! Each piece is given a virtual time of arrival, and the board knows nothing else of it. So the
//! list of arrivals repeats a run that somebody typed into.

use crate::devices::Devices;
use crate::machine::End;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// The guest's clock may be this far ahead of the host's before we sleep.
const LEAST_SLEEP: Duration = Duration::from_millis(2);

/// Bytes, and the virtual nanosecond at which they arrive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival(pub u64, pub Vec<u8>);

/// Where a reader of the host's input puts it. Dropping this ends the input.
pub struct Feed {
    sender: SyncSender<Vec<u8>>,
    has_news: Arc<AtomicBool>,
}

impl Feed {
    /// Waits while the guest is far behind. False if the run is over.
    pub fn send(&self, bytes: Vec<u8>) -> bool {
        let is_sent = self.sender.send(bytes).is_ok();
        self.has_news.store(true, Relaxed);
        is_sent
    }
}

type Start = Box<dyn FnOnce(Feed) + Send>;

#[derive(Default)]
struct State {
    arrivals: Vec<Arrival>,
    /// Called once the guest first listens, so that no other guest takes the host's input.
    start: Option<Start>,
    receiver: Option<Receiver<Vec<u8>>>,
    /// Somebody is there to type, so an idle guest's clock should keep to the host's.
    is_paced: bool,
    /// Virtual time that has been skipped and not slept.
    owed: Duration,
    deadline: Option<Instant>,
}

#[derive(Default)]
pub struct Keyboard {
    state: Mutex<State>,
    has_news: Arc<AtomicBool>,
}

impl fmt::Debug for Keyboard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keyboard")
    }
}

impl Keyboard {
    pub fn recorded(arrivals: Vec<Arrival>) -> Self {
        let keyboard = Self::default();
        keyboard.state().arrivals = arrivals;
        keyboard
    }

    /// Serves one run, and never waits for longer than `timeout` from now.
    pub fn live(start: Start, is_terminal: bool, timeout: Option<Duration>) -> Self {
        let state = State {
            start: Some(start),
            is_paced: is_terminal,
            deadline: timeout.and_then(|it| Instant::now().checked_add(it)),
            ..State::default()
        };
        Self {
            state: Mutex::new(state),
            has_news: Arc::new(true.into()),
        }
    }

    pub fn arrivals(&self) -> Vec<Arrival> {
        self.state().arrivals.clone()
    }

    pub(super) fn arrival(&self, index: usize) -> Option<Arrival> {
        self.state().arrivals.get(index).cloned()
    }

    #[inline]
    pub(super) fn has_news(&self) -> bool {
        self.has_news.load(Relaxed)
    }

    /// Takes what the host has for a guest that is listening.
    pub(super) fn collect(&self, now: u64) {
        let mut state = self.state();
        self.has_news.store(false, Relaxed);
        self.start(&mut state);
        if let Some(bytes) = state.receiver.as_ref().and_then(|it| it.try_recv().ok()) {
            state.add(now + 1, bytes);
            self.has_news.store(true, Relaxed);
        }
    }

    /// Waits for input while a listening guest has nothing to do before `until`, or ever. False if
    /// the run's time is up.
    pub(super) fn wait(&self, now: u64, until: Option<u64>) -> bool {
        let (mut state, began) = (self.state(), Instant::now());
        self.start(&mut state);
        let idle = until.map(|it| Duration::from_nanos(it.saturating_sub(now)));
        let sleep = match idle {
            Some(idle) if state.is_paced => state.owed.saturating_add(idle),
            Some(_) => return true,
            None => Duration::MAX,
        };
        state.owed = sleep;
        let Some(receiver) = state.receiver.as_ref().filter(|_| sleep >= LEAST_SLEEP) else {
            return true;
        };
        let left = (state.deadline).map_or(Duration::MAX, |it| it.saturating_duration_since(began));
        let received = receiver.recv_timeout(sleep.min(left));
        state.owed = Duration::ZERO;
        match received {
            Ok(bytes) => {
                let waited = began.elapsed().min(idle.unwrap_or(Duration::MAX));
                state.add(now + (waited.as_nanos() as u64).max(1), bytes);
                self.has_news.store(true, Relaxed);
            }
            Err(RecvTimeoutError::Disconnected) => state.receiver = None,
            Err(RecvTimeoutError::Timeout) => return sleep < left,
        }
        true
    }

    fn start(&self, state: &mut State) {
        if let Some(start) = state.start.take() {
            let (sender, receiver) = mpsc::sync_channel(1024);
            state.receiver = Some(receiver);
            let has_news = self.has_news.clone();
            start(Feed { sender, has_news });
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(|it| it.into_inner())
    }
}

impl State {
    fn add(&mut self, nanos: u64, bytes: Vec<u8>) {
        self.arrivals.push(Arrival(nanos, bytes));
        self.is_paced = true;
    }
}

/// How far one run has come through a keyboard's arrivals.
#[derive(Clone)]
pub(super) struct Typist {
    keyboard: Arc<Keyboard>,
    delivered: usize,
    next: Option<Arrival>,
}

impl Typist {
    pub fn new(keyboard: &Arc<Keyboard>) -> Self {
        Self {
            keyboard: keyboard.clone(),
            delivered: 0,
            next: keyboard.arrival(0),
        }
    }

    /// Gives the UART what has arrived.
    #[inline]
    pub fn deliver(&mut self, devices: &mut Devices, now: u64) {
        if self.next.is_none() && self.keyboard.has_news() {
            if devices.awaits_input() && self.keyboard.arrival(self.delivered).is_none() {
                self.keyboard.collect(now);
            } else if self.delivered == 0 && !devices.awaits_input() {
                return;
            }
            self.next = self.keyboard.arrival(self.delivered);
        }
        while let Some(Arrival(_, bytes)) = self.next.take_if(|it| it.0 <= now) {
            devices.receive(&bytes);
            self.delivered += 1;
            self.next = self.keyboard.arrival(self.delivered);
        }
    }

    /// The next event of a guest with nothing to do, given that of its timers. `Err` if the run's
    /// time is up.
    pub fn next_event(
        &self,
        devices: &Devices,
        now: u64,
        timer: Option<u64>,
    ) -> Result<Option<u64>, End> {
        let next = || self.keyboard.arrival(self.delivered).map(|it| it.0);
        if next().is_none() && devices.awaits_input() && !self.keyboard.wait(now, timer) {
            return Err(End::Timeout);
        }
        Ok(timer.into_iter().chain(next()).min())
    }
}
