//! Random runs. Each draws a strategy first, since no single one reaches every rare state.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::compile::Program;
use super::outcome::{Bound, Collector, Options, Outcome, RunError};
use super::system::{Choices, Fault, System};
use crate::event::{AccessKind, HartId};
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
        if endless >= ENDLESS_RUNS && endless > run / 2 {
            break;
        } else if let Some(bound) = collector.exhausted() {
            collector.reach(bound);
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
    kind: Option<AccessKind>,
    /// How much its hart has buffered.
    backlog: usize,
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
        let buffer = &self.system.harts[hart].buffer;
        let backlog = buffer.live().count_ones().max(1) as usize;
        let offer = |turn, slot, kind| Move {
            turn,
            hart,
            slot,
            kind,
            backlog,
        };
        if self.system.can_step(hart) {
            self.ready.push(offer(self.turns[hart], None, None));
        }
        for slot in slots(buffer.live()).filter(|&slot| buffer.is_ready(slot)) {
            let kind = buffer.request(slot).map(|request| request.kind);
            self.ready.push(offer(buffer.due(slot), Some(slot), kind));
        }
        Ok(())
    }

    fn is_access(&self, hart: HartId, pc: u64) -> bool {
        let decoded = self.system.program.threads[hart].at(pc);
        decoded.is_some_and(|it| it.inst.op.size() != 0)
    }
}

/// How the next move is picked.
#[derive(Clone, Copy)]
enum Order {
    /// By the turn that each move drew once, which lets one wait for very long.
    Turns,
    /// In proportion to each hart's backlog, which makes all interleavings about equally likely.
    Backlog,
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
    order: Order,
    /// An LR reads the newest version and its SC follows at once. Otherwise runs in which many
    /// SCs succeed are rare.
    guards_reservations: bool,
    /// The latest move, if it was an LR that is guarded.
    reserving: Option<HartId>,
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
            order: Order::Backlog,
            guards_reservations: false,
            reserving: None,
            is_lazy: false,
            versions: Versions::Uniform,
            prompt_load_chance: 0,
            sc_failure_chance: 0,
        }
    }

    fn draw(&mut self) {
        use Versions::*;
        self.order = self.one_of([Order::Turns, Order::Backlog]);
        self.is_lazy = self.happens(1);
        self.versions = match self.below(8) {
            0 => Oldest,
            1..4 => Newest,
            _ => Uniform,
        };
        self.prompt_load_chance = self.one_of([0, 0, 0, 0, 0, 1, 1, 4]);
        self.sc_failure_chance = self.one_of([1, 3, 3, 4]);
        self.guards_reservations = self.happens(6);
        self.reserving = None;
    }

    fn turn_fair(&mut self) {
        self.order = Order::Backlog;
        self.versions = Versions::Uniform;
    }

    #[inline]
    fn below(&mut self, count: usize) -> usize {
        ((u64::from(self.random.next_u32()) * count as u64) >> 32) as usize
    }

    fn one_of<T: Copy, const N: usize>(&mut self, options: [T; N]) -> T {
        options[self.below(N)]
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
        let is_paired_sc =
            |it: &&Move| Some(it.hart) == self.reserving && it.kind == Some(AccessKind::Sc);
        let picked = moves
            .iter()
            .find(is_paired_sc)
            .or_else(|| match self.order {
                Order::Turns => moves.iter().min_by_key(|it| it.turn),
                Order::Backlog => {
                    let ticket = self.below(moves.iter().map(|it| it.backlog).sum());
                    let mut total = 0;
                    moves.iter().find(|it| {
                        total += it.backlog;
                        total > ticket
                    })
                }
            });
        let picked = *picked.expect("there is a move to pick");
        let is_guarded = self.guards_reservations && picked.kind == Some(AccessKind::Lr);
        self.reserving = is_guarded.then_some(picked.hart);
        picked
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

    fn allows_early_load(&self) -> bool {
        self.reserving.is_none()
    }

    fn sc_fails(&mut self) -> bool {
        self.happens(self.sc_failure_chance)
    }

    fn due(&mut self, request: &Request) -> u64 {
        let is_guarded = self.guards_reservations && request.kind == AccessKind::Lr;
        if !request.kind.writes() && !is_guarded && self.happens(self.prompt_load_chance) {
            return 0;
        }
        self.turn()
    }
}
