//! Reads a user's text files and writes our reports.
//!
//! [`read`] gives the same string however an editor saved the file. [`ReportFile`]
//! never leaves half a report in place of a whole one.

mod report;

pub use report::{ReportFile, hold_reports, refuse_overwriting, refuse_sharing};

use std::borrow::Cow;
use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Why a file could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("cannot read {}: {}", path.display(), cause(error))]
    Read { path: PathBuf, error: io::Error },
    #[error("{} is {what}, not a text file", path.display())]
    NotText { path: PathBuf, what: &'static str },
    #[error("{} is larger than the limit of {}", path.display(), size(*limit))]
    TooLarge { path: PathBuf, limit: u64 },
    #[error("will not write {}, because it is {what}", path.display())]
    Precious { path: PathBuf, what: &'static str },
    #[error("cannot write {}: {}", path.display(), cause(error))]
    Write { path: PathBuf, error: io::Error },
}

/// The system's message without its "(os error N)".
fn cause(error: &io::Error) -> String {
    let message = error.to_string();
    match message.split_once(" (os error") {
        Some((words, _)) => words.to_owned(),
        None => message,
    }
}

fn size(bytes: u64) -> String {
    match bytes.trailing_zeros() {
        30.. => format!("{} GiB", bytes >> 30),
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} bytes"),
    }
}

/// Reads a text file of at most `limit` bytes and [`decode`]s it.
pub fn read(path: &Path, limit: u64) -> Result<String, TextError> {
    let not_text = |what| TextError::NotText {
        path: path.into(),
        what,
    };
    match fs::metadata(path).map(|metadata| metadata.file_type()) {
        Ok(kind) if kind.is_dir() => Err(not_text("a folder")),
        Ok(kind) if !kind.is_file() && !kind.is_fifo() => Err(not_text("a device or socket")),
        _ => decode(&read_bytes(path, limit)?).ok_or_else(|| not_text("binary data")),
    }
}

/// Reads at most `limit` bytes as they are, from a file, a device or a pipe such as `<(command)`.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>, TextError> {
    let path = PathBuf::from(path);
    match read_within(&path, limit) {
        Ok(Some(bytes)) => Ok(bytes),
        Ok(None) => Err(TextError::TooLarge { path, limit }),
        Err(error) => Err(TextError::Read { path, error }),
    }
}

fn read_within(path: &Path, limit: u64) -> io::Result<Option<Vec<u8>>> {
    /// How many milliseconds a named pipe's writer has to turn up.
    const PATIENCE: u32 = 300;
    // Without O_NONBLOCK, opening a pipe waits for a writer that may never come.
    let file = OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    let metadata = file.metadata()?;
    if metadata.len() > limit {
        return Ok(None);
    }
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(metadata.len() as usize)?;
    let mut reader = file.take(limit.saturating_add(1));
    let mut awaits_writer = metadata.file_type().is_fifo() && path.canonicalize().is_ok();
    let mut waited = 0;
    loop {
        match reader.read_to_end(&mut bytes) {
            Ok(_) if !awaits_writer || !bytes.is_empty() => break,
            Ok(_) if waited < PATIENCE => waited += 1,
            Ok(_) => return Err(io::Error::other("it is a pipe that nothing writes to")),
            Err(error) if error.kind() == ErrorKind::WouldBlock => awaits_writer = false,
            Err(error) => return Err(error),
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok((bytes.len() as u64 <= limit).then_some(bytes))
}

/// Turns UTF-8, UTF-16 or Latin-1 into text whose lines end in `\n`, without byte order marks and
/// with plain spaces for no-break ones. Gives `None` for binary data.
pub fn decode(bytes: &[u8]) -> Option<String> {
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ if is_mostly_zero(bytes, 1) => utf16(bytes, u16::from_le_bytes)?,
        _ if is_mostly_zero(bytes, 0) => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8_or_latin1(bytes),
    };
    if text.contains('\0') {
        return None;
    } else if text.is_ascii() && !text.contains(['\r', END_OF_FILE]) {
        return Some(text);
    }
    // Text mode applied twice doubles the CR.
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n");
    let plain = |character| match character {
        '\r' => Some('\n'),
        '\u{a0}' | '\u{202f}' => Some(' '),
        '\u{feff}' | '\u{200b}' => None,
        other => Some(other),
    };
    let characters = text.trim_end_matches(END_OF_FILE).chars();
    Some(characters.filter_map(plain).collect())
}

/// DOS tools end a file with Ctrl-Z.
const END_OF_FILE: char = '\u{1a}';

/// In UTF-16, every other byte of ASCII text is zero.
fn is_mostly_zero(bytes: &[u8], first: usize) -> bool {
    let sample = bytes.iter().skip(first).step_by(2).take(4096);
    sample.clone().filter(|&&byte| byte == 0).count() * 2 > sample.count()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, _) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit));
    text.collect::<Result<_, _>>().ok()
}

fn utf8_or_latin1(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

/// Whether all of `text` fits `pattern`, in which `*` stands for any text.
pub fn matches(pattern: &str, text: &str) -> bool {
    // NUL stands for any one character, so that `?` stays a plain one.
    wildmatch::WildMatchPattern::<'*', '\0'>::new(pattern).matches(text)
}

/// Text that only shows itself, in a terminal, XML, DOT or HTML: every character that
/// [`is_unprintable`] becomes U+FFFD. Line breaks and tabs stay.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_odd = |character| is_unprintable(character) && !matches!(character, '\n' | '\t');
    match text.contains(is_odd) {
        true => text
            .replace("\r\n", "\n")
            .replace(is_odd, "\u{fffd}")
            .into(),
        false => text.into(),
    }
}

/// As [`printable`], with spaces for line breaks, tabs and the other control characters.
pub fn one_line(text: &str) -> String {
    printable(&text.replace(char::is_control, " ")).into_owned()
}

/// Whether a character is a command to a terminal, changes how its neighbours are laid out, hides
/// text, or is one of Unicode's noncharacters, some of which XML forbids.
pub fn is_unprintable(character: char) -> bool {
    character.is_control()
        || character as u32 & 0xfffe == 0xfffe
        || matches!(character,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}' | '\u{fdd0}'..='\u{fdef}' | '\u{feff}'
            | '\u{fff9}'..='\u{fffb}' | '\u{e0000}'..='\u{e007f}')
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "RISCV café\n{}\n";

    #[test]
    fn every_saved_form_reads_alike() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        let marked = format!("\u{feff}{CLEAN}").replace('\n', "\r\n");
        for bytes in [
            CLEAN.into(),
            marked.clone().into(),
            CLEAN.replace('\n', "\r").into(),
            CLEAN.replace(' ', "\u{a0}").into(),
            b"RISCV caf\xe9\n{}\n\x1a".into(),
            wide(&marked, u16::to_le_bytes),
            wide(&marked, u16::to_be_bytes),
            wide(CLEAN, u16::to_le_bytes),
            wide(CLEAN, u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes).as_deref(), Some(CLEAN), "{bytes:?}");
        }
        assert_eq!(decode(b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0"), None);
    }

    #[test]
    fn refuses_what_would_hang_or_flood() {
        let folder = tempfile::tempdir().unwrap();
        let message = |path: &Path| read(path, 4).unwrap_err().to_string();
        let path = folder.path().join("file");
        assert!(message(&path).ends_with("No such file or directory"));
        fs::write(&path, "12345").unwrap();
        assert!(message(&path).ends_with("limit of 4 bytes"));
        assert!(message(folder.path()).contains("a folder"));
        assert!(message(Path::new("/dev/zero")).contains("a device"));
        let pipe = folder.path().join("pipe");
        let made = std::process::Command::new("mkfifo").arg(&pipe).status();
        assert!(made.unwrap().success());
        assert!(message(&pipe).contains("nothing writes to"));
    }
}
