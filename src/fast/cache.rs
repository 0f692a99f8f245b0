//! Decoded instructions, kept per frame of RAM and always true to its contents.

use super::cpu::Reason;
use super::jit::{Cause, Jit, OVERDRAFT, Translator};
use super::page::{NONE, PAGE, Page, State};
use super::{Reach, Undo, handlers};
use crate::isa::{self, Inst, Isa};
use crate::memory::{Frame, PAGE_SIZE, Ram, page_of};

/// How many frames keep their decoded form at once, at 4 to 8 KiB each.
pub(super) const MAX_PAGES: usize = 8192;

/// How many entries all pages have room for together, at 44 bytes each.
const MAX_ENTRIES: usize = 1 << 21;

/// The interpreter stops after about this many instructions, to say which page is hot.
const SAMPLE: i64 = 512;

/// Code that needs the machine more often than this gains nothing by translation.
const SHORTEST_HOT_STRETCH: i64 = 24;

/// Leaving translated code takes as long as interpreting this many instructions.
const EXIT_HEAT: u32 = 32;

/// Names a decoded page. A stale one is harmless to the host, and harts must forget it.
pub type PageId = u32;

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
    translator: Translator,
}

impl CodeCache {
    /// How many instructions [`Self::run`] may retire beyond its budget, or beyond 0: translated
    /// code's overdraft, and then a page of them.
    pub const OVERRUN: i64 = OVERDRAFT + PAGE as i64 / 2;

    pub fn new(isa: Isa, jit: Jit) -> Self {
        Self {
            isa,
            pages: Vec::new(),
            by_frame: Vec::new(),
            warmed: Vec::new(),
            marked: Vec::new(),
            room: 0,
            next_victim: 0,
            translator: Translator::new(jit),
        }
    }

    #[inline]
    pub fn isa(&self) -> Isa {
        self.isa
    }

    #[cfg(test)]
    pub fn jit(&self) -> Jit {
        self.translator.jit()
    }

    /// Drops all host code whenever there would be more than this.
    #[cfg(any(fuzzing, test))]
    pub fn limit_host_code(&mut self, bytes: usize) {
        self.translator.limit = bytes;
    }

    /// How many instructions have run as host code.
    #[cfg(any(fuzzing, test))]
    pub fn translated(&self) -> u64 {
        self.translator.retired
    }

    #[inline]
    pub fn page_at(&self, frame: Frame) -> Option<PageId> {
        self.by_frame.get(frame)?.checked_sub(1)
    }

    /// Gives a page to a frame that has none. Harts must forget their right to store to the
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
            self.pages.push(Page::new());
            return self.pages.len() - 1;
        }
        let id = self.pick_victim();
        let victim = &mut self.pages[id];
        if victim.spare.is_none() {
            self.by_frame[victim.frame] = 0;
        }
        victim.clear();
        victim.translations = Default::default();
        id
    }

    /// Takes the page, if any, from a frame whose `contents` are about to be replaced. The next
    /// run will most likely load the same code again. If there was one, harts must forget it.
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
        let page = &self.pages[id as usize];
        let (inst, state) = &page.details[entry];
        (*state != State::Undecoded && !page.overhangs(entry)).then_some(inst)
    }

    /// Lets the page's last instruction be translated: it has these bits, and ends on the next page.
    #[cold]
    pub fn complete(&mut self, id: PageId, bits: u32) {
        if let Some(inst) = isa::decode(bits, self.isa).filter(|inst| inst.len == 4) {
            self.pages[id as usize].complete(inst, (bits >> 16) as u16, self.isa, &self.marked);
        }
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
            self.pages[id as usize].cool(usize::from(entry));
        }
    }

    /// Makes the access at this address cold, and all others that look like it.
    pub fn cool_at(&mut self, pc: u64) {
        for page in &mut self.pages {
            page.cool(usize::from(page.index[(pc % PAGE_SIZE) as usize / 2]));
        }
    }

    /// Runs the hart from its `pc`, in page `id`, and returns how many instructions retired. It
    /// stops before the first taken jump that would bring their number to `budget`, or earlier.
    #[inline]
    pub fn run(&mut self, mut id: PageId, reach: &mut Reach, budget: i64) -> u64 {
        let budget = budget.max(0);
        let (mut left, jit) = (budget, self.translator.jit());
        let sample = if jit == Jit::Never { i64::MAX } else { SAMPLE };
        loop {
            if jit == Jit::Eager {
                self.entry(id, (reach.hart.pc % PAGE_SIZE) as usize, reach.ram);
                self.add_heat(id, u32::MAX, reach.undo);
            }
            let exit = (self.translator).run(&self.pages[id as usize], reach, left);
            if let Some(exit) = &exit {
                left -= exit.retired;
                match reach.cache.tlb.code_page(reach.hart.pc) {
                    Some(page) => id = page,
                    None => break,
                }
            }

            let offset = (reach.hart.pc % PAGE_SIZE) as usize;
            let (entry, allowed) = (self.entry(id, offset, reach.ram), left.min(sample));
            reach.cache.base = page_of(reach.hart.pc);
            let start = self.pages[id as usize].start(entry);
            let stop = handlers::run(start, &self.pages, reach, allowed);
            reach.hart.pc = reach.cache.base.wrapping_add(u64::from(stop.offset));
            let retired = allowed - stop.budget;
            left -= retired;
            match exit.map(|exit| exit.cause) {
                Some(cause) if retired > 0 => {
                    if cause != Cause::Other {
                        (self.pages[id as usize].translations).note_exit(offset as u16, cause);
                    }
                    self.add_heat(id, retired as u32 + EXIT_HEAT, reach.undo);
                }
                None if retired >= SHORTEST_HOT_STRETCH || stop.reason == Reason::Translated => {
                    self.add_heat(id, retired as u32, reach.undo);
                }
                _ => {}
            }

            let has_left_page = u64::from(stop.offset) == PAGE_SIZE;
            let goes_on =
                stop.reason != Reason::Slow || (stop.budget <= 1 || has_left_page) && left > 1;
            match reach.cache.tlb.code_page(reach.hart.pc).filter(|_| goes_on) {
                Some(page) => id = page,
                None => break,
            }
            if stop.reason == Reason::Unlinked {
                self.link(id, usize::from(stop.offset), reach.ram);
            }
        }
        let retired = (budget - left) as u64;
        reach.hart.retired += retired;
        retired
    }

    /// Translates the page once interpreting it has taken as long as that would.
    #[inline(always)]
    fn add_heat(&mut self, id: PageId, heat: u32, undo: Undo) {
        let page = &mut self.pages[id as usize];
        if !page.translations.is_current(undo)
            && page.translations.add_heat(heat, page.entries.len())
            && self.translator.jit() != Jit::Never
        {
            self.translator.translate(&mut self.pages, id, undo);
        }
    }

    #[inline]
    fn entry(&mut self, id: PageId, offset: usize, ram: &Ram) -> usize {
        match self.pages[id as usize].index[offset / 2] {
            NONE => self.decode_block(id, offset & !1, ram),
            entry => usize::from(entry),
        }
    }

    #[cold]
    fn decode_block(&mut self, id: PageId, offset: usize, ram: &Ram) -> usize {
        self.make_room(id);
        let page = &mut self.pages[id as usize];
        self.room -= page.entries.capacity();
        let first = page.decode_block(offset, ram.page(page.frame), self.isa, &self.marked);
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
    fn link(&mut self, id: PageId, offset: usize, ram: &Ram) {
        let entry = self.entry(id, offset, ram);
        let from = self.pages[id as usize].entries[entry];
        let target = self.entry(id, (i32::from(from.offset) + from.imm) as usize, ram);
        let page = &mut self.pages[id as usize];
        page.link(entry, target);
        page.change(entry, State::Unlinked, State::Ready);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fast::HartCache;
    use crate::hart::Hart;
    use crate::isa::Reg;
    use crate::memory::UndoLog;

    #[test]
    fn code_beyond_the_limit_is_decoded_again_in_the_same_room() {
        const FRAMES: usize = 2 * MAX_ENTRIES / (PAGE / 2);
        const INCREMENT_A0: [u8; 2] = 0x0505u16.to_le_bytes();
        let mut ram = Ram::new(0, (FRAMES * PAGE) as u64).unwrap();
        let mut cache = CodeCache::new(Isa::default(), Jit::Hot);
        let (mut hart, mut own) = (Hart::new(0), HartCache::new(&mut ram).unwrap());
        for frame in 0..FRAMES {
            ram.fill(frame, &INCREMENT_A0.repeat(PAGE / 2));
            cache.attach(frame, &ram);
        }
        for frame in (0..FRAMES).chain(0..FRAMES) {
            hart.pc = (frame * PAGE) as u64;
            let id = cache.page_at(frame).unwrap();
            let mut reach = Reach {
                hart: &mut hart,
                cache: &mut own,
                ram: &mut ram,
                log: &mut UndoLog::default(),
                undo: Undo::Never,
            };
            cache.run(id, &mut reach, i64::MAX / 2);
            let room: usize = cache.pages.iter().map(|page| page.entries.capacity()).sum();
            assert!(room == cache.room && room <= MAX_ENTRIES + PAGE);
        }
        assert_eq!(hart.get(Reg::A0), (FRAMES * PAGE) as u64);
    }
}
