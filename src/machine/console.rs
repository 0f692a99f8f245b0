//! The guest's standard output and error.

use super::End;
use super::cues::{Cues, Listener};
use std::io::{self, Write};
use std::sync::Arc;

/// How much of each stream a captured run keeps. The rest is counted and dropped.
const MAX_CAPTURE: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Out,
    Err,
}

/// Passes the guest's output on to the host's streams, or keeps it.
#[derive(Clone, Debug, Default)]
pub struct Console {
    capture: bool,
    /// Shared with snapshots until it is written again.
    kept: [Arc<Vec<u8>>; 2],
    dropped: [u64; 2],
    failure: Option<io::ErrorKind>,
    listener: Option<Box<Listener>>,
}

impl Console {
    pub(super) fn new(capture: bool) -> Self {
        Self {
            capture,
            ..Self::default()
        }
    }

    /// Has the guest's output start and end the run.
    pub fn listen_for(&mut self, cues: &Cues) {
        self.listener = (cues.all().next()).map(|_| Box::new(Listener::new(cues.clone())));
    }

    /// Whether the guest has printed what its seeds start at, if anything.
    pub fn has_started(&self) -> bool {
        self.listener.as_ref().is_none_or(|it| it.has_started())
    }

    /// Ends the run at this step if the output says so.
    #[inline]
    pub(super) fn check(&mut self, steps: u64) -> Result<(), End> {
        (self.listener.as_mut().and_then(|it| it.end(steps))).map_or(Ok(()), Err)
    }

    /// The step, up to `now`, at which the output failed the run.
    pub fn failed_at(&self, now: u64) -> Option<u64> {
        self.listener.as_ref()?.failed_at(now)
    }

    /// What an end comes to, given the output.
    pub fn judge(&self, end: End) -> End {
        match &self.listener {
            Some(listener) => listener.judge(end),
            None => end,
        }
    }

    pub fn write(&mut self, stream: Stream, bytes: &[u8]) {
        if let Some(listener) = &mut self.listener {
            listener.hear(stream as usize, bytes);
        }
        if self.capture {
            let kept = Arc::make_mut(&mut self.kept[stream as usize]);
            let room = bytes.len().min(MAX_CAPTURE - kept.len());
            kept.extend_from_slice(&bytes[..room]);
            self.dropped[stream as usize] += (bytes.len() - room) as u64;
            return;
        }
        let written = match stream {
            Stream::Out => io::stdout()
                .write_all(bytes)
                .and_then(|()| io::stdout().flush()),
            Stream::Err => io::stderr().write_all(bytes),
        };
        self.failure = self.failure.or(written.err().map(|error| error.kind()));
    }

    /// The start of what a captured run wrote.
    pub fn kept(&self, stream: Stream) -> &[u8] {
        &self.kept[stream as usize]
    }

    /// How many bytes came after those that were kept.
    pub fn dropped(&self, stream: Stream) -> u64 {
        self.dropped[stream as usize]
    }

    pub(super) fn bytes(&self) -> u64 {
        self.kept.iter().map(|kept| kept.len() as u64).sum()
    }

    /// Why the host would not take the output, such as a closed pipe.
    pub(super) fn failure(&self) -> Option<io::ErrorKind> {
        self.failure
    }
}
