//! Where in a function's text a fence can be written, so that it runs between two accesses.
//!
//! The line after `if (ready) break;` is no such place, nor is the one above a loop that makes both.

use super::patch::Edit;
use crate::source::outline::{
    ancestors, children, descendants, is_block, is_listed, is_loop, lines, statements,
};
use crate::source::{Language, Location, Operation, Outline};
use std::ops::Range;
use std::sync::Arc;
use tree_sitter::Node;

#[derive(Clone, Debug)]
pub enum Spot {
    /// On a line of its own after or before `line`, indented like line `like`.
    Line { line: u32, like: u32, deeper: bool },
    /// Beside a statement that shares its line. One that is the whole arm of an `if` gets braces.
    Statement { range: Range<usize>, is_arm: bool },
    /// Once this expression has its value, or else before it is evaluated.
    Expression { range: Range<usize>, after: bool },
}

/// What is known of the way between the two accesses, within one function.
pub struct Path {
    /// Where the other access is, or the call that led to it.
    pub other: Option<Location>,
    /// The lines of some accesses between the two, in order.
    pub visited: Vec<u32>,
}

impl Spot {
    pub fn find(
        file: &Outline,
        (at, operation): (&Location, Operation),
        after: bool,
        path: &Path,
    ) -> Option<Self> {
        if file.language == Language::Assembly {
            let is_alone = path.other.as_ref().is_none_or(|it| it.line != at.line);
            return is_alone.then_some(Self::beside_line(at.line, at.line));
        }
        let statement = file.statement(at)?;
        let other = (path.other.as_ref().and_then(|it| file.node_at(it)))
            .filter(|other| contains(statement, *other));
        let beside = match (after, other) {
            (true, _) => after_statement(file, statement, other, path),
            (false, None) => Some(beside(file, statement, false)),
            (false, Some(other)) => end_of_body(file, statement, other),
        };
        beside.or_else(|| {
            let (node, after) = file.expression(at, operation, after, other)?;
            let range = node.byte_range();
            Some(Self::Expression { range, after })
        })
    }

    fn beside_line(line: u32, like: u32) -> Self {
        let deeper = false;
        Self::Line { line, like, deeper }
    }

    pub fn line(&self) -> Option<u32> {
        match *self {
            Self::Line { line, .. } => Some(line),
            _ => None,
        }
    }

    /// `fence` is a statement.
    pub fn edits(&self, file: &Arc<Outline>, after: bool, fence: &str) -> Vec<Edit> {
        let around = |range: &Range<usize>, open: &str, close: &str| {
            Edit::around(file, range.clone(), [open, close]).into()
        };
        match *self {
            Self::Line { line, like, deeper } => {
                let (text, range) = (file.line(like), file.line_range(line).unwrap_or_default());
                let mut indent = text[..text.len() - text.trim_start().len()].to_owned();
                if deeper {
                    indent += if indent.contains('\t') { "\t" } else { "    " };
                }
                vec![match after {
                    true => Edit::insert(file, range.end, format!("\n{indent}{fence}")),
                    false => Edit::insert(file, range.start, format!("{indent}{fence}\n")),
                }]
            }
            Self::Statement { ref range, is_arm } => {
                let [open, close] = if is_arm { ["{ ", " }"] } else { ["", ""] };
                match after {
                    true => around(range, open, &format!(" {fence}{close}")),
                    false => around(range, &format!("{open}{fence} "), close),
                }
            }
            Self::Expression { ref range, after } => {
                let (open, declare, end, close) = match file.language {
                    Language::Rust => ("({", "let", "", "})"),
                    Language::Cpp => ("({", "auto", ";", "})"),
                    _ => ("({", "__auto_type", ";", "})"),
                };
                match after {
                    true => around(
                        range,
                        &format!("{open} {declare} fenced = "),
                        &format!("; {fence} fenced{end} {close}"),
                    ),
                    false => around(
                        range,
                        &format!("{open} {fence} "),
                        &format!("{end} {close}"),
                    ),
                }
            }
        }
    }
}

fn contains(outer: Node, inner: Node) -> bool {
    outer.byte_range().contains(&inner.start_byte())
}

fn beside(file: &Outline, statement: Node, after: bool) -> Spot {
    let (range, (first, last)) = (statement.byte_range(), lines(statement).into_inner());
    let is_alone = match after {
        true => ends_line(file, range.end),
        false => starts_line(file, range.start),
    };
    let is_arm = !is_listed(statement);
    match is_alone && !is_arm {
        true => Spot::beside_line(if after { last } else { first }, first),
        false => Spot::Statement { range, is_arm },
    }
}

fn starts_line(file: &Outline, offset: usize) -> bool {
    let line = file.line_range(file.line_of(offset));
    let before = line.and_then(|line| file.text.get(line.start..offset));
    before.is_some_and(|it| it.trim().is_empty())
}

/// Whether at most a comment follows on its line.
fn ends_line(file: &Outline, offset: usize) -> bool {
    let rest = file.text[offset..]
        .lines()
        .next()
        .unwrap_or_default()
        .trim();
    let is_whole_comment = rest.starts_with("/*") && rest.find("*/") == Some(rest.len() - 2);
    rest.is_empty() || rest.starts_with("//") || is_whole_comment
}

/// `later` is the other access, if it is within the statement.
fn after_statement(
    file: &Outline,
    statement: Node,
    later: Option<Node>,
    path: &Path,
) -> Option<Spot> {
    let is_loop = is_loop(statement) || statement.named_child(0).is_some_and(is_loop);
    if let Some(later) = later {
        let within = ancestors(later).take_while(|&node| node != statement);
        return start_of_block(file, within.filter(|&node| is_block(node)).last()?);
    }
    let mut blocks = descendants(statement).filter(|&node| is_block(node));
    let is_visited = |block: &Node| {
        let (first, last) = lines(*block).into_inner();
        (path.visited.iter()).any(|line| (first + 1..last).contains(line))
    };
    if let Some(block) = blocks.find(is_visited).filter(|_| !is_loop) {
        return start_of_block(file, block);
    }
    let leaves = |node: Node| match node.kind().split('_').next() {
        Some("return" | "goto") => true,
        Some("break" | "continue") => !is_loop,
        _ => false,
    };
    let below = lines(statement).end() + 1..=*lines(statement.parent()?).end();
    let mut onward = path
        .visited
        .iter()
        .chain(path.other.iter().map(|it| &it.line));
    let next = onward.find(|line| !lines(statement).contains(line));
    let falls_through =
        !descendants(statement).any(leaves) || next.is_some_and(|line| below.contains(line));
    // In Rust, a block's last expression is its value.
    let is_value = file.language == Language::Rust
        && !file.source(statement).ends_with(';')
        && statements(statement.parent()?).last() == Some(&statement)
        && !file.source(statement).starts_with("while");
    (falls_through && !is_value).then(|| beside(file, statement, true))
}

fn start_of_block(file: &Outline, block: Node) -> Option<Spot> {
    let (brace, line) = (block.start_byte(), *lines(block).start());
    if !file.source(block).starts_with('{') {
        return None;
    }
    Some(match ends_line(file, brace + 1) {
        true => match statements(block).first() {
            Some(&first) => Spot::beside_line(line, *lines(first).start()),
            None => Spot::Line {
                line,
                like: line,
                deeper: true,
            },
        },
        false => Spot::Statement {
            range: brace..brace + 1,
            is_arm: false,
        },
    })
}

/// For the condition of a `do` loop whose body has the earlier access.
fn end_of_body(file: &Outline, statement: Node, earlier: Node) -> Option<Spot> {
    let body = (statement.child_by_field_name("body"))
        .filter(|&body| statement.kind() == "do_statement" && is_block(body))?;
    let skips = descendants(body).any(|node| node.kind() == "continue_statement");
    let like = *lines(*children(body).first()?).start();
    (contains(body, earlier) && !skips && starts_line(file, body.end_byte() - 1))
        .then(|| Spot::beside_line(*lines(body).end(), like))
}
