//! Works out from the event stream which store each byte of each load must have read.

use super::history::{History, Misplaced, Place, Source, Store};
use super::span::Span;
use crate::event::{AccessId, AccessKind, Event, OrderTime};

/// A load that has been performed.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub place: Place,
    pub span: Span,
    /// Where it lies in the doubleword.
    pub value: u64,
    /// Whatever the observer gave with the access.
    pub tag: u64,
}

/// Some bytes of a load, which are those of its `span`, and where they come from.
#[derive(Clone, Copy, Debug)]
pub struct Read {
    pub load: Load,
    pub source: Source,
    /// The earliest store by another hart that overwrote something the load has read so far.
    pub unseen: Option<Store>,
}

/// What one event brought to light.
#[derive(Default)]
pub struct Findings {
    /// A load that takes bytes from its hart's buffered store appears once that is performed.
    pub reads: Vec<Read>,
    pub store: Option<Store>,
    pub misplaced: Option<Misplaced>,
    /// The outstanding accesses that overlap the store and precede it in program order.
    pub overtaken: Vec<AccessId>,
}

struct Outstanding {
    index: u64,
    kind: AccessKind,
    span: Span,
    tag: u64,
    /// Later loads, cut down to the bytes that they take from this store.
    readers: Vec<Load>,
}

/// The reads-from relation of accesses to RAM, in memory bounded by what the guest touches.
#[derive(Default)]
pub struct ReadsFrom {
    history: History,
    /// By hart, in program order.
    outstanding: Vec<Vec<Outstanding>>,
    findings: Findings,
}

impl ReadsFrom {
    /// Takes the next event. The `tag` of an `Issue` or `HostStore` comes back with that access.
    pub fn observe(&mut self, event: &Event, tag: u64) -> &Findings {
        self.findings.reads.clear();
        self.findings.overtaken.clear();
        (self.findings.store, self.findings.misplaced) = (None, None);
        match *event {
            Event::Issue {
                id,
                kind,
                physical,
                size,
                device: None,
                ..
            } => {
                if self.outstanding.len() <= id.hart {
                    self.outstanding.resize_with(id.hart + 1, Vec::new);
                }
                self.outstanding[id.hart].push(Outstanding {
                    index: id.index,
                    kind,
                    span: Span::new(physical, size),
                    tag,
                    readers: Vec::new(),
                });
            }
            Event::Perform {
                id,
                time,
                read,
                written,
            } => self.perform(Place { time, id }, read, written),
            Event::Cancel { id } => self.perform(Place { time: 0, id }, None, None),
            Event::HostStore {
                hart,
                time,
                physical,
                size,
                value,
                ..
            } => {
                let (span, id) = (Span::new(physical, size), AccessId { hart, index: 0 });
                self.write(Store {
                    place: Place { time, id },
                    span,
                    value: span.place(value),
                    by_host: true,
                    tag,
                });
            }
            Event::History { extended } => self.history.is_extended = extended,
            Event::NewPage { physical } => self.history.forget_page(physical),
            _ => {}
        }
        &self.findings
    }

    /// What the latest event brought to light.
    pub fn findings(&self) -> &Findings {
        &self.findings
    }

    /// The latest time of any access so far.
    pub fn now(&self) -> OrderTime {
        self.history.now()
    }

    /// The loads that took bytes from a store that has not been performed, with that store's tag.
    pub fn forwarded(&self) -> impl Iterator<Item = (&Load, u64)> {
        let stores = self.outstanding.iter().flatten();
        stores.flat_map(|store| store.readers.iter().map(|load| (load, store.tag)))
    }

    fn perform(&mut self, place: Place, read: Option<u64>, written: Option<u64>) {
        let hart = place.id.hart;
        let Some(buffer) = self.outstanding.get_mut(hart) else {
            return;
        };
        let Some(at) = buffer.iter().rposition(|a| a.index == place.id.index) else {
            return;
        };
        let Outstanding {
            span, tag, readers, ..
        } = buffer.remove(at);
        if written.is_some() {
            let overtaken = buffer[..at].iter().filter(|a| a.span.overlaps(span));
            let ids = overtaken.map(|a| AccessId {
                hart,
                index: a.index,
            });
            self.findings.overtaken.extend(ids);
        }
        if let Some(value) = read.map(|value| span.place(value)) {
            self.resolve(Load {
                place,
                span,
                value,
                tag,
            });
        }
        if let Some(value) = written.map(|value| span.place(value)) {
            self.write(Store {
                place,
                span,
                value,
                by_host: false,
                tag,
            });
        }
        for load in readers {
            self.resolve(load);
        }
    }

    fn write(&mut self, store: Store) {
        self.findings.misplaced = self.history.write(&store);
        self.findings.store = Some(store);
    }

    fn resolve(&mut self, mut load: Load) {
        let AccessId { hart, index } = load.place.id;
        for store in self.outstanding[hart].iter_mut().rev() {
            if store.span.overlaps(load.span) && store.kind.writes() && store.index < index {
                let span = load.span.with(load.span.bytes & store.span.bytes);
                store.readers.push(Load { span, ..load });
                load.span.bytes &= !span.bytes;
            }
        }
        if load.span.bytes != 0 {
            let reads = &mut self.findings.reads;
            self.history
                .read(load.place, load.span, load.value, |span, source, unseen| {
                    let load = Load { span, ..load };
                    reads.push(Read {
                        load,
                        source,
                        unseen,
                    });
                });
        }
    }
}
