//! `rvwmo-emu run` and `rvwmo-emu exec`.

use super::guest::{GuestArgs, Runs};
use super::inspect::InspectArgs;
use super::replay::Replay;
use super::stress::Commands;
use super::watch::{self, WatchArgs};
use super::{Exit, explain, output, qemu, stress, terminal, values};
use crate::causality::RaceReport;
use crate::explain::{Saved, Trial};
use crate::machine::Hooks;
use crate::run::{Ending, Guest, Kind, Outcome, Runner};
use crate::search::seed;
use crate::stress::{Campaign, Failure, Verdict, junit};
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
    #[arg(value_name = "PROG", required_unless_present_any = ["bios", "kernel"])]
    program: Option<PathBuf>,
    /// A Linux guest's arguments
    #[arg(last = true, value_name = "GUEST_ARGUMENTS")]
    arguments: Vec<OsString>,
    #[command(flatten)]
    options: Options,
}

/// Run a program with its arguments after it, as a runner for CTest, Meson or make
#[derive(Debug, clap::Args)]
#[command(args_override_self = true, group = clap::ArgGroup::new("many").multiple(true))]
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
    #[arg(long, value_name = "N", value_parser = values::positive, group = "many", conflicts_with_all = ["trace", "InspectArgs", "replay"])]
    runs: Option<u64>,
    /// Try seeds for this long, such as 60s
    #[arg(long, value_name = "TIME", value_parser = values::duration, group = "many", conflicts_with_all = ["trace", "InspectArgs", "replay"])]
    time: Option<Duration>,
    /// How many host threads run the seeds [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = stress::jobs())]
    jobs: Option<u16>,
    /// Write a JUnit XML report; in a folder, it is named after the program
    #[arg(long, value_name = "FILE|DIR/", requires = "many")]
    junit: Option<PathBuf>,
    /// Die of the guest's signal, and keep quiet about a failure that needs no seed
    #[arg(long, hide = true)]
    as_qemu: bool,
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

/// Which command the user gave, where that changes how a run's end is told.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Manner {
    Run,
    Exec,
    Qemu,
}

pub fn run(args: RunArgs) -> Exit {
    let program = args.options.guest.board.program(args.program.as_deref());
    run_once(&program, &args.arguments, &args.options, Manner::Run)
}

pub fn exec(args: ExecArgs) -> Exit {
    let (program, arguments) = (Path::new(&args.command[0]), &args.command[1..]);
    let manner = if args.as_qemu {
        Manner::Qemu
    } else {
        Manner::Exec
    };
    match args.runs.is_none() && args.time.is_none() {
        true => run_once(program, arguments, &args.options, manner),
        false => run_many(program, arguments, &args, manner),
    }
}

/// Runs a guest for its output alone.
pub fn pass_through(guest: &Guest) -> Exit {
    Ok(guest.run(0)?.exit_code())
}

/// Looks to its caller like one run: the first that fails, or else the first.
fn run_many(program: &Path, arguments: &[OsString], args: &ExecArgs, manner: Manner) -> Exit {
    let options = &args.options;
    options.guest.enter()?;
    let guest = options.guest.guest(program, arguments, Runs::Many)?;
    let mut guest = guest.on_linux(|it| it.keeps_files = !options.guest.overlay);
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
    let campaign = options.watch.races.watch(campaign)?;
    let junit_file = stress::JunitFile::create(args.junit.as_deref(), program, None)?;
    let report = stress::run_with_progress(&campaign, &mut guest)?;
    if options.stats {
        output::stats(&report.stats, report.elapsed.as_secs_f64());
    }
    stress::warn_of_timeouts(&report);
    let commands = |failure: &Failure| {
        (options.watch.races).commands(&Replay::new(&options.guest, &guest), failure)
    };
    junit_file.finish(|name| junit::of_campaign(&report, name, |it| commands(it).0))?;
    let failure = report.failures.first();
    let has_passed = report.verdict() == Verdict::Passed && !report.interrupted;
    let failed = failure.and_then(|it| it.outcome.as_ref());
    let Some(outcome) = failed.or(report.first.as_ref().filter(|_| has_passed)) else {
        if options.json {
            stress::print_json(&report, &commands)?;
        }
        output::note(match report.verdict() {
            Verdict::Inconclusive => format!("inconclusive: {}", report.why_inconclusive()),
            _ => format!(
                "interrupted, with no failure in {}",
                output::counted(report.runs, "run")
            ),
        });
        return Ok(stress::exit_code(&report));
    };
    for file in &outcome.files {
        let failed = |error| format!("cannot keep the guest's {}: {error}", file.path.display());
        file.write().map_err(failed)?;
    }
    if let Some(race) = failure.filter(|it| it.is_race) {
        let code = options.watch.race_exit_code.unwrap_or(race.exit_code);
        let told = Told {
            reason: race.reason.clone(),
            code,
            commands: Some(commands(race)),
        };
        return tell(outcome, told, options, manner, None);
    }
    let code = finish(outcome, options, &guest, manner, None)?;
    let notes = [report.cut_warning(), report.clock_note()]
        .into_iter()
        .flatten();
    notes.filter(|_| failure.is_none()).for_each(output::note);
    Ok(code)
}

fn run_once(program: &Path, arguments: &[OsString], options: &Options, manner: Manner) -> Exit {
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
    let is_given =
        options.guest.stdin.is_some() || saved.is_some() || seed::is_directed(trial.seed);
    let mut connection = None;
    if let Kind::Bare(board) = &mut guest.kind
        && board.keyboard.is_none()
        && !is_given
    {
        connection = terminal::connect(guest.settings.timeout);
        board.keyboard = connection.as_ref().map(|it| it.keyboard.clone());
    }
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
    drop(connection);
    inspection.finish(&mut runner.machine, &end)?;
    let outcome = runner.outcome(seed, end);
    let races = watch.finish(&*runner.machine.platform);
    let (outcome, races) = (outcome?, races?);
    if options.stats {
        output::stats(&outcome.stats, started.elapsed().as_secs_f64());
    }
    let own = finish(&outcome, options, &guest, manner, races.as_ref())?;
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

/// What to say about a run.
struct Told {
    reason: String,
    code: u8,
    /// Only for one that did not pass.
    commands: Option<Commands>,
}

fn finish(
    outcome: &Outcome,
    options: &Options,
    guest: &Guest,
    manner: Manner,
    races: Option<&RaceReport>,
) -> Exit {
    let commands = || {
        let replay = match &options.replay {
            Some(file) => Replay::of_file(file, &options.guest, guest),
            None => Replay::new(&options.guest, guest),
        };
        let explain = (manner != Manner::Run).then(|| replay.command("explain", outcome.seed));
        (replay.command("run", outcome.seed), explain)
    };
    // Under QEMU, `false` and `grep` fail in silence.
    let is_alone =
        (outcome.census.as_ref()).is_some_and(|it| it.threads == 0 && !it.processes_share_memory);
    let is_ordinary = match outcome.ending {
        Ending::Exit(code) => code == 0 || (manner == Manner::Qemu && is_alone),
        Ending::Signal(SIGPIPE) | Ending::Cut => true,
        _ => false,
    };
    let told = Told {
        reason: outcome.ending.to_string(),
        code: outcome.exit_code(),
        commands: (!is_ordinary || (options.json && !outcome.passed())).then(commands),
    };
    tell(outcome, told, options, manner, races)
}

/// Passes on any output that was kept, and says how to replay a run that failed.
fn tell(
    outcome: &Outcome,
    told: Told,
    options: &Options,
    manner: Manner,
    races: Option<&RaceReport>,
) -> Exit {
    let (replay, explain) = told.commands.unzip();
    if options.json {
        let mut object = json!({
            "seed": outcome.seed,
            "exit_code": told.code,
            "reason": told.reason,
            "whereabouts": outcome.whereabouts,
            "stdout": String::from_utf8_lossy(&outcome.stdout),
            "stderr": String::from_utf8_lossy(&outcome.stderr),
            "stats": outcome.stats,
            "replay": replay,
        });
        if let Some(explain) = explain.flatten() {
            object["explain"] = explain.into();
        }
        if let (Some(object), Value::Object(races)) = (object.as_object_mut(), json!(races)) {
            object.extend(races);
        }
        output::json(&object)?;
        return Ok(told.code);
    }
    io::stdout().write_all(&outcome.stdout)?;
    io::stdout().flush()?;
    let _ = io::stderr().write_all(&outcome.stderr);
    if let Some(races) = races {
        watch::show(races, outcome.seed);
    }
    if let Some(replay) = replay {
        let whereabouts = outcome.whereabouts.trim_end();
        let newline = if whereabouts.is_empty() { "" } else { "\n" };
        output::note(format_args!(
            "seed {}: {}{newline}{whereabouts}",
            outcome.seed, told.reason
        ));
        output::note(format_args!("replay: {replay}"));
        explain
            .flatten()
            .inspect(|it| output::note(format_args!("explain: {it}")));
    }
    if let (Ending::Signal(signal), Manner::Qemu) = (&outcome.ending, manner) {
        qemu::die_of(*signal);
    }
    Ok(told.code)
}
