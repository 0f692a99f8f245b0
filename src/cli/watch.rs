//! The options that watch runs: `--trace` and `--races`.

use super::output;
use super::replay::Replay;
use crate::causality::{RaceDetector, RaceReport, Suppressions};
use crate::machine::{Hooks, Platform};
use crate::run::{Failure, Guest};
use crate::stress::Campaign;
use crate::text;
use crate::trace::TraceWriter;
use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Watching one run")]
pub struct WatchArgs {
    /// Write each instruction, when each access took effect and which store each load read
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    pub races: RaceArgs,
    /// Exit with this code if the guest passes but has a race [default: 0 for one run, 1 for many]
    #[arg(long, value_name = "N", requires = "races")]
    pub race_exit_code: Option<u8>,
}

#[derive(Debug, clap::Args)]
pub struct RaceArgs {
    /// Report conflicting accesses that happens-before does not order, even if the run passes
    #[arg(long)]
    races: bool,
    /// Leave out the races that this file matches, with lines such as `race:ring.c:41`
    #[arg(long, value_name = "FILE", requires = "races")]
    suppressions: Option<PathBuf>,
}

impl RaceArgs {
    /// `None` unless races are wanted.
    fn suppressions(&self) -> Result<Option<Suppressions>, Box<dyn Error>> {
        let read = self
            .suppressions
            .as_deref()
            .map(Suppressions::read)
            .transpose()?;
        Ok(self.races.then(|| read.unwrap_or_default()))
    }

    pub fn watch(&self, campaign: Campaign) -> Result<Campaign, Box<dyn Error>> {
        Ok(self
            .suppressions()?
            .into_iter()
            .fold(campaign, Campaign::races))
    }

    /// The commands that replay and explain a campaign's failure. A race explains itself.
    pub fn commands(&self, replay: &Replay, failure: &Failure) -> (String, Option<String>) {
        if !failure.is_race {
            let [run, explain] = ["run", "explain"].map(|it| replay.command(it, failure.seed));
            return (run, Some(explain));
        }
        let replay = replay.with("--suppressions", self.suppressions.as_ref());
        let replay = replay
            .with_flag("--races")
            .with("--race-exit-code", Some("1"));
        (replay.command("run", failure.seed), None)
    }
}

/// The observers of one run.
pub struct Watch {
    trace: Option<TraceWriter>,
    races: Option<(RaceDetector, Suppressions)>,
}

impl WatchArgs {
    pub fn start(&self, guest: &Guest) -> Result<Watch, Box<dyn Error>> {
        let suppressions = self.races.suppressions()?;
        Ok(Watch {
            trace: self.trace.as_deref().map(TraceWriter::create).transpose()?,
            races: suppressions.map(|it| (RaceDetector::new(guest.elf.is_tso()), it)),
        })
    }

    /// The guest's own code, unless that is 0 and the user wants races to fail the command.
    pub fn exit_code(&self, own: u8, races: Option<&RaceReport>) -> u8 {
        let fails = own == 0 && races.is_some_and(RaceReport::has_races);
        self.race_exit_code.filter(|_| fails).unwrap_or(own)
    }
}

impl Watch {
    pub fn attach<'a>(&'a mut self, hooks: &mut Hooks<'a>) {
        hooks
            .observers
            .extend(self.trace.as_mut().map(|trace| trace as _));
        hooks.analyst = self.races.as_mut().map(|(races, _)| races as _);
    }

    /// Puts the trace in place and gives the races, however the run ended.
    pub fn finish(self, platform: &dyn Platform) -> Result<Option<RaceReport>, Box<dyn Error>> {
        self.trace.map(TraceWriter::close).transpose()?;
        Ok((self.races).map(|(races, suppressions)| races.report(platform, &suppressions)))
    }
}

/// Tells the races on standard error.
pub fn show(report: &RaceReport, seed: u64) {
    if !report.is_empty() {
        let _ = write!(io::stderr(), "{}", text::printable(&report.to_string()));
        output::note(format_args!("seed {seed}: {}", report.summary()));
    }
}
