//! Asks [`crate::allowance`] about the files that are mapped.

use super::kernel::Kernel;
use super::mm::{Area, MappedFile};
use crate::allowance::{CodeRegion, InForce, Layout};
use crate::site::Site;

impl Kernel {
    /// `pc` lies in `area`.
    pub fn code_around(&self, area: &Area, pc: u64) -> CodeRegion {
        let Some(backing) = &area.backing else {
            return CodeRegion::untrusted(area.range.clone());
        };
        let offset = backing.offset + (pc - area.range.start);
        let (trust, alike) = self.layout(&backing.file).around(offset);
        let start = pc.saturating_sub(offset - alike.start);
        let end = pc.saturating_add(alike.end - offset);
        let file = backing.file.first_site(&self.fs);
        CodeRegion {
            origin: file.map_or(Site::at(0), |file| file.plus(offset.wrapping_sub(pc))),
            addresses: start.max(area.range.start)..end.min(area.range.end),
            trust,
        }
    }

    /// Whether the instruction at `pc`, which lies in `area`, is a runtime's.
    pub fn trusts(&self, area: &Area, pc: u64) -> bool {
        area.backing.as_ref().is_some_and(|backing| {
            let (file, offset) = (&backing.file, backing.offset + (pc - area.range.start));
            (file.elf(&self.fs)).is_some_and(|elf| self.layout(file).is_runtime(elf, offset))
        })
    }

    pub fn allowances_in_force(&self) -> Vec<InForce> {
        let mut found = Vec::new();
        for backing in self.code_areas().filter_map(|area| area.backing.as_ref()) {
            let file = &backing.file;
            let allowances = self.layout(file).allowances();
            found.extend(allowances.map(|allowance| InForce::new(allowance, &file.path)));
            let lone = file
                .elf(&self.fs)
                .and_then(|it| InForce::lone_annotation(it));
            found.extend(lone.map(|it| InForce::new(it.allowance, &file.path)));
        }
        found
    }

    fn layout<'a>(&self, file: &'a MappedFile) -> &'a Layout {
        file.trusted.get_or_init(|| match file.elf(&self.fs) {
            Some(elf) => Layout::find(&file.path, elf, &self.options.trust),
            None => Layout::default(),
        })
    }
}
