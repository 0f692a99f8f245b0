//! Where the statements and blocks of a source file start and end, judged by its brackets.
//!
//! That is enough to tell between which lines a statement could be added. Macros are not expanded,
//! and both arms of an `#if` count as code.

use super::Location;

const CONTROL_WORDS: [&str; 9] = [
    "if", "else", "for", "while", "do", "switch", "loop", "match", "unsafe",
];
const CLOSURE_MARKS: [&str; 5] = ["[&]", "[=]", "([]", "move |", "func("];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    C,
    Cpp,
    Rust,
    Go,
    Assembly,
}

impl Language {
    pub fn of(location: &Location) -> Self {
        match location.file.extension().and_then(|it| it.to_str()) {
            Some("rs") => Self::Rust,
            Some("go") => Self::Go,
            Some("s" | "S" | "sx" | "asm") => Self::Assembly,
            Some("cc" | "cpp" | "cxx" | "C" | "hh" | "hpp" | "hxx") => Self::Cpp,
            _ => Self::C,
        }
    }
}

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
        (!text.is_empty()).then(|| Self::new(lines, Language::of(location)))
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

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCE: &str = r#"void f(void)
{
    while (!flag) { // }
        puts("{");
    }
    if (a &&
        b)
        x = 1;
    else
        x = '}';
#define OPEN { \
    {
    do {
        y = 2; /* { */
    } while (!swap());
}
static int get(void) { return x; }
void set(void) {
    x = 1;
}"#;

    #[test]
    fn statements_end_where_another_could_follow() {
        let outline = Outline::new(SOURCE.lines(), Language::C);
        let extent = |line| {
            outline
                .statement(line)
                .map(|s| (s.first, s.head_end, s.last))
        };
        assert_eq!(extent(3), Some((3, 3, 5)));
        assert_eq!(extent(7), Some((6, 8, 10)));
        assert_eq!(extent(14), Some((14, 14, 14)));
        assert_eq!(extent(15), Some((15, 15, 15)));
        assert_eq!(extent(17), None);
        assert_eq!(extent(u32::MAX), None);
        assert!(outline.stays_open(1, 6, 14) && !outline.stays_open(2, 4, 14));
        assert!(outline.is_whole_body(19) && !outline.is_whole_body(4));
    }
}
