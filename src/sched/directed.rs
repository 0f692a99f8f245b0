//! The policy of a directed trial.
//!
//! Every target is held as it is issued, and performed when those before it in the wanted order
//! have been. Meanwhile its hart stays parked, unless it has an earlier target still to reach. If
//! it cannot get there without a held value, that target is a load or it is refused: a load keeps
//! its place by reading memory as it was then. All else runs in order, and at full speed.

use super::dice::{ALWAYS, Chance, Dice};
use super::{
    Access, Action, Choice, Delay, Directive, Fate, Interest, Policy, Progress, Random, SiteCounts,
    SliceStart, Tracking, View,
};
use crate::event::{AccessId, AccessKind, HartId};
use crate::isa::Class;
use crate::memory::Handover;
use crate::rvwmo::{Slots, Time, slots};
use std::sync::Arc;

/// How many instructions a hart runs past an access that it holds. Every store becomes visible in
/// the end, and the checker puts that at 2^24.
const MAX_DISTANCE: u64 = (1 << 24) - (1 << 20);

/// A held store needs no tracking, so its hart gets none beyond this many instructions.
const TRACKED_PAST_STORE: u64 = 1 << 14;

/// Longer than any slice.
const WHOLE_SLICE: Tracking = Tracking {
    steps: 1 << 15,
    undo: 0,
};
const LAST_STEPS: Tracking = Tracking { steps: 2, undo: 0 };

/// The thread of the next target first gets this many turns in a row, then every other one.
const FIRST_TURNS: u32 = 4;
const TURN: u64 = 2048;

/// For how many instructions a store between two targets is held, if it is.
const SWEPT_HOLD: u64 = 1 << 10;

/// An SC fails for no reason more often among more targets than this, which aim at nothing certain.
const LONGEST_CYCLE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Awaited,
    /// A load whose place in the order has gone by. It will read memory as it was at this time.
    Passed(Time),
    Held(Held),
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Held {
    id: AccessId,
    is_plain_store: bool,
    /// Its hart's `retired` when it was issued, once that is known.
    since: Option<u64>,
    passed: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Before,
    Focused,
    After,
}

#[derive(Clone)]
pub struct Directed {
    /// The policy before the directive, and then the one after it.
    inner: Box<dyn Policy>,
    directive: Arc<Directive>,
    phase: Phase,
    dice: Dice,
    stages: Vec<Stage>,
    fates: Vec<Fate>,
    /// The target whose turn it is.
    cursor: usize,
    /// When it is given up, and how many turns it has been waited for.
    deadline: u64,
    turns: u32,
    /// The harts that cannot go on without a held access.
    stalled: u64,
    /// The harts that must stay tracked, and those that have been.
    tracking: u64,
    tracked: u64,
    /// Until this step these harts run on before the next target is seen to.
    gap: (u64, u64),
    begins_freeze: bool,
    /// Time may be skipped until the clock is this far ahead of the steps.
    skip_limit: u64,
    has_waited: bool,
    /// The thread that has to get to its target next, and whether it lacks a hart.
    wanted: Option<(u32, bool)>,
    /// A passed load that is being performed, and the count of stale loads before it.
    early: Option<(usize, u64)>,
    /// The accesses between a thread's targets go along with them: loads read old values too, and
    /// stores stay in the buffer, from which a load can read them early.
    sweeps: bool,
    sc_failure: Chance,
    /// The thread on each hart that has made a target.
    threads: Vec<(HartId, u32)>,
    ended_at: Option<u64>,
}

impl Directed {
    pub fn new(inner: Box<dyn Policy>, directive: Arc<Directive>) -> Self {
        let (count, mut dice) = (directive.targets.len(), Dice::new(directive.seed, u64::MAX));
        Self {
            inner,
            phase: Phase::Before,
            sweeps: dice.chance(ALWAYS / 3),
            sc_failure: match directive.targets.len() {
                ..=LONGEST_CYCLE => dice.pick(&[0, 0, 0, ALWAYS / 4]),
                _ => dice.pick(&[0, ALWAYS / 4, ALWAYS / 2]),
            },
            dice,
            directive,
            stages: vec![Stage::Awaited; count],
            fates: vec![Fate::Missed; count],
            cursor: 0,
            deadline: 0,
            turns: 0,
            stalled: 0,
            tracking: 0,
            tracked: 0,
            gap: (0, 0),
            begins_freeze: false,
            skip_limit: 0,
            has_waited: false,
            wanted: None,
            early: None,
            threads: Vec::new(),
            ended_at: None,
        }
    }

    /// Of each target, so far.
    pub fn fates(&self) -> &[Fate] {
        &self.fates
    }

    /// The step at which the run went back to random choices.
    pub fn ended_at(&self) -> Option<u64> {
        self.ended_at
    }

    fn begin(&mut self, view: &View) -> Action {
        if self.stages.is_empty() {
            return self.end(view);
        }
        self.phase = Phase::Focused;
        self.deadline = view.progress.steps + self.directive.patience;
        self.skip_limit = (view.nanos - view.progress.steps).saturating_add(self.directive.skip);
        Action::Focus(self.directive.targets.iter().map(|it| it.site).collect())
    }

    fn end(&mut self, view: &View) -> Action {
        let Directive { seed, effort, .. } = *self.directive;
        (self.phase, self.ended_at) = (Phase::After, Some(view.progress.steps));
        self.inner = Box::new(Random::new(seed, effort, view.progress));
        // What the targets have let happen often needs a close interleaving to show.
        if self.dice.chance(ALWAYS / 2) {
            self.inner.choose(Choice::Burst(seed));
        }
        let forget = self.stages.is_empty();
        Action::Unfocus { forget }
    }

    fn held(&self) -> impl Iterator<Item = (usize, Held)> {
        (self.stages.iter().enumerate()).filter_map(|(target, stage)| match stage {
            Stage::Held(held) => Some((target, *held)),
            _ => None,
        })
    }

    /// The slots of the hart's targets that come after this one.
    fn held_after(&self, target: usize, hart: HartId, view: &View) -> Slots {
        let later = self
            .held()
            .filter(|(it, held)| *it > target && held.id.hart == hart);
        let slot = |(_, held): (usize, Held)| view.harts[hart].buffer.slot_of(held.id.index);
        later.filter_map(slot).fold(0, |set, slot| set | 1 << slot)
    }

    fn hart_of(&self, target: usize, view: &View) -> Option<HartId> {
        let thread = self.directive.targets[target].thread;
        slots(view.running).find(|&hart| view.threads[hart] == thread)
    }

    /// Brings the stages up to date with the buffers. False if a hold has lasted too long.
    fn observe(&mut self, view: &View) -> bool {
        if let Some((target, before)) = self.early.take() {
            let later = (target + 1..self.stages.len()).map(|it| (it, self.directive.targets[it]));
            let word = self.directive.targets[target].physical / 8;
            let mut stores = later.filter(|(_, it)| !it.is_load && it.physical / 8 == word);
            self.fates[target] = match stores.any(|(it, _)| self.fates[it] == Fate::Placed) {
                _ if view.stale_loads > before => Fate::Placed,
                true => Fate::Refused,
                false => Fate::Missed,
            };
        }
        self.tracking = 0;
        for target in 0..self.stages.len() {
            match &mut self.stages[target] {
                Stage::Held(held) => {
                    let hart = &view.harts[held.id.hart];
                    let distance = hart.retired - *held.since.get_or_insert(hart.retired);
                    let needs_tracking = !held.is_plain_store || distance < TRACKED_PAST_STORE;
                    if hart.buffer.slot_of(held.id.index).is_none() {
                        self.stages[target] = Stage::Done;
                        self.stalled &= !(1 << hart.id);
                    } else if distance > MAX_DISTANCE {
                        return false;
                    } else {
                        self.tracking |= u64::from(needs_tracking) << hart.id;
                    }
                }
                Stage::Passed(_) => {
                    self.tracking |= self.hart_of(target, view).map_or(0, |hart| 1 << hart);
                }
                Stage::Awaited | Stage::Done => {}
            }
        }
        true
    }

    /// Performs a held target whose turn has come, if the rules allow it.
    fn perform(&mut self, view: &View) -> Option<Action> {
        let is_in_gap = view.progress.steps < self.gap.0;
        let due = self.cursor + usize::from(!is_in_gap);
        let is_free = |&(target, held): &(usize, Held)| {
            let buffer = &view.harts[held.id.hart].buffer;
            let needed = buffer
                .slot_of(held.id.index)
                .map(|it| buffer.with_blockers(1 << it));
            needed.is_some_and(|it| it & self.held_after(target, held.id.hart, view) == 0)
        };
        let (target, held) = self.held().take_while(|(it, _)| *it < due).find(is_free)?;
        let hart = held.id.hart;
        if held.passed.is_some() {
            self.early = Some((target, view.stale_loads));
        } else if target == self.cursor {
            self.fates[target] = Fate::Placed;
            self.advance(view);
            self.draw_gap(hart, view);
        }
        let entries = 1 << view.harts[hart].buffer.slot_of(held.id.index)?;
        Some(Action::Perform { hart, entries })
    }

    /// The bug may need a hart to get a little further after its target, or all of them to see more
    /// before the last.
    fn draw_gap(&mut self, hart: HartId, view: &View) {
        let left = self.stages.len() - self.cursor;
        self.begins_freeze = left == 1 && self.directive.freeze != 0;
        let (steps, harts) = match self.dice.below(6) {
            _ if self.begins_freeze => (self.directive.freeze, u64::MAX),
            0 | 1 if left == 1 => (self.dice.magnitude(7, 14), u64::MAX),
            2 | 3 if left != 0 => (self.dice.magnitude(0, 8), 1 << hart),
            _ => (0, 0),
        };
        self.gap = (view.progress.steps + steps, harts);
    }

    fn advance(&mut self, view: &View) {
        self.cursor = (self.cursor + 1).min(self.stages.len());
        (self.deadline, self.turns) = (view.progress.steps + self.directive.patience, 0);
    }

    /// Moves on past the targets that cannot be performed now.
    fn skip_impossible(&mut self, view: &View) -> bool {
        let Some(&stage) = self.stages.get(self.cursor) else {
            return false;
        };
        let (target, is_load) = (self.cursor, self.directive.targets[self.cursor].is_load);
        match stage {
            Stage::Held(_) => self.fates[target] = Fate::Refused,
            Stage::Awaited => match self.hart_of(target, view) {
                Some(hart) if self.stalled & 1 << hart != 0 && is_load => {
                    self.stages[target] = Stage::Passed(view.now);
                    self.tracking |= 1 << hart;
                }
                Some(hart) if self.stalled & 1 << hart != 0 => {
                    (self.stages[target], self.fates[target]) = (Stage::Done, Fate::Refused);
                }
                _ => return false,
            },
            Stage::Passed(_) | Stage::Done => {}
        }
        self.advance(view);
        true
    }

    /// The harts that hold a target, and have no earlier one to reach.
    fn parked(&self) -> u64 {
        let targets = &self.directive.targets;
        let has_earlier = |target: usize| {
            let is_own = |it: usize| targets[it].thread == targets[target].thread;
            (0..target).any(|it| is_own(it) && self.stages[it] == Stage::Awaited)
        };
        let harts = |all: (u64, u64), (target, held): (usize, Held)| {
            let hart = 1 << held.id.hart;
            (
                all.0 | hart,
                all.1 | (u64::from(has_earlier(target)) * hart),
            )
        };
        let (holding, going_on) = self.held().fold((0, 0), harts);
        holding & !going_on | self.stalled
    }

    fn pick(&mut self, harts: u64) -> Option<HartId> {
        slots(harts).nth(self.dice.below(harts.count_ones() as usize))
    }

    fn run_gap(&mut self, view: &View) -> Option<Action> {
        if std::mem::take(&mut self.begins_freeze) {
            return Some(Action::Hasten);
        }
        let (until, harts) = self.gap;
        let resting = match harts.is_power_of_two() {
            true => self.stalled,
            false => self.parked(),
        };
        let left = until.saturating_sub(view.progress.steps);
        let able = harts & view.running & !view.waiting & !resting;
        let hart = self.pick(able).filter(|_| left != 0)?;
        let steps = left.min((left / 1024).clamp(TURN / 8, 4 * TURN));
        Some(Action::Run { hart, steps })
    }

    /// Runs harts so that this target's thread gets to it. `None` if it never will.
    fn approach(&mut self, target: usize, view: &View) -> Option<Action> {
        if view.progress.steps >= self.deadline {
            return None;
        }
        let free = view.running & !self.parked();
        let able = free & !view.waiting;
        let skip = (self.skip_limit).saturating_sub(view.nanos - view.progress.steps);
        if able == 0 && skip != 0 && !std::mem::replace(&mut self.has_waited, true) {
            return Some(Action::Wait { nanos: skip });
        }
        self.turns += 1;
        let own = self.hart_of(target, view).map_or(0, |hart| 1 << hart);
        self.wanted = Some((self.directive.targets[target].thread, own == 0));
        let is_its_turn = self.turns <= FIRST_TURNS || self.turns.is_multiple_of(2);
        let first = if is_its_turn { own } else { !own };
        let choices = [able & first, able, free & !view.stuck];
        let hart = self.pick(choices.into_iter().find(|&harts| harts != 0)?)?;
        self.has_waited = false;
        let steps = TURN << (self.turns / 16).min(5);
        Some(Action::Run { hart, steps })
    }

    fn steer(&mut self, view: &View) -> Option<Action> {
        self.observe(view).then_some(())?;
        self.wanted = None;
        loop {
            if let Some(action) = self.perform(view) {
                return Some(action);
            }
            if view.progress.steps < self.gap.0 {
                match self.run_gap(view) {
                    Some(action) => return Some(action),
                    None => self.gap = (0, 0),
                }
            } else if !self.skip_impossible(view) {
                let is_passed = |it: &usize| matches!(self.stages[*it], Stage::Passed(_));
                let target = Some(self.cursor).filter(|&it| it < self.stages.len());
                let target = target.or_else(|| (0..self.stages.len()).find(is_passed))?;
                if let Some(action) = self.approach(target, view) {
                    return Some(action);
                }
                self.stages[target] = Stage::Done;
                self.advance(view);
            }
        }
    }

    fn next_target(&self, thread: u32) -> Option<usize> {
        let targets = self.directive.targets.iter().enumerate();
        let open = targets.filter(|&(it, target)| {
            target.thread == thread && matches!(self.stages[it], Stage::Awaited | Stage::Passed(_))
        });
        Some(open.min_by_key(|(_, target)| target.position)?.0)
    }

    /// The target that this access is, if any.
    fn recognise(&self, access: &Access) -> Option<usize> {
        self.next_target(access.thread).filter(|&it| {
            let target = &self.directive.targets[it];
            target.site == access.site && target.is_at(access.physical)
        })
    }

    fn load_time(&self, load: AccessId) -> Option<Time> {
        if let Some((_, held)) = self.held().find(|(_, held)| held.id == load) {
            return held.passed;
        }
        let &(_, thread) =
            (self.threads.iter().rev()).find(|it| self.sweeps && it.0 == load.hart)?;
        let mut targets = self.stages.iter().zip(&self.directive.targets);
        targets.find_map(|(stage, target)| match *stage {
            Stage::Passed(time) if target.thread == thread => Some(time),
            _ => None,
        })
    }

    /// A context switch would perform a held target. With more threads than harts, the others make
    /// way for the wanted one.
    fn preempts(&self, hart: HartId, thread: u32, is_due: bool) -> bool {
        match self.wanted {
            _ if self.held().any(|(_, held)| held.id.hart == hart) => false,
            Some((wanted, _)) if wanted == thread => false,
            Some((_, true)) => true,
            _ => is_due,
        }
    }

    /// A call that could go on waits only if it would perform a load that ought to come late.
    fn waits(&mut self, hart: HartId, needed: bool) -> bool {
        let mut own = self.held().filter(|(_, held)| held.id.hart == hart);
        let waits = match needed || self.parked() & 1 << hart != 0 {
            true => own.next().is_some(),
            false => own.any(|(_, held)| !held.is_plain_store),
        };
        drop(own);
        self.stalled |= u64::from(waits) << hart;
        waits
    }
}

impl Policy for Directed {
    fn next(&mut self, view: &View) -> Action {
        match self.phase {
            Phase::Before if view.progress.steps >= self.directive.start => self.begin(view),
            Phase::Focused => self.steer(view).unwrap_or_else(|| self.end(view)),
            Phase::Before | Phase::After => self.inner.next(view),
        }
    }

    fn alarm(&self) -> u64 {
        match self.phase {
            Phase::Before => self.directive.start.min(self.inner.alarm()),
            Phase::Focused | Phase::After => u64::MAX,
        }
    }

    fn begin_slice(&mut self, slice: &SliceStart) -> Option<Tracking> {
        let hart = 1 << slice.hart;
        let own = match self.phase {
            Phase::Focused if self.tracking & hart != 0 => {
                self.tracked |= hart;
                return Some(WHOLE_SLICE);
            }
            Phase::Focused => None,
            Phase::Before | Phase::After => self.inner.begin_slice(slice),
        };
        let was_tracked = self.tracked & hart != 0 && slice.is_tracked;
        self.tracked &= !hart;
        own.or(was_tracked.then_some(LAST_STEPS))
    }

    fn interest(&self, class: Class, counts: SiteCounts, progress: Progress) -> Interest {
        match self.phase {
            Phase::Focused => Interest {
                is_warm: true,
                handover: Handover::AtOnce,
            },
            Phase::Before | Phase::After => self.inner.interest(class, counts, progress),
        }
    }

    fn notice(&mut self, access: &Access) -> Option<Tracking> {
        match self.phase {
            Phase::Focused => self.recognise(access).map(|_| WHOLE_SLICE),
            Phase::Before | Phase::After => self.inner.notice(access),
        }
    }

    fn plan(&mut self, access: &Access) -> Delay {
        if self.phase != Phase::Focused {
            return self.inner.plan(access);
        }
        let is_holdable = access.is_tracked && !access.is_undone;
        let Some(target) = self.recognise(access).filter(|_| is_holdable) else {
            let is_between = self.threads.contains(&(access.id.hart, access.thread))
                && self.next_target(access.thread).is_some();
            let is_swept = self.sweeps && is_between && access.kind == AccessKind::Store;
            return Delay {
                hold: SWEPT_HOLD * u64::from(is_swept),
                ..Delay::default()
            };
        };
        self.stages[target] = Stage::Held(Held {
            id: access.id,
            is_plain_store: access.kind == AccessKind::Store,
            since: None,
            passed: match self.stages[target] {
                Stage::Passed(time) => Some(time),
                _ => None,
            },
        });
        self.tracked |= 1 << access.id.hart;
        self.threads.push((access.id.hart, access.thread));
        Delay {
            hold: u64::MAX / 2,
            ends_turn: true,
            keeps_order: false,
        }
    }

    fn choose(&mut self, choice: Choice) -> u64 {
        if self.phase != Phase::Focused {
            return self.inner.choose(choice);
        }
        match choice {
            Choice::LoadTime(load) => self.load_time(load).unwrap_or(u64::MAX),
            Choice::Stall { hart, needed, .. } => self.waits(hart, needed).into(),
            Choice::Preempts {
                hart,
                thread,
                is_due,
            } => self.preempts(hart, thread, is_due).into(),
            Choice::HoldsStack => 1,
            Choice::FetchesOldCode | Choice::KeepsOldCode { .. } => self.inner.choose(choice),
            Choice::ScFails => self.dice.chance(self.sc_failure).into(),
            Choice::Version { .. } | Choice::Lateness { .. } | Choice::Burst(_) => 0,
        }
    }

    fn duplicate(&self) -> Box<dyn Policy> {
        Box::new(self.clone())
    }
}
