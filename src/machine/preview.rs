//! A look at what a hart would see if its buffer were performed now. The run is not touched.

use super::Core;
use crate::devices::Devices;
use crate::event::{Event, HartId};
use crate::hart::Hart;
use crate::rvwmo::{Config, History, Slots, World};
use crate::site::Site;
use std::collections::BTreeMap;

pub struct Preview {
    /// The hart, with no register pending.
    pub hart: Hart,
    /// The doublewords that its buffer would write.
    words: BTreeMap<u64, u64>,
}

impl Preview {
    /// The byte at a physical address, if that is in RAM.
    pub fn byte(&self, core: &Core, physical: u64) -> Option<u8> {
        let mut byte = [0];
        match self.words.get(&(physical & !7)) {
            Some(word) => Some(word.to_le_bytes()[physical as usize % 8]),
            None => core.peek(physical, &mut byte).then_some(byte[0]),
        }
    }
}

impl Core {
    pub fn preview(&self, hart: HartId) -> Preview {
        let mut hart = self.harts[hart].clone();
        let mut sandbox = Sandbox {
            core: self,
            history: self.bus.memory.history().clone(),
            devices: self.bus.state.io.devices.clone(),
            words: BTreeMap::new(),
        };
        while hart.buffer.live() != 0 {
            hart.force(Slots::MAX, &mut sandbox);
        }
        let words = sandbox.words;
        Preview { hart, words }
    }
}

/// A world that keeps every change to itself.
struct Sandbox<'a> {
    core: &'a Core,
    history: History,
    devices: Option<Devices>,
    words: BTreeMap<u64, u64>,
}

impl World for Sandbox<'_> {
    fn config(&self) -> &Config {
        &self.core.bus.config
    }

    fn history(&mut self) -> &mut History {
        &mut self.history
    }

    fn read(&self, word: u64) -> u64 {
        let written = self.words.get(&word).copied();
        written.unwrap_or_else(|| self.core.bus.read(word))
    }

    fn write(&mut self, word: u64, value: u64) {
        self.words.insert(word, value);
    }

    fn device_load(&mut self, physical: u64, size: u8) -> u64 {
        let nanos = self.core.nanos();
        (self.devices.as_mut()).map_or(0, |devices| devices.load(physical, size, nanos))
    }

    fn allows_early_load(&self) -> bool {
        false
    }

    fn choose_version(&mut self, _: Site, _: usize) -> usize {
        0
    }

    fn emit(&mut self, _: impl FnOnce() -> Event) {}
}
