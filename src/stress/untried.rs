//! The candidates that a campaign did not get to force, by source line.

use crate::elf::Image;
use crate::search::Pair;
use crate::site::Site;
use crate::source::Symbolizer;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

#[derive(Clone)]
pub(crate) struct Untried {
    pairs: Vec<Pair>,
    images: Vec<Image>,
}

/// A source line, or without debug information a function.
#[derive(Debug, serde::Serialize)]
pub(crate) struct UntriedLine {
    pub file: Option<String>,
    pub line: Option<u32>,
    pub function: Option<String>,
    /// How many untried pairs have an access there.
    pub pairs: usize,
}

impl Untried {
    pub(super) fn new(mut pairs: Vec<Pair>, mut images: Vec<Image>) -> Self {
        pairs.sort_unstable();
        images.sort_by(|a, b| (a.elf.path(), a.bias).cmp(&(b.elf.path(), b.bias)));
        images.dedup_by(|a, b| Arc::ptr_eq(&a.elf, &b.elf) || a.elf.path() == b.elf.path());
        Self { pairs, images }
    }

    pub fn pairs(&self) -> usize {
        self.pairs.len()
    }

    /// Those with the most pairs first.
    pub fn lines(&self) -> Vec<UntriedLine> {
        let symbolizer = Symbolizer::new(&self.images);
        let mut places = BTreeMap::new();
        let mut place_of = |site: Site| {
            let find = || {
                let source = site.address(&self.images).map(|pc| symbolizer.site(pc));
                let source = source.unwrap_or_default();
                let line = (source.location).map(|it| (it.file.display().to_string(), it.line));
                (line, source.function)
            };
            places.entry(site).or_insert_with(find).clone()
        };
        let mut counts = BTreeMap::<_, usize>::new();
        for &(first, second) in &self.pairs {
            let mut ends = vec![place_of(first), place_of(second)];
            ends.dedup();
            (ends.into_iter()).for_each(|place| *counts.entry(place).or_default() += 1);
        }
        let mut lines: Vec<UntriedLine> = (counts.into_iter())
            .map(|((line, function), pairs)| {
                let (file, line) = line.unzip();
                UntriedLine {
                    file,
                    line,
                    function,
                    pairs,
                }
            })
            .collect();
        lines.sort_by_key(|line| std::cmp::Reverse(line.pairs));
        lines
    }
}

impl fmt::Debug for Untried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pairs.fmt(f)
    }
}

impl fmt::Display for UntriedLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line, &self.function) {
            (Some(file), Some(line), _) => write!(f, "{file}:{line}"),
            (_, _, Some(function)) => f.write_str(function),
            _ => f.write_str("code without a name"),
        }
    }
}
