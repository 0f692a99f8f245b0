//! Address triggers (`mcontrol`) that raise a breakpoint exception before the access.

use super::privileged::Mode;
use crate::hart::Intent;

const TRIGGERS: usize = 4;

const TYPE_SHIFT: u32 = 60;
const MCONTROL: u64 = 2;
const LOAD: u64 = 1 << 0;
const STORE: u64 = 1 << 1;
const EXECUTE: u64 = 1 << 2;
/// The bit of U-mode. Those of the other modes follow, by their number.
const USER: u64 = 1 << 3;
const MODES: u64 = USER | USER << Mode::Supervisor as u8 | USER << Mode::Machine as u8;
const MATCH: u64 = 0xf << 7;
const EQUAL: u64 = 0;
const AT_LEAST: u64 = 2 << 7;
const BELOW: u64 = 3 << 7;
/// `chain`, `action`, `sizelo`, `timing` and `select`, of which only zero is implemented.
const UNSUPPORTED: u64 = 0x1ff << 11;

/// The value of `tinfo`: the set of trigger types.
pub const TRIGGER_TYPES: u64 = 1 << MCONTROL;

#[derive(Clone, Copy, Default)]
struct Trigger {
    control: u64,
    address: u64,
}

#[derive(Clone, Default)]
pub struct Triggers {
    selected: usize,
    triggers: [Trigger; TRIGGERS],
}

impl Triggers {
    pub fn selected(&self) -> u64 {
        self.selected as u64
    }

    pub fn select(&mut self, index: u64) {
        if index < TRIGGERS as u64 {
            self.selected = index as usize;
        }
    }

    pub fn control(&self) -> u64 {
        MCONTROL << TYPE_SHIFT | self.triggers[self.selected].control
    }

    /// A request for something that is not implemented switches the trigger off.
    pub fn set_control(&mut self, value: u64) {
        let supported = value >> TYPE_SHIFT == MCONTROL
            && value & UNSUPPORTED == 0
            && matches!(value & MATCH, EQUAL | AT_LEAST | BELOW);
        let kept = value & (MATCH | MODES | EXECUTE | STORE | LOAD);
        self.triggers[self.selected].control = if supported { kept } else { 0 };
    }

    pub fn address(&self) -> u64 {
        self.triggers[self.selected].address
    }

    pub fn set_address(&mut self, value: u64) {
        self.triggers[self.selected].address = value;
    }

    /// Whether some address would match.
    pub fn is_armed(&self, mode: Mode, intent: Intent) -> bool {
        self.armed(mode, intent).next().is_some()
    }

    pub fn matches(&self, mode: Mode, address: u64, intent: Intent) -> bool {
        self.armed(mode, intent)
            .any(|trigger| match trigger.control & MATCH {
                AT_LEAST => address >= trigger.address,
                BELOW => address < trigger.address,
                _ => address == trigger.address,
            })
    }

    fn armed(&self, mode: Mode, intent: Intent) -> impl Iterator<Item = &Trigger> {
        let kind = match intent {
            Intent::Fetch => EXECUTE,
            Intent::Load => LOAD,
            Intent::Store => STORE,
        };
        let wanted = kind | USER << mode as u8;
        (self.triggers.iter()).filter(move |trigger| trigger.control & wanted == wanted)
    }
}
