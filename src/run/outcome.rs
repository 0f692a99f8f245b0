//! How a run ended.

use crate::linux;
use crate::machine::{Census, End, Machine, Stats, Stream};
use std::fmt;

/// The exit codes of runs that the guest did not end itself.
const LIMIT_EXIT: u8 = 124;
const SIGNAL_EXIT: u8 = 128;
const SIGINT: u8 = 2;
/// A bare-metal guest has no signals; an unhandled trap ends it as SIGILL would.
const SIGILL: u8 = 4;

/// What ended a run.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ending {
    /// The guest exited with this code.
    Exit(u8),
    /// This signal killed a Linux guest.
    Signal(u8),
    /// A bare-metal guest took the trap described, and had no handler for it.
    Trap(String),
    /// Every hart or thread is blocked, or spins and changes nothing.
    Deadlock,
    /// The guest was still going at the step limit, under fair scheduling.
    Hang,
    /// The host time ran out, which says nothing about the guest.
    Timeout,
    /// The run was stopped from outside.
    Interrupted,
    /// The run reached [`Guest::cut`](crate::Guest::cut), which is no failure.
    Cut,
    /// The guest printed a text of `--fail-on`.
    #[non_exhaustive]
    Printed {
        /// That text.
        text: String,
        /// Its line, from the text on.
        line: String,
        /// The lines around it.
        quote: Vec<String>,
    },
    /// The guest exited with 0, but printed no text of `--pass-on`.
    Unannounced,
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exit(code) => write!(f, "exit code {code}"),
            Self::Signal(number) => write!(f, "killed by {}", linux::signal_name(*number)),
            Self::Trap(description) => f.write_str(description),
            Self::Deadlock => f.write_str("deadlock: no hart or thread can make progress"),
            Self::Hang => f.write_str("hang: still running at the step limit (--max-steps)"),
            Self::Timeout => f.write_str("timeout: still running at the time limit (--timeout)"),
            Self::Cut => f.write_str("ended at --cut: the program's later checks never ran"),
            Self::Printed { line, .. } => write!(f, "the guest printed: {line}"),
            Self::Unannounced => {
                f.write_str("the guest ended without printing a text of --pass-on")
            }
            Self::Interrupted => f.write_str("interrupted"),
        }
    }
}

/// One finished run.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// The seed that gives this run.
    pub seed: u64,
    /// What ended it.
    pub ending: Ending,
    /// Where each hart or thread was, unless the guest exited by itself, and which processes had
    /// crashed, unless it exited with 0.
    pub whereabouts: String,
    /// The first 16 MiB of the guest's standard output.
    pub stdout: Vec<u8>,
    /// The first 16 MiB of the guest's standard error.
    pub stderr: Vec<u8>,
    /// What the run did.
    pub stats: Stats,
    pub(crate) census: Option<Census>,
    pub(crate) files: Vec<linux::ChangedFile>,
}

impl Outcome {
    /// Fails with the message of our own error, if that is what ended the run.
    pub(super) fn new(machine: &Machine, seed: u64, end: End) -> Result<Self, String> {
        let ending = match end {
            End::Exit(code) => Ending::Exit(code),
            End::Signal { number, .. } => Ending::Signal(number),
            End::Trap(description) => Ending::Trap(description),
            End::Printed(printed) => Ending::Printed {
                text: printed.cue,
                line: printed.line,
                quote: printed.quote,
            },
            End::Unannounced => Ending::Unannounced,
            End::Deadlock => Ending::Deadlock,
            End::StepLimit => Ending::Hang,
            End::Cut => Ending::Cut,
            End::Timeout => Ending::Timeout,
            End::Interrupted => Ending::Interrupted,
            End::Error(message) => return Err(message),
        };
        let console = machine.core.console();
        Ok(Self {
            seed,
            ending,
            whereabouts: String::new(),
            stdout: console.kept(Stream::Out).to_vec(),
            stderr: console.kept(Stream::Err).to_vec(),
            stats: machine.stats(),
            census: machine.platform.census(),
            files: machine.platform.changed_files(),
        })
    }

    /// Whether the guest exited with 0.
    pub fn passed(&self) -> bool {
        self.ending == Ending::Exit(0)
    }

    /// The code that `rvwmo-emu run` exits with.
    pub fn exit_code(&self) -> u8 {
        match self.ending {
            Ending::Exit(code) => code,
            Ending::Cut => 0,
            Ending::Printed { .. } | Ending::Unannounced => 1,
            Ending::Signal(number) => SIGNAL_EXIT.saturating_add(number),
            Ending::Trap(_) => SIGNAL_EXIT + SIGILL,
            Ending::Deadlock | Ending::Hang | Ending::Timeout => LIMIT_EXIT,
            Ending::Interrupted => SIGNAL_EXIT + SIGINT,
        }
    }
}
