//! `rvwmo-emu explain`, and the replay of what it saves.

use super::guest::{GuestArgs, Runs};
use super::{Exit, interrupt, output, replay, stress, values};
use crate::explain::{Answer, Explainer, Explanation, Extent, Saved, Stage, Trial};
use crate::run::{Error, Guest, Kind};
use crate::stress::host_cores;
use crate::text::{ReportFile, TextError};
use serde_json::json;
use std::cell::RefCell;
use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

const SPINNER_TICK: Duration = Duration::from_millis(100);

/// With no terminal, each test of a fix gets a line, and after this long every stage does.
const QUIET_TIME: Duration = Duration::from_secs(1);

/// Say why a seed fails, and find and test the fence that mends it
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rvwmo-emu explain ./queue --seed 7
  rvwmo-emu explain ./queue --seed 7 --patch fix.diff
  rvwmo-emu explain ./queue --seed 7 --html bug.html --save bug.json
  rvwmo-emu explain ./queue --replay bug.json")]
pub struct Args {
    /// An RV64 ELF executable, for Linux or bare metal
    #[arg(value_name = "PROG", required_unless_present_any = ["replay", "bios", "kernel"])]
    program: Option<PathBuf>,
    /// A Linux guest's arguments
    #[arg(last = true, value_name = "GUEST_ARGUMENTS")]
    arguments: Vec<OsString>,
    /// The seed that fails
    #[arg(long, value_name = "N", value_parser = values::number, required_unless_present = "replay")]
    seed: Option<u64>,
    /// Explain the run in this file, which --save wrote
    #[arg(long, value_name = "FILE")]
    replay: Option<PathBuf>,
    /// Test the fix with this many whole runs [default: up to 1000, cut short if they are long]
    #[arg(long, value_name = "N", value_parser = values::positive)]
    runs: Option<u64>,
    /// Test the fix for this long, as in 90s or 5m
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    time: Option<Duration>,
    /// How many host threads [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = stress::jobs())]
    jobs: Option<u16>,
    /// Fail a run whose standard output differs from this file
    #[arg(long, value_name = "FILE")]
    expect_output: Option<PathBuf>,
    /// Write the fixes as a unified diff of the source
    #[arg(long, value_name = "FILE")]
    patch: Option<PathBuf>,
    /// Write a page with a timeline and the source
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write a graph for Graphviz
    #[arg(long, value_name = "FILE")]
    dot: Option<PathBuf>,
    /// Keep the shrunk run, with the guest's environment and input, for --replay
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Print one JSON object instead of the report
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    guest: GuestArgs,
}

pub fn run(args: Args) -> Exit {
    args.guest.enter()?;
    let saved = args.replay.as_deref().map(Saved::read).transpose()?;
    let program = (args.program.clone()).or_else(|| saved.as_ref().map(Saved::program));
    let (program, jobs) = (
        args.guest.board.program(program.as_deref()),
        args.jobs.map_or_else(host_cores, usize::from),
    );
    let (guest, trial) = match saved.as_ref().zip(args.replay.as_deref()) {
        Some(saved) => restore(saved, &args.guest, &program, &args.arguments, Runs::Many)?,
        None => (
            args.guest.guest(&program, &args.arguments, Runs::Many)?,
            Trial::plain(args.seed.unwrap_or(0)),
        ),
    };
    let expected = args
        .expect_output
        .as_deref()
        .map(stress::expected_output)
        .transpose()?;
    // An unwritable path should not cost a whole search.
    let create = |path: &Option<PathBuf>| path.as_deref().map(ReportFile::create).transpose();
    let (html, dot) = (create(&args.html)?, create(&args.dot)?);
    let patch = create(&args.patch)?;
    let save = args.save.as_deref().map(ReportFile::private).transpose()?;

    let display = Display::new(args.json);
    let explainer = Explainer {
        guest: &guest,
        expected_output: (expected.as_deref()).or(saved.as_ref().and_then(Saved::expected_output)),
        jobs,
        extent: Extent {
            runs: args.runs,
            time: args.time,
        },
        progress: &|stage| display.show(stage),
        stop: &interrupt::REQUESTED,
    };
    let seed = trial.seed;
    let answer = interrupt::during(|| explainer.explain(trial));
    display.spinner.finish_and_clear();
    let (explanation, shrunk) = match answer? {
        Answer::Fails(found) => *found,
        Answer::Passes => return no_failure(&args, seed, "does not fail"),
        Answer::TimesOut => return no_failure(&args, seed, "reached --timeout before it failed"),
        Answer::Interrupted(reason) => return interrupted(&args, seed, reason),
    };
    warn_of_edits(&program, &explanation);
    write(html, || explanation.html())?;
    write(dot, || explanation.dot())?;
    write(save, || shrunk.json())?;
    let patched = patch.map(|it| write_patch(it, &explanation)).transpose()?;
    let quote = |word: &str| replay::quote(word.as_ref());
    match args.json {
        true => output::json(&explanation.json()),
        false => {
            let written = display.written.take();
            explanation.write_text(&mut output::report(), written.as_ref(), &quote)
        }
    }?;
    if let Some((path, has_changes)) = args.patch.as_deref().zip(patched) {
        describe_patch(path, has_changes, &explanation);
    }
    Ok(match interrupt::REQUESTED.load(SeqCst) {
        true => interrupt::exit_code(),
        false => 0,
    })
}

fn warn_of_edits(program: &Path, explanation: &Explanation) {
    let modified = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
    let accesses = explanation.scenes().flat_map(|(_, scene)| &scene.accesses);
    let mut paths = accesses.filter_map(|it| it.path.as_deref());
    if let Some(path) = paths.find(|it| modified(it.as_ref()) > modified(program)) {
        let path = crate::text::one_line(path);
        output::note(format_args!(
            "warning: {path} is newer than the program, so its lines may not match"
        ));
    }
}

/// Tells whether it has any change. If not, the file is empty.
fn write_patch(mut file: ReportFile, explanation: &Explanation) -> Result<bool, TextError> {
    let patch = explanation.patch();
    (file.write_all(&patch.unified())).map_err(|error| file.error(error))?;
    file.finish().map(|()| !patch.is_empty())
}

fn describe_patch(path: &Path, has_changes: bool, explanation: &Explanation) {
    for fix in explanation.unpatched() {
        let summary = fix.summary();
        output::note(format_args!(
            "the patch lacks this, which must be written by hand: {summary}"
        ));
    }
    let directory = explanation.patch().directory();
    let option = match std::env::current_dir().is_ok_and(|here| here == directory) {
        true => String::new(),
        false => format!(" -d {}", replay::quote(directory.as_ref())),
    };
    let path = replay::quote(path.as_ref());
    output::note(match (has_changes, explanation.holds()) {
        (false, _) => format!("{path} is empty: there is no change to make in the source"),
        (true, true) => format!("to apply it: patch -p1{option} < {path}"),
        (true, false) => {
            format!("to apply it, though it is not shown to hold: patch -p1{option} < {path}")
        }
    });
}

/// Shows the diagnosis as soon as it is known, and meanwhile what is being done.
struct Display {
    is_json: bool,
    spinner: indicatif::ProgressBar,
    started: Instant,
    written: RefCell<Option<Explanation>>,
}

impl Display {
    fn new(is_json: bool) -> Self {
        let spinner = indicatif::ProgressBar::new_spinner();
        spinner.enable_steady_tick(SPINNER_TICK);
        Self {
            is_json,
            spinner,
            started: Instant::now(),
            written: RefCell::default(),
        }
    }

    fn show(&self, stage: Stage) {
        let message = match stage {
            Stage::Reproducing => "reproducing the failure".into(),
            Stage::Shrinking => "shrinking a failing run".into(),
            Stage::Verifying([fix]) => format!("testing a fix: {}", fix.summary()),
            Stage::Verifying(fixes) => format!("testing {} fixes", fixes.len()),
            Stage::Diagnosed(_) if self.is_json => return,
            Stage::Diagnosed(diagnosis) => {
                // If nobody reads this, the rest of the report will fail too.
                let write = || diagnosis.write_diagnosis(&mut output::report());
                let is_written = self.spinner.suspend(write).is_ok();
                self.written.replace(is_written.then(|| diagnosis.clone()));
                return;
            }
        };
        let is_news = matches!(stage, Stage::Verifying(_)) || self.started.elapsed() > QUIET_TIME;
        if self.spinner.is_hidden() && is_news {
            output::note(&message);
        }
        self.spinner.set_message(crate::text::one_line(&message));
    }
}

fn interrupted(args: &Args, seed: u64, reason: Option<String>) -> Exit {
    match (args.json, &reason) {
        (true, _) => output::json(&json!({
            "seed": seed,
            "fails": reason.is_some().then_some(true),
            "reason": reason,
            "interrupted": true,
            "reorderings": [],
            "fixes": [],
        }))?,
        (false, Some(reason)) => writeln!(output::report(), "seed {seed} fails: {reason}")?,
        (false, None) => {}
    }
    output::note("interrupted before there was a diagnosis");
    Ok(interrupt::exit_code())
}

fn no_failure(args: &Args, seed: u64, what: &str) -> Exit {
    match args.json {
        true => output::json(&json!({
            "seed": seed,
            "fails": false,
            "reason": what,
            "needs_weak_memory": false,
            "reorderings": [],
            "fixes": [],
        })),
        false => writeln!(
            output::report(),
            "seed {seed} {what}. A run also depends on the options, arguments, environment and \
             input; `stress` prints a command that has them all."
        ),
    }?;
    Ok(1)
}

fn write(file: Option<ReportFile>, contents: impl FnOnce() -> String) -> Result<(), TextError> {
    let Some(file) = file else {
        return Ok(());
    };
    file.finish_with(&contents())
}

/// The guest as it was saved, and the trial that makes it fail. With a `--fence` of the user's,
/// the saved trial is taken as it is.
pub fn restore(
    (saved, path): (&Saved, &Path),
    args: &GuestArgs,
    program: &Path,
    arguments: &[OsString],
    runs: Runs,
) -> Result<(Guest, Trial), Error> {
    let mut args = args.clone();
    args.board.bios = saved.is_bios().then(|| program.into());
    args.board.kernel = None;
    let mut guest = args.unfenced_guest(program, arguments, runs)?;
    saved.apply(path, &mut guest)?;
    let settings = &guest.settings;
    let other_arguments = match &guest.kind {
        Kind::Linux(options) => {
            !arguments.is_empty() && options.arguments.get(1..) != Some(arguments)
        }
        Kind::Bare(_) => false,
    };
    if other_arguments
        || args
            .harts
            .is_some_and(|harts| usize::from(harts) != settings.harts)
        || args
            .model
            .model
            .is_some_and(|model| model != settings.model)
        || (args.strict && !settings.strict)
    {
        output::note("warning: a replay has the options and arguments that were saved, not these");
    }
    if !args.fence.is_empty() {
        guest.add_fences(&args.fence)?;
        return Ok((guest, saved.trial().clone()));
    }
    let trial = saved.revive(&guest, host_cores())?;
    if trial.as_ref().is_none_or(|(_, is_another)| *is_another) {
        let found = match trial {
            Some(_) => "this is another run, aimed at the same instructions, that does",
            None => "nor do other runs aimed at the same instructions",
        };
        output::note(format_args!(
            "the run in {} no longer fails as it did (the emulator, or a file that the guest reads, has changed); {found}",
            path.display()
        ));
    }
    Ok((
        guest,
        trial.map_or_else(|| saved.trial().clone(), |it| it.0),
    ))
}
