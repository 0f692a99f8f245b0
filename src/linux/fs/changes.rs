//! What a run has written to its overlay, as a value that can be put on the host afterwards.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangedFile {
    pub path: PathBuf,
    pub permissions: u32,
    pub contents: Contents,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    Directory,
    Symlink(PathBuf),
    Regular(Vec<u8>),
}

impl ChangedFile {
    /// Its directory must have been written before it.
    pub fn write(&self) -> io::Result<()> {
        match &self.contents {
            Contents::Directory => fs::create_dir_all(&self.path),
            Contents::Symlink(target) if self.path.read_link().is_ok_and(|it| it == *target) => {
                Ok(())
            }
            Contents::Symlink(target) => std::os::unix::fs::symlink(target, &self.path),
            Contents::Regular(bytes) => {
                // A new file takes the name, as the guest may have replaced a link.
                let mut file =
                    tempfile::NamedTempFile::new_in(self.path.parent().unwrap_or(&self.path))?;
                file.write_all(bytes)?;
                (file.as_file())
                    .set_permissions(fs::Permissions::from_mode(self.permissions & 0o777))?;
                Ok(file.persist(&self.path).map(drop)?)
            }
        }
    }
}
