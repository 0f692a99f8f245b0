//! Reads herd's litmus format for RISC-V.
//!
//! A test has four sections: a header, the initial state in braces, the program as a table, and
//! the final condition. Keywords, types and registers may be in either letter case.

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
    let (name, after_name) = first_line(text)?;
    let (hash, open) = preamble(text, after_name)?;
    let text = blank_comments(text, open)?;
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

/// Skips white space and whole comments.
fn skip_blanks(text: &str, mut at: Position) -> Position {
    loop {
        at = text.len() - text[at..].trim_start().len();
        match comment_length(&text[at..]) {
            Some(length) => at += length,
            None => return at,
        }
    }
}

/// The length of the comment that starts `text`, if one does and it is closed. Comments nest.
fn comment_length(text: &str) -> Option<usize> {
    let mut rest = text.strip_prefix("(*")?.as_bytes();
    let mut depth = 1;
    while depth > 0 {
        (depth, rest) = match rest {
            [b'(', b'*', rest @ ..] => (depth + 1, rest),
            [b'*', b')', rest @ ..] => (depth - 1, rest),
            [_, rest @ ..] => (depth, rest),
            [] => return None,
        };
    }
    Some(text.len() - rest.len())
}

/// Skips the description and the `Key=value` lines. Returns the hash and where `{` is.
fn preamble(text: &str, mut at: Position) -> Result<(Option<String>, Position), Mistake> {
    let mut hash = None;
    // herd takes a comment that is never closed for plain text here, and published tests rely on it.
    let mut comments_close = true;
    while let Some(first) = text[at..].chars().next() {
        let rest = &text[at..];
        let mut length = first.len_utf8();
        match first {
            '{' => return Ok((hash, at)),
            '"' => length += rest[1..].find('"').map_or(0, |end| end + 1),
            '(' if comments_close && rest.starts_with("(*") => match comment_length(rest) {
                Some(comment) => length = comment,
                None => comments_close = false,
            },
            '\n' => {
                let line = rest[1..].split('\n').next().unwrap_or_default();
                if let Some((key, value)) = line.split_once('=')
                    && key.trim().chars().all(char::is_alphanumeric)
                {
                    length += line.len();
                    if key.trim().eq_ignore_ascii_case("hash") {
                        hash = Some(word(value.trim()).to_owned());
                    }
                }
            }
            _ => {}
        }
        at += length;
    }
    let message = "expected the initial state, in `{` and `}`";
    Err(Mistake::new(text.trim_end().len(), message))
}

/// Replaces the comments from `at` on with spaces, which keeps every position.
fn blank_comments(text: &str, mut at: Position) -> Result<String, Mistake> {
    let mut clean = text[..at].to_owned();
    while let Some(offset) = text[at..].find("(*") {
        clean.push_str(&text[at..at + offset]);
        at += offset;
        let length = comment_length(&text[at..])
            .ok_or_else(|| Mistake::new(at, "this comment is never closed with `*)`"))?;
        let blank = |byte| if byte == b'\n' { '\n' } else { ' ' };
        clean.extend(text[at..at + length].bytes().map(blank));
        at += length;
    }
    Ok(clean + &text[at..])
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
