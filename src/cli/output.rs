//! How we speak: messages on standard error, reports on standard output, colour where it is wanted.

use crate::machine::Stats;
use crate::text;
use anstyle::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressState, ProgressStyle};
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const UNSURE: Style = AnsiColor::Yellow.on_default().bold();
pub const STRONG: Style = Style::new().bold();

/// Tells the user something. If standard error is closed, nobody is listening.
pub fn note(message: impl Display) {
    let _ = writeln!(Printable(anstream::stderr()), "rvwmo-emu: {message}");
}

pub fn log_line(out: &mut env_logger::fmt::Formatter, record: &log::Record) -> io::Result<()> {
    writeln!(Printable(out), "rvwmo-emu: {}", record.args())
}

/// Standard output for a report. Styles are dropped for a pipe, or if `NO_COLOR` is set.
pub fn report() -> impl Write {
    Printable(anstream::stdout().lock())
}

/// Passes on text and our own styles, but nothing else that a terminal would obey.
struct Printable<W>(W);

impl<W: Write> Write for Printable<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(bytes);
        let mut pieces = text.split('\x1b');
        let mut safe = text::printable(pieces.next().unwrap_or_default()).into_owned();
        for piece in pieces {
            safe.push(if starts_style(piece) {
                '\x1b'
            } else {
                char::REPLACEMENT_CHARACTER
            });
            safe += &text::printable(piece);
        }
        self.0.write_all(safe.as_bytes())?;
        Ok(bytes.len())
    }

    /// A style is written in parts, which must be seen together.
    fn write_fmt(&mut self, arguments: fmt::Arguments) -> io::Result<()> {
        self.write_all(arguments.to_string().as_bytes())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Whether what follows an escape character sets a plain colour or weight, or ends one.
fn starts_style(text: &str) -> bool {
    let code = text.strip_prefix('[').and_then(|it| it.split_once('m'));
    code.is_some_and(|(code, _)| matches!(code.parse::<u8>(), Ok(0..=4 | 31..=37 | 90..=97)))
}

pub fn json(value: &serde_json::Value) -> io::Result<()> {
    let mut escaped = String::new();
    for character in value.to_string().chars() {
        match text::is_unprintable(character) {
            true => escaped.extend(
                character
                    .encode_utf16(&mut [0; 2])
                    .iter()
                    .map(|unit| format!("\\u{unit:04x}")),
            ),
            false => escaped.push(character),
        }
    }
    writeln!(io::stdout(), "{escaped}")
}

/// `1,234 runs`, or `1 run`.
pub fn counted(count: u64, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", indicatif::HumanCount(count))
}

/// A bar on standard error that counts runs, if that is a terminal.
pub fn progress_bar(length: Option<u64>) -> ProgressBar {
    let (bar, template) = match length {
        Some(length) => (
            ProgressBar::new(length),
            "{bar:30} {human_pos}/{human_len} runs, {rate} a second, {eta} left",
        ),
        None => (
            ProgressBar::no_length(),
            "{spinner} {human_pos} runs, {rate} a second, {elapsed}",
        ),
    };
    let rate = |state: &ProgressState, out: &mut dyn fmt::Write| {
        let _ = write!(out, "{:.0}", state.per_sec());
    };
    match ProgressStyle::with_template(template) {
        Ok(style) => bar.with_style(style.with_key("rate", rate)),
        Err(_) => bar,
    }
}

/// One line of progress on standard error: kept up to date on a terminal, and otherwise printed now
/// and then, so that a CI log shows life.
pub struct Status {
    bar: ProgressBar,
    printed: Mutex<Instant>,
}

impl Status {
    const PIPED_INTERVAL: Duration = Duration::from_secs(10);

    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}");
        Self {
            bar: ProgressBar::no_length()
                .with_style(style.unwrap_or(ProgressStyle::default_spinner())),
            printed: Mutex::new(Instant::now()),
        }
    }

    /// A message that stays.
    pub fn note(&self, message: impl Display) {
        self.bar.suspend(|| note(message));
    }

    pub fn set(&self, message: impl FnOnce() -> String) {
        if !self.bar.is_hidden() {
            self.bar.set_message(text::one_line(&message()));
            self.bar.tick();
        } else if let Ok(mut printed) = self.printed.try_lock()
            && printed.elapsed() >= Self::PIPED_INTERVAL
        {
            *printed = Instant::now();
            note(format_args!(
                "{} s: {}",
                self.bar.elapsed().as_secs(),
                message()
            ));
        }
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

pub fn stats(stats: &Stats, seconds: f64) {
    let millions = stats.instructions as f64 / seconds.max(1e-9) / 1e6;
    note(format_args!(
        "{} instructions in {seconds:.3} s, {millions:.0} million a second",
        stats.instructions
    ));
    note(format_args!(
        "{} tracked in {} periods, {} switches",
        stats.tracked_instructions, stats.windows, stats.switches
    ));
    note(format_args!(
        "{} late stores, {} late loads, {} early loads",
        stats.late_stores, stats.late_loads, stats.early_loads
    ));
}
