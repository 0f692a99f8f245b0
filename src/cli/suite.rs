//! `rvwmo-emu suite`.

use super::guest::{GuestArgs, Runs};
use super::output::{self, BAD, GOOD};
use super::replay::Replay;
use super::{Exit, stress, values};
use crate::run::Error;
use crate::stress::Campaign;
use serde_json::json;
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

/// Run self-checking programs, such as a built riscv-tests
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  rvwmo-emu suite --runs 20 riscv-tests/isa")]
pub struct Args {
    /// Programs that exit with 0 when they pass, or folders to search for them
    #[arg(required = true, value_name = "ELF|DIR")]
    programs: Vec<PathBuf>,
    /// How many seeds each program must pass
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = values::positive)]
    runs: u64,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    seed: u64,
    /// How many host threads run a program's seeds [default: one for each core]
    #[arg(long, short, value_name = "N", value_parser = stress::jobs())]
    jobs: Option<u16>,
    /// Print one JSON object instead of the report
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    guest: GuestArgs,
}

/// Why a program did not pass, and the command that shows it.
struct Verdict {
    reason: String,
    replay: String,
}

pub fn run(args: &Args) -> Exit {
    args.guest.enter()?;
    let mut programs = Vec::new();
    for path in &args.programs {
        let before = programs.len();
        match path.is_dir() {
            true => find_programs(path, &mut programs)?,
            false => programs.push(path.clone()),
        }
        if programs.len() == before {
            return Err(format!(
                "{}: there is no ELF executable in this folder",
                path.display()
            )
            .into());
        }
    }
    let (out, mut results) = (&mut output::report(), Vec::new());
    let (mut passed, mut failed) = (0, 0);
    for program in &programs {
        let Some(verdict) = judge(args, program)? else {
            break;
        };
        let name = program.display();
        match &verdict {
            Ok(()) => passed += 1,
            Err(_) => failed += 1,
        }
        match verdict {
            _ if args.json => results.push(json!({
                "program": name.to_string(),
                "passed": verdict.is_ok(),
                "reason": verdict.as_ref().err().map(|verdict| &verdict.reason),
                "replay": verdict.as_ref().err().map(|verdict| &verdict.replay),
            })),
            Ok(()) => writeln!(out, "{GOOD}PASS{GOOD:#} {name}")?,
            Err(Verdict { reason, replay }) => {
                writeln!(out, "{BAD}FAIL{BAD:#} {name}: {reason}")?;
                writeln!(out, "  replay: {replay}")?;
            }
        }
    }
    match args.json {
        true => writeln!(
            out,
            "{}",
            json!({ "passed": passed, "failed": failed, "programs": results })
        )?,
        false => writeln!(out, "{passed} passed, {failed} failed")?,
    }
    Ok(match failed {
        0 if passed < programs.len() => stress::INTERRUPTED_EXIT,
        _ => u8::from(failed != 0),
    })
}

/// `None` if the user interrupted it.
fn judge(args: &Args, program: &Path) -> Result<Option<Result<(), Verdict>>, Error> {
    let mut guest = args.guest.guest(program, &[], Runs::Many)?;
    let mut campaign = Campaign::new().first_seed(args.seed).runs(args.runs);
    if let Some(jobs) = args.jobs {
        campaign = campaign.jobs(usize::from(jobs));
    }
    let report = stress::run_with_progress(&campaign, &mut guest)?;
    let failure = report
        .failures
        .first()
        .map(|failure| (failure.seed, failure.reason.as_str()));
    let timeout = report
        .timeouts
        .first()
        .map(|&seed| (seed, "still running at --timeout"));
    Ok(match failure.or(timeout) {
        Some((seed, reason)) => Some(Err(Verdict {
            reason: format!("seed {seed}: {reason}"),
            replay: Replay::new(&args.guest, &guest).command("run", seed),
        })),
        None => (!report.interrupted).then_some(Ok(())),
    })
}

/// Adds the folder's ELF executables in the order of their names. Links to folders are not followed.
fn find_programs(folder: &Path, found: &mut Vec<PathBuf>) -> Result<(), Error> {
    let unreadable = |error| Error::new(format!("cannot read {}: {error}", folder.display()));
    let entries = folder
        .read_dir()
        .and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut paths: Vec<PathBuf> = entries
        .map_err(unreadable)?
        .iter()
        .map(|entry| entry.path())
        .collect();
    paths.sort();
    for path in paths {
        if path.is_dir() && !path.is_symlink() {
            find_programs(&path, found)?;
        } else if path.is_file() && is_executable_elf(&path) {
            found.push(path);
        }
    }
    Ok(())
}

/// Object files and listings lie beside the programs in a build folder.
fn is_executable_elf(path: &Path) -> bool {
    let mut header = [0; 17];
    let read = File::open(path).and_then(|mut file| file.read_exact(&mut header));
    read.is_ok() && header.starts_with(b"\x7fELF") && u16::from(header[16]) != object::elf::ET_REL.0
}
