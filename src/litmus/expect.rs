//! `--expect`: compares the states that a test reached with those in a log.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::compile::Program;
use super::files::{InputError, TestFile, load_log};
use super::goal::{Column, show};
use super::log::{Bindings, Entry, Log, canonical_place};
use super::outcome::{Mode, Options, Outcome};
use super::parse::parse_number;
use super::search;

/// How a test's states differ from a log's.
#[derive(Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Difference {
    /// Reached, but not in the log.
    pub unexpected: Vec<String>,
    /// In the log, but not reached.
    pub missing: Vec<String>,
    /// Why the two could not be compared.
    pub problem: Option<String>,
    /// What weakens the comparison.
    pub caveat: Option<String>,
}

impl Difference {
    pub fn is_empty(&self) -> bool {
        self.size() == 0
    }

    fn size(&self) -> usize {
        self.unexpected.len() + self.missing.len() + usize::from(self.problem.is_some())
    }

    fn because(problem: &str) -> Self {
        Self {
            problem: Some(problem.into()),
            ..Self::default()
        }
    }
}

/// Where the expected states come from.
pub enum Reference {
    Log(Log),
    /// It holds `sub/X.log` for each `sub/X.litmus`.
    Folder(PathBuf),
}

impl Reference {
    pub fn open(path: &Path) -> Result<Self, InputError> {
        match path.is_dir() {
            true => Ok(Self::Folder(path.into())),
            false => load_log(path).map(Self::Log),
        }
    }

    /// A sample proves nothing about a state that it missed, so a search decides those.
    pub fn compare(
        &self,
        file: &TestFile,
        program: &Program,
        outcome: &Outcome,
        options: &Options,
    ) -> Result<Difference, InputError> {
        let log = match self {
            Self::Log(log) => log,
            Self::Folder(folder) => &load_log(&file.log_in(folder))?,
        };
        let entries = log.get(&program.name).map_or(&[][..], Vec::as_slice);
        let mut reached = lines(program, outcome);
        let difference = closest(program, &reached, entries);
        if difference.missing.is_empty() || options.mode == Mode::Exhaustive {
            return Ok(difference);
        }
        let options = Options {
            mode: Mode::Exhaustive,
            ..options.clone()
        };
        match search::run(program, &options) {
            Ok(searched) => reached.extend(lines(program, &searched)),
            Err(error) => return Ok(Difference::because(&error.to_string())),
        }
        let mut difference = closest(program, &reached, entries);
        if difference.is_empty() {
            let caveat = "the sample missed some of the log's states; a search reached them";
            difference.caveat.get_or_insert(caveat.into());
        }
        Ok(difference)
    }
}

fn lines(program: &Program, outcome: &Outcome) -> BTreeSet<String> {
    let states = outcome.states.keys();
    states
        .map(|state| program.goal.line(state, &program.layout))
        .collect()
}

/// Compares with the closest of the `entries`, which all bear the test's name.
fn closest(program: &Program, reached: &BTreeSet<String>, entries: &[Entry]) -> Difference {
    let differences = entries.iter().filter_map(|entry| {
        let listed = entry.states().map(|state| our_line(program, &state));
        let listed: BTreeSet<_> = listed.collect::<Option<_>>()?;
        let unexpected = reached.difference(&listed).filter(|_| !entry.is_sample);
        let unexpected: Vec<_> = unexpected.cloned().collect();
        let caveat = "herd cut a loop short, so the log may lack states";
        Some(Difference {
            missing: listed.difference(reached).cloned().collect(),
            caveat: (entry.is_cut && !unexpected.is_empty()).then(|| caveat.into()),
            problem: None,
            unexpected,
        })
    });
    let differences: Vec<_> = differences.collect();
    let is_ambiguous = differences.iter().any(|it| *it != differences[0]);
    match differences.into_iter().min_by_key(Difference::size) {
        Some(closest) if is_ambiguous => {
            let caveat = "the log has several different tests of this name; the closest was used";
            Difference {
                caveat: Some(caveat.into()),
                ..closest
            }
        }
        Some(only) => only,
        None if entries.is_empty() => Difference::because("the log has no test of this name"),
        None => Difference::because("the log's test of this name observes other places"),
    }
}

/// A logged state as we would print it; `None` if it is about other places.
fn our_line(program: &Program, state: &Bindings) -> Option<String> {
    let columns = &program.goal.columns;
    let binding = |column: &Column| {
        let value = *state.get(&canonical_place(&column.name))?;
        let kind = program.goal.probes[column.probes.start].kind;
        // A log may print in hexadecimal, where -1 has as many digits as the type.
        let number = |text| parse_number(text).map(|number| kind.cast(number));
        let numbers: Option<Vec<_>> = value
            .trim_matches(['{', '}'])
            .split(',')
            .map(number)
            .collect();
        let value = numbers.map_or(value.into(), |it| {
            show(&it, kind, column.is_array, &program.layout)
        });
        Some(format!("{}={value};", column.name))
    };
    let bindings: Vec<_> = columns.iter().map(binding).collect::<Option<_>>()?;
    (state.len() == columns.len()).then(|| bindings.join(" "))
}
