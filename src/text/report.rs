//! Writes a report whole or not at all, and never over an input.

use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, BufWriter, ErrorKind, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::TextError;

/// No report has one of these extensions, and what has may be read for source lines or as a test.
const SOURCES: [&str; 13] = [
    "c", "cc", "cpp", "cxx", "go", "h", "hh", "hpp", "inc", "ld", "litmus", "rs", "s",
];

const PROGRAM: &str = "a program or library";

/// Fails if `output` is one of the `inputs`, under any name.
pub fn refuse_overwriting(
    output: &Path,
    inputs: impl IntoIterator<Item = impl AsRef<Path>>,
) -> Result<(), TextError> {
    let identity = |path: &Path| {
        let file = fs::metadata(path).ok().filter(Metadata::is_file)?;
        Some((file.dev(), file.ino()))
    };
    let own = identity(output);
    if own.is_some() && inputs.into_iter().any(|it| identity(it.as_ref()) == own) {
        let (path, what) = (output.into(), "also an input of this command");
        return Err(TextError::Precious { path, what });
    }
    Ok(())
}

/// Fails if two reports would take each other's place.
pub fn refuse_sharing(outputs: &[PathBuf]) -> Result<(), TextError> {
    let is_replaced = |path: &&PathBuf| {
        fs::metadata(path).map_or(true, |it| it.is_file() && standard_stream(&it).is_none())
    };
    let mut places = Vec::new();
    for path in outputs
        .iter()
        .filter(is_replaced)
        .filter(|it| !it.ends_with("-"))
    {
        let target = Path::new(".").join(follow_links(path));
        let folder = target.parent().and_then(|it| it.canonicalize().ok());
        let place = folder.zip(target.file_name().map(PathBuf::from));
        if place.is_some() && places.contains(&place) {
            let (path, what) = (path.clone(), "named for two reports");
            return Err(TextError::Precious { path, what });
        }
        places.push(place);
    }
    Ok(())
}

/// What a file is, if a command may come to read it though no argument names it.
fn precious_kind(path: &Path) -> Option<&'static str> {
    fs::metadata(path)
        .ok()
        .filter(|it| it.is_file() && it.len() > 0)?;
    let (mut magic, target) = ([0; 4], follow_links(path));
    let extension = target.extension().unwrap_or_default();
    if SOURCES.iter().any(|it| extension.eq_ignore_ascii_case(it)) {
        return Some("a source file");
    }
    File::open(path).ok()?.read_exact(&mut magic).ok()?;
    (magic == object::elf::ELFMAG).then_some(PROGRAM)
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
        Self::open_sparing(path, 0o666)
    }

    /// As [`Self::create`], for a program, which may replace another.
    pub fn program(path: &Path) -> Result<Self, TextError> {
        match precious_kind(path) {
            Some(PROGRAM) => Self::open(path, 0o666),
            _ => Self::create(path),
        }
    }

    /// As [`Self::create`], but only its owner may read a new file.
    pub fn private(path: &Path) -> Result<Self, TextError> {
        Self::open_sparing(path, 0o600)
    }

    fn open_sparing(path: &Path, mode: u32) -> Result<Self, TextError> {
        match precious_kind(path) {
            Some(what) => Err(TextError::Precious {
                path: path.into(),
                what,
            }),
            None => Self::open(path, mode),
        }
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

    fn write(path: &Path, contents: &str) -> Result<(), TextError> {
        ReportFile::create(path)?.finish_with(contents)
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
