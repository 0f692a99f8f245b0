//! Which accesses the hardware keeps before which, judged by fences and annotations alone.
//!
//! Unlike a language's happens-before, this tells loads from stores, and lets any store pass order
//! on. It knows no dependencies: the engine refuses a trial that one forbids.

use crate::event::AccessKind;
use crate::machine::LoggedAccess;
use crate::rvwmo::{Annotation, FenceCounts};
use std::rc::Rc;

/// Threads share places in a clock beyond this many, which hides races between them.
const PLACES: usize = 128;

/// Loads before the first step, and stores before the second.
pub type Bound = [u64; 2];

/// Whether an access at this step lies within the bound.
pub fn is_within(bound: Bound, kind: AccessKind, step: u64) -> bool {
    kind.reads() && step < bound[0] || kind.writes() && step < bound[1]
}

fn later(a: Bound, b: Bound) -> Bound {
    [a[0].max(b[0]), a[1].max(b[1])]
}

/// A bound for each thread.
#[derive(Clone, Default)]
pub struct Clock(Option<Rc<Vec<Bound>>>);

impl Clock {
    fn bounds(&self) -> &[Bound] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    fn get(&self, place: usize) -> Bound {
        self.bounds().get(place).copied().unwrap_or_default()
    }

    fn raise(&mut self, place: usize, bound: Bound) {
        let raised = later(self.get(place), bound);
        if raised != self.get(place) {
            let bounds = Rc::make_mut(self.0.get_or_insert_default());
            bounds.resize(bounds.len().max(place + 1), [0; 2]);
            bounds[place] = raised;
        }
    }

    pub fn join(&mut self, other: &Self) {
        match (&self.0, &other.0) {
            (Some(own), Some(other)) if Rc::ptr_eq(own, other) => {}
            (None, _) => self.0.clone_from(&other.0),
            _ => (other.bounds().iter().enumerate()).for_each(|(at, &it)| self.raise(at, it)),
        }
    }
}

/// What one thread's next access comes after.
pub struct ThreadOrder {
    place: usize,
    /// The hart and fence counts of its latest access.
    latest: Option<(u8, FenceCounts)>,
    /// Its own accesses that precede its next load, and those that precede its next store.
    own: [Bound; 2],
    /// The same of other threads.
    others: [Clock; 2],
    /// What precedes the stores that it has read.
    seen: Clock,
}

impl ThreadOrder {
    /// For the `number`th thread that was met.
    pub fn new(number: usize) -> Self {
        Self {
            place: number % PLACES,
            latest: None,
            own: Default::default(),
            others: Default::default(),
            seen: Clock::default(),
        }
    }

    pub fn place(&self) -> usize {
        self.place
    }

    fn fence(&mut self, step: u64, first_is_store: bool, second_is_store: bool) {
        let (first, second) = (usize::from(first_is_store), usize::from(second_is_store));
        self.own[second][first] = step;
        if first_is_store {
            let stored = self.others[1].clone();
            self.others[second].join(&stored);
        } else {
            self.others[second].join(&self.seen);
        }
    }

    fn fence_where(&mut self, step: u64, orders: impl Fn(bool, bool) -> bool) {
        for (first, second) in [(false, true), (false, false), (true, true), (true, false)] {
            if orders(first, second) {
                self.fence(step, first, second);
            }
        }
    }

    /// Takes in the fences before an access, and tells which of the thread's own accesses precede it.
    pub fn arrive(&mut self, access: &LoggedAccess) -> Bound {
        match self.latest.replace((access.hart, access.fences)) {
            Some((hart, counts)) if hart == access.hart && counts == access.fences => {}
            Some((hart, counts)) if hart == access.hart => {
                self.fence_where(access.step, |a, b| access.fences.orders_since(counts, a, b))
            }
            _ => self.fence_where(access.step, |_, _| true),
        }
        if is_release(access.annotation) {
            return [access.step; 2];
        }
        let of = |is_so: bool, class: usize| if is_so { self.own[class] } else { [0; 2] };
        later(of(access.kind.reads(), 0), of(access.kind.writes(), 1))
    }

    /// Whether another thread's access precedes the one that has arrived.
    pub fn follows(&self, own: &LoggedAccess, place: usize, kind: AccessKind, step: u64) -> bool {
        let within = |clock: &Clock| is_within(clock.get(place), kind, step);
        own.kind.reads() && within(&self.others[0])
            || own.kind.writes() && within(&self.others[1])
            || is_release(own.annotation) && within(&self.seen)
    }

    /// Ends an access. `word` is what precedes the latest store to its word.
    pub fn complete(&mut self, access: &LoggedAccess, own: Bound, word: &mut Clock) {
        let (kind, annotation) = (access.kind, access.annotation);
        if kind.reads() {
            self.seen.join(word);
        }
        if is_acquire(annotation) && is_release(annotation) {
            self.fence_where(access.step + 1, |_, _| true);
        } else if is_acquire(annotation) {
            self.others.iter_mut().for_each(|it| it.join(word));
        }
        if kind.writes() {
            self.others[1].raise(self.place, self.own[1]);
            let mut clock = self.others[1].clone();
            if is_release(annotation) {
                clock.raise(self.place, own);
                clock.join(&self.seen);
            }
            if kind.is_atomic() {
                clock.join(word);
            }
            *word = clock;
        }
    }

    /// The kernel orders all that the thread has done before whatever next acquires the object.
    pub fn release(&mut self, step: u64, object: &mut Clock) {
        object.raise(self.place, [step; 2]);
        object.join(&self.seen);
        self.others.iter().for_each(|it| object.join(it));
    }

    pub fn acquire(&mut self, object: &Clock) {
        self.others.iter_mut().for_each(|it| it.join(object));
    }
}

pub fn is_acquire(annotation: Annotation) -> bool {
    annotation.intersects(Annotation::ACQUIRE | Annotation::BEFORE_ALL)
}

fn is_release(annotation: Annotation) -> bool {
    annotation.intersects(Annotation::RELEASE | Annotation::AFTER_ALL)
}
