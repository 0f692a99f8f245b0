//! `rvwmo-emu litmus`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::run::fresh_seed;
use super::values::{self, ModelArgs};
use super::{ERROR_EXIT, Exit, litmus_programs, output, stress};
use crate::litmus::as_program::{Plan, Sites};
use crate::litmus::{self, Annotations, Difference, Mode, Options, Reference, Report, TestFile};
use crate::rvwmo::Config;
use crate::text::{self, ReportFile};

const SAMPLE_RUNS: u64 = 10_000;
const PROGRAM_RUNS: u64 = 1000;

/// Run litmus tests in herd's format
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rvwmo-emu litmus MP.litmus                       a histogram of 10,000 random runs
  rvwmo-emu litmus --exhaustive tests/             every reachable state of every test
  rvwmo-emu litmus --exhaustive --expect herd.log tests/")]
pub struct Args {
    /// Tests, folders of tests, or index files such as @all
    #[arg(required = true, value_name = "FILE|DIR")]
    tests: Vec<PathBuf>,
    /// List every reachable state instead of a sample
    #[arg(long)]
    exhaustive: bool,
    /// Run each test as a bare-metal program under `stress`, and count the allowed states that it reaches
    #[arg(long, value_name = "SITES", ignore_case = true, conflicts_with_all = ["exhaustive", "dot"])]
    as_program: Option<Sites>,
    /// With --as-program: end a test's runs once they have reached every allowed state
    #[arg(long, requires = "as_program")]
    stop_early: bool,
    /// With --as-program: write the one test's program, which fails in the states that were missed or are forbidden
    #[arg(long, value_name = "FILE", requires = "as_program")]
    write_elf: Option<PathBuf>,
    /// Take only every Nth test
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = values::positive)]
    every: u64,
    /// How many runs of each test [default: 10000, or 1000 with --as-program]
    #[arg(long, value_name = "N", value_parser = values::positive)]
    runs: Option<u64>,
    /// The seed of the random runs [default: a fresh one, printed with each test; with --as-program, 0]
    #[arg(long, value_name = "N", value_parser = values::number)]
    seed: Option<u64>,
    #[command(flatten)]
    model: ModelArgs,
    /// Read lw.aq, sw.rl and their like as Zalasr's instructions, which are RCsc, and not as herd7 does
    #[arg(long)]
    zalasr: bool,
    /// Exit with 1 if the states differ from those in this herd7 log, or folder of logs
    #[arg(long, value_name = "LOG")]
    expect: Option<PathBuf>,
    /// Write the graph of an execution that meets the condition, for Graphviz
    #[arg(long, value_name = "FILE")]
    dot: Option<PathBuf>,
    /// Print one JSON object instead of a log
    #[arg(long)]
    json: bool,
    /// How many tests to run at once [default: one for each host core]
    #[arg(long, short, value_name = "N", value_parser = stress::jobs())]
    jobs: Option<u16>,
    /// Cut each test short after this much host time
    #[arg(long, value_name = "SECONDS", value_parser = values::duration)]
    timeout: Option<Duration>,
    /// Give up a random run after this many instructions
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = values::positive)]
    max_steps: u64,
    /// Cut the search where a thread jumps backwards more often than this
    #[arg(long, value_name = "N", default_value_t = 128)]
    unroll: u32,
    /// Cut the search after this many states
    #[arg(long, value_name = "N", default_value_t = 5_000_000, value_parser = values::positive)]
    max_states: u64,
    /// Search every interleaving of the engine's steps: slow, and a check on the reductions
    #[arg(long, requires = "exhaustive")]
    no_reduction: bool,
}

impl Args {
    fn options(&self) -> Result<Options, Box<dyn std::error::Error>> {
        Ok(Options {
            annotations: match self.zalasr {
                true => Annotations::Zalasr,
                false => Annotations::Rcpc,
            },
            config: Config {
                model: self.model.model.unwrap_or_default(),
                strict: true,
                nmca_no_rule3: self.model.nmca_no_rule3,
                nmca_amo_bypass: self.model.nmca_amo_bypass,
            },
            mode: match self.exhaustive {
                true => Mode::Exhaustive,
                false => Mode::Sample {
                    seed: self.seed.map_or_else(fresh_seed, Ok)?,
                    runs: self.runs.unwrap_or(SAMPLE_RUNS),
                },
            },
            check: self.model.check,
            witness: self.dot.is_some(),
            max_steps: self.max_steps,
            unroll: self.unroll,
            max_states: self.max_states,
            reduce: !self.no_reduction,
            timeout: self.timeout,
        })
    }
}

/// All that is printed about a test that ran.
struct Answer {
    log: String,
    json: Value,
    notes: Vec<String>,
    differs: bool,
    graph: Option<String>,
}

/// What every test is run with.
struct Job {
    options: Options,
    reference: Option<Reference>,
    json: bool,
}

impl Job {
    fn answer(&self, file: &TestFile) -> Result<Answer, String> {
        let options = &self.options;
        let program =
            litmus::load(&file.path, options.annotations).map_err(|error| error.to_string())?;
        let outcome = litmus::run(&program, options);
        let outcome = outcome.map_err(|error| match options.mode {
            Mode::Sample { seed, .. } => {
                format!("{}: {error} (--seed {seed})", file.path.display())
            }
            Mode::Exhaustive => format!("{}: {error}", file.path.display()),
        })?;
        let compare = |reference: &Reference| reference.compare(file, &program, &outcome, options);
        let difference = self.reference.as_ref().map(compare).transpose();
        let difference = difference.map_err(|error| error.to_string())?;

        let bounds = outcome.bounds.iter();
        let mut notes: Vec<_> = bounds
            .map(|it| format!("states may be missing: {it}"))
            .collect();
        notes.extend(difference.iter().flat_map(describe));
        if litmus::depends_on_rcpc(&file.path, &program, &outcome, options) {
            notes.push(
                "some states need lw.aq and sw.rl to be RCpc, as in herd7; with --zalasr they are RCsc, as in the manual".into(),
            );
        }
        if options.witness && outcome.witness.is_none() {
            notes.push("no execution met the condition, so there is no graph of one".into());
        }
        let report = Report::new(&program, &outcome, options.mode);
        let (mut log, mut json) = (String::new(), Value::Null);
        if self.json {
            json = report.json();
            json["expect"] = json!(difference);
        } else {
            log = report.to_string();
        }
        let graph = |events| litmus::graph(&program, events);
        Ok(Answer {
            log,
            json,
            notes,
            differs: difference.is_some_and(|it| !it.is_empty()),
            graph: outcome.witness.as_deref().map(graph),
        })
    }
}

fn describe(difference: &Difference) -> Vec<String> {
    let unexpected = difference
        .unexpected
        .iter()
        .map(|it| format!("reached, but not in the log: {it}"));
    let missing = difference
        .missing
        .iter()
        .map(|it| format!("in the log, but not reached: {it}"));
    let remarks = difference.problem.iter().chain(&difference.caveat).cloned();
    unexpected.chain(missing).chain(remarks).collect()
}

/// Runs the command and returns its exit code.
pub fn run(args: &Args) -> Exit {
    args.model.validate();
    let files = litmus::find_tests(&args.tests)?.into_iter();
    let files: Vec<_> = files.step_by(args.every as usize).collect();
    let job = Job {
        options: args.options()?,
        reference: args.expect.as_deref().map(Reference::open).transpose()?,
        json: args.json,
    };
    if let Some(report) = args.dot.as_ref().or(args.write_elf.as_ref()) {
        let logs = args
            .expect
            .iter()
            .flat_map(|folder| files.iter().map(|file| file.log_in(folder)));
        text::refuse_overwriting(report, files.iter().map(|it| it.path.clone()).chain(logs))?;
    }
    if let Some(sites) = args.as_program {
        return run_as_programs(args, sites, &files, job);
    }
    let dot = args.dot.as_deref().map(ReportFile::create).transpose()?;
    let progress = progress_bar(files.len());
    let (mut errors, mut differing) = (0, 0);
    let (mut objects, mut graphs) = (Vec::new(), String::new());
    let work = |file: &TestFile| job.answer(file);
    map_in_order(&files, args.jobs, work, |file, answer| {
        progress.inc(1);
        let path = file.path.display();
        let mut object = match answer {
            Ok(answer) => {
                print_beside(&progress, &answer.log)?;
                for note in answer.notes {
                    progress.suspend(|| output::note(format_args!("{path}: {note}")));
                }
                differing += usize::from(answer.differs);
                graphs.extend(answer.graph);
                answer.json
            }
            Err(message) => {
                progress.suspend(|| output::note(&message));
                errors += 1;
                json!({"error": message})
            }
        };
        if args.json {
            object["file"] = path.to_string().into();
            objects.push(object);
        }
        Ok(())
    })?;
    progress.finish_and_clear();
    if args.json {
        output::json(&summary(&job.options, objects))?;
    }
    if let Some(file) = dot.filter(|_| !graphs.is_empty()) {
        file.finish_with(&graphs)?;
    }
    if job.reference.is_some() {
        let agreeing = files.len() - errors - differing;
        output::note(format_args!(
            "{agreeing} of {} tests agree with the log",
            files.len()
        ));
    }
    Ok(if errors > 0 {
        ERROR_EXIT
    } else {
        u8::from(differing > 0)
    })
}

fn run_as_programs(args: &Args, sites: Sites, files: &[TestFile], job: Job) -> Exit {
    if args.write_elf.is_some() && files.len() != 1 {
        values::bad_usage("--write-elf takes just one test");
    }
    let plan = Plan {
        sites,
        first_seed: args.seed.unwrap_or(0),
        runs: args.runs.unwrap_or(PROGRAM_RUNS),
        stop_early: args.stop_early,
        wants_elf: args.write_elf.is_some(),
        reference: job.reference.as_ref(),
    };
    let job = litmus_programs::Job {
        options: job.options,
        plan,
        jobs: args.jobs,
        json: args.json,
        elf: args
            .write_elf
            .as_deref()
            .map(ReportFile::program)
            .transpose()?,
    };
    litmus_programs::run(files, job)
}

fn summary(options: &Options, tests: Vec<Value>) -> Value {
    let mut summary = json!({
        "model": options.config.model,
        "exhaustive": options.mode == Mode::Exhaustive,
    });
    summary["tests"] = tests.into();
    if let Mode::Sample { seed, runs } = options.mode {
        summary["seed"] = seed.into();
        summary["runs"] = runs.into();
    }
    summary
}

/// A bar on standard error, if that is a terminal and there are several tests.
pub fn progress_bar(tests: usize) -> ProgressBar {
    if tests < 2 {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} tests, {eta} left");
    ProgressBar::new(tests as u64).with_style(style.expect("the template is valid"))
}

/// Writes to standard output. Only a terminal needs the bar out of the way, which costs a redraw.
fn print_beside(progress: &ProgressBar, text: &str) -> io::Result<()> {
    let print = || io::stdout().write_all(text::printable(text).as_bytes());
    match io::IsTerminal::is_terminal(&io::stdout()) {
        true => progress.suspend(print),
        false => print(),
    }
}

/// Does the `work` on up to `jobs` threads, and hands on the results in the order of the items.
pub fn map_in_order<T: Sync, R: Send>(
    items: &[T],
    jobs: Option<u16>,
    work: impl Fn(&T) -> R + Sync,
    mut take: impl FnMut(&T, R) -> io::Result<()>,
) -> io::Result<()> {
    if let [item] = items {
        return take(item, work(item));
    }
    let jobs = match jobs {
        Some(jobs) => jobs.into(),
        None => crate::stress::host_cores(),
    };
    let next = AtomicUsize::new(0);
    thread::scope(|scope| {
        let (sender, receiver) = mpsc::channel();
        for _ in 0..items.len().min(jobs) {
            let (sender, next, work) = (sender.clone(), &next, &work);
            thread::Builder::new().spawn_scoped(scope, move || {
                loop {
                    let index = next.fetch_add(1, Ordering::Relaxed);
                    let Some(item) = items.get(index) else { break };
                    if sender.send((index, work(item))).is_err() {
                        break;
                    }
                }
            })?;
        }
        drop(sender);
        let (mut early, mut due) = (BTreeMap::new(), 0);
        for (index, result) in receiver {
            early.insert(index, result);
            while let Some(result) = early.remove(&due) {
                take(&items[due], result)?;
                due += 1;
            }
        }
        Ok(())
    })
}
