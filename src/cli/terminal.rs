//! Connects our standard input to the UART of a single run.

use super::output;
use crate::bare::{Feed, Keyboard};
use rustix::termios::{self, InputModes, LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::io::{self, IsTerminal, Read};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

/// Ctrl-A, which starts a command to the emulator as it does in QEMU.
const ESCAPE: u8 = 1;

/// The terminal's settings as we found them, while we have changed them.
static ORIGINAL: Mutex<Option<Termios>> = Mutex::new(None);

/// Puts the terminal back when it is dropped.
pub struct Connection {
    pub keyboard: Arc<Keyboard>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        restore();
    }
}

/// Nothing is read or changed before the guest listens. `None` for a job in the background.
pub fn connect(timeout: Option<Duration>) -> Option<Connection> {
    let is_terminal = io::stdin().is_terminal();
    if termios::tcgetpgrp(io::stdin()).is_ok_and(|it| it != rustix::process::getpgrp()) {
        return None;
    }
    let start = move |feed| {
        let is_raw = is_terminal && make_raw().is_ok();
        // If there is no thread, the input has ended.
        let _ = thread::Builder::new().spawn(move || pass_on(&feed, is_raw));
    };
    let keyboard = Arc::new(Keyboard::live(Box::new(start), is_terminal, timeout));
    Some(Connection { keyboard })
}

/// Gives the guest every key at once, Ctrl-C included. Output is left as it is.
fn make_raw() -> io::Result<()> {
    let original = termios::tcgetattr(io::stdin())?;
    let mut raw = original.clone();
    raw.local_modes -=
        LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG | LocalModes::IEXTEN;
    raw.input_modes -= InputModes::ICRNL | InputModes::INLCR | InputModes::IGNCR | InputModes::IXON;
    raw.special_codes[SpecialCodeIndex::VMIN] = 1;
    raw.special_codes[SpecialCodeIndex::VTIME] = 0;
    let mut signals = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    thread::Builder::new().spawn(move || signals.forever().for_each(die_of))?;
    output::note("the guest has the keyboard; Ctrl-A X ends the run");
    *ORIGINAL.lock().unwrap_or_else(|it| it.into_inner()) = Some(original);
    Ok(termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw)?)
}

fn restore() {
    if let Some(original) = ORIGINAL.lock().unwrap_or_else(|it| it.into_inner()).take() {
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &original);
    }
}

fn die_of(signal: i32) {
    restore();
    let _ = signal_hook::low_level::emulate_default_handler(signal);
}

fn pass_on(feed: &Feed, has_escapes: bool) {
    let (mut buffer, mut is_escaped) = ([0; 4096], false);
    loop {
        let count = match io::stdin().read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Ok(0) | Err(_) => return,
            Ok(count) => count,
        };
        let mut bytes = Vec::new();
        for &byte in &buffer[..count] {
            match (std::mem::take(&mut is_escaped), byte) {
                (false, ESCAPE) if has_escapes => is_escaped = true,
                (true, b'x' | b'X') => die_of(SIGINT),
                (false, _) | (true, ESCAPE) => bytes.push(byte),
                (true, _) => bytes.extend([ESCAPE, byte]),
            }
        }
        if !bytes.is_empty() && !feed.send(bytes) {
            return;
        }
    }
}
