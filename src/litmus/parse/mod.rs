//! Reads herd's litmus format for RISC-V.
//!
//! A test has four sections: a header, the initial state in braces, the program as a table, and
//! the final condition. Keywords, types and registers may be in either letter case.

mod comments;
mod state;
mod table;
mod tokens;

use super::syntax::{Mistake, Position, Test};
use state::StateParser;
pub use table::parse_register;
pub use tokens::parse_number;

/// Architectures that herd knows, for a better message than "not a litmus test".
const OTHER_ARCHITECTURES: [&str; 15] = [
    "AArch64", "ARM", "ASL", "BPF", "C", "CPP", "JAVA", "LISA", "MIPS", "OPENCL", "PPC", "PTX",
    "VULKAN", "X86", "X86_64",
];

/// Parses a test. `file_stem` names it if its header says `--`.
pub fn parse(text: &str, file_stem: &str) -> Result<Test, Mistake> {
    // A file of another kind is called that, whatever else is wrong with it.
    let (text, open) = comments::blank(text).map_err(|mistake| {
        let is_ours =
            word(text.trim_start()).is_empty() || text.trim_start().starts_with(['#', '/']);
        first_line(text)
            .err()
            .filter(|_| !is_ours)
            .unwrap_or(mistake)
    })?;
    let (name, after_name) = first_line(&text)?;
    let open = open.filter(|&open| open >= after_name).ok_or_else(|| {
        let message = "expected the initial state, in `{` and `}`";
        Mistake::new(text.trim_end().len(), message)
    })?;
    let hash = hash(&text[after_name..open]);
    let close = closing_brace(&text, open)?;
    let (threads, after_table) = table::parse(&text, close + 1)?;
    let declarations = StateParser::new(&text[..close], open + 1, &threads).initial_state()?;
    // herd's tools keep drawing hints between `<<` and `>>` at the end.
    let tail = &text[after_table..];
    let end = after_table + tail.find("<<").unwrap_or(tail.len());
    let mut parser = StateParser::new(&text[..end], after_table, &threads);
    let locations = parser.locations()?;
    let filter = parser.filter()?;
    let (quantifier, condition) = parser.final_condition()?;
    let name = if name == "--" { file_stem } else { name };
    Ok(Test {
        name: name.strip_suffix(".litmus").unwrap_or(name).to_owned(),
        hash,
        declarations,
        threads,
        locations,
        filter,
        quantifier,
        condition,
    })
}

/// Reads `RISCV name`. Returns the name and where it ends.
fn first_line(text: &str) -> Result<(&str, Position), Mistake> {
    let start = skip_blanks(text, 0);
    let architecture = word(&text[start..]);
    let is_named = |name: &&str| architecture.eq_ignore_ascii_case(name);
    if !["RISCV", "RISC-V"].iter().any(is_named) {
        let message = match OTHER_ARCHITECTURES.into_iter().find(is_named) {
            Some(other) => {
                format!("this test is for another architecture, {other}; only RISCV tests can run")
            }
            None if architecture.is_empty() => "the file is empty: not a litmus test".into(),
            None => "not a RISC-V litmus test: it must start with the architecture, `RISCV`".into(),
        };
        return Err(Mistake::new(start, message));
    }
    let after = start + architecture.len();
    let rest = text[after..].trim_start_matches([' ', '\t']);
    let start = skip_blanks(text, after);
    let name = word(&text[start..]);
    if name.is_empty() || rest.starts_with('\n') {
        return Err(Mistake::new(after, "expected the test's name after RISCV"));
    }
    Ok((name, start + name.len()))
}

fn word(text: &str) -> &str {
    let ends_word = |c: char| c.is_whitespace() || c.is_control() || "\"({;".contains(c);
    text.split(ends_word).next().unwrap_or_default()
}

fn skip_blanks(text: &str, at: Position) -> Position {
    text.len() - text[at..].trim_start().len()
}

/// The value of the header's `Hash=` line.
fn hash(header: &str) -> Option<String> {
    let mut pairs = header.lines().filter_map(|line| line.split_once('='));
    let (_, value) = pairs.rfind(|(key, _)| key.trim().eq_ignore_ascii_case("hash"))?;
    Some(word(value.trim()).to_owned())
}

fn closing_brace(text: &str, open: Position) -> Result<Position, Mistake> {
    let mut depth = 0;
    for (offset, brace) in text[open..].match_indices(['{', '}']) {
        depth += if brace == "{" { 1 } else { -1 };
        if depth == 0 {
            return Ok(open + offset);
        }
    }
    let message = "the initial state is never closed with `}`";
    Err(Mistake::new(open, message))
}
