//! Picks the races out of the conflicts, and words them.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;

use super::analysis::{Analysis, Conflict, Side};
use super::clock::Order;
use super::marks::{Mark, may_conflict};
use super::suppressions::Suppressions;
use crate::source::{Location, Symbolizer};

/// More races than this are counted but not shown as text.
const MAX_SHOWN: usize = 20;

/// The data races of one run: one for each pair of source lines, the best explained first.
#[derive(Clone, Debug, Default, Serialize)]
pub struct RaceReport {
    races: Vec<Race>,
    /// Pairs that C++11 orders, by a rule that C++20 dropped.
    races_since_cxx20: Vec<Race>,
    #[serde(rename = "races_suppressed")]
    suppressed: usize,
}

#[derive(Clone, Debug, Serialize)]
struct Race {
    variable: Option<String>,
    address: u64,
    first: Party,
    second: Party,
    cause: String,
}

#[derive(Clone, Debug, Serialize)]
struct Party {
    kind: &'static str,
    thread: u32,
    /// Once the guest has had more than one.
    #[serde(skip_serializing_if = "Option::is_none")]
    process: Option<u32>,
    pc: u64,
    file: Option<String>,
    line: Option<u32>,
    #[serde(skip)]
    place: String,
    #[serde(skip)]
    text: Option<String>,
}

impl RaceReport {
    pub(super) fn new(
        analysis: &Analysis,
        symbolizer: &Symbolizer,
        suppressions: &Suppressions,
    ) -> Self {
        let is_race = |conflict: &&Conflict| {
            let mark = |side| analysis.mark(symbolizer, side, conflict.address, conflict.span);
            !may_conflict(mark(conflict.first), mark(conflict.second))
        };
        let is_wanted = |conflict: &&Conflict| {
            !names(symbolizer, conflict)
                .iter()
                .any(|it| suppressions.matches(it))
        };
        let mut conflicts = Vec::new();
        for examples in analysis.conflicts.values() {
            let mut races: Vec<_> = examples.iter().filter(is_race).collect();
            races.sort_by_key(|race| Reverse(race.gaps()));
            let wanted = races.iter().copied().find(is_wanted);
            conflicts.extend(
                wanted
                    .or(races.first().copied())
                    .map(|it| (wanted.is_none(), it)),
            );
        }
        conflicts.sort_by_key(|(is_suppressed, it)| {
            (*is_suppressed, it.order, Reverse(it.gaps()), it.node)
        });

        let mut report = Self::default();
        let mut seen = BTreeSet::new();
        for (is_suppressed, conflict) in conflicts {
            let line = |side: Side| {
                symbolizer
                    .site(side.pc)
                    .location
                    .map(|it| (it.file, it.line))
                    .ok_or(side.pc)
            };
            if !seen.insert(BTreeSet::from([
                line(conflict.first),
                line(conflict.second),
            ])) {
                continue;
            }
            let race = || Race::new(analysis, symbolizer, conflict);
            match conflict.order {
                _ if is_suppressed => report.suppressed += 1,
                Order::Unordered => report.races.push(race()),
                _ => report.races_since_cxx20.push(race()),
            }
        }
        report
    }

    pub(super) fn with_processes(mut self, process_of: impl Fn(u32) -> Option<u32>) -> Self {
        for race in self.races.iter_mut().chain(&mut self.races_since_cxx20) {
            for party in [&mut race.first, &mut race.second] {
                party.process = process_of(party.thread);
            }
        }
        self
    }

    /// Whether a pair was found that no version of the standard orders.
    pub fn has_races(&self) -> bool {
        !self.races.is_empty()
    }

    /// The two lines of the first race.
    pub fn headline(&self) -> Option<String> {
        let race = self.races.first()?;
        let mut places =
            [&race.first, &race.second].map(|it| match it.file.as_ref().zip(it.line) {
                Some((file, line)) => format!("{}:{line}", file.rsplit('/').next().unwrap_or(file)),
                None => it.place.clone(),
            });
        places.sort();
        Some(crate::text::one_line(&format!(
            "data race between {}",
            places.join(" and ")
        )))
    }

    /// The line that counts them.
    pub fn summary(&self) -> String {
        let found = match self.races.len() {
            0 => "no unordered accesses found".to_owned(),
            1 => "1 data race".to_owned(),
            count @ ..=MAX_SHOWN => format!("{count} data races"),
            count => format!("{count} data races, of which {MAX_SHOWN} are shown"),
        };
        match self.suppressed {
            0 => found,
            count => format!("{found} ({count} suppressed)"),
        }
    }

    /// Whether there is nothing to tell.
    pub fn is_empty(&self) -> bool {
        self.races.is_empty() && self.races_since_cxx20.is_empty() && self.suppressed == 0
    }
}

impl Race {
    fn new(analysis: &Analysis, symbolizer: &Symbolizer, conflict: &Conflict) -> Self {
        let Conflict {
            first,
            second,
            address,
            ..
        } = *conflict;
        // A racy load of other plain data is no attempt to synchronise.
        let link = conflict.link.filter(|link| {
            analysis.mark(symbolizer, link.store, link.address, link.span) != Mark::Plain
        });
        let cause = match (conflict.order, link) {
            (Order::BeforeCxx20, _) => {
                "the only edge is a release sequence that a later store of the \
                releasing thread continues, which C++11 counts and C++20 does not"
                    .to_owned()
            }
            (_, Some(link)) => {
                link.diagnosis(symbolizer, Some(first), Some(second))
                    .sentence
            }
            (_, None) => "no lock, release or acquire lies between them".to_owned(),
        };
        Self {
            variable: variable(symbolizer, conflict),
            address,
            first: Party::new(symbolizer, first),
            second: Party::new(symbolizer, second),
            cause,
        }
    }

    fn write(&self, heading: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.variable {
            Some(name) => writeln!(f, "{heading} on {name} ({:#x})", self.address)?,
            None => writeln!(f, "{heading} at {:#x}", self.address)?,
        }
        for Party {
            kind,
            thread,
            process,
            place,
            text,
            ..
        } in [&self.first, &self.second]
        {
            let process = process.map_or(String::new(), |id| format!(" of process {id}"));
            writeln!(f, "  {kind} by thread {thread}{process} in {place}")?;
            text.iter()
                .try_for_each(|text| writeln!(f, "      {text}"))?;
        }
        writeln!(f, "  cause: {}\n", self.cause)
    }
}

impl Party {
    fn new(symbolizer: &Symbolizer, side: Side) -> Self {
        let location = symbolizer.site(side.pc).location;
        let text = location.iter().flat_map(|it| it.excerpt(0)).next();
        Self {
            kind: side.noun(),
            thread: side.thread,
            process: None,
            pc: side.pc,
            file: location.as_ref().map(Location::file_name),
            line: location.map(|it| it.line),
            place: symbolizer.describe(side.pc),
            text: text.map(|(_, text)| text.trim().to_owned()),
        }
    }
}

impl fmt::Display for RaceReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (heading, races) in [
            ("data race", &self.races),
            ("note: race under C++20 only", &self.races_since_cxx20),
        ] {
            races
                .iter()
                .take(MAX_SHOWN)
                .try_for_each(|race| race.write(heading, f))?;
        }
        Ok(())
    }
}

fn variable(symbolizer: &Symbolizer, conflict: &Conflict) -> Option<String> {
    let pointee = || {
        [conflict.second, conflict.first]
            .iter()
            .find_map(|it| symbolizer.pointee(it.pc))
    };
    Some(symbolizer.variable(conflict.address).or_else(pointee)?.name)
}

/// Everything that a suppression may name.
fn names(symbolizer: &Symbolizer, conflict: &Conflict) -> Vec<String> {
    let mut names = Vec::from_iter(variable(symbolizer, conflict));
    for frame in [conflict.first, conflict.second]
        .iter()
        .flat_map(|it| symbolizer.frames(it.pc))
    {
        names.extend(frame.function);
        if let Some(location) = frame.location {
            let path = location.file.display();
            names.extend([location.file_name(), location.to_string(), path.to_string()]);
            names.push(format!("{path}:{}", location.line));
        }
    }
    names
}
