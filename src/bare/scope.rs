//! The part of a kernel that `--search-in` names.
//!
//! The rest counts as a runtime library: it gets no allowance, but the search looks there less.

use super::symbols::MODULE_AREA;
use super::{BootError, Options};
use crate::allowance::{CodeRegion, Runtime, Trust};
use crate::elf::{Image, Symbol};
use crate::source::Symbolizer;
use crate::text;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

/// The addresses, in order, at which the scope begins and ends in turn. Empty if it is everything.
#[derive(Clone, Default)]
pub struct Scope(Arc<[u64]>);

impl Scope {
    pub fn new(options: &Options, images: &[Image]) -> Result<Self, BootError> {
        let (symbolizer, mut ranges) = (Symbolizer::new(images), Vec::new());
        for pattern in &options.search_in {
            let count = ranges.len();
            let mut files = options.symbols.iter().map(|it| &it.path);
            if files.any(|it| it.extension() == Some("ko".as_ref()) && is_named(it, pattern)) {
                ranges.push(MODULE_AREA);
            }
            for Image { elf, bias } in images {
                let place = |it: &Symbol| it.address.wrapping_add(*bias);
                let is_wanted = |it: &&Symbol| {
                    text::matches(pattern, &it.name)
                        || (symbolizer.file_of(place(it))).is_some_and(|it| is_named(&it, pattern))
                };
                let functions = elf.symbols().iter().filter(|it| it.is_function);
                let wanted = functions.filter(|it| it.size != 0).filter(is_wanted);
                ranges.extend(wanted.map(|it| place(it)..place(it).saturating_add(it.size)));
            }
            if ranges.len() == count {
                return Err(BootError::Scope(pattern.clone()));
            }
        }
        Ok(Self::of(ranges))
    }

    fn of(mut ranges: Vec<Range<u64>>) -> Self {
        ranges.sort_by_key(|range| range.start);
        let mut edges: Vec<u64> = Vec::new();
        for Range { start, end } in ranges {
            match edges.last_mut() {
                Some(last) if start <= *last => *last = end.max(*last),
                _ => edges.extend([start, end]),
            }
        }
        Self(edges.into())
    }

    /// The code around `pc` that is alike, within these addresses.
    pub fn region(&self, pc: u64, within: Range<u64>) -> CodeRegion {
        let passed = self.0.partition_point(|&edge| edge <= pc);
        let start = self.0[..passed].last().map_or(0, |&it| it);
        let end = self.0.get(passed).map_or(u64::MAX, |&it| it);
        let runtime = match self.0.is_empty() || passed % 2 == 1 {
            true => Runtime::None,
            false => Runtime::All,
        };
        CodeRegion {
            trust: Trust {
                runtime,
                allowance: None,
            },
            ..CodeRegion::untrusted(start.max(within.start)..end.min(within.end))
        }
    }
}

/// Whether some run of the path's components fits the pattern, as `drivers/tty` or `n_*.c` would.
fn is_named(path: &Path, pattern: &str) -> bool {
    let pattern = format!("*/{}/*", pattern.trim_start_matches("./").trim_matches('/'));
    text::matches(&pattern, &format!("/{}/", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_between_the_named_functions_is_a_runtimes() {
        let scope = Scope::of(vec![50..60, 10..20, 20..30]);
        let at = |pc| {
            let region = scope.region(pc, 5..100);
            (region.addresses, region.trust.runtime)
        };
        assert_eq!(at(9), (5..10, Runtime::All));
        assert_eq!(at(20), (10..30, Runtime::None));
        assert_eq!(at(30), (30..50, Runtime::All));
        assert_eq!(
            Scope::default().region(7, 5..9),
            CodeRegion::untrusted(5..9)
        );
    }

    #[test]
    fn a_pattern_names_whole_folders_and_files() {
        let fits = |pattern| is_named(Path::new("/src/drivers/tty/n_tty.c"), pattern);
        assert!(fits("drivers/tty/") && fits("n_*.c") && !fits("tty.c") && !fits("drivers/t"));
    }
}
