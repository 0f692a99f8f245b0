//! Instruction fetch. It reads RAM as it is now; after a `fence.i`, the hart's earlier stores to the
//! page are put there first.

use super::slice::Slice;
use crate::fast::PageId;
use crate::hart::{Cause, Exception, Intent};
use crate::isa::{self, Inst};
use crate::memory::{PAGE_SIZE, page_of};
use crate::rvwmo::{Request, slots};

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
            None => self.find_code_page(pc)?,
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

    #[cold]
    fn find_code_page(&mut self, pc: u64) -> Result<PageId, Exception> {
        let (offset, cacheable) = self.locate_code(pc)?;
        let cached = cacheable.then_some((self.hart, pc));
        Ok(self.core.bus.memory.decode_page(offset, cached))
    }

    /// An instruction that is illegal, or that runs over the end of its page.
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
        let (first, _) = self.locate_code(pc)?;
        let low = self.halfword(first);
        if low & 3 != 3 {
            return Ok(low);
        }
        let second = match pc.wrapping_add(2) {
            next if next % PAGE_SIZE == 0 => self.locate_code(next)?.0,
            _ => first + 2,
        };
        Ok(low | self.halfword(second) << 16)
    }

    fn halfword(&self, offset: usize) -> u32 {
        (self.core.bus.memory.ram().word(offset) >> (offset % 8 * 8)) as u32 & 0xffff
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
