//! `rvwmo-emu stress`.

use super::guest::{self, GuestArgs, Runs};
use super::output::{self, BAD, GOOD, UNSURE, counted};
use super::replay::Replay;
use super::watch::RaceArgs;
use super::{Exit, interrupt, values};
use crate::machine::ClockRate;
use crate::run::{Error, Guest};
use crate::stress::{Campaign, Failure, Report, Verdict, allowance_lines, allowances_json, junit};
use crate::text::{self, ReportFile, TextError};
use serde_json::json;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// The exit code of a campaign in which no run reached its end.
pub const INCONCLUSIVE_EXIT: u8 = 3;

/// How many of the last lines of a failing run's output are shown, and how much of each.
const SHOWN_LINES: usize = 20;
const SHOWN_COLUMNS: usize = 400;

/// How many causes, and how many seeds of each, are listed.
const SHOWN_GROUPS: usize = 20;
const SHOWN_SEEDS: usize = 10;

const SHOWN_UNTRIED: usize = 8;

/// Run many seeds, to find one that makes a program fail
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rvwmo-emu stress ./queue
  rvwmo-emu stress ./queue --time 60s --keep-going -- --items 100
  rvwmo-emu stress ./queue --runs 100000 --shard 2/8 --junit shard-2.xml")]
pub struct Args {
    /// An RV64 ELF executable, for Linux or bare metal
    #[arg(value_name = "PROG", required_unless_present_any = ["bios", "kernel"])]
    program: Option<PathBuf>,
    /// A Linux guest's arguments
    #[arg(last = true, value_name = "GUEST_ARGUMENTS")]
    arguments: Vec<OsString>,
    /// How many seeds, over all shards [default: 1000, or no limit with --time]
    #[arg(long, value_name = "N", value_parser = values::positive)]
    runs: Option<u64>,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    seed: u64,
    /// Stop after this long, such as 60s or 2h
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    time: Option<Duration>,
    /// How many host threads [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = jobs())]
    jobs: Option<u16>,
    /// Take the Kth of N shares of the seeds, K from 1
    #[arg(long, value_name = "K/N", value_parser = values::shard)]
    shard: Option<(u64, u64)>,
    /// Go on after a failure, and group the failures by cause
    #[arg(long)]
    keep_going: bool,
    /// Fail a run whose standard output differs from this file
    #[arg(long, value_name = "FILE")]
    expect_output: Option<PathBuf>,
    /// Write a JUnit XML report
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Print one JSON object instead of the report
    #[arg(long)]
    json: bool,
    /// Count the instructions and reorderings of all runs, on standard error
    #[arg(long)]
    stats: bool,
    #[command(flatten)]
    races: RaceArgs,
    #[command(flatten)]
    guest: GuestArgs,
}

pub fn jobs() -> impl clap::builder::TypedValueParser<Value = u16> {
    clap::value_parser!(u16).range(1..=1024)
}

impl Args {
    fn campaign(&self) -> Result<Campaign, Error> {
        let mut campaign = Campaign::new()
            .first_seed(self.seed)
            .keep_going(self.keep_going);
        if let Some(runs) = self.runs {
            campaign = campaign.runs(runs);
        }
        if let Some(time) = self.time {
            campaign = campaign.time(time);
        }
        if let Some(jobs) = self.jobs {
            campaign = campaign.jobs(usize::from(jobs));
        }
        if let Some((number, count)) = self.shard {
            campaign = campaign.shard(number, count);
        }
        if let Some(path) = &self.expect_output {
            campaign = campaign.expect_output(expected_output(path)?);
        }
        Ok(campaign)
    }
}

/// The file's bytes as they are, unless a byte order mark shows that an editor saved it as text.
pub fn expected_output(path: &Path) -> Result<Vec<u8>, Error> {
    let bytes = guest::read(path)?;
    let marks: [&[u8]; 3] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];
    let is_text = marks.iter().any(|mark| bytes.starts_with(mark));
    Ok(is_text
        .then(|| text::decode(&bytes))
        .flatten()
        .map_or(bytes, String::into_bytes))
}

pub fn run(args: Args) -> Exit {
    args.guest.enter()?;
    let program = args.guest.board.program(args.program.as_deref());
    let mut guest = args.guest.guest(&program, &args.arguments, Runs::Many)?;
    let campaign = args.races.watch(args.campaign()?)?;
    let junit_file = JunitFile::create(args.junit.as_deref(), &program, args.shard)?;
    let report = run_with_progress(&campaign, &mut guest)?;
    if args.stats {
        output::stats(&report.stats, report.elapsed.as_secs_f64());
    }
    let replay = (!report.failures.is_empty()).then(|| Replay::new(&args.guest, &guest));
    let command = |failure: &Failure| {
        let Some(replay) = &replay else {
            return Commands::default();
        };
        let expecting = replay.with("--expect-output", args.expect_output.as_ref());
        let [run, explain] = [replay, &expecting].map(|it| args.races.commands(it, failure));
        (run.0, explain.1)
    };
    warn_of_timeouts(&report);
    if report.verdict() == Verdict::Passed && !report.shares_memory {
        let hint = if guest.settings.harts == 1 {
            "; --harts sets how many harts there are"
        } else {
            ""
        };
        output::note(format_args!(
            "warning: the program never shared memory between threads, so these runs tested no ordering{hint}"
        ));
    }
    let printed = match args.json {
        true => print_json(&report, &command),
        false => print_report(&report, &command),
    };
    junit_file.finish(|name| junit::of_campaign(&report, name, |it| command(it).0))?;
    printed?;
    Ok(exit_code(&report))
}

/// The commands that replay and explain a failure.
pub type Commands = (String, Option<String>);

/// Where `--junit` goes, if anywhere. It says so if we are interrupted before there is a result.
pub struct JunitFile {
    name: String,
    file: Arc<Mutex<Option<ReportFile>>>,
}

impl JunitFile {
    /// Call it first, as an unwritable path should not cost a whole campaign. A runner is called
    /// for many programs, so in `DIR/` each gets a file of its own.
    pub fn create(
        path: Option<&Path>,
        program: &Path,
        shard: Option<(u64, u64)>,
    ) -> Result<Self, TextError> {
        let place = |path: &Path| {
            if !path.as_os_str().as_encoded_bytes().ends_with(b"/") {
                return ReportFile::create(path);
            }
            // Creating the file reports any error.
            let _ = std::fs::create_dir_all(path);
            let mut name = program.file_name().unwrap_or_default().to_owned();
            name.push(".xml");
            ReportFile::create(&path.join(name))
        };
        let file = Arc::new(Mutex::new(path.map(place).transpose()?));
        let shard = shard.map(|(number, count)| format!(" (shard {number}/{count})"));
        let name = format!("{}{}", program.display(), shard.unwrap_or_default());
        let unfinished = Self {
            name: name.clone(),
            file: file.clone(),
        };
        interrupt::last_resort(move || drop(unfinished.finish(junit::unfinished)));
        Ok(Self { name, file })
    }

    /// `contents` hears the name of the suite.
    pub fn finish(self, contents: impl FnOnce(&str) -> String) -> Result<(), TextError> {
        let file = self.file.lock().ok().and_then(|mut it| it.take());
        file.map_or(Ok(()), |file| file.finish_with(&contents(&self.name)))
    }
}

pub fn exit_code(report: &Report) -> u8 {
    match report.verdict() {
        Verdict::Failed => 1,
        _ if report.interrupted => interrupt::exit_code(),
        Verdict::Inconclusive => INCONCLUSIVE_EXIT,
        Verdict::Passed => 0,
    }
}

/// Runs a campaign under a progress bar. Ctrl-C or SIGTERM ends it early.
/// If it had to choose a step limit, the guest gets that limit so that a hang replays. It loses a
/// faster clock, as every failure has been seen without that.
pub fn run_with_progress(campaign: &Campaign, guest: &mut Guest) -> Result<Report, Error> {
    let bar = output::progress_bar(campaign.length());
    let report = interrupt::during(|| {
        campaign.run_watched(guest, &interrupt::REQUESTED, |runs| bar.set_position(runs))
    });
    bar.finish_and_clear();
    let report = report?;
    guest.settings.max_steps = guest.settings.max_steps.or(report.hang_limit);
    guest
        .settings
        .clock_rate
        .take_if(|it| *it > ClockRate::NORMAL);
    Ok(report)
}

pub fn warn_of_timeouts(report: &Report) {
    if let Some(first) = report.timeouts.first() {
        let runs = counted(report.timeouts.len() as u64, "run");
        output::note(format_args!(
            "warning: {runs} reached --timeout and neither passed nor failed, first seed {first}"
        ));
    }
}

pub fn print_json(report: &Report, command: &dyn Fn(&Failure) -> Commands) -> io::Result<()> {
    let failure = |failure: &Failure| {
        json!({
            "seed": failure.seed,
            "exit_code": failure.exit_code,
            "reason": failure.reason,
            "replay": command(failure).0,
            "explain": command(failure).1,
        })
    };
    let group = |group: &Vec<&Failure>| {
        let seeds: Vec<u64> = group.iter().map(|failure| failure.seed).collect();
        json!({ "reason": group[0].reason, "seeds": seeds })
    };
    // After a failure, other jobs may have run further seeds, so only a clean count is exact.
    let coverage = report.failures.is_empty().then(|| {
        json!({
            "shared_sites": report.shared_sites,
            "reordered_pairs": report.reordered_pairs,
            "shares_memory": report.shares_memory,
            "instructions": report.stats.instructions,
            "candidates": report.candidates,
            "forced": report.forced,
            "untried": report.untried.lines(),
        })
    });
    let is_inconclusive = report.verdict() == Verdict::Inconclusive;
    output::json(&json!({
        "verdict": report.verdict(),
        "reason": is_inconclusive.then(|| report.why_inconclusive()),
        "furthest": report.furthest.filter(|_| is_inconclusive),
        "runs": report.runs,
        "cut": report.cut,
        "partial": report.partial,
        "failures": report.failures.iter().map(failure).collect::<Vec<_>>(),
        "causes": report.groups().iter().map(group).collect::<Vec<_>>(),
        "timeouts": report.timeouts,
        "interrupted": report.interrupted,
        "allowances": allowances_json(&report.allowances),
        "clock_rate": report.clock_rate,
        "coverage": coverage,
    }))
}

fn print_report(report: &Report, command: &dyn Fn(&Failure) -> Commands) -> io::Result<()> {
    let (out, groups) = (&mut output::report(), report.groups());
    for group in groups.iter().take(SHOWN_GROUPS) {
        print_group(out, group, command)?;
    }
    for line in allowance_lines(&report.allowances)
        .into_iter()
        .chain(report.clock_note())
    {
        writeln!(out, "{line}")?;
    }
    let seconds = report.elapsed.as_secs_f64();
    let runs = counted(report.runs, "run");
    let pace = format!(
        "{seconds:.2} s{}",
        if report.interrupted {
            ", interrupted"
        } else {
            ""
        }
    );
    match (report.failures.len() as u64, groups.len() as u64) {
        (0, _) if report.verdict() == Verdict::Inconclusive => {
            let why = report.why_inconclusive();
            writeln!(out, "{UNSURE}inconclusive{UNSURE:#} ({pace}): {why}")
        }
        (0, _) => {
            let rate = report.runs as f64 / seconds.max(1e-9);
            let timeouts = match report.timeouts.len() {
                0 => String::new(),
                count => format!(", {count} of them timed out"),
            };
            writeln!(
                out,
                "{GOOD}no failure in {runs}{GOOD:#}{timeouts} ({pace}, {rate:.0} a second)"
            )?;
            if let Some(warning) = report.cut_warning() {
                writeln!(out, "{warning}")?;
            }
            print_coverage(out, report)
        }
        (1, _) => writeln!(out, "1 failure in {runs} ({pace})"),
        (failures, causes) => writeln!(
            out,
            "{} with {} in {runs} ({pace})",
            counted(failures, "failure"),
            counted(causes, "cause")
        ),
    }
}

fn print_coverage(out: &mut impl Write, report: &Report) -> io::Result<()> {
    if report.partial != 0 {
        let trials = counted(report.partial, "directed trial");
        writeln!(
            out,
            "{trials} stopped soon after the reordering, far from the program's end"
        )?;
    }
    let sites = counted(report.shared_sites as u64, "shared site");
    let pairs = counted(report.reordered_pairs as u64, "pair");
    writeln!(out, "covered {sites}, and reordered {pairs} of them")?;
    if report.candidates != 0 {
        let (forced, all) = (report.forced, report.candidates as u64);
        let all = counted(all, "candidate pair");
        writeln!(out, "forced {forced} of {all}, with another thread looking")?;
    }
    let lines = report.untried.lines();
    for line in lines.iter().take(SHOWN_UNTRIED) {
        let pairs = counted(line.pairs as u64, "pair");
        let place = text::one_line(&line.to_string());
        writeln!(out, "  untried: {place} ({pairs})")?;
    }
    match lines.len().saturating_sub(SHOWN_UNTRIED) {
        0 => Ok(()),
        more => writeln!(out, "  and {more} more, which --json lists"),
    }
}

fn print_group(
    out: &mut impl Write,
    group: &[&Failure],
    command: &dyn Fn(&Failure) -> Commands,
) -> io::Result<()> {
    let first = group[0];
    writeln!(
        out,
        "{BAD}seed {} fails{BAD:#}: {}",
        first.seed, first.reason
    )?;
    print_outcome(out, first)?;
    if let [_, others @ ..] = group
        && !others.is_empty()
    {
        let seeds: Vec<String> = others
            .iter()
            .take(SHOWN_SEEDS)
            .map(|f| f.seed.to_string())
            .collect();
        let more = if others.len() > SHOWN_SEEDS {
            ", ..."
        } else {
            ""
        };
        writeln!(
            out,
            "  so do {}: {}{more}",
            counted(others.len() as u64, "more seed"),
            seeds.join(", ")
        )?;
    }
    print_commands(out, &command(first))
}

/// The end of a failing run's output, and where its threads were.
pub fn print_outcome(out: &mut impl Write, failure: &Failure) -> io::Result<()> {
    if let Some(outcome) = &failure.outcome {
        let quotes = match &outcome.ending {
            crate::Ending::Printed { quote, .. } => vec![quote.clone()],
            _ => vec![last_lines(&outcome.stdout), last_lines(&outcome.stderr)],
        };
        for lines in quotes {
            if !matches!(&lines[..], [only] if failure.reason.ends_with(only.trim())) {
                lines
                    .iter()
                    .try_for_each(|line| writeln!(out, "  | {line}"))?;
            }
        }
        (outcome.whereabouts.lines()).try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    Ok(())
}

pub fn print_commands(out: &mut impl Write, (replay, explain): &Commands) -> io::Result<()> {
    writeln!(out, "  replay:  {replay}")?;
    explain
        .iter()
        .try_for_each(|it| writeln!(out, "  explain: {it}"))
}

/// The end of a guest's output, with nothing in it that a terminal would obey.
fn last_lines(bytes: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(bytes);
    let tame = |line: &str| text::one_line(line).chars().take(SHOWN_COLUMNS).collect();
    let mut lines: Vec<String> = text.lines().rev().take(SHOWN_LINES).map(tame).collect();
    lines.reverse();
    lines
}
