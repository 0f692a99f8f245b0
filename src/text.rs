//! Reads a user's text files and writes our reports.
//!
//! [`read`] gives the same string however an editor saved the file. [`write`] and [`ReportFile`]
//! never leave half a report in place of a whole one.

use std::borrow::Cow;
use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, BufWriter, ErrorKind, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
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

/// Waits until no report is being put in place, and keeps it so.
pub fn hold_reports() -> MutexGuard<'static, ()> {
    static PLACING: Mutex<()> = Mutex::new(());
    PLACING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A buffered writer whose file appears at [`finish`](Self::finish), whole or not at all.
///
/// A symbolic link keeps pointing at the new report. Devices, pipes, `-` (standard output) and
/// our own standard streams cannot be replaced, so they are written as the data comes.
pub struct ReportFile {
    path: PathBuf,
    writer: BufWriter<File>,
    /// Where the report goes in the end. Until then it has no name, so that nothing is left of it
    /// if we are killed.
    target: Option<Target>,
}

struct Target {
    path: PathBuf,
    /// Those of the file that it replaces.
    permissions: Option<Permissions>,
    mode: u32,
}

impl Target {
    fn folder(&self) -> &Path {
        let folder = self.path.parent().filter(|it| !it.as_os_str().is_empty());
        folder.unwrap_or(Path::new("."))
    }

    fn replace_with(self, contents: &mut File) -> io::Result<()> {
        let _placing = hold_reports();
        let mut named = tempfile::Builder::new()
            .prefix(".rvwmo-emu-")
            .permissions(Permissions::from_mode(self.mode))
            .tempfile_in(self.folder())?;
        if let Some(permissions) = self.permissions {
            named.as_file().set_permissions(permissions)?;
        }
        contents.rewind()?;
        io::copy(contents, named.as_file_mut())?;
        // Some file systems report a full disk only now.
        named.as_file().sync_data()?;
        named.persist(self.path)?;
        Ok(())
    }
}

impl ReportFile {
    /// Fails at once if the path cannot be written, so call it before a long run.
    pub fn create(path: &Path) -> Result<Self, TextError> {
        Self::open(path, 0o666)
    }

    /// As [`Self::create`], but only its owner may read a new file.
    pub fn private(path: &Path) -> Result<Self, TextError> {
        Self::open(path, 0o600)
    }

    fn open(path: &Path, mode: u32) -> Result<Self, TextError> {
        let (file, target) = open_report(path, mode).map_err(|error| TextError::Write {
            path: path.into(),
            error,
        })?;
        Ok(Self {
            path: path.into(),
            writer: BufWriter::with_capacity(64 << 10, file),
            target,
        })
    }

    /// Adds this file's name to an error from [`Write`].
    pub fn error(&self, error: io::Error) -> TextError {
        TextError::Write {
            path: self.path.clone(),
            error,
        }
    }

    /// Writes the whole report and puts it in place.
    pub fn finish_with(mut self, contents: &str) -> Result<(), TextError> {
        (self.write_all(contents.as_bytes())).map_err(|error| self.error(error))?;
        self.finish()
    }

    /// Puts the report in place. Dropping the writer instead leaves the old file as it was.
    pub fn finish(mut self) -> Result<(), TextError> {
        self.commit().map_err(|error| self.error(error))
    }

    fn commit(&mut self) -> io::Result<()> {
        self.writer.flush()?;
        let target = self.target.take();
        target.map_or(Ok(()), |target| target.replace_with(self.writer.get_mut()))
    }
}

impl Write for ReportFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

fn open_report(path: &Path, mode: u32) -> io::Result<(File, Option<Target>)> {
    if path == Path::new("-") {
        return Ok((duplicate(io::stdout())?, None));
    }
    let old = match fs::metadata(path) {
        Ok(metadata) => Some(metadata),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    if let Some(stream) = old.as_ref().and_then(standard_stream) {
        return Ok((stream, None));
    }
    let target = follow_links(path);
    if let Some(old) = &old {
        // This also refuses a folder, and a read-only file that a rename would replace.
        let file = OpenOptions::new().append(true).open(path)?;
        if !old.is_file() || is_descriptor(&target) {
            return Ok((file, None));
        }
    }
    let target = Target {
        path: target,
        permissions: old.map(|old| old.permissions()),
        mode,
    };
    Ok((tempfile::tempfile_in(target.folder())?, Some(target)))
}

fn duplicate(stream: impl AsFd) -> io::Result<File> {
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}

/// Our standard output or error, if it is this file. Sharing its offset keeps both texts.
fn standard_stream(file: &Metadata) -> Option<File> {
    let is_same = |other: Metadata| (other.dev(), other.ino()) == (file.dev(), file.ino());
    [duplicate(io::stdout()), duplicate(io::stderr())]
        .into_iter()
        .flatten()
        .find(|stream| stream.metadata().is_ok_and(is_same))
}

fn is_descriptor(path: &Path) -> bool {
    path.starts_with("/dev/fd") || path.starts_with("/proc")
}

/// Unlike `canonicalize`, this follows a link to a file that does not exist yet.
fn follow_links(path: &Path) -> PathBuf {
    const MAX_LINKS: usize = 40;
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        match fs::read_link(&path) {
            Ok(next) if !is_descriptor(&path) => path.set_file_name(next),
            _ => break,
        }
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "RISCV café\n{}\n";

    fn write(path: &Path, contents: &str) -> Result<(), TextError> {
        ReportFile::create(path)?.finish_with(contents)
    }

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

    #[test]
    fn a_report_replaces_the_old_one_only_when_finished() {
        let folder = tempfile::tempdir().unwrap();
        let (link, real) = (folder.path().join("link"), folder.path().join("real"));
        std::os::unix::fs::symlink("real", &link).unwrap();
        write(&link, "good").unwrap();
        let mut unfinished = ReportFile::create(&link).unwrap();
        unfinished.write_all(b"half").unwrap();
        unfinished.flush().unwrap();
        drop(unfinished);
        assert_eq!(fs::read_to_string(&real).unwrap(), "good");
        write(&link, "better").unwrap();
        assert_eq!(fs::read_to_string(&real).unwrap(), "better");
        assert!(link.is_symlink());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }

    #[test]
    fn write_errors_name_the_file_and_cause() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("missing/report");
        let message = write(&path, "x").unwrap_err().to_string();
        assert!(message.ends_with("missing/report: No such file or directory"));
        let message = write(folder.path(), "x").unwrap_err().to_string();
        assert!(message.ends_with("Is a directory"));
    }
}
