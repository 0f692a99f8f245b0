//! Changes to source files, and their form as a unified diff.

use crate::source::Outline;
use similar::TextDiff;
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Replaces some bytes of a file, or inserts between two.
#[derive(Clone, Debug)]
pub struct Edit {
    pub file: Arc<Outline>,
    pub range: Range<usize>,
    pub text: String,
    /// It ends what another insertion began, so it precedes others at the same place.
    pub closes: bool,
}

impl Edit {
    pub fn new(file: &Arc<Outline>, range: Range<usize>, text: impl Into<String>) -> Self {
        Self {
            file: file.clone(),
            range,
            text: text.into(),
            closes: false,
        }
    }

    pub fn insert(file: &Arc<Outline>, at: usize, text: impl Into<String>) -> Self {
        Self::new(file, at..at, text)
    }

    pub fn around(file: &Arc<Outline>, range: Range<usize>, [open, close]: [&str; 2]) -> [Self; 2] {
        let close = Self {
            closes: true,
            ..Self::insert(file, range.end, close)
        };
        [Self::insert(file, range.start, open), close]
    }
}

impl PartialEq for Edit {
    fn eq(&self, other: &Self) -> bool {
        (&self.file.path, &self.range, &self.text) == (&other.file.path, &other.range, &other.text)
    }
}

/// A line of a change as it is shown. One that is added has no number.
#[derive(Clone, Debug)]
pub struct PatchLine {
    pub number: Option<u32>,
    pub is_removed: bool,
    pub text: String,
}

/// The files that some changes touch, each with its new text.
pub struct Patch(Vec<(Arc<Outline>, String)>);

impl Patch {
    /// Each change is made once, however often it is given.
    pub fn new<'a>(changes: impl IntoIterator<Item = &'a [Edit]>) -> Self {
        let mut distinct: Vec<&[Edit]> = Vec::new();
        for change in changes {
            if !distinct.contains(&change) {
                distinct.push(change);
            }
        }
        let mut files = BTreeMap::<&Path, Vec<(usize, &Edit)>>::new();
        for (number, edit) in distinct.into_iter().flatten().enumerate() {
            let edits = files.entry(&edit.file.path).or_default();
            // Several changes may want one import.
            if !edit.text.contains("import ") || edits.iter().all(|it| it.1 != edit) {
                edits.push((number, edit));
            }
        }
        Self(files.into_values().map(apply).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The changed lines, with so many around them.
    pub fn lines(&self, context: usize) -> Vec<PatchLine> {
        let mut lines = Vec::new();
        for (file, new) in &self.0 {
            let diff = TextDiff::from_lines(&file.text, new);
            let groups = diff.grouped_ops(context);
            let changes = groups.iter().flatten().flat_map(|it| diff.iter_changes(it));
            lines.extend(changes.map(|change| PatchLine {
                number: change.old_index().map(|index| index as u32 + 1),
                is_removed: change.new_index().is_none(),
                text:
                    crate::text::printable(&change.value().trim_end().replace('\t', "    ")).into(),
            }));
        }
        lines
    }

    /// Where `patch -p1` applies it: here if all its files are below, and else the root.
    pub fn directory(&self) -> PathBuf {
        let has_all = |here: &PathBuf| self.0.iter().all(|it| absolute(&it.0).starts_with(here));
        (std::env::current_dir().ok().filter(has_all)).unwrap_or_else(|| "/".into())
    }

    /// In each file's own encoding.
    pub fn unified(&self) -> Vec<u8> {
        let (directory, mut bytes) = (self.directory(), Vec::new());
        for (file, new) in &self.0 {
            let path = absolute(file);
            let path = path.strip_prefix(&directory).unwrap_or(&path);
            let [old_name, new_name] = ["a", "b"].map(|side| quoted(&Path::new(side).join(path)));
            bytes.extend(format!("--- {old_name}\n+++ {new_name}\n").bytes());
            let hunks = TextDiff::from_lines(&file.text, new)
                .unified_diff()
                .to_string();
            match file.is_utf8 {
                true => bytes.extend(hunks.bytes()),
                false => bytes.extend(hunks.chars().map(|byte| byte as u8)),
            }
        }
        bytes
    }
}

/// Links are followed, since `patch` refuses to change one.
fn absolute(file: &Outline) -> PathBuf {
    (file.path.canonicalize()).unwrap_or_else(|_| file.path.clone())
}

fn apply(mut edits: Vec<(usize, &Edit)>) -> (Arc<Outline>, String) {
    edits.sort_by_key(|&(number, edit)| match edit.closes {
        true => (edit.range.start, 0, usize::MAX - number),
        false => (edit.range.start, 1 + edit.range.len(), number),
    });
    let file = edits[0].1.file.clone();
    let is_crlf = (file.text.split_once('\n')).is_some_and(|(line, _)| line.ends_with('\r'));
    let (mut new, mut done) = (String::new(), 0);
    for (_, edit) in edits {
        if edit.range.start >= done {
            new += &file.text[done..edit.range.start];
            new += &edit.text.replace('\n', if is_crlf { "\r\n" } else { "\n" });
            done = edit.range.end;
        }
    }
    new += &file.text[done..];
    (file, new)
}

/// As git writes a path, which `patch` reads too.
fn quoted(path: &Path) -> String {
    let bytes = path.as_os_str().as_encoded_bytes();
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let escape = |byte: &u8| match is_plain(byte) || *byte == b' ' {
        true => char::from(*byte).to_string(),
        false => format!("\\{byte:03o}"),
    };
    let text: String = bytes.iter().map(escape).collect();
    match bytes.iter().all(is_plain) {
        true => text,
        false => format!("\"{text}\""),
    }
}
