//! Which harts may use a page directly, without the ordering engine.
//!
//! Any number of harts may load directly from a page that nobody stores to. One hart may store
//! directly to a page that nobody else uses. Direct stores leave no history, so once the page is
//! shared again no load of it is timed before they were made.

use super::{Frame, page_of};
use crate::event::HartId;
use crate::rvwmo::{History, Time};
use std::num::NonZeroU64;

const CHUNK: usize = 256;

/// How many accesses in a row show that one hart has a contested page to itself for a while.
const SETTLED: u32 = 64;

/// When a page that other harts use is given to one for direct accesses. Until then its accesses
/// go through the engine, which is slower but keeps their history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    AtOnce,
    AfterOneAccess,
    WhenSettled,
}

#[derive(Clone, Copy, Debug, Default)]
struct Page {
    /// The harts that have accessed it in this run.
    visitors: u64,
    /// The harts that may load from it directly.
    holders: u64,
    /// The harts that have stored to it directly.
    writers: u64,
    /// The virtual page through which all holders do; `None` if there are several, or it is page 0.
    address: Option<NonZeroU64>,
    /// Its one holder may store to it directly too.
    exclusive: bool,
    /// It has had direct stores since `known_since`.
    dirty: bool,
    /// It is in `Ownership::visited`.
    listed: bool,
    /// The frame was stored to, and used by several harts, before it was last renewed.
    was_shared: bool,
    /// History holds every store after this time.
    known_since: Time,
    /// No store was performed after this time, direct ones aside.
    last_store: Time,
    /// How many accesses in a row `streak_hart` has made, and how many loads all harts have.
    streak_hart: u8,
    streak: u32,
    loads: u32,
}

/// Direct rights that a change has ended. The harts' TLBs must forget them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Revoked {
    pub harts: u64,
    /// If not, they may still load.
    pub loads_too: bool,
    /// The virtual page through which they had the rights, if there was just one.
    pub address: Option<u64>,
}

/// What comes with a direct access.
#[derive(Clone, Copy, Debug, Default)]
pub struct Grant {
    /// The hart's floor must be raised to this.
    pub floor: Time,
    /// The hart may go on storing to the page without asking, as well as loading from it.
    pub stores: bool,
    pub revoked: Revoked,
}

#[derive(Clone, Default)]
pub struct Ownership {
    /// Allocated a chunk at a time, since a guest may use only the two ends of a large RAM.
    chunks: Vec<Option<Box<[Page; CHUNK]>>>,
    visited: Vec<Frame>,
    /// Since this time, stores that another hart might read must leave history.
    keeping_since: Option<Time>,
    /// The platform must hear of every store to this frame.
    watched: Option<Frame>,
}

impl Ownership {
    /// Forgets all use of memory. Every hart's floor must be raised to now.
    pub fn reset(&mut self) {
        *self = Self {
            watched: self.watched,
            ..Self::default()
        };
    }

    /// The host memory that a copy takes.
    pub fn bytes(&self) -> u64 {
        let pages = self.chunks.iter().flatten().count() * CHUNK;
        (pages * size_of::<Page>() + 8 * (self.chunks.len() + self.visited.len())) as u64
    }

    /// Starts or ends a time in which contested pages, and those that the engine has stored to,
    /// take no direct stores, so that their old values stay readable.
    pub fn keep_old_values(&mut self, since: Option<Time>) {
        self.keeping_since = since;
    }

    /// Puts all direct stores so far behind every access still to come. TLBs must forget their
    /// rights to store.
    pub fn close_all(&mut self, history: &mut History) {
        let now = history.tick();
        for &frame in &self.visited {
            let page = page(&mut self.chunks, frame);
            if std::mem::take(&mut page.dirty) {
                page.known_since = now;
            }
        }
    }

    /// The frames that have been stored to, and used by more than one hart.
    pub fn shared_frames(&self) -> impl Iterator<Item = Frame> {
        let is_shared = |&frame: &Frame| self.find(frame).is_some_and(Page::is_shared);
        self.visited.iter().copied().filter(is_shared)
    }

    /// Whether the hart may go on loading from the frame without asking, or storing to it.
    pub fn allows(&self, frame: Frame, hart: HartId, store: bool) -> bool {
        self.find(frame).is_some_and(|page| match store {
            true => page.holders == 1 << hart && page.exclusive && page.dirty,
            false => page.holders == 1 << hart || page.holders & 1 << hart != 0 && !page.exclusive,
        })
    }

    /// Forgets all use of a page. Every hart's floor must be past its last store.
    pub fn renew(&mut self, frame: Frame) -> Revoked {
        let page = self.page(frame);
        let (harts, address) = (page.holders, page.address());
        *page = Page {
            was_shared: page.is_shared(),
            listed: page.listed,
            ..Page::default()
        };
        Revoked {
            harts,
            loads_too: true,
            address,
        }
    }

    /// The rights to store to a frame directly, for TLBs that must forget them.
    pub fn storing(&self, frame: Frame) -> Revoked {
        let page = self.find(frame).filter(|page| page.dirty);
        page.map_or(Revoked::default(), |page| Revoked {
            harts: page.holders,
            loads_too: false,
            address: page.address(),
        })
    }

    /// Notes stores up to this time that have left no history.
    pub fn lose_history(&mut self, frame: Frame, now: Time) {
        let page = self.page(frame);
        (page.known_since, page.last_store) = (now, now);
    }

    pub fn watch(&mut self, frame: Frame) {
        self.watched = Some(frame);
    }

    /// Whether another hart has used the page.
    #[inline(always)]
    pub fn is_contested(&self, frame: Frame, hart: HartId) -> bool {
        self.find(frame)
            .is_some_and(|page| page.visitors & !(1 << hart) != 0)
    }

    /// No store to the page was made after this time, which may lie ahead.
    pub fn last_store(&self, frame: Frame) -> Time {
        self.find(frame).map_or(0, |page| match page.dirty {
            true => Time::MAX,
            false => page.last_store.max(page.known_since),
        })
    }

    /// Asks for a direct access by a hart with nothing buffered for the page.
    #[inline(always)]
    pub fn request(
        &mut self,
        frame: Frame,
        hart: HartId,
        (address, store): (u64, bool),
        handover: Handover,
        history: &mut History,
    ) -> Option<Grant> {
        let (keeping_since, is_watched) = (self.keeping_since, self.watched == Some(frame));
        let me = 1 << hart;
        let page = self.visit(frame, hart);
        let contested = page.visitors != me;
        let needs_history = keeping_since.is_some_and(|since| contested || page.last_store > since);
        if page.holders & me != 0 && (!store || page.dirty || page.exclusive && !needs_history) {
            page.hold(me, address);
            page.dirty |= store;
            return Some(Grant {
                stores: page.dirty,
                ..Grant::default()
            });
        }
        let wait = match handover {
            Handover::AtOnce => 0,
            Handover::AfterOneAccess => 1,
            Handover::WhenSettled => SETTLED,
        };
        // Harts that take turns to update a page, as under a lock, will soon store to it again.
        let store =
            store || wait == 0 && page.exclusive && page.writers & me != 0 && !needs_history;
        let streak = if page.streak_hart == hart as u8 {
            page.streak
        } else {
            0
        };
        let persistent = streak >= wait;
        let granted = match store {
            true => !is_watched && !needs_history && (!contested || persistent),
            false if page.exclusive => wait == 0,
            false => {
                let unwritten = page.last_store == 0 && page.known_since == 0;
                !contested || unwritten || persistent || page.loads >= wait
            }
        };
        if !granted {
            return None;
        }
        let mut revoked = Revoked::default();
        if store && contested || page.exclusive {
            revoked = page.revoke(history);
        }
        if store && contested {
            // Its direct stores must come after every load that others have made.
            page.last_store = history.tick();
        }
        page.hold(me, address);
        page.exclusive = store;
        page.dirty = store;
        page.writers |= if store { me } else { 0 };
        let floor = if contested {
            // A store that claimed the page may never have taken its time, as when an SC fails.
            page.last_store.max(page.known_since).min(history.now())
        } else {
            0
        };
        Some(Grant {
            floor,
            stores: store,
            revoked,
        })
    }

    /// Notes an access through the engine. Returns the time since which history is complete.
    #[inline(always)]
    pub fn claim(
        &mut self,
        frame: Frame,
        hart: HartId,
        store: bool,
        history: &mut History,
    ) -> (Time, Revoked) {
        let page = self.visit(frame, hart);
        let mut revoked = Revoked::default();
        if page.holders & !(1 << hart) != 0 && (store || page.exclusive) {
            revoked = page.revoke(history);
        } else if store && page.dirty {
            page.close(history);
            (revoked.harts, revoked.address) = (page.holders, page.address());
        }
        if page.streak_hart != hart as u8 {
            (page.streak_hart, page.streak) = (hart as u8, 0);
        }
        page.streak = page.streak.saturating_add(1);
        page.loads = if store {
            0
        } else {
            page.loads.saturating_add(1)
        };
        if store {
            page.last_store = history.now() + 1;
        }
        (page.known_since, revoked)
    }

    /// Has every hart count the page as one that another uses, because a device does.
    pub fn share_with_device(&mut self, frame: Frame) {
        self.visit(frame, 0).visitors = u64::MAX;
    }

    /// Ends all direct use of a page, because a hart keeps a store to it in its buffer.
    pub fn pin(&mut self, frame: Frame, history: &mut History) -> Revoked {
        self.page(frame).revoke(history)
    }

    #[inline(always)]
    fn visit(&mut self, frame: Frame, hart: HartId) -> &mut Page {
        let page = page(&mut self.chunks, frame);
        if !std::mem::replace(&mut page.listed, true) {
            self.visited.push(frame);
        }
        page.visitors |= 1 << hart;
        page
    }

    #[inline(always)]
    fn find(&self, frame: Frame) -> Option<&Page> {
        Some(&self.chunks.get(frame / CHUNK)?.as_ref()?[frame % CHUNK])
    }

    fn page(&mut self, frame: Frame) -> &mut Page {
        page(&mut self.chunks, frame)
    }
}

#[inline(always)]
fn page(chunks: &mut Vec<Option<Box<[Page; CHUNK]>>>, frame: Frame) -> &mut Page {
    #[cold]
    fn new_chunk() -> Box<[Page; CHUNK]> {
        Box::new([Page::default(); CHUNK])
    }
    if frame / CHUNK >= chunks.len() {
        chunks.resize_with(frame / CHUNK + 1, || None);
    }
    &mut chunks[frame / CHUNK].get_or_insert_with(new_chunk)[frame % CHUNK]
}

impl Page {
    fn is_shared(&self) -> bool {
        let is_written = self.writers != 0 || self.last_store != 0;
        self.was_shared || is_written && self.visitors.count_ones() > 1
    }

    fn address(&self) -> Option<u64> {
        self.address.map(NonZeroU64::get)
    }

    #[inline(always)]
    fn hold(&mut self, harts: u64, address: u64) {
        let address = NonZeroU64::new(page_of(address));
        self.address = address.filter(|_| self.holders == 0 || self.address == address);
        self.holders |= harts;
    }

    fn revoke(&mut self, history: &mut History) -> Revoked {
        if self.dirty {
            self.close(history);
        }
        self.exclusive = false;
        (self.streak, self.loads) = (0, 0);
        Revoked {
            harts: std::mem::take(&mut self.holders),
            address: self.address(),
            loads_too: true,
        }
    }

    /// Puts the direct stores so far behind every access still to come.
    fn close(&mut self, history: &mut History) {
        self.dirty = false;
        self.known_since = history.tick();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: Frame = 3;

    #[test]
    fn a_page_taken_over_at_once_ends_its_direct_stores() {
        let (mut ownership, mut history) = (Ownership::default(), History::new(1));
        ownership
            .request(
                FRAME,
                0,
                (0x5008, true),
                Handover::WhenSettled,
                &mut history,
            )
            .unwrap();
        assert!(
            ownership
                .request(
                    FRAME,
                    1,
                    (0x5010, false),
                    Handover::AfterOneAccess,
                    &mut history
                )
                .is_none()
        );

        let Grant { floor, revoked, .. } = ownership
            .request(FRAME, 1, (0x5010, false), Handover::AtOnce, &mut history)
            .unwrap();
        assert_eq!(
            (revoked.harts, revoked.loads_too, revoked.address),
            (1, true, Some(0x5000))
        );
        assert!(floor > 0 && floor == history.now());
    }

    #[test]
    fn a_load_wins_the_right_to_store_only_for_a_hart_that_has_stored_before() {
        let (mut ownership, mut history) = (Ownership::default(), History::new(1));
        let mut stores = |hart, store| {
            let grant =
                ownership.request(FRAME, hart, (0x5000, store), Handover::AtOnce, &mut history);
            grant.unwrap().stores
        };
        assert!(stores(0, true) && stores(1, true));
        assert!(stores(0, false));
        assert!(!stores(2, false));
    }

    #[test]
    fn rights_through_two_mappings_are_revoked_everywhere() {
        let (mut ownership, mut history) = (Ownership::default(), History::new(1));
        for address in [0x5000, 0x9000, 0x5000] {
            ownership
                .request(
                    FRAME,
                    0,
                    (address, false),
                    Handover::WhenSettled,
                    &mut history,
                )
                .unwrap();
        }
        let (_, revoked) = ownership.claim(FRAME, 1, true, &mut history);
        assert_eq!((revoked.harts, revoked.address), (1, None));
    }

    #[test]
    fn while_old_values_are_kept_only_private_pages_take_direct_stores() {
        let (mut ownership, mut history) = (Ownership::default(), History::new(1));
        ownership.claim(FRAME, 1, false, &mut history);
        ownership.keep_old_values(Some(history.now()));
        ownership.claim(FRAME + 1, 0, true, &mut history);
        let mut stores = |ownership: &mut Ownership| {
            [0, 1, 2].map(|n| {
                let grant =
                    ownership.request(FRAME + n, 0, (0, true), Handover::AtOnce, &mut history);
                grant.is_some()
            })
        };
        assert_eq!(stores(&mut ownership), [false, false, true]);
        ownership.keep_old_values(None);
        assert_eq!(stores(&mut ownership), [true; 3]);
    }
}
