//! Room beyond a buffer's fixed tables, so that a reordering can span any distance.
//!
//! Work that has to wait, and finds the buffer nearly full, joins a queue that stands in one slot.
//! So does all that has to wait for the queue. Once the queue's own blockers are performed, its
//! members are, in program order and at the present time.

use super::access::Access;
use super::buffer::{Entry, Work, slots};
use super::order::{After, Mark, ReorderBuffer};
use super::perform::{Completion, Outcome};
use super::{Bytes, Operand, Slot, Slots, Time, World};
use crate::isa::Reg;
use rustc_hash::{FxHashMap, FxHashSet};

/// The slot of the queue. Others are taken from the lowest up.
pub(super) const QUEUE: Slot = 63;

/// With this many entries, work that has to wait is queued. The rest are for held accesses.
const NEARLY_FULL: u32 = 40;

/// How many instructions the queue holds before the front end stalls.
pub const QUEUE_LENGTH: usize = 1 << 20;

#[derive(Clone, Debug)]
struct Member {
    work: Work,
    rd: Reg,
    operands: [u64; 3],
    /// The operands that hold the position of an earlier member instead of a value.
    queued: [bool; 3],
}

#[derive(Clone, Debug, Default)]
pub(super) struct Overflow {
    members: Vec<Member>,
    /// The results of those that have been performed.
    results: Vec<u64>,
    /// The latest member that writes each register.
    writers: FxHashMap<usize, usize>,
    /// The operands, by member and number, that an entry of the buffer will supply.
    awaited: Vec<(Slot, usize, usize)>,
    /// The doublewords that members access.
    words: FxHashSet<u64>,
    /// The marks that the buffer had no room for, by doubleword and byte.
    marks: FxHashMap<u64, [Time; 8]>,
}

impl Overflow {
    pub fn keep_mark(&mut self, Mark { bytes, time }: Mark) {
        let times = self.marks.entry(bytes.word).or_default();
        slots(bytes.mask.into()).for_each(|byte| times[byte] = times[byte].max(time));
    }

    /// A store now lies between these bytes' marks and later loads.
    pub fn cover(&mut self, bytes: Bytes) {
        if let Some(times) = self.marks.get_mut(&bytes.word) {
            slots(bytes.mask.into()).for_each(|byte| times[byte] = 0);
        }
    }

    /// What a new access to these bytes must follow.
    #[cold]
    pub fn demanded(&self, bytes: Bytes) -> After {
        let latest = |times: &[Time; 8]| slots(bytes.mask.into()).map(|byte| times[byte]).max();
        After {
            slots: self.overlapping(bytes),
            time: self.marks.get(&bytes.word).and_then(latest).unwrap_or(0),
        }
    }

    pub fn overlapping(&self, bytes: Bytes) -> Slots {
        Slots::from(self.words.contains(&bytes.word)) << QUEUE
    }

    pub fn is_full(&self) -> bool {
        self.members.len() >= QUEUE_LENGTH
    }

    /// Hands the result of a buffer's entry to the members that wait for it.
    #[cold]
    pub fn supply(&mut self, slot: Slot, value: u64) {
        self.awaited.retain(|&(awaited, member, operand)| {
            if awaited == slot {
                self.members[member].operands[operand] = value;
            }
            awaited != slot
        });
    }

    /// The queue's slot, if it holds this access.
    pub fn slot_of(&self, index: u64) -> Option<Slot> {
        let is_it =
            |it: &Member| matches!(it.work, Work::Access(access, _) if access.index == index);
        self.members.iter().rev().any(is_it).then_some(QUEUE)
    }
}

impl ReorderBuffer {
    /// Lifts the limits on entries and marks, until the hart is next quiescent. The buffer must be
    /// empty, and the model multi-copy atomic.
    pub fn allow_overflow(&mut self) {
        if self.live == 0 && self.overflow.is_none() {
            self.overflow = Some(Box::default());
        }
    }

    /// The entries to wait for before an instruction that cannot be queued.
    #[inline(always)]
    pub fn unqueueable(&self) -> Slots {
        match self.overflow {
            // A misaligned load takes nine entries.
            Some(_) if self.live >> QUEUE != 0 || self.live.count_ones() + 9 >= NEARLY_FULL => {
                self.live
            }
            _ => 0,
        }
    }

    /// Whether the next piece of a long access might not fit, or would have to be queued.
    #[inline]
    pub fn lacks_room_for_piece(&self) -> bool {
        self.crowded() | self.unqueueable() != 0
    }

    /// Whether work that waits for these entries belongs in the queue.
    #[inline(always)]
    pub(super) fn must_queue(&self, blockers: Slots) -> bool {
        self.overflow.is_some()
            && (blockers >> QUEUE != 0 || blockers != 0 && self.live.count_ones() >= NEARLY_FULL)
    }

    /// Queues work. Until it is performed, its register holds its position.
    #[cold]
    pub(super) fn enqueue(
        &mut self,
        work: Work,
        rd: Reg,
        blockers: Slots,
        sources: [Operand; 3],
    ) -> Operand {
        if self.live >> QUEUE == 0 {
            self.entries.resize(QUEUE + 1, Entry::EMPTY);
            self.entries[QUEUE] = Entry {
                work: Work::Queue,
                ..Entry::EMPTY
            };
            self.live |= 1 << QUEUE;
            self.computations |= 1 << QUEUE;
        }
        self.entries[QUEUE].after.slots |= blockers & !(1 << QUEUE);
        let overflow = self.overflow.get_or_insert_default();
        let position = overflow.members.len();
        for (operand, source) in sources.iter().enumerate() {
            let suppliers = slots(source.after.slots & !(1 << QUEUE));
            (overflow.awaited).extend(suppliers.map(|slot| (slot, position, operand)));
        }
        if let Work::Access(access, _) = &work {
            overflow.words.insert(access.bytes.word);
        }
        overflow.writers.insert(rd.index(), position);
        overflow.members.push(Member {
            work,
            rd,
            operands: sources.map(|source| source.value),
            queued: sources.map(|source| source.after.slots >> QUEUE != 0),
        });
        Operand {
            value: position as u64,
            after: After::slot(QUEUE),
        }
    }

    /// Performs the queue's next member. After the last, its slot is free.
    #[cold]
    pub(super) fn perform_queued<W: World>(&mut self, world: &mut W) -> Completion {
        let overflow = self.overflow.get_or_insert_default();
        let position = overflow.results.len();
        let member = overflow.members[position].clone();
        let operands: [u64; 3] = std::array::from_fn(|n| match member.queued[n] {
            true => overflow.results[member.operands[n] as usize],
            false => member.operands[n],
        });
        let is_last_writer = overflow.writers[&member.rd.index()] == position;
        let dependencies = world.history().now();
        let (value, fflags) = match member.work {
            Work::Compute(computation) => computation.evaluate(operands),
            Work::Access(access, _) => {
                let access = Access {
                    dependencies,
                    ..access
                };
                let outcome = self.perform_access(&access, None, dependencies, operands[0], world);
                (outcome.value, 0)
            }
            _ => unreachable!("only computations and accesses are queued"),
        };
        let now = world.history().now();
        let writes_rd = is_last_writer && self.dependency(member.rd).slots == 1 << QUEUE;
        if writes_rd {
            self.set_dependency(member.rd, After::time(now));
        }
        let overflow = self.overflow.get_or_insert_default();
        overflow.results.push(value);
        if overflow.results.len() == overflow.members.len() {
            let marks = std::mem::take(&mut overflow.marks);
            **overflow = Overflow {
                marks,
                ..Overflow::default()
            };
            self.remove(QUEUE);
            self.release(QUEUE, &Outcome::new(0, now));
        }
        Completion {
            rd: if writes_rd { member.rd } else { Reg::ZERO },
            value,
            fflags,
            next: None,
        }
    }
}
