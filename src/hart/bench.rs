//! Two harts on a bare memory, driven by hand, for the tests of this module and of the engine.

use super::{Env, Exception, Hart, Intent, Plan, Step, step};
use crate::event::Event;
use crate::isa::assembler::assemble;
use crate::isa::{Inst, Isa, Reg, decode};
use crate::rvwmo::{Annotation, Config, History, Place, Request, World};
use crate::site::Site;
use std::collections::HashMap;

/// Where `s0` and `s1` point. An access at or above `UNMAPPED` faults.
pub const X: u64 = 0x100;
pub const Y: u64 = 0x200;
pub const UNMAPPED: u64 = 0x1000;

pub struct Memory {
    config: Config,
    history: History,
    words: HashMap<u64, u64>,
    /// Loads read the oldest value that they may.
    pub reads_oldest: bool,
}

pub struct Bench {
    pub harts: [Hart; 2],
    pub memory: Memory,
    hart: usize,
    holds: bool,
}

impl Bench {
    /// `t0` is 1.
    pub fn new() -> Self {
        let hart = |id| {
            let mut hart = Hart::new(id);
            for (register, value) in [(8, X), (9, Y), (5, 1)] {
                hart.set(Reg::x(register), value);
            }
            hart
        };
        Self {
            harts: [0, 1].map(hart),
            memory: Memory {
                config: Config::default(),
                history: History::new(16),
                words: HashMap::new(),
                reads_oldest: false,
            },
            hart: 0,
            holds: false,
        }
    }

    /// Tries each instruction in turn, and tells how the last went. The access of one that starts
    /// with `hold` stays in the buffer.
    pub fn run(&mut self, hart: usize, source: &str) -> Step {
        let mut last = Step::Next;
        for line in source.split("; ") {
            assert_eq!(last, Step::Next, "before {line}");
            let text = line.trim_start_matches("hold ");
            (self.hart, self.holds) = (hart, text != line);
            let mut code = assemble(&[text], 0, Isa::ALL).unwrap().code;
            code.resize(4, 0);
            let bits = u32::from_le_bytes(code.try_into().unwrap());
            last = step(self, &decode(bits, Isa::ALL).unwrap());
        }
        last
    }

    pub fn drain(&mut self, hart: usize) {
        while let live @ 1.. = self.harts[hart].buffer.live() {
            self.harts[hart].force(live, &mut self.memory);
        }
    }

    pub fn word(&self, address: u64) -> u64 {
        self.memory.read(address)
    }

    /// Register `a<number>`, unless it is pending.
    pub fn result(&self, hart: usize, number: u8) -> Option<u64> {
        let (hart, register) = (&self.harts[hart], Reg::x(10 + number));
        (!hart.is_pending(register)).then(|| hart.get(register))
    }
}

impl Env for Bench {
    type World = Memory;

    fn parts(&mut self) -> (&mut Hart, &mut Memory) {
        (&mut self.harts[self.hart], &mut self.memory)
    }

    fn locate(&mut self, address: u64, _: u8, intent: Intent) -> Result<Place, Exception> {
        let place = Place {
            physical: address,
            device: None,
        };
        (address < UNMAPPED)
            .then_some(place)
            .ok_or(intent.page_fault(address))
    }

    fn plan(&mut self, _: &Request, _: &Inst, _: u64) -> Plan {
        Plan::Issue {
            due: self.holds.into(),
            extra: Annotation::empty(),
        }
    }
}

impl World for Memory {
    fn config(&self) -> &Config {
        &self.config
    }

    fn history(&mut self) -> &mut History {
        &mut self.history
    }

    fn read(&self, word: u64) -> u64 {
        self.words.get(&word).copied().unwrap_or(0)
    }

    fn write(&mut self, word: u64, value: u64) {
        self.words.insert(word, value);
    }

    fn choose_version(&mut self, _: Site, count: usize) -> usize {
        (count - 1) * usize::from(self.reads_oldest)
    }

    fn emit(&mut self, _: impl FnOnce() -> Event) {}
}
