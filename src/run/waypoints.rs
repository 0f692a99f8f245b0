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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bare::RAM_BASE;
    use crate::fuzz::runs;
    use crate::machine::Hooks;
    use crate::run::Runner;
    use crate::search::Subject;

    #[test]
    fn a_run_that_keeps_changing_its_memory_stays_within_the_limit() {
        let source = "li s0, 4096\n 1: li t0, 0x80100000\n li t1, 0x81100000
            2: sd s1, 0(t0)\n add t0, t0, s0\n li t2, 30\n 3: addi t2, t2, -1\n bnez t2, 3b
            bne t0, t1, 2b\n addi s1, s1, 1\n j 1b";
        let guest = runs::guest(source, RAM_BASE)
            .memory(32 << 20)
            .max_steps(1 << 25);
        let (mut runner, hooks) = (Runner::new(&guest).unwrap(), &mut Hooks::default());
        runner.prepare(hooks).unwrap();
        let subject = Subject {
            run: 0,
            stage: 0,
            parent: 0,
        };
        let survey = runner.survey(subject, subject.base(), None, hooks).unwrap();
        let Waypoints { kept, .. } = &survey.waypoints;
        let beyond = |it: &[Waypoint]| it[1].snapshot.bytes_beyond(&it[0].snapshot);
        let bytes: u64 = kept.windows(2).map(beyond).sum();
        assert!((MAX_BYTES / 4..=MAX_BYTES).contains(&bytes), "{bytes}");
        assert!(kept[kept.len() - 1].step() > survey.steps.end * 3 / 4);
    }
}
