//! The whole state of a machine at one instruction. Any job's machine can go on from it.

use super::bus::{Bus, State};
use super::cpu::Status;
use super::memory::{Memory, MemorySnapshot};
use super::{Core, Machine, Platform, Settings, Stats};
use crate::hart::Hart;
use std::io;

pub struct Snapshot {
    platform: Box<dyn Platform>,
    harts: Vec<Hart>,
    statuses: Vec<Status>,
    state: State,
    memory: MemorySnapshot,
}

impl Snapshot {
    pub fn stats(&self) -> Stats {
        self.state.clock.stats
    }

    /// About how much host memory it takes, beyond what it shares with an earlier one of its run.
    pub fn bytes_beyond(&self, earlier: &Self) -> u64 {
        let pages = self.memory.image.bytes_beyond(&earlier.memory.image);
        pages + self.memory.state_bytes() + other_bytes(&self.harts, &self.state)
    }
}

fn other_bytes(harts: &[Hart], state: &State) -> u64 {
    const HART_BYTES: u64 = 16 << 10;
    const PLATFORM_BYTES: u64 = 64 << 10;
    let search = state.search.profile.bytes();
    harts.len() as u64 * HART_BYTES + search + state.io.console.bytes() + PLATFORM_BYTES
}

impl Machine {
    /// Another machine of the same guest, with RAM of its own.
    pub fn from_snapshot(settings: &Settings, snapshot: &Snapshot) -> io::Result<Self> {
        let memory = Memory::for_snapshot(
            &snapshot.memory,
            snapshot.harts.len(),
            settings.code_cache(),
        )?;
        let mut machine = Self::new(
            Core::around(settings, memory),
            snapshot.platform.duplicate(),
        );
        machine.restore(snapshot);
        Ok(machine)
    }

    /// The first snapshot of a guest, whose pages all jobs then share.
    pub fn first_snapshot(&mut self) -> io::Result<Snapshot> {
        self.core.bus.memory.share()?;
        Ok(self.snapshot())
    }

    /// At most how much a snapshot would take now, beyond the latest one taken or restored.
    pub fn snapshot_bytes(&self) -> u64 {
        let Core { harts, bus, .. } = &self.core;
        bus.memory.snapshot_bytes() + other_bytes(harts, &bus.state)
    }

    pub fn snapshot(&mut self) -> Snapshot {
        // No `..`: a new field has to be put in the snapshot, or be seen to need no place there.
        let Core {
            harts,
            statuses,
            settings: _,
            bus:
                Bus {
                    memory,
                    state,
                    config: _,
                    output: _,
                    loads: _,
                },
        } = &mut self.core;
        Snapshot {
            platform: self.platform.duplicate(),
            harts: harts.clone(),
            statuses: statuses.clone(),
            state: state.clone(),
            memory: memory.snapshot(),
        }
    }

    pub fn restore(&mut self, snapshot: &Snapshot) {
        let Snapshot {
            platform,
            harts,
            statuses,
            state,
            memory,
        } = snapshot;
        let core = &mut self.core;
        self.platform = platform.duplicate();
        (core.harts.iter_mut().zip(harts)).for_each(|(hart, saved)| hart.restore(saved));
        core.statuses.clone_from(statuses);
        core.bus.state = state.clone();
        core.bus.memory.restore(memory);
        core.cool_focus();
        self.restart_hooks();
    }

    /// Forgets every translation and decoded instruction, which no run can tell.
    #[cfg(test)]
    pub fn drop_caches(&mut self) {
        self.core.bus.memory.drop_caches();
        (self.core.statuses.iter_mut()).for_each(|status| status.code = Default::default());
    }
}
