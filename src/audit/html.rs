//! An audit as one page of annotated source, which needs no other file and runs no script.

use super::{Finding, Line, Report, Verdict};
use crate::text::one_line;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use std::collections::BTreeMap;

const STYLE: &str = concat!(include_str!("../page.css"), include_str!("page.css"));

/// How many lines are shown on each side of an ordering. The rest of its file is folded.
const CONTEXT: u32 = 6;

/// A file with more lines than this shows only those.
const MAX_WHOLE_FILE: usize = 10_000;

type Replay<'a> = &'a dyn Fn(&Finding) -> Option<String>;

impl Report {
    /// `replay` gives the command for a removal that failed.
    pub fn html(&self, program: &str, replay: Replay) -> String {
        let program = one_line(program);
        let numbered: Vec<_> = self.lines.iter().enumerate().collect();
        let files = numbered.chunk_by(|(_, a), (_, b)| a.file == b.file);
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                    meta name="viewport" content="width=device-width";
                    title { "Audit of " (program) }
                    style { (PreEscaped(STYLE)) }
                }
                body {
                    h1 { "Audit of " (program) }
                    @if let Some((failure, _)) = &self.failure {
                        p { "The program fails as it is, with seed " (failure.seed) ": " (failure.reason) }
                    } @else {
                        p { "Each line's fences, " code { ".aq" } " and " code { ".rl" } " were taken away in turn: " (self.summary()) "." }
                        (self.legend())
                        (self.table())
                        @for lines in files { (file(lines, replay)) }
                    }
                }
            }
        };
        page.into_string()
    }

    fn legend(&self) -> Markup {
        let shown = |&it: &Verdict| it != Verdict::Untried || self.count(it) != 0;
        html! {
            dl {
                @for verdict in Verdict::ALL.into_iter().filter(shown) {
                    dt { (badge(verdict)) }
                    dd { (verdict.meaning()) }
                }
            }
        }
    }

    fn table(&self) -> Markup {
        html! {
            table {
                tr { th { "verdict" } th { "place" } th { "instruction" } th { "function" } }
                @for (index, line) in self.lines.iter().enumerate() {
                    tr {
                        td { (badge(line.verdict())) }
                        td { a href={ "#o" (index) } { (one_line(&line.whole.spec.to_string())) } }
                        td { code { (line.instructions()) } }
                        td { code { (one_line(line.function.as_deref().unwrap_or_default())) } }
                    }
                }
            }
        }
    }
}

fn badge(verdict: Verdict) -> Markup {
    html! { b class=(verdict.name()) { (verdict.name()) } }
}

/// `lines` are those of one file, each with its place in the report.
fn file(lines: &[(usize, &Line)], replay: Replay) -> Markup {
    let location = lines[0].1.location.as_ref();
    let source = location.map_or(Vec::new(), |it| it.excerpt(u32::MAX));
    let number = |line: &Line| line.location.as_ref().map_or(0, |it| it.line);
    let marked: BTreeMap<u32, _> = lines.iter().map(|it| (number(it.1), it)).collect();
    let is_near = |line: u32| {
        let around = line.saturating_sub(CONTEXT)..=line.saturating_add(CONTEXT);
        marked.range(around).next().is_some()
    };
    let code = |stretch: &[(u32, String)]| {
        html! {
            @for (number, text) in stretch {
                @let mark = marked.get(number);
                div class={ "line " (mark.map_or("", |it| it.1.verdict().name())) } {
                    span.number { (number) } (text)
                }
                @if let Some(&&(index, line)) = mark { (note(index, line, replay)) }
            }
        }
    };
    let sourceless = lines
        .iter()
        .filter(|it| !(1..=source.len()).contains(&(number(it.1) as usize)));
    html! {
        h2 { (location.map_or("Code with no line numbers".into(), |it| one_line(&it.file.to_string_lossy()))) }
        div.source {
            @for stretch in source.chunk_by(|a, b| is_near(a.0) == is_near(b.0)) {
                @if is_near(stretch[0].0) {
                    (code(stretch))
                } @else {
                    details {
                        summary { "lines " (stretch[0].0) " to " (stretch[stretch.len() - 1].0) }
                        @if source.len() <= MAX_WHOLE_FILE { (code(stretch)) }
                    }
                }
            }
            @for &(index, line) in sourceless {
                div.line { span.number {} (one_line(&line.whole.spec.to_string())) }
                (note(index, line, replay))
            }
        }
    }
}

fn note(index: usize, line: &Line, replay: Replay) -> Markup {
    let command = |finding| {
        html! {
            @if let Some(command) = replay(finding) { code.replay { (command) } }
        }
    };
    html! {
        div.note id={ "o" (index) } {
            (badge(line.verdict())) " " code { (line.instructions()) } " " (line.whole.evidence())
            (command(&line.whole))
            @for part in &line.parts {
                div {
                    (badge(part.verdict())) " "
                    code { @if let Some(part) = part.spec.part { (part.to_string()) } }
                    " alone: " (part.evidence())
                    (command(part))
                }
            }
        }
    }
}
