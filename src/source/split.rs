//! Split DWARF: the parts of compilation units that `-gsplit-dwarf` left in `.dwo` files, or that
//! `dwp` packed beside the program.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use addr2line::{LookupContinuation, LookupResult, SplitDwarfLoad};
use gimli::{Dwarf, DwarfPackage, DwoId, SectionId, Unit};
use rustc_hash::FxHashMap;

use super::Reader;
use super::debug_info::{is_shallow, section};
use crate::elf::Elf;

type Part = Arc<Dwarf<Reader>>;

pub(super) struct Splits {
    package: Option<DwarfPackage<Reader>>,
    /// Where the program is, in case the folder that it was built in is gone.
    folder: PathBuf,
    loaded: RefCell<FxHashMap<DwoId, Option<Part>>>,
}

impl Splits {
    pub fn beside(program: &Elf) -> Self {
        let mut name = program.path().as_os_str().to_owned();
        name.push(".dwp");
        let package = Elf::open_companion(name.as_ref()).and_then(|file| {
            DwarfPackage::load(|id| split_section(&file, id), section(&file, "").0).ok()
        });
        Self {
            package,
            folder: program.path().with_file_name(""),
            loaded: RefCell::default(),
        }
    }

    /// Completes a lookup, loading the parts that it asks for.
    pub fn resolve<L>(&self, mut lookup: LookupResult<L>) -> L::Output
    where
        L: LookupContinuation<Buf = Reader>,
    {
        loop {
            lookup = match lookup {
                LookupResult::Output(output) => return output,
                LookupResult::Load { load, continuation } => continuation.resume(self.load(&load)),
            }
        }
    }

    /// The unit that a skeleton stands for.
    pub fn unit(&self, parent: &Part, skeleton: &Unit<Reader>) -> Option<(Part, Unit<Reader>)> {
        let name = skeleton.dwo_name().ok()?;
        let part = self.load(&SplitDwarfLoad {
            dwo_id: skeleton.dwo_id?,
            comp_dir: skeleton.comp_dir.clone(),
            path: name.and_then(|name| parent.attr_string(skeleton, name).ok()),
            parent: parent.clone(),
        })?;
        let mut unit = part.unit(part.units().next().ok()??).ok()?;
        unit.copy_relocated_attributes(skeleton);
        Some((part, unit))
    }

    fn load(&self, wanted: &SplitDwarfLoad<Reader>) -> Option<Part> {
        let find = || {
            let package = self.package.as_ref();
            let packed = package.and_then(|it| it.find_cu(wanted.dwo_id, &wanted.parent).ok()?);
            (packed.or_else(|| self.load_file(wanted)).filter(is_shallow)).map(Arc::new)
        };
        let mut loaded = self.loaded.borrow_mut();
        loaded.entry(wanted.dwo_id).or_insert_with(find).clone()
    }

    fn load_file(&self, wanted: &SplitDwarfLoad<Reader>) -> Option<Dwarf<Reader>> {
        let path = |bytes: &Reader| PathBuf::from(OsStr::from_bytes(bytes));
        let name = path(wanted.path.as_ref()?);
        let built_in = wanted.comp_dir.as_ref().map(path).unwrap_or_default();
        let places = [built_in.join(&name), self.folder.join(name.file_name()?)];
        places.iter().find_map(|path| {
            let file = Elf::open_companion(path)?;
            let mut part = Dwarf::load(|id| split_section(&file, id)).ok()?;
            part.make_dwo(&wanted.parent);
            let mut headers = part.units();
            let mut headers = std::iter::from_fn(|| headers.next().ok()?);
            let is_wanted = headers.any(|it| {
                part.unit(it)
                    .is_ok_and(|it| it.dwo_id == Some(wanted.dwo_id))
            });
            is_wanted.then_some(part)
        })
    }
}

fn split_section(file: &Elf, id: SectionId) -> gimli::Result<Reader> {
    Ok(section(file, id.dwo_name().unwrap_or_default()).0)
}
