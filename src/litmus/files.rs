//! Finds and loads tests and logs, and turns a position in one into a message.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use super::Annotations;
use super::compile::{Program, compile};
use super::log::{self, Log};
use super::parse::parse;
use super::syntax::{Mistake, Test};
use crate::text::{self, TextError};

const MAX_TEST_BYTES: u64 = 1 << 20;
const MAX_INDEX_BYTES: u64 = 16 << 20;
const MAX_LOG_BYTES: u64 = 64 << 20;

/// Why a test or a log could not be loaded.
#[derive(Debug, thiserror::Error)]
pub enum InputError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{0}")]
    Syntax(SyntaxError),
    #[error("{} holds no .litmus file", .0.display())]
    NoTests(PathBuf),
}

/// A mistake, with its line and a caret below it.
#[derive(Debug)]
pub struct SyntaxError {
    path: PathBuf,
    line: usize,
    column: usize,
    message: String,
    before: String,
    after: String,
}

impl SyntaxError {
    /// How many characters are shown on each side of the mistake.
    const CONTEXT: usize = 100;
    const MAX_MESSAGE: usize = 300;

    fn new(path: &Path, text: &str, mistake: &Mistake) -> Self {
        let mut boundaries = (0..=mistake.at).rev();
        let at = boundaries
            .find(|&at| text.is_char_boundary(at))
            .unwrap_or(0);
        let (head, tail) = text.split_at(at);
        let before = head.rsplit('\n').next().unwrap_or_default();
        let after = tail.split('\n').next().unwrap_or_default();
        let column = before.chars().count();
        let printable = |c: char| if text::is_unprintable(c) { ' ' } else { c };
        let hidden = column.saturating_sub(Self::CONTEXT);
        Self {
            path: path.into(),
            line: head.matches('\n').count() + 1,
            column: column + 1,
            message: mistake
                .message
                .chars()
                .take(Self::MAX_MESSAGE)
                .map(printable)
                .collect(),
            before: before.chars().skip(hidden).map(printable).collect(),
            after: after.chars().take(Self::CONTEXT).map(printable).collect(),
        }
    }
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            path,
            line,
            column,
            message,
            before,
            after,
        } = self;
        write!(f, "{}:{line}:{column}: {message}", path.display())?;
        if before.is_empty() && after.is_empty() {
            return Ok(());
        }
        let indent = before.chars().count();
        write!(f, "\n    {before}{after}\n    {:indent$}^", "")
    }
}

fn read<T>(
    path: &Path,
    limit: u64,
    understand: impl FnOnce(&str) -> Result<T, Mistake>,
) -> Result<T, InputError> {
    let text = text::read(path, limit)?;
    understand(&text).map_err(|mistake| InputError::Syntax(SyntaxError::new(path, &text, &mistake)))
}

/// Reads, parses and assembles a test.
pub fn load(path: &Path, annotations: Annotations) -> Result<Program, InputError> {
    load_changed(path, annotations, |_| {})
}

/// As [`load`], with a change to the test before it is assembled.
pub fn load_changed(
    path: &Path,
    annotations: Annotations,
    change: impl FnOnce(&mut Test),
) -> Result<Program, InputError> {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    read(path, MAX_TEST_BYTES, |text| {
        let mut test = parse(text, &stem)?;
        change(&mut test);
        compile(&test, annotations)
    })
}

pub fn load_log(path: &Path) -> Result<Log, InputError> {
    read(path, MAX_LOG_BYTES, log::parse)
}

/// A test to run.
pub struct TestFile {
    pub path: PathBuf,
    /// Its path below the folder in which it was found, or else its name.
    pub relative: PathBuf,
}

impl TestFile {
    /// Where a folder of logs has this test's.
    pub fn log_in(&self, folder: &Path) -> PathBuf {
        folder.join(&self.relative).with_extension("log")
    }
}

/// Expands folders, in the order of their names, and herd's index files such as `@all`.
pub fn find_tests(arguments: &[PathBuf]) -> Result<Vec<TestFile>, InputError> {
    let mut tests = Vec::new();
    for argument in arguments {
        let root = if argument.is_dir() {
            Some(argument.as_path())
        } else {
            argument.parent()
        };
        let before = tests.len();
        let mut visited = BTreeSet::new();
        let mut waiting = vec![argument.clone()];
        while let Some(path) = waiting.pop() {
            let name = path.file_name().unwrap_or_default();
            let is_index = name.as_encoded_bytes().starts_with(b"@") && !is_test(&path);
            let is_folder = path.is_dir();
            if !is_index && !is_folder {
                let relative = root.and_then(|root| path.strip_prefix(root).ok());
                let relative = relative.unwrap_or(Path::new(name)).into();
                tests.push(TestFile { path, relative });
            } else if visited.insert(path.canonicalize().unwrap_or(path.clone())) {
                let listed = if is_folder {
                    list_folder(&path)?
                } else {
                    list_index(&path)?
                };
                waiting.extend(listed.into_iter().rev());
            }
        }
        if tests.len() == before {
            return Err(InputError::NoTests(argument.clone()));
        }
    }
    Ok(tests)
}

fn is_test(path: &Path) -> bool {
    path.extension()
        .is_some_and(|it| it.eq_ignore_ascii_case("litmus"))
}

fn list_folder(folder: &Path) -> Result<Vec<PathBuf>, TextError> {
    let list = || -> io::Result<_> {
        let mut paths = Vec::new();
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let path = entry.path();
            // Hidden files include the `._name.litmus` that macOS leaves in archives.
            let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
            if !is_hidden && (is_test(&path) || !entry.file_type()?.is_file() && path.is_dir()) {
                paths.push(path);
            }
        }
        paths.sort();
        Ok(paths)
    };
    list().map_err(|error| TextError::Read {
        path: folder.into(),
        error,
    })
}

fn list_index(index: &Path) -> Result<Vec<PathBuf>, TextError> {
    let text = text::read(index, MAX_INDEX_BYTES)?;
    let names = text.lines().map(str::trim);
    let names = names.filter(|name| !name.is_empty() && !name.starts_with(['#', '%']));
    Ok(names.map(|name| index.with_file_name(name)).collect())
}
