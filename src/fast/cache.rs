//! Decoded instructions, kept per frame of RAM and always true to its contents.

use super::entry::Entry;
use super::{Lane, handlers, select};
use crate::hart::Hart;
use crate::isa::{self, Class, Extension, Inst, Isa, Op};
use crate::memory::{Frame, PAGE_SIZE, Ram, page_of};

const PAGE: usize = PAGE_SIZE as usize;

/// How many frames keep their decoded form at once, at 4 to 8 KiB each.
const MAX_PAGES: usize = 2048;

/// How many entries all pages have room for together, at 44 bytes each.
const MAX_ENTRIES: usize = 1 << 19;

const NONE: u16 = u16::MAX;

/// Names a decoded page. A stale one is harmless to the host, and lanes must forget it.
pub type PageId = u32;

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
    /// No instruction: it is illegal, or runs over the end of the page.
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
    frame: Frame,
    /// The bytes that were decoded, while the page waits for a frame that holds them again.
    spare: Option<Box<[u8]>>,
}

pub struct CodeCache {
    isa: Isa,
    pages: Vec<Page>,
    /// One more than each frame's page; 0 for none.
    by_frame: Vec<PageId>,
    /// The entries that have stopped being cold in this run.
    warmed: Vec<(PageId, u16)>,
    /// The offsets within any page at which the machine must take the step itself.
    marked: Vec<usize>,
    /// The room for entries that all pages have.
    room: usize,
    next_victim: usize,
}

impl CodeCache {
    pub fn new(isa: Isa) -> Self {
        Self {
            isa,
            pages: Vec::new(),
            by_frame: Vec::new(),
            warmed: Vec::new(),
            marked: Vec::new(),
            room: 0,
            next_victim: 0,
        }
    }

    #[inline]
    pub fn isa(&self) -> Isa {
        self.isa
    }

    #[inline]
    pub fn page_at(&self, frame: Frame) -> Option<PageId> {
        self.by_frame.get(frame)?.checked_sub(1)
    }

    /// Gives a page to a frame that has none. Lanes must forget their right to store to the
    /// frame, and their pages too if it says that this one may have been another frame's.
    pub fn attach(&mut self, frame: Frame, ram: &Ram) -> (PageId, bool) {
        let same_bytes = |page: &Page| page.spare.as_deref() == Some(ram.page(frame));
        let id = (self.pages.iter().position(same_bytes)).unwrap_or_else(|| self.empty_page());
        (self.pages[id].frame, self.pages[id].spare) = (frame, None);
        if frame >= self.by_frame.len() {
            self.by_frame.resize(frame + 1, 0);
        }
        self.by_frame[frame] = id as PageId + 1;
        (id as PageId, self.pages.len() == MAX_PAGES)
    }

    fn empty_page(&mut self) -> usize {
        if self.pages.len() < MAX_PAGES {
            self.pages.push(Page {
                entries: Vec::new(),
                index: Box::new([NONE; PAGE / 2]),
                details: Vec::new(),
                frame: 0,
                spare: None,
            });
            return self.pages.len() - 1;
        }
        let id = self.pick_victim();
        let victim = &mut self.pages[id];
        if victim.spare.is_none() {
            self.by_frame[victim.frame] = 0;
        }
        victim.clear();
        id
    }

    /// Takes the page, if any, from a frame whose `contents` are about to be replaced. The next
    /// run will most likely load the same code again. If there was one, lanes must forget it.
    pub fn detach(&mut self, frame: Frame, contents: &[u8]) -> bool {
        let Some(id) = self.page_at(frame) else {
            return false;
        };
        self.by_frame[frame] = 0;
        self.pages[id as usize].spare = Some(contents.into());
        true
    }

    /// Notes that the doubleword at this offset into RAM has changed.
    #[inline]
    pub fn invalidate(&mut self, offset: usize) {
        if let Some(id) = self.page_at(offset / PAGE) {
            let page = &mut self.pages[id as usize];
            let first = offset % PAGE / 8 * 4;
            let around = &page.index[first.saturating_sub(1)..first + 4];
            if around.iter().any(|&entry| entry != NONE) {
                page.clear();
            }
        }
    }

    /// Leaves to the machine the instructions at these addresses, and at others that look like them.
    pub fn mark(&mut self, addresses: impl Iterator<Item = u64>) {
        let offsets: Vec<usize> = addresses.map(|pc| (pc % PAGE_SIZE) as usize).collect();
        if offsets != self.marked {
            self.marked = offsets;
            self.pages.iter_mut().for_each(Page::clear);
        }
    }

    /// The instruction at `pc`; `None` if it is illegal or does not end within the page.
    #[inline]
    pub fn instruction(&mut self, id: PageId, pc: u64, ram: &Ram) -> Option<&Inst> {
        let entry = self.entry(id, (pc % PAGE_SIZE) as usize, ram);
        let (inst, state) = &self.pages[id as usize].details[entry];
        (*state != State::Undecoded).then_some(inst)
    }

    #[inline(always)]
    pub fn page(&self, id: PageId) -> &Page {
        &self.pages[id as usize]
    }

    #[inline(always)]
    pub fn is_cold(&self, id: PageId, pc: u64) -> bool {
        matches!(
            self.pages[id as usize].details_at(pc),
            Some((_, State::Cold))
        )
    }

    /// Lets the fast interpreter run the access at `pc`, until [`Self::cool`] or `for_good`.
    pub fn warm(&mut self, id: PageId, pc: u64, for_good: bool) {
        let page = &mut self.pages[id as usize];
        let entry = page.index[(pc % PAGE_SIZE) as usize / 2];
        if page.change(usize::from(entry), State::Cold, State::Ready) && !for_good {
            // A guest that keeps rewriting its code warms the same entries again and again.
            if self.warmed.len() == self.warmed.capacity() {
                self.warmed.sort_unstable();
                self.warmed.dedup();
                self.warmed.reserve(self.warmed.len());
            }
            self.warmed.push((id, entry));
        }
    }

    /// Makes the accesses cold again.
    pub fn cool(&mut self) {
        for (id, entry) in self.warmed.drain(..) {
            let (page, entry) = (&mut self.pages[id as usize], usize::from(entry));
            // The page may have been decoded afresh since.
            if matches!(page.details.get(entry), Some((inst, _)) if inst.op.size() != 0) {
                page.change(entry, State::Ready, State::Cold);
            }
        }
    }

    /// Runs the hart from its `pc`, in page `id`, and returns how many instructions retired. It
    /// stops before the first taken jump that would bring their number to `budget`, or earlier.
    #[inline]
    pub fn run(
        &mut self,
        id: PageId,
        hart: &mut Hart,
        lane: &mut Lane,
        ram: &mut Ram,
        budget: i64,
    ) -> u64 {
        let (mut id, mut left) = (id, budget);
        loop {
            let entry = self.entry(id, (hart.pc % PAGE_SIZE) as usize, ram);
            match self.pages[id as usize].details[entry].1 {
                State::Unlinked => self.link(id, entry, ram),
                State::Ready => {}
                _ => break,
            }
            lane.base = page_of(hart.pc);
            let start = &self.pages[id as usize].entries[entry..];
            let stop = handlers::run(start, &self.pages, hart, lane, ram.bytes_mut(), left);
            (hart.pc, left) = (lane.base.wrapping_add(u64::from(stop.offset)), stop.budget);
            match lane.code_page(hart.pc) {
                Some(page) if stop.unlinked => id = page,
                _ => break,
            }
        }
        let retired = (budget - left) as u64;
        hart.retired += retired;
        retired
    }

    #[inline]
    fn entry(&mut self, id: PageId, offset: usize, ram: &Ram) -> usize {
        match self.pages[id as usize].index[offset / 2] {
            NONE => self.decode_block(id, offset & !1, ram),
            entry => usize::from(entry),
        }
    }

    /// Decodes up to the end of the block, or to code that is decoded already.
    #[cold]
    fn decode_block(&mut self, id: PageId, mut offset: usize, ram: &Ram) -> usize {
        self.make_room(id);
        let page = &mut self.pages[id as usize];
        self.room -= page.entries.capacity();
        let (bytes, first) = (ram.page(page.frame), page.entries.len());
        loop {
            let here = page.entries.len();
            match page.index.get(offset / 2) {
                Some(&NONE) => page.index[offset / 2] = here as u16,
                Some(&known) => {
                    page.push(None, State::Goto, offset, first);
                    page.link(here, usize::from(known));
                    break;
                }
                None => {
                    page.push(None, State::Undecoded, offset, first);
                    break;
                }
            }
            let Some(inst) = decode(&bytes[offset..], self.isa) else {
                page.push(None, State::Undecoded, offset, first);
                break;
            };
            page.push(
                Some(inst),
                self::state(&inst, offset, self.isa, &self.marked),
                offset,
                first,
            );
            if ends_block(&inst) {
                break;
            }
            offset += usize::from(inst.len);
        }
        for entry in first..page.entries.len() {
            page.refresh(entry);
        }
        self.room += page.entries.capacity();
        first
    }

    /// Frees the entries of other pages than `id` while there are too many.
    fn make_room(&mut self, id: PageId) {
        while self.room > MAX_ENTRIES {
            let victim = self.pick_victim();
            if victim != id as usize {
                let page = &mut self.pages[victim];
                page.clear();
                self.room -= std::mem::take(&mut page.entries).capacity();
                page.details = Vec::new();
            }
        }
    }

    fn pick_victim(&mut self) -> usize {
        self.next_victim = (self.next_victim + 1) % self.pages.len();
        self.next_victim
    }

    #[cold]
    fn link(&mut self, id: PageId, entry: usize, ram: &Ram) {
        let from = self.pages[id as usize].entries[entry];
        let target = self.entry(id, (i32::from(from.offset) + from.imm) as usize, ram);
        let page = &mut self.pages[id as usize];
        page.link(entry, target);
        page.change(entry, State::Unlinked, State::Ready);
    }
}

impl Page {
    fn clear(&mut self) {
        self.entries.clear();
        self.details.clear();
        self.index.fill(NONE);
    }

    /// Adds to the block that starts at entry `first`.
    fn push(&mut self, inst: Option<Inst>, state: State, offset: usize, first: usize) {
        let inst = inst.unwrap_or(Inst::new(Op::Addi));
        let entry = Entry::new(&inst, offset as u16, self.entries[first..].last());
        self.entries.push(entry);
        self.details.push((inst, state));
    }

    fn link(&mut self, from: usize, to: usize) {
        let target = self.entries[to];
        self.entries[from].link_to(to as isize - from as isize, &target);
    }

    fn change(&mut self, entry: usize, from: State, to: State) -> bool {
        let Some((_, state)) = self
            .details
            .get_mut(entry)
            .filter(|(_, state)| *state == from)
        else {
            return false;
        };
        *state = to;
        for affected in entry.saturating_sub(select::MAX_FUSED - 1)..=entry {
            self.refresh(affected);
        }
        true
    }

    fn refresh(&mut self, entry: usize) {
        self.entries[entry].handler = select::handler(self, entry);
    }

    /// Where in RAM the instruction at `pc` is.
    pub fn offset_of(&self, pc: u64) -> usize {
        self.frame * PAGE + (pc % PAGE_SIZE) as usize
    }

    /// The instruction at `pc`, if it has been decoded and is not [marked](CodeCache::mark).
    #[inline(always)]
    pub fn instruction(&self, pc: u64) -> Option<&Inst> {
        match self.details_at(pc)? {
            (_, State::Marked | State::Undecoded) => None,
            (inst, _) => Some(inst),
        }
    }

    #[inline(always)]
    fn details_at(&self, pc: u64) -> Option<&(Inst, State)> {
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
        Class::Load | Class::Store | Class::Amo | Class::Lr | Class::Sc => State::Cold,
        Class::Fence if inst.op == Op::Fence => State::Ready,
        Class::Jalr if may_misalign => State::Slow,
        Class::Branch | Class::Jal if may_misalign && inst.imm & 2 != 0 => State::Slow,
        Class::Branch | Class::Jal if is_near(inst, offset) => State::Unlinked,
        Class::Integer | Class::Auipc | Class::Float => State::Ready,
        Class::Branch | Class::Jal | Class::Jalr => State::Ready,
        Class::Fence | Class::Csr | Class::System => State::Slow,
    }
}
