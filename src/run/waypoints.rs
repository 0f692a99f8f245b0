//! Snapshots along one run, within a limit on memory. They only save time: no run depends on them.

use crate::machine::{Machine, Snapshot};
use std::sync::Arc;

/// What the snapshots of one run may take, beyond the start that all seeds share.
const MAX_BYTES: u64 = 128 << 20;

/// A snapshot from which any script can go on that begins as this one's did.
#[derive(Clone)]
pub struct Waypoint {
    pub snapshot: Arc<Snapshot>,
    /// How many directives its script had.
    pub directives: usize,
}

impl Waypoint {
    pub fn step(&self) -> u64 {
        self.snapshot.stats().instructions
    }
}

pub struct Waypoints {
    start: Arc<Snapshot>,
    /// In order, and never empty.
    kept: Vec<Waypoint>,
    bytes: u64,
    spacing: u64,
}

impl Waypoints {
    pub fn new(start: Arc<Snapshot>, first: Waypoint, spacing: u64) -> Self {
        Self {
            bytes: first.snapshot.bytes_beyond(&start),
            start,
            kept: vec![first],
            spacing,
        }
    }

    /// The latest one before this step, or else the first.
    pub fn before(&self, step: u64) -> &Waypoint {
        let count = self.kept.partition_point(|it| it.step() < step);
        &self.kept[count.saturating_sub(1)]
    }

    /// Takes one if it is due and there is room. Returns how many bytes that copied.
    pub fn offer(&mut self, machine: &mut Machine, directives: usize) -> u64 {
        if machine.steps() < self.before(u64::MAX).step() + self.spacing {
            return 0;
        }
        let bytes = machine.snapshot_bytes();
        if self.bytes + bytes > MAX_BYTES && self.kept.len() > 2 {
            self.thin();
        }
        if self.bytes + bytes > MAX_BYTES {
            return 0;
        }
        self.bytes += bytes;
        self.kept.push(Waypoint {
            snapshot: Arc::new(machine.snapshot()),
            directives,
        });
        bytes
    }

    /// Drops every other one. The last stays, as the next shares its pages.
    fn thin(&mut self) {
        let (last, mut numbers) = (self.kept.len() - 1, 0..);
        (self.kept).retain(|_| numbers.next().is_some_and(|it| it % 2 == 0 || it == last));
        self.spacing *= 2;
        let all = || self.kept.iter().map(|it| &it.snapshot);
        let earlier = [&self.start].into_iter().chain(all());
        self.bytes = all().zip(earlier).map(|(a, b)| a.bytes_beyond(b)).sum();
    }
}
