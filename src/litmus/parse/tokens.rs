//! The tokens of the initial state and the final condition.

use crate::litmus::syntax::{Mistake, Position};

/// Longer signs come first, so that `==` is not read as two.
const SIGNS: [&str; 6] = ["/\\", "\\/", "==", "!=", "<>", "=>"];

/// A cursor over words (names and numbers) and signs. The token at the end is empty.
#[derive(Clone, Copy)]
pub struct Tokens<'a> {
    text: &'a str,
    at: Position,
    token: &'a str,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str, start: Position) -> Self {
        let rest = text[start..].trim_start();
        Self {
            text,
            at: text.len() - rest.len(),
            token: &rest[..token_length(rest)],
        }
    }

    pub fn at(&self) -> Position {
        self.at
    }

    pub fn peek(&self) -> &'a str {
        self.token
    }

    /// The cursor after the next token.
    pub fn after(&self) -> Self {
        Self::new(self.text, self.at + self.token.len())
    }

    pub fn take(&mut self) -> &'a str {
        std::mem::replace(self, self.after()).token
    }

    pub fn is(&self, token: &str) -> bool {
        self.token.eq_ignore_ascii_case(token)
    }

    pub fn is_name(&self) -> bool {
        let starts_name = |c: char| c.is_alphabetic() || "_.$".contains(c);
        self.token.starts_with(starts_name)
    }

    pub fn is_number(&self) -> bool {
        let digits = self.token.trim_start_matches(['-', '+']);
        digits.starts_with(|c: char| c.is_ascii_digit())
    }

    /// Takes `token` if it is next.
    pub fn eat(&mut self, token: &str) -> bool {
        let found = self.is(token);
        if found {
            self.take();
        }
        found
    }

    pub fn expect(&mut self, token: &str) -> Result<(), Mistake> {
        if self.eat(token) {
            return Ok(());
        }
        Err(self.expected(&format!("`{token}`")))
    }

    pub fn expected(&self, what: &str) -> Mistake {
        match self.token {
            "" => Mistake::new(self.text.trim_end().len(), format!("expected {what} here")),
            found => Mistake::new(self.at, format!("expected {what}, found `{found}`")),
        }
    }

    pub fn name(&mut self, what: &str) -> Result<&'a str, Mistake> {
        if self.is_name() {
            return Ok(self.take());
        }
        Err(self.expected(what))
    }

    pub fn number(&mut self) -> Result<u64, Mistake> {
        let number = parse_number(self.token);
        let number = number.ok_or_else(|| self.expected("a whole number of at most 64 bits"))?;
        self.take();
        Ok(number)
    }
}

fn token_length(text: &str) -> usize {
    if let Some(sign) = SIGNS.iter().find(|sign| text.starts_with(**sign)) {
        return sign.len();
    }
    let is_in_word = |c: char| c.is_alphanumeric() || "_.$-".contains(c);
    match text.chars().next() {
        Some(first) if is_in_word(first) || first == '+' => {
            let rest = &text[first.len_utf8()..];
            text.len() - rest.trim_start_matches(is_in_word).len()
        }
        other => other.map_or(0, char::len_utf8),
    }
}

/// Reads a decimal or hexadecimal number, signed or not, as its 64 bits.
pub fn parse_number(text: &str) -> Option<u64> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let magnitude = match digits.strip_prefix("0x").or(digits.strip_prefix("0X")) {
        Some(hexadecimal) => u64::from_str_radix(hexadecimal, 16).ok()?,
        None => digits.parse().ok()?,
    };
    if text.starts_with('-') {
        return (magnitude <= 1 << 63).then(|| magnitude.wrapping_neg());
    }
    Some(magnitude)
}
