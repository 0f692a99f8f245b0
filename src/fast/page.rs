//! The decoded instructions of one frame.

use super::cpu::Handler;
use super::entry::Entry;
use super::jit::Translations;
use super::{handlers, select};
use crate::hart::names_float_csr;
use crate::isa::{self, Class, Extension, Inst, Isa, Op};
use crate::memory::{Frame, PAGE_SIZE};

pub(super) const PAGE: usize = PAGE_SIZE as usize;

/// In an index, no entry.
pub(super) const NONE: u16 = u16::MAX;

/// What the fast interpreter may do with an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Run it.
    Ready,
    /// Stop: an access that has not run often enough to go unnoticed.
    Cold,
    /// Stop: a jump whose target has yet to be decoded.
    Unlinked,
    /// Always stop.
    Slow,
    /// Always stop: the machine has more to do here than the instruction says.
    Marked,
    /// No instruction: it is illegal, or runs over the end of the page and is not yet complete.
    Undecoded,
    /// No instruction: go on at the linked entry.
    Goto,
}

/// The decoded blocks of one frame.
///
/// Invariants: the last entry never falls through; an entry's `link` leads to an entry of the
/// same page; `index` holds `NONE` or the position of an entry; `details` parallels `entries`.
pub struct Page {
    pub(super) entries: Vec<Entry>,
    /// The entry of the instruction at each halfword.
    pub(super) index: Box<[u16; PAGE / 2]>,
    pub(super) details: Vec<(Inst, State)>,
    pub(super) frame: Frame,
    /// The bytes that were decoded, while the page waits for a frame that holds them again.
    pub(super) spare: Option<Box<[u8]>>,
    /// The second half of its last instruction, if that has been seen to lie on the next page.
    pub(super) overhang: Option<u16>,
    pub(super) translations: Translations,
    /// The own handlers of the entries at which the interpreter stops for translated code.
    diverted: Vec<Option<Handler>>,
}

impl Page {
    pub(super) fn new() -> Self {
        Self {
            entries: Vec::new(),
            index: Box::new([NONE; PAGE / 2]),
            details: Vec::new(),
            frame: 0,
            spare: None,
            overhang: None,
            translations: Translations::default(),
            diverted: Vec::new(),
        }
    }

    /// Decodes up to the end of the block, or to code that is decoded already. Returns the block's
    /// first entry.
    pub(super) fn decode_block(
        &mut self,
        mut offset: usize,
        bytes: &[u8],
        isa: Isa,
        marked: &[usize],
    ) -> usize {
        let first = self.entries.len();
        self.translations.outdate();
        loop {
            let here = self.entries.len();
            match self.index.get(offset / 2) {
                Some(&NONE) => self.index[offset / 2] = here as u16,
                Some(&known) => {
                    self.push(None, State::Goto, offset, first);
                    self.link(here, usize::from(known));
                    break;
                }
                None => {
                    self.push(None, State::Undecoded, offset, first);
                    break;
                }
            }
            let Some(inst) = decode(&bytes[offset..], isa) else {
                self.push(None, State::Undecoded, offset, first);
                break;
            };
            self.push(Some(inst), state(&inst, offset, isa, marked), offset, first);
            if ends_block(&inst) {
                break;
            }
            offset += usize::from(inst.len);
        }
        for entry in first..self.entries.len() {
            self.refresh(entry);
        }
        first
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.details.clear();
        self.index.fill(NONE);
        self.overhang = None;
        self.translations.clear();
        self.diverted.clear();
    }

    /// Gives the entry of an instruction that runs over the end of the page its details. Only
    /// translated code runs it, after a look at the next page.
    pub(super) fn complete(&mut self, inst: Inst, overhang: u16, isa: Isa, marked: &[usize]) {
        let entry = usize::from(self.index[PAGE / 2 - 1]);
        if let Some(details @ (_, State::Undecoded)) = self.details.get_mut(entry) {
            *details = (inst, state(&inst, PAGE - 2, isa, marked));
            self.overhang = Some(overhang);
            self.translations.outdate();
        }
    }

    /// Whether the entry is of an instruction that [`Self::complete`] has decoded.
    #[inline(always)]
    pub(super) fn overhangs(&self, entry: usize) -> bool {
        self.overhang.is_some() && usize::from(self.index[PAGE / 2 - 1]) == entry
    }

    /// Has the interpreter stop at this offset, where translated code starts.
    pub(super) fn divert(&mut self, offset: u16) {
        let entry = usize::from(self.index[usize::from(offset / 2)]);
        self.diverted.resize(self.entries.len(), None);
        let own = std::mem::replace(&mut self.entries[entry].handler, handlers::translated);
        self.diverted[entry].get_or_insert(own);
    }

    pub(super) fn forget_translations(&mut self) {
        self.translations.clear();
        for (entry, own) in self.entries.iter_mut().zip(self.diverted.drain(..)) {
            entry.handler = own.unwrap_or(entry.handler);
        }
    }

    /// What the interpreter needs to start at an entry, even one that is diverted.
    #[inline(always)]
    pub(super) fn start(&self, entry: usize) -> (&[Entry], Handler) {
        let (entries, own) = (&self.entries[entry..], self.diverted.get(entry));
        (
            entries,
            own.copied().flatten().unwrap_or(entries[0].handler),
        )
    }

    /// Adds to the block that starts at entry `first`.
    fn push(&mut self, inst: Option<Inst>, state: State, offset: usize, first: usize) {
        let inst = inst.unwrap_or(Inst::new(Op::Addi));
        let entry = Entry::new(&inst, offset as u16, self.entries[first..].last());
        self.entries.push(entry);
        self.details.push((inst, state));
    }

    pub(super) fn link(&mut self, from: usize, to: usize) {
        let target = self.entries[to];
        self.entries[from].link_to(to as isize - from as isize, &target);
    }

    pub(super) fn change(&mut self, entry: usize, from: State, to: State) -> bool {
        let Some((_, state)) = self
            .details
            .get_mut(entry)
            .filter(|(_, state)| *state == from)
        else {
            return false;
        };
        *state = to;
        if from == State::Cold || to == State::Cold {
            self.translations.set_cold(entry, to == State::Cold);
        }
        for affected in entry.saturating_sub(select::MAX_FUSED - 1)..=entry {
            self.refresh(affected);
        }
        true
    }

    /// Makes an entry cold if it is an access. The page may have been decoded afresh since it was.
    pub(super) fn cool(&mut self, entry: usize) {
        if matches!(self.details.get(entry), Some((inst, _)) if inst.op.size() != 0) {
            self.change(entry, State::Ready, State::Cold);
        }
    }

    fn refresh(&mut self, entry: usize) {
        let handler = select::handler(self, entry);
        match self.diverted.get_mut(entry) {
            Some(Some(own)) => *own = handler,
            _ => self.entries[entry].handler = handler,
        }
    }

    /// Where in RAM the instruction at `pc` is.
    pub fn offset_of(&self, pc: u64) -> usize {
        self.frame * PAGE + (pc % PAGE_SIZE) as usize
    }

    /// The instruction at `pc`, if it has been decoded and is not [marked](super::CodeCache::mark).
    #[inline(always)]
    pub fn instruction(&self, pc: u64) -> Option<&Inst> {
        match self.details_at(pc)? {
            (_, State::Marked | State::Undecoded) => None,
            _ if pc % PAGE_SIZE == PAGE_SIZE - 2 && self.overhang.is_some() => None,
            (inst, _) => Some(inst),
        }
    }

    #[inline(always)]
    pub(super) fn details_at(&self, pc: u64) -> Option<&(Inst, State)> {
        (self.details).get(usize::from(self.index[(pc % PAGE_SIZE) as usize / 2]))
    }

    /// The entry of the instruction at `pc`, if it has been decoded.
    #[inline(always)]
    pub(super) fn find(&self, pc: u64) -> Option<*const Entry> {
        let entry = usize::from(self.index[(pc % PAGE_SIZE) as usize / 2]);
        (entry < self.entries.len()).then(|| self.entries.as_ptr().wrapping_add(entry))
    }
}

fn decode(bytes: &[u8], isa: Isa) -> Option<Inst> {
    let length = if bytes.first()? & 3 == 3 { 4 } else { 2 };
    let mut bits = [0; 4];
    bits[..length].copy_from_slice(bytes.get(..length)?);
    isa::decode(u32::from_le_bytes(bits), isa)
}

/// What a short jump skips is mostly an `else` or the head of a loop. Decoded later, it would need
/// a [`State::Goto`] to join the code after it.
fn ends_block(inst: &Inst) -> bool {
    const SHORT_JUMP: i32 = 512;
    match inst.op.class() {
        Class::Jal => inst.rd != isa::Reg::ZERO || !(0..SHORT_JUMP).contains(&inst.imm),
        class => class == Class::Jalr,
    }
}

/// Whether a branch or `jal` at this offset stays within its page.
pub(super) fn is_near(inst: &Inst, offset: usize) -> bool {
    (0..PAGE as i32).contains(&(offset as i32 + inst.imm))
}

fn state(inst: &Inst, offset: usize, isa: Isa, marked: &[usize]) -> State {
    let may_misalign = !isa.has(Extension::C);
    match inst.op.class() {
        _ if marked.contains(&offset) => State::Marked,
        Class::Load | Class::Float if inst.rd == isa::Reg::ZERO => State::Slow,
        Class::Amo if inst.op == Op::AmocasQ => State::Slow,
        Class::Load | Class::Store | Class::Amo | Class::Lr | Class::Sc => State::Cold,
        Class::VectorLoad | Class::VectorStore | Class::ZeroBlock => State::Cold,
        Class::Vector | Class::Configure => State::Ready,
        Class::Fence if inst.op == Op::Fence => State::Ready,
        Class::Jalr if may_misalign => State::Slow,
        Class::Branch | Class::Jal if may_misalign && inst.imm & 2 != 0 => State::Slow,
        Class::Branch | Class::Jal if is_near(inst, offset) => State::Unlinked,
        Class::Integer | Class::Auipc | Class::Float => State::Ready,
        Class::Branch | Class::Jal | Class::Jalr => State::Ready,
        Class::Csr if names_float_csr(inst) || super::extended::reads_length(inst) => State::Ready,
        Class::Fence | Class::Csr | Class::System | Class::CacheBlock => State::Slow,
    }
}
