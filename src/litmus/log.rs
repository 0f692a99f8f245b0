//! Reads the final states from a herd7 log or a litmus7 histogram.

use std::collections::BTreeMap;

use super::parse::parse_register;
use super::syntax::{Mistake, Position, register_name};

/// What a log says about one test.
#[derive(Debug, Default)]
pub struct Entry {
    /// Each state's text without spaces, on a line of its own. Logs are large, and so is a map.
    states: String,
    /// A histogram holds only the states that some runs happened to reach.
    pub is_sample: bool,
    /// herd cut a loop short, so states may be missing.
    pub is_cut: bool,
}

/// One state: each place's value. Places are named as by [`canonical_place`].
pub type Bindings<'a> = BTreeMap<String, &'a str>;

impl Entry {
    pub fn states(&self) -> impl Iterator<Item = Bindings<'_>> {
        self.states.lines().map(|line| {
            let pairs = line.split(';').filter_map(|text| text.split_once('='));
            pairs
                .map(|(place, value)| (canonical_place(place), value))
                .collect()
        })
    }
}

/// A log's entries by test name. Names are not unique across folders.
pub type Log = BTreeMap<String, Vec<Entry>>;

pub fn parse(text: &str) -> Result<Log, Mistake> {
    let mut log = Log::new();
    let mut lines = text.split('\n').scan(0, |at: &mut Position, line| {
        let start = std::mem::replace(at, *at + line.len() + 1);
        Some((start, line.trim()))
    });
    let mut name = None;
    while let Some((at, line)) = lines.next() {
        let mut words = line.split_whitespace();
        match (
            words.next().unwrap_or_default().to_lowercase().as_str(),
            name,
        ) {
            ("test", _) => name = words.next(),
            (kind @ ("states" | "histogram"), Some(test)) => {
                let count = words.find_map(|word| word.trim_start_matches('(').parse().ok());
                let mut entry = read_states(&mut lines, count, at)?;
                entry.is_sample = kind == "histogram";
                log.entry(test.to_owned()).or_default().push(entry);
                name = None;
            }
            _ => {}
        }
    }
    if log.is_empty() {
        let message = "not a herd7 or litmus7 log: it has no `Test` line followed by states";
        return Err(Mistake::new(0, message));
    }
    Ok(log)
}

/// Reads up to the verdict. The header at `header` promised `count` states.
fn read_states<'a>(
    lines: &mut impl Iterator<Item = (Position, &'a str)>,
    count: Option<usize>,
    header: Position,
) -> Result<Entry, Mistake> {
    let mut entry = Entry::default();
    for (at, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
        let verdict = line
            .split_whitespace()
            .next()
            .unwrap_or_default()
            .to_lowercase();
        let is_verdict = ["ok", "no", "loop", "undef", "succeeded", "failed", "??"];
        if line.contains('=') || line.ends_with('>') {
            entry.states.extend([&read_state(line, at)?, "\n"]);
        } else if is_verdict.contains(&verdict.as_str()) {
            entry.is_cut = verdict == "loop";
            // The one state of a test that observes nothing is an empty line.
            if entry.states.is_empty() && count == Some(1) {
                entry.states.push('\n');
            }
            return Ok(entry);
        } else {
            return Err(Mistake::new(
                at,
                "expected a state, or the verdict `Ok` or `No`",
            ));
        }
    }
    if count.is_some_and(|count| count > entry.states.lines().count()) {
        return Err(Mistake::new(
            header,
            "the log ends before all these states are listed",
        ));
    }
    Ok(entry)
}

/// `0:x5=1; [x]=2;`, after a count such as `17 :>` in a histogram.
fn read_state(line: &str, at: Position) -> Result<String, Mistake> {
    let line = line.split('#').next().unwrap_or_default();
    let line = line.split_once('>').map_or(line, |(_, state)| state);
    let line: String = line.split_whitespace().collect();
    let is_binding = |text: &str| text.matches('=').count() == 1 && !text.ends_with('=');
    if !line
        .split(';')
        .filter(|text| !text.is_empty())
        .all(is_binding)
    {
        return Err(Mistake::new(at, "expected a state, as in `0:x5=1; [x]=2;`"));
    }
    Ok(line)
}

/// Older logs print `x` for `[x]`, and litmus7 may print `0:a0` for `0:x10`.
pub fn canonical_place(place: &str) -> String {
    if let Some((thread, name)) = place.split_once(':')
        && let Some(register) = parse_register(name)
    {
        let thread = thread.trim_start_matches(['P', 'p']);
        return format!("{thread}:{}", register_name(register));
    }
    let inside = place.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    inside.unwrap_or(place).to_owned()
}
