//! The program section: a table with a column for each thread and `;` after each row.

use crate::event::MAX_HARTS;
use crate::isa::Reg;
use crate::litmus::syntax::{Cell, Mistake, Position, Thread, register_name};

/// The most instructions and labels in one thread.
const MAX_CELLS: usize = 4096;

const CONDITION_KEYWORDS: [&str; 7] = [
    "exists",
    "filter",
    "final",
    "forall",
    "locations",
    "not",
    "observed",
];

/// Reads the table that starts at `start`. Returns its threads and where it ends.
pub fn parse(text: &str, start: Position) -> Result<(Vec<Thread>, Position), Mistake> {
    let end = table_end(text, start);
    let mut rows = split(&text[start..end], start, ';').filter(|(_, row)| !row.is_empty());
    let columns = header(rows.next().unwrap_or((end, "")))?;
    let count = columns.iter().max().map_or(0, |last| last + 1);
    let mut threads = vec![Thread::default(); count];
    for (at, row) in rows {
        let found = row.split('|').count();
        if found != columns.len() {
            let message = format!(
                "expected {} columns, one for each thread, but this row has {found}; \
                 is a `|` or `;` missing?",
                columns.len()
            );
            return Err(Mistake::new(at, message));
        }
        for ((at, text), &thread) in split(row, at, '|').zip(&columns) {
            let cells = &mut threads[thread].cells;
            if cells.len() == MAX_CELLS && !text.is_empty() {
                let message = format!("P{thread} is longer than the limit of {MAX_CELLS} rows");
                return Err(Mistake::new(at, message));
            } else if !text.is_empty() {
                let text = text.replace('\n', " ");
                cells.push(Cell { at, text });
            }
        }
    }
    if text[start..end].contains('%') {
        let taken = words(text).filter_map(parse_register);
        let taken = taken.fold(0, |set, register| set | 1 << register.index());
        for thread in &mut threads {
            name_symbolic_registers(thread, taken)?;
        }
    }
    Ok((threads, end))
}

/// Splits at `separator`, and gives each trimmed part with its position.
fn split(text: &str, mut at: Position, separator: char) -> impl Iterator<Item = (Position, &str)> {
    text.split(separator).map(move |part| {
        let start = at + part.len() - part.trim_start().len();
        at += part.len() + 1;
        (start, part.trim())
    })
}

fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c| !is_in_word(c))
}

/// The table ends at the first row or line that starts like a final condition.
pub fn table_end(text: &str, start: Position) -> Position {
    let mut at = start;
    for piece in text[start..].split_inclusive([';', '\n']) {
        let rest = piece.trim_start();
        let word = words(rest).next().unwrap_or_default();
        let after = rest[word.len()..].trim_start();
        let is_keyword = |keyword: &&str| word.eq_ignore_ascii_case(keyword);
        let is_label = after.starts_with(':');
        // `not` is an instruction too.
        let is_instruction = is_keyword(&"not") && !after.to_lowercase().starts_with("exists");
        if rest.starts_with(['~', '(', '<'])
            || CONDITION_KEYWORDS.iter().any(is_keyword) && !is_label && !is_instruction
        {
            break;
        }
        at += piece.len();
    }
    at
}

/// Reads `P0 | P1`. Returns each column's thread.
fn header((at, row): (Position, &str)) -> Result<Vec<usize>, Mistake> {
    let mut columns = Vec::new();
    for (at, name) in split(row, at, '|') {
        let message = match thread_number(name) {
            None => "expected the threads' names, as in `P0 | P1 ;`".into(),
            Some(MAX_HARTS..) => format!("a test may have at most {MAX_HARTS} threads"),
            Some(thread) if columns.contains(&thread) => format!("{name} has two columns"),
            Some(thread) => {
                columns.push(thread);
                continue;
            }
        };
        return Err(Mistake::new(at, message));
    }
    Ok(columns)
}

/// The number in `P3`.
pub fn thread_number(name: &str) -> Option<usize> {
    name.strip_prefix(['P', 'p'])?.parse().ok()
}

pub fn parse_register(name: &str) -> Option<Reg> {
    Reg::parse(&name.to_ascii_lowercase())
}

/// Replaces each `%name` with a register outside the set `taken`.
fn name_symbolic_registers(thread: &mut Thread, taken: u64) -> Result<(), Mistake> {
    // Calls and returns use x1 without naming it.
    let mut free = (2..32).filter(|n| taken >> n & 1 == 0).map(Reg::x);
    for cell in &mut thread.cells {
        let mut pieces = cell.text.split('%');
        let mut text = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let name = words(piece).next().unwrap_or_default();
            let rest = &piece[name.len()..];
            // `%hi(...)` and its kin belong to the assembler.
            if name.is_empty() || rest.starts_with('(') {
                text.extend(["%", piece]);
                continue;
            }
            if !thread.symbolic.contains_key(name) {
                let message = || Mistake::new(cell.at, format!("no register is left for %{name}"));
                let register = free.next().ok_or_else(message)?;
                thread.symbolic.insert(name.into(), register);
            }
            text.extend([&register_name(thread.symbolic[name]), rest]);
        }
        cell.text = text;
    }
    Ok(())
}
