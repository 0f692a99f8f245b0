//! A litmus test as it is written: names are not yet addresses, and instructions are still text.

use std::collections::BTreeMap;

use super::condition::{Proposition, Quantifier};
use crate::isa::Reg;

/// A byte offset in the test's text.
pub type Position = usize;

/// What is wrong with a test, and where.
#[derive(Debug, PartialEq, Eq)]
pub struct Mistake {
    pub at: Position,
    pub message: String,
}

impl Mistake {
    pub fn new(at: Position, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { at, message }
    }
}

/// A parsed test.
#[derive(Debug)]
pub struct Test {
    pub name: String,
    /// The `Hash=` line by which herd's tools tell tests apart.
    pub hash: Option<String>,
    pub declarations: Vec<Declaration>,
    pub threads: Vec<Thread>,
    /// Places to print besides those that the condition names.
    pub locations: Vec<Declaration>,
    pub filter: Option<Proposition<Comparison>>,
    pub quantifier: Quantifier,
    pub condition: Proposition<Comparison>,
}

/// One column of the program.
#[derive(Clone, Debug, Default)]
pub struct Thread {
    pub cells: Vec<Cell>,
    /// The registers that stand for names such as `%flag`.
    pub symbolic: BTreeMap<String, Reg>,
}

/// Labels and at most one instruction.
#[derive(Clone, Debug)]
pub struct Cell {
    pub at: Position,
    pub text: String,
}

/// Something that holds a value. The order is the one in which herd prints them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// `index` is [`Reg::index`].
    Register {
        thread: usize,
        index: u8,
    },
    Location {
        name: String,
    },
    Element {
        name: String,
        index: usize,
    },
}

impl Place {
    pub fn register(thread: usize, register: Reg) -> Self {
        let index = register.index() as u8;
        Self::Register { thread, index }
    }
}

/// The inverse of [`Reg::index`].
pub fn register_at(index: u8) -> Reg {
    match index.checked_sub(32) {
        Some(number) => Reg::f(number),
        None => Reg::x(index),
    }
}

/// A register's name by number, which is how herd prints it.
pub fn register_name(register: Reg) -> String {
    let file = if register.is_float() { 'f' } else { 'x' };
    format!("{file}{}", register.index() % 32)
}

/// An integer type. Pointers are unsigned doublewords.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub size: u8,
    pub signed: bool,
}

impl Type {
    /// The type of whatever has none declared.
    pub const INT: Self = Self::new(4, true);
    pub const POINTER: Self = Self::new(8, false);

    const fn new(size: u8, signed: bool) -> Self {
        Self { size, signed }
    }

    /// Looks up a C type of one word, such as `uint16_t` or `atomic_int`.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let name = match name.as_str() {
            "atomic_t" => "int",
            "unsigned" => "uint",
            other => other.strip_prefix("atomic_").unwrap_or(other),
        };
        let (name, signed) = match name.strip_prefix('u') {
            Some(rest) => (rest, false),
            None => (name, true),
        };
        let size = match name {
            "char" | "int8_t" => 1,
            "short" | "int16_t" => 2,
            "int" | "int32_t" => 4,
            "long" | "int64_t" | "intptr_t" => 8,
            _ => return None,
        };
        Some(Self::new(size, signed))
    }

    /// Keeps the type's bytes of `value`, and extends them to 64 bits again.
    pub fn cast(self, value: u64) -> u64 {
        let spare = 64 - 8 * u32::from(self.size);
        if self.signed {
            ((value << spare) as i64 >> spare) as u64
        } else {
            value << spare >> spare
        }
    }
}

/// A constant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Number(u64),
    /// The address of a location, or of an element of it.
    Address {
        name: String,
        index: usize,
    },
    Label {
        thread: usize,
        name: String,
    },
    Array(Vec<Value>),
}

/// An entry of the initial state or of `locations`. A place may have its type in one entry and its
/// value in another.
#[derive(Debug)]
pub struct Declaration {
    pub at: Position,
    pub place: Place,
    pub declared: Option<Type>,
    /// The number of elements, for an array.
    pub length: Option<usize>,
    pub value: Option<Value>,
}

/// `place = operand`, in a condition.
#[derive(Debug)]
pub struct Comparison {
    pub at: Position,
    pub place: Place,
    pub operand: Operand,
}

#[derive(Debug)]
pub enum Operand {
    Constant(Value),
    Contents(Place),
}
