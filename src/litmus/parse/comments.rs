//! Removes comments, before anything else reads the text.
//!
//! `(* *)` nests and `/* */` does not. `//` and `#` run to the end of the line, with one exception:
//! where the rest of the line is just what completes a row of the program, they end with their cell.

use super::table::table_end;
use crate::litmus::syntax::{Mistake, Position};

/// How far ahead the end of a row is looked for.
const MAX_ROW: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Section {
    Header(Line),
    /// Within this many braces.
    State(usize),
    Program,
    Condition,
}

/// What a line of the header has held so far.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Line {
    Blank,
    Word,
    WordAndSpace,
    /// It is a `Key=value` line, in which quotes and braces mean nothing.
    Value,
    Text,
}

impl Line {
    fn after(self, next: char) -> Self {
        match (self, next) {
            (_, '\n') => Self::Blank,
            (Self::Value | Self::Text, _) => self,
            (_, '=') => Self::Value,
            (Self::Blank, _) if next.is_whitespace() => self,
            _ if next.is_whitespace() => Self::WordAndSpace,
            (Self::Blank | Self::Word, _) if next.is_alphanumeric() => Self::Word,
            _ => Self::Text,
        }
    }
}

/// Replaces each byte of a comment with a space, which keeps every position. Also tells where the
/// initial state opens.
pub fn blank(text: &str) -> Result<(String, Option<Position>), Mistake> {
    let mut scanner = Scanner {
        text,
        clean: String::with_capacity(text.len()),
        section: Section::Header(Line::Blank),
        open: None,
        piece: 0,
        row: None,
        bars_in_a_row: None,
        blocks_close: [true; 2],
    };
    while let Some(next) = scanner.rest().chars().next() {
        match scanner.comment()? {
            Some(length) => scanner.clean.extend(std::iter::repeat_n(' ', length)),
            None => scanner.take(next),
        }
    }
    Ok((scanner.clean, scanner.open))
}

struct Scanner<'a> {
    text: &'a str,
    clean: String,
    section: Section,
    open: Option<Position>,
    /// Where the program's latest line or row starts.
    piece: Position,
    /// How many `|` the row has had, if one has begun.
    row: Option<usize>,
    /// How many the first row had.
    bars_in_a_row: Option<usize>,
    /// For `(*` and `/*`: none has been left open so far.
    blocks_close: [bool; 2],
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.clean.len()..]
    }

    /// The length of the comment that starts here.
    fn comment(&mut self) -> Result<Option<usize>, Mistake> {
        let (rest, is_header) = (self.rest(), matches!(self.section, Section::Header(_)));
        let (kind, length, closer) = match rest.as_bytes() {
            [b'(', b'*', ..] if self.blocks_close[0] => (0, nested_length(rest), "*)"),
            [b'/', b'*', ..] if self.blocks_close[1] => {
                (1, rest[2..].find("*/").map(|it| it + 4), "*/")
            }
            // A test's name may be `MP#2`.
            [b'#', next, ..]
                if is_header
                    && next.is_ascii_alphanumeric()
                    && self.clean.ends_with(char::is_alphanumeric) =>
            {
                return Ok(None);
            }
            _ if !starts_line_comment(rest) => return Ok(None),
            _ => return Ok(self.cell_comment().or_else(|| Some(line(rest).len()))),
        };
        // herd takes a comment that is never closed for plain text here, and published tests rely on it.
        self.blocks_close[kind] = length.is_some();
        if length.is_none() && !is_header {
            let message = format!("this comment is never closed with `{closer}`");
            return Err(Mistake::new(self.clean.len(), message));
        }
        Ok(length)
    }

    /// The length of a line comment that stands in a cell, as in `sw x5,0(x6) # data | lw x7,0(x8) ;`.
    fn cell_comment(&self) -> Option<usize> {
        let (bars, rest) = (self.row?, self.rest());
        let mut ahead = rest.bytes().take(MAX_ROW);
        let end = ahead.position(|it| matches!(it, b';' | b'\n'))?;
        let trailing = line(rest[end..].strip_prefix(';')?).trim_start();
        let ends_line = trailing.is_empty()
            || ["#", "//", "(*", "/*"]
                .iter()
                .any(|it| trailing.starts_with(it));
        let bars = bars + rest[..end].matches('|').count();
        let completes_row = self.bars_in_a_row.is_none_or(|wanted| bars == wanted);
        (rest.find(['|', ';'])).filter(|_| ends_line && completes_row && !self.has_left_program())
    }

    fn has_left_program(&self) -> bool {
        table_end(&self.clean, self.piece) < self.clean.len()
    }

    fn take(&mut self, next: char) {
        let (at, mut length) = (self.clean.len(), next.len_utf8());
        self.section = match (self.section, next) {
            (Section::Header(line), '{') if line != Line::Value => {
                (self.open, self.blocks_close) = (Some(at), [true; 2]);
                Section::State(1)
            }
            (Section::Header(line), _) => {
                if next == '"' && line != Line::Value {
                    length += self.rest()[1..].find('"').map_or(0, |end| end + 1);
                }
                Section::Header(line.after(next))
            }
            (Section::State(depth), '{') => Section::State(depth + 1),
            (Section::State(1), '}') => {
                self.piece = at + 1;
                Section::Program
            }
            (Section::State(depth), '}') => Section::State(depth - 1),
            (Section::Program, _) => self.take_in_program(next),
            (section, _) => section,
        };
        self.clean += &self.rest()[..length];
    }

    fn take_in_program(&mut self, next: char) -> Section {
        if matches!(next, ';' | '\n') {
            if self.has_left_program() {
                self.row = None;
                return Section::Condition;
            }
            self.piece = self.clean.len() + 1;
        }
        match next {
            ';' => self.bars_in_a_row = self.bars_in_a_row.or(self.row.take()),
            _ if next.is_whitespace() => {}
            _ => *self.row.get_or_insert(0) += usize::from(next == '|'),
        }
        Section::Program
    }
}

fn line(text: &str) -> &str {
    text.split('\n').next().unwrap_or_default()
}

fn starts_line_comment(text: &str) -> bool {
    text.starts_with('#') || text.starts_with("//")
}

/// The length of the `(* *)` comment that starts `text`, if it is closed.
fn nested_length(text: &str) -> Option<usize> {
    let mut rest = &text.as_bytes()[2..];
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
