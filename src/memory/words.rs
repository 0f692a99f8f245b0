//! Which accesses carry news between harts. This only aims the scheduler: a wrong answer can make
//! a bug rarer, never an execution illegal.

use crate::event::HartId;

const ENTRIES: usize = 2048;

/// What an access means to other harts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contact {
    /// No other hart is known to use the word.
    Private,
    /// The word's past is unknown, and other harts use its page.
    Possible,
    /// Other harts use the word, but none has since this hart last did.
    Repeat,
    /// It loads what another hart stored, or overwrites what another has seen.
    News,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    word: u64,
    /// The harts that have accessed it since the latest store, that store's hart included.
    seen: u64,
    run: u32,
    written: bool,
    shared: bool,
}

/// A small table of recently used doublewords. They go by virtual address, so that the order in
/// which a kernel hands out frames does not change a run.
pub struct Words {
    entries: Box<[Entry; ENTRIES]>,
    /// Entries of other runs are empty.
    run: u32,
}

impl Words {
    pub fn new() -> Self {
        Self {
            entries: Box::new([Entry::default(); ENTRIES]),
            run: 1,
        }
    }

    pub fn reset(&mut self) {
        self.run = self.run.wrapping_add(1);
        if self.run == 0 {
            *self = Self::new();
        }
    }

    /// Notes an access as it is issued. `contested` tells whether other harts use its page.
    #[inline(always)]
    pub fn note(
        &mut self,
        word: u64,
        hart: HartId,
        store: bool,
        contested: impl FnOnce() -> bool,
    ) -> Contact {
        let (me, run) = (1 << hart, self.run);
        let entry = self.entry(word);
        if entry.word != word || entry.run != run {
            *entry = Entry {
                word,
                seen: me,
                run,
                written: store,
                shared: false,
            };
            return if contested() {
                Contact::Possible
            } else {
                Contact::Private
            };
        }
        let others = entry.seen & !me != 0;
        let news = others && (store || entry.written && entry.seen & me == 0);
        entry.shared |= news;
        entry.written |= store;
        entry.seen = if store { me } else { entry.seen | me };
        match (news, entry.shared) {
            (true, _) => Contact::News,
            (false, true) => Contact::Repeat,
            (false, false) => Contact::Private,
        }
    }

    /// Notes that a store has been performed: harts that polled while it was buffered have news.
    #[inline]
    pub fn publish(&mut self, word: u64, hart: HartId) {
        let entry = self.entry(word);
        if entry.word == word {
            entry.seen = 1 << hart;
        }
    }

    #[inline]
    fn entry(&mut self, word: u64) -> &mut Entry {
        &mut self.entries[(word >> 3 ^ word >> 14) as usize % ENTRIES]
    }
}
