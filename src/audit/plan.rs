//! The order of an audit's searches, and how they share its time.
//!
//! The program first runs as it is, to see that it passes and which orderings it reaches. Then each
//! removal gets a short search, which is enough for most that matter. The others share what is left.

use super::code::{Code, Ordering, Part};
use super::{Finding, Line, Report, WeakenSpec, lines};
use crate::machine::{End, Hooks, Probes};
use crate::run::{Error, Failure, Guest, Judgement, Runner};
use crate::stress::{self, Campaign};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// With no `time`, what each search gets at most.
const DEFAULT_TIME: Duration = Duration::from_secs(20);
const DEFAULT_RUNS: u64 = 1000;

/// The short search gets this fraction of a removal's share.
const SHORT: f64 = 0.125;

/// A search with nothing taken away gets at most one share in this many.
const LEAST_SHARES: usize = 12;

/// Probes slow hot code down, so they all stay in for only this many runs.
const RUNS_WITH_ALL_PROBES: u64 = 2;

/// What to audit, and for how long.
#[derive(Debug)]
pub struct Audit {
    /// The jobs and expected output of each search.
    pub campaign: Campaign,
    pub first_seed: u64,
    /// For each removal.
    pub runs: Option<u64>,
    /// For all together.
    pub time: Option<Duration>,
    /// Patterns for the files and functions to audit, or none for the program's own.
    pub only: Vec<String>,
}

/// What an audit is doing.
pub struct Progress<'a> {
    /// What has been taken away.
    pub removal: Option<&'a WeakenSpec>,
    /// How many lines have their last verdict, and how many there are.
    pub done: usize,
    pub total: usize,
}

impl Audit {
    /// Audits until it is done or `interrupt` is set.
    pub fn run(
        &self,
        guest: &Guest,
        interrupt: &AtomicBool,
        progress: &dyn Fn(Progress),
    ) -> Result<Report, Error> {
        let started = Instant::now();
        let code = Code::of(guest, false)?;
        let (mut lines, left_out) = lines::find(&code, guest, &self.only);
        let mut auditor = Auditor {
            audit: self,
            guest,
            code,
            interrupt,
            progress,
            started,
            counts: (0, lines.len()),
            report: Report::default(),
        };
        auditor.audit(&mut lines)?;
        if auditor.report.failure.is_some() {
            lines.clear();
        }
        Ok(Report {
            lines,
            left_out: left_out + auditor.report.left_out,
            interrupted: interrupt.load(Relaxed),
            elapsed: started.elapsed(),
            ..auditor.report
        })
    }
}

struct Auditor<'a> {
    audit: &'a Audit,
    guest: &'a Guest,
    code: Code,
    interrupt: &'a AtomicBool,
    progress: &'a dyn Fn(Progress),
    started: Instant,
    /// Those of [`Progress`].
    counts: (usize, usize),
    report: Report,
}

impl Auditor<'_> {
    fn audit(&mut self, lines: &mut Vec<Line>) -> Result<(), Error> {
        let share = self.preliminary_share(lines.len());
        let plain = self.search(self.guest, None, (0, self.max_runs()), share, &|| false)?;
        self.report.runs = ended(&plain);
        self.report.is_single_threaded = self.report.runs != 0 && !plain.shares_memory;
        self.report.failure = plain
            .failures
            .first()
            .map(|it| (it.clone(), plain.hang_limit));
        if self.is_over() {
            return Ok(());
        }
        let share = self.preliminary_share(lines.len());
        self.probe(lines, share)?;
        self.report.left_out += lines::drop_linked_in(lines);
        self.counts.1 = lines.len();
        let mut open: Vec<_> = lines
            .iter_mut()
            .filter(|it| it.has_run != Some(false))
            .collect();
        self.counts.0 = self.counts.1 - open.len();
        // A lone removal has no time to pass on.
        for fraction in [SHORT, 1.0].into_iter().skip((open.len() == 1).into()) {
            for index in 0..open.len() {
                let sharers = open[index..].iter().map(|it| self.open_searches(it)).sum();
                let was_open = self.open_searches(open[index]) != 0;
                self.try_line(open[index], sharers, fraction)?;
                let is_done = fraction == 1.0 || self.open_searches(open[index]) == 0;
                self.counts.0 += usize::from(was_open && is_done);
            }
        }
        Ok(())
    }

    /// `sharers` searches, this line's among them, are still to come in this round.
    fn try_line(&mut self, line: &mut Line, sharers: usize, fraction: f64) -> Result<(), Error> {
        let time = self.share(sharers).mul_f64(fraction);
        self.try_removal(&mut line.whole, &line.orderings, time)?;
        if line.whole.failure.is_some() && line.parts.is_empty() {
            line.parts = separate_parts(line);
        }
        let open_parts = line.parts.iter().filter(|it| self.is_open(it)).count();
        let time = time.min(
            self.share(sharers + open_parts.saturating_sub(1))
                .mul_f64(fraction),
        );
        (line.parts.iter_mut()).try_for_each(|part| self.try_removal(part, &line.orderings, time))
    }

    fn try_removal(
        &mut self,
        finding: &mut Finding,
        orderings: &[Ordering],
        time: Duration,
    ) -> Result<(), Error> {
        if self.is_over() || !self.is_open(finding) || time.is_zero() {
            return Ok(());
        }
        let change = |it: &Ordering| Some((*it, it.without(finding.spec.part)?));
        let changes: Vec<_> = orderings.iter().filter_map(change).collect();
        let weakened = self.code.patch(self.guest, &changes)?;
        let seeds = (finding.runs, self.max_runs().map(|it| it - finding.runs));
        let report = self.search(&weakened, Some(&finding.spec), seeds, time, &|| false)?;
        finding.runs += ended(&report);
        finding.elapsed += report.elapsed;
        finding.hang_limit = report.hang_limit;
        finding.failure = report.failures.into_iter().next();
        if let Some(failure) = &mut finding.failure {
            let steps = failure.outcome.take().map(|it| it.stats.instructions);
            self.run_unchanged(failure, steps, report.hang_limit)?;
        }
        Ok(())
    }

    /// A rare bug of the program's own must not be blamed on a removal. A `nop` takes a fence's
    /// place, so the same choices give much the same run, in which such a bug shows again.
    fn run_unchanged(
        &mut self,
        failure: &Failure,
        steps: Option<u64>,
        hang_limit: Option<u64>,
    ) -> Result<(), Error> {
        let mut guest = self.guest.clone();
        let settings = &mut guest.settings;
        settings.max_steps = settings.max_steps.or(hang_limit);
        settings.cut = settings.cut.or(steps.map(|it| it.saturating_mul(2)));
        settings.timeout = settings.timeout.or(Some(self.share(1)));
        let mut runner = Runner::new(&guest)?;
        let mut hooks = Hooks {
            stop: Some(self.interrupt),
            ..Hooks::default()
        };
        let seed = failure.seed;
        let Ok(script) = (failure.script.clone()).map_or_else(|| runner.script(seed, &hooks), Ok)
        else {
            return Ok(());
        };
        let ended = runner.enter(&script, None, &mut hooks).err();
        let end = ended.unwrap_or_else(|| runner.finish(&mut hooks));
        if let Judgement::Failed(failure) = runner.judge(seed, &end, None)?
            && end != End::StepLimit
        {
            self.report.failure = Some((*failure, None));
        }
        Ok(())
    }

    /// Finds out which lines run.
    fn probe(&self, lines: &mut [Line], time: Duration) -> Result<(), Error> {
        let all: usize = lines.iter().map(|it| it.orderings.len()).sum();
        if all > Probes::MAX {
            let (program, most) = (self.guest.elf.path().display(), Probes::MAX);
            return Err(Error::new(format!(
                "{program}: it has {all} orderings, and an audit takes {most}; choose some with --only"
            )));
        }
        let (deadline, mut has_ended) = (Instant::now() + time, false);
        for (runs, fraction) in [(Some(RUNS_WITH_ALL_PROBES), SHORT), (self.max_runs(), 1.0)] {
            let mut unseen: Vec<_> = lines.iter_mut().filter(|it| it.has_run.is_none()).collect();
            let mut changes = Vec::new();
            let mut numbers = Vec::new();
            for line in &unseen {
                let first = changes.len();
                changes.extend(
                    (first..)
                        .zip(&line.orderings)
                        .map(|(n, it)| (*it, Probes::encoding(n))),
                );
                numbers.push(first..changes.len());
            }
            let probes = Arc::new(Probes::new(changes.iter().map(|(it, _)| it.inst)));
            let has_run = |line: usize| numbers[line].clone().any(|it| probes.has_run(it));
            let all_have_run = || (0..numbers.len()).all(has_run);
            if all_have_run() || time.is_zero() {
                break;
            }
            let mut probed = self.code.patch(self.guest, &changes)?;
            probed.settings.probes = Some(probes.clone());
            let time = deadline.saturating_duration_since(Instant::now());
            let report = self.search(
                &probed,
                None,
                (0, runs),
                time.mul_f64(fraction),
                &all_have_run,
            )?;
            has_ended |= report.passed() != 0;
            for (index, line) in unseen.iter_mut().enumerate() {
                line.has_run = has_run(index).then_some(true);
            }
        }
        // Until a run has ended, code that it did not reach may belong to a later phase.
        for line in lines.iter_mut().filter(|_| has_ended) {
            line.has_run.get_or_insert(false);
        }
        Ok(())
    }

    /// One campaign, which skips some seeds and takes at most so many more.
    fn search(
        &self,
        guest: &Guest,
        removal: Option<&WeakenSpec>,
        (skipped, runs): (u64, Option<u64>),
        time: Duration,
        is_enough: &dyn Fn() -> bool,
    ) -> Result<stress::Report, Error> {
        let first_seed = self.audit.first_seed.wrapping_add(skipped);
        let mut campaign = self
            .audit
            .campaign
            .clone()
            .first_seed(first_seed)
            .time(time);
        if let Some(runs) = runs {
            campaign = campaign.runs(runs);
        }
        let (stop, (done, total)) = (AtomicBool::new(false), self.counts);
        campaign.run_watched(guest, &stop, |_| {
            (self.progress)(Progress {
                removal,
                done,
                total,
            });
            stop.store(self.interrupt.load(Relaxed) || is_enough(), Relaxed);
        })
    }

    /// The time for a search with nothing taken away: a removal's, but never much of the whole.
    fn preliminary_share(&self, lines: usize) -> Duration {
        self.share((lines + 1).max(LEAST_SHARES))
    }

    /// The time for one of this many searches.
    fn share(&self, searches: usize) -> Duration {
        let left = |time: Duration| time.saturating_sub(self.started.elapsed());
        (self.audit.time).map_or(DEFAULT_TIME, |time| {
            left(time).div_f64(searches.max(1) as f64)
        })
    }

    fn max_runs(&self) -> Option<u64> {
        (self.audit.runs).or(self.audit.time.is_none().then_some(DEFAULT_RUNS))
    }

    fn is_open(&self, finding: &Finding) -> bool {
        finding.failure.is_none() && self.max_runs().is_none_or(|most| finding.runs < most)
    }

    fn open_searches(&self, line: &Line) -> usize {
        let all = line.parts.iter().chain([&line.whole]);
        all.filter(|it| self.is_open(it)).count()
    }

    fn is_over(&self) -> bool {
        self.report.failure.is_some() || self.interrupt.load(Relaxed)
    }
}

fn ended(report: &stress::Report) -> u64 {
    report.passed() + report.failures.len() as u64
}

/// A removal for each kind of ordering on the line, if it has more than one.
fn separate_parts(line: &Line) -> Vec<Finding> {
    let mut parts: Vec<Part> = Vec::new();
    for part in line.orderings.iter().flat_map(Ordering::parts) {
        if !parts.contains(&part) {
            parts.push(part);
        }
    }
    let finding = |&part| {
        let target = line.whole.spec.target.clone();
        Finding::new(WeakenSpec {
            target,
            part: Some(part),
        })
    };
    parts
        .iter()
        .filter(|_| parts.len() > 1)
        .map(finding)
        .collect()
}
