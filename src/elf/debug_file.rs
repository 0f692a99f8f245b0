//! Finds debug information that is kept apart from the program, where GDB would look for it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::read::elf::ElfFile64;
use object::{LittleEndian as LE, Object};

use super::{Elf, read};

const DEBUG_FOLDER: &str = "usr/lib/debug";

impl Elf {
    /// Opens an ELF that is only read for its sections and symbols, such as a `.dwo` file.
    pub fn open_companion(path: &Path) -> Option<Self> {
        Some(Self {
            bytes: read(path, |bytes| super::identify(bytes).map(drop)).ok()?,
            path: path.to_owned(),
            ..Self::default()
        })
    }

    /// The file that has this one's build ID, or that its `.gnu_debuglink` names. Every folder
    /// above this file may be the root of a system.
    pub fn debug_file(&self) -> Option<Self> {
        let file = self.parsed()?;
        let id = file.build_id().ok().flatten();
        id.and_then(|id| self.with_build_id(id, None)).or_else(|| {
            let (name, checksum) = file.gnu_debuglink().ok()??;
            let name = Path::new(OsStr::from_bytes(name)).file_name()?;
            let folder = self.folder()?;
            let under_root = |root: &Path| {
                let within = folder.strip_prefix(root).unwrap_or(&folder);
                root.join(DEBUG_FOLDER).join(within)
            };
            let folders = [folder.clone(), folder.join(".debug")].into_iter();
            (folders.chain(folder.ancestors().map(under_root)))
                .filter_map(|folder| Self::open_companion(&folder.join(name)))
                .find(|found| crc32fast::hash(found.bytes()) == checksum)
        })
    }

    /// The file into which `dwz` moved what several debug files had in common.
    pub fn supplementary_file(&self) -> Option<Self> {
        let (path, id) = self.parsed()?.gnu_debugaltlink().ok()??;
        self.with_build_id(id, Some(Path::new(OsStr::from_bytes(path))))
    }

    fn with_build_id(&self, id: &[u8], named: Option<&Path>) -> Option<Self> {
        let hex: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
        let (head, tail) = hex.split_at_checked(2)?;
        let by_id = PathBuf::from(format!("{DEBUG_FOLDER}/.build-id/{head}/{tail}.debug"));
        let named = named.map(|path| path.strip_prefix("/").unwrap_or(path));
        let has_id = |found: &Self| {
            found
                .parsed()
                .is_some_and(|it| it.build_id() == Ok(Some(id)))
        };
        (self.folder()?.ancestors())
            .flat_map(|root| named.into_iter().chain([&*by_id]).map(|it| root.join(it)))
            .filter_map(|path| Self::open_companion(&path))
            .find(has_id)
    }

    fn folder(&self) -> Option<PathBuf> {
        Some(self.path.canonicalize().ok()?.parent()?.to_owned())
    }

    fn parsed(&self) -> Option<ElfFile64<'_, LE>> {
        ElfFile64::parse(self.bytes()).ok()
    }
}
