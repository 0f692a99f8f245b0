//! Which code belongs to a runtime whose atomics the machine treats as acquire and release.
//!
//! Trusting code is always sound, as it only orders more, but it hides that code's bugs. So user
//! code is not trusted, nor are the templates that it instantiates, nor libatomic, which carries
//! out the user's own atomics and takes its locks through the C library.

mod glibc;

use std::ops::Range;

use super::fs::FileSystem;
use super::kernel::Kernel;
use super::mm::MappedFile;
use crate::elf::{Elf, Symbol};
use crate::machine::{Stretch, Trust};
use crate::source::demangle;
use crate::text::matches;

/// The file names of shared libraries that are trusted whole.
const LIBRARIES: &str = "libc.so* libc-2.*.so libpthread.so* libpthread-2.*.so librt.so* libdl.so* \
    ld-linux-* ld-2.*.so ld-musl-* libstdc++.so* libgcc_s.so* libgomp.so*";

/// How the names start of the functions with atomics that libstdc++, libgcc and libgomp keep out
/// of their headers. A static program holds them among its own code.
const RUNTIME_FUNCTIONS: &str = "__cxa_ _Unwind_ __register_frame __deregister_frame __emutls_ \
    _ZL23__gxx_exception_cleanup _ZL32__gxx_dependent_exception_cleanup _ZNSt15__exception_ptr \
    _ZSt17rethrow_exception _ZSt13set_terminate _ZSt14set_unexpected _ZSt15set_new_handler \
    _ZNSt6locale _ZNKSt6locale _ZNSt8ios_base _ZNSt3pmr20set_default_resource GOMP_ gomp_";

/// How the names start of the functions of Go's runtime.
const GO_RUNTIME: &str = "runtime. runtime/ internal/ sync. sync/";

/// Sorted, disjoint ranges.
#[derive(Default)]
struct Ranges(Vec<Range<u64>>);

impl Ranges {
    fn new(mut ranges: Vec<Range<u64>>) -> Self {
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, merged| {
            let touches = next.start <= merged.end;
            if touches {
                merged.end = merged.end.max(next.end);
            }
            touches
        });
        Self(ranges)
    }

    /// The places in the file of the code at these addresses.
    fn in_file(elf: &Elf, addresses: &[Range<u64>]) -> Self {
        let mut offsets = Vec::new();
        for segment in elf.segments().iter().filter(|segment| segment.executable) {
            let offset = |address: u64| {
                segment.offset
                    + address
                        .saturating_sub(segment.address)
                        .min(segment.file_size)
            };
            offsets.extend(
                addresses
                    .iter()
                    .map(|range| offset(range.start)..offset(range.end)),
            );
        }
        Self::new(offsets)
    }

    /// Whether a range holds `place`, and that range or else the gap that does.
    fn around(&self, place: u64) -> (bool, Range<u64>) {
        let index = self.0.partition_point(|range| range.end <= place);
        let gap_start = self.0[..index].last().map_or(0, |before| before.end);
        match self.0.get(index) {
            Some(range) if range.start <= place => (true, range.clone()),
            after => (
                false,
                gap_start..after.map_or(u64::MAX, |range| range.start),
            ),
        }
    }
}

/// The trusted parts of one file, as offsets.
#[derive(Default)]
pub struct Trusted {
    code: Ranges,
    /// Where only the atomic instructions are trusted.
    atomics: Ranges,
}

impl Trusted {
    /// The trust at `offset`, and the offsets around it that have the same.
    fn around(&self, offset: u64) -> (Trust, Range<u64>) {
        let (in_code, code) = self.code.around(offset);
        let (in_atomics, atomics) = self.atomics.around(offset);
        let both = code.start.max(atomics.start)..code.end.min(atomics.end);
        match (in_code, in_atomics) {
            (true, _) => (Trust::Runtime, code),
            (false, true) => (Trust::InlinedRuntime, both),
            (false, false) => (Trust::None, both),
        }
    }

    fn find(file: &MappedFile, fs: &FileSystem, patterns: &[String]) -> Self {
        if is_trusted_library(file, patterns) {
            return Self {
                code: Ranges::new(Vec::from_iter(Some(0..u64::MAX))),
                atomics: Ranges::default(),
            };
        }
        let Some(elf) = file.elf(fs) else {
            return Self::default();
        };
        let go = go_code(elf);
        let mut prefixes: Vec<&str> = RUNTIME_FUNCTIONS.split(' ').collect();
        prefixes.extend(GO_RUNTIME.split(' ').filter(|_| go.is_some()));
        let is_named = |function: &&Symbol| {
            let name = &function.name;
            prefixes.iter().any(|prefix| name.starts_with(prefix))
                || patterns.iter().any(|pattern| {
                    matches(pattern, name) || matches_function(pattern, &demangle(name))
                })
        };
        let mut code = glibc::find(elf);
        code.extend(
            elf.symbols()
                .iter()
                .filter(|symbol| symbol.is_function)
                .filter(is_named)
                .map(extent),
        );
        Self {
            code: Ranges::in_file(elf, &code),
            atomics: Ranges::in_file(elf, go.as_slice()),
        }
    }
}

fn extent(symbol: &Symbol) -> Range<u64> {
    symbol.address..symbol.address.saturating_add(symbol.size)
}

/// Go has only sequentially consistent atomics, and inlines its runtime's into user code, so every
/// atomic in Go code is trusted. Those of C code in the same program are not.
fn go_code(elf: &Elf) -> Option<Range<u64>> {
    if let Some((start, end)) = elf.symbol("runtime.text").zip(elf.symbol("runtime.etext")) {
        return Some(start.address..end.address);
    }
    let has_c_library = elf.interpreter().is_some() || elf.section(".note.ABI-tag").is_some();
    (elf.section(".go.buildinfo").is_some() && !has_c_library).then_some(0..u64::MAX)
}

/// A pattern may leave out a function's parameters.
fn matches_function(pattern: &str, name: &str) -> bool {
    matches(pattern, name)
        || name
            .split_once('(')
            .is_some_and(|(name, _)| matches(pattern, name))
}

/// A pattern may leave out a library's `.so` and version.
fn is_trusted_library(file: &MappedFile, patterns: &[String]) -> bool {
    let name = file.path.file_name().unwrap_or_default().to_string_lossy();
    let stems = name
        .match_indices('.')
        .map(|(dot, _)| &name[..dot])
        .filter(|_| name.contains(".so"));
    let path = file.path.to_string_lossy();
    let names: Vec<&str> = stems.chain([&*name]).collect();
    let named_by = |pattern: &str| {
        names.iter().any(|name| matches(pattern, name))
            || pattern.contains('/') && matches(pattern, &path)
    };
    name.contains(".so")
        && (LIBRARIES.split(' ').any(|pattern| matches(pattern, &name))
            || patterns.iter().any(|pattern| named_by(pattern)))
}

impl Kernel {
    pub fn code_around(&self, pc: u64) -> Stretch {
        let Some(area) = self.space.areas().find(pc) else {
            return Stretch::default();
        };
        let Some(backing) = &area.backing else {
            return Stretch::untrusted(area.range.clone());
        };
        let (file, offset) = (&backing.file, backing.offset + (pc - area.range.start));
        let trusted = file
            .trusted
            .get_or_init(|| Trusted::find(file, &self.fs, &self.process.options.trust));
        let (trust, alike) = trusted.around(offset);
        let start = pc.saturating_sub(offset - alike.start);
        let end = pc.saturating_add(alike.end - offset);
        Stretch {
            addresses: start.max(area.range.start)..end.min(area.range.end),
            trust,
        }
    }

    pub fn trusts(&self, pc: u64) -> bool {
        const AMO_OPCODE: u8 = 0x2f;
        let opcode = || {
            let (file, offset) = self.space.file_at(pc)?;
            Some(file.elf(&self.fs)?.bytes().get(offset as usize)? & 0x7f)
        };
        (self.code_around(pc).trust).covers(opcode() == Some(AMO_OPCODE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_names() {
        assert!(matches("ck_*", "ck_ring_enqueue") && matches("*ring*", "ck_ring_enqueue"));
        assert!(matches("a*b*c", "abc") && matches("*", "") && matches("push", "push"));
        assert!(
            !matches("push", "push_back") && !matches("ab*ba", "aba") && !matches("a*c*b", "abc")
        );
        assert!(matches_function("Queue::push", "Queue::push(int)"));
    }

    #[test]
    fn overlapping_ranges_merge() {
        let trusted = Ranges::new(vec![30..40, 0..20, 5..10]);
        assert_eq!(trusted.around(15), (true, 0..20));
        assert_eq!(trusted.around(20), (false, 20..30));
        assert_eq!(trusted.around(30), (true, 30..40));
        assert_eq!(trusted.around(40), (false, 40..u64::MAX));
    }
}
