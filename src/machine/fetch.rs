//! Instruction fetch. It reads RAM as it is now, or [what was there](super::icache) at the hart's
//! last `fence.i`. After one, the hart's earlier stores to the page are put there first.

use super::Core;
use super::icache::StaleFetch;
use super::slice::Slice;
use crate::event::HartId;
use crate::fast::PageId;
use crate::hart::{Cause, Exception, Intent};
use crate::isa::{self, Inst};
use crate::memory::{PAGE_SIZE, frame_of, page_of};
use crate::rvwmo::{Request, slots};
use crate::sched::Choice;

/// A policy keeps or replaces old instructions by lines of this many bytes.
const LINE: usize = 64;

impl Slice<'_, '_> {
    /// Reads the instruction at `pc` into `inst`, which is quicker than returning it. Returns the
    /// decoded page that holds its start.
    #[inline]
    pub(super) fn fetch(&mut self, pc: u64, inst: &mut Inst) -> Result<PageId, Exception> {
        if self.core.harts[self.hart].buffer.before_fetch() != 0 {
            self.perform_stores_to_code(pc)?;
        }
        let page = match self.core.bus.memory.code_page(self.hart, pc) {
            Some(page) => page,
            None => {
                let (page, has_old_words) = self.find_code_page(pc)?;
                if has_old_words && self.fetches_old_code(pc)? {
                    *inst = self.fetch_undecoded(page, pc)?;
                    return Ok(page);
                }
                page
            }
        };
        match self.core.bus.memory.instruction(page, pc) {
            Some(decoded) => *inst = *decoded,
            None => *inst = self.fetch_undecoded(page, pc)?,
        }
        Ok(page)
    }

    #[cold]
    fn perform_stores_to_code(&mut self, pc: u64) -> Result<(), Exception> {
        let (offset, _) = self.locate_code(pc)?;
        let page = page_of(self.core.bus.memory.ram().physical(offset));
        let may_run_over = pc % PAGE_SIZE == PAGE_SIZE - 2;
        let buffer = &self.core.harts[self.hart].buffer;
        let is_there = |request: &Request| may_run_over || page_of(request.place.physical) == page;
        let stores = slots(buffer.before_fetch());
        let stores = stores.filter(|&slot| buffer.request(slot).is_none_or(is_there));
        let stores = stores.fold(0, |set, slot| set | 1 << slot);
        self.core.force(self.hart, stores);
        Ok(())
    }

    /// Also tells whether the hart has old words there. Every fetch from such a page comes here.
    #[cold]
    fn find_code_page(&mut self, pc: u64) -> Result<(PageId, bool), Exception> {
        let (offset, cacheable) = self.locate_code(pc)?;
        let (memory, frame) = (&mut self.core.bus.memory, frame_of(offset));
        memory.change_icaches(|it| it.note_fetch(self.hart, frame));
        let has_old_words = memory.icaches().has_old_words(self.hart, frame);
        let cached = (cacheable && !has_old_words).then_some((self.hart, pc));
        Ok((memory.decode_page(offset, cached), has_old_words))
    }

    /// Asks the policy about the old words of the instruction at `pc`, and tells whether what is
    /// left of them makes it another.
    #[cold]
    fn fetches_old_code(&mut self, pc: u64) -> Result<bool, Exception> {
        let ((first, _), hart) = (self.locate_code(pc)?, self.hart);
        self.core.bus.memory.change_icaches(|it| it.count_fetch());
        let mut store = None;
        for offset in [first, first + 2] {
            let is_part = offset == first
                || offset % 8 == 0
                    && frame_of(offset) == frame_of(first)
                    && self.halfword(first, true) & 3 == 3;
            let Core { bus, settings, .. } = &mut *self.core;
            if let Some((_, by)) = bus
                .memory
                .icaches()
                .old_word(hart, offset)
                .filter(|_| is_part)
            {
                let line = (offset / LINE) as u64;
                let keeps = !settings.flushed_stores.contains(&by.pc)
                    && bus.choose(Choice::KeepsOldCode { line }) != 0;
                bus.memory
                    .change_icaches(|it| it.use_word(hart, offset, keeps));
                // The next fetch may find something else.
                bus.disturb();
                store = store.or(keeps.then_some(by));
            }
        }
        let Some(store) = store else {
            return Ok(false);
        };
        let (old, new) = (
            self.instruction_bits(pc)?,
            self.bits(pc, false).unwrap_or(0),
        );
        if old != new {
            let fetch = StaleFetch {
                hart,
                pc,
                old,
                new,
                store,
            };
            self.core.bus.memory.change_icaches(|it| it.report(fetch));
        }
        Ok(old != new)
    }

    /// An instruction that is stale or illegal, or that runs over the end of its page.
    #[cold]
    fn fetch_undecoded(&mut self, page: PageId, pc: u64) -> Result<Inst, Exception> {
        let bits = self.instruction_bits(pc)?;
        // Fetching from the next page may have taken this one's place.
        if pc % PAGE_SIZE == PAGE_SIZE - 2
            && self.core.bus.memory.code_page(self.hart, pc) == Some(page)
        {
            self.core.bus.memory.code_mut().complete(page, bits);
        }
        let illegal = Exception::new(Cause::IllegalInstruction, u64::from(bits));
        let settings = &self.core.settings;
        (isa::decode(bits, settings.isa))
            .or_else(|| settings.probes.as_ref()?.visit(bits))
            .ok_or(illegal)
    }

    pub(super) fn instruction_bits(&mut self, pc: u64) -> Result<u32, Exception> {
        self.bits(pc, true)
    }

    fn bits(&mut self, pc: u64, may_be_old: bool) -> Result<u32, Exception> {
        let (first, _) = self.locate_code(pc)?;
        let low = self.halfword(first, may_be_old);
        if low & 3 != 3 {
            return Ok(low);
        }
        let (second, may_be_old) = match pc.wrapping_add(2) {
            next if next % PAGE_SIZE == 0 => (self.locate_code(next)?.0, false),
            _ => (first + 2, may_be_old),
        };
        Ok(low | self.halfword(second, may_be_old) << 16)
    }

    fn halfword(&self, offset: usize, may_be_old: bool) -> u32 {
        let memory = &self.core.bus.memory;
        let old = memory
            .icaches()
            .old_word(self.hart, offset)
            .filter(|_| may_be_old);
        let word = old.map_or_else(|| memory.ram().word(offset), |(word, _)| word);
        (word >> (offset % 8 * 8)) as u32 & 0xffff
    }

    /// The offset into RAM of the halfword at `pc`, and whether its translation may be cached.
    fn locate_code(&mut self, pc: u64) -> Result<(usize, bool), Exception> {
        let memory = &self.core.bus.memory;
        if let Some(page) = memory.code_page(self.hart, pc) {
            return Ok((memory.code().page(page).offset_of(pc), true));
        }
        let mapping = (self.platform).translate(self.core, self.hart, pc, 2, Intent::Fetch)?;
        let offset = self.core.bus.memory.ram().find(mapping.physical, 2);
        Ok((
            offset.ok_or(Intent::Fetch.access_fault(pc))?,
            mapping.cacheable,
        ))
    }
}

impl Core {
    /// Does what `fence.i` does. The hart is settled, so its earlier loads precede its later fetches.
    pub(super) fn fence_fetches(&mut self, hart: HartId) {
        self.cpu(hart).commit();
        self.harts[hart].buffer.fence_fetches();
        // Performed later, these would leave old words behind.
        let (buffer, memory) = (&self.harts[hart].buffer, &self.bus.memory);
        let is_code = |request: &Request| {
            let offset = memory.ram().find(request.place.physical, 1);
            offset.is_some_and(|it| memory.icaches().users(frame_of(it)) != 0)
        };
        let stores = slots(buffer.before_fetch())
            .filter(|&slot| (buffer.request(slot)).map_or(memory.icaches().are_enabled, is_code));
        self.force(hart, stores.fold(0, |set, slot| set | 1 << slot));
        self.flush_icache(hart);
        // It holds wherever the thread goes next, as `PR_RISCV_SET_ICACHE_FLUSH_CTX` promises.
        self.defer_icache_flushes(hart);
    }

    /// Has the hart fetch nothing that has been overwritten so far.
    pub fn flush_icache(&mut self, hart: HartId) {
        self.bus.memory.change_icaches(|it| it.flush(hart));
    }

    /// Has each other hart flushed when it next changes threads.
    pub fn defer_icache_flushes(&mut self, hart: HartId) {
        self.bus
            .memory
            .change_icaches(|it| it.deferred |= !(1 << hart));
    }

    /// Flushes a hart that is about to run this thread, unless the thread only comes back to it.
    pub fn flush_icache_for(&mut self, hart: HartId, thread: u32) {
        let mut others = (0..self.harts.len()).filter(|&other| other != hart);
        let is_back =
            self.thread_on(hart) == thread && others.all(|other| self.thread_on(other) != thread);
        if !is_back || self.bus.memory.icaches().deferred & 1 << hart != 0 {
            self.flush_icache(hart);
        }
    }

    /// The latest stale fetch that each of some stores has caused, the very latest last.
    pub fn stale_fetches(&self) -> &[StaleFetch] {
        &self.bus.memory.icaches().stale_fetches
    }
}
