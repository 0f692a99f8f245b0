//! A small assembler for litmus tests and built-in programs.
//!
//! It reads the syntax of GNU as and herd, one instruction to a line, and never compresses.
//! Mnemonics and registers may be in any letter case; labels are case-sensitive, and a numeric one
//! may be defined many times and named as `1b` or `1f`. A comment starts with `#` or `//`. The
//! directives are `.byte`, `.half`, `.word`, `.dword`, `.zero`, `.balign` and `.align`.

mod instruction;
mod scope;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use super::{Inst, Isa, Op, encode};
use scope::{Labels, Scope, number_in};

/// The most code and data that one call produces.
const MAX_SIZE: usize = 16 << 20;

/// Assembled code, and the addresses of its named labels.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assembly {
    pub code: Vec<u8>,
    pub labels: BTreeMap<String, u64>,
}

/// The first mistake in a program.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {}, column {column}: {message}", line + 1)]
pub struct AsmError {
    /// An index into the lines given.
    pub line: usize,
    /// Counts characters from 1.
    pub column: usize,
    pub message: String,
}

/// A mistake within a line. `at` is a slice of that line.
struct Mistake<'a> {
    at: &'a str,
    message: String,
}

type Parsed<'a, T> = Result<T, Mistake<'a>>;

fn mistake<T>(at: &str, message: impl Into<String>) -> Parsed<'_, T> {
    let message = message.into();
    Err(Mistake { at, message })
}

/// The mistake of finding `at` in the place of `what`.
fn expected<'a, T>(what: &str, at: &'a str) -> Parsed<'a, T> {
    match at {
        "" => mistake(at, format!("expected {what}")),
        _ => mistake(at, format!("expected {what}, found {}", quoted(at))),
    }
}

/// Source text for a message: short, and with no control character.
fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(60).collect();
    let more = if shown.len() < text.len() { "..." } else { "" };
    format!("`{}{more}`", shown.escape_debug())
}

fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '.' | '$')
}

/// One line, split into its parts. The mnemonic is empty when there is only a label or nothing.
struct Statement<'a> {
    labels: Vec<&'a str>,
    mnemonic: &'a str,
    operands: Vec<&'a str>,
}

impl<'a> Statement<'a> {
    fn split(line: &'a str) -> Self {
        let comment = ["#", "//"].iter().filter_map(|mark| line.find(mark)).min();
        let mut rest = line[..comment.unwrap_or(line.len())].trim();
        let mut labels = Vec::new();
        while let Some((label, after)) = rest.split_once(':') {
            let label = label.trim_end();
            if label.is_empty() || !label.chars().all(is_name_character) {
                break;
            }
            labels.push(label);
            rest = after.trim_start();
        }
        let (mnemonic, operands) = match rest.split_once(char::is_whitespace) {
            Some((mnemonic, operands)) => {
                // The last operand of these is a vector type, with commas of its own.
                let has_type = ["vsetvli", "vsetivli"]
                    .iter()
                    .any(|it| it.eq_ignore_ascii_case(mnemonic));
                let most = if has_type { 3 } else { usize::MAX };
                (
                    mnemonic,
                    operands.splitn(most, ',').map(str::trim).collect(),
                )
            }
            None => (rest, Vec::new()),
        };
        Self {
            labels,
            mnemonic,
            operands,
        }
    }

    fn exactly<const N: usize>(&self) -> Parsed<'a, [&'a str; N]> {
        let operands = self.operands.as_slice().try_into();
        operands.or_else(|_| self.wrong_count(&[N]))
    }

    fn wrong_count<T>(&self, counts: &[usize]) -> Parsed<'a, T> {
        let plural = if counts == [1] { "" } else { "s" };
        let counts: Vec<_> = counts.iter().map(usize::to_string).collect();
        let (name, counts) = (quoted(self.mnemonic), counts.join(" or "));
        let found = self.operands.len();
        let message = format!("{name} takes {counts} operand{plural}, not {found}");
        mistake(self.mnemonic, message)
    }

    fn emit(&self, scope: &Scope, isa: Isa, code: &mut Vec<u8>) -> Parsed<'a, ()> {
        if self.mnemonic.starts_with('.') {
            self.emit_directive(scope, code)?;
        } else if !self.mnemonic.is_empty() {
            if !scope.pc.is_multiple_of(2) {
                return mistake(
                    self.mnemonic,
                    "an instruction cannot start at an odd address",
                );
            }
            for inst in instruction::translate(self, scope, isa)? {
                code.extend(encode(&inst).to_le_bytes());
            }
        }
        if code.len() > MAX_SIZE {
            let message = format!("the program exceeds the limit of {MAX_SIZE} bytes");
            return mistake(self.mnemonic, message);
        }
        Ok(())
    }

    fn emit_directive(&self, scope: &Scope, code: &mut Vec<u8>) -> Parsed<'a, ()> {
        let argument = |low, high| number_in(self.exactly::<1>()?[0], low..=high);
        let padding = |alignment: i64| scope.pc.wrapping_neg() % alignment as u64;
        match self.mnemonic.to_ascii_lowercase().as_str() {
            ".byte" => self.emit_data(1, scope, code)?,
            ".half" => self.emit_data(2, scope, code)?,
            ".word" => self.emit_data(4, scope, code)?,
            ".dword" => self.emit_data(8, scope, code)?,
            ".zero" => code.resize(code.len() + argument(0, MAX_SIZE as i64)? as usize, 0),
            ".balign" => pad(padding(argument(1, 1 << 16)?), code),
            ".align" => pad(padding(1 << argument(0, 16)?), code),
            _ => return expected("an instruction or a data directive", self.mnemonic),
        }
        Ok(())
    }

    fn emit_data(&self, size: usize, scope: &Scope, code: &mut Vec<u8>) -> Parsed<'a, ()> {
        for &text in &self.operands {
            let value = match size {
                8 => scope.address(text)? as i64,
                _ => number_in(text, -(1 << (8 * size - 1))..=(1 << (8 * size)) - 1)?,
            };
            code.extend(&value.to_le_bytes()[..size]);
        }
        Ok(())
    }
}

/// Pads with `nop`s where they fit, so that code can run into an aligned label.
fn pad(padding: u64, code: &mut Vec<u8>) {
    let nop = encode(&Inst::new(Op::Addi)).to_le_bytes();
    code.resize(code.len() + padding as usize % 4, 0);
    code.extend(nop.repeat(padding as usize / 4));
}

/// Assembles `lines` to run at `origin`, using only the instructions of `isa`.
pub fn assemble(lines: &[&str], origin: u64, isa: Isa) -> Result<Assembly, AsmError> {
    let statements: Vec<_> = lines.iter().map(|line| Statement::split(line)).collect();
    // No size depends on a label's value, so the first pass places every label for good.
    let pass = |known: Option<&Labels>| {
        let (mut code, mut labels) = (Vec::new(), Labels::default());
        for (line, statement) in statements.iter().enumerate() {
            let scope = Scope {
                labels: known,
                line,
                pc: origin.wrapping_add(code.len() as u64),
            };
            let mut names = statement.labels.iter();
            names
                .try_for_each(|name| labels.define(name, line, scope.pc))
                .and_then(|()| statement.emit(&scope, isa, &mut code))
                .map_err(|mistake| locate(mistake, line, lines[line]))?;
        }
        Ok((code, labels))
    };
    let (_, labels) = pass(None)?;
    let (code, _) = pass(Some(&labels))?;
    let labels = labels.into_named();
    Ok(Assembly { code, labels })
}

fn locate(mistake: Mistake, line: usize, text: &str) -> AsmError {
    let offset = mistake
        .at
        .as_ptr()
        .addr()
        .saturating_sub(text.as_ptr().addr());
    AsmError {
        line,
        column: 1 + text
            .char_indices()
            .take_while(|&(at, _)| at < offset)
            .count(),
        message: mistake.message,
    }
}
