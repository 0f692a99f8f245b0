//! `rvwmo-emu suite`.

use super::guest::{GuestArgs, Runs};
use super::output::{self, BAD, GOOD, UNSURE};
use super::replay::Replay;
use super::{Exit, interrupt, stress, values};
use crate::run::Error;
use crate::stress::{Campaign, Verdict};
use serde_json::json;
use std::fs::File;
use std::io::{self, Read, Write};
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

/// How one program did.
#[derive(serde::Serialize)]
struct Entry {
    program: String,
    verdict: Verdict,
    passed: bool,
    /// Why it did not pass.
    reason: Option<String>,
    /// The command that shows its failure.
    replay: Option<String>,
    /// How many of its runs ended at `--cut`.
    cut: u64,
}

impl Entry {
    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let (name, reason) = (&self.program, self.reason.as_deref().unwrap_or_default());
        match self.verdict {
            Verdict::Passed if self.cut == 0 => writeln!(out, "{GOOD}PASS{GOOD:#} {name}"),
            Verdict::Passed => writeln!(
                out,
                "{GOOD}PASS{GOOD:#} {name}, up to --cut: its later checks never ran"
            ),
            Verdict::Failed => writeln!(out, "{BAD}FAIL{BAD:#} {name}: {reason}"),
            Verdict::Inconclusive => {
                writeln!(out, "{UNSURE}INCONCLUSIVE{UNSURE:#} {name}: {reason}")
            }
        }?;
        (self.replay.iter()).try_for_each(|replay| writeln!(out, "  replay: {replay}"))
    }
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
    let (out, mut entries) = (&mut output::report(), Vec::new());
    for program in &programs {
        let Some(entry) = judge(args, program)? else {
            break;
        };
        if !args.json {
            entry.print(out)?;
        }
        entries.push(entry);
    }
    let count = |verdict| entries.iter().filter(|it| it.verdict == verdict).count();
    let [passed, failed, inconclusive] =
        [Verdict::Passed, Verdict::Failed, Verdict::Inconclusive].map(count);
    let left = programs.len() - entries.len();
    if args.json {
        let summary = json!({
            "passed": passed,
            "failed": failed,
            "inconclusive": inconclusive,
            "interrupted": left != 0,
            "programs": entries,
        });
        output::json(&summary)?;
    } else {
        if left != 0 {
            writeln!(
                out,
                "interrupted, with {} left",
                output::counted(left as u64, "program")
            )?;
        }
        if inconclusive != 0 {
            writeln!(out, "{inconclusive} inconclusive")?;
        }
        writeln!(out, "{passed} passed, {failed} failed")?;
    }
    Ok(match (failed, left, inconclusive) {
        (1.., _, _) => 1,
        (_, 1.., _) => interrupt::exit_code(),
        (_, _, 1..) => stress::INCONCLUSIVE_EXIT,
        _ => 0,
    })
}

/// `None` if the user interrupted it.
fn judge(args: &Args, program: &Path) -> Result<Option<Entry>, Error> {
    let mut guest = args.guest.guest(program, &[], Runs::Many)?;
    let mut campaign = Campaign::new().first_seed(args.seed).runs(args.runs);
    if let Some(jobs) = args.jobs {
        campaign = campaign.jobs(usize::from(jobs));
    }
    let report = stress::run_with_progress(&campaign, &mut guest)?;
    let (verdict, failure) = (report.verdict(), report.failures.first());
    if report.interrupted && failure.is_none() {
        return Ok(None);
    }
    stress::warn_of_timeouts(&report);
    Ok(Some(Entry {
        program: program.display().to_string(),
        verdict,
        passed: verdict == Verdict::Passed,
        reason: match failure {
            Some(failure) => Some(format!("seed {}: {}", failure.seed, failure.reason)),
            None => (verdict == Verdict::Inconclusive).then(|| report.why_inconclusive()),
        },
        replay: failure.map(|it| Replay::new(&args.guest, &guest).command("run", it.seed)),
        cut: report.cut,
    }))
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
