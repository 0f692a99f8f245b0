//! Random runs. Each draws a strategy first, since no single one reaches every rare state.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::compile::Program;
use super::outcome::{Bound, Collector, Options, Outcome, RunError};
use super::system::{Choices, Fault, System};
use crate::event::HartId;
use crate::isa::Class;
use crate::rvwmo::{Request, Slot, slots};

/// A test is given up when this many runs have not ended, and they outnumber those that have.
const ENDLESS_RUNS: u64 = 10;

/// After this many backward jumps a run turns fair, so that spin loops and retry loops end.
const PATIENCE: u64 = 12;

pub fn run(
    program: &Program,
    options: &Options,
    seed: u64,
    runs: u64,
) -> Result<Outcome, RunError> {
    let start = System::new(program, &options.config, options.check || options.witness);
    let mut collector = Collector::new(options);
    let mut sampler = Sampler {
        system: start.clone(),
        strategy: Strategy::new(seed),
        turns: vec![0; start.harts.len()],
        ready: Vec::new(),
        steps: 0,
        loops: 0,
    };
    let mut endless = 0;
    for run in 0..runs {
        sampler.system.restore(&start);
        if sampler.run(options.max_steps)? {
            collector.record(&sampler.system)?;
        } else {
            collector.check(&sampler.system)?;
            collector.reach(Bound::MaxSteps);
            endless += 1;
        }
        if endless >= ENDLESS_RUNS && endless > run / 2 || collector.is_out_of_time() {
            break;
        }
    }
    Ok(collector.outcome)
}

/// Something that can happen next: a hart's front end goes on, or it performs an entry.
#[derive(Clone, Copy)]
struct Move {
    turn: u64,
    hart: HartId,
    slot: Option<Slot>,
}

struct Sampler<'a> {
    system: System<'a>,
    strategy: Strategy,
    /// When each front end goes on. Lower turns come first, and 0 is at once.
    turns: Vec<u64>,
    ready: Vec<Move>,
    steps: u64,
    loops: u64,
}

impl Sampler<'_> {
    /// Returns whether the run ended.
    fn run(&mut self, max_steps: u64) -> Result<bool, Fault> {
        (self.steps, self.loops) = (0, 0);
        self.strategy.draw();
        self.system
            .pair_siblings(|count| self.strategy.below(count));
        self.ready.clear();
        for hart in 0..self.turns.len() {
            self.turns[hart] = self.strategy.front_end_turn();
            self.advance(hart)?;
        }
        while !self.ready.is_empty() {
            let Move { hart, slot, .. } = self.strategy.pick(&self.ready);
            match slot {
                Some(slot) => self.system.perform(hart, slot, &mut self.strategy),
                None => self.turns[hart] = 0,
            }
            self.ready.retain(|other| other.hart != hart);
            self.advance(hart)?;
            if self.steps > max_steps {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Runs the hart's front end until it must wait for its turn or an entry, and lists its moves.
    fn advance(&mut self, hart: HartId) -> Result<(), Fault> {
        while self.turns[hart] == 0 && self.system.can_step(hart) {
            self.steps += 1;
            let pc = self.system.harts[hart].pc;
            if self.system.step(hart, &mut self.strategy)? {
                self.loops += 1;
                if self.loops == PATIENCE {
                    self.strategy.turn_fair();
                }
                self.turns[hart] = self.strategy.turn();
            } else if self.strategy.is_lazy && self.is_access(hart, pc) {
                self.turns[hart] = self.strategy.turn();
            }
        }
        if self.system.can_step(hart) {
            let turn = self.turns[hart];
            self.ready.push(Move {
                turn,
                hart,
                slot: None,
            });
        }
        let window = &self.system.harts[hart].window;
        for slot in slots(window.live()).filter(|&slot| window.is_ready(slot)) {
            let turn = window.due(slot);
            self.ready.push(Move {
                turn,
                hart,
                slot: Some(slot),
            });
        }
        Ok(())
    }

    fn is_access(&self, hart: HartId, pc: u64) -> bool {
        use Class::*;
        let decoded = self.system.program.threads[hart].at(pc);
        decoded.is_some_and(|it| matches!(it.inst.op.class(), Load | Store | Lr | Sc | Amo))
    }
}

/// Which version loads prefer.
#[derive(Clone, Copy)]
enum Versions {
    Newest,
    Oldest,
    Uniform,
}

/// One run's way of choosing. Chances are in eighths.
struct Strategy {
    random: ChaCha8Rng,
    /// Moves go by the fixed turn that each drew, which lets one wait long; or else uniformly.
    by_turn: bool,
    /// Front ends wait for a turn after each access, rather than running ahead.
    is_lazy: bool,
    versions: Versions,
    prompt_load_chance: usize,
    sc_failure_chance: usize,
}

impl Strategy {
    fn new(seed: u64) -> Self {
        Self {
            random: ChaCha8Rng::seed_from_u64(seed),
            by_turn: false,
            is_lazy: false,
            versions: Versions::Uniform,
            prompt_load_chance: 0,
            sc_failure_chance: 0,
        }
    }

    fn draw(&mut self) {
        use Versions::*;
        self.by_turn = self.below(4) != 0;
        self.is_lazy = self.below(8) == 0;
        self.versions = [Newest, Oldest, Uniform, Uniform][self.below(4)];
        self.prompt_load_chance = [0, 0, 1, 4][self.below(4)];
        self.sc_failure_chance = [0, 1, 2, 4][self.below(4)];
    }

    fn turn_fair(&mut self) {
        self.by_turn = false;
        self.versions = Versions::Uniform;
    }

    #[inline]
    fn below(&mut self, count: usize) -> usize {
        ((u64::from(self.random.next_u32()) * count as u64) >> 32) as usize
    }

    fn happens(&mut self, chance: usize) -> bool {
        chance != 0 && self.below(8) < chance
    }

    fn turn(&mut self) -> u64 {
        u64::from(self.random.next_u32()) + 1
    }

    fn front_end_turn(&mut self) -> u64 {
        if self.is_lazy { self.turn() } else { 0 }
    }

    #[inline]
    fn pick(&mut self, moves: &[Move]) -> Move {
        match moves.iter().min_by_key(|it| it.turn) {
            Some(first) if self.by_turn => *first,
            _ => moves[self.below(moves.len())],
        }
    }
}

impl Choices for Strategy {
    fn version(&mut self, count: usize) -> usize {
        match self.versions {
            Versions::Newest => 0,
            Versions::Oldest => count - 1,
            Versions::Uniform => self.below(count),
        }
    }

    fn sc_fails(&mut self) -> bool {
        self.happens(self.sc_failure_chance)
    }

    fn due(&mut self, request: &Request) -> u64 {
        if !request.kind.writes() && self.happens(self.prompt_load_chance) {
            return 0;
        }
        self.turn()
    }
}
