//! Turns the names in an ELF into ones that people can read.

use std::fmt::{self, Write};

/// Mangled names refer back to their own parts, so a short one can expand without bound.
const MAX_NAME: usize = 1000;

/// The name as the source spells it, without parameters, return type or hash.
pub fn demangle(name: &str) -> String {
    let mut text = Bounded::default();
    let demangled = if let Ok(rust) = rustc_demangle::try_demangle(name) {
        write!(text, "{rust:#}").is_ok()
    } else if name.starts_with("_Z") {
        let options = cpp_demangle::DemangleOptions::new();
        let options = options.no_params().no_return_type();
        cpp_demangle::Symbol::new(name)
            .is_ok_and(|symbol| symbol.structured_demangle(&mut text, &options).is_ok())
    } else {
        false
    };
    printable(if demangled { &text.0 } else { name })
}

/// A guest's text, cut short and without characters that would steer a terminal.
pub(super) fn printable(text: &str) -> String {
    let shown = |c: char| if c.is_control() { ' ' } else { c };
    text.chars().take(MAX_NAME).map(shown).collect()
}

/// The last two parts of a function's path, with no generics and no closures: `Guard::drop` for
/// `<cell::Guard<T> as core::ops::Drop>::drop::{closure#0}`.
pub fn short_name(function: &str) -> String {
    let unwrapped = function.strip_prefix('<').and_then(|rest| {
        let mut depth = 1;
        let end = rest.find(|c| {
            depth += i32::from(c == '<') - i32::from(c == '>');
            depth == 0
        })?;
        let own = without_generics(&rest[..end]);
        Some(format!("{}{}", own.split(" as ").next()?, &rest[end + 1..]))
    });
    let plain = match function.contains("operator") {
        true => return function.into(),
        false => without_generics(unwrapped.as_deref().unwrap_or(function)),
    };
    let is_named = |part: &&str| !part.is_empty() && !part.starts_with('{');
    let parts: Vec<_> = plain.split("::").filter(is_named).collect();
    parts[parts.len().saturating_sub(2)..].join("::")
}

/// `Queue::push` for `Queue<int, 8>::push`.
pub(super) fn without_generics(name: &str) -> String {
    let mut depth = 0_usize;
    let outside = |&c: &char| match c {
        '<' => {
            depth += 1;
            false
        }
        '>' if depth > 0 => {
            depth -= 1;
            false
        }
        _ => depth == 0,
    };
    name.chars().filter(outside).collect()
}

#[derive(Default)]
struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.0.len() + text.len() > MAX_NAME {
            return Err(fmt::Error);
        }
        self.0.write_str(text)
    }
}
