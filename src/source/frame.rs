//! Places in the source, and which of them are the user's.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use super::names::{printable, without_generics};
use crate::text;

const MAX_SOURCE_SIZE: u64 = 64 << 20;
const TAB: &str = "    ";

/// Where toolchains keep headers and library sources, wherever they are installed.
const LIBRARY_FOLDERS: [&str; 7] = [
    "/include/c++/",
    "/lib/gcc/",
    "/lib/gcc-cross/",
    "/lib/clang/",
    "/sysroot/usr/include/",
    "/rustlib/src/",
    "/rustc/",
];
const GO_LIBRARY_PACKAGES: [&str; 5] = ["runtime.", "runtime/", "sync.", "sync/", "internal/"];

/// A line of a source file. It displays as `ring.c:41`, or as `src/ring.c:41` if the program has
/// another file of that name.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    /// As the compiler saw it, made absolute if it recorded its working directory.
    pub file: PathBuf,
    pub line: u32,
    /// From 1, or 0 if unknown.
    pub column: u32,
    /// How many components of the path are shown.
    pub(super) shown: usize,
}

impl Location {
    pub(super) fn new(found: &addr2line::Location) -> Option<Self> {
        let line = found.line.filter(|&line| line > 0)?;
        Some(Self::at(found.file?, line, found.column.unwrap_or(0)))
    }

    pub fn at(file: impl AsRef<Path>, line: u32, column: u32) -> Self {
        Self {
            file: normalize(file.as_ref()),
            line,
            column,
            shown: 1,
        }
    }

    /// Another line of the same file.
    pub fn on_line(&self, line: u32) -> Self {
        let mut other = self.clone();
        (other.line, other.column) = (line, 0);
        other
    }

    /// Enough of the path's end to tell the file from the program's others.
    pub fn short_path(&self) -> String {
        let hidden = self.file.iter().count().saturating_sub(self.shown);
        printable(&PathBuf::from_iter(self.file.iter().skip(hidden)).to_string_lossy())
    }

    /// The file's name without its folder.
    pub fn file_name(&self) -> String {
        printable(&self.file.file_name().unwrap_or_default().to_string_lossy())
    }

    /// This line and `context` lines on each side, numbered. Empty if the file is not there.
    pub fn excerpt(&self, context: u32) -> Vec<(u32, String)> {
        let source = self.source().unwrap_or_default();
        let wanted = self.line.saturating_sub(context)..=self.line.saturating_add(context);
        (1..)
            .zip(source.lines())
            .filter(|(number, _)| wanted.contains(number))
            .map(|(number, line)| (number, printable(&line.trim_end().replace('\t', TAB))))
            .collect()
    }

    /// The identifier that starts at this line and column, if the file is there.
    pub fn identifier(&self) -> Option<String> {
        let source = self.source()?;
        let line = source.lines().nth(self.line.checked_sub(1)? as usize)?;
        let rest = line.get(self.column.checked_sub(1)? as usize..)?;
        rest.split(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
            .map(str::to_owned)
    }

    /// Debug information may name any path, so only regular files are read.
    fn source(&self) -> Option<String> {
        self.file
            .is_file()
            .then(|| text::read(&self.file, MAX_SOURCE_SIZE).ok())?
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.short_path(), self.line)
    }
}

/// A function that an instruction is in, and the line in it. For all but the innermost frame,
/// that is the line of the inlined call.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub function: Option<String>,
    pub location: Option<Location>,
}

impl Frame {
    /// Whether it belongs to a system header or to the language's own library.
    pub fn is_library(&self) -> bool {
        let Some(location) = &self.location else {
            return true;
        };
        let function = self.function.as_deref().unwrap_or_default();
        is_library_file(&location.file)
            || GO_LIBRARY_PACKAGES.iter().any(|p| function.starts_with(p))
    }

    /// The short name of the library's atomic operation that this frame is, if it is one.
    fn atomic_operation(&self) -> Option<String> {
        let function = self.function.as_deref()?;
        // Rust spells some methods `<core::sync::atomic::AtomicU8>::load`.
        let function = without_generics(function.strip_prefix('<').unwrap_or(function));
        let function = function.replace(">::", "::");
        if let Some(rust) = function.strip_prefix("core::sync::atomic::") {
            Some(rust.to_owned())
        } else if let Some(go) = function.strip_prefix("sync/atomic.") {
            Some(format!("atomic.{go}"))
        } else if self.location.as_ref()?.file_name().contains("atomic") {
            let (scope, method) = function.rsplit_once("::").unwrap_or(("", &function));
            let is_free = method.starts_with("atomic_") || scope == "std";
            Some(format!(
                "std::{}{method}",
                if is_free { "" } else { "atomic::" }
            ))
        } else {
            None
        }
    }
}

/// An instruction as its author knows it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    pub function: Option<String>,
    pub location: Option<Location>,
    /// The library operation inlined here, such as `std::atomic::load` or `AtomicUsize::store`.
    pub atomic_operation: Option<String>,
    /// No frame is known to be the user's, so this is the outermost one.
    pub is_library: bool,
}

impl Site {
    /// `user` is the index of the innermost frame that is the user's.
    pub(super) fn among(mut frames: Vec<Frame>, user: Option<usize>) -> Self {
        let library = &frames[..user.unwrap_or(frames.len())];
        let atomic_operation =
            (library.iter().rev().filter(|it| it.is_library())).find_map(Frame::atomic_operation);
        frames.truncate(library.len() + 1);
        let Frame { function, location } = frames.pop().unwrap_or_default();
        Self {
            function,
            location,
            atomic_operation,
            is_library: user.is_none(),
        }
    }
}

pub(super) fn is_library_file(file: &Path) -> bool {
    let file = file.to_string_lossy();
    (file.starts_with("/usr/") && file.contains("/include/") && !file.starts_with("/usr/src/"))
        || LIBRARY_FOLDERS.iter().any(|folder| file.contains(folder))
}

/// Drops `.` and resolves `..` without asking the file system, which may lack the file.
pub(super) fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if normal.file_name().is_some() => drop(normal.pop()),
            _ => normal.push(component),
        }
    }
    normal
}
