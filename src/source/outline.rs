//! The syntax of a source file: its statements and blocks.
//!
//! There is no preprocessor. A macro's use reads as a call, and both arms of an `#if` are code.

use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};

use tree_sitter::{Node, ParseOptions, ParseState, Parser, Point, Tree};

use super::Location;
use crate::text;

/// Larger files are generated ones, and are not parsed.
const MAX_SIZE: u64 = 16 << 20;

/// The parser reports after each hundred steps. Text that needs more than this many reports for
/// each KiB is no program.
const MAX_REPORTS_PER_KIB: usize = 200;

const BLOCKS: [&str; 3] = ["compound_statement", "block", "statement_list"];
const FUNCTIONS: [&str; 7] = [
    "function_definition",
    "lambda_expression",
    "function_item",
    "closure_expression",
    "function_declaration",
    "method_declaration",
    "func_literal",
];
const LOOPS: [&str; 7] = [
    "while_statement",
    "for_statement",
    "do_statement",
    "for_range_loop",
    "while_expression",
    "for_expression",
    "loop_expression",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    C,
    Cpp,
    Rust,
    Go,
    Assembly,
}

impl Language {
    /// `None` if the name does not tell, as for a header that C and C++ could both include.
    pub fn of_file(path: &Path) -> Option<Self> {
        Some(match path.extension()?.to_str()? {
            "c" => Self::C,
            "rs" => Self::Rust,
            "go" => Self::Go,
            "s" | "S" | "sx" | "asm" => Self::Assembly,
            "cc" | "cpp" | "cxx" | "C" | "hh" | "hpp" | "hxx" | "tcc" | "ipp" => Self::Cpp,
            _ => return None,
        })
    }

    fn grammar(self) -> Option<tree_sitter::Language> {
        Some(match self {
            Self::C => tree_sitter_c::LANGUAGE.into(),
            Self::Cpp => tree_sitter_cpp::LANGUAGE.into(),
            Self::Rust => tree_sitter_rust::LANGUAGE.into(),
            Self::Go => tree_sitter_go::LANGUAGE.into(),
            Self::Assembly => return None,
        })
    }
}

#[derive(Debug)]
pub struct Outline {
    pub path: PathBuf,
    pub language: Language,
    /// As the file has it, so that a patch applies. If it is not UTF-8, a character for each byte.
    pub text: String,
    pub is_utf8: bool,
    line_starts: Vec<usize>,
    tree: Option<Tree>,
}

impl Outline {
    /// `None` if the file is not there. Debug information may name any path, so only regular files
    /// are read.
    pub fn open(path: &Path, language: Language) -> Option<Self> {
        let bytes = (path.is_file()).then(|| text::read_bytes(path, MAX_SIZE).ok())??;
        let is_utf8 = str::from_utf8(&bytes).is_ok();
        let text = String::from_utf8(bytes)
            .unwrap_or_else(|raw| raw.as_bytes().iter().copied().map(char::from).collect());
        (!text.contains('\0')).then(|| Self {
            is_utf8,
            ..Self::new(path, text, language)
        })
    }

    pub fn new(path: &Path, text: String, language: Language) -> Self {
        let ends = text.match_indices('\n').map(|(at, _)| at + 1);
        Self {
            path: path.to_owned(),
            language,
            is_utf8: true,
            line_starts: std::iter::once(0).chain(ends).collect(),
            tree: parse(&text, language),
            text,
        }
    }

    pub fn root(&self) -> Option<Node<'_>> {
        Some(self.tree.as_ref()?.root_node())
    }

    pub fn source(&self, node: Node) -> &str {
        self.text.get(node.byte_range()).unwrap_or_default()
    }

    /// The bytes of a line, without its ending.
    pub fn line_range(&self, line: u32) -> Option<Range<usize>> {
        let start = *self.line_starts.get((line as usize).checked_sub(1)?)?;
        Some(start..start + self.text[start..].lines().next()?.len())
    }

    pub fn line(&self, line: u32) -> &str {
        self.line_range(line).map_or("", |range| &self.text[range])
    }

    /// The line that holds a byte.
    pub fn line_of(&self, offset: usize) -> u32 {
        self.line_starts.partition_point(|&start| start <= offset) as u32
    }

    /// The token at a place. Without a column, or with one that misses, the first of the line.
    pub fn node_at(&self, location: &Location) -> Option<Node<'_>> {
        let line = self.line(location.line);
        let is_code = |&at: &usize| line.as_bytes().get(at).is_some_and(u8::is_ascii_graphic);
        let column = (location.column as usize).checked_sub(1).filter(is_code);
        let column = column.or_else(|| (0..line.len()).find(is_code))?;
        let point = |column| Point::new(location.line as usize - 1, column);
        (self.root()?).descendant_for_point_range(point(column), point(column + 1))
    }

    /// The innermost statement at a place. For `if` and loops, the place is in the header.
    pub fn statement(&self, location: &Location) -> Option<Node<'_>> {
        let within_function = |node: &Node| !FUNCTIONS.contains(&node.kind());
        let mut nodes = ancestors(self.node_at(location)?).take_while(within_function);
        nodes.find(|&node| node.is_named() && !is_block(node) && (is_listed(node) || is_arm(node)))
    }

    /// The body of the innermost function at a place.
    pub fn function_body(&self, location: &Location) -> Option<Node<'_>> {
        let mut nodes = ancestors(self.node_at(location)?);
        (nodes.find(|node| FUNCTIONS.contains(&node.kind())))?.child_by_field_name("body")
    }

    /// The statements of the innermost block around the start of a line.
    pub fn neighbours(&self, line: u32) -> Option<Vec<Node<'_>>> {
        let start = self.line_range(line)?.start;
        let inner = self.root()?.descendant_for_byte_range(start, start)?;
        let is_around = |node: &Node| node.start_byte() < start && start < node.end_byte();
        let block = ancestors(inner).find(|node| is_block(*node) && is_around(node))?;
        Some(statements(block))
    }

    /// What follows `#define NAME` on its line, if this file has that.
    pub fn definition(&self, name: &str) -> Option<&str> {
        self.text.lines().find_map(|line| {
            let directive = line.trim_start().strip_prefix('#')?.trim_start();
            let rest = (directive.strip_prefix("define")?.trim_start()).strip_prefix(name)?;
            (!rest.starts_with(is_word)).then_some(rest.trim())
        })
    }
}

fn parse(text: &str, language: Language) -> Option<Tree> {
    let mut parser = Parser::new();
    parser.set_language(&language.grammar()?).ok()?;
    let text = match language {
        Language::C | Language::Cpp => without_declaring_macros(text),
        _ => text.into(),
    };
    let mut reports_left = (text.len() / 1024 + 1) * MAX_REPORTS_PER_KIB;
    let mut progress = |_: &ParseState| {
        reports_left -= 1;
        match reports_left {
            0 => std::ops::ControlFlow::Break(()),
            _ => std::ops::ControlFlow::Continue(()),
        }
    };
    let options = ParseOptions::new().progress_callback(&mut progress);
    let mut read = |offset: usize, _| text.as_bytes().get(offset..).unwrap_or_default();
    parser.parse_with_options(&mut read, None, Some(options))
}

/// Blanks two uses of macros at the left margin that would derail the parser: `DEFINE_LOAD(int)`
/// with no semicolon or body, and the first word of `ALWAYS_INLINE static void`.
fn without_declaring_macros(text: &str) -> String {
    let mut lines = text.split_inclusive('\n').peekable();
    let (mut kept, mut is_continued) = (String::with_capacity(text.len()), false);
    while let Some(line) = lines.next() {
        let (name, rest) = line.split_at(line.find(|c| !is_word(c)).unwrap_or(line.len()));
        let is_macro = name.len() > 2 && !name.contains(char::is_lowercase) && !is_continued;
        let has_body = lines.peek().is_some_and(|next| next.starts_with('{'));
        let blank = match rest.split_whitespace().next() {
            _ if !is_macro => 0,
            Some("static" | "inline" | "extern" | "void") => name.len(),
            _ if rest.starts_with('(') && rest.trim_end().ends_with(')') && !has_body => {
                line.trim_end().len()
            }
            _ => 0,
        };
        kept.extend(std::iter::repeat_n(' ', blank));
        kept += &line[blank..];
        is_continued = line.trim_end().ends_with('\\');
    }
    kept
}

pub fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The node, and then each that encloses it.
pub fn ancestors(node: Node<'_>) -> impl Iterator<Item = Node<'_>> {
    std::iter::successors(Some(node), Node::parent)
}

/// The node and all within it, in the order of the text.
pub fn descendants(node: Node<'_>) -> impl Iterator<Item = Node<'_>> {
    let mut cursor = Some(node.walk());
    std::iter::from_fn(move || {
        let walk = cursor.as_mut()?;
        let node = walk.node();
        let mut moved = walk.goto_first_child() || walk.goto_next_sibling();
        while !moved && walk.goto_parent() {
            moved = walk.goto_next_sibling();
        }
        if !moved {
            cursor = None;
        }
        Some(node)
    })
}

/// A node's parts, without punctuation and comments.
pub fn children(node: Node<'_>) -> Vec<Node<'_>> {
    let mut cursor = node.walk();
    let named = node.named_children(&mut cursor);
    named.filter(|child| !child.is_extra()).collect()
}

pub fn statements(block: Node<'_>) -> Vec<Node<'_>> {
    match children(block)[..] {
        [list] if list.kind() == "statement_list" => children(list),
        ref all => all.to_vec(),
    }
}

pub fn lines(node: Node) -> RangeInclusive<u32> {
    node.start_position().row as u32 + 1..=node.end_position().row as u32 + 1
}

pub fn is_block(node: Node) -> bool {
    BLOCKS.contains(&node.kind())
}

pub fn is_loop(node: Node) -> bool {
    LOOPS.contains(&node.kind())
}

/// Whether it is one of a sequence of statements, so that another can stand beside it.
pub fn is_listed(node: Node) -> bool {
    let is_statement = node.kind().ends_with("_statement") || node.kind() == "declaration";
    let parent = node
        .parent()
        .filter(|_| node.is_named() && !node.is_extra());
    parent.is_some_and(|parent| match parent.kind() {
        "case_statement" | "labeled_statement" => is_statement,
        kind if kind.starts_with("preproc_") => is_statement && ancestors(parent).any(is_block),
        _ => is_block(parent),
    })
}

/// Whether it is the whole body of a C loop, `if` or `else`, with no braces.
fn is_arm(node: Node) -> bool {
    let is_field = |parent: Node, field| parent.child_by_field_name(field) == Some(node);
    node.kind().ends_with("_statement")
        && node.parent().is_some_and(|parent| {
            parent.kind() == "else_clause"
                || is_field(parent, "consequence")
                || is_field(parent, "body")
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCE: &str = r#"DEFINE_LOAD(int, "lw")
ALWAYS_INLINE static void
f(void)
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
"#;

    #[test]
    fn statements_are_found_around_macros_comments_and_strings() {
        for text in [
            SOURCE.into(),
            format!("\u{feff}{SOURCE}").replace('\n', "\r\n"),
        ] {
            let outline = Outline::new(Path::new("a.c"), text, Language::C);
            let extent = |line, column| {
                let location = Location::at("a.c", line, column);
                outline.statement(&location).map(lines)
            };
            assert_eq!(extent(5, 13), Some(5..=7));
            assert_eq!(extent(9, 0), Some(8..=12));
            assert_eq!(extent(10, 11), Some(10..=10));
            assert_eq!(extent(17, 15), Some(15..=17));
            assert_eq!(extent(19, 31), Some(19..=19));
            assert_eq!(extent(u32::MAX, 0), None);
            assert_eq!(outline.neighbours(8).unwrap().len(), 4);
        }
    }
}
