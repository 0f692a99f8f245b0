//! How a source file spells a fence or a memory order.

use super::order::Order;
use crate::isa::Class;
use crate::source::outline::{descendants, is_word, lines};
use crate::source::{Language, Outline, Symbolizer};
use std::ops::Range;

/// Libraries with fences of their own: a prefix, and the names for acquire, release and any other.
const FAMILIES: [(&str, [&str; 3]); 3] = [
    ("ck_pr_fence_", ["acquire", "release", "memory"]),
    ("cmm_smp_", ["mb"; 3]),
    ("smp_", ["mb"; 3]),
];

/// The ways to write a fence in one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    C11,
    /// GCC's and Clang's built-in functions, which need no header.
    Builtin,
    Cpp,
    Rust {
        has_std: bool,
    },
    Family(usize),
    /// Linux's own barriers.
    Kernel,
    Assembly,
    Go,
}

impl Dialect {
    /// The one that the file uses already, or else one that compiles anywhere.
    pub fn of(language: Language, file: Option<&Outline>, symbolizer: &Symbolizer) -> Self {
        let has = |word: &str| file.is_none_or(|it| it.text.contains(word));
        let family = || file.and_then(|it| own_family(it, symbolizer));
        match language {
            Language::Assembly => Self::Assembly,
            Language::Go => Self::Go,
            Language::Rust => Self::Rust {
                has_std: has("std::") && !file.is_some_and(|it| it.text.contains("no_std")),
            },
            Language::Cpp if has("<atomic>") || has("std::atomic") || has("std::memory_order") => {
                Self::Cpp
            }
            Language::C if has("<stdatomic.h>") || has("_explicit(") => Self::C11,
            Language::C | Language::Cpp => family().map_or(Self::Builtin, Self::Family),
        }
    }

    /// A statement. With no order, it is the instruction with these sets.
    pub fn fence(self, order: Option<Order>, sets: &str) -> String {
        match (self, order) {
            (Self::Assembly | Self::Go, _) => format!("fence {sets}"),
            (Self::Rust { .. }, None) => {
                format!("unsafe {{ core::arch::asm!(\"fence {sets}\") }};")
            }
            (Self::Kernel, order) => format!("{}();", kernel_barrier(order, sets)),
            (_, None) => format!("__asm__ volatile(\"fence {sets}\" ::: \"memory\");"),
            (Self::C11, Some(order)) => format!("atomic_thread_fence({});", self.order(order)),
            (Self::Builtin, Some(order)) => {
                format!("__atomic_thread_fence({});", self.order(order))
            }
            (Self::Cpp, Some(order)) => format!("std::atomic_thread_fence({});", self.order(order)),
            (Self::Rust { .. }, Some(order)) => {
                let module = self.rust_module();
                format!("{module}::fence({module}::{});", self.order(order))
            }
            (Self::Family(family), Some(order)) => {
                let (prefix, [acquire, release, full]) = FAMILIES[family];
                match order {
                    Order::Acquire => format!("{prefix}{acquire}();"),
                    Order::Release => format!("{prefix}{release}();"),
                    _ => format!("{prefix}{full}();"),
                }
            }
        }
    }

    pub fn order(self, order: Order) -> String {
        match self {
            Self::Rust { .. } => format!("Ordering::{}", order.rust()),
            Self::Cpp => format!("std::memory_order_{}", order.word()),
            Self::Builtin => format!("__ATOMIC_{}", order.word().to_uppercase()),
            _ => format!("memory_order_{}", order.word()),
        }
    }

    fn rust_module(self) -> &'static str {
        match self {
            Self::Rust { has_std: true } => "std::sync::atomic",
            _ => "core::sync::atomic",
        }
    }
}

/// Only `smp_mb` pairs with another as a seq_cst fence does.
fn kernel_barrier(order: Option<Order>, sets: &str) -> &'static str {
    match (order, sets) {
        (None, "w,o" | "o,w" | "o,o") => "wmb",
        (None, "i,r" | "r,i" | "i,i") => "rmb",
        (None, _) => "mb",
        (Some(Order::Release | Order::Acquire), "w,w") => "smp_wmb",
        (Some(Order::Release | Order::Acquire), "r,r") => "smp_rmb",
        (Some(_), _) => "smp_mb",
    }
}

/// A family of which the file calls a member that became a fence. One that does nothing on this
/// architecture may be the bug itself.
fn own_family(file: &Outline, symbolizer: &Symbolizer) -> Option<usize> {
    let is_fence = |&pc: &u64| {
        (symbolizer.instruction(pc)).is_some_and(|inst| inst.op.class() == Class::Fence)
    };
    let mut calls = descendants(file.root()?).filter(|it| it.kind() == "call_expression");
    calls.find_map(|call| {
        let family = (FAMILIES.iter()).position(|it| file.source(call).starts_with(it.0))?;
        let addresses = symbolizer.addresses(&file.path, *lines(call).start());
        addresses.iter().any(is_fence).then_some(family)
    })
}

/// An argument that names a memory order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderArgument {
    pub range: Range<usize>,
    pub order: Order,
    /// As it is written, or as its macro is defined.
    spelling: String,
}

impl OrderArgument {
    pub fn read(file: &Outline, range: Range<usize>) -> Option<Self> {
        let text = &file.text[range.clone()];
        let definition = || text.chars().all(is_word).then(|| file.definition(text))?;
        let with_order = |spelling: &str| Some((split(spelling)?.1, spelling.to_owned()));
        let (order, spelling) = with_order(text).or_else(|| with_order(definition()?))?;
        Some(Self {
            range,
            order,
            spelling,
        })
    }

    /// Another order in the same style.
    pub fn spell(&self, order: Order, file: &Outline) -> String {
        let prefix = split(&self.spelling).map_or("", |it| it.0);
        let mut uses = (file.root().into_iter().flat_map(descendants))
            .filter(|node| node.kind() == "use_declaration")
            .map(|node| file.source(node));
        let imports = |it: &str| it.contains("Ordering::*") || it.contains(order.rust());
        match file.language {
            Language::Rust if prefix.is_empty() && !uses.any(imports) => {
                let has_std = file.text.contains("std::sync");
                let module = Dialect::Rust { has_std }.rust_module();
                format!("{module}::Ordering::{}", order.rust())
            }
            Language::Rust => format!("{prefix}{}", order.rust()),
            _ if prefix.contains("__ATOMIC_") => Dialect::Builtin.order(order),
            _ => format!("{prefix}{}", order.word()),
        }
    }
}

/// `std::memory_order_` and the order, if the text is the standard name of one.
fn split(text: &str) -> Option<(&str, Order)> {
    use Order::*;
    let names = [Relaxed, Acquire, Release, AcqRel, SeqCst].map(|it| (it, it.word(), it.rust()));
    let mut names = names.into_iter().chain([(Relaxed, "consume", "Relaxed")]);
    names.find_map(|(order, word, rust)| {
        let ending = |name: &str, prefixes: &[&str]| {
            let prefix = text.strip_suffix(name)?;
            (prefixes.iter().any(|it| prefix.ends_with(it))).then_some(prefix)
        };
        let prefix = ending(word, &["memory_order_", "memory_order::"])
            .or_else(|| ending(&word.to_uppercase(), &["__ATOMIC_"]))
            .or_else(|| ending(rust, &["::"]))
            .or((text == rust).then_some(""))?;
        Some((prefix, order))
    })
}
