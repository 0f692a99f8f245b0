//! The translator: hot pages of guest code become host code.
//!
//! It keeps the fast interpreter's contract, and starts from what that has decoded. A page is
//! translated whole, and again when more of it has run. A translation is good at any virtual
//! address, for any hart and any seed. Nothing in it is ever patched:
//!
//! - A block starts by taking its *cost* from the budget, and is not run if that leaves none. The
//!   cost is data, and is huge while one of the block's accesses is cold.
//! - A jump to another page goes through the hart's TLB and that page's table of entry points.
//! - Whatever is not emitted inline calls the interpreter's handlers.
//!
//! A back end provides what `x86_64` does: `is_supported`, `gateway`, `translate` and
//! `take_float_flags`.
#![cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]

mod arena;
mod notes;
mod outlook;
mod plan;
mod runtime;
#[cfg(test)]
mod tests;
mod translation;
#[cfg(not(target_arch = "x86_64"))]
mod unsupported;
#[cfg(target_arch = "x86_64")]
mod x86_64;

#[cfg(not(target_arch = "x86_64"))]
use unsupported as host;
#[cfg(target_arch = "x86_64")]
use x86_64 as host;

pub(super) use runtime::{Cause, OVERDRAFT};
pub(super) use translation::Translations;

use super::page::Page;
use super::{PageId, Reach, Undo};
use arena::Arena;
use plan::Plan;
use runtime::Exit;
use std::io;
use std::sync::Arc;
use translation::Translation;

/// Which code is translated. A run is the same with each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Jit {
    Never,
    #[default]
    Hot,
    /// All code, before it first runs. That is slow, and only of use in testing the translator.
    Eager,
}

pub(super) struct Translator {
    jit: Jit,
    /// Mapped when the first page gets hot.
    arena: Option<Arc<Arena>>,
    /// How much of the arena's code is in use, and how many of its costs.
    used: (usize, usize),
    /// The most code to keep.
    pub limit: usize,
    /// How many instructions have run as host code.
    pub retired: u64,
}

impl Translator {
    pub fn new(jit: Jit) -> Self {
        Self {
            jit: if host::is_supported() {
                jit
            } else {
                Jit::Never
            },
            arena: None,
            used: (arena::GATEWAY_BYTES, 0),
            limit: arena::CODE_BYTES,
            retired: 0,
        }
    }

    #[inline(always)]
    pub fn jit(&self) -> Jit {
        self.jit
    }

    /// Runs the translation that starts at the hart's `pc`, in this page, if there is one.
    #[inline(always)]
    pub fn run(&mut self, page: &Page, reach: &mut Reach, budget: i64) -> Option<Exit> {
        let translation = page.translations.get(reach.undo)?;
        let code = translation.entry_point(reach.hart.pc)?;
        let exit = (budget > -OVERDRAFT)
            .then(|| runtime::run(translation.arena(), code, reach, budget))?;
        self.retired += exit.retired as u64;
        Some(exit)
    }

    /// Translates a page, or translates it again. If the host refuses, all code is interpreted.
    #[cold]
    #[inline(never)]
    pub fn translate(&mut self, pages: &mut [Page], id: PageId, undo: Undo) {
        if let Err(error) = self.try_translate(pages, id, undo) {
            log::warn!("interpreting, as there is no memory for host code: {error}");
            self.jit = Jit::Never;
            self.forget(pages);
        }
    }

    fn try_translate(&mut self, pages: &mut [Page], id: PageId, undo: Undo) -> io::Result<()> {
        let arena = match &self.arena {
            Some(arena) => arena.clone(),
            None => self.arena.insert(Arc::new(Arena::new()?)).clone(),
        };
        let plan = Plan::new(&pages[id as usize], self.jit == Jit::Eager);
        let mut code = host::translate(&plan, undo, self.used);
        if self.used.0 + code.bytes.len() > self.limit
            || self.used.1 + plan.blocks.len() > arena::COSTS
        {
            self.forget(pages);
            code = host::translate(&plan, undo, self.used);
        }
        log::trace!(
            "page {id}: {} instructions, {} bytes at {:#x}",
            plan.instructions.len(),
            code.bytes.len(),
            arena.address() + self.used.0
        );
        arena.write_code(self.used.0, &code.bytes)?;
        let (page, first_cost) = (&mut pages[id as usize], self.used.1);
        self.used.0 += code.bytes.len().next_multiple_of(arena::CODE_ALIGNMENT);
        self.used.1 += plan.blocks.len();
        for &(offset, _) in &code.entry_points {
            page.divert(offset);
        }
        let table = Arena::table(id, undo);
        (page.translations).replace(undo, || {
            Translation::new(arena, &plan, code, table, first_cost)
        });
        Ok(())
    }

    fn forget(&mut self, pages: &mut [Page]) {
        pages.iter_mut().for_each(Page::forget_translations);
        self.used = (arena::GATEWAY_BYTES, 0);
    }
}
