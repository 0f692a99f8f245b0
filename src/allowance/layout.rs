//! Which parts of a Linux program or library are a runtime's, and which need an allowance.

use super::functions::bytes_at;
use super::reservations;
use super::{Allowance, Runtime, Trust, glibc, known};
use crate::elf::{Elf, Symbol};
use crate::source::demangle;
use crate::text::matches;
use std::ops::Range;
use std::path::Path;

const EVERYWHERE: Range<u64> = 0..u64::MAX;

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

/// What is known of one file's code, by offset.
#[derive(Default)]
pub struct Layout {
    runtime: Ranges,
    /// Where only the atomic instructions are a runtime's.
    atomics: Ranges,
    /// Where two overlap, the first counts.
    allowances: Vec<(Allowance, Ranges)>,
}

impl Layout {
    /// `patterns` are those of `--trust`.
    pub fn find(path: &Path, elf: &Elf, patterns: &[String]) -> Self {
        let named = |is_wanted: &dyn Fn(&str) -> bool| {
            let functions = elf.symbols().iter().filter(|symbol| symbol.is_function);
            Vec::from_iter(functions.filter(|it| is_wanted(&it.name)).map(extent))
        };
        let is_requested = |name: &str| {
            let fits = |it: &String| matches(it, name) || matches_function(it, &demangle(name));
            patterns.iter().any(fits)
        };
        let requested = match patterns.iter().any(|it| matches_library(it, path)) {
            true => vec![EVERYWHERE],
            false if patterns.is_empty() => Vec::new(),
            false => named(&is_requested),
        };
        let (mut runtime, mut go) = (requested.clone(), None);
        // A static program's libraries may come from different compilers.
        let libraries = if is_runtime_library(path) {
            vec![
                elf.segments()
                    .iter()
                    .filter(|it| it.executable)
                    .map(|it| it.address..it.address.saturating_add(it.file_size))
                    .collect(),
            ]
        } else {
            go = go_code(elf);
            if go.is_some() {
                runtime.extend(named(&|name| known::GO_RUNTIME.start(name)));
            }
            let gcc =
                named(&|name| name.starts_with(['_', 'G', 'g']) && known::GCC_RUNTIME.start(name));
            vec![glibc::find(elf), gcc]
        };
        let weak = libraries.iter().flat_map(|it| weak_swaps(elf, it));
        let old_go = go.clone().filter(|code| is_old_go(elf, code));
        let allowances = [
            (Allowance::Requested, requested),
            (Allowance::Gcc12Cas, weak.collect()),
            (Allowance::GoRelease, Vec::from_iter(old_go)),
        ];
        runtime.extend(libraries.into_iter().flatten());
        Self {
            runtime: Ranges::in_file(elf, &runtime),
            atomics: Ranges::in_file(elf, go.as_slice()),
            allowances: (allowances.iter().filter(|(_, code)| !code.is_empty()))
                .map(|(allowance, code)| (*allowance, Ranges::in_file(elf, code)))
                .collect(),
        }
    }

    /// The trust at `offset`, and offsets around it that have the same.
    pub fn around(&self, offset: u64) -> (Trust, Range<u64>) {
        let mut alike = EVERYWHERE;
        let mut holds = |ranges: &Ranges| {
            let (is_inside, range) = ranges.around(offset);
            alike = alike.start.max(range.start)..alike.end.min(range.end);
            is_inside
        };
        let runtime = if holds(&self.runtime) {
            Runtime::All
        } else if holds(&self.atomics) {
            Runtime::Atomics
        } else {
            Runtime::None
        };
        let found = self.allowances.iter().find(|(_, code)| holds(code));
        let allowance = found.map(|&(allowance, _)| allowance);
        (Trust { runtime, allowance }, alike)
    }

    /// Whether the instruction at `offset` of the file is a runtime's.
    pub fn is_runtime(&self, elf: &Elf, offset: u64) -> bool {
        let first_byte = elf.bytes().get(offset as usize);
        let is_atomic = first_byte.is_some_and(|it| it & 0x7f == reservations::AMO_OPCODE);
        self.around(offset).0.covers(is_atomic)
    }

    pub fn allowances(&self) -> impl Iterator<Item = Allowance> {
        self.allowances.iter().map(|&(allowance, _)| allowance)
    }
}

/// The LRs and SCs of a library that may lack an annotation. A lone `sc.aq` shows GCC 12 or older,
/// whose release compare-and-swap cannot be told from its relaxed one.
fn weak_swaps(elf: &Elf, library: &[Range<u64>]) -> Vec<Range<u64>> {
    let (mut is_faulty, mut weak) = (false, Vec::new());
    for code in library {
        for pair in reservations::pairs(bytes_at(elf, code.clone())) {
            is_faulty |= pair.has_lone_acquire();
            let address = pair
                .weak_half()
                .map(|it| code.start.saturating_add(it as u64));
            weak.extend(address.map(|it| it..it.saturating_add(4)));
        }
    }
    if is_faulty { weak } else { Vec::new() }
}

/// One assembler annotates all of Go's atomics alike, so the first tells.
fn is_old_go(elf: &Elf, code: &Range<u64>) -> bool {
    let mut pairs = reservations::pairs(bytes_at(elf, code.clone()));
    pairs.next().is_some_and(|pair| pair.has_lone_acquire())
}

pub(super) fn extent(symbol: &Symbol) -> Range<u64> {
    symbol.address..symbol.address.saturating_add(symbol.size)
}

/// Go has only sequentially consistent atomics, and inlines its runtime's into user code, so every
/// atomic in Go code counts as the runtime's. Those of C code in the same program do not.
fn go_code(elf: &Elf) -> Option<Range<u64>> {
    elf.section(".go.buildinfo")?;
    if let Some((start, end)) = elf.symbol("runtime.text").zip(elf.symbol("runtime.etext")) {
        return Some(start.address..end.address);
    }
    let has_c_library = elf.interpreter().is_some() || elf.section(".note.ABI-tag").is_some();
    let text = elf.section(".text").filter(|_| !has_c_library)?;
    Some(text.address..text.address.saturating_add(text.data.len() as u64))
}

/// A pattern may leave out a function's parameters.
fn matches_function(pattern: &str, name: &str) -> bool {
    matches(pattern, name)
        || name
            .split_once('(')
            .is_some_and(|(name, _)| matches(pattern, name))
}

fn is_runtime_library(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.contains(".so") && known::LIBRARIES.iter().any(|it| matches(it, &name))
}

/// A pattern may leave out a library's `.so` and version.
fn matches_library(pattern: &str, path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let stems = name.match_indices('.').map(|(dot, _)| &name[..dot]);
    name.contains(".so")
        && (stems.chain([&*name]).any(|name| matches(pattern, name))
            || pattern.contains('/') && matches(pattern, &path.to_string_lossy()))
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
