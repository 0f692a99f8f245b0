//! Groups a program's own orderings by source line.

use super::code::{Code, Ordering};
use super::{Finding, Line, WeakenSpec};
use crate::run::Guest;
use crate::run::fence::Target;
use crate::source::Frame;
use crate::text;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// The lines, and how many orderings outside the runtime libraries were left out. `only` are the
/// patterns of `--only`.
pub fn find(code: &Code, guest: &Guest, only: &[String]) -> (Vec<Line>, usize) {
    let own = code.own_orderings(guest);
    let origins: Vec<Frame> = own.iter().map(|it| code.origin(it)).collect();
    let locations = origins.iter().filter_map(|it| it.location.as_ref());
    let files: BTreeSet<&Path> = locations.map(|it| &*it.file).collect();
    let (mut lines, mut left_out) = (BTreeMap::new(), 0);
    for (ordering, origin) in own.iter().zip(&origins) {
        let is_wanted = match only {
            [] => !is_toolchains(origin),
            patterns => patterns.iter().any(|it| names(it, code, ordering, origin)),
        };
        if !is_wanted {
            left_out += 1;
            continue;
        }
        let place = origin.location.as_ref().map(|it| (&it.file, it.line));
        let line = lines.entry(place.ok_or(ordering.pc)).or_insert_with(|| {
            let short = place.map(|(file, line)| (shortest_name(file, &files), line));
            let file = short
                .as_ref()
                .map(|(file, _)| text::one_line(&file.to_string_lossy()));
            let target = match short {
                Some((file, line)) => Target::Line(file, line),
                None => without_line(code, ordering),
            };
            Line {
                location: origin.location.clone(),
                file,
                function: origin.function.clone(),
                orderings: Vec::new(),
                has_run: None,
                whole: Finding::new(WeakenSpec { target, part: None }),
                parts: Vec::new(),
            }
        });
        line.orderings.push(*ordering);
    }
    (lines.into_values().collect(), left_out)
}

/// Drops code that never ran and has no lines, where other code of its file has them. A static
/// program holds much of that, from libraries. Returns how many orderings went.
pub fn drop_linked_in(lines: &mut Vec<Line>) -> usize {
    let image = |line: &Line| line.orderings[0].image;
    let described: BTreeSet<_> = lines
        .iter()
        .filter(|it| it.location.is_some())
        .map(image)
        .collect();
    let is_foreign = |line: &mut Line| {
        line.location.is_none() && line.has_run != Some(true) && described.contains(&image(line))
    };
    lines
        .extract_if(.., is_foreign)
        .map(|it| it.orderings.len())
        .sum()
}

/// With no line, only a function's name can tell. Code that has neither may be anyone's.
fn is_toolchains(origin: &Frame) -> bool {
    const NAMESPACES: [&str; 5] = ["std::", "core::", "alloc::", "test::", "__gnu_cxx::"];
    let function = origin.function.as_deref().unwrap_or_default();
    match origin.location {
        Some(_) => origin.is_library(),
        None => NAMESPACES
            .iter()
            .any(|it| function.trim_start_matches('<').starts_with(it)),
    }
}

/// Whether the pattern matches its function, its library, or whole names in its source's path,
/// which may end in `:LINE`.
fn names(pattern: &str, code: &Code, ordering: &Ordering, origin: &Frame) -> bool {
    let pattern = pattern.trim_start_matches("./").trim_matches('/');
    let function = origin.function.as_deref().unwrap_or_default();
    let function = function.split('(').next().unwrap_or_default();
    let image = code.images[ordering.image].elf.path().file_name();
    let in_path = origin.location.as_ref().is_some_and(|it| {
        let file = it.file.display();
        let paths = [format!("/{file}/"), format!("/{file}:{}/", it.line)];
        (paths.iter()).any(|path| text::matches(&format!("*/{pattern}/*"), path))
    });
    in_path
        || text::matches(pattern, function)
        || text::matches(pattern, &image.unwrap_or_default().to_string_lossy())
}

/// The least of the path's end that no other of these files ends in.
fn shortest_name(file: &Path, files: &BTreeSet<&Path>) -> PathBuf {
    let names: Vec<_> = file.iter().collect();
    let mut ends = (0..names.len())
        .rev()
        .map(|first| names[first..].iter().collect());
    let is_unique = |end: &PathBuf| files.iter().all(|&it| it == file || !it.ends_with(end));
    ends.find(is_unique).unwrap_or_else(|| file.into())
}

/// A name for one instruction that means the same in the next run.
fn without_line(code: &Code, ordering: &Ordering) -> Target {
    let image = &code.images[ordering.image];
    let linked = ordering.pc.wrapping_sub(image.bias);
    let symbol = image.elf.symbol_at(linked).filter(|symbol| {
        let mut namesakes = code
            .images
            .iter()
            .filter_map(|it| it.elf.symbol(&symbol.name));
        !symbol.name.contains([':', '='])
            && namesakes.next() == Some(symbol)
            && namesakes.next().is_none()
    });
    match (symbol, image.elf.path().file_name()) {
        (Some(symbol), _) => Target::Symbol(symbol.name.clone(), linked - symbol.address),
        (None, Some(file)) if ordering.image != 0 => {
            Target::Symbol(file.to_string_lossy().into(), linked)
        }
        _ => Target::Address(linked),
    }
}
