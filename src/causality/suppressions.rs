//! The file that lists races not to report.

use std::path::{Path, PathBuf};

use crate::text::{self, TextError};

const MAX_SIZE: u64 = 1 << 20;

/// The kinds of ThreadSanitizer suppression that are about something other than data races.
const OTHER_KINDS: [&str; 5] = ["thread", "mutex", "signal", "deadlock", "called_from_lib"];

#[derive(Debug, thiserror::Error)]
pub enum SuppressionError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{}:{line}: expected `race:PATTERN`, with a function, file, FILE:LINE or variable", path.display())]
    Syntax { path: PathBuf, line: usize },
}

/// Patterns in ThreadSanitizer's format: `*` matches anything, `^` the start and `$` the end.
#[derive(Clone, Debug, Default)]
pub struct Suppressions(Vec<String>);

impl Suppressions {
    pub fn read(path: &Path) -> Result<Self, SuppressionError> {
        let syntax = |line| SuppressionError::Syntax {
            path: path.to_owned(),
            line,
        };
        Self::parse(&text::read(path, MAX_SIZE)?).map_err(syntax)
    }

    /// An error is the number of the line.
    pub(super) fn parse(text: &str) -> Result<Self, usize> {
        let mut patterns = Vec::new();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (kind, pattern) = line.split_once(':').ok_or(number)?;
            let pattern = pattern.split(" #").next().unwrap_or_default().trim();
            match &*kind.trim().to_ascii_lowercase() {
                "race" | "race_top" if !pattern.is_empty() => patterns.push(anchored(pattern)),
                kind if OTHER_KINDS.contains(&kind) => {}
                _ => return Err(number),
            }
        }
        Ok(Self(patterns))
    }

    pub(super) fn matches(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| text::matches(pattern, name))
    }
}

/// The pattern with a `*` at each end that is open. `ring.c:4` must not match line 41.
fn anchored(pattern: &str) -> String {
    let is_line = pattern
        .rsplit_once(':')
        .is_some_and(|(_, line)| line.parse::<u32>().is_ok());
    let pattern = pattern
        .strip_prefix('^')
        .map_or_else(|| format!("*{pattern}"), str::to_owned);
    match pattern.strip_suffix('$') {
        Some(closed) => closed.to_owned(),
        None if is_line => pattern,
        None => pattern + "*",
    }
}
