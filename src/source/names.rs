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
