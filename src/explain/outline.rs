//! Where the statements and blocks of a source file start and end, judged by its brackets.
//!
//! That is enough to tell between which lines a statement could be added. Macros are not expanded,
//! and both arms of an `#if` count as code.

use crate::source::{Language, Location};

const CONTROL_WORDS: [&str; 9] = [
    "if", "else", "for", "while", "do", "switch", "loop", "match", "unsafe",
];
const CLOSURE_MARKS: [&str; 5] = ["[&]", "[=]", "([]", "move |", "func("];

#[derive(Default)]
struct Line {
    /// Trimmed, with no comments, directives or contents of strings.
    code: String,
    /// How many brackets are open at its start and at its end.
    depth: usize,
    end_depth: usize,
    /// Whether another statement could follow it.
    ends_statement: bool,
}

/// A statement, by line numbers. `first` to `head_end` is all of a simple one, and the header of a
/// compound one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statement {
    pub first: u32,
    pub head_end: u32,
    pub last: u32,
    pub depth: usize,
}

impl Statement {
    pub fn contains(&self, line: u32) -> bool {
        (self.first..=self.last).contains(&line)
    }
}

pub struct Outline {
    /// Line 0 is empty, so that lines have their own numbers.
    lines: Vec<Line>,
}

impl Outline {
    /// `None` if the file is not there.
    pub fn of(location: &Location) -> Option<Self> {
        let text = location.excerpt(u32::MAX);
        let lines = text.iter().map(|(_, line)| line.as_str());
        (!text.is_empty()).then(|| {
            Self::new(
                lines,
                Language::of_file(&location.file).unwrap_or(Language::C),
            )
        })
    }

    fn new<'a>(text: impl Iterator<Item = &'a str>, language: Language) -> Self {
        let (mut lines, mut open) = (vec![Line::default()], Vec::new());
        let (mut in_comment, mut in_directive) = (false, false);
        for raw in text {
            let mut code = strip(raw, &mut in_comment);
            if in_directive || code.starts_with('#') {
                in_directive = raw.ends_with('\\');
                code.clear();
            }
            let depth = open.len();
            for c in code.chars() {
                match c {
                    '(' | '[' | '{' => open.push(c),
                    ')' | ']' | '}' => drop(open.pop()),
                    _ => {}
                }
            }
            let is_complete = match language {
                Language::Assembly => true,
                Language::Go => !code.ends_with([',', '&', '|', '=', '.']),
                _ => code.ends_with([';', '{', '}', ':']),
            };
            lines.push(Line {
                code,
                depth,
                end_depth: open.len(),
                ends_statement: is_complete && open.last().is_none_or(|&c| c == '{'),
            });
        }
        Self { lines }
    }

    /// The line without its comments and strings. Empty beyond the file's end.
    pub fn code(&self, line: u32) -> &str {
        self.lines.get(line as usize).map_or("", |it| &it.code)
    }

    /// How many brackets are open where the line starts.
    pub fn depth(&self, line: u32) -> usize {
        self.lines.get(line as usize).map_or(0, |it| it.depth)
    }

    /// The lines with code from this one on.
    pub fn from(&self, line: u32) -> impl Iterator<Item = u32> {
        (line..self.lines.len() as u32).filter(|&line| !self.code(line).is_empty())
    }

    /// The lines with code above this one, the nearest first.
    pub fn above(&self, line: u32) -> impl Iterator<Item = u32> {
        let lines = (1..line.min(self.lines.len() as u32)).rev();
        lines.filter(|&line| !self.code(line).is_empty())
    }

    /// The statement that a line is part of. `None` for a whole function or closure on one line,
    /// since a line added beside that is outside it.
    pub fn statement(&self, line: u32) -> Option<Statement> {
        let at = |line: u32| &self.lines[line as usize];
        let unfinished = self.above(line).take_while(|&it| !at(it).ends_statement);
        let first = unfinished.last().unwrap_or(line);
        let closes = self.code(first).starts_with('}');
        let depth = self.depth(first).saturating_sub(usize::from(closes));
        let mut ends = self
            .from(line)
            .filter(|&it| at(it).ends_statement)
            .peekable();
        let head_end = *ends.peek()?;
        let goes_on = |line| self.next_starts_with(line, "else");
        let last = ends.find(|&it| at(it).end_depth <= depth && !goes_on(it))?;
        let is_control = CONTROL_WORDS.contains(&self.first_word(first));
        let is_function = !is_control && line == last && self.code(last).ends_with('}');
        let is_closure = CLOSURE_MARKS.iter().any(|it| self.code(line).contains(it));
        (!is_function && !is_closure).then_some(Statement {
            first,
            head_end,
            last,
            depth,
        })
    }

    /// Whether the statement is all that its function does.
    pub fn is_whole_body(&self, line: u32) -> bool {
        self.statement(line).is_none_or(|statement| {
            let above = self.above(statement.first).next().unwrap_or(0);
            self.code(above).ends_with('{')
                && !CONTROL_WORDS.contains(&self.first_word(above))
                && (self.next_starts_with(statement.last, "}")
                    || self.depth(statement.last + 1) < statement.depth)
        })
    }

    /// Whether a block at this depth stays open from the start of one line to that of another.
    pub fn stays_open(&self, depth: usize, from: u32, to: u32) -> bool {
        let closes = |line| self.depth(line) == depth && self.code(line).starts_with('}');
        from <= to
            && (self.from(from).take_while(|&line| line <= to))
                .all(|line| self.depth(line) >= depth && (line == to || !closes(line)))
    }

    pub fn first_word(&self, line: u32) -> &str {
        words(self.code(line)).next().unwrap_or_default()
    }

    /// The identifiers and keywords of a statement.
    pub fn words(&self, statement: Statement) -> impl Iterator<Item = &str> {
        (statement.first..=statement.last).flat_map(|line| words(self.code(line)))
    }

    fn next_starts_with(&self, line: u32, text: &str) -> bool {
        (self.from(line + 1).next()).is_some_and(|next| self.code(next).starts_with(text))
    }
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    let words = code.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.filter(|word| !word.is_empty())
}

/// Drops comments, and the contents of strings and character constants.
fn strip(line: &str, in_comment: &mut bool) -> String {
    let (mut code, mut chars) = (String::new(), line.chars());
    while let Some(c) = chars.next() {
        let rest = chars.as_str();
        match c {
            '*' if *in_comment && rest.starts_with('/') => *in_comment = chars.next().is_none(),
            _ if *in_comment => {}
            '/' if rest.starts_with('/') => break,
            '/' if rest.starts_with('*') => *in_comment = chars.next().is_some(),
            // A lone apostrophe is one of Rust's lifetimes.
            '\'' if !rest.starts_with('\\') && rest.chars().nth(1) != Some('\'') => {}
            '"' | '\'' => {
                while let Some(inner) = chars.next().filter(|&inner| inner != c) {
                    if inner == '\\' {
                        chars.next();
                    }
                }
                code.extend([c, c]);
            }
            _ => code.push(c),
        }
    }
    code.trim().to_owned()
}
