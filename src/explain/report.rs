//! What `explain` found, and its JSON form.

use super::cycle::Bond;
use super::fix::{Fault, Fix};
use super::patch::Patch;
use super::stale::MissingFlush;
use crate::causality::Missing;
use crate::event::HartId;
use crate::source::{Language, short_name};
use crate::trace::Node;
use serde::Serialize;
use serde_json::{Value, json};

/// An access, as its author knows it.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Sighting {
    pub kind: &'static str,
    pub pc: u64,
    pub address: u64,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub path: Option<String>,
    pub function: Option<String>,
    /// The lines that led here, the innermost first.
    pub callers: Vec<String>,
    pub symbol: String,
    pub variable: Option<String>,
    /// The line of a system header or of the language's library at which an atomic one is written.
    pub library: Option<String>,
    /// Only if the guest has more than one.
    pub process: Option<Process>,
    pub instruction: String,
    pub hart: HartId,
    pub thread: u32,
    pub size: u8,
    pub read: Option<u64>,
    pub written: Option<u64>,
    #[serde(skip)]
    pub language: Option<Language>,
    /// Enough of `path` to tell it from the program's other files.
    #[serde(skip)]
    pub short_path: Option<String>,
    /// Also true of a swap whose result is unused, which is GCC's atomic store.
    #[serde(skip)]
    pub is_store: bool,
    /// Its place in program order, and its name within a scene.
    #[serde(skip)]
    pub order: Node,
    #[serde(skip)]
    pub excerpt: Vec<(u32, String)>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Process {
    pub id: u32,
    pub program: String,
}

impl Sighting {
    /// `hart 1`, or `device`.
    pub fn agent(&self) -> String {
        match self.thread {
            crate::trace::Access::DEVICE => "device".into(),
            _ => format!("hart {}", self.hart),
        }
    }

    /// `hart 1`, or `hart 1, in process 7 (ring)`.
    pub fn actor(&self) -> String {
        match &self.process {
            Some(Process { id, program }) => {
                format!("hart {}, in process {id} ({program})", self.hart)
            }
            None => self.agent(),
        }
    }

    /// `ring.c:41`, or else a symbol or an address.
    pub fn line(&self) -> String {
        match self.short_path.as_ref().zip(self.line) {
            Some((file, line)) => format!("{file}:{line}"),
            None => self.symbol.clone(),
        }
    }

    /// `ring.c:41 in push`, or as much of that as is known.
    pub fn place(&self) -> String {
        match (&self.library, &self.function) {
            _ if self.line.is_none() => self.line(),
            (Some(library), _) => format!("{library}, from {}", self.line()),
            (None, Some(function)) => format!("{} in {}", self.line(), short_name(function)),
            (None, None) => self.line(),
        }
    }

    pub fn object(&self) -> String {
        (self.variable.clone()).unwrap_or_else(|| format!("[{:#x}]", self.address))
    }

    pub fn noun(&self) -> &'static str {
        match self.kind {
            _ if self.is_store => "store",
            "amo" => "update",
            kind => kind,
        }
    }

    /// `store head = 5`.
    pub fn deed(&self) -> String {
        let values = [self.read, self.written].into_iter().flatten();
        let values: Vec<_> = values.map(|value| number(value, self.size)).collect();
        match values.is_empty() {
            true => format!(
                "{} {} (still pending at the end)",
                self.noun(),
                self.object()
            ),
            false => format!(
                "{} {} = {}",
                self.noun(),
                self.object(),
                values.join(" -> ")
            ),
        }
    }

    /// Its own line of source.
    pub fn source(&self) -> Option<&(u32, String)> {
        self.excerpt.iter().find(|it| Some(it.0) == self.line)
    }
}

/// In decimal if it is small as a signed number of this size.
fn number(value: u64, size: u8) -> String {
    let unused = 64 - 8 * u32::from(size.clamp(1, 8));
    match (value << unused) as i64 >> unused {
        _ if value < 65536 => value.to_string(),
        small @ -65536..0 => small.to_string(),
        _ => format!("{value:#x}"),
    }
}

/// From one access of a scene to another, by [`Sighting::order`].
#[derive(Clone, Copy, Debug)]
pub struct Arrow {
    pub from: Node,
    pub to: Node,
    /// With none, `to` follows `from` in program order and overtook it.
    pub bond: Option<Bond>,
}

/// A few accesses of one run, in global memory order.
#[derive(Clone, Debug)]
pub struct Scene {
    pub accesses: Vec<Sighting>,
    pub arrows: Vec<Arrow>,
}

impl Scene {
    /// Each thread's accesses, in program order. The thread that reorders comes first.
    pub fn lanes(&self) -> Vec<Vec<&Sighting>> {
        let mut accesses: Vec<_> = self.accesses.iter().collect();
        accesses.sort_by_key(|access| (access.thread, access.order));
        let lanes = accesses.chunk_by(|a, b| a.thread == b.thread);
        let mut lanes: Vec<_> = lanes.map(<[_]>::to_vec).collect();
        lanes.sort_by_key(|lane| (!lane.iter().any(|it| self.is_reordered(it)), lane[0].hart));
        lanes
    }

    pub fn is_reordered(&self, access: &Sighting) -> bool {
        let ends = |arrow: &Arrow| [arrow.from, arrow.to].contains(&access.order);
        self.arrows
            .iter()
            .any(|arrow| arrow.bond.is_none() && ends(arrow))
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Reordering {
    pub hart: HartId,
    pub earlier: Sighting,
    pub later: Sighting,
    /// What other threads did between the later access and the earlier one.
    pub seen_by: Vec<Sighting>,
    /// Why no rule of preserved program order applies, in clauses.
    pub why: Vec<String>,
    pub missing: Missing,
    /// The same in C11's terms, unless a device takes part.
    pub missing_edge: Option<String>,
    /// How many fixes were in place in the run that shows it, and how that run failed.
    pub fixes_before: usize,
    pub reason: String,
    #[serde(skip)]
    pub scene: Scene,
}

impl Reordering {
    pub fn title(&self) -> String {
        let (earlier, later) = (self.earlier.noun(), self.later.noun());
        let article = if later == "update" { "an" } else { "a" };
        format!(
            "{}: {article} {later} overtook an earlier {earlier}",
            self.earlier.actor()
        )
    }

    pub fn why(&self) -> String {
        self.shorten(&self.why.join("; "))
    }

    pub fn edge(&self) -> Option<String> {
        self.missing_edge.as_deref().map(|edge| self.shorten(edge))
    }

    /// Leaves out the name of the file if both accesses are in it.
    fn shorten(&self, sentence: &str) -> String {
        match self
            .earlier
            .short_path
            .as_ref()
            .filter(|_| self.earlier.path == self.later.path)
        {
            Some(file) => sentence.replace(&format!(" at {file}:"), " at line "),
            None => sentence.into(),
        }
    }
}

/// A thread switch that matters in an ordinary race.
#[derive(Clone, Debug)]
pub struct Switch {
    pub title: String,
    pub scene: Scene,
}

/// How the fixes fared.
#[derive(Clone, Debug, Default)]
pub struct Verification {
    /// How many runs like those of `stress` passed, and how many runs that were aimed at the reordered lines.
    pub runs: u64,
    pub aimed_runs: u64,
    /// How many of the former were ended early, and the instructions of them all.
    pub cut_runs: u64,
    pub instructions: u64,
    pub is_interrupted: bool,
    /// Why they do not hold.
    pub trouble: Option<String>,
}

impl Verification {
    pub fn count(&mut self, runs: u64, cut_runs: u64, instructions: u64) {
        (self.runs, self.cut_runs, self.instructions) = (runs, cut_runs, instructions);
    }
}

#[derive(Clone, Debug, Default)]
pub struct Explanation {
    pub program: String,
    pub seed: u64,
    pub reason: String,
    pub needs_weak_memory: bool,
    /// The seed that the shown run comes from, and how that run fails.
    pub shown_seed: u64,
    pub shown_reason: String,
    pub is_shown_aimed: bool,
    /// Whether `--model sc` gives that run.
    pub is_shown_under_sc: bool,
    pub is_minimal: bool,
    pub reorderings: Vec<Reordering>,
    pub switches: Vec<Switch>,
    pub fixes: Vec<Fix>,
    pub missing_flushes: Vec<MissingFlush>,
    pub verification: Verification,
}

impl Explanation {
    /// What kind of failure it is, in a sentence or two.
    pub fn verdict(&self) -> String {
        if !self.missing_flushes.is_empty() {
            let stories = self
                .missing_flushes
                .iter()
                .map(|it| format!("\n{}", it.story()));
            return "It runs stale code: a fetch may miss any store until its hart's instruction cache is flushed.".to_owned()
                + &stories.collect::<String>();
        }
        let seed = self.shown_seed;
        let count = self
            .reorderings
            .iter()
            .filter(|it| it.fixes_before == 0)
            .count();
        let plural = if count == 1 { "" } else { "s" };
        let mut verdict = if !self.needs_weak_memory {
            let kind = match self.switches.is_empty() {
                true => "Weak memory is not the cause, and no two threads conflict",
                false => "This is an ordinary race, which no fence will mend",
            };
            let how = match self.is_shown_under_sc {
                true => format!(" (--model sc --seed {seed})"),
                false => String::new(),
            };
            let mut accesses = self.switches.iter().flat_map(|it| &it.scene.accesses);
            let first = accesses.next().and_then(|it| it.library.as_deref());
            let header = first.filter(|_| accesses.all(|it| it.library.is_some()));
            let blame = header.and_then(|it| it.rsplit_once(':')).map(|(file, _)| {
                format!(" The accesses that conflict are a library's, in {file}, so the fault may be there.")
            });
            format!(
                "{kind}: it also fails with no reordering{how}.{}",
                blame.unwrap_or_default()
            )
        } else if count == 0 && !self.reorderings.is_empty() {
            return "It needs weak memory.".into();
        } else if count == 0 {
            return "It was seen only with weak memory, but no reordered pair explains it.".into();
        } else if seed != self.seed || self.is_shown_aimed {
            format!(
                "It needs weak memory. Another run, aimed at the same lines, fails alike with \
                 {count} reordering{plural}."
            )
        } else {
            format!("It needs weak memory, and shrinks to {count} reordering{plural}.")
        };
        if !self.is_minimal {
            verdict += " Shrinking stopped at its limit, so that run has others too.";
        }
        if self.shown_reason != self.reason {
            verdict += &format!("\nThat run: {}", self.shown_reason);
        }
        verdict
    }

    /// How the fixes fared, in a sentence.
    pub fn outcome(&self) -> String {
        let Verification {
            runs,
            aimed_runs,
            cut_runs,
            instructions,
            is_interrupted,
            trouble,
        } = &self.verification;
        let (these, hold) = match (self.fixes.len(), self.missing_flushes.len()) {
            (1, _) => ("this fence", "does"),
            (_, 0) => ("these fences", "do"),
            (_, 1) => ("this flush", "does"),
            _ => ("these flushes", "do"),
        };
        if let Some(trouble) = trouble {
            return format!("{these} {hold} not hold: {trouble}");
        }
        let count = |&number: &u64| indicatif::HumanCount(number);
        let mut outcome = format!(
            "{}no failure in {} run{} with {these}",
            if *is_interrupted {
                "interrupted; so far "
            } else {
                ""
            },
            count(runs),
            if *runs == 1 { "" } else { "s" },
        );
        if self.missing_flushes.is_empty() {
            outcome += &format!(", nor in {} more aimed at these lines", count(aimed_runs));
        }
        if *cut_runs != 0 {
            outcome += &format!(
                "\n{} of the former were ended early, for {} million instructions in all. \
                 --runs N tests whole runs.",
                count(cut_runs),
                count(&(instructions / 1_000_000)),
            );
        }
        outcome
    }

    /// Whether it starts with the same reorderings as an earlier diagnosis.
    pub fn confirms(&self, earlier: &Self) -> bool {
        let pair = |it: &Reordering| (it.earlier.pc, it.later.pc, it.fixes_before);
        let own = self.reorderings.iter().take(earlier.reorderings.len());
        self.needs_weak_memory && own.map(pair).eq(earlier.reorderings.iter().map(pair))
    }

    pub fn has_fixes(&self) -> bool {
        !self.fixes.is_empty() || !self.missing_flushes.is_empty()
    }

    pub fn holds(&self) -> bool {
        let verification = &self.verification;
        self.has_fixes() && verification.trouble.is_none() && !verification.is_interrupted
    }

    /// All the changes to the source.
    pub fn patch(&self) -> Patch {
        let changes: Vec<_> = self.fixes.iter().filter_map(Fix::change).collect();
        Patch::new(changes.iter().map(|it| &it.edits[..]))
    }

    /// The fixes that [`Self::patch`] lacks.
    pub fn unpatched(&self) -> impl Iterator<Item = &Fix> {
        (self.fixes.iter()).filter(|fix| fix.change().is_none_or(|it| it.edits.is_empty()))
    }

    /// Every picture, with its title.
    pub fn scenes(&self) -> impl Iterator<Item = (String, &Scene)> {
        let switches = self.switches.iter().map(|it| (it.title.clone(), &it.scene));
        (self.reorderings.iter().map(|it| (it.title(), &it.scene))).chain(switches)
    }

    pub fn json(&self) -> Value {
        let verified = |runs: u64| if self.holds() { runs } else { 0 };
        let fix = |fix: &Fix| {
            let location = fix.place.location.as_ref();
            json!({
                "file": location.map(|it| it.file_name()),
                "line": location.map(|it| it.line),
                "path": location.map(|it| it.file.display().to_string()),
                "pc": fix.place.pc,
                "place": fix.side(),
                "fence": fix.sets(),
                "verified_runs": verified(self.verification.runs),
                "aimed_runs": verified(self.verification.aimed_runs),
                "cut_runs": verified(self.verification.cut_runs),
                "needed_for": fix.needed_for,
                "between_lines": fix.place.fits_between_lines,
                "options": fix.specs(),
                "annotation": fix.annotation(),
                "change": fix.summary(),
                "order": fix.order().map(|it| it.word()),
                "statement": fix.statement(),
                "advice": fix.advice(),
                "fault": match fix.fault {
                    Fault::Program => "program",
                    Fault::Compiler(_) => "compiler",
                    Fault::Library(_) => "library",
                },
            })
        };
        let flush = |it: &MissingFlush| {
            json!({
                "file": it.file,
                "line": it.line,
                "path": it.path,
                "pc": it.pc,
                "place": "after",
                "fence": "fence.i",
                "verified_runs": verified(self.verification.runs),
                "advice": it.advice,
            })
        };
        let fixes = (self.fixes.iter().map(fix)).chain(self.missing_flushes.iter().map(flush));
        let patch = self.patch();
        let switch = |it: &Switch| json!({ "title": it.title, "accesses": it.scene.accesses });
        json!({
            "seed": self.seed,
            "fails": true,
            "reason": self.reason,
            "needs_weak_memory": self.needs_weak_memory,
            "shown_seed": self.shown_seed,
            "shown_reason": self.shown_reason,
            "shown_run_is_aimed": self.is_shown_aimed,
            "minimal": self.is_minimal,
            "reorderings": self.reorderings,
            "switches": self.switches.iter().map(switch).collect::<Vec<_>>(),
            "stale_fetches": self.missing_flushes,
            "fixes": fixes.collect::<Vec<_>>(),
            "patch": String::from_utf8_lossy(&patch.unified()),
            "patch_directory": patch.directory().display().to_string(),
            "holds": self.holds(),
            "interrupted": self.verification.is_interrupted,
            "trouble": self.verification.trouble,
        })
    }
}
