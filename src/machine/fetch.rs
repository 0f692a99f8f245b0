//! Instruction fetch. It reads RAM as it is now; `fence.i` puts the hart's buffered stores there.

use super::slice::Slice;
use crate::fast::PageId;
use crate::hart::{Cause, Exception, Intent};
use crate::isa::{self, Inst};
use crate::memory::{PAGE_SIZE, frame_of};

impl Slice<'_, '_> {
    /// Reads the instruction at `pc` into `inst`, which is quicker than returning it. Returns the
    /// decoded page that holds its start.
    #[inline]
    pub(super) fn fetch(&mut self, pc: u64, inst: &mut Inst) -> Result<PageId, Exception> {
        let page = match self.core.fabric.lanes[self.hart].code_page(pc) {
            Some(page) => page,
            None => self.find_code_page(pc)?,
        };
        let fabric = &mut self.core.fabric;
        match fabric.code.instruction(page, pc, &fabric.ram) {
            Some(decoded) => *inst = *decoded,
            None => *inst = self.fetch_undecoded(pc)?,
        }
        Ok(page)
    }

    #[cold]
    fn find_code_page(&mut self, pc: u64) -> Result<PageId, Exception> {
        let (offset, cacheable) = self.locate_code(pc)?;
        let (fabric, frame) = (&mut self.core.fabric, frame_of(offset));
        let page = fabric.code.page_at(frame).unwrap_or_else(|| {
            let (page, reused) = fabric.code.attach(frame, &fabric.ram);
            for lane in &mut fabric.lanes {
                lane.tlb.forbid(offset, None, false);
                if reused {
                    lane.flush_code_pages();
                }
            }
            page
        });
        if cacheable {
            fabric.lanes[self.hart].set_code_page(pc, page);
        }
        Ok(page)
    }

    /// An instruction that is illegal, or that runs over the end of its page.
    #[cold]
    fn fetch_undecoded(&mut self, pc: u64) -> Result<Inst, Exception> {
        let bits = self.instruction_bits(pc)?;
        let illegal = Exception::new(Cause::IllegalInstruction, u64::from(bits));
        isa::decode(bits, self.core.settings.isa).ok_or(illegal)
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
        (self.core.fabric.ram.word(offset) >> (offset % 8 * 8)) as u32 & 0xffff
    }

    /// The offset into RAM of the halfword at `pc`, and whether its translation may be cached.
    fn locate_code(&mut self, pc: u64) -> Result<(usize, bool), Exception> {
        let fabric = &self.core.fabric;
        if let Some(page) = fabric.lanes[self.hart].code_page(pc) {
            return Ok((fabric.code.page(page).offset_of(pc), true));
        }
        let mapping = (self.platform).translate(self.core, self.hart, pc, 2, Intent::Fetch)?;
        let offset = self.core.fabric.ram.find(mapping.physical, 2);
        Ok((
            offset.ok_or(Intent::Fetch.access_fault(pc))?,
            mapping.cacheable,
        ))
    }
}
