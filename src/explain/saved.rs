//! The file of `--save` and `--replay`: a shrunk run, with all that decides it.
//!
//! The file is JSON. Its exact run depends on the scheduler, which may change, so it also holds the
//! reordered instructions and the failure. From those a later version can find the bug again.

use super::aim::Aim;
use super::lab::{Failure, Lab, Run, Stop};
use super::trial::{Horizon, Permits, Sites, Trial};
use crate::bare::{Arrival, DriveSpec, ExtraImage, Keyboard};
use crate::devices::Writes;
use crate::event::{MAX_HARTS, Model};
use crate::isa::FenceSet;
use crate::linux::Input;
use crate::machine::{Cues, End, InjectedFence};
use crate::run::{Error, Guest, Kind};
use crate::text;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

const FORMAT: &str = "rvwmo-emu replay";
const VERSION: u64 = 1;
const MAX_FILE_SIZE: u64 = 2 << 30;

/// What a saved directive may ask for.
const MAX_PATIENCE: u64 = 1 << 48;
const MAX_TARGETS: usize = 64;

/// How many seeds, at what cost, look for a failure that the saved run no longer gives.
const SEARCH_RUNS: u64 = 4000;
const SEARCH_BUDGET: u64 = 8_000_000_000;

#[derive(Debug, thiserror::Error)]
enum SavedError {
    #[error("it is not a file that `explain --save` wrote")]
    Foreign,
    #[error("it has format version {0}, and this rvwmo-emu reads only up to {VERSION}")]
    Newer(u64),
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("it was saved from another binary: {path} has SHA-256 {found}, not {saved}")]
    OtherBinary {
        path: String,
        found: String,
        saved: String,
    },
}

/// Text if it can be, so that the file can be read.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Bytes {
    Text(String),
    Raw(Vec<u8>),
}

impl Bytes {
    fn new(bytes: &[u8]) -> Self {
        String::from_utf8(bytes.into()).map_or_else(|raw| Self::Raw(raw.into_bytes()), Self::Text)
    }

    fn of(text: impl AsRef<OsStr>) -> Self {
        Self::new(text.as_ref().as_bytes())
    }

    fn get(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Raw(bytes) => bytes,
        }
    }

    fn to<T: From<OsString>>(&self) -> T {
        OsString::from_vec(self.get().into()).into()
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Binary {
    path: Bytes,
    sha256: String,
}

impl Binary {
    fn new(path: &Path, contents: &[u8]) -> Self {
        let digest = Sha256::digest(contents);
        Self {
            path: Bytes::of(std::path::absolute(path).as_deref().unwrap_or(path)),
            sha256: digest.iter().map(|byte| format!("{byte:02x}")).collect(),
        }
    }

    fn open(path: &Path) -> Result<Self, Error> {
        Ok(Self::new(path, &read(path)?))
    }

    fn expect(&self, found: Self) -> Result<(), SavedError> {
        (found.sha256 == self.sha256)
            .then_some(())
            .ok_or(SavedError::OtherBinary {
                path: found.path.to::<PathBuf>().display().to_string(),
                found: found.sha256,
                saved: self.sha256.clone(),
            })
    }
}

/// A file that the guest has already been booted with, or that a replay file names.
fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let contents = match path.is_file() {
        true => std::fs::read(path),
        false => Err(std::io::Error::other("there is no such regular file")),
    };
    contents.map_err(|error| Error::new(format!("cannot read {}: {error}", path.display())))
}

#[derive(Debug, Serialize, Deserialize)]
struct Options {
    harts: usize,
    model: Model,
    isa: String,
    strict: bool,
    nmca_no_rule3: bool,
    nmca_amo_bypass: bool,
    #[serde(default)]
    stale_fetch: bool,
    memory: u64,
    max_steps: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    clock_rate: Option<crate::machine::ClockRate>,
    fences: Vec<Fence>,
    #[serde(default)]
    cues: Cues,
}

#[derive(Debug, Serialize, Deserialize)]
struct Fence {
    pc: u64,
    after: bool,
    predecessors: String,
    successors: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Surroundings {
    Bare {
        images: Vec<(Binary, Option<u64>)>,
        kernel: Option<Binary>,
        #[serde(default)]
        boot: Box<Boot>,
    },
    Linux {
        arguments: Vec<Bytes>,
        environment: Vec<Bytes>,
        directory: Bytes,
        sysroot: Option<Bytes>,
        trust: Vec<String>,
    },
}

/// What a board gives its kernel.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Boot {
    is_bios: bool,
    initrd: Option<Binary>,
    append: Option<String>,
    dtb: Option<Binary>,
    drives: Vec<(Binary, Writes)>,
    keys: Option<Vec<Arrival>>,
    symbols: Vec<(Bytes, Option<u64>)>,
    search_in: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    format: String,
    version: u64,
    written_by: String,
    program: Binary,
    options: Options,
    surroundings: Surroundings,
    input: Bytes,
    expected_output: Option<Bytes>,
    run: Trial,
    failure: Failure,
    overtaken_sites: Sites,
    provoked_sites: Sites,
}

impl Saved {
    pub(super) fn new(lab: &Lab, run: &Run, aims: &[Aim]) -> Result<Self, Error> {
        let (conditions, guest) = (&lab.conditions, lab.conditions.guest);
        let (surroundings, memory, input) = describe(&guest.kind)?;
        let fence = |fence: &InjectedFence| Fence {
            pc: fence.pc,
            after: fence.after,
            predecessors: fence.predecessors.to_string(),
            successors: fence.successors.to_string(),
        };
        let settings = &guest.settings;
        Ok(Self {
            format: FORMAT.into(),
            version: VERSION,
            written_by: env!("CARGO_PKG_VERSION").into(),
            program: Binary::new(guest.elf.path(), guest.elf.bytes()),
            options: Options {
                harts: settings.harts,
                model: settings.model,
                isa: settings.isa.to_string(),
                strict: settings.strict,
                clock_rate: settings.clock_rate,
                nmca_no_rule3: settings.nmca_no_rule3,
                nmca_amo_bypass: settings.nmca_amo_bypass,
                stale_fetch: !settings.coherent_fetch,
                memory,
                max_steps: (run.end == End::StepLimit).then_some(run.instructions),
                fences: conditions.fences.iter().map(fence).collect(),
                cues: guest.cues.clone(),
            },
            surroundings,
            input: Bytes::new(&input),
            expected_output: conditions.expected_output.map(Bytes::new),
            run: Trial {
                checkpoint: None,
                horizon: Horizon::None,
                ..run.trial.clone()
            },
            failure: run.failure.clone().unwrap_or_default(),
            overtaken_sites: aims.iter().flat_map(|it| it.overtaken.clone()).collect(),
            provoked_sites: aims.iter().flat_map(|it| it.provoked.clone()).collect(),
        })
    }

    /// The file's text. It may hold secrets from the environment.
    pub fn json(&self) -> String {
        serde_json::to_string_pretty(self).expect("all keys are strings") + "\n"
    }

    pub fn read(path: &Path) -> Result<Self, Error> {
        let text = text::read(path, MAX_FILE_SIZE).map_err(Error::new)?;
        Self::parse(&text).map_err(|error| refusal(path, error))
    }

    fn parse(text: &str) -> Result<Self, SavedError> {
        #[derive(Deserialize)]
        struct Header {
            format: String,
            version: u64,
        }
        let damaged = |error: serde_json::Error| SavedError::Damaged(error.to_string());
        match serde_json::from_str::<Header>(text) {
            Ok(Header { format, .. }) if format != FORMAT => Err(SavedError::Foreign),
            Ok(Header { version, .. }) if version > VERSION => Err(SavedError::Newer(version)),
            Err(_) if !text.contains(FORMAT) => Err(SavedError::Foreign),
            _ => serde_json::from_str(text).map_err(damaged),
        }
        .and_then(|saved: Self| {
            let mut directives = saved.run.script.iter().flat_map(|it| &it.directives);
            match directives.all(|it| {
                it.patience.max(it.freeze) <= MAX_PATIENCE && it.targets.len() <= MAX_TARGETS
            }) {
                true => Ok(saved),
                false => Err(SavedError::Damaged("bad directive".into())),
            }
        })
    }

    pub fn program(&self) -> PathBuf {
        self.program.path.to()
    }

    /// Whether the program is firmware, which may be a raw file.
    pub fn is_bios(&self) -> bool {
        matches!(&self.surroundings, Surroundings::Bare { boot, .. } if boot.is_bios)
    }

    pub fn expected_output(&self) -> Option<&[u8]> {
        self.expected_output.as_ref().map(Bytes::get)
    }

    /// Gives the guest the saved options and surroundings. It keeps a sysroot and fences of its
    /// own, and its directory if the saved one is gone.
    pub fn apply(&self, path: &Path, guest: &mut Guest) -> Result<(), Error> {
        let found = Binary::new(guest.elf.path(), guest.elf.bytes());
        let applied = self
            .program
            .expect(found)
            .and_then(|()| self.options.apply(guest));
        applied.map_err(|error| refusal(path, error))?;
        match (&mut guest.kind, &self.surroundings) {
            (
                Kind::Bare(options),
                Surroundings::Bare {
                    images,
                    kernel,
                    boot,
                },
            ) => {
                let checked = |saved: &Binary| -> Result<PathBuf, Error> {
                    let file: PathBuf = saved.path.to();
                    saved
                        .expect(Binary::open(&file)?)
                        .map_err(|it| refusal(path, it))?;
                    Ok(file)
                };
                let image = |&(ref saved, address): &(Binary, _)| {
                    checked(saved).map(|path| ExtraImage { path, address })
                };
                options.ram_size = self.options.memory;
                options.images = images.iter().map(image).collect::<Result<_, _>>()?;
                options.kernel = kernel.as_ref().map(checked).transpose()?;
                options.initrd = boot.initrd.as_ref().map(checked).transpose()?;
                options.dtb = boot.dtb.as_ref().map(checked).transpose()?;
                options.append.clone_from(&boot.append);
                let drive = |&(ref saved, writes): &(Binary, _)| {
                    checked(saved).map(|path| DriveSpec { path, writes })
                };
                options.drives = boot.drives.iter().map(drive).collect::<Result<_, _>>()?;
                options.drives.iter_mut().for_each(DriveSpec::overlay);
                options.keyboard = boot.keys.clone().map(|it| Keyboard::recorded(it).into());
                options.search_in.clone_from(&boot.search_in);
                // Only those patterns need them.
                let symbols = boot.symbols.iter().map(|(path, address)| ExtraImage {
                    path: path.to(),
                    address: *address,
                });
                if options.symbols.is_empty() {
                    options.symbols = symbols.filter(|it| it.path.is_file()).collect();
                }
                options.input = self.input.get().into();
            }
            (
                Kind::Linux(options),
                Surroundings::Linux {
                    arguments,
                    environment,
                    directory,
                    sysroot,
                    trust,
                },
            ) => {
                options.memory = self.options.memory;
                options.arguments = arguments.iter().map(Bytes::to).collect();
                options.environment = environment.iter().map(Bytes::to).collect();
                if directory.to::<PathBuf>().is_dir() {
                    options.directory = directory.to();
                }
                options.sysroot = options.sysroot.take().or(sysroot.as_ref().map(Bytes::to));
                options.trust.clone_from(trust);
                (options.overlay, options.input) = (true, Input::fixed(self.input.get().into()));
            }
            _ => {
                return Err(refusal(
                    path,
                    SavedError::Damaged("wrong kind of guest".into()),
                ));
            }
        }
        Ok(())
    }

    pub fn trial(&self) -> &Trial {
        &self.run
    }

    /// The saved trial if it still fails as it did, or else another that does, if one is found.
    /// With it comes whether it is another.
    pub fn revive(&self, guest: &Guest, jobs: usize) -> Result<Option<(Trial, bool)>, Error> {
        let mut guest = guest.clone().check(false).on_linux(|it| it.strace = false);
        guest.settings.capture = true;
        let trial = |turn| {
            let permits = match turn % 2 {
                _ if turn == 0 => return self.run.clone(),
                _ if self.overtaken_sites.is_empty() => Permits::NONE,
                0 => Permits::ALL,
                _ => Permits::at(Some(self.overtaken_sites.clone())),
            };
            (Trial::plain(turn).with(permits)).provoking(&self.provoked_sites)
        };
        let never = AtomicBool::new(false);
        let mut lab = Lab::new(&guest, self.expected_output(), jobs, &never)?;
        // Versions word a failure's message differently, but not how its run ended.
        let ending = |cause: &str| {
            cause
                .split(':')
                .next()
                .and_then(|it| it.split(" in ").next())
                .map(str::to_owned)
        };
        let fails =
            |run: &Run| run.failure.is_some() && ending(run.cause()) == ending(&self.failure.cause);
        match lab.search((SEARCH_RUNS, SEARCH_BUDGET), trial, fails) {
            Ok(search) => Ok(search
                .hit
                .map(|_| (trial(search.misses), search.misses != 0))),
            Err(Stop::Interrupted) => Ok(None),
            Err(Stop::Error(error)) => Err(error),
        }
    }
}

impl Options {
    fn apply(&self, guest: &mut Guest) -> Result<(), SavedError> {
        let damaged = |what: &str| SavedError::Damaged(format!("bad {what}"));
        let settings = &mut guest.settings;
        let harts = Some(self.harts).filter(|harts| (1..=MAX_HARTS).contains(harts));
        settings.harts = harts.ok_or_else(|| damaged("number of harts"))?;
        settings.isa = self.isa.parse().map_err(|_| damaged("instruction set"))?;
        (settings.model, settings.strict) = (self.model, self.strict);
        settings.coherent_fetch = !self.stale_fetch;
        settings.nmca_no_rule3 = self.nmca_no_rule3;
        settings.nmca_amo_bypass = self.nmca_amo_bypass;
        settings.clock_rate = self.clock_rate.or(settings.clock_rate);
        settings.max_steps = self.max_steps.or(settings.max_steps);
        guest.cues.clone_from(&self.cues);
        for fence in &self.fences {
            let set = |text| FenceSet::parse(text).ok_or_else(|| damaged("fence"));
            guest.fences.push(InjectedFence {
                pc: fence.pc,
                after: fence.after,
                predecessors: set(&fence.predecessors)?,
                successors: set(&fence.successors)?,
            });
        }
        Ok(())
    }
}

/// What stands around the harts, with the size of memory and the input.
fn describe(kind: &Kind) -> Result<(Surroundings, u64, Vec<u8>), Error> {
    Ok(match kind {
        Kind::Bare(options) => {
            let image = |it: &ExtraImage| Ok((Binary::open(&it.path)?, it.address));
            let board = Surroundings::Bare {
                images: options
                    .images
                    .iter()
                    .map(image)
                    .collect::<Result<_, Error>>()?,
                kernel: options.kernel.as_deref().map(Binary::open).transpose()?,
                boot: Box::new(Boot {
                    is_bios: options.is_bios,
                    initrd: options.initrd.as_deref().map(Binary::open).transpose()?,
                    append: options.append.clone(),
                    search_in: options.search_in.clone(),
                    drives: (options.drives.iter())
                        .map(|it| Ok((Binary::open(&it.path)?, it.writes)))
                        .collect::<Result<_, Error>>()?,
                    keys: options.keyboard.as_ref().map(|it| it.arrivals()),
                    symbols: (options.symbols.iter())
                        .map(|it| (Binary::new(&it.path, &[]).path, it.address))
                        .collect(),
                    dtb: options.dtb.as_deref().map(Binary::open).transpose()?,
                }),
            };
            (board, options.ram_size, options.input.to_vec())
        }
        Kind::Linux(options) => {
            let absolute = |path: &PathBuf| Bytes::of(options.directory.join(path));
            let process = Surroundings::Linux {
                arguments: options.arguments.iter().map(Bytes::of).collect(),
                environment: options.environment.iter().map(Bytes::of).collect(),
                directory: Bytes::of(&options.directory),
                sysroot: options.sysroot.as_ref().map(absolute),
                trust: options.trust.clone(),
            };
            (process, options.memory, options.input.kept())
        }
    })
}

fn refusal(path: &Path, error: SavedError) -> Error {
    Error::new(format!("cannot replay {}: {error}", path.display()))
}
