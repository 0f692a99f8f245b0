//! Tells the functions that only stand for an instruction from those that use one.
//!
//! A wrapper's caller chooses the variable and the moment, so the caller's line is the one to
//! show. `load_head(queue)` is no wrapper: it is where that access is written.

use tree_sitter::Node;

use super::names::without_generics;
use super::outline::{Outline, descendants, is_listed, is_loop, is_word};
use super::{Frame, Location, Symbolizer};

/// A wrapper's name has one of these words. Any may come before it, as a prefix.
const OPERATIONS: [&str; 27] = [
    "load", "store", "read", "write", "atomic", "uatomic", "xchg", "cmpxchg", "exchange", "swap",
    "cas", "faa", "fas", "fetch", "compare", "amoswap", "amoadd", "amoor", "amoand", "fence",
    "barrier", "mb", "rmb", "wmb", "mmio", "readl", "writel",
];

/// Only these, the operations and widths may follow.
const MODIFIERS: [&str; 44] = [
    "add", "sub", "and", "or", "xor", "inc", "dec", "set", "get", "test", "try", "return", "once",
    "value", "explicit", "weak", "strong", "relaxed", "acquire", "release", "consume", "acq",
    "rel", "seq", "cst", "full", "volatile", "thread", "n", "u", "i", "w", "d", "int", "uint",
    "long", "ulong", "short", "char", "bool", "ptr", "pointer", "word", "usize",
];

/// A header of nothing but wrappers has one of these words in its name.
const HEADERS: [&str; 8] = [
    "atomic",
    "atomics",
    "atomicops",
    "uatomic",
    "cmpxchg",
    "barrier",
    "rwonce",
    "pr",
];

/// The toolchains' own wrappers.
const LIBRARY_FILES: [&str; 5] = [
    "atomic",
    "atomic_base.h",
    "atomicity.h",
    "stdatomic.h",
    "atomic.rs",
];

impl Symbolizer {
    /// Whether the frame's function does no more than one access or fence of its caller's choice.
    pub fn is_wrapper(&self, frame: &Frame) -> bool {
        let (Some(function), Some(location)) = (&frame.function, &frame.location) else {
            return false;
        };
        if frame.is_library() {
            return LIBRARY_FILES.contains(&&*location.file_name())
                || location
                    .file
                    .parent()
                    .is_some_and(|it| it.ends_with("atomic"));
        }
        let function = without_generics(function);
        let name = words(function.rsplit([':', '.']).next().unwrap_or_default());
        let stem = location.file.file_stem().unwrap_or_default();
        let is_in_header =
            (words(&stem.to_string_lossy()).iter()).any(|it| HEADERS.contains(&&**it));
        let prefix = prefix_length(&name);
        let is_c_header = location.file.extension().is_some_and(|it| it == "h");
        if prefix.is_none() && !is_c_header {
            return false;
        }
        let Some(outline) = self.outline(location) else {
            return prefix.is_some() && is_in_header;
        };
        let Some(body) = outline.function_body(location) else {
            return is_one_of_a_family(&outline, location);
        };
        let is_general = prefix == Some(0) || name.iter().any(|word| word == "atomic");
        let picks_field = descendants(body).any(|node| node.kind() == "field_expression");
        let steps = descendants(body).filter(|&it| is_listed(it) && does_something(it));
        prefix.is_some()
            && (is_general || !picks_field)
            && !descendants(body).any(is_loop)
            && (is_in_header || steps.count() <= 1)
    }
}

/// How many words come before the operation, if the name is that of one.
fn prefix_length(name: &[String]) -> Option<usize> {
    let is_operation = |word: &String| OPERATIONS.contains(&&**word);
    let start = name.iter().position(is_operation)?;
    let is_modifier = |word: &String| is_operation(word) || MODIFIERS.contains(&&**word);
    name[start..].iter().all(is_modifier).then_some(start)
}

/// Whether the line stamps out a function with a macro of the same file, as headers do for each
/// width of an instruction.
fn is_one_of_a_family(outline: &Outline, location: &Location) -> bool {
    let call = outline.line(location.line).split_once('(');
    call.is_some_and(|(name, _)| name.chars().all(is_word) && outline.definition(name).is_some())
}

fn does_something(statement: Node) -> bool {
    let acts = |node: Node| {
        let kind = node.kind();
        ["call_expression", "pointer_expression", "macro_invocation"].contains(&kind)
            || kind.contains("asm")
    };
    // Rust's `unsafe { }` is no step of its own.
    let is_group = descendants(statement)
        .nth(1)
        .is_some_and(|it| it.kind().starts_with("unsafe"));
    if is_group {
        return false;
    }
    !["declaration", "return_statement", "identifier"].contains(&statement.kind())
        || descendants(statement).any(acts)
}

/// The words of an identifier in lower case, without digits: `LoadUint32` is `load` and `uint`.
pub(super) fn words(name: &str) -> Vec<String> {
    let (mut words, mut previous) = (Vec::<String>::new(), '_');
    for c in name.chars() {
        let starts = !previous.is_alphabetic() || (previous.is_lowercase() && c.is_uppercase());
        match words.last_mut() {
            _ if !c.is_alphabetic() => {}
            Some(word) if !starts => word.extend(c.to_lowercase()),
            _ => words.push(c.to_lowercase().collect()),
        }
        previous = c;
    }
    words
}
