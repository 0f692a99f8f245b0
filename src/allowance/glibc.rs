//! Finds glibc's code in a static program, wherever the linker has put it.
//!
//! Some functions show that they are glibc's, by a name or by a message that they print. So is all
//! that they call, because glibc reaches the user's code only through pointers that it is given,
//! and through an allocator that replaces its own. Whatever is left counts as the user's.

use super::functions::{Functions, bytes_at, targets, walk};
use super::known::{self, GLIBC_PRIVATE};
use crate::elf::{Elf, Symbol};
use crate::isa::{Op, Reg};
use rustc_hash::FxHashSet;
use std::ops::Range;

pub fn find(elf: &Elf) -> Vec<Range<u64>> {
    if elf.interpreter().is_some() {
        Vec::new()
    } else if elf.symbol("__libc_start_main").is_some() {
        by_names(elf)
    } else {
        by_messages(elf).unwrap_or_default()
    }
}

/// These functions, and all that they lead to.
fn with_callees(
    mut pending: Vec<Range<u64>>,
    callees: impl Fn(&Range<u64>) -> Vec<Range<u64>>,
) -> Vec<Range<u64>> {
    let mut found = FxHashSet::default();
    while let Some(function) = pending.pop() {
        if found.insert(function.clone()) {
            pending.extend(callees(&function));
        }
    }
    found.into_iter().collect()
}

fn by_names(elf: &Elf) -> Vec<Range<u64>> {
    let has_own_allocator = elf.symbol(known::GLIBC_ALLOCATOR).is_none();
    let may_be_glibc = |aliases: &&[Symbol]| {
        let is_allocator = || aliases.iter().any(|it| known::ALLOCATOR.contains(&it.name));
        aliases[0].address != elf.entry() && !(has_own_allocator && is_allocator())
    };
    let functions = elf.symbols().chunk_by(|a, b| a.address == b.address);
    let functions: Vec<(Range<u64>, &[Symbol])> = functions
        .filter(may_be_glibc)
        .filter_map(|aliases| {
            let sized = aliases.iter().rfind(|it| it.is_function && it.size > 0)?;
            Some((super::layout::extent(sized), aliases))
        })
        .collect();
    let starting_at = |address| {
        let index = functions.binary_search_by_key(&address, |(extent, _)| extent.start);
        Some(functions[index.ok()?].0.clone())
    };
    let named = functions.iter().filter(|(_, it)| are_glibc_names(it));
    with_callees(named.map(|(it, _)| it.clone()).collect(), |function| {
        let targets = targets(elf, function.clone());
        (targets.filter(|target| !function.contains(target)))
            .filter_map(starting_at)
            .collect()
    })
}

/// glibc defines most public functions as `__name`, with `name` as an alias.
fn are_glibc_names(aliases: &[Symbol]) -> bool {
    aliases.iter().any(|symbol| match symbol.name.as_str() {
        name if name.starts_with('_') => {
            let is_alias = |it: &Symbol| name.strip_prefix("__") == Some(&it.name);
            GLIBC_PRIVATE.start(name) || aliases.iter().any(is_alias)
        }
        name => symbol.is_global && known::GLIBC_PUBLIC.contains(name),
    })
}

fn by_messages(elf: &Elf) -> Option<Vec<Range<u64>>> {
    let start_main = start_main(elf)?;
    let code = match elf.section(".text") {
        Some(text) => text.address..text.address.saturating_add(text.data.len() as u64),
        None => {
            let segment = elf.segments().iter().find(|it| it.executable)?;
            segment.address..segment.address.saturating_add(segment.file_size)
        }
    };
    let functions = Functions::find(elf, code);
    let callees = |function: &Range<u64>| -> Vec<_> {
        let targets = functions.targets(function).into_iter();
        (targets.filter(|&target| target != elf.entry()))
            .filter_map(|target| functions.starting_at(target))
            .collect()
    };
    let referring_to = |is_wanted: &dyn Fn(u64) -> bool| -> Vec<_> {
        let references = functions.references().iter();
        (references.filter(|&&(_, target)| is_wanted(target)))
            .map(|&(pc, _)| functions.around(pc))
            .collect()
    };
    let printing = |texts: &[&str]| {
        referring_to(&|target| {
            let bytes = bytes_at(elf, target..u64::MAX);
            texts.iter().any(|text| bytes.starts_with(text.as_bytes()))
        })
    };
    let texts: Vec<_> = (GLIBC_PRIVATE.iter().chain([known::GLIBC_FUTEX_MESSAGE])).collect();
    let (mut found, allocator) = (printing(&texts), printing(&known::GLIBC_ALLOCATOR_MESSAGES));
    found.extend(functions.starting_at(start_main));
    if allocator.is_empty() {
        return Some(found);
    }
    // The allocator calls the slow paths of glibc's private lock, as stdio and many others do.
    let slow_paths = allocator
        .iter()
        .flat_map(callees)
        .filter(|it| is_futex_call(elf, it));
    let slow_paths: Vec<u64> = slow_paths.map(|function| function.start).collect();
    found.extend(referring_to(&|target| slow_paths.contains(&target)));
    found.extend(allocator);
    Some(with_callees(found, callees))
}

/// Whether a short function sets up the `futex` system call.
fn is_futex_call(elf: &Elf, function: &Range<u64>) -> bool {
    const FUTEX: i32 = 98;
    const MAX_SIZE: u64 = 256;
    let mut instructions = walk(elf, function.clone()).map(|step| step.inst);
    function.end - function.start <= MAX_SIZE
        && instructions.any(|it| (it.op, it.rd, it.imm) == (Op::Addi, Reg::x(17), FUTEX))
}

/// The function that glibc's `_start` calls before its `ebreak`.
fn start_main(elf: &Elf) -> Option<u64> {
    const MAX_INSTRUCTIONS: usize = 20;
    let steps: Vec<_> = (walk(elf, elf.entry()..u64::MAX).take(MAX_INSTRUCTIONS)).collect();
    let last = steps
        .windows(2)
        .find(|pair| pair[1].inst.op == Op::Ebreak)?;
    last[0].target
}
