//! Noticing harts that spin, so that others get the time, and runs in which all do for ever.

use super::Core;
use super::cpu::Cpu;
use crate::event::HartId;
use crate::hart::ArchitecturalState;
use crate::rvwmo::{Request, slots};
use crate::sched::Contact;
use crate::site::Site;

/// Slices start short, so that a spin is noticed early, and grow while the hart gets on.
const SHORTEST_SLICE: u64 = 64;
const LONGEST_SLICE: u64 = 8192;

/// The longest slice of a hart that meets no other. It is about Linux's timer slack.
const SLICE_ALONE: u64 = 1 << 16;

/// After this many of the longest slices, a hart may be spinning where we cannot see it.
const UNSEEN_SLICES: u32 = 6;

/// How often an access may find nothing new before its hart counts as waiting. A hart that stores
/// to its own pages meanwhile may well be working.
const IDLE_REPEATS: u32 = 2;
const BUSY_REPEATS: u32 = 64;

/// The most other accesses in a loop that still counts as a spin.
const SPIN_ACCESSES: u32 = 8;

/// For how many slices at most a sample of the registers is kept, for loops with several jumps. After
/// a spin it starts at one and grows, since the next spin most likely differs only in a value read.
const SAMPLE_SLICES: u32 = 6;

#[derive(Clone, Default)]
pub(super) struct SpinDetector {
    poll: Poll,
    slice: u64,
    long_slices: u32,
    sample: Option<Sample>,
    /// For how many slices the latest sample was to be kept.
    sample_slices: u32,
    /// The hart has stored since its sample was taken.
    has_stored: bool,
    /// The count of direct changes to memory when its slice began.
    direct_changes: u64,
    /// The [activity](super::bus::Bus::activity) at which it last went round in a circle.
    stuck_at: Option<u64>,
}

/// A load that may be repeating.
#[derive(Clone, Copy, Default)]
struct Poll {
    site: Site,
    physical: u64,
    activity: u64,
    /// Whether other harts are known to use the word or its page.
    is_shared: bool,
    /// Its repeats that found nothing new, the idle ones weighted more.
    repeats: u32,
    others: u32,
    /// It has repeated, and the hart has not moved on since.
    has_spun: bool,
}

#[derive(Clone)]
struct Sample {
    state: ArchitecturalState,
    retired: u64,
    activity: u64,
    slices_left: u32,
}

impl SpinDetector {
    /// The load that the hart is spinning on.
    #[inline]
    pub fn site(&self) -> Option<Site> {
        self.poll.has_spun.then_some(self.poll.site)
    }

    /// How many instructions its next slice should last. `is_alone` if nothing waits for it to end
    /// but timers of the normal clock.
    pub fn slice(&self, is_alone: bool) -> u64 {
        match self.slice {
            LONGEST_SLICE if is_alone => SLICE_ALONE,
            slice => slice.max(SHORTEST_SLICE),
        }
    }
}

impl Cpu<'_> {
    /// Watches the accesses that go through the engine for one that keeps finding nothing new.
    #[inline(always)]
    pub fn watch_for_spin(&mut self, request: &Request, contact: Contact) {
        let (spin, activity) = (&mut self.status.spin, self.bus.activity());
        spin.has_stored |= !request.kind.reads();
        let poll = &mut spin.poll;
        let again = (poll.site, poll.physical) == (request.site, request.place.physical);
        // A word that nobody else has touched yet may be a flag too, but a shared one is likelier.
        let ignored = contact == Contact::Private && !again && poll.is_shared;
        if !request.kind.reads() || ignored {
            return;
        }
        if !again {
            poll.others += 1;
            let is_shared = contact != Contact::Private;
            let is_likelier = is_shared && !poll.is_shared;
            if poll.others > SPIN_ACCESSES || poll.activity != activity || is_likelier {
                *poll = Poll {
                    site: request.site,
                    physical: request.place.physical,
                    activity,
                    is_shared,
                    ..Poll::default()
                };
            }
            return;
        }
        // A device load counts as activity itself.
        let unchanged = activity - poll.activity <= u64::from(request.place.device.is_some());
        poll.repeats = match contact {
            _ if unchanged && self.bus.memory.undo_log().is_empty() => {
                poll.repeats + BUSY_REPEATS / IDLE_REPEATS
            }
            Contact::Repeat | Contact::Possible => poll.repeats + 1,
            Contact::Private | Contact::Transfer => 0,
        };
        poll.has_spun |= unchanged || poll.others == 0;
        (poll.others, poll.activity) = (0, activity);
        if poll.repeats >= BUSY_REPEATS {
            (poll.repeats, spin.slice) = (0, 0);
            self.give_way();
        }
    }

    /// Notes the start of a slice, and tells whether the hart has long run where a spin on a page
    /// of its own would go unseen.
    pub fn may_spin_unseen(&mut self) -> bool {
        let (is_tracked, spin) = (self.is_tracked(), &mut self.status.spin);
        spin.direct_changes = self.bus.memory.undo_log().changes();
        spin.long_slices += u32::from(!is_tracked && spin.slice == LONGEST_SLICE);
        let may_spin = spin.long_slices == UNSEEN_SLICES;
        spin.long_slices %= UNSEEN_SLICES;
        may_spin
    }

    /// Looks at a hart whose slice has ended, for a loop that changes nothing at all.
    pub fn sample(&mut self) {
        let (is_tracked, activity) = (self.is_tracked(), self.bus.activity());
        let (hart, spin) = (&*self.hart, &mut self.status.spin);
        spin.has_stored |= spin.direct_changes != self.bus.memory.undo_log().changes();
        // A slice may end before its first instruction, which is no circle.
        if is_tracked || (spin.sample.as_ref()).is_some_and(|it| it.retired == hart.retired) {
            return;
        }
        let has_stored = std::mem::take(&mut spin.has_stored);
        let sample = spin.sample.as_mut().filter(|_| !has_stored);
        let circled = (sample.as_ref()).is_some_and(|it| it.state.is_that_of(hart));
        match sample {
            Some(sample) if !circled && sample.slices_left > 1 => sample.slices_left -= 1,
            sample => {
                if circled && sample.is_some_and(|it| it.activity == activity) {
                    spin.stuck_at = Some(activity);
                }
                spin.sample_slices = match circled {
                    true => 1,
                    false => (spin.sample_slices + 1).min(SAMPLE_SLICES),
                };
                spin.sample = Some(Sample {
                    state: hart.architectural_state(),
                    retired: hart.retired,
                    activity,
                    slices_left: spin.sample_slices,
                });
            }
        }
        spin.slice = match circled {
            true => 0,
            false => (spin.slice(false) * 2).min(LONGEST_SLICE),
        };
        if circled {
            self.give_way();
        }
    }
}

impl Core {
    /// Whether the hart has gone round in a circle since anything last happened.
    pub(super) fn is_stuck(&self, hart: HartId) -> bool {
        self.statuses[hart].spin.stuck_at == Some(self.bus.activity())
    }

    pub(super) fn stuck_harts(&self) -> u64 {
        let stuck = slots(self.bus.state.turns.running()).filter(|&hart| self.is_stuck(hart));
        stuck.fold(0, |set, hart| set | 1 << hart)
    }
}
