//! `--exhaustive`: follows every choice of the engine, and visits each state once.
//!
//! The plain search interleaves all steps of all front ends and all ready entries. It serves
//! `nmca`, and checks the reduced search, which branches only on what another hart can notice:
//!
//! - Front ends run ahead as far as they can. An access that is issued early can still wait. Only a
//!   load behind a wider one loses by it, so there the search also tries issuing it late.
//! - A load's time does not depend on when it is performed, only on the version that it reads. So
//!   it is performed as soon as it is ready and that version exists: it takes one of the present
//!   versions, or sleeps until another hart stores to its bytes.
//! - An SC fails only as it is issued.
//!
//! That leaves the order of the stores, each load's version and each SC's success.
//!
//! Loops end because they come back to a known state, or to one that [`idle`] shows redundant.
//! Paths are taken in the order of their number of backward jumps. So when a bound cuts a loop
//! that does neither, the shortest executions have been searched, and the outcome names the bound.

mod idle;
mod node;
mod script;

use rustc_hash::FxHashSet;

use super::compile::Program;
use super::outcome::{Bound, Collector, Options, Outcome, RunError};
use super::system::System;
use crate::event::{Event, Model};
use crate::hart::Hart;
use crate::rvwmo::{Fingerprint, HISTORY_STORES};
use node::{Arrival, Node};
use script::Script;

/// Roughly the most bytes in states that wait to be searched.
const MAX_WAITING_BYTES: usize = 256 << 20;

pub fn run(program: &Program, options: &Options) -> Result<Outcome, RunError> {
    let start = Node::new(System::new(
        program,
        &options.config,
        options.check || options.witness,
    ));
    let mut search = Search {
        collector: Collector::new(options),
        // A load that reads from a sibling's buffer does notice when others were issued.
        is_reduced: options.reduce && options.config.model != Model::Nmca,
        seen: FxHashSet::default(),
        waiting: Vec::new(),
        looped: Vec::new(),
        spare: Vec::new(),
        script: Script::default(),
        digest: Fingerprint::default(),
        visits: 0,
    };
    let mut pairings = Script::default();
    loop {
        let mut node = start.clone();
        node.system.pair_siblings(|count| pairings.choose(count));
        if let Some(bound) = search.explore(node)? {
            search.collector.reach(bound);
            break;
        } else if !pairings.advance() {
            break;
        }
    }
    if search.script.saw_most_versions {
        search.collector.reach(Bound::Buffer);
    }
    Ok(search.collector.outcome)
}

struct Search<'a> {
    collector: Collector<'a>,
    is_reduced: bool,
    seen: FxHashSet<u128>,
    waiting: Vec<Node<'a>>,
    /// States reached by one more backward jump than those in `waiting`.
    looped: Vec<Node<'a>>,
    /// Used nodes, kept for their memory.
    spare: Vec<Node<'a>>,
    script: Script,
    digest: Fingerprint,
    visits: u64,
}

impl<'a> Search<'a> {
    /// Searches all that follows `start`. Returns the bound, if one ended the search.
    fn explore(&mut self, start: Node<'a>) -> Result<Option<Bound>, RunError> {
        self.waiting.push(start);
        while !self.waiting.is_empty() {
            while let Some(node) = self.waiting.pop() {
                if let Some(bound) = self.expand(&node)? {
                    return Ok(Some(bound));
                }
                self.spare.push(node);
            }
            for node in std::mem::take(&mut self.looped) {
                self.enqueue(node)?;
            }
        }
        Ok(None)
    }

    fn expand(&mut self, parent: &Node<'a>) -> Result<Option<Bound>, RunError> {
        let options = self.collector.options;
        loop {
            let mut node = self.spare.pop().unwrap_or_else(|| parent.clone());
            node.restore(parent);
            let arrival = match self.is_reduced {
                true => node.take_store(&mut self.script, options.unroll)?,
                false => node.take_any_step(&mut self.script, options.unroll)?,
            };
            self.arrive(node, arrival)?;
            self.visits += 1;
            if self.visits > options.max_states {
                return Ok(Some(Bound::MaxStates));
            } else if let Some(bound) = self.collector.exhausted() {
                return Ok(Some(bound));
            } else if (self.waiting.len() + self.looped.len()) * weight(parent) > MAX_WAITING_BYTES
            {
                return Ok(Some(Bound::Memory));
            } else if !self.script.advance() {
                return Ok(None);
            }
        }
    }

    fn arrive(&mut self, node: Node<'a>, arrival: Arrival) -> Result<(), RunError> {
        if let Some(bound) = node.limit {
            self.collector.reach(bound);
        }
        if node.system.memory.history.now() > HISTORY_STORES {
            self.collector.reach(Bound::Buffer);
        }
        match arrival {
            Arrival::Settled if node.system.is_finished() => self.collector.record(&node.system)?,
            Arrival::Settled => return self.enqueue(node),
            Arrival::Looped => {
                self.looped.push(node);
                return Ok(());
            }
            Arrival::Cut(bound) => {
                self.collector.check(&node.system)?;
                self.collector.reach(bound);
            }
            Arrival::Redundant => {}
        }
        self.spare.push(node);
        Ok(())
    }

    fn enqueue(&mut self, node: Node<'a>) -> Result<(), RunError> {
        if self
            .seen
            .insert(node.fingerprint(self.is_reduced, &mut self.digest))
        {
            self.waiting.push(node);
        } else {
            self.collector.check(&node.system)?;
            self.spare.push(node);
        }
        Ok(())
    }
}

/// An estimate of a node's bytes.
fn weight(node: &Node) -> usize {
    const ENTRY: usize = 200;
    const VERSION: usize = 48;
    let System { harts, memory, .. } = &node.system;
    let entries = harts
        .iter()
        .map(|hart| hart.buffer.live().count_ones() as usize + 4);
    harts.len() * size_of::<Hart>()
        + entries.sum::<usize>() * ENTRY
        + memory.history.now().min(HISTORY_STORES) as usize * VERSION
        + size_of_val(&memory.words[..])
        + memory
            .events
            .as_ref()
            .map_or(0, |events| events.len() * size_of::<Event>())
}
