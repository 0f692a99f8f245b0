//! The atomicity axiom: the store that an LR read precedes its paired SC, and no other hart
//! stores to those bytes between the two.

use super::history::{Place, Source, Store};
use super::reads_from::Findings;
use super::span::Span;
use crate::event::{AccessId, HartId};

/// A pair that broke the axiom, and the store that shows it.
pub struct Broken {
    pub lr: AccessId,
    pub sc: AccessId,
    pub store: Store,
    /// `store` is the one that the LR read, and follows the SC. Otherwise it came between.
    pub is_source: bool,
}

struct Pair {
    lr: AccessId,
    /// The LR's bytes whose source is known, and those still to come.
    read: Span,
    unread: u8,
    latest_source: Option<Store>,
    first_intruder: Option<Store>,
    sc: Option<AccessId>,
    sc_place: Option<Place>,
}

/// Each hart's latest LR, and every LR whose SC has not been judged.
#[derive(Default)]
pub struct Pairs(Vec<Pair>);

impl Pairs {
    pub fn issue_lr(&mut self, lr: AccessId, span: Span) {
        self.unpair(lr.hart);
        self.0.push(Pair {
            lr,
            read: span.with(0),
            unread: span.bytes,
            latest_source: None,
            first_intruder: None,
            sc: None,
            sc_place: None,
        });
    }

    /// Gives the SC the hart's open LR.
    pub fn issue_sc(&mut self, sc: AccessId) {
        let open = |pair: &&mut Pair| pair.lr.hart == sc.hart && pair.sc.is_none();
        if let Some(pair) = self.0.iter_mut().find(open) {
            pair.sc = Some(sc);
        }
    }

    /// No later SC is paired with the hart's open LR.
    pub fn unpair(&mut self, hart: HartId) {
        self.0
            .retain(|pair| pair.lr.hart != hart || pair.sc.is_some());
    }

    pub fn cancel(&mut self, sc: AccessId) {
        self.0.retain(|pair| pair.sc != Some(sc));
    }

    pub fn is_paired(&self, sc: AccessId) -> bool {
        self.0.iter().any(|pair| pair.sc == Some(sc))
    }

    /// Judges each pair once its LR's sources and its SC's place are known.
    pub fn update(&mut self, findings: &Findings) -> Option<Broken> {
        let mut broken = None;
        self.0.retain_mut(|pair| {
            pair.update(findings);
            let Some(sc) = pair.sc_place.filter(|_| pair.unread == 0) else {
                return true;
            };
            let late_source = pair.latest_source.filter(|store| store.place > sc);
            let intruder = pair.first_intruder.filter(|store| store.place < sc);
            if let Some(store) = late_source.or(intruder) {
                let is_source = late_source.is_some();
                broken = Some(Broken {
                    lr: pair.lr,
                    sc: sc.id,
                    store,
                    is_source,
                });
            }
            false
        });
        broken
    }
}

impl Pair {
    fn update(&mut self, findings: &Findings) {
        if let Some(store) = &findings.store {
            if store.is_foreign_to(self.lr.hart) {
                if store.span.overlaps(self.read) {
                    self.first_intruder.get_or_insert(*store);
                }
            } else if Some(store.place.id) == self.sc {
                self.sc_place = Some(store.place);
            }
        }
        for read in findings
            .reads
            .iter()
            .filter(|read| read.load.place.id == self.lr)
        {
            self.read.bytes |= read.load.span.bytes;
            self.unread &= !read.load.span.bytes;
            let intruders = self.first_intruder.into_iter().chain(read.unseen);
            self.first_intruder = intruders.min_by_key(|store| store.place);
            if let Source::Store(source) = read.source {
                let sources = self.latest_source.into_iter().chain([source]);
                self.latest_source = sources.max_by_key(|store| store.place);
            }
        }
    }
}
