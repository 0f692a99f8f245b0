//! Texts that start or end a run when the guest prints them.

use super::End;
use crate::text;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// After a failure's text the run goes on, so that the backtrace is printed too: until the guest
/// has been silent for `QUIET_STEPS`, and for at most `AFTERMATH_STEPS` or `AFTERMATH_LINES`.
const QUIET_STEPS: u64 = 1 << 20;
const AFTERMATH_STEPS: u64 = 1 << 25;
const AFTERMATH_LINES: usize = 48;

/// How many lines before a failure's text are quoted.
const EARLIER_LINES: usize = 8;

/// How much of the latest output is always at hand. No cue is longer.
pub const MAX_CUE_LENGTH: usize = 4096;

/// A carriage return counts neither in a cue nor in the output.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cues {
    /// The run is seeded there.
    pub start_at: Option<String>,
    /// These count only after the start.
    pub pass_on: Vec<String>,
    pub fail_on: Vec<String>,
}

impl Cues {
    pub fn all(&self) -> impl Iterator<Item = &String> {
        (self.start_at.iter().chain(&self.pass_on)).chain(&self.fail_on)
    }
}

/// A guest's output that has failed its run.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Printed {
    /// The cue that it printed.
    pub cue: String,
    /// That line, from the cue on.
    pub line: String,
    /// The lines around it.
    pub quote: Vec<String>,
}

#[derive(Clone, Debug)]
struct Aftermath {
    cue: String,
    /// Where the cue starts in `output`.
    at: usize,
    output: Vec<u8>,
    lines: usize,
    stream: usize,
    /// The step at which it was first noticed; and when the output last grew, to what length.
    began: Option<u64>,
    grew: (u64, usize),
}

/// Follows one run's output.
#[derive(Clone, Debug)]
pub(super) struct Listener {
    cues: Arc<Cues>,
    recent: [Vec<u8>; 2],
    has_started: bool,
    has_passed: bool,
    failure: Option<Aftermath>,
}

impl Listener {
    pub fn new(mut cues: Cues) -> Self {
        let texts = cues.start_at.iter_mut().chain(&mut cues.pass_on);
        (texts.chain(&mut cues.fail_on)).for_each(|cue| cue.retain(|it| it != '\r'));
        Self {
            has_started: cues.start_at.is_none(),
            cues: Arc::new(cues),
            recent: Default::default(),
            has_passed: false,
            failure: None,
        }
    }

    pub fn hear(&mut self, stream: usize, bytes: &[u8]) {
        for &byte in bytes.iter().filter(|&&byte| byte != b'\r') {
            match &mut self.failure {
                Some(failure) => failure.add(stream, byte),
                None if self.has_passed => {}
                None => self.match_cues(stream, byte),
            }
        }
    }

    fn match_cues(&mut self, stream: usize, byte: u8) {
        let recent = &mut self.recent[stream];
        if recent.len() == 2 * MAX_CUE_LENGTH {
            recent.drain(..MAX_CUE_LENGTH);
        }
        recent.push(byte);
        let is_printed = |cue: &String| recent.ends_with(cue.as_bytes());
        if let Some(cue) = self.cues.fail_on.iter().find(|cue| is_printed(cue)) {
            self.failure = Some(Aftermath {
                cue: cue.clone(),
                at: recent.len() - cue.len(),
                output: recent.clone(),
                lines: 0,
                stream,
                began: None,
                grew: (0, 0),
            });
        } else if self.has_started {
            self.has_passed = self.cues.pass_on.iter().any(is_printed);
        } else {
            self.has_started = self.cues.start_at.iter().any(is_printed);
        }
    }

    /// Whether the run may be seeded.
    pub fn has_started(&self) -> bool {
        self.has_started && self.failure.is_none()
    }

    /// The step at which a text failed the run, which may still be going on.
    pub fn failed_at(&self, now: u64) -> Option<u64> {
        self.failure.as_ref().map(|it| it.began.unwrap_or(now))
    }

    /// How the run ends, if its output ends it at this step.
    pub fn end(&mut self, steps: u64) -> Option<End> {
        match &mut self.failure {
            Some(failure) => failure.is_over(steps).then(|| failure.end()),
            None => self.has_passed.then_some(End::Exit(0)),
        }
    }

    /// What an end comes to, given what has been printed.
    pub fn judge(&self, end: End) -> End {
        match (&self.failure, end) {
            (_, end @ (End::Error(_) | End::Interrupted)) => end,
            (Some(failure), _) => failure.end(),
            _ if self.has_passed => End::Exit(0),
            (_, End::Exit(0)) if !self.has_started => End::Error(format!(
                "the guest ended without printing {:?}, so no seed was tried (--start-at)",
                self.cues.start_at.as_deref().unwrap_or_default()
            )),
            (_, End::Exit(0)) if !self.cues.pass_on.is_empty() => End::Unannounced,
            (_, end) => end,
        }
    }
}

impl Aftermath {
    fn add(&mut self, stream: usize, byte: u8) {
        if stream == self.stream && !self.is_full() {
            self.output.push(byte);
            self.lines += usize::from(byte == b'\n');
        }
    }

    fn is_full(&self) -> bool {
        self.lines > AFTERMATH_LINES || self.output.len() >= self.at + 4 * MAX_CUE_LENGTH
    }

    fn is_over(&mut self, steps: u64) -> bool {
        if self.grew.1 != self.output.len() {
            self.grew = (steps, self.output.len());
        }
        let began = *self.began.get_or_insert(steps);
        self.is_full() || steps - self.grew.0 >= QUIET_STEPS || steps - began >= AFTERMATH_STEPS
    }

    fn end(&self) -> End {
        let lines = |from: usize| {
            let text = String::from_utf8_lossy(&self.output[from..]);
            text.lines().map(text::one_line).collect::<Vec<_>>()
        };
        let earlier = memchr::memrchr_iter(b'\n', &self.output[..self.at]).nth(EARLIER_LINES);
        let line = lines(self.at).into_iter().find(|line| !line.is_empty());
        End::Printed(Box::new(Printed {
            cue: self.cue.clone(),
            line: line.unwrap_or_default(),
            quote: lines(earlier.map_or(0, |newline| newline + 1)),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(output: &str) -> Listener {
        let mut listener = Listener::new(Cues {
            start_at: Some("up\n".into()),
            pass_on: vec!["ok".into(), "fine".into()],
            fail_on: vec!["BUG".into()],
        });
        output.bytes().for_each(|byte| listener.hear(0, &[byte]));
        listener
    }

    #[test]
    fn a_pass_counts_only_after_the_start() {
        assert_eq!(after("ok up\r\n").end(0), None);
        assert_eq!(after("up\r\nfine BUG").end(0), Some(End::Exit(0)));
        assert_eq!(after("ok up\n").judge(End::Exit(0)), End::Unannounced);
        assert!(matches!(after("ok").judge(End::Exit(0)), End::Error(_)));
    }

    #[test]
    fn a_failure_is_quoted_with_what_follows_it() {
        let mut listener = after(&("x\n".repeat(9000) + "[1.5] BUG: a\r\n"));
        assert_eq!(listener.end(10), None);
        listener.hear(0, b"up\nok\n");
        assert_eq!(listener.end(QUIET_STEPS + 10), None);
        let Some(End::Printed(printed)) = listener.end(2 * QUIET_STEPS + 10) else {
            panic!("the run goes on");
        };
        assert_eq!(printed.line, "BUG: a");
        assert_eq!(printed.quote[EARLIER_LINES..], ["[1.5] BUG: a", "up", "ok"]);
        assert_eq!(listener.judge(End::Exit(0)), End::Printed(printed));
    }
}
