//! Preserved program order: the manual's thirteen rules, one function each.
//!
//! In each, `a` precedes `b` in one hart's program order. A store is always performed after
//! everything that has been performed already, so for a store only unperformed predecessors matter.

use super::access::Access;
use super::order::{After, ReorderBuffer};
use super::{Annotation, Config, Operand, Request, Slots, Time};
use crate::event::AccessKind;
use crate::isa::FenceSet;

/// The rules of preserved program order, with the manual's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PpoRule {
    OverlappingStore = 1,
    SameAddressLoads = 2,
    NoAtomicBypass = 3,
    Fence = 4,
    Acquire = 5,
    Release = 6,
    Rcsc = 7,
    Paired = 8,
    AddressDependency = 9,
    DataDependency = 10,
    ControlDependency = 11,
    DependentForwarding = 12,
    StoreAfterAddress = 13,
}

/// Whether this build keeps the rule. Only the test-only `mutants` build can drop one.
#[inline]
pub fn enforced(rule: PpoRule) -> bool {
    !dropped(rule as u8)
}

/// Whether this build keeps the atomicity axiom, which `mutants` numbers 14.
#[inline]
pub(super) fn atomicity_enforced() -> bool {
    !dropped(14)
}

/// Whether arithmetic on a pending value gives a guess at once, which a front end without rule 13
/// needs for its addresses.
#[inline]
pub(super) fn guesses_addresses() -> bool {
    !enforced(PpoRule::StoreAfterAddress)
}

#[cfg(not(feature = "mutants"))]
fn dropped(_number: u8) -> bool {
    false
}

#[cfg(feature = "mutants")]
fn dropped(number: u8) -> bool {
    static DROPPED: std::sync::LazyLock<Option<u8>> =
        std::sync::LazyLock::new(|| std::env::var("RVWMO_EMU_DROP_RULE").ok()?.parse().ok());
    *DROPPED == Some(number)
}

fn under<T: Default>(rule: PpoRule, constraint: T) -> T {
    if enforced(rule) {
        constraint
    } else {
        T::default()
    }
}

/// `b` is a store, and they overlap.
#[inline(always)]
pub(super) fn ppo_01_overlapping_store(a: &Access, b: &Access) -> bool {
    let overlap = a.bytes.shared(b.bytes) != 0;
    under(
        PpoRule::OverlappingStore,
        b.request.kind.writes() && overlap,
    )
}

/// Both load a byte that no store between them writes.
#[inline(always)]
pub(super) fn ppo_02_same_address_loads(a: &Access, b: &Access) -> bool {
    let loads = !a.request.kind.writes() && !b.request.kind.writes();
    under(PpoRule::SameAddressLoads, loads && exposes(a, b))
}

/// Once `a` is performed, `b` may still go first if it reads from the same store. It must not read
/// an older one, so it is timed no earlier than that store.
#[inline(always)]
pub(super) fn ppo_02_same_or_later_store(store_read_by_a: Time) -> Time {
    under(PpoRule::SameAddressLoads, store_read_by_a)
}

/// `a` is an AMO or SC, and `b` would read what it writes.
#[inline(always)]
pub(super) fn ppo_03_no_atomic_bypass(a: &Access, b: &Access, config: &Config) -> bool {
    a.request.kind.writes() && !a.forwards(config) && b.request.kind.reads() && exposes(a, b)
}

/// A FENCE orders the earlier accesses of one set before the later ones of another.
#[inline(always)]
pub fn ppo_04_fence(buffer: &mut ReorderBuffer, predecessors: FenceSet, successors: FenceSet) {
    buffer.fences.count(predecessors, successors);
    let before = under(PpoRule::Fence, buffer.earlier.of(predecessors));
    match before.slots {
        0 if successors.contains(FenceSet::R) => buffer.raise_floor(before.time),
        0 => {}
        _ => buffer.gates.join(successors, before),
    }
}

/// `a` has an acquire annotation.
#[inline(always)]
pub(super) fn ppo_05_acquire(
    buffer: &mut ReorderBuffer,
    a: &Request,
    annotation: Annotation,
    at: After,
) {
    if annotation.contains(Annotation::ACQUIRE) {
        buffer.gates.join(a.domain(), under(PpoRule::Acquire, at));
    }
}

/// `b` has a release annotation.
#[inline(always)]
pub(super) fn ppo_06_release(buffer: &ReorderBuffer, b: &Request, annotation: Annotation) -> After {
    match annotation.contains(Annotation::RELEASE) {
        true => under(PpoRule::Release, buffer.earlier.of(b.domain())),
        false => After::default(),
    }
}

/// Both have RCsc annotations.
#[inline(always)]
pub(super) fn ppo_07_rcsc(buffer: &ReorderBuffer, annotation: Annotation) -> After {
    match annotation.contains(Annotation::RCSC) {
        true => under(PpoRule::Rcsc, buffer.rcsc),
        false => After::default(),
    }
}

/// `a` is the LR of the SC `b`. An SC only succeeds on its LR's bytes, so rule 1 implies this.
#[inline(always)]
pub(super) fn ppo_08_paired(a: &Access, b: &Access, lr_index: Option<u64>) -> bool {
    let kinds = (a.request.kind, b.request.kind) == (AccessKind::Lr, AccessKind::Sc);
    under(PpoRule::Paired, kinds && lr_index == Some(a.index))
}

/// `b`'s address depends on `a`. The address is known at issue, so `a` has been performed.
#[inline(always)]
pub(super) fn ppo_09_address_dependency(address: &Operand) -> After {
    under(PpoRule::AddressDependency, address.after)
}

/// `b`'s data depends on `a`. A store cannot be performed without its data, so no build drops this.
#[inline(always)]
pub(super) fn ppo_10_data_dependency(data: &Operand) -> After {
    After {
        slots: data.after.slots,
        time: under(PpoRule::DataDependency, data.after.time),
    }
}

/// `b` is a store after a branch or indirect jump that depends on `a`. The front end waits for
/// these entries before it goes past the branch, so `b` is not even issued before `a`.
#[inline(always)]
pub fn ppo_11_control_dependency(condition: &Operand) -> Slots {
    under(PpoRule::ControlDependency, condition.after.slots)
}

/// `b` reads from a store `m` between them whose address or data depends on `a`.
#[inline(always)]
pub(super) fn ppo_12_dependent_forwarding(m: &Access, producers: Slots) -> After {
    After {
        slots: producers,
        time: under(PpoRule::DependentForwarding, m.dependencies),
    }
}

/// `b` is a store, and an access between them has an address that depends on `a`. The front end
/// waits for these entries before it issues that access, so `b` is not even issued before `a`.
#[inline(always)]
pub fn ppo_13_store_after_address(address: &Operand) -> Slots {
    under(PpoRule::StoreAfterAddress, address.after.slots)
}

/// One hart's accesses to one device stay in order.
#[inline(always)]
pub(super) fn same_device(a: &Access, b: &Access) -> bool {
    b.request.place.device.is_some() && a.request.place.device == b.request.place.device
}

/// Whether they share a byte that no store between them writes.
#[inline(always)]
pub(super) fn exposes(a: &Access, b: &Access) -> bool {
    a.bytes.shared(b.bytes) & a.exposed != 0
}
