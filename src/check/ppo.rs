//! Preserved program order: one function per rule, numbered as in the manual.
//!
//! A hart's accesses come here in program order, each with its time. A rule gives the latest
//! earlier access `a` that must precede the access `b` at hand. Equal times keep program order.

use rustc_hash::FxHashMap;

use super::access::{Access, Annotations, Bound};
use super::dependencies::Dependencies;
use super::history::{Place, Store, is_private};
use super::span::Span;
use super::violation::Rule;
use crate::event::{AccessKind, Model, OrderTime};
use crate::isa::vector::Setup;
use crate::isa::{Class, FenceSet, Inst, Op};

/// Two accesses of one hart that are out of order.
pub struct Reordering {
    pub rule: Rule,
    pub earlier: Bound,
    pub later: Bound,
}

fn require(rule: Rule, earlier: Bound, later: Bound) -> Result<(), Reordering> {
    if earlier.time > later.time {
        return Err(Reordering {
            rule,
            earlier,
            later,
        });
    }
    Ok(())
}

/// A store that a later load of its hart may read before other harts can.
#[derive(Clone, Copy)]
struct Forwardable {
    store: Bound,
    is_atomic: bool,
    operands: Bound,
}

/// What the accesses of one instruction leave for later ones. The bytes of a misaligned access,
/// and the elements of a vector, are not ordered among themselves, so this takes effect when the instruction is over.
struct Effect {
    bound: Bound,
    set: FenceSet,
    domain: usize,
    device: Option<u8>,
    annotations: Annotations,
}

/// A load, and the store of another hart that it read.
type Seen = Option<(Bound, Place)>;

/// One bound for each of I, O, R and W.
#[derive(Default)]
struct BySet([Bound; 4]);

impl BySet {
    fn get(&self, set: FenceSet) -> Bound {
        let members = (0..4).filter(|bit| set.bits() >> bit & 1 != 0);
        members.fold(Bound::default(), |latest, bit| latest.or(self.0[bit]))
    }

    fn raise(&mut self, set: FenceSet, bound: Bound) {
        for bit in (0..4).filter(|bit| set.bits() >> bit & 1 != 0) {
            self.0[bit].raise(bound);
        }
    }
}

/// What one hart has done so far, as far as it orders what the hart does next.
#[derive(Default)]
pub struct ProgramOrder {
    model: Model,
    dependencies: Dependencies,
    effects: Vec<Effect>,
    performed: BySet,
    fenced: BySet,
    kernel_fenced: Bound,
    /// These three are by domain.
    latest: [Bound; 2],
    acquire: [Bound; 2],
    rcsc: [Bound; 2],
    lr: Bound,
    addresses: Bound,
    devices: Vec<Bound>,
    /// By doubleword and byte: the latest load since this hart's last store there, if it read
    /// another hart's store, and that store.
    seen: FxHashMap<u64, Box<[Seen; 8]>>,
    forwardable: FxHashMap<Span, Forwardable>,
}

impl ProgramOrder {
    pub fn new(model: Model) -> Self {
        Self {
            model,
            ..Self::default()
        }
    }

    pub fn execute(&mut self, inst: &Inst) {
        self.end_instruction();
        self.dependencies.execute(inst);
        if inst.op == Op::FenceTso {
            self.fence(FenceSet::R, FenceSet::RW);
            self.fence(FenceSet::W, FenceSet::W);
        } else if inst.op.class() == Class::Fence {
            self.fence(inst.predecessors(), inst.successors());
        }
    }

    /// What steers the next instruction, a vector one.
    pub fn vector(&mut self, setup: Setup, vlenb: u8) {
        self.dependencies.steer(setup, vlenb);
    }

    pub fn kernel_fence(&mut self) {
        self.end_instruction();
        self.kernel_fenced = self.performed.get(FenceSet::all());
        (self.seen, self.forwardable) = Default::default();
    }

    pub fn switch(&mut self) {
        self.end_instruction();
        self.dependencies.forget_registers();
    }

    /// An interrupt or a CSR access is I/O to a fence, and is ordered by nothing else.
    pub fn signal(&mut self, output: bool, time: OrderTime) -> Result<(), Reordering> {
        self.end_instruction();
        let set = if output { FenceSet::O } else { FenceSet::I };
        let signal = Bound {
            time,
            index: Bound::SIGNAL,
        };
        self.performed.raise(set, signal);
        require(Rule::Fence, self.fenced.get(set), signal)?;
        require(Rule::KernelFence, self.kernel_fenced, signal)
    }

    /// Checks an access of the latest instruction. `sources` holds the stores that it read, with
    /// the bytes that each gave; those that [`Self::needs_source`] turns down may be left out.
    pub fn access(&mut self, b: &Access, sources: &[(Span, Store)]) -> Result<(), Reordering> {
        let annotations = b.annotations(self.model);
        let check = |rule, a| require(rule, a, b.bound());
        Self::rule_01_overlapping_store(b)?;
        check(Rule::OverlappingLoads, self.rule_02_overlapping_loads(b))?;
        check(
            Rule::AtomicForwarding,
            self.rule_03_atomic_forwarding(sources),
        )?;
        check(Rule::Fence, self.rule_04_fence(b))?;
        check(Rule::Acquire, self.rule_05_acquire(b))?;
        check(Rule::Release, self.rule_06_release(b, annotations))?;
        check(Rule::Rcsc, self.rule_07_rcsc(b, annotations))?;
        check(Rule::Paired, self.rule_08_paired(b))?;
        check(Rule::AddressDependency, self.rule_09_address_dependency())?;
        check(Rule::DataDependency, self.rule_10_data_dependency())?;
        check(Rule::ControlDependency, self.rule_11_control_dependency(b))?;
        check(
            Rule::DependentForwarding,
            self.rule_12_dependent_forwarding(sources),
        )?;
        check(Rule::EarlierAddress, self.rule_13_earlier_address(b))?;
        check(Rule::SameDevice, self.same_device(b))?;
        check(Rule::KernelFence, self.kernel_fenced)?;
        check(Rule::ProgramOrder, self.program_order())?;
        self.remember(b, annotations, sources);
        Ok(())
    }

    /// Whether a rule may turn on the load's having read this store.
    pub fn needs_source(&self, load: Place, store: &Store) -> bool {
        if store.is_foreign_to(load.id.hart) {
            // A load that precedes a private store already breaks the load value check.
            !is_private(store.place.time) && store.place.time >= self.load_floor()
        } else {
            store.place > load
        }
    }

    /// Stores arrive in global order, so a store that is too early arrived before `a` did. This
    /// rule is therefore checked from `a`'s side.
    fn rule_01_overlapping_store(a: &Access) -> Result<(), Reordering> {
        let check = |b| require(Rule::OverlappingStore, a.bound(), b);
        a.overtaken_by.map_or(Ok(()), check)
    }

    /// With no store of this hart between them, `b` gets a byte from a different store than a
    /// later-timed `a` exactly when it precedes the store that `a` read.
    fn rule_02_overlapping_loads(&self, b: &Access) -> Bound {
        if !b.kind.reads() || b.time >= self.latest[0].time {
            return Bound::default();
        }
        let place = Place {
            time: b.time,
            id: b.id,
        };
        let word = self.seen.get(&b.span.word);
        let seen = b.span.offsets().filter_map(|offset| word?[offset]);
        let missed = seen.filter(|&(_, store)| place < store);
        missed.map(|(a, _)| a).max().unwrap_or_default()
    }

    fn rule_03_atomic_forwarding(&self, sources: &[(Span, Store)]) -> Bound {
        let atomics = self.forwarded(sources).filter(|a| a.is_atomic);
        atomics.map(|a| a.store).max().unwrap_or_default()
    }

    fn rule_04_fence(&self, b: &Access) -> Bound {
        self.fenced.get(b.fence_set())
    }

    fn rule_05_acquire(&self, b: &Access) -> Bound {
        self.acquire[b.domain()]
    }

    fn rule_06_release(&self, b: &Access, annotations: Annotations) -> Bound {
        when(annotations.release, self.latest[b.domain()])
    }

    fn rule_07_rcsc(&self, b: &Access, annotations: Annotations) -> Bound {
        when(annotations.rcsc, self.rcsc[b.domain()])
    }

    fn rule_08_paired(&self, b: &Access) -> Bound {
        when(b.kind == AccessKind::Sc, self.lr)
    }

    fn rule_09_address_dependency(&self) -> Bound {
        self.dependencies.address
    }

    /// A load has no data register, so it depends on nothing here.
    fn rule_10_data_dependency(&self) -> Bound {
        self.dependencies.data
    }

    fn rule_11_control_dependency(&self, b: &Access) -> Bound {
        when(
            b.kind.writes(),
            self.dependencies.control.or(self.dependencies.guard),
        )
    }

    fn rule_12_dependent_forwarding(&self, sources: &[(Span, Store)]) -> Bound {
        self.forwarded(sources)
            .map(|m| m.operands)
            .max()
            .unwrap_or_default()
    }

    fn rule_13_earlier_address(&self, b: &Access) -> Bound {
        when(b.kind.writes(), self.addresses)
    }

    fn same_device(&self, b: &Access) -> Bound {
        let latest = b.device.and_then(|id| self.devices.get(usize::from(id)));
        latest.copied().unwrap_or_default()
    }

    fn program_order(&self) -> Bound {
        when(self.model == Model::Sc, self.latest[0].or(self.latest[1]))
    }

    fn forwarded(&self, sources: &[(Span, Store)]) -> impl Iterator<Item = &Forwardable> {
        sources.iter().filter_map(|(_, store)| {
            let own = self.forwardable.get(&store.span)?;
            let Place { time, id } = store.place;
            (own.store
                == Bound {
                    time,
                    index: id.index,
                })
            .then_some(own)
        })
    }

    /// A later load from memory that is timed before this breaks a simpler rule, so nothing
    /// older needs to be remembered for rules 2, 3 and 12.
    fn load_floor(&self) -> OrderTime {
        let fenced = self.fenced.get(FenceSet::R).or(self.kernel_fenced);
        fenced.or(self.acquire[0]).or(self.program_order()).time
    }

    fn fence(&mut self, predecessors: FenceSet, successors: FenceSet) {
        self.fenced
            .raise(successors, self.performed.get(predecessors));
    }

    fn remember(&mut self, access: &Access, annotations: Annotations, sources: &[(Span, Store)]) {
        let Access {
            kind, span, device, ..
        } = *access;
        let bound = access.bound();
        for (bytes, store) in sources
            .iter()
            .filter(|(_, s)| s.is_foreign_to(access.id.hart))
        {
            let word = self.seen.entry(span.word).or_default();
            bytes
                .offsets()
                .for_each(|at| word[at] = Some((bound, store.place)));
        }
        if kind.writes() && device.is_none() {
            if let Some(word) = self.seen.get_mut(&span.word) {
                span.offsets().for_each(|at| word[at] = None);
            }
            let is_atomic = kind != AccessKind::Store;
            let operands = self.dependencies.address.or(self.dependencies.data);
            if operands.or(when(is_atomic, bound)).time > self.load_floor() {
                self.forwardable.insert(
                    span,
                    Forwardable {
                        store: bound,
                        is_atomic,
                        operands,
                    },
                );
            }
        }
        if kind == AccessKind::Lr {
            self.lr = bound;
        }
        self.effects.push(Effect {
            bound,
            set: access.fence_set(),
            domain: access.domain(),
            device,
            annotations,
        });
    }

    fn end_instruction(&mut self) {
        while let Some(effect) = self.effects.pop() {
            let Effect {
                bound,
                domain,
                annotations,
                ..
            } = effect;
            self.dependencies.add(bound);
            self.addresses.raise(self.dependencies.address);
            self.performed.raise(effect.set, bound);
            self.latest[domain].raise(bound);
            self.acquire[domain].raise(when(annotations.acquire, bound));
            self.rcsc[domain].raise(when(annotations.rcsc, bound));
            if let Some(device) = effect.device.map(usize::from) {
                self.devices
                    .resize(self.devices.len().max(device + 1), Bound::default());
                self.devices[device].raise(bound);
            }
        }
    }
}

fn when(condition: bool, bound: Bound) -> Bound {
    if condition { bound } else { Bound::default() }
}
