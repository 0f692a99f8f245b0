//! The axiomatic checker behind `--check`.
//!
//! It follows the RVWMO and Ztso chapters of the RISC-V unprivileged manual, and shares no
//! ordering logic with the engine. The times in the event stream are a claim about the global
//! memory order. The checker accepts a run if that order respects preserved program order and
//! satisfies the load value and atomicity axioms.
//!
//! It does not check values that pass through registers, what devices return, instruction
//! fetches or page walks. The progress axiom speaks of endless runs, so it is checked as a bound.

mod access;
mod atomicity;
mod dependencies;
mod hart;
mod history;
mod ppo;
mod reads_from;
#[cfg(test)]
pub mod script;
mod span;
#[cfg(test)]
mod tests;
mod violation;

use crate::event::{AccessId, AccessKind, Event, HartId, Model, Observer, OrderTime};
use crate::isa::Class;
use access::{Access, NEVER};
pub use access::{Annotations, Bound};
use atomicity::{Broken, Pairs};
pub use dependencies::Dependencies;
use hart::{Hart, Step};
use history::Misplaced;
pub use history::{Source, Store};
use ppo::Reordering;
pub use reads_from::{Read, ReadsFrom};
pub use span::Span;
use violation::Violation;

/// An access that waits while its hart takes more steps than this breaks the progress axiom.
const MAX_BACKLOG: usize = 1 << 24;

/// Verifies a run against the axioms of a model as the run goes.
pub struct Checker {
    model: Model,
    harts: Vec<Hart>,
    reads_from: ReadsFrom,
    pairs: Pairs,
}

impl Checker {
    /// [`Model::Nmca`] has no global memory order, so its runs are held to RVWMO.
    pub fn new(model: Model) -> Self {
        Self {
            model,
            harts: Vec::new(),
            reads_from: ReadsFrom::default(),
            pairs: Pairs::default(),
        }
    }

    fn check(&mut self, event: &Event) -> Result<(), Violation> {
        match *event {
            Event::Execute { hart, pc, inst } => {
                let state = self.hart(hart);
                let after_sc = state.inst.op.class() == Class::Sc;
                (state.pc, state.inst) = (pc, inst);
                if after_sc {
                    // Even a failed SC uses up the LR.
                    self.pairs.unpair(hart);
                }
                self.step(hart, Step::Execute(inst))
            }
            Event::Issue {
                id,
                kind,
                physical,
                address,
                size,
                device,
            } => {
                let Hart { pc, inst, .. } = *self.hart(id.hart);
                self.reads_from.observe(event, pc);
                self.issue(Access {
                    id,
                    pc,
                    inst,
                    kind,
                    address,
                    span: Span::new(physical, size),
                    device,
                    time: NEVER,
                    read: None,
                    written: None,
                    cancelled: false,
                    overtaken_by: None,
                })
            }
            Event::Perform {
                id,
                time,
                read,
                written,
            } => {
                self.perform(id, time, read, written)?;
                self.check_memory(event, id.hart)
            }
            Event::Cancel { id } => {
                let sc = self.outstanding(id)?;
                if sc.kind != AccessKind::Sc {
                    return Err(malformed("only an SC can fail").with("access", sc));
                }
                sc.cancelled = true;
                self.pairs.cancel(id);
                self.check_memory(event, id.hart)
            }
            Event::HostStore { hart, .. } => self.check_memory(event, hart),
            Event::NewPage { .. } | Event::History { .. } => self.check_memory(event, 0),
            Event::Signal { hart, output, time } => self.step(hart, Step::Signal { output, time }),
            Event::Vector { hart, setup, vlenb } => self.step(hart, Step::Vector(setup, vlenb)),
            Event::KernelFence { hart } => self.step(hart, Step::KernelFence),
            Event::Switch { hart, .. } => self.step(hart, Step::Switch),
            Event::KernelSync { .. } => Ok(()),
        }
    }

    fn hart(&mut self, hart: HartId) -> &mut Hart {
        if self.harts.len() <= hart {
            self.harts.resize_with(hart + 1, || Hart::new(self.model));
        }
        &mut self.harts[hart]
    }

    fn outstanding(&mut self, id: AccessId) -> Result<&mut Access, Violation> {
        let AccessId { hart, index } = id;
        let unknown = || malformed(&format!("access {index} of hart {hart} is not outstanding"));
        self.hart(hart).outstanding(index).ok_or_else(unknown)
    }

    fn step(&mut self, hart: HartId, step: Step) -> Result<(), Violation> {
        let checked = self.hart(hart).step(step);
        checked.map_err(|reordering| self.reordered(hart, &reordering))?;
        match self.harts[hart].backlog() {
            Some((access, steps)) if steps > MAX_BACKLOG => {
                Err(Violation::of("the progress axiom").with("still waiting", access))
            }
            _ => Ok(()),
        }
    }

    fn issue(&mut self, access: Access) -> Result<(), Violation> {
        let hart = &mut self.harts[access.id.hart];
        if hart.latest().is_some_and(|latest| latest.id >= access.id) {
            return Err(malformed("indices must grow in program order").with("access", access));
        }
        match access.kind {
            AccessKind::Lr if access.device.is_none() => {
                self.pairs.issue_lr(access.id, access.span)
            }
            AccessKind::Sc => self.pairs.issue_sc(access.id),
            _ => {}
        }
        hart.issue(access);
        Ok(())
    }

    fn perform(
        &mut self,
        id: AccessId,
        time: OrderTime,
        read: Option<u64>,
        written: Option<u64>,
    ) -> Result<(), Violation> {
        let now = self.reads_from.now();
        let access = self.outstanding(id)?;
        (access.time, access.read, access.written) = (time, read, written);
        let Access { kind, device, .. } = *access;
        let violation = if (kind.reads(), kind.writes()) != (read.is_some(), written.is_some()) {
            malformed("its values do not fit its kind")
        } else if device.is_some() && time < now {
            Violation::of("I/O ordering (a device access is never timed in the past)")
        } else if kind == AccessKind::Sc && device.is_none() && !self.pairs.is_paired(id) {
            Violation::of("the atomicity axiom (an SC succeeded with no paired LR)")
        } else {
            return Ok(());
        };
        Err(violation.with("access", self.describe(id, time)))
    }

    /// Checks the two axioms on what an event did to memory, then the steps that waited for it.
    fn check_memory(&mut self, event: &Event, hart: HartId) -> Result<(), Violation> {
        self.hart(hart);
        let findings = self.reads_from.observe(event, 0);
        let state = &mut self.harts[hart];
        for read in &findings.reads {
            if let Source::Store(store) = &read.source {
                state.note_source(&read.load, store);
            }
        }
        if let Some(Store { place, .. }) = findings.store {
            for earlier in &findings.overtaken {
                state.note_overtaken(
                    earlier.index,
                    Bound {
                        time: place.time,
                        index: place.id.index,
                    },
                );
            }
        }
        let broken = self.pairs.update(findings);
        let checked = state.catch_up();
        checked.map_err(|reordering| self.reordered(hart, &reordering))?;
        let findings = self.reads_from.findings();
        if let (Some(store), Some(misplaced)) = (&findings.store, &findings.misplaced) {
            return Err(self.misplaced(store, misplaced));
        }
        findings
            .reads
            .iter()
            .try_for_each(|read| self.load_value(read))?;
        broken.map_or(Ok(()), |broken| Err(self.not_atomic(&broken)))
    }

    fn load_value(&self, read: &Read) -> Result<(), Violation> {
        let Read {
            load,
            source,
            unseen,
        } = read;
        let differs = |value: u64| load.span.extract(value ^ load.value) != 0;
        let violation = || {
            let access = self.describe(load.place.id, load.place.time);
            Violation::of("the load value axiom").with("load", access)
        };
        match source {
            Source::Store(store) if differs(store.value) => {
                Err(violation().with("must read", self.describe_store(store)))
            }
            &Source::Initial(value) if differs(value) => {
                let (value, at) = (load.span.extract(value), load.span.physical());
                let contents = format!("{value:#x}, which physical address {at:#x} held at first");
                Err(violation().with("must read", contents))
            }
            Source::Forgotten => {
                let store = unseen.as_ref().map(|store| self.describe_store(store));
                let store = store.unwrap_or_else(|| "a later store of its own hart".to_owned());
                Err(violation().with("timed before a store that it can no longer precede", store))
            }
            _ => Ok(()),
        }
    }

    fn reordered(&self, hart: HartId, reordering: &Reordering) -> Violation {
        let describe = |Bound { time, index }| self.describe(AccessId { hart, index }, time);
        Violation::of(reordering.rule)
            .with("earlier", describe(reordering.earlier))
            .with("later", describe(reordering.later))
    }

    fn misplaced(&self, store: &Store, misplaced: &Misplaced) -> Violation {
        let passed = match misplaced {
            Misplaced::InThePast(time) => format!("an access at time {time}"),
            Misplaced::BeforeStore(other) => self.describe_store(other),
            Misplaced::BeforeLoadOf(hart) => format!("a load of those bytes by hart {hart}"),
        };
        Violation::of("the load value axiom (a store landed in the past)")
            .with("store", self.describe_store(store))
            .with("ordered before, but performed after", passed)
    }

    fn not_atomic(&self, broken: &Broken) -> Violation {
        let role = match broken.is_source {
            true => "read by the LR, but after the SC",
            false => "between them",
        };
        Violation::of("the atomicity axiom")
            .with("LR", self.describe(broken.lr, NEVER))
            .with("SC", self.describe(broken.sc, NEVER))
            .with(role, self.describe_store(&broken.store))
    }

    /// Says as much as is still known of an access.
    fn describe(&self, AccessId { hart, index }: AccessId, time: OrderTime) -> String {
        match self.harts[hart].access(index) {
            Some(access) => access.to_string(),
            None if index == Bound::SIGNAL => {
                format!("hart {hart}, an interrupt or CSR access, time {time}")
            }
            None if time == NEVER => format!("hart {hart}, access {index}"),
            None => format!("hart {hart}, access {index}, time {time}"),
        }
    }

    fn describe_store(&self, store: &Store) -> String {
        let (id, time) = (store.place.id, store.place.time);
        let who = match self.harts[id.hart].access(id.index) {
            _ if store.by_host => format!("the host, for hart {}", id.hart),
            Some(access) => return access.to_string(),
            None => format!("hart {}, pc {:#x}", id.hart, store.tag),
        };
        let (at, value) = (store.span.physical(), store.span.extract(store.value));
        format!("{who}, physical address {at:#x}, wrote {value:#x}, time {time}")
    }
}

impl Observer for Checker {
    fn observe(&mut self, event: &Event) -> Result<(), String> {
        Ok(self.check(event)?)
    }

    fn finish(&mut self) -> Result<(), String> {
        for hart in 0..self.harts.len() {
            let checked = self.harts[hart].finish();
            checked.map_err(|reordering| self.reordered(hart, &reordering))?;
        }
        Ok(())
    }
}

fn malformed(what: &str) -> Violation {
    Violation::of(format_args!("the form of the event stream ({what})"))
}
