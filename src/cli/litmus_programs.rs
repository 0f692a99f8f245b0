//! `rvwmo-emu litmus --as-program`.

use super::litmus::{map_in_order, progress_bar};
use super::output::{self, BAD, counted};
use super::{ERROR_EXIT, Exit};
use crate::litmus::as_program::{self, Plan, Score};
use crate::litmus::{Options, TestFile};
use crate::text::ReportFile;
use indicatif::HumanCount;
use serde_json::json;
use std::io::{self, Write};

pub struct Job<'a> {
    pub options: Options,
    pub plan: Plan<'a>,
    pub jobs: Option<u16>,
    pub json: bool,
    pub elf: Option<ReportFile>,
}

#[derive(Default, serde::Serialize)]
struct Totals {
    runs: u64,
    allowed: usize,
    reached: usize,
    forbidden: usize,
    /// How many tests reached all their states.
    complete: usize,
    errors: usize,
}

pub fn run(files: &[TestFile], job: Job) -> Exit {
    let (progress, mut totals) = (progress_bar(files.len()), Totals::default());
    let (mut objects, mut elf) = (Vec::new(), None);
    let work = |file: &TestFile| {
        as_program::run(file, &job.options, &job.plan).map_err(|error| error.to_string())
    };
    map_in_order(files, job.jobs, work, |file, score| {
        progress.inc(1);
        let mut object = match score {
            Ok(mut score) => {
                totals.runs += score.runs;
                totals.allowed += score.allowed;
                totals.reached += score.reached;
                totals.forbidden += score.forbidden.len();
                totals.complete += usize::from(score.missed.is_empty());
                elf = score.elf.take();
                if !job.json && score.missed.len() + score.forbidden.len() > 0 {
                    progress.suspend(|| print_test(file, &score))?;
                }
                json!(score)
            }
            Err(message) => {
                progress.suspend(|| output::note(&message));
                totals.errors += 1;
                json!({ "error": message })
            }
        };
        object["file"] = file.path.to_string_lossy().into();
        objects.extend(job.json.then_some(object));
        Ok(())
    })?;
    progress.finish_and_clear();
    if let Some((mut file, bytes)) = job.elf.zip(elf) {
        file.write_all(&bytes).map_err(|error| file.error(error))?;
        file.finish()?;
    }
    if job.json {
        let mut summary = json!(totals);
        summary["as_program"] = json!(job.plan.sites);
        summary["tests"] = objects.into();
        output::json(&summary)?;
    } else {
        print_totals(&totals, files.len())?;
    }
    Ok(match totals.errors {
        0 => u8::from(totals.forbidden != 0),
        _ => ERROR_EXIT,
    })
}

fn print_test(file: &TestFile, score: &Score) -> io::Result<()> {
    let (out, path) = (&mut output::report(), file.path.display());
    let (reached, allowed, runs) = (score.reached, score.allowed, counted(score.runs, "run"));
    writeln!(out, "{path}: {reached} of {allowed} states in {runs}")?;
    for it in &score.forbidden {
        let seed = it
            .seed
            .map_or_else(String::new, |seed| format!(" (seed {seed})"));
        writeln!(out, "  {BAD}forbidden{BAD:#} {}{seed}", it.state)?;
    }
    (score.missed.iter()).try_for_each(|state| writeln!(out, "  missed {state}"))
}

fn print_totals(totals: &Totals, tests: usize) -> io::Result<()> {
    // Rounded down, so that 100% means all.
    let share = (totals.reached * 10_000 / totals.allowed.max(1)) as f64 / 100.0;
    writeln!(
        output::report(),
        "reached {} of {} ({share:.2}%) and {} in {}; {} of {} reached all theirs",
        HumanCount(totals.reached as u64),
        counted(totals.allowed as u64, "allowed state"),
        counted(totals.forbidden as u64, "forbidden one"),
        counted(totals.runs, "run"),
        HumanCount(totals.complete as u64),
        counted(tests as u64, "test"),
    )
}
