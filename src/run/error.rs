//! Why we could not do what was asked.

use std::fmt;

/// Bad input, or a fault of the emulator's own. A guest that fails is an [`Outcome`] instead.
///
/// It displays as one line that names the file and the cause.
///
/// [`Outcome`]: crate::Outcome
#[derive(Debug)]
pub struct Error(Box<dyn std::error::Error + Send + Sync>);

impl Error {
    pub(crate) fn new(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self(cause.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}
