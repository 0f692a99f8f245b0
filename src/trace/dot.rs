//! Draws an execution for Graphviz, in the style of herd's diagrams.

use std::collections::BTreeMap;

use super::{Access, Edge, Execution, Relation};
use crate::event::AccessKind;
use crate::isa::disassemble;

/// The graph of an execution: a column of accesses per thread, joined by `po`, `rf`, `co` and
/// `fr`. `location` names an address.
pub fn dot(execution: &Execution, title: &str, location: impl Fn(u64) -> String) -> String {
    let mut lines = vec![
        format!("digraph {} {{", quoted(title)),
        format!(
            "  graph [label={}, labelloc=t, newrank=true, nodesep=0.8];",
            quoted(title)
        ),
        "  node [shape=box, style=rounded, fontname=monospace, fontsize=11];".to_owned(),
        "  edge [fontname=monospace, fontsize=10];".to_owned(),
    ];
    let mut threads = BTreeMap::<_, Vec<_>>::new();
    for access in execution.accesses() {
        threads.entry(access.thread).or_default().push(access);
    }
    for (thread, accesses) in threads {
        lines.push(format!("  subgraph cluster_{thread} {{"));
        lines.push(format!("    label=\"P{thread}\"; color=gray;"));
        for access in accesses {
            let label = quoted(&label(access, &location(access.address)));
            lines.push(format!("    n{} [label={label}];", access.node));
        }
        lines.push("  }".to_owned());
    }
    lines.extend(execution.edges().into_iter().map(|it| edge(execution, it)));
    lines.push("}\n".to_owned());
    lines.join("\n")
}

/// A DOT string that shows `text` as it is.
pub fn quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            '&' => quoted.push_str("&amp;"),
            '\n' => quoted.push_str("\\n"),
            _ if c.is_control() => quoted.push(' '),
            _ if crate::text::is_unprintable(c) => quoted.push(char::REPLACEMENT_CHARACTER),
            _ => quoted.push(c),
        }
    }
    quoted + "\""
}

fn label(access: &Access, location: &str) -> String {
    let kind = match access.kind {
        AccessKind::Load | AccessKind::Lr => "R",
        AccessKind::Store | AccessKind::Sc => "W",
        AccessKind::Amo => "RMW",
    };
    let number = |value: u64| {
        if value < 256 {
            value.to_string()
        } else {
            format!("{value:#x}")
        }
    };
    let values: Vec<_> = [access.read(), access.written()]
        .into_iter()
        .flatten()
        .map(number)
        .collect();
    let inst = match access.is_by_host() {
        true => "by the host".to_owned(),
        false => disassemble(&access.inst, access.pc),
    };
    let values = if values.is_empty() {
        "?".to_owned()
    } else {
        values.join(">")
    };
    let is_initial = access.origins().iter().any(|origin| origin.store.is_none());
    let note = if is_initial { " (initial)" } else { "" };
    format!("{kind} {location}={values}{note}\n{inst}")
}

fn edge(execution: &Execution, Edge { relation, from, to }: Edge) -> String {
    let (name, color) = match relation {
        Relation::Po => ("po", "black"),
        Relation::Rf => ("rf", "red"),
        Relation::Co => ("co", "blue"),
        Relation::Fr => ("fr", "darkorange"),
    };
    let mut label = name.to_owned();
    let is_po = relation == Relation::Po;
    if let (true, Some(earlier), Some(later)) =
        (is_po, execution.access(from), execution.access(to))
    {
        for fence in execution.fences_between(earlier, later) {
            label = label + "\n" + &disassemble(&fence.inst, fence.pc);
        }
    }
    // Only program order places the accesses.
    let (label, attribute) = (
        quoted(&label),
        if is_po {
            "label"
        } else {
            "constraint=false, xlabel"
        },
    );
    format!("  n{from} -> n{to} [{attribute}={label}, color={color}, fontcolor={color}];")
}
