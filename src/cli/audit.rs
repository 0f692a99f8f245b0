//! `rvwmo-emu audit`.

use super::guest::{GuestArgs, Runs};
use super::output::{self, BAD, GOOD, Status, UNSURE, counted};
use super::replay::Replay;
use super::{Exit, interrupt, stress, values};
use crate::audit::{Audit, Finding, Progress, Report, Verdict};
use crate::run::Guest;
use crate::stress::Campaign;
use crate::text::ReportFile;
use anstyle::Style;
use serde_json::json;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

/// Take each fence, .aq and .rl away in turn, and see which the program's own checks miss
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rvwmo-emu audit ./ring_test
  rvwmo-emu audit ./ring_test --time 5m --only include/ring.h --html audit.html
  rvwmo-emu stress ./ring_test --weaken ring.h:199      one removal, for as long as you like")]
pub struct Args {
    /// An RV64 ELF executable that checks itself, best built with -O2 -g
    #[arg(value_name = "PROG")]
    program: PathBuf,
    /// A Linux guest's arguments
    #[arg(last = true, value_name = "GUEST_ARGUMENTS")]
    arguments: Vec<OsString>,
    /// The whole audit's time, such as 5m [default: up to 20s for each removal]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    time: Option<Duration>,
    /// How many seeds for each removal [default: 1000, or no limit with --time]
    #[arg(long, value_name = "N", value_parser = values::positive)]
    runs: Option<u64>,
    /// Audit only this file, FILE:LINE, folder, function or library; * and ? are wildcards
    #[arg(long, value_name = "PATTERN")]
    only: Vec<String>,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    seed: u64,
    /// How many host threads [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = stress::jobs())]
    jobs: Option<u16>,
    /// Fail a run whose standard output differs from this file
    #[arg(long, value_name = "FILE")]
    expect_output: Option<PathBuf>,
    /// Write a page of the annotated source
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print one JSON object instead of the report
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    guest: GuestArgs,
}

impl Args {
    fn audit(&self) -> Result<Audit, crate::Error> {
        let mut campaign = Campaign::new();
        if let Some(jobs) = self.jobs {
            campaign = campaign.jobs(usize::from(jobs));
        }
        if let Some(path) = &self.expect_output {
            campaign = campaign.expect_output(stress::expected_output(path)?);
        }
        Ok(Audit {
            campaign,
            first_seed: self.seed,
            runs: self.runs,
            time: self.time,
            only: self.only.clone(),
        })
    }

    fn replay(&self, guest: &Guest, hang_limit: Option<u64>) -> Replay {
        let mut guest = guest.clone();
        guest.settings.max_steps = guest.settings.max_steps.or(hang_limit);
        Replay::new(&self.guest, &guest)
    }
}

pub fn run(args: &Args) -> Exit {
    args.guest.enter()?;
    let guest = (args.guest).guest(&args.program, &args.arguments, Runs::Many)?;
    let audit = args.audit()?;
    // An unwritable path should not cost a whole audit.
    let page = args.html.as_deref().map(ReportFile::create).transpose()?;
    let status = Status::new();
    let progress = |Progress {
                        removal,
                        done,
                        total,
                    }: Progress| {
        status.set(|| match removal {
            Some(place) => format!("{done} of {total} lines done; searching without {place}"),
            None => format!(
                "{} to audit; running the program as it is",
                counted(total as u64, "line")
            ),
        })
    };
    let report = interrupt::during(|| audit.run(&guest, &interrupt::REQUESTED, &progress));
    drop(status);
    let report = report?;
    let replay = |finding: &Finding| {
        let seed = finding.failure.as_ref()?.seed;
        let replay = args.replay(&guest, finding.hang_limit);
        Some(
            replay
                .with("--weaken", Some(finding.spec.to_string()))
                .command("run", seed),
        )
    };
    let own_failure = report.failure.as_ref().map(|(failure, hang_limit)| {
        let replay = args.replay(&guest, *hang_limit);
        (
            failure,
            ["run", "explain"].map(|name| replay.command(name, failure.seed)),
        )
    });
    if own_failure.is_none() && !report.interrupted {
        warn(&report, args);
    }
    let printed = if args.json {
        let mut object = report.json(&replay);
        object["failure"] = json!(own_failure.as_ref().map(|(it, [run, explain])| {
            json!({ "seed": it.seed, "reason": it.reason, "replay": run, "explain": explain })
        }));
        output::json(&object)
    } else if let Some((failure, [run, explain])) = &own_failure {
        writeln!(
            output::report(),
            "{BAD}the program fails as it is{BAD:#}, so nothing was audited: {}\n  replay:  {run}\n  explain: {explain}",
            failure.reason
        )
    } else {
        print(&report, &replay)
    };
    if let Some(page) = page {
        page.finish_with(&report.html(&args.program.to_string_lossy(), &replay))?;
    }
    printed?;
    Ok(match own_failure {
        Some(_) => 1,
        None if report.interrupted => interrupt::exit_code(),
        None => 0,
    })
}

fn warn(report: &Report, args: &Args) {
    let program = args.program.display();
    if report.lines.is_empty() && !args.only.is_empty() {
        output::note(format_args!(
            "warning: no ordering in {program} matches --only"
        ));
    } else if report.lines.is_empty() {
        output::note(format_args!(
            "warning: {program} has no fence, .aq or .rl in its own code. Without optimisation they stay inside \
             the language's library, and Go's are all its runtime's"
        ));
    } else if report.runs == 0 {
        output::note(
            "warning: no run of the unchanged program reached its end, so a failure may be its own; raise --time or use --cut",
        );
    } else if report.is_single_threaded {
        output::note(
            "warning: the program never shared memory between threads, so it needs no ordering",
        );
    }
}

fn style(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Needed => GOOD,
        Verdict::Unnoticed | Verdict::NotRun => UNSURE,
        Verdict::Untried => Style::new(),
    }
}

fn print(report: &Report, replay: &dyn Fn(&Finding) -> Option<String>) -> io::Result<()> {
    let mut rows = Vec::new();
    for line in &report.lines {
        let place = line.whole.spec.to_string();
        rows.push((
            line.verdict(),
            [place, line.instructions(), line.whole.evidence()],
            &line.whole,
        ));
        for part in &line.parts {
            let name = part
                .spec
                .part
                .map(|it| format!("{it} alone"))
                .unwrap_or_default();
            rows.push((part.verdict(), [String::new(), name, part.evidence()], part));
        }
    }
    let widest = |column: usize| rows.iter().map(|row| row.1[column].chars().count()).max();
    let [places, names] = [0, 1].map(|column| widest(column).unwrap_or(0));
    let out = &mut output::report();
    for (verdict, [place, name, evidence], finding) in &rows {
        let (style, verdict) = (style(*verdict), verdict.name());
        let rest = format!("{place:places$}  {name:names$}  {evidence}");
        writeln!(out, "{style}{verdict:9}{style:#}  {}", rest.trim_end())?;
        if let Some(command) = replay(finding) {
            writeln!(out, "  replay: {command}")?;
        }
    }
    let interrupted = if report.interrupted {
        ", interrupted"
    } else {
        ""
    };
    writeln!(
        out,
        "{}: {} ({:.1} s{interrupted})",
        counted(report.lines.len() as u64, "line"),
        report.summary(),
        report.elapsed.as_secs_f64()
    )?;
    if report.left_out != 0 {
        let orderings = counted(report.left_out as u64, "ordering");
        writeln!(
            out,
            "left out {orderings} of other code; --only chooses what is audited"
        )?;
    }
    let explained = [Verdict::Unnoticed, Verdict::NotRun].into_iter();
    for verdict in explained.filter(|&it| rows.iter().any(|row| row.0 == it)) {
        writeln!(out, "{}: {}", verdict.name(), verdict.meaning())?;
    }
    Ok(())
}
