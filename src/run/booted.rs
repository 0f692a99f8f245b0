//! Keeps a guest's state at its `--start-at`, so that one command boots a kernel once.
//!
//! `explain` runs copies of a guest under another model, with fences, or cut short. None of that
//! counts before the seed, so they can all go on from one boot.

use super::{Guest, Kind};
use crate::machine::Snapshot;
use std::sync::{Arc, Mutex, MutexGuard};

/// A boot, and what it depended on.
type Kept = Option<(String, Arc<Snapshot>)>;

/// Shared by a guest's clones. A guest with other code needs a new one.
#[derive(Clone, Default)]
pub(crate) struct Booted(Arc<Mutex<Kept>>);

impl Booted {
    pub(super) fn get(&self, guest: &Guest) -> Option<Arc<Snapshot>> {
        let (key, snapshot) = self.kept().clone()?;
        (Some(key) == conditions(guest)).then_some(snapshot)
    }

    pub(super) fn keep(&self, guest: &Guest, snapshot: &Arc<Snapshot>) {
        if let Some(key) = conditions(guest) {
            *self.kept() = Some((key, snapshot.clone()));
        }
    }

    fn kept(&self) -> MutexGuard<'_, Kept> {
        self.0.lock().unwrap_or_else(|it| it.into_inner())
    }
}

/// All that a boot depends on. `None` for a guest that has none worth keeping.
fn conditions(guest: &Guest) -> Option<String> {
    let (Kind::Bare(options), Some(_)) = (&guest.kind, &guest.cues.start_at) else {
        return None;
    };
    let settings = &guest.settings;
    let machine = (settings.harts, settings.isa, settings.clock_rate);
    Some(format!(
        "{:?}",
        (options, &guest.cues, machine, settings.capture)
    ))
}
