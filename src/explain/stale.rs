//! A failure that comes from running overwritten instructions, and the flushes that mend it.

use super::lab::{Lab, Run, Stop};
use super::narrator::Code;
use super::report::{Explanation, Verification};
use super::{Case, Explainer, Extent, Found, Saved, Trial};
use crate::event::HartId;
use crate::isa::{Isa, decode, disassemble};
use crate::machine::StaleFetch;
use crate::run::Kind;
use serde::Serialize;

/// How many stores may be found to lack a flush.
const MAX_FLUSHES: usize = 8;

/// How many runs test the flushes, and at what cost, unless the user says.
const TEST: (u64, u64) = (1000, 4_000_000_000);

/// A store to code that no flush follows, and a fetch that missed it.
#[derive(Clone, Debug, Serialize)]
pub struct MissingFlush {
    pub hart: HartId,
    pub address: u64,
    pub old: String,
    pub new: String,
    pub writer: HartId,
    /// The store's.
    pub pc: u64,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub path: Option<String>,
    pub advice: String,
    #[serde(skip)]
    pub place: String,
}

impl MissingFlush {
    fn new(fetch: &StaleFetch, code: &Code, is_linux: bool) -> Self {
        let text = |bits| match decode(bits, Isa::ALL) {
            Some(inst) => disassemble(&inst, fetch.pc),
            None => format!("{bits:#010x}"),
        };
        let frames = code.frames(fetch.store.pc, &[]);
        let location = frames.into_iter().find_map(|it| it.location);
        let advice = match (is_linux, fetch.hart == fetch.store.hart) {
            (true, _) => {
                "call __builtin___clear_cache, which is riscv_flush_icache, after the code is written and before any \
                 thread is told of it"
                    .into()
            }
            (false, true) => "execute fence.i after the code is written".into(),
            (false, false) => format!("after the code is written, execute a fence, and then have hart {} execute fence.i", fetch.hart),
        };
        Self {
            hart: fetch.hart,
            address: fetch.pc,
            old: text(fetch.old),
            new: text(fetch.new),
            writer: fetch.store.hart,
            pc: fetch.store.pc,
            file: location.as_ref().map(|it| it.file_name()),
            line: location.as_ref().map(|it| it.line),
            path: location.as_ref().map(|it| it.file.display().to_string()),
            advice,
            place: code.place(fetch.store.pc),
        }
    }

    /// What happened, in a sentence.
    pub fn story(&self) -> String {
        let Self {
            hart,
            address,
            old,
            new,
            writer,
            place,
            ..
        } = self;
        format!(
            "Hart {hart} ran `{old}` at {address:#x}, where hart {writer} had stored `{new}` at {place}."
        )
    }
}

impl Explainer<'_> {
    /// `None` unless the run fetched stale code, and does not fail alike without that.
    pub(super) fn stale_code(&self, case: &Case, lab: &Lab) -> Result<Option<Found>, Stop> {
        let own = &case.own;
        let mut fetches: Vec<StaleFetch> = Vec::new();
        let mut run = own.clone();
        while run.fails_as(own.cause()) {
            let Some(&latest) = run
                .stale_fetches
                .last()
                .filter(|_| fetches.len() < MAX_FLUSHES)
            else {
                return Ok(None);
            };
            fetches.push(latest);
            let trial = Trial {
                checkpoint: None,
                ..own.trial.clone()
            };
            run = self.with_flushes(&fetches, |lab| lab.run(trial))?;
        }
        let verification = self.test_flushes(&mut fetches)?;
        let is_linux = matches!(self.guest.kind, Kind::Linux(_));
        let explanation = Explanation {
            needs_weak_memory: true,
            is_minimal: true,
            missing_flushes: (fetches
                .iter()
                .map(|it| MissingFlush::new(it, &case.code, is_linux)))
            .collect(),
            verification,
            ..case.showing(own)
        };
        Ok(Some((explanation, Saved::new(lab, own, &[])?)))
    }

    /// Runs other seeds, and adds a flush for each that fails on stale code too.
    fn test_flushes(&self, fetches: &mut Vec<StaleFetch>) -> Result<Verification, Stop> {
        let Extent { runs, time } = self.extent;
        let mut verification = Verification::default();
        loop {
            let failure = self.with_flushes(fetches, |lab| {
                if runs.is_none() && time.is_none() {
                    let search = lab.search(TEST, Trial::plain, Run::fails)?;
                    verification.runs = search.passes;
                    return Ok(search.hit);
                }
                let (report, failure) = lab.campaign(self.extent, None)?;
                (verification.runs, verification.is_interrupted) =
                    (report.runs, report.interrupted);
                Ok(failure)
            })?;
            let Some(run) = failure else {
                return Ok(verification);
            };
            match run
                .stale_fetches
                .last()
                .filter(|_| fetches.len() < MAX_FLUSHES)
            {
                Some(&fetch) => fetches.push(fetch),
                None => {
                    verification.trouble = Some(format!(
                        "seed {} still fails: {}",
                        run.trial.seed,
                        run.reason()
                    ));
                    return Ok(verification);
                }
            }
        }
    }

    /// Works in a lab where the stores that caused these fetches are flushed at once.
    fn with_flushes<T>(
        &self,
        fetches: &[StaleFetch],
        work: impl FnOnce(&mut Lab) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let mut guest = self.guest.clone();
        guest.settings.flushed_stores = fetches.iter().map(|it| it.store.pc).collect();
        work(&mut Lab::new(
            &guest,
            self.expected_output,
            self.jobs,
            self.stop,
        )?)
    }
}
