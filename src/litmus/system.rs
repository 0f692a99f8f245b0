//! The harts and the small memory that a test runs on. Both runners drive the engine through this.

use super::compile::Program;
use super::goal::Source;
use super::layout::Layout;
use crate::event::{Event, HartId, Model};
use crate::hart::{self, Env, Exception, FloatState, Hart, Intent, Plan, Step};
use crate::isa::{Inst, Op, disassemble};
use crate::rvwmo::{Annotation, Bytes, Config, History, Place, Request, Slot, Slots, World};
use crate::site::Site;

/// Tests have few locations, and the history is copied often.
const HISTORY_BUCKETS: usize = 8;

/// The engine's choices within one step.
pub trait Choices {
    /// Which of `count` versions a load reads. 0 is the newest.
    fn version(&mut self, count: usize) -> usize;

    fn allows_early_load(&self) -> bool {
        true
    }

    fn sc_fails(&mut self) -> bool;

    /// The runner's note for a new access. With 0 it is performed at once if the rules allow.
    fn due(&mut self, request: &Request) -> u64;
}

/// A thread did something that no litmus test may.
#[derive(Debug, thiserror::Error)]
#[error("P{thread}: {message}")]
pub struct Fault {
    thread: HartId,
    message: String,
}

/// What all harts share.
#[derive(Clone)]
pub struct Memory {
    pub words: Vec<u64>,
    pub history: History,
    /// Under `nmca`, each hart's sibling.
    pub siblings: Vec<Option<HartId>>,
    /// All that has happened so far, if anyone will ask.
    pub events: Option<Vec<Event>>,
}

/// The whole state of a run.
#[derive(Clone)]
pub struct System<'a> {
    pub program: &'a Program,
    config: &'a Config,
    pub harts: Vec<Hart>,
    /// For each hart, the entries that its front end waits for.
    pub stalls: Vec<Slots>,
    pub memory: Memory,
}

impl<'a> System<'a> {
    pub fn new(program: &'a Program, config: &'a Config, records_events: bool) -> Self {
        let mut harts: Vec<_> = (0..program.threads.len()).map(Hart::new).collect();
        for (hart, code) in harts.iter_mut().zip(&program.threads) {
            hart.pc = code.origin();
            (hart.float_state, hart.vector_state) = (FloatState::Initial, FloatState::Initial);
        }
        for &(thread, register, value) in &program.registers {
            harts[thread].set(register, value);
        }
        let (words, _) = program.memory.as_chunks();
        Self {
            program,
            config,
            stalls: vec![0; harts.len()],
            harts,
            memory: Memory {
                words: words.iter().copied().map(u64::from_le_bytes).collect(),
                history: History::new(HISTORY_BUCKETS),
                siblings: Vec::new(),
                events: records_events.then(Vec::new),
            },
        }
    }

    /// Becomes a copy of `other`, a state of the same test, without allocating.
    pub fn restore(&mut self, other: &Self) {
        for (hart, other) in self.harts.iter_mut().zip(&other.harts) {
            hart.restore(other);
        }
        self.stalls.copy_from_slice(&other.stalls);
        self.memory.words.copy_from_slice(&other.memory.words);
        self.memory.history.restore(&other.memory.history);
        self.memory.siblings.clone_from(&other.memory.siblings);
        self.memory.events.clone_from(&other.memory.events);
    }

    /// Under `nmca`, pairs the harts as siblings. `choose(n)` picks a number below `n`.
    pub fn pair_siblings(&mut self, mut choose: impl FnMut(usize) -> usize) {
        if self.config.model != Model::Nmca {
            return;
        }
        let count = self.harts.len();
        self.memory.siblings = vec![None; count];
        // With an odd number of harts, whoever gets the extra one stays alone.
        let mut single: Vec<_> = (0..count.next_multiple_of(2)).collect();
        while let Some(first) = single.pop() {
            let second = single.swap_remove(choose(single.len()));
            if first < count {
                self.memory.siblings[first] = Some(second);
                self.memory.siblings[second] = Some(first);
            }
        }
    }

    /// Whether the hart's front end has an instruction to try.
    #[inline]
    pub fn can_step(&self, hart: HartId) -> bool {
        self.stalls[hart] == 0 && !self.program.threads[hart].is_end(self.harts[hart].pc)
    }

    pub fn is_finished(&self) -> bool {
        let is_idle = |hart: &Hart| hart.buffer.live() == 0 && !self.can_step(hart.id);
        self.harts.iter().all(is_idle)
    }

    /// Tries the hart's next instruction. Returns whether it jumped backwards.
    #[inline]
    pub fn step(&mut self, hart: HartId, choices: &mut impl Choices) -> Result<bool, Fault> {
        let (code, pc) = (&self.program.threads[hart], self.harts[hart].pc);
        let Some(decoded) = code.at(pc) else {
            let message = format!("jumps to {pc:#x}, where the thread has no instruction");
            return Err(Fault {
                thread: hart,
                message,
            });
        };
        let (own, bus) = self.connect(hart, choices);
        let cause = match hart::step(&mut Port { hart: own, bus }, &decoded.inst) {
            // No store changes an instruction, so FENCE.I has nothing to do.
            Step::System if decoded.inst.op == Op::FenceI => {
                let inst = decoded.inst;
                if let Some(events) = &mut self.memory.events {
                    events.push(Event::Execute { hart, pc, inst });
                }
                self.harts[hart].advance(&inst);
                return Ok(false);
            }
            Step::Next => return Ok(false),
            Step::Jumped => return Ok((code.origin()..=pc).contains(&self.harts[hart].pc)),
            Step::Stalled(entries) => {
                self.stalls[hart] = entries;
                return Ok(false);
            }
            Step::Trap(exception) => describe_trap(exception, &self.program.layout),
            Step::System => "cannot be used in a litmus test".into(),
        };
        let message = format!("`{}` {cause}", disassemble(&decoded.inst, pc));
        Err(Fault {
            thread: hart,
            message,
        })
    }

    /// Performs a ready entry of the hart's buffer.
    #[inline]
    pub fn perform(&mut self, hart: HartId, slot: Slot, choices: &mut impl Choices) {
        let (own, mut bus) = self.connect(hart, choices);
        own.perform(slot, &mut bus);
        let gone = !own.buffer.live() | 1 << slot;
        if self.stalls[hart] & gone != 0 {
            self.stalls[hart] = 0;
        }
    }

    /// The latest value of an aligned doubleword.
    fn word(&self, word: u64) -> u64 {
        self.memory.words[word_index(&self.program.layout, word)]
    }

    /// Replaces `state` by the goal's probes of a finished run.
    pub fn observe(&self, state: &mut Vec<u64>) {
        state.clear();
        state.extend(self.program.goal.probes.iter().map(|probe| {
            probe.kind.cast(match probe.source {
                Source::Register { thread, register } => self.harts[thread].get(register),
                Source::Memory { address } => {
                    let bytes = Bytes::new(address, probe.kind.size);
                    bytes.extract(self.word(bytes.word))
                }
            })
        }));
    }

    #[inline]
    fn connect<'b, C>(
        &'b mut self,
        hart: HartId,
        choices: &'b mut C,
    ) -> (&'b mut Hart, Bus<'b, C>) {
        let bus = Bus {
            memory: &mut self.memory,
            layout: &self.program.layout,
            config: self.config,
            choices,
        };
        (&mut self.harts[hart], bus)
    }
}

#[cold]
fn describe_trap(Exception { cause, value }: Exception, layout: &Layout) -> String {
    use hart::Cause::*;
    let address = layout.describe(value).unwrap_or(format!("{value:#x}"));
    match cause {
        LoadAccessFault | StoreAccessFault => {
            format!("accesses {address}, which is outside every location")
        }
        LoadAddressMisaligned | StoreAddressMisaligned => format!("traps: {cause} at {address}"),
        _ => format!("traps: {cause}"),
    }
}

#[inline]
fn word_index(layout: &Layout, word: u64) -> usize {
    layout.offset(word, 8).expect("the address was located") / 8
}

struct Bus<'a, C> {
    memory: &'a mut Memory,
    layout: &'a Layout,
    config: &'a Config,
    choices: &'a mut C,
}

impl<C: Choices> World for Bus<'_, C> {
    fn config(&self) -> &Config {
        self.config
    }

    fn history(&mut self) -> &mut History {
        &mut self.memory.history
    }

    fn read(&self, word: u64) -> u64 {
        self.memory.words[word_index(self.layout, word)]
    }

    fn write(&mut self, word: u64, value: u64) {
        self.memory.words[word_index(self.layout, word)] = value;
    }

    fn allows_early_load(&self) -> bool {
        self.choices.allows_early_load()
    }

    fn choose_version(&mut self, _: Site, count: usize) -> usize {
        self.choices.version(count)
    }

    fn sibling(&self, hart: HartId) -> Option<HartId> {
        *self.memory.siblings.get(hart)?
    }

    fn emit(&mut self, event: impl FnOnce() -> Event) {
        if let Some(events) = &mut self.memory.events {
            events.push(event());
        }
    }
}

struct Port<'a, C> {
    hart: &'a mut Hart,
    bus: Bus<'a, C>,
}

impl<'a, C: Choices> Env for Port<'a, C> {
    type World = Bus<'a, C>;

    fn parts(&mut self) -> (&mut Hart, &mut Self::World) {
        (self.hart, &mut self.bus)
    }

    fn locate(&mut self, address: u64, size: u8, intent: Intent) -> Result<Place, Exception> {
        match self.bus.layout.offset(address, size) {
            Some(_) => Ok(Place {
                physical: address,
                device: None,
            }),
            None => Err(intent.access_fault(address)),
        }
    }

    fn plan(&mut self, request: &Request, _: &Inst, _data: u64) -> Plan {
        Plan::Issue {
            due: self.bus.choices.due(request),
            extra: Annotation::empty(),
        }
    }

    fn sc_fails_at_once(&mut self) -> bool {
        !self.hart.buffer.has_reservation(None) || self.bus.choices.sc_fails()
    }
}
