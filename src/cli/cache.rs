//! The files that replay commands name: environments, inputs, and programs that are about to go.

use sha2::{Digest, Sha256};
use std::ffi::OsStr;
use std::fmt::Write as _;
use std::fs::{self, Permissions};
use std::io::{self, Write as _};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// The files that were used longest ago go when the cache holds more than this.
const DEFAULT_LIMIT: u64 = 1 << 30;
const LIMIT_VARIABLE: &str = "RVWMO_EMU_CACHE_SIZE";

/// A file this new may belong to another of our processes, which is about to open it.
const GRACE: Duration = Duration::from_secs(10);

const HASH_BYTES: usize = 6;

/// How the folders start in which `go test` and rustdoc build a program, run it and delete it.
const FLEETING: [&str; 2] = ["go-build", "rustdoctest"];

/// Saves bytes under a name that follows from them, in the user's cache or else among the
/// temporary files. Only the user can read them.
pub fn save(extension: &OsStr, contents: &[u8], mode: u32) -> io::Result<PathBuf> {
    let mut name = String::new();
    for byte in &Sha256::digest(contents)[..HASH_BYTES] {
        let _ = write!(name, "{byte:02x}");
    }
    let path_in = |folder: &Path| {
        let mut path = folder.join(format!("{name}.")).into_os_string();
        path.push(extension);
        PathBuf::from(path)
    };
    let write = |folder: &Path| {
        fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        let path = path_in(folder);
        file.write_all(contents)?;
        file.as_file()
            .set_permissions(Permissions::from_mode(mode))?;
        file.persist(&path)?;
        Ok(path)
    };
    let absolute = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|it| it.is_absolute())
    };
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    if let Some(folder) = cache.map(|it| it.join("rvwmo-emu")) {
        if renew(&path_in(&folder), contents).unwrap_or(false) {
            return Ok(path_in(&folder));
        } else if let Ok(path) = write(&folder) {
            trim(&folder, limit());
            return Ok(path);
        }
    }
    write(&std::env::temp_dir())
}

/// Marks a file as just used, if it has these contents.
fn renew(path: &Path, contents: &[u8]) -> io::Result<bool> {
    fs::File::open(path)?.set_modified(SystemTime::now())?;
    Ok(fs::read(path)? == contents)
}

/// A copy of the program, if its builder will have deleted it before anyone can replay it.
pub fn lasting_copy(program: &Path, bytes: &[u8]) -> Option<PathBuf> {
    let is_fleeting = |name: &OsStr| {
        FLEETING
            .iter()
            .any(|it| name.as_encoded_bytes().starts_with(it.as_bytes()))
    };
    program.parent()?.iter().any(is_fleeting).then_some(())?;
    let saved = save(program.file_name()?, bytes, 0o700);
    let warn = |error: &io::Error| {
        super::output::note(format_args!(
            "cannot keep a copy of {}: {error}",
            program.display()
        ))
    };
    saved.inspect_err(warn).ok()
}

fn limit() -> u64 {
    let Ok(text) = std::env::var(LIMIT_VARIABLE) else {
        return DEFAULT_LIMIT;
    };
    super::values::size(&text).unwrap_or_else(|why| {
        super::output::note(format_args!("{LIMIT_VARIABLE} is ignored: {why}"));
        DEFAULT_LIMIT
    })
}

/// Removes only files that are named as ours are. One that cannot be removed is left.
fn trim(folder: &Path, limit: u64) {
    let describe = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let (hash, rest) = name.as_encoded_bytes().split_at_checked(2 * HASH_BYTES)?;
        let metadata = entry.metadata().ok().filter(fs::Metadata::is_file)?;
        (hash.iter().all(u8::is_ascii_hexdigit) && rest.starts_with(b".")).then_some((
            metadata.modified().ok()?,
            metadata.len(),
            entry.path(),
        ))
    };
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries.filter_map(describe).collect();
    files.sort_unstable();
    let mut total: u64 = files.iter().map(|it| it.1).sum();
    for (modified, size, path) in files {
        let age = SystemTime::now()
            .duration_since(modified)
            .unwrap_or_default();
        if total > limit && age >= GRACE && fs::remove_file(path).is_ok() {
            total -= size;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_of_our_files_go_first() {
        let folder = tempfile::tempdir().unwrap();
        let files = [
            ("notes.txt", 400),
            ("00000000000a.env", 300),
            ("00000000000b.x.test", 200),
            ("00000000000c.in", 100),
        ];
        for (name, age) in files {
            let file = fs::File::create(folder.path().join(name)).unwrap();
            file.set_len(1000).unwrap();
            file.set_modified(SystemTime::now() - Duration::from_secs(age))
                .unwrap();
        }
        trim(folder.path(), 2500);
        assert_eq!(
            files.map(|it| folder.path().join(it.0).exists()),
            [true, false, true, true]
        );
    }
}
