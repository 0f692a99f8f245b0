//! Ctrl-C and SIGTERM. A campaign stops and reports what it has; anything else ends at once.

use super::output;
use crate::text;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{flag, low_level};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, Once};
use std::time::Duration;

/// How long a campaign has to stop. A guest that waits for our standard input never does.
const GRACE: Duration = Duration::from_millis(800);

/// Set by the first signal.
pub static REQUESTED: AtomicBool = AtomicBool::new(false);

static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);
static CAN_REPORT: AtomicBool = AtomicBool::new(false);
static IS_SEARCHING: AtomicBool = AtomicBool::new(false);
static LAST_RESORT: Mutex<Option<Box<dyn FnOnce() + Send>>> = Mutex::new(None);

/// From now on, a signal ends us with [`exit_code`].
pub fn watch() {
    static STARTED: Once = Once::new();
    // Without handlers, the signal itself ends us.
    STARTED.call_once(|| drop(start_watcher()));
}

/// Runs a search that stops when [`REQUESTED`] is set, and whose caller then reports on it.
pub fn during<T>(search: impl FnOnce() -> T) -> T {
    watch();
    CAN_REPORT.store(true, SeqCst);
    IS_SEARCHING.store(true, SeqCst);
    let result = search();
    IS_SEARCHING.store(false, SeqCst);
    result
}

/// What to do if we must end before the command has reported.
pub fn last_resort(action: impl FnOnce() + Send + 'static) {
    if let Ok(mut slot) = LAST_RESORT.lock() {
        *slot = Some(Box::new(action));
    }
}

/// 128 plus the number of the signal that came.
pub fn exit_code() -> u8 {
    128 + SIGNAL.load(SeqCst) as u8
}

fn start_watcher() -> io::Result<()> {
    let (signals, sender) = UnixStream::pair()?;
    let keeps_open = sender.try_clone()?;
    std::thread::Builder::new().spawn(move || {
        let _open = keeps_open;
        await_signals(signals)
    })?;
    for signal in [SIGINT, SIGTERM] {
        flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
        low_level::pipe::register(signal, sender.try_clone()?)?;
    }
    Ok(())
}

fn await_signals(mut signals: UnixStream) {
    let _ = signals.read_exact(&mut [0]);
    REQUESTED.store(true, SeqCst);
    if CAN_REPORT.load(SeqCst) {
        std::thread::sleep(GRACE);
        // A report that is being written may take its time, until the user insists. `timeout`
        // sends its signal twice, so those that came meanwhile do not count.
        if !IS_SEARCHING.load(SeqCst) {
            let _ = (signals.set_nonblocking(true)).and_then(|()| signals.read(&mut [0; 64]));
            let _ = (signals.set_nonblocking(false)).and_then(|()| signals.read_exact(&mut [0]));
        }
    }
    if let Some(action) = LAST_RESORT.lock().ok().and_then(|mut slot| slot.take()) {
        action();
    }
    let _no_report_is_half_written = text::hold_reports();
    output::note("interrupted before there was a result");
    std::process::exit(exit_code().into());
}
