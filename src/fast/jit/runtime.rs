//! Entering translated code, serving it, and making sense of how it stopped.
//!
//! One host register, the *counter*, holds the budget less one in its upper word, and in its lower
//! word the stores made so far, times [`RECORD_BYTES`]. A block's cost changes both at its start. An
//! exit within the block says how much of that did not happen.

use super::arena::{Arena, WAY_IN};
use super::plan::Instruction;
use super::{host, notes};
use crate::fast::entry::Entry;
use crate::fast::{Reach, Undo, handlers, select};
use crate::isa::{Class, Inst, Op};
use crate::memory::{DirectStore, PAGE_SIZE, TlbTables, UNDO_STORES, page_of};

/// Each guest call takes 16 bytes of the host's stack until the code is left, so this bounds that.
const MOST_BUDGET: i64 = 1 << 14;

/// Only a jump ends a slice, so blocks without one run until the budget is this far below 0.
pub const OVERDRAFT: i64 = 2048;

pub const LONGEST_BLOCK: usize = 255;

/// Added to a block's cost for each cold access. It leaves the budget's 16 bits alone.
pub const COLD_COST: u64 = 1 << 48;

/// Where things are in [`TlbTables::scratch`], in bytes.
pub mod scratch {
    /// The virtual address of the page being run.
    pub const BASE: i32 = 0;
    /// Not 0 while the host's floating-point flags gather the guest's.
    pub const GATHERS_FLAGS: i32 = 8;
    /// The arguments that stay the same for all calls of the interpreter, and its address.
    pub const FRAME: i32 = 16;
    pub const INTERPRET: i32 = 24;
    /// Two doublewords for the back end.
    pub const HOST: i32 = 32;
    /// The host's address of RAM. The [notes](super::notes) follow.
    pub const RAM: i32 = 48;
    /// A ring of undo records: the host's address, the old bytes, and `pc * 8 + log2(size)`.
    pub const ADDRESSES: i32 = 256;
    pub const OLD_VALUES: i32 = 264;
    pub const SITES: i32 = 512;
}

/// How far apart the records are. The ring is indexed by the counter's lowest byte.
pub const RECORD_BYTES: usize = 256 / UNDO_STORES;

pub fn cost(instructions: usize, stores: usize) -> u64 {
    ((instructions << 32) - stores * RECORD_BYTES) as u64
}

/// Why translated code stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// It came to code without a translation. Back ends rely on this being 0.
    Jump = 0,
    /// Several accesses from one register could not all be made on one page.
    Group = 1,
    /// A store could not be made, perhaps only because it is misaligned.
    Store = 2,
    /// No translation would do better.
    Other = 3,
}

/// The word that code hands back if it stops at `offset`, with so many of its block's instructions
/// and stores undone.
pub fn exit_word(offset: u16, (instructions, stores): (usize, usize), cause: Cause) -> u32 {
    u32::from(offset) | (cause as u32) << 12 | (instructions as u32) << 16 | (stores as u32) << 24
}

pub struct Exit {
    pub retired: i64,
    pub cause: Cause,
}

/// Some instructions of a block for the interpreter, none of which jumps.
pub struct Call {
    /// Theirs, and then a stop.
    entries: Vec<Entry>,
    /// How many of the block's instructions and inline stores are to come, from the first on.
    rest: (usize, usize),
    /// They may read or raise floating-point flags.
    pub touches_flags: bool,
}

impl Call {
    pub fn new(instructions: &[Instruction], rest: (usize, usize)) -> Self {
        let mut entries = Vec::<Entry>::with_capacity(instructions.len() + 1);
        for Instruction { inst, offset, .. } in instructions {
            let mut entry = Entry::new(inst, *offset, entries.last());
            entry.handler = select::unfused(inst, &entry);
            entries.push(entry);
        }
        entries.push(Entry::new(&Inst::new(Op::Addi), 0, entries.last()));
        let touches_flags = |it: &Instruction| match it.inst.op.class() {
            class if class.is_vector() => it.inst.op.vector().is_some_and(|it| it.is_float),
            class => matches!(class, Class::Float | Class::Csr),
        };
        Self {
            entries,
            rest,
            touches_flags: instructions.iter().any(touches_flags),
        }
    }
}

pub(super) struct Frame<'a, 'b> {
    pub reach: &'a mut Reach<'b>,
    /// How many of the counter's stores the undo log has been told of.
    logged: usize,
}

#[repr(C)]
struct Stopped {
    word: u64,
    counter: u64,
}

type WayIn = unsafe extern "C" fn(*mut u64, *mut TlbTables, u64, usize) -> Stopped;

/// Runs the code at `start`, an entry point for the hart's `pc`. `budget` is above
/// `-OVERDRAFT`.
#[inline]
pub fn run(arena: &Arena, start: usize, reach: &mut Reach, budget: i64) -> Exit {
    let budget = budget.min(MOST_BUDGET) - 1;
    let mut frame = Frame { reach, logged: 0 };
    *frame.scratch(scratch::BASE) = page_of(frame.reach.hart.pc);
    *frame.scratch(scratch::INTERPRET) = interpret as *const () as u64;
    *frame.scratch(scratch::RAM) = frame.reach.ram.bytes().as_ptr().addr() as u64;
    *frame.scratch(notes::BUFFERED) = frame.reach.hart.buffer.live();
    let pointer = &raw mut frame;
    // SAFETY: the arena holds the gateway, and code from the back end for the pages that the TLB
    // names. That touches the hart's registers, the scratch words, and RAM as the TLB allows.
    let stopped = unsafe {
        *(*pointer).scratch(scratch::FRAME) = pointer.expose_provenance() as u64;
        let way_in: WayIn = std::mem::transmute(arena.address() + WAY_IN);
        way_in(
            (&raw mut (*pointer).reach.hart.registers).cast(),
            (*pointer).reach.cache.tlb.tables_mut(),
            (budget as u64) << 32,
            arena.address() + start,
        )
    };
    let [_, flags, instructions, stores] = (stopped.word as u32).to_le_bytes();
    frame.catch_up(stopped.counter, stores.into());
    frame.take_flags();
    frame.reach.hart.pc = *frame.scratch(scratch::BASE) | (stopped.word % PAGE_SIZE);
    let left = i64::from((stopped.counter >> 32) as i16) + i64::from(instructions);
    Exit {
        retired: budget - left,
        cause: [Cause::Jump, Cause::Group, Cause::Store, Cause::Other][usize::from(flags >> 4 & 3)],
    }
}

/// Runs instructions for translated code. Returns 0 if all retired, and else an exit word.
extern "C" fn interpret(frame: &mut Frame, call: &Call, counter: u64) -> u32 {
    let (instructions, stores) = call.rest;
    frame.catch_up(counter, stores);
    if call.touches_flags {
        frame.take_flags();
    }
    frame.reach.cache.base = *frame.scratch(scratch::BASE);
    let start = (&call.entries[..], call.entries[0].handler);
    let count = call.entries.len() - 1;
    let stop = handlers::run(start, &[], frame.reach, count as i64);
    match stop.budget as usize {
        0 => 0,
        left => exit_word(
            stop.offset,
            (instructions - count + left, stores),
            Cause::Other,
        ),
    }
}

impl Frame<'_, '_> {
    #[inline(always)]
    pub fn scratch(&mut self, at: i32) -> &mut u64 {
        &mut self.reach.cache.tlb.tables_mut().scratch[at as usize / 8]
    }

    /// Where in RAM an address of the host's is.
    #[inline(always)]
    pub fn offset_of(&self, address: u64) -> usize {
        address as usize - self.reach.ram.bytes().as_ptr().addr()
    }

    /// Counts the counter's stores in the undo log, with no records.
    #[inline(always)]
    pub fn skip_stores(&mut self, counter: u64) {
        let made = counter as u32 as usize / RECORD_BYTES;
        self.reach.log.skip(made - self.logged);
        self.logged = made;
    }

    /// Brings the undo log and the hart's ordering state up to date. The counter's `unmade` last
    /// stores are still to come.
    #[inline(always)]
    fn catch_up(&mut self, counter: u64, unmade: usize) {
        self.apply_notes();
        let made = counter as u32 as usize / RECORD_BYTES - unmade;
        let recorded = match self.reach.undo {
            Undo::Never => 0,
            Undo::Possible => (made - self.logged).min(UNDO_STORES),
        };
        self.reach.log.skip(made - self.logged - recorded);
        self.logged = made;
        for number in made - recorded..made {
            let at = (number % UNDO_STORES * RECORD_BYTES) as i32;
            let (address, site) = (
                *self.scratch(scratch::ADDRESSES + at),
                *self.scratch(scratch::SITES + at),
            );
            let store = DirectStore {
                offset: self.offset_of(address),
                old: *self.scratch(scratch::OLD_VALUES + at),
                // No address that can be fetched from needs its top three bits.
                pc: (site as i64 >> 3) as u64,
                size: 1 << (site & 3),
            };
            self.reach.log.record(store);
        }
    }

    #[inline(always)]
    fn take_flags(&mut self) {
        if std::mem::take(self.scratch(scratch::GATHERS_FLAGS)) != 0 {
            self.reach.hart.fflags |= host::take_float_flags();
        }
    }
}
