//! Directed search.

mod script;

pub use script::Script;
