//! An explanation for a terminal.

use super::dialect::Dialect;
use super::fix::Fix;
use super::report::{Explanation, Reordering, Sighting, Switch};
use crate::source::Language;
use anstyle::{AnsiColor, Style};
use std::io::{self, Write};

const BAD: Style = AnsiColor::Red.on_default().bold();
const GOOD: Style = AnsiColor::Green.on_default().bold();
const ADDED: Style = AnsiColor::Green.on_default();
const REMOVED: Style = AnsiColor::Red.on_default();
const STRONG: Style = Style::new().bold();
const FAINT: Style = Style::new().dimmed();

/// Sentences wrap at this column, and start at this one, to the right of their labels.
const WIDTH: usize = 100;
const MARGIN: usize = 11;

const MAX_PATCH_LINES: usize = 14;

/// The widest place that others are lined up with.
const MAX_PLACE_WIDTH: usize = 64;

impl Explanation {
    /// What is known before any fix has been tested.
    pub fn write_diagnosis(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{BAD}seed {} fails{BAD:#}: {}", self.seed, self.reason)?;
        self.write_findings(out)
    }

    fn write_findings(&self, out: &mut dyn Write) -> io::Result<()> {
        for line in self.verdict().lines().flat_map(|it| wrap(it, WIDTH)) {
            writeln!(out, "{line}")?;
        }
        (self.reorderings.iter()).try_for_each(|it| write_reordering(out, it))?;
        (self.switches.iter()).try_for_each(|it| write_switch(out, it))
    }

    /// The report, less the diagnosis that has been `written`. `quote` makes one word of a shell
    /// command.
    pub fn write_text(
        &self,
        out: &mut dyn Write,
        written: Option<&Self>,
        quote: &dyn Fn(&str) -> String,
    ) -> io::Result<()> {
        match written {
            None => self.write_diagnosis(out)?,
            Some(written) if self.confirms(written) => {
                let mut further = self.reorderings.iter().skip(written.reorderings.len());
                further.try_for_each(|it| write_reordering(out, it))?;
            }
            Some(_) => {
                let correction = "Testing showed that a fence for the above is not what it needs.";
                writeln!(out, "\n{STRONG}{correction}{STRONG:#}")?;
                self.write_findings(out)?;
            }
        }
        for (number, fix) in self.fixes.iter().enumerate() {
            let is_repeated = (self.fixes[..number].iter()).any(|it| it.has_change_of(fix));
            write_change(out, fix, is_repeated)?;
            write_fence(out, fix, self.fixes.len() > 1, quote)?;
        }
        for flush in &self.missing_flushes {
            writeln!(
                out,
                "\n{GOOD}fix{GOOD:#}: flush the instruction cache after {}",
                flush.place
            )?;
            write_sentence(out, "how", &flush.advice)?;
        }
        if self.has_fixes() {
            let (style, outcome) = (if self.holds() { GOOD } else { BAD }, self.outcome());
            let (result, extent) = outcome.split_once('\n').unwrap_or((&outcome, ""));
            writeln!(out, "\n{style}{result}{style:#}")?;
            for line in wrap(extent, WIDTH).iter().filter(|it| !it.is_empty()) {
                writeln!(out, "{line}")?;
            }
        }
        Ok(())
    }
}

fn write_reordering(out: &mut dyn Write, reordering: &Reordering) -> io::Result<()> {
    writeln!(out)?;
    if reordering.fixes_before != 0 {
        writeln!(
            out,
            "With a fence for that, another run fails: {}",
            reordering.reason
        )?;
    }
    writeln!(out, "{STRONG}{}{STRONG:#}", reordering.title())?;
    let pair = [
        ("earlier", &reordering.earlier),
        ("later", &reordering.later),
    ];
    let width = place_width(pair.iter().map(|it| it.1).chain(&reordering.seen_by));
    for (label, access) in pair {
        write_access(out, label, access, width)?;
        write_source(out, access)?;
    }
    for accesses in reordering.seen_by.chunk_by(|a, b| a.agent() == b.agent()) {
        let mut label = accesses[0].agent();
        if let Some(process) = &accesses[0].process {
            let text = format!("in process {} ({})", process.id, process.program);
            write_sentence(out, &std::mem::take(&mut label), &text)?;
        }
        for access in accesses {
            write_access(out, &std::mem::take(&mut label), access, width)?;
        }
    }
    write_sentence(out, "RVWMO", &reordering.why())?;
    let model = match reordering.earlier.language {
        Some(Language::Rust) => "Rust",
        Some(Language::Cpp) => "C++",
        _ => "C11",
    };
    (reordering.edge().iter()).try_for_each(|edge| write_sentence(out, model, edge))
}

fn write_switch(out: &mut dyn Write, switch: &Switch) -> io::Result<()> {
    writeln!(out, "\n{STRONG}{}{STRONG:#}", switch.title)?;
    let width = place_width(switch.scene.accesses.iter());
    for access in &switch.scene.accesses {
        write_access(out, &access.agent(), access, width)?;
        write_source(out, access)?;
    }
    Ok(())
}

fn write_change(out: &mut dyn Write, fix: &Fix, is_repeated: bool) -> io::Result<()> {
    if is_repeated {
        return writeln!(
            out,
            "\n{GOOD}fix{GOOD:#}: the same change also gives this fence"
        );
    }
    let (summary, patch) = (fix.summary(), fix.patch(0));
    writeln!(out, "\n{GOOD}fix{GOOD:#}: {STRONG}{summary}{STRONG:#}")?;
    let indent = |text: &str| text.len() - text.trim_start_matches(' ').len();
    let shown = &patch[..patch.len().min(MAX_PATCH_LINES)];
    let written = shown.iter().filter(|it| !it.text.is_empty());
    let shared = written.map(|it| indent(&it.text)).min().unwrap_or(0);
    for line in shown {
        let (text, width) = (line.text.get(shared..).unwrap_or_default(), MARGIN + 2);
        match line.number {
            Some(number) if line.is_removed => {
                writeln!(
                    out,
                    "{REMOVED}{:>width$} | {text}{REMOVED:#}",
                    format!("{number} -")
                )
            }
            Some(number) => writeln!(out, "{FAINT}{number:>width$} |{FAINT:#} {text}"),
            None => writeln!(out, "{ADDED}{:>width$} | {text}{ADDED:#}", "+"),
        }?;
    }
    if shown.len() < patch.len() {
        write_sentence(out, "", "(--patch FILE writes the rest)")?;
    }
    Ok(())
}

/// `is_one_of_many` adds the failure that shows it to be needed.
fn write_fence(
    out: &mut dyn Write,
    fix: &Fix,
    is_one_of_many: bool,
    quote: &dyn Fn(&str) -> String,
) -> io::Result<()> {
    let language = match fix.dialect {
        Dialect::Rust { .. } => "in Rust",
        Dialect::Go => "in Go",
        Dialect::Cpp => "in C++",
        Dialect::Kernel => "in Linux",
        _ => "in C11",
    };
    let title = Some(fix.title()).filter(|title| *title != fix.summary());
    let in_risc_v = Vec::from_iter(title.into_iter().chain(fix.annotation())).join(", or ");
    let needed = fix.needed_for.as_ref().filter(|_| is_one_of_many);
    let sentences = [
        ("fault", fix.blame()),
        ("RISC-V", Some(in_risc_v).filter(|it| !it.is_empty())),
        (language, fix.has_more_to_say().then(|| fix.advice())),
        (
            "needed",
            needed.map(|it| format!("with the others alone: {it}")),
        ),
    ];
    for (name, sentence) in sentences {
        sentence
            .iter()
            .try_for_each(|it| write_sentence(out, name, it))?;
    }
    let option = |spec: &String| format!("--fence {}", quote(spec));
    let options: Vec<_> = fix.specs().iter().map(option).collect();
    writeln!(out, "{}{}", label("try it"), options.join(" "))
}

fn place_width<'a>(accesses: impl Iterator<Item = &'a Sighting>) -> usize {
    let widths = accesses.map(|access| access.place().chars().count());
    widths.max().unwrap_or(0).min(MAX_PLACE_WIDTH)
}

fn label(text: &str) -> String {
    format!("  {FAINT}{text:0$}{FAINT:#}", MARGIN - 2)
}

fn write_access(
    out: &mut dyn Write,
    name: &str,
    access: &Sighting,
    width: usize,
) -> io::Result<()> {
    let (place, deed) = (access.place(), access.deed());
    writeln!(
        out,
        "{}{place:width$}  {STRONG}{deed}{STRONG:#}",
        label(name)
    )
}

/// The access's line, or else its instruction.
fn write_source(out: &mut dyn Write, access: &Sighting) -> io::Result<()> {
    let (number, text) = match access.source() {
        Some((number, text)) => (number.to_string(), text.trim_start()),
        None => (String::new(), &*access.instruction),
    };
    writeln!(out, "{FAINT}{number:>0$} |{FAINT:#} {text}", MARGIN + 2)
}

fn write_sentence(out: &mut dyn Write, mut name: &str, text: &str) -> io::Result<()> {
    for line in wrap(text, WIDTH - MARGIN) {
        writeln!(out, "{}{line}", label(std::mem::take(&mut name)))?;
    }
    Ok(())
}

fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + 1 + word.len() <= width => line.extend([" ", word]),
            _ => lines.push(word.into()),
        }
    }
    lines
}
