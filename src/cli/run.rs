//! `rvwmo-emu run` and `rvwmo-emu exec`.

use super::guest::{GuestArgs, Runs};
use super::inspect::InspectArgs;
use super::replay::Replay;
use super::watch::{self, WatchArgs};
use super::{Exit, explain, output, stress, values};
use crate::causality::RaceReport;
use crate::explain::{Saved, Trial};
use crate::machine::Hooks;
use crate::run::{Ending, Guest, Outcome, Runner};
use crate::search::seed;
use crate::stress::{Campaign, Verdict};
use serde_json::{Value, json};
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const SIGPIPE: u8 = 13;

/// Run a program once; the word `run` may be left out
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rvwmo-emu run firmware.elf --harts 4 --seed 7
  rvwmo-emu ./queue --check -- --items 100")]
pub struct RunArgs {
    /// An RV64 ELF executable, for Linux or bare metal
    #[arg(value_name = "PROG")]
    program: PathBuf,
    /// A Linux guest's arguments
    #[arg(last = true, value_name = "GUEST_ARGUMENTS")]
    arguments: Vec<OsString>,
    #[command(flatten)]
    options: Options,
}

/// Run a program with qemu-riscv64's argument order, as a runner for cargo, go test or CTest
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rvwmo-emu exec -L /usr/riscv64-linux-gnu ./queue --items 100
  go test -exec 'rvwmo-emu exec --runs 100' ./...")]
pub struct ExecArgs {
    /// The program, then its own arguments
    #[arg(
        required = true,
        trailing_var_arg = true,
        value_name = "PROG [GUEST_ARGUMENTS]"
    )]
    command: Vec<OsString>,
    /// Try this many seeds, and fail as the first bad one does
    #[arg(long, value_name = "N", value_parser = values::positive, conflicts_with_all = ["WatchArgs", "InspectArgs", "replay"])]
    runs: Option<u64>,
    /// Try seeds for this long, such as 60s
    #[arg(long, value_name = "TIME", value_parser = values::duration, conflicts_with_all = ["WatchArgs", "InspectArgs", "replay"])]
    time: Option<Duration>,
    /// How many host threads run the seeds [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = stress::jobs())]
    jobs: Option<u16>,
    #[command(flatten)]
    options: Options,
}

#[derive(Debug, clap::Args)]
struct Options {
    /// The seed that decides the run [default: a fresh one; with --runs, the first seed, 0]
    #[arg(long, value_name = "N", value_parser = values::number)]
    seed: Option<u64>,
    /// Repeat the shrunk run that `explain --save` wrote to this file
    #[arg(long, value_name = "FILE")]
    replay: Option<PathBuf>,
    /// Count the instructions and reorderings, on standard error
    #[arg(long)]
    stats: bool,
    /// Print one JSON object, with the guest's output inside it
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    guest: GuestArgs,
    #[command(flatten)]
    watch: WatchArgs,
    #[command(flatten)]
    inspect: InspectArgs,
}

pub fn run(args: RunArgs) -> Exit {
    run_once(&args.program, &args.arguments, &args.options)
}

pub fn exec(args: ExecArgs) -> Exit {
    let (program, arguments) = (Path::new(&args.command[0]), &args.command[1..]);
    let options = &args.options;
    if args.runs.is_none() && args.time.is_none() {
        return run_once(program, arguments, options);
    }
    options.guest.enter()?;
    let mut guest = options.guest.guest(program, arguments, Runs::Many)?;
    let mut campaign = Campaign::new().first_seed(options.seed.unwrap_or(0));
    if let Some(runs) = args.runs {
        campaign = campaign.runs(runs);
    }
    if let Some(time) = args.time {
        campaign = campaign.time(time);
    }
    if let Some(jobs) = args.jobs {
        campaign = campaign.jobs(usize::from(jobs));
    }
    let report = stress::run_with_progress(&campaign, &mut guest)?;
    if options.stats {
        output::stats(&report.stats, report.elapsed.as_secs_f64());
    }
    stress::warn_of_timeouts(&report);
    let failed = report
        .failures
        .first()
        .and_then(|failure| failure.outcome.as_ref());
    if let Some(outcome) = failed.or(report.first.as_ref().filter(|_| !report.interrupted)) {
        let code = finish(outcome, options, &guest, None)?;
        if let Some(warning) = report.cut_warning().filter(|_| failed.is_none()) {
            output::note(warning);
        }
        return Ok(code);
    }
    if options.json {
        stress::print_json(&report, &|_, _| String::new())?;
    }
    output::note(match report.verdict() {
        Verdict::Inconclusive => format!("inconclusive: {}", report.why_inconclusive()),
        _ => format!(
            "interrupted, with no failure in {}",
            output::counted(report.runs, "run")
        ),
    });
    Ok(stress::exit_code(&report))
}

fn run_once(program: &Path, arguments: &[OsString], options: &Options) -> Exit {
    options.guest.enter()?;
    let saved = options.replay.as_deref().map(Saved::read).transpose()?;
    let (mut guest, trial) = match saved.as_ref().zip(options.replay.as_deref()) {
        Some(saved) => explain::restore(saved, &options.guest, program, arguments, Runs::One)?,
        None => (
            options.guest.guest(program, arguments, Runs::One)?,
            Trial::plain(options.seed.map_or_else(fresh_seed, Ok)?),
        ),
    };
    if seed::is_directed(trial.seed) {
        // Its survey reads the input first.
        guest = guest.on_linux(|options| options.input.record());
    }
    guest.settings.capture = options.json;
    guest
        .settings
        .timeout
        .take_if(|_| options.inspect.gdb.is_some());
    let (seed, started) = (trial.seed, Instant::now());
    let mut runner = Runner::new(&guest)?;
    let mut watch = options.watch.start(&guest)?;
    let mut inspection = options.inspect.start(&guest, &runner.machine)?;
    let mut hooks = Hooks::default();
    watch.attach(&mut hooks);
    inspection.attach(&mut hooks);
    let end = match saved {
        Some(_) => trial.run(&mut runner, &mut hooks),
        None => runner.run(seed, &mut hooks),
    };
    inspection.finish(&mut runner.machine, &end)?;
    let outcome = runner.outcome(seed, end);
    let races = watch.finish(&*runner.machine.platform);
    let (outcome, races) = (outcome?, races?);
    if options.stats {
        output::stats(&outcome.stats, started.elapsed().as_secs_f64());
    }
    let own = finish(&outcome, options, &guest, races.as_ref())?;
    if outcome.ending == Ending::Cut {
        output::note(format_args!("seed {seed}: {}", outcome.ending));
    }
    Ok(options.watch.exit_code(own, races.as_ref()))
}

/// A seed that nobody chose.
pub fn fresh_seed() -> Result<u64, Box<dyn std::error::Error>> {
    let any = rand::TryRng::try_next_u64(&mut rand::rngs::SysRng)?;
    Ok(seed::plain(any))
}

/// Passes on any output that was kept, and says how to replay a run that failed.
fn finish(outcome: &Outcome, options: &Options, guest: &Guest, races: Option<&RaceReport>) -> Exit {
    let replay = || {
        let replay = match &options.replay {
            Some(file) => Replay::of_file(file, &options.guest, guest),
            None => Replay::new(&options.guest, guest),
        };
        replay.command("run", outcome.seed)
    };
    if options.json {
        let mut object = json!({
            "seed": outcome.seed,
            "exit_code": outcome.exit_code(),
            "reason": outcome.ending.to_string(),
            "whereabouts": outcome.whereabouts,
            "stdout": String::from_utf8_lossy(&outcome.stdout),
            "stderr": String::from_utf8_lossy(&outcome.stderr),
            "stats": outcome.stats,
            "replay": (!outcome.passed()).then(replay),
        });
        if let (Some(object), Value::Object(races)) = (object.as_object_mut(), json!(races)) {
            object.extend(races);
        }
        output::json(&object)?;
        return Ok(outcome.exit_code());
    }
    io::stdout().write_all(&outcome.stdout)?;
    io::stdout().flush()?;
    let _ = io::stderr().write_all(&outcome.stderr);
    if let Some(races) = races {
        watch::show(races, outcome.seed);
    }
    if !outcome.passed() && !matches!(outcome.ending, Ending::Signal(SIGPIPE) | Ending::Cut) {
        let whereabouts = outcome.whereabouts.trim_end();
        let newline = if whereabouts.is_empty() { "" } else { "\n" };
        output::note(format_args!(
            "seed {}: {}{newline}{whereabouts}",
            outcome.seed, outcome.ending
        ));
        output::note(format_args!("replay: {}", replay()));
    }
    Ok(outcome.exit_code())
}
