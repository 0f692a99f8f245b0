//! Turns the event stream into steps.

use super::step::{Origin, Origins};
use super::{Access, Execution, Fence, Node, Step};
use crate::check::{Bound, Dependencies, ReadsFrom, Source};
use crate::event::{AccessId, AccessKind, Event, HartId, Observer};
use crate::isa::{Class, Inst, Op};

/// A longer run loses its oldest steps. This many take about 1 GiB.
const MAX_STEPS: usize = 8 << 20;

/// An observer that builds an [`Execution`].
#[derive(Default)]
pub struct Recorder {
    execution: Execution,
    reads_from: ReadsFrom,
    harts: Vec<Hart>,
}

struct Hart {
    thread: u32,
    pc: u64,
    inst: Inst,
    outstanding: Vec<(u64, Node)>,
    /// A register tracks the access with the highest rank. One ranks old accesses highest.
    oldest: Dependencies,
    newest: Dependencies,
}

impl Recorder {
    /// The run so far, less the steps that were taken.
    pub fn into_execution(mut self) -> Execution {
        for (load, store) in self.reads_from.forwarded() {
            if let Some(access) = self.execution.access_mut(load.tag as Node) {
                access.add_origin(Origin {
                    bytes: load.span.bytes,
                    store: Some(store as Node),
                });
            }
        }
        self.execution
    }

    /// Takes the oldest step once it is fully known, for those who need no record of the whole.
    pub fn take_settled(&mut self) -> Option<(Node, Step)> {
        match self.execution.access(self.execution.start()) {
            Some(access) if !access.is_settled() => None,
            _ => self.execution.pop(),
        }
    }

    pub fn record(&mut self, event: &Event) {
        match *event {
            Event::Execute { hart, pc, inst } => return self.execute(hart, pc, inst),
            Event::Issue {
                id,
                kind,
                physical,
                address,
                size,
                device,
            } => {
                let mut access = self.access(id, kind, physical, size);
                (access.address, access.device) = (address, device);
                self.hart(id.hart).issue(&mut access);
                self.push(Step::Access(access));
            }
            Event::Perform {
                id,
                time,
                read,
                written,
            } => {
                let node = self.hart(id.hart).complete(id.index);
                if let Some(access) = node.and_then(|node| self.execution.access_mut(node)) {
                    (access.performed, access.time) = (true, time);
                    access.values = [read, written].map(Option::unwrap_or_default);
                }
            }
            Event::Cancel { id } => {
                let node = self.hart(id.hart).complete(id.index);
                if let Some(step) = node.and_then(|node| self.execution.step_mut(node)) {
                    *step = Step::FailedSc;
                }
            }
            Event::HostStore {
                hart,
                time,
                physical,
                size,
                value,
                is_dma,
            } => {
                let id = AccessId {
                    hart,
                    index: Access::BY_HOST,
                };
                let mut access = self.access(id, AccessKind::Store, physical, size);
                (access.performed, access.time, access.values) = (true, time, [0, value]);
                if is_dma {
                    (access.thread, access.pc, access.address) = (Access::DEVICE, 0, physical);
                }
                self.push(Step::Access(access));
            }
            Event::NewPage { physical } => self.push(Step::NewPage { physical }),
            Event::KernelFence { .. } => {}
            Event::KernelSync {
                thread,
                object,
                release,
            } => {
                self.push(Step::KernelSync {
                    thread,
                    object,
                    release,
                });
            }
            Event::Switch { hart, thread } => {
                let hart = self.hart(hart);
                hart.thread = thread;
                hart.oldest.forget_registers();
                hart.newest.forget_registers();
            }
            Event::Vector { hart, setup, vlenb } => {
                let hart = self.hart(hart);
                hart.oldest.steer(setup, vlenb);
                hart.newest.steer(setup, vlenb);
            }
            Event::Signal { .. } | Event::History { .. } => {}
        }
        let latest = self.execution.end().saturating_sub(1);
        for read in &self.reads_from.observe(event, latest as u64).reads {
            let store = match read.source {
                Source::Store(store) => Some(store.tag as Node),
                Source::Initial(_) | Source::Forgotten => None,
            };
            if let Some(access) = self.execution.access_mut(read.load.tag as Node) {
                access.add_origin(Origin {
                    bytes: read.load.span.bytes,
                    store,
                });
            }
        }
    }

    fn execute(&mut self, hart: HartId, pc: u64, inst: Inst) {
        let state = self.hart(hart);
        (state.pc, state.inst) = (pc, inst);
        state.oldest.execute(&inst);
        state.newest.execute(&inst);
        let thread = state.thread;
        if inst.op.class() == Class::Fence && inst.op != Op::Pause {
            self.push(Step::Fence(Fence { thread, pc, inst }));
        }
    }

    fn access(&mut self, id: AccessId, kind: AccessKind, physical: u64, size: u8) -> Access {
        let Hart {
            thread, pc, inst, ..
        } = *self.hart(id.hart);
        Access {
            node: self.execution.end(),
            id,
            thread,
            pc,
            inst,
            kind,
            address: physical,
            physical,
            size,
            device: None,
            performed: false,
            time: 0,
            values: [0; 2],
            origins: Origins::Many(Box::default()),
            dependencies: [0; 3],
        }
    }

    fn push(&mut self, step: Step) {
        if self.execution.end() - self.execution.start() == MAX_STEPS {
            self.execution.pop();
        }
        self.execution.push(step);
    }

    fn hart(&mut self, hart: HartId) -> &mut Hart {
        while self.harts.len() <= hart {
            self.harts.push(Hart {
                thread: self.harts.len() as u32,
                pc: 0,
                inst: Inst::new(Op::Addi),
                outstanding: Vec::new(),
                oldest: Dependencies::default(),
                newest: Dependencies::default(),
            });
        }
        &mut self.harts[hart]
    }
}

impl Hart {
    fn issue(&mut self, access: &mut Access) {
        let index = access.node as u64;
        let back = |on: Bound| match on.time {
            0 => 0,
            _ => u16::try_from(index - on.index).unwrap_or(0),
        };
        access.dependencies =
            [self.oldest.address, self.newest.address, self.newest.data].map(back);
        self.oldest.add(Bound {
            time: u64::MAX - index,
            index,
        });
        self.newest.add(Bound {
            time: index + 1,
            index,
        });
        self.outstanding.push((access.id.index, access.node));
    }

    fn complete(&mut self, index: u64) -> Option<Node> {
        let at = self
            .outstanding
            .iter()
            .rposition(|&(other, _)| other == index)?;
        Some(self.outstanding.swap_remove(at).1)
    }
}

impl Observer for Recorder {
    fn observe(&mut self, event: &Event) -> Result<(), String> {
        self.record(event);
        Ok(())
    }
}
