//! No instruction is RCpc as herd's `lw.aq` and `sw.rl` are, so they become what a compiler writes for them.

use crate::litmus::syntax::{Cell, Test};

const PLAIN_ACCESSES: [&str; 11] = [
    "lb", "lbu", "lh", "lhu", "lw", "lwu", "ld", "sb", "sh", "sw", "sd",
];

/// Gives each annotated load or store a fence instead. Tells whether there was one.
pub fn make_encodable(test: &mut Test) -> bool {
    let mut is_changed = false;
    for thread in &mut test.threads {
        let mut cells = Vec::new();
        for cell in thread.cells.drain(..) {
            let Some(lines) = with_fences(&cell.text) else {
                cells.push(cell);
                continue;
            };
            cells.extend(lines.map(|text| Cell { at: cell.at, text }));
            is_changed = true;
        }
        thread.cells = cells;
    }
    is_changed
}

fn with_fences(cell: &str) -> Option<[String; 3]> {
    let (labels, instruction) = cell.split_at(cell.rfind(':').map_or(0, |colon| colon + 1));
    let (mnemonic, operands) = instruction.trim().split_once(char::is_whitespace)?;
    let mnemonic = mnemonic.to_ascii_lowercase();
    let (name, suffix) = mnemonic
        .split_once('.')
        .filter(|(name, _)| PLAIN_ACCESSES.contains(name))?;
    let (before, after) = match (name.starts_with('l'), suffix) {
        (true, "aq") => ("", "fence r,rw"),
        (false, "rl") => ("fence rw,w", ""),
        (_, "aqrl" | "aq.rl" | "rl.aq") => ("fence rw,rw", "fence rw,rw"),
        _ => return None,
    };
    Some([
        format!("{labels}{before}"),
        format!("{name} {operands}"),
        after.into(),
    ])
}
