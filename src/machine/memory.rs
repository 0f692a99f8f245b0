//! The one owner of RAM, its history, who may use each page directly, and the caches over them.
//!
//! An access goes through the engine, which leaves history, or is *direct*, which leaves none.
//! These invariants make that sound, and debug builds assert them:
//!
//! 1. A TLB allows no more than [`Ownership`] does, and no store to decoded code or to a frame that
//!    a snapshot still shares.
//!    Nor does it allow a store that would leave old code, or name a page with old code of its hart.
//! 2. Only the running hart has uncommitted direct stores, and no other hart's access meets them.
//! 3. A hart that makes a direct access is quiescent, and has nothing buffered for that page.

use super::icache::{CodeStore, InstructionCaches};
use super::output::Events;
use crate::event::{AccessId, AccessKind, Event, HartId, Model};
use crate::fast::{CodeCache, Context, HartCache, PageId, Reach, Undo};
use crate::hart::Hart;
use crate::isa::Inst;
use crate::memory::{
    DirectStore, Handover, Ownership, PAGE_SIZE, Ram, RamImage, Revoked, Tlb, UNDO_STORES, UndoLog,
    frame_of, page_of,
};
use crate::rvwmo::{Bytes, Effect, History, Request, Time, order_after, slots};
use std::collections::VecDeque;
use std::io;
use std::ops::Range;

const HISTORY_BUCKETS: usize = 1024;

pub(super) struct Memory {
    ram: Ram,
    state: State,
    code: CodeCache,
    caches: Vec<HartCache>,
}

#[derive(Clone)]
struct State {
    history: History,
    ownership: Ownership,
    undo: UndoLog,
    icaches: InstructionCaches,
    /// In an observed run, the uncommitted direct stores and their values.
    unreported: VecDeque<(AccessId, u64)>,
    /// How often the engine has changed a value.
    changes: u64,
}

pub(super) struct MemorySnapshot {
    pub image: RamImage,
    extent: (u64, u64),
    state: State,
}

impl MemorySnapshot {
    pub fn state_bytes(&self) -> u64 {
        self.state.ownership.bytes() + self.state.history.bytes()
    }
}

/// A direct store that has been taken back.
pub(super) struct Undone {
    /// Only in an observed run.
    pub id: Option<AccessId>,
    pub value: u64,
}

impl Memory {
    /// RAM is allocated as it is touched.
    pub fn new(base: u64, size: u64, harts: usize, code: CodeCache) -> io::Result<Self> {
        Self::around(Ram::new(base, size)?, harts, code)
    }

    /// Memory that can be restored to this snapshot.
    pub fn for_snapshot(
        snapshot: &MemorySnapshot,
        harts: usize,
        code: CodeCache,
    ) -> io::Result<Self> {
        let (base, size) = snapshot.extent;
        let ram = Ram::for_image(base, size, &snapshot.image)?;
        Self::around(ram, harts, code)
    }

    fn around(mut ram: Ram, harts: usize, code: CodeCache) -> io::Result<Self> {
        Ok(Self {
            state: State {
                history: History::new(HISTORY_BUCKETS),
                ownership: Ownership::default(),
                undo: UndoLog::default(),
                icaches: InstructionCaches::new(harts),
                unreported: VecDeque::new(),
                changes: 0,
            },
            code,
            caches: (0..harts)
                .map(|_| HartCache::new(&mut ram))
                .collect::<io::Result<_>>()?,
            ram,
        })
    }

    #[inline(always)]
    pub fn ram(&self) -> &Ram {
        &self.ram
    }

    #[inline(always)]
    pub fn history(&self) -> &History {
        &self.state.history
    }

    #[inline(always)]
    pub fn history_mut(&mut self) -> &mut History {
        &mut self.state.history
    }

    #[inline(always)]
    pub fn now(&self) -> Time {
        self.state.history.now()
    }

    /// Grows whenever a value changes.
    #[inline(always)]
    pub fn changes(&self) -> u64 {
        self.state.changes + self.state.undo.changes()
    }

    // Accesses through the engine

    #[inline(always)]
    pub fn read(&self, word: u64) -> u64 {
        self.ram.word(self.ram.offset(word))
    }

    /// Tells whether that changed it.
    #[inline]
    pub fn write(&mut self, word: u64, value: u64) -> bool {
        let changes = self.read(word) != value;
        if changes {
            self.state.changes += 1;
            self.set_word(self.ram.offset(word), value);
        }
        changes
    }

    /// Announces an access. Returns the time since which the word's history is complete.
    #[inline(always)]
    pub fn claim(&mut self, hart: HartId, word: u64, write: bool) -> Time {
        let (state, offset) = (&mut self.state, self.ram.offset(word));
        debug_assert!(state.undo.is_empty() || state.undo.hart == hart || !write);
        let (known_since, revoked) =
            (state.ownership).claim(frame_of(offset), hart, write, &mut state.history);
        self.revoke(offset, revoked);
        known_since
    }

    /// Stores these bytes, all in one page, and leaves no history of them: no later load of the page
    /// is timed before them. They take `stores` times.
    pub fn overwrite(&mut self, hart: HartId, physical: u64, data: &[u8], stores: u64) {
        let offset = self.ram.offset(physical);
        self.claim(hart, physical, true);
        self.state.history.skip(stores);
        self.state.changes += 1;
        (self.state.ownership).lose_history(frame_of(offset), self.state.history.now());
        self.ram.write(offset, data);
        if self.code.page_at(frame_of(offset)).is_some() {
            let words = (offset & !7..offset + data.len()).step_by(8);
            words.for_each(|word| self.code.invalidate(word));
        }
    }

    /// Whether another hart has used the page.
    #[inline(always)]
    pub fn is_contested(&self, physical: u64, hart: HartId) -> bool {
        (self.state.ownership).is_contested(frame_of(self.ram.offset(physical)), hart)
    }

    /// A time since which the page has held what it holds now.
    pub fn unchanged_since(&self, physical: u64) -> Time {
        let frame = frame_of(self.ram.offset(physical));
        self.state.ownership.last_store(frame).min(self.now())
    }

    /// The pages that have been stored to, and used by more than one hart.
    pub fn shared_pages(&self) -> impl Iterator<Item = u64> {
        let frames = self.state.ownership.shared_frames();
        frames.map(|frame| self.ram.physical(frame * PAGE_SIZE as usize))
    }

    /// Keeps from now on the old values of every contested page, and of every other once the engine
    /// has stored to it; or stops doing so.
    pub fn keep_old_values(&mut self, keep: bool) {
        self.state.history.extend(keep);
        if keep {
            self.settle_direct_stores();
        }
        (self.state.ownership).keep_old_values(keep.then_some(self.now()));
    }

    /// Stops keeping old values, but leaves the history as long as it is.
    pub fn allow_direct_stores(&mut self) {
        self.state.ownership.keep_old_values(None);
    }

    /// Times all direct stores so far no later than now. Otherwise they would count as made when
    /// their page is next shared, and keep loads of it from going early.
    pub fn settle_direct_stores(&mut self) {
        debug_assert!(self.state.undo.is_empty());
        self.state.ownership.close_all(&mut self.state.history);
        self.forbid_stores();
    }

    /// Ends all direct use of a page, because a hart keeps a store to it in its buffer.
    pub fn pin(&mut self, physical: u64) {
        let (state, offset) = (&mut self.state, self.ram.offset(physical));
        let revoked = state.ownership.pin(frame_of(offset), &mut state.history);
        self.revoke(offset, revoked);
    }

    /// Ends all direct use of a page that a device is about to store to.
    pub fn share_with_device(&mut self, physical: u64) {
        (self.state.ownership).share_with_device(frame_of(self.ram.offset(physical)));
        self.pin(physical);
    }

    /// Has every store to this page go through the engine.
    pub fn watch(&mut self, offset: usize) {
        self.state.ownership.watch(frame_of(offset));
    }

    /// Gives the page at this offset new contents, padded with zeros, and no history.
    pub fn renew(&mut self, offset: usize, contents: &[u8]) {
        let frame = frame_of(offset);
        if self.code.detach(frame, self.ram.page(frame)) {
            self.for_each_tlb(Tlb::flush_code_pages);
        }
        self.ram.fill(frame, contents);
        self.state.icaches.renew(frame);
        let revoked = self.state.ownership.renew(frame);
        self.revoke(offset, revoked);
    }

    // Direct accesses

    /// Says whose direct stores come next.
    #[inline]
    pub fn begin_slice(&mut self, hart: HartId) {
        debug_assert!(self.state.undo.is_empty());
        self.state.undo.hart = hart;
    }

    #[inline(always)]
    pub fn undo_log(&self) -> &UndoLog {
        &self.state.undo
    }

    /// Runs the fast interpreter or translated code, and returns how many instructions retired.
    #[inline(always)]
    pub fn run_fast(&mut self, hart: &mut Hart, page: PageId, budget: i64, undo: Undo) -> u64 {
        debug_assert!(self.state.undo.hart == hart.id && hart.buffer.needing_tracking() == 0);
        let cache = &mut self.caches[hart.id];
        cache.now = self.state.history.now();
        let mut reach = Reach {
            hart,
            cache,
            ram: &mut self.ram,
            log: &mut self.state.undo,
            undo,
        };
        self.code.run(page, &mut reach, budget)
    }

    /// Makes an access directly, as the fast interpreter would, if the page allows it. With
    /// `caches`, the fast interpreter may make the next ones.
    #[inline(always)]
    pub fn access_directly(
        &mut self,
        hart: &mut Hart,
        (request, data): (&Request, u64),
        handover: Handover,
        caches: bool,
    ) -> Option<Effect> {
        let (state, buffer) = (&mut self.state, &mut hart.buffer);
        debug_assert!(state.undo.hart == hart.id && buffer.needing_tracking() == 0);
        let (physical, kind, bytes) = (request.place.physical, request.kind, request.bytes());
        let mut buffered = slots(buffer.live()).filter_map(|slot| buffer.request(slot));
        let is_atomic = request.is_ordered();
        if buffered.any(move |held| is_atomic || page_of(held.place.physical) == page_of(physical))
            || kind == AccessKind::Sc && !buffer.is_still_reserved(bytes, state.history.now())
        {
            return None;
        }
        let offset = self.ram.offset(physical);
        let (frame, access) = (frame_of(offset), (request.address, kind.writes()));
        let grant =
            (state.ownership).request(frame, hart.id, access, handover, &mut state.history)?;
        self.revoke(offset, grant.revoked);
        buffer.raise_floor(grant.floor);

        let old = self.ram.word(offset);
        let effect = request.apply(old, data);
        if kind.writes() {
            self.keep_old_code(hart.id, request, effect.word);
            self.set_word(offset, effect.word);
        }
        if caches {
            let stores = grant.stores
                && self.ram.is_dirty(frame)
                && self.code.page_at(frame).is_none()
                && self.state.icaches.users(frame) == 0;
            (self.caches[hart.id].tlb).allow(request.address, offset, stores);
        }
        let (undo, now) = (&mut self.state.undo, self.state.history.now());
        if is_atomic {
            undo.record_atomic(buffer, (kind, bytes), effect.word != old, now);
        } else if kind.writes() {
            undo.record(DirectStore {
                offset,
                old: bytes.extract(old),
                pc: request.pc,
                size: request.size,
            });
        }
        Some(effect)
    }

    /// Tells observers of a direct access. A load counts as made at its hart's floor, and a store
    /// as buffered for as long as it can be undone.
    #[inline(always)]
    pub fn report_direct(
        &mut self,
        hart: &mut Hart,
        (request, effect): (&Request, Effect),
        model: Model,
        events: &mut Events,
    ) {
        if request.is_ordered() {
            self.report_commits(0, events);
        }
        let (id, in_order) = (hart.buffer.next_id(), model == Model::Sc);
        events.emit(|| request.issued(id));
        if let (false, Some(value)) = (request.is_ordered(), effect.written) {
            self.state.unreported.push_back((id, value));
            return self.report_commits(if in_order { 0 } else { UNDO_STORES }, events);
        }
        let time = if in_order {
            self.now()
        } else {
            hart.buffer.floor()
        };
        events.emit(|| effect.performed(id, order_after(time)));
    }

    /// Reports all uncommitted stores but the newest `keep` as performed.
    #[cold]
    fn report_commits(&mut self, keep: usize, events: &mut Events) {
        let (time, unreported) = (order_after(self.now()), &mut self.state.unreported);
        for (id, value) in unreported.drain(..unreported.len().saturating_sub(keep)) {
            let (read, written) = (None, Some(value));
            events.emit(|| Event::Perform {
                id,
                time,
                read,
                written,
            });
        }
    }

    /// Makes the hart's direct stores final. That must precede anything that has to follow them.
    #[inline(always)]
    pub fn commit(&mut self, hart: &mut Hart, events: &mut Events) {
        let state = &mut self.state;
        if !state.undo.is_empty() {
            debug_assert_eq!(state.undo.hart, hart.id);
            state.undo.commit(&mut hart.buffer, state.history.now());
            if !state.unreported.is_empty() {
                self.report_commits(0, events);
            }
        }
    }

    /// Notes that the engine is performing an access of the running hart.
    #[inline(always)]
    pub fn overtake_direct_stores(&mut self) {
        self.state.undo.overtake();
    }

    /// The id of the uncommitted store that has `age` newer ones, in an observed run.
    pub fn direct_store_id(&self, age: usize) -> Option<AccessId> {
        Some(self.state.unreported.iter().rev().nth(age)?.0)
    }

    /// Takes back the newest direct store that has not been. A commit must follow.
    pub fn undo(&mut self, store: DirectStore) -> Undone {
        let bytes = Bytes::new(self.ram.physical(store.offset), store.size);
        let word = self.ram.word(store.offset);
        let value = bytes.extract(word);
        self.set_word(store.offset, bytes.replace(word, store.old));
        let id = self.state.unreported.pop_back().map(|(id, _)| id);
        Undone { id, value }
    }

    #[inline(always)]
    fn revoke(&mut self, offset: usize, revoked: Revoked) {
        for hart in slots(revoked.harts) {
            self.caches[hart]
                .for_each_tlb(|tlb| tlb.forbid(offset, revoked.address, revoked.loads_too));
        }
    }

    fn forbid_stores(&mut self) {
        self.for_each_tlb(Tlb::forbid_stores);
    }

    fn for_each_tlb(&mut self, mut visit: impl FnMut(&mut Tlb)) {
        (self.caches.iter_mut()).for_each(|cache| cache.for_each_tlb(&mut visit));
    }

    #[inline]
    fn set_word(&mut self, offset: usize, value: u64) {
        self.ram.set_word(offset, value);
        self.code.invalidate(offset);
    }

    // Old instructions

    pub fn icaches(&self) -> &InstructionCaches {
        &self.state.icaches
    }

    /// Changes what the harts may fetch.
    pub fn change_icaches(&mut self, change: impl FnOnce(&mut InstructionCaches)) {
        let were_recording = self.state.icaches.are_recording();
        change(&mut self.state.icaches);
        if !were_recording && self.state.icaches.are_recording() {
            self.forbid_stores();
        }
    }

    /// Announces that a hart's store is about to leave this doubleword in RAM.
    #[inline(always)]
    pub fn keep_old_code(&mut self, hart: HartId, store: &Request, new: u64) {
        let offset = self.ram.offset(store.place.physical);
        if self.state.icaches.users(frame_of(offset)) != 0 && self.ram.word(offset) != new {
            let (old, store) = (self.ram.word(offset), CodeStore { hart, pc: store.pc });
            for hart in slots(self.state.icaches.overwrite(offset, old, store)) {
                self.caches[hart].for_each_tlb(&mut Tlb::flush_code_pages);
            }
        }
    }

    // Caches

    /// The physical address of `address`, if the hart has its translation cached.
    #[inline(always)]
    pub fn translate(&self, hart: HartId, address: u64, store: bool) -> Option<u64> {
        let offset = self.caches[hart].tlb.translate(address, store)?;
        Some(self.ram.physical(offset))
    }

    pub fn cache_translation(&mut self, hart: HartId, address: u64, offset: usize, store: bool) {
        self.caches[hart].tlb.insert(address, offset, store);
    }

    pub fn flush_translations(&mut self, hart: HartId) {
        self.caches[hart].flush();
    }

    pub fn flush_data_translations(&mut self, hart: HartId, pages: &Range<u64>) {
        self.caches[hart].for_each_tlb(|tlb| tlb.flush_pages(pages));
    }

    pub fn flush_translation(&mut self, hart: HartId, address: u64) {
        self.caches[hart].for_each_tlb(|tlb| tlb.flush_page(address));
    }

    pub fn flush_translations_but(&mut self, hart: HartId, kept: Context, present: Context) {
        self.caches[hart].flush_all_but(kept, present);
    }

    pub fn switch_context(&mut self, hart: HartId, from: Context, to: Context) {
        self.caches[hart].switch(from, to);
    }

    #[inline(always)]
    pub fn code(&self) -> &CodeCache {
        &self.code
    }

    /// For saying which accesses the fast interpreter leaves alone.
    #[inline(always)]
    pub fn code_mut(&mut self) -> &mut CodeCache {
        &mut self.code
    }

    /// The decoded page that holds `pc`, if the hart has its translation cached.
    #[inline(always)]
    pub fn code_page(&self, hart: HartId, pc: u64) -> Option<PageId> {
        self.caches[hart].tlb.code_page(pc)
    }

    /// The decoded page of this offset into RAM. A hart may cache that `pc` leads there.
    pub fn decode_page(&mut self, offset: usize, cached: Option<(HartId, u64)>) -> PageId {
        let frame = frame_of(offset);
        let page = self.code.page_at(frame).unwrap_or_else(|| {
            let (page, reused) = self.code.attach(frame, &self.ram);
            self.revoke(offset, self.state.ownership.storing(frame));
            if reused {
                self.for_each_tlb(Tlb::flush_code_pages);
            }
            page
        });
        if let Some((hart, pc)) = cached {
            self.caches[hart].tlb.set_code_page(pc, page, frame);
        }
        page
    }

    /// `None` if it is illegal or does not end within the page.
    #[inline]
    pub fn instruction(&mut self, page: PageId, pc: u64) -> Option<&Inst> {
        self.code.instruction(page, pc, &self.ram)
    }

    #[cfg(test)]
    pub fn drop_caches(&mut self) {
        self.assert_invariants();
        self.code = CodeCache::new(self.code.isa(), self.code.jit());
        self.caches.iter_mut().for_each(HartCache::flush);
    }

    // Snapshots

    /// Forgets all use of memory so far. Every hart must have been fenced.
    pub fn forget(&mut self) {
        self.state.history.forget();
        self.state.ownership.reset();
        self.forget_rights();
    }

    fn forget_rights(&mut self) {
        self.code.cool();
        self.caches.iter_mut().for_each(HartCache::flush);
    }

    /// See [`Ram::share`].
    pub fn share(&mut self) -> io::Result<()> {
        self.ram.share()
    }

    /// How much host memory a snapshot would take now, beyond the latest one.
    pub fn snapshot_bytes(&self) -> u64 {
        self.ram.dirty_bytes() + self.state.ownership.bytes() + self.state.history.bytes()
    }

    pub fn snapshot(&mut self) -> MemorySnapshot {
        self.assert_invariants();
        self.forbid_stores();
        MemorySnapshot {
            image: self.ram.snapshot(),
            extent: (self.ram.physical(0), self.ram.bytes().len() as u64),
            state: self.state.clone(),
        }
    }

    pub fn restore(&mut self, snapshot: &MemorySnapshot) {
        self.assert_invariants();
        self.ram.restore(&snapshot.image, |frame, contents| {
            self.code.detach(frame, contents);
        });
        self.state = snapshot.state.clone();
        self.forget_rights();
    }

    pub fn assert_invariants(&self) {
        if !cfg!(any(debug_assertions, test)) {
            return;
        }
        for (hart, cache) in self.caches.iter().enumerate() {
            for (offset, stores) in cache.tlbs().flat_map(Tlb::rights) {
                let frame = frame_of(offset);
                assert!(self.state.ownership.allows(frame, hart, stores));
                assert!(!stores || self.ram.is_dirty(frame) && self.code.page_at(frame).is_none());
            }
        }
    }
}
