//! Sv39 and Sv48: page walks, and the checks that stand between an address and memory.

use super::privileged::{Mode, Privileged, environment, field, status};
use super::tlb::Stale;
use crate::event::HartId;
use crate::hart::{Cause, Exception, Intent};
use crate::isa::Extension;
use crate::machine::{Core, Mapping};
use crate::memory::{PAGE_SIZE, page_of};
use arrayvec::ArrayVec;

pub const SATP_MODE: u64 = 0xf << 60;
pub const BARE: u64 = 0;
pub const SV39: u64 = 8;
pub const SV48: u64 = 9;
const SATP_PPN: u64 = (1 << 44) - 1;

pub const MAX_LEVELS: usize = 4;
const PTE_SIZE: u64 = 8;

const V: u64 = 1 << 0;
const R: u64 = 1 << 1;
const W: u64 = 1 << 2;
const X: u64 = 1 << 3;
const U: u64 = 1 << 4;
const G: u64 = 1 << 5;
const A: u64 = 1 << 6;
const D: u64 = 1 << 7;
const PPN: u64 = SATP_PPN << 10;
const RESERVED: u64 = u64::MAX << 54;

/// A leaf page-table entry.
#[derive(Clone, Copy)]
pub struct Leaf {
    pub pte: u64,
    /// The offset bits of the page or superpage that the entry maps.
    pub offset_mask: u64,
}

impl Leaf {
    pub fn is_global(&self) -> bool {
        self.pte & G != 0
    }

    pub fn is_users(&self) -> bool {
        self.pte & U != 0
    }

    fn base(&self) -> u64 {
        field(self.pte, PPN) * PAGE_SIZE
    }

    fn physical(&self, address: u64) -> u64 {
        self.base() | address & self.offset_mask
    }

    fn permits(&self, hart: &Privileged, mode: Mode, intent: Intent) -> bool {
        let reachable = match (mode, self.pte & U != 0) {
            (Mode::User, user_page) => user_page,
            (_, true) => intent != Intent::Fetch && hart.has(status::SUM),
            (_, false) => true,
        };
        let needed = match intent {
            Intent::Fetch => X,
            Intent::Load if hart.has(status::MXR) => R | X,
            Intent::Load => R,
            Intent::Store => W,
        };
        reachable && self.pte & needed != 0
    }

    /// The `A` and `D` bits that an access has yet to set.
    fn unmarked(&self, intent: Intent) -> u64 {
        !self.pte & if intent == Intent::Store { A | D } else { A }
    }
}

/// Whether the instruction at `physical` has a second halfword on the same page.
fn continues_in_page(core: &Core, physical: u64) -> bool {
    let mut low = [0];
    core.peek(physical, &mut low) && low[0] & 3 == 3 && page_of(physical + 2) == page_of(physical)
}

impl Privileged {
    /// Translates an access and checks it against triggers and PMP.
    pub fn translate(
        &mut self,
        core: &mut Core,
        hart: HartId,
        address: u64,
        size: u8,
        intent: Intent,
    ) -> Result<Mapping, Exception> {
        let watched = self.triggers.is_armed(self.mode, intent);
        if watched && self.allows_triggers() && self.triggers.matches(self.mode, address, intent) {
            return Err(Exception::new(Cause::Breakpoint, address));
        }
        let mode = self.effective_mode(intent);
        let physical = if self.is_paged(mode) {
            let leaf = match self.cached(address, mode, intent) {
                Some(leaf) => leaf,
                None => self.refill(core, hart, address, intent)?,
            };
            leaf.physical(address)
        } else {
            address
        };
        let uniform = self.pmp.allows_page(mode, physical, intent);
        if !uniform && !self.pmp.allows(mode, physical, size.into(), intent) {
            return Err(intent.access_fault(address));
        }
        // The machine asks once for a whole instruction, before it knows its length.
        if !uniform
            && intent == Intent::Fetch
            && continues_in_page(core, physical)
            && !self.pmp.allows(mode, physical + 2, 2, intent)
        {
            return Err(intent.access_fault(address + 2));
        }
        Ok(Mapping {
            physical,
            cacheable: uniform && !watched,
        })
    }

    /// Carries out an `sfence.vma`. With an address space it keeps the global entries, and takes
    /// all others for that space's.
    pub fn fence_translations(
        &mut self,
        core: &mut Core,
        hart: HartId,
        address: Option<u64>,
        global_too: bool,
    ) {
        let stale = match address {
            None => self.tlb.flush(global_too),
            Some(address) => self.tlb.flush_address(address, global_too),
        };
        self.forget(core, hart, stale, address.unwrap_or(0));
    }

    /// Takes from the machine's cache what the TLB has lost.
    fn forget(&self, core: &mut Core, hart: HartId, stale: Stale, address: u64) {
        match stale {
            Stale::None => {}
            Stale::Page => core.flush_translation(hart, address),
            Stale::UserPages => {
                core.flush_translations_but(hart, Self::KERNEL_CONTEXT, self.translation_context())
            }
            Stale::All => core.flush_translations(hart),
        }
    }

    /// Where an address leads, with no side effect and no regard for permissions.
    pub fn resolve(&self, core: &Core, address: u64) -> Option<u64> {
        if !self.is_paged(self.mode) {
            return Some(address);
        }
        let cached = self.tlb.get(address);
        let leaf = cached.or_else(|| Some(self.walk(core, address, Intent::Load, drop).ok()?.0))?;
        Some(leaf.physical(address))
    }

    /// The exception that fetching from `address` in `mode` would raise.
    pub fn fetch_fault(&self, core: &Core, mode: Mode, address: u64) -> Option<Exception> {
        let intent = Intent::Fetch;
        let physical = match self.cached(address, mode, intent) {
            _ if !self.is_paged(mode) => address,
            Some(leaf) => leaf.physical(address),
            None => match self.walk(core, address, intent, drop) {
                Ok((leaf, _)) if leaf.permits(self, mode, intent) => leaf.physical(address),
                Ok(_) => return Some(intent.page_fault(address)),
                Err(fault) => return Some(fault),
            },
        };
        let fetchable = self.pmp.allows(mode, physical, 2, intent) && core.peek(physical, &mut [0]);
        (!fetchable).then_some(intent.access_fault(address))
    }

    /// Whether the walk sets `A` and `D`. With Svadu, M-mode may ask for a page fault instead.
    fn marks_pages(&self, core: &Core) -> bool {
        self.menvcfg & environment::ADUE != 0 || !core.settings().isa.has(Extension::Svadu)
    }

    fn is_paged(&self, mode: Mode) -> bool {
        mode < Mode::Machine && field(self.satp, SATP_MODE) != BARE
    }

    fn cached(&self, address: u64, mode: Mode, intent: Intent) -> Option<Leaf> {
        let leaf = self.tlb.get(address)?;
        (leaf.permits(self, mode, intent) && leaf.unmarked(intent) == 0).then_some(leaf)
    }

    fn refill(
        &mut self,
        core: &mut Core,
        hart: HartId,
        address: u64,
        intent: Intent,
    ) -> Result<Leaf, Exception> {
        let find = |core: &mut Core| {
            let mut read = ArrayVec::<u64, MAX_LEVELS>::new();
            let found = self.walk(core, address, intent, |place| read.push(place));
            // What follows, a fault's handler too, is timed no earlier than the entries just read.
            (read.iter()).for_each(|&place| core.raise_floor_past(hart, place));
            let (leaf, place) = found?;
            let permitted = leaf.permits(self, self.effective_mode(intent), intent)
                && (leaf.unmarked(intent) == 0 || self.marks_pages(core));
            permitted
                .then_some((leaf, place))
                .ok_or(intent.page_fault(address))
        };
        let (mut leaf, mut place) = find(core)?;
        if leaf.unmarked(intent) != 0 {
            // The update is atomic, so no store of this hart may slip between the read and the write.
            core.drain(hart);
            (leaf, place) = find(core)?;
        }
        if leaf.unmarked(intent) != 0 {
            if !self
                .pmp
                .allows(Mode::Supervisor, place, PTE_SIZE, Intent::Store)
            {
                return Err(intent.access_fault(address));
            }
            leaf.pte |= leaf.unmarked(intent);
            core.host_write(hart, place, &leaf.pte.to_le_bytes());
            core.raise_floor(hart);
        }
        let stale = self.tlb.insert(address, leaf);
        self.forget(core, hart, stale, address);
        Ok(leaf)
    }

    /// Finds the leaf for an address in RAM as it is now, and says where the leaf is stored.
    fn walk(
        &self,
        core: &Core,
        address: u64,
        intent: Intent,
        mut has_read: impl FnMut(u64),
    ) -> Result<(Leaf, u64), Exception> {
        let levels = MAX_LEVELS - usize::from(field(self.satp, SATP_MODE) == SV39);
        if !matches!(address as i64 >> (11 + 9 * levels), 0 | -1) {
            return Err(intent.page_fault(address));
        }
        let mut table = (self.satp & SATP_PPN) * PAGE_SIZE;
        for level in (0..levels).rev() {
            let span = PAGE_SIZE << (9 * level);
            let place = table + address / span % (PAGE_SIZE / PTE_SIZE) * PTE_SIZE;
            let mut bytes = [0; PTE_SIZE as usize];
            let readable = self
                .pmp
                .allows(Mode::Supervisor, place, PTE_SIZE, Intent::Load);
            if !readable || !core.peek(place, &mut bytes) {
                return Err(intent.access_fault(address));
            }
            has_read(place);
            let pte = u64::from_le_bytes(bytes);
            let entry = Leaf {
                pte,
                offset_mask: span - 1,
            };
            if pte & V == 0 || pte & (R | W) == W || pte & RESERVED != 0 {
                break;
            }
            match pte & (R | X) {
                0 if pte & (D | A | U) == 0 => table = entry.base(),
                1.. if entry.base() & entry.offset_mask == 0 => return Ok((entry, place)),
                _ => break,
            }
        }
        Err(intent.page_fault(address))
    }
}
